"""One picture of an assimilation: the estimate above, its diagnostics below."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection

from filters.reporting.report import Assimilation
from filters.reporting.tables import FILTER_NAMES, LABELS
from floe_env.drawing.figures import (
    INK,
    MUTED,
    PALETTE,
    floe_colour,
    new_figure,
    plot_tracks,
    save_figure,
    style,
)
from floe_env.physics.plane.scenario import Scenario2D, outlines
from floe_env.physics.state import State
from floe_env.physics.trajectory import Trajectory
from floe_env.report import printable
from floe_env.runtime.atomic import PathArg

_MOST_FLOES = 30
_MOST_NAMES = 6


@style()
def plot_assimilation(result: Assimilation, path: PathArg) -> None:
    panels: list[Callable[[Axes, Assimilation], None]] = [_velocities, _innovations_over_time]
    if result.truth is not None:
        panels = [_errors, _ranks]
    panels.append(_innovations)
    panels += [partial(_parameter, name) for name in result.parameters]
    flat = result.estimate.dimensions == 1
    figure, axes = new_figure(
        2,
        len(panels),
        size=(3.8 * len(panels), 7.5 if flat else 10),
        height_ratios=(2 - flat / 2, 1),
    )
    for unused in axes[0]:
        unused.remove()
    top = figure.add_subplot(axes[1, 0].get_gridspec()[0, :])
    (_line if flat else _plane)(top, result)
    kind = "smoothed" if result.smoothed else "analysis"
    top.set_title(f"{FILTER_NAMES.get(name := result.settings['filter'], printable(name))}, {kind}")
    top.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=5, borderaxespad=0)
    for panel, place in zip(panels, axes[1], strict=True):
        panel(place, result)
    save_figure(figure, path)


def _line(axes: Axes, result: Assimilation) -> None:
    floes, seen = range(min(result.estimate.n_floes, _MOST_FLOES)), result.observations
    plot_tracks(axes, result.estimate, floes=floes, label="mean ± 2 spreads")
    if result.truth is not None:
        plot_tracks(
            axes, result.truth, floes=floes, label="truth", colour=INK, linestyle=":", linewidth=0.8
        )
    if result.settings.get("operator") is None:
        for floe in floes:
            axes.plot(seen.time, seen.position[0, :, floe], ".", ms=3, color=floe_colour(floe))
        axes.plot([], [], ".", color=INK, label="observed")
    if outliers := [(row["time"], row["position"]) for row in result.rejected if row["run"] == 0]:
        axes.plot(*np.transpose(outliers), "x", color=INK, label="outlier, rejected")
    if result.settings["forecast"]:
        axes.axvspan(seen.time[-1], result.estimate.time[-1], color=MUTED, alpha=0.15, lw=0)
    drawn = result.estimate.position[0, :, : len(floes)]
    low, high = np.nanmin(drawn), np.nanmax(drawn)
    if 0 < high - low < np.ptp(axes.get_ylim()) / 2:
        axes.set_ylim(low - 0.15 * (high - low), high + 0.15 * (high - low))
    for floe, name in enumerate(_names(result)):
        start = (result.estimate.time[0], result.estimate.position[0, 0, floe])
        axes.annotate(name, start, (4, 5), textcoords="offset points", color=floe_colour(floe))


def _plane(axes: Axes, result: Assimilation) -> None:
    """The floes at the last observation. Those that it missed are orange."""
    estimate, seen, scenario = result.estimate, result.observations, result.estimate.scenario
    if not isinstance(scenario, Scenario2D):
        return
    frame = int(np.searchsorted(estimate.time, seen.time[-1]))
    hidden = np.zeros(estimate.n_floes, dtype=np.bool_)
    if seen.position.shape[2:] == scenario.floe_shape:
        hidden = np.isnan(seen.position[0, -1]).all(axis=1)
    corner = np.array(scenario.corner)

    def folded(position: np.ndarray) -> np.ndarray:
        return corner + (position - corner) % scenario.extent if scenario.periodic else position

    def floes(tracks: Trajectory, faces: object, edge: str) -> None:
        angle = None if tracks.angle is None else tracks.angle[0, frame]
        centres = folded(tracks.position[0, frame])
        shapes = outlines(scenario, State(centres, 0 * centres, angle=angle))
        rings = [np.reshape(shape.exterior.coords, (-1, 2)) for shape in shapes]
        axes.add_collection(PolyCollection(rings, facecolor=faces, edgecolor=edge, linewidth=0.6))

    mean = estimate.position[0, frame]
    floes(estimate, [(PALETTE[int(unseen)], 0.45) for unseen in hidden], "none")
    for unseen, label in enumerate(("seen", "hidden")[: 1 + hidden.any()]):
        axes.plot([], [], "o", color=PALETTE[unseen], alpha=0.45, label=label)
    if result.truth is not None:
        floes(result.truth, "none", INK)
        axes.plot([], [], "o", mfc="none", color=INK, label="truth")
    if estimate.position_spread is not None:
        x_spread, y_spread = 2 * estimate.position_spread[0, frame].T
        x, y = folded(mean).T
        axes.errorbar(x, y, y_spread, x_spread, fmt="none", color=INK, lw=0.6, label="± 2σ")
    xlim, ylim = np.transpose([corner, corner + scenario.extent])
    axes.set(xlim=xlim, ylim=ylim, aspect="equal", xlabel="x", ylabel="y")


def _errors(axes: Axes, result: Assimilation) -> None:
    time, spread = result.filtered.time[1:], result.filtered.position_spread
    for colour, (name, label) in zip(PALETTE, LABELS.items(), strict=False):
        if name in result.errors:
            axes.plot(time, result.errors[name].mean(axis=0)[1:], color=colour, lw=0.9, label=label)
    if spread is not None:
        squares = (spread**2).reshape(*spread.shape[:3], -1).sum(axis=3)
        size = np.sqrt(squares.mean(axis=(0, 2)))[1:]
        axes.plot(time, size, color=INK, lw=0.6, label="filter's spread")
    error = result.errors["filter"].mean(axis=0)
    if (typical := np.median(np.nan_to_num(error))) > 0:
        axes.set_yscale("log")
        axes.set_ylim(bottom=typical / 30)
    axes.set(xlabel="time", title=f"Position error (CRPS {result.scores['crps'].mean():.2g})")
    axes.legend(loc="lower right", fontsize=7, ncols=2)


def _ranks(axes: Axes, result: Assimilation) -> None:
    shares = np.asarray(result.rank_histogram)
    edges = np.linspace(0, 1, len(shares) + 1)
    axes.bar(edges[:-1], shares, 0.94 * edges[1], align="edge")
    axes.axhline(1, color=INK, lw=0.8)
    axes.set(xlabel="share of members below the truth", title="Rank histogram")


def _velocities(axes: Axes, result: Assimilation) -> None:
    estimate = result.estimate
    velocity, spread = np.asarray(estimate.velocity), np.asarray(estimate.velocity_spread)
    if estimate.dimensions == 2:
        velocity, spread = velocity[..., 0], spread[..., 0]
    tracks = replace(estimate, position=velocity, position_spread=spread, scenario=None)
    plot_tracks(axes, tracks, floes=range(min(estimate.n_floes, 3)))
    along = " along x" * (estimate.dimensions == 2)
    axes.set(ylabel="", title=f"Velocity{along}" + ", three floes" * (estimate.n_floes > 3))


def _innovations_over_time(axes: Axes, result: Assimilation) -> None:
    # An outlier would flatten all the others.
    time, innovations = result.observations.time, np.clip(result.innovations[0], -8, 8)
    for floe in range(min(result.estimate.n_floes, _MOST_FLOES)):
        axes.plot(time, innovations[:, floe], ".", ms=2.5, color=floe_colour(floe))
    axes.axhspan(-2, 2, color=MUTED, alpha=0.2, lw=0)
    axes.set(xlabel="time", ylabel="standard deviations, up to 8", title="Innovations over time")


def _innovations(axes: Axes, result: Assimilation) -> None:
    values, edges = result.innovations[np.isfinite(result.innovations)], np.linspace(-5, 5, 41)
    if len(values):
        axes.hist(np.clip(values, -5, 5), edges.tolist(), density=True)
    axes.plot(edges, np.exp(-(edges**2) / 2) / np.sqrt(2 * np.pi), color=INK, label="expected")
    axes.set(xlabel="standard deviations", title="Innovations")
    axes.legend()


def _parameter(name: str, axes: Axes, result: Assimilation) -> None:
    values = result.parameters[name][0]
    time = np.concatenate([result.estimate.time[:1], result.observations.time])
    axes.fill_between(time, *np.quantile(values, [0.025, 0.975], axis=1), alpha=0.25, lw=0)
    axes.plot(time, values.mean(axis=1))
    if result.truth is not None and result.truth.scenario is not None:
        axes.axhline(dict(result.truth.scenario)[name], color=INK, ls=":", label="truth")
        axes.legend()
    found = "with its 95% interval" if result.summary()[name]["constrained"] else "not constrained"
    axes.set(xlabel="time", title=f"{name.replace('_', ' ').capitalize()}, {found}")


def _names(result: Assimilation) -> list[str]:
    names = result.estimate.names or ()
    return [printable(name)[:30] for name in names] if len(names) <= _MOST_NAMES else []
