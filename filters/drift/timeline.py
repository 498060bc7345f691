"""When each floe is present, and the times at which the output has a row for it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from filters.drift.covariance import DAY, HOUR
from filters.problems.ragged import ramps
from floe_env.physics.trajectory import Sightings
from floe_env.runtime import limits
from floe_env.runtime.arrays import Array, Indices, Mask

_BYTES_PER_ROW = 900
_BYTES_PER_HOUR = 100
# Floes that each report at their own times would get a row at every other's.
_FEWEST_FLOES_PER_SHARED_TIME, _MOST_SHARED_ROWS_PER_SIGHTING = 1.5, 8
_LONGEST_WINDOW_HOURS = 6


@dataclass(frozen=True)
class Schedule:
    """Which rows are wanted beside the sightings and requests. Times are in seconds.

    Attributes:
        end: The last sighting of the whole record, from which the ``forecast`` counts.
        every: The longest gap that is left between two rows of a floe; the usual if ``None``.
        clock: The interval between rows, in place of all but the requests.
        epoch: The time of the tracks' 0 since 1970, from which the clock's multiples count.
    """

    end: float
    forecast: float = 0.0
    every: float | None = None
    clock: float | None = None
    epoch: float = 0.0

    def ticks(self, first: Array, last: Array, step: float) -> tuple[Array, Indices]:
        """The whole multiples of ``step`` in each span, and the span that each is in."""
        phase = self.epoch % step
        low, high = np.ceil((first + phase) / step - 1e-9), np.floor((last + phase) / step + 1e-9)
        counts = np.maximum(high - low + 1, 0)
        _check_rows(counts.sum())
        span, place = ramps(counts.astype(np.int64))
        return (low[span] + place) * step - phase, span


@dataclass(frozen=True, eq=False)
class Timeline:
    """Rows in order of time and then of floe: sightings, requests, filled gaps and the forecast.

    Attributes:
        sighting: Which of the sightings, in order of floe and then of time, a row is; or −1.
        written: Whether a row is output. With a clock, sightings between its times are not.
        enters, leaves: (floes,) the first sighting (infinity for none), and the last row.
        spacing: The usual time between two sightings of a floe.
        window: The time between two analyses of the ensemble, in whole hours.
    """

    time: Array
    floe: Indices
    sighting: Indices
    written: Mask
    enters: Array
    leaves: Array
    spacing: float
    window: float

    @property
    def present(self) -> Mask:
        """Which rows lie at or after their floe's first sighting."""
        return self.time >= self.enters[self.floe]


def timeline_of(rows: Sightings, floes: int, schedule: Schedule) -> Timeline:
    end, forecast, every = schedule.end, schedule.forecast, schedule.every
    order = np.lexsort((rows.time, rows.floe))
    time, floe, seen = rows.time[order], rows.floe[order].astype(np.int64), rows.seen[order]
    enters, last_seen, leaves = np.full(floes, np.inf), *np.full((2, floes), -np.inf)
    np.minimum.at(enters, floe[seen], time[seen])
    np.maximum.at(last_seen, floe[seen], time[seen])
    np.maximum.at(leaves, floe, time)
    waits = np.diff(time[seen])[np.diff(floe[seen]) == 0]
    # Two satellites pass an hour apart, and it is the day between such pairs that counts.
    spacing = float(np.quantile(waits, 0.75)) if len(waits) else HOUR
    hours = np.clip(round(spacing / 4 / HOUR), 1, _LONGEST_WINDOW_HOURS)
    going_on = np.flatnonzero(last_seen >= end - max(3 * spacing, DAY)) if forecast else floe[:0]
    stays = np.maximum(leaves - enters, 0).sum() + len(going_on) * forecast
    limits.check_size(
        "Following these floes",
        len(time) * _BYTES_PER_ROW + stays / HOUR * _BYTES_PER_HOUR,
        "Check the dates, or pick a period with --from and --until, or a shorter forecast.",
    )
    parts = [(time, floe)]
    if schedule.clock is None:
        parts.append(_shared_rows(np.unique(time[seen]), enters, leaves, seen.sum()))
    leaves[going_on] = np.maximum(leaves[going_on], end + forecast)
    if schedule.clock is not None:
        parts.append(schedule.ticks(enters, leaves, schedule.clock))
    else:
        stride = every or hours * HOUR
        _check_rows(len(going_on) * forecast / stride)
        ahead = end + np.append(np.arange(stride, forecast - 1e-6, stride), forecast)
        parts.append((np.tile(ahead, len(going_on)), np.repeat(going_on, len(ahead))))
        parts.append(_gap_rows(*_merged(parts)[:2], enters, every or max(spacing, HOUR / 6)))
    all_time, all_floe, source = _merged(parts)
    sighting = np.append(np.where(seen, np.cumsum(seen) - 1, -1), -1)[np.minimum(source, len(time))]
    written = (sighting < 0) | (schedule.clock is None)
    if schedule.clock is not None:
        written |= np.isin(all_time + 1j * all_floe, parts[1][0] + 1j * parts[1][1])
    by_time = np.lexsort((all_floe, all_time))
    found = all_time[by_time], all_floe[by_time], sighting[by_time], written[by_time]
    return Timeline(*found, enters, leaves, spacing, float(hours * HOUR))


def _shared_rows(times: Array, enters: Array, leaves: Array, seen: int) -> tuple[Array, Indices]:
    """A row for each floe at every time at which another was seen, where they share a clock."""
    first = np.searchsorted(times, enters)
    counts = np.maximum(np.searchsorted(times, leaves, side="right") - first, 0)
    shared = _FEWEST_FLOES_PER_SHARED_TIME * len(times) <= seen
    floe, place = ramps(counts * (shared and counts.sum() <= _MOST_SHARED_ROWS_PER_SIGHTING * seen))
    return times[first[floe] + place], floe


def _gap_rows(time: Array, floe: Indices, enters: Array, spacing: float) -> tuple[Array, Indices]:
    """Rows that divide each gap into equal parts of about ``spacing``, at whole seconds."""
    inside = (np.diff(floe) == 0) & (time[:-1] >= enters[floe[:-1]])
    parts = np.maximum(np.rint(np.diff(time) / spacing) * inside, 1)
    _check_rows(parts.sum())
    gap, place = ramps(parts.astype(np.int64) - 1)
    return np.rint(time[gap] + (place + 1) * (np.diff(time) / parts)[gap]), floe[gap]


def _merged(parts: list[tuple[Array, Indices]]) -> tuple[Array, Indices, Indices]:
    """Distinct rows in order of floe and then of time, and where each first stood."""
    time, floe = (np.concatenate(part) for part in zip(*parts, strict=True))
    order = np.lexsort((time, floe))
    order = order[(np.diff(floe[order], prepend=-1) != 0) | (np.diff(time[order], prepend=0) != 0)]
    return time[order], floe[order], order


def _check_rows(count: float) -> None:
    remedy = "Use a longer clock or record_every, a shorter forecast, or --from and --until."
    limits.check_size("The estimates", count * _BYTES_PER_ROW, remedy)
