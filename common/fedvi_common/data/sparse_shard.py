"""The rows of a LIBSVM file."""

from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.sparse import csr_array

from fedvi_common.data.column import Column, Indices, spell
from fedvi_common.data.options import DataOptions
from fedvi_common.data.schema import BY_CLASS, BY_SITE, Schema
from fedvi_common.data.shard import Shard
from fedvi_common.data.summary import Summary, shared_tally
from fedvi_common.data.symptoms import swamping_index
from fedvi_common.errors import InputError


@dataclass(frozen=True, eq=False, repr=False)
class SparseShard(Shard):
    labels: Column
    matrix: csr_array  # a column's number is the index in the file; the schema picks the base

    def label_column(self, schema: Schema) -> Column:
        return self.labels

    def group_column(self, schema: Schema) -> None:
        return None

    def unseen(self, schema: Schema) -> list[str]:
        indices, last = self.matrix.indices, schema.first_index + schema.indices - 1
        notes = []
        if (indices < schema.first_index).any():
            notes.append(
                f"{self.name} uses index 0, and the training data counted from 1: "
                "if this file counts from 0, all its features are out of place"
            )
        if beyond := np.count_nonzero(indices > last):
            notes.append(f"{self.name}: {beyond} values with an index above {last} were left out")
        return notes

    def take(self, rows: Indices, name: str) -> "SparseShard":
        return SparseShard(name, self.lines[rows], self.labels.take(rows), self.matrix[rows])

    def _resolved(self, options: DataOptions, keep: Collection[str]) -> "SparseShard":
        return self

    def _labels(self, options: DataOptions) -> Column:
        return self.labels

    def _summary(self, options: DataOptions) -> Summary:
        for_tables = {
            "--label": options.label,
            "--ignore": options.ignore,
            "--categorical": options.categorical,
            "--missing": options.missing,
            f"--group {options.group}": options.group not in (None, BY_SITE, BY_CLASS),
        }
        for flag, given in for_tables.items():
            if given:
                raise InputError(f"{flag} names a table's column, but {self.name} is a LIBSVM file")
        indices = self.matrix.indices
        return Summary(
            self.rows,
            shared_tally(self.labels),
            self._first_line(self.labels.missing),
            uses_index_zero=bool((indices == 0).any()),
            highest_index=int(indices.max(initial=0)),
            swamping_index=swamping_index(self.matrix),
            rows_with_index_zero=int(np.count_nonzero(indices == 0)) or None,
        )

    def _unscaled(self, schema: Schema) -> csr_array:
        if schema.table:
            raise InputError(f"{self.name} is a LIBSVM file, but a table is expected")
        matrix = self.matrix[:, schema.first_index : schema.first_index + schema.indices].copy()
        matrix.resize((self.rows, schema.indices))
        return matrix

    def _content(self) -> Iterable[bytes]:
        yield from self.labels.content()
        yield self.matrix.indptr.astype("<i8").tobytes()
        yield self.matrix.indices.astype("<i4").tobytes()
        yield self.matrix.data.tobytes()

    def _text(self) -> Iterator[str]:
        bounds = pairwise(self.matrix.indptr.tolist())
        for label, (start, end) in zip(self.labels.texts(), bounds, strict=True):
            indices, values = self.matrix.indices[start:end], self.matrix.data[start:end]
            pairs = zip(indices.tolist(), map(spell, values.tolist()), strict=True)
            yield " ".join([label, *(f"{index}:{value}" for index, value in pairs)]) + "\n"
