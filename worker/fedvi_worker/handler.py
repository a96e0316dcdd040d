"""What a worker answers. It takes and gives worker.proto's messages, and knows no transport."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from fedvi_common.arrays import Vector, as_array, as_vector
from fedvi_common.errors import FedviError, NoSuchCall
from fedvi_common.operator import MAX_JACOBIAN_DIMENSION, Operator
from fedvi_common.problems.site import Site
from fedvi_common.wire import limits
from fedvi_common.wire.calls import Call
from fedvi_common.wire.messages import (
    description_to_proto,
    get_vector,
    put_vector,
    question_from_proto,
)
from fedvi_common.wire.stubs import worker_pb2 as pb
from fedvi_worker.operators import Operators
from fedvi_worker.refusals import Forbidden, Loading, OperatorFailed, TooLarge


class Handler:
    """Threads may share one. It raises a FedviError for each refusal."""

    def __init__(self, *, jacobian: bool = True) -> None:
        self._jacobian = jacobian
        self._loaded: Operators | None = None

    def hold(self, site: Site) -> None:
        self._loaded = Operators(site)

    def describe(self, request: pb.DescribeRequest) -> pb.DescribeResponse:
        description = self._operators.site.describe(*question_from_proto(request))
        return description_to_proto(replace(description, no_jacobian=not self._jacobian))

    def answer(self, call: Call, request: Any) -> Iterator[Any]:
        """The responses: one, or the blocks of a matrix. All that can fail does so at once."""
        if call.streamed:
            self._allow_matrix(call, len(getattr(request, call.inputs[0])))
        operator, digest = self._resolve(request)
        d = operator.dimension
        vectors = [as_vector(get_vector(getattr(request, name)), d, name) for name in call.inputs]
        try:
            what = "value" if call.rpc == "Operator" else call.rpc
            values = as_array(
                call.answer(operator, *vectors), call.shape(d), f"the operator's {what}"
            )
        except NoSuchCall:
            raise
        except FedviError as error:  # the request is sound by now, so this is the operator's doing
            raise OperatorFailed(str(error)) from error
        rows = limits.JACOBIAN_BLOCK_BYTES // (8 * d) if call.streamed else len(values)
        return (_response(call, values[i : i + rows], digest) for i in range(0, len(values), rows))

    @property
    def _operators(self) -> Operators:
        if self._loaded is None:
            raise Loading("it is still loading its shard")
        return self._loaded

    def _allow_matrix(self, call: Call, d: int) -> None:
        instead = "choose a method that needs none, such as adaptive with --jacobians never"
        if not self._jacobian:
            raise Forbidden(f"its owner has switched {call.rpc} off; {instead}")
        if d > MAX_JACOBIAN_DIMENSION:
            raise TooLarge(
                f"a {call.rpc} is served up to dimension {MAX_JACOBIAN_DIMENSION}, "
                f"not {d}; {instead}"
            )

    def _resolve(self, request: Any) -> tuple[Operator, bytes]:
        """The operator that a request means, and the digest to answer with."""
        if request.HasField("setup"):
            return self._operators.from_setup(request.setup)
        if request.setup_digest:
            return self._operators.from_digest(request.setup_digest), b""
        return self._operators.own(), b""


def _response(call: Call, values: Vector, digest: bytes) -> Any:
    response = getattr(pb, f"{call.rpc}Response")(setup_digest=digest)
    put_vector(response, "values", values)
    return response
