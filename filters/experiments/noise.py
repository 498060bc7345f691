"""Noises for users' observations, chosen so that the filter best predicts each next one."""

from __future__ import annotations

from dataclasses import replace
from functools import cache

import numpy as np

from filters.cycle.filtering import Cycle
from filters.cycle.forecast import Forecaster
from filters.cycle.update import Method
from filters.experiments.measured import Measured
from floe_env.seeds import Purpose, stream

# The search starts from a velocity error of this share of the speed between two sightings.
_FIRST_SHARE = 0.03
_MODEL_RATIO, _OBS_RATIO = 2.5, 1.5
_MOST_TRIALS = 16
# A trial's work is counted in floe-steps on a line, so that the choice never depends on a clock.
_WORK_PER_TRIAL = 4e8
_WORK_PER_ANALYSIS, _WORK_PER_LOCAL_ANALYSIS, _WORK_PER_PLANE_STEP = 5e5, 5e4, 50
_FEWEST_ANALYSES = 8


def choose_noises(
    measured: Measured,
    forecaster: Forecaster,
    method: Method,
    given: tuple[float | None, float | None],
    seed: int,
) -> tuple[float, float]:
    """(model noise, observation noise): those ``given``, and the likeliest for the rest.

    Short trial runs over the start of the first run climb the likelihood of the innovations, in
    fixed ratios from a first estimate. Where trials would cost too much, that estimate stands.
    """
    model = measured.model_noise(_FIRST_SHARE) if given[0] is None else given[0]
    first = np.array([model, measured.scatter if given[1] is None else given[1]])
    free = [given[0] is None, given[1] is None and not measured.states_every_error]
    count = _affordable_analyses(measured, forecaster.members)

    def noises(rung: tuple[int, int]) -> tuple[float, float]:
        chosen = first * np.array([_MODEL_RATIO, _OBS_RATIO]) ** rung
        if free[1]:
            chosen[1] = max(chosen[1], measured.finest)
        # Two digits are as many as the search can tell, and a user can type them back.
        model, obs = (float(f"{x:.2g}" if f else x) for x, f in zip(chosen, free, strict=True))
        return model, obs

    @cache
    def cost(rung: tuple[int, int]) -> float:
        model_noise, obs_noise = noises(rung)
        case, rng = measured.case(0, obs_noise), stream(seed, Purpose.FILTER, 0, 1)
        trial = replace(method, model_noise=model_noise, smooth=False)
        members = case.members(measured.scenario, forecaster.members, rng)
        history = Cycle(forecaster, case.observations.until(count), trial, rng).run(members)
        surprise = np.log(history.expected) + 0.5 * (history.innovation / history.expected) ** 2
        return np.inf if history.blown_up else float(np.nansum(surprise))

    best, moved = (0, 0), count >= _FEWEST_ANALYSES
    moves = [move for move in ((1, 0), (-1, 0), (0, -1), (0, 1)) if free[move[0] == 0]]
    while moved:
        moved = False
        for move in moves:
            while cost.cache_info().currsize < _MOST_TRIALS:
                beside = (best[0] + move[0], best[1] + move[1])
                if cost(beside) >= cost(best):
                    break
                best, moved = beside, True
    return noises(best)


def _affordable_analyses(measured: Measured, members: int) -> int:
    scenario, time = measured.scenario, measured.tracks.time
    per_step = members * scenario.n_floes * (_WORK_PER_PLANE_STEP if scenario.dimensions > 1 else 1)
    per_analysis = _WORK_PER_ANALYSIS + _WORK_PER_LOCAL_ANALYSIS * scenario.n_floes
    work = np.cumsum(np.diff(time) / scenario.dt * per_step + per_analysis)
    return int(np.searchsorted(work, _WORK_PER_TRIAL))
