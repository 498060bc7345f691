"""One problem through the filter and its baselines."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from copy import deepcopy
from dataclasses import dataclass, replace

import numpy as np

from filters.ensemble.cycle.filtering import Cycle
from filters.ensemble.cycle.forecast import Forecaster
from filters.ensemble.cycle.history import History
from filters.ensemble.cycle.method import Method
from filters.ensemble.geometry import geometry_of
from filters.ensemble.parameters.posterior import Posterior
from filters.ensemble.parameters.priors import with_parameters
from filters.problems.kalman import constant_velocity
from filters.problems.problem import Problem
from floe_env.physics.state import Array, State


@dataclass(frozen=True, eq=False)
class Baseline:
    """Positions at every frame, and innovations at every analysis."""

    position: Array
    innovation: Array
    blown_up: int = 0


@dataclass(frozen=True, eq=False)
class Outcome:
    problem: Problem
    history: History
    baselines: dict[str, Baseline]
    posteriors: Sequence[Posterior]


def solve(
    forecaster: Forecaster,
    method: Method,
    problem: Problem,
    posteriors: Sequence[Posterior],
    rng: np.random.Generator,
    *,
    baselines: bool,
    show: Callable[[float], object],
) -> Outcome:
    """``posteriors`` are of the method's priors. ``show`` takes the share that is done.

    What is learnt later, of the parameters or of a doubtful sighting, is kept from the filtered
    tracks. The smoother has a pass of its own with it.
    """
    observations, count = problem.observations, forecaster.members
    start = problem.members(forecaster.scenario, count, rng)
    learnt = {each.prior.name: rng.permutation(each.values(count)) for each in posteriors}
    truth = None if problem.truth is None else problem.truth.position[0]
    frames, again = len(observations.time) * (1 + baselines), deepcopy(rng)

    first = replace(method, smooth=method.smooth and not learnt)
    cycle = Cycle(forecaster, first, observations, start, rng, truth)
    history = cycle.run(lambda at: show((at + 1) / frames), learnt)
    if method.smooth and (learnt or history.overruled.any()):
        informed = with_parameters(start, learnt)
        hindsight = replace(observations, trusted=history.overruled)
        second = Cycle(forecaster, method, hindsight, informed, again, truth).run()
        history.smoothed, history.blown_up = second.smoothed, max(history.blown_up, second.blown_up)
    if not baselines:
        return Outcome(problem, history, {}, posteriors)

    unaided = replace(method, smooth=False)
    cycle = Cycle(forecaster, unaided, observations.withheld(), start, rng)
    free = cycle.run(lambda at: show(0.5 + (at + 1) / frames))
    innovation, found = np.full_like(free.forecast, np.nan), {}
    if observations.operator is None:
        innovation = geometry_of(forecaster.scenario).shortest(observations.value - free.forecast)
        found["kalman"] = _kalman(problem, history, start)
    found["free_run"] = Baseline(free.filtered.mean["position"], innovation, free.blown_up)
    return Outcome(problem, history, found, posteriors)


def _kalman(problem: Problem, history: History, start: State) -> Baseline:
    """It knows of no periodic edge and has no gate, so it gets unbroken tracks with no spikes."""
    unbroken = history.forecast + history.innovation
    value = np.where(np.isfinite(unbroken), unbroken, problem.observations.value)
    value[history.rejected] = np.nan
    return Baseline(*constant_velocity(replace(problem.observations, value=value), start))
