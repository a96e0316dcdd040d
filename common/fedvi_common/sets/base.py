"""What the methods need to know of a set."""

import math
from abc import ABC, abstractmethod
from numbers import Integral, Real
from typing import Any

import numpy as np

from fedvi_common.arrays import Vector, norm
from fedvi_common.errors import InputError

MAX_DIMENSION = 100_000_000


class ConvexSet(ABC):
    dimension: int
    diameter: float  # infinite if the set is unbounded, or is not known to be bounded

    @abstractmethod
    def project(self, z: Vector) -> Vector:
        """The point of the set nearest to z."""

    @abstractmethod
    def support(self, direction: Vector) -> float:
        """The largest <direction, u> over u in the set."""

    @property
    def bounded(self) -> bool:
        return math.isfinite(self.diameter)

    def gap(self, z: Vector, value: Vector) -> float:
        """The largest <F(z), z - u> over the set, given `value` = F(z).

        Without a bound that is usually infinite, so the natural residual stands in for it.
        """
        if self.bounded:
            return max(float(value @ z) + self.support(-value), 0.0)
        return norm(self.residual(z, value))

    def residual(self, z: Vector, value: Vector) -> Vector:
        """The natural residual z - Proj(z - value), which is zero exactly at a solution."""
        nearest = self.project(moved := z - value)
        # z - (z - F) would round a small F to zero at a large z, and call that a solution.
        return np.where(nearest == moved, value, z - nearest)


def checked_dimension(dimension: Any) -> int:
    if not isinstance(dimension, Integral) or not 1 <= int(dimension) <= MAX_DIMENSION:
        raise InputError(
            f"a set's dimension must be a whole number from 1 to {MAX_DIMENSION:,}, "
            f"not {dimension!r}"
        )
    return int(dimension)


def checked_size(size: Any, what: str) -> float:
    if not isinstance(size, Real) or not 0 <= float(size) < math.inf:
        raise InputError(f"{what} must be a finite number, at least 0, not {size!r}")
    return float(size)
