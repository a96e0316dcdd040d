"""The rows of a LIBSVM file."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Self

from scipy.sparse import csr_array

from fedvi_common.arrays import Indices
from fedvi_common.data.column import Column, spell
from fedvi_common.data.shard import Shard

LABEL = "label"  # as a formula or a policy names it. The features are V1, V2, ...


@dataclass(frozen=True, eq=False, repr=False)
class SparseShard(Shard):
    labels: Column
    matrix: csr_array  # a column's number is the index in the file; the schema picks the base

    def take(self, rows: Indices, name: str) -> Self:
        return type(self)(name, self.lines[rows], self.labels.take(rows), self.matrix[rows])

    def content(self) -> Iterable[bytes]:
        yield from self.labels.content()
        yield self.matrix.indptr.astype("<i8").tobytes()
        yield self.matrix.indices.astype("<i4").tobytes()
        yield self.matrix.data.tobytes()

    def text(self) -> Iterator[str]:
        bounds = pairwise(self.matrix.indptr.tolist())
        for label, (start, end) in zip(self.labels.texts(), bounds, strict=True):
            indices, values = self.matrix.indices[start:end], self.matrix.data[start:end]
            pairs = zip(indices.tolist(), map(spell, values.tolist()), strict=True)
            yield " ".join([label, *(f"{index}:{value}" for index, value in pairs)]) + "\n"
