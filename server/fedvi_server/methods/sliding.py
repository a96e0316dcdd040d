"""Optimistic gradient sliding: the server's operator implicitly, the rest of F explicitly."""

from dataclasses import dataclass

from fedvi_common.arrays import Vector, norm
from fedvi_server.federation import Sample
from fedvi_server.methods.base import Method, Step
from fedvi_server.methods.proximal import own_proximal_step

_GROWTH = 1.5


@dataclass(frozen=True)
class SlidingState:
    point: Vector
    residual: Vector  # G = F - F_1 at the point
    correction: Vector  # the last step's length times the change in G over it
    length: float


class Sliding(Method[SlidingState]):
    """The step is `step`, or 1 / (2 beta), or else follows the slopes of G that the run sees."""

    State = SlidingState

    def init(self, first: Sample) -> SlidingState:
        beta = self.settings.beta or self.first_slope(first) / 10
        length = self.settings.step or 1 / (2 * beta)
        return SlidingState(first.point, first.value - first.parts[0], 0 * first.point, length)

    def step(self, state: SlidingState) -> Step[SlidingState]:
        length = state.length
        offset = state.residual + state.correction / length
        point = own_proximal_step(self.federation.own, offset, 1 / length, state.point, self.domain)
        sample = self.federation.operator(point)
        residual = sample.value - sample.parts[0]
        change = residual - state.residual
        following = length
        if not (self.settings.step or self.settings.beta):
            following = min(_GROWTH * length, 1e100)
            if change.any() and (moved := norm(point - state.point)):
                following = min(following, 0.45 * moved / norm(change))
        return Step(SlidingState(point, residual, length * change, following), sample, length)
