"""Currents and winds: their settings, and their fields over the time of a run."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from functools import lru_cache
from os import PathLike, fspath
from typing import Annotated, Any, Literal, NamedTuple, Protocol

import numpy as np
import pydantic
from numpy.typing import ArrayLike

from floe_env.errors import FloeError, unknown_name, warn
from floe_env.ocean.field import Field, sample
from floe_env.ocean.projection import STRETCHED, Region, as_pairs, mesh, suited_crs
from floe_env.runtime import limits
from floe_env.runtime.arrays import Array, Complex, Mask

Reading = tuple[float, float, float, float, float, float]

# Enough for east to be right to 0.01° from 300 km off a pole, in a box of 3,000 km.
_COMPASS_NODES = 193
_SCALE_NODES = 17
_STATION_NODES = 49
# In m/s. Outside a station's period, the time since its nearest reading adds to d at this speed.
_WEATHER_SPEED = 10.0


class Flow(pydantic.BaseModel):
    """A current or a wind: the sum of a uniform flow, eddies and a gridded field.

    Attributes:
        velocity: The uniform part, (u, v). In a geographic scenario these are east and north.
        eddy_speed: The top speed U in a chequerboard of steady eddies with the stream function
            ψ = (U·D/π)·sin(πx/D)·sin(πy/D), where (u, v) = (∂ψ/∂y, −∂ψ/∂x), and x and y count
            from the box's corner.
        eddy_size: The width D of one eddy.
        file: A NetCDF file, or several in time as a list or a pattern. ``docs/forcing.md`` says
            what they may hold. The other settings overrule what the reader would choose.
        variables: The names of the two components.
        components: Whether they point east and north, or along the file's grid.
        placed_by: "degrees" takes a grid's longitudes and latitudes, and not its projection.
        level: The depth or height to take, in the units of that axis.
        member: The member of an ensemble to take, counted from 0.
        readings: In place of a file, measurements as rows of (station, time, x, y, u, v), in the
            scenario's coordinates and time. ``rollout`` makes them from wind columns in tracks.
    """

    model_config = pydantic.ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    velocity: tuple[float, float] = (0.0, 0.0)
    eddy_speed: float = 0.0
    eddy_size: pydantic.PositiveFloat | None = None
    file: str | Annotated[tuple[str, ...], pydantic.Field(min_length=1)] | None = None
    variables: tuple[str, str] | None = None
    components: Literal["east-north", "grid"] | None = None
    placed_by: Literal["degrees"] | None = None
    level: float | None = None
    member: pydantic.NonNegativeInt | None = None
    readings: Annotated[tuple[Reading, ...], pydantic.Field(min_length=1)] | None = None

    @pydantic.model_validator(mode="after")
    def _has_one_source(self) -> Flow:
        if self.file and self.readings:
            raise FloeError("A current or wind has both a file and readings. Give only one.")
        return self

    @property
    def files(self) -> tuple[str, ...]:
        """The paths and patterns in ``file``."""
        return (self.file,) if isinstance(self.file, str) else self.file or ()


def flow_settings(given: Any) -> Any:
    """Spell out the short forms of a ``Flow``: a pair is uniform, and paths are files."""
    if paths := _paths(given):
        return {"file": paths}
    if isinstance(given, tuple):
        return {"velocity": given}
    if isinstance(given, Mapping):
        for name in given:
            if name not in Flow.model_fields:
                raise unknown_name("setting of a current or wind", name, Flow.model_fields)
        if paths := _paths(given.get("file")):
            return {**given, "file": paths}
    elif given is not None and not isinstance(given, Flow):
        raise FloeError(
            f"A current or wind cannot be {given!r:.80}. Give [u, v], the path of a NetCDF file, "
            "or a table with velocity, eddy_speed and eddy_size."
        )
    return given


def _paths(given: Any) -> str | tuple[str, ...] | None:
    if isinstance(given, str | PathLike):
        return fspath(given)
    if isinstance(given, tuple | list) and all(isinstance(one, str | PathLike) for one in given):
        return tuple(map(fspath, given))
    return None


class FrameTimes(NamedTuple):
    """When frames hold: in seconds since 1970 if they are ``dated``, or else on the run's clock.

    Attributes:
        start: The first time that the file states. A mean holds in the middle of its period.
        span: The first and the last time that the frames cover.
        holes: The spans in which frames are missing.
    """

    times: Array
    dated: bool
    start: float
    span: tuple[float, float]
    holes: tuple[tuple[float, float], ...] = ()

    @classmethod
    def of(cls, times: Array) -> FrameTimes:
        """Instants on the run's clock."""
        return cls(times, False, times[0], (times[0], times[-1]))


class Frames(Protocol):
    """A flow on the axes ``x`` and ``y`` of the plane, at a series of times.

    Attributes:
        origin: Where it comes from, as a message says it: "in era5.nc".
        block: How many frames are best asked for at once.
        caveats: What was assumed or mended in reading it. Later frames may add more.
        fresh: Whether what it was read from is still as it was.
    """

    origin: str
    x: Array
    y: Array
    timing: FrameTimes
    block: int
    caveats: list[str]

    @property
    def fresh(self) -> bool: ...

    def fill(self, values: Complex, first: int) -> None:
        """Write the frames from ``first`` on into (frames, nodes) ``values``."""

    def outside(self, points: Array) -> Mask:
        """Which (n, 2) points it says nothing of. A point that is NaN is not among them."""


class Stations:
    """(station, time, x, y, u, v) readings as ``Frames``.

    Each station's position and flow are interpolated linearly in time. In space it is inverse
    distance weighting, with weights d⁻⁴, so that the nearest station dominates.
    """

    origin, fresh, block = "that was measured", True, 48

    def __init__(self, readings: tuple[tuple[float, ...], ...], region: Region) -> None:
        rows = np.array(sorted(readings))
        self._stations = np.split(rows[:, 1:], np.flatnonzero(np.diff(rows[:, 0])) + 1)
        self.timing, self.caveats = FrameTimes.of(np.unique(rows[:, 1])), list[str]()
        margin = 0.1 * np.ptp(rows[:, 2:4], axis=0).max() + 1e-3 * abs(region.high - region.low)
        ends = rows[:, 2:4].min(axis=0) - margin, rows[:, 2:4].max(axis=0) + margin
        self.x, self.y = np.linspace(*ends, _STATION_NODES if len(self._stations) > 1 else 2).T
        self._nearest = 1e-3 * margin

    def fill(self, values: Complex, first: int) -> None:
        times, nodes = self.timing.times[first : first + len(values)], mesh(self.x, self.y).ravel()
        total, weights = np.zeros(values.shape, complex), np.zeros(values.shape)
        for when, x, y, u, v in (station.T for station in self._stations):
            place, flow = (np.interp(times, when, z)[:, None] for z in (x + 1j * y, u + 1j * v))
            silence = _WEATHER_SPEED * (times - np.clip(times, when[0], when[-1]))[:, None]
            weight = (np.abs(nodes - place) ** 2 + silence**2 + self._nearest**2) ** -2.0
            total += weight * flow
            weights += weight
        values[:] = total / weights

    def outside(self, points: Array) -> Mask:
        return np.zeros(len(points), dtype=bool)


class FlowSeries:
    """The current or the wind, by ``role``, as fields for spans of a run's time.

    Attributes:
        times: The run's time at each frame.
        start: The date of time 0 in seconds since 1970, where it has one.
    """

    def __init__(
        self, role: str, flow: Flow, frames: Frames | None, region: Region, start: float | None
    ) -> None:
        self.role, self.start = role, start
        self._flow, self._frames, self._region = flow, frames, region
        timing = FrameTimes.of(np.zeros(1)) if frames is None else frames.timing
        self.dated, self.varies = timing.dated, len(timing.times) > 1
        zero = (start or 0.0) if timing.dated else 0.0
        self.times, self._span = timing.times - zero, np.subtract(timing.span, zero)
        self._holes = np.reshape(timing.holes, (-1, 2)) - zero
        self._block, self._caveats_told = 1 if frames is None else frames.block, 0
        self._held: tuple[float, float, Field] | None = None
        self._has_warned = False

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_held": None}

    @property
    def fresh(self) -> bool:
        return self._frames is None or self._frames.fresh

    def good_until(self, time: float) -> float:
        """When the block of frames that holds ``time`` ends."""
        return self._time_at(self._blocks(time, time)[1], math.inf)

    def during(self, first: float, last: float) -> Field:
        if len(self._holes):
            self._warn_of_holes(first, last)
        held = self._held
        if held is None or first < held[0] or last > held[1]:
            low, high = self._blocks(first, last)
            span = self._time_at(low, -math.inf), self._time_at(high, math.inf)
            self._held = held = (*span, self._field(low, high))
            for text in self._frames.caveats[self._caveats_told :] if self._frames else ():
                self._caveats_told += 1
                warn(text)
        return held[2]

    def at(self, places: Array, times: Array) -> Array:
        """(n, 2) velocities at (n, 1, 2) places, each at its own time."""
        clocks, found = np.nan_to_num(times), np.empty((len(times), 2))
        groups: list[Any] = [slice(None)] * bool(len(times))
        if groups and self.varies and clocks.max() > self.good_until(clocks.min()):
            block = np.searchsorted(self.times[self._block : -1 : self._block], clocks, "right")
            groups = [np.flatnonzero(block == number) for number in np.unique(block)]
        for rows in groups:
            field = self.during(clocks[rows].min(), clocks[rows].max())
            found[rows] = sample(field, places[rows], times[rows])[:, 0]
        return found

    def warn_if_outside(self, position: Array, time: ArrayLike, tolerance: float) -> None:
        """Warn, once, if one of (runs, floes, 2) positions is off the grid or its dates."""
        if self._frames is None or self._has_warned:
            return
        points, name = position.reshape(-1, 2), f"{self.role} {self._frames.origin}"
        times = np.broadcast_to(np.reshape(time, (-1, 1)), position.shape[:-1])
        first, last = self._span
        if not self._region.periodic and (outside := self._frames.outside(points)).any():
            at = int(outside.argmax())
            text = (
                f"A floe is off the {self.role}'s grid {self._where(points[at], times.flat[at])}, "
                f"where the nearest values {self._frames.origin} are held. Give a file, and a "
                "box, that cover the drift."
            )
        elif not self.varies or (
            first - tolerance <= np.min(time) and np.max(time) <= last + tolerance
        ):
            return
        else:
            strayed = (np.clip(times, first - tolerance, last + tolerance) != times).ravel()
            if not (strayed := strayed & np.isfinite(points[:, 0] + times.ravel())).any():
                return
            at = int(strayed.argmax())
            late = times.flat[at] > last
            text = (
                f"The {name} {'ends' if late else 'starts'} at "
                f"{self._when(last if late else first)}, so its {'last' if late else 'first'} "
                f"field is held for a floe {self._where(points[at], times.flat[at])}. Give a "
                f"{self.role} for the whole period, or a shorter run."
            )
        self._has_warned = True
        warn(text)

    def _warn_of_holes(self, first: float, last: float) -> None:
        assert self._frames is not None
        tolerance = np.diff(self.times).min() / 2
        for begin, end in self._holes:
            if first < end - tolerance and last > begin + tolerance:
                self._holes = self._holes[:0]
                warn(
                    f"The {self.role} {self._frames.origin} has a hole in time, from "
                    f"{self._when(begin)} to {self._when(end)}. The run falls in this gap, which "
                    f"is bridged by a straight line. Give a {self.role} for the whole period."
                )
                return

    def _when(self, time: float) -> str:
        date = "" if self.start is None else f" ({date_text(self.start + time)})"
        return f"time {time:.10g}{date}"

    def _where(self, point: Array, time: float) -> str:
        return f"at {self._region.describe(point)} at {self._when(time)}"

    def _blocks(self, first: float, last: float) -> tuple[int, int]:
        """The first and last frame of the whole blocks that hold a span."""
        if not self.varies:
            return 0, 0
        block, end = self._block, len(self.times) - 1
        low, high = np.clip(np.searchsorted(self.times, [first, last], "right") - 1, 0, end - 1)
        return int(low // block * block), int(min((high // block + 1) * block, end))

    def _time_at(self, frame: int, beyond: float) -> float:
        """Before the first frame and after the last one, those frames hold."""
        at_end = frame == (0 if beyond < 0 else len(self.times) - 1)
        return beyond if at_end else float(self.times[frame])

    def _field(self, low: int, high: int) -> Field:
        flow, frames, region = self._flow, self._frames, self._region
        velocity = complex(*flow.velocity)
        turning = velocity != 0 and region.crs is not None
        axes = [np.empty(0)] * 3
        if frames is not None:
            axes = [self.times[low : high + 1], frames.y, frames.x]
        elif turning:
            axes = [np.zeros(1), *_even_axes(region, _COMPASS_NODES)[::-1]]
        times, rows, columns = map(len, axes)
        remedy = "Give runs whose clocks are closer together, or a shorter file."
        limits.check_size(f"The {self.role}", 16.0 * times * rows * columns, remedy)
        grid = np.zeros(times + rows + columns + 2 * times * rows * columns)
        grid[: times + rows + columns] = np.concatenate(axes)
        values = grid[times + rows + columns :].view(np.complex128).reshape(times, rows * columns)
        if frames is not None:
            frames.fill(values, low)
        if turning:
            values += velocity * _east(region, tuple(axes[2]), tuple(axes[1]))
            velocity = 0j
        if times and _is_rescaled(region):
            values *= _scale(region, tuple(axes[2]), tuple(axes[1]))
        in_time, in_y, in_x = ((len(a) - 1) / float(np.ptp(a)) if len(a) > 1 else 0.0 for a in axes)
        period = region.high - region.low if region.periodic else 0j
        return Field(
            velocity.real,
            velocity.imag,
            flow.eddy_speed * map_scale(region),
            flow.eddy_size or 1.0,
            (times, rows, columns),
            (in_time, in_y, in_x),
            grid,
            (region.low.real, region.low.imag),
            (period.real, period.imag),
        )


class Flows:
    """A current and a wind over a box, of which a span of time is held in memory at once.

    Args:
        flows: The settings of the current and of the wind.
        grids: What the files of each hold, where it has any.
        start: The date of time 0 in seconds since 1970. It defaults to the later first date.
        dt: The time of one step.
    """

    def __init__(
        self,
        flows: Mapping[str, Flow | None],
        grids: Mapping[str, Frames],
        region: Region,
        start: float | None,
        dt: float,
    ) -> None:
        dated = [grid.timing for grid in grids.values() if grid.timing.dated]
        if start is None and dated:
            start = float(max(timing.start for timing in dated))
            if any(timing.span[1] <= start for timing in dated):
                raise FloeError(
                    "The dates in the current's file and in the wind's do not overlap. "
                    "Give files for the same period."
                )

        def series(role: str) -> FlowSeries:
            flow = flows[role] or Flow()
            frames = Stations(flow.readings, region) if flow.readings else grids.get(role)
            return FlowSeries(role, flow, frames, region, start)

        self.start, self._dt, self._region = start, dt, region
        self.current, self.wind = series("current"), series("wind")
        self.varying = [each for each in (self.current, self.wind) if each.varies]
        self._may_distort = region.crs is not None and bool(_distortion(region).max() > STRETCHED)

    @property
    def fresh(self) -> bool:
        return self.current.fresh and self.wind.fresh

    def during(self, first: float, last: float) -> tuple[Field, Field]:
        """The current and the wind, good from time ``first`` to ``last``."""
        return self.current.during(first, last), self.wind.during(first, last)

    def legs(self, time: ArrayLike, n_steps: int) -> Iterator[tuple[int, Field, Field]]:
        """Split ``n_steps`` from the runs' ``time`` into (steps, current, wind) held in memory."""
        if not self.varying:
            yield n_steps, *self.during(0.0, 0.0)
            return
        clocks = np.nan_to_num(np.ravel(time))
        first, last = (float(clocks.min()), float(clocks.max())) if clocks.size else (0.0, 0.0)
        while True:
            room = min(series.good_until(last) for series in self.varying) - last
            steps = n_steps if room >= n_steps * self._dt else math.floor(room / self._dt)
            span = (steps := min(max(steps, 1), n_steps)) * self._dt
            # The clocks are sums of steps, which may round to just before ``first``.
            yield steps, *self.during(first - 1e-3 * self._dt, last + span)
            first, last, n_steps = first + span, last + span, n_steps - steps
            if not n_steps:
                return

    def at(self, role: str, points: ArrayLike, time: ArrayLike) -> Array:
        """The current or the wind at (..., 2) points, at one time or at one for each point."""
        points = np.array(points, dtype=np.float64, order="C")
        if role not in ("current", "wind") or points.shape[-1:] != (2,):
            raise FloeError("flow takes 'current' or 'wind', and points with a last axis of 2.")
        series = self.current if role == "current" else self.wind
        places = points.reshape(-1, 1, 2)
        times = np.full(points.shape[:-1], time, np.float64).ravel()
        found = series.at(places, times)
        series.warn_if_outside(places, times, self._dt)
        self._warn_if_distorted(places)
        return found.reshape(points.shape)

    def warn_if_outside(self, position: Array, time: ArrayLike) -> None:
        """Warn, once each, of (runs, floes, 2) positions that a file or the map does not serve."""
        self.current.warn_if_outside(position, time, self._dt)
        self.wind.warn_if_outside(position, time, self._dt)
        self._warn_if_distorted(position)

    def _warn_if_distorted(self, position: Array) -> None:
        if not self._may_distort:
            return
        region, points = self._region, position[np.isfinite(position).all(axis=-1)]
        low, high = region.bounds.reshape(2, 2)
        share = np.clip((points - low) / (high - low), 0, 1)
        column, row = np.rint(share * (_SCALE_NODES - 1)).astype(np.intp).T
        if (error := _distortion(region)[row, column]).max(initial=0) > STRETCHED:
            self._may_distort = False
            worst = points[error.argmax()]
            better = suited_crs(*region.projection.to_degrees(worst))
            warn(
                f"The scale of the plane crs = {region.crs!r:.80} is {error.max():.0%} off at "
                f"{region.describe(worst)}. It is not conformal, so that cannot be allowed for: "
                "distances and angles are distorted. Leave crs out and give a centre, or "
                f"use crs = {better!r}."
            )


def date_text(seconds: float) -> str:
    """Seconds since 1970 as a date, to the minute."""
    return str(np.datetime64(round(seconds / 60), "m")).replace("T", " ")


@lru_cache(maxsize=16)
def map_scale(region: Region) -> float:
    """``Projection.scale`` in the middle of the box."""
    return 1.0 if region.crs is None else float(region.projection.scale(as_pairs(region.middle)))


def _even_axes(region: Region, count: int) -> Array:
    """x and y over the box and its margin."""
    return np.linspace(region.bounds[:2], region.bounds[2:], count).T


@lru_cache(maxsize=16)
def _is_rescaled(region: Region) -> bool:
    axes = map(tuple, _even_axes(region, _SCALE_NODES))
    return region.crs is not None and bool((_scale(region, *axes) != 1).any())


@lru_cache(maxsize=16)
def _distortion(region: Region) -> Array:
    """(y, x) the largest error of length that is left when the scale has been allowed for."""
    nodes = as_pairs(mesh(*_even_axes(region, _SCALE_NODES)))
    errors = np.array(region.projection.scale_range(nodes)) / region.projection.scale(nodes) - 1
    return np.nan_to_num(np.abs(errors).max(axis=0))


@lru_cache(maxsize=4)
def _scale(region: Region, x: tuple[float, ...], y: tuple[float, ...]) -> Array:
    return region.projection.scale(as_pairs(mesh(np.array(x), np.array(y)))).ravel()


@lru_cache(maxsize=4)
def _east(region: Region, x: tuple[float, ...], y: tuple[float, ...]) -> Complex:
    return np.nan_to_num(region.east(*region.to_degrees(mesh(np.array(x), np.array(y))))).ravel()
