"""One BFGS model for each node, averaged.

A round brings one secant from every node, not just one for their sum. Where the nodes disagree,
their secants reveal curvature that the server's shard lacks, in as many directions as nodes.
"""

import numpy as np
from numpy.typing import NDArray

from fedvi_common.arrays import Matrix, Vector

_LEAST_CURVATURE = 0.05  # the share of a model's curvature that one secant must leave (Powell)


def nodewise_curvature(
    prior: Matrix, eta: float, steps: Matrix, changes: NDArray[np.float64], weights: Vector
) -> Matrix:
    """What the secants add to the symmetric part of `prior`, with which every node starts.

    `changes[k, i]` is the change in node i's operator over `steps[k]`, oldest first.
    """
    symmetric = (prior + prior.T) / 2 + eta * np.eye(len(prior))
    expected = steps @ symmetric
    changes = changes + (expected - steps @ prior.T)[:, None]  # less the skew part, plus eta
    # Node i's model is symmetric + gained[i]' gained[i] - lost[i]' lost[i].
    gained, lost = np.zeros((2, len(weights), len(steps), len(prior)))
    for k, step in enumerate(steps):
        predicted = expected[k] + _times(gained[:, :k], step) - _times(lost[:, :k], step)
        before, after = predicted @ step, changes[k] @ step
        usable = before > 0
        flat = usable & (after < _LEAST_CURVATURE * before)
        share = np.ones_like(before)
        share[flat] = (1 - _LEAST_CURVATURE) * before[flat] / (before[flat] - after[flat])
        change = predicted + share[:, None] * (changes[k] - predicted)
        after = np.maximum(after, _LEAST_CURVATURE * before)
        gained[usable, k] = change[usable] / np.sqrt(after[usable, None])
        lost[usable, k] = predicted[usable] / np.sqrt(before[usable, None])
    gained, lost = (
        (np.sqrt(weights)[:, None, None] * f).reshape(-1, len(prior)) for f in (gained, lost)
    )
    return gained.T @ gained - lost.T @ lost


def _times(factors: NDArray[np.float64], step: Vector) -> Matrix:
    return ((factors @ step)[:, None] @ factors)[:, 0]
