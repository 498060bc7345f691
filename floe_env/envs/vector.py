"""Many packs of floes as one Gymnasium vector environment, advanced in one backend call."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import compress
from numbers import Integral
from typing import Any

import numpy as np
from gymnasium.utils import seeding
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space
from numpy.typing import ArrayLike, NDArray

from floe_env.envs.base import RENDER_FPS, RENDER_MODES, EpisodeAccess
from floe_env.envs.episodes import Episodes
from floe_env.envs.options import Randomise, read_settings
from floe_env.envs.registration import EPISODE_STEPS
from floe_env.envs.snapshots import Generators, Snapshot
from floe_env.errors import FloeError, unknown_name
from floe_env.files.scenarios import ScenarioSource
from floe_env.physics.backends import Backend
from floe_env.physics.simulation import frame_bytes
from floe_env.physics.state import Array, State
from floe_env.runtime import limits
from floe_env.runtime.atomic import PathArg
from floe_env.tasks.protocol import Mask, Observation, Task

Seeds = int | Sequence[int | None] | None

_NEVER = 2**62


class FloeVectorEnv(EpisodeAccess, VectorEnv):
    """``num_envs`` copies of ``FloeEnv``, which describes the other arguments.

    It gives exactly what ``SyncVectorEnv`` gives over single environments. Every field of
    ``state`` has a leading axis of ``num_envs``. So has each option of ``reset``, unless one
    run's values are meant for all.

    Args:
        max_episode_steps: The length of an episode. ``None`` or -1 means no limit.
        autoreset_mode: Any of Gymnasium's three. With "Disabled", a run that has ended goes on
            until ``reset(options={"reset_mask": mask})``.
    """

    metadata = {  # noqa: RUF012
        "render_modes": RENDER_MODES,
        "render_fps": RENDER_FPS,
        "autoreset_mode": AutoresetMode.NEXT_STEP,
    }

    def __init__(
        self,
        num_envs: int = 1,
        scenario: ScenarioSource = None,
        *,
        task: str | Task = "calm",
        backend: str | Backend | None = None,
        checkpoint: PathArg | None = None,
        render_mode: str | None = None,
        max_episode_steps: int | None = EPISODE_STEPS,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        dimensions: int | None = None,
        randomise: Randomise = None,
        **settings: Any,
    ) -> None:
        physics, task = read_settings(scenario, task, dimensions, settings)
        each = frame_bytes(physics)
        self.num_envs = limits.check_count("num_envs", num_envs, limits.MAX_RUNS, bytes_each=each)
        self._episode_steps = _NEVER
        if max_episode_steps not in (None, -1):
            self._episode_steps = limits.check_count("max_episode_steps", max_episode_steps, _NEVER)
        modes = {mode.value: mode for mode in AutoresetMode}
        if autoreset_mode not in (*modes, *modes.values()):
            raise unknown_name("autoreset_mode", autoreset_mode, modes)
        self.autoreset_mode = AutoresetMode(autoreset_mode)
        self.metadata = {**self.metadata, "autoreset_mode": self.autoreset_mode}

        episodes = Episodes(physics, task, backend, checkpoint, (self.num_envs,), randomise)
        self._attach(episodes, render_mode, batched=True)
        self.single_action_space = episodes.action_space
        self.single_observation_space = episodes.observation_space
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)

        self._rngs = Generators([])
        self._steps = 0
        self._deadlines = np.zeros(self.num_envs, dtype=np.int64)
        # No deadline is earlier.
        self._soonest = 0
        self._awaiting_reset: Mask | None = None
        self._latest: Observation | None = None
        # Draws the noise of readings that are thrown away.
        self._spare_rng = np.random.default_rng(0)

    def reset(
        self, *, seed: Seeds = None, options: dict[str, Any] | None = None
    ) -> tuple[Observation, dict[str, Any]]:
        options = dict(options or {})
        which = self._reset_mask(options.pop("reset_mask", None))
        if not which.all():
            self._take_edits()
            self._episodes.current()
        self._seed(seed, which)
        self._begin(self._episodes.draw_starts(self._rngs_of(which), options, which), which)
        if self._awaiting_reset is not None:
            waiting = self._awaiting_reset & ~which
            self._awaiting_reset = waiting if waiting.any() else None
        return self._observe(which), _masked(self._episodes.info(), which)

    def step(self, actions: ArrayLike) -> tuple[Observation, Array, Mask, Mask, dict[str, Any]]:
        episodes = self._episodes
        self._take_edits()
        episodes.current()
        if self._awaiting_reset is None:
            rewards, terminated, diverged = episodes.step(actions)
            self._steps += 1
        else:
            # A bad action is refused before any start is drawn.
            wishes = episodes.actions.read(actions)
            self._steps += 1
            rewards, terminated, diverged = self._step_or_restart(wishes, self._awaiting_reset)
            self._awaiting_reset = None

        observations, told = self._observe(), episodes.info()
        if terminated is None and diverged is None and not told and self._steps < self._soonest:
            runs = self.num_envs
            return observations, rewards.copy(), np.zeros(runs, bool), np.zeros(runs, bool), told
        truncated = self._deadlines <= self._steps
        faults: dict[str, Any] = {}
        if diverged is not None and diverged.any():
            truncated |= diverged
            faults = _masked({"diverged": diverged}, diverged)
        ended = truncated if terminated is None else truncated | terminated
        if self.autoreset_mode is AutoresetMode.SAME_STEP and np.count_nonzero(ended):
            info = _final_info(observations, _masked(told, ended) | faults, ended)
            self._begin(episodes.draw_starts(self._rngs_of(ended)), ended)
            observations = self._observe(ended)
            info |= _masked(episodes.info())
        else:
            info = _masked(told) | faults if told else faults
            if self.autoreset_mode is AutoresetMode.NEXT_STEP and np.count_nonzero(ended):
                self._awaiting_reset = ended.copy()
        if faults:
            episodes.warn_of_divergence()
        if terminated is None:
            terminated = np.zeros(self.num_envs, bool)
        return observations, rewards.copy(), terminated, truncated, info

    def snapshot(self) -> Snapshot:
        """All that the next steps depend on: floes, task's memory, step counts and generators."""
        self._take_edits()
        steps = (self._steps + self._episode_steps) - self._deadlines
        latest = None if self._latest is None else self._latest.copy()
        own = steps, self._rngs.states(), self._awaiting_reset, latest
        return self._episodes.snapshot(self._lent is not None, *own)

    def restore(self, snapshot: Snapshot) -> None:
        """Go on from a snapshot of as many runs, or from a single environment's in every run."""
        self._episodes.restore(snapshot)
        self._deadlines[:] = (self._steps + self._episode_steps) - snapshot.steps
        self._soonest = int(self._deadlines.min())
        copies, ended = self.num_envs // len(snapshot.generators), snapshot.ended
        self._rngs.restore(snapshot.generators * copies)
        self._lent, self._latest = None, snapshot.observations if copies == 1 else None
        resets_next = ended is not None and self.autoreset_mode is AutoresetMode.NEXT_STEP
        self._awaiting_reset = np.repeat(np.array(ended), copies) if resets_next else None

    def render(self) -> tuple[NDArray[np.uint8], ...] | None:
        pictures = self._draw()
        return None if pictures is None else tuple(pictures)

    def close_extras(self, **kwargs: Any) -> None:
        self._close_screen()

    def _replace(self, batch: State) -> None:
        super()._replace(batch)
        if self._awaiting_reset is not None:
            # A run that the task or a divergence had ended goes on. One that is out of steps ends.
            spent = self._awaiting_reset & (self._deadlines <= self._steps)
            self._awaiting_reset = spent if spent.any() else None

    def _step_or_restart(
        self, actions: NDArray[Any], ended: Mask
    ) -> tuple[Array, Mask | None, Mask | None]:
        """Give the runs that ended a new start in place of this step."""
        episodes = self._episodes
        starts = episodes.draw_starts(self._rngs_of(ended))
        rewards, terminated, diverged = np.zeros(self.num_envs), None, None
        if not ended.all():
            # The starts stand in for the ended runs, which may not be fit to advance.
            episodes.state = episodes.with_starts(episodes.current(), starts, ended)
            rewards, terminated, diverged = episodes.step(actions)
        self._begin(starts, ended)
        return (
            np.where(ended, 0.0, rewards),
            None if terminated is None else terminated & ~ended,
            None if diverged is None else diverged & ~ended,
        )

    def _begin(self, starts: State, which: Mask) -> None:
        self._episodes.begin(starts, None if which.all() else which)
        self._deadlines[which] = self._steps + self._episode_steps
        self._soonest = int(self._deadlines.min())

    def _observe(self, which: Mask | None = None) -> Observation:
        """Observe the marked runs, or all. The others keep their reading, noise and all."""
        self._lent = None
        if self.render_mode == "human":
            self._draw()
        if self._episodes.task.observes_state_alone:
            return self._episodes.observe(self._rngs)
        if which is None:
            self._latest = self._episodes.observe(self._rngs)
        else:
            marked = zip(self._rngs, which.tolist(), strict=True)
            rngs = [rng if is_marked else self._spare_rng for rng, is_marked in marked]
            # A task's observation may be a view of the state, so it is not written to.
            seen = self._episodes.observe(rngs)
            self._latest = (seen if self._latest is None else self._latest).copy()
            self._latest[which] = seen[which]
        return self._latest.copy()

    def _rngs_of(self, which: Mask) -> list[np.random.Generator]:
        return list(compress(self._rngs, which.tolist()))

    def _seed(self, seed: Seeds, which: Mask) -> None:
        """Seed as ``SyncVectorEnv`` does: run i of ``seed=s`` is a single environment's s + i."""
        seeds: Sequence[int | None]
        if seed is None:
            seeds = [None] * self.num_envs
        elif isinstance(seed, int | Integral):
            super().reset(seed=int(seed))
            seeds = range(int(seed), int(seed) + self.num_envs)
        else:
            seeds = [None if each is None else int(each) for each in seed]
        if len(seeds) != self.num_envs:
            raise FloeError(f"Give one seed, or a list of {self.num_envs}, not of {len(seeds)}.")
        if not self._rngs:
            self._rngs = Generators([seeding.np_random(each)[0] for each in seeds])
            return
        for run in np.flatnonzero(which):
            if seeds[run] is not None:
                self._rngs.in_use()[run] = seeding.np_random(seeds[run])[0]

    def _reset_mask(self, given: ArrayLike | None) -> Mask:
        which = np.ones(self.num_envs, dtype=bool) if given is None else np.asarray(given)
        if which.dtype != bool or which.shape != (self.num_envs,) or not which.any():
            raise FloeError(f"reset_mask must be {self.num_envs} booleans, at least one true.")
        return which


def make_vector_env(
    scenario: ScenarioSource = None, num_envs: int = 1, **options: Any
) -> FloeVectorEnv:
    """A native vector environment in the scenario's dimension. See ``FloeVectorEnv``."""
    return FloeVectorEnv(num_envs, scenario, **options)


def _masked(told: dict[str, Any], which: Mask | None = None) -> dict[str, Any]:
    """The values of the marked runs, or of all, each key with its mask as Gymnasium has it."""
    info: dict[str, Any] = {}
    for key, values in told.items():
        if key in info:
            continue
        is_dict, marked = isinstance(values, dict), told.get(f"_{key}")
        if marked is None:
            marked = np.ones(len(next(iter(values.values())) if is_dict else values), dtype=bool)
        if which is not None:
            marked = marked & which
            values = values if is_dict else np.where(marked, values.T, np.zeros_like(values.T)).T
        info[key], info[f"_{key}"] = _masked(values, which) if is_dict else values, marked
    return info


def _final_info(observations: Observation, info: dict[str, Any], ended: Mask) -> dict[str, Any]:
    """The last observation and info of the runs that ended, laid out as Gymnasium does."""
    final = np.full(len(ended), None, dtype=object)
    for run in np.flatnonzero(ended):
        final[run] = observations[run]
    return {
        "final_obs": final,
        "_final_obs": ended.copy(),
        "final_info": info,
        "_final_info": ended.copy(),
    }
