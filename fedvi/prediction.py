"""A model applied to the rows of some files: the predictions, and a report on their quality."""

import csv
import re
from collections.abc import Sequence
from typing import TextIO

import numpy as np

from fedvi import scoring
from fedvi.model import Model
from fedvi_common.arrays import Vector
from fedvi_common.data import Shard
from fedvi_common.data.column import Indices, as_number
from fedvi_common.data.plain import Json
from fedvi_common.data.schema import BY_CLASS, BY_SITE
from fedvi_common.errors import InputError
from fedvi_common.text import inert

REPORT_FORMAT = 1

# A spreadsheet would run these as formulas, or turn them into dates, times and percentages.
NOT_LEFT_AS_TEXT = re.compile(r"[=+\-@].*|\d+([-/:.]\d+)+|[\d.]+%", re.DOTALL)


class Prediction:
    def __init__(self, model: Model, shards: Sequence[Shard]) -> None:
        self.model = model
        self.shards = shards = [model.prepared(shard) for shard in shards]
        self.scores = [model.scores(shard) for shard in shards]
        self.warnings = [note for shard in shards for note in shard.unseen(model.schema)]
        self.labels = [self._labels(shard) for shard in shards]

    def write_csv(self, file: TextIO) -> None:
        """`row` counts each file's rows from 1, and `probability` is the positive class's."""
        names = [_as_text(name) for name in self.model.schema.class_names]
        first = 0 if len(self.shards) > 1 else 1  # a single file needs no column
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(("file", "row", "prediction", "probability")[first:])
        for shard, scores in zip(self.shards, self.scores, strict=True):
            source, chances = _as_text(shard.name), np.exp(-np.logaddexp(0, -scores))
            rows = enumerate(zip((scores > 0).tolist(), chances.tolist(), strict=True), 1)
            writer.writerows(
                (source, row, names[positive], f"{chance:.10g}")[first:]
                for row, (positive, chance) in rows
            )

    def report(self) -> Json:
        """Measured on the rows that have a label. What cannot be measured is None."""
        schema, labels = self.model.schema, np.concatenate(self.labels)
        known = labels != 0
        report: Json = {
            "format": REPORT_FORMAT,
            "rows": len(labels),
            "labelled": int(known.sum()),
            **dict.fromkeys(["accuracy", "auc", "loss", "worst_perturbation", "worst_group"]),
            "groups": [],
            "warnings": [*self.warnings],
        }
        if not known.any():
            return report
        scores, labels = np.concatenate(self.scores)[known], labels[known]
        report |= scoring.measure(scores, labels) | {"auc": scoring.auc(scores, labels)}
        if (radius := self.model.params.get("perturbation")) is not None:
            # A perturbation r moves every score by the same w.r, which is at most |w| |r|.
            reach = radius * float(np.linalg.norm(self.model.weights))
            accuracy = scoring.worst_shift_accuracy(scores, labels, reach)
            report["worst_perturbation"] = {"radius": radius, "accuracy": accuracy}
        if (grouping := self._groups()) is not None:
            report["groups"] = scoring.by_group(scores, labels, grouping[0], grouping[1][known])
            report["worst_group"] = min(report["groups"], key=lambda group: group["accuracy"])
        elif schema.table and schema.table.group:
            report["warnings"].append(f"no group is scored without column '{schema.table.group}'")
        return report

    def _labels(self, shard: Shard) -> Vector:
        """Files to be predicted often carry dummy labels, so strange ones only stop the scoring."""
        if (column := shard.label_column(self.model.schema)) is not None:
            try:
                return shard.signs(column, self.model.schema)
            except InputError as error:
                self.warnings.append(f"{error}, so this file is not scored")
        return np.zeros(shard.rows)

    def _groups(self) -> tuple[list[str], Indices] | None:
        """The groups' names, and each row's position among them. Each file stands for a site."""
        schema = self.model.schema
        if schema.group_by == BY_CLASS:
            return list(schema.class_names), (np.concatenate(self.labels) > 0).astype(np.intp)
        if schema.group_by == BY_SITE or (schema.group_by is None and len(self.shards) > 1):
            parts = [([shard.name], np.zeros(shard.rows, np.intp)) for shard in self.shards]
        else:
            parts = [part for shard in self.shards if (part := shard.group_names(schema))]
        if len(parts) < len(self.shards):
            return None
        place: dict[str, int] = {}
        groups = [
            np.array([place.setdefault(name, len(place)) for name in names])[positions]
            for names, positions in parts
        ]
        return list(place), np.concatenate(groups)


def _as_text(text: str) -> str:
    """An apostrophe in front makes a spreadsheet take a cell as it is."""
    text = inert(text)
    return f"'{text}" if NOT_LEFT_AS_TEXT.fullmatch(text) and as_number(text) is None else text
