"""The part of the plane that a map shows, and its meridians and parallels."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import shapely

from floe_env.files.coasts import window_in_degrees
from floe_env.ocean.projection import Projection
from floe_env.runtime.arrays import Array, Mask

_LEAST_METRES = 200.0
_MARGIN = 1.16
_NARROWEST = 0.68
_STRAY_SHARE = 0.005

_STEPS = [*(size * 10.0**power for power in range(-4, 1) for size in (1, 2, 5)), 10, 15, 30, 45]
_MOST_LINES = 8
_METRES_IN_DEGREE = 111e3
_POINTS = 721
# Each side of the frame as (the axis across it, its direction outwards), the usual ones first.
_SIDES = ((1, -1), (0, -1), (0, 1), (1, 1))
# The least distance between labels, as a share of the map, beside and under it.
_ROOM = (0.035, 0.1)
_LEAST_SINE = 0.4


@dataclass(frozen=True)
class View:
    projection: Projection
    low: Array
    high: Array

    @classmethod
    def around(cls, projection: Projection, points: Array, reach: Array) -> View:
        """Room for (n, 2) points and ``reach`` about each, but for a few far from all the rest."""
        corners = np.concatenate([points - reach[:, None], points + reach[:, None]])
        shares = [_STRAY_SHARE, 1 - _STRAY_SHARE]
        bulk = np.quantile(corners, shares, axis=0, method="nearest")
        is_near = np.abs(corners - bulk.mean(axis=0)).max(axis=1) <= 3 * np.ptp(bulk, axis=0).max()
        low, high = corners[is_near].min(axis=0), corners[is_near].max(axis=0)
        size = np.maximum(high - low, max(_NARROWEST * (high - low).max(), _LEAST_METRES))
        middle = (low + high) / 2
        return cls(projection, middle - _MARGIN * size / 2, middle + _MARGIN * size / 2)

    @property
    def size(self) -> Array:
        return self.high - self.low

    @property
    def middle(self) -> Array:
        return (self.low + self.high) / 2

    def holds(self, points: Array) -> Mask:
        return np.all((points >= self.low) & (points <= self.high), axis=-1)

    def grid(self, along: int) -> Array:
        """(n, 2) the middles of nearly square cells, ``along`` of them on the longer side."""
        counts = np.maximum(np.round(along * self.size / self.size.max()), 1)
        shares = np.meshgrid(*((np.arange(count) + 0.5) / count for count in counts))
        return self.low + np.stack(shares, axis=-1).reshape(-1, 2) * self.size

    @cached_property
    def degrees(self) -> tuple[float, float, float, float]:
        """West, south, east and north, with a margin. Longitudes may pass 180."""
        wider = shapely.box(*(self.low - self.size / 16), *(self.high + self.size / 16))
        return window_in_degrees(self.projection, wider).bounds


@dataclass(frozen=True)
class GridLine:
    text: str
    points: Array
    is_parallel: bool


@dataclass(frozen=True)
class Label:
    """``outwards`` points away from the frame, and is (0, 0) for a label on the map itself."""

    text: str
    place: Array
    outwards: tuple[int, int]


def graticule(view: View) -> list[GridLine]:
    west, south, east, north = view.degrees
    lon, lat = np.linspace(west, east, _POINTS), np.linspace(south, north, _POINTS)
    to_plane = view.projection.to_plane
    # Meridians crowd towards a pole, so their step suits the middle of the map.
    middle = np.nan_to_num(view.projection.to_degrees(view.middle)[1])
    across = view.size.max() / (_METRES_IN_DEGREE * max(math.cos(math.radians(middle)), 1e-6))
    wide, high = min(across, 200.0), min(view.size.max() / _METRES_IN_DEGREE, 180.0)
    meridians = {_text((at + 180) % 360 - 180, "EW"): at for at in _round_values(west, east, wide)}
    parallels = {_text(at, "NS"): at for at in _round_values(south, north, high)}
    return [
        *(
            GridLine(text, to_plane(lon, at), True)
            for text, at in parallels.items()
            if abs(at) < 90
        ),
        *(GridLine(text, to_plane(at, lat), False) for text, at in meridians.items()),
    ]


def labels_of(lines: list[GridLine], view: View) -> list[Label]:
    """One for each line that has room: at the frame, or else on a parallel that stays inside."""
    labels: dict[str, Label] = {}
    for axis, direction in _SIDES:
        outwards = (direction, 0) if axis == 0 else (0, direction)
        taken: list[float] = []
        room = _ROOM[axis] * view.size.max()
        for line in lines:
            for place in _crossings(line, view, axis, direction):
                along = place[1 - axis]
                if line.text not in labels and all(abs(along - other) > room for other in taken):
                    labels[line.text] = Label(line.text, place, outwards)
                    taken.append(along)
    inner = View(view.projection, view.low + view.size / 20, view.high - view.size / 20)
    for line in lines:
        inside = line.points[inner.holds(line.points)]
        if line.is_parallel and line.text not in labels and len(inside):
            labels[line.text] = Label(line.text, inside[(inside @ (1.0, 3.0)).argmax()], (0, 0))
    return list(labels.values())


def _crossings(line: GridLine, view: View, axis: int, direction: int) -> Iterator[Array]:
    """Where the line meets one side, unless it only grazes it."""
    past = line.points[:, axis] - (view.high if direction > 0 else view.low)[axis]
    for at in np.flatnonzero((past[:-1] * past[1:] <= 0) & (past[:-1] != past[1:])):
        step = line.points[at + 1] - line.points[at]
        place = line.points[at] - step * past[at] / step[axis]
        is_on_side = view.low[1 - axis] < place[1 - axis] < view.high[1 - axis]
        if is_on_side and abs(step[axis]) > _LEAST_SINE * math.hypot(*step):
            yield place


def _round_values(low: float, high: float, span: float) -> list[float]:
    """Multiples of a step that cuts ``span`` into a few parts."""
    step = next((step for step in _STEPS if span <= _MOST_LINES * step), _STEPS[-1])
    return [count * step for count in range(math.ceil(low / step), math.floor(high / step) + 1)]


def _text(degrees: float, letters: str) -> str:
    size = round(abs(degrees), 4)
    return f"{size:.7g}°{'' if size in (0, 180) else letters[int(degrees < 0)]}"
