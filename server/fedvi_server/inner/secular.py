"""Newton's method on the multipliers of balls: a few linear solves, whatever the conditioning."""

import numpy as np
from numpy.typing import NDArray
from scipy.linalg.lapack import dgesv

from fedvi_common.arrays import Matrix, Vector, norm
from fedvi_common.sets import Ball, Box, ConvexSet
from fedvi_common.sets.product import blocks
from fedvi_server.inner.problem import AffineVI, Solution, better

_MAX_STEPS = 20
_MAX_BALLS = 8  # each costs one more solve a step


def applies(domain: ConvexSet) -> bool:
    """Whether the set is a product of a few balls and of whole spaces."""
    factors = [factor for _, factor in blocks(domain)]
    free = [f for f in factors if isinstance(f, Box) and np.isinf([f.lower, f.upper]).all()]
    balls = [f for f in factors if isinstance(f, Ball)]
    return len(free) + len(balls) == len(factors) and len(balls) <= _MAX_BALLS


def secular_newton(vi: AffineVI, start: Solution) -> Solution:
    balls = [(b, f.radius) for b, f in blocks(vi.domain) if isinstance(f, Ball)]
    moving = np.ones(vi.domain.dimension)
    members = np.zeros((len(balls), len(moving)))
    for member, (block, radius) in zip(members, balls, strict=True):
        member[block] = moving[block] = radius > 0
    radii = np.array([radius for _, radius in balls])
    members, radii = members[radii > 0], radii[radii > 0]

    best, x = start, start.point
    multipliers = np.maximum(members @ (start.normal * x), 0) / radii**2
    for _ in range(_MAX_STEPS):
        # Solve for the correction to x, which keeps the digits of a short step.
        pull = multipliers @ members
        diagonal = np.where(moving, vi.shift + pull, 1.0)
        inverse = vi.jacobian.solver(diagonal, moving.__mul__)
        x = x - moving * inverse(vi(x) + pull * x)
        if not norm(x) < 1e100:
            break
        lengths = np.sqrt(members @ x**2)
        best = better(best, _on_the_set(vi, x, members, radii, multipliers > 0))
        if vi.solved_by(best):
            break

        # radius / |x_j| is nearly linear in the multipliers, where |x_j| itself is not.
        pieces = members * x
        responses = np.array([moving * inverse(piece) for piece in pieces]).reshape(pieces.shape)
        updated = _next_multipliers(
            pieces @ responses.T, lengths**2 * (lengths / radii - 1), multipliers
        )
        # Following the multipliers to first order often saves the last factorisation.
        ahead = x - (updated - multipliers) @ responses
        best = better(best, _on_the_set(vi, ahead, members, radii, updated > 0))
        settled = (np.abs(updated - multipliers) <= 1e-13 * updated).all() and vi.jacobian.direct
        if vi.solved_by(best) or (settled and best.error <= 1e3 * vi.rounding):
            break
        multipliers = updated
    return best


def _on_the_set(
    vi: AffineVI, x: Vector, members: Matrix, radii: Vector, active: NDArray[np.bool_]
) -> Solution:
    lengths = np.sqrt(members @ x**2)
    on_sphere = (active | (lengths > radii)) & (lengths > 0)
    x = x * (1 + np.where(on_sphere, radii / np.maximum(lengths, 1e-300) - 1, 0) @ members)
    x = vi.domain.project(x)
    value = vi(x)
    normal = x * ((on_sphere * np.maximum(-(members @ (value * x)), 0) / radii**2) @ members)
    for block, factor in blocks(vi.domain):
        if factor.diameter == 0:
            normal[block] = -value[block]
    return Solution(x, normal, norm(value + normal))


def _next_multipliers(slopes: Matrix, excess: Vector, current: Vector) -> Vector:
    """Solve m >= 0, slopes (m - current) >= excess, one of them tight, by Murty's pivoting."""
    rhs = excess + slopes @ current
    active = (current > 0) | (excess > 0)
    updated = np.zeros_like(current)
    for _ in range(4 * len(current)):
        updated = np.zeros_like(current)
        if active.any():
            *_, updated[active], singular = dgesv(slopes[active][:, active], rhs[active])
            if singular:
                return np.zeros_like(current)
        wrong = np.flatnonzero(np.where(active, updated < 0, slopes @ updated < rhs))
        if not wrong.size:
            break
        active[wrong[0]] ^= True
    return np.maximum(updated, 0)
