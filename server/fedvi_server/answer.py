"""From an instance of any family to what its user gets: the reviewed result, and any model."""

from fedvi_common.records import Json
from fedvi_common.regression.family import Regression
from fedvi_server.federation.instance import Instance
from fedvi_server.solver import loop
from fedvi_server.solver.checkpoint import Checkpoint
from fedvi_server.solver.result import Result
from fedvi_server.solver.settings import Settings
from fedvi_server.statistics.fitting import fit


def answer(
    instance: Instance,
    settings: Settings,
    *,
    watch: loop.Watch | None = None,
    save: loop.Save | None = None,
    resume: Checkpoint | None = None,
) -> tuple[Result, Json | None]:
    family = instance.family
    assert family
    if isinstance(family, Regression):
        result, model = fit(instance, family, settings, watch, save, resume)
        return result.reviewed(instance), model
    result = loop.solve(instance, settings, watch=watch, save=save, resume=resume)
    return result.reviewed(instance), family.model(instance.agreement, result.solution)
