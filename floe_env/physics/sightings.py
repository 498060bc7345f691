"""Tracks as a list of rows, whose size follows the sightings and not times × floes."""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from numpy.typing import NDArray

from floe_env.physics.state import Array


@dataclass(frozen=True, eq=False)
class Sightings:
    """One run's rows, in order of time and then of floe, with no floe twice at one time.

    Every array has a leading axis of rows. The fields that ``Trajectory`` has too mean the same.

    Attributes:
        floe: The floe's number, which indexes ``Trajectory.names``.
        position: NaN in a request: a row that asks where the floe was.
        radius: The size of the floe in that row, as a length. NaN where it is not known.
        wind: (rows, 2) the wind near the floe, along x and y. NaN where it is not known.
    """

    time: Array
    floe: NDArray[np.intp]
    position: Array
    velocity: Array | None = None
    spin: Array | None = None
    angle: Array | None = None
    position_spread: Array | None = None
    velocity_spread: Array | None = None
    radius: Array | None = None
    wind: Array | None = None

    def __len__(self) -> int:
        return len(self.time)

    @property
    def seen(self) -> NDArray[np.bool_]:
        """Which rows have a whole position."""
        known = np.isfinite(self.position)
        return known if known.ndim == 1 else known[:, 0] & known[:, 1]

    def columns(self) -> dict[str, Any]:
        """The fields that are present, by name."""
        named = ((field.name, getattr(self, field.name)) for field in fields(self))
        return {name: values for name, values in named if values is not None}

    def select(self, rows: Any) -> Sightings:
        return Sightings(**{name: values[rows] for name, values in self.columns().items()})

    def ordered(self) -> Sightings:
        return self.select(np.lexsort((self.floe, self.time)))
