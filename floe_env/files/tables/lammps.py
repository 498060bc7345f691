"""LAMMPS dumps as tracks, with the time step and geometry that they hold."""

from __future__ import annotations

import io
import re
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from floe_env.errors import FloeError
from floe_env.files.scenarios import load_scenario
from floe_env.files.tables.cells import TrackSource
from floe_env.files.tables.columns import TableOptions, listed, option
from floe_env.files.tables.records import Records, check_entries, lay_out
from floe_env.physics.trajectory import Trajectory, floe_names
from floe_env.report import counted
from floe_env.runtime import limits
from floe_env.runtime.arrays import Array, Indices

_FIRST_ITEM = re.compile(r"^[ \t]*ITEM: +(?:UNITS|TIME|TIMESTEP)\s*$", re.MULTILINE)
_HEAD = re.compile(
    r"(?:ITEM: +UNITS\s+\w+\s+)?(?:ITEM: +TIME\s+(?P<time>\S+)\s+)?"
    r"ITEM: +TIMESTEP\s+(?P<step>\d{1,18})\s+ITEM: +NUMBER OF ATOMS\s+(?P<count>\d{1,12})\s+"
    r"ITEM: +BOX BOUNDS(?P<box>[^I]*)ITEM: +ATOMS(?P<columns>[^\n]*)\n"
)
_BLANK_LINE = re.compile(r"^[ \t]*\n", re.MULTILINE)
_COPIES, _LINE_BYTES = 5, 60
_WRITE_AGAIN = "Write the dump again, in the style `custom` or `atom`."
_AXES = "xyz"
_COORDINATES = ("{}u", "{}", "{}su", "{}s")
_COLUMNS = {"id", "radius", "diameter", "mass"} | {
    form.format(axis) for axis in _AXES for form in (*_COORDINATES, "i{}", "v{}", "omega{}")
}
# An axis along which atoms differ by less than this share of the widest one is not in use.
_FLAT = 1e-9
# Atoms form one layer if z spans less than a diameter, or than this share of x and y.
_LOW = 0.2


class DumpBounds(NamedTuple):
    """For x, y and z: the bounds, and the two letters of LAMMPS's ``boundary``, if given."""

    low: tuple[float, ...]
    high: tuple[float, ...]
    kinds: tuple[str, ...]


@dataclass
class Dump:
    """One entry of ``step``, ``time`` and ``boxes`` a snapshot; of the others, one an atom line."""

    step: NDArray[np.int64]
    time: Array
    boxes: list[DumpBounds]
    snapshot: Indices
    lines: NDArray[np.int64]
    columns: dict[str, Array]


def is_dump(text: str) -> bool:
    return _FIRST_ITEM.search(text, 0, 4096) is not None


def parse_dump(text: str, source: TrackSource, options: TableOptions) -> Dump:
    """The snapshots with the columns in use. A last one that is cut short is left out."""
    if not text.endswith("\n"):
        text += "\n"
        source.warn("the last line has no end. Check that its last number was not cut short.")
    text = text.replace("\xa0", " ")
    size = _COPIES * len(text) + _LINE_BYTES * text.count("\n")
    limits.check_size(f"Reading {source.label}", size, "Dump fewer steps or columns.")
    heads = list(_HEAD.finditer(text))
    if not heads:
        raise source.error(f"this dump holds no whole snapshot of atoms. {_WRITE_AGAIN}")
    if "ITEM" in (above := text[: heads[0].start()]):
        raise source.error(f"the first snapshot is damaged. {_WRITE_AGAIN}")
    if above.strip():
        source.notes.append("Skipped the text above the first snapshot.")
    names = heads[0]["columns"].split()
    boxes: dict[str, DumpBounds] = {}
    bodies: list[str] = []
    first_lines, times = [], []
    line, counted = 1, 0
    for head, following in zip(heads, [*heads[1:], None], strict=True):
        line, counted = line + text.count("\n", counted, head.end()), head.end()
        body = text[head.end() : following.start() if following else None]
        if following is None and (stump := body.find("ITEM")) >= 0:
            source.warn("skipped the end, which is cut short.", line + body.count("\n", 0, stump))
            body = body[:stump]
        if body.count("\n") != int(head["count"]) or not body.endswith("\n"):
            body = _BLANK_LINE.sub("", body + "\n")
        found = body.count("\n")
        if following is None and bodies and _is_cut(body, int(head["count"]), len(names)):
            source.warn(f"skipped step {head['step']}, the last, which is cut short.", line)
            break
        if found != int(head["count"]):
            raise source.error(
                f"step {head['step']} should have {head['count']} atoms, but {found} lines follow. "
                + _WRITE_AGAIN,
                line,
            )
        if head["columns"] != heads[0]["columns"] and head["columns"].split() != names:
            raise source.error("the columns change here. Give one dump at a time.", line - 1)
        try:
            if head["box"] not in boxes:
                boxes[head["box"]] = _box(head["box"])
            times.append(float(head["time"] or "nan"))
        except ValueError:
            raise source.error(
                "the box above is tilted, or its bounds or time are not numbers. "
                "Only rectangular boxes can be read.",
                line - 1,
            ) from None
        bodies.append(body)
        first_lines.append(line)

    heads = heads[: len(bodies)]
    counts = np.array([int(head["count"]) for head in heads])
    if not counts.any():
        raise source.error("this dump holds no atoms. Dump a group that has some.")
    snapshot = np.repeat(np.arange(len(heads)), counts)
    lines = (np.array(first_lines) - counts.cumsum() + counts)[snapshot] + np.arange(len(snapshot))
    return Dump(
        np.array([int(head["step"]) for head in heads]),
        np.array(times),
        [boxes[head["box"]] for head in heads],
        snapshot,
        lines,
        _atom_columns("".join(bodies), names, _COLUMNS.union(options.named), lines, source),
    )


def _is_cut(body: str, count: int, width: int) -> bool:
    last = body[body.rfind("\n", 0, -1) + 1 :]
    return body.count("\n") < count or 0 < len(last.split()) < width


def _box(text: str) -> DumpBounds:
    words, _, rest = text.partition("\n")
    bounds = np.array(rest.split(), dtype=float).reshape(3, -1)
    if bounds.shape[1] not in (2, 3) or bounds[:, 2:].any() or not np.isfinite(bounds).all():
        raise ValueError(text)
    kinds = re.findall(r"\b[pfsm]{2}\b", words)
    low, high = (tuple(side.tolist()) for side in bounds.T[:2])
    return DumpBounds(low, high, tuple(kinds) if len(kinds) == 3 else ("", "", ""))


def _atom_columns(
    body: str, names: list[str], wanted: set[str], lines: NDArray[np.int64], source: TrackSource
) -> dict[str, Array]:
    used = [index for index, name in enumerate(names) if name in wanted]
    if unused := [name for name in names if name not in wanted]:
        source.notes.append(f"Did not use {counted(len(unused), 'column')}: {listed(unused)}.")
    # With a field for every column, a line with too few or too many is refused.
    fields = [(str(index), float if index in used else "S1") for index in range(len(names))]
    try:
        table = np.loadtxt(io.BytesIO(body.encode()), dtype=fields, ndmin=1, comments=None)
        columns = {names[index]: table[str(index)] for index in used}
        if len(table) == len(lines) and all(np.isfinite(c).all() for c in columns.values()):
            return columns
    except ValueError:
        pass
    for line, text in zip(lines, io.StringIO(body), strict=True):
        if len(cells := text.split()) != len(names):
            raise source.error(
                f"{len(cells)} values stand under {len(names)} column names. {_WRITE_AGAIN}", line
            )
        for index in used:
            if not re.fullmatch(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", cells[index], re.ASCII):
                raise source.error(
                    f"{cells[index]!r:.40} in column {names[index]!r} is not a finite number. "
                    "If the run blew up, cut the dump before this step.",
                    line,
                )
    raise source.error(f"the lines of atoms cannot be read. {_WRITE_AGAIN}")


def join_dumps(dumps: list[Dump], source: TrackSource) -> Dump:
    """Several files as one. Line numbers would not say which file, so snapshots are counted."""
    if len(dumps) == 1:
        return dumps[0]
    if len({frozenset(dump.columns) for dump in dumps}) > 1:
        raise source.error("the dumps have different columns. Write the same ones in each.")
    starts = np.cumsum([0, *(len(dump.step) for dump in dumps)])
    snapshot = np.concatenate([d.snapshot + start for d, start in zip(dumps, starts, strict=False)])
    source.row_word = "snapshot"
    return Dump(
        np.concatenate([dump.step for dump in dumps]),
        np.concatenate([dump.time for dump in dumps]),
        [box for dump in dumps for box in dump.boxes],
        snapshot,
        snapshot + 1,
        {name: np.concatenate([d.columns[name] for d in dumps]) for name in dumps[0].columns},
    )


def read_dump(dump: Dump, source: TrackSource, options: TableOptions) -> Trajectory:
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
    order = [code[name] for name in floe_names(tracks)]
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
    dump: Dump, run: Indices, source: TrackSource, options: TableOptions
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
    dump: Dump, coordinates: dict[int, Array], source: TrackSource, options: TableOptions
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
    values: dict[str, Array], dump: Dump, source: TrackSource, options: TableOptions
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


def _fixed_box(dump: Dump, axes: list[int], source: TrackSource) -> DumpBounds | None:
    """The box, unless it follows the atoms or changes, and so says nothing of walls."""
    shapes = {tuple((box.low[a], box.high[a]) for a in axes) for box in set(dump.boxes)}
    kinds = "".join(dump.boxes[0].kinds[axis] for axis in axes)
    if len(shapes) == 1 and not set(kinds) & set("sm"):
        return dump.boxes[0]
    source.notes.append("Did not use the box, which is not fixed. The scenario gives the domain.")
    return None


def _domain(
    tracks: Trajectory, dump: Dump, box: DumpBounds, axes: list[int], source: TrackSource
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


def _sizes(dump: Dump, floe: Indices, order: list[int], source: TrackSource) -> dict[str, Any]:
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
