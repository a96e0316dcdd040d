"""One site's rows as they were read."""

import hashlib
from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Self

from fedvi_common.arrays import Indices, Mask
from fedvi_common.files.atomic import write_files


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
        digests = b"".join(hashlib.sha256(part).digest() for part in self.content())
        return hashlib.sha256(digests).hexdigest()

    def first_line(self, rows: Mask) -> int | None:
        return int(self.lines[rows.argmax()]) if rows.any() else None

    def place(self, rows: Mask) -> str:
        """The file and line of the first of the marked rows."""
        return f"{self.name}, line {self.first_line(rows)}"

    def write(self, path: str | Path) -> None:
        """The file reads back to the same identity."""
        write_files({Path(path): map(str.encode, self.text())})

    @abstractmethod
    def take(self, rows: Indices, name: str) -> Self: ...

    @abstractmethod
    def content(self) -> Iterable[bytes]: ...

    @abstractmethod
    def text(self) -> Iterable[str]: ...
