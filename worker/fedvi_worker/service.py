"""The handler as the gRPC service of worker.proto."""

import logging
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from types import SimpleNamespace
from typing import Any

import grpc

from fedvi_common.errors import FedviError, InputError, ShardMismatch
from fedvi_common.wire import limits
from fedvi_common.wire.calls import CALLS, Call
from fedvi_common.wire.gate import abort
from fedvi_common.wire.stubs import worker_pb2 as pb
from fedvi_common.wire.stubs.worker_pb2_grpc import add_WorkerServicer_to_server
from fedvi_worker import refusals
from fedvi_worker.handler import Handler

log = logging.getLogger(__name__)

Code = grpc.StatusCode
Context = grpc.ServicerContext

_CODES: dict[type[BaseException], Code] = {
    InputError: Code.INVALID_ARGUMENT,
    ShardMismatch: Code.NOT_FOUND,
    refusals.UnknownDigest: Code.FAILED_PRECONDITION,
    refusals.OtherVersion: Code.UNIMPLEMENTED,
    refusals.Loading: Code.UNAVAILABLE,
    refusals.Forbidden: Code.PERMISSION_DENIED,
    refusals.TooLarge: Code.OUT_OF_RANGE,
}


def add_service(handler: Handler, server: grpc.Server) -> None:
    """An RPC that the proto has and the table of calls lacks is an error here, at the start."""
    methods = {
        call.rpc: partial(_stream if call.streamed else _unary, handler, call)
        for call in CALLS.values()
    }
    servicer = SimpleNamespace(Describe=partial(_describe, handler), **methods)
    add_WorkerServicer_to_server(servicer, server)


def _describe(
    handler: Handler, request: pb.DescribeRequest, context: Context
) -> pb.DescribeResponse:
    with _as_status(context):
        return handler.describe(request)


def _unary(handler: Handler, call: Call, request: Any, context: Context) -> Any:
    with _as_status(context):
        (response,) = handler.answer(call, request)
    return response


def _stream(handler: Handler, call: Call, request: Any, context: Context) -> Iterator[Any]:
    with _as_status(context):
        responses = handler.answer(call, request)
    with _time_limit(context):
        yield from responses


@contextmanager
def _as_status(context: Context) -> Iterator[None]:
    try:
        yield
    except BaseException as error:  # even a sys.exit() in a user's operator ends only its call
        code = next((c for kind, c in _CODES.items() if isinstance(error, kind)), Code.INTERNAL)
        message = str(error)
        if not isinstance(error, FedviError):
            message = f"the operator raised {type(error).__name__}: {error}"
        level = logging.ERROR if code == Code.INTERNAL else logging.INFO
        details = {"status": code.name, "peer": context.peer()}
        log.log(level, "%s", message, extra=details, exc_info=code == Code.INTERNAL)
        abort(context, code, message)


@contextmanager
def _time_limit(context: Context) -> Iterator[None]:
    """A caller that set no deadline and stops reading must not hold a matrix here for ever."""
    timer = threading.Timer(limits.CALL_SECONDS, context.cancel)
    timer.daemon = True
    timer.start()
    try:
        yield
    finally:
        timer.cancel()
