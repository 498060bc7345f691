"""Running a controller: for its scores, or for its trajectory."""

from __future__ import annotations

import time
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from floe_env.control.policy import Policy
from floe_env.envs.episodes import Episodes
from floe_env.envs.registration import EPISODE_STEPS
from floe_env.errors import FloeError, warn
from floe_env.physics.backends import Backend, scenario_of, traits_of
from floe_env.physics.scenario import BaseScenario
from floe_env.physics.simulation import RECORD_EVERY
from floe_env.physics.state import State, with_rows
from floe_env.runtime import limits
from floe_env.runtime.arrays import Array, Mask
from floe_env.runtime.atomic import PathArg
from floe_env.runtime.seeds import Purpose, stream
from floe_env.tasks.shipped import Baseline, Controller, TaskSettings

# Two mean times count as the same within this share. Work goes about as time to the power −2.
SAME_TIME = 0.01
_MOST_TRIES = 6
_SLOWEST_PACE = 0.02


@dataclass(frozen=True, eq=False)
class Outcome:
    """One controller's episodes. A run's values are NaN once it has diverged.

    Attributes:
        rewards: (runs, steps), zero after the end of an episode.
        totals: (runs,) the task's last ``info``. Each is an attribute too, such as ``work``.
        first: (steps, floes, ...) the first run's positions.
        step_seconds: The processor time of one run's environment step.
        pace: A baseline's throttle or speed, as a share of the most.
    """

    rewards: Array
    totals: dict[str, Array]
    first: Array
    step_seconds: float
    pace: float | None = None

    @property
    def returns(self) -> Array:
        return self.rewards.sum(axis=1)

    @property
    def arrived(self) -> Array:
        return self.totals["is_success"]

    def __getattr__(self, name: str) -> Array:
        if name not in vars(self).get("totals", ()):
            raise AttributeError(name)
        return self.totals[name]


class Trial:
    """The same ``runs`` starts for every controller on one backend. Training never sees them."""

    def __init__(
        self, scenario: BaseScenario, task: TaskSettings, backend: Backend, runs: int, seed: int
    ) -> None:
        self._mover, self._features = _ActiveRuns(backend, scenario, runs), task.features(scenario)
        self._episodes = _episodes(task, self._mover, scenario, runs)
        self.starts = starts_of(task, backend, scenario, runs, seed)
        self._noise_seeds = stream(seed, Purpose.OBSERVATION).integers(2**62, size=runs).tolist()
        # Compilation is no part of a step's time.
        backend.advance(self.starts.select([0]), 1)

    def run(self, controller: Controller, pace: float | None = None) -> Outcome:
        episodes, going, previous = self._episodes, self._mover.going, None
        rngs = [np.random.default_rng(seed) for seed in self._noise_seeds]
        episodes.begin(self.starts)
        going[:] = True
        rewards, lost = np.zeros((len(going), EPISODE_STEPS)), np.zeros(len(going), dtype=bool)
        first, steps, seconds = [self.starts.position[0]], 0, []
        for step in range(EPISODE_STEPS):
            began, seen = time.process_time(), episodes.observe(rngs)
            inputs = self._features.of(seen, seen if previous is None else previous)
            earned, ended, diverged = episodes.step(controller(inputs))
            seconds.append(time.process_time() - began)
            # The first step may compile the task's kernels.
            steps += int(going.sum()) * (step > 0)
            rewards[going, step], previous = earned[going], seen
            if going[0]:
                first.append(episodes.current().position[0].copy())
            if diverged is not None:
                lost |= diverged & going
                rewards[diverged & going, step:] = np.nan
            going &= ~(lost if ended is None else lost | ended)
            if not going.any():
                break
        if lost.any():
            episodes.warn_of_divergence()
        totals = {key: np.where(lost, np.nan, each) for key, each in episodes.task_info().items()}
        step_seconds = sum(seconds[1:]) / steps if steps else np.nan
        return Outcome(rewards, totals, np.array(first), step_seconds, pace)

    def beside(
        self, policy: Outcome, baseline: Baseline, earlier: Outcome | None = None
    ) -> Outcome:
        """A baseline's episodes. A slowed one has its pace tuned to the policy's mean time.

        Its ``earlier`` outcome on another backend gives that search its first guess.
        """
        _, controller, pace, power = baseline
        if power is None:
            return self.run(controller(pace), pace)
        seconds = policy.time.mean()

        def better(tried: Outcome) -> float:
            guess = (tried.pace or pace) * (tried.time.mean() / seconds) ** (1 / power)
            return float(np.clip(guess, _SLOWEST_PACE, 1.0)) if np.isfinite(guess) else pace

        def mismatch(tried: Outcome) -> float:
            return abs(tried.time.mean() / seconds - 1)

        tries: list[Outcome] = []
        pace = pace if earlier is None else better(earlier)
        for _ in range(_MOST_TRIES):
            tries.append(self.run(controller(pace), pace))
            if not mismatch(tries[-1]) > SAME_TIME or better(tries[-1]) == pace:
                break
            pace = better(tries[-1])
        return min(tries, key=mismatch)


class _ActiveRuns:
    """A backend that advances only the runs whose episodes have not ended."""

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


def policy_frames(
    policy: Policy | PathArg,
    backend: Backend,
    scenario: BaseScenario,
    start: State,
    steps: int,
    every: int = RECORD_EVERY,
    *,
    seed: int = 0,
) -> Iterator[tuple[int, State]]:
    """As ``simulation.frames``, with the policy acting as it does in its environment.

    A frame that falls on a push shows the batch just before it. ``seed`` is for observation noise.
    """
    policy = policy if isinstance(policy, Policy) else Policy.load(policy)
    steps = limits.check_count("steps", steps, limits.MAX_STEPS)
    every = limits.check_count("every", every, limits.MAX_STEPS)
    check_fit(policy, scenario)
    episodes = _episodes(policy.task, backend, scenario, len(start.position))
    episodes.accept_edits(start)
    episodes.begin(episodes.current())
    rngs = [stream(seed, Purpose.OBSERVATION, run) for run in range(episodes.runs)]
    task, features = episodes.task, policy.features_in(scenario)
    interval = task.substeps

    def play() -> Iterator[tuple[int, State]]:
        state, step, previous = episodes.current(), 0, None
        yield step, start
        while step < steps:
            if step % (interval * task.repeats) == 0:
                episodes.state = state
                seen = episodes.observe(rngs)
                inputs = features.of(seen, seen if previous is None else previous)
                actions, previous = episodes.actions.read(policy.act_on(inputs)), seen
            if step % interval == 0:
                state = task.act(state, actions)
            stride = min(interval - step % interval, every - step % every, steps - step)
            state = backend.advance(state, stride)
            step += stride
            if step % every == 0 or step == steps:
                yield step, state

    return play()


def starts_of(
    task: TaskSettings, backend: Backend, scenario: BaseScenario, runs: int, seed: int
) -> State:
    """The starts on which a policy for ``task`` is scored."""
    runs = limits.check_count("runs", runs, limits.MAX_RUNS)
    rngs = [stream(seed, Purpose.EVALUATION, run) for run in range(runs)]
    return _episodes(task, backend, scenario, runs).draw_starts(rngs)


def _episodes(task: TaskSettings, backend: Backend, scenario: BaseScenario, runs: int) -> Episodes:
    return Episodes(scenario, task.in_scenario(scenario).task(), backend, None, lead=(runs,))


def check_fit(policy: Policy, scenario: BaseScenario) -> None:
    """Refuse a scenario of another size than the policy's, and warn of any other difference."""
    trained_on = policy.scenario.settings()
    if not policy.fits(scenario):
        raise FloeError(
            f"This policy is for {trained_on.get('n_floes')} floes in "
            f"{2 if 'width' in trained_on else 1}D, not {scenario.n_floes} in "
            f"{scenario.dimensions}D. Use its scenario, or train another with `floe control`."
        )
    now = scenario.settings()
    changed = sorted(name for name in now | trained_on if now.get(name) != trained_on.get(name))
    if changed := [name for name in changed if name not in policy.task.ignored]:
        warn(f"This policy was trained with another {', '.join(changed)}, so it may act poorly.")
