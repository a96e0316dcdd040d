"""What the families that learn from labelled rows have in common."""

from collections.abc import Mapping
from typing import ClassVar

import numpy as np
import scipy.sparse

from fedvi_common.arrays import Matrix, Vector
from fedvi_common.data import DataOptions, Dataset, Schema, Shard, agree, read_shard
from fedvi_common.errors import InputError
from fedvi_common.problems.family import Family
from fedvi_common.problems.spec import Description, Json, Setup


class RowFamily(Family[Shard]):
    takes_set: ClassVar[bool] = False

    @property
    def options(self) -> DataOptions:
        return self.problem.data

    def load(self, shard: str) -> Shard:
        return read_shard(shard, self.options)

    def identity(self, content: Shard) -> str:
        return content.identity

    def describe(self, content: Shard) -> Description:
        summary = content.summary(self.options)
        try:
            alone = {"schema": agree({content.name: summary}, self.options, alone=True).to_json()}
            dimension = self.domain(content, alone).dimension
        except InputError:
            dimension = 0  # the shard makes no problem by itself, but may with the others
        return Description(content.identity, content.rows, dimension, self.problem.name, summary)

    def agree(self, descriptions: Mapping[str, Description]) -> Json:
        summaries = {name: description.summary for name, description in descriptions.items()}
        return {"schema": agree(summaries, self.options).to_json()}

    def alone(self, name: str, description: Description) -> Json:
        return {"schema": agree({name: description.summary}, self.options, alone=True).to_json()}

    def schema(self, agreement: Json) -> Schema:
        return Schema.from_json(agreement.get("schema", {}))

    def dataset(self, content: Shard, setup: Setup) -> Dataset:
        return content.encode(self.schema(setup.agreement), setup.node)


def slopes(scores: Vector, labels: Vector) -> Vector:
    """The logistic loss's derivative in each row's score. `tanh` is quick and cannot overflow."""
    values = np.tanh(scores / 2)
    values -= labels
    values *= 0.5
    return values


def curvatures(scores: Vector) -> Vector:
    decay = np.exp(-np.abs(scores))
    return decay / (1 + decay) ** 2


def weighted_gram(features: scipy.sparse.csr_array, weights: Vector) -> Matrix:
    """A' diag(weights) A, for weights >= 0."""
    scaled = features.copy()
    scaled.data *= np.repeat(np.sqrt(weights), np.diff(features.indptr))
    rows, width = features.shape
    if features.nnz < 0.05 * rows * width:
        return (scaled.T @ scaled).toarray()
    dense = scaled.toarray()  # at most 20 times the nonzeros, and far quicker
    return dense.T @ dense
