"""Noises for users' observations, chosen so that the filter best predicts each next one."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial

import numpy as np

from filters.ensemble.cycle.forecast import Forecaster
from filters.ensemble.cycle.method import Method
from filters.problems.measured import Measured
from filters.problems.trials import Noises, Trials, affordable_analyses, two_digits

# The search starts from a velocity error of this share of the speed between two sightings.
_FIRST_SHARE = 0.03
_WORK_PER_TRIAL = 3e8
FEWEST_ROUNDS = 8


def first_noises(measured: Measured, given: Mapping[str, float]) -> tuple[Noises, dict[str, float]]:
    """A first estimate, and the least value of each noise that is left to choose."""
    steps = max(1.0, measured.interval / measured.scenario.dt)
    kick = _FIRST_SHARE * measured.speed / np.sqrt(steps)
    least = {"model_noise": 0.0, "obs_noise": two_digits(measured.finest)}
    if measured.states_every_error:
        del least["obs_noise"]
    first = Noises(two_digits(kick), two_digits(measured.scatter))._replace(**given)
    return first, {name: value for name, value in least.items() if name not in given}


def choose_noises(
    measured: Measured,
    forecaster: Forecaster,
    method: Method,
    given: Mapping[str, float],
    parameters: Mapping[str, float],
    seed: int,
) -> Noises:
    """The noises ``given``, and the likeliest for the rest.

    Short trial runs over the start of the first run climb the likelihood of the innovations, in
    fixed ratios from a first estimate. Where trials would cost too much, that estimate stands.
    """
    first, least = first_noises(measured, given)
    observations = measured.problem(0, first.obs_noise).observations
    count = affordable_analyses(observations, forecaster, _WORK_PER_TRIAL)
    if not count or observations.rounds()[count - 1] + 1 < FEWEST_ROUNDS:
        return first
    trials = Trials(forecaster, method, partial(measured.problem, 0), seed)
    return trials.climb(first, least, parameters, count)
