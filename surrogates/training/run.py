"""``surrogates.train``: from options to a checkpoint on disk."""

from __future__ import annotations

import re
import signal
import threading
import time
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch

from floe_env.drawing import check_figure_path
from floe_env.errors import FloeError
from floe_env.files.overwriting import sparing_inputs
from floe_env.files.scenarios import ScenarioSource, load_scenario
from floe_env.files.tables.reading import takes_reading_options
from floe_env.physics.scenario import BaseScenario
from floe_env.physics.trajectory import Trajectory
from floe_env.runtime.atomic import PathArg, atomic_path, check_writable
from floe_env.runtime.parallel import check_workers
from floe_env.runtime.progress import progress_bar
from floe_env.runtime.seeds import Purpose, stream
from surrogates.checkpoint import Checkpoint, load_checkpoint
from surrogates.data.datasets import StoredDataset
from surrogates.data.resolution import UnresolvedContacts
from surrogates.data.tracks import (
    TrainingTracks,
    dataset_tracks,
    notes_of,
    read_data,
    resolved_tracks,
    strided_tracks,
    tracks_in_scenario,
)
from surrogates.evaluation.collisions import cross_validated_scores
from surrogates.models.base import Model
from surrogates.models.collisions import CollisionNetwork
from surrogates.models.network import build_model, find_device, name_of, repeatable
from surrogates.registry import MEASURED, entry_of
from surrogates.training.data import from_dem, from_tracks
from surrogates.training.loop import Trainer
from surrogates.training.plan import Choices, RecipeSource, TrainingPlan
from surrogates.training.report import TrainingInterrupted, TrainingReport

SAVE_EVERY_SECONDS = 10.0
_UNUSED_BY_COLLISIONS = ("steps", "minutes", "settings", "recipe", "stride")


@sparing_inputs
@takes_reading_options
def train(
    scenario: ScenarioSource = None,
    *,
    model: str | type[Model] | None = None,
    stride: int | None = None,
    data: Any = None,
    out: PathArg | None = None,
    steps: int | None = None,
    minutes: float | None = None,
    settings: Mapping[str, Any] | None = None,
    recipe: RecipeSource = None,
    resume: bool = False,
    seed: int | None = None,
    device: str = "cpu",
    workers: int | None = None,
    scheduler: Any = None,
    plot: PathArg | None = None,
    plot_law: PathArg | None = None,
    progress: bool = False,
    **reading: Any,
) -> TrainingReport:
    """Train a surrogate on DEM runs of ``scenario``, or on the tracks in ``data``.

    Where tracks do not resolve their contacts, a ``cn`` is learned from the motion before and
    after each collision. The report's ``method`` says which was used.

    Args:
        scenario: Anything that ``load_scenario`` takes. With ``data`` it gives the geometry.
        model: One of ``MODEL_NAMES`` (``"cn"`` by default), a ``"module:Class"`` or the class.
            ``"cn-collisions"`` learns from whole collisions even where contacts are resolved.
        stride: The solver steps in one step of the model. ``cn`` and ``cn-long`` take none.
        data, reading: Tracks with any option of ``read_tracks``, or the folder of a data set.
        out: The checkpoint, rewritten every ten seconds. The default is ``MODEL.safetensors``.
        steps, minutes: The budget, as Adam steps or as time (CPU time on a CPU).
        settings: Changes to the model's settings.
        recipe: Changes to the model's ``Recipe``, or ``"paper"`` for the published one.
        resume: Carry on the run in ``out``. Whatever is left out is taken from it.
        seed: Decides the runs, the first weights and the batches. The default is 0.
        device: A torch device, or ``"auto"``.
        workers, scheduler: Local processes, or a Dask cluster, for the DEM runs.
        plot: A picture of the loss history, or of measured against predicted rebounds.
        plot_law: A picture of the contact law that a ``cn`` has learned.

    Raises:
        KeyboardInterrupt: After Ctrl-C, once the best weights so far are in ``out``.
    """
    if isinstance(model, type):
        model = name_of(model)
    choices = Choices(model, settings, recipe, steps, minutes, seed, stride)
    path = _checkpoint_path(out, model or "cn")
    check_workers(workers, scheduler)
    earlier = _run_to_resume(path, data) if resume else None
    job = _Job(choices, earlier, path, find_device(device), workers, scheduler, progress)
    name = MEASURED if data is not None and job.name == "cn-long" else job.name
    _check_plots(plot, plot_law, name)
    if scenario is None and earlier is not None:
        scenario = earlier.scenario
    given = read_data(data, scenario, reading, "train")
    with repeatable():
        if given is None:
            asked = load_scenario(scenario)
            asked.check_time_step()
            report = job.train(asked, None)
        else:
            report = _from_data(job, name, given, scenario)
    report.draw(plot, plot_law)
    return report


@dataclass(frozen=True)
class _Job:
    """One call's choices, with the ``earlier`` run that it resumes, and where it runs."""

    choices: Choices
    earlier: Checkpoint | None
    path: Path
    device: torch.device
    workers: int | None
    scheduler: Any
    progress: bool

    @property
    def name(self) -> str:
        return self.earlier.model if self.earlier else self.choices.model or "cn"

    def train(
        self, scenario: BaseScenario, tracks: TrainingTracks | None, notes: Sequence[str] = ()
    ) -> TrainingReport:
        """Every model is trained here: on ``tracks``, or else on runs of the DEM."""
        earlier = self.earlier
        if earlier is None:
            choices = replace(self.choices, stride=tracks.stride) if tracks else self.choices
            plan = choices.plan(scenario)
        else:
            plan = TrainingPlan.of(earlier)
            self.choices.check_resumes(plan, scenario)
            if not earlier.resume:
                return TrainingReport(earlier, self.path, tuple(notes))
        rng = stream(plan.seed, Purpose.OPTIMISER, 0)
        torch.default_generator.manual_seed(int(rng.integers(2**63)))
        model = plan.build()
        if tracks is None:
            where = {"workers": self.workers, "scheduler": self.scheduler}
            examples = from_dem(plan, **where, progress=self.progress)
        else:
            examples = from_tracks(model, tracks, plan.seed)
        model.calibrate(examples.training)
        trainer = Trainer(plan, model.to(self.device), examples.to(self.device))
        if earlier is not None:
            trainer.restore(earlier)
        checkpoint, scores = _run(trainer, self.path, self.progress), None
        if isinstance(model, CollisionNetwork):
            scores = cross_validated_scores(model, examples.training, scenario, notes)
            checkpoint.training["fit"], notes = scores.figures(), scores.notes
        checkpoint.save(self.path)
        return TrainingReport(checkpoint, self.path, tuple(notes), scores)


def _from_data(
    job: _Job, name: str, given: Trajectory | StoredDataset, scenario: ScenarioSource
) -> TrainingReport:
    """Learn from strides, resolved contacts or whole collisions, as model and tracks allow."""
    stride = job.earlier.stride if job.earlier else job.choices.stride
    if isinstance(given, Trajectory):
        tracks, found = tracks_in_scenario(given, scenario)
    else:
        found = given.scenario
    if name != MEASURED:
        own = build_model(name, found, job.choices.settings, stride).stride
        stride = own if own > 1 else stride
    entry = entry_of(name, found.dimensions)
    takes_stride = entry is None or entry.engine is None
    if isinstance(given, StoredDataset):
        if takes_stride:
            runs = dataset_tracks(given, stride)
            taken = f"Took the spacing of the frames, {runs.stride} solver steps, as the stride."
            told = stride is not None or runs.stride == 1
            return job.train(runs.scenario, runs, given.notes if told else [*given.notes, taken])
        tracks, found = tracks_in_scenario(given.tracks("train"), None)
    notes = notes_of(tracks)
    if name == MEASURED:
        return _from_collisions(job, tracks, found, None)
    if stride is not None and stride > 1:
        runs = strided_tracks(tracks, found, stride)
        return job.train(runs.scenario, runs, notes)
    try:
        with _warnings_if_it_works():
            resolved = resolved_tracks(tracks, found)
        return job.train(resolved.scenario, resolved, notes)
    except UnresolvedContacts as unresolved:
        if name != "cn":
            raise FloeError(
                f"{unresolved} Or give a stride, to learn steps that are longer than a contact."
            ) from None
        return _from_collisions(job, tracks, found, unresolved)


def _from_collisions(
    job: _Job, tracks: Trajectory, scenario: BaseScenario, unresolved: UnresolvedContacts | None
) -> TrainingReport:
    unused = [name for name in _UNUSED_BY_COLLISIONS if getattr(job.choices, name)]
    notes = [*notes_of(tracks)]
    if unused:
        notes.append(f"This fit runs to its end, so it did not use {' or '.join(unused)}.")
    choices = replace(job.choices, model=MEASURED, **dict.fromkeys(_UNUSED_BY_COLLISIONS))
    job = replace(job, choices=choices, earlier=None)
    try:
        report = job.train(scenario, TrainingTracks(scenario, [tracks]), notes)
    except FloeError as error:
        if unresolved is None or error.args == unresolved.args:
            raise error from None
        raise FloeError(f"{error} Nor do they give a force law: {unresolved.finding}") from None
    return replace(
        report, reason=unresolved.finding if unresolved else "This method was asked for."
    )


@contextmanager
def _warnings_if_it_works() -> Iterator[None]:
    """Hold back warnings, and drop them if the method that they are about fails."""
    with warnings.catch_warnings(record=True) as caught_warnings:
        warnings.simplefilter("always")
        yield
    for warning in caught_warnings:
        warnings.warn_explicit(warning.message, warning.category, warning.filename, warning.lineno)


def _check_plots(plot: PathArg | None, plot_law: PathArg | None, model: str) -> None:
    if plot_law is not None and model not in ("cn", MEASURED):
        raise FloeError(f"The model {model!r} has no contact law to draw. Leave out plot_law.")
    for path in (plot, plot_law):
        if path is not None:
            check_figure_path(path)


def _checkpoint_path(out: PathArg | None, model: str) -> Path:
    if out is None:
        out = re.sub(r"[^\w-]", "_", str(model).rpartition(":")[2]) + ".safetensors"
    path = check_writable(out)
    if path.suffix != ".safetensors":
        raise FloeError(f"A checkpoint is a safetensors file. Use {path.stem}.safetensors.")
    return path


def _run_to_resume(path: Path, data: object) -> Checkpoint:
    if not path.exists():
        raise FloeError(f"There is no {path} to resume. Give the run's out, or leave out resume.")
    earlier = load_checkpoint(path)
    if earlier.training.get("from_data", earlier.source == "tracks") != (data is not None):
        remedy = "Give the same data again." if data is None else "Leave out data."
        origin = "tracks" if data is None else "DEM runs"
        raise FloeError(f"{path} was being trained on {origin}. {remedy}")
    return earlier


def _run(trainer: Trainer, path: Path, progress: bool) -> Checkpoint:
    previous = path.read_bytes() if path.exists() else None
    saved = time.monotonic()
    bar = progress_bar(f"Training {trainer.plan.model}", 1.0, progress)
    with bar as show, _deferred_interrupt() as interrupted:
        for done in trainer.run():
            show(done)
            if interrupted.is_set():
                trainer.validate()
                checkpoint = trainer.checkpoint(finished=False)
                checkpoint.save(path)
                raise TrainingInterrupted(TrainingReport(checkpoint, path))
            if time.monotonic() - saved >= SAVE_EVERY_SECONDS:
                trainer.checkpoint(finished=False).save(path)
                saved = time.monotonic()
    checkpoint = trainer.checkpoint(finished=True)
    try:
        checkpoint.training["fit"] = trainer.check_fit()
    except FloeError as error:
        # The periodic checkpoints hold the model that was just refused.
        _put_back(path, previous)
        if checkpoint.source == "tracks":
            raise UnresolvedContacts(str(error)) from None
        raise
    return checkpoint


def _put_back(path: Path, content: bytes | None) -> None:
    if content is None:
        path.unlink(missing_ok=True)
        return
    with atomic_path(path) as scratch:
        scratch.write_bytes(content)


@contextmanager
def _deferred_interrupt() -> Iterator[threading.Event]:
    """Turn a first Ctrl-C into a flag, so that training stops between steps and not inside one."""
    flag = threading.Event()
    if threading.current_thread() is not threading.main_thread():
        yield flag
        return

    def note(*_: object) -> None:
        flag.set()
        signal.signal(signal.SIGINT, signal.default_int_handler)

    before = signal.signal(signal.SIGINT, note)
    try:
        yield flag
    finally:
        signal.signal(signal.SIGINT, before)
