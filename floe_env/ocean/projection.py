"""Map projections: the plane in which geographic floes move, to and from degrees."""

from __future__ import annotations

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from floe_env.errors import FloeError
from floe_env.runtime.arrays import Array, Complex

EARTH_ROTATION = 7.292115e-5
# Short enough to be a tangent, and long enough for the projection's rounding not to show.
_PROBE_METRES = 10.0
_PROBE_DEGREES = 1e-4
# Errors of scale. EPSG:3413 is 3.01% short at the pole.
_TRUE_ENOUGH, STRETCHED = 0.031, 0.04
# Web Mercator, which takes the Earth for a sphere, is 0.7% from conformal at the equator.
_CONFORMAL = 1.01
# Floes reach past the box's edges, and a filter's members stray there.
_MARGIN = 0.1


class Projection:
    """A map projection with x and y in metres. Get one from ``projection_of``."""

    def __init__(self, crs: str) -> None:
        import pyproj

        try:
            system = pyproj.CRS.from_user_input(crs)
        except pyproj.exceptions.CRSError:
            raise FloeError(
                f"crs cannot be {crs!r:.80}. Give a code such as 'EPSG:3413', or a PROJ string."
            ) from None
        if not is_in_metres(system):
            raise FloeError(
                f"crs cannot be {crs!r:.80}, since floes move in a plane measured in metres. "
                "Give a projection such as 'EPSG:3413', or leave it out."
            )
        self.crs = crs
        self._transform = transform_between(system.geodetic_crs, system)
        self._globe = pyproj.Geod(ellps="WGS84")

    def to_plane(self, lon: ArrayLike, lat: ArrayLike) -> Array:
        """(..., 2) x and y. NaN stays NaN."""
        return _stacked(self._transform(*_pair(lon, lat)))

    def to_degrees(self, position: ArrayLike) -> tuple[Array, Array]:
        """The longitude, from −180 to 180, and the latitude of (..., 2) points."""
        x, y = np.moveaxis(np.asarray(position, dtype=np.float64), -1, 0)
        degrees = _stacked(self._transform(*_pair(x, y), direction="INVERSE"))
        return degrees[..., 0], degrees[..., 1]

    def north(self, position: ArrayLike) -> Array:
        """(..., 2) the unit vector in the plane that points north at each point."""
        lon, lat = self.to_degrees(position)
        # The probe goes towards the equator, so that it never crosses a pole.
        sign = np.where(lat > 0, -1.0, 1.0)
        probe = self._globe.fwd(lon, lat, 90 - 90 * sign, np.full(lon.shape, _PROBE_METRES))
        step = sign[..., None] * (self.to_plane(*probe[:2]) - self.to_plane(lon, lat))
        return step / np.linalg.norm(step, axis=-1, keepdims=True)

    def bearing(self, position: ArrayLike) -> Array:
        """The angle from the x axis to east at (..., 2) points, anticlockwise."""
        north = self.north(position)
        return np.arctan2(-north[..., 0], north[..., 1])

    def turned_to_globe(self, vector: Array, position: ArrayLike) -> Array:
        """(..., 2) vectors given along x and y at ``position``, as east and north."""
        return turned(vector, -self.bearing(position))

    def distance(self, first: ArrayLike, second: ArrayLike) -> Array:
        """The metres on the Earth between (..., 2) points, along the geodesic."""
        first, second = _pair(first, second)
        return np.asarray(self._globe.inv(*self.to_degrees(first), *self.to_degrees(second))[2])

    def scale_range(self, position: ArrayLike) -> tuple[Array, Array]:
        """The smallest and largest scale factor over all directions, at (..., 2) points.

        They are the semi-axes of Tissot's indicatrix, and are equal in a conformal projection.
        """
        here, steps = self.to_degrees(position), []
        for probe in _PROBE_METRES * np.eye(2):
            azimuth, _, length = self._globe.inv(*here, *self.to_degrees(position + probe))
            steps.append(length * np.exp(-1j * np.radians(azimuth)))
        one, other = np.abs(steps[0] - 1j * steps[1]), np.abs(steps[0] + 1j * steps[1])
        with np.errstate(divide="ignore"):
            return 2 * _PROBE_METRES / (one + other), 2 * _PROBE_METRES / np.abs(one - other)

    def scale(self, position: ArrayLike) -> Array:
        """The scale factor that simulations correct for, at (..., 2) points.

        It is 1 where the projection is not conformal, or is true to 3% as the usual polar ones are.
        From an error of 4% on it is the true scale factor.
        """
        least, most = self.scale_range(position)
        with np.errstate(invalid="ignore"):
            excess = np.sqrt(least * most) - 1
            share = np.interp(np.abs(excess), (_TRUE_ENOUGH, STRETCHED), (0.0, 1.0))
            return np.where(most < _CONFORMAL * least, 1 + share * excess, 1.0)

    def coriolis(self, position: ArrayLike) -> Array:
        """The Coriolis parameter f = 2Ω·sin(latitude) at (..., 2) points."""
        return 2 * EARTH_ROTATION * np.sin(np.radians(self.to_degrees(position)[1]))


@lru_cache(maxsize=16)
def projection_of(crs: str) -> Projection:
    return Projection(crs)


def transform_between(source: Any, target: Any) -> Any:
    """pyproj's function of (x, y) from one CRS to another. Longitude comes before latitude."""
    import pyproj

    return pyproj.Transformer.from_crs(source, target, always_xy=True).transform


def is_in_metres(system: Any) -> bool:
    """Whether a ``pyproj.CRS`` is a projection whose unit is the metre."""
    return system.is_projected and system.axis_info[0].unit_conversion_factor == 1


def on_unit_sphere(lon: ArrayLike, lat: ArrayLike) -> tuple[Array, Array, Array]:
    east, north = np.radians(_pair(lon, lat))
    return np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)


def suited_crs(lon: ArrayLike, lat: ArrayLike) -> str:
    """An oblique stereographic projection centred on these points, with north up there.

    It is conformal, and its scale is true to 0.6% at 1,000 km from the centre. The centre is the
    mean of unit vectors, so the date line and the poles need no special case.
    """
    x, y, z = map(np.nanmean, on_unit_sphere(lon, lat))
    centre = np.degrees([np.arctan2(z, np.hypot(x, y)), np.arctan2(y, x)]).round(2) + 0.0
    return "+proj=stere +lat_0={:g} +lon_0={:g} +datum=WGS84 +units=m".format(*centre)


class Region(NamedTuple):
    """A box in a plane. Its corners, like its points and vectors, are complex numbers x + iy."""

    low: complex
    high: complex
    periodic: bool
    crs: str | None

    @property
    def middle(self) -> Complex:
        return np.array((self.low + self.high) / 2)

    @property
    def projection(self) -> Projection:
        return projection_of(str(self.crs))

    @property
    def bounds(self) -> Array:
        """The left, bottom, right and top of the box with its margin."""
        margin = _MARGIN * (self.high - self.low)
        return as_pairs(np.array([self.low - margin, self.high + margin])).ravel()

    def to_plane(self, lon: Array, lat: Array) -> Complex:
        return as_complex(self.projection.to_plane(lon, np.clip(lat, -90, 90)))

    def to_degrees(self, points: Complex) -> tuple[Array, Array]:
        return self.projection.to_degrees(as_pairs(points))

    def describe(self, point: Array) -> str:
        """One point's x and y as a message gives them: in degrees, where it is on the globe."""
        if self.crs is None:
            return "({:g}, {:g})".format(*point)
        lon, lat = map(float, self.projection.to_degrees(point))
        return f"{abs(lat):.2f}°{'S' if lat < 0 else 'N'} {abs(lon):.2f}°{'W' if lon < 0 else 'E'}"

    def east(self, lon: Array, lat: Array) -> Complex:
        """Unit vectors. At a pole, east is that of the meridian ``lon``, as files have it."""
        north = self.to_plane(lon, lat + _PROBE_DEGREES) - self.to_plane(lon, lat - _PROBE_DEGREES)
        return -1j * unit(north)


def as_pairs(points: Complex) -> Array:
    return np.stack([points.real, points.imag], axis=-1)


def as_complex(pairs: Array) -> Complex:
    return pairs[..., 0] + 1j * pairs[..., 1]


def unit(vectors: Complex) -> Complex:
    with np.errstate(invalid="ignore", divide="ignore"):
        return vectors / np.abs(vectors)


def turned(vector: Array, angle: Array) -> Array:
    """(..., 2) vectors, rotated anticlockwise."""
    (x, y), cos, sin = np.moveaxis(vector, -1, 0), np.cos(angle), np.sin(angle)
    return np.stack([cos * x - sin * y, sin * x + cos * y], axis=-1)


def mesh(x: Array, y: Array) -> Complex:
    """(len(y), len(x)) points."""
    return x + 1j * y[:, None]


def _pair(first: ArrayLike, second: ArrayLike) -> tuple[Array, Array]:
    one, other = np.broadcast_arrays(np.asarray(first, np.float64), np.asarray(second, np.float64))
    return one, other


def _stacked(coordinates: tuple[ArrayLike, ...]) -> Array:
    """pyproj gives infinity for what it cannot place, where we have NaN."""
    values = np.stack(coordinates[:2], axis=-1)
    return np.where(np.isfinite(values), values, np.nan)
