"""The adaptive method's model of F: the server's own operator, corrected by every earlier round."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.linalg.lapack import dpotrf

from fedvi_common.arrays import Matrix, Vector
from fedvi_common.operator import Operator
from fedvi_server.inner import Linear
from fedvi_server.methods.adaptive.memory import Memory, Observation, distinct
from fedvi_server.methods.adaptive.nodewise import nodewise_curvature
from fedvi_server.methods.adaptive.players import leading_player
from fedvi_server.methods.adaptive.regression import trust, whitener
from fedvi_server.methods.adaptive.tangent import Tangential

# BFGS divides by curvature, which a bilinear game lacks. The guarantee needs a bounded model.
_LARGEST_CORRECTION = 1e4  # times the steepest slope that a node has shown


@dataclass(frozen=True)
class Model:
    """F(c) + jacobian (x - c) + bend * (the nonlinear rest of F_1), exact at the centre c."""

    known: Observation
    jacobian: Linear
    own: Operator
    own_jacobian: Linear
    bend: float

    @property
    def centre(self) -> Vector:
        return self.known.point

    def __call__(self, x: Vector) -> Vector:
        if x is self.centre:
            return self.known.value
        step = x - self.centre
        rest = self.own(x) - self.known.own - self.own_jacobian(step)
        return self.known.value + self.jacobian(step) + self.bend * rest

    def jacobian_at(self, x: Vector) -> Linear:
        if x is self.centre:
            return self.jacobian
        there, here = Linear.of_operator(self.own, x), self.own_jacobian
        return Linear(
            len(x),
            lambda s: self.jacobian(s) + self.bend * (there(s) - here(s)),
            lambda: self.jacobian.matrix + self.bend * (there.matrix - here.matrix),
        )


def fit(own: Tangential, memory: Memory, group_weights: Vector, eta: float) -> Model:
    known = memory.centre
    own_jacobian = Linear.of_operator(own, known.point)
    steps = memory.points - known.point
    kept = distinct(np.linalg.norm(steps, axis=1), known.point)
    if not kept.any():
        return Model(known, own_jacobian, own, own_jacobian, 1.0)
    steps = steps[kept]
    changes, own_changes = memory.values[kept] - known.value, memory.own_values[kept] - known.own
    misses = changes - own_changes
    whiten = whitener(steps, steps, misses)

    if not own_jacobian.direct:
        rests = own_changes - np.array([own_jacobian(step) for step in steps])
        (bend,) = trust(whiten, misses, rests)
        jacobian = own_jacobian.plus(whiten @ (misses + (1 - bend) * rests), whiten @ steps)
        return Model(known, jacobian, own, own_jacobian, bend)

    # Keep as much of the server's nonlinearity, and of its skew part, as has predicted the others.
    # A wrong skew part of full rank acts as stiffness that no few secants can remove.
    local = own_jacobian.matrix
    skew, rests = (local - local.T) / 2, own_changes - steps @ local.T
    bend, coupling = trust(whiten, misses, rests, steps @ skew.T)
    prior, changes = local - (1 - coupling) * skew, changes - bend * rests

    # Add the nodes' curvature, then fit what remains with the least change in that metric.
    duals, curved = steps, None
    if len(memory.steps):
        player = leading_player(own.domain, local, memory.steps)
        curved = _with_curvature(prior, player, memory, group_weights, eta)
    if curved is not None:
        prior, duals = curved, steps @ ((curved + curved.T) / 2) + eta * steps
        whiten = whitener(steps, duals, changes - steps @ prior.T)
    matrix = prior + (whiten @ (changes - steps @ prior.T)).T @ (whiten @ duals)
    return Model(known, Linear.of_matrix(matrix), own, own_jacobian, bend)


def _with_curvature(
    prior: Matrix, player: NDArray[np.intp], memory: Memory, weights: Vector, eta: float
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
    metric[np.diag_indices_from(metric)] += eta - 1e-13 * np.abs(metric).max()
    _, indefinite = dpotrf(metric)
    return None if indefinite else curved
