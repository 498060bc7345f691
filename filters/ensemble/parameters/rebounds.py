"""Restitution from collisions that were filmed with some free motion on both sides.

``floe_env.physics.collisions`` finds where bodies came together. The estimate does not use the
scenario's stiffness or forcing, and needs its radii only roughly.
"""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass, replace

import numpy as np

from filters.ensemble.parameters.kink import RESTITUTIONS, Kink, fit_kink
from filters.ensemble.parameters.posterior import ParameterPosterior
from filters.problems.measured import Measured
from filters.problems.priors import Prior
from floe_env.physics.collisions.encounters import Approach, find_approaches
from floe_env.physics.collisions.recordings import Recording, recording_of
from floe_env.physics.state import Array
from floe_env.runtime.arrays import Indices

# Sightings on each side of a collision. It takes more than the usual only where they are noisy.
_FEWEST, _SHORT, _USUAL, _MOST = 4, 9, 24, 80
# In units of the noise: the travel that is worth more sightings.
_ENOUGH_TRAVEL = 60.0
# How wrong the scenario's sizes may be, in diameters, and the frames that gaps are smoothed over.
_SIZE_TOLERANCE, _SMOOTHING = 0.5, 1.5
# The log Bayes factor that makes an approach a collision, and that if the radii say they touch.
_LEAST_EVIDENCE, _LEAST_IF_TOUCHING = 1.0, -2.0
_MOST_FITS = 200
# Standard deviations of the restitution between collisions, and the share of outliers.
_SCATTERS, _USUAL_SCATTER, _OUTLIERS = np.geomspace(0.002, 0.25, 15), 0.01, 0.02

Frames = Indices


@dataclass(frozen=True, eq=False)
class Rebound:
    """A ``pair`` whose second is past the last floe is a floe and a wall or a coast."""

    pair: tuple[int, int]
    frame: int
    time: float
    kink: Kink


def measure_rebounds(measured: Measured, run: int) -> list[Rebound] | None:
    """Those that the tracks show. ``None`` if most collisions lie too close together to tell."""
    tracks, scenario = measured.tracks, measured.scenario
    if (stated := tracks.position_spread) is not None and np.isfinite(stated[run]).any():
        far_worse = stated > 3 * np.nanmedian(stated[run])
        tracks = replace(tracks, position=np.where(far_worse, np.nan, tracks.position))
    if (recording := recording_of(tracks, run, scenario)) is None:
        return None
    found = find_approaches(recording, scenario, _SIZE_TOLERANCE, _SMOOTHING)
    approaches = sorted(found, key=_time_of)
    times: dict[int, list[float]] = defaultdict(list)
    for approach in approaches:
        for floe in approach.separation.floes:
            times[floe].append(_time_of(approach))
    clear = [(approach, *_free_frames(approach, times, recording)) for approach in approaches]
    clear = [each for each in clear if min(map(len, each[1:])) >= _FEWEST]
    if not clear or 2 * len(clear) < len(approaches):
        return None
    period, rebounds = _wave_period(recording), []
    for approach, before, after in clear[:: 1 + (len(clear) - 1) // _MOST_FITS]:
        kink, time = _fit(approach, before, after, measured, period)
        first, second = approach.separation[:2]
        touching = abs(approach.gap) < 2 * measured.scatter
        if kink.evidence > (_LEAST_IF_TOUCHING if touching else _LEAST_EVIDENCE):
            frame = int(np.searchsorted(tracks.time, _time_of(approach)))
            pair = first, scenario.n_floes if second is None else second
            rebounds.append(Rebound(pair, frame, time, kink))
    return rebounds


def pooled(prior: Prior, rebounds: list[Rebound], analyses: int) -> ParameterPosterior:
    """The posterior of the mean restitution, in a random-effects model with a few outliers."""
    from scipy.ndimage import gaussian_filter1d

    step, tried = RESTITUTIONS[1] - RESTITUTIONS[0], np.linspace(0, 1, 401)
    wanted = prior.value(tried)
    # One collision cannot show a scatter, nor two which of them is the outlier.
    scatters = _SCATTERS[: None if len(rebounds) > 1 else 1]
    outliers = (_OUTLIERS if len(rebounds) > 2 else 1e-12) / len(RESTITUTIONS)
    joint = np.log(scatters / (_USUAL_SCATTER**2 + scatters**2))[:, None]
    costs, so_far = np.zeros((len(tried), analyses)), np.logaddexp.reduce(joint)
    for rebound in rebounds:
        blurred = (gaussian_filter1d(rebound.kink.density, s / step) for s in scatters)
        density = np.array([np.interp(wanted, RESTITUTIONS, each) for each in blurred])
        joint = joint + np.log(density + outliers)
        before, so_far = so_far, np.logaddexp.reduce(joint)
        costs[:, min(rebound.frame, analyses - 1)] += before - so_far
    return ParameterPosterior(prior, tried, costs, np.zeros(1, dtype=np.intp))


def _time_of(approach: Approach) -> float:
    return float(approach.separation.time[approach.frame])


def _free_frames(
    approach: Approach, times: dict[int, list[float]], recording: Recording
) -> tuple[Frames, Frames]:
    """The sightings before and after, nearest first, short of the floes' other approaches."""
    then, others = _time_of(approach), []
    for floe in approach.separation.floes:
        others += times[floe]
        others.remove(then)
    offset, apart = approach.separation.time - then, np.array(others) - then
    # The other contact may be as soft as this one.
    low = 0.8 * apart[apart <= 0].max(initial=-np.inf) + recording.spacing
    high = 0.8 * apart[apart >= 0].min(initial=np.inf) - recording.spacing
    before = np.flatnonzero((offset <= 0) & (offset > low))
    return before[::-1][:_MOST], np.flatnonzero((offset > 0) & (offset < high))[:_MOST]


def _fit(
    approach: Approach, before: Frames, after: Frames, measured: Measured, period: float | None
) -> tuple[Kink, float]:
    """The kink and its time, from many sightings, or from a few if that is far more precise."""

    def within(count: int) -> tuple[Kink, float]:
        return _fit_frames(approach, np.union1d(before[:count], after[:count]), measured, period)

    distance = approach.separation.distances(approach.frame)[before]
    far = np.flatnonzero(distance > distance[0] + _ENOUGH_TRAVEL * measured.scatter)
    long = within(max(_USUAL, far.min(initial=_MOST)))
    if max(len(before), len(after)) <= _SHORT or long[0].spread < 0.05:
        return long
    short = within(_SHORT)
    return short if short[0].spread < 0.4 * long[0].spread else long


def _fit_frames(
    approach: Approach, frames: Frames, measured: Measured, period: float | None
) -> tuple[Kink, float]:
    separation, then = approach.separation, _time_of(approach)
    apart, step = separation.apart[frames], np.median(np.diff(separation.time[frames]))
    time, period = (separation.time[frames] - then) / step, period and period / step
    kink = fit_kink(time, separation.distances(approach.frame)[frames], measured.finest, period)
    if apart.shape[1] > 1 and separation.second is not None and kink.evidence > 0:
        # The line of centres turns as the floes pass, so it is taken at the contact itself.
        normal = np.array([np.interp(kink.moment, time, along) for along in apart.T])
        kink = fit_kink(time, apart @ normal / np.linalg.norm(normal), measured.finest, period)
        nearest = apart[np.sort(np.argsort(abs(time))[:6])]
        kink = _widened(kink, normal, nearest, measured.scatter)
    return kink, float(then + step * kink.moment)


def _widened(kink: Kink, normal: Array, apart: Array, noise: float) -> Kink:
    """An error in the ``normal`` lets some of the sliding pass for a rebound."""
    from scipy.ndimage import gaussian_filter1d

    steps = np.diff(apart, axis=0)
    sliding, closing = np.abs(steps @ (-normal[1], normal[0])), np.abs(steps @ normal)
    angle = noise / np.linalg.norm(normal)
    error = min(angle * (1 + abs(kink.mean)) * sliding.mean() / (closing.max() or 1.0), 0.5)
    width = max(error / (RESTITUTIONS[1] - RESTITUTIONS[0]), 0.1)
    return kink._replace(density=gaussian_filter1d(kink.density, width))


def _wave_period(recording: Recording) -> float | None:
    """That of the spectral peak of the floes' mean velocity, which collisions hardly change."""
    time = recording.time
    even = np.linspace(time[0], time[-1], len(time))
    paths = [path for path in recording.paths if len(path.time)]
    tracks = sum(np.array([np.interp(even[1:], p.time, x) for x in p.values.T]) for p in paths)
    velocity = np.diff(tracks)
    velocity = (velocity - velocity.mean(axis=1, keepdims=True)) * np.hanning(velocity.shape[1])
    power = (np.abs(np.fft.rfft(velocity, 8 * len(time))) ** 2).sum(axis=0)
    cycles = np.arange(len(power)) / 8
    # A wave comes at least twice in the film, and is seen at least eight times.
    possible = np.flatnonzero((cycles >= 2) & (cycles <= len(time) / 8))
    if not len(possible):
        return None
    peak = possible[power[possible].argmax()]
    return len(time) * (even[1] - even[0]) / cycles[peak] if peak > possible[0] else None
