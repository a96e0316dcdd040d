"""The agreement on a table's columns: which are numbers, on what scale, and which categories."""

import math
import re
from collections.abc import Mapping

from fedvi_common.data.column import as_number, in_order, listing
from fedvi_common.data.schema import Coding, TableSchema
from fedvi_common.data.summary import ColumnSummary, TableSummary, identifies
from fedvi_common.errors import InputError

# A column that varies by less is constant but for rounding, which must not be blown up to 1.
LEAST_VARIATION = 1e-14

# Text among numbers is taken for a slip, unless it is common or continues them, as "3+" or "<5" do.
COMMON_SHARE = 0.25
RANGE = re.compile(r"[<>≤≥]=? ?\d+|\d+( ?\+| ?- ?\d+)?")


def agree_table(tables: Mapping[str, TableSummary], rows: int) -> TableSchema:
    (first_name, first), *others = tables.items()
    for name, table in others:
        if difference := _difference(table, first, first_name):
            raise InputError(f"{name} {difference}")
    if unknown := [n for n in first.unmatched if all(n in t.unmatched for _, t in others)]:
        known = listing([*(column.name for column in first.columns), first.label], 30)
        raise InputError(
            f"--ignore or --categorical names {listing(unknown)}, but {first_name} has no such "
            f"column; it has {known}"
        )
    by_name: dict[str, dict[str, ColumnSummary]] = {column.name: {} for column in first.columns}
    for site, table in tables.items():
        for column in table.columns:
            by_name[column.name][site] = column
    codings = [_coding(name, parts, rows) for name, parts in by_name.items()]
    ordered = tuple(sorted(codings, key=_by_content))
    return TableSchema(first.header, first.fields, first.label, ordered, first.group)


def _difference(table: TableSummary, first: TableSummary, first_name: str) -> str | None:
    if table.header != first.header:
        has = ("no header", "a header")
        return f"has {has[table.header]}, but {first_name} has {has[first.header]}; give both one"
    if table.fields != first.fields:
        return f"has {table.fields} columns, but {first_name} has {first.fields}"
    if table.label != first.label:
        return (
            f"takes its labels from column '{table.label}', but {first_name} from "
            f"'{first.label}'; name the column with --label"
        )
    if table.group != first.group:
        return f"and {first_name} differ in their group column; name it with --group"
    here, there = ({column.name for column in t.columns} for t in (table, first))
    if here != there:
        sides = {"lacks": there - here, "has": here - there}
        parts = (f"{verb} the columns {listing(sorted(n))}" for verb, n in sides.items() if n)
        return f"{' and '.join(parts)}, unlike {first_name}; rename them, or use --ignore"
    return None


def _coding(name: str, parts: Mapping[str, ColumnSummary], rows: int) -> Coding:
    if any(part.words or part.categorical for part in parts.values()):
        return Coding(name, _categories(name, parts))
    filled = [part for part in parts.values() if part.numbers > 0]
    if not filled:
        return Coding(name, categories=())
    count = sum(part.numbers for part in filled)
    origin = filled[0].mean
    mean = origin + math.fsum(part.numbers / count * (part.mean - origin) for part in filled)
    deviation = math.hypot(
        *(math.sqrt(p.numbers / count) * math.hypot(p.deviation, p.mean - mean) for p in filled)
    )
    varies = deviation > max(LEAST_VARIATION * abs(mean), 1e-150)
    return Coding(name, None, mean, deviation if varies else max(abs(mean), 1.0), count < rows)


def _categories(name: str, parts: Mapping[str, ColumnSummary]) -> tuple[str, ...]:
    values = in_order(value for part in parts.values() for value in part.values or ())
    cells = sum(part.numbers + part.words for part in parts.values())
    named = [site for site, part in parts.items() if part.identifier]
    if named or identifies(len(values), cells):
        raise InputError(
            f"{listing(named or parts)}: column '{name}' looks like an identifier, with too many "
            f"different values to be categories; leave it out with --ignore '{name}'"
        )
    withheld = [site for site, part in parts.items() if part.values is None]
    meant = (
        any(part.categorical for part in parts.values())
        or sum(part.words for part in parts.values()) >= COMMON_SHARE * cells
        or all(map(RANGE.fullmatch, values))
    )
    if withheld or not meant:
        texts = (f"{site}, {part.first_word}" for site, part in parts.items() if part.first_word)
        raise InputError(
            f"{next(texts, listing(withheld))}: column '{name}' mixes text and numbers; correct "
            f"the text (leave a missing value empty), or give --categorical '{name}'"
        )
    return values


def _by_content(coding: Coding) -> tuple[object, ...]:
    """An order that neither moving the columns nor dropping the header changes, short of ties.

    The rounding hides the last bits, which depend on how the rows were split.
    """
    size = math.hypot(coding.mean, coding.deviation)
    moments = float(f"{size:.8e}"), round(coding.mean / size, 8)
    name = as_number(coding.name) or 0.0, coding.name
    return coding.categories is not None, coding.categories or (), moments, name
