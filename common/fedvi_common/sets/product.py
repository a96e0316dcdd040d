"""Several sets side by side, one for each block of coordinates."""

import math
from itertools import accumulate
from typing import Any

import numpy as np

from fedvi_common.arrays import Vector
from fedvi_common.errors import InputError
from fedvi_common.sets.base import ConvexSet
from fedvi_common.sets.custom import as_set


class Product(ConvexSet):
    """The points whose first block lies in the first set, and so on."""

    def __init__(self, *sets: Any) -> None:
        if not sets:
            raise InputError("a product needs at least one set")
        factors = [factor for given in sets for _, factor in blocks(as_set(given))]
        ends = list(accumulate(factor.dimension for factor in factors))
        self._blocks: list[tuple[slice, ConvexSet]] = [
            (slice(end - factor.dimension, end), factor)
            for end, factor in zip(ends, factors, strict=True)
        ]
        self.dimension = ends[-1]
        self.diameter = math.hypot(*(factor.diameter for factor in factors))

    def project(self, z: Vector) -> Vector:
        return np.concatenate([factor.project(z[block]) for block, factor in self._blocks])

    def support(self, direction: Vector) -> float:
        return sum(factor.support(direction[block]) for block, factor in self._blocks)

    def residual(self, z: Vector, value: Vector) -> Vector:
        return np.concatenate([factor.residual(z[b], value[b]) for b, factor in self._blocks])

    def __repr__(self) -> str:
        return f"Product({', '.join(repr(factor) for _, factor in self._blocks)})"


def blocks(domain: ConvexSet) -> list[tuple[slice, ConvexSet]]:
    """The factors of any set with their coordinates. None of them is itself a product."""
    if isinstance(domain, Product):
        return domain._blocks
    return [(slice(0, domain.dimension), domain)]
