"""A flow between the places where it was measured."""

from __future__ import annotations

import numpy as np

from floe_env.files.gridded.region import Region, mesh
from floe_env.files.gridded.source import Complex

_NODES = 49
# In m/s. A station that has stopped, or not begun, counts as far off as weather travels since.
_WEATHER_SPEED = 10.0


class Stations:
    """(station, time, x, y, u, v) readings as frames on axes ``x`` and ``y``, like a ``Grid``.

    Each station's place and flow are linear between its readings. Stations are weighted by the
    inverse fourth power of distance, so that each rules its own surroundings.
    """

    block = 48

    def __init__(self, readings: tuple[tuple[float, ...], ...], region: Region) -> None:
        rows = np.array(sorted(readings))
        self._stations = np.split(rows[:, 1:], np.flatnonzero(np.diff(rows[:, 0])) + 1)
        self.times = np.unique(rows[:, 1])
        margin = 0.1 * np.ptp(rows[:, 2:4], axis=0).max() + 1e-3 * abs(region.high - region.low)
        ends = rows[:, 2:4].min(axis=0) - margin, rows[:, 2:4].max(axis=0) + margin
        self.x, self.y = np.linspace(*ends, _NODES if len(self._stations) > 1 else 2).T
        self._nearest = 1e-3 * margin

    def fill(self, values: Complex, first: int) -> None:
        """Write the frames from ``first`` on into (frames, nodes) ``values``."""
        times, nodes = self.times[first : first + len(values)], mesh(self.x, self.y).ravel()
        total, weights = np.zeros(values.shape, complex), np.zeros(values.shape)
        for when, x, y, u, v in (station.T for station in self._stations):
            place, flow = (np.interp(times, when, z)[:, None] for z in (x + 1j * y, u + 1j * v))
            silence = _WEATHER_SPEED * (times - np.clip(times, when[0], when[-1]))[:, None]
            weight = (np.abs(nodes - place) ** 2 + silence**2 + self._nearest**2) ** -2.0
            total += weight * flow
            weights += weight
        values[:] = total / weights
