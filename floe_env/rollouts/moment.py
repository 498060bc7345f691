"""The floes and the wind at one moment, from sightings that each have a time of their own."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from floe_env.errors import FloeError
from floe_env.files.period import Moment, bounds_of, time_text
from floe_env.ocean.flows import Flow
from floe_env.physics.plane.scenario import Scenario2D
from floe_env.physics.scenario import BaseScenario
from floe_env.physics.trajectory import Sightings
from floe_env.runtime.arrays import Array

_HOUR = 3600.0
# The images of one day lie closer than this, and those of two days further apart.
_LONGEST_REACH = 12 * _HOUR
# On the globe, a shorter baseline measures the fixes' errors, and a longer one old weather.
_BASELINE = 3 * _HOUR, 72 * _HOUR

# Runs of up to this long take the same readings, so that a run in parts equals the whole one.
_WEEK = 7 * 24 * _HOUR
# A floe that last measured this long before the start says nothing of the wind.
_STALE = 12 * _HOUR


def chosen_time(times: Array, start_time: Moment | None, start_date: str | None) -> float:
    """The last of the ascending ``times`` by default. A day stands for its first time."""
    if start_time is None:
        return float(times[-1])
    first, last = bounds_of("start_time", start_time, start_date)
    rounding = 1e-9 * abs(first)
    within = times[(times >= first - rounding) & (times <= last + rounding)]
    if len(within):
        return float(within[0])
    if last - first > _HOUR:
        raise nothing_seen(times, (first + last) / 2, f"on {start_time}", start_date)
    return round((first + last) / 2, 9)


def nothing_seen(times: Array, time: float, when: str, start_date: str | None) -> FloeError:
    nearest = [*times[times < time][-1:], *times[times > time][:1]]
    choices = " or ".join(time_text(float(each), start_date) for each in nearest)
    return FloeError(f"No floe was seen {when}. Give a start_time such as {choices}.")


def seen_at(
    rows: Sightings, time: float, scenario: BaseScenario, start_date: str | None
) -> tuple[Sightings, Array]:
    """A row at ``time`` for each floe seen within a reporting interval, and that fix's age.

    Positions are interpolated, or else extrapolated along the velocity. A velocity that is not
    given is a backward difference, and is NaN for a floe with no earlier fix.
    """
    rows = rows.select(rows.seen)
    rows = rows.select(np.lexsort((rows.time, rows.floe)))
    reach = _reach(rows, start_date is not None)
    starts = np.flatnonzero(np.diff(rows.floe, prepend=-1))
    ends = np.append(starts[1:], len(rows)) - 1
    latest = starts + np.add.reduceat(rows.time <= time, starts) - 1
    before, after = np.maximum(latest, starts), np.minimum(latest + 1, ends)
    since, until = np.abs(time - rows.time[before]), np.abs(rows.time[after] - time)
    if not (kept := np.minimum(since, until) <= reach).any():
        when = f"near {time_text(time, start_date)}"
        raise nothing_seen(np.unique(rows.time), time, when, start_date)
    nearest = np.where(since <= until, before, after)[kept]
    found = rows.select(nearest)

    velocity = _slope(rows, _baseline(rows, starts[kept], nearest, scenario), nearest, scenario)
    if found.velocity is not None:
        velocity = np.where(np.isfinite(found.velocity), found.velocity, velocity)
    passing = _slope(rows, before[kept], after[kept], scenario)
    between = (np.maximum(since, until)[kept] <= reach) & (before != after)[kept]
    along = np.where(between, passing.T, np.nan_to_num(velocity).T)
    offset = time - found.time
    position = found.position + (along * offset).T
    moved = replace(found, time=np.full(len(found), time), position=position, velocity=velocity)
    return moved, offset


def _reach(rows: Sightings, dated: bool) -> float:
    """Just short of the usual time between a floe's reports."""
    intervals = np.diff(rows.time)[np.diff(rows.floe) == 0]
    usual = 0.999 * float(np.quantile(intervals, 0.75, method="lower")) if len(intervals) else None
    if dated:
        return min(usual or _LONGEST_REACH, _LONGEST_REACH)
    return usual or 0.0


def _baseline(
    rows: Sightings, starts: np.ndarray, nearest: np.ndarray, scenario: BaseScenario
) -> np.ndarray:
    """The earlier row from which each floe's velocity is taken; its own row if there is none."""
    if not scenario.geographic:
        return np.maximum(nearest - 1, starts)
    earlier = nearest.copy()
    for k, (first, own) in enumerate(zip(starts, nearest, strict=True)):
        ages = rows.time[own] - rows.time[first:own]
        if len(fit := np.flatnonzero((ages >= _BASELINE[0]) & (ages <= _BASELINE[1]))):
            earlier[k] = first + fit[-1]
    return earlier


def _slope(rows: Sightings, first: np.ndarray, last: np.ndarray, scenario: BaseScenario) -> Array:
    step = rows.position[last] - rows.position[first]
    if isinstance(scenario, Scenario2D):
        step = scenario.nearest_image(step)
    with np.errstate(invalid="ignore"):
        return (step.T / (rows.time[last] - rows.time[first])).T


def measured_wind(rows: Sightings, start: float, duration: float) -> Flow | None:
    """Hourly means of each floe's wind around a run, or None where there is none."""
    import pandas as pd

    if rows.wind is None:
        return None
    columns = {"floe": rows.floe, "time": rows.time}
    columns |= dict(zip("xyuv", (*rows.position.T, *rows.wind.T), strict=True))
    table = pd.DataFrame(columns)
    # A row may give the wind ahead, at a place that is not known yet.
    table[["x", "y"]] = table.groupby("floe")[["x", "y"]].ffill()
    table = table.dropna()
    spacing = min(_HOUR, (rows.time.max() - rows.time.min()) / 100) or _HOUR
    slot = np.rint((table.time - start) / spacing).rename("slot")
    means = table.groupby(["floe", slot]).mean().reset_index("floe")
    # The readings just before and after the run stay too.
    time = means.groupby("floe").time
    following, previous = time.shift(-1), time.shift(1)
    needed = np.where(following.isna(), means.time >= start - _STALE, following > start)
    needed &= previous.fillna(means.time) <= start + max(duration, _WEEK)
    return Flow(readings=tuple(map(tuple, means[needed].to_numpy()))) if needed.any() else None
