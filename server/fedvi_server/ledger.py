"""What a run cost: by the paper's model, and as the interceptors saw it."""

from dataclasses import dataclass, field, fields, replace
from typing import Any, Literal, Self

Rpc = Literal["operator", "jvp", "jacobian"]
Account = Literal["method", "setup", "monitor"]


@dataclass(frozen=True)
class _Tally:
    def __add__(self, other: Self) -> Self:
        sums = {f.name: getattr(self, f.name) + getattr(other, f.name) for f in fields(self)}
        return replace(self, **sums)


@dataclass(frozen=True)
class Counts(_Tally):
    """Global evaluations, and their cost in the paper's model."""

    operator: int = 0
    jvp: int = 0
    jacobian: int = 0
    rounds: int = 0
    scalars: int = 0


@dataclass(frozen=True)
class Traffic(_Tally):
    """Counted from the messages themselves. "Up" is towards the server."""

    scalars_up: int = 0
    scalars_down: int = 0
    bytes_up: int = 0
    bytes_down: int = 0
    messages: int = 0
    retries: int = 0


@dataclass(frozen=True)
class Ledger:
    """`method` is what the paper counts, `setup` estimates constants, `monitor` tests for stopping.

    `workers` has each remote node's traffic per RPC. `agrees` says whether that traffic is what
    the model predicts. `wire` and `agrees` are None when no node is remote.
    """

    method: Counts = Counts()
    setup: Counts = Counts()
    monitor: Counts = Counts()
    workers: dict[str, dict[str, Traffic]] = field(default_factory=dict)
    agrees: bool | None = None

    @property
    def total(self) -> Counts:
        return self.method + self.setup + self.monitor

    @property
    def wire(self) -> Traffic | None:
        if not self.workers:
            return None
        return sum((t for rpcs in self.workers.values() for t in rpcs.values()), Traffic())

    def to_dict(self) -> dict[str, Any]:
        counts = {
            name: vars(getattr(self, name)) for name in ("method", "setup", "monitor", "total")
        }
        return {
            **counts,
            "wire": vars(self.wire) if self.wire else None,
            "agrees": self.agrees,
            "workers": {
                worker: {rpc: vars(traffic) for rpc, traffic in rpcs.items()}
                for worker, rpcs in self.workers.items()
            },
        }

    @classmethod
    def from_dict(cls, data: dict[str, Any]) -> Self:
        workers = {
            worker: {rpc: Traffic(**traffic) for rpc, traffic in rpcs.items()}
            for worker, rpcs in data["workers"].items()
        }
        method, setup, monitor = (Counts(**data[name]) for name in ("method", "setup", "monitor"))
        return cls(method, setup, monitor, workers, data["agrees"])


def wire_agrees(workers: dict[str, dict[str, Traffic]], total: Counts, dimension: int) -> bool:
    """Whether every worker sent and received exactly the scalars that the model predicts.

    A retry repeats a request and may discard a reply, so after one the model is a lower bound.
    """
    d = dimension
    expected = {
        "operator": (total.operator * d, total.operator * d),
        "jvp": (total.jvp * d, total.jvp * 2 * d),
        "jacobian": (total.jacobian * d * d, total.jacobian * d),
    }
    retried = any(traffic.retries for rpcs in workers.values() for traffic in rpcs.values())
    for rpcs in workers.values():
        for rpc, (up, down) in expected.items():
            seen = rpcs.get(rpc, Traffic())
            surplus = (seen.scalars_up - up, seen.scalars_down - down)
            if min(surplus) < 0 or (max(surplus) > 0 and not retried):
                return False
    return True
