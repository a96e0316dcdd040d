"""Why a worker does not answer. Each transport has its own status for each."""

from fedvi_common.errors import FedviError


class Loading(FedviError):
    """The shard is not read yet."""


class UnknownDigest(FedviError):
    """The setup has been forgotten, or was never sent."""


class OtherVersion(FedviError):
    """The caller speaks another version of the protocol."""


class Forbidden(FedviError):
    """The shard's owner does not allow it."""


class TooLarge(FedviError):
    """The reply would be beyond a limit."""


class OperatorFailed(FedviError):
    """The request was sound, and the operator was not."""
