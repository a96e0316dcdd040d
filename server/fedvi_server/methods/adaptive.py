"""The adaptive method."""

from dataclasses import dataclass

import numpy as np

from fedvi_common.arrays import Vector, norm
from fedvi_server.federation import Sample, Stalled
from fedvi_server.inner import AffineVI, Linear, solve_affine
from fedvi_server.methods.base import Method, Step


@dataclass(frozen=True)
class AdaptiveState:
    anchor: Vector
    eta: float
    reference: float
    points: list[Vector]
    residuals: list[Vector]
    centre: Vector
    value: Vector
    residual: Vector


class Adaptive(Method[AdaptiveState]):
    State = AdaptiveState

    def init(self, first: Sample) -> AdaptiveState:
        z, g = first.point, first.value - first.parts[0]
        eta = 0.01 * norm(first.value) / self.reach(z)
        return AdaptiveState(z, eta, self.domain.gap(z, first.value), [z], [g], z, first.value, g)

    def step(self, state: AdaptiveState) -> Step[AdaptiveState]:
        c, v, eta = state.centre, state.anchor, state.eta
        basis, images = np.empty((2, 0, len(c)))
        for p, g in zip(state.points[::-1], state.residuals[::-1], strict=True):
            mix = basis @ (p - c)
            s, y = p - c - mix @ basis, g - state.residual - mix @ images
            if norm(s) > 0.01 * norm(p - c):
                basis, images = np.vstack((basis, s / norm(s))), np.vstack((images, y / norm(s)))
        jacobian = Linear.of_operator(self.federation.own, c).plus(images, basis)
        for _ in range(60):
            value = state.value + jacobian(v - c)
            vi = AffineVI(jacobian, eta, v, value, self.domain, (1e-3 * eta).__mul__)
            solution = solve_affine(vi, c)
            x = solution.point
            if solution.error <= max(0.05 * eta * norm(x - v), 64 * vi.rounding):
                break
            eta *= 4
        else:
            raise Stalled("the inner problem could not be solved")
        new = self.federation.operator(x)
        g, gap = new.value - new.parts[0], self.domain.gap(x, new.value)
        reference, weight = state.reference, 0.0
        if gap <= 0.9 * reference:
            v, reference, eta = x, gap, eta / 4
        elif norm(new.value - vi(x) + eta * (x - v)) <= 0.9 * eta * norm(x - v):
            v, eta, weight = self.domain.project(v - new.value / eta), eta / 2, 1 / eta
        else:
            eta *= 2
        moves = gap <= 2 * self.domain.gap(c, state.value)
        centre = (x, new.value, g) if moves else (c, state.value, state.residual)
        points, residuals = [*state.points, x][-30:], [*state.residuals, g][-30:]
        return Step(AdaptiveState(v, eta, reference, points, residuals, *centre), new, weight)
