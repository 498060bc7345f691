"""``surrogates.evaluate``: from options to scores."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from floe_env.drawing import check_figure_path
from floe_env.errors import FloeError
from floe_env.files.overwriting import sparing_inputs
from floe_env.files.scenarios import ScenarioSource, load_scenario
from floe_env.files.tables.reading import takes_reading_options
from floe_env.physics.backends import (
    Backend,
    backend_name,
    make_backend,
    scenario_of,
    stride_of,
    traits_of,
)
from floe_env.physics.scenario import BaseScenario
from floe_env.physics.simulation import RECORD_EVERY, frame_bytes, random_starts, whole_strides
from floe_env.physics.trajectory import Trajectory
from floe_env.runtime import limits
from floe_env.runtime.atomic import PathArg
from floe_env.runtime.parallel import check_workers, run_tasks, ship
from floe_env.runtime.progress import progress_bar
from floe_env.runtime.seeds import check_seed
from surrogates.checkpoint import Checkpoint, CheckpointSource, load_checkpoint
from surrogates.data.datasets import StoredDataset, dataset_folder, needs_scenario
from surrogates.data.tracks import notes_of, part_of, read_data, tracks_in_scenario
from surrogates.evaluation.collisions import CollisionScores, score_collisions
from surrogates.evaluation.report import Comparison, Evaluation
from surrogates.evaluation.scoring import Scores, ScoringJob, score_block, speed_over_dem
from surrogates.evaluation.truth import DemTruth, TrackTruth, Truth, at_frames_of, read_predictions
from surrogates.registry import ENTRIES, MEASURED, entry_of, shipped_for

DEFAULT_STEPS = 10_000
DEFAULT_RUNS = 128
_LEARNED = {"learned", *(entry.backend for entry in ENTRIES)}
_RUNS_PER_BLOCK = 32
_FLOES_PER_BLOCK = 50_000
# How many arrays of the size of one frame a forecast and its floors hold at a time.
_WORKING_FRAMES = 16


@sparing_inputs
@takes_reading_options
def evaluate(
    scenario: ScenarioSource = None,
    *,
    backend: str | Backend | Sequence[str | Backend] | None = None,
    checkpoint: CheckpointSource | Sequence[CheckpointSource] | None = None,
    predictions: Any = None,
    steps: int | None = None,
    runs: int | None = None,
    horizons: Sequence[int] = (),
    every: int | None = None,
    ensemble: int = 1,
    perturbation: float = 1e-6,
    data: Any = None,
    seed: int = 0,
    workers: int | None = None,
    scheduler: Any = None,
    plot: PathArg | None = None,
    plot_law: PathArg | None = None,
    progress: bool = False,
    **reading: Any,
) -> Evaluation | Comparison | CollisionScores:
    """Score free forecasts against DEM runs of ``scenario``, or against the tracks in ``data``.

    Several models are scored on the same runs, and give a ``Comparison``. A checkpoint of measured
    collisions alone is scored on the collisions in ``data``, unless ``steps`` or ``horizons`` asks
    for forecasts.

    Args:
        scenario: Anything that ``load_scenario`` takes. With ``data`` it gives the geometry.
        backend, checkpoint: As ``make_backend`` takes them, or lists. One backend with one
            checkpoint is one model, and otherwise each is a model. The default is ``"cn"``.
        predictions: Forecasts from elsewhere, or a list of them: tracks, or an HDF5 file in a data
            set's layout. They start where the truth does.
        steps: Solver steps in each run. The default is the longest of ``horizons``, or else
            10,000, or all that ``data`` and ``predictions`` hold.
        runs: The default is 128, or all that ``data`` and ``predictions`` hold.
        horizons: Shorter numbers of steps at which the same runs are scored too.
        every: Solver steps between the frames that are scored: by default 10, or more where
            a model takes long steps. Tracks bring their own frames.
        ensemble: Score the mean of this many forecasts from perturbed starts.
        perturbation: The standard deviation of each member's relative error in velocity.
        data, reading: Tracks with any option of ``read_tracks``, or the folder of a data set,
            whose test runs are used.
        seed: Decides the starts and the perturbations. No seed gives a training run.
        workers, scheduler: Processes, or a Dask cluster. They do not change the scores.
        plot: A picture of the error against the horizon, with the floor, or of the rebounds.
        plot_law: A picture of the contact law that a ``cn`` has learned.
    """
    ensemble = limits.check_count("ensemble", ensemble, limits.MAX_MEMBERS)
    perturbation = limits.check_number("perturbation", perturbation)
    if every is not None:
        every = limits.check_count("every", every, limits.MAX_STEPS)
    if runs is not None:
        runs = limits.check_count("runs", runs, limits.MAX_RUNS)
    seed = check_seed(seed)
    marks = _check_horizons(horizons)
    if steps is not None or marks:
        steps = limits.check_count("steps", marks[-1] if steps is None else steps, limits.MAX_STEPS)
    check_workers(workers, scheduler)
    if plot is not None:
        check_figure_path(plot)
    files = _listed(predictions)
    models = _models(_listed(backend), _listed(checkpoint), bool(files))
    if files and ensemble > 1:
        raise FloeError("Predictions in a file have no ensemble. Leave ensemble out.")
    if plot_law is not None and (len(models) != 1 or files):
        raise FloeError("plot_law draws the law of one model. Give only one, or leave it out.")

    tracks, asked, by_dem = _given(data, scenario, reading, models, runs)
    if tracks is not None and runs is not None and runs > tracks.n_runs:
        raise FloeError(f"The tracks hold {tracks.n_runs} runs, not {runs}. Leave runs out.")
    sizes = ensemble, len(marks), len(models) + len(files)
    _check_runs(runs or 1, asked, *sizes)
    used, backends = _in_one_scenario(models, asked)
    only = models[0].loaded if len(models) == 1 and not files else None
    if tracks is not None and steps is None and only is not None and only.model == MEASURED:
        if ensemble > 1:
            raise FloeError("An ensemble is for free forecasts. Give steps too, or leave it out.")
        return score_collisions(tracks, used, only, runs or tracks.n_runs).draw(plot, plot_law)

    times = (0.0, (every or RECORD_EVERY) * used.dt)
    if tracks is not None and len(tracks.time) > 1:
        times = tracks.time[0], tracks.time[1] - tracks.time[0]
    predicted = [read_predictions(file, used, *times) for file in files]
    if runs is None:
        held = [each.n_runs for each in (*predicted, tracks) if each is not None]
        runs = _check_runs(min(held, default=DEFAULT_RUNS), used, *sizes)
    truth = _truth(tracks, by_dem, used, backends, predicted, runs, steps, every, seed, marks)
    for mark in marks:
        if mark != steps and not truth.has_frame(mark):
            raise FloeError(
                f"No frame is scored at the horizon {mark:,}. Use a step up to {truth.steps:,} "
                "that is a multiple of every, or of the spacing of the tracks."
            )
    marks = sorted({mark for mark in marks if mark < truth.steps} | {truth.steps})
    names = _distinct([model.given for model in models] + files)
    predicted = [
        at_frames_of(truth, each, used, name)
        for each, name in zip(predicted, names[len(models) :], strict=True)
    ]
    if plot_law is not None:
        from surrogates.evaluation.law_plot import plot_contact_law

        if (weights := models[0].weights(used)) is None:
            raise FloeError("Only a cn has a contact law to draw. Leave out plot_law.")
        plot_contact_law(weights, plot_law)

    sent: Any = [(made, None) for made in backends]
    if scheduler is not None or (workers or 1) > 1:
        sent = [model.sent() for model in models]
    job = ScoringJob(used, tuple(sent), tuple(marks), ensemble, perturbation, seed)
    scores = _score(job, truth, predicted, workers, scheduler, progress)
    kind: Any = "dem" if truth.by_dem else "tracks"
    common, notes = (job.horizons, ensemble, seed), notes_of(tracks)
    if tracks is not None and every is not None:
        notes += ("every has no effect here, since tracks bring their own frames.",)
    results = [
        Evaluation("predictions", used, kind, *common, False, found, notes, name)
        for name, found in zip(names, scores, strict=True)
    ]
    for index, (model, made) in enumerate(zip(models, backends, strict=True)):
        results[index] = _described(results[index], model, made, truth)
    result = results[0] if len(results) == 1 else Comparison(tuple(results))
    if plot is not None:
        result.plot(plot)
    return result


@dataclass(frozen=True)
class _Model:
    """A backend, with the checkpoint as it was given and as it was ``loaded``."""

    backend: str | Backend
    checkpoint: Any = None
    loaded: Checkpoint | None = None

    @classmethod
    def of(cls, backend: str | Backend, checkpoint: Any) -> _Model:
        # The factory of a user's backend reads its own kind of file.
        ours = isinstance(backend, str) and backend in _LEARNED
        return cls(backend, checkpoint, load_checkpoint(checkpoint) if ours else None)

    @property
    def given(self) -> Any:
        """What names it."""
        return backend_name(self.backend) if self.loaded is None else self.checkpoint

    @property
    def from_tracks(self) -> bool:
        return self.loaded is not None and self.loaded.source == "tracks"

    def make(self, scenario: BaseScenario) -> Backend:
        return make_backend(self.backend, scenario, self.loaded or self.checkpoint)  # type: ignore[arg-type]

    def weights(self, scenario: BaseScenario) -> Checkpoint | None:
        return self.loaded or (shipped_for(scenario) if self.backend == "cn" else None)

    def sent(self) -> tuple[str | Backend, Any]:
        """What a worker makes it from."""
        is_path = isinstance(self.checkpoint, str | PathLike)
        return self.backend, self.loaded or (ship(self.checkpoint) if is_path else self.checkpoint)


def _listed(given: Any) -> list[Any]:
    if given is None:
        return []
    return list(given) if isinstance(given, list | tuple) else [given]


def _models(backends: list[Any], checkpoints: list[Any], has_predictions: bool) -> list[_Model]:
    if len(backends) == len(checkpoints) == 1:
        return [_Model.of(backends[0], checkpoints[0])]
    if not (backends or checkpoints or has_predictions):
        return [_Model("cn")]
    trained = [_Model.of("learned", checkpoint) for checkpoint in checkpoints]
    # A backend that has no weights of its own only names the kind of a checkpoint.
    entries = (entry_of(m.loaded.model, m.loaded.scenario.dimensions) for m in trained if m.loaded)
    kinds = [name for e in entries for name in ("learned", e and e.backend) if name != "cn"]
    return [*(_Model(backend) for backend in backends if backend not in kinds), *trained]


def _distinct(sources: list[Any]) -> list[str]:
    """A name for each: a backend's, or that of a file with as much of its path as it needs."""

    def names(source: Any) -> list[str]:
        if isinstance(source, str | PathLike):
            return [Path(source).stem if Path(source).is_file() else str(source), str(source)]
        return [source.model if isinstance(source, Checkpoint) else "predictions"] * 2

    short, long = zip(*map(names, sources), strict=True)
    chosen = [a if short.count(a) == 1 else b for a, b in zip(short, long, strict=True)]
    repeats = [chosen[: k + 1].count(name) for k, name in enumerate(chosen)]
    return [name if n == 1 else f"{name} ({n})" for name, n in zip(chosen, repeats, strict=True)]


def _given(
    data: Any, scenario: ScenarioSource, reading: Any, models: list[_Model], runs: int | None
) -> tuple[Trajectory | None, BaseScenario, bool]:
    """The tracks if there are any, their scenario, and whether the DEM made them."""
    trained = next((model.loaded for model in models if model.from_tracks), None)
    if data is not None and scenario is None and trained and needs_scenario(dataset_folder(data)):
        scenario = trained.scenario
    found = read_data(data, scenario, reading, "test")
    if found is None:
        planes = (m.loaded.scenario for m in models if m.loaded and m.loaded.source == "dem")
        # The default scenario is a line, which a checkpoint for a plane cannot run.
        scenario = scenario or next((own for own in planes if own.dimensions == 2), None)
        return None, load_scenario(scenario), True
    if isinstance(found, StoredDataset):
        return found.tracks("test", runs), found.scenario, found.by_dem
    return *tracks_in_scenario(found, scenario, trained), False


def _in_one_scenario(
    models: list[_Model], asked: BaseScenario
) -> tuple[BaseScenario, list[Backend]]:
    """A model that was learned from tracks completes the scenario, for the others too."""
    if not models:
        return asked, []
    first = max(models, key=lambda model: model.from_tracks).make(asked)
    used = scenario_of(first, asked)
    if len(models) == 1:
        return used, [first]
    backends = [model.make(used) for model in models]
    for model, made in zip(models, backends, strict=True):
        if not math.isclose(own := scenario_of(made, used).dt, used.dt, rel_tol=1e-6):
            raise FloeError(
                f"{model.given} runs with dt = {own:g}, and another model with {used.dt:g}. "
                "Score them one at a time."
            )
    return used, backends


def _truth(
    tracks: Trajectory | None,
    by_dem: bool,
    scenario: BaseScenario,
    backends: list[Backend],
    predicted: list[Trajectory],
    runs: int,
    steps: int | None,
    every: int | None,
    seed: int,
    marks: list[int],
) -> Truth:
    """Its frames are those that every model and every file of predictions can give."""
    dt, strides = scenario.dt, [stride_of(backend) for backend in backends]
    spacings = [max(round(np.ptp(each.time[:2]) / dt), 1) for each in predicted]
    if tracks is not None:
        end = min((each.time[-1] for each in predicted), default=np.inf) + dt / 2
        if steps is None and (count := np.searchsorted(tracks.time, end)) > 2:
            tracks = part_of(tracks, frames=slice(count))
        return TrackTruth.of(tracks, dt, steps, runs, strides, math.lcm(*spacings), by_dem)
    scenario.check_time_step()
    stride = math.lcm(*strides)
    if steps is None:
        steps = min((round(each.time[-1] / dt) for each in predicted), default=DEFAULT_STEPS)
        steps = max(steps - steps % stride, stride)
    if every is None:
        spacings += [_frame_spacing(backend, scenario, seed, steps, marks) for backend in backends]
        every = math.lcm(*spacings)
    if steps % stride or every % stride:
        raise FloeError(
            f"With a stride of {stride}, steps ({steps:,}) and every ({every:,}) must be multiples "
            f"of {stride}."
        )
    return DemTruth(scenario, range(runs), seed, steps, every)


def _frame_spacing(
    backend: Backend, scenario: BaseScenario, seed: int, steps: int, marks: list[int]
) -> int:
    """So many solver steps that frames do not cut a backend's long steps or its stride."""
    if (stride := stride_of(backend)) > 1:
        return whole_strides(RECORD_EVERY, stride)
    if not hasattr(backend, "long_steps"):
        return RECORD_EVERY
    longest = backend.long_steps(random_starts(scenario, 1, seed))[0] / scenario.dt
    spacing = 10 ** math.ceil(math.log10(max(min(longest, steps), RECORD_EVERY)))
    return math.gcd(spacing, *(mark for mark in marks if mark < steps))


def _described(result: Evaluation, model: _Model, made: Backend, truth: Truth) -> Evaluation:
    """With what only a backend has: its speed, its weights and its caveats."""
    scenario, traits, notes = result.scenario, traits_of(made), result.notes
    if isinstance(truth, DemTruth) and traits.unlike_dem:
        notes += (
            f"{result.name} was learned from tracks, while the DEM uses the scenario's contact "
            "settings. Give data to score it against tracks.",
        )
    weights, seconds = (0 if model.backend in ("dem", "rigid") else None), None
    if checkpoint := model.weights(scenario):
        weights = checkpoint.training.get(
            "parameters", sum(t.size for t in checkpoint.tensors.values())
        )
        seconds = checkpoint.training.get("seconds")
    frames = truth.part(truth.runs[: _block_size(scenario, 1)]).frames()
    shortest = truth.every if isinstance(truth, DemTruth) else int(truth.step[1])
    return replace(
        result,
        backend=backend_name(model.backend),
        own_contact_law=traits.own_contact_law,
        notes=notes,
        stride=stride_of(made),
        weights=weights,
        training_seconds=seconds,
        speed_over_dem=speed_over_dem(made, scenario, next(frames)[1], shortest, truth.steps),
    )


def _check_horizons(horizons: Sequence[int]) -> list[int]:
    if isinstance(horizons, str) or np.ndim(horizons) != 1:
        raise FloeError(f"horizons must be a list of numbers of steps, not {horizons!r:.80}.")
    return sorted({limits.check_count("horizon", step, limits.MAX_STEPS) for step in horizons})


def _check_runs(
    runs: int, scenario: BaseScenario, ensemble: int, horizons: int, models: int
) -> int:
    kept = 8 * 3 * models * ((horizons + 1) * scenario.n_floes + 128)
    runs = limits.check_count("runs", runs, limits.MAX_RUNS, bytes_each=kept)
    limits.check_size("The scores", 2 * runs * kept, "Use fewer runs, floes or horizons.")
    working = _WORKING_FRAMES * models * ensemble * frame_bytes(scenario)
    limits.check_size("One run's forecasts", working, "Use a smaller ensemble, or fewer floes.")
    return runs


def _block_size(scenario: BaseScenario, ensemble: int) -> int:
    return int(np.clip(_FLOES_PER_BLOCK // (scenario.n_floes * ensemble), 1, _RUNS_PER_BLOCK))


def _score(
    job: ScoringJob,
    truth: Truth,
    predicted: list[Trajectory],
    workers: int | None,
    scheduler: Any,
    progress: bool,
) -> list[Scores]:
    size, blocks = _block_size(job.scenario, job.ensemble), []
    for first in truth.runs[::size]:
        runs = slice(first, first + size)
        parts = [part_of(each, runs) for each in predicted]
        blocks.append((truth.part(truth.runs[runs]), parts))
    serial = scheduler is None and (workers or 1) == 1
    done = 0
    with progress_bar("Evaluating", len(truth.runs) * truth.n_frames, progress) as show:

        def count(frames: int) -> None:
            nonlocal done
            done += frames
            show(done)

        def count_block(index: int, _: object) -> None:
            count(len(blocks[index][0].runs) * truth.n_frames)

        scored = run_tasks(
            partial(score_block, replace(job, on_frame=count if serial else None)),
            blocks,
            workers=workers,
            scheduler=scheduler,
            on_result=None if serial else count_block,
        )
    return [
        {name: np.concatenate([block[name] for block in model]) for name in model[0]}
        for model in zip(*scored, strict=True)
    ]
