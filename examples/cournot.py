"""A Cournot market. Each firm keeps its costs to itself, and the price is shared knowledge."""

import numpy as np

import fedvi

INTERCEPT, SLOPE = 100.0, 2.0  # price = INTERCEPT - SLOPE * total output
COSTS = np.array([10.0, 14.0, 22.0, 70.0])


def market(output):
    """Minus each firm's marginal revenue."""
    return SLOPE * (output.sum() + output) - INTERCEPT


def firm(number):
    """The market plus one firm's marginal cost, scaled so that the mean over firms is the game."""
    own_cost = len(COSTS) * COSTS[number] * np.eye(len(COSTS))[number]
    return lambda output: market(output) + own_cost


firms = [firm(number) for number in range(len(COSTS))]
result = fedvi.solve(firms, fedvi.Box(np.zeros(len(COSTS)), np.inf), tol=1e-10)
print(f"{result.status} in {result.ledger.total.rounds} rounds: {result.solution.round(4)}")

# The closed form. The last firm stays out: its cost is above the other three's price.
price = (INTERCEPT + COSTS[:3].sum()) / 4
np.testing.assert_allclose(result.solution, np.maximum(price - COSTS, 0) / SLOPE, atol=1e-7)
