"""One case through the filter and its baselines."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from filters.cycle.filtering import Cycle, History
from filters.cycle.forecast import Forecaster
from filters.cycle.observations import Observations
from filters.cycle.restitution import RestitutionPrior
from filters.cycle.update import Method
from filters.experiments.case import Case
from filters.experiments.kalman import constant_velocity
from filters.geometry import geometry_of
from floe_env.seeds import Purpose, stream
from floe_env.state import Array, State


@dataclass(frozen=True, eq=False)
class Baseline:
    """Positions at every frame, and innovations at every analysis."""

    position: Array
    innovation: Array


@dataclass(frozen=True, eq=False)
class Outcome:
    case: Case
    history: History
    baselines: dict[str, Baseline]


@dataclass(frozen=True, eq=False)
class Runner:
    forecaster: Forecaster
    method: Method
    prior: RestitutionPrior | None
    seed: int
    baselines: bool

    def run(self, case: Case, run: int, show: Callable[[float], object]) -> Outcome:
        """``show`` takes the share of this run that is done."""
        forecaster, observations = self.forecaster, case.observations
        rng = stream(self.seed, Purpose.FILTER, run)
        start = case.members(forecaster.scenario, forecaster.members, rng)
        prior, estimated = self.prior, None
        if prior is not None:
            start.restitution = prior.draw(forecaster.members, rng)
        begun = start
        if prior is not None and case.coarse is not None:
            estimated = self._estimate_first(start, *case.coarse, rng)
            if np.isfinite(estimated[-1]).all():
                begun = replace(start, restitution=estimated[-1])
            prior = None
        truth = None if case.truth is None else case.truth.position[0]
        frames = len(observations.time) * (1 + self.baselines)
        cycle = Cycle(forecaster, observations, self.method, rng, prior)
        history = cycle.run(begun, truth, lambda frame: show((frame + 1) / frames))
        if estimated is not None:
            history.restitution = estimated
        if not self.baselines:
            return Outcome(case, history, {})

        unaided = Cycle(
            forecaster, observations.withheld(), replace(self.method, smooth=False), rng
        )
        free = unaided.run(start, None, lambda frame: show(0.5 + (frame + 1) / frames))
        innovation = np.full_like(free.forecast, np.nan)
        baselines = {}
        if observations.operator is None:
            geometry = geometry_of(forecaster.scenario)
            innovation = geometry.shortest(observations.value - free.forecast)
            # The Kalman filter knows of no periodic edge, so it gets unbroken tracks.
            unbroken = replace(observations, value=history.forecast + history.innovation)
            seen = observations if history.blown_up else unbroken
            baselines["kalman"] = Baseline(*constant_velocity(seen, start))
        baselines["free_run"] = Baseline(free.filtered.mean["position"], innovation)
        return Outcome(case, history, baselines)

    def _estimate_first(
        self, start: State, observations: Observations, most_noise: float, rng: np.random.Generator
    ) -> Array:
        """(analyses + 1, members) restitution, from a pass of its own through coarse tracks."""
        noise = min(self.method.model_noise, most_noise)
        method = replace(self.method, model_noise=noise, smooth=False)
        cycle = Cycle(self.forecaster, observations, method, rng, self.prior)
        return np.asarray(cycle.run(start).restitution)
