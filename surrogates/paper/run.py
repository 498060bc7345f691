"""``surrogates.reproduce``: train the paper's models, score and time them, and write the report."""

from __future__ import annotations

import re
import time
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from floe_env.errors import FloeError, FloeWarning
from floe_env.files.scenarios import load_scenario
from floe_env.physics.backends import make_backend
from floe_env.physics.simulation import random_starts
from floe_env.runtime import limits
from floe_env.runtime.atomic import PathArg, check_writable
from floe_env.runtime.parallel import CellStore, check_workers, run_tasks, ship
from floe_env.runtime.seeds import check_seed
from floe_env.runtime.threads import use_threads
from surrogates.checkpoint import load_checkpoint, shipped_path
from surrogates.evaluation.report import Evaluation
from surrogates.evaluation.run import evaluate
from surrogates.models.network import find_device, model_class
from surrogates.paper.published import ABLATIONS, BASELINES, FLOE_COUNTS
from surrogates.paper.report import Reproduction
from surrogates.training.run import train

TIMING_SECONDS = 0.5
_MOST_TIMED_RUNS = 1_000


@dataclass(frozen=True)
class FreeRuns:
    """Free runs of one model in one of the paper's scenarios. The DEM has no checkpoint."""

    model: str
    checkpoint: PathArg | None
    n_floes: int
    horizons: tuple[int, ...]
    runs: int
    seed: int


@dataclass(frozen=True)
class Effort:
    """``cn`` is thousands of times cheaper to run than a dense model, so it gets more runs."""

    minutes: float
    runs: int
    cn_runs: int
    steps: int

    @property
    def horizons(self) -> tuple[int, ...]:
        """The paper's four, after one so short that chaos has not yet hidden a model's error."""
        return (self.steps // 10, *(self.steps * factor for factor in (1, 2, 3, 4)))


FULL = Effort(15.0, 16, 512, 10_000)
QUICK = Effort(0.1, 4, 64, 1_000)


def reproduce(
    out: PathArg = "reproduction",
    *,
    full: bool = False,
    models: Sequence[str] | None = None,
    minutes: float | None = None,
    runs: int | None = None,
    seed: int = 0,
    device: str = "cpu",
    workers: int | None = None,
    scheduler: Any = None,
    progress: bool = False,
) -> Reproduction:
    """Rerun the paper's experiments, and write ``report.md`` with its figures into ``out``.

    Checkpoints and scores are kept in ``out``, so the same call resumes after an interruption.

    Args:
        out: A folder.
        full: Train each model for 15 minutes and use the paper's horizons. Otherwise train for
            six seconds and run a tenth as far, which shows the report but proves nothing.
        models: The models to train beside the shipped ``cn``, which may include a
            ``"module:Class"``. The default is all of the paper's.
        minutes: Another training budget for each model.
        runs: Another number of runs for scoring each trained model.
        seed: Decides the training and the runs.
        device: Where to train.
        workers: Local processes, which train several models at once and then score them.
        scheduler: A Dask cluster for the scoring.
    """
    effort = FULL if full else QUICK
    if minutes is not None:
        effort = replace(effort, minutes=limits.check_number("minutes", minutes))
    if runs is not None:
        effort = replace(effort, runs=limits.check_count("runs", runs, limits.MAX_RUNS))
    seed = check_seed(seed)
    names = _check_models(models)
    check_workers(workers, scheduler)
    folder = check_writable(Path(out, "report.md")).parent

    # A GPU's budget is wall time, which models that shared it would not get in equal measure.
    trainers = workers if find_device(device).type == "cpu" else None
    alone = (trainers or 1) == 1
    fit = partial(_train, folder, effort.minutes, seed, device, progress and alone)
    run = partial(run_tasks, progress=progress)
    try:
        trained = run_tasks(
            fit, names, workers=trainers, progress=progress and not alone, description="Training"
        )
        paths = {"cn": shipped_path(1), **dict(zip(names, trained, strict=True))}
        trials = [_trial(name, paths[name], n, effort, seed) for name in paths for n in FLOE_COUNTS]
        scores = run(
            score,
            trials,
            workers=workers,
            scheduler=scheduler,
            store=CellStore(folder / "scores"),
            description="Scoring",
        )
        # Timings share one process, so that they compare. An ablation costs what its base does.
        timed = [
            FreeRuns(name, ship(paths.get(name)), n, (effort.steps,), 1, seed)
            for name in ("dem", *paths)
            if name not in ABLATIONS
            for n in FLOE_COUNTS
        ]
        seconds = run(
            time_one_run, timed, store=CellStore(folder / "timings"), description="Timing"
        )
    except KeyboardInterrupt:
        raise KeyboardInterrupt(
            f"Interrupted. The work so far is in {folder}. Run the same command again to go on."
        ) from None

    report = Reproduction(
        folder,
        full,
        effort.steps,
        {name: load_checkpoint(path) for name, path in paths.items()},
        {(t.model, t.n_floes): found for t, found in zip(trials, scores, strict=True)},
        {(t.model, t.n_floes): found for t, found in zip(timed, seconds, strict=True)},
    )
    report.write()
    return report


def _check_models(models: Sequence[str] | None) -> list[str]:
    if models is None:
        return [*BASELINES, *ABLATIONS]
    if isinstance(models, str):
        raise FloeError(f"models is a list of names. Use [{models!r}].")
    for name in models:
        model_class(name, 1)
    return [name for name in dict.fromkeys(models) if name != "cn"]


def _train(
    folder: Path, minutes: float, seed: int, device: str, progress: bool, model: str
) -> Path:
    stem = re.sub(r"[^\w.-]", "_", model)
    path = folder / "checkpoints" / f"{stem}-{minutes:g}min-seed{seed}.safetensors"
    return train(
        model=model,
        out=path,
        minutes=minutes,
        resume=path.exists(),
        seed=seed,
        device=device,
        progress=progress,
    ).out


def _trial(model: str, path: Path, n_floes: int, effort: Effort, seed: int) -> FreeRuns:
    """As in the paper, only the collision networks go on to the longer horizons."""
    horizons = effort.horizons if model in ("cn", "cn-paper") else effort.horizons[:2]
    runs = max(effort.cn_runs, effort.runs) if model == "cn" else effort.runs
    return FreeRuns(model, ship(path), n_floes, horizons, runs, seed)


def score(trial: FreeRuns) -> dict[str, Any]:
    """The evaluation's summary, with the median RMSE at each horizon, and the error curves."""
    with _extrapolation_expected():
        result = evaluate(
            {"n_floes": trial.n_floes},
            backend="learned",
            checkpoint=trial.checkpoint,
            horizons=trial.horizons,
            runs=trial.runs,
            seed=trial.seed,
        )
    assert isinstance(result, Evaluation)
    curves = {name: result.per_run[name].mean(axis=0) for name in ("curve", "floor_curve")}
    summary = result.summary()
    for scores, rmse in zip(summary["horizons"], result.per_run["rmse"].T, strict=True):
        # A diverged run ranks worst, and does not spoil the median.
        scores["median_rmse"] = float(np.median(np.where(np.isnan(rmse), np.inf, rmse)))
    return {**summary, **curves, "curve_steps": result.per_run["curve_steps"][0]}


def time_one_run(trial: FreeRuns) -> float:
    """Mean CPU seconds for a single run on one thread, after a warm-up."""
    scenario, steps = load_scenario(n_floes=trial.n_floes), trial.horizons[-1]
    name = "dem" if trial.checkpoint is None else "learned"
    backend = make_backend(name, scenario, trial.checkpoint)
    spent, runs = 0.0, 0
    with use_threads(1), _extrapolation_expected():
        backend.advance(random_starts(scenario, 1, trial.seed), steps // 10)
        while runs == 0 or (spent < TIMING_SECONDS and runs < _MOST_TIMED_RUNS):
            start = random_starts(scenario, range(runs, runs + 1), trial.seed)
            began = time.process_time()
            backend.advance(start, steps)
            spent += time.process_time() - began
            runs += 1
    return spent / runs


@contextmanager
def _extrapolation_expected() -> Iterator[None]:
    """A poor model leaves the speeds that it was trained on. Its scores already say so."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*outside the trained range", FloeWarning)
        yield
