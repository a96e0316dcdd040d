"""The paper's quasi-Newton model of the residual Jacobian: B = Y S^+, clipped at beta."""

import numpy as np

from fedvi_common.arrays import Matrix

_RANK_CUTOFF = 1e-6  # steps that are more nearly dependent differ by curvature alone


def secant_model(steps: Matrix, changes: Matrix, beta: float) -> tuple[Matrix, Matrix]:
    """Thin factors (left, right) of B = left.T @ right, from pairs that are given as rows."""
    if not len(steps):
        return steps, changes
    lengths = np.linalg.norm(steps, axis=1, keepdims=True)
    directions, spread, mix = np.linalg.svd((steps / lengths).T, full_matrices=False)
    kept = spread > _RANK_CUTOFF * spread[0]
    images = (changes / lengths).T @ mix[kept].T / spread[kept]
    # `directions` is orthonormal, so B has the singular values of `images`.
    left, singular, turn = np.linalg.svd(images, full_matrices=False)
    return (left * np.minimum(singular, beta)).T, turn @ directions[:, kept].T
