"""A pack as a continuum on a grid, and the load that it puts on each boundary."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from floe_env.errors import FloeError
from floe_env.physics.backends import Backend, make_backend, scenario_of
from floe_env.physics.plane.domain import WALLS, into_box
from floe_env.physics.plane.engine import ContactForces, ReportsForces
from floe_env.physics.plane.outlines import placed
from floe_env.physics.plane.scenario import Scenario2D
from floe_env.physics.scenario import BaseScenario
from floe_env.physics.state import State
from floe_env.runtime import limits
from floe_env.runtime.arrays import Array, Indices

_WALL_NAMES = ("left", "right", "bottom", "top")
_MOST_CELLS = 4096


@dataclass(frozen=True, eq=False)
class IceFields:
    """Means over the cells of a grid. All but ``x`` and ``y`` lead with runs, as the state did.

    Attributes:
        x, y: The middles of the columns and of the rows.
        concentration: (rows, columns) the share of each cell that floes cover.
        velocity: (rows, columns, 2) the floes' mean, weighted by area. NaN where there is none.
        stress: (rows, columns, 2, 2) contact stress times thickness, in N/m. It is negative in
            compression.
        boundaries: The walls, if any, then "coast 0", "coast 1", … for the pieces of land, and
            the names of the coast's features that have one.
        boundary_force: (boundaries, 2) the force of the ice on each. The ice does not crush, so a
            peak is an upper bound.
    """

    x: Array
    y: Array
    concentration: Array
    velocity: Array
    stress: Array
    boundaries: tuple[str, ...]
    boundary_force: Array


def ice_fields(
    scenario: BaseScenario,
    state: State,
    backend: str | Backend = "dem",
    cells: int | tuple[int, int] = 32,
) -> IceFields:
    """Concentration, velocity and stress on a grid over the box, and the force on each boundary.

    ``state`` is one run or a batch. Its ``memory`` holds the friction, so give the state that the
    backend returned. ``cells`` is how many there are along the longer side, or along x and y.
    Each floe is shared among the cells that it covers. Stress and forces are NaN for a backend
    with no ``contact_forces``.
    """
    backend = make_backend(backend, scenario)
    scenario = scenario_of(backend, scenario)
    if not isinstance(scenario, Scenario2D):
        raise FloeError("Fields on a grid need a 2D scenario. Give it a width.")
    single = np.shape(state.position) == scenario.floe_shape
    batch = state.select(None) if single else state
    if np.shape(batch.position)[1:] != scenario.floe_shape:
        raise FloeError(
            f"position has shape {np.shape(state.position)}. Give one run, {scenario.floe_shape}, "
            "or a batch at one time."
        )
    runs, (columns, rows) = len(batch.position), _grid(scenario, cells)
    size = np.divide(scenario.extent, (columns, rows))
    covered = np.prod(2 * scenario.bounding_radii[:, None] / size + 2, axis=1).sum()
    limits.check_size(
        "The fields", runs * (128 * rows * columns + 256 * covered), "Use fewer cells."
    )
    floe, cell, area = _areas(scenario, batch, columns, rows)

    def on_grid(per_floe: Array) -> Array:
        """(runs, rows, columns, ...) the integral over each cell of (runs·floes, ...) values."""
        total = np.zeros((runs * rows * columns, *per_floe.shape[1:]))
        np.add.at(total, cell, (per_floe[floe].T * area).T)
        return total.reshape(runs, rows, columns, *per_floe.shape[1:])

    cover = on_grid(np.ones(runs * scenario.n_floes))
    with np.errstate(invalid="ignore"):
        velocity = on_grid(np.reshape(batch.velocity, (-1, 2))) / cover[..., None]
    names = _WALL_NAMES * (scenario.edges == "wall") + tuple(dict(scenario.land_parts))
    stress = np.full((runs, rows, columns, 2, 2), np.nan)
    load = np.full((runs, len(names), 2), np.nan)
    if isinstance(backend, ReportsForces):
        forces = backend.contact_forces(batch)
        stress = on_grid(_floe_stresses(scenario, batch.position, forces)) / size.prod()
        load = _boundary_forces(scenario, batch.position, forces, len(names))
    x, y = (
        scenario.origin[k] + size[k] * (np.arange(n) + 0.5) for k, n in enumerate((columns, rows))
    )
    found = IceFields(x, y, cover / size.prod(), velocity, stress, names, load)
    per_run = ("concentration", "velocity", "stress", "boundary_force")
    return replace(found, **{name: vars(found)[name][0] for name in per_run}) if single else found


def _grid(scenario: Scenario2D, cells: int | tuple[int, int]) -> tuple[int, int]:
    if isinstance(cells, tuple | list) and len(cells) == 2:
        columns, rows = (limits.check_count("cells", count, _MOST_CELLS) for count in cells)
    else:
        per_length = limits.check_count("cells", cells, _MOST_CELLS) / max(scenario.extent)
        columns, rows = (max(1, round(side * per_length)) for side in scenario.extent)
    return columns, rows


def _areas(
    scenario: Scenario2D, batch: State, columns: int, rows: int
) -> tuple[Indices, Indices, Array]:
    """Each floe's exact area in each cell that it covers. Both indices count on over the runs."""
    counts, size = np.array([columns, rows]), np.divide(scenario.extent, (columns, rows))
    centre = np.reshape(batch.position, (-1, 2)) - scenario.origin
    known = np.flatnonzero(np.isfinite(centre).all(axis=1))
    radius = scenario.bounding_radii[known % scenario.n_floes, None]
    centre = centre[known] % scenario.extent if scenario.periodic else centre[known]
    low, high = np.floor((centre - radius) / size), np.floor((centre + radius) / size) + 1
    if not scenario.periodic:
        low, high = np.clip(low, 0, counts), np.clip(high, 0, counts)
    spans = (high - low).astype(np.intp)
    each = spans.prod(axis=1)
    owner = np.repeat(np.arange(len(known)), each)
    nth = np.arange(len(owner)) - np.repeat(np.cumsum(each) - each, each)
    cell = low[owner].astype(np.intp) + np.column_stack(np.divmod(nth, spans[owner, 1]))
    (x0, y0), (x1, y1) = ((((cell + k) * size - centre[owner]) / radius[owner]).T for k in (0, 1))
    share = (
        _corner_area(x1, y1) - _corner_area(x0, y1) - _corner_area(x1, y0) + _corner_area(x0, y0)
    )
    if (polygons := scenario.polygons) is not None:
        shaped = polygons.areas[known[owner] % scenario.n_floes] > 0
        corners = np.hstack([(cell + k) * size - centre[owner] for k in (0, 1)])[shaped]
        share[shaped] = _outline_areas(scenario, batch, known[owner][shaped], corners)
        share[shaped] /= radius[owner[shaped], 0] ** 2
    column, row = (cell % counts).T
    flat = (known[owner] // scenario.n_floes * rows + row) * columns + column
    inside = share > 1e-12
    return known[owner][inside], flat[inside], (share * radius[owner, 0] ** 2)[inside]


def _outline_areas(scenario: Scenario2D, batch: State, floe: Indices, corners: Array) -> Array:
    """The area of each floe in a box, whose two corners count from that floe's centre."""
    import shapely

    angles = np.zeros(np.shape(batch.position)[:2]) if batch.angle is None else batch.angle
    centres, radii = np.zeros(scenario.floe_shape), scenario.radii
    shapes = np.concatenate([placed(scenario.polygons, radii, centres, each) for each in angles])
    return shapely.area(shapes[floe] & shapely.box(*corners.T))


def _corner_area(x: Array, y: Array) -> Array:
    """The signed area of the unit disk inside the rectangle from its centre to (x, y)."""
    wide, tall = np.minimum(np.abs(x), 1), np.minimum(np.abs(y), 1)
    flat = np.minimum(wide, np.sqrt(1 - tall**2))
    under_arc = [(at * np.sqrt(1 - at**2) + np.arcsin(at)) / 2 for at in (wide, flat)]
    return np.sign(x * y) * (flat * tall + under_arc[0] - under_arc[1])


def _floe_stresses(scenario: Scenario2D, position: Array, forces: ContactForces) -> Array:
    """(runs·floes, 2, 2) the mean stress in each floe: Σ arm ⊗ force over its area, symmetrised."""
    run, first, second, force, arm = forces
    moments = np.zeros((len(position), scenario.n_floes, 2, 2))
    np.add.at(moments, (run, first), -arm[:, :, None] * force[:, None])
    run, first, second, force, arm = forces.where(second < scenario.n_floes)
    arm = arm - scenario.nearest_image(position[run, second] - position[run, first])
    np.add.at(moments, (run, second), arm[:, :, None] * force[:, None])
    areas = np.pi * scenario.radii[:, None, None] ** 2
    return ((moments + moments.swapaxes(2, 3)) / (2 * areas)).reshape(-1, 2, 2)


def _boundary_forces(
    scenario: Scenario2D, position: Array, forces: ContactForces, count: int
) -> Array:
    run, first, second, force, arm = forces.where(forces.second >= scenario.n_floes)
    which, land = second - scenario.n_floes, [shape for _, shape in scenario.land_parts]
    ashore = which >= WALLS
    load = np.zeros((len(position), count, 2))
    np.add.at(load, (run[~ashore], which[~ashore]), force[~ashore])
    if land and ashore.any():
        import shapely

        points = into_box((position[run, first] + arm)[ashore], scenario.domain)
        nearest = shapely.STRtree(land).nearest(shapely.points(points))
        np.add.at(load, (run[ashore], count - len(land) + nearest), force[ashore])
    return load
