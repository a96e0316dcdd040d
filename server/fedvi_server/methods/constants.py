"""Estimates of L1 and beta, for the paper's methods. Both are lower bounds that runs may raise."""

import numpy as np

from fedvi_common.arrays import Vector, norm
from fedvi_common.errors import NotFinite
from fedvi_common.functions import chord
from fedvi_common.operator import Operator
from fedvi_common.sets import ConvexSet
from fedvi_server.federation import Federation

_BETA_ROUNDS = 4
_PROBES = 6
_CANCELLED = 1e-6  # in one dimension, two unit vectors are opposite half of the time
_FAR_UPHILL = 10  # times the first slope; no iterate goes there, and F may be far steeper


def estimate_l1(own: Operator, domain: ConvexSet, z: Vector, value: Vector, reach: float) -> float:
    """The largest change of the server's Jacobian between points on the way downhill. No round."""
    downhill = -value / (norm(value) or 1.0)
    offset = own(z) - value
    largest, last, last_derivative = 0.0, z, own.derivative(z)
    for fraction in np.geomspace(1 / 32, 1, _PROBES):
        point = domain.project(z + fraction * reach * downhill)
        if (distance := norm(point - last)) <= 1e-3 * reach:
            continue
        try:
            climb = (own(point) - offset) @ downhill
        except NotFinite:
            break
        if largest and climb > _FAR_UPHILL * norm(value):
            break
        derivative, direction = own.derivative(point), (point - last) / distance
        for _ in range(_PROBES):
            image = derivative(direction)
            change = image - last_derivative(direction)
            if norm(change) <= 1e-6 * norm(image):  # no more than the error of a difference
                break
            largest = max(largest, norm(change) / distance)
            direction = change / norm(change)
        last, last_derivative = point, derivative
    return largest


def estimate_beta(
    federation: Federation, domain: ConvexSet, z: Vector, value: Vector, reach: float
) -> float:
    """The norm of the residual Jacobian on a small Krylov space. Its rounds are `setup`."""
    if len(federation.weights) == 1:
        return 0.0
    own = federation.own.derivative(z)
    noise = np.random.default_rng(0).standard_normal(len(z))
    direction = value / (norm(value) or 1.0) + noise / norm(noise)
    if norm(direction) < _CANCELLED:
        direction = noise
    basis, images = np.empty((2, 0, len(z)))
    for _ in range(_BETA_ROUNDS):
        # Only directions that a step can take matter, and a simplex has fewer than its space.
        behind, ahead = chord(domain, z, 1e-3 * reach * direction / norm(direction))
        direction = new_part(ahead - behind, basis)
        if norm(direction) <= 1e-9 * reach:
            break
        direction /= norm(direction)
        image = federation.jvp(z, direction, "setup") - own(direction)
        basis, images = np.vstack((basis, direction)), np.vstack((images, image))
        if not (direction := image).any():
            break
    return float(np.linalg.norm(images, 2)) if len(images) else 0.0


def new_part(vector: Vector, basis: Vector) -> Vector:
    """The part orthogonal to the rows of `basis`. One pass loses that to cancellation."""
    for _ in range(2):
        vector = vector - (basis @ vector) @ basis
    return vector
