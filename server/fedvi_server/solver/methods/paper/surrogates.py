"""The paper's four uncertified surrogates."""

from dataclasses import replace

import numpy as np

from fedvi_common.arrays import Matrix, norm
from fedvi_common.errors import InputError
from fedvi_common.machine import require_memory
from fedvi_common.operator import MAX_JACOBIAN_DIMENSION
from fedvi_server.solver.inner import Linear
from fedvi_server.solver.methods.paper.secants import secant_model
from fedvi_server.solver.methods.paper.viji import (
    Pairs,
    Proposal,
    RegularisedModel,
    Viji,
    VijiState,
)

_LAZY_PERIOD = 5  # iterations, as in the paper


class LocalJacobian(Viji):
    """The server's own Jacobian, which is within beta of the true one."""

    def propose(self, model: RegularisedModel, state: VijiState) -> Proposal:
        own = Linear.of_operator(self.federation.own, model.centre)
        return Proposal(self.solve_model(model, own, model.beta), model.beta, None, state)


class ResidualQuasiNewton(Viji):
    """The server's Jacobian plus a secant model of the rest, which is within 2 beta."""

    keeps_secants = True

    def propose(self, model: RegularisedModel, state: VijiState) -> Proposal:
        own = Linear.of_operator(self.federation.own, model.centre)
        surrogate = with_secants(own, state.secants, model.beta)
        level = 2 * model.beta
        return Proposal(self.solve_model(model, surrogate, level), level, None, state)


class ExactJacobian(Viji):
    """The true Jacobian, at d times the scalars of a vector round."""

    constants = ("l1",)

    def prepare(self) -> None:
        d, instead = self.domain.dimension, "use adaptive or certified, which send only vectors"
        if d > MAX_JACOBIAN_DIMENSION:
            raise InputError(
                f"{self.settings.method} fetches Jacobians up to dimension "
                f"{MAX_JACOBIAN_DIMENSION:,}, not {d:,}; {instead}"
            )
        # Every node's reply may be here at once, beside the sum and a working copy; as much again
        # is left for the rest.
        needed = 2 * 8 * d * d * (len(self.federation.weights) + 2)
        require_memory(needed, f"{self.settings.method} at dimension {d:,}", instead)

    def propose(self, model: RegularisedModel, state: VijiState) -> Proposal:
        return self._propose_with(self.federation.jacobian(model.centre), model, state)

    def _propose_with(
        self, jacobian: Matrix, model: RegularisedModel, state: VijiState
    ) -> Proposal:
        point = self.solve_model(model, Linear.of_matrix(jacobian), 0.0)
        step = point - model.centre
        return Proposal(point, model.l1 * norm(step) / 2, jacobian @ step, state)


class LazyJacobian(ExactJacobian):
    """The true Jacobian of up to four iterations ago."""

    def propose(self, model: RegularisedModel, state: VijiState) -> Proposal:
        jacobian = state.jacobian
        if jacobian is None or state.iteration % _LAZY_PERIOD == 0:
            jacobian = self.federation.jacobian(model.centre)
        return self._propose_with(jacobian, model, replace(state, jacobian=jacobian))


def with_secants(own: Linear, pairs: Pairs, beta: float) -> Linear:
    if not pairs:
        return own
    steps, changes = (np.array(column) for column in zip(*pairs, strict=True))
    return own.plus(*secant_model(steps, changes, beta))
