"""The picture of an evaluation: error against horizon, with the floor."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from floe_env.drawing.figures import MUTED, PALETTE, new_figure, save_figure, style
from floe_env.physics.scores import Estimate
from floe_env.runtime.atomic import PathArg

if TYPE_CHECKING:
    from surrogates.evaluation.report import Evaluation

# Past this many times the floor, a linear axis would flatten the floor to nothing.
_LINEAR_RANGE = 30


@style()
def plot_error(result: Evaluation, path: PathArg) -> Path:
    figure, axes = new_figure()
    scores, mean_of = result.per_run, f", mean of {result.ensemble}"
    steps = scores["curve_steps"][0]
    lines = {
        "curve": (result.backend + mean_of * (result.ensemble > 1), PALETTE[0], "-"),
        "floor_curve": ("floor", MUTED, "--"),
        "ensemble_floor_curve": ("floor" + mean_of, MUTED, ":"),
    }
    highest = {}
    for name, (label, colour, dashes) in lines.items():
        if name not in scores:
            continue
        estimates = [Estimate.of(column) for column in scores[name].T]
        mean, low, high = np.array([(e.mean, e.low, e.high) for e in estimates]).T
        drawable = np.abs(mean) < 1e100
        if not drawable.all():
            label += f" (diverged by step {steps[drawable.argmin()]:,})"
        axes.plot(steps[drawable], mean[drawable], dashes, color=colour, label=label)
        band = (steps[drawable], low[drawable].clip(min=0), high[drawable])
        axes.fill_between(*band, color=colour, alpha=0.18, linewidth=0)
        highest[name] = mean[drawable].max(initial=0.0)
    if highest["curve"] > _LINEAR_RANGE * highest["floor_curve"] > 0:
        axes.set_yscale("log")
    else:
        axes.set_ylim(bottom=0)
    axes.set(title=result.title(), xlim=(0, steps[-1]))
    axes.set(xlabel="horizon in solver steps", ylabel="simulation RMSE up to the horizon")
    axes.legend(loc="upper left", title="bands: 95% intervals" if result.runs > 1 else None)
    return save_figure(figure, path)
