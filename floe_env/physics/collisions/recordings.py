"""One run of measured tracks: cleaned, with its noise, its gaps and its sudden changes."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from floe_env.physics.plane.scenario import Scenario2D
from floe_env.physics.scenario import BaseScenario
from floe_env.physics.trajectory import Trajectory
from floe_env.runtime.arrays import Array

# A flight is fitted over this many ticks, in which a line gives a usual speed to this share.
WINDOW, _PRECISION = 24, 0.003
FEWEST_FRAMES = 8
# Simulated tracks have no noise, and are taken to have this share of a frame's travel.
_LEAST_NOISE = 1e-4
# A marker with two like ends wraps at half a turn.
_PERIODS = (math.pi, 2 * math.pi, 180.0, 360.0)
_SPIKE = 20.0
# A fit bridges a hole of up to this many ticks.
_LONGEST_HOLE = 4.5
_HALF_WIDTHS = (3, 6, 12)
# A jolt, or sudden change of velocity, is this many times the local noise, and this share of the
# usual speed.
_STANDS_OUT, _SMALLEST = 10.0, 0.05


Span = tuple[float, float]


class Series(NamedTuple):
    """One floe's position or angle in the frames that show it. ``values`` is (frames, axes)."""

    time: Array
    values: Array
    noise: float


@dataclass(frozen=True)
class Recording:
    """The frames of one run that show any floe.

    Attributes:
        position: (frames, floes, axes), with NaN where a floe was not seen.
        paths, turns: Each floe's positions, and its unwrapped angles if there are any.
        spacing: The usual time between frames.
        speed: That of the faster floes.
        tick: The time resolution: a frame, or several where noise hides the travel in one.
        spikes: How many single wild values were dropped.
    """

    run: int
    time: Array
    position: Array
    paths: list[Series]
    turns: list[Series] | None
    spacing: float
    speed: float
    tick: float
    spikes: int


def recording_of(tracks: Trajectory, run: int, scenario: BaseScenario) -> Recording | None:
    """The run, or ``None`` if it is too short or nothing in it moves."""
    position = tracks.position[run].reshape(len(tracks.time), tracks.n_floes, -1)
    kept = np.isfinite(position).all(axis=2).any(axis=1)
    if kept.sum() < FEWEST_FRAMES:
        return None
    time, position = tracks.time[kept], position[kept]
    spacing = float(np.median(np.diff(time)))
    seen = np.isfinite(position).all(axis=2)
    if isinstance(scenario, Scenario2D) and scenario.periodic:
        for floe, axis in np.ndindex(position.shape[1:]):
            along = position[seen[:, floe], floe, axis]
            position[seen[:, floe], floe, axis] = np.unwrap(along, period=scenario.extent[axis])
    noises = [_noise(time[mine], position[mine, floe]) for floe, mine in enumerate(seen.T)]
    travel = _travel(position, float(np.median(noises)))
    if not travel:
        return None

    least = _LEAST_NOISE * travel
    paths = [
        _cleaned(time, position[:, floe], max(noise, least)) for floe, noise in enumerate(noises)
    ]
    for floe, path in enumerate(paths):
        position[~np.isin(time, path.time), floe] = np.nan
    spikes = int(seen.sum()) - sum(len(path.time) for path in paths)
    frames = (12 * (np.median(noises) / travel / _PRECISION) ** 2) ** (1 / 3)
    tick = spacing * max(1, round(frames / WINDOW))
    turns = _turns(tracks, run, least / scenario.radii)
    return Recording(run, time, position, paths, turns, spacing, travel / spacing, tick, spikes)


def _turns(tracks: Trajectory, run: int, least_noise: Array) -> list[Series] | None:
    from scipy.integrate import cumulative_trapezoid

    for given, rate in ((tracks.angle, False), (tracks.spin, True)):
        if given is None or not np.isfinite(given[run]).any():
            continue
        turns = []
        for values, least in zip(given[run].T, least_noise, strict=True):
            time, angle = tracks.time[np.isfinite(values)], values[np.isfinite(values)]
            if len(time):
                angle = cumulative_trapezoid(angle, time, initial=0) if rate else _unwrapped(angle)
            turns.append(_cleaned(time, angle[:, None], max(_noise(time, angle[:, None]), least)))
        return turns
    return None


def _unwrapped(angle: Array) -> Array:
    """Angles that wrap stay within one period, so their span tells which it is."""
    span = np.ptp(angle)
    period = next((period for period in _PERIODS if span <= 1.05 * period), None)
    return angle if period is None else np.unwrap(angle, period=period)


def _noise(time: Array, values: Array) -> float:
    """The noise level, from trimmed third differences, which ignore steady forces and impacts."""
    if len(time) < 4:
        return 0.0
    times, windows = sliding_window_view(time, 4), sliding_window_view(values, 4, axis=0)
    spans = (times[:, :, None] - times[:, None, :]) / np.ptp(times, axis=1)[:, None, None]
    weights = 1 / (spans + np.eye(4)).prod(axis=2)
    weights /= np.linalg.norm(weights, axis=1, keepdims=True)
    # A resting floe that is read to the nearest pixel shows none of its noise.
    sizes = np.abs(np.einsum("fk,fak->fa", weights, windows))[np.ptp(windows, axis=2) > 0]
    if not len(sizes):
        return 0.0
    return float(np.sqrt(np.mean(sizes[sizes <= 4 * np.quantile(sizes, 0.6, method="lower")] ** 2)))


def _travel(position: Array, noise: float) -> float:
    """How far the faster floes go in a frame, over a lag long enough to exceed the noise."""
    lag = 1
    while lag < len(position):
        moves = np.linalg.norm(position[lag:] - position[:-lag], axis=2)
        moves = moves[moves > 0]
        if len(moves) and (far := float(np.quantile(moves, 0.9))) > 10 * noise:
            return far / lag
        lag *= 2
    return 0.0


def _cleaned(time: Array, values: Array, noise: float) -> Series:
    """Without spikes, which bend a path one way and both neighbours back. A collision does not."""
    from scipy.ndimage import median_filter

    seen = np.isfinite(values).all(axis=1)
    time, values = time[seen], values[seen]
    if len(time) < 5:
        return Series(time, values, noise)
    steps = np.diff(time)[:, None]
    bend = np.diff(np.diff(values, axis=0) / steps, axis=0)
    size = (bend[1:-1] ** 2).sum(axis=1)
    # A floe that rattles after a knock is noisier for a while.
    usual = np.maximum((noise / steps[1:-2, 0]) ** 2, median_filter(size, 21) / 4)
    spike = size > _SPIKE**2 * usual
    for neighbour in (bend[:-2], bend[2:]):
        spike &= (neighbour * bend[1:-1]).sum(axis=1) < -0.25 * size
    kept = ~np.pad(spike, 2)
    return Series(time[kept], values[kept], noise)


def holes(path: Series, recording: Recording) -> list[Span]:
    """The long spans in which a floe was not seen."""
    last = np.flatnonzero(np.diff(path.time) > _LONGEST_HOLE * recording.tick)
    return list(zip(path.time[last], path.time[last + 1], strict=True))


def jolts(path: Series, recording: Recording, known: list[Span]) -> list[Span]:
    """Sudden changes of velocity, other than those in the ``known`` spans."""
    ends = [-np.inf, *(end for _, end in holes(path, recording)), np.inf]
    found: list[Span] = []
    for ticks in _HALF_WIDTHS:
        half = ticks * recording.tick
        for first, last in pairwise(np.searchsorted(path.time, ends)):
            stretch = Series(path.time[first:last], path.values[first:last], path.noise)
            for time in _corners(stretch, half, recording):
                # The filter rings for its whole width on either side of a corner.
                margin = half + recording.spacing
                if all(
                    time < start - margin or time > end + margin for start, end in known + found
                ):
                    found.append((time - half / 3, time + half / 3))
    return sorted(found)


def _corners(path: Series, half: float, recording: Recording) -> Iterator[float]:
    """The times of kinks in a path, strongest first: a matched filter for |t| less a parabola."""
    from scipy.ndimage import correlate1d, median_filter
    from scipy.signal import find_peaks

    spacing = recording.spacing
    frames = round(half / spacing)
    if len(path.time) <= 2 * frames + 2:
        return
    time = np.arange(path.time[0], path.time[-1] + spacing / 2, spacing)
    values = np.column_stack([np.interp(time, path.time, axis) for axis in path.values.T])
    offset = np.arange(-frames, frames + 1) * spacing
    corner: Array = np.abs(offset) / 2
    corner -= np.polyval(np.polyfit(offset / half, corner, 2), offset / half)
    norm = np.linalg.norm(corner)
    size = np.linalg.norm(correlate1d(values, corner / norm, axis=0), axis=1)[frames:-frames]
    # Waves, and noise that grows with speed, raise the level that a jolt must stand out of.
    level = np.maximum(median_filter(size, min(16 * frames + 1, len(size))), path.noise)
    least = np.maximum(_STANDS_OUT * level, _SMALLEST * recording.speed * norm)
    peaks, _ = find_peaks(size, height=least)
    yield from time[frames + peaks[np.argsort(-size[peaks])]]
