"""The matrix algebra of a loss on linear scores, once for every loss."""

import numpy as np
from scipy.sparse import csr_array

from fedvi_common.arrays import Matrix, Vector
from fedvi_common.losses import Loss

# Above this share of nonzeros, a dense product is far quicker, at 20 times their memory at most.
_DENSE = 0.05


class LinearModel:
    """Row i has the score a_i . w, where a_i is a row of the design matrix A.

    So a sum of row terms has the gradient A' (their slopes), and the Hessian A' diag(their
    curvatures) A. A family chooses how to weight the rows.
    """

    def __init__(self, matrix: csr_array, targets: Vector, loss: Loss) -> None:
        self.matrix = matrix
        self.transposed = matrix.T
        self.targets = targets
        self.loss = loss
        self.rows, self.width = matrix.shape

    def scores(self, w: Vector) -> Vector:
        return self.matrix @ w

    def values(self, scores: Vector) -> Vector:
        return self.loss.value(scores, self.targets)

    def slopes(self, scores: Vector) -> Vector:
        return self.loss.slope(scores, self.targets)

    def curvatures(self, scores: Vector) -> Vector:
        return self.loss.curvature(scores, self.targets)

    def row_sum(self, weights: Vector) -> Vector:
        """A' weights: the sum of the rows, each times its weight."""
        return self.transposed @ weights

    def row_sums(self, weights: csr_array) -> Matrix:
        """One such sum for each column of `weights`."""
        return (self.transposed @ weights).toarray()

    def gram(self, weights: Vector) -> Matrix:
        """A' diag(weights) A, for weights >= 0."""
        scaled = self.matrix.copy()
        scaled.data *= np.repeat(np.sqrt(weights), np.diff(self.matrix.indptr))
        if self.matrix.nnz < _DENSE * self.rows * self.width:
            return (scaled.T @ scaled).toarray()
        dense = scaled.toarray()
        return dense.T @ dense
