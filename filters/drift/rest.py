"""Overlaps that push, and overlaps that do not.

Real floes are not disks, so disks of their areas can overlap where the floes do not. An overlap
that a sighting or an analysis makes is that pair's rest distance. Only what a forecast has pressed
into a contact, its load, pushes back.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from filters.drift.flow.evidence import Indices
from floe_env.physics.plane.scenario import Scenario2D
from floe_env.physics.state import Array, State
from floe_env.runtime.limits import MAX_FLOES

# Floes go by their numbers in the whole record, and the boundaries follow those.
_NAMES = 2 * MAX_FLOES


class Loads(NamedTuple):
    """A depth for each key, which names a member and a pair. Keys are in ascending order."""

    keys: Indices = np.empty(0, np.int64)
    depth: Array = np.empty(0)

    def at(self, keys: Indices) -> Array:
        place = np.searchsorted(self.keys, keys)
        return np.where(np.append(self.keys, -1)[place] == keys, np.append(self.depth, 0)[place], 0)

    def without_pairs_among(self, floes: Indices) -> Loads:
        first, second = np.divmod(self.keys % _NAMES**2, _NAMES)
        kept = ~(np.isin(first, floes) & (np.isin(second, floes) | (second >= MAX_FLOES)))
        return Loads(self.keys[kept], self.depth[kept])


def loads_of(scenario: Scenario2D, members: State, floes: Indices) -> Loads:
    """How far each overlap is past its rest distance."""
    overlaps = _table(scenario.at_rest(members).rest, floes)
    return Loads(
        overlaps.keys, np.maximum(overlaps.depth - _table(members.rest, floes).at(overlaps.keys), 0)
    )


def rest_under(scenario: Scenario2D, position: Array, floes: Indices, loads: Loads) -> Array:
    """The ``State.rest`` with which members at ``position`` bear just these loads."""
    rest = scenario.at_rest(State(position, position)).rest
    assert rest is not None
    rest[..., 2] = np.maximum(rest[..., 2] - loads.at(_keys(rest, floes)), 0.0)
    return rest


def _keys(rest: Array, floes: Indices) -> Indices:
    pair = rest[..., :2].astype(np.int64)
    names = np.where(
        pair < len(floes), floes.take(pair, mode="clip"), pair - len(floes) + MAX_FLOES
    )
    return (np.arange(len(rest))[:, None] * _NAMES + names[..., 0]) * _NAMES + names[..., 1]


def _table(rest: Array | None, floes: Indices) -> Loads:
    if rest is None:
        return Loads()
    used = rest[..., 2] > 0
    keys = _keys(rest, floes)[used]
    order = np.argsort(keys)
    return Loads(keys[order], rest[..., 2][used][order])
