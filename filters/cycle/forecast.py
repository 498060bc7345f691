"""An ensemble that lives in a vector environment, one member in each sub-environment."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv

from floe_env.envs import FloeVectorEnv
from floe_env.errors import FloeError
from floe_env.state import State

# Model noise is a random walk of velocity, which a few kicks between frames resolve.
_STEPS_PER_KICK = 10
_MOST_KICKS = 5


class Forecaster:
    """Moves the members with the environment's own ``step``, through any wrappers."""

    def __init__(self, env: VectorEnv[Any, Any, Any]) -> None:
        native = getattr(env, "unwrapped", None)
        if not isinstance(native, FloeVectorEnv):
            raise FloeError(
                "env must be the native vector environment, wrapped or not. Make it with "
                "gym.make_vec('FloeCollision1D-v0', num_envs=members)."
            )
        if native.autoreset_mode is AutoresetMode.SAME_STEP:
            raise FloeError(
                "An environment that resets in the same step would lose the members. "
                "Use autoreset_mode='Disabled' or 'NextStep'."
            )
        self.scenario, self.backend, self.members = native.scenario, native.backend, native.num_envs
        self._env, self._native = env, native
        self._no_push = np.zeros(native.action_space.shape or (), dtype=np.float32)
        self._ended = True
        self._diverged = 0

    def diverged(self) -> int:
        """The most members that the environment found broken in a step since the last call."""
        count, self._diverged = self._diverged, 0
        return count

    def advance(self, members: State, steps: int, noise: float, rng: np.random.Generator) -> State:
        """The members ``steps`` solver steps later, with a velocity error of noise·√steps."""
        pieces = min(_MOST_KICKS, -(-steps // _STEPS_PER_KICK)) if noise > 0 else 1
        for piece in range(pieces):
            members = self._step(members, (steps + piece) // pieces, noise, rng)
        return members

    def _step(self, members: State, steps: int, noise: float, rng: np.random.Generator) -> State:
        velocity = members.velocity
        if noise > 0:
            velocity = rng.standard_normal(velocity.shape)
            velocity *= noise * np.sqrt(steps)
            velocity += members.velocity
        if self._ended:
            # The episode only has to be open: the members replace its start below.
            start = self.scenario.random_start(np.random.default_rng(0))
            self._env.reset(options={"position": start.position, "velocity": start.velocity})
        # Editing the state skips the setter's checks, which cost as much as a short step.
        state = self._native.state
        for name in State.__slots__:
            setattr(state, name, getattr(members, name))
        state.velocity = velocity
        usual, self._native.substeps = self._native.substeps, steps
        try:
            _, _, terminated, truncated, info = self._env.step(self._no_push)
        finally:
            self._native.substeps = usual
        self._ended = bool(np.count_nonzero(terminated) or np.count_nonzero(truncated))
        if "diverged" in info:
            self._diverged = max(self._diverged, int(np.count_nonzero(info["diverged"])))
        return replace(self._native.state)
