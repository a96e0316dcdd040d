"""A proximal step on a nonlinear model that the server can evaluate by itself."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Protocol

import numpy as np

from fedvi_common.arrays import Vector, norm
from fedvi_common.errors import NotFinite
from fedvi_common.sets import ConvexSet
from fedvi_server.federation import Stalled
from fedvi_server.inner import AffineVI, Linear, Solution, solve_affine

_MAX_NEWTON_STEPS = 40
_MAX_SETBACKS = 3
_OVERSHOOT = 10  # times the linear terms; Newton steps would only crawl back from beyond that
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
    if the model is too far from monotone, or blows up within the step.
    """
    centre = model.centre
    jacobian, at_centre = model.jacobian_at(centre).formed(), model(centre)
    loose = 0.0 if jacobian.direct else slack / 30  # without a matrix, each digit costs products
    for _ in range(100):
        value, tolerance = at_centre + eta * (centre - anchor), max(_INNER_ACCURACY * eta, loose)
        vi = AffineVI(jacobian, eta, centre, value, domain, tolerance.__mul__)
        first = solve_affine(vi, centre)
        close = 0.05 * eta * norm(first.point - anchor) + loose * norm(first.point - centre)
        if first.error <= max(close, 64 * vi.rounding):
            first, reached = _measured(model, anchor, eta, first)
            if first.error <= _OVERSHOOT * (norm(value) + norm(jacobian(first.point - centre))):
                return _polished(model, anchor, vi, first, reached, slack), eta
        eta = max(4 * eta, 1e-12 * vi.size)
    raise Stalled("the inner problem could not be solved; check the operator's derivatives")


def _polished(
    model: LocalModel, anchor: Vector, vi: AffineVI, best: Solution, value: Vector, slack: float
) -> Solution:
    """From the linearised model's solution to the model's. A Jacobian is kept while it serves."""
    eta = vi.shift
    jacobian, stale, damping, setbacks = vi.jacobian, True, 0.0, 0
    for _ in range(_MAX_NEWTON_STEPS):
        x, before = best.point, best.error
        enough = slack * norm(x - vi.centre) + 10 * _INNER_ACCURACY * eta * norm(x - anchor)
        if before <= max(enough, 64 * vi.rounding) or setbacks == _MAX_SETBACKS:
            break
        forcing = max(enough / 4, before / 100)
        linearised = AffineVI(jacobian, eta + damping, x, value, vi.domain, _constant(forcing))
        trial, trial_value = _measured(model, anchor, eta, solve_affine(linearised, x))
        if trial.error < before:
            best, value, damping = trial, trial_value, damping / 4
        elif not stale:
            setbacks += 1
            damping = max(4 * damping, before / (norm(trial.point - x) or 1.0))
            continue
        stale = best.error < before / 2 or best.error <= enough
        if not stale:
            jacobian = model.jacobian_at(best.point).formed()
    return best


def _measured(
    model: LocalModel, anchor: Vector, eta: float, solution: Solution
) -> tuple[Solution, Vector]:
    """The solution with its error on the nonlinear model, and that VI's operator there."""
    x = solution.point
    with np.errstate(all="ignore"), suppress(NotFinite):
        if np.isfinite(x).all():
            value = model(x) + eta * (x - anchor)
            return replace(solution, error=norm(value + solution.normal)), value
    return replace(solution, error=np.inf), x


def _constant(tolerance: float) -> Callable[[float], float]:
    return lambda _: tolerance
