"""Fixed data sets in the layout of LagrangeBench (Toshev et al. 2023): writing and reading.

A folder holds ``train.h5``, ``valid.h5``, ``test.h5`` and ``metadata.json``. Each file has a group
for each run, ``00000`` and up, with ``position`` (frames, floes, axes) and ``particle_type``. Ours
add ``time``, ``velocity``, ``radius`` and ``mass``, in 2D ``spin`` and ``angle``, and in a periodic
box ``image``: how many boxes were taken off each position to wrap it.
"""

from __future__ import annotations

import json
import os
import shutil
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, PositiveFloat, PositiveInt, ValidationError

from floe_env.errors import FloeError
from floe_env.files.scenarios import ScenarioDraft, ScenarioSource, load_scenario
from floe_env.physics.backends import make_backend
from floe_env.physics.scenario import BaseScenario, overlaid
from floe_env.physics.simulation import (
    RECORD_EVERY,
    Frames,
    check_run,
    frame_bytes,
    frames,
    random_starts,
    record,
)
from floe_env.physics.state import Array, State
from floe_env.physics.trajectory import Trajectory
from floe_env.report import Table, json_ready
from floe_env.runtime import limits
from floe_env.runtime.atomic import (
    PathArg,
    atomic_path,
    check_not_output,
    check_writable,
    nearest_folder,
    user_path,
)
from floe_env.runtime.parallel import check_workers, run_tasks
from floe_env.runtime.progress import progress_bar
from floe_env.runtime.seeds import Purpose, check_seed

FORMAT, FORMAT_VERSION = "floe-env data set", 1
SPLITS = {"train": Purpose.TRAINING, "valid": Purpose.VALIDATION, "test": Purpose.EVALUATION}
# A task gives this many bytes of at most this many runs, and so many tasks are held at a time.
_TASK_BYTES, _TASK_RUNS, _TASKS_AT_ONCE = 2**23, 4, 32
# LagrangeBench's types of particle that move freely: fluid and rigid body. Others are walls.
_FREE_TYPES, _PADDING = (0, 3), -1
MOTION = ("position", "velocity", "spin", "angle")
_CONVERT = (
    "Reading a pickle can run any code in it, so it is refused. If you trust the file, load it "
    "yourself and write each run to an HDF5 group 00000, 00001, ... with the arrays position and "
    "particle_type. The manual's page on training shows how, under Data sets."
)


@dataclass(frozen=True)
class DatasetReport:
    """The folder that ``dataset`` wrote, with the ``runs`` in each split."""

    out: Path
    runs: dict[str, int]
    metadata: dict[str, Any] = field(repr=False)
    notes: tuple[str, ...] = ()

    def summary(self) -> dict[str, Any]:
        metadata = self.metadata
        return {
            "out": str(self.out),
            "runs": self.runs,
            "n_floes": metadata["num_particles_max"],
            "frames": metadata["sequence_length_train"],
            "steps": (metadata["sequence_length_train"] - 1) * metadata["write_every"],
            "every": metadata["write_every"],
            "seed": metadata["seed"],
            "notes": list(self.notes),
        }

    def tables(self) -> list[Table]:
        summary = self.summary()
        paths = {self.out / f"{split}.h5": runs for split, runs in self.runs.items()}
        rows = [(path, f"{runs:,}", path.stat().st_size / 1e6) for path, runs in paths.items()]
        title = (
            f"DEM runs of {summary['n_floes']:,} floes: {summary['frames']:,} frames each, "
            f"{summary['every']:,} solver steps apart"
        )
        note = " ".join([f"{self.out / 'metadata.json'} has the scenario.", *self.notes])
        return [Table(title, ("file", "runs", "MB"), rows, note)]


def dataset(
    scenario: ScenarioSource = None,
    *,
    out: PathArg = "dataset",
    runs: int = 64,
    steps: int = 10_000,
    every: int = RECORD_EVERY,
    seed: int = 0,
    workers: int | None = None,
    scheduler: Any = None,
    progress: bool = False,
) -> DatasetReport:
    """Write training, validation and test runs of the DEM, in LagrangeBench's layout.

    No two splits share a run, whatever the seeds. The test runs are those of ``evaluate``.

    Args:
        scenario: Anything that ``load_scenario`` takes.
        out: A folder. A data set that is in it is replaced once the new one is whole.
        runs: The training runs. Validation and test have a quarter as many, and at least two.
        steps, every: Solver steps in each run, and between its frames.
        seed: Decides the starts.
        workers, scheduler: Processes, or a Dask cluster. They do not change the result.
    """
    import h5py

    used = load_scenario(scenario)
    used.check_time_step()
    runs = limits.check_count("runs", runs, limits.MAX_RUNS)
    steps, every = check_run(used, runs, steps, every)
    seed = check_seed(seed)
    check_workers(workers, scheduler)
    if steps < 2 * every:
        raise FloeError(f"{steps} steps give under three frames {every} apart. Use more steps.")
    if not isinstance(out, str | os.PathLike):
        raise FloeError(f"out must be the path of a folder, not {out!r:.60}.")
    counts = {split: runs if split == "train" else max(2, -(-runs // 4)) for split in SPLITS}
    length, folder = steps // every + 1, check_writable(Path(out, "metadata.json")).parent
    size = sum(counts.values()) * length * frame_bytes(used)
    if size > (free := shutil.disk_usage(nearest_folder(folder / "train.h5")).free):
        raise FloeError(
            f"This data set takes {size / 1e9:.3g} GB, and {free / 1e9:.3g} GB are free. Use fewer "
            "runs or steps, or a larger every."
        )

    moments, done = _Moments(used.dimensions), 0
    pieces = partial(_pieces, used, length, every, seed, workers, scheduler)
    with ExitStack() as stack:
        show = stack.enter_context(progress_bar("Running the DEM", size, progress))
        # Scratch files all take their places at the end, and this one last.
        described = stack.enter_context(atomic_path(folder / "metadata.json"))
        for split, count in counts.items():
            with h5py.File(stack.enter_context(atomic_path(folder / f"{split}.h5")), "w") as file:
                for numbers, first, piece in pieces(SPLITS[split], count):
                    _write_piece(file, used, numbers, first, piece, length, every)
                    if split == "train":
                        moments.add(piece)
                    done += len(numbers) * (len(piece.time) - 1) * frame_bytes(used)
                    show(done)
        metadata = _metadata(used, counts, length, every, seed, moments)
        described.write_text(json.dumps(metadata, indent=1) + "\n", encoding="utf-8")
    cut = [f"Runs end at step {steps - steps % every:,}, so that frames are evenly spaced."]
    return DatasetReport(folder, counts, metadata, tuple(cut if steps % every else ()))


def _pieces(
    scenario: BaseScenario,
    length: int,
    every: int,
    seed: int,
    workers: int | None,
    scheduler: Any,
    purpose: Purpose,
    count: int,
) -> Iterator[tuple[range, int, Trajectory]]:
    """(runs, first frame, tracks) in pieces of a bounded size, each from the end of the last."""
    together = int(np.clip(_TASK_BYTES // (length * frame_bytes(scenario)), 1, _TASK_RUNS))
    span = max(2, _TASK_BYTES // frame_bytes(scenario))
    blocks = [range(first, min(first + together, count)) for first in range(0, count, together)]
    for wave in (blocks[k : k + _TASKS_AT_ONCE] for k in range(0, len(blocks), _TASKS_AT_ONCE)):
        states: list[Any] = list(wave)
        for first in range(0, length - 1, span):
            work = partial(_run, scenario, seed, purpose, min(span, length - 1 - first), every)
            results = run_tasks(work, states, workers=workers, scheduler=scheduler)
            states = [state for _, state in results]
            yield from ((runs, first, done[0]) for runs, done in zip(wave, results, strict=True))


def _run(
    scenario: BaseScenario,
    seed: int,
    purpose: Purpose,
    count: int,
    every: int,
    start: range | State,
) -> tuple[Trajectory, State]:
    """``count`` more frames, from the starts of these runs or from a state, and the last state."""
    state = random_starts(scenario, start, seed, purpose) if isinstance(start, range) else start

    def remembered(source: Frames) -> Frames:
        nonlocal state
        for step, later in source:
            state = later
            yield step, later

    source = frames(make_backend("dem", scenario), state, count * every, every)
    return record(scenario, remembered(source), count + 1), state


def _write_piece(
    file: Any,
    scenario: BaseScenario,
    numbers: range,
    first: int,
    piece: Trajectory,
    length: int,
    every: int,
) -> None:
    arrays = {name: getattr(piece, name) for name in MOTION if getattr(piece, name) is not None}
    for name in ("position", "velocity"):
        arrays[name] = arrays[name].reshape(*piece.position.shape[:3], -1)
    if np.isinf(piece.position).any() or (_is_closed(scenario) and np.isnan(piece.position).any()):
        raise FloeError("The DEM diverged in a run of the data set. Use a smaller dt.")
    if _is_periodic(scenario):
        image = np.floor((piece.position - scenario.corner) / scenario.extent)
        arrays["position"] = piece.position - image * scenario.extent
        arrays["image"] = image.astype("i4")
    for row, number in enumerate(numbers):
        group = file.require_group(f"{number:05d}")
        if first == 0:
            group["particle_type"] = np.zeros(scenario.n_floes, dtype=np.int32)
            group["radius"], group["mass"] = scenario.radii, scenario.masses
            group["time"] = np.arange(length) * every * scenario.dt
            for name, values in arrays.items():
                group.create_dataset(name, (length, *values.shape[2:]), values.dtype)
        for name, values in arrays.items():
            group[name][first : first + len(piece.time)] = values[row]


def _is_periodic(scenario: BaseScenario) -> bool:
    return bool(getattr(scenario, "periodic", False))


def _is_closed(scenario: BaseScenario) -> bool:
    return getattr(scenario, "edges", "wall") != "open"


class _Moments:
    """Of the first and second differences of position, by which LagrangeBench scales its inputs."""

    def __init__(self, axes: int) -> None:
        self._sums = np.zeros((2, 3, axes))
        self.fastest = 0.0

    def add(self, piece: Trajectory) -> None:
        for order, sums in enumerate(self._sums, 1):
            moves = np.diff(piece.position, order, axis=1).reshape(-1, sums.shape[1])
            moves = moves[np.isfinite(moves).all(axis=1)]
            sums += [np.full(sums.shape[1], len(moves)), moves.sum(0), (moves**2).sum(0)]
            if order == 1:
                self.fastest = max(self.fastest, np.linalg.norm(moves, axis=1).max(initial=0.0))

    def named(self) -> dict[str, Array]:
        found: dict[str, Array] = {}
        for name, (count, total, squares) in zip(("vel", "acc"), self._sums, strict=True):
            mean = total / np.maximum(count, 1)
            spread = np.sqrt(np.maximum(squares / np.maximum(count, 1) - mean**2, 0.0))
            found |= {f"{name}_mean": mean, f"{name}_std": np.where(spread > 0, spread, 1.0)}
        return found


def _metadata(
    scenario: BaseScenario,
    counts: dict[str, int],
    length: int,
    every: int,
    seed: int,
    moments: _Moments,
) -> dict[str, Any]:
    return json_ready(
        {
            "format": FORMAT,
            "format_version": FORMAT_VERSION,
            "solver": "DEM",
            "seed": seed,
            "dim": scenario.dimensions,
            "dx": 2 * scenario.radii.mean(),
            "dt": scenario.dt,
            "write_every": every,
            "t_end": (length - 1) * every * scenario.dt,
            **{f"sequence_length_{split}": length for split in counts},
            **{f"num_trajs_{split}": count for split, count in counts.items()},
            "num_particles_max": scenario.n_floes,
            "periodic_boundary_conditions": [_is_periodic(scenario)] * scenario.dimensions,
            "bounds": np.column_stack([scenario.corner, np.add(scenario.corner, scenario.extent)]),
            # It joins any two floes that could meet before the next frame.
            "default_connectivity_radius": 2 * (scenario.radii.max() + moments.fastest),
            **moments.named(),
            "scenario": scenario.settings(),
        }
    )


class _Metadata(BaseModel):
    """What is read of ``metadata.json``."""

    model_config = ConfigDict(allow_inf_nan=False)

    dt: PositiveFloat
    write_every: PositiveInt = 1
    bounds: Annotated[list[tuple[float, float]], Field(min_length=1)]
    periodic_boundary_conditions: list[bool] = []
    dx: float | None = None
    format: str = ""
    format_version: int = FORMAT_VERSION
    scenario: dict[str, Any] | None = None


def refuse_pickles(path: Path) -> None:
    """GNS's ``.npz`` files and LagrangeBench's rollouts are pickles inside."""
    if path.suffix.lower() in (".pkl", ".pickle"):
        raise FloeError(f"{path} is a pickle. {_CONVERT}")
    if path.suffix.lower() == ".npz" and path.is_file() and zipfile.is_zipfile(path):
        raise FloeError(
            f"{path} is an .npz file, in which GNS keeps its runs as pickles. {_CONVERT}"
        )


def dataset_folder(data: Any) -> Path | None:
    """The folder, if ``data`` names a data set. One in GNS's format is refused."""
    named = data if isinstance(data, list | tuple) else [data]
    for path in (user_path(item) for item in named if isinstance(item, str | os.PathLike)):
        refuse_pickles(path)
        if (
            path.suffix == ".h5"
            and path.stem in SPLITS
            and path.with_name("metadata.json").exists()
        ):
            raise FloeError(f"{path} is part of a data set. Give its folder, {path.parent}.")
        if not os.path.isdir(path):  # noqa: PTH112
            continue
        if not any((path / f"{split}.h5").exists() for split in SPLITS):
            for split in SPLITS:
                refuse_pickles(path / f"{split}.npz")
            if not (path / "metadata.json").exists():
                continue
        if len(named) > 1:
            raise FloeError(f"{path} is a data set. Give it alone, without other data.")
        return path
    return None


def needs_scenario(folder: Path | None) -> bool:
    return folder is not None and _read_metadata(folder / "metadata.json").scenario is None


class StoredDataset:
    """A folder of runs, and the scenario in which they are learned or scored.

    Attributes:
        by_dem: Whether our DEM made the runs, in that very scenario.
        spacing: The time between frames.
    """

    def __init__(self, folder: Path, scenario: ScenarioSource, split: str) -> None:
        """``split`` is the file that will be read, from which the floes are counted."""
        self.folder, self._metadata = folder, _read_metadata(folder / "metadata.json")
        metadata = self._metadata
        self.spacing = metadata.dt * metadata.write_every
        sides = np.diff(metadata.bounds)[:, 0]
        self._box = sides * np.pad(metadata.periodic_boundary_conditions, (0, 3))[: len(sides)]
        with _opened(self._path(split)) as file:
            kinds = _particle_types(next(iter(file.values())))
        self.notes = []
        if walls := np.count_nonzero(~np.isin(kinds, (*_FREE_TYPES, _PADDING))):
            self.notes.append(f"Left out {walls:,} wall particles. Walls are the scenario's.")
        if (folder / "force.py").exists():
            self.notes.append("Did not run force.py, so a model has to learn that force.")
        self.scenario = self._scenario(scenario, int(np.isin(kinds, _FREE_TYPES).sum()))
        self.by_dem = False
        if metadata.format == FORMAT and metadata.scenario is not None:
            made, used = load_scenario(metadata.scenario).settings(), self.scenario.settings()
            changed = [name for name in made | used if made.get(name) != used.get(name)]
            self.by_dem = set(changed) <= {"long_step"}
            if not self.by_dem:
                self.notes.append(
                    f"Your scenario changes the data set's {', '.join(changed)}, so its runs "
                    "count as tracks from elsewhere."
                )

    def runs(self, split: str, most: int | None = None) -> Iterator[Trajectory]:
        """One at a time, since a split may not fit in memory."""
        for tracks in read_runs(self._path(split), self.spacing, self._box, most):
            if tracks.position.shape[2:] != self.scenario.floe_shape:
                raise FloeError(
                    f"A run in {self._path(split)} has {tracks.n_floes:,} floes in "
                    f"{tracks.dimensions}D, and the scenario {self.scenario.n_floes:,} in "
                    f"{self.scenario.dimensions}D. Every run needs the scenario's floes."
                )
            yield tracks.relabelled(scenario=self.scenario, attributes={"notes": self.notes})

    def tracks(self, split: str, most: int | None = None) -> Trajectory:
        return joined(self.runs(split, most))

    def _path(self, split: str) -> Path:
        return self.folder / f"{split}.h5"

    def _scenario(self, given: ScenarioSource, n_floes: int) -> BaseScenario:
        metadata, draft = self._metadata, ScenarioDraft.of(given)
        if len(metadata.bounds) > 2:
            raise FloeError(
                f"{self.folder} is in {len(metadata.bounds)}D. Give a 1D or 2D data set."
            )
        if metadata.scenario is not None:
            return load_scenario(overlaid(metadata.scenario, draft.values))
        if not draft.values:
            example = f", such as radius = {metadata.dx / 2:.3g}" if metadata.dx else ""
            raise FloeError(
                f"{self.folder} holds no scenario. Give one with the particles' radius{example}. "
                "Their number, the box and dt come from the data set."
            )
        own: dict[str, Any] = {"n_floes": n_floes, "dt": metadata.dt}
        own |= dict(zip(("length", "width"), np.diff(metadata.bounds)[:, 0], strict=False))
        if len(metadata.bounds) == 2:
            own["origin"] = [low for low, _ in metadata.bounds]
            if not draft.values.keys() & {"periodic", "edges"}:
                own["periodic"] = bool(self._box.any())
                if self._box.any() != self._box.all():
                    self.notes.append("One axis is periodic, and both were taken to be.")
        draft.values = overlaid(json_ready(own), draft.values)
        draft.dimensions = len(metadata.bounds)
        return draft.build()


def read_runs(
    path: Path, spacing: float, box: Array, most: int | None = None
) -> Iterator[Trajectory]:
    """Each group of an HDF5 file as tracks. ``box`` has the sides that are periodic, and else 0."""
    with _opened(path) as file:
        for name in sorted(file, key=lambda name: (len(name), name))[:most]:
            group = file[name]
            shape = group["position"].shape
            limits.check_size(
                f"Run {name} of {path}", 64 * np.prod(shape, dtype=float), "Split it."
            )
            free = np.isin(_particle_types(group), _FREE_TYPES)
            found = {}
            for key in (*MOTION, "image"):
                wanted = shape[:2] if key in ("spin", "angle") else shape
                if key in group and group[key].shape == wanted:
                    found[key] = np.asarray(group[key], dtype=np.float64)[:, free]
            position, image = found.pop("position"), found.pop("image", None)
            if shape[2] == len(box) and box.any():
                position = unwrapped(position, box) if image is None else position + image * box
            if shape[2] == 1:
                position = position[..., 0]
                found = {"velocity": found["velocity"][..., 0]} if "velocity" in found else {}
            time = spacing * np.arange(shape[0])
            if "time" in group and group["time"].shape == shape[:1]:
                time = np.asarray(group["time"], dtype=np.float64)
            fields: Any = {key: values[None] for key, values in found.items()}
            yield Trajectory(time, position[None], **fields)


def unwrapped(position: Array, box: Array) -> Array:
    """(..., frames, floes, axes) without the jumps that wrapping into a periodic box makes."""
    position = position.copy()
    for along, side in zip(np.moveaxis(position, -1, 0), box, strict=True):
        if side and np.isfinite(along).all() and np.ptp(along) <= 1.001 * side:
            along[...] = np.unwrap(along, period=side, axis=-2)
    return position


def joined(runs: Iterator[Trajectory]) -> Trajectory:
    """The runs together, for as long as the shortest lasts."""
    kept: list[Trajectory] = []
    for tracks in runs:
        kept.append(tracks)
        limits.check_size("The runs", 4 * len(kept) * tracks.position.nbytes, "Give fewer runs.")
        if tracks.position.shape[2:] != kept[0].position.shape[2:]:
            raise FloeError("The runs hold different numbers of floes. Give the same in each.")
    end = min(len(tracks.time) for tracks in kept)
    fields: Any = {
        name: np.concatenate([getattr(tracks, name)[:, :end] for tracks in kept])
        for name in MOTION
        if all(getattr(tracks, name) is not None for tracks in kept)
    }
    return Trajectory(kept[0].time[:end], **fields, **kept[0].labels())


def _particle_types(group: Any) -> Any:
    shape = group["position"].shape
    if len(shape) != 3 or not all(shape):
        raise ValueError(f"position has the shape {shape}, not (frames, particles, axes)")
    limits.check_size("A frame", 8 * shape[1], "Give fewer particles.")
    if "particle_type" not in group:
        return np.zeros(shape[1])
    if group["particle_type"].shape != shape[1:2]:
        raise ValueError("particle_type does not have one value for each particle")
    return np.asarray(group["particle_type"])


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    import h5py

    if not path.is_file():
        raise FloeError(f"There is no file {path}. `floe dataset` writes a whole data set.")
    check_not_output(path)
    try:
        with h5py.File(path, "r") as file:
            if not len(file):
                raise ValueError("it holds no runs")
            yield file
    except FloeError:
        raise
    except (OSError, KeyError, ValueError, TypeError, AttributeError, RuntimeError) as error:
        cause = "a run has no position" if isinstance(error, KeyError) else error
        raise FloeError(
            f"Cannot read {path}: {cause}. Give an HDF5 file with a group for each run, which "
            "holds position as (frames, particles, axes)."
        ) from None


def _read_metadata(path: Path) -> _Metadata:
    remedy = "It needs dt, write_every, bounds and periodic_boundary_conditions."
    try:
        limits.check_size(f"Reading {path}", 64 * path.stat().st_size, "Give a smaller file.")
        metadata = _Metadata.model_validate_json(path.read_text(encoding="utf-8-sig"))
    except (OSError, UnicodeError) as error:
        cause = getattr(error, "strerror", None) or "it is not UTF-8 text"
        raise FloeError(f"Cannot read {path}: {cause}. {remedy}") from None
    except ValidationError as error:
        failure = error.errors()[0]
        where = f"its {failure['loc'][0]}" if failure["loc"] else "it"
        raise FloeError(f"{path}: {where} cannot be read ({failure['msg']}). {remedy}") from None
    if metadata.format == FORMAT and metadata.format_version > FORMAT_VERSION:
        raise FloeError(f"{path} is from a newer floe-env. Upgrade floe-env.")
    return metadata
