"""Where F is the gradient of a convex objective that the nodes report, a step must lower that.

The size of F is no guide there: far out, a likelihood is so flat that its gradient is small.
"""

from typing import NamedTuple

import numpy as np

from fedvi_common.arrays import EPSILON, Matrix

_SUFFICIENT = 1e-4  # of the fall that the first slope promises (Armijo)
_ROUNDING = 1e-11  # of an objective, whose terms may cancel
_LEAST_SHARE, _MOST_SHARE = 0.1, 0.5
_ETA = 1e-13  # of the least curvature: enough to give a singular Hessian a step


class End(NamedTuple):
    """One end of a step. The slope is per whole step."""

    objective: float
    slope: float


def shortening(start: End, end: End, curvature: float) -> float | None:
    """The share of the step to try instead, or None if it will do."""
    rise, rounding = end.objective - start.objective, _ROUNDING * (abs(start.objective) + curvature)
    if end.slope <= max(start.slope, 0) or rise <= _SUFFICIENT * start.slope + rounding:
        return None
    by_parabola = max(-start.slope / (2 * (rise - start.slope)), _LEAST_SHARE)
    # Beyond a sharp bend the objective is a line, and then the two tangents meet at the bend.
    by_tangents = (end.slope - rise) / (end.slope - start.slope)
    return min(by_parabola, max(by_tangents, _ROUNDING**0.5), _MOST_SHARE)


def descent_eta(hessian: Matrix) -> float:
    curvatures = np.abs(hessian.diagonal())
    return max(_ETA * curvatures.min(), EPSILON * curvatures.max(), EPSILON**2)
