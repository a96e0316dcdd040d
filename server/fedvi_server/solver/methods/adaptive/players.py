"""In a game, which coordinates belong to the player whose curvature the steps mostly meet."""

import numpy as np

from fedvi_common.arrays import Indices, Matrix
from fedvi_common.sets import ConvexSet


def leading_player(domain: ConvexSet, jacobian: Matrix, steps: Matrix) -> Indices:
    """The block with the most curvature along the steps, and all that do not oppose it.

    An opponent is coupled to it more by the skew part than by the symmetric one. Its replies
    change mostly through that coupling, and BFGS would mistake this for curvature.
    """
    parts = [block for block, _ in domain.blocks]
    directions = steps / np.linalg.norm(steps, axis=1, keepdims=True)
    lead = max(parts, key=lambda b: np.sum(directions[:, b] @ jacobian[b, b] * directions[:, b]))
    # |symmetric part|^2 - |skew part|^2 of the coupling, for each coordinate.
    agreement = np.sum(jacobian[:, lead] * jacobian[lead].T, axis=1)
    allied = np.zeros(len(jacobian), dtype=bool)
    for block in parts:
        allied[block] = block == lead or agreement[block].sum() >= 0
    return np.flatnonzero(allied)
