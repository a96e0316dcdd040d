"""What a worker's status codes mean to the server."""

import grpc

from fedvi_common.arrays import NOT_FINITE
from fedvi_common.errors import FedviError, InputError, NodeError, NotFinite, ShardMismatch
from fedvi_common.text import inert
from fedvi_common.wire.gate import BUSY
from fedvi_common.wire.limits import CALL_SECONDS, PROTOCOL_VERSION

Code = grpc.StatusCode


def is_outage(error: grpc.RpcError) -> bool:
    """CANCELLED comes from a worker that is stopping, or a channel that has been replaced."""
    return error.code() in (Code.UNAVAILABLE, Code.CANCELLED)


def is_busy(error: grpc.RpcError) -> bool:
    return error.code() == Code.RESOURCE_EXHAUSTED and BUSY in (error.details() or "")


def explain(error: grpc.RpcError) -> str:
    details = inert(error.details() or error.code().name)
    if error.code() == Code.UNIMPLEMENTED and "protocol version" not in details:
        return "it is not a fedvi worker of this version; check the port, and what runs there"
    if "cannot serve regression" in details and "robust-logistic" in details:
        return "its fedvi is older than `fedvi fit`; upgrade it"
    if "unknown field" in details:
        return f"{details}. That worker's fedvi is older than this option; upgrade it"
    return details


def refusal(worker: str, error: grpc.RpcError) -> FedviError:
    """The error for a status that a retry would not change."""
    if error.code() == Code.DEADLINE_EXCEEDED:
        return NodeError(f"{worker} is alive, but has not finished one call in {CALL_SECONDS} s")
    if error.code() == Code.INTERNAL and NOT_FINITE in explain(error):
        return NotFinite(f"{worker}: {explain(error)}")
    kinds = {Code.INVALID_ARGUMENT: InputError, Code.NOT_FOUND: ShardMismatch}
    return kinds.get(error.code(), NodeError)(f"{worker}: {explain(error)}")


def other_version(version: int) -> str | None:
    if version == PROTOCOL_VERSION:
        return None
    return (
        f"it speaks protocol version {version}, not {PROTOCOL_VERSION}; "
        "install the same fedvi on every node"
    )
