"""One line of `fedvi check`."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Finding:
    name: str
    ok: bool
    detail: str  # what was seen and, if it is wrong, the fix
