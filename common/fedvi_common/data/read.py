"""Reading a shard, whatever its format."""

from itertools import chain
from pathlib import Path

from fedvi_common.data.layout import DECLARED
from fedvi_common.data.libsvm import looks_like_libsvm, read_libsvm
from fedvi_common.data.options import NO_OPTIONS, DataOptions
from fedvi_common.data.shard import Shard
from fedvi_common.data.source import read_blocks
from fedvi_common.data.table import read_table


def read_shard(path: str | Path, options: DataOptions = NO_OPTIONS) -> Shard:
    """The content decides between LIBSVM and a table; the file's name plays no part."""
    blocks = read_blocks(Path(path))
    head = next(blocks, b"") + next(blocks, b"")
    if not head.startswith(DECLARED) and looks_like_libsvm(head):
        return read_libsvm(chain([head], blocks), str(path))
    return read_table(chain([head], blocks), str(path), options)
