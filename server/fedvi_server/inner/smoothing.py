"""Projections with their corners rounded off over a width mu, and their derivatives.

At mu = 0 each is the projection itself. Every derivative is  diag(diagonal) - bend bend'.
"""

from dataclasses import dataclass
from functools import singledispatch

import numpy as np

from fedvi_common.arrays import EPSILON, Vector, norm
from fedvi_common.operator import LinearMap
from fedvi_common.sets import Ball, Box, ConvexSet, Simplex
from fedvi_common.sets.product import blocks

Smoothed = tuple[Vector, Vector, Vector]  # the point, `diagonal` and `bend`


@dataclass(frozen=True)
class Slope:
    """The derivative for a whole product, which has one bend for each block."""

    diagonal: Vector
    bend: Vector
    sizes: list[int]

    def __call__(self, s: Vector) -> Vector:
        starts = np.cumsum([0, *self.sizes[:-1]])
        along = np.add.reduceat(self.bend * s, starts, axis=-1)
        return self.diagonal * s - self.bend * np.repeat(along, self.sizes, axis=-1)


def applies(domain: ConvexSet) -> bool:
    return all(isinstance(factor, Ball | Box | Simplex) for _, factor in blocks(domain))


def smooth_projection(domain: ConvexSet, u: Vector, mu: float) -> tuple[Vector, Slope]:
    pieces = [_smooth(factor, u[block], mu) for block, factor in blocks(domain)]
    point, diagonal, bend = (np.concatenate(column) for column in zip(*pieces, strict=True))
    return point, Slope(diagonal, bend, [factor.dimension for _, factor in blocks(domain)])


def projection_derivative(domain: ConvexSet, u: Vector) -> LinearMap:
    """It acts on the last axis. For a set known only by its projection, it is a difference."""
    if applies(domain):
        return smooth_projection(domain, u, 0.0)[1]
    normal = u - domain.project(u)

    def times(s: Vector) -> Vector:
        if not s.any():
            return s
        step = EPSILON**0.5 * (norm(u) or 1.0) / norm(s)
        moved = u + step * s
        # The difference of normals is exactly zero inside the set.
        return s - (moved - domain.project(moved) - normal) / step

    return lambda s: np.apply_along_axis(times, -1, s)


def _plus(t: Vector, mu: float) -> tuple[Vector, Vector]:
    """How far (t + sqrt(t^2 + 4 mu^2)) / 2 lies above max(t, 0), and its slope."""
    root = np.hypot(t, 2 * mu) + 1e-300
    lift = 2 * mu**2 / (root + np.abs(t))
    return lift, np.where(t > 0, 1 - lift / root, lift / root)


@singledispatch
def _smooth(factor: ConvexSet, u: Vector, mu: float) -> Smoothed:
    raise TypeError(f"{factor} has no smoothing")


@_smooth.register
def _(factor: Box, u: Vector, mu: float) -> Smoothed:
    lift_low, slope_low = _plus(u - factor.lower, mu)
    lift_high, slope_high = _plus(u - factor.upper, mu)
    return factor.project(u) + lift_low - lift_high, slope_low - slope_high, np.zeros_like(u)


@_smooth.register
def _(factor: Ball, u: Vector, mu: float) -> Smoothed:
    if factor.radius == 0:
        return np.zeros_like(u), np.zeros_like(u), np.zeros_like(u)
    length = norm(u)
    lift, slope = _plus(np.array(length - factor.radius), mu)
    divisor = max(length, factor.radius) + lift
    shrink = factor.radius / divisor
    bend = u * np.sqrt(shrink * slope / (divisor * length)) if length else u
    return shrink * u, np.full_like(u, shrink), bend


@_smooth.register
def _(factor: Simplex, u: Vector, mu: float) -> Smoothed:
    # The sum is convex in the threshold, so Newton's method rises to it from the exact one's.
    t = u - u.max() + factor.project(u).max()
    for _ in range(100):
        lift, slope = _plus(t, mu)
        point = np.maximum(t, 0) + lift
        surplus = point.sum() - factor.total
        if surplus <= 1e-14 * factor.total:
            break
        t = t - surplus / slope.sum()
    return point, slope, slope / np.sqrt(slope.sum())
