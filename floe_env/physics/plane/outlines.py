"""The outlines of rigid floes: about their centroids, in their places, and simplified."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from floe_env.errors import FloeError
from floe_env.runtime.arrays import Array, Indices

MAX_VERTICES = 1000
_DISK_VERTICES = 64
# Outlines are simplified to this share of the radius, but never follow a mask's staircase.
_TOLERANCE, _STAIRCASE = 0.04, 1.0
# An outline with no more than these is left as it is.
_FEW_VERTICES = 16
# The share of its area by which simplifying may push a floe into others before it is done finer.
_INTRUSION = 0.005
# Natural floes: spreads in the logarithm of the radius, by harmonic from the third on and by
# vertex, and in that of the aspect ratio.
_NATURAL_WAVES, _NATURAL_ROUGHNESS, _NATURAL_STRETCH = (0.06, 0.03, 0.02), 0.09, 0.35
_NATURAL_VERTICES = 14
_FORM = "Give each floe a (vertices, 2) array of x and y, or None for a disk."


class Outlines:
    """A simple polygon for each floe, or no vertices for a disk. Immutable and hashable.

    The rings that are given may run either way, be closed or not, and lie anywhere.

    Attributes:
        vertices: (total, 2) all rings, anticlockwise about their centroids, with none repeated.
        offsets: (floes + 1,) where each ring starts in ``vertices``.
        areas: Of each floe. These three are zero for a disk.
        gyration: The square of the radius of gyration, ∫r²dA / A.
        bounding_radii: The distance to the farthest vertex.
    """

    def __init__(self, rings: Iterable[Any]) -> None:
        given = [_ring(ring, floe) for floe, ring in enumerate(rings)]
        if not given:
            raise FloeError(f"outlines is empty. {_FORM}")
        counts = np.array([len(ring) for ring in given])
        self.offsets = np.concatenate([[0], np.cumsum(counts)]).astype(np.int64)
        self._floe = np.repeat(np.arange(len(given)), counts)
        points, first = np.concatenate(given), self.offsets[self._floe]
        _check_simple(points, self._floe)
        place, count = np.arange(len(points)) - first, counts[self._floe]
        following = first + (place + 1) % count

        # Green's theorem, about a vertex, since map coordinates would swamp a small floe.
        local = points - points[first]
        cross = _cross(local, local[following])
        twice = self._sums(cross)[self._floe]
        moments = [self._sums(cross * part) for part in (local + local[following]).T]
        centroid = np.column_stack(moments)[self._floe] / (3 * twice[:, None])
        # Rings that are centred already keep every digit, so that saved ones come back the same.
        centred = ((points[first] + centroid) ** 2).sum(axis=1) < 1e-20 * np.abs(twice)
        points = np.where(centred[:, None], points, local - centroid)
        self.vertices = points = points[first + np.where(twice < 0, -place % count, place)]
        self.vertices.flags.writeable = self.offsets.flags.writeable = False

        after = points[following]
        cross = _cross(points, after)
        self.areas = self._sums(cross) / 2
        polar = self._sums(cross * (points**2 + points * after + after**2).sum(axis=1)) / 12
        self.gyration = polar / np.where(counts, self.areas, 1.0)
        self.bounding_radii = np.zeros(len(given))
        np.maximum.at(self.bounding_radii, self._floe, np.hypot(*points.T))
        self._identity = self.offsets.tobytes() + points.tobytes()

    def __len__(self) -> int:
        return len(self.offsets) - 1

    def __getitem__(self, floe: int) -> Array:
        floe = range(len(self))[floe]
        return self.vertices[self.offsets[floe] : self.offsets[floe + 1]]

    def __iter__(self) -> Iterator[Array]:
        return iter(np.split(self.vertices, self.offsets[1:-1]))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Outlines) and self._identity == other._identity

    def __hash__(self) -> int:
        return hash(self._identity)

    def __repr__(self) -> str:
        return f"Outlines({len(self)} floes, {len(self.vertices)} vertices)"

    def is_like(self, other: Outlines) -> bool:
        """Whether they are equal but for rounding, as when another machine made them."""
        close = 1e-6 * self.bounding_radii[self._floe, None]
        alike = np.array_equal(self.offsets, other.offsets)
        return alike and bool((np.abs(self.vertices - other.vertices) <= close).all())

    def tolist(self) -> list[list[list[float]]]:
        return [ring.tolist() for ring in self]

    def _sums(self, values: Array) -> Array:
        return np.bincount(self._floe, values, len(self)).astype(np.float64)


def natural_outlines(radii: Array) -> Outlines:
    """Made-up floes with the areas of these disks. Floe i has the same shape in every pack.

    The logarithm of the distance from the centre is a random Fourier series in the angle, plus
    noise. The outline is then stretched along x. The constants follow floes in satellite images.
    """
    from scipy.special import ndtri

    corners, waves = _NATURAL_VERTICES, np.arange(3, 3 + len(_NATURAL_WAVES))
    draws = np.random.default_rng(0).random((len(radii), 1 + 2 * corners + 2 * len(waves)))
    stretch, jitter, normal = np.split(draws, [1, 1 + corners], axis=1)
    rough, sizes = np.split(ndtri(0.01 + 0.98 * normal), [corners], axis=1)
    turn = np.exp(2j * np.pi * (np.arange(corners) + 0.7 * jitter) / corners)
    amplitudes = ((sizes[:, ::2] + 1j * sizes[:, 1::2]) * _NATURAL_WAVES)[:, None]
    points = turn * np.exp(
        (amplitudes * turn[..., None] ** waves).real.sum(axis=-1) + _NATURAL_ROUGHNESS * rough
    )
    aspect = np.exp(_NATURAL_STRETCH * np.sqrt(-2 * np.log(1 - 0.99 * stretch)))
    points = points.real * aspect + 1j * points.imag
    area = (points.conj() * np.roll(points, -1, axis=1)).imag.sum(axis=1, keepdims=True) / 2
    points *= radii[:, None] * np.sqrt(np.pi / area)
    return Outlines(np.stack([points.real, points.imag], axis=-1))


def placed(outlines: Outlines | None, radii: Array, position: Array, angle: Array | None) -> Any:
    """An array of shapely polygons for one run. A floe that has left has an empty one.

    A disk becomes a regular polygon of its area.
    """
    import shapely

    turns = np.exp(2j * np.pi * np.arange(_DISK_VERTICES) / _DISK_VERTICES)
    disk = turns * np.sqrt(2 * np.pi / _DISK_VERTICES / turns[1].imag)
    own = np.zeros(len(radii), np.int64) if outlines is None else np.diff(outlines.offsets)
    floe = np.repeat(np.arange(len(radii)), np.where(own, own, _DISK_VERTICES))
    points = np.empty(len(floe), np.complex128)
    points[own[floe] == 0] = np.outer(radii[own == 0], disk).ravel()
    if outlines is not None:
        points[own[floe] > 0] = outlines.vertices @ (1, 1j)
    if angle is not None:
        points *= np.exp(1j * np.nan_to_num(angle))[floe]
    present = np.isfinite(position.sum(axis=1))
    pairs = (
        np.column_stack([points.real, points.imag]) + np.where(present[:, None], position, 0)[floe]
    )
    return np.where(
        present, shapely.polygons(shapely.linearrings(pairs, indices=floe)), shapely.Polygon()
    )


def covered(polygons: Any) -> tuple[Indices, Indices]:
    """The shapely polygons that lie by more than half on a larger one, and that one for each."""
    import shapely

    larger, smaller = _meeting(polygons)
    deep = shapely.area(polygons[larger] & polygons[smaller]) > shapely.area(polygons[smaller]) / 2
    return smaller[deep], larger[deep]


def _meeting(polygons: Any) -> tuple[Indices, Indices]:
    """The larger and the smaller of each pair that touches."""
    import shapely

    rank = np.argsort(np.argsort(-shapely.area(polygons), kind="stable"))
    one, other = shapely.STRtree(polygons).query(polygons, predicate="intersects")
    return one[rank[one] < rank[other]], other[rank[one] < rank[other]]


def simplified(polygons: Any, pixel: float = 0.0) -> Any:
    """An array of simple shapely polygons with fewer vertices, by Douglas and Peucker's method.

    Each keeps its area and centroid. Where two come to overlap that did not, the larger gives way.
    """
    import shapely

    area = shapely.area(polygons)
    tolerance = _TOLERANCE * np.sqrt(area / np.pi)
    coarse = _thinned(polygons, np.maximum(tolerance, _STAIRCASE * pixel))
    larger, smaller = _new_overlaps(coarse, polygons)
    shared = np.tile(shapely.area(coarse[larger] & coarse[smaller]), 2)
    tight = np.bincount(np.append(larger, smaller), shared, len(area)) > _INTRUSION * area
    if tight.any():
        coarse[tight] = _thinned(
            polygons[tight], np.maximum(tolerance / 2, _STAIRCASE * pixel)[tight]
        )
        larger, smaller = _new_overlaps(coarse, polygons)
    for one, other in zip(larger, smaller, strict=True):
        gap = tolerance[other] / 50
        left = shapely.get_parts(coarse[one] - coarse[other].buffer(gap, join_style="mitre"))
        outer = shapely.Polygon(max(left, key=lambda part: part.area).exterior)
        coarse[one] = outer.simplify(gap / 2)
    return coarse


def _thinned(polygons: Any, tolerance: Array) -> Any:
    import shapely

    tolerance = tolerance * (shapely.get_num_coordinates(polygons) > _FEW_VERTICES + 1)
    coarse = shapely.simplify(polygons, tolerance)
    while (long := shapely.get_num_coordinates(coarse) > MAX_VERTICES / 2).any():
        tolerance = 2 * tolerance
        coarse[long] = shapely.simplify(polygons[long], tolerance[long])
    points, floe = shapely.get_coordinates(coarse, return_index=True)
    old, new = (shapely.get_coordinates(shapely.centroid(each)) for each in (polygons, coarse))
    scale = np.sqrt(shapely.area(polygons) / shapely.area(coarse))[floe, None]
    points = old[floe] + scale * (points - new[floe])
    return shapely.polygons(shapely.linearrings(points, indices=floe))


def _new_overlaps(coarse: Any, polygons: Any) -> tuple[Indices, Indices]:
    """The larger and the smaller floe of each pair that overlaps only since it was simplified."""
    import shapely

    area, (larger, smaller) = shapely.area(polygons), _meeting(coarse)
    now, before = (shapely.area(each[larger] & each[smaller]) for each in (coarse, polygons))
    new = (now > 1e-6 * area[smaller]) & (before <= 1e-6 * area[smaller])
    return larger[new], smaller[new]


def _ring(given: Any, floe: int) -> Array:
    if hasattr(given, "exterior"):
        given = given.exterior.coords
    try:
        ring = np.array(() if given is None else given, dtype=np.float64)
    except (TypeError, ValueError):
        ring = np.full(1, np.nan)
    if not ring.size:
        return np.empty((0, 2))
    if ring.shape[1:] != (2,) or not np.isfinite(ring).all():
        raise FloeError(f"outlines: that of floe {floe} is not pairs of finite numbers. {_FORM}")
    # A ring that is closed by a sine and a cosine ends a rounding error from its start.
    ring = ring[
        np.abs(ring - np.roll(ring, -1, axis=0)).max(axis=1) > 1e-12 * np.ptp(ring - ring[0])
    ]
    if not 3 <= len(ring) <= MAX_VERTICES:
        raise FloeError(
            f"outlines: that of floe {floe} has {len(ring):,} distinct vertices. "
            f"Give from 3 to {MAX_VERTICES:,}."
        )
    return ring


def _check_simple(points: Array, floe: Indices) -> None:
    import shapely

    shaped, number = np.unique(floe, return_inverse=True)
    if not len(shaped):
        return
    sound = shapely.is_valid(shapely.polygons(shapely.linearrings(points, indices=number)))
    if not sound.all():
        raise FloeError(
            f"outlines: that of floe {shaped[sound.argmin()]} crosses itself or has no area. "
            "Give its vertices in their order round the floe."
        )


def _cross(first: Array, second: Array) -> Array:
    return first[:, 0] * second[:, 1] - first[:, 1] * second[:, 0]
