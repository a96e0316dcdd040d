"""What the loop asks of a method."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Generic, TypeVar

from fedvi_common.arrays import Vector, norm
from fedvi_common.sets import ConvexSet
from fedvi_server.federation import Federation, Sample
from fedvi_server.inner import Linear
from fedvi_server.settings import Settings

S = TypeVar("S")


@dataclass(frozen=True)
class Step(Generic[S]):
    """The next state, and the point that joins the method's average with the given weight."""

    state: S
    sample: Sample
    weight: float


class Method(ABC, Generic[S]):
    """All that changes sits in `State`, a frozen dataclass of numbers, arrays and lists of them.

    A checkpoint stores its fields by name, so changing them changes the checkpoint format.
    """

    State: type[S]

    def __init__(self, federation: Federation, domain: ConvexSet, settings: Settings) -> None:
        self.federation = federation
        self.domain = domain
        self.settings = settings

    @abstractmethod
    def init(self, first: Sample) -> S:
        """The state at the start, which the loop has evaluated. This takes no round."""

    @abstractmethod
    def step(self, state: S) -> Step[S]: ...

    def reach(self, z: Vector) -> float:
        """A guess of the distance to a solution, for scaling first steps."""
        if self.domain.bounded and self.domain.diameter > 0:
            return self.domain.diameter
        return max(norm(z), 1.0)

    def first_slope(self, first: Sample) -> float:
        """A free guess of F's Lipschitz constant, from the server's own operator."""
        own = Linear.of_operator(self.federation.own, first.point).size
        return own or norm(first.value) / self.reach(first.point) or 1.0
