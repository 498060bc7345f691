"""One run at one instant as plain shapes, which the painter and the figures both draw."""

from __future__ import annotations

from dataclasses import dataclass, field
from itertools import product
from typing import TYPE_CHECKING, cast

import numpy as np
from numpy.typing import NDArray

from floe_env.errors import FloeError
from floe_env.line.scenario import Scenario
from floe_env.scenario import BaseScenario
from floe_env.state import Array, State
from floe_env.trajectory import Trajectory

if TYPE_CHECKING:
    from floe_env.plane.scenario import Scenario2D

_ARROWS_ALONG = 22
_ARC_POINTS = 9


@dataclass(frozen=True)
class Scene:
    """Shapes in the scenario's units. A line of floes lies along y = 0.

    Attributes:
        floes: (discs,) the floe that each disc shows. One that straddles a periodic edge has
            several discs, and one that is not finite has none.
        centres: (discs, 2).
        radii: (discs,).
        contacts: (contacts, 2) the points where floes touch each other or a wall.
        spokes: (discs, points, 2) a line from each centre out along the floe's angle, which then
            trails behind in an arc that is longer for a faster spin.
        arrows: (arrows, 5, 2) the ocean current.
    """

    floes: NDArray[np.intp]
    centres: Array
    radii: Array
    contacts: Array
    spokes: Array = field(default_factory=lambda: np.empty((0, 2, 2)))
    arrows: Array = field(default_factory=lambda: np.empty((0, 5, 2)))

    @classmethod
    def of(cls, scenario: BaseScenario, state: State, time: float) -> Scene:
        if isinstance(scenario, Scenario):
            return _line_scene(scenario, state.position)
        return _plane_scene(cast("Scenario2D", scenario), state, time)


def frame_of(trajectory: Trajectory, run: int, frame: int) -> State:
    """What a scene needs of one frame. Velocities are not drawn, so the tracks may lack them."""
    check_run(trajectory, run)
    whole = State(trajectory.position, trajectory.position, trajectory.spin, trajectory.angle)
    return whole.select((run, frame))


def check_run(trajectory: Trajectory, run: int) -> None:
    if not 0 <= run < trajectory.n_runs:
        raise FloeError(f"There is no run {run}. Choose from 0 to {trajectory.n_runs - 1}.")


def scenario_to_draw(trajectory: Trajectory) -> BaseScenario:
    if trajectory.scenario is None:
        raise FloeError(
            "These tracks have no scenario, so the walls and radii are unknown. "
            "Give them one with match_tracks."
        )
    return trajectory.scenario


def _line_scene(scenario: Scenario, position: Array) -> Scene:
    def on_line(x: Array) -> Array:
        return np.stack([x, np.zeros_like(x)], axis=-1)

    floes = np.flatnonzero(np.isfinite(position))
    with np.errstate(invalid="ignore"):
        gaps = scenario.gaps(position)
        points = np.append(0.0, position + scenario.radii) + gaps / 2
    touching = points[(gaps < 0) & np.isfinite(points)]
    return Scene(floes, on_line(position[floes]), scenario.radii[floes], on_line(touching))


def _plane_scene(scenario: Scenario2D, state: State, time: float) -> Scene:
    extent = np.array(scenario.extent)
    first, _, normal, gap = scenario.neighbours(state.position)
    contacts = state.position[first] + normal * (scenario.radii[first] + gap / 2)[:, None]
    contacts = contacts[np.isfinite(contacts).all(axis=1)]
    floes = np.flatnonzero(np.isfinite(state.position).all(axis=1))
    centres = state.position[floes]
    if scenario.periodic:
        shifts = np.array(list(product((0, -1, 1), repeat=2))) * extent
        centres = (centres % extent + shifts[:, None]).reshape(-1, 2)
        floes, contacts = np.tile(floes, len(shifts)), contacts % extent
    radii = scenario.radii[floes]
    in_view = ((centres > -radii[:, None]) & (centres < extent + radii[:, None])).all(axis=1)
    floes, centres, radii = floes[in_view], centres[in_view], radii[in_view]
    angle, spin = (
        np.zeros(len(floes)) if values is None else np.nan_to_num(values[floes], posinf=0, neginf=0)
        for values in (state.angle, state.spin)
    )
    spokes = _spokes(centres, radii, angle, spin)
    return Scene(floes, centres, radii, contacts, spokes, _arrows(scenario, time))


def _spokes(centres: Array, radii: Array, angle: Array, spin: Array) -> Array:
    typical = np.abs(spin).mean() if spin.any() else 1.0
    sweep = 0.9 * np.pi * np.tanh(0.5 * spin / typical)
    around = angle[:, None] - sweep[:, None] * np.linspace(0.0, 1.0, _ARC_POINTS)
    arcs = 0.7 * radii[:, None, None] * np.stack([np.cos(around), np.sin(around)], axis=-1)
    return centres[:, None] + np.pad(arcs, ((0, 0), (1, 0), (0, 0)))


def _arrows(scenario: Scenario2D, time: float) -> Array:
    """Arrows on a grid. The fastest current spans one cell."""
    cell = max(scenario.extent) / _ARROWS_ALONG
    counts = [max(1, round(size / cell)) for size in scenario.extent]
    ticks = [
        (np.arange(n) + 0.5) * size / n for n, size in zip(counts, scenario.extent, strict=True)
    ]
    points = np.stack(np.meshgrid(*ticks), axis=-1).reshape(-1, 2)
    current = scenario.flow("current", points, time)
    if not current.any():
        return np.empty((0, 5, 2))
    # With vectors as complex numbers, multiplying turns and scales one outline.
    along = current @ (1, 1j)
    outline = np.array([-0.5, 0.5, 0.2 + 0.16j, 0.5, 0.2 - 0.16j])
    shapes = 0.9 * cell * (along / np.abs(along).max())[:, None] * outline
    return points[:, None] + np.stack([shapes.real, shapes.imag], axis=-1)
