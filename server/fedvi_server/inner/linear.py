"""A model's Jacobian: a matrix where that is cheap, and only products where it is not."""

from collections.abc import Callable
from functools import cache, cached_property
from typing import Self

import numpy as np
from scipy.linalg.lapack import dgetrf, dgetrs
from scipy.sparse.linalg import LinearOperator, gmres

from fedvi_common.arrays import Matrix, Vector, norm
from fedvi_common.operator import LinearMap, Operator

# Up to here a factorisation takes under a tenth of a second, and ignores the conditioning.
DIRECT_LIMIT = 1200

_KRYLOV_SCALARS = 12_000_000  # 96 MB for the basis of GMRES


class Linear:
    def __init__(self, dimension: int, times: LinearMap, matrix: Callable[[], Matrix]) -> None:
        self.dimension = dimension
        self._times = times
        self._matrix = matrix

    @classmethod
    def of_operator(cls, operator: Operator, z: Vector) -> Self:
        derivative = cache(lambda: operator.derivative(z))
        return cls(operator.dimension, lambda s: derivative()(s), lambda: operator.jacobian(z))

    @classmethod
    def of_matrix(cls, matrix: Matrix) -> Self:
        return cls(len(matrix), matrix.__matmul__, lambda: matrix)

    def plus(self, left: Matrix, right: Matrix) -> "Linear":
        """This map plus left.T @ right. The thin factors hold their vectors as rows."""
        if not len(left):
            return self
        return Linear(
            self.dimension,
            lambda s: self(s) + (right @ s) @ left,
            lambda: self.matrix + left.T @ right,
        )

    def __call__(self, s: Vector) -> Vector:
        if not s.any():  # every solve starts at its centre
            return np.zeros_like(s)
        return self.matrix @ s if "matrix" in vars(self) else self._times(s)

    def formed(self) -> "Linear":
        """For a map that will be factorised anyway: its products are then cheap too."""
        return Linear.of_matrix(self.matrix) if self.direct else self

    @property
    def direct(self) -> bool:
        return self.dimension <= DIRECT_LIMIT

    @cached_property
    def matrix(self) -> Matrix:
        return self._matrix()

    @cached_property
    def size(self) -> float:
        """A rough norm, from a few steps of the power method."""
        return float(self.block_sizes(slice(None), [slice(None)])[0])

    def block_sizes(self, columns: slice, rows: list[slice]) -> Vector:
        """Rough norms of the blocks in some columns, along the diagonal block's steepest way."""
        part, largest = probe(self.dimension)[columns], np.zeros(len(rows))
        for _ in range(3):
            s = np.zeros(self.dimension)
            s[columns] = part / norm(part)
            image = self(s)
            largest = np.maximum(largest, [norm(image[block]) for block in rows])
            if not norm(part := image[columns]):
                break
        return largest

    def solver(self, diagonal: Vector | float, inner: LinearMap | None = None) -> LinearMap:
        """The inverse of s -> self(inner(s)) + diagonal * s. It gives NaN where it fails.

        `inner` is symmetric, and acts on the last axis.
        """
        d = self.dimension
        if self.direct:
            system = inner(self.matrix) if inner else self.matrix.copy()
            system[np.diag_indices(d)] += diagonal
            # The transpose is already in LAPACK's order, which saves a copy.
            factors, pivots, singular = dgetrf(system.T, overwrite_a=True)
            if singular:
                return lambda rhs: np.full_like(rhs, np.nan)
            return lambda rhs: dgetrs(factors, pivots, rhs, trans=1)[0]

        def times(s: Vector) -> Vector:
            return self(inner(s) if inner else s) + diagonal * s

        operator = LinearOperator((d, d), times, dtype=np.float64)
        restart = min(max(_KRYLOV_SCALARS // d, 5), 100)

        def solve(rhs: Vector) -> Vector:
            x, unfinished = gmres(operator, rhs, rtol=1e-6, restart=restart, maxiter=2)
            hopeless = unfinished and norm(times(x) - rhs) > 0.01 * norm(rhs)
            return np.full_like(rhs, np.nan) if hopeless else x

        return solve

    def shifted(self, shift: float) -> "Linear":
        d = self.dimension
        return Linear(d, lambda s: self(s) + shift * s, lambda: self.matrix + shift * np.eye(d))


@cache
def _signs(count: int) -> Vector:
    return np.random.default_rng(0).choice([-1.0, 1.0], count)


def probe(dimension: int) -> Vector:
    """Fixed random signs, so that runs repeat."""
    return np.resize(_signs(4099), dimension)
