"""The user's choices about how rows become features and labels."""

from dataclasses import dataclass, field, replace
from typing import Any, Self

from fedvi_common.data.plain import Json, from_plain, to_plain
from fedvi_common.errors import InputError


def _option(default: Any, metavar: str | None, text: str) -> Any:
    return field(default=default, metadata={"metavar": metavar, "help": text})


@dataclass(frozen=True)
class DataOptions:
    """Each field is JSON data, and its default means "not chosen"."""

    label: str | None = _option(
        None, "COLUMN", "A table's label column, by name or number; else the last."
    )
    ignore: tuple[str, ...] = _option((), "COLUMN,...", "Columns to leave out, by name or number.")
    categorical: tuple[str, ...] = _option(
        (), "COLUMN,...", "Columns whose numbers name categories."
    )
    positive: tuple[str, ...] = _option(
        (), "LABEL,...", "Labels of the positive class; else the larger of two."
    )
    group: str | None = _option(
        None, "GROUP", "Groups of worst-group: site (default), class or a column."
    )
    intercept: bool = _option(False, None, "Add a constant feature.")
    missing: tuple[str, ...] = _option(
        (), "CODE,...", "More spellings of a missing value: 999, or age=999 for one column."
    )
    drop_unlabelled: bool = _option(False, None, "Leave out the rows that have no label.")
    # These three describe a file. They count where it is read, and never in a request.
    header: bool | None = _option(None, None, "Whether a table has column names; else detected.")
    decimal: str | None = _option(
        None, "MARK", "A table's decimal mark, '.' or ','; else detected."
    )
    encoding: str | None = _option(
        None, "NAME", "The code page of tables that are not Unicode: cp1252..."
    )

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise InputError(f"--decimal must be '.' or ',', not {self.decimal!r:.40}")
        if self.encoding is not None:
            try:
                b"text".decode(self.encoding, "replace")
            except (LookupError, ValueError):
                raise InputError(
                    f"--encoding {self.encoding!r:.40} is unknown; examples are cp1252 (Western "
                    "Windows), cp1250, cp1251, mac-roman and shift-jis"
                ) from None

    def overlay(self, request: "DataOptions") -> Self:
        """These are a shard owner's options. A request may choose again, but not undo `ignore`."""
        return replace(
            self,
            label=request.label or self.label,
            ignore=tuple(dict.fromkeys(self.ignore + request.ignore)),
            categorical=tuple(dict.fromkeys(self.categorical + request.categorical)),
            positive=request.positive or self.positive,
            group=request.group or self.group,
            intercept=request.intercept or self.intercept,
            missing=tuple(dict.fromkeys(self.missing + request.missing)),
            drop_unlabelled=request.drop_unlabelled or self.drop_unlabelled,
        )

    def to_json(self) -> Json:
        # Workers of the first release refuse a key that they do not know, whatever its value.
        unused = {name for name in ("missing", "drop_unlabelled") if not getattr(self, name)}
        return {name: value for name, value in to_plain(self).items() if name not in unused}

    @classmethod
    def from_json(cls, data: Json) -> Self:
        return from_plain(cls, data, "the data options")


NO_OPTIONS = DataOptions()
