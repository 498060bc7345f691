"""One block of runs, forecast and scored frame by frame."""

from __future__ import annotations

import time
import warnings
from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from floe_env.errors import FloeError
from floe_env.physics.backends import Backend, make_backend, stride_of, traits_of
from floe_env.physics.scenario import BaseScenario
from floe_env.physics.scores import energy_drift
from floe_env.physics.simulation import frames
from floe_env.physics.state import Array, State
from floe_env.physics.trajectory import Trajectory
from floe_env.runtime.seeds import Purpose, stream
from floe_env.runtime.threads import use_threads
from surrogates.evaluation.truth import Truth

# The floor is the DEM against itself with the stiffness off by this share.
FLOOR_ERROR = 1e-4
_CURVE_POINTS = 100
_ONE_STEP_FRAMES = 250
_TIMING_SECONDS = 0.03

Scores = dict[str, Array]
"""Arrays whose first axis counts runs. The second counts horizons, or the points of a curve."""


@dataclass(frozen=True)
class ScoringJob:
    """What every block shares. A model is a backend, or a name and a checkpoint for a worker."""

    scenario: BaseScenario
    models: tuple[tuple[str | Backend, Any], ...]
    horizons: tuple[int, ...]
    ensemble: int
    perturbation: float
    seed: int
    on_frame: Callable[[int], object] | None = None


class _Forecast:
    """A batch that follows the frames of the truth, with ``members`` copies of each run in a row.

    ``source`` is a backend, or predictions with a frame for each of the truth's.
    """

    def __init__(
        self, source: Backend | Trajectory, scenario: BaseScenario, start: State, members: int = 1
    ) -> None:
        self.source, self.state, self.members = source, start, members
        self._open = getattr(scenario, "edges", None) == "open"
        self.tally = Tally(self.mean())

    def advance(self, frame: int, n_steps: int) -> None:
        if isinstance(self.source, Trajectory):
            self.state = self.source.states(frame)
        elif n_steps and not self.diverged().all():
            shape = self.state.position.shape
            self.state = self.source.advance(self.state, n_steps)
            if not isinstance(self.state, State) or np.shape(self.state.position) != shape:
                raise FloeError(
                    f"The backend's advance must return a State with positions of shape {shape}."
                )

    def score(self, true: Array) -> None:
        """In an open box, a floe counts for as long as both have it."""
        mean = self.mean()
        self.tally.add(mean, np.where(np.isnan(mean), np.nan, true) if self._open else true)

    def diverged(self) -> NDArray[np.bool_]:
        position = self.state.position
        wrong = np.isinf(position) if self._open else ~np.isfinite(position)
        return np.any(wrong.reshape(len(position), -1), axis=1)

    def by_run(self, values: Array) -> Array:
        return values.reshape(-1, self.members, *values.shape[1:])

    def mean(self) -> Array:
        position = self.state.position
        return position if self.members == 1 else self.by_run(position).mean(axis=1)


class _Scorer:
    """One model's forecast of a block. ``floors`` are the DEM's, which all models share.

    Against tracks there are none, and the floor is the backend against a perturbed copy of itself.
    """

    def __init__(
        self,
        job: ScoringJob,
        truth: Truth,
        source: Backend | Trajectory,
        starts: tuple[State, State],
        floors: dict[str, _Forecast],
    ) -> None:
        scenario, (start, crowd) = job.scenario, starts
        self._scenario, self._own_floor = scenario, []
        if isinstance(source, Trajectory):
            self._ours, springs = _Forecast(source, scenario, source.states(0)), truth.by_dem
        else:
            self._ours = _Forecast(source, scenario, crowd, job.ensemble)
            springs = truth.by_dem and not traits_of(source).own_contact_law
            if not floors:
                nudged = _perturbed(start, truth.runs, 1, FLOOR_ERROR, job.seed, 1)
                floors = {"floor_": _Forecast(source, scenario, nudged)}
                self._own_floor = [floors["floor_"]]
                if job.ensemble > 1:
                    self._own_floor.append(_Forecast(source, scenario, start))
        self._forecasts = {"": self._ours} | floors
        self._energy = scenario.energy if springs else scenario.kinetic_energy
        self._first_energy = self._energy(self._ours.state), self._energy(start)
        self._violations = np.zeros(len(self._ours.state.position))
        self.one_step = _OneStep(source, len(truth.runs))
        self._found: dict[str, list[Array]] = defaultdict(list)

    def advance(self, frame: int, n_steps: int, true: State) -> None:
        for forecast in (self._ours, *self._own_floor):
            forecast.advance(frame, n_steps)
        self._ours.score(true.position)
        if self._own_floor:
            unperturbed = (self._ours, *self._own_floor[1:])[-1]
            self._own_floor[0].score(unperturbed.state.position)
        self._violations += self._scenario.violations(self._ours.state.position)

    def add_to_curves(self, step: int) -> None:
        for prefix, forecast in self._forecasts.items():
            self._found[f"{prefix}curve"].append(forecast.tally.rmse())
        self._found["curve_steps"].append(np.full(len(self._found["curve"][0]), step))

    def add_horizon(self, true: State) -> None:
        ours, found = self._ours, self._found
        for prefix, forecast in self._forecasts.items():
            found[f"{prefix}rmse"].append(forecast.tally.rmse())
            found[f"{prefix}pcc_per_floe"].append(forecast.tally.pcc_per_floe())
        drift, true_drift = (
            energy_drift(np.column_stack([first, self._energy(state)]))
            for first, state in zip(self._first_energy, (ours.state, true), strict=True)
        )
        if not (isinstance(ours.source, Trajectory) and np.isnan(ours.state.velocity).all()):
            found["energy_drift"].append(ours.by_run(drift).mean(axis=1))
        found["true_energy_drift"].append(true_drift)
        found["violations"].append(ours.by_run(self._violations).sum(axis=1))
        found["diverged"].append(ours.by_run(ours.diverged()).any(axis=1))  # type: ignore[arg-type]

    def scores(self) -> Scores:
        stacked = {name: np.stack(values, axis=1) for name, values in self._found.items()}
        return stacked | self.one_step.scores()


@np.errstate(over="ignore", invalid="ignore")
def score_block(job: ScoringJob, block: tuple[Truth, list[Trajectory]]) -> list[Scores]:
    """The scores of each model, then of each of the block's predictions.

    Those of a run do not depend on the other runs in the block, nor on the other models.
    """
    (truth, predictions), scenario = block, job.scenario
    crowd = start = next(truth.frames())[1]
    if job.ensemble > 1:
        crowd = _perturbed(start, truth.runs, job.ensemble, job.perturbation, job.seed, 0)
    floors, dem = {}, make_backend("dem", scenario) if truth.by_dem else None
    if truth.by_dem:
        stiffer = scenario.replace(youngs_modulus=scenario.youngs_modulus * (1 + FLOOR_ERROR))
        nearly = make_backend("dem", stiffer)
        floors["floor_"] = _Forecast(nearly, scenario, start)
        if job.ensemble > 1:
            floors["ensemble_floor_"] = _Forecast(nearly, scenario, crowd, job.ensemble)
    backends = [make_backend(backend, scenario, checkpoint) for backend, checkpoint in job.models]
    sources: list[Backend | Trajectory] = [*backends, *predictions]
    scorers = [_Scorer(job, truth, each, (start, crowd), floors) for each in sources]
    curve_every, one_step_every = (
        -(-truth.n_frames // n) for n in (_CURVE_POINTS, _ONE_STEP_FRAMES)
    )

    reached = 0
    for frame, (step, true) in enumerate(truth.frames()):
        for floor in floors.values():
            floor.advance(frame, step - reached)
            floor.score(true.position)
        for scorer in scorers:
            scorer.advance(frame, step - reached, true)
            if frame % one_step_every == 0:
                scorer.one_step.add(truth, frame, true, dem)
            if frame % curve_every == 0 or step == truth.steps:
                scorer.add_to_curves(step)
            if step in job.horizons:
                scorer.add_horizon(true)
        reached = step
        if job.on_frame is not None:
            job.on_frame(len(truth.runs))
    return [scorer.scores() for scorer in scorers]


def speed_over_dem(
    backend: Backend, scenario: BaseScenario, start: State, shortest: int, longest: int
) -> float | None:
    """The DEM's CPU time for a solver step over the backend's, on one thread from the same starts.

    Each one's call grows fourfold from ``shortest`` steps, to ``longest`` or until it is long
    enough to time. There is no figure where the DEM cannot run the scenario.
    """

    def seconds_per_step(timed: Backend) -> float:
        steps = min(shortest, longest)
        timed.advance(start, steps)  # It may have to be compiled.
        began, done = time.process_time(), 0
        while True:
            timed.advance(start, steps)
            spent, done = time.process_time() - began, done + steps
            if spent >= _TIMING_SECONDS:
                return spent / done
            if steps < longest:
                steps, began, done = min(4 * steps, longest), time.process_time(), 0

    with use_threads(1), warnings.catch_warnings(action="ignore"), suppress(FloeError):
        # Twice, since a longer call can reach a kernel that has yet to be compiled.
        dem, own = (
            min(seconds_per_step(timed) for _ in range(2))
            for timed in (make_backend("dem", scenario), backend)
        )
        return dem / own
    return None


def _perturbed(start: State, runs: range, members: int, size: float, seed: int, use: int) -> State:
    """``members`` copies of each run, with each velocity off by a share of about ``size``."""
    shape = (members, *start.velocity.shape[1:])
    noise = [stream(seed, Purpose.PERTURBATION, run, use).standard_normal(shape) for run in runs]
    copies = start.repeat(members)
    return replace(copies, velocity=copies.velocity * (1 + size * np.concatenate(noise)))


class _OneStep:
    """Mean squared errors of a backend's single steps from true states. Predictions have none."""

    def __init__(self, backend: Any, runs: int) -> None:
        self._backend = backend
        self._remember = getattr(backend, "remember", None)
        self._history: int = getattr(backend, "history", 1) if self._remember else 1
        self._stride: int = stride_of(backend)
        self._squares, self._counts = np.zeros((2, runs)), np.zeros(runs)

    def add(self, truth: Any, frame: int, state: State, dem: Backend | None) -> None:
        if isinstance(self._backend, Trajectory):
            return
        if dem is None:
            states = truth.successive(frame, self._history + 1, self._stride)
        else:
            states = [s for _, s in frames(dem, state, self._history * self._stride, self._stride)]
        if states is None:
            return
        *past, true = states
        values = np.stack([state.position + state.velocity for state in states], axis=1)
        known = np.isfinite(values).reshape(len(values), -1).all(axis=1)
        if not known.any():
            return
        given = past[-1]
        if self._remember and self._history > 1:
            moving = [State(state.position, state.velocity, state.spin) for state in past]
            remembered = self._remember(State.stack(moving).map(lambda field: field.swapaxes(0, 1)))
            given = replace(given, memory=remembered.memory)
        predicted = self._backend.advance(given.select(known), self._stride)
        true = true.select(known)
        errors = (predicted.position - true.position, predicted.velocity - true.velocity)
        for total, error in zip(self._squares, errors, strict=True):
            total[known] += (np.atleast_3d(error) ** 2).sum(axis=2).mean(axis=1)
        self._counts += known

    def scores(self) -> Scores:
        position, velocity = np.sqrt(self._squares / self._counts)
        return {
            "one_step_position_rmse": position,
            "one_step_velocity_rmse": velocity,
            "one_step_frames": self._counts,
        }


class Tally:
    """Running sums for a batch of runs. Positions are (runs, floes), with a last axis of 2 in 2D.

    NaN in the truth is a missing value and is left out. NaN in the forecast spoils the run's score.
    """

    def __init__(self, start: Array) -> None:
        # Sums are taken about the start, so that a small motion far from 0 keeps its digits.
        self._origin = np.atleast_3d(start).copy()
        runs, floes, _ = self._origin.shape
        self._error, self._frames = np.zeros((2, runs))
        self._seen = np.zeros((runs, floes, 1))
        self._sums = np.zeros((5, *self._origin.shape))

    def add(self, predicted: Array, true: Array) -> None:
        a, b = np.atleast_3d(predicted) - self._origin, np.atleast_3d(true) - self._origin
        known = ~np.isnan(b).any(axis=2, keepdims=True)
        if not known.all():
            a, b = np.where(known, a, 0.0), np.where(known, b, 0.0)
        floes = known.sum(axis=(1, 2))
        with np.errstate(over="ignore", invalid="ignore"):
            self._error += np.sqrt(((a - b) ** 2).sum(axis=(1, 2)) / np.maximum(floes, 1))
            for total, term in zip(self._sums, (a, b, a * a, b * b, a * b), strict=True):
                total += term
        self._frames += floes > 0
        self._seen += known

    def rmse(self) -> Array:
        """(runs,) the simulation RMSE so far."""
        return self._error / self._frames

    def pcc_per_floe(self) -> Array:
        """(runs, floes) the correlation so far. Where either track never moves, it is 0."""
        a, b, aa, bb, ab = self._sums
        with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
            first, second, both = (
                (product - x * y / self._seen).sum(axis=2)
                for product, x, y in ((aa, a, a), (bb, b, b), (ab, a, b))
            )
            norm = np.sqrt(first * second)
            return np.where(norm == 0, 0.0, np.clip(both / norm, -1.0, 1.0))
