"""Saddle values of robust logistic regression, from scikit-learn's reading of the file."""

import numpy as np
import pytest
from sklearn.datasets import load_svmlight_file
from sklearn.preprocessing import normalize

from fedvi_server.solver.loop import solve
from fedvi_server.solver.settings import Settings
from tests.support.instances import logistic


@pytest.mark.parametrize(
    ("name", "radius", "method", "first_gap", "saddle_value"),
    [
        ("a9a", 1, "certified", 0.1812542361, 0.5873026318),
        ("w8a", 1, "certified", 0.1484061494, 0.6589999400),
        ("a9a", 10, "adaptive", 1.8125423610, 0.3378539651),
        ("w8a", 10, "adaptive", 1.4840614935, 0.1928923749),
        ("mushrooms", 10, "adaptive", 1.2335912744, 0.1585455460),
    ],
)
def test_saddle_value(data_dir, name, radius, method, first_gap, saddle_value):
    result = solve(logistic(data_dir / name, radius), Settings(method=method, tol=1e-9))
    features, labels = load_svmlight_file(data_dir / name)
    w, r = np.split(result.solution, 2)
    margins = np.where(labels == labels.max(), 1, -1) * (normalize(features) @ w + r @ w)
    value = np.logaddexp(0, -margins).mean() - radius**2 / 8 * r @ r
    assert result.status == "converged"
    assert result.gap / result.relative_gap == pytest.approx(first_gap, abs=1e-9)
    assert value == pytest.approx(saddle_value, abs=3e-9)
