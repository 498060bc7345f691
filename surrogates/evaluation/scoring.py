"""One block of runs, forecast and scored frame by frame."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from floe_env.errors import FloeError
from floe_env.physics.backends import Backend, make_backend, traits_of
from floe_env.physics.scenario import BaseScenario
from floe_env.physics.scores import energy_drift
from floe_env.physics.state import Array, State
from floe_env.runtime.seeds import Purpose, stream
from surrogates.evaluation.truth import DemTruth, Truth

# The floor is the DEM against itself with the stiffness off by this share.
FLOOR_ERROR = 1e-4
_CURVE_POINTS = 100
_ONE_STEP_FRAMES = 250

Scores = dict[str, Array]
"""Arrays whose first axis counts runs. The second counts horizons, or the points of a curve."""


@dataclass(frozen=True)
class ScoringJob:
    """What every block shares. ``backend`` is an object, or a name to make on a worker."""

    scenario: BaseScenario
    backend: str | Backend
    checkpoint: Any
    horizons: tuple[int, ...]
    ensemble: int
    perturbation: float
    seed: int
    on_frame: Callable[[int], object] | None = None


class _Forecast:
    """A batch that keeps pace with the truth, with ``members`` copies of each run in a row."""

    def __init__(self, backend: Backend, scenario: BaseScenario, start: State, members: int):
        self.backend, self.scenario, self.state, self.members = backend, scenario, start, members
        self.tally = Tally(self.mean())
        self.violations = np.zeros(len(start.position))

    def advance(self, n_steps: int) -> None:
        if n_steps and not self.lost().all():
            shape = self.state.position.shape
            self.state = self.backend.advance(self.state, n_steps)
            if not isinstance(self.state, State) or np.shape(self.state.position) != shape:
                raise FloeError(
                    f"The backend's advance must return a State with positions of shape {shape}."
                )

    def lost(self) -> np.ndarray:
        position = self.state.position
        return ~np.all(np.isfinite(position).reshape(len(position), -1), axis=1)

    def by_run(self, values: Array) -> Array:
        return values.reshape(-1, self.members, *values.shape[1:])

    def mean(self) -> Array:
        position = self.state.position
        return position if self.members == 1 else self.by_run(position).mean(axis=1)


def score_block(job: ScoringJob, truth: Truth) -> Scores:
    """Every score of the runs in ``truth``. They do not depend on the other runs in the block."""
    with np.errstate(over="ignore", invalid="ignore"):
        return _score_block(job, truth)


def _score_block(job: ScoringJob, truth: Truth) -> Scores:
    scenario = job.scenario
    backend = make_backend(job.backend, scenario, job.checkpoint)
    dem = make_backend("dem", scenario) if isinstance(truth, DemTruth) else None
    stores_energy = dem is not None and not traits_of(backend).own_contact_law
    energy = scenario.energy if stores_energy else scenario.kinetic_energy

    _, start = next(truth.frames())
    forecasts = _forecasts(job, truth, backend, start)
    ours = forecasts[""]
    # Against tracks, the floor is the backend against a perturbed copy of itself.
    reference = _Forecast(backend, scenario, start, 1) if dem is None and job.ensemble > 1 else ours
    first_energy = energy(ours.state), energy(start)
    one_step = _OneStep(backend, len(truth.runs))
    curve_stride, one_step_stride = (
        -(-truth.n_frames // count) for count in (_CURVE_POINTS, _ONE_STEP_FRAMES)
    )

    found: dict[str, list[Array]] = defaultdict(list)
    reached = 0
    for frame, (step, true) in enumerate(truth.frames()):
        if reference is not ours:
            reference.advance(step - reached)
        for prefix, forecast in forecasts.items():
            forecast.advance(step - reached)
            against = reference.state if prefix and dem is None else true
            forecast.tally.add(forecast.mean(), against.position)
        reached = step
        ours.violations += scenario.violations(ours.state.position)
        if frame % one_step_stride == 0:
            one_step.add(truth.successive(frame, true, one_step.history + 1, dem))  # type: ignore[arg-type]
        if frame % curve_stride == 0 or step == truth.steps:
            found["curve_steps"].append(np.full(len(truth.runs), step))
            for prefix, forecast in forecasts.items():
                found[f"{prefix}curve"].append(forecast.tally.rmse())
        if step in job.horizons:
            for prefix, forecast in forecasts.items():
                found[f"{prefix}rmse"].append(forecast.tally.rmse())
                found[f"{prefix}pcc_per_floe"].append(forecast.tally.pcc_per_floe())
            drift, true_drift = (
                energy_drift(np.column_stack([first, energy(state)]))
                for first, state in zip(first_energy, (ours.state, true), strict=True)
            )
            found["energy_drift"].append(ours.by_run(drift).mean(axis=1))
            found["true_energy_drift"].append(true_drift)
            found["violations"].append(ours.by_run(ours.violations).sum(axis=1))
            found["diverged"].append(np.any(ours.by_run(ours.lost()), axis=1))
        if job.on_frame is not None:
            job.on_frame(len(truth.runs))
    return {name: np.stack(values, axis=1) for name, values in found.items()} | one_step.scores()


def _forecasts(
    job: ScoringJob, truth: Truth, backend: Backend, start: State
) -> dict[str, _Forecast]:
    """The forecast and its floors, under the prefixes of their scores' names."""
    scenario, members = job.scenario, job.ensemble
    crowd = start
    if members > 1:
        crowd = _perturbed(start, truth.runs, members, job.perturbation, job.seed, 0)
    forecasts = {"": _Forecast(backend, scenario, crowd, members)}
    if not isinstance(truth, DemTruth):
        nudged = _perturbed(start, truth.runs, 1, FLOOR_ERROR, job.seed, 1)
        return forecasts | {"floor_": _Forecast(backend, scenario, nudged, 1)}
    stiffer = scenario.replace(youngs_modulus=scenario.youngs_modulus * (1 + FLOOR_ERROR))
    nearly = make_backend("dem", stiffer)
    forecasts["floor_"] = _Forecast(nearly, scenario, start, 1)
    if members > 1:
        forecasts["ensemble_floor_"] = _Forecast(nearly, scenario, crowd, members)
    return forecasts


def _perturbed(start: State, runs: range, members: int, size: float, seed: int, use: int) -> State:
    """``members`` copies of each run, with each velocity off by a share of about ``size``."""
    shape = (members, *start.velocity.shape[1:])
    noise = [stream(seed, Purpose.PERTURBATION, run, use).standard_normal(shape) for run in runs]
    copies = start.repeat(members)
    return replace(copies, velocity=copies.velocity * (1 + size * np.concatenate(noise)))


class _OneStep:
    """Mean squared errors of single solver steps from true states."""

    def __init__(self, backend: Backend, runs: int) -> None:
        self._backend = backend
        self._remember = getattr(backend, "remember", None)
        self.history: int = getattr(backend, "history", 1) if self._remember else 1
        self._squares, self._counts = np.zeros((2, runs)), np.zeros(runs)

    def add(self, states: list[State] | None) -> None:
        if states is None:
            return
        *past, true = states
        values = np.stack([state.position + state.velocity for state in states], axis=1)
        known = np.isfinite(values).reshape(len(values), -1).all(axis=1)
        if not known.any():
            return
        given = past[-1]
        if self._remember and self.history > 1:
            given = self._remember(State.stack(past).map(lambda field: field.swapaxes(0, 1)))
        predicted, true = self._backend.advance(given.select(known), 1), true.select(known)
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
