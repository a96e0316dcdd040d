import numpy as np
import pytest

from fedvi_common.arrays import norm
from fedvi_server.solver.inner import AffineVI, Linear, linear, solve_affine, solve_regularised
from tests.support.random_problems import SET_KINDS, random_monotone_matrix, random_set


def planted(kind, seed, decades, shift):
    """A model whose solution is known: its operator there is minus a normal vector."""
    random = np.random.default_rng(seed)
    d = int(random.integers(3, 30))
    domain, matrix = random_set(kind, d, random), random_monotone_matrix(d, decades, random)
    outside = 10 ** random.uniform(-2, 1) * random.standard_normal(d)
    solution, centre = domain.project(outside), domain.project(np.zeros(d))
    value = 10 ** random.uniform(-4, 0) * (solution - outside)
    value -= (matrix + shift * np.eye(d)) @ (solution - centre)
    vi = AffineVI(
        Linear.of_matrix(matrix), shift, centre, value, domain, lambda s: 1e-5 * shift * s
    )
    return vi, solution


@pytest.mark.parametrize("kind", SET_KINDS)
@pytest.mark.parametrize("seed", range(8))
def test_ill_conditioned_models_are_solved_on_every_set(kind, seed):
    vi, solution = planted(kind, seed, decades=8, shift=1e-7)
    found = solve_affine(vi, vi.centre)
    assert norm(found.point - solution) <= 1e-4 * max(norm(solution - vi.centre), 1e-2)


@pytest.mark.parametrize("kind", SET_KINDS)
@pytest.mark.parametrize("seed", range(3))
def test_the_matrix_free_path_finds_the_same_solution_and_forms_no_matrix(kind, seed, monkeypatch):
    monkeypatch.setattr(linear, "DIRECT_LIMIT", 0)
    vi, solution = planted(kind, seed, decades=4, shift=1e-3)
    matrix = vi.jacobian.matrix
    products_only = Linear(len(matrix), matrix.__matmul__, lambda: pytest.fail("formed a matrix"))
    vi = AffineVI(products_only, vi.shift, vi.centre, vi.value, vi.domain, vi.tolerance)
    assert norm(solve_affine(vi, vi.centre).point - solution) <= 1e-4 * max(norm(solution), 1e-2)


@pytest.mark.parametrize("kind", SET_KINDS)
@pytest.mark.parametrize("l1", [1e-4, 10.0])
def test_a_shift_that_grows_with_the_step_is_solved_for(kind, l1):
    vi, _ = planted(kind, 1, decades=4, shift=1e-3)
    found, shift = solve_regularised(vi, lambda length: l1 * length, vi.centre)
    step = found.point - vi.centre
    value = vi.value + vi.jacobian.matrix @ step + l1 * norm(step) * step
    assert shift == pytest.approx(l1 * norm(step))
    assert norm(found.point - vi.domain.project(found.point - value)) <= 1e-7 * norm(step)
