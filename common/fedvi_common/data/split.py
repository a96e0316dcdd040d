"""The paper's heterogeneity family: class-balanced shards that differ only in their features."""

import numpy as np
from scipy.sparse import csr_array

from fedvi_common.arrays import Indices, Vector, norm
from fedvi_common.data.agreement import agree
from fedvi_common.data.agreement.summarise import summarise
from fedvi_common.data.design import build_design, scale_to_unit_rows
from fedvi_common.data.options import NO_OPTIONS, DataOptions
from fedvi_common.data.selection import select
from fedvi_common.data.shard import Shard
from fedvi_common.errors import InputError

POWER_STEPS = 500
_SETTLED = 1e-9  # the change of a unit direction at which the power iteration stops


def split_shard(
    shard: Shard,
    nodes: int,
    heterogeneity: float = 0.0,
    seed: int = 0,
    options: DataOptions = NO_OPTIONS,
    *,
    classes: bool = True,
) -> list[Shard]:
    """Every row goes to one node. Sizes differ by at most one row, within each class too."""
    used = select(shard, options)
    _check(shard.name, used.rows, nodes, heterogeneity, seed)
    schema = agree(
        {shard.name: summarise(shard, options, classes=classes)}, options, classes=classes
    )
    design = build_design(used, schema)
    scale_to_unit_rows(design.matrix)
    strata = design.targets if classes else np.zeros(used.rows)
    random = np.random.default_rng(seed)
    # Rows without a label go round, to be dropped and counted at the nodes.
    owner, dealt = np.arange(shard.rows) % nodes, 0
    positions = np.flatnonzero(np.isin(shard.lines, used.lines))
    for stratum in np.unique(strata):
        rows = np.flatnonzero(strata == stratum)
        # The second class is dealt on from the node where the first stopped.
        sizes = np.bincount((dealt + np.arange(len(rows))) % nodes, minlength=nodes)
        dealt += len(rows)
        if heterogeneity > 0:
            rows = rows[np.argsort(_principal_scores(design.matrix[rows]), kind="stable")]
        owner[positions[rows]] = _owners(sizes, heterogeneity, random)
    return _pieces(shard, owner)


def deal_rows(shard: Shard, nodes: int, heterogeneity: float = 0.0, seed: int = 0) -> list[Shard]:
    """For rows that have no one label. The pieces that nodes keep are runs of the file's rows."""
    _check(shard.name, shard.rows, nodes, heterogeneity, seed)
    sizes = np.bincount(np.arange(shard.rows) % nodes)
    return _pieces(shard, _owners(sizes, heterogeneity, np.random.default_rng(seed)))


def _check(name: str, rows: int, nodes: int, heterogeneity: float, seed: int) -> None:
    if not 1 <= nodes <= rows:
        raise InputError(
            f"{name} has {rows} rows, so it cannot be split among {nodes} nodes; "
            f"choose --nodes from 1 to {rows}"
        )
    if not 0 <= heterogeneity <= 1:
        raise InputError(f"--heterogeneity must be from 0 to 1, not {heterogeneity}")
    if seed < 0:
        raise InputError(f"--seed must be at least 0, not {seed}")


def _pieces(shard: Shard, owner: Indices) -> list[Shard]:
    nodes = owner.max() + 1
    pieces = np.split(np.argsort(owner, kind="stable"), np.cumsum(np.bincount(owner))[:-1])
    return [shard.take(rows, f"{shard.name} ({n}/{nodes})") for n, rows in enumerate(pieces, 1)]


def _owners(sizes: Indices, kept_share: float, random: np.random.Generator) -> Indices:
    """Give each node a contiguous piece, then shuffle the owners of the rows that are not kept."""
    order = random.permutation(len(sizes))
    owners = np.repeat(order, sizes[order])
    pieces = np.split(np.arange(len(owners)), np.cumsum(sizes[order])[:-1])
    pool = np.concatenate([random.permutation(p)[round(kept_share * len(p)) :] for p in pieces])
    owners[pool] = random.permutation(owners[pool])
    return owners


def _principal_scores(features: csr_array) -> Vector:
    """Each row's place along the leading principal direction, found by power iteration.

    Centring the scores instead of the rows keeps the matrix sparse.
    """
    transposed = features.T
    direction = np.random.default_rng(0).standard_normal(features.shape[1])
    for _ in range(POWER_STEPS):
        scores = features @ direction
        image = transposed @ (scores - scores.mean())
        length = norm(image)
        if length == 0 or norm(image / length - direction) < _SETTLED:
            break
        direction = image / length
    return scores
