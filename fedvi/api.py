"""`fedvi.solve` and `fedvi.connect`."""

import threading
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from numbers import Real
from os import PathLike
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fedvi_common.arrays import Vector, as_vector
from fedvi_common.errors import InputError
from fedvi_common.functions import UserOperator
from fedvi_common.problems.spec import Description, Origin
from fedvi_common.sets import ConvexSet, as_set
from fedvi_common.wire.address import WORKER_PORT, dial_address
from fedvi_common.wire.threads import all_at_once
from fedvi_common.wire.tls.kit import Kit
from fedvi_server.federation.instance import Instance, refuse_repeats
from fedvi_server.federation.local import EmptyNode, LocalNode
from fedvi_server.federation.secure_sum import Circle, SecureSum
from fedvi_server.solver import loop
from fedvi_server.solver.result import Progress, Result
from fedvi_server.solver.settings import Settings
from fedvi_server.transport.dialled import Connection, RemotePeer


@dataclass(frozen=True)
class Worker:
    """Where a worker listens. It holds no connection, so any number of runs may use it."""

    address: str
    kit: Kit | None
    insecure: bool
    wait: float


def connect(
    address: str,
    *,
    tls: str | PathLike[str] | None = None,
    insecure: bool = False,
    wait: float = 60,
) -> Worker:
    """A running worker, as a site for `fit`, or with its own problem as an operator for `solve`.

    `tls` is the folder of the server's kit. Without it only loopback is dialled, unless
    `insecure`. A worker that does not answer is retried for `wait` seconds.
    """
    if not wait >= 0:
        raise InputError(f"wait must be at least 0 seconds, not {wait}")
    return Worker(str(dial_address(address, WORKER_PORT)), Kit.if_given(tls), insecure, wait)


def solve(
    operators: Iterable[Any],
    domain: Any,
    weights: ArrayLike | None = None,
    start: ArrayLike | None = None,
    *,
    callback: Callable[[Progress], bool | None] | None = None,
    **settings: Any,
) -> Result:
    """Find z in `domain` with <F(z), u - z> >= 0 for all u there, F being the operators' mean.

    Each operator is a function from array to array, a callable object that may also have
    `jvp(z, s)` and `jacobian(z)`, or `connect("host:port")`. The first local one is the server's.

    `weights` are scaled to sum to 1. They default to shares of the `rows` if every operator has
    that attribute, as workers do, and else to equal ones. `start` is projected onto the set.
    `callback` sees a `Progress` after each iteration, and stops the run by returning True.
    `settings` are `method`, `tol`, `abs_tol`, `max_rounds`, `jacobians`, `secure_sum`, `point`,
    `level`, `l1`, `beta`, `l0` and `step`, as on the command line.

    Raises `InputError` for bad input and `NodeError` when an operator fails.
    """
    checked = Settings.parse(settings)
    domain = as_set(domain)
    if callable(operators) or not isinstance(operators, Iterable):
        raise InputError("give the operators as a list, one for each node: [f]")
    operators = list(operators)
    if not operators:
        raise InputError("give at least one operator")
    if callback is not None and not callable(callback):
        raise InputError(f"callback must be callable, and a {type(callback).__name__} is not")
    point = np.zeros(domain.dimension) if start is None else start
    point = domain.project(as_vector(point, domain.dimension, "start"))

    with ExitStack() as cleanup:
        peers = _peers(operators, cleanup)
        circle = Circle([*peers.values()]) if checked.secure_sum else None
        described = _described(peers, domain, veiled=checked.secure_sum)
        nodes: list[Any] = [
            peers[i].bind(None)
            if i in peers
            else LocalNode(f"operator {i + 1}", UserOperator(operator, domain))
            for i, operator in enumerate(operators)
        ]
        rows: list[Any] = [
            getattr(described.get(i, op), "rows", None) for i, op in enumerate(operators)
        ]
        if weights is None:
            weights = rows if all(isinstance(count, Real) for count in rows) else [1] * len(rows)
        shares = _shares(weights, len(nodes))
        secure_sum = _secure_sum(circle, described, nodes, shares) if circle else None
        # The methods model F on an operator that is here. With none, an empty one stands in.
        own = next((node for node in nodes if isinstance(node, LocalNode)), None) or EmptyNode(
            domain.dimension
        )
        if isinstance(own, EmptyNode):
            nodes, shares = [*nodes, own], np.append(shares, 0.0)
        order = sorted(
            range(len(nodes)), key=lambda i: (nodes[i] is not own, bool(circle) and i in peers)
        )
        instance = Instance(
            [nodes[i] for i in order],
            own.operator,
            shares[order],
            domain,
            point,
            no_jacobian=[peers[i].name for i in peers if described[i].no_jacobian],
            secure_sum=secure_sum,
        )
        return loop.solve(instance, checked, watch=callback)


def _peers(operators: list[Any], cleanup: ExitStack) -> dict[int, RemotePeer]:
    """By their places among the operators."""
    cancel, origin = threading.Event(), Origin()
    peers = {
        i: RemotePeer(
            cleanup.enter_context(Connection(w.address, w.kit, insecure=w.insecure)),
            wait=w.wait,
            cancel=cancel,
            origin=origin,
        )
        for i, w in enumerate(operators)
        if isinstance(w, Worker)
    }
    cleanup.callback(cancel.set)
    return peers


def _described(
    peers: dict[int, RemotePeer], domain: ConvexSet, veiled: bool
) -> dict[int, Description]:
    described = all_at_once([partial(peer.describe, veiled=veiled) for peer in peers.values()])
    refuse_repeats([peer.name for peer in peers.values()], [d.identity for d in described])
    for peer, description in zip(peers.values(), described, strict=True):
        if description.dimension != domain.dimension:
            raise InputError(
                f"{peer.name} serves dimension {description.dimension}, "
                f"but the set has dimension {domain.dimension}"
            )
    return dict(zip(peers, described, strict=True))


def _secure_sum(
    circle: Circle, described: dict[int, Description], nodes: list[Any], shares: Vector
) -> SecureSum:
    rows = [description.rows for description in described.values()]
    per_row = shares[list(described)] / rows
    if not np.allclose(per_row, per_row[0], rtol=1e-12, atol=0):
        raise InputError(
            f"in a secure sum each worker weights itself by its rows, here {rows}; "
            "give weights in those proportions"
        )
    return SecureSum(circle, [nodes[i] for i in described], sum(rows))


def _shares(weights: Any, nodes: int) -> Vector:
    if np.array(weights, dtype=object).shape != (nodes,):
        raise InputError(f"give one weight for each of the {nodes} operators")
    shares = as_vector(weights, nodes, "weights")
    if shares.min() <= 0:
        raise InputError(f"weights must be above 0, and one is {shares.min()}")
    if shares.max() > 1e100:
        raise InputError(f"weights must be below 1e100, and one is {shares.max()}")
    return shares / shares.sum()
