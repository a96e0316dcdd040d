"""A node as the federation sees it, and the kind that lives in this process."""

from collections.abc import Callable
from typing import Protocol

from fedvi_common.arrays import Vector
from fedvi_common.errors import NodeError
from fedvi_common.operator import Operator
from fedvi_common.problems.site import Site
from fedvi_common.problems.spec import Description, Problem, Setup
from fedvi_server.ledger import Rpc, Traffic


class Node(Protocol):
    """One node's operator, for the length of one run."""

    name: str

    def ask(self, rpc: Rpc, *vectors: Vector) -> Callable[[], Vector]:
        """Start a call without waiting. The function returned waits for the reply.

        The vectors are the point and, for "jvp", the direction. A Jacobian comes as a matrix.
        """

    def traffic(self) -> dict[str, Traffic] | None:
        """What the interceptors saw of this run, per RPC; None if nothing travels."""


class Peer(Protocol):
    """The holder of a shard, before a problem is agreed."""

    name: str

    def describe(self, problem: Problem) -> Description: ...

    def bind(self, setup: Setup) -> Node: ...


class LocalNode:
    def __init__(self, name: str, operator: Operator) -> None:
        self.name = name
        self.operator = operator

    def ask(self, rpc: Rpc, *vectors: Vector) -> Callable[[], Vector]:
        # Deferred, so that remote nodes are already at work while this one computes.
        call: Callable[..., Vector] = (
            self.operator if rpc == "operator" else getattr(self.operator, rpc)
        )

        def reply() -> Vector:
            try:
                return call(*vectors)
            except NodeError as error:
                raise type(error)(f"{self.name}: {error}") from error.__cause__

        return reply

    def traffic(self) -> None:
        return None


class LocalPeer:
    def __init__(self, site: Site) -> None:
        self.name = site.name
        self.site = site

    def describe(self, problem: Problem) -> Description:
        return self.site.describe(problem)

    def bind(self, setup: Setup) -> LocalNode:
        return LocalNode(self.name, self.site.operator(setup))
