"""Where a file's grid lies in the scenario's plane.

A layout numbers its rows and columns so that neighbours follow one another, across a seam too,
and places between nodes have fractional numbers.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from floe_env.errors import FloeError
from floe_env.ocean.projection import Region, as_pairs, unit
from floe_env.runtime.arrays import Array, Complex, Indices, Mask

Places = tuple[Array, Array, Mask]
Transform = Callable[[Array, Array], tuple[Array, Array]]

_NEWTON_STEPS = 4


class Axis(NamedTuple):
    """Ascending ``values``, and where the file has each."""

    values: Array
    order: Indices

    @classmethod
    def of(cls, name: object, values: Array) -> Axis:
        order = np.argsort(values)
        if not (np.diff(values[order]) > 0).all():
            raise FloeError(f"{name} holds the same value twice. Remove the repeat.")
        return cls(values[order], order)

    @classmethod
    def of_longitudes(cls, values: Array) -> Axis:
        """Cut at the widest gap. Where none stands out, the axis goes on round the globe."""
        values, order = np.unique(np.round(values % 360, 9) % 360, return_index=True)
        if len(values) < 2:
            raise FloeError("its grid is one longitude wide. Give a larger area.")
        gaps = np.diff(values, prepend=values[-1] - 360)
        if gaps.max() < 1.5 * np.sort(gaps)[-2]:
            return cls(np.append(values, values[0] + 360), np.append(order, order[0]))
        cut = int(gaps.argmax())
        return cls(np.append(values[cut:], values[:cut] + 360), np.roll(order, -cut))

    def to_poles(self) -> Axis:
        """Latitudes that stop within a row of a pole hold up to it."""
        values, order = self
        for end, pole in ((0, -90.0), (-1, 90.0)):
            if 0 < abs(pole - values[end]) <= 1.01 * np.diff(self.values)[end]:
                at = len(values) if end else 0
                values, order = np.insert(values, at, pole), np.insert(order, at, order[end])
        return Axis(values, order)

    def joined_up(self, period: float) -> Axis:
        """Where the axis stops short of a periodic edge, it goes on across that edge."""
        values, order = self
        if values[-1] - values[0] >= period * (1 - 1e-9):
            return self
        longer = np.concatenate([[values[-1] - period], values, [values[0] + period]])
        return Axis(longer, np.pad(order, 1, mode="wrap"))

    def place(self, value: Array) -> Array:
        return _extrapolated(value, self.values, np.arange(len(self.values), dtype=np.float64))

    def value(self, index: Array) -> Array:
        return _extrapolated(index, np.arange(len(self.values), dtype=np.float64), self.values)


class Layout(ABC):
    """``rows`` and ``columns`` are the file's index of each of the layout's. Columns go with x."""

    rows: Indices
    columns: Indices

    @abstractmethod
    def locate(self, points: Complex) -> Places:
        """The row and column of each point, and whether the grid's cells cover it."""

    @abstractmethod
    def positions(self, row: Array, column: Array) -> Complex:
        """The inverse of ``locate``."""

    @abstractmethod
    def east(self, row: Array, column: Array) -> Complex:
        """The unit vectors that point east at nodes."""

    def directions(self, row: Array, column: Array) -> tuple[Complex, Complex]:
        """The unit vectors of the grid's own x and y."""
        along = unit(self.positions(row, column + 0.01) - self.positions(row, column - 0.01))
        up = unit(self.positions(row + 0.01, column) - self.positions(row - 0.01, column))
        # Rows that were stored from the top do not turn y round.
        return along, np.where((up * along.conj()).imag < 0, -up, up)


class Rectilinear(Layout):
    """Two axes in coordinates of their own. With no transforms, these are the scenario's.

    ``to_degrees`` and ``from_degrees`` lead between those coordinates and the globe.
    """

    def __init__(
        self,
        region: Region,
        x: Axis,
        y: Axis,
        to_degrees: Transform | None = None,
        from_degrees: Transform | None = None,
    ) -> None:
        self.x, self.y, self.columns, self.rows = x, y, x.order, y.order
        self._region, self._to_degrees, self._from_degrees = region, to_degrees, from_degrees

    @property
    def plain(self) -> bool:
        return self._to_degrees is None

    def locate(self, points: Complex) -> Places:
        x, y = points.real, points.imag
        if self._from_degrees is not None:
            x, y = self._from_degrees(*self._region.to_degrees(points))
        row, column = self.y.place(y), self.x.place(x)
        covered = _within(row, len(self.rows)) & _within(column, len(self.columns))
        return _clipped(row, len(self.rows)), _clipped(column, len(self.columns)), covered

    def positions(self, row: Array, column: Array) -> Complex:
        if self.plain:
            return self.x.value(column) + 1j * self.y.value(row)
        return self._region.to_plane(*self._degrees(row, column))

    def east(self, row: Array, column: Array) -> Complex:
        return self._region.east(*self._degrees(row, column))

    def _degrees(self, row: Array, column: Array) -> tuple[Array, Array]:
        if self._to_degrees is None:
            return self._region.to_degrees(self.positions(row, column))
        x, y = np.broadcast_arrays(self.x.value(column), self.y.value(row))
        return self._to_degrees(x, y)


class Curvilinear(Layout):
    """A longitude and a latitude for each node. ``x_descends`` along the file's columns, or not."""

    def __init__(self, region: Region, lon: Array, lat: Array, x_descends: bool) -> None:
        from scipy.spatial import KDTree

        self.rows, self.columns = (np.arange(size) for size in lon.shape)
        if x_descends:
            self.columns, lon, lat = self.columns[::-1], lon[:, ::-1], lat[:, ::-1]
        self._region, self._lon, self._lat = region, lon, lat
        self._nodes = region.to_plane(lon, lat)
        distance = np.nan_to_num(np.abs(self._nodes - (region.low + region.high) / 2), nan=np.inf)
        if not np.isfinite(distance.min()):
            raise FloeError("none of its longitudes and latitudes is on the scenario's map.")
        reach = 3 * distance.min() + 2 * abs(region.high - region.low)
        self._near = np.flatnonzero(distance <= reach)
        self._tree = KDTree(as_pairs(self._nodes.ravel()[self._near]))

    def locate(self, points: Complex) -> Places:
        """Newton's method from the nearest node, which also finds the right side of a fold."""
        nearest = self._near[self._tree.query(as_pairs(points))[1]]
        start = np.array(np.unravel_index(nearest, self._nodes.shape), dtype=np.float64)
        row, column = start
        with np.errstate(all="ignore"):
            for _ in range(_NEWTON_STEPS):
                here, up, along = self._patch(row, column)
                miss, area = points - here, _cross(along, up)
                moves = np.array([_cross(along, miss), _cross(miss, up)]) / area
                free = np.nan_to_num(np.array([row, column]) + moves - start)
                row, column = start + np.clip(free, -1.5, 1.5)
        # The gap at a seam is half a cell from either side.
        covered = (np.abs(free) < 1.5).all(axis=0)
        covered &= _within(row, len(self.rows), 0.6) & _within(column, len(self.columns), 0.6)
        return _clipped(row, len(self.rows)), _clipped(column, len(self.columns)), covered

    def positions(self, row: Array, column: Array) -> Complex:
        return self._patch(row, column)[0]

    def east(self, row: Array, column: Array) -> Complex:
        node = row.astype(np.intp), column.astype(np.intp)
        return self._region.east(self._lon[node], self._lat[node])

    def _patch(self, row: Array, column: Array) -> tuple[Complex, Complex, Complex]:
        """The bilinear position, and its change with the row and with the column."""
        (i, up), (j, across) = cell_of(row, len(self.rows)), cell_of(column, len(self.columns))
        nodes = self._nodes
        lower, upper = nodes[i, j + 1] - nodes[i, j], nodes[i + 1, j + 1] - nodes[i + 1, j]
        bottom, top = nodes[i, j] + across * lower, nodes[i + 1, j] + across * upper
        return bottom + up * (top - bottom), top - bottom, lower + up * (upper - lower)


def cell_of(index: Array, count: int) -> tuple[Indices, Array]:
    """The node before a fractional index, and how far past it the index is."""
    low = np.clip(np.floor(index), 0, count - 2).astype(np.intp)
    return low, index - low


def _within(index: Array, count: int, tolerance: float = 0.5) -> Mask:
    return (index >= -tolerance) & (index <= count - 1 + tolerance)


def _clipped(index: Array, count: int) -> Array:
    return np.clip(np.nan_to_num(index), 0, count - 1)


def _cross(first: Complex, second: Complex) -> Array:
    return (first.conj() * second).imag


def _extrapolated(at: Any, known: Array, values: Array) -> Array:
    low = np.clip(np.searchsorted(known, at) - 1, 0, len(known) - 2)
    with np.errstate(invalid="ignore"):
        return values[low] + (at - known[low]) * (np.diff(values) / np.diff(known))[low]
