"""From a ``State`` to the stepping kernels and back, for any contact law."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from floe_env import limits
from floe_env.errors import FloeError, FloeWarning
from floe_env.kernels.threads import in_parallel
from floe_env.plane.forcing import Forcing
from floe_env.plane.scenario import Scenario2D
from floe_env.plane.stepping import Batch, Law, World
from floe_env.state import Array, State

_SECONDS_PER_FLOE_STEP = 1e-8


def memory_rows(floes: int) -> int:
    """Room for every contact of disks that only touch. A pile-up makes the memory grow."""
    return 3 * floes + 4


class Engine:
    """Advances batches under one scenario and one contact law."""

    def __init__(self, scenario: Scenario2D) -> None:
        self.world = World(
            scenario.box, scenario.dt, scenario.forced, scenario.radii, 1 / scenario.masses
        )
        self.forcing = Forcing.of(scenario)
        self._forcing_ends = min(self.forcing.current.last_time, self.forcing.wind.last_time)

    def advance(
        self,
        state: State,
        n_steps: int,
        kernels: tuple[Law, Callable[..., None]],
        constants: Any,
        setting: ArrayLike = 0.0,
    ) -> State:
        """``kernels`` is the law and its compiled ``stepper``; the rest is passed to the law."""
        n_steps = limits.check_count("n_steps", n_steps, limits.MAX_STEPS, least=0)
        rows = memory_rows(len(self.world.radius))
        while True:
            batch = self._batch(state, setting, rows)
            self._run(batch, n_steps, kernels, constants)
            rows = int(batch.needed.max(initial=0))
            if rows <= batch.memory.shape[1]:
                break
        if self._forcing_ends < np.inf and (batch.time > self._forcing_ends + self.world.dt).any():
            ended, self._forcing_ends = self._forcing_ends, np.inf
            warnings.warn(
                f"The gridded forcing ends at time {ended:g}, so its last field is held from "
                "there on. Use a longer file or a shorter run.",
                FloeWarning,
                stacklevel=3,
            )
        restitution = None if state.restitution is None else np.array(state.restitution)
        return State(*batch[:5], restitution, batch.memory)

    def _run(
        self, batch: Batch, n_steps: int, kernels: tuple[Law, Callable[..., None]], constants: Any
    ) -> None:
        _, advance_runs = kernels
        runs, floes = batch.spin.shape
        in_parallel(
            lambda first, last: advance_runs(
                self.world, self.forcing, constants, batch, first, last, n_steps
            ),
            runs,
            runs * floes * n_steps * _SECONDS_PER_FLOE_STEP,
        )

    def _batch(self, state: State, setting: ArrayLike, rows: int) -> Batch:
        """Copies of the state's arrays, checked because kernels do not check their indices."""
        runs, floes = len(state.position), len(self.world.radius)

        def field(name: str, *shape: int) -> Array:
            given = getattr(state, name)
            if given is None:
                return np.zeros(shape)
            values = np.array(given, dtype=np.float64, order="C")
            if values.shape != shape:
                raise FloeError(
                    f"{name} has shape {values.shape}, but a batch of {runs} runs of {floes} floes "
                    f"needs {shape}. state.select(None) makes a batch of one run."
                )
            return values

        motion = field("position", runs, floes, 2), field("velocity", runs, floes, 2)
        turning = field("spin", runs, floes), field("angle", runs, floes)
        given = 0 if state.memory is None else np.size(state.memory) // max(2 * runs, 1)
        memory = field("memory", runs, given or rows, 2)
        if memory.shape[1] < rows:
            memory = np.pad(memory, ((0, 0), (0, rows - given), (0, 0)))
        settings = np.full(runs, setting, dtype=np.float64)
        needed = np.zeros(runs, np.int64)
        return Batch(*motion, *turning, field("time", runs), settings, memory, needed)
