"""Malitsky's adaptive golden ratio algorithm: one round an iteration, and no constant."""

from dataclasses import dataclass

from fedvi_common.arrays import Vector, norm
from fedvi_server.federation import Sample
from fedvi_server.methods.base import LONGEST_STEP, Method, Step

_PHI = 1.5
_GROWTH = 1 / _PHI + 1 / _PHI**2


@dataclass(frozen=True)
class GoldenRatioState:
    anchor: Vector
    point: Vector
    value: Vector
    length: float  # of the step to take next
    theta: float


class GoldenRatio(Method[GoldenRatioState]):
    State = GoldenRatioState

    def init(self, first: Sample) -> GoldenRatioState:
        length = _PHI / (2 * self.first_slope(first))
        return GoldenRatioState(first.point, first.point, first.value, length, 1.0)

    def step(self, state: GoldenRatioState) -> Step[GoldenRatioState]:
        anchor = ((_PHI - 1) * state.point + state.anchor) / _PHI
        trial = self.domain.project(anchor - state.length * state.value)
        sample = self.evaluate(trial, state.point)
        length = min(_GROWTH * state.length, LONGEST_STEP)
        if change := norm(sample.value - state.value):
            inverse_slope = norm(sample.point - state.point) / change
            length = min(
                length, _PHI * state.theta * inverse_slope / state.length * inverse_slope / 4
            )
        theta = _PHI * length / state.length
        following = GoldenRatioState(anchor, sample.point, sample.value, length, theta)
        return Step(following, sample, length)
