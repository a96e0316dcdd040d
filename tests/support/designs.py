"""The steps from shards to the rows that the paper's families learn from."""

from fedvi_common.data import DataOptions, agree, build_design, select, summarise
from fedvi_common.data.design import scale_to_unit_rows


def schema_of(shards, **choices):
    options = DataOptions(**choices)
    return agree({f"node{n}": summarise(s, options) for n, s in enumerate(shards, 1)}, options)


def unit_design(shard, schema, node=0, **choices):
    design = build_design(select(shard, DataOptions(**choices)), schema, node)
    scale_to_unit_rows(design.matrix)
    return design
