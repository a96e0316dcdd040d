"""Who a certificate says its holder is."""

from dataclasses import dataclass
from typing import Literal, get_args

Role = Literal["server", "worker", "client"]
ROLES: tuple[Role, ...] = get_args(Role)


@dataclass(frozen=True)
class Holder:
    name: str
    role: str


NOBODY = Holder("", "")  # a caller without TLS
