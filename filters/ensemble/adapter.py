"""A single environment as the process model of filterpy's own filters."""

from __future__ import annotations

from collections import OrderedDict
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from filters.ensemble.constraints import constraints_of
from filters.ensemble.forecast import step_from
from filters.problems.space import space_of
from floe_env.envs import FloeEnv
from floe_env.errors import FloeError
from floe_env.physics.state import Array, State
from floe_env.runtime.limits import MAX_MEMBERS, check_number


class FilterpyModel:
    """``fx`` and ``hx`` for filterpy's ``EnsembleKalmanFilter`` and ``UnscentedKalmanFilter``.

    The state vector is the flattened positions, then the velocities, then in 2D the spins, and
    last the angles of shaped floes. The measurement is the positions.

    Attributes:
        dim_x: The length of the state vector.
        dim_z: The length of a measurement.
        time: When the next ``fx`` starts. Only forcing that changes with time needs it kept up.
    """

    def __init__(self, env: gym.Env[Any, Any]) -> None:
        native = getattr(env, "unwrapped", None)
        if not isinstance(native, FloeEnv):
            raise FloeError("env must be a single environment: gym.make('FloeCollision1D-v0').")
        self._env, self._native, self._scenario = env, native, native.scenario
        self._constraints = constraints_of(self._scenario)
        self._no_push = np.zeros(native.action_space.shape or ())
        self._ended = True
        self._reached: OrderedDict[int, None] = OrderedDict()
        self._turns, self._shaped = self._scenario.dimensions == 2, space_of(self._scenario).shaped
        self.dim_z = self._scenario.n_floes * self._scenario.dimensions
        self.dim_x = 2 * self.dim_z + (self._turns + self._shaped) * self._scenario.n_floes
        self.time = 0.0

    def vector(self, state: State) -> Array:
        """One run's state as filterpy's ``x``."""
        fields = (state.position, state.velocity, state.spin, state.angle if self._shaped else None)
        return np.concatenate([field for field in fields if field is not None], axis=None)

    def state(self, x: ArrayLike) -> State:
        """The inverse of ``vector``."""
        flat = np.array(x, dtype=np.float64).ravel()
        if len(flat) != self.dim_x or not np.isfinite(flat).all():
            raise FloeError(f"x must be {self.dim_x} finite numbers. Make it with vector(state).")
        position, velocity = flat[: 2 * self.dim_z].reshape(2, *self._scenario.floe_shape)
        if not self._turns:
            return State(position, velocity)
        spin, angle = np.split(flat[2 * self.dim_z :], [self._scenario.n_floes])
        angle = angle if self._shaped else np.zeros_like(spin)
        return State(position, velocity, spin, angle, np.array(self.time))

    def hx(self, x: Array) -> Array:
        return x[: self.dim_z]

    def fx(self, x: ArrayLike, dt: float) -> Array:
        """``x`` a time ``dt`` later, by one ``step`` of the environment with no push.

        filterpy's updates know of no constraints, so floes that overlap are first moved apart,
        unless an earlier call left them just so, in the middle of a collision.
        """
        steps = check_number("dt", dt) / self._scenario.dt
        if round(steps) < 1 or abs(steps - round(steps)) > 1e-6 * steps:
            raise FloeError(
                f"dt = {dt:g} is not a whole number of solver steps of {self._scenario.dt:g}. "
                f"Use {max(1, round(steps)) * self._scenario.dt:g}."
            )
        start = self.state(x)
        if (key := hash(start.position.tobytes())) not in self._reached:
            start = self._constraints.repair(start.select(None)).select(0)
        if self._ended:
            self._env.reset()
        result = step_from(self._env, start, start.velocity, round(steps), self._no_push)
        self._ended = result[2] or result[3]
        end = self._native.state
        self._reached.pop(key, None)
        self._reached[hash(end.position.tobytes())] = None
        if len(self._reached) > MAX_MEMBERS:
            self._reached.popitem(last=False)
        return self.vector(end)
