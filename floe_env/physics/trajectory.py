"""Floes over time: simulated, measured or estimated."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from floe_env.errors import FloeError
from floe_env.physics.scenario import BaseScenario
from floe_env.physics.sightings import Sightings
from floe_env.physics.state import Array, State
from floe_env.runtime import limits

DENSE_FIELDS = ("position", "velocity", "spin", "angle", "position_spread", "velocity_spread")
_LABELS = ("names", "start_date", "scenario", "attributes", "crs")


@dataclass(eq=False)
class Trajectory:
    """Tracks of floes on a shared, increasing time axis. NaN marks a missing value.

    Attributes:
        time: (times,) in the scenario's units.
        position: (runs, times, floes), with a last axis of 2 in 2D.
        velocity: The same shape, where known.
        spin: (runs, times, floes), in 2D.
        angle: (runs, times, floes), in 2D.
        position_spread: Standard deviation of ``position``: an ensemble's spread, or the stated
            error of a measurement.
        velocity_spread: Standard deviation of ``velocity``.
        names: One per floe, where the source named them.
        start_date: The ISO date at time 0, where the source gave dates. Time is then in seconds.
        scenario: The scenario, where known.
        attributes: Provenance as JSON values, such as the seed and the backend.
        crs: The projection, where the tracks are geographic. Positions are then in metres.
    """

    time: Array
    position: Array
    velocity: Array | None = None
    spin: Array | None = None
    angle: Array | None = None
    position_spread: Array | None = None
    velocity_spread: Array | None = None
    names: tuple[str, ...] | None = None
    start_date: str | None = None
    scenario: BaseScenario | None = None
    attributes: dict[str, Any] = field(default_factory=dict)
    crs: str | None = None

    @property
    def n_runs(self) -> int:
        return self.position.shape[0]

    @property
    def n_floes(self) -> int:
        return self.position.shape[2]

    @property
    def dimensions(self) -> int:
        return 1 if self.position.ndim == 3 else self.position.shape[3]

    @property
    def sparse(self) -> bool:
        """Whether these tracks are held as rows, so that a dense array may be large."""
        return False

    def labels(self) -> dict[str, Any]:
        """The fields that are no arrays, as ``of_sightings`` takes them."""
        return {name: getattr(self, name) for name in _LABELS}

    def relabelled(self, **labels: Any) -> Trajectory:
        """These tracks with other ``labels``. Unlike ``replace``, it keeps sparse tracks sparse."""
        return replace(self, **labels)

    def states(self, frames: int | slice = slice(None)) -> State:
        """The batch at one frame, or with a time axis after the runs for a slice of frames."""
        if self.velocity is None:
            raise FloeError("These tracks hold positions only, so they give no full state.")
        whole = State(self.position, self.velocity, self.spin, self.angle)
        return whole.select((slice(None), frames))

    def sightings(self, run: int = 0) -> Sightings:
        """One run as rows: a row for each position that is known, and for each request."""
        known = np.isfinite(self.position[run]).reshape(len(self.time), self.n_floes, -1)
        frame, floe = np.nonzero(known.any(axis=2))
        dense = {name: getattr(self, name) for name in DENSE_FIELDS}
        found = {name: a[run, frame, floe] for name, a in dense.items() if a is not None}
        return Sightings(self.time[frame], floe, **found)

    @staticmethod
    def of_sightings(rows: Sightings, n_floes: int, **labels: Any) -> Trajectory:
        """One run, whose dense arrays are built only when they are asked for.

        ``labels`` are the other fields: names, start_date, scenario, attributes and crs.
        """
        tracks = object.__new__(_SparseTrajectory)
        vars(tracks).update(labels, time=np.unique(rows.time), _rows=rows, _n_floes=n_floes)
        vars(tracks).setdefault("attributes", {})
        return tracks


class _OnDemand:
    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, tracks: Any, owner: type) -> Any:
        if tracks is None:
            return self
        rows = tracks._rows
        if (values := getattr(rows, self._name)) is None:
            return None
        shape = (1, len(tracks.time), tracks._n_floes, *values.shape[1:])
        limits.check_size(f"A dense {self._name}", 8.0 * np.prod(shape), "Use sightings().")
        dense = vars(tracks)[self._name] = np.full(shape, np.nan)
        dense[0, np.searchsorted(tracks.time, rows.time), rows.floe] = values
        return dense


class _SparseTrajectory(Trajectory):
    _rows: Sightings
    _n_floes: int
    position: Any = _OnDemand()
    velocity: Any = _OnDemand()
    spin: Any = _OnDemand()
    angle: Any = _OnDemand()
    position_spread: Any = _OnDemand()
    velocity_spread: Any = _OnDemand()

    def __new__(cls, *dense: Any, **named: Any) -> Any:
        # ``dataclasses.replace`` comes here with dense arrays, and pickle with nothing.
        return Trajectory(*dense, **named) if dense or named else super().__new__(cls)

    @property
    def n_runs(self) -> int:
        return 1

    @property
    def n_floes(self) -> int:
        return self._n_floes

    @property
    def dimensions(self) -> int:
        return self._rows.position.ndim

    @property
    def sparse(self) -> bool:
        return True

    def __repr__(self) -> str:
        return f"Trajectory({len(self._rows)} rows of {self.n_floes} floes, crs={self.crs!r})"

    def relabelled(self, **labels: Any) -> Trajectory:
        return Trajectory.of_sightings(self._rows, self._n_floes, **self.labels() | labels)

    def sightings(self, run: int = 0) -> Sightings:
        return self._rows
