"""The rule for a problem that can itself tell how far a point is from its solution."""

from collections.abc import Callable
from dataclasses import replace

from fedvi_server.federation.rounds import Federation, Sample
from fedvi_server.solver.merit import Merit
from fedvi_server.solver.record import Record
from fedvi_server.solver.settings import Settings
from fedvi_server.solver.stopping.rule import Stopping

Distance = Callable[[Sample], float]  # in the problem's own unit, such as standard errors

NEAR = 1e-4  # will do in place of a smaller tol, once rounding allows no more
_PATIENCE = 10  # iterations without a better point


class ByDistance(Stopping):
    """`tol` bounds that distance, which is the record's `error`. The first gap plays no part."""

    def __init__(
        self, federation: Federation, merit: Merit, settings: Settings, distance: Distance
    ) -> None:
        super().__init__(federation, merit, settings)
        self.distance = distance

    def converged(self, record: Record) -> bool:
        is_stuck = record.iteration - record.improved_at >= _PATIENCE
        is_stuck &= self.settings.jacobians == "always"  # or the distance is only a guess
        allowed = max(self.settings.tol, NEAR * is_stuck)
        is_near = record.error is not None and record.error <= allowed
        return is_near or record.gap <= self.settings.abs_tol

    gap_passes = converged

    def relative_error(self, record: Record) -> None:
        return None

    def with_best_of(self, record: Record, samples: list[Sample]) -> Record:
        for sample in samples:
            point = replace(record.with_solution(sample, self.merit), error=self.distance(sample))
            if self.converged(point) or (
                point.merit <= record.merit and not self.converged(record)
            ):
                record = point
        return record

    def concluded(self, record: Record) -> Record:
        if self.federation.booked.total.rounds >= self.settings.max_rounds:
            return record
        return replace(record, improved_at=record.iteration - _PATIENCE)  # it has stalled
