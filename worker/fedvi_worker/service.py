"""The four RPCs of worker.proto."""

import logging
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import grpc

from fedvi_common.arrays import Vector, as_array, as_vector
from fedvi_common.errors import FedviError, InputError, ShardMismatch
from fedvi_common.operator import MAX_JACOBIAN_DIMENSION, Operator
from fedvi_common.problems.site import Site
from fedvi_common.wire import limits
from fedvi_common.wire.gate import abort
from fedvi_common.wire.messages import (
    description_to_proto,
    get_vector,
    problem_from_proto,
    put_vector,
)
from fedvi_common.wire.stubs import worker_pb2 as pb
from fedvi_worker.operators import Operators, OtherVersion, UnknownDigest

log = logging.getLogger(__name__)

Code = grpc.StatusCode
Context = grpc.ServicerContext
Request = pb.OperatorRequest | pb.JVPRequest | pb.JacobianRequest


class Loading(FedviError):
    pass


class OperatorFailed(FedviError):
    pass


_CODES: dict[type[BaseException], Code] = {
    InputError: Code.INVALID_ARGUMENT,
    UnknownDigest: Code.FAILED_PRECONDITION,
    ShardMismatch: Code.NOT_FOUND,
    OtherVersion: Code.UNIMPLEMENTED,
    Loading: Code.UNAVAILABLE,
}


class WorkerService:
    def __init__(self, *, jacobian: bool = True) -> None:
        self._jacobian = jacobian
        self._loaded: Operators | None = None

    def hold(self, site: Site) -> None:
        self._loaded = Operators(site)

    def Describe(self, request: pb.DescribeRequest, context: Context) -> pb.DescribeResponse:
        with _as_status(context):
            problem = problem_from_proto(request.problem) if request.HasField("problem") else None
            return description_to_proto(self._operators.site.describe(problem))

    def Operator(self, request: pb.OperatorRequest, context: Context) -> pb.OperatorResponse:
        with _as_status(context):
            operator, digest, point = self._resolve(request)
            values = _evaluate("value", point.shape, operator, point)
        response = pb.OperatorResponse(setup_digest=digest)
        put_vector(response, "values", values)
        return response

    def JVP(self, request: pb.JVPRequest, context: Context) -> pb.JVPResponse:
        with _as_status(context):
            operator, digest, point = self._resolve(request)
            direction = as_vector(get_vector(request.direction), len(point), "direction")
            values = _evaluate("JVP", point.shape, operator.jvp, point, direction)
        response = pb.JVPResponse(setup_digest=digest)
        put_vector(response, "values", values)
        return response

    def Jacobian(
        self, request: pb.JacobianRequest, context: Context
    ) -> Iterator[pb.JacobianResponse]:
        d, instead = len(request.point), "choose a method that needs none, such as adaptive"
        if not self._jacobian:
            abort(
                context, Code.PERMISSION_DENIED, f"its owner has switched Jacobian off; {instead}"
            )
        if d > MAX_JACOBIAN_DIMENSION:
            refusal = f"a Jacobian is served up to dimension {MAX_JACOBIAN_DIMENSION}, not {d}"
            abort(context, Code.OUT_OF_RANGE, f"{refusal}; {instead}")
        with _as_status(context):
            operator, digest, point = self._resolve(request)
            matrix = _evaluate("Jacobian", (d, d), operator.jacobian, point)
        rows = limits.JACOBIAN_BLOCK_BYTES // (8 * d)
        with _time_limit(context):
            for first in range(0, d, rows):
                response = pb.JacobianResponse(setup_digest=digest)
                put_vector(response, "values", matrix[first : first + rows])
                yield response

    @property
    def _operators(self) -> Operators:
        if self._loaded is None:
            raise Loading("it is still loading its shard")
        return self._loaded

    def _resolve(self, request: Request) -> "Resolved":
        """The operator that a request means, the digest to answer with, and the point."""
        digest = b""
        if request.HasField("setup"):
            operator, digest = self._operators.from_setup(request.setup)
        elif request.setup_digest:
            operator = self._operators.from_digest(request.setup_digest)
        else:
            operator = self._operators.own()
        return operator, digest, as_vector(get_vector(request.point), operator.dimension, "point")


Resolved = tuple[Operator, bytes, Vector]


def _evaluate(
    what: str, shape: tuple[int, ...], function: Callable[..., Any], *vectors: Vector
) -> Vector:
    """The request is sound by now, so whatever goes wrong is the operator's doing."""
    try:
        return as_array(function(*vectors), shape, f"the operator's {what}")
    except FedviError as error:
        raise OperatorFailed(str(error)) from error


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
