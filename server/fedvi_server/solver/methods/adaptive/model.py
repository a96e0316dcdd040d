"""The adaptive method's model of F: the server's own operator, corrected by every earlier round."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dpotrf

from fedvi_common.arrays import Indices, Matrix, Vector
from fedvi_common.operator import Operator
from fedvi_server.solver.inner import Linear
from fedvi_server.solver.methods.adaptive.memory import Memory, Observation, distinct
from fedvi_server.solver.methods.adaptive.nodewise import nodewise_curvature
from fedvi_server.solver.methods.adaptive.players import leading_player
from fedvi_server.solver.methods.adaptive.regression import shrunk_weights, whitener
from fedvi_server.solver.methods.adaptive.tangent import Tangential

# BFGS divides by curvature, which a bilinear game lacks. The guarantee needs a bounded model.
_LARGEST_CORRECTION = 1e4  # times the steepest slope that a node has shown
_DEFINITE_MARGIN = 1e-13  # of the largest entry, so that rounding cannot make a length negative


@dataclass(frozen=True)
class CorrectedModel:
    """F(c) + jacobian (x - c) + nonlinear_weight * (F_1 less its linear part), for the centre c."""

    known: Observation
    jacobian: Linear
    own: Operator
    own_jacobian: Linear
    nonlinear_weight: float

    @property
    def centre(self) -> Vector:
        return self.known.point

    def at_centre(self) -> tuple[Vector, Linear]:
        return self.known.value, self.jacobian

    def __call__(self, x: Vector) -> Vector:
        step = x - self.centre
        remainder = self.own(x) - self.known.own - self.own_jacobian(step)
        return self.known.value + self.jacobian(step) + self.nonlinear_weight * remainder

    def jacobian_at(self, x: Vector) -> Linear:
        there, here = Linear.of_operator(self.own, x), self.own_jacobian
        return Linear(
            len(x),
            lambda s: self.jacobian(s) + self.nonlinear_weight * (there(s) - here(s)),
            lambda: self.jacobian.matrix + self.nonlinear_weight * (there.matrix - here.matrix),
        )


@dataclass(frozen=True)
class Linearisation:
    """F(c) + F'(c) (x - c), which makes the step Newton's."""

    known: Observation
    jacobian: Linear

    @property
    def centre(self) -> Vector:
        return self.known.point

    def at_centre(self) -> tuple[Vector, Linear]:
        return self.known.value, self.jacobian

    def __call__(self, x: Vector) -> Vector:
        return self.known.value + self.jacobian(x - self.centre)

    def jacobian_at(self, x: Vector) -> Linear:
        return self.jacobian


def fit(own: Tangential, memory: Memory, group_weights: Vector, eta: float) -> CorrectedModel:
    """Start from the server's Jacobian at the centre, and correct it in three steps.

    1. Shrink its skew part, and F_1's nonlinear part, as far as they failed to predict the secants.
    2. Add the curvature that a BFGS model of each node has found.
    3. Fit what the secants still miss, with the least change in the metric of that curvature.

    Without a matrix, only the nonlinear part is shrunk, and the last fit is kept as thin factors.
    """
    known = memory.centre
    own_jacobian = Linear.of_operator(own, known.point)
    steps = memory.points - known.point
    kept = distinct(np.linalg.norm(steps, axis=1), known.point)
    if not kept.any():
        return CorrectedModel(known, own_jacobian, own, own_jacobian, 1.0)
    steps = steps[kept]
    changes, own_changes = memory.values[kept] - known.value, memory.own_values[kept] - known.own
    misses = changes - own_changes
    whiten = whitener(steps, steps, misses)

    if not own_jacobian.direct:
        remainders = own_changes - np.array([own_jacobian(step) for step in steps])
        (nonlinear_weight,) = shrunk_weights(whiten, misses, remainders)
        jacobian = own_jacobian.plus(
            whiten @ (misses + (1 - nonlinear_weight) * remainders), whiten @ steps
        )
        return CorrectedModel(known, jacobian, own, own_jacobian, nonlinear_weight)

    # A wrong skew part of full rank acts as stiffness that no few secants can remove.
    local = own_jacobian.matrix
    skew, remainders = (local - local.T) / 2, own_changes - steps @ local.T
    nonlinear_weight, skew_weight = shrunk_weights(whiten, misses, remainders, steps @ skew.T)
    prior, changes = local - (1 - skew_weight) * skew, changes - nonlinear_weight * remainders

    duals, curved = steps, None
    if len(memory.steps):
        player = leading_player(own.domain, local, memory.steps)
        curved = _with_curvature(prior, player, memory, group_weights, eta)
    if curved is not None:
        prior, duals = curved, steps @ ((curved + curved.T) / 2) + eta * steps
        whiten = whitener(steps, duals, changes - steps @ prior.T)
    matrix = prior + (whiten @ (changes - steps @ prior.T)).T @ (whiten @ duals)
    return CorrectedModel(known, Linear.of_matrix(matrix), own, own_jacobian, nonlinear_weight)


def _with_curvature(
    prior: Matrix, player: Indices, memory: Memory, weights: Vector, eta: float
) -> Matrix | None:
    """None unless the result is bounded, and with eta is safely positive definite."""
    square = np.ix_(player, player)
    others = memory.steps.copy()
    others[:, player] = 0
    changes = memory.group_changes[..., player] - (others @ prior[player].T)[:, None]
    added = nodewise_curvature(prior[square], eta, memory.steps[:, player], changes, weights)
    lengths = np.linalg.norm(memory.steps, axis=1, keepdims=True)
    steepest = np.max(np.linalg.norm(memory.group_changes, axis=2) / lengths)
    if not np.abs(added).max() <= _LARGEST_CORRECTION * steepest:
        return None
    curved = prior.copy()
    curved[square] += added
    metric = (curved + curved.T) / 2
    metric[np.diag_indices_from(metric)] += eta - _DEFINITE_MARGIN * np.abs(metric).max()
    _, indefinite = dpotrf(metric)
    return None if indefinite else curved
