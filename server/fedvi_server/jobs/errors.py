"""The job service's refusals, each with its gRPC status."""

from grpc import StatusCode

from fedvi_common.errors import FedviError


class Refusal(FedviError):
    code: StatusCode


class NoSuchJob(Refusal):
    code = StatusCode.NOT_FOUND


class RequestIdTaken(Refusal):
    code = StatusCode.ALREADY_EXISTS


class WrongState(Refusal):
    code = StatusCode.FAILED_PRECONDITION


class NotYours(Refusal):
    code = StatusCode.PERMISSION_DENIED


class Unanswered(Refusal):
    code = StatusCode.ABORTED


class Full(Refusal):
    """No room in the queue, among the watchers or on the disk."""

    code = StatusCode.RESOURCE_EXHAUSTED


class Locked(Refusal):
    """Another program holds the database's lock."""

    code = StatusCode.RESOURCE_EXHAUSTED


class Damaged(Refusal):
    code = StatusCode.DATA_LOSS
