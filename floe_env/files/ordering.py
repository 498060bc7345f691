"""Which floe is which: their order on a line, and the row that each position came from."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from floe_env.physics.trajectory import Trajectory, floe_names
from floe_env.runtime.arrays import Array, Indices

Tracks = TypeVar("Tracks", bound=Trajectory)


@dataclass(eq=False)
class TableTracks(Trajectory):
    """Tracks that remember their table, so that a later check can name the row at fault."""

    rows: NDArray[np.int32] | None = None
    place: str = ""


def locate(tracks: Trajectory, run: int, frame: int, floe: int) -> str:
    """One position in words, with its row where that is known."""
    name = f"{tracks.names[floe]!r:.60}" if tracks.names else floe
    words = f"floe {name} at time {tracks.time[frame]:g}" + f" of run {run}" * (tracks.n_runs > 1)
    if (rows := _rows(tracks)) is not None and rows[run, frame, floe] >= 0:
        return f"{getattr(tracks, 'place', '')} {rows[run, frame, floe]}: {words}"
    return f"In these tracks, {words}"


def _rows(tracks: Trajectory) -> NDArray[np.int32] | None:
    rows = tracks.rows if isinstance(tracks, TableTracks) else None
    return rows if rows is not None and rows.shape == tracks.position.shape[:3] else None


def order_in_table(tracks: Trajectory) -> Indices | None:
    """The floes in the order in which their table first lists them, if they came from one."""
    if (rows := _rows(tracks)) is None:
        return None
    first = np.where(rows < 0, np.iinfo(rows.dtype).max, rows).min(axis=(0, 1))
    return np.argsort(first, kind="stable")


def left_to_right(position: Array) -> Indices:
    """The order of floes with positions (times, floes). One that is never seen keeps its place.

    Floes seen at different times cannot be ranked by their means, since the pack may drift, so
    neighbours are compared at the times when both were seen.
    """
    counts = np.isfinite(position).sum(axis=0)
    seen = np.flatnonzero(counts)
    means = (np.where(np.isfinite(position), position, 0.0)[:, seen] / counts[seen]).sum(axis=0)
    ranked = seen[np.argsort(means, kind="stable")]
    if (counts[seen] < len(position)).any():
        for _ in range(len(ranked)):
            if not _swap_neighbours(position, ranked):
                break
    order = np.arange(position.shape[1])
    order[seen] = ranked
    return order


def _swap_neighbours(position: Array, ranked: Indices) -> bool:
    swapped = False
    for start in (0, 1):
        left = np.arange(start, len(ranked) - 1, 2)
        gap = position[:, ranked[left + 1]] - position[:, ranked[left]]
        wrong = left[np.nansum(np.sign(gap), axis=0) < 0]
        ranked[wrong], ranked[wrong + 1] = ranked[wrong + 1], ranked[wrong]
        swapped |= len(wrong) > 0
    return swapped


def take_floes(tracks: Tracks, order: Indices) -> Tracks:
    """The floes in ``order``: (floes,), or (runs, floes), which leaves them with no names."""
    if np.array_equal(order, np.arange(tracks.n_floes)):
        return tracks
    each_run = np.broadcast_to(order, (tracks.n_runs, order.shape[-1]))
    arrays: dict[str, Any] = dict(tracks.dense_arrays())
    if (rows := _rows(tracks)) is not None:
        arrays["rows"] = rows
    changes: dict[str, Any] = {
        name: np.stack([run[:, floes] for run, floes in zip(array, each_run, strict=True)])
        for name, array in arrays.items()
    }
    names = floe_names(tracks)
    changes["names"] = tuple(names[floe] for floe in order) if order.ndim == 1 else None
    return replace(tracks, **changes)
