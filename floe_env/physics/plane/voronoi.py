"""A pack of cells that tile the sea, each with the area that is asked of it.

In a power (Laguerre) diagram, a point x belongs to the site p with the least |x − p|² − w. The
weights w that give the cells their areas A are found by damped Newton steps, with
∂Aᵢ/∂wⱼ = −Lᵢⱼ / (2·|pᵢ − pⱼ|) for a shared edge of length Lᵢⱼ (Kitagawa, Mérigot and Thibert,
2019). Lloyd steps between them keep the cells compact.
"""

from __future__ import annotations

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import shapely
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import spsolve
from scipy.spatial import ConvexHull
from shapely.affinity import translate

from floe_env.errors import FloeError
from floe_env.ocean.projection import Region
from floe_env.physics.plane.coast import NO_COAST
from floe_env.physics.plane.domain import Domain, into_box
from floe_env.physics.plane.land import Land, box_of, polygons_in
from floe_env.physics.plane.outlines import Outlines
from floe_env.physics.plane.packing import packed_largest_first, place_largest_first
from floe_env.runtime.arrays import Array, Indices, Mask

# The sites start as the centres of disks that cover these shares of the sea: the first that fit.
_SEED_COVERS = (0.7, 0.4)
_LLOYD_STEPS, _MOST_STEPS, _HALVINGS = 3, 25, 7
_TOLERANCE = 2e-3
# A floe takes at most this share of its cell, so that none starts in contact.
_FULLEST = 0.99
# Shores and short edges are simplified to this share of a floe's radius.
_DETAIL = 0.01
_COPIES = np.array([(x, y) for x in (0, -1, 1) for y in (0, -1, 1)])


class Diagram(NamedTuple):
    """``cells`` are shapely shapes within the sea, and ``slopes`` is the sparse ∂A/∂w."""

    sites: Array
    weights: Array
    cells: Any
    areas: Array
    slopes: Any


@lru_cache(maxsize=4)
def voronoi_pack(
    radii: tuple[float, ...], region: Region, land: Land | None
) -> tuple[Outlines, Array]:
    """The floes and their places: cells that are shrunk to the areas of disks of these radii.

    Where land cuts a cell short its floe is smaller, and the others make up for that.
    """
    wanted, box = np.pi * np.square(radii), box_of(region)
    sea = box if land is None else box - land.shapes
    if not wanted.sum() < _FULLEST * sea.area:
        raise _too_full(wanted.sum() / sea.area, _FULLEST)
    diagram = _Tiling(wanted * sea.area / wanted.sum(), region, sea, land).solved()
    cells = np.array([_simple(cell, r) for cell, r in zip(diagram.cells, radii, strict=True)])
    room = _FULLEST * shapely.area(cells)
    if room.sum() < wanted.sum() or not room.all():
        raise _too_full(wanted.sum() / sea.area, room.sum() / sea.area)
    areas, full = wanted, np.zeros(len(wanted), dtype=bool)
    while (areas > room).any():
        full |= areas > room
        areas = np.where(
            full, room, wanted * (wanted.sum() - room[full].sum()) / wanted[~full].sum()
        )
    floes = _shrunk(cells, areas)
    return Outlines(floes), shapely.get_coordinates(shapely.centroid(floes))


def _too_full(cover: float, most: float) -> FloeError:
    return FloeError(
        f"These floes cover {cover:.0%} of the sea, but their cells reach only {most:.0%} of it. "
        "Use a lower concentration, or smaller floes beside a ragged coast."
    )


class _Tiling:
    def __init__(self, areas: Array, region: Region, sea: Any, land: Land | None) -> None:
        self._areas, self._periodic = areas, region.periodic
        self._radii = np.sqrt(areas / np.pi)
        self._low, high = np.reshape(box_of(region).bounds, (2, 2))
        self._size = high - self._low
        coast = NO_COAST if land is None else land.coast
        self._domain = Domain._make(
            [*self._low, *self._size, region.periodic, not region.periodic, coast]
        )
        self._sea = None if region.periodic and land is None else sea
        if region.periodic and land is not None:
            shifted = [translate(land.shapes, *shift) for shift in _COPIES * self._size]
            self._sea = box_of(region, self._size.max()) - shapely.union_all(shifted)
        if land is not None:
            # No floe could lie in a lake or a fjord that is narrower than the smallest.
            narrow = self._radii.min() / 3
            wide = shapely.buffer(
                shapely.buffer(self._sea, -narrow, quad_segs=2), narrow, join_style="mitre"
            )
            self._sea = shapely.intersection(wide, self._sea)
        shapely.prepare(self._sea)
        self._windows, self._near_sea = np.full((2, len(areas)), None)

    def solved(self) -> Diagram:
        now = self._first()
        for step in range(_MOST_STEPS):
            now, error = self._newton_step(now)
            if step < _LLOYD_STEPS:
                now = self._lloyd_step(now)
            elif error < _TOLERANCE:
                break
        return now

    def _first(self) -> Diagram:
        """Disks that do not overlap each lie in their own cell, when w is their radius squared."""
        rng = np.random.default_rng(0)
        for cover in _SEED_COVERS:
            radii = np.sqrt(cover) * self._radii
            sites = packed_largest_first(radii, self._domain, rng)
            if sites is not None and (found := self._diagram(sites, radii**2)) is not None:
                return found
        sites, radii = np.full((len(radii), 2), np.nan), np.full(len(radii), radii.min())
        place_largest_first(sites, radii, self._domain, rng)
        if (found := self._diagram(sites, 0 * radii)) is None:
            raise FloeError("The sea has no room for cells of these sizes. Use smaller floes.")
        return found

    def _newton_step(self, now: Diagram) -> tuple[Diagram, float]:
        """The next diagram, and its largest relative error, or 0 if no step does better."""
        # Each separate sea shares its own area out.
        _, sea = connected_components(now.slopes, directed=False)
        goal = self._areas * (np.bincount(sea, now.areas) / np.bincount(sea, self._areas))[sea]
        change = spsolve(now.slopes + 1e-9 * sparse.eye_array(len(goal)), goal - now.areas)

        def error(diagram: Diagram) -> float:
            return float(np.linalg.norm(np.log(diagram.areas / goal)))

        for share in 0.5 ** np.arange(_HALVINGS):
            after = self._diagram(now.sites, now.weights + share * change)
            if after is not None and error(after) < error(now):
                return after, float(np.abs(after.areas / goal - 1).max())
        return now, 0.0

    def _lloyd_step(self, now: Diagram) -> Diagram:
        move = shapely.get_coordinates(shapely.centroid(now.cells)) - now.sites
        for share in 0.5 ** np.arange(_HALVINGS):
            after = self._diagram(into_box(now.sites + share * move, self._domain), now.weights)
            if after is not None and (after.areas > now.areas / 4).all():
                return after
        return now

    def _diagram(self, sites: Array, weights: Array) -> Diagram | None:
        """None if a cell is empty."""
        count, middle, unit = len(sites), self._low + self._size / 2, np.hypot(*self._size)
        points, owner = self._with_copies(sites)
        # Four far sites close the outer cells. The diagram is dual to the lifted points' hull.
        flat = np.vstack([(points - middle) / unit, [(-9, -9), (9, -9), (9, 9), (-9, 8)]])
        heights = (flat**2).sum(axis=1) - np.append(weights[owner], [weights.min()] * 4) / unit**2
        hull = ConvexHull(np.column_stack([flat, heights]))
        lower = hull.equations[:, 2] < 0
        corners = middle - unit * hull.equations[:, :2] / (2 * hull.equations[:, 2:3])

        triangle, place = np.nonzero(lower[:, None] & (hull.simplices < count))
        cell, ring = hull.simplices[triangle, place], corners[triangle]
        if (sides := np.bincount(cell, minlength=count)).min() < 3:
            return None
        inner = np.column_stack([np.bincount(cell, axis) for axis in ring.T]) / sides[:, None]
        order = np.lexsort((np.angle((ring - inner[cell]) @ (1, 1j)), cell))
        cells = shapely.polygons(shapely.linearrings(ring[order], indices=cell[order]))
        ashore = np.zeros(count, dtype=bool)
        if self._sea is not None:
            ashore = ~shapely.contains(self._sea, cells)
            self._cut_sea_around(cells, ashore)
            cells[ashore] = shapely.convex_hull(cells[ashore]) & self._near_sea[ashore]
        if not (areas := shapely.area(cells)).all():
            return None

        # Each edge leads from a triangle to the one across from either of its other two corners.
        cell = np.tile(cell, 2)
        other = hull.simplices[np.tile(triangle, 2), np.append(place + 1, place + 2) % 3]
        across = hull.neighbors[np.tile(triangle, 2), np.append(place + 2, place + 1) % 3]
        real = (other < len(owner)) & (np.tile(triangle, 2) < across)
        cell, other = cell[real], other[real]
        ends = corners[np.column_stack([np.tile(triangle, 2), across])[real]]
        length = np.linalg.norm(ends[:, 1] - ends[:, 0], axis=1)
        if (cut := ashore[cell] & ashore[owner[other]]).any():
            length[cut] = shapely.length(shapely.linestrings(ends[cut]) & self._near_sea[cell[cut]])
        slope = length / (2 * np.linalg.norm(points[cell] - points[other], axis=1))
        shared = sparse.csc_array((slope, (cell, owner[other])), shape=(count, count))
        shared.eliminate_zeros()
        return Diagram(
            sites, weights, cells, areas, sparse.diags_array(shared.sum(axis=1)) - shared
        )

    def _cut_sea_around(self, cells: Any, ashore: Mask) -> None:
        """Keep a small piece of the sea for each cell, since a whole coast is slow to cut with."""
        moved = ashore & ~shapely.contains(self._windows, cells)
        room = np.outer(self._radii[moved], (-2, -2, 2, 2))
        self._windows[moved] = shapely.box(*(shapely.bounds(cells[moved]) + room).T)
        self._near_sea[moved] = shapely.intersection(self._windows[moved], self._sea)

    def _with_copies(self, sites: Array) -> tuple[Array, Indices]:
        """The sites, then their images just beyond periodic edges, and the site that each is."""
        owner = np.arange(len(sites))
        if not self._periodic:
            return sites, owner
        points = (sites + (_COPIES * self._size)[:, None]).reshape(-1, 2)
        beyond = np.abs(points - self._low - self._size / 2) - self._size / 2
        owner = np.tile(owner, len(_COPIES))
        near = beyond.max(axis=1) < 2 * (self._radii.max() + 3 * self._radii[owner])
        return points[near], owner[near]


def _largest(shape: Any) -> Any:
    return max(polygons_in(shape), key=lambda part: part.area, default=shapely.Polygon())


def _simple(cell: Any, radius: float) -> Any:
    """One piece of a cell, with no island in it and no fine detail."""
    if not isinstance(cell, shapely.Polygon):
        cell = _largest(cell)
    while cell.interiors:
        island = shapely.get_coordinates(cell.interiors[0]) @ (1, 1j)
        halves = []
        for way in np.exp(2j * np.pi * np.arange(8) / 8):
            foot = island[(island / way).real.argmax()] + 1e-3 * radius * way
            corners = foot + way * cell.length * np.array([-1j, 1 - 1j, 1 + 1j, 1j])
            halves += polygons_in(
                cell & shapely.Polygon(np.column_stack([corners.real, corners.imag]))
            )
        cell = _largest(halves)
    if not _is_convex(cell):
        cell = _largest(cell.buffer(-_DETAIL * radius, join_style="mitre"))
    return cell.simplify(_DETAIL * radius)


def _is_convex(cells: Any) -> Any:
    return shapely.area(cells) >= (1 - 1e-9) * shapely.area(shapely.convex_hull(cells))


def _shrunk(cells: Any, areas: Array) -> Any:
    """Convex cells are scaled about their centroids. Others would then overlap, and are pared."""
    points, cell = shapely.get_coordinates(cells, return_index=True)
    centre = shapely.get_coordinates(shapely.centroid(cells))[cell]
    scale = np.sqrt(areas / shapely.area(cells))[cell, None]
    floes = shapely.polygons(shapely.linearrings(centre + scale * (points - centre), indices=cell))
    for k in np.flatnonzero(~_is_convex(cells)):
        floes[k], low, high = cells[k], 0.0, np.sqrt(cells[k].area)
        for _ in range(24):
            pared = _largest(cells[k].buffer(-(low + high) / 2, join_style="mitre"))
            if pared.area < areas[k]:
                high = (low + high) / 2
            else:
                floes[k], low = pared, (low + high) / 2
    return floes
