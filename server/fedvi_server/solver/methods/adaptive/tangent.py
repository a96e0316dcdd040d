"""The server's operator without the part that no step can feel."""

from contextlib import suppress

import numpy as np

from fedvi_common.arrays import Matrix, Vector
from fedvi_common.errors import NotFinite
from fedvi_common.operator import LinearMap, Operator
from fedvi_common.sets import ConvexSet


def tangential(matrix: Matrix, domain: ConvexSet) -> Matrix:
    for _ in ("columns", "rows"):
        matrix = domain.tangent(np.ascontiguousarray(matrix.T))
    return matrix


class Tangential(Operator):
    def __init__(self, operator: Operator, domain: ConvexSet) -> None:
        self.operator = operator
        self.domain = domain
        self.dimension = operator.dimension
        self._prefetched: tuple[Vector, Matrix] | None = None

    def __call__(self, z: Vector) -> Vector:
        return self.domain.tangent(self.operator(z))

    def derivative(self, z: Vector) -> LinearMap:
        times, tangent = self.operator.derivative(z), self.domain.tangent
        return lambda s: tangent(times(tangent(s)))

    def jacobian(self, z: Vector) -> Matrix:
        if self._prefetched and np.array_equal(self._prefetched[0], z):
            return self._prefetched[1]
        return tangential(self.operator.jacobian(z), self.domain)

    def prefetch(self, z: Vector) -> None:
        """Form the Jacobian at z now, in case it is wanted next."""
        with suppress(NotFinite):
            self._prefetched = z, self.jacobian(z)
