"""A proximal step on a nonlinear model that the server can evaluate by itself."""

from collections.abc import Callable
from typing import Protocol

from fedvi_common.arrays import Vector, norm
from fedvi_common.sets import ConvexSet
from fedvi_server.federation import Stalled
from fedvi_server.inner import AffineVI, Linear, Solution, solve_affine

_MAX_NEWTON_STEPS = 16
_MAX_SETBACKS = 3
_INNER_ACCURACY = 1e-3  # of the proximal term


class LocalModel(Protocol):
    """A stand-in for F that is exact at `centre`, or is at least best there."""

    @property
    def centre(self) -> Vector: ...

    def __call__(self, x: Vector) -> Vector: ...

    def jacobian_at(self, x: Vector) -> Linear: ...


def proximal_step(
    model: LocalModel, anchor: Vector, eta: float, domain: ConvexSet, slack: float = 0.0
) -> tuple[Solution, float]:
    """Solve the VI of x -> model(x) + eta (x - anchor), by damped Newton steps from the centre.

    They stop at an error of `slack` times the distance from the centre: a model that is itself
    only that good is not worth solving better. Returns the solution and its eta, which is raised
    if the model is too far from monotone.
    """

    def operator(x: Vector) -> Vector:
        return model(x) + eta * (x - anchor)

    def linearised(x: Vector, jacobian: Linear, damping: float = 0.0) -> AffineVI:
        tolerance: Callable[[float], float] = (_INNER_ACCURACY * eta).__mul__
        return AffineVI(jacobian, eta + damping, x, operator(x), domain, tolerance)

    def measured(solution: Solution) -> Solution:
        point, normal = solution.point, solution.normal
        return Solution(point, normal, norm(operator(point) + normal))

    centre = model.centre
    jacobian = model.jacobian_at(centre)
    for _ in range(100):
        vi = linearised(centre, jacobian)
        best = solve_affine(vi, centre)
        if best.error <= max(0.05 * eta * norm(best.point - anchor), 64 * vi.rounding):
            break
        eta = max(4 * eta, 1e-12 * vi.size)
    else:
        raise Stalled("the inner problem could not be solved; check the operator's derivatives")

    best, damping, rounding, setbacks = measured(best), 0.0, 64 * vi.rounding, 0
    for _ in range(_MAX_NEWTON_STEPS):
        x = best.point
        enough = slack * norm(x - centre) + 10 * _INNER_ACCURACY * eta * norm(x - anchor)
        if best.error <= max(enough, rounding) or setbacks == _MAX_SETBACKS:
            break
        trial = measured(solve_affine(linearised(x, model.jacobian_at(x), damping), x))
        if trial.error < best.error:
            best, damping = trial, damping / 4
        else:
            setbacks += 1
            damping = max(4 * damping, best.error / (norm(trial.point - x) or 1.0))
    return best, eta
