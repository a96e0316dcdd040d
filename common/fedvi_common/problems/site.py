"""One node's shard, and the line between what its owner chose and what a request may."""

from dataclasses import replace
from typing import Any

from fedvi_common.data import Shard
from fedvi_common.errors import InputError, ShardMismatch
from fedvi_common.operator import Operator
from fedvi_common.problems.catalogue import FAMILIES, family_of, takes_rows
from fedvi_common.problems.family import Family
from fedvi_common.problems.spec import Description, Problem, Setup


class Site:
    """Files are opened and code is imported here, once, and only as the owner named them."""

    def __init__(
        self, shard: str | Shard, problem: Problem | None = None, name: str | None = None
    ) -> None:
        self.problem = problem or Problem()
        family = family_of(self.problem)
        self.content = shard if isinstance(shard, Shard) else family.load(str(shard))
        self.name = name or (shard.name if isinstance(shard, Shard) else str(shard))
        self.identity = family.identity(self.content)

    def describe(self, problem: Problem | None = None) -> Description:
        return self.family(problem or self.problem).describe(self.content)

    def operator(self, setup: Setup | None = None) -> Operator:
        """The operator for a run; without a setup, for the owner's problem on this shard alone."""
        if setup is None:
            agreement = self.family(self.problem).alone(self.name, self.describe())
            setup = Setup(self.problem, agreement, 0, self.identity)
        self.require_identity(setup.identity)
        return self.family(setup.problem).operator(self.content, setup)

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
