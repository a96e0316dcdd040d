"""From shards to one problem: every node describes itself, and all agree."""

from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import partial
from typing import Any, TypeVar

import numpy as np

from fedvi_common.arrays import Vector
from fedvi_common.errors import InputError
from fedvi_common.operator import Operator
from fedvi_common.problems.catalogue import family_of
from fedvi_common.problems.family import Family
from fedvi_common.problems.site import Site
from fedvi_common.problems.spec import Description, Problem, Setup
from fedvi_common.records import Json
from fedvi_common.sets import ConvexSet
from fedvi_server.federation.local import EmptyNode, LocalNode, LocalPeer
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
    no_jacobian: Sequence[str] = ()  # the nodes whose owners let no matrix leave
    is_monotone: bool = False  # by construction, so that evidence against it is rounding
    family: Family[Any] | None = None  # None where the operators were given directly


def assemble(
    site: Site | None,
    peers: Sequence[Peer],
    problem: Problem,
    *,
    whole: Mapping[str, Description] | None = None,
) -> Instance:
    """`site` is the server's, which a problem on rows can do without.

    `whole` describes the one file that the nodes are pieces of, which may be equal by chance.
    """
    family = site.family(problem) if site else family_of(problem)
    content, everyone = (site.content, [LocalPeer(site), *peers]) if site else (None, [*peers])
    described = describe_all(everyone, family.problem)
    identities = [description.identity for description in described.values()]
    refuse_repeats([peer.name for peer in everyone], list(described) if whole else identities)

    agreement = family.settle(
        family.agree(described), partial(describe_all, everyone, family.problem)
    )
    overview = family.overview(described, agreement)
    warnings = family.data_warnings(whole or described, agreement)

    def review(solution: Vector) -> list[str]:
        return warnings + family.model_warnings(content, agreement, overview or {}, solution)

    domain = family.domain(content, agreement)
    nodes: list[Node] = [
        peer.bind(Setup(family.problem, agreement, position, identity))
        for position, (peer, identity) in enumerate(zip(everyone, identities, strict=True))
    ]
    rows = np.array([description.rows for description in described.values()], dtype=np.float64)
    if not site:
        nodes, rows = [EmptyNode(domain.dimension), *nodes], np.append(0.0, rows)
        identities = ["", *identities]
    assert isinstance(nodes[0], LocalNode | EmptyNode)
    return Instance(
        nodes=nodes,
        own=nodes[0].operator,
        weights=rows / rows.sum(),
        domain=domain,
        start=family.start(content, agreement, domain),
        agreement=agreement,
        identities=identities,
        overview=overview,
        review=review,
        no_jacobian=[name for name, description in described.items() if description.no_jacobian],
        family=family,
    )


def describe_all(
    peers: Sequence[Peer], problem: Problem, draft: Json | None = None
) -> dict[str, Description]:
    """By name, in node order."""
    names = [peer.name for peer in peers]
    if len(set(names)) < len(names):
        names = [f"{name} (node {i + 1})" for i, name in enumerate(names)]
    descriptions = all_at_once([partial(peer.describe, problem, draft) for peer in peers])
    return dict(zip(names, descriptions, strict=True))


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
