"""`fedvi worker`."""

from contextlib import ExitStack
from typing import Annotated

import typer
from threadpoolctl import threadpool_limits

from fedvi.cli.options import Insecure, MessageLogPath, Tls
from fedvi.cli.problem_options import with_problem
from fedvi_common.logs import log_as_json
from fedvi_common.problems.site import Site
from fedvi_common.problems.spec import Problem
from fedvi_common.wire.address import WORKER_PORT, listen_address
from fedvi_common.wire.counting import MessageLog
from fedvi_common.wire.listener import idle, until_signalled
from fedvi_common.wire.tls import Kit
from fedvi_worker.worker import Worker


@with_problem
def worker(
    shard: Annotated[
        str,
        typer.Argument(
            metavar="SHARD",
            help="This node's data file; or 3/8 for a share of a generated problem.",
        ),
    ],
    problem: Problem,
    listen: Annotated[
        str,
        typer.Option(metavar="HOST:PORT", help="Use 0.0.0.0:PORT to serve other machines."),
    ] = f"127.0.0.1:{WORKER_PORT}",
    tls: Tls = None,
    insecure: Insecure = False,
    allow: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME",
            help="Answer only the certificates with these names, in place of any server's.",
        ),
    ] = None,
    no_jacobian: Annotated[
        bool, typer.Option("--no-jacobian", help="Refuse to send the Jacobian.")
    ] = False,
    message_log: MessageLogPath = None,
) -> None:
    """Serve one shard until SIGTERM or Ctrl-C. Its rows never leave this process."""
    log_as_json("worker")
    with until_signalled(), ExitStack() as stack:
        node = Worker(
            listen_address(listen, WORKER_PORT),
            Kit.load(tls) if tls else None,
            insecure=insecure,
            allow=[name.strip() for names in allow or [] for name in names.split(",")],
            jacobian=not no_jacobian,
            message_log=stack.enter_context(MessageLog(message_log)) if message_log else None,
        )
        stack.enter_context(node)
        site = Site(shard, problem, discreet=True)
        # Sums come out the same to the last bit only with the same number of threads.
        stack.enter_context(threadpool_limits(1))
        node.serve(site)
        idle()
