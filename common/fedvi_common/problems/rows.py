"""What the families that learn from labelled rows have in common."""

from collections.abc import Mapping
from dataclasses import replace
from typing import ClassVar

import numpy as np
import scipy.sparse

from fedvi_common.arrays import Matrix, Vector
from fedvi_common.data import DataOptions, Dataset, Schema, Shard, agree, read_shard, review
from fedvi_common.data.own_faults import bad_cells, unmatched_ignores
from fedvi_common.data.plain import from_plain, to_plain
from fedvi_common.data.summary import Summaries, Summary, read_summaries
from fedvi_common.errors import InputError
from fedvi_common.problems.family import Family, OwnFaults
from fedvi_common.problems.poor_models import intercept_warning, radius_warning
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
        return Description(content.identity, summary["rows"], dimension, self.problem.name, summary)

    def own_faults(self, content: Shard) -> OwnFaults:
        warnings = unmatched_ignores(content, self.options.ignore)
        try:
            summary = from_plain(Summary, content.summary(self.options), "the summary")
        except InputError as error:  # a request's options may settle it
            return OwnFaults(warnings=[*warnings, str(error)])
        return OwnFaults(bad_cells(content.name, summary), warnings)

    def discreet(self, description: Description) -> Description:
        summary = from_plain(Summary, description.summary, "the summary")
        return replace(description, summary=to_plain(summary.discreet()))

    def agree(self, descriptions: Mapping[str, Description]) -> Json:
        summaries = {name: description.summary for name, description in descriptions.items()}
        return {"schema": agree(summaries, self.options).to_json()}

    def alone(self, name: str, description: Description) -> Json:
        return {"schema": agree({name: description.summary}, self.options, alone=True).to_json()}

    def overview(self, descriptions: Mapping[str, Description], agreement: Json) -> Json:
        return review.overview(_summaries(descriptions), self.schema(agreement))

    def data_warnings(self, descriptions: Mapping[str, Description], agreement: Json) -> list[str]:
        return review.data_warnings(_summaries(descriptions), self.schema(agreement))

    def model_warnings(
        self, content: Shard, agreement: Json, overview: Json, solution: Vector
    ) -> list[str]:
        schema = self.schema(agreement)
        weights, shard = solution[: schema.width], content.prepared(self.options)
        found = (
            radius_warning(self.number("radius"), weights),
            intercept_warning(shard, schema, overview, weights),
        )
        return [warning for warning in found if warning]

    def schema(self, agreement: Json) -> Schema:
        return Schema.from_json(agreement.get("schema", {}))

    def dataset(self, content: Shard, setup: Setup) -> Dataset:
        return content.prepared(self.options).encode(self.schema(setup.agreement), setup.node)


def _summaries(descriptions: Mapping[str, Description]) -> Summaries:
    return read_summaries({name: description.summary for name, description in descriptions.items()})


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
