"""How often a caller pings, and how long it waits for the answer."""

import re
from dataclasses import dataclass, replace
from typing import Self

import grpc

from fedvi_common.wire import limits

# Each expiry wastes a transfer and its timeout, so few steps must reach minutes within --wait.
TIMEOUT_GROWTH = 8
# By default, a gRPC server ends a call that is pinged more often than every five minutes.
STOCK_PING_SECONDS = 330

# gRPC has no status code for either. Its timeout is also the socket's TCP_USER_TIMEOUT, whose
# expiry shows as a read or a write that has timed out.
_EXPIRED = re.compile(r"(ping|keepalive|watchdog|settings).timeout|msg.*timed out", re.IGNORECASE)
_TOO_MANY_PINGS = re.compile(r"too.many.pings", re.IGNORECASE)


@dataclass(frozen=True)
class Keepalive:
    """Both are in seconds. A ping queues behind large messages, so a slow link needs longer."""

    interval: float = limits.PING_SECONDS
    timeout: float = limits.PING_TIMEOUT_SECONDS

    def for_slow_link(self) -> Self:
        longer = min(TIMEOUT_GROWTH * self.timeout, limits.LONGEST_PING_TIMEOUT_SECONDS)
        return replace(self, timeout=longer)

    def for_stock_server(self) -> Self:
        return replace(self, interval=max(STOCK_PING_SECONDS, 2 * self.interval))

    def options(self) -> dict[str, int]:
        return {
            "grpc.keepalive_time_ms": round(1000 * self.interval),
            "grpc.keepalive_timeout_ms": round(1000 * self.timeout),
            # Without this one, an unanswered ping is given a minute whatever the line above says.
            "grpc.http2.ping_timeout_ms": round(1000 * self.timeout),
        }


# Notices a frozen or cut-off peer within seconds.
DEFAULT_KEEPALIVE = Keepalive()


def ping_expired(error: grpc.RpcError) -> bool:
    details = error.details() or ""
    return bool(_EXPIRED.search(details)) and "failed to connect" not in details


def too_many_pings(error: grpc.RpcError) -> bool:
    return bool(_TOO_MANY_PINGS.search(error.details() or ""))
