"""How far a point is from a solution. The gap cannot say: a flat F makes it small far away.

The distance is about one Newton step, but the server does not know F's Jacobian. A model that is
too stiff would hide the error. So the estimate takes the longer of two steps, at no round:

- On the server's share w_1 F_1. Monotone nodes only add to its symmetric part, so F is at least
  that stiff. Where the share is empty, a small part of the slopes seen near the point stands in.
- On the secants to the latest points alone, which show where F is flatter than that.

This errs on the large side, often by far. `measured_error` pays for the true Jacobian instead.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fedvi_common.arrays import EPSILON, Matrix, Vector, max_norm
from fedvi_common.errors import NotFinite
from fedvi_common.operator import LinearMap, Operator
from fedvi_server.inner.linear import Linear
from fedvi_server.inner.smoothing import projection_derivative
from fedvi_server.neighbourhood import Mask, Neighbourhood, uneven

# F is taken to be about linear within this share of the point's size.
_REGION = 0.1
# Secants that are more nearly dependent than this differ by curvature and rounding alone.
_SECANT_RANK = 1e-6
# The secants miss whatever lies outside their span, so their step counts this many times.
_SECANT_MARGIN = 2
# Curvature can pass for a slope in them, so they may lower a cautious estimate only this much.
_SECANT_RELIEF = 10
# The share of a row's slope that is trusted where the server has no model of that row. From a
# good start, this asks about as much as the default tol does.
_UNMODELLED = 1e-3
# Rows whose slopes differ by more than this are taken to be in different units.
_ROW_SPREAD = 30
# The share of the server's skew part that is trusted, since other nodes may cancel it.
_SKEW = 1e-2
# Added to every slope, as a share of it, so that a problem with many solutions has a step.
_RIDGE = 1e-12
# A model is singular if the ridge has to explain this share of the residual.
_SINGULAR = 0.1
# A residual is zero if it is within this many rounding errors of the terms that were summed.
_ROUNDING_ERRORS = 16
# Newton's step on exp(z) falls short of the root by at most log(the largest float) times.
_LONGEST_SHORTFALL = 1e3
_FLAT = 1e-100  # the least slope, over the steepest


def estimated_error(around: Neighbourhood, own: Operator, weights: Vector, allowed: float) -> float:
    """The distance to a solution, over the point's size. Above `allowed` it is rough."""
    if _is_solution(around, weights):
        return 0.0
    model = _server_model(around, own, weights[0])
    step = model.step()
    if weights[0] < 1 and model.is_singular(step):
        model = replace(model, modelled=np.zeros_like(model.modelled))
        step = model.step()
    changes = _residual_changes(model)
    error = around.distance(step)
    if error > allowed and model.jacobian.direct and not model.modelled.all():
        error = np.clip(_error_after_secants(model, changes), error / _SECANT_RELIEF, error)
    error = max(float(error), _SECANT_MARGIN * _secant_error(model, changes))

    def modelled_value(x: Vector) -> Vector:
        centre, shares = around.centre, model.share * model.modelled
        own_value = own(around.domain.project(np.where(model.modelled, x, centre.point)))
        return centre.value - shares * centre.parts[0] + shares * own_value

    if max(error, around.distance(step)) <= allowed and model.modelled.any():
        return max(error, _newton_error(model, step, modelled_value, allowed))
    return error


def measured_error(around: Neighbourhood, whole: Operator, allowed: float) -> float:
    """The same from F itself, at a round for each value or product: about d, if d is small."""
    jacobian = Linear.of_operator(whole, around.centre.point).formed()
    model = _Model(around, jacobian, 1.0, np.ones(whole.dimension, dtype=bool))
    return _newton_error(model, model.step(), whole, allowed)


@dataclass(frozen=True)
class _Model:
    """share * jacobian among the modelled coordinates, plus a small diagonal."""

    around: Neighbourhood
    jacobian: Linear
    share: float
    modelled: Mask

    @cached_property
    def scale(self) -> float:
        """Converts F into steps, none of them longer than the point."""
        around = self.around
        slopes = self.share * self.jacobian.size, max_norm(around.slopes)
        return max(*slopes, max_norm(around.centre.value) / around.size) or 1.0

    @cached_property
    def diagonal(self) -> Vector:
        # In units D, a Jacobian is D J D: a row k times flatter has a diagonal k^2 times flatter.
        def of_rows(slopes: Vector) -> Vector:
            return slopes * np.minimum(_ROW_SPREAD * slopes / (max_norm(slopes) or 1.0), 1.0)

        if self.jacobian.direct:
            matrix = np.abs(self.jacobian.matrix)
            own = np.maximum(matrix.diagonal(), of_rows(matrix.max(axis=1)))
        else:
            own = np.full(self.jacobian.dimension, self.jacobian.size)
        seen = of_rows(self.around.slopes)
        chosen = np.where(self.modelled, _RIDGE * self.share * own, _UNMODELLED * seen)
        return chosen / self.scale + _FLAT

    @cached_property
    def residual(self) -> Vector:
        centre = self.around.centre
        return self.around.domain.residual(centre.point, centre.value / self.scale)

    @cached_property
    def inverse(self) -> LinearMap:
        """Of the natural residual's derivative, I - P' + P' M, where P is the projection."""
        centre, modelled, factor = self.around.centre, self.modelled, self.share / self.scale
        tangent = projection_derivative(
            self.around.domain, centre.point - centre.value / self.scale
        )

        def times(s: Vector) -> Vector:
            image = factor * modelled * self.jacobian(modelled * s) + self.diagonal * s
            return s - tangent(s) + tangent(image)

        def matrix() -> Matrix:
            identity = np.eye(len(modelled))
            slopes = factor * self.jacobian.matrix * np.outer(modelled, modelled)
            return identity - tangent(identity) + tangent(slopes.T + np.diag(self.diagonal)).T

        return Linear(len(modelled), times, matrix).solver(0.0)

    def step(self) -> Vector:
        step = -self.inverse(self.residual)
        if np.isfinite(step).all() or self.modelled.any():
            return step
        return -self.residual / self.diagonal  # longer, since it leaves out the set's curvature

    def is_singular(self, step: Vector) -> bool:
        by_ridge = max_norm(self.modelled * self.diagonal * step)
        return not by_ridge <= _SINGULAR * max_norm(self.residual)


def _server_model(around: Neighbourhood, own: Operator, share: float) -> _Model:
    jacobian = Linear.of_operator(own, around.centre.point)
    if share == 1:
        return _Model(around, jacobian.formed(), 1.0, np.ones(own.dimension, dtype=bool))
    if jacobian.direct:
        matrix = jacobian.matrix
        modelled = matrix.diagonal() > 0
        jacobian = Linear.of_matrix((1 + _SKEW) / 2 * matrix + (1 - _SKEW) / 2 * matrix.T)
    else:
        # The rows that answer to their own coordinates. A player's may answer only to others'.
        direction = uneven(own.dimension)
        modelled = jacobian(direction) != 0
        modelled &= jacobian(modelled * direction) != 0
    if modelled.all():
        # A secant that is flatter than the share shows that the other nodes take some away.
        region = around.within(_REGION)
        for step, change in zip(around.steps[region], around.changes[region], strict=True):
            if (curvature := step @ jacobian(step)) > 0:
                share = min(share, abs(step @ change) / curvature)
    return _Model(around, jacobian, share, modelled & (share > 0))


def _is_solution(around: Neighbourhood, weights: Vector) -> bool:
    """Whether the nodes' replies cancel, or press on the boundary, to their last digits."""
    z, value = around.centre.point, around.centre.value
    terms = np.zeros_like(z)
    for weight, part in zip(weights, around.centre.parts, strict=True):
        terms += weight * np.abs(part)
    scale = max_norm(terms) / around.size or 1.0
    residual = around.domain.residual(z, value / scale)
    projected = residual != value / scale
    rounding = EPSILON * (terms / scale + projected * np.abs(z))
    return bool((np.abs(residual) <= _ROUNDING_ERRORS * rounding).all())


def _residual_changes(model: _Model) -> Matrix:
    around = model.around
    pairs = zip(around.points, around.values, strict=True)
    residuals = [around.domain.residual(z, value / model.scale) for z, value in pairs]
    return np.array(residuals) - model.residual


def _cancelling(target: Vector, changes: Matrix) -> Vector:
    """The mix of the rows that cancels most of `target`, as in Anderson's method."""
    sizes = np.abs(changes).max(axis=1)
    usable, mix = (sizes > 0) & np.isfinite(sizes), np.zeros(len(changes))
    if usable.any() and np.isfinite(target).all():
        units = changes[usable] / sizes[usable, None]
        mix[usable] = np.linalg.lstsq(units.T, -target, rcond=_SECANT_RANK)[0] / sizes[usable]
    return mix


def _secant_error(model: _Model, changes: Matrix) -> float:
    """The step that the secants alone would take: without those from far away, and with them."""
    around = model.around
    return max(
        around.distance(_cancelling(model.residual, changes[used]) @ around.steps[used])
        for used in (around.within(_REGION), around.within(np.inf))
    )


def _error_after_secants(model: _Model, changes: Matrix) -> float:
    """The near secants take their step, and leave less of the residual to the cautious model."""
    around, near = model.around, model.around.near
    if not near.any():
        return np.inf
    whole, responses = model.inverse(model.residual), np.array([*map(model.inverse, changes[near])])
    mix = _cancelling(whole, responses)
    return around.distance(mix @ around.steps[near]) + around.distance(-whole - mix @ responses)


def _newton_error(
    model: _Model, step: Vector, value_at: Callable[[Vector], Vector], allowed: float
) -> float:
    """The step's length, unless F flattens so fast that its root is beyond the allowed error.

    To tell, Newton's method is started again from that far away, and must lead back.
    """
    domain, z = model.around.domain, model.around.centre.point
    length = model.around.distance(step)
    if not allowed / _LONGEST_SHORTFALL < length <= allowed:
        return length
    far = domain.project(z + allowed / length * step)
    with suppress(NotFinite):
        value = value_at(far) / model.scale + model.diagonal * (far - z)
        way_back = model.inverse(domain.residual(far, value)) @ step / (step @ step)
        if way_back <= (allowed / length - 1) / _LONGEST_SHORTFALL:
            return 2 * allowed
    return length
