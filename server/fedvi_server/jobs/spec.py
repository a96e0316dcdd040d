"""What a job asks for: a request laid over the server's own options."""

import hashlib
from dataclasses import replace

from fedvi_common.problems.site import Site
from fedvi_common.wire.messages import problem_from_proto, problem_to_proto
from fedvi_common.wire.stubs.server_pb2 import JobSpec
from fedvi_server.solver.settings import Settings


def complete(asked: JobSpec, site: Site, defaults: Settings) -> JobSpec:
    """The spec as it will run. Raises InputError unless the server's own shard can serve it."""
    own, problem = site.problem, problem_from_proto(asked.problem)
    if problem.name in ("", own.name):
        problem = replace(problem, name=own.name, params=own.params | problem.params)
    site.describe(problem)
    if own_settings := site.family(problem).settings:  # the server's are meant for other problems
        defaults = Settings(max_rounds=defaults.max_rounds, **own_settings)
    settings = Settings.parse({**vars(defaults), **asked.settings})
    chosen = {name: value for name, value in vars(settings).items() if value is not None}
    return JobSpec(
        problem=problem_to_proto(problem),
        settings={name.replace("_", "-"): str(value) for name, value in chosen.items()},
    )


def digest(asked: JobSpec) -> str:
    """Equal for equal requests, in whatever order their maps were written."""
    problem = asked.problem
    parts = problem.name, problem.data_json, problem.set_json
    maps = sorted(problem.params.items()), sorted(asked.settings.items())
    return hashlib.sha256(ascii((parts, maps)).encode()).hexdigest()
