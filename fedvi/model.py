"""A trained classifier with all that it needs to score new rows. Saved as RUN/model.json."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np

from fedvi_common.arrays import Vector
from fedvi_common.data import DataOptions, Schema, Shard
from fedvi_common.data.plain import Json, check_format, from_plain, to_plain
from fedvi_common.errors import InputError
from fedvi_common.problems.catalogue import family_of, takes_rows
from fedvi_common.problems.spec import Problem

MODEL_FILE = "model.json"
MODEL_FORMAT = 1


@dataclass(frozen=True, kw_only=True)
class Model:
    format: int = MODEL_FORMAT
    problem: str
    params: dict[str, float]  # defaults included, so that the file stands by itself
    schema: Schema
    weights: tuple[float, ...]  # one for each of the schema's features

    def __post_init__(self) -> None:
        if len(self.weights) != self.schema.width:
            raise InputError(
                f"the model has {len(self.weights)} weights for {self.schema.width} features"
            )

    @classmethod
    def from_run(cls, problem: Problem, agreement: Json, solution: Vector) -> Self | None:
        """None for a family that does not learn from rows."""
        if not takes_rows(problem.name):
            return None
        family, schema = family_of(problem), Schema.from_json(agreement["schema"])
        known = [
            n for n, value in family.defaults.items() if value is not None or n in problem.params
        ]
        return cls(
            problem=problem.name,
            params={name: family.number(name) for name in known},
            schema=schema,
            weights=tuple(solution[: schema.width].tolist()),
        )

    def to_json(self) -> Json:
        return to_plain(self)

    @classmethod
    def from_json(cls, data: Json, what: str = "the model") -> Self:
        check_format(data, MODEL_FORMAT, what)
        check_format(data.get("schema"), Schema.format, f"the schema in {what}")
        return from_plain(cls, data, what)

    @classmethod
    def load(cls, run: str | Path) -> Self:
        """`run` is a saved run's folder, or the model file itself."""
        path = Path(run) / MODEL_FILE if Path(run).is_dir() else Path(run)
        try:
            data = json.loads(path.read_bytes())
        except OSError as error:
            raise InputError(
                f"cannot read {path}: {error.strerror}; `fedvi solve --out DIR` saves a model "
                "for robust-logistic and worst-group"
            ) from None
        except (ValueError, RecursionError):
            raise InputError(f"{path} is damaged, or is not a model: it is not JSON") from None
        return cls.from_json(data, str(path))

    def prepared(self, shard: Shard) -> Shard:
        """With the missing values that training had. A code that it took for a word stays one."""
        if (table := self.schema.table) is None:
            return shard
        words = {word for coding in table.columns for word in coding.categories or ()}
        words |= {label.casefold() for label in self.schema.negative + self.schema.positive}
        return shard.prepared(DataOptions(missing=table.missing or ()), keep=words)

    def scores(self, shard: Shard) -> Vector:
        """Each row's log-odds of the positive class."""
        return shard.features(self.schema) @ np.array(self.weights)
