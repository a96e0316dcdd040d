"""The user's choices about how rows become features and labels."""

from dataclasses import dataclass


@dataclass(frozen=True)
class DataOptions:
    """Each field is JSON data, and its default means "not chosen"."""

    label: str | None = None
    ignore: tuple[str, ...] = ()
    positive: tuple[str, ...] = ()
    group: str | None = None
    intercept: bool = False
