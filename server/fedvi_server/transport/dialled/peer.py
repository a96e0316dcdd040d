"""A worker as the Peer, and then the Node, of one run."""

import threading
from collections.abc import Callable
from typing import Any

import grpc
import numpy as np

from fedvi_common.arrays import Vector
from fedvi_common.errors import InputError, NodeError, NotFinite
from fedvi_common.problems.spec import Description, Problem, Setup
from fedvi_common.records import Json
from fedvi_common.wire import messages
from fedvi_common.wire.calls import CALLS, Call, call_named
from fedvi_common.wire.counting import ClientCounter, MessageLog, Meter, Observer
from fedvi_common.wire.limits import CALL_SECONDS, PROTOCOL_VERSION
from fedvi_common.wire.stubs import worker_pb2 as pb
from fedvi_common.wire.stubs.worker_pb2_grpc import WorkerStub
from fedvi_server.federation.ledger import RELEASED_CALLS, Traffic
from fedvi_server.transport.dialled import statuses
from fedvi_server.transport.dialled.caller import Caller
from fedvi_server.transport.dialled.connection import Connection


class RemotePeer:
    """`wait` is how many seconds a fault may last. Setting `cancel` breaks off any waiting."""

    def __init__(
        self,
        connection: Connection,
        *,
        wait: float = 60,
        cancel: threading.Event | None = None,
        log: MessageLog | None = None,
        observe: Observer | None = None,
    ) -> None:
        if not wait >= 0:
            raise InputError(f"wait must be a number of seconds, at least 0, not {wait}")
        self.name = connection.name
        counter = ClientCounter(Meter(self.name, log), observe)
        self._caller = Caller(connection, counter, wait, cancel)
        self._identity: str | None = None

    @property
    def overdue(self) -> bool:
        return self._caller.overdue

    def describe(self, problem: Problem | None = None, draft: Json | None = None) -> Description:
        """With no problem, describe the one that the worker was started with."""
        request = messages.describe_request(problem, draft)
        response = self._caller.start(
            "describe", lambda stub: stub.Describe(request, timeout=CALL_SECONDS)
        )()
        if trouble := statuses.other_version(response.protocol_version):
            raise NodeError(f"{self.name}: {trouble}")
        try:
            description = messages.description_from_proto(response)
        except InputError as error:
            raise NodeError(f"{self.name} sent a damaged description: {error}") from None
        self._identity = description.identity
        return description

    def bind(self, setup: Setup | None = None) -> "RemoteNode":
        """Sends nothing. With no setup: the worker's own operator, on the shard last described."""
        if setup is not None:
            return RemoteNode(self._caller, messages.setup_to_proto(setup))
        identity = self._identity or self.describe().identity
        alone = pb.Setup(protocol_version=PROTOCOL_VERSION, identity=identity)
        return RemoteNode(self._caller, alone)


class RemoteNode:
    def __init__(self, caller: Caller, setup: pb.Setup) -> None:
        self.name = caller.name
        self._caller = caller
        self._setup = setup
        self._digest = b""  # the worker's name for the setup, once it has seen it

    def ask(self, call: str, *vectors: Vector) -> Callable[[], Vector]:
        listed = call_named(call)
        request = getattr(pb, f"{listed.rpc}Request")()
        for field, vector in zip(listed.inputs, vectors, strict=True):
            messages.put_vector(request, field, vector)
        return self._caller.start(call, lambda stub: self._attempt(stub, listed, request))

    def traffic(self) -> dict[str, Traffic]:
        counts = self._caller.meter.counts()
        traffic = {
            rpc: Traffic(**counts.get(rpc, {}))
            for rpc in CALLS
            if rpc in counts or rpc in RELEASED_CALLS
        }
        if retries := counts.get("describe", {}).get("retries"):
            traffic["describe"] = Traffic(retries=retries)
        return traffic

    def _attempt(self, stub: WorkerStub, call: Call, request: Any) -> Vector:
        if self._digest:
            request.setup_digest = self._digest
            try:
                return self._send(stub, call, request)
            except grpc.RpcError as error:
                # The worker has forgotten the setup or, after a fault, may have.
                self._digest = b""
                if error.code() != grpc.StatusCode.FAILED_PRECONDITION:
                    raise
                self._caller.meter.record_retry(call.name)
        request.ClearField("setup_digest")
        request.setup.CopyFrom(self._setup)
        return self._send(stub, call, request)

    def _send(self, stub: WorkerStub, call: Call, request: Any) -> Vector:
        reply = getattr(stub, call.rpc)(request, timeout=CALL_SECONDS)
        shape = call.shape(len(getattr(request, call.inputs[0])))
        return self._collect(reply if call.streamed else [reply], shape)

    def _collect(self, responses: Any, shape: tuple[int, ...]) -> Vector:
        """A worker is another party's process, so its numbers are checked like any input."""
        values, filled = np.empty(0), 0
        for response in responses:
            if not filled:  # only now is it sure that the worker serves a matrix this large
                values = np.empty(shape).reshape(-1)
            start, filled = filled, filled + len(response.values)
            if filled > values.size:
                break
            values[start:filled] = messages.get_vector(response.values)
            self._digest = response.setup_digest or self._digest
            if filled < values.size:
                self._caller.check_cancelled()
        if not filled or filled != values.size:
            expected = " * ".join(map(str, shape))
            raise NodeError(f"{self.name} sent {filled} numbers where {expected} were due")
        if not np.isfinite(values).all():
            raise NotFinite(f"{self.name} sent numbers that are not finite; check its operator")
        return values.reshape(shape)
