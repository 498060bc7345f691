"""Ragged arrays, which hold one track after another, each in order of time."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from floe_env.physics.state import Array
from floe_env.runtime.arrays import Indices


def ramps(counts: Indices) -> tuple[Indices, Indices]:
    """For groups of these sizes laid end to end: each entry's group, and its place in that."""
    group = np.repeat(np.arange(len(counts)), counts)
    return group, np.arange(len(group)) - (np.cumsum(counts) - counts)[group]


def look_up(keys: Indices, values: Array, wanted: Indices) -> Array:
    """The values of the ``wanted`` keys among ascending ``keys``, and 0 for one that is absent."""
    place = np.searchsorted(keys, wanted)
    return np.where(np.append(keys, -1)[place] == wanted, np.append(values, 0)[place], 0)


def along_tracks(
    floe: Indices, time: Array, values: NDArray[Any], wanted_floe: Indices, wanted_time: Array
) -> NDArray[Any]:
    """(rows, ...) values interpolated in time. Past the ends of a track they are constant."""
    before, after = brackets(floe, time, wanted_floe, wanted_time)
    span = time[after] - time[before]
    share = np.divide(wanted_time - time[before], span, out=np.zeros(len(span)), where=span > 0)
    return values[before] + (share * (values[after] - values[before]).T).T


def brackets(
    floe: Indices, time: Array, wanted_floe: Indices, wanted_time: Array
) -> tuple[Indices, Indices]:
    """The rows of the same floe on each side of each wanted one, or its nearest twice."""
    # Complex numbers sort by their real part, and then by the imaginary one.
    after = np.searchsorted(floe + 1j * time, wanted_floe + 1j * wanted_time, side="right")
    low, high = np.searchsorted(floe, wanted_floe), np.searchsorted(floe, wanted_floe, "right") - 1
    return np.clip(after - 1, low, high), np.clip(after, low, high)
