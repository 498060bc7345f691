"""The measurements behind the report. Each gives plain values that can be kept on disk."""

from __future__ import annotations

import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from floe_env.errors import FloeWarning
from floe_env.files.atomic import PathArg
from floe_env.files.scenarios import load_scenario
from floe_env.physics.backends import make_backend
from floe_env.physics.simulation import random_starts
from floe_env.runtime.threads import use_threads
from surrogates.evaluation import Evaluation, evaluate

TIMING_SECONDS = 0.5
_MOST_TIMED_RUNS = 1_000


@dataclass(frozen=True)
class Trial:
    """Free runs of one model in one of the paper's scenarios. The DEM has no checkpoint."""

    model: str
    checkpoint: PathArg | None
    n_floes: int
    horizons: tuple[int, ...]
    runs: int
    seed: int


def score(trial: Trial) -> dict[str, Any]:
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


def time_one_run(trial: Trial) -> float:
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
