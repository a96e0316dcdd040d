"""The logistic loss on rows of length 1, against a perturbation r that is added to every row.

min over |w| <= radius, max over |r| <= perturbation of
mean log(1 + exp(-b w.(a + r))) - gamma |r|^2 / 2, with z = (w, r).
"""

from collections.abc import Mapping
from typing import ClassVar

import numpy as np

from fedvi_common.arrays import Matrix, Vector
from fedvi_common.data import Dataset, Shard
from fedvi_common.operator import LinearMap, Operator
from fedvi_common.problems.rows import RowFamily, curvatures, slopes, weighted_gram
from fedvi_common.problems.spec import Json, Setup
from fedvi_common.sets import Ball, ConvexSet, Product


class RobustLogisticOperator(Operator):
    def __init__(self, dataset: Dataset, gamma: float) -> None:
        self.features = dataset.features
        self.transposed = dataset.features.T
        self.labels = dataset.labels
        self.rows, self.width = dataset.features.shape
        self.dimension = 2 * self.width
        self.gamma = gamma

    def __call__(self, z: Vector) -> Vector:
        w, r, scores = self._scores(z)
        slope = slopes(scores, self.labels)
        mean = slope.sum() / self.rows
        return np.concatenate(
            (self.transposed @ slope / self.rows + mean * r, self.gamma * r - mean * w)
        )

    def derivative(self, z: Vector) -> LinearMap:
        w, r, scores = self._scores(z)
        mean_slope = slopes(scores, self.labels).mean()
        curvature = curvatures(scores) / self.rows

        def times(s: Vector) -> Vector:
            dw, dr = s[: self.width], s[self.width :]
            change = curvature * (self.features @ dw + (r @ dw + w @ dr))
            total = change.sum()
            return np.concatenate(
                (
                    self.transposed @ change + total * r + mean_slope * dr,
                    self.gamma * dr - total * w - mean_slope * dw,
                )
            )

        return times

    def jacobian(self, z: Vector) -> Matrix:
        w, r, scores = self._scores(z)
        curvature = curvatures(scores) / self.rows
        total, centre = curvature.sum(), self.transposed @ curvature
        identity = np.eye(self.width)
        in_w = weighted_gram(self.features, curvature)
        in_w += np.outer(centre + total * r, r) + np.outer(r, centre)
        mixed = np.outer(centre + total * r, w) + slopes(scores, self.labels).mean() * identity
        in_r = self.gamma * identity - total * np.outer(w, w)
        return np.block([[in_w, mixed], [-mixed.T, in_r]])

    def _scores(self, z: Vector) -> tuple[Vector, Vector, Vector]:
        w, r = z[: self.width], z[self.width :]
        scores = self.features @ w
        scores += w @ r
        return w, r, scores


class RobustLogistic(RowFamily):
    defaults: ClassVar[Mapping[str, float | None]] = {
        "radius": 1.0,
        "perturbation": 0.25,
        "gamma": None,
    }

    def operator(self, content: Shard, setup: Setup) -> Operator:
        # The loss curves by at most 1/4, so this is the least gamma that keeps F monotone.
        gamma = self.number("gamma", default=self.number("radius") ** 2 / 4)
        return RobustLogisticOperator(self.dataset(content, setup), gamma)

    def domain(self, content: Shard, agreement: Json) -> ConvexSet:
        width = self.schema(agreement).width
        return Product(Ball(width, self.number("radius")), Ball(width, self.number("perturbation")))
