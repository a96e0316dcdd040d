"""The calls that a node answers in a round. The federation, the ledger and both ends read this.

A call named RPC in worker.proto has the messages RPCRequest and RPCResponse. The request has a
vector for each input, `setup` and `setup_digest`. The response has `values`, `setup_digest`
and `masked`.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

from fedvi_common.arrays import Vector
from fedvi_common.errors import FedviError
from fedvi_common.regression.operator import regression
from fedvi_common.regression.tally import TALLY_LENGTH


@dataclass(frozen=True)
class Call:
    rpc: str
    inputs: tuple[str, ...]  # the request's vectors, each of length d
    axes: int  # of the reply, each of length d. A matrix is streamed in blocks of rows.
    answer: Callable[..., Vector]  # from the node's operator and the inputs
    length: int = 0  # of a reply that has no such axis
    weighted: bool = True  # whether the nodes' replies are averaged, or else just added

    @property
    def name(self) -> str:
        """In the ledger, the logs and the metrics."""
        return self.rpc.lower()

    @property
    def streamed(self) -> bool:
        return self.axes > 1

    def shape(self, dimension: int) -> tuple[int, ...]:
        return (dimension,) * self.axes or (self.length,)

    def scalars_up(self, dimension: int) -> int:
        return math.prod(self.shape(dimension))

    def scalars_down(self, dimension: int) -> int:
        return len(self.inputs) * dimension


_TABLE = [
    Call("Operator", ("point",), 1, lambda operator, z: operator(z)),
    Call("JVP", ("point", "direction"), 1, lambda operator, z, s: operator.jvp(z, s)),
    Call("Jacobian", ("point",), 2, lambda operator, z: operator.jacobian(z)),
    # The statistics of a regression.
    Call("Loss", ("point",), 0, lambda operator, z: regression(operator).loss(z), length=1),
    Call("Meat", ("point",), 2, lambda operator, z: regression(operator).meat(z)),
    Call(
        "MeatProduct",
        ("point", "direction"),
        1,
        lambda operator, z, s: regression(operator).meat_product(z, s),
    ),
    Call(
        "Validation",
        ("point",),
        0,
        lambda operator, z: regression(operator).validation(z),
        length=TALLY_LENGTH,
        weighted=False,
    ),
]

CALLS = {call.name: call for call in _TABLE}


def call_named(name: str) -> Call:
    if name not in CALLS:
        raise FedviError(f"there is no call '{name}'; the table of calls has {', '.join(CALLS)}")
    return CALLS[name]
