"""The rows of a table."""

import re
from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain, islice

import numpy as np
from scipy.sparse import csr_array

from fedvi_common.arrays import Vector
from fedvi_common.data.cells import AMBIGUOUS, MISSING_CODES
from fedvi_common.data.column import (
    MISSING,
    Column,
    Indices,
    canonical,
    in_order,
    listing,
    places,
    tidy,
)
from fedvi_common.data.layout import DECLARATIONS, SAMPLE_LINES, Layout, find_layout
from fedvi_common.data.options import NO_OPTIONS, DataOptions
from fedvi_common.data.schema import BY_CLASS, BY_SITE, Coding, Schema, TableSchema
from fedvi_common.data.shard import Shard
from fedvi_common.data.summary import Summary, TableSummary, shared_tally, summarise_column
from fedvi_common.data.symptoms import stray_labels
from fedvi_common.errors import BadCell, InputError

NEEDS_QUOTES = re.compile(r'[",;|# ]')

_FAR = 30  # deviations from the mean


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
        """With every namesake of a column that is given by its name."""
        found = {tidy(one).casefold(): self.find(one) for one in wanted}
        namesakes = {p for p, name in enumerate(self.names) if name.casefold() in found}
        exact = {position for position in found.values() if position is not None}
        return exact | {p for p in namesakes if any(self.names[p] == self.names[e] for e in exact)}

    def label_column(self, schema: Schema) -> Column | None:
        return self._named(schema, self._table(schema).label)

    def group_column(self, schema: Schema) -> Column | None:
        return self._named(schema, self._table(schema).group or MISSING)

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
            elif (far := np.abs(column.numbers - coding.mean) > _FAR * coding.deviation).any():
                notes.append(
                    f"{self.place(far)}: column '{coding.name}' is far from its values in "
                    "training, and such a value outweighs the rest of its row; check its units "
                    "and its missing codes"
                )
        return notes

    def take(self, rows: Indices, name: str) -> "TableShard":
        columns = tuple(column.take(rows) for column in self.columns)
        return replace(self, name=name, lines=self.lines[rows], columns=columns)

    @cached_property
    def _positions(self) -> dict[str, int]:
        """Of two columns with one name, that which is not hidden."""
        order = sorted(range(len(self.names)), key=self.hidden.__contains__, reverse=True)
        return {name: order[i] for name, i in places(self.names[p] for p in order).items()}

    def _resolved(self, options: DataOptions, keep: Collection[str]) -> "TableShard":
        codes = [MISSING_CODES - set(keep)] * len(self.columns)
        for name, code in map(_column_and_code, options.missing):
            for position in self.find_all([name]) if name else range(len(codes)):
                codes[position] |= {canonical(code).casefold()}
        columns = tuple(map(Column.without, self.columns, codes))
        return replace(self, columns=columns, hidden=self.hidden | self.find_all(options.ignore))

    def _labels(self, options: DataOptions) -> Column:
        return self.columns[self._roles(options)[0]]

    def _roles(self, options: DataOptions) -> tuple[int, int | None, list[int]]:
        """The positions of the label, of the group and of the features."""
        free = [position for position in range(len(self.names)) if position not in self.hidden]
        self._refuse_namesakes(free)

        def chosen(flag: str, wanted: str) -> int:
            position = self.find(wanted)
            if position is not None and position not in self.hidden:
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
        return label, group, [p for p in free if p not in (label, group)]

    def _refuse_namesakes(self, positions: Iterable[int]) -> None:
        for name, count in Counter(self.names[position] for position in positions).items():
            if count > 1:
                raise InputError(
                    f"{self.name}: {count} columns of the header are named {name!r:.40}; give "
                    "each a name of its own, or leave them out with --ignore"
                )

    def _summary(self, options: DataOptions) -> Summary:
        label, group, features = self._roles(options)
        with_codes = (name for name, _ in map(_column_and_code, options.missing) if name)
        named = (*options.ignore, *options.categorical, *with_codes)
        categorical = self.find_all(options.categorical)
        table = TableSummary(
            self.header,
            fields=0 if self.header else len(self.names),
            label=self.names[label],
            columns=tuple(
                summarise_column(self.names[p], self.columns[p], self.lines, p in categorical)
                for p in features
            ),
            unmatched=tuple(name for name in named if self.find(name) is None),
            group=None if group is None else self.names[group],
            groups=None if group is None else shared_tally(self.columns[group]),
        )
        labels = self.columns[label]
        strays = stray_labels(labels) - {canonical(label) for label in options.positive}
        return Summary(
            self.rows,
            shared_tally(labels),
            self._first_line(labels.missing),
            table=table,
            stray_labels=in_order(strays) or None,
        )

    def _table(self, schema: Schema) -> TableSchema:
        if schema.table is None:
            raise InputError(f"{self.name} is a table, but a LIBSVM file is expected")
        return schema.table

    def _named(self, schema: Schema, name: str) -> Column | None:
        return self._columns(schema, [name]).get(name)

    def _columns(self, schema: Schema, wanted: list[str]) -> dict[str, Column]:
        """Those that are here and not hidden, of the columns that the schema calls so."""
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
        visible = [p for p in range(len(names)) if p not in self.hidden]
        place = places(names[p] for p in visible)
        # A name in another case will do, unless the schema has that one too.
        agreed = {table.label, table.group, *(coding.name for coding in table.columns)}
        found = {}
        for name in wanted:
            index = place.get(name, place.get(name.casefold()))
            if index is not None and (
                names[visible[index]] == name or names[visible[index]] not in agreed
            ):
                found[name] = visible[index]
        used = {self.names[position] for position in found.values()}
        self._refuse_namesakes(p for p in visible if self.names[p] in used)
        return {name: self.columns[position] for name, position in found.items()}

    def _coded(self, schema: Schema) -> list[tuple[Coding, Column]]:
        codings = self._table(schema).columns
        visible = self._columns(schema, [coding.name for coding in codings])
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
            positions = column.lookup(coding.categories)
            return np.maximum(positions, 0), (positions >= 0).astype(np.float64)
        if (is_word := column.codes >= 0).any():
            word = column.words[column.codes[is_word.argmax()]]
            raise BadCell(
                f"{self.place(is_word)}: column '{coding.name}' holds numbers, not {word!r:.40}",
                f"column '{coding.name}' has text among its numbers",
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


def _column_and_code(text: str) -> tuple[str, str]:
    """Of one item of --missing. The column is empty where the code holds for all."""
    name, equals, code = text.partition("=")
    return (name, code) if equals else ("", text)


def _cell(value: str) -> str:
    # A fourth decimal keeps 1.234 from being read as a thousand under --decimal ,
    return value + "0" if AMBIGUOUS.fullmatch(value) else _quoted(value or "NA")


def _quoted(text: str) -> str:
    return '"' + text.replace('"', '""') + '"' if NEEDS_QUOTES.search(text) else text
