"""Distances between floes, on a line and in a plane."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import cast

import numpy as np

from floe_env.physics.line.scenario import Scenario
from floe_env.physics.plane.mechanics import Neighbours
from floe_env.physics.plane.scenario import Scenario2D
from floe_env.physics.scenario import BaseScenario
from floe_env.physics.state import Array
from floe_env.runtime.arrays import Mask

_LEAST_WATER = 0.05


class Space(ABC):
    """Positions have the scenario's ``floe_shape`` on their last axes.

    Attributes:
        half_width: The default for localisation, in the units of ``places``.
        spacing: The typical free space between neighbours.
        open: Whether floes can enter and leave.
        shaped: Whether some floes have outlines, so that their angles matter.
        period: The size of a periodic domain.
    """

    half_width: float
    spacing: float
    open = shaped = False
    period: Array | None = None

    @abstractmethod
    def neighbours(self, position: Array, most: float, angle: Array | None = None) -> Neighbours:
        """The pairs among one run's floes and the boundaries whose gap is under ``most``."""

    def places(self, position: Array, points: Array | None = None) -> Array:
        """The coordinates that a taper uses, of floes at ``position`` or of points among them."""
        return position if points is None else points

    def shortest(self, displacement: Array) -> Array:
        """The displacement to the nearest periodic image."""
        return displacement

    def outside(self, position: Array) -> Mask:
        """(..., floes) which have their centres past an open edge."""
        return np.zeros(position.shape, dtype=np.bool_)

    def free_space(self, position: Array, most: float, angle: Array | None) -> Array:
        """(floes,) the smallest gap around each of one run's floes, or inf if past ``most``."""
        pairs, gaps = self.neighbours(position, most, angle), np.full(len(position), np.inf)
        afloat = pairs.second < len(position)
        np.minimum.at(gaps, pairs.first, pairs.gap)
        np.minimum.at(gaps, pairs.second[afloat], pairs.gap[afloat])
        return gaps


class LineSpace(Space):
    """Floes keep their order, so a taper counts distance in floes."""

    half_width = 2.5

    def __init__(self, scenario: Scenario) -> None:
        self._gaps, reach = scenario.gaps, scenario.reach
        self.spacing = (scenario.length - reach.sum()) / len(reach)

    def neighbours(self, position: Array, most: float, angle: Array | None = None) -> Neighbours:
        gaps, floes = self._gaps(position), len(position)
        edge = np.flatnonzero(gaps < most)
        second = np.where(edge == 0, floes, edge + (edge == floes))
        normal = np.where(edge == 0, -1.0, 1.0)[:, None]
        return Neighbours(np.maximum(edge - 1, 0), second, normal, gaps[edge])

    def places(self, position: Array, points: Array | None = None) -> Array:
        numbers = np.arange(float(len(position)))
        return numbers if points is None else np.interp(points, position, numbers)


class PlaneSpace(Space):
    def __init__(self, scenario: Scenario2D) -> None:
        self._scenario = scenario
        self._corner, self._extent = np.array(scenario.corner), np.array(scenario.extent)
        self.period = self._extent if scenario.periodic else None
        self.open, self.shaped = scenario.edges == "open", scenario.polygons is not None
        area = self._extent.prod()
        # Through open edges, more floes can pass than would fit at once.
        water = max(area - np.pi * (scenario.radii**2).sum(), _LEAST_WATER * area)
        self.spacing = float(np.sqrt(water / scenario.n_floes))
        self.half_width = float(np.sqrt(area / scenario.n_floes))

    def shortest(self, displacement: Array) -> Array:
        return self._scenario.nearest_image(displacement)

    def neighbours(self, position: Array, most: float, angle: Array | None = None) -> Neighbours:
        return self._scenario.neighbours(position, most, angle)

    def outside(self, position: Array) -> Mask:
        inward = position - self._corner
        return np.any((inward < 0) | (inward > self._extent), axis=-1) & self.open


def space_of(scenario: BaseScenario) -> Space:
    if isinstance(scenario, Scenario):
        return LineSpace(scenario)
    return PlaneSpace(cast(Scenario2D, scenario))
