"""An ensemble that lives in a vector environment, one member in each sub-environment."""

from __future__ import annotations

from dataclasses import fields, replace
from math import sqrt
from operator import attrgetter
from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv

from filters.problems.space import space_of
from floe_env.envs import FloeVectorEnv
from floe_env.errors import FloeError
from floe_env.physics.backends import Backend, backend_name
from floe_env.physics.plane.scenario import Scenario2D
from floe_env.physics.scenario import BaseScenario
from floe_env.physics.state import Array, State
from floe_env.runtime import limits
from floe_env.runtime.arrays import Mask
from floe_env.runtime.atomic import PathArg

# Over no more steps than this, one kick stands for the random walk of velocity.
_STEPS_PER_KICK = 10
_FIELDS = tuple(field.name for field in fields(State))
_ALL_FIELDS = attrgetter(*_FIELDS)


class Forecaster:
    """Moves the members with the environment's own ``step``, through any wrappers.

    An analysis needs a number for every floe of every member. So a floe that a member has lost
    over an open edge coasts on outside, where the backend would have NaN.
    """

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
        limits.check_count("num_envs", native.num_envs, limits.MAX_MEMBERS, least=2)
        self.scenario, self.backend, self.members = native.scenario, native.backend, native.num_envs
        self.name = backend_name(self.backend)
        if self.name in ("LineDEM", "PlaneDEM"):
            self.name = "dem"
        self.space = space_of(self.scenario)
        self._env, self._native = env, native
        self._no_push = np.zeros(native.action_space.shape or ())
        self._ended = True
        self._diverged = 0

    def diverged(self) -> int:
        """The most members that the environment found broken in a step since the last call."""
        count, self._diverged = self._diverged, 0
        return count

    def advance(self, members: State, steps: int, noise: float, rng: np.random.Generator) -> State:
        """The members ``steps`` solver steps later, with a velocity error of noise·√steps.

        A long step gets a third of that variance before it and the rest after. Position then
        spreads as it would under a kick at every solver step.
        """
        before = 1.0 if steps <= _STEPS_PER_KICK else 1 / 3
        afloat = self.afloat(members)
        if self.space.shaped and afloat.spin is not None:
            # A push on an outline turns it too, by about as much at its rim.
            turn = noise * sqrt(steps) / self.scenario.radii
            afloat = replace(
                afloat, spin=afloat.spin + turn * rng.standard_normal(afloat.spin.shape)
            )
        velocity = _kicked(afloat.velocity, noise * sqrt(before * steps), rng)
        moved = self._step(afloat, velocity, steps)
        moved.velocity = _kicked(moved.velocity, noise * sqrt((1 - before) * steps), rng)
        if not self.space.open or not (gone := np.isnan(moved.position[..., 0])).any():
            return moved
        return merged(gone, drifted(members, steps * self.scenario.dt), moved)

    def afloat(self, members: State) -> State:
        """The members as a backend takes them, with NaN for a floe that is outside."""
        if not self.space.open:
            return members
        nowhere = members.map(lambda values: np.full((1,) * values.ndim, np.nan))
        return merged(self.space.outside(members.position), nowhere, members)

    def _step(self, members: State, velocity: Array, steps: int) -> State:
        if self._ended:
            self._open_episode(members)
        _, _, terminated, truncated, info = step_from(
            self._env, members, velocity, steps, self._no_push
        )
        self._ended = bool(np.count_nonzero(terminated) or np.count_nonzero(truncated))
        if "diverged" in info:
            self._diverged = max(self._diverged, int(np.count_nonzero(info["diverged"])))
        # The next step edits the environment's own State, and a wrapper may have put lists in it.
        moved = shallow_copy(self._native._lend(keep_memory=False))
        moved.position, moved.velocity = np.asarray(moved.position), np.asarray(moved.velocity)
        return moved

    def _open_episode(self, members: State) -> None:
        """Reset to any valid start, since the members replace it. A random one is slow to pack."""
        position = members.position[0]
        if isinstance(self.scenario, Scenario2D) and self.scenario.edges == "open":
            position = np.full_like(position, np.nan)
        still = np.zeros_like(position)
        try:
            self._env.reset(options={"position": position, "velocity": still})
        except FloeError:
            position = self.scenario.random_start(np.random.default_rng(0)).position
            self._env.reset(options={"position": position, "velocity": still})


def ensemble_env(
    scenario: BaseScenario, members: int, backend: str | Backend, checkpoint: PathArg | None
) -> FloeVectorEnv:
    """An environment with a run for each member, which never ends or resets by itself."""
    endless: dict[str, Any] = {"max_episode_steps": None, "autoreset_mode": "Disabled"}
    return FloeVectorEnv(members, scenario, backend=backend, checkpoint=checkpoint, **endless)


def shallow_copy(state: State) -> State:
    """A ``State`` of the same arrays, made several times as fast as by ``dataclasses.replace``."""
    return State(*_ALL_FIELDS(state))


def step_from(env: Any, start: State, velocity: Array, steps: int, action: Array) -> Any:
    """What ``env.step`` returns, from ``start`` at this ``velocity``, over ``steps`` substeps."""
    native = env.unwrapped
    # Editing the state skips the setter's checks, which cost as much as a short step.
    state = native._lend(keep_memory=False)
    for name in _FIELDS:
        setattr(state, name, getattr(start, name))
    state.velocity, state.parameters = velocity, dict(start.parameters)
    usual = native.substeps
    if steps == usual:
        return env.step(action)
    native.substeps = steps
    try:
        return env.step(action)
    finally:
        native.substeps = usual


def drifted(state: State, seconds: float) -> State:
    """The batch a short time away, as x + v·Δt."""
    if seconds == 0:
        return state
    return replace(state, position=state.position + seconds * state.velocity)


def merged(which: Mask, chosen: State, others: State) -> State:
    """In a plane, the ``others`` with the floes ``which`` taken from the ``chosen``."""

    def pick(first: Array | None, second: Array | None) -> Array | None:
        return second if first is None or second is None else np.where(which, first, second)

    return replace(
        others,
        position=np.where(which[..., None], chosen.position, others.position),
        velocity=np.where(which[..., None], chosen.velocity, others.velocity),
        spin=pick(chosen.spin, others.spin),
        angle=pick(chosen.angle, others.angle),
    )


def _kicked(velocity: Array, deviation: float, rng: np.random.Generator) -> Array:
    if deviation == 0:
        return velocity
    kicked = rng.standard_normal(velocity.shape)
    kicked *= deviation
    kicked += velocity
    return kicked
