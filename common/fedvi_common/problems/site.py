"""One node's shard, and the line between what its owner chose and what a request may."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from itertools import chain
from typing import Any

from fedvi_common.data import Shard
from fedvi_common.errors import BadCell, InputError, ShardMismatch
from fedvi_common.operator import Operator
from fedvi_common.problems.catalogue import FAMILIES, family_of, takes_rows
from fedvi_common.problems.family import Family
from fedvi_common.problems.spec import Description, Problem, Setup
from fedvi_common.records import Json

log = logging.getLogger(__name__)


class Site:
    """Files are opened and code is imported here, once, and only as the owner named them.

    A `discreet` site answers other people, so what it finds wrong in a cell goes to its own log.
    """

    def __init__(
        self,
        shard: str | Shard,
        problem: Problem | None = None,
        name: str | None = None,
        *,
        discreet: bool = False,
    ) -> None:
        self.problem = problem or Problem()
        family = family_of(self.problem)
        self.content = shard if isinstance(shard, Shard) else family.load(str(shard))
        self.name = name or (shard.name if isinstance(shard, Shard) else str(shard))
        self.identity = family.identity(self.content)
        self._discreet = discreet
        if discreet:
            for fault in chain(*family.own_faults(self.content)):
                log.warning("%s", fault)

    def describe(self, problem: Problem | None = None, draft: Json | None = None) -> Description:
        family = self.family(problem or self.problem)
        with self._discretion():
            if draft:
                return family.describe_again(self.content, draft)
            description = family.describe(self.content)
        if not self._discreet or (told := family.discreet(description)) == description:
            return description
        if family.problem != self.problem:  # other options may find other faults than at the start
            for fault in family.own_faults(self.content).bad_cells:
                log.warning("%s", fault)
        return told

    def operator(self, setup: Setup | None = None) -> Operator:
        """The operator for a run; without a setup, for the owner's problem on this shard alone."""
        if setup is None:
            setup = Setup(self.problem, self.own_agreement(), 0, self.identity)
        self.require_identity(setup.identity)
        with self._discretion():
            return self.family(setup.problem).operator(self.content, setup)

    def own_agreement(self) -> Json:
        """For the owner's problem on this shard alone."""
        family = self.family(self.problem)
        draft = family.alone(self.name, self.describe())
        return family.settle(draft, lambda part: {self.name: self.describe(None, part)})

    def require_identity(self, identity: str) -> None:
        if identity != self.identity:
            raise ShardMismatch(
                "it now holds other data than when the run began; restart it on the same shard"
            )

    def family(self, asked: Problem) -> Family[Any]:
        own = self.problem
        reads_same_rows = asked.name in FAMILIES and takes_rows(asked.name) and takes_rows(own.name)
        if asked.name != own.name and not reads_same_rows:
            raise InputError(
                f"it was started for {own.name} and cannot serve {asked.name}; "
                "give every node the same --problem"
            )
        return family_of(
            replace(asked, data=own.data.overlay(asked.data), set=asked.set or own.set)
        )

    @contextmanager
    def _discretion(self) -> Iterator[None]:
        try:
            yield
        except BadCell as error:
            if not self._discreet:
                raise
            log.warning("%s", error)
            raise InputError(f"{error.discreet}; that site's log shows where") from None
