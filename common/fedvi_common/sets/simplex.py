"""Non-negative weights with a fixed sum."""

import math

import numpy as np

from fedvi_common.arrays import Vector
from fedvi_common.errors import InputError
from fedvi_common.sets.base import ConvexSet, checked_dimension, checked_size
from fedvi_common.sets.smoothing import ProjectionDerivative, Smoothed, smoothed_plus

_MAX_NEWTON_STEPS = 100  # it takes a few; this only guards against NaN
_SUM_ROUNDING = 1e-14


class Simplex(ConvexSet):
    """The points with z >= 0 and sum(z) == total."""

    spec_keys = ("total",)
    has_smoothing = True

    def __init__(self, dimension: int, total: float = 1.0) -> None:
        self.dimension = checked_dimension(dimension)
        self.total = checked_size(total, "a simplex's total")
        if self.total == 0:
            raise InputError("a simplex's total must be above 0")
        self.diameter = self.total * math.sqrt(2) if self.dimension > 1 else 0.0

    def project(self, z: Vector) -> Vector:
        # A shift changes nothing, and keeps the total from drowning in large entries.
        shifted = np.asarray(z, dtype=np.float64) - np.max(z)
        descending = np.sort(shifted)[::-1]
        thresholds = (np.cumsum(descending) - self.total) / np.arange(1, self.dimension + 1)
        return np.maximum(shifted - thresholds.max(), 0.0)

    def support(self, direction: Vector) -> float:
        return self.total * float(np.max(direction))

    def tangent(self, values: Vector) -> Vector:
        return values - values.mean(axis=-1, keepdims=True)

    def smoothed(self, u: Vector, mu: float) -> Smoothed:
        """A smoothed max(u - threshold, 0), with the threshold that gives the total."""
        # The sum is convex in the threshold, so Newton's method rises to it from the exact one's.
        shifted = u - u.max() + self.project(u).max()
        for _ in range(_MAX_NEWTON_STEPS):
            excess, slope = smoothed_plus(shifted, mu)
            point = np.maximum(shifted, 0) + excess
            surplus = point.sum() - self.total
            if surplus <= _SUM_ROUNDING * self.total:
                break
            shifted = shifted - surplus / slope.sum()
        normal = slope / np.sqrt(slope.sum())
        return Smoothed(point, ProjectionDerivative.of_one_block(slope, normal))

    def __repr__(self) -> str:
        return f"Simplex({self.dimension}, {self.total})"
