"""The span of dates or times that is picked out of tracks."""

from __future__ import annotations

import re
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import UTC, date, datetime, timedelta
from numbers import Real
from typing import Any

import numpy as np

from floe_env.errors import FloeError
from floe_env.physics.trajectory import Trajectory
from floe_env.runtime.arrays import Array, Mask

Moment = str | float | date | np.datetime64

_MICROSECOND = 1e-6


def utc(text: str) -> datetime:
    """An ISO date in UTC, with no zone. One that names no zone is in UTC already."""
    moment = datetime.fromisoformat(text)
    return moment.astimezone(UTC).replace(tzinfo=None) if moment.tzinfo else moment


def date_after(start_date: str, seconds: float) -> str:
    return (datetime.fromisoformat(start_date) + timedelta(seconds=seconds)).isoformat()


def time_text(time: float, start_date: str | None) -> str:
    return f"{time:.10g}" if start_date is None else date_after(start_date, float(time))


@dataclass(frozen=True)
class Period:
    """Both ends count, and a day with no time counts whole. A number is a time of the tracks."""

    since: Moment | None = None
    until: Moment | None = None

    def __bool__(self) -> bool:
        return self.since is not None or self.until is not None

    def holds(self, time: Array, start_date: str | None) -> Mask:
        """Which times lie inside. If none does, that is refused."""
        inside = np.ones(len(time), dtype=bool)
        if self.since is not None:
            inside &= time >= bounds_of("--from (since)", self.since, start_date)[0]
        if self.until is not None:
            inside &= time <= bounds_of("--until", self.until, start_date)[1]
        if not inside.any():
            first, last = (time_text(end, start_date) for end in (time.min(), time.max()))
            raise FloeError(
                f"The tracks run from {first} to {last}, and --from (since) and --until leave "
                "none of them. Give a period inside that one."
            )
        return inside

    def of_tracks(self, tracks: Trajectory) -> Trajectory:
        """The same floes on the same clock, within the period."""
        if not self:
            return tracks
        if tracks.sparse:
            rows = tracks.sightings()
            rows = rows.select(self.holds(rows.time, tracks.start_date))
            return Trajectory.of_sightings(rows, tracks.n_floes, **tracks.labels())
        frames = self.holds(tracks.time, tracks.start_date)
        fields: dict[str, Any] = {name: a[:, frames] for name, a in tracks.dense_arrays().items()}
        return replace(tracks, time=tracks.time[frames], **fields)


def bounds_of(name: str, moment: Moment, start_date: str | None) -> tuple[float, float]:
    """The first and the last time that ``moment`` stands for."""
    text = moment.isoformat() if isinstance(moment, date) else str(moment).strip()
    if isinstance(moment, Real) or start_date is None or not re.fullmatch(r"\d{4}|\d{8}", text):
        with suppress(ValueError):
            return float(text), float(text)
    if start_date is None:
        raise FloeError(
            f"These tracks have no dates, so {name} must be a number, not {text!r:.60}."
        )
    try:
        first = (utc(text) - utc(start_date)).total_seconds()
    except ValueError:
        raise FloeError(
            f"{name} cannot be {text!r:.60}. Write a date as 2024-03-01 or 2024-03-01T06:00."
        ) from None
    whole_day = len(text) <= len("2024-03-01")
    return first - _MICROSECOND, first + (86_400 - _MICROSECOND if whole_day else _MICROSECOND)
