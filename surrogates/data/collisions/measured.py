"""Measured collisions, and the list of all that happened in the recordings."""

from __future__ import annotations

from dataclasses import dataclass, fields
from enum import StrEnum
from typing import Any

import numpy as np
from numpy.typing import NDArray

from floe_env.physics.state import Array

# The columns of a change of relative motion: along the normal, across it, and of the rims' speeds.
NORMAL, SIDEWAYS, ROLLING = range(3)


class Verdict(StrEnum):
    """Why an event was used or left out."""

    USED = "a clean collision"
    JOLT = "a sudden change with nothing in reach: a hand, or a rail that the scenario lacks"
    LOST = "a marker was lost"
    CUT_OFF = "too near the start or the end of the recording"
    CROWDED = "a third body, or another event, came too close in time"
    GENTLE = "too gentle or too slow to measure through the noise, drag or waves"
    VAGUE = "its flights were far shorter or more bent than the others'"
    UNBALANCED = "momentum was not conserved: a hand, a rail or a third body took part"
    NO_REBOUND = "they went on closing, as when one rides over the other"
    ENERGETIC = "they parted faster than they met"


@dataclass(frozen=True)
class Event:
    """Something that happened to one or two ``floes``, with the ``wall`` if it is one's partner."""

    run: int
    time: float
    floes: tuple[int, ...]
    wall: bool
    verdict: Verdict


@dataclass(frozen=True)
class Collisions:
    """Clean collisions, a row each, in the frame of the contact.

    Attributes:
        wall: Whether the second body is a wall.
        closing, slip: How fast the surfaces met, and slid past each other.
        change: (rows, 3) what the relative motion lost. Rolling is NaN without angles.
        before, after: (rows, 3) the variances of that motion as it was measured.
        share: (rows, 2) each body's share of a change of relative velocity. A wall has none.
        radius: (rows, 2) with 1 for a wall.
        kicks: (rows, 2, 3) what each body's velocity, along and across, and its spin gained.
        kick_variance: The same shape.
    """

    wall: NDArray[np.bool_]
    closing: Array
    slip: Array
    change: Array
    before: Array
    after: Array
    share: Array
    radius: Array
    kicks: Array
    kick_variance: Array

    def __len__(self) -> int:
        return len(self.closing)

    def select(self, rows: Any) -> Collisions:
        return Collisions(*(getattr(self, field.name)[rows] for field in fields(self)))

    @property
    def restitution(self) -> Array:
        return self.change[:, NORMAL] / self.closing - 1

    @property
    def restitution_error(self) -> Array:
        variance = self.after[:, NORMAL] + self.restitution**2 * self.before[:, NORMAL]
        return np.sqrt(variance) / self.closing

    def kicks_from(self, change: Array) -> Array:
        """The ``kicks`` that a change of relative motion gives, with momentum conserved."""
        kicks = change[:, None, :] * self.share[:, :, None]
        kicks[:, 0] *= -1
        kicks[:, 1, ROLLING] *= -1
        kicks[:, :, ROLLING] /= self.radius
        return kicks
