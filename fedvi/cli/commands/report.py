import os
from pathlib import Path
from typing import Annotated

import numpy as np

from fedvi.cli.options.command import Argument
from fedvi.report import display, plots
from fedvi.report.terminal import say
from fedvi.runs.folder import load_result
from fedvi_common.errors import InputError
from fedvi_common.files.atomic import write_files
from fedvi_common.options import Option
from fedvi_server.solver.result import Result


def report(
    runs: Annotated[
        tuple[str, ...], Argument("Folders saved with `--out`, or `--json` output.", "RUN")
    ],
    out: Annotated[Path, Option("The plot: a .png, .svg or .pdf file.", "FILE")] = Path(
        "report.png"
    ),
) -> None:
    """Plot each run's relative gap against its rounds and its scalars, and print their totals.

    Every round counts here, including those that estimate constants or only measure the gap.

    Examples:
        fedvi report adaptive-run certified-run --out comparison.png
    """
    file_format = out.suffix.lower().removeprefix(".")
    if file_format not in plots.FORMATS:
        raise InputError(f"--out must end in .png, .svg or .pdf, not be '{out}'")
    plots.require_matplotlib()
    results = {_printable(path): _with_history(path) for path in map(Path, runs)}

    figure = plots.side_by_side({f"{name} ({r.method})": r for name, r in results.items()})
    write_files({out: plots.render(figure, file_format)})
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
