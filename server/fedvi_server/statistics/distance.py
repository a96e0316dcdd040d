"""How far a regression's point is from its solution, in standard errors."""

from dataclasses import dataclass

import numpy as np

from fedvi_common.arrays import EPSILON, Indices, max_norm, norm
from fedvi_common.regression.options import GAUSSIAN
from fedvi_common.regression.scaling import Scaling
from fedvi_common.sets import ConvexSet
from fedvi_server.federation.rounds import Sample

_ROUNDING_ERRORS = 64  # within this many, a gradient is as small as it can be
# A direction with this share of the largest curvature has none left: the likelihood has stopped
# rising along it, as it does under separation.
_FLAT = 1e-12
# Without the Hessian, it is taken to be this many times flatter than that of unrelated columns.
_CAUTION = 100


@dataclass(frozen=True)
class StandardErrors:
    """The Newton decrement bounds every coefficient's distance, each in its own standard error.

    `free` are the coefficients that may move, if the problem has no other constraint.
    """

    scaling: Scaling
    domain: ConvexSet
    free: Indices | None

    def __call__(self, sample: Sample) -> float:
        z, jacobian, moments = sample.point, sample.jacobian, self.scaling.moments
        curvature, count = self.scaling.curvature, max(moments.rows, moments.weight)
        residual = self.domain.residual(z, sample.value / curvature)
        slope = 1.0 if jacobian is None else max(max_norm(jacobian) / curvature, 1.0)
        if max_norm(residual) <= _ROUNDING_ERRORS * EPSILON * slope * (1 + max_norm(z)):
            return 0.0
        if jacobian is None or self.free is None:
            return float(np.sqrt(_CAUTION * count * curvature)) * norm(residual)
        if self.scaling.family == GAUSSIAN:
            count = moments.rows / max(2 * float(sample.others["loss"][0]), EPSILON**2)
        curvatures, directions = np.linalg.eigh(jacobian[np.ix_(self.free, self.free)])
        kept = curvatures > _FLAT * np.abs(curvatures).max()
        slopes = sample.value[self.free] @ directions
        if max_norm(slopes[~kept]) > np.sqrt(_FLAT) * curvature:  # flat, but far from the top
            return np.inf
        return float(np.sqrt(count * (slopes[kept] ** 2 / curvatures[kept]).sum()))
