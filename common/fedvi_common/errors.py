"""Failures that a user can act on. Each carries the exit code of the command line."""


class FedviError(Exception):
    """A failure whose message names the cause and, where there is one, the remedy."""

    exit_code = 1


class InputError(FedviError, ValueError):
    """Bad data, settings or usage."""

    exit_code = 2


class NodeError(FedviError):
    """A node failed or refused. The message names it."""

    exit_code = 3


class NotFinite(NodeError):
    """An operator overflowed or met a singularity. At a mere trial point, a method may back off."""


class ShardMismatch(NodeError):
    """A node holds other data than the run began with."""


class Cancelled(FedviError):
    """The run was told to stop while it waited for a node."""
