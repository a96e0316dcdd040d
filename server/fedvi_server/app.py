"""A whole server, assembled: its shard, its workers, its jobs and its ports."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from pathlib import Path

from fedvi_common.problems.site import Site
from fedvi_common.problems.spec import Problem
from fedvi_common.wire.address import SERVER_PORT, listen_address
from fedvi_common.wire.counting import MessageLog
from fedvi_common.wire.listener import Listener
from fedvi_common.wire.stubs.server_pb2_grpc import add_ServerServicer_to_server
from fedvi_common.wire.tls.kit import Kit
from fedvi_server.jobs import service
from fedvi_server.jobs.execution import Executor
from fedvi_server.jobs.metrics import METRICS_PORT, Metrics
from fedvi_server.jobs.runner import Runner
from fedvi_server.jobs.store import Store
from fedvi_server.solver.settings import Settings
from fedvi_server.transport.dialled import DialledWorker, dial_workers


@dataclass(frozen=True, kw_only=True)
class Server:
    """`problem` and `defaults` fill in whatever a job leaves out."""

    shard: str
    state: Path
    listen: str
    problem: Problem
    defaults: Settings
    workers: Sequence[str]
    wait: float
    kit: Kit | None = None
    insecure: bool = False
    metrics: str | None = None
    message_log: Path | None = None

    @contextmanager
    def running(self) -> Iterator[dict[str, str]]:
        """Yields its `address`, and that of its `metrics`. Ports are bound before data is read."""
        if self.kit:
            self.kit.require_role("server")
        with ExitStack() as stack:
            listener = Listener(
                service.SERVICE_NAME,
                listen_address(self.listen, SERVER_PORT),
                self.kit,
                insecure=self.insecure,
                refusal=service.refusal,
                calls=service.MAX_CALLS,
                request_bytes=service.MAX_REQUEST_BYTES,
            )
            metrics, addresses = Metrics(), {"address": str(listener.address)}
            if self.metrics:
                served = metrics.served(listen_address(self.metrics, METRICS_PORT), self.insecure)
                addresses["metrics"] = str(stack.enter_context(served))
            connections = stack.enter_context(dial_workers(self.workers, self.kit, self.insecure))
            site = Site(self.shard, self.problem, discreet=True)
            store = stack.enter_context(closing(Store(self.state)))
            log = stack.enter_context(MessageLog(self.message_log)) if self.message_log else None
            workers = [DialledWorker(each, self.wait, log, metrics.observe) for each in connections]
            runner = Runner(Executor(site, workers, store, metrics), self.defaults)
            add_ServerServicer_to_server(service.JobService(runner, site, workers), listener.server)
            # The runner stops first, which lets the watchers go before the listener waits for them.
            with listener, runner:
                listener.ready()
                yield addresses
