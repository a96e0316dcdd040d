"""All that a shard reveals for the agreement. docs/data.md lists it field by field."""

from dataclasses import dataclass

from fedvi_common.data.column import MISSING, Column
from fedvi_common.data.limits import MAX_CATEGORIES

FEW_VALUES = 20


@dataclass(frozen=True)
class ColumnSummary:
    name: str
    numbers: int  # how many cells are numbers
    words: int  # and how many are other text
    mean: float  # of the numbers
    deviation: float
    categorical: bool  # the options say so
    values: tuple[str, ...] | None = None  # the distinct values, where they may be categories
    identifier: bool = False  # the values are withheld because they single out rows


@dataclass(frozen=True)
class TableSummary:
    header: bool
    fields: int
    label: str
    columns: tuple[ColumnSummary, ...]
    unmatched: tuple[str, ...]  # the names in the options that this table lacks
    group: str | None = None
    groups: dict[str, int] | None = None  # rows by value; None if withheld


@dataclass(frozen=True)
class Summary:
    rows: int
    labels: dict[str, int] | None = None  # rows by label; None if withheld
    first_unlabelled: int | None = None  # a line number, for the message
    uses_index_zero: bool = False
    highest_index: int = 0
    table: TableSummary | None = None


def identifies(distinct: int, cells: int) -> bool:
    """Whether values are names or ids, which must stay put, rather than categories."""
    return distinct > MAX_CATEGORIES or distinct > max(FEW_VALUES, 0.9 * cells)


def shared_tally(column: Column) -> dict[str, int] | None:
    tally = column.tally()
    present = [count for value, count in tally.items() if value != MISSING]
    return None if identifies(len(present), sum(present)) else tally
