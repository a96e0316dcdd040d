import codecs
import json
import os
import sys
from pathlib import Path
from typing import Annotated

from fedvi.cli.options.command import Argument
from fedvi.cli.options.common import AsJson
from fedvi.models.loading import load_model
from fedvi.models.prediction import Prediction
from fedvi.report.terminal import note, say
from fedvi_common.data import DataOptions, read_shard
from fedvi_common.data.options import Decimal, Encoding, Header
from fedvi_common.errors import InputError
from fedvi_common.files.atomic import write_files
from fedvi_common.options import Option
from fedvi_common.records import Json


def predict(
    run: Annotated[Path, Argument("A folder saved by `fedvi solve --out`.", "RUN")],
    data: Annotated[tuple[str, ...], Argument("Rows to score, with or without labels.", "DATA")],
    out: Annotated[
        Path | None, Option("A new CSV file for the predictions; else stdout.", "FILE")
    ] = None,
    as_json: AsJson = False,
    header: Header = None,
    decimal: Decimal = None,
    encoding: Encoding = None,
) -> None:
    """Write each row's predicted label as CSV and, where rows have labels, score the model.

    With `--json`, stdout has only the scores, and predictions are written only to `--out`.

    Examples:
        fedvi predict run new.csv --out predictions.csv
    """
    model = load_model(run)
    if header is None and model.schema.table and model.schema.table.header:
        header = True  # columns go by their names, so nothing else could work
    options = DataOptions(header=header, decimal=decimal, encoding=encoding)
    prediction = Prediction(
        model,
        [read_shard(Path(path), options, expect_table=bool(model.schema.table)) for path in data],
    )
    report = prediction.report()
    if out is not None:
        _save(prediction, out)
    elif not as_json:
        sys.stdout.writelines(prediction.csv())
    for warning in report["warnings"]:
        note(f"warning: {warning}")
    if as_json:
        print(json.dumps(report, indent=2))
    else:
        for line in _summary(report, out):
            (note if out is None else say)(line)


def _save(prediction: Prediction, path: Path) -> None:
    if os.path.lexists(path):
        raise InputError(f"{path} already exists; remove it, or choose another --out")
    # Excel takes a file for UTF-8 only if it starts with a byte-order mark.
    texts = [*prediction.model.schema.class_names, *(shard.name for shard in prediction.shards)]
    encoding = "utf-8" if all(map(str.isascii, texts)) else "utf-8-sig"
    write_files({path: codecs.iterencode(prediction.csv(), encoding, "replace")})


def _summary(report: Json, out: Path | None) -> list[str]:
    lines = {"rows": f"{report['rows']}, {report['labelled']} with a label"}
    for name, title in ("accuracy", "accuracy"), ("auc", "AUC"), ("loss", "loss"):
        if report[name] is not None:
            lines[title] = f"{report[name]:.4f}"
    if worst := report["worst_perturbation"]:
        lines["worst perturbation"] = (
            f"accuracy {worst['accuracy']:.4f}, when one r with |r| <= {worst['radius']:g} "
            "is added to every row"
        )
    if worst := report["worst_group"]:
        lines["worst group"] = f"accuracy {worst['accuracy']:.4f}, in {worst['name']}"
    if out is not None:
        lines["predictions"] = str(out)
    text = [f"{title:20}{value}" for title, value in lines.items()]
    if len(report["groups"]) > 1:
        text += ["", f"{'rows':>7}  accuracy    loss  group"]
        text += [
            "{rows:7}  {accuracy:8.4f}  {loss:6.4f}  {name}".format(**group)
            for group in report["groups"]
        ]
    return text
