"""From files to features: read a shard, summarise it, agree on a schema, encode.

A site shares only its summary. docs/data.md describes the formats and what is shared.
"""

from fedvi_common.data.agreement import agree
from fedvi_common.data.demo import demo_shard
from fedvi_common.data.options import DataOptions
from fedvi_common.data.read import read_shard
from fedvi_common.data.schema import Schema
from fedvi_common.data.shard import Dataset, Shard
from fedvi_common.data.split import split_shard

__all__ = [
    "DataOptions",
    "Dataset",
    "Schema",
    "Shard",
    "agree",
    "demo_shard",
    "read_shard",
    "split_shard",
]
