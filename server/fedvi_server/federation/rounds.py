"""The only way for a method to reach the other nodes. Every round is booked here."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

from fedvi_common.arrays import Matrix, Vector, max_norm, norm
from fedvi_common.errors import NodeError, NotFinite
from fedvi_common.wire.calls import call_named
from fedvi_server.federation.instance import Instance
from fedvi_server.federation.ledger import Account, Counts, Ledger, Traffic, wire_agrees

# Squares of anything larger overflow.
_LARGEST = 1e140
_RECENT_ROUNDS = 16


class RoundLimit(Exception):
    """The next round would pass the limit."""


class Stalled(Exception):
    """The method can make no further progress, for the reason given."""

    @classmethod
    def by_rounding(cls, what: str) -> "Stalled":
        return cls(
            f"the {what} is down to its rounding error; "
            "raise tol, or give abs-tol if the start was already good"
        )


@dataclass(frozen=True)
class Sample:
    """`value` is F(point), and `parts` has each node's own reply, unweighted."""

    point: Vector
    value: Vector
    parts: list[Vector]
    size: float  # of the terms that were summed, which sets the rounding error of `value`


class Federation:
    def __init__(self, instance: Instance, max_rounds: int, before: Ledger | None = None) -> None:
        self.own = instance.own
        self.weights = instance.weights
        self.dimension = instance.domain.dimension
        self._nodes = instance.nodes
        self._max_rounds = max_rounds
        self._booked = before or Ledger()
        self._asked = Counts()  # since the last `commit`
        self._committed = self._booked
        self._samples: list[Sample] = []
        self._last_not_finite: tuple[int, NotFinite] | None = None  # with its round

    def operator(
        self, z: Vector, account: Account = "method", meanwhile: Callable[[], None] | None = None
    ) -> Sample:
        """`meanwhile` is work for the server to do while the replies travel."""
        replies = self._replies("operator", account, z)
        parts = [next(replies)]  # the server's own
        if meanwhile:
            meanwhile()
        parts += replies
        size = float(self.weights @ [norm(part) for part in parts])
        sample = Sample(z, self._sum(iter(parts)), parts, size)
        self._samples.append(sample)
        return sample

    def monitor(self, z: Vector) -> Sample:
        """A round for the stopping test, which `take_samples` leaves out."""
        self.operator(z, "monitor")
        return self._samples.pop()

    def jvp(self, z: Vector, s: Vector, account: Account = "method") -> Vector:
        return self.ask("jvp", z, s, account=account)

    def jacobian(self, z: Vector) -> Matrix:
        return self.ask("jacobian", z)

    def ask(self, name: str, *vectors: Vector, account: Account = "method") -> Vector:
        """One round of any call in the table: the weighted sum of the nodes' replies."""
        return self._sum(self._replies(name, account, *vectors))

    def recent_not_finite(self) -> NotFinite | None:
        """The failure of one of the last few rounds, if there was one."""
        when, failure = self._last_not_finite or (0, None)
        return failure if self._booked.total.rounds - when <= _RECENT_ROUNDS else None

    def take_samples(self) -> list[Sample]:
        """The points evaluated since the last call."""
        samples, self._samples = self._samples, []
        return samples

    @property
    def booked(self) -> Ledger:
        """The model's side of the ledger."""
        return self._booked

    def ledger(self) -> Ledger:
        """Both sides. Traffic is keyed by position too, since a worker may change its address."""
        earlier = iter(self._booked.workers.values())
        workers: dict[str, dict[str, Traffic]] = {}
        for position, node in enumerate(self._nodes, 1):
            if (seen := node.traffic()) is not None:
                before = next(earlier, {})
                name = f"{node.name} (node {position})" if node.name in workers else node.name
                workers[name] = {
                    rpc: before.get(rpc, Traffic()) + seen.get(rpc, Traffic())
                    for rpc in (*before, *seen)
                }
        ledger = replace(self._booked, workers=workers)
        return replace(ledger, agrees=wire_agrees(ledger, self.dimension) if workers else None)

    def commit(self) -> None:
        """The rounds so far belong to iterations that are complete."""
        self._committed, self._asked = self._booked, Counts()

    def abandon(self) -> None:
        """Take back the rounds since `commit`, which a resumed run will make again."""
        abandoned = self._committed.abandoned + self._asked
        self._booked = replace(self._committed, abandoned=abandoned)
        self.commit()

    def _sum(self, replies: Iterator[Vector]) -> Vector:
        # In node order, so that every transport gives the same bits.
        total = self.weights[0] * next(replies)
        for i, reply in enumerate(replies, 1):
            total += self.weights[i] * reply
        return total

    def _replies(self, name: str, account: Account, *vectors: Vector) -> Iterator[Vector]:
        """Ask every node at once. The round is booked only when all have answered.

        Raises NotFinite, with the round booked, if some node has no finite reply.
        """
        if self._booked.total.rounds >= self._max_rounds:
            raise RoundLimit
        if not all(max_norm(vector) < _LARGEST for vector in vectors):
            raise Stalled("the iterates diverged: the problem may have no solution")
        call, d = call_named(name), self.dimension
        cost = Counts(rounds=1, scalars=len(self._nodes) * call.scalars_up(d), **{name: 1})
        self._asked += cost
        waiting = [node.ask(name, *vectors) for node in self._nodes]
        not_finite: NotFinite | None = None
        for node in self._nodes:
            try:
                reply = _checked(waiting.pop(0)(), call.shape(d), node.name, name)
            except NotFinite as error:
                not_finite = not_finite or error  # the other replies still cross the wire
            else:
                yield reply
        self._booked = replace(self._booked, **{account: getattr(self._booked, account) + cost})
        if not_finite:
            self._booked = replace(self._booked, not_finite=self._booked.not_finite + cost)
            self._last_not_finite = self._booked.total.rounds, not_finite
            raise not_finite


def _checked(reply: Vector, shape: tuple[int, ...], node: str, call: str) -> Vector:
    if reply.shape != shape:
        raise NodeError(f"{node} sent a reply of shape {reply.shape}, not {shape}")
    if not max_norm(reply) < _LARGEST:
        raise NotFinite(f"{node} sent a reply to {call} that is not finite, or is above {_LARGEST}")
    return reply
