"""One case through the filter and its baselines."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from filters.cycle.filtering import Cycle, History
from filters.cycle.forecast import Forecaster
from filters.cycle.restitution import RestitutionPrior
from filters.cycle.update import Method
from filters.experiments.case import Case
from filters.experiments.kalman import constant_velocity
from filters.geometry import geometry_of
from floe_env.seeds import Purpose, stream
from floe_env.state import Array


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
        if self.prior is not None:
            start.restitution = self.prior.draw(forecaster.members, rng)
        truth = None if case.truth is None else case.truth.position[0]
        frames = len(observations.time) * (1 + self.baselines)
        cycle = Cycle(forecaster, observations, self.method, rng, self.prior)
        history = cycle.run(start, truth, lambda frame: show((frame + 1) / frames))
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
