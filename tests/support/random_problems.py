"""A seeded family of monotone problems that share no structure with the data sets.

F(z) = (P + K) z + C' tanh(C z) + b, where P is positive semidefinite of random rank and
conditioning, and K is skew. The nodes hold F plus linear deviations that sum to zero, so a node's
own operator need not be monotone.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

import fedvi
from fedvi_common.arrays import Matrix, Vector

SET_KINDS = ("ball", "box", "simplex", "product", "orthant", "free", "custom")


@dataclass(frozen=True)
class RandomOperator:
    matrix: Matrix
    ridges: Matrix
    offset: Vector
    scale: float = 1.0

    def __call__(self, z: Vector) -> Vector:
        bent = self.ridges.T @ np.tanh(self.ridges @ z)
        return self.scale * (self.matrix @ z + bent + self.offset)

    def jacobian(self, z: Vector) -> Matrix:
        bent = (self.ridges.T * (1 - np.tanh(self.ridges @ z) ** 2)) @ self.ridges
        return self.scale * (self.matrix + bent)


def random_set(kind: str, d: int, random: np.random.Generator) -> Any:
    size = 10 ** random.uniform(-1, 1)
    lower = -size * random.random(d)
    third = max(d // 3, 1)
    half_space = np.ones(d) / np.sqrt(d)
    return {
        "ball": lambda: fedvi.Ball(d, size),
        "box": lambda: fedvi.Box(lower, lower + size * (0.1 + random.random(d))),
        "simplex": lambda: fedvi.Simplex(d, size),
        "product": lambda: fedvi.Product(
            fedvi.Ball(third, size), fedvi.Simplex(third), fedvi.Box(lower[2 * third :], size)
        ),
        "orthant": lambda: fedvi.Box(np.zeros(d), np.inf),
        "free": lambda: fedvi.Box(np.full(d, -np.inf), np.inf),
        "custom": lambda: fedvi.CustomSet(d, lambda z: z - max(half_space @ z, 0) * half_space),
    }[kind]()


def random_monotone_matrix(d: int, decades: float, random: np.random.Generator) -> Matrix:
    basis = np.linalg.qr(random.standard_normal((d, d))).Q
    spectrum = np.logspace(0, -decades, d) * (random.random(d) < random.choice([0.0, 0.7, 1.0]))
    skew = random.standard_normal((d, d)) / np.sqrt(d)
    coupling = random.choice([0.0, 0.03, 1.0]) if spectrum.any() else 1.0
    return (basis * spectrum) @ basis.T + coupling * (skew - skew.T)


def random_problem(seed: int) -> tuple[list[RandomOperator], Any]:
    random = np.random.default_rng(seed)
    d, nodes = int(random.integers(3, 41)), int(random.choice([2, 3, 5, 9]))
    domain = random_set(SET_KINDS[seed % len(SET_KINDS)], d, random)
    matrix = random_monotone_matrix(d, random.uniform(0, 4), random)
    ridges = random.choice([0.0, 1.0]) * random.standard_normal((d // 2 + 1, d)) / np.sqrt(d)

    # Plant a solution, so that one exists on unbounded sets too.
    outside = 10 ** random.uniform(-2, 0.5) * random.standard_normal(d)
    solution = domain.project(outside)
    pull = random.choice([0.0, 0.001, 0.1]) * (solution - outside)
    offset = pull - RandomOperator(matrix, ridges, np.zeros(d))(solution)

    spread = random.choice([0.01, 0.1, 1.0]) / np.sqrt(d)
    deviations = spread * random.standard_normal((nodes, d + 1, d))
    deviations -= deviations.mean(axis=0)
    scale = 10 ** random.uniform(-3, 3)
    operators = [RandomOperator(matrix + e[1:], ridges, offset + e[0], scale) for e in deviations]
    return operators, domain
