"""LAMMPS dumps as tracks, with the time step and geometry that they hold."""

from __future__ import annotations

from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from floe_env.errors import FloeError
from floe_env.files.scenarios import load_scenario
from floe_env.files.tables.dump_text import Dump, DumpBounds
from floe_env.files.tables.grid import lay_out
from floe_env.files.tables.records import Records, check_entries
from floe_env.files.tables.sheet import Options, Source, option
from floe_env.physics.state import Array
from floe_env.physics.trajectory import Trajectory

_AXES = "xyz"
_COORDINATES = ("{}u", "{}", "{}su", "{}s")
_COLUMNS = {"id", "radius", "diameter", "mass"} | {
    form.format(axis) for axis in _AXES for form in (*_COORDINATES, "i{}", "v{}", "omega{}")
}
# An axis along which atoms differ by less than this share of the widest one is not in use.
_FLAT = 1e-9
# Atoms form one layer if z spans less than a diameter, or than this share of x and y.
_LOW = 0.2


def wanted_columns(options: Options) -> set[str]:
    return _COLUMNS.union(*options.columns.values())


def read_dump(dump: Dump, source: Source, options: Options) -> Trajectory:
    """A new run starts wherever the step number goes back."""
    check_entries(source, len(dump.lines), len(dump.columns) + 1)
    if "id" not in dump.columns:
        source.warn("the dump has no id, so each snapshot must list the atoms in the same order.")
    run = np.cumsum(np.diff(dump.step, prepend=dump.step[0]) < 0, dtype=np.intp)
    if run[-1]:
        source.notes.append(f"Read {run[-1] + 1} runs, split where the step number goes back.")
    time, dt = _times(dump, run, source, options)
    place = np.arange(len(dump.snapshot)) - np.searchsorted(dump.snapshot, dump.snapshot) + 1
    floe, ids = pd.factorize(dump.columns.get("id", place))
    names = [f"{atom:.0f}" for atom in ids]

    coordinates = {axis: x for axis in range(3) if (x := _coordinate(dump, axis)) is not None}
    axes = _axes_in_use(dump, coordinates, source, options)
    box = _fixed_box(dump, axes, source)
    values = _motion(dump, axes) | {
        role: coordinates[axis] - (box.low[axis] if box else 0.0)
        for role, axis in zip("xy", axes, strict=False)
    }
    values = _chosen(values, dump, source, options)
    records = Records(
        source,
        rows=dump.lines,
        time=time[dump.snapshot],
        run=run[dump.snapshot],
        run_names=[str(number) for number in range(run[-1] + 1)],
        floe=floe,
        names=names,
        values=values,
    )
    tracks = lay_out(records, options.duplicates)

    code = {name: index for index, name in enumerate(names)}
    order = [code[name] for name in tracks.names or map(str, range(len(names)))]
    geometry = _sizes(dump, floe, order, source) | ({"dt": dt} if dt else {})
    if box is not None:
        geometry |= _domain(tracks, dump, box, axes, source)
        if any(origin := [box.low[axis] for axis in axes]):
            source.notes.append(f"Moved the box's lower corner from {origin} to the origin.")
            tracks.attributes["origin"] = origin
    tracks.attributes["geometry"] = geometry
    if source.notes:
        tracks.attributes["notes"] = source.notes
    if "radius" in geometry and box is not None:
        with suppress(FloeError):  # match_tracks says why, unless the user's scenario mends it.
            tracks.scenario = load_scenario(geometry, n_floes=tracks.n_floes)
    return tracks


def _times(
    dump: Dump, run: NDArray[np.intp], source: Source, options: Options
) -> tuple[Array, float | None]:
    """Each snapshot's time, and the solver's time step if it is constant."""
    if np.isnan(dump.time).any():
        if (given := options.dt or options.solver_dt) is None:
            raise source.error(
                "the dump counts steps and holds no times. Write it with `dump_modify ID time "
                f"yes`, or give LAMMPS's timestep with {option('dt', '0.0001')}."
            )
        return dump.step * np.float64(given), given
    first = np.searchsorted(run, run)
    steps, elapsed = dump.step - dump.step[first], dump.time - dump.time[first]
    if steps.any():
        dt = float(f"{elapsed[steps.argmax()] / steps.max():.12g}")
        if dt > 0 and np.abs(elapsed - steps * dt).max() < 1e-3 * dt:
            if options.dt is not None and not np.isclose(options.dt, dt, rtol=1e-6, atol=0):
                source.notes.append(f"Took the times from the dump, whose time step is {dt:g}.")
            # Runs share their times. LAMMPS's clock goes on when the steps are reset between them.
            start = float(f"{dump.time[0] - dump.step[0] * dt:.12g}")
            return dump.step * np.float64(dt) + start * (abs(start) > 1e-3 * dt), dt
    return (elapsed if run[-1] else dump.time), None


def _coordinate(dump: Dump, axis: int) -> Array | None:
    """Positions along one axis in LAMMPS's units, from whichever form the dump has."""
    letter = _AXES[axis]
    form = next((form for form in _COORDINATES if form.format(letter) in dump.columns), None)
    if form is None:
        return None
    values = dump.columns[form.format(letter)]
    low = np.array([box.low[axis] for box in dump.boxes])[dump.snapshot]
    side = np.array([box.high[axis] for box in dump.boxes])[dump.snapshot] - low
    if "s" in form:
        values = low + values * side
    return values if "u" in form else values + side * dump.columns.get(f"i{letter}", 0.0)


def _axes_in_use(
    dump: Dump, coordinates: dict[int, Array], source: Source, options: Options
) -> list[int]:
    if not coordinates:
        raise source.error("the dump holds no positions. Add x to its columns, and y in 2D.")
    chosen = [name for role in "xy" for name in options.columns.get(role, ())]
    if chosen or "y" in options.columns:
        chosen = chosen if options.columns.get("x") else ["x", *chosen]
        axes = [_AXES.find(name[0]) if name.strip("su") in _AXES else -1 for name in chosen]
        if not set(axes) <= coordinates.keys() or len(set(axes)) < len(axes):
            held = ", ".join(_AXES[axis] for axis in coordinates)
            raise source.error(f"columns must give x and y different axes among {held}.")
        return axes
    spans = {axis: np.ptp(values) for axis, values in coordinates.items()}
    axes = [axis for axis, span in spans.items() if span > _FLAT * max(spans.values())]
    if len(axes) == 3 and spans[2] < max(_LOW * min(spans[0], spans[1]), _diameter(dump)):
        source.notes.append(f"Left out z as a height, which varies by {spans[2]:.3g}.")
        return axes[:2]
    if len(axes) == 3:
        raise source.error(
            "the atoms fill three dimensions, and floes lie on a line or in a plane. To ignore "
            f"an axis, name the others: {option('columns', 'x=x,y=y')}."
        )
    return axes or [min(coordinates)]


def _diameter(dump: Dump) -> float:
    sizes = dump.columns.get("diameter", 2 * dump.columns.get("radius", np.zeros(1)))
    return float(sizes.max())


def _unwrapped(dump: Dump, axis: int) -> bool:
    """Whether the dump says itself how often each atom has crossed a periodic edge."""
    return any(form.format(_AXES[axis]) in dump.columns for form in ("{}u", "{}su", "i{}"))


def _motion(dump: Dump, axes: list[int]) -> dict[str, Array]:
    names = {role: f"v{_AXES[axis]}" for role, axis in zip(("vx", "vy"), axes, strict=False)}
    values = {role: dump.columns[name] for role, name in names.items() if name in dump.columns}
    if len(axes) == 2 and (name := f"omega{_AXES[3 - sum(axes)]}") in dump.columns:
        right_handed = (axes[1] - axes[0]) % 3 == 1
        values["spin"] = dump.columns[name] * (1 if right_handed else -1)
    return values


def _chosen(
    values: dict[str, Array], dump: Dump, source: Source, options: Options
) -> dict[str, Array]:
    """``values`` with the user's own columns, such as a compute that gives the angle."""
    for role, names in options.columns.items():
        if role in ("x", "y"):
            continue
        if role in ("time", "date", "step", "floe", "run") or set(names) - dump.columns.keys():
            raise source.error(f"columns cannot take {role} from {list(names)} in this dump.")
        values.pop("vx" if role == "v" else role, None)
        if names:
            values[role] = dump.columns[names[0]]
    return values


def _fixed_box(dump: Dump, axes: list[int], source: Source) -> DumpBounds | None:
    """The box, unless it follows the atoms or changes, and so says nothing of walls."""
    shapes = {tuple((box.low[a], box.high[a]) for a in axes) for box in set(dump.boxes)}
    kinds = "".join(dump.boxes[0].kinds[axis] for axis in axes)
    if len(shapes) == 1 and not set(kinds) & set("sm"):
        return dump.boxes[0]
    source.notes.append("Did not use the box, which is not fixed. The scenario gives the domain.")
    return None


def _domain(
    tracks: Trajectory, dump: Dump, box: DumpBounds, axes: list[int], source: Source
) -> dict[str, Any]:
    """The box as scenario settings. Tracks across periodic edges are made continuous."""
    sides = [float(f"{box.high[axis] - box.low[axis]:.15g}") for axis in axes]
    periodic = [box.kinds[axis] == "pp" for axis in axes]
    domain: dict[str, Any] = dict(zip(("length", "width"), sides, strict=False))
    position = tracks.position.reshape(*tracks.position.shape[:3], -1)
    for axis in np.flatnonzero(periodic):
        along, side = position[..., axis], sides[axis]
        if not _unwrapped(dump, axes[axis]):
            jumps = np.rint(np.nan_to_num(np.diff(along, axis=1)) / side)
            along[:, 1:] -= side * jumps.cumsum(axis=1)
        if periodic != [True, True] and ((along < 0) | (along > side)).any():
            raise source.error(
                f"atoms cross the periodic edge in {_AXES[axes[axis]]}. A scenario has walls on "
                "every side, or in 2D on none. Run LAMMPS with `boundary f` and `fix wall/gran`."
            )
    if periodic == [True, True]:
        domain["periodic"] = True
    elif any(periodic):
        source.notes.append("Took the periodic edges as walls, since no atom crosses them.")
    return domain


def _sizes(dump: Dump, floe: NDArray[np.intp], order: list[int], source: Source) -> dict[str, Any]:
    columns = dict(dump.columns)
    if "diameter" in columns:
        columns.setdefault("radius", columns["diameter"] / 2)
    sizes: dict[str, Any] = {}
    first = np.unique(floe, return_index=True)[1]
    for name in (name for name in ("radius", "mass") if name in columns):
        each = columns[name][first]
        if (changed := ~np.isclose(columns[name], each[floe], rtol=1e-5, atol=0)).any():
            raise source.error(
                f"this atom's {name} was {each[floe[changed.argmax()]]:g} before. "
                "Each floe must keep its size and mass, in every run.",
                dump.lines[changed.argmax()],
            )
        sizes[name] = each[order].tolist() if np.ptp(each) else float(each[0])
    return sizes
