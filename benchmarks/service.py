"""The job service under random faults, and under many jobs from many clients."""

import random
import signal
import tempfile
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from pathlib import Path
from typing import Any

import psutil

import fedvi
from benchmarks.rows import Row, main
from fedvi.runs.shard_files import write_shards
from fedvi_common.data import demo_shard, split_shard
from fedvi_common.problems.site import Site
from fedvi_common.problems.spec import Problem
from fedvi_server.federation.instance import assemble
from fedvi_server.federation.local import LocalPeer
from fedvi_server.solver import loop
from fedvi_server.solver.settings import Settings
from tests.support.deployment import Deployment, until

FAULTS = 100
JOBS, CLIENTS = 200, 8

# How often each fault is drawn. A long freeze outlasts the time in which it must be noticed.
FAULT_WEIGHTS = {
    "worker killed": 30,
    "worker stopped": 10,
    "worker frozen briefly": 15,
    "worker frozen long": 3,
    "server killed": 25,
    "server stopped": 10,
    "everything killed": 5,
}
# Each lasts through a few faults.
LONG_JOBS = [
    {"method": "adaptive", "tol": 1e-8},
    {"method": "certified", "max_rounds": 60},
    {"method": "certified-qn", "max_rounds": 60},
    {"method": "lazy-jacobian", "max_rounds": 60},
    {"method": "extragradient", "max_rounds": 300},
    {"method": "golden-ratio", "max_rounds": 300},
    {"method": "sliding", "max_rounds": 60},
]


def run(data: Path) -> list[Row]:
    with tempfile.TemporaryDirectory() as folder:
        shards = tuple(write_shards(split_shard(demo_shard(1200, 30), 3, 1.0), Path(folder)))
        with Deployment(shards, Path(folder)) as deployment:
            return [*_under_faults(deployment, shards), *_under_load(deployment, shards)]


def _under_faults(deployment: Deployment, shards: tuple[Path, ...]) -> list[Row]:
    client, chance = deployment.client, random.Random(0)
    jobs: dict[str, dict[str, Any]] = {}

    def a_job_is_under_way() -> bool:
        active = [job for job in client.jobs() if job.state in ("queued", "running")]
        if len(active) < 2:
            options = LONG_JOBS[len(jobs) % len(LONG_JOBS)]
            jobs[client.submit(params={"radius": 30}, **options).id] = options
        return any(job.rounds for job in active)

    faults = chance.choices([*FAULT_WEIGHTS], [*FAULT_WEIGHTS.values()], k=FAULTS)
    for fault in faults:
        time.sleep(chance.uniform(0, 0.5))
        until(a_job_is_under_way)
        _inflict(fault, deployment, chance)
    outcomes = Counter(_outcome(client, id, shards, 30, options) for id, options in jobs.items())
    on_server = sum(not fault.startswith("worker") for fault in faults)
    what = f"{FAULTS} seeded faults ({on_server} on the server) during {len(jobs)} jobs"
    return [_verdict(what, outcomes)]


def _inflict(fault: str, deployment: Deployment, chance: random.Random) -> None:
    worker = chance.choice(deployment.workers)
    if "frozen" in fault:
        worker.process.send_signal(signal.SIGSTOP)
        time.sleep(10 if "long" in fault else chance.uniform(0.1, 1))
        worker.process.send_signal(signal.SIGCONT)
        return
    victims = {
        "worker": [worker],
        "server": [deployment.server],
        "everything": [deployment.server, *deployment.workers],
    }[fault.split()[0]]
    for victim in victims:
        victim.stop(signal.SIGKILL if "killed" in fault else signal.SIGTERM)
    for victim in victims:
        victim.start()
    for victim in victims:
        victim.serving()


def _under_load(deployment: Deployment, shards: tuple[Path, ...]) -> list[Row]:
    deployment.server.stop(signal.SIGTERM)  # a fresh process has no freed memory to hide growth in
    deployment.server.start()
    deployment.server.serving()
    server = psutil.Process(deployment.server.process.pid)

    def one_client(number: int, jobs: int) -> list[str]:
        with fedvi.Client(deployment.server.address) as client:
            radii = [1 + (number + job) % 5 for job in range(jobs)]
            ids = (client.submit(params={"radius": radius}).id for radius in radii)
            return [_outcome(client, id, shards, r, {}) for id, r in zip(ids, radii, strict=True)]

    def wave(jobs: int) -> Counter[str]:
        with ThreadPoolExecutor(CLIENTS) as pool:
            each = pool.map(one_client, range(CLIENTS), [jobs // CLIENTS] * CLIENTS)
            return Counter(outcome for outcomes in each for outcome in outcomes)

    warm_up = JOBS // 5
    outcomes = wave(warm_up)
    early = server.memory_info().rss / 2**20
    outcomes += wave(JOBS - warm_up)
    late = server.memory_info().rss / 2**20
    return [
        _verdict(f"{outcomes.total()} jobs from {CLIENTS} clients at once", outcomes),
        Row(
            f"Server memory after job {JOBS}, against job {warm_up}",
            f"{late / early:.2f} ({late:.0f} MiB)",
            "at most 1.1",
            late <= 1.1 * early,
        ),
    ]


def _outcome(
    client: fedvi.Client, id: str, shards: tuple[Path, ...], radius: int, options: dict[str, Any]
) -> str:
    """A right result has the bits and the ledger of an undisturbed run in one process."""
    try:
        result = client.result(id)
    except fedvi.FedviError:
        return "lost"
    expected = _undisturbed(shards, radius, Settings.parse(options))
    same_bits = result.solution.tobytes() == expected.solution.tobytes()
    same_cost = result.ledger.total == expected.ledger.total
    return "right" if same_bits and same_cost and result.ledger.agrees else "wrong"


@cache
def _undisturbed(shards: tuple[Path, ...], radius: int, settings: Settings) -> fedvi.Result:
    problem = Problem(params={"radius": str(radius)})
    own, *others = (Site(str(shard), problem) for shard in shards)
    return loop.solve(assemble(own, [*map(LocalPeer, others)], problem), settings)


def _verdict(what: str, outcomes: Counter[str]) -> Row:
    measured = f"{outcomes['wrong']} wrong, {outcomes['lost']} lost"
    return Row(what, measured, "none", outcomes["right"] == outcomes.total())


if __name__ == "__main__":
    main(run)
