"""What the commands that talk to a server share."""

import inspect
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Annotated, NoReturn

import typer

from fedvi.cli.options import Insecure, Tls, option, option_group
from fedvi.cli.outcome import deliver
from fedvi.client import DEFAULT_SERVER, Client, fetch
from fedvi.display import console, count, live_progress, print_data
from fedvi.finding import Finding
from fedvi.job import Job, NodeStatus
from fedvi.runs import RunFolder, new_run
from fedvi.terminal import note
from fedvi_common.problems.spec import Json

JobId = Annotated[str, typer.Argument(help="The job's id, from `fedvi submit` or `fedvi jobs`.")]

_MEMBERS = [
    option("server", str, DEFAULT_SERVER, metavar="HOST:PORT", help="The server to call."),
    inspect.Parameter("tls", inspect.Parameter.KEYWORD_ONLY, default=None, annotation=Tls),
    inspect.Parameter(
        "insecure", inspect.Parameter.KEYWORD_ONLY, default=False, annotation=Insecure
    ),
]


def _connect(server: str, tls: Path | None, insecure: bool) -> Client:
    return Client(server, tls=tls, insecure=insecure)


# Gives a command --server, --tls and --insecure, and hands it `client: Client`.
with_client = option_group("client", _MEMBERS, _connect)


def claim(out: Path | None) -> AbstractContextManager[RunFolder | None]:
    return new_run(out) if out else nullcontext()


def follow(client: Client, job: Job, folder: RunFolder | None, as_json: bool) -> NoReturn:
    """Show the job's progress, then end as `fedvi solve` would."""
    id = job.id
    awaited: tuple[str, ...] = ()
    shown = False
    try:
        with live_progress(f"job {id}", float(job.settings.get("tol", 0))) as show:
            for job in client.watch(id):
                if job.data and not shown:
                    print_data(job.data, console(stderr=True))
                    shown = True
                if job.relative_gap is not None:
                    show(job.rounds, job.relative_gap)
                if job.waiting_for != awaited and job.state == "running":
                    note(waiting_line(job))
                awaited = job.waiting_for
    except KeyboardInterrupt:
        raise KeyboardInterrupt(
            f"stopped watching; the job goes on, and `fedvi cancel {id}` would end it"
        ) from None
    deliver(*fetch(client, job), folder, as_json)


def waiting_line(job: Job) -> str:
    if not job.waiting_for:
        return f"job {job.id} is no longer waiting"
    return f"job {job.id} is waiting for {', '.join(job.waiting_for)}"


def job_json(job: Job) -> Json:
    return {**vars(job), "submitted": job.submitted.isoformat(timespec="seconds")}


def node_findings(nodes: Iterable[NodeStatus]) -> Iterator[Finding]:
    holders: dict[str, str] = {}
    for node in nodes:
        if not node.identity or not node.serving:
            yield Finding(node.address, node.serving, node.detail)
        elif (first := holders.setdefault(node.identity, node.address)) != node.address:
            yield Finding(node.address, False, f"it holds the same shard as {first}; list only one")
        else:
            shard = f"{count(node.rows, 'row')}, shard {node.identity[:12]}"
            yield Finding(node.address, True, shard)
