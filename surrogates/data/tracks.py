"""A user's tracks, read once and made ready to learn from. Positions alone are enough."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any, Literal, NamedTuple

import numpy as np

from floe_env.errors import FloeError
from floe_env.files.matching import match_tracks
from floe_env.files.scenarios import ScenarioDraft, ScenarioSource, load_scenario
from floe_env.files.tables.reading import read_for_scenario, refuse_reading
from floe_env.physics.line.scenario import Scenario
from floe_env.physics.plane.scenario import Scenario2D
from floe_env.physics.scenario import BaseScenario
from floe_env.physics.state import Array
from floe_env.physics.trajectory import Trajectory
from floe_env.runtime import limits
from floe_env.runtime.arrays import Indices
from surrogates.checkpoint import Checkpoint
from surrogates.coverage import CONTACT_SETTINGS, left_to_tracks
from surrogates.data.datasets import MOTION, StoredDataset, dataset_folder
from surrogates.data.resolution import UnresolvedContacts, check_plane, survey_line

# One run in this many is held out. A single run is cut into as many spans.
_HELD_OUT_EVERY = 7
_FEWEST_FRAMES = 8
_PLACING = {"origin", "edges", "periodic"}
# Times in text files are rounded, so a frame may be this share of the spacing off its place.
TIME_TOLERANCE = 0.05


class TrainingTracks(NamedTuple):
    """Blocks of tracks with a frame every ``stride`` solver steps of ``scenario``."""

    scenario: BaseScenario
    training: Iterable[Trajectory]
    validation: Iterable[Trajectory] = ()
    stride: int = 1
    source: Literal["dem", "tracks"] = "tracks"


def read_data(
    data: Any, scenario: ScenarioSource, reading: Mapping[str, Any], split: str
) -> Trajectory | StoredDataset | None:
    """The tracks, or a data set whose ``split`` will be read, or ``None`` without ``data``."""
    if data is None:
        refuse_reading(reading, "data")
        return None
    if (folder := dataset_folder(data)) is None:
        return read_for_scenario(data, scenario, **reading)
    if reading:
        raise FloeError(f"{next(iter(reading))} has no effect on a data set. Leave it out.")
    return StoredDataset(folder, scenario, split)


def notes_of(tracks: Trajectory | None) -> tuple[str, ...]:
    """What was passed over or assumed in reading and matching."""
    return () if tracks is None else tuple(tracks.attributes.get("notes", ()))


def tracks_in_scenario(
    tracks: Trajectory, scenario: ScenarioSource, checkpoint: Checkpoint | None = None
) -> tuple[Trajectory, BaseScenario]:
    """The tracks in the order of their scenario, and that scenario.

    Each setting comes from ``scenario``, or else from the file, or else from a ``checkpoint`` that
    was learned from tracks. Such a checkpoint always brings its own ``dt``.
    """
    given = ScenarioDraft.of(scenario).values
    supplied = {}
    if checkpoint is not None and checkpoint.source == "tracks":
        in_file = tracks.attributes.get("geometry", {}) | ScenarioDraft.of(tracks.scenario).values
        known = {"n_floes": tracks.n_floes} | in_file | given
        supplied = left_to_tracks(known, checkpoint.scenario) | {"dt": checkpoint.scenario.dt}
        if "length" in supplied and not known.keys() & {"centre", "periodic"}:
            own = checkpoint.scenario.model_dump(include=_PLACING, exclude_unset=True)
            supplied |= {name: value for name, value in own.items() if name not in known}
    tracks = match_tracks(tracks, scenario, **supplied)
    return tracks, load_scenario(tracks.scenario)


def strided_tracks(tracks: Trajectory, found: BaseScenario, stride: int) -> TrainingTracks:
    """From ``tracks_in_scenario``, for a model whose steps need not resolve a contact."""
    spacing, frame = _spacing(tracks.time)
    used, skip = with_stride(found, spacing, stride)
    fields = {name: _on_grid(getattr(tracks, name), frame) for name in MOTION}
    time = tracks.time[0] + spacing * np.arange(frame[-1] + 1)
    whole = Trajectory(time, **fields, scenario=used)
    if whole.n_runs > 1:
        parts = _split(whole, np.arange(whole.n_runs))
    else:
        end = len(time) - max(len(time) // _HELD_OUT_EVERY, 2 * skip + 1)
        parts = part_of(whole, frames=slice(end)), part_of(whole, frames=slice(end, None))
    training, validation = (every_nth(part, skip) for part in parts)
    return TrainingTracks(used, training, validation, stride)


def dataset_tracks(stored: StoredDataset, stride: int | None) -> TrainingTracks:
    """A data set's own training and validation runs. The default stride is one frame."""
    stride = stride or max(1, round(stored.spacing / stored.scenario.dt))
    used, skip = with_stride(stored.scenario, stored.spacing, stride)
    training, validation = (
        (part for run in stored.runs(split) for part in every_nth(run, skip))
        for split in ("train", "valid")
    )
    return TrainingTracks(used, training, validation, stride, "dem" if stored.by_dem else "tracks")


def with_stride(found: BaseScenario, spacing: float, stride: int) -> tuple[BaseScenario, int]:
    """The scenario to learn in, and how many frames make one step of ``stride`` solver steps.

    The scenario's ``dt`` is kept if it fits the frames. Where it was left out, a frame is a step.
    """
    every = round(spacing / found.dt)
    whole = every and abs(spacing / found.dt - every) < TIME_TOLERANCE
    if whole and stride % every == 0:
        return found, stride // every
    if "dt" not in found.model_fields_set:
        return found.replace(dt=spacing / stride, length=found.length), 1
    remedy = f"Use a stride of {every}, or a multiple of it" if whole else "Leave dt out"
    raise FloeError(
        f"The frames are {spacing / found.dt:.4g} solver steps of dt = {found.dt:g} apart, so they "
        f"cannot teach a stride of {stride}. {remedy}."
    )


def every_nth(tracks: Trajectory, skip: int) -> Iterator[Trajectory]:
    """Evenly spaced tracks at every ``skip``-th frame, from each first frame in turn.

    A missing velocity is the mean since the frame before, and so is a missing spin.
    """
    for first in range(min(skip, len(tracks.time) - skip)):
        part = part_of(tracks, frames=slice(first, None, skip))
        duration = part.time[1] - part.time[0]
        if part.velocity is None or np.isnan(part.velocity).all():
            part.velocity = np.diff(part.position, axis=1, prepend=np.nan) / duration
        if part.dimensions == 2 and part.spin is None:
            part.spin = np.zeros(part.position.shape[:3])
            if part.angle is not None:
                turned = np.diff(part.angle, axis=1, prepend=np.nan)
                part.spin = ((turned + np.pi) % (2 * np.pi) - np.pi) / duration
        yield part


def part_of(tracks: Trajectory, runs: Any = slice(None), frames: Any = slice(None)) -> Trajectory:
    """The motion in some runs and frames."""
    fields = {name: getattr(tracks, name) for name in MOTION}
    chosen = {name: field[runs][:, frames] for name, field in fields.items() if field is not None}
    return Trajectory(tracks.time[frames], **chosen, **tracks.labels())


def _split(tracks: Trajectory, spare: Indices) -> tuple[Trajectory, Trajectory]:
    """The training runs, and for validation every seventh of the ``spare`` ones."""
    held = spare[min(len(spare), _HELD_OUT_EVERY) // 2 :: _HELD_OUT_EVERY]
    return part_of(tracks, np.setdiff1d(np.arange(tracks.n_runs), held)), part_of(tracks, held)


def _on_grid(values: Array | None, frame: Indices) -> Any:
    """(runs, frames, ...) values with NaN for each frame whose number is missing."""
    if values is None:
        return None
    shape = (len(values), frame[-1] + 1, *values.shape[2:])
    limits.check_size("The tracks", 8 * 16 * np.prod(shape), "Give fewer runs or frames.")
    filled = np.full(shape, np.nan)
    filled[:, frame] = values
    return filled


def resolved_tracks(tracks: Trajectory, found: BaseScenario) -> TrainingTracks:
    """From ``tracks_in_scenario``, for a model that learns the force inside a contact.

    The spacing of the frames becomes the scenario's ``dt``, and its contact settings are dropped.
    Velocity is the last frame's displacement over ``dt``, as in the solver, whatever velocities
    the file holds. Tracks that cannot teach a contact law are refused.
    """
    dt, frame = _spacing(tracks.time)
    if tracks.dimensions == 2 and tracks.spin is None and tracks.angle is None:
        raise UnresolvedContacts(
            "A force law in 2D needs each floe's turning too. Add a spin or angle column."
        )

    position, spin, angle = (
        _on_grid(x, frame) for x in (tracks.position, tracks.spin, tracks.angle)
    )
    velocity = np.diff(position, axis=1) / dt
    if spin is not None:
        spin = spin[:, 1:]
    elif angle is not None:
        spin = np.diff(np.unwrap(angle, axis=1), axis=1) / dt
    used = _scenario_of_tracks(found, dt, velocity)
    whole = Trajectory(
        dt * np.arange(1, frame[-1] + 1), position[:, 1:], velocity, spin, scenario=used
    )
    whole.attributes = {"notes": tracks.attributes.get("notes", []), "measured": {}}
    if isinstance(used, Scenario):
        whole.attributes["measured"] = survey_line(used, whole.position, velocity)
    elif found.dt < dt * (1 - TIME_TOLERANCE) and "dt" in found.model_fields_set:
        raise UnresolvedContacts(
            f"The frames are {dt / found.dt:.0f} solver steps apart, too coarse to follow friction "
            "in a contact. Write a frame at every step."
        )
    elif isinstance(used, Scenario2D):
        check_plane(used, whole.position, velocity)
    training, validation = _hold_out(whole)
    return TrainingTracks(used, [training], [validation])


def _spacing(time: Array) -> tuple[float, Any]:
    """The time between frames, and each frame's number. Whole frames may be missing."""
    if len(time) < _FEWEST_FRAMES:
        raise UnresolvedContacts(
            f"The tracks hold {len(time)} frames, too few to resolve a contact. "
            "Give tracks with several frames inside each collision."
        )
    spans = np.diff(time)
    strides = np.maximum(np.rint(spans / np.quantile(spans, 0.25, method="lower")), 1)
    frame = np.concatenate([[0], strides.cumsum()])
    dt = float(f"{(time[-1] - time[0]) / frame[-1]:.9g}")
    uneven = np.abs(spans / dt - strides) > 2 * TIME_TOLERANCE
    if uneven.any():
        first = int(uneven.argmax())
        raise UnresolvedContacts(
            f"The frames are unevenly spaced: {time[first]:.9g} to {time[first + 1]:.9g} is not a "
            f"multiple of the usual {dt:.6g}. Give evenly spaced frames, and enough digits of time."
        )
    return dt, frame.astype(np.int64)


def _scenario_of_tracks(found: BaseScenario, dt: float, velocity: Array) -> BaseScenario:
    settings = found.model_dump(exclude_unset=True, exclude=set(CONTACT_SETTINGS))
    speed = np.linalg.norm(np.atleast_3d(velocity[:, 0]), axis=2)
    if "speed" not in settings and np.isfinite(speed).any():
        # Random starts are then like those of the tracks, and stay in the trained range.
        settings["speed"] = [float(f"{q:.3g}") for q in np.nanquantile(speed, [0.25, 0.75])]
    return type(found)(**settings | {"dt": dt, "length": found.length})


def _hold_out(tracks: Trajectory) -> tuple[Trajectory, Trajectory]:
    """Every seventh run with a collision is held out, or one span in seven of a single run."""
    active = _runs_with_collisions(tracks)
    if len(active) < 2:
        tracks = _cut(part_of(tracks, active) if len(active) else tracks)
        active = _runs_with_collisions(tracks)
    if len(active) < 2:
        raise UnresolvedContacts(
            "The tracks' collisions all fall in one short span, which leaves none to validate on. "
            "Give longer tracks, or more runs."
        )
    spare = np.setdiff1d(active, _runs_with_extremes(tracks))
    return _split(tracks, spare if len(spare) else active)


def _runs_with_collisions(tracks: Trajectory) -> Any:
    if not isinstance(tracks.scenario, Scenario):
        return np.arange(tracks.n_runs)
    gaps = tracks.scenario.gaps(tracks.position[:, :-1])
    return np.flatnonzero((gaps < tracks.attributes["measured"]["contact_range"]).any(axis=(1, 2)))


def _runs_with_extremes(tracks: Trajectory) -> list[int]:
    """The runs with the slowest and the fastest impact, at a wall and in a pair.

    Training cannot spare them, since a law is not learned past its examples.
    """
    if not isinstance(tracks.scenario, Scenario):
        return []
    gaps = tracks.scenario.gaps(tracks.position) - tracks.attributes["measured"]["contact_range"]
    run, frame, edge = np.nonzero((gaps[:, :-1] >= 0) & (gaps[:, 1:] < 0))
    speed = gaps[run, frame, edge] - gaps[run, frame + 1, edge]
    at_wall = edge % tracks.n_floes == 0
    kinds = (kind for kind in (at_wall, ~at_wall) if kind.any())
    return [run[kind][pick(speed[kind])] for kind in kinds for pick in (np.argmin, np.argmax)]


def _cut(tracks: Trajectory) -> Trajectory:
    """The first run as successive spans, each a run of its own."""
    size = len(tracks.time) // _HELD_OUT_EVERY
    states = tracks.states(slice(size * _HELD_OUT_EVERY)).map(
        lambda field: field[0].reshape(_HELD_OUT_EVERY, size, *field.shape[2:])
    )
    fields = {"position": states.position, "velocity": states.velocity, "spin": states.spin}
    return replace(tracks, time=tracks.time[:size], **fields)  # type: ignore[arg-type]
