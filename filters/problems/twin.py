"""A twin experiment: a simulated truth, and noisy observations drawn from it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from filters.problems.problem import (
    FirstGuess,
    Observations,
    Problem,
    StateOperator,
    at_floes,
    check_record_size,
    measure,
    typical_speed,
)
from filters.problems.space import space_of
from floe_env.errors import FloeError, unknown_name
from floe_env.physics.backends import Backend
from floe_env.physics.scenario import BaseScenario
from floe_env.physics.simulation import RECORD_EVERY, frame_bytes, random_starts, record
from floe_env.physics.state import Array, State
from floe_env.runtime import limits
from floe_env.runtime.arrays import Indices
from floe_env.runtime.seeds import Purpose, stream

STARTS = ("truth", "unknown")
# The paper's smallest noises, in units of its radius and its mean speed.
_OBS_NOISE_IN_RADII = 0.1
_PAPER_MODEL_NOISE, _PAPER_SPEED = 0.1, 175.0


@dataclass(frozen=True, eq=False)
class Twin:
    """The design of the experiment. ``filters.assimilate`` describes the fields."""

    scenario: BaseScenario
    observed: Indices
    obs_noise: float
    forecast: int
    record_every: int | None = None
    steps: int = 10_000
    every: int = 100
    runs: int = 1
    start: str = "truth"
    missing: float = 0.0
    cloud: bool = False
    operator: StateOperator | None = None

    def __post_init__(self) -> None:
        each = frame_bytes(self.scenario)
        limits.check_count("every", self.every, limits.MAX_STEPS)
        limits.check_count("steps", self.steps, limits.MAX_STEPS, bytes_each=each / self.stride)
        limits.check_count("runs", self.runs, limits.MAX_RUNS, bytes_each=each * self.steps)
        if self.every > self.steps:
            raise FloeError(
                f"With every = {self.every}, {self.steps} steps hold no observation. "
                "Use more steps, or observe more often."
            )
        if limits.check_number("missing", self.missing, allow_zero=True) >= 1:
            raise FloeError(f"missing is the share of floes hidden: under 1, not {self.missing}.")
        if self.cloud and not self.missing:
            raise FloeError("cloud needs the share of floes that it hides. Give missing too.")
        if self.start not in STARTS:
            raise unknown_name("start", self.start, STARTS)
        if self.operator is not None and not (callable(self.operator) and self.start == "truth"):
            raise FloeError("operator must be a function of a State, and needs start='truth'.")
        frames = (self.steps + self.forecast) / self.stride + self.steps / self.every
        check_record_size(self.scenario, self.runs, frames)

    @property
    def stride(self) -> int:
        """Solver steps between recorded frames."""
        if self.record_every is not None:
            return self.record_every
        return RECORD_EVERY if self.scenario.dimensions == 1 else max(RECORD_EVERY, self.every // 4)

    def settings(self) -> dict[str, Any]:
        names = ("steps", "every", "runs", "start", "missing", "cloud")
        operator = None if self.operator is None else getattr(self.operator, "__name__", "custom")
        found = {name: getattr(self, name) for name in names}
        return found | {"record_every": self.stride, "operator": operator}

    def problem(self, backend: Backend, seed: int, run: int) -> Problem:
        """Run ``run`` of the truth on ``backend``, which is the same for any filter and noise."""
        scenario, end = self.scenario, self.steps + self.forecast
        sightings = np.arange(self.every, self.steps + 1, self.every)
        steps = np.union1d(np.arange(0, end, self.stride), [*sightings, self.steps, end])
        start = scenario.check_start(random_starts(scenario, range(run, run + 1), seed))
        truth = record(scenario, _visit(backend, start, steps), len(steps))
        if scenario.violations(truth.position).any():
            raise FloeError(
                "The true run itself diverged: a floe passed a wall or a neighbour. "
                "Use a smaller dt or speed, or a larger youngs_modulus."
            )

        rng, frame = stream(seed, Purpose.OBSERVATION, run), np.searchsorted(steps, sightings)
        exact = measure(truth.states().select((0, frame)), self.operator)
        value = exact + self.obs_noise * rng.standard_normal(exact.shape)
        noise, locations = np.full(value.shape, self.obs_noise), None
        unobserved = np.setdiff1d(np.arange(scenario.n_floes), self.observed)
        if self.operator is not None:
            locations = getattr(self.operator, "locations", None)
        if value.shape[1:] == scenario.floe_shape and locations is None:
            locations = None if self.operator is None else at_floes
            value[:, unobserved] = np.nan
            for row, true in zip(value, truth.position[0, frame], strict=True):
                row[self._hidden(true, rng) if self.missing else []] = np.nan
        elif self.cloud or len(unobserved):
            raise FloeError(
                "observed and cloud choose among floes, and this operator's values are not the "
                "floes' own. Leave them out, and let the operator choose."
            )
        else:
            value[rng.random(value.shape[:2]) < self.missing] = np.nan
        observations = Observations(truth.time, frame, value, noise, self.operator, None, locations)
        if self.start == "truth":
            return Problem(observations, start, truth)

        position = start.position[0] + noise[0] * rng.standard_normal(scenario.floe_shape)
        position[unobserved] = np.nan
        angle = None if start.angle is None else start.angle[0]
        guess = FirstGuess(position, noise[0], typical_speed(scenario), angle=angle)
        return Problem(observations, guess, truth)

    def _hidden(self, position: Array, rng: np.random.Generator) -> Indices:
        # The fraction of a floe left over is hidden with that probability.
        count = int(self.missing * len(self.observed) + rng.random())
        if not self.cloud:
            return rng.choice(self.observed, count, replace=False)
        centre = self.scenario.corner + rng.random(self.scenario.dimensions) * self.scenario.extent
        offset = space_of(self.scenario).shortest(position[self.observed] - centre)
        distance = np.linalg.norm(offset.reshape(len(offset), -1), axis=1)
        return self.observed[np.argsort(distance)[:count]]


def default_obs_noise(scenario: BaseScenario) -> float:
    return _OBS_NOISE_IN_RADII * float(scenario.radii.mean())


def default_model_noise(scenario: BaseScenario) -> float:
    """The paper's 0.1, scaled to this scenario's speeds, or to its drift if it starts at rest."""
    speed = sum(scenario.speed) / 2 or default_obs_noise(scenario) / (100 * scenario.dt)
    return _PAPER_MODEL_NOISE * (speed / _PAPER_SPEED)


def _visit(backend: Backend, state: State, steps: Indices) -> Iterator[tuple[int, State]]:
    yield 0, state
    for step, stride in zip(steps[1:].tolist(), np.diff(steps).tolist(), strict=True):
        state = backend.advance(state, stride)
        yield step, state
