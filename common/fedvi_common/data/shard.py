"""One site's rows as they were read, and the same rows encoded under a schema."""

import hashlib
import os
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array, hstack

from fedvi_common.arrays import Vector
from fedvi_common.data.column import MISSING, Column, Indices, listing
from fedvi_common.data.options import NO_OPTIONS, DataOptions
from fedvi_common.data.plain import Json, to_plain
from fedvi_common.data.schema import BY_CLASS, BY_COLUMN, BY_SITE, Schema
from fedvi_common.data.summary import Summary
from fedvi_common.errors import BadCell, InputError

NO_GROUP = "(missing)"


@dataclass(frozen=True, eq=False)
class Dataset:
    features: csr_array  # each row has length 1, or is empty
    labels: Vector  # -1 and +1
    groups: Indices | None  # positions in the schema's groups


@dataclass(frozen=True, eq=False, repr=False)
class Shard(ABC):
    name: str
    lines: Indices  # where each row stands in its file

    @property
    def rows(self) -> int:
        return len(self.lines)

    @cached_property
    def identity(self) -> str:
        """A digest of the parsed rows, so packing, line ends and spelling do not change it."""
        digests = b"".join(hashlib.sha256(part).digest() for part in self._content())
        return hashlib.sha256(digests).hexdigest()

    def summary(self, options: DataOptions = NO_OPTIONS) -> Json:
        prepared = self.prepared(options)
        dropped = self.rows - prepared.rows
        return to_plain(replace(prepared._summary(options), dropped=dropped or None))

    def prepared(self, options: DataOptions, keep: Collection[str] = ()) -> "Shard":
        """The rows as the options leave them. `keep` has the usual missing codes that are not."""
        shard = self._resolved(options, keep)
        if not options.drop_unlabelled or not (gone := shard._labels(options).missing).any():
            return shard
        if gone.all():
            raise InputError(f"{self.name} has no row with a label")
        return shard.take(np.flatnonzero(~gone), self.name)

    def encode(self, schema: Schema, node: int = 0) -> Dataset:
        if schema.refusal:
            raise InputError(schema.refusal)
        features, column = self.features(schema), self.label_column(schema)
        if column is None:
            raise InputError(f"{self.name} has no label column")
        labels = self.signs(column, schema)
        if not labels.all():
            raise BadCell(f"{self.place(labels == 0)}: the label is missing", "a label is missing")
        return Dataset(features, labels, self._groups(schema, labels, node))

    def features(self, schema: Schema) -> csr_array:
        """Indices and categories that the schema lacks are left out."""
        matrix = self._unscaled(schema)
        if schema.intercept:
            matrix = hstack([matrix, csr_array(np.ones((self.rows, 1)))], format="csr")
        return _unit_rows(matrix)

    def signs(self, labels: Column, schema: Schema) -> Vector:
        """Each row's class as -1 or +1, and 0 where its label is missing."""
        known = schema.negative + schema.positive
        positions = labels.lookup(known)
        if (unknown := (positions < 0) & ~labels.missing).any():
            fault = f"label is none of {listing(known)}"
            raise BadCell(f"{self.place(unknown)}: the {fault}", f"a {fault}")
        return np.where(positions < len(schema.negative), -1.0, 1.0) * (positions >= 0)

    def group_names(self, schema: Schema) -> tuple[list[str], Indices] | None:
        """The values of the group column and each row's position in them, if there is one."""
        if (column := self.group_column(schema)) is None:
            return None
        values, positions = column.factorise()
        return [NO_GROUP if value == MISSING else value for value in values], positions

    def place(self, rows: NDArray[np.bool_]) -> str:
        """The file and line of the first of the marked rows."""
        return f"{self.name}, line {self._first_line(rows)}"

    def write(self, path: str | Path) -> None:
        """The file appears whole or not at all, and reads back to the same identity."""
        path = Path(path)
        partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
        try:
            try:
                with partial.open("w", encoding="utf-8", newline="") as file:
                    file.writelines(self._text())
                partial.replace(path)
            finally:
                partial.unlink(missing_ok=True)
        except OSError as error:
            raise InputError(f"cannot write {path}: {error.strerror}") from None

    def _first_line(self, rows: NDArray[np.bool_]) -> int | None:
        return int(self.lines[rows.argmax()]) if rows.any() else None

    def _groups(self, schema: Schema, labels: Vector, node: int) -> Indices | None:
        place = {name: position for position, name in enumerate(schema.groups)}
        if schema.group_by is None:
            return None
        if schema.group_by == BY_SITE:
            groups = np.full(self.rows, node)
        elif schema.group_by == BY_CLASS:
            negative, positive = (place.get(name, -1) for name in schema.class_names)
            groups = np.where(labels > 0, positive, negative)
        elif schema.group_by == BY_COLUMN and (found := self.group_names(schema)):
            groups = np.array([place.get(name, -1) for name in found[0]])[found[1]]
        else:
            raise InputError(f"{self.name} lacks the group column")
        if not 0 <= groups.min() <= groups.max() < len(schema.groups):
            raise InputError(f"{self.name} has rows outside the agreed groups")
        return groups

    @abstractmethod
    def label_column(self, schema: Schema) -> Column | None: ...

    @abstractmethod
    def group_column(self, schema: Schema) -> Column | None: ...

    @abstractmethod
    def unseen(self, schema: Schema) -> list[str]:
        """A sentence on each thing here that `features` leaves out."""

    @abstractmethod
    def take(self, rows: Indices, name: str) -> "Shard": ...

    @abstractmethod
    def _resolved(self, options: DataOptions, keep: Collection[str]) -> "Shard": ...

    @abstractmethod
    def _labels(self, options: DataOptions) -> Column: ...

    @abstractmethod
    def _summary(self, options: DataOptions) -> Summary: ...

    @abstractmethod
    def _unscaled(self, schema: Schema) -> csr_array:
        """A new matrix, without the intercept."""

    @abstractmethod
    def _content(self) -> Iterable[bytes]: ...

    @abstractmethod
    def _text(self) -> Iterable[str]: ...


def _unit_rows(matrix: csr_array) -> csr_array:
    matrix.eliminate_zeros()
    counts = np.diff(matrix.indptr)
    starts, counts = matrix.indptr[:-1][counts > 0], counts[counts > 0]
    # Dividing by the largest entry first keeps the squares from overflowing or vanishing.
    matrix.data /= np.repeat(np.maximum.reduceat(np.abs(matrix.data), starts), counts)
    matrix.data /= np.repeat(np.sqrt(np.add.reduceat(matrix.data**2, starts)), counts)
    return matrix
