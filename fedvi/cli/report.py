"""`fedvi report`: plot saved runs side by side."""

import os
from pathlib import Path
from typing import Annotated

import numpy as np
import typer

from fedvi import display, plots
from fedvi.runs import load_result
from fedvi.terminal import say
from fedvi_common.errors import InputError
from fedvi_server.result import Result


def report(
    runs: Annotated[
        list[Path],
        typer.Argument(metavar="RUN...", help="Folders saved with `--out`, or `--json` output."),
    ],
    out: Annotated[
        Path, typer.Option(metavar="FILE", help="The plot: a .png, .svg or .pdf file.")
    ] = Path("report.png"),
) -> None:
    """Plot each run's relative gap against its rounds and its scalars, and print their totals.

    Every round counts here, including those that estimate constants or only measure the gap.
    """
    file_format = out.suffix.lower().removeprefix(".")
    if file_format not in plots.FORMATS:
        raise InputError(f"--out must end in .png, .svg or .pdf, not be '{out}'")
    plots.require_matplotlib()
    results = {_printable(path): _with_history(path) for path in runs}

    figure = plots.side_by_side({f"{name} ({r.method})": r for name, r in results.items()})
    plots.write_whole(out, plots.render(figure, file_format))
    numbers = "Rel. gap", "Iterations", "Rounds", "Scalars"
    rows = display.table("Run", "Method", "Status", numbers=numbers)
    for name, result in results.items():
        counts = result.iterations, result.ledger.total.rounds, result.ledger.total.scalars
        figures = f"{result.relative_gap:.1e}", *(f"{count:,}" for count in counts)
        rows.add_row(name, result.method, result.status, *figures)
    display.console().print(rows)
    say(f"Wrote {_printable(out)}")


def _with_history(path: Path) -> Result:
    result = load_result(path)
    try:
        columns = [result.history[name] for name in ("rounds", "scalars", "relative_gap")]
        rounds, _, _ = np.array(columns, dtype=np.float64)
        if rounds.min() >= 1:
            return result
    except (LookupError, TypeError, ValueError):
        pass
    raise InputError(f"{path} is damaged: its history cannot be read")


def _printable(path: Path) -> str:
    return os.fsencode(path).decode(errors="replace")
