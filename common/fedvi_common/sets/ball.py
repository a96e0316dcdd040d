"""The Euclidean ball about the origin."""

import numpy as np

from fedvi_common.arrays import Vector, norm
from fedvi_common.sets.base import ConvexSet, checked_dimension, checked_size


class Ball(ConvexSet):
    """The points with |z| <= radius."""

    def __init__(self, dimension: int, radius: float = 1.0) -> None:
        self.dimension = checked_dimension(dimension)
        self.radius = checked_size(radius, "a ball's radius")
        self.diameter = 2 * self.radius

    def project(self, z: Vector) -> Vector:
        z = np.asarray(z, dtype=np.float64)
        length = norm(z)
        return z * (self.radius / length if length > self.radius else 1.0)

    def support(self, direction: Vector) -> float:
        return self.radius * norm(np.asarray(direction))

    def __repr__(self) -> str:
        return f"Ball({self.dimension}, {self.radius})"
