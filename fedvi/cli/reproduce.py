"""`fedvi reproduce`: run the paper's experiments."""

from pathlib import Path
from typing import Annotated

import typer

from fedvi.reproduce import reproduce as run_experiments
from fedvi.reproduce.scale import FULL, QUICK
from fedvi.terminal import say


def reproduce(
    data: Annotated[
        Path, typer.Option(metavar="DIR", help="A folder with the LIBSVM files a9a and w8a.")
    ],
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder for tables and plots.")],
    quick: Annotated[
        bool, typer.Option("--quick", help="Run a small version of each experiment.")
    ] = False,
) -> None:
    """Run the paper's experiments, and write its tables and plots with its values beside ours.

    Start at report.md in the `--out` folder. Each table is also there as CSV. The full run takes
    minutes on every core; `--quick` takes seconds, and its numbers are not the paper's.
    """
    say(f"Wrote {run_experiments(data, out, QUICK if quick else FULL)}")
