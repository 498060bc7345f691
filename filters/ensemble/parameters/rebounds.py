"""Restitution from collisions that were filmed with some free motion on both sides.

This asks nothing of the scenario's stiffness or forcing, and little of its radii.
"""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from filters.ensemble.parameters.kink import RESTITUTIONS, Kink, fit_kink
from filters.ensemble.parameters.posterior import Posterior
from filters.problems.measured import Measured
from filters.problems.priors import Prior
from filters.problems.space import space_of
from floe_env.physics.state import Array

# Sightings on each side of a collision. It takes more than the usual only where they are noisy.
_FEWEST, _SHORT, _USUAL, _MOST = 4, 9, 24, 80
# In units of the noise: the depth of an approach, and the travel that is worth more sightings.
_DEPTH, _ENOUGH_TRAVEL = 5.0, 60.0
_SMOOTHING = 1.5
# The evidence that makes an approach a collision, and where the scenario's radii say that it is.
_PROOF, _PROOF_IF_TOUCHING = 1.0, -2.0
_MOST_FITS = 200
# Standard deviations of the restitution between collisions, and the share that are something else.
_SCATTERS, _USUAL_SCATTER, _STRAYS = np.geomspace(0.002, 0.25, 15), 0.01, 0.02


class Approach(NamedTuple):
    """Two floes at their closest. A ``second`` past the last floe is a wall or a coast."""

    frame: int
    first: int
    second: int
    normal: Array
    touching: bool

    @property
    def pair(self) -> tuple[int, int]:
        return self.first, self.second


@dataclass(frozen=True, eq=False)
class Rebound:
    approach: Approach
    kink: Kink
    time: float

    @property
    def proven(self) -> bool:
        return self.kink.evidence > (_PROOF_IF_TOUCHING if self.approach.touching else _PROOF)


def measure_rebounds(measured: Measured, run: int) -> list[Rebound] | None:
    """Those that the tracks prove. ``None`` if most collisions lie too close together to tell."""
    film = _Film(measured, run)
    approaches = film.approaches()
    frames: dict[int, list[int]] = defaultdict(list)
    for approach in approaches:
        frames[approach.first].append(approach.frame)
        if approach.second < measured.scenario.n_floes:
            frames[approach.second].append(approach.frame)
    clear = []
    for approach in approaches:
        others = sorted(frames[approach.first] + frames[approach.second])
        for _ in range(1 + (approach.second < measured.scenario.n_floes)):
            others.remove(approach.frame)
        before, after = film.free_frames(approach, np.array(others, dtype=np.intp))
        if min(len(before), len(after)) >= _FEWEST:
            clear.append((approach, before, after))
    if not clear or 2 * len(clear) < len(approaches):
        return None
    rebounds = [film.fit(*each) for each in clear[:: 1 + (len(clear) - 1) // _MOST_FITS]]
    return [rebound for rebound in rebounds if rebound.proven]


def pooled(prior: Prior, rebounds: list[Rebound], analyses: int) -> Posterior:
    """The mean restitution of collisions that scatter about it, by as much as they show."""
    from scipy.ndimage import gaussian_filter1d

    step, tried = RESTITUTIONS[1] - RESTITUTIONS[0], np.linspace(0, 1, 401)
    wanted = prior.value(tried)
    # One collision cannot show a scatter, nor two which of them is the stray.
    scatters = _SCATTERS[: None if len(rebounds) > 1 else 1]
    strays = (_STRAYS if len(rebounds) > 2 else 1e-12) / len(RESTITUTIONS)
    joint = np.log(scatters / (_USUAL_SCATTER**2 + scatters**2))[:, None]
    surprises, so_far = np.zeros((len(tried), analyses)), np.logaddexp.reduce(joint)
    for rebound in rebounds:
        blurred = (gaussian_filter1d(rebound.kink.density, s / step) for s in scatters)
        density = np.array([np.interp(wanted, RESTITUTIONS, each) for each in blurred])
        joint = joint + np.log(density + strays)
        before, so_far = so_far, np.logaddexp.reduce(joint)
        surprises[:, min(rebound.approach.frame, analyses - 1)] += before - so_far
    return Posterior(prior, tried, surprises, np.zeros(1, dtype=np.intp))


class _Film:
    """One run's sightings, (times, floes, axes), without those that are wild or far worse."""

    def __init__(self, measured: Measured, run: int) -> None:
        tracks = measured.tracks
        self._measured, self._time = measured, tracks.time
        self._space, self._floes = space_of(measured.scenario), tracks.n_floes
        self._position = tracks.position[run].reshape(len(tracks.time), self._floes, -1).copy()
        if tracks.position_spread is not None:
            stated = tracks.position_spread[run].reshape(self._position.shape)
            if np.isfinite(stated).any():
                self._position[stated > 3 * np.nanmedian(stated)] = np.nan
        self._filled = np.full_like(self._position, np.nan)
        for floe in range(self._floes):
            self._clean(floe)
        self._seen = np.all(np.isfinite(self._position), axis=2)
        self._period = _wave_period(self._time, self._filled)

    def _clean(self, floe: int) -> None:
        seen = np.flatnonzero(np.isfinite(self._position[:, floe]).all(axis=1))
        if len(seen) < _FEWEST:
            return
        track = self._position[seen, floe]
        steps = self._space.shortest(np.diff(track, axis=0))
        track = track[0] + np.pad(np.cumsum(steps, axis=0), ((1, 0), (0, 0)))
        size = np.pad(np.linalg.norm(steps, axis=1), 2, mode="reflect")
        # A wild sighting is a long step out and a long step back, between two short ones.
        beside = 2 * np.maximum(size[:-3], size[3:]) + 6 * self._measured.scatter
        wild = np.minimum(size[1:-2], size[2:-1]) > beside
        self._position[seen[wild], floe] = np.nan
        for axis, values in enumerate(track[~wild].T):
            when = self._time[seen[~wild]]
            self._filled[:, floe, axis] = np.interp(self._time, when, values, np.nan, np.nan)

    def approaches(self) -> list[Approach]:
        from scipy.ndimage import gaussian_filter1d
        from scipy.signal import find_peaks

        measured, shape = self._measured, self._measured.scenario.floe_shape
        depth, travel = _DEPTH * measured.scatter, 2 * measured.speed * measured.interval
        close = float(measured.scenario.radii.mean()) + travel + depth
        most = close + 3 * (travel + depth)
        near: dict[tuple[int, int], list[tuple[int, float, Array]]] = defaultdict(list)
        for frame, position in enumerate(self._filled):
            found = self._space.neighbours(position.reshape(shape), most)
            for first, second, normal, gap in zip(*found, strict=True):
                near[int(first), int(second)].append((frame, gap, normal))
        approaches = []
        for pair, rows in near.items():
            frames, gaps, normals = map(np.array, zip(*rows, strict=True))
            gap = np.full(len(self._time), most)
            gap[frames] = gaps
            smooth = gaussian_filter1d(gap, _SMOOTHING, mode="nearest")
            for frame in find_peaks(-smooth, prominence=depth)[0].tolist():
                if gap[max(frame - 2, 0) : frame + 3].min() < close:
                    normal = normals[abs(frames - frame).argmin()]
                    touching = abs(smooth[frame]) < 2 * measured.scatter
                    approaches.append(Approach(frame, *pair, normal, touching))
        return sorted(approaches, key=lambda approach: approach.frame)

    def free_frames(
        self, approach: Approach, others: NDArray[np.intp]
    ) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
        """The sightings before and after, nearest first, short of the floes' ``others``."""
        floes = [floe for floe in approach.pair if floe < self._floes]
        offset = np.flatnonzero(self._seen[:, floes].all(axis=1)) - approach.frame
        others = others - approach.frame
        # The other contact may be as soft as this one.
        low = 0.8 * others[others <= 0].max(initial=-2 * len(self._time)) + 1
        high = 0.8 * others[others >= 0].min(initial=2 * len(self._time)) - 1
        before, after = (
            offset[(offset <= 0) & (offset > low)],
            offset[(offset > 0) & (offset < high)],
        )
        return approach.frame + before[::-1][:_MOST], approach.frame + after[:_MOST]

    def fit(self, approach: Approach, before: NDArray[np.intp], after: NDArray[np.intp]) -> Rebound:
        """Over a long stretch, or a short one if something else has spoilt that."""
        distance = self._apart(approach, before) @ approach.normal
        far = np.flatnonzero(distance > distance[0] + _ENOUGH_TRAVEL * self._measured.scatter)
        count = max(_USUAL, far.min(initial=_MOST))
        long = self._fit(approach, np.union1d(before[:count], after[:count]))
        if max(len(before), len(after)) <= _SHORT or long.kink.spread < 0.05:
            return long
        short = self._fit(approach, np.union1d(before[:_SHORT], after[:_SHORT]))
        return short if short.kink.spread < 0.4 * long.kink.spread else long

    def _fit(self, approach: Approach, frames: NDArray[np.intp]) -> Rebound:
        apart, then = self._apart(approach, frames), self._time[approach.frame]
        step, finest = np.median(np.diff(self._time[frames])), self._measured.finest
        time = (self._time[frames] - then) / step
        period = None if self._period is None else self._period / step
        kink = fit_kink(time, apart @ approach.normal, finest, period)
        if apart.shape[1] > 1 and approach.second < self._floes and kink.evidence > 0:
            # The line of centres turns as the floes pass, so it is taken at the contact itself.
            normal = np.array([np.interp(kink.moment, time, along) for along in apart.T])
            kink = fit_kink(time, apart @ normal / np.linalg.norm(normal), finest, period)
            kink = self._with_doubt_of(normal, apart[np.sort(np.argsort(abs(time))[:6])], kink)
        return Rebound(approach, kink, float(then + step * kink.moment))

    def _with_doubt_of(self, normal: Array, apart: Array, kink: Kink) -> Kink:
        """An error in the ``normal`` lets some of the sliding pass for a rebound."""
        from scipy.ndimage import gaussian_filter1d

        steps = np.diff(apart, axis=0)
        sliding, closing = np.abs(steps @ (-normal[1], normal[0])), np.abs(steps @ normal)
        angle = self._measured.scatter / np.linalg.norm(normal)
        error = min(angle * (1 + abs(kink.mean)) * sliding.mean() / (closing.max() or 1.0), 0.5)
        width = max(error / (RESTITUTIONS[1] - RESTITUTIONS[0]), 0.1)
        return kink._replace(density=gaussian_filter1d(kink.density, width))

    def _apart(self, approach: Approach, frames: NDArray[np.intp]) -> Array:
        own = self._filled[frames, approach.first]
        if approach.second >= self._floes:
            return -own
        return self._space.shortest(self._filled[frames, approach.second] - own)


def _wave_period(time: Array, position: Array) -> float | None:
    """That of the strongest swing in the floes' mean velocity, which collisions hardly change."""
    even = np.linspace(time[0], time[-1], len(time))
    steps = np.nan_to_num(np.diff(position, axis=0)).sum(axis=1)
    tracks = [np.interp(even[1:], time[1:], along) for along in np.cumsum(steps, axis=0).T]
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
