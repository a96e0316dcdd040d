"""Which coefficients the rows do not determine: aliased ones, and those that have no bound."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh, solve_triangular

from fedvi_common.arrays import Mask, Matrix, Vector

# A column is aliased if the earlier ones leave less than this share of its variance. With less, a
# sum of squares in doubles would not give its standard error to six digits.
_ALIASED = 1e-10
_PARTNER = 1e-4  # of the largest weight in that combination; smaller ones are rounding

# Curvatures at the solution, as shares of those at the start. Below the first there is none left.
# Below the second there is so little that a long Newton step shows the direction to have no bound.
_VANISHED, _FADED = 1e-11, 1e-3
_LONG_STEP = 0.3  # the change in the rows' scores; on an exponential tail it is 1 for some row
_ALONGSIDE = 1e4  # directions that have faded about as far are flat for the same reason
_AFFECTED = 1e-4  # the share of a coefficient's standard error at the start that lies along them


def aliased_columns(hessian: Matrix, curvature: float) -> dict[int, list[int]]:
    """Each with the earlier columns that make it. As in R, it is the later one that goes."""
    kept: list[int] = []
    aliased: dict[int, list[int]] = {}
    lower = np.zeros_like(hessian)  # Cholesky's factor, of the kept columns alone
    for j, own in enumerate(hessian.diagonal()):
        k = len(kept)
        rest = hessian[j:, j] - lower[j:, :k] @ lower[j, :k]
        if rest[0] > _ALIASED * max(own, curvature):
            lower[j:, k] = rest / np.sqrt(rest[0])
            kept.append(j)
        elif own <= _ALIASED * curvature:
            aliased[j] = []
        else:
            parts = np.abs(solve_triangular(lower[kept, :k], lower[j, :k], lower=True, trans="T"))
            aliased[j] = [kept[i] for i in np.flatnonzero(parts > _PARTNER * parts.max(initial=0))]
    return aliased


class Directions(NamedTuple):
    """Columns along which the Hessian at the start is 1, and that at the solution `curvatures`."""

    vectors: Matrix
    curvatures: Vector
    flat: Mask

    def inverse(self) -> Matrix:
        """Of the Hessian, within the directions that are not flat."""
        kept = self.vectors[:, ~self.flat]
        return kept / self.curvatures[~self.flat] @ kept.T

    def affected(self, to_own_units: Matrix) -> Mask:
        squares = (to_own_units @ self.vectors) ** 2
        return squares[:, self.flat].sum(axis=1) > _AFFECTED**2 * squares.sum(axis=1)


def principal_directions(
    hessian: Matrix, at_start: Matrix, gradient: Vector, rows_per_curvature: float
) -> Directions:
    """Under separation the likelihood rises for ever along some, and its curvature fades there."""
    curvatures, vectors = eigh(hessian, at_start)
    steps = np.abs(gradient @ vectors) * np.sqrt(rows_per_curvature)
    running = (curvatures < _FADED) & (steps > _LONG_STEP * curvatures)
    limit = np.clip(_ALONGSIDE * curvatures[running].max(initial=0), _VANISHED, _FADED)
    return Directions(vectors, curvatures, curvatures < limit)
