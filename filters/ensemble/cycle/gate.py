"""Telling a wild sighting from a floe that every member has lost, with no look ahead.

A sighting far from its forecast is followed at once if a collision could have put the floe there.
Otherwise it is held back, and the floe's next sighting decides. If that is off in the same way,
the floe has really jumped or been pushed, and is followed. If not, the held one was wild.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from filters.ensemble.cycle.history import History
from filters.ensemble.geometry import Geometry, free_space
from floe_env.physics.state import Array, State

Mask = NDArray[np.bool_]

# In standard deviations: a sighting that is far, one that bears out another, and one so far that
# a model which seldom misses a collision is believed before it.
_FAR, _SUPPORT, _VERY_FAR = 4.0, 2.0, 12.0
_SELDOM = 0.02
_MOST_HELD = 3
# A collision changes a velocity by at most about this many times the fastest floe's speed.
_REBOUND = 3.0


class Verdict(NamedTuple):
    """(floes,) each.

    Attributes:
        held: Not to be used.
        lost: To be followed, though the members are far from it.
        confirmed: The lost ones that bear out a sighting that was held.
        veering: How fast those are seen to part from their forecast.
    """

    held: Mask
    lost: Mask
    confirmed: Mask
    veering: Array


class Gate:
    """It marks the sightings that it holds in ``history``. Those ``trusted`` are never held.

    After a collision, a floe is lost once it has missed more than ``patience`` sightings in a row.
    """

    def __init__(
        self, geometry: Geometry, history: History, trusted: Mask | None, patience: int
    ) -> None:
        self._geometry, self._trusted, self._patience = geometry, trusted, patience
        self._rejected, self._overruled = history.rejected, history.overruled
        self._held: dict[int, list[tuple[int, float, Array]]] = {}
        self._astray: dict[int, tuple[int, Array]] = {}
        self._collisions = self._missed = 0

    def count_collisions(self, before: Array, after: Array) -> None:
        """From the mean velocities at the two ends of a forecast."""
        self._collisions += int(np.count_nonzero((after - before) ** 2 > np.mean(before**2)))

    def judge(
        self, index: int, now: float, members: State, miss: Array, expected: Array, elapsed: Array
    ) -> Verdict:
        """``miss`` is NaN where nothing was seen. ``elapsed`` is since each floe was last used."""
        floes = len(miss)
        miss, expected = miss.reshape(floes, -1), expected.reshape(floes, -1)
        deviations = np.fmax.reduce(np.abs(miss) / expected, axis=1)
        held, confirmed, veering = np.zeros(floes, bool), np.zeros(floes, bool), np.zeros(floes)
        lost = deviations > _FAR
        doubted = [f for f in (*self._held, *self._astray) if not np.isnan(deviations[f])]
        for floe in sorted({*doubted, *lost.nonzero()[0].tolist()}):
            off, earlier = np.nan_to_num(miss[floe]), self._held.pop(floe, [])
            misses, astray = self._astray.pop(floe, (0, 0 * off))
            trusted = self._trusted is not None and self._trusted[index, floe]
            if earlier and deviations[floe] > _SUPPORT and _bears_out(off, earlier[-1][2]):
                then, when, first_off = earlier[-1]
                self._rejected[then, floe], self._overruled[then, floe] = False, True
                confirmed[floe] = lost[floe] = True
                veering[floe] = np.linalg.norm(off - first_off) / (now - when)
            elif not lost[floe]:
                continue
            elif trusted or len(earlier) >= _MOST_HELD:
                confirmed[floe] = True
            elif off @ astray > 0 or self._collided(members, floe, off, deviations[floe], elapsed):
                lost[floe] = misses >= self._patience
            else:
                self._held[floe] = [*earlier, (index, now, off)]
                held[floe] = self._rejected[index, floe] = True
                continue
            self._astray[floe] = misses + 1, off
            self._missed += 1
        return Verdict(held, lost & ~held, confirmed, veering)

    def _collided(
        self, members: State, floe: int, off: Array, deviations: float, elapsed: Array
    ) -> bool:
        """Whether a collision that the members missed, or got wrong, could explain a sighting."""
        if deviations > _VERY_FAR and 1 + self._missed < _SELDOM * self._collisions:
            return False
        squares = np.mean(members.velocity**2, axis=0)
        fastest = np.sqrt(squares.reshape(len(squares), -1).sum(axis=1).max())
        reach = _REBOUND * fastest * elapsed[floe]
        if np.linalg.norm(off) * (1 - _FAR / deviations) > reach:
            return False
        return bool(free_space(self._geometry, members.position.mean(axis=0), reach)[floe] < reach)


def _bears_out(off: Array, earlier: Array) -> bool:
    """Whether a miss lies nearer to an earlier one than to none."""
    return bool(np.linalg.norm(off - earlier) < np.linalg.norm(off))
