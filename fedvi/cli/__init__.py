"""The command line. Command NAME is the function NAME in the module NAME of this package.

Only the command that is run gets imported, which keeps a worker small.
"""

import importlib
import os
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Annotated, NoReturn

import typer

from fedvi.terminal import note
from fedvi_common.errors import FedviError, InputError

COMMANDS = {
    "Solve": {
        "demo": "Solve a built-in problem with real worker processes.",
        "solve": "Solve with a local cluster, or with running workers.",
        "split": "Split a data file into shards, with a compose file for them.",
        "check": "Test an operator, a worker or a server before a long run.",
    },
    "Use a saved run": {
        "predict": "Apply a saved model to a data file.",
        "report": "Plot saved runs side by side.",
        "reproduce": "Run the paper's experiments.",
    },
    "Run a service": {
        "worker": "Serve one shard.",
        "server": "Run jobs for clients.",
        "certs": "Make certificates for mutual TLS.",
    },
    "Talk to a server": {
        "submit": "Submit a job, or continue a stopped one.",
        "jobs": "List the jobs.",
        "watch": "Follow a job to its end.",
        "cancel": "Cancel a job.",
        "result": "Fetch a job's result.",
        "nodes": "List the nodes and their health.",
    },
}


def main(arguments: Sequence[str] | None = None) -> None:
    """Run one command, and exit with its code."""
    # Read when NumPy loads. Many processes share few cores here, and idle BLAS threads spin.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    arguments = list(sys.argv[1:] if arguments is None else arguments) or ["--help"]
    name = arguments[0]
    if not any(name in group for group in COMMANDS.values()):
        _overview()(arguments, prog_name="fedvi")
    with _failures_as_exits():
        command_app(name)(arguments[1:], prog_name=f"fedvi {name}")


def command_app(name: str) -> typer.Typer:
    app = _app()
    command = getattr(importlib.import_module(f"fedvi.cli.{name}"), name)
    app.command()(_failures_as_exits()(command))  # here too, or typer takes Ctrl-C for itself
    return app


def _app() -> typer.Typer:
    return typer.Typer(
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode="markdown",
        context_settings={"help_option_names": ["-h", "--help"]},
    )


@contextmanager
def _failures_as_exits() -> Iterator[None]:
    """Turn each failure that a user can act on into its message and its exit code."""
    try:
        yield
    except FedviError as error:
        _exit(str(error), error.exit_code)
    except KeyboardInterrupt as interrupt:
        _exit(str(interrupt) or "cancelled", FedviError.exit_code)
    except MemoryError:
        _exit("out of memory; use fewer nodes on this machine, or smaller shards", 1)
    except BrokenPipeError:
        raise  # the reader has left, as `head` does; typer ends quietly
    except OSError as error:
        _exit(str(error), InputError.exit_code)


def _exit(message: str, code: int) -> NoReturn:
    note(f"fedvi: {message}")
    raise SystemExit(code) from None


def _overview() -> typer.Typer:
    """Answers --help, --version and a mistyped command, without importing any command."""
    app = _app()

    @app.callback()
    def fedvi(
        version: Annotated[
            bool,
            typer.Option("--version", help="Print the version.", callback=_version, is_eager=True),
        ] = False,
    ) -> None:
        """Solve monotone variational inequalities over data that stays with its owners."""

    for panel, group in COMMANDS.items():
        for name, summary in group.items():
            app.command(name, help=summary, rich_help_panel=panel)(lambda: main(["--help"]))
    return app


def _version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"fedvi {version('fedvi')}")
        raise typer.Exit
