"""A single environment as the process model of filterpy's own filters."""

from __future__ import annotations

from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from filters.geometry import geometry_of
from floe_env.envs import FloeEnv
from floe_env.errors import FloeError
from floe_env.limits import check_number
from floe_env.state import Array, State


class FilterpyModel:
    """``fx`` and ``hx`` for filterpy's ``EnsembleKalmanFilter`` and ``UnscentedKalmanFilter``.

    The state vector is the flattened positions, then the velocities, then in 2D the spins. The
    measurement is the positions.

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
        self._geometry = geometry_of(self._scenario)
        self._no_push = np.zeros(native.action_space.shape or (), dtype=np.float32)
        self._ended = True
        self._turns = self._scenario.dimensions == 2
        self.dim_z = self._scenario.n_floes * self._scenario.dimensions
        self.dim_x = 2 * self.dim_z + self._turns * self._scenario.n_floes
        self.time = 0.0

    def vector(self, state: State) -> Array:
        """One run's state as filterpy's ``x``."""
        fields = (state.position, state.velocity, state.spin)
        return np.concatenate([field for field in fields if field is not None], axis=None)

    def state(self, x: ArrayLike) -> State:
        """The inverse of ``vector``."""
        flat = np.array(x, dtype=np.float64).ravel()
        if len(flat) != self.dim_x or not np.isfinite(flat).all():
            raise FloeError(f"x must be {self.dim_x} finite numbers. Make it with vector(state).")
        position, velocity = flat[: 2 * self.dim_z].reshape(2, *self._scenario.floe_shape)
        if not self._turns:
            return State(position, velocity)
        spin = flat[2 * self.dim_z :]
        return State(position, velocity, spin, np.zeros_like(spin), np.array(self.time))

    def hx(self, x: Array) -> Array:
        return x[: self.dim_z]

    def fx(self, x: ArrayLike, dt: float) -> Array:
        """``x`` a time ``dt`` later, by one ``step`` of the environment with no push.

        filterpy's updates know of no constraints, so floes that overlap are first moved apart.
        """
        steps = check_number("dt", dt) / self._scenario.dt
        if round(steps) < 1 or abs(steps - round(steps)) > 1e-6 * steps:
            raise FloeError(
                f"dt = {dt:g} is not a whole number of solver steps of {self._scenario.dt:g}. "
                f"Use {max(1, round(steps)) * self._scenario.dt:g}."
            )
        start = self._geometry.repair(self.state(x).select(None))
        if self._ended:
            self._env.reset()
        now = self._native.state
        for name in State.__slots__:
            field = getattr(start, name)
            setattr(now, name, None if field is None else field[0])
        usual, self._native.substeps = self._native.substeps, round(steps)
        try:
            _, _, terminated, truncated, _ = self._env.step(self._no_push)
        finally:
            self._native.substeps = usual
        self._ended = terminated or truncated
        return self.vector(self._native.state)
