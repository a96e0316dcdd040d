"""From every site's summary to one schema. Nothing that is decided here is decided per shard."""

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import replace

from fedvi_common.data.column import MISSING, as_number, canonical, in_order, listing
from fedvi_common.data.options import NO_OPTIONS, DataOptions
from fedvi_common.data.plain import Json, from_plain
from fedvi_common.data.schema import BY_CLASS, BY_COLUMN, BY_SITE, Schema
from fedvi_common.data.shard import NO_GROUP
from fedvi_common.data.summary import Summary, identifies
from fedvi_common.data.table_agreement import agree_table
from fedvi_common.errors import InputError

Summaries = Mapping[str, Summary]


def agree(
    summaries: Mapping[str, Json], options: DataOptions = NO_OPTIONS, *, alone: bool = False
) -> Schema:
    """`summaries` are given by node name, in node order.

    With `alone`, the one summary is that of a worker which no server has reached yet. It may lack
    a class, and it always gets a schema: what only further options can settle is kept as the
    schema's `refusal`, and raised when rows are encoded.
    """
    sites = {n: from_plain(Summary, data, f"the summary of {n}") for n, data in summaries.items()}
    schema = Schema((), (), intercept=True)
    try:
        schema = _features(sites, options, alone)
        negative, positive = _classes(sites, options, alone)
        return _with_groups(replace(schema, negative=negative, positive=positive), sites, options)
    except InputError as error:
        if not alone:
            raise
        return replace(schema, refusal=str(error))


def _features(sites: Summaries, options: DataOptions, alone: bool) -> Schema:
    if tables := {name: site.table for name, site in sites.items() if site.table}:
        if sparse := [name for name in sites if name not in tables]:
            raise InputError(
                f"{listing(sparse)} has LIBSVM rows, but {listing(tables)} a table; "
                "all nodes need the same format"
            )
        table = agree_table(tables, sum(site.rows for site in sites.values()))
        return Schema((), (), options.intercept, table=table)
    first = 0 if any(site.uses_index_zero for site in sites.values()) else 1
    indices = max(site.highest_index for site in sites.values()) + 1 - first
    if indices == 0 and not (options.intercept or alone):
        raise InputError(f"{listing(sites)}: the rows have labels, but no features")
    return Schema((), (), options.intercept, first, indices or int(not options.intercept))


def _classes(
    sites: Summaries, options: DataOptions, alone: bool
) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The labels of the negative and of the positive class."""
    table = next(iter(sites.values())).table
    what = f"labels in column '{table.label}'" if table else "labels"
    other_column = ", or another column with --label" if table else ""
    found: set[str] = set()
    for name, site in sites.items():
        if site.labels is None:
            raise InputError(
                f"{name}: the {what} are too many to be classes; give two classes{other_column}"
            )
        if MISSING in site.labels:
            raise InputError(
                f"{name}: {site.labels[MISSING]} of the {what} are missing, the first in line "
                f"{site.first_unlabelled}; remove such rows, or give them labels{other_column}"
            )
        found |= site.labels.keys()
        if len(found) > 2 and not options.positive:
            raise InputError(
                f"{name}: there are more than two {what} ({listing(in_order(found))}); "
                f"name those of the positive class with --positive{other_column}"
            )
    labels = in_order(found)
    if options.positive:
        positive = in_order(map(canonical, options.positive))
        if not alone and (absent := in_order(set(positive) - found)):
            raise InputError(f"--positive {listing(absent)}: the {what} are {listing(labels)}")
    elif len(labels) == 1 and (number := as_number(labels[0])) is not None and number <= 0:
        positive = ()
    else:
        positive = labels[-1:]
    negative = in_order(found - set(positive))
    if not (alone or (negative and positive)):
        raise InputError(
            f"{listing(sites)}: all {what} ({listing(labels)}) are of one class, and two are needed"
        )
    return negative, positive


def _with_groups(schema: Schema, sites: Summaries, options: DataOptions) -> Schema:
    if schema.table and schema.table.group:
        by, sizes = BY_COLUMN, _column_groups(schema.table.group, sites)
    elif options.group is None:
        return schema
    elif options.group == BY_CLASS:
        rows = _total(site.labels or {} for site in sites.values())
        classes = zip(schema.class_names, (schema.negative, schema.positive), strict=True)
        by, sizes = BY_CLASS, {name: sum(rows[v] for v in values) for name, values in classes}
    else:
        # Not the nodes' names: addresses change, and are no other site's business.
        by, sizes = BY_SITE, {f"site {n}": site.rows for n, site in enumerate(sites.values(), 1)}
    sizes = {name: size for name, size in sizes.items() if size}
    return replace(schema, group_by=by, groups=tuple(sizes), group_sizes=tuple(sizes.values()))


def _column_groups(column: str, sites: Summaries) -> dict[str, int]:
    tallies = [site.table.groups if site.table else None for site in sites.values()]
    rows = _total(tally or {} for tally in tallies)
    if None in tallies or identifies(len(rows), rows.total()):
        raise InputError(f"column '{column}' has too many values to be the --group")
    rows[NO_GROUP] += rows.pop(MISSING, 0)
    return {name: rows[name] for name in in_order(rows)}


def _total(tallies: Iterable[Mapping[str, int]]) -> Counter[str]:
    total: Counter[str] = Counter()
    for tally in tallies:
        total.update(tally)
    return total
