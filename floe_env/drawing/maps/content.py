"""What a map shows, as rows, so that memory grows with the sightings and not with a dense grid."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from datetime import datetime, timedelta
from functools import cached_property
from typing import Any

import numpy as np

from floe_env.drawing.maps.view import View
from floe_env.drawing.scene import check_run, days_and_hours, land_of
from floe_env.errors import FloeError
from floe_env.files.period import utc
from floe_env.files.reprojection import with_place
from floe_env.ocean.projection import projection_of
from floe_env.physics.plane.outlines import Outlines
from floe_env.physics.trajectory import Sightings, Trajectory
from floe_env.runtime.arrays import Array, Indices, Mask

Flow = Callable[[Array, float | None], Array]

# A normal distribution in the plane has 90% of its weight within this many deviations.
_REACH_90 = float(np.sqrt(-2 * np.log(0.1)))
# More rows or members than these add time and nothing that can be seen.
_MOST_ROWS = 150_000
_MOST_MEMBERS = 50


@dataclass(frozen=True, eq=False)
class Paths:
    """Known positions, in order of floe and then of time.

    Attributes:
        region: (rows, 3) the 90% ellipse: its two half axes, and the first's angle in degrees.
        radius: The floe's own. It is zero where it is not known, as are ``region`` and ``angle``.
    """

    floe: Indices
    time: Array
    position: Array
    region: Array
    radius: Array
    angle: Array

    @classmethod
    def of(cls, rows: Sightings | None) -> Paths:
        if rows is None:
            rows = Sightings(np.empty(0), np.empty(0, np.intp), np.empty((0, 2)))
        region = np.zeros((len(rows), 3))
        if rows.position_spread is not None:
            region[:, :2] = _REACH_90 * np.nan_to_num(rows.position_spread, posinf=0)
        radius, angle = (
            np.zeros(len(rows)) if each is None else np.nan_to_num(each, posinf=0, neginf=0)
            for each in (rows.radius, rows.angle)
        )
        order = np.lexsort((rows.time, rows.floe))
        whole = cls(rows.floe, rows.time, rows.position, region, radius, angle)
        return whole.select(order[rows.seen[order]])

    def __len__(self) -> int:
        return len(self.time)

    def select(self, rows: Any) -> Paths:
        return Paths(*(getattr(self, field.name)[rows] for field in fields(self)))

    @cached_property
    def firsts(self) -> Indices:
        """Each floe's first row."""
        return np.flatnonzero(np.diff(self.floe, prepend=-1))

    @cached_property
    def lasts(self) -> Indices:
        return np.flatnonzero(np.diff(self.floe, append=-1))

    @cached_property
    def steps(self) -> Indices:
        """The rows that have an earlier one of the same floe."""
        return 1 + np.flatnonzero(np.diff(self.floe) == 0)

    def segments(self, steps: Indices) -> Any:
        return np.stack([self.position[steps - 1], self.position[steps]], axis=1)

    def lines(self) -> list[Array]:
        return np.split(self.position, self.firsts[1:])

    def thinned(self, most: int) -> Paths:
        """About ``most`` rows, among them each floe's first and last."""
        kept = np.arange(0, len(self), max(1, -(-len(self) // most)))
        return self.select(np.unique(np.concatenate([kept, self.firsts, self.lasts])))

    def at(self, time: float, tolerance: float) -> Paths:
        """A row for each floe present within ``tolerance`` of ``time``, by interpolation."""
        present = (self.time[self.firsts] <= time + tolerance) & (
            self.time[self.lasts] >= time - tolerance
        )
        firsts, lasts = self.firsts[present], self.lasts[present]
        past = np.append(0, np.cumsum(self.time <= time))
        before = firsts + np.maximum(past[lasts + 1] - past[firsts] - 1, 0)
        early, late = self.select(before), self.select(np.minimum(before + 1, lasts))
        span = np.where(late.time > early.time, late.time - early.time, np.inf)
        share = np.clip((time - early.time) / span, 0, 1)[:, None]
        region = np.where(share < 0.5, early.region, late.region)
        region[:, :2] = (early.region + share * (late.region - early.region))[:, :2]
        position = early.position + share * (late.position - early.position)
        own_time = np.clip(time, early.time, late.time)
        angle = early.angle + share[:, 0] * (late.angle - early.angle)
        return Paths(early.floe, own_time, position, region, early.radius, angle)


@dataclass(frozen=True, eq=False)
class Content:
    """Everything on one map.

    Attributes:
        members: An ensemble's runs, with each run's floes numbered apart. ``paths`` is their mean.
        last_seen: (floes,) the time after which a floe is forecast, which may be infinite.
        land: The scenario's own coast, as rings.
        polygons: The floes' outlines, where they have any.
    """

    paths: Paths
    members: Paths
    seen: Paths
    rejected: Paths
    last_seen: Array
    flow: Flow | None
    view: View
    land: list[Array]
    runs: int
    names: tuple[str, ...] | None
    start: datetime | None
    title: str
    polygons: Outlines | None = None

    @classmethod
    def of(
        cls,
        tracks: Trajectory,
        run: int | None,
        seen: Sightings | None,
        rejected: Sightings | None,
        flow: Flow | None,
        title: str,
    ) -> Content:
        if (crs := with_place(tracks).crs) is None:
            raise FloeError("A map needs geographic tracks. Use floe_env.draw for others.")
        runs = tracks.n_runs if run is None else 1
        if runs > 1:
            paths, members = _ensemble(tracks)
        else:
            check_run(tracks, run or 0)
            paths, members = Paths.of(tracks.sightings(run or 0)), Paths.of(None)
        if not len(paths):
            raise FloeError("These tracks hold no position, so there is nothing to draw.")
        paths = paths.thinned(_MOST_ROWS)
        scenario, polygons = tracks.scenario, None
        if scenario is not None and scenario.n_floes == tracks.n_floes and seen is None:
            paths = replace(paths, radius=scenario.radii[paths.floe])
            polygons = getattr(scenario, "polygons", None)

        sighted = Paths.of(seen)
        last_seen = np.full(tracks.n_floes, np.inf)
        last_seen[sighted.floe[sighted.lasts]] = sighted.time[sighted.lasts]
        reach = np.maximum(paths.region[:, :2].max(axis=1), paths.radius)
        date = tracks.start_date
        return cls(
            paths,
            members,
            sighted.thinned(_MOST_ROWS),
            Paths.of(rejected),
            last_seen,
            flow,
            View.around(projection_of(crs), paths.position, reach),
            [] if scenario is None else land_of(scenario),
            runs,
            tracks.names,
            utc(date) if date else None,
            title,
            polygons,
        )

    @property
    def period(self) -> tuple[float, float]:
        return float(self.paths.time.min()), float(self.paths.time.max())

    def is_forecast(self, paths: Paths) -> Mask:
        return paths.time > self.last_seen[paths.floe] + 0.5

    def is_seen(self, paths: Paths) -> Mask:
        own, sighted = (each.floe + 1j * each.time.round() for each in (paths, self.seen))
        return np.isin(own, sighted)

    def time_text(self, time: float) -> str:
        if self.start is None:
            return days_and_hours(time)
        date = self.start + timedelta(seconds=round(time))
        return f"{date.day} {date:%b %Y %H:%M}"


def _ensemble(tracks: Trajectory) -> tuple[Paths, Paths]:
    """The mean with its 90% regions, where most runs hold the floe, and some of the runs."""
    runs, times, floes, _ = tracks.position.shape
    count = min(times, max(2, _MOST_ROWS // floes))
    frames = np.linspace(0, times - 1, count).round().astype(int)
    position = tracks.position[:, frames].transpose(0, 2, 1, 3).reshape(runs, -1, 2)
    floe, time = np.repeat(np.arange(floes), count), np.tile(tracks.time[frames], floes)
    known = np.isfinite(position).all(axis=-1, keepdims=True)
    present = known.sum(axis=0)
    mean = np.where(known, position, 0).sum(axis=0) / np.maximum(present, 1)
    apart = np.where(known, position - mean, 0)
    covariance = np.einsum("rni,rnj->nij", apart, apart) / np.maximum(present - 1, 1)[..., None]
    variances, axes = np.linalg.eigh(np.nan_to_num(covariance, posinf=0, neginf=0))
    angle = np.degrees(np.arctan2(axes[:, 1, 0], axes[:, 0, 0]))
    region = np.column_stack([_REACH_90 * np.sqrt(np.maximum(variances, 0)), angle])
    turn = np.zeros(len(time))
    if tracks.angle is not None:
        turns = np.nan_to_num(tracks.angle[:, frames], posinf=0, neginf=0).sum(axis=0)
        turn = turns.T.ravel() / np.maximum(present[:, 0], 1)
    paths = Paths(floe, time, mean, region, 0 * turn, turn).select(2 * present[:, 0] > runs)

    shown = min(runs, _MOST_MEMBERS, max(2, _MOST_ROWS // (10 * floes)))
    numbers = (np.arange(shown)[:, None] * floes + floe).ravel()
    members = Sightings(np.tile(time, shown), numbers, position[:shown].reshape(-1, 2))
    return paths, Paths.of(members).thinned(_MOST_ROWS)
