"""Measured collisions, and their screening: momentum is conserved, and energy is not gained.

The screening does not depend on any fitted contact law.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, fields, replace
from enum import StrEnum
from typing import Any

import numpy as np

from floe_env.errors import FloeError
from floe_env.physics.scenario import BaseScenario
from floe_env.runtime.arrays import Array, Mask

# The columns of a change of relative motion: along the normal, across it, and of the rims' speeds.
NORMAL, SIDEWAYS, ROLLING = range(3)
_SIGMAS = 4.0
# Real collisions miss the ideal by up to this share, on top of the noise.
_TOLERANCE = 0.15
# An error of this many usual ones would swamp the scores, unless it is under a share of the speed.
_VAGUE, _PRECISE = 5.0, 0.05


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

    wall: Mask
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


def judge(measured: Collisions) -> list[Verdict]:
    closing, gained = measured.closing, measured.change[:, NORMAL]
    noise = np.sqrt(measured.before[:, NORMAL] + measured.after[:, NORMAL])
    allowed = _SIGMAS * noise + _TOLERANCE * closing
    # Each body's mass over the pair's is the other's share.
    weight = measured.share[:, ::-1, None]
    drift = np.linalg.norm(np.nan_to_num(weight * measured.kicks)[..., :2].sum(axis=1), axis=1)
    drift_noise = np.sqrt((weight**2 * measured.kick_variance)[..., NORMAL].sum(axis=1))
    impulse = measured.share.prod(axis=1) * np.abs(gained)
    faults = {
        Verdict.GENTLE: closing < _SIGMAS * np.sqrt(measured.before[:, NORMAL]),
        Verdict.VAGUE: noise > np.maximum(_VAGUE * np.median(noise), _PRECISE * closing),
        Verdict.UNBALANCED: ~measured.wall & (drift > _SIGMAS * drift_noise + _TOLERANCE * impulse),
        Verdict.NO_REBOUND: (gained < closing - allowed) | (gained < closing / 2),
        Verdict.ENERGETIC: gained > 2 * closing + allowed,
    }
    return [
        next((verdict for verdict, fault in faults.items() if fault[row]), Verdict.USED)
        for row in range(len(measured))
    ]


def check_masses(
    measured: Collisions,
    found: list[Verdict],
    floes: list[tuple[int, ...]],
    scenario: BaseScenario,
) -> None:
    """Refuse the scenario's masses where most collisions of two floes contradict them."""
    wrong = [row for row, verdict in enumerate(found) if verdict is Verdict.UNBALANCED]
    right = [row for row, verdict in enumerate(found) if verdict is Verdict.USED]
    if len(wrong) <= np.count_nonzero(~measured.wall[right]):
        return
    pairs = [floes[row] for row in wrong]
    first, second = max(sorted(set(pairs)), key=pairs.count)
    kicks = measured.kicks[[row for row in wrong if floes[row] == (first, second)], :, NORMAL]
    ratios = -kicks[:, 0] / kicks[:, 1]
    ratio = float(np.median(ratios))
    # Hands and rails give ratios that are all over the place.
    if ratio > 0 and np.median(np.abs(ratios - ratio)) < _TOLERANCE * ratio:
        masses = scenario.masses
        raise FloeError(
            f"Floes {first} and {second} (counting from 0) do not conserve momentum: they move as "
            f"if the second were {ratio:.3g} times as heavy as the first, where the scenario says "
            f"{masses[second] / masses[first]:.3g}. Give each floe's mass in the scenario."
        )


def with_true_turning(used: Collisions, notes: list[str]) -> Collisions:
    """Infer the angles' unit and sign: a tangential impulse gives a uniform disk r·Δω = 2·Δv."""
    known = np.isfinite(used.change[:, ROLLING])
    if not known.any():
        notes.append(
            "The tracks have no angles, so floes were taken not to spin before a collision. "
            "If they did, friction comes out too low."
        )
        return used
    sideways, rolling = 2 * used.change[known, SIDEWAYS], used.change[known, ROLLING]
    agreement = float(sideways @ rolling)
    if agreement**2 <= 9 * ((sideways * rolling) ** 2).sum():
        return used
    ratio = float(np.sign(agreement) * np.linalg.norm(rolling) / np.linalg.norm(sideways))
    factor = math.copysign(math.radians(1) if abs(ratio) > 20 else 1.0, ratio)
    if factor < 0:
        notes.append("The angles turn against x and y, so they were taken as clockwise.")
    if abs(factor) != 1:
        notes.append("The angles change far too fast for radians, so they were taken as degrees.")
    if not 0.7 < ratio * factor < 1.4:
        notes.append(
            f"Spins change {ratio * factor:.2g} times as much as those of uniform disks would, so "
            "friction is uncertain. Check the radii, and the unit of the angles."
        )
    scale = np.array([1.0, 1.0, factor])
    return replace(
        used,
        slip=used.slip * scale[1:],
        change=used.change * scale,
        before=used.before * scale**2,
        after=used.after * scale**2,
        kicks=used.kicks * scale,
        kick_variance=used.kick_variance * scale**2,
    )
