"""Drops the part of F that no step can feel, so that the model wastes nothing on learning it."""

from contextlib import suppress

from fedvi_common.arrays import Matrix, Vector
from fedvi_common.errors import NotFinite
from fedvi_common.operator import LinearMap, Operator
from fedvi_common.sets import Box, ConvexSet, Simplex
from fedvi_common.sets.product import blocks
from fedvi_server.inner.linear import DIRECT_LIMIT


def tangential(domain: ConvexSet, values: Vector) -> Vector:
    """Project along the last axis onto the directions in which the set extends."""
    values = values.copy()
    for block, factor in blocks(domain):
        part = values[..., block]
        if factor.diameter == 0:
            part[...] = 0
        elif isinstance(factor, Simplex):
            part -= part.mean(axis=-1, keepdims=True)
        elif isinstance(factor, Box):
            part *= factor.lower < factor.upper
    return values


class Tangential(Operator):
    def __init__(self, operator: Operator, domain: ConvexSet) -> None:
        self.operator = operator
        self.domain = domain
        self.dimension = operator.dimension
        self._prepared: tuple[Vector, Matrix] | None = None

    def __call__(self, z: Vector) -> Vector:
        return tangential(self.domain, self.operator(z))

    def derivative(self, z: Vector) -> LinearMap:
        times = self.operator.derivative(z)
        return lambda s: tangential(self.domain, times(tangential(self.domain, s)))

    def prepare(self, z: Vector) -> None:
        """Form the Jacobian at z now, in case it is wanted next."""
        if self.dimension <= DIRECT_LIMIT:
            with suppress(NotFinite):
                self._prepared = z, self.jacobian(z)

    def jacobian(self, z: Vector) -> Matrix:
        if self._prepared and self._prepared[0] is z:
            return self._prepared[1]
        return tangential(self.domain, tangential(self.domain, self.operator.jacobian(z).T).T)
