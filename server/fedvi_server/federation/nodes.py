"""What the federation and the jobs need of a node, however it is reached."""

import threading
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from fedvi_common.arrays import Vector
from fedvi_common.problems.spec import Description, Problem, Setup
from fedvi_common.records import Json
from fedvi_server.federation.ledger import Traffic


class Node(Protocol):
    """One node's operator, for the length of one run."""

    name: str

    def ask(self, call: str, *vectors: Vector) -> Callable[[], Vector]:
        """Start a call of the table without waiting. The function returned waits for the reply."""

    def traffic(self) -> dict[str, Traffic] | None:
        """What the interceptors saw of this run, per RPC; None if nothing travels."""


class Peer(Protocol):
    """The holder of a shard, for the length of one run, before a problem is agreed."""

    name: str

    @property
    def overdue(self) -> bool:
        """Whether a call is keeping the run waiting just now. Any thread may ask."""

    def describe(self, problem: Problem, draft: Json | None = None) -> Description: ...

    def bind(self, setup: Setup) -> Node: ...


@dataclass(frozen=True)
class NodeHealth:
    address: str
    serving: bool
    detail: str = ""  # what is wrong, and the fix
    identity: str = ""
    rows: int = 0


class Member(Protocol):
    """A worker that outlasts runs, each of which gets its own peer and so its own counts."""

    def peer(self, cancel: threading.Event) -> Peer:
        """Setting `cancel` breaks off whatever the run is waiting for."""

    def health(self) -> NodeHealth: ...
