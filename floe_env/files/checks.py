"""Quality control of tracks: speed tests, outliers and wrong dates, whatever the file's format.

Most misread files give tracks that are physically impossible for ice. A few bad fixes are found and
listed. Where many are bad, the fault is in the ids or the dates, and a warning says so.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from floe_env.errors import warn
from floe_env.files.period import time_text
from floe_env.physics.trajectory import Sightings, Trajectory
from floe_env.report import counted
from floe_env.runtime.arrays import Array, Indices, Mask

_HOUR, _YEAR = 3600.0, 365.25 * 86_400
# Ice speeds in m/s: one that is always plausible, the fastest sustained, and the fastest in a tide.
_SUDDEN, _SUSTAINED, _FASTEST = 0.5, 1.2, 3.0
# In metres: the errors of a good fix and of a poor one, and a long tidal excursion.
_GOOD_FIX, _POOR_FIX, _TIDE = 200.0, 1000.0, 30e3
# A jump is this many times as fast as is usual.
_JUMP = 5.0
# More consecutive fixes than this are a piece of track, and not outliers.
_RUN = 4
# Past this share of a track's steps, the fault is not in single fixes.
_MUCH = 0.3
_MOST_LISTED = 3


@dataclass(frozen=True)
class Fixes:
    """The known positions, in order of floe and then of time. A leg joins two successive ones.

    ``row`` is each one's place among the rows that were given, and ``position`` is (fixes, axes).
    """

    row: Indices
    time: Array
    floe: Indices
    position: Array

    @staticmethod
    def of(time: Array, floe: Indices, position: Array) -> Fixes:
        position = position[:, None] if position.ndim == 1 else position
        row = np.lexsort((time, floe))
        row = row[np.isfinite(position @ np.ones(position.shape[1]))[row]]
        return Fixes(row, time[row], floe[row], position.take(row, axis=0))

    def select(self, kept: Mask) -> Fixes:
        if kept.all():
            return self
        return Fixes(self.row[kept], self.time[kept], self.floe[kept], self.position[kept])

    def distance(self, first: Indices | int, last: Indices) -> Array:
        apart = self.position.take(last, axis=0) - self.position.take(first, axis=0)
        return np.sqrt(np.einsum("...i,...i", apart, apart))

    @cached_property
    def legs(self) -> Indices:
        """The first fix of each leg."""
        return np.flatnonzero((np.diff(self.floe) == 0) & (np.diff(self.time) > 0))

    @cached_property
    def elapsed(self) -> Array:
        return self.time[self.legs + 1] - self.time[self.legs]

    @cached_property
    def step(self) -> Array:
        return self.distance(self.legs, self.legs + 1)

    @cached_property
    def speed(self) -> Array:
        return self.step / self.elapsed

    def running_median(self, values: Array, at: Indices, each_side: int = _RUN) -> Array:
        """The running median of a value for each leg, about the fixes ``at``."""
        width = min(2 * each_side + 1, len(values))
        first = np.clip(np.searchsorted(self.legs, at) - each_side, 0, len(values) - width)
        return np.median(values[first[:, None] + np.arange(width)], axis=1)


def off_track(fixes: Fixes, on_globe: bool = True) -> Mask:
    """Outliers by a speed test: fixes too far from the nearest trusted piece of their track.

    Tracks are cut at jumps and at gaps. A piece is trusted if it is long, or its track's longest.
    """
    count, legs = len(fixes.row), fixes.legs
    outlier = np.zeros(count, dtype=bool)
    if len(legs) < 3:
        return outlier
    interval = float(np.median(fixes.elapsed))
    # Off the globe the units are unknown, so the scale is the top speed that lasts three legs.
    fastest = 0.0 if on_globe else float(fixes.running_median(fixes.speed, legs, 2).max())

    def beyond(first: Indices, last: Indices) -> Mask:
        elapsed = np.abs(fixes.time[last] - fixes.time[first])
        distance = fixes.distance(first, last)
        if not on_globe:
            return (distance > _JUMP * fastest * np.maximum(elapsed, interval)) & (fastest > 0)
        far = distance > _GOOD_FIX + _SUDDEN * elapsed
        error = np.clip(
            2 * _JUMP * fixes.running_median(fixes.step, first[far]), _GOOD_FIX, _POOR_FIX
        )
        speed = np.clip(_JUMP * fixes.running_median(fixes.speed, first[far]), _SUDDEN, _FASTEST)
        far[far] = distance[far] > error + speed * elapsed[far]
        return far

    if not (jumps := beyond(legs, legs + 1)).any():
        return outlier
    joined = np.concatenate([[False], np.diff(fixes.floe) == 0])
    joined[legs[jumps] + 1] = False
    gaps = legs[fixes.elapsed > _JUMP * interval]
    gaps = gaps[
        fixes.time[gaps + 1] - fixes.time[gaps] > _JUMP * fixes.running_median(fixes.elapsed, gaps)
    ]
    joined[gaps + 1] = False
    piece = np.cumsum(~joined)
    length = np.bincount(piece)[piece]
    longest = np.zeros(fixes.floe.max() + 1, dtype=np.intp)
    np.maximum.at(longest, fixes.floe, length)
    trusted = (length > _RUN) | ((length == longest[fixes.floe]) & (length > 1))

    suspect = np.flatnonzero(~trusted)
    before, after = _neighbours(fixes, trusted, suspect)
    suspect, before, after = (a[(before >= 0) | (after >= 0)] for a in (suspect, before, after))
    since, until = (np.abs(fixes.time[side] - fixes.time[suspect]) for side in (before, after))
    nearest = np.where((after < 0) | ((before >= 0) & (since <= until)), before, after)
    far = beyond(nearest, suspect)
    # A track that does not come back was moved, as by a ship, and so was one that stays away long.
    inner = (before >= 0) & (after >= 0)
    far[inner] &= ~beyond(before[inner], after[inner])
    stretch = np.cumsum(trusted | (np.diff(fixes.floe, prepend=-1) != 0))[suspect]
    outlier[suspect] = far & (np.bincount(stretch, far)[stretch] <= _RUN)
    return outlier


def _neighbours(fixes: Fixes, trusted: Mask, at: Indices) -> tuple[Indices, Indices]:
    """The same floe's trusted fixes just before and just after each of ``at``, or −1."""
    places = np.concatenate([[-1], np.flatnonzero(trusted), [-1]])
    following = np.searchsorted(places[1:-1], at) + 1
    before, after = places[following - 1], places[following]
    own = fixes.floe[at]
    return (
        np.where(fixes.floe[before] == own, before, -1),
        np.where(fixes.floe[after] == own, after, -1),
    )


def without_outliers(tracks: Trajectory) -> tuple[Sightings, list[str]]:
    """The first run's rows with each outlier replaced by linear interpolation, and a note.

    This is for calls that take fixes as they are. A filter rejects outliers itself.
    """
    rows, on_globe = tracks.sightings(), tracks.crs is not None
    if getattr(tracks.scenario, "periodic", False):  # Floes jump from edge to edge there.
        return rows, []
    fixes = Fixes.of(rows.time, rows.floe, rows.position)
    if not (outlier := off_track(fixes, on_globe)).any():
        return rows, []
    at = np.flatnonzero(outlier)
    first, last = _neighbours(fixes, ~outlier, at)
    ends = np.flatnonzero((first < 0) | (last < 0))
    # At a track's end, the line goes on from a leg that is at least as long.
    for k in ends:
        end = max(first[k], last[k])
        others = np.flatnonzero(~outlier & (fixes.floe == fixes.floe[end]))
        ages = np.abs(fixes.time[others] - fixes.time[end])
        older = ages >= min(abs(fixes.time[at[k]] - fixes.time[end]), ages.max())
        first[k], last[k] = end, others[older][ages[older].argmin()]
    share = (fixes.time[at] - fixes.time[first]) / (fixes.time[last] - fixes.time[first])
    places = fixes.position[first] + share[:, None] * (fixes.position[last] - fixes.position[first])
    position, which = rows.position.copy(), fixes.row[at]
    position[which] = places.reshape(len(at), *position.shape[1:])
    velocity = None if rows.velocity is None else rows.velocity.copy()
    if velocity is not None:
        velocity[which] = np.nan

    names = tracks.names or range(tracks.n_floes)
    each = [
        f"{names[rows.floe[row]]!r:.40} at {time_text(rows.time[row], tracks.start_date)}"
        for row in which[:_MOST_LISTED]
    ]
    note = (
        f"Replaced {counted(len(at), 'fix')} far off the track by linear interpolation: "
        f"floe {', '.join(each)}{' and others' * (len(at) > len(each))}."
    )
    if len(ends) and not on_globe:  # Without a scale, a sudden push looks the same.
        warn(f"{note} Check them.")
    return replace(rows, position=position, velocity=velocity), [note]


def years_apart(fixes: Fixes) -> Mask:
    """The fixes that are dated years from the rest of their floe's, or from nearly all others."""
    apart = np.zeros(len(fixes.row), dtype=bool)
    for floe in np.unique(fixes.floe[fixes.legs[fixes.elapsed > 5 * _YEAR]]):
        own = fixes.floe == floe
        apart[own] = _outside_main_span(fixes.time[own], 5 * _YEAR)
    if np.ptp(fixes.time) > _YEAR:
        outside = _outside_main_span(fixes.time, _YEAR)
        if outside.sum() <= min(_RUN, 0.2 * len(outside)):
            apart |= outside
    return apart


def _outside_main_span(time: Array, gap: float) -> Mask:
    """All but the fullest group of times, where ``gap`` parts groups. The later wins a tie."""
    ordered = np.sort(time)
    group = np.searchsorted(ordered[1:][np.diff(ordered) > gap], time, side="right")
    counts = np.bincount(group)
    return group != len(counts) - 1 - counts[::-1].argmax()


def misdated(fixes: Fixes) -> Mask:
    """The few fixes before or after a long gap that lie where their floe was at another time.

    Ice that drifts does not wait in place through a long silence, nor go back along its track.
    """
    found = np.zeros(len(fixes.row), dtype=bool)
    gaps = fixes.legs[fixes.elapsed > 6 * _HOUR]
    starts, ends = (np.searchsorted(fixes.floe, fixes.floe[gaps], s) for s in ("left", "right"))
    few = np.minimum(gaps + 1 - starts, ends - gaps - 1)
    near_end = (few <= _RUN) & (ends - starts > np.maximum(5 * few, 2 * _RUN))
    for gap, start, end in zip(gaps[near_end], starts[near_end], ends[near_end], strict=True):
        early, late = np.arange(start, gap + 1), np.arange(gap + 1, end)
        lone, rest = (late, early) if len(late) < len(early) else (early, late[::-1])
        silence, intervals = fixes.time[gap + 1] - fixes.time[gap], np.diff(fixes.time[rest])
        if silence < 2 * _JUMP * np.quantile(np.abs(intervals), 0.75):
            continue
        step = np.quantile(fixes.distance(rest[:-1], rest[1:]), 0.75)
        last = rest[-2 * _RUN :]
        drift = fixes.distance(last[0], last[-1:])[0] / max(np.ptp(fixes.time[last]), _HOUR)
        off = max(fixes.distance(fix, rest).min() for fix in lone)
        if off <= (len(lone) + 1) * step and drift * silence > 2 * _JUMP * max(off, _POOR_FIX):
            found[lone] = True
    return found


def stray_times(time: Array) -> Array:
    """Those of a plain table's ascending times that lie far beyond all the others."""
    if len(time) <= 2 * _RUN:
        return time[:0]
    inner = time[_RUN - 1 : 1 - _RUN]
    outside = _outside_main_span(time, _JUMP * np.ptp(inner) * len(time) / len(inner))
    return time[outside] if outside.sum() < _RUN else time[:0]


def unlike_ice(fixes: Fixes) -> str | None:
    """In words, what shows that the ids of these geographic fixes do not follow floes."""
    legs, elapsed, step = fixes.legs, fixes.elapsed, fixes.step
    fast = step > 2 * _POOR_FIX + np.minimum(_FASTEST * elapsed, _TIDE + _SUSTAINED * elapsed)
    if (wrong := _where_many(fixes, fast)).any():
        return (
            f"{wrong.sum():,} of the {len(legs):,} steps are too fast for ice, at about "
            f"{np.median(fixes.speed[wrong]):.2g} m/s"
        )
    # Tidal motion that is sampled at each turn zigzags too, and is no fault.
    leap = (step > 2 * _POOR_FIX) & (fixes.speed > 0.2) & ((elapsed < 3 * _HOUR) | (step > _TIDE))
    turns = np.flatnonzero(leap[:-1] & leap[1:] & (np.diff(legs) == 1))
    back = np.zeros(len(legs), dtype=bool)
    shorter = np.minimum(step[turns], step[turns + 1])
    back[turns] = fixes.distance(legs[turns], legs[turns] + 2) < 0.5 * shorter
    if (wrong := _where_many(fixes, back, least=2 * _RUN)).any():
        return f"tracks zigzag between places about {np.median(step[wrong]) / 1000:.3g} km apart"
    if _shuffled(fixes):
        return "from one time to the next the floes change places, as if their ids restarted"
    return None


def _where_many(fixes: Fixes, wrong: Mask, least: int = _RUN) -> Mask:
    """The ``wrong`` legs, if they are many of all, or else those that are many of their track."""
    if wrong.sum() >= max(least, _MUCH * len(wrong)) or not wrong.any():
        return wrong
    floe = fixes.floe[fixes.legs]
    many = np.bincount(floe, wrong) >= np.maximum(2 * least, _MUCH * np.bincount(floe))
    return wrong & many[floe]


def _shuffled(fixes: Fixes) -> bool:
    """Whether floes that are seen together mostly move apart by as much as they lie apart."""
    legs = fixes.legs
    if (fixes.step > _POOR_FIX).sum() <= _MUCH * len(legs) or fixes.floe[0] == fixes.floe[-1]:
        return False
    pair = np.unique(fixes.time[legs] + 1j * fixes.time[legs + 1], return_inverse=True)[1]
    counts = np.bincount(pair)

    def scatter(vectors: Array) -> Array:
        means = np.stack([np.bincount(pair, part) / counts for part in vectors.T], axis=-1)
        return np.sqrt(np.bincount(pair, ((vectors - means[pair]) ** 2).sum(axis=1)) / counts)

    moves = scatter(fixes.position[legs + 1] - fixes.position[legs])
    elapsed = np.bincount(pair, fixes.elapsed) / counts
    mixed = (moves > scatter(fixes.position[legs])) & (moves > 2 * _POOR_FIX + 0.05 * elapsed)
    return bool(counts[mixed & (counts > 2 * _RUN)].sum() > _MUCH * len(legs))


def are_tracks(fixes: Fixes) -> bool:
    """Whether geographic fixes are like ice, with few floes in two places at once."""
    twice = (np.diff(fixes.floe) == 0) & (np.diff(fixes.time) == 0)
    clashes = fixes.distance(at := np.flatnonzero(twice), at + 1) > _POOR_FIX
    return clashes.sum() <= _MUCH * len(twice) and unlike_ice(fixes) is None


def step_ratio(label: Indices, time: Array, floe: Indices, position: Array) -> float:
    """The length of the steps if ``label`` names the floes, over their length if ``floe`` does.

    Speeds count as well as lengths, since any label that skips fixes makes noise look slower.
    """

    def sizes(names: Indices) -> Array:
        fixes = Fixes.of(time, names, position)
        legs = np.flatnonzero(np.diff(fixes.floe) == 0)
        if len(legs) < len(fixes.row) / 3:
            return np.full(2, np.inf)
        step = fixes.distance(legs, legs + 1)
        speed = step / np.maximum(fixes.time[legs + 1] - fixes.time[legs], 1.0)
        return np.quantile([step, speed], 0.75, axis=1)

    now = sizes(floe)
    return float((sizes(label) / now).max()) if _GOOD_FIX < now[0] < np.inf else np.inf


def warn_of_estimates(tracks: Trajectory) -> None:
    """Warn where a filter is given our own estimates, which it would take for sightings."""
    ours = tracks.attributes.keys() - {"notes", "run_names"}
    if ours and "velocity_spread" in tracks.held_arrays():
        warn(
            "These tracks are a filter's estimates, not sightings. Their errors are not "
            "independent, and filled gaps and forecasts count as seen, so the new spread is too "
            "small. Give the original observations."
        )
