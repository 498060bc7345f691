"""Currents and winds: their settings, and the fields that a scenario's runs feel.

Compiled code is renewed whenever a module that it imports changes, so the readers of files are
imported only where they are used.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator, Mapping
from os import PathLike, fspath
from typing import TYPE_CHECKING, Annotated, Any, Literal

import numpy as np
import pydantic
from numpy.typing import ArrayLike

from floe_env.errors import FloeError, FloeWarning, unknown_name
from floe_env.ocean.field import Field, sample
from floe_env.physics.scenario import Positive
from floe_env.physics.state import Array

if TYPE_CHECKING:
    from shapely import Geometry

    from floe_env.files.gridded.supply import Supply
    from floe_env.physics.plane.scenario import Scenario2D

NAMES = ("current", "wind")

Reading = tuple[float, float, float, float, float, float]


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
    eddy_size: Positive | None = None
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


class Flows:
    """A scenario's current and wind. Files are held in memory a span of time at once."""

    def __init__(self, scenario: Scenario2D) -> None:
        from floe_env.files.gridded.supply import supplies_of

        self._dt = scenario.dt
        self.supplies: list[Supply] = supplies_of(scenario)
        self._varying = [supply for supply in self.supplies if supply.varies]
        self._watched = [supply for supply in self.supplies if supply.has_file or supply.varies]

    def during(self, first: float, last: float) -> tuple[Field, Field]:
        """The current and the wind, good from time ``first`` to ``last``."""
        current, wind = self.supplies
        return current.during(first, last), wind.during(first, last)

    def legs(self, time: ArrayLike, n_steps: int) -> Iterator[tuple[int, Field, Field]]:
        """(steps, current, wind) for the legs of ``n_steps`` steps from the runs' clocks."""
        if not self._varying:
            yield n_steps, *self.during(0.0, 0.0)
            return
        clocks = np.nan_to_num(np.ravel(time))
        first, last = (float(clocks.min()), float(clocks.max())) if clocks.size else (0.0, 0.0)
        while True:
            room = min(supply.good_until(last) for supply in self._varying) - last
            steps = n_steps if room >= n_steps * self._dt else math.floor(room / self._dt)
            span = (steps := min(max(steps, 1), n_steps)) * self._dt
            # The clocks are sums of steps, which may round to just before ``first``.
            yield steps, *self.during(first - 1e-3 * self._dt, last + span)
            first, last, n_steps = first + span, last + span, n_steps - steps
            if not n_steps:
                return

    def warn_if_outside(self, position: Array, time: ArrayLike, name: str | None = None) -> None:
        """Warn, once a file, of (runs, floes, 2) positions that are off its grid or its dates."""
        for supply in self._watched:
            if name in (None, supply.role) and (text := supply.trespass(position, time, self._dt)):
                self._watched = [other for other in self._watched if other is not supply]
                warnings.warn(text, FloeWarning, stacklevel=4)


def current_land(scenario: Scenario2D) -> Geometry:
    """The cells in and around the box where the current's file has no values."""
    return Flows(scenario).supplies[0].land()


def flow_velocity(scenario: Scenario2D, name: str, points: ArrayLike, time: ArrayLike) -> Array:
    """The current or the wind at (..., 2) points, at one time or at one for each point."""
    points = np.array(points, dtype=np.float64, order="C")
    if name not in NAMES or points.shape[-1:] != (2,):
        raise FloeError("flow takes 'current' or 'wind', and points with a last axis of 2.")
    places, times = points.reshape(-1, 1, 2), np.full(points.shape[:-1], time, np.float64).ravel()
    flows, found = _recent_flows(scenario), np.empty((len(times), 2))
    for rows, field in flows.supplies[NAMES.index(name)].covering(times):
        found[rows] = sample(field, places[rows], times[rows])[:, 0]
    flows.warn_if_outside(places, times, name)
    return found.reshape(points.shape)


# By identity, since hashing a scenario with thousands of radii would cost more than the answer.
_RECENT: list[tuple[Scenario2D, Flows]] = []


def _recent_flows(scenario: Scenario2D) -> Flows:
    for known, flows in _RECENT:
        if known is scenario and all(supply.fresh for supply in flows.supplies):
            return flows
    flows = Flows(scenario)
    _RECENT[:] = [(scenario, flows), *_RECENT[:2]]
    return flows
