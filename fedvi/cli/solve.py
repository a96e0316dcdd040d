import sys
from collections.abc import Iterator
from contextlib import ExitStack, chdir, contextmanager, redirect_stdout
from pathlib import Path
from typing import Annotated

import typer

from fedvi.cli.cluster import open_cluster
from fedvi.cli.interrupt import handling_signals, interrupt, polite_interrupts
from fedvi.cli.options import AsJson, Insecure, MessageLogPath, Out, Tls
from fedvi.cli.outcome import deliver
from fedvi.cli.plan import Layout, Plan
from fedvi.cli.problem_options import with_requested_problem
from fedvi.cli.solver_options import Given, options_of, with_settings
from fedvi.display import console, live_progress, print_data
from fedvi.runs import RunFolder, SaveError, model_json, new_run, resume_command, saved_run
from fedvi.terminal import note
from fedvi_common.errors import InputError, NodeError
from fedvi_common.problems.spec import Json, Problem
from fedvi_common.wire.counting import MessageLog
from fedvi_server import loop
from fedvi_server.checkpoint import Checkpoint
from fedvi_server.result import Progress, Result


@with_settings
@with_requested_problem
@options_of(Layout, "layout", "Nodes")
def solve(
    problem: Problem,
    settings: Given,
    layout: Given,
    shards: Annotated[
        list[str] | None,
        typer.Argument(help="One file to split, or one for each node; the first is the server's."),
    ] = None,
    out: Out = None,
    resume: Annotated[
        bool, typer.Option("--resume", help="Continue the run in --out, with its saved options.")
    ] = False,
    as_json: AsJson = False,
    tls: Tls = None,
    insecure: Insecure = False,
    message_log: MessageLogPath = None,
) -> None:
    """Solve with a local cluster, or with running workers.

    * `fedvi solve DATA --nodes 25` splits one file.
    * `fedvi solve SHARD SHARD ...` makes a node of each file.
    * `fedvi solve SHARD --worker HOST:PORT ...` uses running workers.
    """
    asked = shards or [], problem, settings, layout, tls, insecure
    with handling_signals(interrupt), ExitStack() as stack:
        if not resume:
            plan = Plan.new(*asked)
            folder = stack.enter_context(new_run(out)) if out else None
        elif out:
            folder = stack.enter_context(saved_run(out))
            plan = folder.options(Plan.from_json).resumed(*asked)
        else:
            raise InputError("--resume needs --out, the folder of the run to continue")
        log = stack.enter_context(MessageLog(message_log)) if message_log else None
        result, model = _run(plan, folder, log)
        hint = _how_to_continue(folder) if result.status == "cancelled" else ""
        deliver(result, model, folder, as_json, hint)


def _run(
    plan: Plan, folder: RunFolder | None, log: MessageLog | None
) -> tuple[Result, Json | None]:
    saved = folder.checkpoint() if folder else None
    saver = _Saver(folder, plan, started=saved is not None) if folder else None
    with (
        _saying_how_to_continue(folder),
        chdir(plan.directory if Path(plan.directory).is_dir() else "."),
        redirect_stdout(sys.stderr),  # a user's operator may print
        live_progress(plan.settings.method, plan.settings.tol) as show,
        open_cluster(plan) as cluster,
    ):
        instance = cluster.instance(log)
        if instance.overview:
            print_data(instance.overview, console(stderr=True))
        with polite_interrupts() as asked_to_stop:

            def watch(progress: Progress) -> bool:
                show(progress.rounds, progress.relative_gap)
                return asked_to_stop()

            result = loop.solve(instance, plan.settings, watch=watch, save=saver, resume=saved)
    return instance.reviewed(result), model_json(plan.problem, instance.agreement, result.solution)


class _Saver:
    """Saves checkpoints. A full disk gets one warning, and does not end the run."""

    def __init__(self, folder: RunFolder, plan: Plan, started: bool) -> None:
        self._folder = folder
        self._warned = False
        # New options for a started run wait until the loop has accepted the nodes.
        self._unsaved_options = plan.to_json() if started else None
        if not started:
            folder.save_options(plan.to_json())

    def __call__(self, checkpoint: Checkpoint) -> None:
        try:
            if self._unsaved_options:
                self._folder.save_options(self._unsaved_options)
                self._unsaved_options = None
            self._folder.save_checkpoint(checkpoint)
        except SaveError as error:
            if not self._warned:
                note(f"fedvi: warning: {error}; the run goes on")
            self._warned = True


def _how_to_continue(folder: RunFolder | None) -> str:
    return f"continue it with {resume_command(folder.path)}" if folder else ""


@contextmanager
def _saying_how_to_continue(folder: RunFolder | None) -> Iterator[None]:
    if folder:
        advice = f"The run is saved; {_how_to_continue(folder)}."
    else:
        advice = "With --out DIR, a run is saved and can be continued."
    try:
        yield
    except NodeError as error:
        raise NodeError(f"{str(error).rstrip('.')}. {advice}") from None
    except KeyboardInterrupt:
        raise KeyboardInterrupt(f"cancelled. {advice}") from None
