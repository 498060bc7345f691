"""Hiding some of users' sightings, to learn how well they are found again."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from filters.ensemble.geometry import Geometry
from floe_env.errors import FloeError
from floe_env.physics.state import Array
from floe_env.physics.trajectory import Trajectory
from floe_env.runtime.limits import check_number

Mask = NDArray[np.bool_]

# Each estimate stands beside the baseline that uses the same sightings.
RIVALS = {"filter": "persistence", "smoother": "interpolation"}
# The squared radius, in standard deviations, of a normal's 90% region in one and two dimensions.
_REGION = {1: 2.706, 2: 4.605}


def choose_hidden(tracks: Trajectory, share: float, rng: np.random.Generator) -> Mask:
    """(runs, times, floes) a random ``share`` of the sightings.

    A floe keeps its first two and its last, which persistence and interpolation need.
    """
    if check_number("hold_out", share) >= 1:
        raise FloeError(f"hold_out is the share of sightings to hide: under 1, not {share}.")
    seen = _whole(tracks.position)
    so_far = np.cumsum(seen, axis=1)
    inner = np.flatnonzero(seen & (so_far > 2) & (so_far < so_far[:, -1:]))
    if not len(inner):
        raise FloeError("hold_out needs a floe that is seen four times or more. Leave it out.")
    hidden = np.zeros(seen.shape, dtype=np.bool_)
    count = np.clip(round(share * seen.sum()), 1, len(inner))
    hidden.flat[rng.choice(inner, count, replace=False)] = True
    return hidden


def without(tracks: Trajectory, hidden: Mask) -> Trajectory:
    position = tracks.position.copy()
    position[hidden] = np.nan
    return replace(tracks, position=position)


def score_hidden(
    tracks: Trajectory,
    hidden: Mask,
    estimates: dict[str, Trajectory],
    obs_noise: float | None,
    geometry: Geometry,
) -> dict[str, Any]:
    """The mean distance from the hidden sightings, and how many lie in the 90% regions."""
    run, frame, floe = np.nonzero(hidden)
    sighted = tracks.position[hidden]
    noise = np.full(sighted.shape, obs_noise or np.nan)
    if tracks.position_spread is not None:
        stated = tracks.position_spread[hidden]
        noise = np.where(np.isnan(stated), noise, stated)

    def misses(position: Array) -> Array:
        return geometry.shortest(position - sighted).reshape(len(sighted), -1)

    found: dict[str, Any] = {"sightings": len(sighted), "error": {}, "coverage": {}}
    guesses = _baselines(tracks, hidden, geometry)
    for name, estimate in estimates.items():
        rows = run, np.searchsorted(estimate.time, tracks.time[frame]), floe
        guesses[name] = estimate.position[rows]
        spread = np.hypot(np.asarray(estimate.position_spread)[rows], noise)
        squares = (misses(guesses[name]) / spread.reshape(len(spread), -1)) ** 2
        found["coverage"][name] = np.mean(squares.sum(axis=1) <= _REGION[tracks.dimensions])
    errors = found["error"]
    errors |= {name: np.linalg.norm(misses(at), axis=1).mean() for name, at in guesses.items()}
    found["baselines_that_win"] = [
        theirs for ours, theirs in RIVALS.items() if not errors[ours] < errors[theirs]
    ]
    return found


def _baselines(tracks: Trajectory, hidden: Mask, geometry: Geometry) -> dict[str, Array]:
    """At each hidden sighting: the line through the last two, and through the two around it."""
    kept = _whole(tracks.position) & ~hidden
    frames = np.arange(len(tracks.time))[:, None]
    latest = np.maximum.accumulate(np.where(kept, frames, 0), axis=1)
    soonest = np.minimum.accumulate(np.where(kept, frames, len(frames))[:, ::-1], axis=1)[:, ::-1]
    run, frame, floe = np.nonzero(hidden)
    last, time = latest[hidden], tracks.time
    start = tracks.position[run, last, floe]

    def along_line_to(other: NDArray[np.intp]) -> Array:
        share = (time[frame] - time[last]) / (time[other] - time[last])
        return start + (share * geometry.shortest(tracks.position[run, other, floe] - start).T).T

    return {
        "persistence": along_line_to(latest[run, last - 1, floe]),
        "interpolation": along_line_to(soonest[hidden]),
    }


def _whole(position: Array) -> Mask:
    return np.all(np.isfinite(position).reshape(*position.shape[:3], -1), axis=3)
