"""Several sets side by side, one for each block of coordinates."""

import math
from itertools import accumulate
from typing import Any

import numpy as np

from fedvi_common.arrays import Vector
from fedvi_common.errors import InputError
from fedvi_common.sets.base import ConvexSet, Sphere
from fedvi_common.sets.custom import as_set
from fedvi_common.sets.smoothing import ProjectionDerivative, Smoothed


class Product(ConvexSet):
    """The points whose first block lies in the first set, and so on."""

    def __init__(self, *sets: Any) -> None:
        if not sets:
            raise InputError("a product needs at least one set")
        factors = [factor for given in sets for _, factor in as_set(given).blocks]
        ends = list(accumulate(factor.dimension for factor in factors))
        self._blocks: list[tuple[slice, ConvexSet]] = [
            (slice(end - factor.dimension, end), factor)
            for end, factor in zip(ends, factors, strict=True)
        ]
        self.dimension = ends[-1]
        self.diameter = math.hypot(*(factor.diameter for factor in factors))
        self.has_smoothing = all(factor.has_smoothing for factor in factors)

    @property
    def blocks(self) -> list[tuple[slice, ConvexSet]]:
        return self._blocks

    @property
    def spheres(self) -> list[Sphere] | None:
        spheres = []
        for block, factor in self._blocks:
            if (own := factor.spheres) is None:
                return None
            for part, radius in own:
                spheres.append(
                    Sphere(slice(block.start + part.start, block.start + part.stop), radius)
                )
        return spheres

    def project(self, z: Vector) -> Vector:
        return np.concatenate([factor.project(z[block]) for block, factor in self._blocks])

    def support(self, direction: Vector) -> float:
        return sum(factor.support(direction[block]) for block, factor in self._blocks)

    def residual(self, z: Vector, value: Vector) -> Vector:
        return np.concatenate([factor.residual(z[b], value[b]) for b, factor in self._blocks])

    def tangent(self, values: Vector) -> Vector:
        tangent = np.empty(values.shape)
        for block, factor in self._blocks:
            tangent[..., block] = factor.tangent(values[..., block])
        return tangent

    def smoothed(self, u: Vector, mu: float) -> Smoothed:
        parts = [factor.smoothed(u[block], mu) for block, factor in self._blocks]
        derivative = ProjectionDerivative(
            np.concatenate([part.derivative.diagonal for part in parts]),
            np.concatenate([part.derivative.normal for part in parts]),
            [size for part in parts for size in part.derivative.block_sizes],
        )
        return Smoothed(np.concatenate([part.point for part in parts]), derivative)

    def __repr__(self) -> str:
        return f"Product({', '.join(repr(factor) for _, factor in self._blocks)})"
