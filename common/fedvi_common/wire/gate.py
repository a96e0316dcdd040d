"""What every call passes before it reaches a service: who is calling, how many are, and parsing."""

import functools
import logging
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NoReturn

import grpc
from google.protobuf.message import DecodeError

from fedvi_common.text import inert

log = logging.getLogger(__name__)

Handler = grpc.RpcMethodHandler
# Says why the caller may not use the service, or returns None.
Admission = Callable[[grpc.ServicerContext], str | None]

BUSY = "too many calls are running"


def abort(context: grpc.ServicerContext, code: grpc.StatusCode, message: str) -> NoReturn:
    """End a call. The message is cut short, since clients drop a status above 8 KiB."""
    context.abort(code, inert(message).encode(errors="replace")[:2000].decode(errors="ignore"))


class Wrapping(grpc.ServerInterceptor):
    """An interceptor that wraps each method once, rather than on every call."""

    def __init__(self) -> None:
        self._wrapped: dict[str, Any] = {}

    def wrap(self, method: str, handler: "Handler[Any, Any]") -> "Handler[Any, Any]":
        raise NotImplementedError

    def intercept_service(
        self, continuation: Callable[..., Any], handler_call_details: grpc.HandlerCallDetails
    ) -> Any:
        method = handler_call_details.method
        if method not in self._wrapped:
            handler = continuation(handler_call_details)
            if handler is None:
                return None
            self._wrapped[method] = self.wrap(method, handler)
        return self._wrapped[method]


class Gate(Wrapping):
    """Health is open to every caller that TLS lets in, and never waits behind other calls."""

    def __init__(self, admission: Admission, calls: int) -> None:
        super().__init__()
        self._admission = admission
        self._calls = calls
        self._running = 0
        self._lock = threading.Lock()

    def wrap(self, method: str, handler: "Handler[Any, Any]") -> "Handler[Any, Any]":
        if method.startswith("/grpc.health."):
            return handler
        serializer = handler.response_serializer
        if handler.request_streaming:  # only reflection is
            stream = functools.partial(self._reflect, handler)
            return grpc.stream_stream_rpc_method_handler(
                stream, handler.request_deserializer, serializer
            )
        # With no deserializer the request arrives as bytes, to be parsed once it is admitted.
        if handler.response_streaming:
            stream = functools.partial(self._stream, handler)
            return grpc.unary_stream_rpc_method_handler(stream, None, serializer)
        unary = functools.partial(self._unary, handler)
        return grpc.unary_unary_rpc_method_handler(unary, None, serializer)

    def _unary(self, handler: Any, data: bytes, context: grpc.ServicerContext) -> Any:
        with self._admitted(context):
            return handler.unary_unary(_parse(handler, data, context), context)

    def _stream(self, handler: Any, data: bytes, context: grpc.ServicerContext) -> Iterator[Any]:
        with self._admitted(context):
            yield from handler.unary_stream(_parse(handler, data, context), context)

    def _reflect(self, handler: Any, requests: Any, context: grpc.ServicerContext) -> Iterator[Any]:
        with self._admitted(context):
            yield from handler.stream_stream(requests, context)

    @contextmanager
    def _admitted(self, context: grpc.ServicerContext) -> Iterator[None]:
        if refusal := self._admission(context):
            log.warning("refused a call: %s", refusal, extra={"peer": context.peer()})
            abort(context, grpc.StatusCode.PERMISSION_DENIED, refusal)
        with self._lock:
            if self._running == self._calls:
                message = f"{BUSY} (the limit is {self._calls}); try again"
                abort(context, grpc.StatusCode.RESOURCE_EXHAUSTED, message)
            self._running += 1
        try:
            yield
        finally:
            with self._lock:
                self._running -= 1


def _parse(handler: Any, data: bytes, context: grpc.ServicerContext) -> Any:
    try:
        return handler.request_deserializer(data)
    except DecodeError:
        abort(context, grpc.StatusCode.INVALID_ARGUMENT, "the request is not a valid message")
