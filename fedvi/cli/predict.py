"""`fedvi predict`: apply a saved model to data files."""

import json
import sys
from pathlib import Path
from typing import Annotated

import typer

from fedvi.cli.options import AsJson
from fedvi.model import Model
from fedvi.prediction import Prediction
from fedvi.terminal import note, say
from fedvi_common.data import DataOptions, read_shard
from fedvi_common.data.plain import Json
from fedvi_common.errors import InputError

HELP = {name: field.metadata for name, field in DataOptions.__dataclass_fields__.items()}


def predict(
    run: Annotated[Path, typer.Argument(help="A folder saved by `fedvi solve --out`.")],
    data: Annotated[list[Path], typer.Argument(help="Rows to score, with or without labels.")],
    out: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="A new CSV file for the predictions; else stdout."),
    ] = None,
    as_json: AsJson = False,
    header: Annotated[bool | None, typer.Option("--header/--no-header", **HELP["header"])] = None,
    decimal: Annotated[str | None, typer.Option(**HELP["decimal"])] = None,
    encoding: Annotated[str | None, typer.Option(**HELP["encoding"])] = None,
) -> None:
    """Write each row's predicted label as CSV and, where rows have labels, score the model.

    With `--json`, stdout has only the scores, and predictions are written only to `--out`.
    """
    model = Model.load(run)
    if header is None and model.schema.table and model.schema.table.header:
        header = True  # columns go by their names, so nothing else could work
    options = DataOptions(header=header, decimal=decimal, encoding=encoding)
    prediction = Prediction(
        model, [read_shard(path, options, expect_table=bool(model.schema.table)) for path in data]
    )
    report = prediction.report()
    if out is not None:
        _save(prediction, out)
    elif not as_json:
        prediction.write_csv(sys.stdout)
    for warning in report["warnings"]:
        note(f"warning: {warning}")
    if as_json:
        print(json.dumps(report, indent=2))
    else:
        for line in _summary(report, out):
            (note if out is None else say)(line)


def _save(prediction: Prediction, path: Path) -> None:
    # Excel takes a file for UTF-8 only if it starts with a byte-order mark.
    texts = [*prediction.model.schema.class_names, *(shard.name for shard in prediction.shards)]
    encoding = "utf-8" if all(map(str.isascii, texts)) else "utf-8-sig"
    try:
        file = path.open("x", encoding=encoding, errors="replace", newline="")
        try:
            with file:
                prediction.write_csv(file)
        except BaseException:
            path.unlink()  # half of the predictions could pass for all of them
            raise
    except FileExistsError:
        raise InputError(f"{path} already exists; remove it, or choose another --out") from None
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None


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
