"""The size of a reproduction. `QUICK` runs every experiment of `FULL`, only smaller."""

from dataclasses import dataclass

from fedvi.reproduce.datasets import Sample


@dataclass(frozen=True)
class Scale:
    name: str
    sample: Sample | None  # of each data set
    nodes: int  # that share it
    tol: float
    seeds: int
    heterogeneities: tuple[float, ...]
    reuse_iterations: int
    reuse_betas: tuple[float, ...]
    dimensions: tuple[int, ...]
    rate_iterations: int
    i1_dimension: int
    i1_rounds: int


FULL = Scale(
    name="full",
    sample=None,
    nodes=25,
    tol=1e-3,
    seeds=5,
    heterogeneities=(0.0, 0.25, 0.5, 0.75, 1.0),
    reuse_iterations=40,
    reuse_betas=(0.02, 0.08, 0.2, 0.4, 0.8),
    dimensions=(18, 40, 80, 160, 320),
    rate_iterations=800,
    i1_dimension=100,
    i1_rounds=5000,  # enough for the 2,432 iterations that the paper reports
)

QUICK = Scale(
    name="quick",
    sample=Sample(rows=4000, features=50),
    nodes=5,
    tol=5e-2,
    seeds=1,
    heterogeneities=(0.0, 0.5, 1.0),
    reuse_iterations=25,
    reuse_betas=(0.2, 0.8),
    dimensions=(18, 40, 80),
    rate_iterations=264,
    i1_dimension=6,
    i1_rounds=200,
)
