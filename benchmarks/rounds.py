"""Rounds to a relative gap, for the adaptive method and for each baseline at its best."""

import math
import statistics
from collections.abc import Iterable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import cache, partial
from multiprocessing import get_context
from pathlib import Path

from benchmarks.rows import Row, main
from fedvi_server.federation.instance import Instance
from fedvi_server.solver.inner import Linear
from fedvi_server.solver.loop import solve
from fedvi_server.solver.result import Result
from fedvi_server.solver.settings import Settings
from tests.support.instances import generated, logistic

SEEDS = range(5)
TOLERANCES = (1e-3, 1e-6, 1e-10)
LIMITS = {"adaptive": 200, "sliding": 150, "extragradient": 2000, "golden-ratio": 2000}


@dataclass(frozen=True)
class Case:
    name: str
    radius: int
    h: int
    targets: tuple[float, float, float]  # median rounds to each tolerance
    worst_seed: float = math.inf

    def __str__(self) -> str:
        return f"{self.name}, radius {self.radius}, h = {self.h}" if self.radius else self.name

    def instance(self, data: Path, seed: int) -> Instance:
        if self.name == "I1":
            return generated("cubic-bilinear", 8, seed=seed)
        return logistic(data / self.name, self.radius, self.h, seed)


def only(target: int) -> tuple[float, float, float]:
    return math.inf, target, math.inf


CASES = [
    *(Case(name, 1, h, (4, 5, 8)) for name in ("a9a", "w8a") for h in (0, 1)),
    *(Case(name, 10, 0, only(10)) for name in ("a9a", "w8a", "mushrooms")),
    *(Case(name, 10, 1, only(25), worst_seed=50) for name in ("a9a", "w8a", "mushrooms")),
    *(Case(name, 50, h, only(100)) for name in ("a9a", "mushrooms") for h in (0, 1)),
    Case("I1", 0, 0, only(120)),
]


def rounds_to(result: Result, tol: float = 1e-6) -> float:
    curve = zip(result.history["rounds"], result.history["relative_gap"], strict=True)
    return next((rounds for rounds, gap in curve if gap <= tol), math.inf)


def best_of(instance: Instance, method: str, variants: Iterable[dict], limit: int) -> Result:
    """Each variant gets only the rounds that it would need to beat the best so far."""
    results = []
    for variant in variants:
        results.append(solve(instance, Settings(method=method, max_rounds=limit, **variant)))
        limit = int(min(limit, rounds_to(results[-1])))
    return min(results, key=lambda result: (rounds_to(result), result.relative_gap))


def baselines(instance: Instance, limits: dict[str, int]) -> dict[str, Result]:
    """Each runs with its self-tuning step, and with a grid of fixed ones where it has them."""
    slope = Linear.of_operator(instance.own, instance.start).size
    steps = [{"step": 2.5**k / slope} for k in range(9, -2, -1)]
    found = {
        "sliding": best_of(instance, "sliding", [{}, *steps], limits["sliding"]),
        "golden-ratio": best_of(instance, "golden-ratio", [{}], limits["golden-ratio"]),
        "extragradient": best_of(instance, "extragradient", [{}], limits["extragradient"]),
    }
    if (needed := rounds_to(found["extragradient"])) < math.inf:
        fixed = [{"l0": slope * 1.4**k} for k in range(-4, 4)]
        found["extragradient"] = best_of(instance, "extragradient", [{}, *fixed], int(needed))
    return found


def measure(data: Path, case: Case) -> list[dict[str, Result]]:
    """Each seed's runs. Baselines run on seed 0, and on every seed where the race is close."""
    seeds: list[dict[str, Result]] = []
    for seed in SEEDS:
        instance = case.instance(data, seed)
        runs = {"adaptive": solve(instance, Settings(tol=1e-10, max_rounds=LIMITS["adaptive"]))}
        if seed == 0:
            runs |= baselines(instance, LIMITS)
        elif min(rounds_to(seeds[0][m]) for m in LIMITS if m != "adaptive") <= 3 * rounds_to(
            seeds[0]["adaptive"]
        ):
            runs |= baselines(instance, dict.fromkeys(LIMITS, int(rounds_to(runs["adaptive"]))))
        seeds.append(runs)
    return seeds


@cache
def measurements(data: Path) -> dict[Case, list[dict[str, Result]]]:
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        return dict(zip(CASES, pool.map(partial(measure, data), CASES), strict=True))


def shown(rounds: float, method: str = "adaptive") -> str:
    return f"{rounds:,.0f}" if rounds < math.inf else f"over {LIMITS[method]:,}"


def run(data: Path) -> list[Row]:
    rows = []
    for case, seeds in measurements(data).items():
        medians = [
            statistics.median(rounds_to(runs["adaptive"], tol) for runs in seeds)
            for tol in TOLERANCES
        ]
        worst = max(rounds_to(runs["adaptive"]) for runs in seeds)
        target = " / ".join(f"{t:.0f}" if t < math.inf else "-" for t in case.targets)
        if case.worst_seed < math.inf:
            target += f"; worst {case.worst_seed}"
        met = worst <= case.worst_seed and all(
            m <= t for m, t in zip(medians, case.targets, strict=True)
        )
        measured = f"{' / '.join(map(shown, medians))}; worst {shown(worst)}"
        rows.append(Row(str(case), measured, target, met))
    return rows


def against_baselines(data: Path) -> list[Row]:
    rows = []
    for case, seeds in measurements(data).items():
        measured = ", ".join(f"{m} {shown(rounds_to(seeds[0][m]), m)}" for m in LIMITS)
        behind = max(
            rounds_to(runs["adaptive"]) - min(map(rounds_to, runs.values())) for runs in seeds
        )
        if behind > 0:
            measured += f"; a baseline wins by {behind:.0f} on some seed"
        rows.append(Row(str(case), measured, "within 1 of the best", behind <= 1))
    return rows


def plot(data: Path, path: Path) -> None:
    from matplotlib.figure import Figure

    shown_cases = [c for c in CASES if c.name == "a9a" and c.h == 1] + CASES[-1:]
    figure = Figure(figsize=(9, 6.4), layout="constrained")
    for axes, case in zip(figure.subplots(2, 2).flat, shown_cases, strict=True):
        for method in LIMITS:
            history = measurements(data)[case][0][method].history
            axes.loglog(history["rounds"], history["relative_gap"], label=method)
        axes.set(title=str(case), xlabel="rounds", ylabel="relative gap", ylim=(1e-10, 2))
        axes.grid(alpha=0.3)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=4)
    figure.savefig(path, dpi=90)


if __name__ == "__main__":
    main(lambda data: run(data) + against_baselines(data))
