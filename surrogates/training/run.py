"""``surrogates.train``: from options to a checkpoint on disk."""

from __future__ import annotations

import re
import signal
import threading
import time
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import torch

from floe_env.errors import FloeError
from floe_env.files.atomic import PathArg, atomic_path, check_writable
from floe_env.files.reading import Columns
from floe_env.files.scenarios import ScenarioSource, load_scenario
from floe_env.physics.scenario import BaseScenario
from floe_env.physics.trajectory import Trajectory
from floe_env.runtime.overwriting import sparing_inputs
from floe_env.runtime.parallel import check_workers
from floe_env.runtime.progress import progress_bar
from floe_env.runtime.seeds import Purpose, stream
from surrogates.checkpoint import Checkpoint, load_checkpoint
from surrogates.data.tracks.reading import notes_of, read_data
from surrogates.data.tracks.resolution import UnresolvedContacts
from surrogates.models.base import Model
from surrogates.models.collisions import MODEL as MEASURED
from surrogates.models.registry import build_model
from surrogates.runtime import find_device, repeatable
from surrogates.training.data import from_dem, from_tracks
from surrogates.training.loop import Trainer
from surrogates.training.plan import Choices, RecipeSource, TrainingPlan
from surrogates.training.report import TrainingInterrupted, TrainingReport

SAVE_EVERY_SECONDS = 10.0
# From tracks, either name asks for a long-step network that is learned from whole collisions.
_LONG_STEP = ("cn-long", MEASURED)


@sparing_inputs
def train(
    scenario: ScenarioSource = None,
    *,
    model: str | type[Model] | None = None,
    data: Any = None,
    columns: Columns = None,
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
    after each collision. The report's ``method`` says which way was taken.

    Args:
        scenario: Anything that ``load_scenario`` takes. With ``data`` it gives the geometry.
        model: One of ``MODEL_NAMES`` (``"cn"`` by default), a ``"module:Class"`` or the class.
            ``"cn-collisions"`` learns from whole collisions even where contacts are resolved.
        data, columns, reading: Tracks, and any option of ``read_tracks`` for them.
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
        model = f"{model.__module__}:{model.__qualname__}"
    choices = Choices(model, settings, recipe, steps, minutes, seed)
    path = _checkpoint_path(out, model or "cn")
    place = find_device(device)
    check_workers(workers, scheduler)
    earlier = _run_to_resume(path, data) if resume else None
    name = earlier.model if earlier else model or "cn"
    _check_plots(plot, plot_law, MEASURED if data is not None and name in _LONG_STEP else name)
    if scenario is None and earlier is not None:
        scenario = earlier.scenario
    tracks = read_data(data, scenario, reading | {"columns": columns})

    def by_steps(scenario: BaseScenario, parts: tuple[Trajectory, Trajectory] | None) -> Checkpoint:
        if earlier is None:
            plan = choices.plan(scenario)
        else:
            plan = TrainingPlan.of(earlier)
            choices.check_resumes(plan, scenario)
            if not earlier.resume:
                return earlier
        network = _untrained(plan)
        if parts is None:
            dataset = from_dem(plan, workers=workers, scheduler=scheduler, progress=progress)
        else:
            dataset = from_tracks(network, *parts, plan.seed)
        network.calibrate(dataset.training)
        trainer = Trainer(plan, network.to(place), dataset.to(place))
        if earlier is not None:
            trainer.restore(earlier)
        return _run(trainer, path, progress)

    with repeatable():
        if tracks is None:
            if name == MEASURED:
                raise FloeError(f"The model {name!r} learns from measured tracks. Give data.")
            asked = load_scenario(scenario)
            asked.check_time_step()
            checkpoint = by_steps(asked, None)
        else:
            from surrogates.data.tracks.preparation import prepare_tracks, tracks_in_scenario

            tracks, asked = tracks_in_scenario(tracks, scenario)
            measure = partial(
                _by_collisions, tracks, asked, choices, path, plot, plot_law, progress
            )
            if name in _LONG_STEP:
                return measure(None)
            try:
                with _warnings_if_it_works():
                    used, training, held_out = prepare_tracks(tracks, asked)
                checkpoint = by_steps(used, (training, held_out))
            except UnresolvedContacts as unresolved:
                if name != "cn":
                    raise
                return measure(unresolved)
    _draw(checkpoint, plot, plot_law)
    return TrainingReport(checkpoint, path, notes_of(tracks))


def _by_collisions(
    tracks: Trajectory,
    scenario: BaseScenario,
    choices: Choices,
    path: Path,
    plot: PathArg | None,
    plot_law: PathArg | None,
    progress: bool,
    unresolved: UnresolvedContacts | None,
) -> TrainingReport:
    from surrogates.training.collisions import learn_collisions

    given = [n for n in ("steps", "minutes", "settings", "recipe") if getattr(choices, n)]
    notes = [f"This fit runs to its end, so it did not use {' or '.join(given)}."] if given else []
    reason = unresolved.finding if unresolved else "This way was asked for."
    try:
        report = learn_collisions(
            tracks, scenario, path, int(choices.seed or 0), reason, notes, progress=progress
        )
    except FloeError as error:
        if unresolved is None or error.args == unresolved.args:
            raise error from None
        raise FloeError(f"{error} Nor do they give a force law: {unresolved.finding}") from None
    report.scores.draw(plot, plot_law)
    return report


@contextmanager
def _warnings_if_it_works() -> Iterator[None]:
    """Doubts about a way that was then given up would only mislead."""
    with warnings.catch_warnings(record=True) as doubts:
        warnings.simplefilter("always")
        yield
    for doubt in doubts:
        warnings.warn_explicit(doubt.message, doubt.category, doubt.filename, doubt.lineno)


def _check_plots(plot: PathArg | None, plot_law: PathArg | None, model: str) -> None:
    if plot_law is not None and model not in ("cn", MEASURED):
        raise FloeError(f"The model {model!r} has no contact law to draw. Leave out plot_law.")
    for path in (plot, plot_law):
        if path is not None:
            from floe_env.drawing.figures import check_figure_path

            check_figure_path(path)


def _draw(checkpoint: Checkpoint, plot: PathArg | None, plot_law: PathArg | None) -> None:
    if plot is not None:
        from surrogates.training.plots import plot_history

        plot_history(checkpoint, plot)
    if plot_law is not None:
        from surrogates.evaluation import plot_contact_law

        plot_contact_law(checkpoint, plot_law)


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
    if (earlier.source == "tracks") != (data is not None):
        remedy = "Give the same data again." if data is None else "Leave out data."
        origin = "tracks" if data is None else "DEM runs"
        raise FloeError(f"{path} was being trained on {origin}. {remedy}")
    return earlier


def _untrained(plan: TrainingPlan) -> Model:
    rng = stream(plan.seed, Purpose.OPTIMISER, 0)
    torch.default_generator.manual_seed(int(rng.integers(2**63)))
    return build_model(plan.model, plan.scenario, plan.settings)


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
    checkpoint.save(path)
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
