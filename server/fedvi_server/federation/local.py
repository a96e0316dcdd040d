"""A node in this process. The server's own is one, whatever the transport of the others."""

from collections.abc import Callable

from fedvi_common.arrays import Vector
from fedvi_common.errors import NodeError
from fedvi_common.operator import Operator
from fedvi_common.problems.site import Site
from fedvi_common.problems.spec import Description, Problem, Setup
from fedvi_common.wire.calls import call_named


class LocalNode:
    def __init__(self, name: str, operator: Operator) -> None:
        self.name = name
        self.operator = operator

    def ask(self, call: str, *vectors: Vector) -> Callable[[], Vector]:
        answer = call_named(call).answer

        # Deferred, so that remote nodes are already at work while this one computes.
        def reply() -> Vector:
            try:
                return answer(self.operator, *vectors)
            except NodeError as error:
                raise type(error)(f"{self.name}: {error}") from error.__cause__

        return reply

    def traffic(self) -> None:
        return None


class LocalPeer:
    overdue = False

    def __init__(self, site: Site) -> None:
        self.name = site.name
        self.site = site

    def describe(self, problem: Problem) -> Description:
        return self.site.describe(problem)

    def bind(self, setup: Setup) -> LocalNode:
        return LocalNode(self.name, self.site.operator(setup))
