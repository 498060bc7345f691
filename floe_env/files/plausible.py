"""Whether positions can belong to a scenario. Noise passes; other units and fill values do not."""

from __future__ import annotations

import warnings

import numpy as np

from floe_env.errors import FloeError, FloeWarning
from floe_env.files.ordering import locate
from floe_env.physics.scenario import BaseScenario
from floe_env.physics.state import Array
from floe_env.physics.trajectory import Trajectory

# Noise may carry a position this share of the domain astray, plus this many stated errors.
_FAR, _SIGMAS = 0.2, 5.0
# Neighbours whose centres are usually closer than this share of their radii are not touching.
_INSIDE = 0.25
# Up to this share, only a lot of noise would explain it.
_SQUEEZED = 0.6
_SAME_UNITS = "Give a scenario with their length and radius, in the same units as the tracks."


def check_plausible(tracks: Trajectory, scenario: BaseScenario) -> list[str]:
    """Refuse tracks that cannot be this scenario's, and return notes on lesser oddities."""
    extent = np.squeeze(scenario.extent)
    spread = tracks.position_spread
    slack = _FAR * extent + (0.0 if spread is None else _SIGMAS * np.nan_to_num(spread))
    notes = []
    if np.isinf(tracks.position).any():
        run, frame, floe, *_ = np.argwhere(np.isinf(tracks.position))[0]
        raise FloeError(
            f"{locate(tracks, run, frame, floe)} is infinite. Use NaN if it is missing."
        )
    settings = scenario.settings()
    if settings.get("edges", "wall") == "wall" and not settings.get("periodic"):
        notes += _check_domain(tracks, np.squeeze(scenario.corner), extent, slack)
    if tracks.n_floes > 1 and tracks.dimensions == 1:
        _check_line(tracks, scenario, slack)
    elif tracks.n_floes > 1:
        _check_plane(tracks, scenario)
    return notes


def _check_domain(tracks: Trajectory, corner: Array, extent: Array, slack: Array) -> list[str]:
    leading = (0, 1, 2)
    low, high = np.nanmin(tracks.position, axis=leading), np.nanmax(tracks.position, axis=leading)
    if np.all(low >= corner) and np.all(high <= corner + extent):
        return []
    outside = np.maximum(corner - tracks.position, tracks.position - corner - extent)
    if (far := outside > slack).any():
        first = np.unravel_index(far.argmax(), far.shape)
        axis = first[3] if tracks.dimensions == 2 else 0
        along = tracks.position[..., axis] if tracks.dimensions == 2 else tracks.position
        remedy = (
            f"All run from {np.nanmin(along):g} to {np.nanmax(along):g}. Give a scenario in the "
            "same units, and measure from the domain's edge"
            + (", or set origin to its lower corner." if tracks.dimensions == 2 else ".")
            if far.sum() > max(1, 0.1 * np.isfinite(tracks.position).sum())
            else "Correct it, or leave the cell empty if it marks a missing value."
        )
        raise FloeError(
            f"{locate(tracks, *map(int, first[:3]))} is at {'xy'[axis]} = "
            f"{tracks.position[first]:g}, far outside the domain, which is "
            f"{np.atleast_1d(corner)[axis]:g} to {np.atleast_1d(corner + extent)[axis]:g}. "
            f"{far.sum():,} position(s) are that far out. {remedy}"
        )
    count = (outside > 0).sum()
    return [f"Kept {count:,} position(s) a little past a wall, as noise."] if count else []


def _check_line(tracks: Trajectory, scenario: BaseScenario, slack: Array) -> None:
    reach = scenario.radii[:-1] + scenario.radii[1:]
    distance = np.diff(tracks.position)
    slack = np.broadcast_to(slack, tracks.position.shape)
    if (crossed := distance < -np.maximum(slack[..., 1:], slack[..., :-1])).any():
        run, frame, floe = map(int, np.unravel_index(crossed.argmax(), crossed.shape))
        warnings.warn(
            f"{locate(tracks, run, frame, floe)} is {-distance[run, frame, floe]:g} past its "
            "neighbour on the right. Floes on a line cannot pass each other, so check both for a "
            "wrong position or swapped names.",
            FloeWarning,
            stacklevel=4,
        )
    seen = np.isfinite(distance).sum(axis=(0, 1))
    inside, squeezed = (
        (np.abs(distance) < share * reach).sum(axis=(0, 1)) > 0.75 * np.maximum(seen, 2)
        for share in (_INSIDE, _SQUEEZED)
    )
    if squeezed.any():
        floe = int((inside if inside.any() else squeezed).argmax())
        names = tracks.names or range(tracks.n_floes)
        message = (
            f"Floes {names[floe]!r:.60} and {names[floe + 1]!r:.60} are usually "
            f"{np.nanmedian(np.abs(distance[..., floe])):.3g} apart, but the scenario's radii "
            f"keep them {reach[floe]:g} apart. {_SAME_UNITS}"
        )
        if inside.any():
            raise FloeError(message)
        warnings.warn(message, FloeWarning, stacklevel=4)


def _check_plane(tracks: Trajectory, scenario: BaseScenario) -> None:
    from scipy.spatial import KDTree

    seen = np.all(np.isfinite(tracks.position), axis=-1)
    fullest = np.unravel_index(seen.sum(axis=-1).argmax(), seen.shape[:2])
    points, radii = tracks.position[fullest][seen[fullest]], scenario.radii[seen[fullest]]
    if len(points) < 2:
        return
    distance, nearest = (found[:, 1] for found in KDTree(points).query(points, k=2))
    if (distance < _INSIDE * (radii + radii[nearest])).mean() > 0.75:
        raise FloeError(
            f"At time {tracks.time[fullest[1]]:g} most floes are about {np.median(distance):.3g} "
            f"from a neighbour, deep inside a radius of about {np.median(radii):.3g}. {_SAME_UNITS}"
        )
