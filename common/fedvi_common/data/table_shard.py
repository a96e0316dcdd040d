"""The rows of a table."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain, islice

import numpy as np
from scipy.sparse import csr_array

from fedvi_common.arrays import Vector
from fedvi_common.data.cells import AMBIGUOUS
from fedvi_common.data.column import MISSING, Column, Indices, listing, tidy
from fedvi_common.data.layout import DECLARATIONS, SAMPLE_LINES, Layout, find_layout
from fedvi_common.data.options import NO_OPTIONS, DataOptions
from fedvi_common.data.schema import BY_CLASS, BY_SITE, Coding, Schema, TableSchema
from fedvi_common.data.shard import Shard
from fedvi_common.data.summary import Summary, TableSummary, shared_tally, summarise_column
from fedvi_common.errors import InputError

NEEDS_QUOTES = re.compile(r'[",;|# ]')


@dataclass(frozen=True, eq=False, repr=False)
class TableShard(Shard):
    header: bool
    names: tuple[str, ...]  # with no header: "1", "2", ...
    columns: tuple[Column, ...]
    hidden: frozenset[int] = frozenset()  # what the owner ignores; no schema can reach it

    def find(self, wanted: str) -> int | None:
        """The position of a column, given by name (in any case) or else by its number from 1."""
        name = tidy(wanted)
        for key in (name, name.casefold()):
            if key in self._positions:
                return self._positions[key]
        if name.isdecimal() and len(name) < 10 and 1 <= int(name) <= len(self.names):
            return int(name) - 1
        return None

    def find_all(self, wanted: Iterable[str]) -> set[int]:
        return {position for position in map(self.find, wanted) if position is not None}

    def label_column(self, schema: Schema) -> Column | None:
        return self._visible(schema).get(self._table(schema).label)

    def group_column(self, schema: Schema) -> Column | None:
        return self._visible(schema).get(self._table(schema).group or MISSING)

    def unseen(self, schema: Schema) -> list[str]:
        notes = []
        for coding, column in self._coded(schema):
            if coding.categories is not None:
                known = {*coding.categories, MISSING}
                if new := [value for value in column.tally() if value.casefold() not in known]:
                    notes.append(
                        f"{self.name}: new values in column '{coding.name}' were treated as "
                        f"missing: {listing(new)}"
                    )
        return notes

    def take(self, rows: Indices, name: str) -> "TableShard":
        columns = tuple(column.take(rows) for column in self.columns)
        return replace(self, name=name, lines=self.lines[rows], columns=columns)

    @cached_property
    def _positions(self) -> dict[str, int]:
        exact = {name: position for position, name in enumerate(self.names)}
        return {name.casefold(): position for name, position in exact.items()} | exact

    def _summary(self, options: DataOptions) -> Summary:
        ignored = self.hidden | self.find_all(options.ignore)
        free = [position for position in range(len(self.names)) if position not in ignored]

        def chosen(flag: str, wanted: str) -> int:
            position = self.find(wanted)
            if position is not None and position not in ignored:
                return position
            known = listing((self.names[position] for position in free), 30)
            fault = "has no such column" if position is None else "ignores that column"
            raise InputError(f"{flag} {wanted:.60}: {self.name} {fault}; it offers {known}")

        # A column that is named "site" or "class" is what a user means by that word.
        by_column = options.group not in (None, BY_SITE, BY_CLASS) or (
            options.group is not None and self.find(options.group) in free
        )
        group = chosen("--group", str(options.group)) if by_column else None
        # ... but a last column named "class" is still the label.
        candidates = [p for p in free if p != group or options.group == BY_CLASS]
        if not candidates:
            raise InputError(f"{self.name}: no column is left for the label; ignore fewer")
        label = chosen("--label", options.label) if options.label else candidates[-1]
        group = None if group == label and options.group == BY_CLASS else group

        categorical = self.find_all(options.categorical)
        table = TableSummary(
            self.header,
            fields=0 if self.header else len(self.names),
            label=self.names[label],
            columns=tuple(
                summarise_column(self.names[p], self.columns[p], self.lines, p in categorical)
                for p in free
                if p not in (label, group)
            ),
            unmatched=tuple(
                n for n in options.ignore + options.categorical if self.find(n) is None
            ),
            group=None if group is None else self.names[group],
            groups=None if group is None else shared_tally(self.columns[group]),
        )
        labels = self.columns[label]
        return Summary(
            self.rows, shared_tally(labels), self._first_line(labels.missing), table=table
        )

    def _table(self, schema: Schema) -> TableSchema:
        if schema.table is None:
            raise InputError(f"{self.name} is a table, but a LIBSVM file is expected")
        return schema.table

    def _visible(self, schema: Schema) -> dict[str, Column]:
        """The columns by the names that the schema has for them."""
        table, names = self._table(schema), list(self.names)
        if table.header and not self.header:
            raise InputError(f"{self.name} has no header, and needs one: columns go by their names")
        if not table.header:
            if len(names) not in (table.fields, table.fields - 1):
                raise InputError(
                    f"{self.name} has {len(names)} columns, but {table.fields} are expected, "
                    "or one fewer without the label"
                )
            numbers = [str(n) for n in range(1, table.fields + 1)]
            names = [n for n in numbers if n != table.label or len(names) == table.fields]
        named = enumerate(zip(names, self.columns, strict=False))
        return {name: column for position, (name, column) in named if position not in self.hidden}

    def _coded(self, schema: Schema) -> list[tuple[Coding, Column]]:
        visible, codings = self._visible(schema), self._table(schema).columns
        if absent := [coding.name for coding in codings if coding.name not in visible]:
            raise InputError(f"{self.name} lacks or ignores the columns {listing(absent)}")
        return [(coding, visible[coding.name]) for coding in codings]

    def _unscaled(self, schema: Schema) -> csr_array:
        """Each cell gives one entry: its number, its category, or the flag for a missing number."""
        coded = self._coded(schema)
        indices = np.zeros((self.rows, len(coded)), np.int32)
        values = np.zeros((self.rows, len(coded)))
        width = 0
        for position, (coding, column) in enumerate(coded):
            if coding.features:
                offsets, values[:, position] = self._entries(coding, column)
                indices[:, position] = width + offsets
                width += len(coding.features)
        starts = np.arange(self.rows + 1) * len(coded)
        matrix = csr_array((values.ravel(), indices.ravel(), starts), (self.rows, max(width, 1)))
        matrix.resize((self.rows, width))
        return matrix

    def _entries(self, coding: Coding, column: Column) -> tuple[Indices, Vector]:
        if coding.categories is not None:
            positions = column.lookup(coding.categories, fold_case=True)
            return np.maximum(positions, 0), (positions >= 0).astype(np.float64)
        if (is_word := column.codes >= 0).any():
            word = column.words[column.codes[is_word.argmax()]]
            raise InputError(
                f"{self.place(is_word)}: column '{coding.name}' holds numbers, not {word!r:.40}"
            )
        flags = column.missing & coding.flag_missing
        standard = (column.numbers - coding.mean) / coding.deviation
        return flags.astype(np.intp), np.where(column.missing, flags, standard)

    def _content(self) -> Iterable[bytes]:
        # With a header, the order of the columns has no meaning.
        for position in sorted(range(len(self.names)), key=self.names.__getitem__):
            yield self.names[position].encode()
            yield from self.columns[position].content()

    def _text(self) -> Iterator[str]:
        cells = zip(*(map(_cell, column.texts()) for column in self.columns), strict=True)
        rows = chain([tuple(map(_quoted, self.names))] if self.header else [], cells)
        lines = (",".join(row) + "\n" for row in rows)
        sample = list(islice(lines, SAMPLE_LINES))
        try:
            evident = find_layout(sample, NO_OPTIONS, "") == Layout(
                ",", 1, self.header, len(self.names)
            )
        except InputError:
            evident = False
        return chain([] if evident else [DECLARATIONS[self.header]], sample, lines)


def _cell(value: str) -> str:
    # A fourth decimal keeps 1.234 from being read as a thousand under --decimal ,
    return value + "0" if AMBIGUOUS.fullmatch(value) else _quoted(value or "NA")


def _quoted(text: str) -> str:
    return '"' + text.replace('"', '""') + '"' if NEEDS_QUOTES.search(text) else text
