"""The one solve loop. It owns stopping, limits, progress and checkpoints, for every method."""

import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

from fedvi_common.errors import FedviError, InputError, ShardMismatch
from fedvi_server.blas import one_blas_thread
from fedvi_server.checkpoint import Checkpoint, fields_of, restored
from fedvi_server.federation import Federation, RoundLimit, Sample, Stalled
from fedvi_server.instance import Instance
from fedvi_server.methods import METHODS
from fedvi_server.record import Record
from fedvi_server.result import Measure, Progress, Result, Status
from fedvi_server.settings import Settings

Watch = Callable[[Progress], bool | None]
Save = Callable[[Checkpoint], None]

_HISTORY = ("iteration", "rounds", "scalars", "method_rounds", "method_scalars", "jvp")
_MAY_CHANGE_ON_RESUME = {"tol", "abs_tol", "max_rounds"}
_SAVING_SHARE = 0.1  # of the run's time
_PATIENCE = 8  # iterations without a better gap, once the gap is down to rounding


def solve(
    instance: Instance,
    settings: Settings,
    *,
    watch: Watch | None = None,
    save: Save | None = None,
    resume: Checkpoint | None = None,
) -> Result:
    """Run until the gap is small enough, or until `watch` returns True."""
    with one_blas_thread():
        run = _Run(instance, settings, resume)
        try:
            status, reason = _until_done(run, watch, save)
        except RoundLimit:
            status = "max_rounds"
            reason = f"stopped at {settings.max_rounds} rounds; raise max-rounds"
        except Stalled as stall:
            status, reason = "stalled", str(stall)
        if save:
            save(run.checkpoint())
        return run.result(status, reason)


def _until_done(run: "_Run", watch: Watch | None, save: Save | None) -> tuple[Status, str]:
    next_save = 0.0
    while (ending := run.ending(watch)) is None:
        if save and (started := time.monotonic()) >= next_save:
            save(run.checkpoint())
            next_save = started + (time.monotonic() - started) / _SAVING_SHARE
        booked = run.federation.booked
        try:
            run.iterate()
        except (FedviError, KeyboardInterrupt):
            if save:
                save(replace(run.checkpoint(), ledger=run.federation.broken_off(booked)))
            raise
    return ending


class _Run:
    """`state` and `record` change together, and only when an iteration is complete."""

    def __init__(self, instance: Instance, settings: Settings, resume: Checkpoint | None) -> None:
        self.instance, self.settings, self.domain = instance, settings, instance.domain
        spent = resume.ledger if resume else None
        self.federation = Federation(instance, settings.max_rounds, spent)
        self.method = METHODS[settings.method](self.federation, self.domain, settings)
        self.began = time.monotonic() - (resume.seconds if resume else 0.0)
        self.state: Any
        if resume:
            self._check_same_run(resume)
            self.state = restored(self.method.State, resume.state)
            self.record = restored(Record, resume.record)
            self.history = list(resume.history)
        else:
            first = self.federation.operator(instance.start)
            self.federation.take_samples()
            self.state = self.method.init(first)
            self.record = Record.starting_at(first, self.domain)
            self.history = [self._history_row(self.record)]

    @property
    def target(self) -> float:
        return max(self.settings.tol * self.record.start_gap, self.settings.abs_tol)

    def iterate(self) -> None:
        record = replace(self.record, iteration=self.record.iteration + 1)
        try:
            step = self.method.step(self.state)
        except (RoundLimit, Stalled):
            # The rounds of an unfinished iteration may still have found a better point.
            self.record = self._seeing(self.record)
            raise
        record = self._seeing(record.weighing(step.sample, step.weight))
        with suppress(RoundLimit):  # the next step meets it again
            record = self._measuring_average(record)
        self.history.append(self._history_row(record))
        self.state, self.record = step.state, record

    def _seeing(self, record: Record) -> Record:
        for sample in self.federation.take_samples():
            record = record.testing_monotonicity(sample)
            if self.settings.point == "best":
                record = record.offering(sample, self.domain, only_if_better=True)
        return record

    def _measuring_average(self, record: Record) -> Record:
        """Evaluate F at the average: always for the paper's protocol, else when it looks done."""
        if self.settings.point == "average":
            if not record.weight:
                return record
            record = record.offering(self._at_average(record), self.domain, only_if_better=False)
            return self._seeing(record)
        bound = record.average_bound(self.domain)
        if record.gap > self.target >= bound and 0 < bound < record.measured_bound / 2:
            self._at_average(record)
            return replace(self._seeing(record), measured_bound=bound)
        return record

    def _at_average(self, record: Record) -> Sample:
        return self.federation.operator(self.domain.project(record.average), "monitor")

    def ending(self, watch: Watch | None) -> tuple[Status, str] | None:
        record = self.record
        stop = watch and watch(self._progress())
        if record.gap <= self.target:
            return "converged", ""
        if stop:
            return "cancelled", "stopped on request"
        idle = record.iteration - record.improved_at
        if idle >= _PATIENCE and record.gap <= 16 * record.rounding:
            raise Stalled.by_rounding("gap")
        return None

    def checkpoint(self) -> Checkpoint:
        return Checkpoint(
            settings=self.settings.model_dump(),
            identities=self.instance.identities,
            state=fields_of(self.state),
            record=fields_of(self.record),
            history=self.history[: self.record.iteration + 1],
            ledger=self.federation.ledger(),
            seconds=time.monotonic() - self.began,
        )

    def result(self, status: Status, reason: str) -> Result:
        record, ledger = self.record, self.federation.ledger()
        measure: Measure = "gap" if self.domain.bounded else "residual"
        reached = f"the {measure} is {record.gap:.3g}, {record.relative_gap:.3g} of its first value"
        if record.gap <= self.target:
            status, reason = "converged", ""
        elif status == "stalled" and self.settings.point == "average":
            reason += "; the average lags behind the iterates, so try point = best"
        warnings = []
        if record.curvature < 0:
            warnings.append(
                "F is not monotone: two evaluated points have <F(a) - F(b), a - b> = "
                f"{record.curvature:.3g} |a - b|^2. The {measure} is measured, but the methods "
                "have no guarantee, and a small one shows only a stationary point."
            )
        if ledger.agrees is False:
            warnings.append("The interceptors' scalar counts differ from the model's.")
        columns = map(list, zip(*self.history, strict=True))
        return Result(
            status=status,
            message=f"{reason} ({reached})" if reason else reached,
            method=self.settings.method,
            nodes=len(self.instance.nodes),
            dimension=self.domain.dimension,
            iterations=record.iteration,
            measure=measure,
            gap=record.gap,
            relative_gap=record.relative_gap,
            solution=record.solution.copy(),
            seconds=time.monotonic() - self.began,
            ledger=ledger,
            warnings=warnings,
            history=dict(zip((*_HISTORY, "relative_gap"), columns, strict=True)),
        )

    def _progress(self) -> Progress:
        record, ledger = self.record, self.federation.ledger()
        solution = record.solution.copy()
        return Progress(
            record.iteration, ledger.total.rounds, record.gap, record.relative_gap, solution, ledger
        )

    def _history_row(self, record: Record) -> list[float]:
        method, total = self.federation.booked.method, self.federation.booked.total
        costs = [total.rounds, total.scalars, method.rounds, method.scalars, method.jvp]
        return [record.iteration, *costs, record.relative_gap]

    def _check_same_run(self, saved: Checkpoint) -> None:
        for name, value in self.settings.model_dump().items():
            if name not in _MAY_CHANGE_ON_RESUME and saved.settings.get(name, value) != value:
                raise InputError(
                    f"the run was saved with {name} = {saved.settings[name]}, and cannot "
                    f"continue with {value}"
                )
        nodes, now = self.instance.nodes, self.instance.identities
        if len(saved.identities) != len(now):
            raise InputError(
                f"the run was saved with {len(saved.identities)} nodes, not {len(now)}"
            )
        for node, before, identity in zip(nodes, saved.identities, now, strict=False):
            if before != identity:
                raise ShardMismatch(
                    f"{node.name} holds other data than when the run was saved; "
                    "give it the same shard, and list the nodes in the same order"
                )
