"""The merit function, by which a run tells the better of two points.

It is the gap wherever the set's size is the problem's scale. Under a bound such as 1e20, which
stands for none, the gap prefers any overshoot to a point that falls short by a rounding error.
There, and on unbounded sets, the merit is a residual that neither bounds nor F's units affect.
"""

from fedvi_common.arrays import Vector, norm
from fedvi_common.sets import ConvexSet

# A set that is this many times wider than the start is long says nothing about the solution's size.
_LOOSE = 1e3


class Merit:
    def __init__(self, domain: ConvexSet, start: Vector) -> None:
        self.domain = domain
        self.is_gap = domain.diameter <= _LOOSE * max(norm(start), 1.0)

    def __call__(self, z: Vector, value: Vector) -> float:
        if self.is_gap:
            return self.domain.gap(z, value)
        if not (length := norm(value)):
            return 0.0
        # The natural residual, for the step along F that is as long as z itself.
        size = norm(z) or 1.0
        return norm(self.domain.residual(z, value / length * size)) / size * length

    def reach(self, z: Vector) -> float:
        """A guess of the distance from z to a solution, for scaling first steps."""
        if self.is_gap and self.domain.diameter > 0:
            return self.domain.diameter
        return max(norm(z), 1.0)
