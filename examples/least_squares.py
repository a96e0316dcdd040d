"""A user's operator: non-negative least squares on the rows of a text file, the target last.

Serve it with `fedvi worker FILE --problem least_squares:build`. served_operator.py does.
"""

import numpy as np

import fedvi


class LeastSquares:
    def __init__(self, table, ridge):
        self.features, self.targets, self.ridge = table[:, :-1], table[:, -1], ridge
        self.rows = len(table)  # the node's weight
        self.domain = fedvi.Box(np.zeros(self.features.shape[1]), np.inf)

    def __call__(self, z):
        return self.features.T @ (self.features @ z - self.targets) / self.rows + self.ridge * z

    def jvp(self, z, s):  # optional: without it, finite differences are used
        return self.features.T @ (self.features @ s) / self.rows + self.ridge * s


def build(shard, ridge=0.0):
    return LeastSquares(np.loadtxt(shard), ridge)
