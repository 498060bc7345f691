"""One run at one instant as plain shapes, which the painter and the figures both draw."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import product
from typing import TYPE_CHECKING, cast

import numpy as np

from floe_env.errors import FloeError
from floe_env.ocean.projection import as_pairs, mesh
from floe_env.physics.line.scenario import Scenario
from floe_env.physics.scenario import BaseScenario
from floe_env.physics.state import State
from floe_env.physics.trajectory import Trajectory
from floe_env.runtime.arrays import Array, Indices, Mask

if TYPE_CHECKING:
    from floe_env.physics.plane.outlines import Outlines
    from floe_env.physics.plane.scenario import Scenario2D

_ARROWS_ALONG = 16
_ARC_POINTS = 17
_WIDEST_TURN = 1.75 * np.pi
_SAMPLED_FRAMES = 20

_LEAST_METRES_IN_KM = 3000


@dataclass(frozen=True)
class FrameShapes:
    """Shapes in the scenario's coordinates. A line of floes lies along y = 0.

    Attributes:
        floes: (discs,) the floe that each disc shows. One that straddles a periodic edge has
            several discs, and one that has left or diverged has none.
        centres: (discs, 2).
        radii: (discs,).
        rings: For each disc, the (vertices, 2) outline that stands in its place, or no vertices.
            The list is empty where all floes are disks.
        contacts: (contacts, 2) the points where floes touch each other or a wall.
        wedges: (discs, points, 2) in 2D. Each runs from the centre out along the floe's angle,
            then back through the turn that its spin makes in ``exposure``.
        turns: (discs,) that turn, which is positive anticlockwise.
        arrows: (arrows, points, 2) the ocean current, each from its tail.
    """

    floes: Indices
    centres: Array
    radii: Array
    contacts: Array
    wedges: Array = field(default_factory=lambda: np.empty((0, 2, 2)))
    turns: Array = field(default_factory=lambda: np.empty(0))
    arrows: Array = field(default_factory=lambda: np.empty((0, 2, 2)))
    rings: list[Array] = field(default_factory=list)

    @property
    def is_round(self) -> Mask:
        return np.array([not len(ring) for ring in self.rings] or [True] * len(self.floes), bool)

    @classmethod
    def of(cls, scenario: BaseScenario, state: State, time: float, exposure: float) -> FrameShapes:
        if isinstance(scenario, Scenario):
            return _line_scene(scenario, state.position)
        return _plane_scene(cast("Scenario2D", scenario), state, time, exposure)


def spin_exposure(scenario: BaseScenario, tracks: Iterable[Trajectory] = ()) -> float:
    """A time in which a typical floe turns by about a radian.

    It comes from the tracks' spins where they have any. It is the same for every frame and panel,
    so that wedges can be compared between them.
    """
    samples = [
        np.abs(each.spin[0, :: -(-len(each.time) // _SAMPLED_FRAMES)]).ravel()
        for each in tracks
        if each.spin is not None
    ]
    spins = np.concatenate([[0.0], *samples])
    spins = spins[np.isfinite(spins) & (spins > 0)]
    if len(spins):
        # A pack that spends most frames at rest would otherwise fill every wedge in the others.
        return 1 / float(max(np.median(spins), 0.1 * np.quantile(spins, 0.99)))
    top_speed = scenario.speed[1]
    return 3 * float(np.median(scenario.radii)) / top_speed if top_speed else 1000 * scenario.dt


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


def land_of(scenario: BaseScenario) -> list[Array]:
    """The coast as rings: anticlockwise round land, clockwise round lakes.

    A ring comes before those inside it.
    """
    if scenario.dimensions == 1 or (land := cast("Scenario2D", scenario).land) is None:
        return []
    from shapely.geometry.polygon import orient

    polygons = sorted(map(orient, land.geoms), key=lambda polygon: -polygon.envelope.area)
    return [np.array(ring.coords) for each in polygons for ring in (each.exterior, *each.interiors)]


def edges_of(scenario: BaseScenario) -> str:
    return "wall" if scenario.dimensions == 1 else cast("Scenario2D", scenario).edges


def _line_scene(scenario: Scenario, position: Array) -> FrameShapes:
    def on_line(x: Array) -> Array:
        return np.stack([x, np.zeros_like(x)], axis=-1)

    floes = np.flatnonzero(np.isfinite(position))
    with np.errstate(invalid="ignore"):
        gaps = scenario.gaps(position)
        points = np.append(scenario.corner[0], position + scenario.radii) + gaps / 2
    touching = points[(gaps < 0) & np.isfinite(points)]
    return FrameShapes(floes, on_line(position[floes]), scenario.radii[floes], on_line(touching))


def _plane_scene(scenario: Scenario2D, state: State, time: float, exposure: float) -> FrameShapes:
    corner, extent = np.array(scenario.corner), np.array(scenario.extent)
    contacts = scenario.contact_points(state.position, state.angle)
    contacts = contacts[np.isfinite(contacts).all(axis=1)]
    floes = np.flatnonzero(np.isfinite(state.position).all(axis=1))
    centres = state.position[floes] - corner
    if scenario.periodic:
        shifts = np.array(list(product((0, -1, 1), repeat=2))) * extent
        centres = (centres % extent + shifts[:, None]).reshape(-1, 2)
        floes, contacts = np.tile(floes, len(shifts)), corner + (contacts - corner) % extent
    reach = scenario.bounding_radii[floes, None]
    in_view = ((centres > -reach) & (centres < extent + reach)).all(axis=1)
    floes, centres = floes[in_view], corner + centres[in_view]
    radii = scenario.radii[floes]
    angle, spin = (
        np.zeros(len(floes)) if values is None else np.nan_to_num(values[floes], posinf=0, neginf=0)
        for values in (state.angle, state.spin)
    )
    turns = np.clip(spin, -_WIDEST_TURN / exposure, _WIDEST_TURN / exposure) * exposure
    rings = placed_rings(scenario.polygons, floes, centres, angle)
    # A wedge stays inside its floe's nearest vertex, which is nearly inside the floe.
    inner = [
        np.hypot(*(ring - at).T).min(initial=np.inf)
        for ring, at in zip(rings, centres, strict=False)
    ]
    wedges = _wedges(centres, np.minimum(radii, inner or np.inf), angle, turns)
    return FrameShapes(
        floes, centres, radii, contacts, wedges, turns, _arrows(scenario, time), rings
    )


def placed_rings(
    polygons: Outlines | None, floes: Indices, centres: Array, angles: Array
) -> list[Array]:
    """The outlines of these floes where they are. There are none if all floes are disks."""
    if polygons is None:
        return []
    turned = (
        polygons[floe] @ (1, 1j) * np.exp(1j * a) for floe, a in zip(floes, angles, strict=True)
    )
    return [at + as_pairs(z) for at, z in zip(centres, turned, strict=True)]


def _wedges(centres: Array, radii: Array, angle: Array, turn: Array) -> Array:
    around = angle[:, None] - turn[:, None] * np.linspace(0.0, 1.0, _ARC_POINTS)
    arcs = 0.72 * radii[:, None, None] * np.stack([np.cos(around), np.sin(around)], axis=-1)
    return centres[:, None] + np.pad(arcs, ((0, 0), (1, 0), (0, 0)))


def _arrows(scenario: Scenario2D, time: float) -> Array:
    """Short streamlines on a grid, each with a head. The fastest spans most of a cell."""
    cell = max(scenario.extent) / _ARROWS_ALONG
    counts = [max(1, round(size / cell)) for size in scenario.extent]
    x, y = (
        (np.arange(n) + 0.5) * size / n for n, size in zip(counts, scenario.extent, strict=True)
    )
    # As complex numbers, vectors turn and scale by multiplying.
    middles = mesh(x, y).ravel() + complex(*scenario.corner)

    def current(points: np.ndarray) -> np.ndarray:
        return scenario.flow("current", as_pairs(points), time) @ (1, 1j)

    fastest = np.abs(current(middles)).max()
    if not fastest > 0:
        return np.empty((0, 2, 2))

    def carried(points: np.ndarray, share: float) -> np.ndarray:
        duration = share * 0.7 * cell / fastest
        return points + duration * current(points + duration / 2 * current(points))

    shaft = [carried(middles, share) for share in (-0.5, -0.25, 0.0, 0.25, 0.5)]
    tip, back = shaft[-1], shaft[-2] - shaft[-1]
    lines = np.stack([*shaft, tip + back * (1 + 0.55j), tip, tip + back * (1 - 0.55j)], axis=1)
    return as_pairs(lines)


def time_text(scenario: BaseScenario, time: float) -> str:
    """``time`` to the precision of a step. Only a forced scenario is known to be in seconds."""
    forced = getattr(scenario, "forced", False)
    if forced and scenario.dt >= 1 and time >= 0:
        return days_and_hours(time)
    step = min(scenario.long_step, 1.0) if forced and scenario.long_step else scenario.dt
    decimals = min(max(math.ceil(-math.log10(step)), 0), 9)
    return f"{time:,.{decimals}f}" + " s" * forced


def days_and_hours(seconds: float) -> str:
    days, minutes = divmod(round(seconds / 60), 24 * 60)
    return f"{days} d {minutes // 60:02d} h {minutes % 60:02d} min"


def is_in_km(scenario: BaseScenario) -> bool:
    """Only a forced scenario is known to be in SI units."""
    return getattr(scenario, "forced", False) and max(scenario.extent) >= _LEAST_METRES_IN_KM
