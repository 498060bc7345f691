"""One pack of floes as a Gymnasium environment."""

from __future__ import annotations

import sys
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.wrappers import TimeLimit
from numpy.typing import ArrayLike, NDArray

from floe_env.envs.base import RENDER_FPS, RENDER_MODES, EpisodeAccess
from floe_env.envs.episodes import Episodes, info_of
from floe_env.envs.options import Randomise, read_settings
from floe_env.envs.snapshots import Snapshot, generator_at
from floe_env.files.scenarios import ScenarioSource
from floe_env.physics.backends import Backend
from floe_env.runtime.atomic import PathArg
from floe_env.tasks.protocol import Observation, Task


class FloeEnv(EpisodeAccess, gym.Env[Observation, ArrayLike]):
    """A task on one pack of floes. ``Calm`` and ``Crossing`` describe the two that ship.

    ## Action

    Values past the bounds of a ``Box`` are clipped. A wrong shape, NaN or infinity is an error.

    ## Start

    The task's, or ``reset(options={"position": x, "velocity": v})``. ``spin``, ``angle``, ``time``
    and the parameters of ``State.with_parameters`` are options too. Floes may be in contact, but
    not out of order. In 2D, ``"rest": True`` takes their overlaps as rest overlaps.

    ## End

    The task says what is terminal. An episode is truncated after ``max_episode_steps`` (100), or
    when the run diverges, which also warns, gives a reward of −100 and sets ``info["diverged"]``.

    Args:
        scenario: Anything that ``load_scenario`` takes.
        task: "calm", "crossing", or a ``Task``, of which the environment takes a copy.
        backend: "dem", "cn", another name, or an object with ``advance(state, n_steps)``. Left
            out, it is the model of ``checkpoint``, or else the DEM.
        checkpoint: Weights for a learned backend, in place of the shipped ones.
        render_mode: "human" or "rgb_array".
        dimensions: Set by the id. Left out, the scenario decides.
        randomise: Bounds for parameters that each reset draws, such as ``{"restitution": (0.3,
            0.9)}``. ``info["parameters"]`` has their values.
        **settings: Any scenario setting, and any setting of a task that is given by name.
    """

    metadata = {"render_modes": RENDER_MODES, "render_fps": RENDER_FPS}  # noqa: RUF012

    def __init__(
        self,
        scenario: ScenarioSource = None,
        *,
        task: str | Task = "calm",
        backend: str | Backend | None = None,
        checkpoint: PathArg | None = None,
        render_mode: str | None = None,
        dimensions: int | None = None,
        randomise: Randomise = None,
        **settings: Any,
    ) -> None:
        physics, task = read_settings(scenario, task, dimensions, settings)
        episodes = Episodes(physics, task, backend, checkpoint, (), randomise)
        self._attach(episodes, render_mode, batched=False)
        self._steps = 0
        self._time_limits: list[TimeLimit[Any, Any]] = []
        self.action_space = episodes.action_space
        self.observation_space = episodes.observation_space

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observation, dict[str, Any]]:
        super().reset(seed=seed)
        self._episodes.begin(self._episodes.draw_starts([self.np_random], options))
        self._steps, self._time_limits = 0, _time_limits_around(self) or self._time_limits
        return self._observe(), self._info()

    def step(self, action: ArrayLike) -> tuple[Observation, float, bool, bool, dict[str, Any]]:
        episodes = self._episodes
        if self._lent is not None:
            self._take_edits()
        rewards, terminated, diverged = episodes.step(action)
        self._steps += 1
        observation, reward = self._observe(), rewards.item()
        info = self._info() if episodes.has_info else {}
        if diverged is None:
            return observation, reward, terminated is not None and terminated.item(), False, info
        episodes.warn_of_divergence()
        return observation, reward, False, True, info | {"diverged": True}

    def snapshot(self) -> Snapshot:
        """All that the next steps depend on: floes, task's memory, step count and generator."""
        if is_lent := self._lent is not None:
            self._take_edits()
        return self._episodes.snapshot(is_lent, self._steps, (self.np_random.bit_generator.state,))

    def restore(self, snapshot: Snapshot) -> None:
        """Go on from a snapshot of this environment, or of one with the same task and floes."""
        self._episodes.restore(snapshot)
        steps = snapshot.steps
        self._lent, self._steps = None, steps if type(steps) is int else int(steps[0])
        self._np_random = generator_at(snapshot.generators[0], self._np_random)
        for wrapper in self._time_limits:
            vars(wrapper)["_elapsed_steps"] = self._steps

    def render(self) -> NDArray[np.uint8] | None:
        pictures = self._draw()
        return None if pictures is None else pictures[0]

    def close(self) -> None:
        self._close_screen()

    def _observe(self) -> Observation:
        self._lent = None
        if self.render_mode == "human":
            self._draw()
        return self._episodes.observe((self.np_random,))[0]

    def _info(self) -> dict[str, Any]:
        return info_of(0, self._episodes.info())


def _time_limits_around(env: FloeEnv) -> list[TimeLimit[Any, Any]]:
    """The wrappers that are resetting ``env`` now, and count its steps.

    An environment has no link to its wrappers, so the calls in progress are the only way to them.
    """
    found, frame = [], sys._getframe()
    while frame := frame.f_back:  # type: ignore[assignment]
        if frame.f_code is TimeLimit.reset.__code__ and frame.f_locals["self"].unwrapped is env:
            found.append(frame.f_locals["self"])
    return found
