"""One flow of a scenario as fields for spans of the scenario's time."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import lru_cache
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from floe_env.errors import FloeError
from floe_env.files.gridded.clocks import date_text
from floe_env.files.gridded.grid import Grid, open_grid, revision_of
from floe_env.files.gridded.lattice import place_text
from floe_env.files.gridded.region import Region, mesh
from floe_env.files.gridded.source import Complex
from floe_env.files.gridded.stations import Stations
from floe_env.ocean.field import Field
from floe_env.physics.state import Array
from floe_env.runtime import limits

if TYPE_CHECKING:
    from shapely import Geometry

    from floe_env.physics.plane.scenario import Scenario2D

# Enough for east to be right to 0.01° from 300 km off a pole, in a box of 3,000 km.
_COMPASS_NODES = 193


def supplies_of(scenario: Scenario2D) -> list[Supply]:
    """The current and the wind. With no ``start_date``, time 0 is their later first date."""
    supplies = [Supply(scenario, role) for role in ("current", "wind")]
    dated = [supply for supply in supplies if supply.dated]
    start = scenario.start_seconds
    if start is None and dated:
        start = max(supply.times[0] for supply in dated)
        if any(supply.times[-1] <= start for supply in dated):
            raise FloeError(
                "The dates in the current's file and in the wind's do not overlap. "
                "Give files for the same period."
            )
    for supply in supplies:
        supply.start = start
        if supply.dated and start is not None:
            supply.times = supply.times - start
    return supplies


class Supply:
    """The current or the wind, by ``role``.

    Attributes:
        times: The scenario's time at each frame.
        start: The date of time 0 in seconds since 1970, where it has one.
    """

    start: float | None = None

    def __init__(self, scenario: Scenario2D, role: str) -> None:
        self.role, self._region = role, Region.of(scenario)
        self._flow = scenario.current if role == "current" else scenario.wind
        self._by_date = scenario.start_date is not None
        self._revision = () if self._flow is None else revision_of(self._flow, role)
        self.has_file = bool(self._revision)
        self.times, self.dated = np.zeros(1), False
        self._opened: Grid | None = None
        if self.has_file:
            clock = self._grid.clock
            own_calendar = clock.calendar is not None and not clock.real
            self.times = clock.seconds - (clock.seconds[0] if own_calendar else 0)
            self.dated = clock.real
        readings = self._flow and self._flow.readings
        self._stations = Stations(readings, self._region) if readings else None
        if self._stations is not None:
            self.times = self._stations.times
        self.varies = len(self.times) > 1
        self._held: tuple[float, float, Field] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_opened": None, "_held": None}

    @property
    def _grid(self) -> Grid:
        if self._opened is None:
            assert self._flow is not None
            revision = revision_of(self._flow, self.role)
            self._opened = open_grid(revision, self.role, self._flow, self._region, self._by_date)
        return self._opened

    @property
    def _source(self) -> Grid | Stations:
        return self._stations or self._grid

    @property
    def fresh(self) -> bool:
        """Whether the files are still as they were."""
        return self._flow is None or self._revision == revision_of(self._flow, self.role)

    def good_until(self, time: float) -> float:
        """When the block of frames that holds ``time`` ends."""
        return self._time_at(self._frames(time, time)[1], math.inf)

    def during(self, first: float, last: float) -> Field:
        held = self._held
        if held is None or first < held[0] or last > held[1]:
            low, high = self._frames(first, last)
            span = self._time_at(low, -math.inf), self._time_at(high, math.inf)
            self._held = held = (*span, self._field(low, high))
        return held[2]

    def covering(self, times: Array) -> Iterator[tuple[Any, Field]]:
        """Groups of ``times``, as indices, each with a field that is good for them."""
        if not self.varies or not len(times):
            yield slice(None), self.during(0.0, 0.0)
            return
        first, last = times.min(), times.max()
        if last <= self.good_until(first):
            yield slice(None), self.during(first, last)
            return
        times, size = np.nan_to_num(times), self._source.block
        block = np.searchsorted(self.times[size:-1:size], times, "right")
        for number in np.unique(block):
            rows = np.flatnonzero(block == number)
            yield rows, self.during(times[rows].min(), times[rows].max())

    def trespass(self, position: Array, time: ArrayLike, slack: float) -> str | None:
        """What to say if one of (runs, floes, 2) positions is off the grid or its dates."""
        points = position.reshape(-1, 2)
        times = np.broadcast_to(np.reshape(time, (-1, 1)), position.shape[:-1])
        has_edge = self.has_file and not self._region.periodic
        if has_edge and (outside := self._grid.lattice.outside(points)).any():
            at = int(outside.argmax())
            return (
                f"A floe is off the {self.role}'s grid {self._where(points[at], times.flat[at])}, "
                f"where the nearest values of {self._grid.path.name} are held. Give a file, and a "
                "box, that cover the drift."
            )
        first, last = self.times[0], self.times[-1]
        if not self.varies or (first - slack <= np.min(time) and np.max(time) <= last + slack):
            return None
        strayed = (np.clip(times, first - slack, last + slack) != times).ravel()
        if not (strayed := strayed & np.isfinite(points[:, 0] + times.ravel())).any():
            return None
        at = int(strayed.argmax())
        late = times.flat[at] > last
        where = f"in {self._grid.path.name}" if self.has_file else "that was measured"
        return (
            f"The {self.role} {where} {'ends' if late else 'starts'} at "
            f"{self._when(last if late else first)}, so its {'last' if late else 'first'} field is "
            f"held for a floe {self._where(points[at], times.flat[at])}. Give a {self.role} for "
            "the whole period, or a shorter run."
        )

    def land(self) -> Geometry:
        if not self.has_file:
            raise FloeError('coast = "current" takes the land from a file. Give the current one.')
        return self._grid.land

    def _when(self, time: float) -> str:
        date = "" if self.start is None else f" ({date_text(self.start + time)})"
        return f"time {time:.10g}{date}"

    def _where(self, point: Array, time: float) -> str:
        place = "({:g}, {:g})".format(*point)
        if self._region.crs is not None:
            place = place_text(*map(float, self._region.projection.to_degrees(point)))
        return f"at {place} at {self._when(time)}"

    def _frames(self, first: float, last: float) -> tuple[int, int]:
        """The first and last frame of the whole blocks that hold a span."""
        if not self.varies:
            return 0, 0
        block, end = self._source.block, len(self.times) - 1
        low, high = np.clip(np.searchsorted(self.times, [first, last], "right") - 1, 0, end - 1)
        return int(low // block * block), int(min((high // block + 1) * block, end))

    def _time_at(self, frame: int, beyond: float) -> float:
        """Before the first frame and after the last one, those frames hold."""
        at_end = frame == (0 if beyond < 0 else len(self.times) - 1)
        return beyond if at_end else float(self.times[frame])

    def _field(self, low: int, high: int) -> Field:
        flow, region = self._flow, self._region
        velocity = 0j if flow is None else complex(*flow.velocity)
        turning = velocity != 0 and region.crs is not None
        axes = [np.empty(0)] * 3
        gridded = self.has_file or self._stations is not None
        if gridded:
            axes = [self.times[low : high + 1], self._source.y, self._source.x]
        elif turning:
            left, bottom, right, top = region.bounds
            y, x = np.linspace([bottom, left], [top, right], _COMPASS_NODES).T
            axes = [np.zeros(1), y, x]
        times, rows, columns = map(len, axes)
        remedy = "Give runs whose clocks are closer together, or a shorter file."
        limits.check_size(f"The {self.role}", 16.0 * times * rows * columns, remedy)
        grid = np.zeros(times + rows + columns + 2 * times * rows * columns)
        grid[: times + rows + columns] = np.concatenate(axes)
        values = grid[times + rows + columns :].view(np.complex128).reshape(times, rows * columns)
        if gridded:
            self._source.fill(values, low)
        if turning:
            values += velocity * _east(region, tuple(axes[2]), tuple(axes[1]))
            velocity = 0j
        eddy_speed = 0.0 if flow is None else flow.eddy_speed
        in_time, in_y, in_x = ((len(a) - 1) / float(np.ptp(a)) if len(a) > 1 else 0.0 for a in axes)
        period = region.high - region.low if region.periodic else 0j
        return Field(
            velocity.real,
            velocity.imag,
            eddy_speed,
            (flow and flow.eddy_size) or 1.0,
            (times, rows, columns),
            (in_time, in_y, in_x),
            grid,
            (region.low.real, region.low.imag),
            (period.real, period.imag),
        )


@lru_cache(maxsize=4)
def _east(region: Region, x: tuple[float, ...], y: tuple[float, ...]) -> Complex:
    return np.nan_to_num(region.east(*region.to_degrees(mesh(np.array(x), np.array(y))))).ravel()
