"""The paper's Algorithm 1: test the surrogate along the step, and learn from each failed test."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fedvi_common.arrays import Matrix, Vector, norm
from fedvi_common.operator import LinearMap
from fedvi_server.solver.inner import Linear
from fedvi_server.solver.methods.paper.constants import new_part

# A product is good to about this share of its length, even from finite differences. Without a
# floor, every test of a short enough step fails, and an iteration burns d rounds.
_PRODUCT_ERROR = 1e-7
_MAX_SCALARS = 16_000_000  # in each thin factor; binds only above d = 4000


@dataclass(frozen=True)
class Refined:
    step: Vector
    product: Vector  # the true Jacobian times the step
    directions: Matrix  # U, orthonormal rows
    corrections: Matrix  # H U, where H is the error of the first surrogate
    tests: list[tuple[Vector, Vector]]  # each step that was tested, with its true product


def refine(
    surrogate: Linear,
    solve: Callable[[Linear], Vector],
    true_product: LinearMap,
    l1: float,
    step_rounding: float = 0.0,
) -> Refined:
    """`solve` gives the model's step for a Jacobian, and each `true_product` is one round.

    `step_rounding` is the rounding error of a step. It points anywhere, so no test may fail on it.
    """
    d = surrogate.dimension
    directions, corrections = np.empty((2, 0, d))
    tests: list[tuple[Vector, Vector]] = []
    while True:
        jacobian = surrogate.plus(corrections, directions)
        step = solve(jacobian)
        predicted = jacobian(step)
        fresh = new_part(step, directions)
        if norm(fresh) <= _PRODUCT_ERROR * norm(step) or len(directions) * d > _MAX_SCALARS:
            # The step lies in the learned subspace, where the surrogate is exact.
            return Refined(step, predicted, directions, corrections, tests)

        product = true_product(step)
        tests.append((step, product))
        error = product - predicted
        floor = _PRODUCT_ERROR * max(norm(product), surrogate.size * norm(step))
        if norm(error) <= max(l1 / 2 * norm(step) ** 2, floor, surrogate.size * step_rounding):
            return Refined(step, product, directions, corrections, tests)

        directions = np.vstack((directions, fresh / norm(fresh)))
        corrections = np.vstack((corrections, error / norm(fresh)))
