"""The losses by name. Each is also the problem `robust-NAME`."""

from fedvi_common.losses import logistic
from fedvi_common.losses.base import Loss

__all__ = ["LOSSES", "Loss"]

LOSSES: dict[str, Loss] = {
    "logistic": logistic.Logistic(),
}
