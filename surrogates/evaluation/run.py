"""``surrogates.evaluate``: from options to scores."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np

from floe_env.errors import FloeError
from floe_env.files.overwriting import sparing_inputs
from floe_env.files.reading import takes_reading_options
from floe_env.files.scenarios import ScenarioSource, load_scenario
from floe_env.physics.backends import Backend, chosen_backend, make_backend, scenario_of, traits_of
from floe_env.physics.plane.rigid import RigidFloes
from floe_env.physics.scenario import BaseScenario
from floe_env.physics.simulation import RECORD_EVERY, frame_bytes, random_starts
from floe_env.runtime import limits
from floe_env.runtime.atomic import PathArg
from floe_env.runtime.parallel import check_workers, run_tasks, ship
from floe_env.runtime.progress import progress_bar
from surrogates.checkpoint import CheckpointSource, load_checkpoint
from surrogates.data.tracks import notes_of, read_data
from surrogates.evaluation.report import Evaluation
from surrogates.evaluation.scoring import Scores, ScoringJob, score_block
from surrogates.evaluation.truth import DemTruth, TrackTruth, Truth
from surrogates.registry import MEASURED, shipped_for

if TYPE_CHECKING:
    from surrogates.evaluation.collisions import CollisionScores

DEFAULT_STEPS = 10_000
DEFAULT_RUNS = 128
_RUNS_PER_BLOCK = 32
_FLOES_PER_BLOCK = 50_000
# How many arrays of the size of one frame a forecast and its floors hold at a time.
_WORKING_FRAMES = 16


@sparing_inputs
@takes_reading_options
def evaluate(
    scenario: ScenarioSource = None,
    *,
    backend: str | Backend | None = None,
    checkpoint: CheckpointSource | None = None,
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
) -> Evaluation | CollisionScores:
    """Score free forecasts against DEM runs of ``scenario``, or against the tracks in ``data``.

    A checkpoint of measured collisions is scored on the collisions in ``data`` instead, unless
    ``steps`` or ``horizons`` asks for forecasts.

    Args:
        scenario: Anything that ``load_scenario`` takes. With ``data`` it gives the geometry.
        backend, checkpoint: As ``make_backend`` takes them.
        steps: Solver steps in each run. The default is the longest of ``horizons``, or else
            10,000, or with ``data`` all that it holds.
        runs: The default is 128, or with ``data`` all that it holds.
        horizons: Shorter numbers of steps at which the same runs are scored too.
        every: Solver steps between the frames that are scored: by default 10, or more where
            the backend takes long steps. Tracks bring their own frames.
        ensemble: Score the mean of this many forecasts from perturbed starts.
        perturbation: The standard deviation of each member's relative error in velocity.
        data, reading: Tracks, and any option of ``read_tracks`` for them.
        seed: Decides the starts and the perturbations. No seed gives a training run.
        workers, scheduler: Processes, or a Dask cluster. They do not change the result.
        plot: A picture of the error against the horizon, with the floor, or of the rebounds.
        plot_law: A picture of the contact law that a ``cn`` has learned.
    """
    backend = chosen_backend(backend, checkpoint, "cn")
    ensemble = limits.check_count("ensemble", ensemble, limits.MAX_MEMBERS)
    perturbation = limits.check_number("perturbation", perturbation)
    if every is not None:
        every = limits.check_count("every", every, limits.MAX_STEPS)
    seed = limits.check_count("seed", seed, 2**63 - 1, least=0)
    marks = _check_horizons(horizons)
    if steps is not None or marks:
        steps = limits.check_count("steps", marks[-1] if steps is None else steps, limits.MAX_STEPS)
    check_workers(workers, scheduler)
    if plot is not None:
        from floe_env.drawing.figures import check_figure_path

        check_figure_path(plot)

    truth: Truth
    tracks = read_data(data, scenario, reading)
    if tracks is None:
        asked = load_scenario(scenario)
        runs = _check_runs(DEFAULT_RUNS if runs is None else runs, asked, ensemble, len(marks))
        made = make_backend(backend, asked, checkpoint)  # type: ignore[arg-type]
        used = scenario_of(made, asked)
        used.check_time_step()
        steps = steps or DEFAULT_STEPS
        every = every or _frame_spacing(made, used, seed, steps, marks)
        truth = DemTruth(used, range(runs), seed, steps, every)
    else:
        from surrogates.data.tracks import tracks_in_scenario

        loaded = None if checkpoint is None else load_checkpoint(checkpoint)
        tracks, asked = tracks_in_scenario(tracks, scenario, loaded)
        runs = _check_runs(tracks.n_runs if runs is None else runs, asked, ensemble, len(marks))
        made = make_backend(backend, asked, checkpoint)  # type: ignore[arg-type]
        used = scenario_of(made, asked)
        if loaded is not None and loaded.model == MEASURED and steps is None:
            from surrogates.evaluation.collisions import score_collisions

            if ensemble > 1:
                raise FloeError(
                    "An ensemble is for free forecasts. Give steps too, or leave it out."
                )
            return score_collisions(tracks, used, loaded, runs).draw(plot, plot_law)
        truth = TrackTruth.of(tracks, used.dt, steps, runs)
    for mark in marks:
        if mark != steps and not truth.has_frame(mark):
            raise FloeError(
                f"No frame is scored at the horizon {mark:,}. Use a step up to {truth.steps:,} "
                "that is a multiple of every, or of the spacing of the tracks."
            )
    marks = sorted({mark for mark in marks if mark < truth.steps} | {truth.steps})

    if plot_law is not None:
        from surrogates.evaluation.law_plot import plot_contact_law

        if checkpoint is None and backend != "cn":
            raise FloeError("Only a cn has a contact law to draw. Leave out plot_law.")
        plot_contact_law(checkpoint or shipped_for(used), plot_law)

    job = ScoringJob(used, made, None, tuple(marks), ensemble, perturbation, seed)
    if isinstance(backend, str) and (scheduler is not None or (workers or 1) > 1):
        is_path = isinstance(checkpoint, str | PathLike)
        job = replace(job, backend=backend, checkpoint=ship(checkpoint) if is_path else checkpoint)  # type: ignore[arg-type]
    result = Evaluation(
        backend if isinstance(backend, str) else type(backend).__name__,
        used,
        "dem" if data is None else "tracks",
        job.horizons,
        ensemble,
        seed,
        traits_of(made).own_contact_law,
        _score(job, truth, workers, scheduler, progress),
        (*notes_of(tracks), *_caveats(made, truth)),
    )
    if plot is not None:
        result.plot(plot)
    return result


def _frame_spacing(
    backend: Backend, scenario: BaseScenario, seed: int, steps: int, marks: list[int]
) -> int:
    """A power of ten of solver steps, so many that frames do not cut a backend's long steps."""
    if not isinstance(backend, RigidFloes):
        return RECORD_EVERY
    stride = backend.long_steps(random_starts(scenario, 1, seed))[0] / scenario.dt
    spacing = 10 ** math.ceil(math.log10(max(min(stride, steps), RECORD_EVERY)))
    return math.gcd(spacing, *(mark for mark in marks if mark < steps))


def _caveats(backend: Backend, truth: Truth) -> list[str]:
    if not (isinstance(truth, DemTruth) and traits_of(backend).unlike_dem):
        return []
    return [
        "This law was learned from tracks, while the DEM uses the scenario's contact settings. "
        "Give data to score it against tracks."
    ]


def _check_horizons(horizons: Sequence[int]) -> list[int]:
    if isinstance(horizons, str) or np.ndim(horizons) != 1:
        raise FloeError(f"horizons must be a list of numbers of steps, not {horizons!r:.80}.")
    return sorted({limits.check_count("horizon", step, limits.MAX_STEPS) for step in horizons})


def _check_runs(runs: int, scenario: BaseScenario, ensemble: int, horizons: int) -> int:
    kept = 8 * 3 * ((horizons + 1) * scenario.n_floes + 128)
    runs = limits.check_count("runs", runs, limits.MAX_RUNS, bytes_each=kept)
    limits.check_size("The scores", 2 * runs * kept, "Use fewer runs, floes or horizons.")
    working = _WORKING_FRAMES * ensemble * frame_bytes(scenario)
    limits.check_size("One run's forecasts", working, "Use a smaller ensemble, or fewer floes.")
    return runs


def _score(
    job: ScoringJob, truth: Truth, workers: int | None, scheduler: Any, progress: bool
) -> Scores:
    size = int(
        np.clip(_FLOES_PER_BLOCK // (job.scenario.n_floes * job.ensemble), 1, _RUNS_PER_BLOCK)
    )
    blocks = [truth.part(truth.runs[first : first + size]) for first in truth.runs[::size]]
    serial = scheduler is None and (workers or 1) == 1
    done = 0
    with progress_bar("Evaluating", len(truth.runs) * truth.n_frames, progress) as show:

        def count(frames: int) -> None:
            nonlocal done
            done += frames
            show(done)

        def count_block(index: int, _: Scores) -> None:
            count(len(blocks[index].runs) * truth.n_frames)

        parts = run_tasks(
            partial(score_block, replace(job, on_frame=count if serial else None)),
            blocks,
            workers=workers,
            scheduler=scheduler,
            on_result=None if serial else count_block,
        )
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
