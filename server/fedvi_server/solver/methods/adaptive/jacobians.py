"""When the nodes' Jacobians travel in the same round as their values.

For `auto` it is a choice between renting and buying. A Jacobian is bought whenever the rounds since
the last one have cost as much as it does, so at once if it costs less than a round. The price comes
from sizes and a stated link, never from a clock, so that a run repeats bit for bit.
"""

import math
from dataclasses import dataclass

from fedvi_common.data.column import listing
from fedvi_server.federation.rounds import Federation
from fedvi_server.solver.inner import linear

ROUND_TRIP_SECONDS = 0.05
BITS_PER_SECOND = 100e6  # into the server, from all workers together


@dataclass(frozen=True)
class Price:
    """Of one Jacobian from every node, in rounds. `obstacle` says why none is to be had."""

    rounds: float
    obstacle: str = ""

    def is_due(self, rented: int) -> bool:
        """`rented` counts the rounds without a Jacobian that come directly before this one."""
        return rented + 1 >= self.rounds


def price_of_jacobians(federation: Federation, setting: str) -> Price:
    d = federation.dimension
    if setting == "never":
        return Price(math.inf)
    if federation.no_jacobian:
        return Price(math.inf, f"{listing(federation.no_jacobian)} runs with --no-jacobian")
    if d > linear.DIRECT_LIMIT:
        return Price(math.inf, f"the dimension is above {linear.DIRECT_LIMIT:,}")
    if setting == "always":
        return Price(0.0)
    bits = 64 * d * d * (len(federation.weights) - 1)
    return Price(bits / BITS_PER_SECOND / ROUND_TRIP_SECONDS)
