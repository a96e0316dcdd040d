"""The largest of the groups' mean logistic losses, on rows of length 1.

min over |w| <= radius, max over q in the simplex of sum q_g * (mean loss of group g), z = (w, q).
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import ClassVar

import numpy as np
import scipy.sparse

from fedvi_common.arrays import Matrix, Vector
from fedvi_common.data import DataOptions, Dataset, Shard
from fedvi_common.errors import InputError
from fedvi_common.operator import LinearMap, Operator
from fedvi_common.problems.rows import RowFamily, curvatures, slopes, weighted_gram
from fedvi_common.problems.spec import Json, Setup
from fedvi_common.sets import Ball, ConvexSet, Product, Simplex


class WorstGroupOperator(Operator):
    def __init__(self, dataset: Dataset, group_sizes: Vector) -> None:
        if dataset.groups is None:
            raise InputError("worst-group needs groups: give --group")
        self.features = dataset.features
        self.transposed = dataset.features.T
        self.labels = dataset.labels
        rows, self.width = dataset.features.shape
        self.dimension = self.width + len(group_sizes)
        # Nodes are weighted by their rows. These shares turn that sum into the groups' means.
        shares = group_sizes.sum() / (rows * group_sizes[dataset.groups])
        self.spread = scipy.sparse.csr_array(
            (shares, dataset.groups, np.arange(rows + 1)), shape=(rows, len(group_sizes))
        )
        self.gather = self.spread.T

    def __call__(self, z: Vector) -> Vector:
        scores, weights = self._rows(z)
        gradient = self.transposed @ (weights * slopes(scores, self.labels))
        return np.concatenate((gradient, -(self.gather @ np.logaddexp(0, -self.labels * scores))))

    def derivative(self, z: Vector) -> LinearMap:
        scores, weights = self._rows(z)
        slope, curvature = slopes(scores, self.labels), weights * curvatures(scores)

        def times(s: Vector) -> Vector:
            dscores, dweights = self._rows(s)
            in_w = self.transposed @ (curvature * dscores + slope * dweights)
            return np.concatenate((in_w, -(self.gather @ (slope * dscores))))

        return times

    def jacobian(self, z: Vector) -> Matrix:
        scores, weights = self._rows(z)
        if weights.min() < 0:  # outside the set, where the Gram matrix has no square root
            return super().jacobian(z)
        in_w = weighted_gram(self.features, weights * curvatures(scores))
        mixed = (self.transposed @ (self.spread * slopes(scores, self.labels)[:, None])).toarray()
        return np.block([[in_w, mixed], [-mixed.T, np.zeros((mixed.shape[1],) * 2)]])

    def _rows(self, z: Vector) -> tuple[Vector, Vector]:
        """Each row's score and weight. Both are linear in z."""
        return self.features @ z[: self.width], self.spread @ z[self.width :]


class WorstGroup(RowFamily):
    defaults: ClassVar[Mapping[str, float | None]] = {"radius": 10.0}

    @property
    def options(self) -> DataOptions:
        return replace(self.problem.data, group=self.problem.data.group or "site")

    def operator(self, content: Shard, setup: Setup) -> Operator:
        sizes = np.array(self.schema(setup.agreement).group_sizes, dtype=np.float64)
        return WorstGroupOperator(self.dataset(content, setup), sizes)

    def domain(self, content: Shard, agreement: Json) -> ConvexSet:
        schema = self.schema(agreement)
        return Product(Ball(schema.width, self.number("radius")), Simplex(len(schema.groups)))
