"""Innovation gating: telling an outlier from a floe that every member has lost.

A sighting far from its forecast is used at once if a collision could have put the floe there.
Otherwise it is rejected, until the floe's next sighting. If that is off in the same way, the floe
has really jumped or been pushed, and is followed. If not, the rejected one was an outlier.

A lost floe lies far outside the ensemble, and a regression that extrapolates so far gives absurd
velocities. So its spread is widened first, and the analysis then moves it to its sighting and
learns its velocity anew. A limit on speed catches the rest.
"""

from __future__ import annotations

from dataclasses import replace
from math import sqrt
from typing import NamedTuple

import numpy as np

from filters.ensemble.inflation import moments
from filters.problems.innovations import GROSS_ERROR, is_outlier
from filters.problems.space import Space
from floe_env.physics.state import Array, State
from floe_env.runtime.arrays import Mask

# In standard deviations: a sighting that is far, and one that confirms another.
_FAR, _SUPPORT = 4.0, 2.0
_SELDOM = 0.02
_MOST_HELD = 3
# A collision changes a velocity by at most about this many times the fastest floe's speed.
_REBOUND = 3.0
_USUAL_SPEEDS = 3.0


class GateDecision(NamedTuple):
    """(floes,) each.

    Attributes:
        held: Not to be used.
        lost: To be followed, though the members are far from it.
        jumped: The lost ones that no collision explains.
        overruled: Those of them that confirm the sighting that was last held.
        departure_speed: How fast those move away from their forecast.
    """

    held: Mask
    lost: Mask
    jumped: Mask
    overruled: Mask
    departure_speed: Array


class CollisionGate:
    """After a collision, a floe is lost once it has missed over ``patience`` sightings in a row."""

    def __init__(self, space: Space, patience: int) -> None:
        self._space, self._patience = space, patience
        self._held: dict[int, list[tuple[float, Array]]] = {}
        self._astray: dict[int, tuple[int, Array]] = {}
        self._far: dict[tuple[int, ...], Mask] = {}
        self._collisions = self._missed = 0

    def count_collisions(self, before: Array, after: Array) -> None:
        """From the members' velocities at the two ends of a forecast."""
        first, last = moments(before)[0].ravel(), moments(after)[0].ravel()
        self._collisions += int(np.count_nonzero((last - first) ** 2 > first @ first / len(first)))

    def judge(
        self,
        now: float,
        members: State,
        innovation: Array,
        expected: Array,
        elapsed: Array,
        trusted: Mask | None,
    ) -> GateDecision | None:
        """Of positions, or ``None`` if all is as expected.

        ``innovation`` is NaN where nothing was seen. ``elapsed`` is the time since each value
        was last used. The floes that are ``trusted`` are never held.
        """
        far = is_outlier(innovation, expected, _FAR)
        if not (self._held or self._astray or np.count_nonzero(far)):
            return None
        floes = len(innovation)
        elapsed = longest_wait(elapsed)
        miss, lost = innovation.reshape(floes, -1), far.reshape(floes, -1).any(axis=1)
        deviations = np.fmax.reduce(np.abs(miss) / expected.reshape(floes, -1), axis=1)
        (held, jumped, overruled), departure_speed = np.zeros((3, floes), bool), np.zeros(floes)
        watched = [f for f in (*self._held, *self._astray) if not np.isnan(deviations[f])]
        for floe in sorted({*watched, *lost.nonzero()[0].tolist()}):
            off, earlier = np.nan_to_num(miss[floe]), self._held.pop(floe, [])
            misses, astray = self._astray.pop(floe, (0, 0 * off))
            if earlier and deviations[floe] > _SUPPORT and _confirms(off, earlier[-1][1]):
                when, first_off = earlier[-1]
                overruled[floe] = jumped[floe] = lost[floe] = True
                departure_speed[floe] = np.linalg.norm(off - first_off) / (now - when or np.inf)
            elif not lost[floe]:
                continue
            elif (trusted is not None and trusted[floe]) or len(earlier) >= _MOST_HELD:
                jumped[floe] = True
            elif off @ astray > 0 or self._collided(members, floe, off, deviations[floe], elapsed):
                lost[floe] = misses >= self._patience
            else:
                self._held[floe], held[floe] = [*earlier, (now, off)], True
                continue
            self._astray[floe] = misses + 1, off
            self._missed += 1
        return GateDecision(held, lost & ~held, jumped, overruled, departure_speed)

    def screen(self, innovation: Array, expected: Array) -> Mask:
        """Which of an operator's values to reject: gross errors that were not far last time too.

        Where most values are so far off, it is the members that are wrong.
        """
        seen, before = np.isfinite(innovation), self._far.get(innovation.shape, np.False_)
        self._far[innovation.shape] = np.where(seen, is_outlier(innovation, expected, _FAR), before)
        gross = is_outlier(innovation, expected, GROSS_ERROR)
        return gross & ~before & (gross.sum() <= max(seen.sum() / 2, 1))

    def _collided(
        self, members: State, floe: int, off: Array, deviations: float, elapsed: Array
    ) -> bool:
        """Whether a collision that the members missed, or got wrong, could explain a sighting."""
        if deviations > GROSS_ERROR and 1 + self._missed < _SELDOM * self._collisions:
            return False
        squares = np.mean(members.velocity**2, axis=0)
        fastest = np.sqrt(squares.reshape(len(squares), -1).sum(axis=1).max())
        reach = _REBOUND * fastest * elapsed[floe]
        if np.linalg.norm(off) * (1 - _FAR / deviations) > reach:
            return False
        angle = None if members.angle is None else members.angle.mean(axis=0)
        return bool(
            self._space.free_space(members.position.mean(axis=0), reach, angle)[floe] < reach
        )


def widened(
    members: State, miss: Array, elapsed: Array, departure_speed: Array, rng: np.random.Generator
) -> State:
    """The members with noise the size of each ``miss``, and of the velocity that would cause it.

    That is at most the pack's speed, or the (floes,) ``departure_speed`` where that is more.
    """
    typical_speed = np.sqrt(np.mean(members.velocity**2))
    speed = np.abs(miss.T) / np.where(elapsed > 0, elapsed, np.inf)
    if typical_speed > 0:
        speed = np.minimum(speed, typical_speed)
    speed = np.maximum(speed, departure_speed).T
    # Uniform noise has no tail, so it makes no member much faster than the pack.
    noise = rng.uniform(-np.sqrt(3), np.sqrt(3), (2, *members.position.shape))
    noise -= noise.mean(axis=1, keepdims=True)
    return replace(
        members,
        position=members.position + miss * noise[0],
        velocity=members.velocity + speed * noise[1],
    )


def longest_wait(elapsed: Array) -> Array:
    """(floes,) from a time for each coordinate."""
    return elapsed.reshape(len(elapsed), -1).max(axis=1)


def limited(velocity: Array, forecast: State, innovation: Array, elapsed: Array) -> Array:
    """An analysed ``velocity``, clipped to the ``speed_limit``."""
    # No limit is below this, and few analyses come near it.
    least = _USUAL_SPEEDS * sqrt(np.vdot(forecast.velocity, forecast.velocity) / velocity.size)
    if not np.count_nonzero(np.abs(velocity) > 0.999 * least):
        return velocity
    limit = speed_limit(forecast, innovation, elapsed)
    return np.clip(velocity, -limit, limit)


def speed_limit(members: State, innovation: Array, elapsed: Array) -> Array:
    """(*floe_shape) a few times the usual speed, plus what would make up the largest miss.

    The usual speed is the pack's, or the floe's own where that is more.
    """
    squares = moments(np.square(members.velocity))[0]
    usual = np.sqrt(np.maximum(squares, squares.sum() / squares.size))
    needed = (np.abs(innovation) / elapsed).max() if elapsed.all() else np.inf
    return _USUAL_SPEEDS * usual + needed


def _confirms(off: Array, earlier: Array) -> bool:
    """Whether a miss lies nearer to an earlier one than to none."""
    return bool(np.linalg.norm(off - earlier) < np.linalg.norm(off))
