"""A zero-sum game whose payoff is the mean of three parties' private estimates."""

import numpy as np
from scipy.optimize import linprog

import fedvi

ROWS, COLUMNS = 6, 5
estimates = np.random.default_rng(1).standard_normal((3, ROWS, COLUMNS))


def game(payoff):
    """x minimises x.payoff.y and y maximises it, so y's gradient takes a minus sign."""
    return lambda z: np.concatenate((payoff @ z[ROWS:], -payoff.T @ z[:ROWS]))


strategies = fedvi.Product(fedvi.Simplex(ROWS), fedvi.Simplex(COLUMNS))
result = fedvi.solve([game(payoff) for payoff in estimates], strategies, tol=1e-10)
x, y = result.solution[:ROWS], result.solution[ROWS:]
pooled = estimates.mean(axis=0)
print(f"{result.status} in {result.ledger.total.rounds} rounds: value {x @ pooled @ y:.6f}")

# The same value from a linear programme, which needs all the estimates in one place.
programme = linprog(
    c=[0] * ROWS + [1],
    A_ub=np.column_stack((pooled.T, -np.ones(COLUMNS))),
    b_ub=np.zeros(COLUMNS),
    A_eq=[[1] * ROWS + [0]],
    b_eq=[1],
    bounds=[(0, None)] * ROWS + [(None, None)],
)
np.testing.assert_allclose(x @ pooled @ y, programme.fun, atol=1e-8)
