"""Newton's method on the normal map, along a path of ever less smoothed projections."""

import numpy as np

from fedvi_common.arrays import Vector, norm
from fedvi_server.inner.problem import AffineVI, Solution, better
from fedvi_server.inner.smoothing import smooth_projection


def semismooth_newton(vi: AffineVI, start: Solution, steps: int = 6) -> Solution:
    """With no smoothing and no safeguard: from a good start, the active set is soon right."""
    scale = _scale(vi)
    best, u = start, start.point + start.normal / scale
    for _ in range(steps):
        u = u + _newton_step(vi, u, 0.0, scale)
        if not norm(u) < 1e100:
            break
        best = better(best, _unsmoothed(vi, u, scale))
        if vi.solved_by(best):
            break
    return best


def follow_path(vi: AffineVI, start: Solution) -> Solution:
    """Keep the smoothed map's residual within a multiple of mu, and lower mu as it allows."""
    scale = _scale(vi)
    best, u = start, start.point
    width = np.sqrt(len(u))

    def residual(u: Vector, mu: float) -> float:
        x = smooth_projection(vi.domain, u, mu)[0]
        return norm(vi(x) / scale + u - x)

    mu = min(residual(u, 0.0) / width, max(vi.domain.diameter, 1e-300) * 1e6)
    steps, shortest = (300, 1e-9) if vi.plainly_monotone else (40, 1e-3)
    for _ in range(steps):
        step, before = _newton_step(vi, u, mu, scale), residual(u, mu)
        if not norm(step) < 1e100:
            break
        length = 1.0
        while (after := residual(u + length * step, mu)) > (1 - 1e-4 * length) * before:
            length /= 2
            if length < shortest:
                return best
        u = u + length * step
        best = better(best, _unsmoothed(vi, u, scale))
        if vi.solved_by(best):
            break
        if length == 1 or after <= 0.1 * mu:
            mu *= 0.2 if after <= width * mu else 0.5 if after <= 0.5 * before else 1.0
    return best


def _scale(vi: AffineVI) -> float:
    """Converts steps into operator values: the middle of the model's range of slopes."""
    return np.sqrt(vi.size * max(vi.shift, 1e-6 * vi.size))


def _newton_step(vi: AffineVI, u: Vector, mu: float, scale: float) -> Vector:
    x, slope = smooth_projection(vi.domain, u, mu)
    inverse = vi.jacobian.shifted(vi.shift - scale).solver(scale, slope)
    return -inverse(vi(x) + scale * (u - x))


def _unsmoothed(vi: AffineVI, u: Vector, scale: float) -> Solution:
    x = vi.domain.project(u)
    normal = scale * (u - x)
    return Solution(x, normal, norm(vi(x) + normal))
