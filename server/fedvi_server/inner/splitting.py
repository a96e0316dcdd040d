"""Fixed-point iterations, which need only the projection.

Those with Anderson acceleration drive
 the normal map  operator(P(u)) + scale (u - P(u))  to zero, whose root gives x = P(u).
"""

from collections.abc import Callable

import numpy as np

from fedvi_common.arrays import Vector, norm
from fedvi_common.operator import LinearMap
from fedvi_common.sets.product import blocks
from fedvi_server.inner.problem import AffineVI, Solution, better

_SKEW_PATIENCE = 100
_ANDERSON_SCALARS = 12_000_000  # in each of its two histories: 96 MB
_MAX_SCALED_BLOCKS = 4  # measuring each takes three products


def projected_steps(
    vi: AffineVI, start: Solution, budget: int, operator: Callable[[Vector], Vector] | None = None
) -> Solution:
    """Cheap, and quick on well-conditioned models. `operator` replaces the affine one."""
    patience = 10 if vi.jacobian.direct else 20
    scale = vi.shift + _slopes(vi) / 2  # the middle of the model's range
    return _iterate(
        vi, operator or vi, start, scale, lambda r: r / scale, budget, patience, patience
    )


def _slopes(vi: AffineVI) -> Vector | float:
    """A large model's slope in each block of a product, so that a stiff one slows no other."""
    parts = [block for block, _ in blocks(vi.domain)]
    if vi.jacobian.direct or not 1 < len(parts) <= _MAX_SCALED_BLOCKS:
        return vi.jacobian.size
    sizes = np.array([vi.jacobian.block_sizes(block, parts) for block in parts])
    own, coupling = sizes.diagonal(), np.maximum(sizes, sizes.T)
    np.fill_diagonal(coupling, 0)
    # A stiffer block passes on coupling^2 / its slope; a softer one, the coupling itself.
    felt = own + np.sum(coupling**2 / (np.maximum(coupling, own) + 1e-300), axis=1)
    return np.repeat(felt, [block.stop - block.start for block in parts])


def extragradient_steps(vi: AffineVI, start: Solution) -> Solution:
    """For large skew models, on which plain steps spiral outwards. It needs no linear solve."""
    scale = 2 * vi.size  # `size` is only a lower estimate
    best, z = start, start.point
    halved, halved_at = np.inf, 0
    for count in range(20 * _SKEW_PATIENCE):
        u = z - vi(z) / scale
        x = vi.domain.project(u)
        value, normal = vi(x), scale * (u - x)
        best = better(best, Solution(x, normal, norm(value + normal)))
        if best.error <= halved / 2:
            halved, halved_at = best.error, count
        if vi.solved_by(best) or count - halved_at > _SKEW_PATIENCE or not norm(x) < 1e100:
            break
        z = vi.domain.project(z - value / scale)
    return best


def douglas_rachford(vi: AffineVI, start: Solution) -> Solution:
    """Converges on every monotone model, at one linear solve a step."""
    # The best scale lies between the extreme singular values, so try the middle and then around.
    ratio = max(vi.shift / vi.size, 1e-12)
    best, budget = start, 1000 if vi.plainly_monotone else 80
    for power in (0.5, 0.25, 0.75, 0.1, 0.5):
        scale = vi.size * ratio**power
        inverse = vi.jacobian.solver(scale + vi.shift)
        best = _iterate(vi, vi, best, scale, inverse, budget, 30, patience=budget // 2)
        if vi.solved_by(best):
            break
    return best


def _iterate(
    vi: AffineVI,
    operator: Callable[[Vector], Vector],
    start: Solution,
    scale: Vector | float,
    precondition: LinearMap,
    budget: int,
    memory: int,
    patience: int,
) -> Solution:
    """Stops early when `patience` steps in a row fail to halve the error."""
    best, u = start, start.point + start.normal / scale
    mixer = _Anderson(len(u), memory)
    halved, halved_at = np.inf, 0
    for count in range(budget):
        x = vi.domain.project(u)
        normal = scale * (u - x)
        residual = operator(x) + normal
        best = better(best, Solution(x, normal, norm(residual)))
        if best.error <= halved / 2:
            halved, halved_at = best.error, count
        if vi.solved_by(best) or count - halved_at > patience:
            break
        move = -precondition(residual)
        if not norm(move) < 1e100:
            break
        u = mixer.next(u, move)
    return best


class _Anderson:
    """Extrapolates from recent moves, and goes back to the plain step if that made things worse."""

    def __init__(self, dimension: int, memory: int) -> None:
        memory = max(min(memory, _ANDERSON_SCALARS // dimension), 2)
        self.move_changes, self.image_changes = np.empty((2, memory, dimension))
        self.gram = np.empty((memory, memory))
        self.stored = 0
        self.last: tuple[Vector, Vector] | None = None

    def next(self, u: Vector, move: Vector) -> Vector:
        image = u + move
        if self.last is None:
            self.last = image, move
            return image
        last_image, last_move = self.last
        if self.stored and norm(move) > 2 * norm(last_move):
            self.stored, self.last = 0, None
            return last_image
        self.last = image, move
        length = norm(move - last_move)
        if length <= 1e-10 * norm(move):
            return image
        slot = self.stored % len(self.gram)
        self.stored += 1
        used = min(self.stored, len(self.gram))
        self.move_changes[slot] = (move - last_move) / length
        self.image_changes[slot] = (image - last_image) / length
        changes = self.move_changes[:used]
        self.gram[slot, :used] = self.gram[:used, slot] = changes @ changes[slot]
        mix = np.linalg.solve(self.gram[:used, :used] + 1e-12 * np.eye(used), changes @ move)
        return image - mix @ self.image_changes[:used]
