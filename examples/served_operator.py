"""Solve with one operator in this process, and another in a worker that holds its own file."""

import socket
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from least_squares import LeastSquares
from scipy.optimize import nnls

import fedvi

random = np.random.default_rng(0)
features = random.standard_normal((300, 4))
table = np.column_stack((features, features @ [2, -1, 0.5, 1] + random.standard_normal(300)))
mine = LeastSquares(table[:100], ridge=0.0)

with socket.create_server(("127.0.0.1", 0)) as unused:
    address = f"127.0.0.1:{unused.getsockname()[1]}"

with tempfile.TemporaryDirectory() as folder:
    # On the other site's machine, its owner would type this command.
    theirs = Path(folder, "theirs.txt")
    np.savetxt(theirs, table[100:])
    command = ["fedvi", "worker", theirs, "--problem", "least_squares:build", "--listen", address]
    with subprocess.Popen([sys.executable, "-m", *command], cwd=Path(__file__).parent) as worker:
        try:
            result = fedvi.solve([mine, fedvi.connect(address)], mine.domain, tol=1e-10)
        finally:
            worker.terminate()

print(f"{result.status} in {result.ledger.total.rounds} rounds: {result.solution.round(4)}")
np.testing.assert_allclose(result.solution, nnls(features, table[:, -1])[0], atol=1e-8)
