"""The one place where the filters depend on the number of dimensions."""

from __future__ import annotations

from typing import Protocol, cast

import numpy as np
from numpy.typing import NDArray

from filters.ensemble.geometry.alignment import Alignment
from filters.ensemble.geometry.line import Line
from filters.ensemble.geometry.plane import Plane
from filters.ensemble.localisation import Taper
from floe_env.physics.line.scenario import Scenario
from floe_env.physics.plane.scenario import Neighbours, Scenario2D
from floe_env.physics.scenario import BaseScenario
from floe_env.physics.state import Array, State


class Geometry(Protocol):
    """Distances and constraints. Positions have the scenario's ``floe_shape`` on their last axes.

    Attributes:
        half_width: The default for localisation, in the units of ``taper``.
        spacing: The typical free space between neighbours.
        open: Whether floes can enter and leave.
    """

    half_width: float
    spacing: float
    open: bool

    def taper(self, position: Array, seen: NDArray[np.intp], half_width: float) -> Taper:
        """Weights from each floe to observations of the floes ``seen``, given mean positions."""
        ...

    def shortest(self, displacement: Array) -> Array:
        """The displacement to the nearest periodic image."""
        ...

    def neighbours(self, position: Array, most: float) -> Neighbours:
        """The pairs among one run's floes and the boundaries whose gap is under ``most``."""
        ...

    def outside(self, position: Array) -> NDArray[np.bool_]:
        """(..., floes) which have their centres past an open edge."""
        ...

    def align(self, members: State) -> Alignment | None:
        """The members on the same side of each collision, where there is a way to put them."""
        ...

    def repair(self, members: State, before: Array | None = None) -> State:
        """A copy in which no floes overlap, or enter a wall, more than they did ``before``.

        A contact in progress thus survives, and an analysis cannot load its spring.
        """
        ...

    def place(self, position: Array, unknown: NDArray[np.bool_], rng: np.random.Generator) -> Array:
        """A copy of the members' positions with the ``unknown`` floes wherever they could be.

        Where edges are open, they have yet to come, and wait far outside.
        """
        ...


def geometry_of(scenario: BaseScenario) -> Geometry:
    return Line(scenario) if isinstance(scenario, Scenario) else Plane(cast(Scenario2D, scenario))


def free_space(geometry: Geometry, position: Array, most: float) -> Array:
    """(floes,) the smallest gap around each of one run's floes, or inf if that is past ``most``."""
    pairs, gaps = geometry.neighbours(position, most), np.full(len(position), np.inf)
    afloat = pairs.second < len(position)
    np.minimum.at(gaps, pairs.first, pairs.gap)
    np.minimum.at(gaps, pairs.second[afloat], pairs.gap[afloat])
    return gaps
