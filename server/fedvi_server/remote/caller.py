"""One run's calls to one worker: counted, in the background, and repeated after a fault."""

import logging
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from functools import cache
from typing import TypeVar, cast

import grpc

from fedvi_common.errors import Cancelled, NodeError
from fedvi_common.wire.counting import ClientCounter
from fedvi_common.wire.stubs.worker_pb2_grpc import WorkerStub
from fedvi_server.remote import statuses
from fedvi_server.remote.connection import Connection
from fedvi_server.remote.outage import FIRST_PAUSE, LONGEST_PAUSE, Outage

log = logging.getLogger(__name__)

T = TypeVar("T")

POLL_SECONDS = 0.05
# Even with no wait at all, take long enough to learn why the worker does not answer.
LEAST_WAIT = 0.5


class Caller:
    def __init__(
        self,
        connection: Connection,
        counter: ClientCounter,
        wait: float,
        cancel: threading.Event | None,
    ) -> None:
        self.name = connection.name
        self.meter = counter.meter
        self._connection = connection
        self._counter = counter
        self._wait = wait
        self._cancel = cancel or threading.Event()
        self._link: tuple[grpc.Channel, WorkerStub] | None = None

    def start(self, rpc: str, attempt: Callable[[WorkerStub], T]) -> Callable[[], T]:
        """Run `attempt` until it succeeds. The function returned waits for that."""
        future = self._connection.in_background(lambda: self._persist(rpc, attempt))
        return lambda: self._await(future)

    def check_cancelled(self) -> None:
        if self._cancel.is_set():
            raise Cancelled(f"cancelled while waiting for {self.name}")

    def _await(self, future: Future[T]) -> T:
        while True:
            try:
                return future.result(POLL_SECONDS)
            except TimeoutError:
                self.check_cancelled()

    def _persist(self, rpc: str, attempt: Callable[[WorkerStub], T]) -> T:
        # Only waiting uses up patience: a repeated call may compute for as long as the first.
        patience, pause = max(self._wait, LEAST_WAIT), FIRST_PAUSE
        while True:
            channel, stub = self._current_link()
            try:
                return attempt(stub)
            except grpc.RpcError as error:
                if not (statuses.is_outage(error) or statuses.is_busy(error)):
                    raise statuses.refusal(self.name, error) from None
                busy, cause = statuses.is_busy(error), statuses.explain(error)
            except ValueError:  # how gRPC says that another thread has closed the channel
                self._connection.require_hope()
                if channel is self._connection.channel:
                    raise
                busy, cause = False, "its channel was replaced"
            deadline = time.monotonic() + patience
            if busy:
                self._give_up_after(deadline, cause)
                self._cancel.wait(pause)
                pause = min(2 * pause, LONGEST_PAUSE)
            else:
                self._sit_out(Outage(self._connection, channel, cause), deadline)
            self.check_cancelled()
            patience = deadline - time.monotonic()
            self.meter.record_retry(rpc)

    def _sit_out(self, outage: Outage, deadline: float) -> None:
        started, announced = time.monotonic(), False
        self._connection.require_hope()
        while not outage.is_over():
            self._give_up_after(deadline, outage.cause)
            # The pause lets the first attempt find the cause, or that there is nothing to wait for.
            if not announced and time.monotonic() - started > 2 * FIRST_PAUSE:
                message = "%s does not answer: %s. Trying again for up to %g s"
                log.warning(message, self.name, outage.cause, self._wait, extra=self._event("lost"))
                announced = True
            self._cancel.wait(POLL_SECONDS)
            self.check_cancelled()
            self._connection.require_hope()
        seconds = time.monotonic() - started
        log.warning("%s answers again after %.1f s", self.name, seconds, extra=self._event("back"))

    def _give_up_after(self, deadline: float, cause: str) -> None:
        if time.monotonic() > deadline:
            raise NodeError(f"{self.name} has not answered for {self._wait:g} s: {cause}")

    def _event(self, event: str) -> dict[str, str]:
        return {"worker": self.name, "event": event}

    def _current_link(self) -> tuple[grpc.Channel, WorkerStub]:
        link, channel = self._link, self._connection.channel
        if link is None or link[0] is not channel:
            counted = grpc.intercept_channel(cast(grpc.Channel, _Reusing(channel)), self._counter)
            link = self._link = channel, WorkerStub(counted)
        return link


class _Reusing:
    """An intercepted channel asks the real one for a new callable on every call; one will do."""

    def __init__(self, channel: grpc.Channel) -> None:
        self.unary_unary = cache(channel.unary_unary)
        self.unary_stream = channel.unary_stream
