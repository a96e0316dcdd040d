"""How far to trust each earlier point, when fitting a Jacobian at the centre.

A change in F over a step s is modelled as R s plus a term of second order, both Gaussian. The
size of the second term is chosen by likelihood: on an affine problem every secant is then fitted
exactly and for ever, and on a curved one the distant points fade.
"""

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri

from fedvi_common.arrays import Matrix
from fedvi_server.solver.inner.problem import TINY

_NUGGET = 1e-11  # keeps rounding in the Gram matrix from passing for information
# The sizes of the second-order term that are tried: from as large as the linear one over the
# shortest step, down to this share of it over the longest.
_CANDIDATES, _LEAST_SECOND_ORDER = 10, 1e-10


def whitener(steps: Matrix, duals: Matrix, changes: Matrix) -> Matrix:
    """T such that the fitted map is (T changes)' (T duals). All three hold one pair a row.

    `duals` is the steps times the metric in which the fit changes least.
    """
    lengths = np.sqrt(np.einsum("ij,ij->i", steps, duals))
    scales = np.outer(lengths, lengths)
    linear = steps @ duals.T / scales
    overlap = steps @ steps.T
    squares = overlap.diagonal()
    # Half of the second-order term is shared between nearby points, and half is their own.
    curved = linear * overlap + np.diag(squares)
    scatter = changes @ changes.T / scales
    linear += _NUGGET * np.eye(len(steps))

    best, least = np.zeros_like(linear), np.inf
    for second_order in np.geomspace(
        1 / squares.min(), _LEAST_SECOND_ORDER / squares.max(), _CANDIDATES
    ):
        factor, failed = dpotrf(linear + second_order * curved, lower=True)
        if failed:
            continue
        inverse = dtrtri(factor, lower=True)[0]
        misfit = max(np.sum((inverse @ scatter) * inverse), TINY)
        deviance = 2 * np.log(factor.diagonal()).mean() + np.log(misfit)  # -2 log likelihood
        if deviance <= least:
            best, least = inverse, deviance
    return best / lengths


def shrunk_weights(whiten: Matrix, misses: Matrix, *features: Matrix) -> list[float]:
    """A weight from 0 to 1 for each feature, given the misses of a model that has them all at 1.

    The weights stay near 1 until the evidence is as large as one pair's share of the misses.
    """
    target = (whiten @ misses).ravel()
    design = np.array([(whiten @ feature).ravel() for feature in features])
    ridge = target @ target / len(misses)
    normal = design @ design.T + ridge * np.eye(len(features))
    return np.clip(1 + np.linalg.lstsq(normal, design @ target, rcond=None)[0], 0, 1).tolist()
