"""Floes that enter and leave through open edges.

An analysis needs a number for every floe of every member. So a floe that a member has lost over
an edge coasts on outside, and one that is yet to come waits far away, where nothing reaches it.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from filters.ensemble.cycle.observations import Observations
from filters.ensemble.geometry import Geometry
from floe_env.physics.state import Array, State


class Presence:
    def __init__(self, observations: Observations, geometry: Geometry, start: State) -> None:
        self._observations, self._geometry, self._start = observations, geometry, start
        self._waiting = np.zeros(start.position.shape[1], dtype=np.bool_)
        if observations.arriving is not None:
            self._waiting |= observations.arriving

    def afloat(self, members: State) -> State:
        """The members as a backend takes them, with NaN for a floe that is outside."""
        if not self._geometry.open:
            return members
        nowhere = members.map(lambda values: np.full((1,) * values.ndim, np.nan))
        return _merged(self._geometry.outside(members.position), nowhere, members)

    def kept(self, before: State, after: State, seconds: float) -> State:
        """A forecast with the floes that it retired put back."""
        if not self._geometry.open or not (gone := np.isnan(after.position[..., 0])).any():
            return after
        coasted = before.position + seconds * before.velocity * ~self._waiting[:, None]
        return _merged(gone, replace(before, position=coasted), after)

    def admit(
        self, members: State, index: int, rng: np.random.Generator
    ) -> tuple[State, NDArray[np.bool_]]:
        """Place the floes first seen at analysis ``index``. The mask is of all that waited."""
        if not self._waiting.any():
            return members, self._waiting
        value, noise = self._observations.value[index], self._observations.noise[index]
        entering = self._waiting & np.isfinite(value).all(axis=1)
        if entering.any():
            self._waiting = self._waiting & ~entering
            scatter = rng.standard_normal(members.position.shape)
            placed = replace(self._start, position=value + noise * (scatter - scatter.mean(axis=0)))
            members = self._geometry.repair(_merged(entering, placed, members), members.position)
        return members, entering | self._waiting


def _merged(which: NDArray[np.bool_], chosen: State, others: State) -> State:
    def pick(first: Array | None, second: Array | None) -> Array | None:
        return second if first is None or second is None else np.where(which, first, second)

    return replace(
        others,
        position=np.where(which[..., None], chosen.position, others.position),
        velocity=np.where(which[..., None], chosen.velocity, others.velocity),
        spin=pick(chosen.spin, others.spin),
        angle=pick(chosen.angle, others.angle),
    )
