"""The adaptive method's steps: restart on progress, else a certified step, else more caution."""

from dataclasses import dataclass, replace

import numpy as np

from fedvi_common.arrays import EPSILON, Vector, norm
from fedvi_server.federation import Federation, Sample, Stalled
from fedvi_server.inner.linear import DIRECT_LIMIT
from fedvi_server.merit import Merit
from fedvi_server.methods.adaptive.memory import Memory, Observation
from fedvi_server.methods.adaptive.model import fit
from fedvi_server.methods.adaptive.tangent import Tangential, tangential
from fedvi_server.methods.base import Method, Step
from fedvi_server.methods.proximal import proximal_step
from fedvi_server.settings import Settings

_DECAY = 0.9  # each restart lowers the reference gap by at least this
_HEADROOM = 10  # quasi-Newton gaps zigzag, so the reference stays this far above the last one
_RELATIVE_ERROR = 0.9  # of a certified step; any value below 1 gives the guarantee
_LEAST_ETA = 1e-250  # so that 1 / eta stays finite
_MAX_GROUPS = 32  # more nodes than this share their secants
_INNER_SHARE = 0.3  # of the model's own error, below which solving it better gains nothing


@dataclass(frozen=True)
class AdaptiveState:
    memory: Memory
    anchor: Vector  # the centre of the proximal term
    eta: float
    reference: float  # a gap at or below this restarts
    last_restart: float  # the gap at the last restart
    dissimilarity: float  # of F_1 and F, from 0 to 1
    model_error: float  # of the last prediction, per unit of step


class Adaptive(Method[AdaptiveState]):
    State = AdaptiveState

    def __init__(self, federation: Federation, merit: Merit, settings: Settings) -> None:
        super().__init__(federation, merit, settings)
        self.own = Tangential(federation.own, self.domain)
        nodes = np.flatnonzero(federation.weights)
        count = min(len(nodes), _MAX_GROUPS) if self.domain.dimension <= DIRECT_LIMIT else 0
        self.groups = [nodes[group::count] for group in range(count)]
        self.group_weights = np.array([federation.weights[group].sum() for group in self.groups])

    def init(self, first: Sample) -> AdaptiveState:
        seen = self._observe(first)
        gap, difference = self.merit(first.point, first.value), norm(seen.value - seen.own)
        dissimilarity = min(max(difference / (norm(seen.value) or 1.0), 1e-9), 1.0)
        return AdaptiveState(
            memory=Memory.starting_at(seen),
            anchor=first.point,
            eta=self._least_eta(dissimilarity, gap, first.point),
            reference=gap,
            last_restart=gap,
            dissimilarity=dissimilarity,
            model_error=difference / self.merit.reach(first.point),
        )

    def step(self, state: AdaptiveState) -> Step[AdaptiveState]:
        # Take a proximal step on the model.
        centre, anchor = state.memory.centre, state.anchor
        model = fit(self.own, state.memory, self.group_weights, state.eta)
        slack = _INNER_SHARE * state.model_error
        solution, eta = proximal_step(model, anchor, state.eta, self.domain, slack)
        x = solution.point
        if max(norm(x - anchor), norm(x - centre.point)) <= 4 * EPSILON * norm(x):
            raise Stalled.by_rounding("step")

        # The one round: it measures the gap, tests the step and teaches the model.
        sample = self.evaluate(x, centre.point, meanwhile=lambda: self.own.prepare(solution.point))
        normal = solution.normal
        if shortened := norm(sample.point - x):
            # A regulariser this much larger would have made the step about as short.
            eta *= 1 + shortened / norm(sample.point - centre.point)
            x, normal = sample.point, 0 * normal
        seen, gap = self._observe(sample), self.merit(x, sample.value)
        error = seen.value + normal + eta * (x - anchor)
        certified = norm(error) <= _RELATIVE_ERROR * eta * norm(x - anchor)
        model_error = norm(seen.value - model(x)) / (norm(x - centre.point) or np.inf)
        weight, as_centre = 1 / eta, True

        if gap <= state.reference:
            # Restart.
            eta = self._restart_eta(state, eta, sample.point, gap, model_error)
            reference = min(_DECAY * state.reference, _HEADROOM * gap)
            state = replace(state, anchor=x, eta=eta, reference=reference, last_restart=gap)
        elif certified:
            # A certified step, which brings the anchor nearer to every solution.
            anchor = self.domain.project(anchor - seen.value / eta)
            state = replace(state, anchor=anchor, eta=max(eta / 2, _LEAST_ETA))
        else:
            # Only the model has learnt. Its centre may stay behind only at the anchor: there, a
            # large enough eta always passes the test.
            state, weight = replace(state, eta=2 * eta), 0.0
            much_worse = gap > 2 * state.last_restart
            as_centre = not (much_worse and np.array_equal(centre.point, anchor))

        memory = state.memory.with_observation(seen, as_centre=as_centre)
        return Step(replace(state, memory=memory, model_error=model_error), sample, weight)

    def _restart_eta(
        self, state: AdaptiveState, eta: float, x: Vector, gap: float, model_error: float
    ) -> float:
        least = self._least_eta(state.dissimilarity, gap, x)
        fell = gap <= _DECAY * state.last_restart
        if self.merit.is_gap:
            return max(eta / 4 if fell else eta, least)
        # With no diameter to go by, `least` is a guess, which a model that predicts well overrules.
        if fell or model_error < eta / 4:
            eta *= min(1 / 4, gap / (state.last_restart or 1.0))
        return max(eta, min(least, model_error), _LEAST_ETA)

    def _least_eta(self, dissimilarity: float, gap: float, z: Vector) -> float:
        """Regularisation leaves a gap of about eta D^2 / 2: as much as the model's error will."""
        reach = self.merit.reach(z)
        lever = reach**2 if self.merit.is_gap else reach  # a residual has one length less
        return max(2 * dissimilarity * gap / lever, _LEAST_ETA)

    def _observe(self, sample: Sample) -> Observation:
        weights, parts = self.federation.weights, sample.parts
        groups = np.zeros((len(self.groups), len(sample.point)))
        for mean, group, total in zip(groups, self.groups, self.group_weights, strict=True):
            for node in group:
                mean += weights[node] / total * parts[node]
        values = (tangential(self.domain, v) for v in (sample.value, parts[0], groups))
        return Observation(sample.point, *values)
