"""Chooses among the inner methods: the cheapest first, and the most dependable last."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from fedvi_common.arrays import Vector, norm
from fedvi_server.inner import path, secular, smoothing, splitting
from fedvi_server.inner.problem import AffineVI, Solution

# Below this ratio of the model's size to its shift, projected steps beat a factorisation.
_WELL_CONDITIONED = 30


def solve_affine(vi: AffineVI, guess: Vector) -> Solution:
    """The most accurate solution found. On a model that is not monotone it may be poor."""
    with np.errstate(all="ignore"):
        best = _starting(vi, vi, guess)
        for attempt in _attempts(vi):
            if best.error <= max(vi.allowed(best.point), 8 * vi.rounding):
                break
            best = attempt(vi, best)
    return best


def _attempts(vi: AffineVI) -> Iterator[Callable[[AffineVI, Solution], Solution]]:
    if not vi.jacobian.direct:
        yield lambda vi, start: splitting.projected_steps(vi, start, budget=2000)
    elif vi.size <= _WELL_CONDITIONED * vi.shift:
        yield lambda vi, start: splitting.projected_steps(vi, start, budget=40)
    if secular.applies(vi.domain):
        yield secular.secular_newton
    if not smoothing.applies(vi.domain):
        yield splitting.douglas_rachford
    else:
        yield path.semismooth_newton
        if vi.jacobian.direct:  # the path takes dozens of linear solves
            yield path.follow_path
            yield path.semismooth_newton
    if not vi.jacobian.direct:
        yield splitting.extragradient_steps


def _starting(vi: AffineVI, operator: Callable[[Vector], Vector], guess: Vector) -> Solution:
    """A short projected step from the guess, which finds the constraints that bind there."""
    scale = 4 * vi.size
    u = guess - operator(guess) / scale
    x = vi.domain.project(u)
    normal = scale * (u - x)
    return Solution(x, normal, norm(operator(x) + normal))


def solve_regularised(
    vi: AffineVI, shift_at: Callable[[float], float], guess: Vector
) -> tuple[Solution, float]:
    """Solve with the shift `shift_at(|x - centre|)`, which must not fall as the step grows.

    `vi.shift` is a first guess of it. Returns the solution and its shift.
    """

    def operator(x: Vector) -> Vector:
        step = x - vi.centre
        return vi.value + vi.jacobian(step) + shift_at(norm(step)) * step

    def judged(solution: Solution) -> Solution:
        return replace(solution, error=norm(operator(solution.point) + solution.normal))

    with np.errstate(all="ignore"):
        if vi.size <= _WELL_CONDITIONED * vi.shift or not vi.jacobian.direct:
            best = splitting.projected_steps(vi, Solution(guess, 0 * guess, np.inf), 60, operator)
        else:
            best = _starting(vi, operator, guess)

    # A larger shift gives a shorter step, so the mismatch of logarithms is monotone: bracket it.
    low, high, log_shift = -np.inf, np.inf, np.log(vi.shift)
    last: tuple[float, float] | None = None
    for _ in range(40):
        if vi.solved_by(best) or high - low < 1e-12:
            break
        trial = replace(vi, shift=np.exp(log_shift), tolerance=lambda s: vi.tolerance(s) / 4)
        solution = solve_affine(trial, best.point)
        length = norm(solution.point - vi.centre)
        if solution.error > max(0.1 * trial.shift * length, 8 * trial.rounding):
            low, last = log_shift, None  # too little shift to make the model monotone
            log_shift = min(log_shift + 1.5, (low + high) / 2)
            continue
        if (candidate := judged(solution)).error < best.error:
            best = candidate
        mismatch = np.log(max(shift_at(length), 1e-300)) - log_shift
        low, high = (log_shift, high) if mismatch > 0 else (low, log_shift)
        slope = -1.5
        if last and last[0] != log_shift:
            slope = min((mismatch - last[1]) / (log_shift - last[0]), -1.0)
        last = log_shift, mismatch
        log_shift -= np.clip(mismatch / slope, -10, 10)
        if abs(mismatch) < 1e-13:
            break
        if not low < log_shift < high:
            log_shift = (low + high) / 2
    return best, shift_at(norm(best.point - vi.centre))
