"""Users' own observations: tracks matched to their scenario, with scales taken from the data."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from filters.problems.innovations import NORMAL_QUARTILE
from filters.problems.problem import (
    FirstGuess,
    Observations,
    Problem,
    check_observed,
    check_record_size,
    typical_speed,
)
from filters.problems.space import Space, space_of
from floe_env.errors import FloeError
from floe_env.files.matching import match_tracks, on_clock
from floe_env.files.scenarios import ScenarioDraft, load_scenario
from floe_env.physics.plane.scenario import Scenario2D
from floe_env.physics.scenario import PER_FLOE_SETTINGS, BaseScenario
from floe_env.physics.state import Array
from floe_env.physics.trajectory import Trajectory
from floe_env.runtime import limits

# Collisions between two sightings make floes look slower than they are.
_SPEED_MARGIN = 1.25
_SPIKE = 5.0
_FIRST_ROUND = 1.5
_ANGLES_FOR_A_SPIN = 6
_LEAST_NOISE_IN_RADII = 1e-3


def is_geographic(tracks: Trajectory, draft: ScenarioDraft) -> bool:
    return tracks.crs is not None or not draft.values.keys().isdisjoint({"crs", "centre"})


def matched(tracks: Trajectory, draft: ScenarioDraft, observed: Any) -> Trajectory:
    """The tracks with one column for each of the scenario's floes, and ``.scenario`` set."""
    if observed is None:
        return match_tracks(tracks, draft)
    only_forcing = draft.values.keys() <= {"wind", "current"} and draft.dimensions == 1
    whole = load_scenario(tracks.scenario, **draft.values) if only_forcing else draft.build()
    floes = check_observed(observed, whole.n_floes)
    if len(floes) != tracks.n_floes:
        raise FloeError(
            f"observed lists {len(floes)} floes and the observations hold {tracks.n_floes}. "
            "List the scenario's number for each floe that has a track."
        )
    own = {name: getattr(whole, name) for name in PER_FLOE_SETTINGS}
    part = {name: np.array(value)[floes] for name, value in own.items() if isinstance(value, tuple)}
    tracks = match_tracks(tracks, load_scenario(whole.settings() | part, n_floes=len(floes)))

    def padded(values: Array) -> Array:
        full = np.full((*values.shape[:2], *whole.floe_shape), np.nan)
        full[:, :, floes] = values
        return full

    named = dict(zip(floes.tolist(), tracks.names or map(str, floes), strict=True))
    return Trajectory(
        tracks.time,
        padded(tracks.position),
        position_spread=None if tracks.position_spread is None else padded(tracks.position_spread),
        names=tuple(named.get(floe, f"unseen {floe}") for floe in range(whole.n_floes)),
        start_date=tracks.start_date,
        scenario=whole,
        attributes=tracks.attributes,
    )


def dated(tracks: Trajectory) -> BaseScenario:
    """The tracks' scenario, with their date for its time 0 unless it has its own."""
    scenario = load_scenario(tracks.scenario)
    if isinstance(scenario, Scenario2D) and scenario.start_date is None and tracks.start_date:
        return scenario.replace(start_date=tracks.start_date)
    return scenario


def on_clock_of(scenario: BaseScenario, tracks: Trajectory) -> Trajectory:
    """Dated tracks with their times counted from the scenario's date, as its forcing's are."""
    date = getattr(scenario, "start_date", None)
    return on_clock(tracks, date) if date and tracks.start_date else tracks


@dataclass(frozen=True, eq=False)
class Measured:
    """Tracks on the timeline of a filter.

    Attributes:
        time: Every time of the tracks, with frames added in long gaps and after the end.
        interval: The usual time between two sightings of a floe.
        speed: The spread of the unknown velocities at the start.
        scatter: A first estimate of the observation noise.
        finest: A lower bound on that noise, from the rounding of the readings.
    """

    tracks: Trajectory
    scenario: BaseScenario
    time: Array
    interval: float
    speed: float
    scatter: float
    finest: float

    @classmethod
    def of(
        cls, tracks: Trajectory, scenario: BaseScenario, forecast: int, record_every: int | None
    ) -> Measured:
        moves = [move for move in _moves(tracks, space_of(scenario)) if len(move[0])]
        if not moves:
            raise FloeError("No floe is observed twice. Give observations at two times or more.")
        waits = np.concatenate([wait for wait, _ in moves])
        span = tracks.time[-1] - tracks.time[0]
        if not 1 <= span / scenario.dt <= limits.MAX_STEPS:
            raise FloeError(
                f"The observations span {span:g}, which is {span / scenario.dt:.3g} solver steps "
                f"of dt = {scenario.dt:g}. It must be from 1 to {limits.MAX_STEPS:,}. Give a "
                "scenario in the observations' units; dates count in seconds."
            )
        interval = float(np.median(waits))
        finest = _LEAST_NOISE_IN_RADII * float(scenario.radii.mean())
        finest = max(finest, _rounding_error(tracks.position))
        scatter = max(_scatter(moves), finest)
        shifts = np.concatenate([_without_spikes(*move) for move in moves])
        speed = _SPEED_MARGIN * np.sqrt((shifts**2).sum() / (waits**2).sum())
        if "speed" in scenario.model_fields_set:
            speed = max(speed, typical_speed(scenario))

        spacing = max(interval, scenario.dt) if record_every is None else record_every * scenario.dt
        ahead = forecast * scenario.dt
        check_record_size(scenario, tracks.n_runs, len(tracks.time) + (span + ahead) / spacing)
        time = _filled(np.union1d(tracks.time, tracks.time[-1] + ahead), spacing)
        speed = float(speed) or scatter / interval
        return cls(tracks, scenario, time, interval, speed, scatter, finest)

    @property
    def states_every_error(self) -> bool:
        stated = self.tracks.position_spread
        return stated is not None and not np.isnan(stated[np.isfinite(self.tracks.position)]).any()

    def problem(self, run: int, obs_noise: float) -> Problem:
        """The first time makes the first guess, and the others are assimilated."""
        tracks = self.tracks
        value, noise = tracks.position[run], np.full(tracks.position.shape[1:], obs_noise)
        if tracks.position_spread is not None:
            stated = tracks.position_spread[run]
            # An exact observation would leave the ensemble with no spread at all.
            noise = np.where(np.isnan(stated), noise, np.maximum(stated, 1e-3 * self.finest))
        space, first = space_of(self.scenario), np.isfinite(value).argmax(axis=0)[None]
        travel = np.minimum(self.speed * (tracks.time[first[0]] - tracks.time[0]), space.spacing)
        position = np.take_along_axis(value, first, axis=0)[0]
        spread = np.hypot(np.take_along_axis(noise, first, axis=0)[0], travel)
        arriving = None
        if space.open:
            arriving = np.any(np.isnan(value[0]), axis=1)
            position[arriving] = np.nan
        guess = FirstGuess(position, spread, self.speed, float(tracks.time[0]), _spin(tracks, run))
        if space.shaped and tracks.angle is not None:
            earliest = np.isfinite(angle := tracks.angle[run]).argmax(axis=0)[None]
            guess = replace(guess, angle=np.nan_to_num(np.take_along_axis(angle, earliest, 0)[0]))
        frame = np.searchsorted(self.time, tracks.time[1:])
        seen = Observations(self.time, frame, value[1:], noise[1:], arriving=arriving)
        return Problem(seen, guess, unknown_until=self._first_sightings(value))

    def _first_sightings(self, value: Array) -> Array:
        """(floes,) when each is first seen. Those of the first round count as seen at its start."""
        time, seen = self.tracks.time, value.reshape(*value.shape[:2], -1)
        seen = np.isfinite(seen).sum(axis=2)
        first = time[np.argmax(seen > 0, axis=0)]
        if space_of(self.scenario).open:
            return np.where(seen.any(axis=0), first, np.inf)
        began = time[seen.any(axis=1).argmax()]
        late = first > began + _FIRST_ROUND * self.interval
        return np.where(late, first, began)


def _spin(tracks: Trajectory, run: int) -> Array | None:
    """(floes,) the first spins, or the rates of the first few angles, or else zero."""
    measured = tracks.angle if tracks.spin is None else tracks.spin
    if measured is None:
        return None
    spins = np.zeros(tracks.n_floes)
    for floe, values in enumerate(measured[run].T):
        first = np.flatnonzero(np.isfinite(values))[:_ANGLES_FOR_A_SPIN]
        if tracks.spin is not None and len(first):
            spins[floe] = values[first[0]]
        elif len(first) > 1:
            spins[floe] = np.polyfit(tracks.time[first], np.unwrap(values[first]), 1)[0]
    return spins


def _moves(tracks: Trajectory, space: Space) -> Iterator[tuple[Array, Array]]:
    """The waits and the displacements between sightings, for each coordinate of each floe."""
    for run in tracks.position:
        for track in run.swapaxes(0, 1):
            seen = np.isfinite(track).reshape(len(track), -1).all(axis=1)
            shifts = space.shortest(np.diff(track[seen], axis=0))
            for along_axis in np.atleast_2d(shifts.T):
                yield np.diff(tracks.time[seen]), along_axis


def _without_spikes(wait: Array, shift: Array) -> Array:
    """The size of each displacement, but at most a few times that of those around it."""
    from scipy.ndimage import median_filter

    size = np.abs(shift)
    usual = np.maximum(median_filter(size, 5), wait * median_filter(size / wait, 5))
    return np.minimum(size, _SPIKE * usual)


def _scatter(moves: list[tuple[Array, Array]]) -> float:
    """The observation noise, from each sighting's distance to the line through its neighbours.

    The lower quartile is robust to the sightings near a collision.
    """
    residuals = []
    for wait, shift in moves:
        share = wait[:-1] / (wait[:-1] + wait[1:])
        off_line = shift[:-1] - share * (shift[:-1] + shift[1:])
        residuals.append(np.abs(off_line) / np.sqrt(1 + share**2 + (1 - share) ** 2))
    pooled = np.concatenate(residuals)
    return float(np.quantile(pooled, 0.25) / NORMAL_QUARTILE) if len(pooled) else 0.0


def _rounding_error(position: Array) -> float:
    """The standard deviation of rounding to the readings' last decimal place, if they have one."""
    readings = position[np.isfinite(position)]
    for decimals in range(9):
        if np.abs(readings - readings.round(decimals)).max() < 1e-3 * 10.0**-decimals:
            return 10.0**-decimals / np.sqrt(12)
    return 0.0


def _filled(time: Array, spacing: float) -> Array:
    """``time`` with each gap divided into equal parts of about ``spacing``."""
    parts = np.maximum(1, np.rint(np.diff(time) / spacing)).astype(np.intp)
    place = np.concatenate([[0], np.cumsum(parts)])
    filled = np.interp(np.arange(place[-1] + 1), place, time)
    filled[place] = time
    return filled
