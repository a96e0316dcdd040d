import logging
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Annotated

import typer

from fedvi.cli.cluster import connect_workers, load_kit
from fedvi.cli.options import Insecure, MessageLogPath, Tls
from fedvi.cli.plan import Layout
from fedvi.cli.problem_options import with_problem
from fedvi.cli.solver_options import Given, options_of, with_settings
from fedvi.runs import model_json
from fedvi_common.logs import log_as_json
from fedvi_common.problems.site import Site
from fedvi_common.problems.spec import Problem
from fedvi_common.wire.address import SERVER_PORT, listen_address
from fedvi_common.wire.counting import MessageLog
from fedvi_common.wire.listener import Listener, idle, until_signalled
from fedvi_common.wire.stubs.server_pb2_grpc import add_ServerServicer_to_server
from fedvi_server.jobs import service
from fedvi_server.jobs.execution import Executor
from fedvi_server.jobs.metrics import METRICS_PORT, Metrics
from fedvi_server.jobs.runner import Runner
from fedvi_server.jobs.store import Store
from fedvi_server.settings import Settings

log = logging.getLogger(__name__)


@with_settings
@with_problem
@options_of(Layout, "layout", "Nodes", only=["worker", "wait"])
def server(
    shard: Annotated[str, typer.Argument(help="The server's own shard.")],
    state: Annotated[Path, typer.Option(metavar="DIR", help="Where jobs and results are kept.")],
    problem: Problem,
    settings: Given,
    layout: Given,
    listen: Annotated[
        str, typer.Option(metavar="HOST:PORT", help="Where clients call.")
    ] = f"127.0.0.1:{SERVER_PORT}",
    metrics: Annotated[
        str | None, typer.Option(metavar="HOST:PORT", help="Serve Prometheus metrics here.")
    ] = None,
    tls: Tls = None,
    insecure: Insecure = False,
    message_log: MessageLogPath = None,
) -> None:
    """Run jobs for clients, until SIGTERM or Ctrl-C. Unfinished jobs continue at the next start.

    The problem, data and solver options are the defaults of every job.
    """
    defaults, nodes, kit = Settings.parse(settings), Layout.parse(layout), load_kit(tls, "server")
    log_as_json("server")
    with until_signalled(), ExitStack() as stack:
        listener = Listener(
            service.SERVICE_NAME,
            listen_address(listen, SERVER_PORT),
            kit,
            insecure=insecure,
            refusal=service.refusal,
            calls=service.MAX_CALLS,
            request_bytes=service.MAX_REQUEST_BYTES,
        )
        counters, facts = Metrics(), {"address": str(listener.address)}
        if metrics:
            served = counters.served(listen_address(metrics, METRICS_PORT), insecure)
            facts["metrics"] = str(stack.enter_context(served))
        connections = stack.enter_context(connect_workers(nodes.worker, kit, insecure))
        site = Site(shard, problem, discreet=True)
        store = stack.enter_context(closing(Store(state)))
        messages = stack.enter_context(MessageLog(message_log)) if message_log else None
        executor = Executor(site, connections, store, counters, nodes.wait, model_json, messages)
        runner = Runner(executor, defaults)
        add_ServerServicer_to_server(service.JobService(runner, site, connections), listener.server)
        # The runner stops first, which lets the watchers go before the listener waits for them.
        with listener, runner:
            listener.ready()
            log.info("serving", extra=facts)
            idle()
    log.info("stopped")
