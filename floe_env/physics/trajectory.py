"""Floes over time: simulated, measured or estimated. Each per-floe field is declared here."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Annotated, Any, NamedTuple, get_type_hints

import numpy as np

from floe_env.errors import FloeError
from floe_env.physics.scenario import BaseScenario
from floe_env.physics.state import State
from floe_env.runtime import limits
from floe_env.runtime.arrays import Array, Indices, Mask

_LABELS = ("names", "start_date", "scenario", "attributes", "crs")


class FloeField(NamedTuple):
    """What files need to know of a per-floe field. In its names, ``{}`` stands for x or y.

    Attributes:
        on_line, in_plane: Its columns in a table, one for each component. A line lacks some fields.
        turns: How it transforms under a change of projection. An "angle" or a "vector" is rotated.
            A "motion" or a "spread" is also multiplied by the ratio of the map scales.
    """

    on_line: str
    in_plane: str
    unit: str
    long_name: str
    standard_name: str = ""
    turns: str | None = None


@dataclass(frozen=True, eq=False)
class Sightings:
    """One run's observations as rows, in order of time and then of floe.

    Every array has a leading axis of rows, and no floe has two rows at one time. The fields that
    ``Trajectory`` has too mean the same.

    Attributes:
        floe: The floe's number, which indexes ``Trajectory.names``.
        position: NaN in a request: a row that asks where the floe was.
        radius: The size of the floe in that row, as a length. NaN where it is not known.
        wind: (rows, 2) the wind near the floe, along x and y. NaN where it is not known.
    """

    time: Array
    floe: Indices
    position: Annotated[
        Array, FloeField("x", "x y", "m", "{} in the plane of crs", "projection_{}_coordinate")
    ]
    velocity: Annotated[
        Array | None,
        FloeField("v", "vx vy", "m s-1", "velocity along {}", "sea_ice_{}_velocity", "motion"),
    ] = None
    spin: Annotated[
        Array | None, FloeField("", "spin", "rad s-1", "anticlockwise rate of turning")
    ] = None
    angle: Annotated[
        Array | None, FloeField("", "angle", "rad", "anticlockwise angle", turns="angle")
    ] = None
    position_spread: Annotated[
        Array | None,
        FloeField("x_spread", "x_spread y_spread", "m", "standard deviation of {}", "", "spread"),
    ] = None
    velocity_spread: Annotated[
        Array | None,
        FloeField(
            "v_spread", "vx_spread vy_spread", "m s-1", "standard deviation of v{}", "", "spread"
        ),
    ] = None
    radius: Annotated[
        Array | None, FloeField("", "radius", "m", "radius of a disk of the floe's area")
    ] = None
    wind: Annotated[
        Array | None, FloeField("", "wind_x wind_y", "m s-1", "wind along {}", "{}_wind", "vector")
    ] = None

    def __len__(self) -> int:
        return len(self.time)

    @property
    def seen(self) -> Mask:
        """Which rows have a whole position."""
        known = np.isfinite(self.position)
        return known if known.ndim == 1 else known[:, 0] & known[:, 1]

    def columns(self) -> dict[str, Any]:
        """The fields that are present, by name."""
        named = ((each.name, getattr(self, each.name)) for each in fields(self))
        return {name: values for name, values in named if values is not None}

    def select(self, rows: Any) -> Sightings:
        return Sightings(**{name: values[rows] for name, values in self.columns().items()})

    def ordered(self) -> Sightings:
        return self.select(np.lexsort((self.floe, self.time)))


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

    def dense_arrays(self) -> dict[str, Any]:
        """The per-floe fields that are present, over (runs, times, floes)."""
        return {name: a for name in DENSE_FIELDS if (a := getattr(self, name)) is not None}

    def held_arrays(self) -> dict[str, Any]:
        """The arrays as they are held, with no dense one built."""
        return self.sightings().columns() if self.sparse else self.dense_arrays()

    def check_shapes(self) -> None:
        """Refuse a trajectory whose parts do not belong together."""
        (_check_rows if self.sparse else _check_dense)(self)
        if self.names is not None and not len(self.names) == len(set(self.names)) == self.n_floes:
            raise FloeError(f"names must be {self.n_floes} different names, one for each floe.")
        if self.crs is not None and self.dimensions == 1:
            raise FloeError("Floes on a line have no crs. Leave it out.")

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
        found = {name: a[run, frame, floe] for name, a in self.dense_arrays().items()}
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


FLOE_FIELDS: dict[str, FloeField] = {
    name: hint.__metadata__[0]
    for name, hint in get_type_hints(Sightings, include_extras=True).items()
    if hasattr(hint, "__metadata__")
}
# Those that a ``Trajectory`` has too.
DENSE_FIELDS = tuple(each.name for each in fields(Trajectory) if each.name in FLOE_FIELDS)
# For each number of dimensions: a field, and one column for each of its components.
COLUMNS = {
    dimensions: {
        name: columns
        for name, about in FLOE_FIELDS.items()
        if (columns := tuple((about.on_line if dimensions == 1 else about.in_plane).split()))
    }
    for dimensions in (1, 2)
}


def floe_names(tracks: Trajectory) -> tuple[str, ...]:
    """Each floe's name, or else its number."""
    return tracks.names or tuple(map(str, range(tracks.n_floes)))


def unless_numbered(names: Sequence[str]) -> tuple[str, ...] | None:
    """``names`` as a ``Trajectory`` holds them: ``None`` where they only count from 0."""
    return None if list(names) == list(map(str, range(len(names)))) else tuple(names)


def split_fields(arrays: Mapping[str, Any], dimensions: int) -> dict[str, Array]:
    """Each table column that these fields fill."""
    return {
        column: arrays[name][..., axis] if columns[1:] else arrays[name]
        for name, columns in COLUMNS[dimensions].items()
        if arrays.get(name) is not None
        for axis, column in enumerate(columns)
    }


def _check_dense(tracks: Trajectory) -> None:
    shape = np.shape(tracks.position)
    if len(shape) < 3 or shape[3:] not in ((), (2,)) or 0 in shape:
        raise FloeError(
            f"position has shape {shape}. Give (runs, times, floes), with a last axis of 2 in 2D."
        )
    time = np.asarray(tracks.time)
    if time.shape != shape[1:2] or not np.isfinite(time).all() or (np.diff(time) <= 0).any():
        raise FloeError(f"time must be {shape[1]} finite, increasing values, one for each frame.")
    for name, values in tracks.dense_arrays().items():
        if name not in COLUMNS[tracks.dimensions]:
            raise FloeError(f"Floes on a line have no {name}. Leave it out.")
        expected = shape if COLUMNS[2][name][1:] else shape[:3]
        if np.shape(values) != expected:
            raise FloeError(f"{name} has shape {np.shape(values)}. Give {expected}.")


def _check_rows(tracks: Trajectory) -> None:
    rows = tracks.sightings()
    if not len(rows) or any(len(values) != len(rows) for values in rows.columns().values()):
        raise FloeError("The fields of the sightings must have the same rows, and at least one.")
    if not np.isfinite(rows.time).all() or rows.floe.min() < 0 or rows.floe.max() >= tracks.n_floes:
        raise FloeError(f"Each sighting needs a finite time and a floe under {tracks.n_floes}.")


class _OnDemand:
    def __init__(self, name: str) -> None:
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


for _name in DENSE_FIELDS:
    setattr(_SparseTrajectory, _name, _OnDemand(_name))
