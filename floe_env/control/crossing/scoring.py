"""Crossings of unseen packs, and the pace at which a baseline takes a given time."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from floe_env.control.controllers import Controller
from floe_env.envs.episodes import Episodes, warn_of_divergence
from floe_env.envs.registration import EPISODE_STEPS
from floe_env.physics.backends import Backend, scenario_of, traits_of
from floe_env.physics.scenario import BaseScenario
from floe_env.physics.state import Array, State, with_rows
from floe_env.runtime.seeds import Purpose, stream
from floe_env.tasks.protocol import Mask, Task

# Two mean times count as the same within this share. Work goes about as time to the power −2.
SAME_TIME = 0.01
_MOST_TRIES = 6
_SLOWEST_PACE = 0.02


@dataclass(frozen=True, eq=False)
class Crossings:
    """One controller's episodes. The first five fields are (runs,), and NaN where one diverged.

    Attributes:
        arrived: 1 or 0. A run that does not arrive has the ``time`` and ``work`` of its episode.
        first: (steps, floes, 2) the first run's positions.
        step_seconds: The processor time of one run's environment step.
        pace: The setting of a baseline.
    """

    returns: Array
    arrived: Array
    time: Array
    work: Array
    hard_impacts: Array
    first: Array
    step_seconds: float
    pace: float | None = None


class Trial:
    """The same ``runs`` packs for every controller on one backend. Training never sees them."""

    def __init__(
        self, scenario: BaseScenario, task: Task, backend: Backend, runs: int, seed: int
    ) -> None:
        self._mover = _UnderWay(backend, scenario, runs)
        self._episodes = Episodes(scenario, task, self._mover, None, lead=(runs,))
        self._rngs = [stream(seed, Purpose.EVALUATION, run) for run in range(runs)]
        self._starts = self._episodes.draw_starts(self._rngs)
        # Compilation is no part of a step's time.
        backend.advance(self._starts.select([0]), 1)

    def run(self, controller: Controller, pace: float | None = None) -> Crossings:
        episodes, going = self._episodes, self._mover.going
        episodes.begin(self._starts)
        going[:] = True
        returns, lost = np.zeros(len(going)), np.zeros(len(going), dtype=bool)
        first, steps, seconds = [self._starts.position[0]], 0, []
        for _ in range(EPISODE_STEPS):
            began = time.process_time()
            actions = episodes.actions.read(controller(episodes.observe(self._rngs)))
            rewards, arrived, diverged = episodes.step(actions)
            seconds.append(time.process_time() - began)
            # The first step may compile the task's kernels.
            steps += int(going.sum()) * (len(seconds) > 1)
            returns += going * rewards
            if going[0]:
                first.append(episodes.current().position[0].copy())
            if diverged is not None:
                lost |= diverged & going
            going &= ~(lost if arrived is None else lost | arrived)
            if not going.any():
                break
        if lost.any():
            warn_of_divergence()
        told = episodes.info()
        scores = returns, *(told[key] for key in ("is_success", "time", "work", "hard_impacts"))
        kept: list[Any] = [np.where(lost, np.nan, values) for values in scores]
        kept += [np.array(first), sum(seconds[1:]) / steps if steps else np.nan, pace]
        return Crossings(*kept)

    def timed(
        self, pilot: Callable[[float], Controller], seconds: float, pace: float, power: float
    ) -> Crossings:
        """The crossings of ``pilot`` at the one pace that takes ``seconds`` on average.

        The search starts at ``pace``, and takes the time to go about as pace^−``power``.
        Where no pace up to 1 will do, it gives the nearest.
        """
        tries: list[tuple[float, Crossings]] = []
        for _ in range(_MOST_TRIES):
            crossings = self.run(pilot(pace), pace)
            ratio = crossings.time.mean() / seconds
            tries.append((abs(ratio - 1), crossings))
            better = float(np.clip(pace * ratio ** (1 / power), _SLOWEST_PACE, 1.0))
            if not abs(ratio - 1) > SAME_TIME or better == pace:
                break
            pace = better
        return min(tries, key=lambda each: each[0])[1]


class _UnderWay:
    """A backend that spends nothing on runs that are over."""

    def __init__(self, backend: Backend, scenario: BaseScenario, runs: int) -> None:
        self._backend = backend
        self.scenario, self.traits = scenario_of(backend, scenario), traits_of(backend)
        self.going: Mask = np.ones(runs, dtype=bool)

    def advance(self, state: State, n_steps: int) -> State:
        if self.going.all():
            return self._backend.advance(state, n_steps)
        moved = self._backend.advance(state.select(self.going), n_steps).arrays()
        return State.of_arrays(
            {name: self._merged(old, moved[name]) for name, old in state.arrays().items()}
        )

    def _merged(self, old: Array, new: Array) -> NDArray[Any]:
        field = old.copy() if old.shape[1:] == new.shape[1:] else with_rows(old, new.shape[1])
        field[self.going] = new
        return field
