"""The adaptive method's steps: restart on progress, else a certified step, else more caution.

Each iteration solves the VI of  model(x) + eta (x - anchor)  at the server, and evaluates F at the
solution x. Then the first of these applies:

1. The merit at x is below a reference: restart with x as the anchor, and lower eta.
2. x passes the error test of Monteiro and Svaiter: move the anchor by an extragradient step, which
   brings it nearer to every solution, and lower eta.
3. Otherwise raise eta. Only the model has learnt.

Where the nodes have sent their Jacobians at the centre, the model is F's linearisation. Then eta
stays next to nothing, which makes the steps Newton's, for as long as those lower the merit. If the
nodes also report an objective, each such step is instead shortened until it lowers that.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from fedvi_common.arrays import EPSILON, TOO_FAR, Matrix, Vector, max_norm, norm
from fedvi_server.federation.rounds import Sample, Stalled
from fedvi_server.solver.inner import Linear, linear
from fedvi_server.solver.methods.adaptive.descent import End, descent_eta, shortening
from fedvi_server.solver.methods.adaptive.jacobians import price_of_jacobians
from fedvi_server.solver.methods.adaptive.memory import Memory, Observation
from fedvi_server.solver.methods.adaptive.model import Linearisation, fit
from fedvi_server.solver.methods.adaptive.tangent import Tangential, tangential
from fedvi_server.solver.methods.base import Method, Step
from fedvi_server.solver.methods.proximal import LocalModel, proximal_step

_DECAY = 0.9  # each restart lowers the reference by at least this
_HEADROOM = 10  # quasi-Newton merits zigzag, so the reference stays this far above the last one
_RELATIVE_ERROR = 0.9  # of a certified step; any value below 1 gives the guarantee
_ETA_STEP = 2  # down after a certified step, and up after a failure
_RESTART_ETA_STEP = 4  # a restart is better evidence, so eta falls twice as fast
_LEAST_ETA = 1e-250  # so that 1 / eta stays finite
_LEAST_DISSIMILARITY = 1e-9  # a lone node still needs some eta, for a singular model
_MUCH_WORSE = 2  # times the merit at the last restart: no place for the model's centre
_STEP_ROUNDING = 4 * EPSILON  # of the point
_MAX_GROUPS = 32  # more nodes than this share their secants
_INNER_SHARE = 0.3  # of the model's own error, below which solving it better gains nothing
_NEWTON_ETA = 1e-13  # of the Jacobian's largest entry: enough to give a singular one a step
_BARRED = (
    2e-3  # a step that the nodes cut to this share, and to this much of the point, only creeps
)
_NEWTON_FALL = 0.6  # of the merit. Newton's method achieves 1 / e even on an exponential tail.


@dataclass(frozen=True)
class AdaptiveState:
    memory: Memory
    anchor: Vector  # the centre of the proximal term
    eta: float
    reference: float  # a merit at or below this restarts
    last_restart: float  # the merit at the last restart
    dissimilarity: float  # of F_1 and F, from 0 to 1
    model_error: float  # of the last prediction, per unit of step
    jacobian: Matrix | None = None  # F's at the centre, if that was bought
    samples: int = 1  # so far, the first one included
    objective: float | None = None  # at the centre, if it came with the Jacobian


class Adaptive(Method[AdaptiveState]):
    State = AdaptiveState

    def prepare(self) -> None:
        weights = self.federation.weights
        self.own = Tangential(self.federation.own, self.domain)
        self.forms_matrices = self.domain.dimension <= linear.DIRECT_LIMIT
        nodes = np.flatnonzero(weights)
        count = min(len(nodes), _MAX_GROUPS) if self.forms_matrices else 0
        self.groups = [nodes[group::count] for group in range(count)]
        self.group_weights = np.array([weights[group].sum() for group in self.groups])
        self.price = price_of_jacobians(self.federation, self.settings.jacobians)
        self.starts_with_jacobian = self.price.is_due(0)

    def warnings(self) -> list[str]:
        warnings = super().warnings()
        if self.settings.jacobians == "always" and self.price.obstacle:
            warnings.append(f"jacobians = always had no effect, since {self.price.obstacle}.")
        return warnings

    def init(self, first: Sample) -> AdaptiveState:
        seen = self._observe(first)
        merit, difference = self.merit(first.point, first.value), norm(seen.value - seen.own)
        dissimilarity = min(max(difference / (norm(seen.value) or 1.0), _LEAST_DISSIMILARITY), 1.0)
        state = AdaptiveState(
            memory=Memory.starting_at(seen),
            anchor=first.point,
            eta=self._least_eta(dissimilarity, merit, first.point),
            reference=merit,
            last_restart=merit,
            dissimilarity=dissimilarity,
            model_error=difference / self.merit.reach(first.point),
        )
        jacobian = self._jacobian(first) if self.starts_with_jacobian else None
        eta = _newton_eta(jacobian) or state.eta
        return replace(state, jacobian=jacobian, eta=eta, objective=first.objective)

    def step(self, state: AdaptiveState) -> Step[AdaptiveState]:
        if state.jacobian is not None and state.objective is not None:
            return self._descend(state, state.jacobian, state.objective)

        # Take a proximal step on the model.
        centre, anchor = state.memory.centre, state.anchor
        model = self._model(state)
        slack = _INNER_SHARE * state.model_error if state.jacobian is None else 0.0
        solution, eta = proximal_step(model, anchor, state.eta, self.domain, slack)
        x, normal = solution.point, solution.normal
        if max(norm(x - anchor), norm(x - centre.point)) <= _STEP_ROUNDING * norm(x):
            raise Stalled.by_rounding("step")

        # The one round: it measures the merit, tests the step and teaches the model.
        buys = self.price.is_due(state.samples)
        prefetch = partial(self.own.prefetch, x) if self.forms_matrices and not buys else None
        sample = self.evaluate(x, centre.point, prefetch, jacobian=buys)
        if shortened := norm(sample.point - x):
            # A regulariser this much larger would have made the step about as short.
            eta *= 1 + shortened / norm(sample.point - centre.point)
            x, normal = sample.point, 0 * normal
        seen, merit = self._observe(sample), self.merit(x, sample.value)
        error = norm(seen.value + normal + eta * (x - anchor))
        model_error = norm(seen.value - model(x)) / (norm(x - centre.point) or np.inf)
        weight, as_centre = 1 / eta, True

        if merit <= state.reference:
            eta = self._restart_eta(state, eta, x, merit, model_error)
            if merit <= _NEWTON_FALL * state.last_restart:
                eta = _newton_eta(sample.jacobian) or eta
            reference = min(_DECAY * state.reference, _HEADROOM * merit)
            state = replace(state, anchor=x, eta=eta, reference=reference, last_restart=merit)
        elif error <= _RELATIVE_ERROR * eta * norm(x - anchor):
            anchor = self.domain.project(anchor - seen.value / eta)
            state = replace(state, anchor=anchor, eta=max(eta / _ETA_STEP, _LEAST_ETA))
        else:
            # The centre may stay behind only at the anchor: there, a large eta always passes.
            state, weight = replace(state, eta=_ETA_STEP * eta), 0.0
            much_worse = merit > _MUCH_WORSE * state.last_restart
            as_centre = not (much_worse and np.array_equal(centre.point, anchor))
            if state.jacobian is not None:
                # As much as F's slope along the step halves it, where doubling would do nothing.
                slope = norm(state.jacobian @ (x - centre.point)) / (
                    norm(x - centre.point) or np.inf
                )
                state = replace(state, eta=max(state.eta, min(slope, model_error)))

        jacobian = self._jacobian(sample) if as_centre else state.jacobian
        objective = sample.objective if as_centre else state.objective
        state = replace(state, jacobian=jacobian, objective=objective, samples=state.samples + 1)
        memory = state.memory.with_observation(seen, as_centre=as_centre)
        return Step(replace(state, memory=memory, model_error=model_error), sample, weight)

    def _descend(
        self, state: AdaptiveState, hessian: Matrix, objective: float
    ) -> Step[AdaptiveState]:
        z, gradient = state.memory.centre.point, state.memory.centre.value
        x = proximal_step(self._model(state), z, descent_eta(hessian), self.domain, 0.0)[0].point
        while True:
            if norm(x - z) <= _STEP_ROUNDING * norm(x):
                raise Stalled.by_rounding("step")
            sample = self.evaluate(x, z, jacobian=True)
            step = sample.point - z
            creeps = max_norm(step) <= _BARRED * min(max_norm(x - z), 1 + max_norm(z))
            if creeps and TOO_FAR in str(self.federation.recent_not_finite()):
                raise Stalled("a node answers no point beyond this one")
            assert sample.objective is not None
            start, end = (
                End(objective, float(gradient @ step)),
                End(sample.objective, float(sample.value @ step)),
            )
            if (share := shortening(start, end, max_norm(hessian))) is None:
                break
            x = self.domain.project(z + share * step)
        memory = state.memory.with_observation(self._observe(sample), as_centre=True)
        state = replace(state, memory=memory, anchor=sample.point, samples=state.samples + 1)
        return Step(
            replace(state, jacobian=self._jacobian(sample), objective=sample.objective), sample, 0.0
        )

    def _model(self, state: AdaptiveState) -> LocalModel:
        if state.jacobian is not None:
            return Linearisation(state.memory.centre, Linear.of_matrix(state.jacobian))
        return fit(self.own, state.memory, self.group_weights, state.eta)

    def _jacobian(self, sample: Sample) -> Matrix | None:
        return None if sample.jacobian is None else tangential(sample.jacobian, self.domain)

    def _restart_eta(
        self, state: AdaptiveState, eta: float, x: Vector, merit: float, model_error: float
    ) -> float:
        least = self._least_eta(state.dissimilarity, merit, x)
        fell = merit <= _DECAY * state.last_restart
        if self.merit.is_gap:
            return max(eta / _RESTART_ETA_STEP if fell else eta, least)
        # With no diameter to go by, `least` is a guess, which a model that predicts well overrules.
        if fell or model_error < eta / _RESTART_ETA_STEP:
            eta *= min(1 / _RESTART_ETA_STEP, merit / (state.last_restart or 1.0))
        return max(eta, min(least, model_error), _LEAST_ETA)

    def _least_eta(self, dissimilarity: float, merit: float, z: Vector) -> float:
        """Regularisation leaves a gap of about eta D^2 / 2: as much as the model's error will."""
        reach = self.merit.reach(z)
        per_eta = reach**2 if self.merit.is_gap else reach  # a residual has one length less
        return max(2 * dissimilarity * merit / per_eta, _LEAST_ETA)

    def _observe(self, sample: Sample) -> Observation:
        weights, parts = self.federation.weights, sample.parts
        groups = np.zeros((len(self.groups), len(sample.point)))
        for mean, group, total in zip(groups, self.groups, self.group_weights, strict=True):
            for node in group:
                mean += weights[node] / total * parts[node]
        return Observation(
            sample.point, *map(self.domain.tangent, (sample.value, parts[0], groups))
        )


def _newton_eta(jacobian: Matrix | None) -> float:
    """0 if there is no Jacobian to go by."""
    return 0.0 if jacobian is None else _NEWTON_ETA * max_norm(jacobian)
