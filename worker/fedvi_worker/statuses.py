"""The status that stands for each refusal, on either transport."""

import logging

from grpc import StatusCode as Code

from fedvi_common.errors import FedviError, InputError, SessionLost, ShardMismatch
from fedvi_worker import refusals

log = logging.getLogger(__name__)

_CODES: dict[type[BaseException], Code] = {
    InputError: Code.INVALID_ARGUMENT,
    ShardMismatch: Code.NOT_FOUND,
    SessionLost: Code.ABORTED,
    refusals.UnknownDigest: Code.FAILED_PRECONDITION,
    refusals.OtherVersion: Code.UNIMPLEMENTED,
    refusals.Loading: Code.UNAVAILABLE,
    refusals.Forbidden: Code.PERMISSION_DENIED,
    refusals.TooLarge: Code.OUT_OF_RANGE,
    refusals.TooFar: Code.OUT_OF_RANGE,
}


def logged_status(error: BaseException, peer: str) -> tuple[Code, str]:
    """Even a sys.exit() in a user's operator ends only its call."""
    code = next((c for kind, c in _CODES.items() if isinstance(error, kind)), Code.INTERNAL)
    message = str(error)
    if not isinstance(error, FedviError):
        message = f"the operator raised {type(error).__name__}: {error}"
    level = logging.ERROR if code == Code.INTERNAL else logging.INFO
    details = {"status": code.name, "peer": peer}
    log.log(level, "%s", message, extra=details, exc_info=error if code == Code.INTERNAL else None)
    return code, message
