"""Representation error: allowing for a contact law that is only roughly right.

Real floes meet a little earlier or later, and more softly, than the scenario says. A filter that
does not allow for this reads the misfit as a change of speed or of restitution. So sightings near
a contact count for less, and a floe that comes away from one gets a less certain position.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from floe_env.physics.state import Array, State

NEAR_DEVIATIONS = 4.0
_MOST_REPEATS = 4


@dataclass(frozen=True, eq=False)
class Closeness:
    """Where the contacts are. It is found once, so that every trial discounts the same sightings.

    Attributes:
        gap: (analyses, floes) the free space around each floe.
        travel: (analyses,) how far a gap can have changed since the analysis before.
        radius: (floes,)
    """

    gap: Array
    travel: Array
    radius: Array


class ContactError:
    """``size`` is the standard deviation of the distance at which a contact acts."""

    def __init__(self, size: float, closeness: Closeness) -> None:
        self._size, self._closeness = size, closeness
        self._rebound: Array | float = 0.0
        self._times_near: np.ndarray | float = 0.0

    def allow(
        self, index: int, members: State, rebound: Array, noise: Array, rng: np.random.Generator
    ) -> tuple[State, Array, Array]:
        """Widen a forecast in which the velocities changed by ``rebound``.

        Returns the members, the (*floe_shape) noise of the observations, and the larger noise to
        analyse them with, since the sightings of one contact all share its error.
        """
        gap = self._closeness.gap[index].reshape(-1, *[1] * (noise.ndim - 1))
        near = gap < NEAR_DEVIATIONS * self._size
        touched = gap < NEAR_DEVIATIONS * self._size + self._closeness.travel[index]
        rebound = self._rebound + rebound * touched
        self._rebound = rebound * near
        self._times_near = (self._times_near + np.isfinite(noise)) * near
        repeats = np.minimum(self._times_near, _MOST_REPEATS)
        return (
            self._shifted(members, np.where(near, 0.0, rebound), rng),
            np.hypot(noise, self._size * near),
            np.hypot(noise, self._size * repeats),
        )

    def _shifted(self, members: State, rebound: Array, rng: np.random.Generator) -> State:
        along, across = rng.standard_normal((2, *rebound.shape))
        if not rebound.any():
            return members
        speed = np.sqrt(np.mean(members.velocity**2)) or 1.0
        shift = self._size * np.minimum(np.abs(rebound) / speed, 1.0) * along
        velocity = members.velocity
        if rebound.ndim == 3:
            # In a plane, floes that meet at another distance also meet at another angle.
            turn = np.minimum(self._size / (2 * self._closeness.radius), 1.0) * across[..., 0]
            velocity = velocity + turn[..., None] * rebound[..., ::-1] * (-1, 1)
        return replace(members, position=members.position + shift, velocity=velocity)
