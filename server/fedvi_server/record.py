"""What the loop learns from the evaluated points: the answer, and whether to trust it."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from fedvi_common.arrays import EPSILON, Vector, norm
from fedvi_common.sets import ConvexSet
from fedvi_server.federation import Sample

# Well above rounding, even for an operator that works in single precision.
_CLEARLY_NEGATIVE = 1e-6


@dataclass(frozen=True)
class Record:
    """`gap` is always the gap measured at `solution`."""

    start: Vector
    start_gap: float
    solution: Vector
    gap: float
    rounding: float  # the error that rounding alone may put into `gap`
    last_point: Vector
    last_value: Vector
    last_size: float
    # Sums over the method's weighted points, of 1, x, F(x) and <F(x), x>.
    weight: float
    point_sum: Vector
    value_sum: Vector
    product_sum: float
    iteration: int = 0
    improved_at: int = 0
    measured_bound: float = np.inf  # the bound when the average was last evaluated
    curvature: float = 0.0  # the most negative <F(a) - F(b), a - b> / |a - b|^2 seen

    @classmethod
    def starting_at(cls, first: Sample, domain: ConvexSet) -> Self:
        z, zero = first.point, np.zeros(domain.dimension)
        gap = domain.gap(z, first.value)
        return cls(z, gap, z, gap, 0.0, z, first.value, first.size, 0.0, zero, zero, 0.0)

    @property
    def relative_gap(self) -> float:
        return self.gap / self.start_gap if self.start_gap else 0.0

    @property
    def average(self) -> Vector:
        return self.point_sum / self.weight

    def average_bound(self, domain: ConvexSet) -> float:
        """A bound on the average's Minty gap that costs no round, but needs monotonicity."""
        if self.curvature < 0 or not self.weight or not domain.bounded:
            return np.inf
        return (self.product_sum + domain.support(-self.value_sum)) / self.weight

    def weighing(self, sample: Sample, weight: float) -> Self:
        return replace(
            self,
            weight=self.weight + weight,
            point_sum=self.point_sum + weight * sample.point,
            value_sum=self.value_sum + weight * sample.value,
            product_sum=self.product_sum + weight * float(sample.value @ sample.point),
        )

    def testing_monotonicity(self, sample: Sample) -> Self:
        step = sample.point - self.last_point
        product = float((sample.value - self.last_value) @ step)
        curvature = self.curvature
        slack = _CLEARLY_NEGATIVE * (sample.size + self.last_size) * norm(step)
        if product < -slack and norm(step) > _CLEARLY_NEGATIVE * norm(sample.point):
            curvature = min(curvature, product / float(step @ step))
        return replace(
            self,
            last_point=sample.point,
            last_value=sample.value,
            last_size=sample.size,
            curvature=curvature,
        )

    def offering(self, sample: Sample, domain: ConvexSet, *, only_if_better: bool) -> Self:
        gap = domain.gap(sample.point, sample.value)
        # The residual compares F with distances to the boundary. Where F is the far larger, it
        # would hide any overshoot, so it is also taken with F scaled to the distance travelled.
        if (
            not domain.bounded
            and 0 < (travelled := norm(sample.point - self.start)) < self.start_gap
        ):
            step = travelled / self.start_gap
            gap = max(gap, domain.gap(sample.point, step * sample.value) / step)
        if only_if_better and gap >= self.gap:
            return self
        reach = domain.diameter + norm(sample.point) if domain.bounded else 1.0
        return replace(
            self,
            solution=sample.point,
            gap=gap,
            rounding=EPSILON * (sample.size * reach + self.start_gap),
            improved_at=self.iteration if gap < self.gap else self.improved_at,
        )
