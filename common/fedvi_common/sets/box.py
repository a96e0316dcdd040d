"""Bounds on each coordinate."""

import numpy as np
from numpy.typing import ArrayLike

from fedvi_common.arrays import Vector, norm
from fedvi_common.errors import InputError
from fedvi_common.sets.base import ConvexSet, checked_dimension


class Box(ConvexSet):
    """The points with lower <= z <= upper. Bounds may be infinite, and one may be a scalar."""

    def __init__(self, lower: ArrayLike, upper: ArrayLike) -> None:
        try:
            bounds = np.broadcast_arrays(np.atleast_1d(lower), upper)
            self.lower, self.upper = (np.array(bound, dtype=np.float64) for bound in bounds)
        except (TypeError, ValueError):
            raise InputError("a box's bounds must be numbers, and equally many") from None
        if self.lower.ndim != 1:
            raise InputError(f"a box's bounds must be vectors, not of shape {self.lower.shape}")
        usable = (self.lower <= self.upper) & (self.lower < np.inf) & (self.upper > -np.inf)
        if not usable.all():
            i = np.argmin(usable)
            missing = np.isnan([self.lower[i], self.upper[i]]).any()  # None reads as NaN
            raise InputError(
                f"the box is empty: entry {i} has bounds {self.lower[i]} and {self.upper[i]}"
                + ("; for no bound, give -inf or inf" if missing else "")
            )
        self.dimension = checked_dimension(self.lower.size)
        with np.errstate(over="ignore"):
            self.diameter = norm(self.upper - self.lower)

    def project(self, z: Vector) -> Vector:
        return np.minimum(np.maximum(z, self.lower), self.upper)

    def support(self, direction: Vector) -> float:
        direction = np.asarray(direction)
        corner = np.where(direction > 0, self.upper, np.where(direction < 0, self.lower, 0.0))
        return float(direction @ corner)

    def residual(self, z: Vector, value: Vector) -> Vector:
        return np.minimum(np.maximum(value, z - self.upper), z - self.lower)

    def __repr__(self) -> str:
        return f"Box({self.lower!r}, {self.upper!r})"
