"""Bilinear regridding of a file's values onto a regular grid in the scenario's plane."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from floe_env.errors import FloeError, warn
from floe_env.files.gridded.layouts import Layout, Rectilinear, cell_of
from floe_env.ocean.projection import Region, as_pairs, mesh
from floe_env.runtime.arrays import Array, Complex, Indices, Mask

if TYPE_CHECKING:
    from shapely import Geometry

# Interpolating twice blurs a field, so the lattice is finer than the file while that is cheap.
_FINEST = 16
_CHEAP_NODES = 2**17
_MOST_NODES = 2**21
_FEWEST_INTERVALS = 32
# Extra cells that are read, so that missing values can be filled from the nearest valid ones.
_SPARE_CELLS = 3


class Lattice:
    """Axes ``x`` and ``y``, and the way to their nodes from a window of the file.

    A grid in the scenario's own coordinates is its own lattice.

    Attributes:
        rows, columns: The window, as the file's indices.
        covered: (y, x) the nodes that the file's cells cover, or None for all.
        limits: The left, bottom, right and top beyond which the lattice knows nothing.
    """

    x: Array
    y: Array

    def __init__(self, layout: Layout, region: Region, points_east: bool) -> None:
        self._layout, self._region = layout, region
        self._matrix: Any = None
        self.covered: Mask | None = None
        if isinstance(layout, Rectilinear) and layout.plain:
            rows, columns = self._keep_axes(layout)
        else:
            rows, columns = self._resample(layout)
        self.rows, self.columns = layout.rows[rows], layout.columns[columns]
        self._window = np.meshgrid(rows.astype(float), columns.astype(float), indexing="ij")
        self._turn: tuple[Complex, Complex] | None = None
        if points_east:
            east = layout.east(*self._window).ravel()
            self._turn = east, 1j * east
        elif self._matrix is not None:
            along, up = layout.directions(*self._window)
            self._turn = along.ravel(), up.ravel()
        self._last_fill: tuple[Mask, Indices] | None = None

    def turned(self, window: Complex) -> Complex:
        """(frames, cells) the file's vectors along the scenario's x and y."""
        values = window.reshape(len(window), -1)
        if self._turn is None:
            return values
        return values.real * self._turn[0] + values.imag * self._turn[1]

    def on_nodes(self, values: Complex) -> Complex:
        """(frames, nodes) from ``turned`` values, which are filled in place."""
        for frame in values:
            if (missing := np.isnan(frame)).any():
                frame[missing] = frame[self._nearest_valid(missing)]
        if self._matrix is None:
            return values
        pairs = np.ascontiguousarray(values.T).view(np.float64)
        return (self._matrix @ pairs).view(np.complex128).T

    def outside(self, points: Array) -> Mask:
        """Which (n, 2) points the file says nothing of. A point that is NaN is not among them."""
        (x, y), (left, bottom, right, top) = points.T, self.limits
        beyond = (x < left) | (x > right) | (y < bottom) | (y > top)
        if self.covered is None:
            return beyond
        inner = ~beyond & np.isfinite(x + y)
        row = np.rint((y[inner] - bottom) / (self.y[1] - self.y[0])).astype(np.intp)
        column = np.rint((x[inner] - left) / (self.x[1] - self.x[0])).astype(np.intp)
        beyond[inner] = ~self.covered[row, column]
        return beyond

    def outline(self, cells: Mask) -> Geometry:
        """The area of some cells of the window. A cell reaches halfway to its neighbours."""
        import shapely

        row, column = (index[cells][:, None] for index in self._window)
        up, along = np.array([[-0.5, -0.5, 0.5, 0.5], [-0.5, 0.5, 0.5, -0.5]])
        corners = self._layout.positions(row + up, column + along)
        shapes = shapely.polygons(as_pairs(corners[np.isfinite(corners).all(axis=1)]))
        frame = shapely.box(*self._region.bounds)
        shapes = shapes[shapely.is_valid(shapes)]
        whole = shapely.union_all(shapes[shapely.intersects(shapes, frame)]) & frame
        # Corners on a straight shore would only slow the contacts down.
        parts = shapely.get_parts(whole.simplify(1e-3 * np.diff(self.x).min()))
        return shapely.MultiPolygon([part for part in parts if part.area])

    def _nearest_valid(self, missing: Mask) -> Indices:
        from scipy.spatial import KDTree

        if self._last_fill is None or not np.array_equal(missing, self._last_fill[0]):
            places = as_pairs(np.nan_to_num(self._layout.positions(*self._window).ravel()))
            valid = np.flatnonzero(~missing)
            self._last_fill = missing, valid[KDTree(places[valid]).query(places[missing])[1]]
        return self._last_fill[1]

    def _keep_axes(self, layout: Rectilinear) -> tuple[Indices, Indices]:
        rows, columns = np.arange(len(layout.rows)), np.arange(len(layout.columns))
        if len(rows) * len(columns) > _CHEAP_NODES and not self._region.periodic:
            left, bottom, right, top = self._region.bounds
            row, column, _ = layout.locate(np.array([complex(left, bottom), complex(right, top)]))
            rows = _widened(np.arange(int(row[0]), int(row[1]) + 1), len(rows))
            columns = _widened(np.arange(int(column[0]), int(column[1]) + 1), len(columns))
        self.x, self.y = layout.x.values[columns], layout.y.values[rows]
        left, right = layout.x.value(columns[[0, -1]] + np.array([-1.001, 1.001]))
        bottom, top = layout.y.value(rows[[0, -1]] + np.array([-1.001, 1.001]))
        self.limits = left, bottom, right, top
        return rows, columns

    def _resample(self, layout: Layout) -> tuple[Indices, Indices]:
        from scipy.sparse import csr_array

        self.limits = left, bottom, right, top = _shared_bounds(layout, self._region)
        spacing = _spacing(layout, *self.limits)
        self.x, self.y = (
            np.linspace(low, high, max(int((high - low) / spacing), _FEWEST_INTERVALS) + 1)
            for low, high in ((left, right), (bottom, top))
        )
        row, column, covered = layout.locate(mesh(self.x, self.y).ravel())
        self.covered = None if covered.all() else covered.reshape(len(self.y), len(self.x))
        (i, up), (j, across) = cell_of(row, len(layout.rows)), cell_of(column, len(layout.columns))
        rows, columns = _widened(i, len(layout.rows)), _widened(j, len(layout.columns))
        corner = np.searchsorted(rows, i) * len(columns) + np.searchsorted(columns, j)
        cells = corner[:, None] + [0, 1, len(columns), len(columns) + 1]
        weights = np.stack([1 - up, up], 1)[:, :, None] * np.stack([1 - across, across], 1)[:, None]
        parts = weights.ravel(), cells.ravel(), 4 * np.arange(len(corner) + 1)
        self._matrix = csr_array(parts, shape=(len(corner), len(rows) * len(columns)))
        return rows, columns


def _widened(indices: Indices, count: int) -> Indices:
    near = np.unique(indices)[:, None] + np.arange(-_SPARE_CELLS, _SPARE_CELLS + 2)
    return np.unique(np.clip(near, 0, count - 1))


def _shared_bounds(layout: Layout, region: Region) -> tuple[float, float, float, float]:
    """Around the part of the box, with its margin, that the grid covers."""
    left, bottom, right, top = bounds = region.bounds
    probes = mesh(np.linspace(left, right, 65), np.linspace(bottom, top, 65)).ravel()
    sizes = len(layout.rows), len(layout.columns)
    # The grid's own nodes find it where it is small enough to slip between the probes.
    row, column = np.meshgrid(*(np.linspace(-0.5, size - 0.5, 129) for size in sizes))
    nodes = as_pairs(layout.positions(row, column).ravel())
    nodes = nodes[((nodes >= bounds[:2]) & (nodes <= bounds[2:])).all(axis=1)]
    known = np.concatenate([nodes, as_pairs(probes[layout.locate(probes)[2]])])
    if not len(known):
        middle = layout.positions(*(np.array([(size - 1) / 2]) for size in sizes))[0]
        raise FloeError(
            f"its grid, around {region.describe(as_pairs(middle))}, does not reach the box, around "
            f"{region.describe(as_pairs(region.middle))}. Give a file that covers the box."
        )
    padding = np.minimum((bounds[2:] - bounds[:2]) / 64, np.ptp(known, axis=0) / 8 + 1)
    low = np.maximum(known.min(axis=0) - padding, bounds[:2])
    high = np.minimum(known.max(axis=0) + padding, bounds[2:])
    return low[0], low[1], high[0], high[1]


def _spacing(layout: Layout, left: float, bottom: float, right: float, top: float) -> float:
    probes = mesh(np.linspace(left, right, 33), np.linspace(bottom, top, 33)).ravel()
    row, column, covered = layout.locate(probes)
    if covered.any():
        row, column = row[covered], column[covered]
    height = np.abs(layout.positions(row + 0.5, column) - layout.positions(row - 0.5, column))
    width = np.abs(layout.positions(row, column + 0.5) - layout.positions(row, column - 0.5))
    cell = float(np.sqrt(np.nanmedian(height * width)))
    side = np.sqrt((right - left) * (top - bottom))
    spacing = np.clip(side / _CHEAP_NODES**0.5, cell / _FINEST, cell / 2)
    if (spacing := max(spacing, side / _MOST_NODES**0.5)) > 1.5 * cell:
        warn(
            f"The box is so large that a grid of {cell:.3g} m is sampled every {spacing:.3g} m. "
            "Use a smaller box to keep its detail."
        )
    return float(spacing)
