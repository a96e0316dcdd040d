"""What a job must return: the same solve in one process, with no service and no fault."""

from fedvi_common.problems.site import Site
from fedvi_common.problems.spec import Problem
from fedvi_server.federation.instance import assemble
from fedvi_server.federation.local import LocalPeer
from fedvi_server.solver import loop
from fedvi_server.solver.settings import Settings
from tests.support.deployment import until

# Steps so short that the job neither converges nor stalls, and every one changes the solution.
ENDLESS = {"method": "extragradient", "l0": 1e6, "tol": 0, "max_rounds": 10**9}


def undisturbed(shards, params=None, iterations=None, **settings):
    problem = Problem(params={name: str(value) for name, value in (params or {}).items()})
    own, *others = (Site(str(shard), problem) for shard in shards)
    instance = assemble(own, [*map(LocalPeer, others)], problem)
    return loop.solve(
        instance, Settings.parse(settings), watch=lambda now: now.iteration == iterations
    )


def ended(client, id):
    *_, job = client.watch(id)
    return job


def advance(client, id):
    """Wait until an endless job has got further than it is now."""
    goal = client.job(id).iteration + 5
    until(lambda: client.job(id).iteration >= goal)


def assert_undisturbed_so_far(client, id, shards):
    """End an endless job, and compare it with a run of as many iterations."""
    advance(client, id)
    client.cancel(id)
    while not ended(client, id).status:  # on a busy machine it was broken off inside an iteration
        client.resume(id)
        advance(client, id)
        client.cancel(id)
    result = client.result(id)
    expected = undisturbed(shards, iterations=result.iterations, **ENDLESS)
    assert result.solution.tobytes() == expected.solution.tobytes()
    return result
