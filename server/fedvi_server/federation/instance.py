"""From shards to one problem: every node describes itself, and all agree."""

from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import partial
from typing import TypeVar

import numpy as np

from fedvi_common.arrays import Vector
from fedvi_common.errors import InputError
from fedvi_common.operator import Operator
from fedvi_common.problems.site import Site
from fedvi_common.problems.spec import Description, Problem, Setup
from fedvi_common.records import Json
from fedvi_common.sets import ConvexSet
from fedvi_server.federation.local import LocalNode, LocalPeer
from fedvi_server.federation.nodes import Node, Peer

T = TypeVar("T")


@dataclass(frozen=True)
class Instance:
    """F = sum of weights[i] * nodes[i] on `domain`. Node 0 is the server, with operator `own`."""

    nodes: Sequence[Node]
    own: Operator
    weights: Vector
    domain: ConvexSet
    start: Vector
    agreement: Json = field(default_factory=dict)
    identities: list[str] = field(default_factory=list)
    overview: Json | None = None  # of the rows that were read
    review: Callable[[Vector], list[str]] = lambda solution: []  # warns of the data and the model


def assemble(
    site: Site,
    peers: Sequence[Peer],
    problem: Problem,
    *,
    whole: Mapping[str, Description] | None = None,
) -> Instance:
    """`whole` describes the one file that the nodes are pieces of, which may be equal by chance."""
    family = site.family(problem)
    everyone = [LocalPeer(site), *peers]
    names = [peer.name for peer in everyone]
    descriptions = all_at_once([partial(peer.describe, family.problem) for peer in everyone])
    refuse_repeats(names, names if whole else [d.identity for d in descriptions])
    if len(set(names)) < len(names):
        names = [f"{name} (node {i + 1})" for i, name in enumerate(names)]

    described = dict(zip(names, descriptions, strict=True))
    agreement = family.agree(described)
    overview = family.overview(described, agreement)
    warnings = family.data_warnings(whole or described, agreement)

    def review(solution: Vector) -> list[str]:
        return warnings + family.model_warnings(site.content, agreement, overview or {}, solution)

    domain = family.domain(site.content, agreement)
    setups = [Setup(family.problem, agreement, i, d.identity) for i, d in enumerate(descriptions)]
    own = site.operator(setups[0])
    others = [peer.bind(setup) for peer, setup in zip(peers, setups[1:], strict=True)]
    rows = np.array([description.rows for description in descriptions], dtype=np.float64)
    return Instance(
        nodes=[LocalNode(site.name, own), *others],
        own=own,
        weights=rows / rows.sum(),
        domain=domain,
        start=family.start(site.content, domain),
        agreement=agreement,
        identities=[description.identity for description in descriptions],
        overview=overview,
        review=review,
    )


def all_at_once(calls: Sequence[Callable[[], T]]) -> list[T]:
    pool = ThreadPoolExecutor(max_workers=max(len(calls), 1))
    try:
        return [future.result() for future in [pool.submit(call) for call in calls]]
    finally:
        pool.shutdown(wait=False)  # one refusal need not wait for another node's timeout


def refuse_repeats(names: list[str], identities: list[str]) -> None:
    first: dict[str, int] = {}
    for i, identity in enumerate(identities):
        if first.setdefault(identity, i) != i:
            raise InputError(
                f"{names[first[identity]]} and {names[i]} hold the same shard, "
                "which would count twice; list each shard once"
            )
