"""The largest of the groups' mean logistic losses, on rows of length 1.

min over |w| <= radius, max over q in the simplex of sum q_g * (mean loss of group g), z = (w, q).
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import ClassVar

import numpy as np
import scipy.sparse

from fedvi_common.arrays import Indices, Matrix, Vector
from fedvi_common.data import DataOptions, Shard
from fedvi_common.errors import InputError
from fedvi_common.operator import LinearMap, Operator
from fedvi_common.problems.linear_model import LinearModel
from fedvi_common.problems.rows import RowFamily
from fedvi_common.problems.spec import Setup
from fedvi_common.records import Json
from fedvi_common.sets import Ball, ConvexSet, Product, Simplex


class WorstGroupOperator(Operator):
    def __init__(self, model: LinearModel, groups: Indices, group_sizes: Vector) -> None:
        self.model = model
        self.dimension = model.width + len(group_sizes)
        # Nodes are weighted by their rows. These shares turn that sum into the groups' means.
        shares = group_sizes.sum() / (model.rows * group_sizes[groups])
        self.membership = scipy.sparse.csr_array(
            (shares, groups, np.arange(model.rows + 1)), shape=(model.rows, len(group_sizes))
        )
        self.group_means = self.membership.T

    def __call__(self, z: Vector) -> Vector:
        model, (scores, weights) = self.model, self._rows(z)
        gradient = model.row_sum(weights * model.slopes(scores))
        return np.concatenate((gradient, -(self.group_means @ model.values(scores))))

    def derivative(self, z: Vector) -> LinearMap:
        model, (scores, weights) = self.model, self._rows(z)
        slopes, curvatures = model.slopes(scores), weights * model.curvatures(scores)

        def times(s: Vector) -> Vector:
            dscores, dweights = self._rows(s)
            in_w = model.row_sum(curvatures * dscores + slopes * dweights)
            return np.concatenate((in_w, -(self.group_means @ (slopes * dscores))))

        return times

    def jacobian(self, z: Vector) -> Matrix:
        model, (scores, weights) = self.model, self._rows(z)
        if weights.min() < 0:  # outside the set, where the Gram matrix has no square root
            return super().jacobian(z)
        in_w = model.gram(weights * model.curvatures(scores))
        mixed = model.row_sums(self.membership * model.slopes(scores)[:, None])
        return np.block([[in_w, mixed], [-mixed.T, np.zeros((mixed.shape[1],) * 2)]])

    def _rows(self, z: Vector) -> tuple[Vector, Vector]:
        """Each row's score and weight. Both are linear in z."""
        width = self.model.width
        return self.model.scores(z[:width]), self.membership @ z[width:]


class WorstGroup(RowFamily):
    defaults: ClassVar[Mapping[str, float | None]] = {"radius": 10.0}
    unit_rows = True

    @property
    def loss_name(self) -> str:
        return "logistic"

    @property
    def options(self) -> DataOptions:
        return replace(self.problem.data, group=self.problem.data.group or "site")

    def operator(self, content: Shard, setup: Setup) -> Operator:
        sizes = np.array(self.schema(setup.agreement).group_sizes, dtype=np.float64)
        model, groups = self.linear_model(content, setup)
        if groups is None:
            raise InputError("worst-group needs groups: give --group")
        return WorstGroupOperator(model, groups, sizes)

    def domain(self, content: Shard, agreement: Json) -> ConvexSet:
        schema = self.schema(agreement)
        return Product(Ball(schema.width, self.number("radius")), Simplex(len(schema.groups)))
