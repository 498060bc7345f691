"""The part of a scenario that decides what is read from a file."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from floe_env.files.gridded.source import Complex
from floe_env.ocean.projection import Projection, projection_of
from floe_env.physics.state import Array

if TYPE_CHECKING:
    from floe_env.physics.plane.scenario import Scenario2D

# Floes reach past the box's edges, and a filter's members stray there.
_MARGIN = 0.1
_PROBE_DEGREES = 1e-4


class Region(NamedTuple):
    """A box. Its corners, like all points and vectors here, are complex numbers x + iy."""

    low: complex
    high: complex
    periodic: bool
    crs: str | None

    @classmethod
    def of(cls, scenario: Scenario2D) -> Region:
        low = complex(*scenario.origin)
        return cls(low, low + complex(*scenario.extent), scenario.periodic, scenario.crs)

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


def mesh(x: Array, y: Array) -> Complex:
    """(len(y), len(x)) points."""
    return x + 1j * y[:, None]
