"""A table's numbers as one entry for each floe at each time, and from those to tracks."""

from __future__ import annotations

import re
import unicodedata
from dataclasses import dataclass, replace
from difflib import get_close_matches
from math import prod
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from floe_env.files.ordering import TableTracks, left_to_right, take_floes
from floe_env.files.period import Period, date_after, utc
from floe_env.files.tables.cells import RawTable, TrackSource
from floe_env.files.tables.columns import listed, option
from floe_env.physics.trajectory import (
    COLUMNS,
    DENSE_FIELDS,
    Sightings,
    Trajectory,
    unless_numbered,
)
from floe_env.report import counted
from floe_env.runtime import limits
from floe_env.runtime.arrays import Array, Indices, Mask

# For each quantity, the column that holds it for each floe. A long table has one floe, "".
Layout = dict[str, dict[str, int]]
# What an entry takes at the peak, as benchmarks/reading.py measures it.
_ENTRY_BYTES, _VALUE_BYTES = 140, 24
_MOST_NAMES = 200
# A grid of more cells than this, and ten for each record, is built only when it is asked for.
_SMALL_GRID = 10**6
# Two fixes of a floe at one time that are within this many metres are the same fix.
_SAME_FIX = 1000.0
# Up to this share of the rows may be stray errors. More mean that the table was misread.
FEW = 0.02


def first_column(layout: Layout, role: str) -> int:
    return next(iter(layout[role].values()))


def check_entries(source: TrackSource, entries: int, columns: int) -> None:
    """Refuse entries that would not fit while they are sorted."""
    size = entries * (_ENTRY_BYTES + _VALUE_BYTES * columns)
    limits.check_size(f"Reading {source.label}", size, "Read a part of it at a time.")


@dataclass
class Records:
    """``run`` and ``floe`` index their lists of names, and ``values`` are by role.

    Attributes:
        named: Whether the table names its floes.
        crs: The plane of x and y, where it is known.
        requests: Whether an entry with no position asks for an estimate there, and is no padding.
        surely_tracks: Whether the file's structure identifies the floes, as NetCDF's does.
        estimates: Whether the table has the columns that our filters write.
        table: For detections, the rows that the entries came from.
    """

    source: TrackSource
    rows: NDArray[np.int64]
    time: Array
    run: Indices
    run_names: list[str]
    floe: Indices
    names: list[str]
    values: dict[str, Array]
    start_date: str | None = None
    in_column_order: bool = False
    named: bool = True
    crs: str | None = None
    requests: bool = True
    surely_tracks: bool = False
    estimates: bool = False
    table: RawTable | None = None

    def select(self, kept: Mask) -> Records:
        """These entries, as if the table held no others."""
        if kept.all():
            return self
        run, run_names = _used(self.run[kept], self.run_names)
        floe, names = _used(self.floe[kept], self.names)
        time, start = self.time[kept], self.start_date
        if start is not None and self.time.min() == 0 and (first := float(time.min())):
            time, start = (time - first).round(6), date_after(start, first)
        return replace(
            self,
            rows=self.rows[kept],
            time=time,
            run=run,
            run_names=run_names,
            floe=floe,
            names=names,
            values={role: values[kept] for role, values in self.values.items()},
            start_date=start,
        )

    def during(self, period: Period) -> Records:
        return self.select(period.holds(self.time, self.start_date)) if period else self


def _used(codes: Indices, names: list[str]) -> tuple[Indices, list[str]]:
    used, codes = np.unique(codes, return_inverse=True)
    return codes, [names[code] for code in used]


def join_records(parts: list[Records], source: TrackSource) -> Records:
    """Several tables as one, on one clock. A name means the same floe in each."""
    if len({(part.start_date is None, "lon" in part.values, part.crs) for part in parts}) > 1:
        raise source.error("the files differ in their kinds of time or position. Give one kind.")
    starts = [utc(part.start_date) for part in parts if part.start_date]
    shifts = [(start - min(starts)).total_seconds() for start in starts] or [0.0] * len(parts)
    run, run_names = _joined([(part.run, part.run_names) for part in parts])
    floe, names = _joined([(part.floe, part.names) for part in parts])
    roles = dict.fromkeys(role for part in parts for role in part.values)
    return replace(
        parts[int(np.argmin(shifts))],
        source=source,
        rows=np.concatenate([part.rows for part in parts]),
        time=np.concatenate([part.time + shift for part, shift in zip(parts, shifts, strict=True)]),
        run=run,
        run_names=run_names,
        floe=floe,
        names=names,
        values={
            role: np.concatenate([p.values.get(role, np.full(len(p.rows), np.nan)) for p in parts])
            for role in roles
        },
        requests=all(part.requests for part in parts),
    )


def _joined(labelled: list[tuple[Indices, list[str]]]) -> tuple[Indices, list[str]]:
    number: dict[str, int] = {}
    codes = [
        np.array([number.setdefault(name, len(number)) for name in names])[own]
        for own, names in labelled
    ]
    return np.concatenate(codes), list(number)


def lay_out(records: Records, duplicates: str | None) -> Trajectory:
    """The same result for any order of rows. Named floes on a line come left to right."""
    source = records.source
    time, frame = shared_times(records.time)
    run, _ = _sort_labels(records.run, records.run_names)
    floe, names = _merge_spellings(records, run * len(time) + frame)
    _warn_of_typos(records, run * len(time) + frame, floe, names)
    if not records.in_column_order or set(names) == set(map(str, range(len(names)))):
        floe, names = _sort_labels(floe, names)
    if source.guessed_encoding and (odd := [name for name in names if not name.isascii()]):
        source.warn(
            f"the file is not UTF-8, so names such as {odd[0]!r} were read as "
            f"{source.guessed_encoding}. If they look wrong, give {option('encoding', 'NAME')}."
        )
    shape = (len(records.run_names), len(time), len(names))
    sparse = records.crs is not None or prod(shape) > max(_SMALL_GRID, 10 * len(floe))
    sparse &= shape[0] == 1
    values = _complete(records, sparse)
    if np.isnan(values["x"]).all() and ("y" not in values or np.isnan(values["y"]).all()):
        raise source.error("every position is missing. Fill in the positions.")
    _warn_of_half_positions(source, values, floe, names)
    every = cell = np.ravel_multi_index((run, frame, floe), shape)
    del run, frame, floe
    if not np.diff(np.sort(cell)).all():
        cell, values = _merge_duplicates(records, cell, values, duplicates)
    parts = COLUMNS[2 if "y" in values else 1]
    parts = {name: columns for name, columns in parts.items() if columns[0] in values}
    numbered = unless_numbered(names) is None
    labels: dict[str, Any] = {
        "names": unless_numbered(names),
        "start_date": records.start_date,
        "attributes": ({"notes": source.notes} if source.notes else {})
        | ({"estimates": True} if records.estimates else {}),
        "crs": records.crs,
    }

    def field(columns: tuple[str, ...], leading: tuple[int, ...], places: Indices) -> Any:
        array = np.full((prod(leading), len(columns)), np.nan)
        for axis, column in enumerate(columns):
            array[places, axis] = values[column]
        return array.reshape(*leading, *[2] * (len(columns) > 1))

    if sparse:
        ordered, places = np.unique(cell, return_inverse=True)
        fields = {name: field(columns, cell.shape, places) for name, columns in parts.items()}
        sightings = Sightings(time[ordered // len(names)], ordered % len(names), **fields)
        return Trajectory.of_sightings(sightings, len(names), **labels)

    # Putting floes on a line in order takes a second copy. The records stay meanwhile.
    sizes = f"{counted(shape[0], 'run')}, {shape[1]:,} times and {shape[2]:,} floes"
    limits.check_size(
        f"{source.label}, with {sizes},",
        (8 * len(values) + 4) * prod(shape) * (1 if numbered or "y" in values else 2)
        + (8 * len(values) + 48) * len(cell),
        "Check that the floe column names floes, and round the times so that floes share them.",
    )
    rows = np.full(shape, -1, dtype=np.int32)
    rows.flat[every] = records.rows
    fields = {name: field(columns, shape, cell) for name, columns in parts.items()}
    place = f"{source.label}, {source.row_word}"
    tracks = TableTracks(time, **fields, **labels, rows=rows, place=place)
    if tracks.dimensions == 1 and not numbered:
        orders = np.unique([left_to_right(run) for run in tracks.position], axis=0)
        if len(orders) == 1:
            return take_floes(tracks, orders[0])
    return tracks


def shared_times(time: Array) -> tuple[Array, Indices]:
    """The distinct times and each entry's index. 0.3 and 0.30000000000000004 are one time."""
    codes, distinct = pd.factorize(time + 0.0)
    order = np.argsort(distinct)
    ordered = distinct[order]
    new = np.diff(ordered, prepend=-np.inf) > 2 * np.spacing(np.abs(ordered))
    frame = np.empty(len(order), dtype=np.intp)
    frame[order] = np.cumsum(new) - 1
    return ordered[new], frame[codes]


def natural_key(name: str) -> tuple[list[object], str]:
    """Sorts floe2 before floe10."""
    parts = re.split(r"([0-9]{1,30})", name.casefold())
    return [int(part) if odd % 2 else part for odd, part in enumerate(parts)], name


def _sort_labels(codes: Indices, names: list[str]) -> tuple[Indices, list[str]]:
    order = sorted(range(len(names)), key=lambda index: natural_key(names[index]))
    return np.argsort(order)[codes], [names[index] for index in order]


def _merge_spellings(records: Records, moment: Indices) -> tuple[Indices, list[str]]:
    """Names that differ only in case or width are one floe, unless they are seen together."""
    groups: dict[str, list[int]] = {}
    for code, name in enumerate(records.names):
        groups.setdefault(unicodedata.normalize("NFKC", name).casefold(), []).append(code)
    target = np.arange(len(records.names))
    for codes in (codes for codes in groups.values() if len(codes) > 1):
        seen = [np.unique(moment[records.floe == code]) for code in codes]
        if len(np.unique(np.concatenate(seen))) == sum(map(len, seen)):
            ranked = sorted(zip(seen, codes, strict=True), key=lambda pair: -len(pair[0]))
            target[codes] = ranked[0][1]
            records.source.warn(
                f"{listed([records.names[code] for code in codes])} are read as one floe.",
                records.rows[(records.floe == ranked[-1][1]).argmax()],
            )
    kept, codes_after = np.unique(target, return_inverse=True)
    return codes_after[records.floe], [records.names[code] for code in kept]


def _warn_of_typos(records: Records, moment: Indices, floe: Indices, names: list[str]) -> None:
    """A mistyped name makes a floe that is seen only where its near namesake is missing."""
    counts = np.bincount(floe)
    usual = {names[code]: code for code in np.flatnonzero(2 * counts >= counts.max())[:_MOST_NAMES]}
    for code in np.flatnonzero((counts <= 2) & (4 * counts <= counts.max()))[:_MOST_NAMES]:
        within = [name for name in usual if len(name) > 3 and name in names[code]]
        for name in get_close_matches(names[code][:100], usual, n=1, cutoff=0.7) or within[:1]:
            numbered = re.sub(r"\d", "", name) == re.sub(r"\d", "", names[code])
            if (
                not numbered
                and not np.isin(moment[floe == code], moment[floe == usual[name]]).any()
            ):
                records.source.warn(
                    f"{names[code]!r:.60} is read as a floe of its own. Correct it if it is a typo "
                    f"for {name!r:.60}.",
                    records.rows[(floe == code).argmax()],
                )


def _warn_of_half_positions(
    source: TrackSource, values: dict[str, Array], floe: Indices, names: list[str]
) -> None:
    """Cells that have slipped under the wrong names leave one body without its x or its y."""
    if "y" in values:
        x, y = (np.bincount(floe[~np.isnan(values[axis])], minlength=len(names)) for axis in "xy")
        for code in np.flatnonzero((x > 0) != (y > 0))[:1]:
            source.warn(
                f"floe {names[code]!r:.60} has no {'y' if x[code] else 'x'} in any row. Check that "
                "each name in the header stands over its own cells."
            )


def _complete(records: Records, sparse: bool) -> dict[str, Array]:
    """The columns that make whole fields for this number of dimensions."""
    values = dict(records.values)
    if "y" in values and np.isnan(values["y"]).all() and records.crs is None:
        records.source.notes.append("The column y is empty, so these are floes on a line.")
        del values["y"]
    if "y" in values:
        if "x_spread" in values:
            values.setdefault("y_spread", values["x_spread"])
    else:
        for ours, along_x in (("v", "vx"), ("v_spread", "vx_spread")):
            if ours not in values and along_x in values:
                values[ours] = values.pop(along_x)
    every = COLUMNS[2 if "y" in values else 1]
    fields = [parts for name, parts in every.items() if sparse or name in DENSE_FIELDS]
    whole = [part for parts in fields if set(parts) <= set(values) for part in parts]
    if unused := [name for name in values if name not in whole]:
        records.source.notes.append(f"Did not use {listed(unused)} in this number of dimensions.")
    return {name: values[name] for name in whole}


def _merge_duplicates(
    records: Records, cell: Indices, values: dict[str, Array], rule: str | None
) -> tuple[Indices, dict[str, Array]]:
    groups = pd.DataFrame(values).groupby(cell, sort=False)
    if rule is None and records.crs is not None:
        # Buoys send a fix again, at times with other digits.
        first = groups[["x", "y"]].transform("first")
        apart = np.hypot(values["x"] - first["x"], values["y"] - first["y"]).to_numpy()
        far = apart > _SAME_FIX
        if far.any() and (records.surely_tracks or far.mean() <= FEW):
            records.source.warn(
                f"found {counted(far.sum(), 'fix')} up to {np.nanmax(apart) / 1000:.3g} km from "
                "another of the same floe and time. The first is kept.",
                records.rows[far.argmax()],
            )
        elif far.any():
            raise _conflict(records, cell, int(far.argmax()), "another position")
        rule = "first" if (apart > 0).any() else None
    elif rule is None:
        for name, column in values.items():
            first = groups[name].transform("first").to_numpy()
            if (differs := (column != first) & ~np.isnan(column)).any():
                later = int(differs.argmax())
                words = f"{name} = {column[later]} here, but {first[later]}"
                raise _conflict(records, np.where(np.isnan(column), -1, cell), later, words)
    merged = groups.agg(rule or "first")
    records.source.notes.append(
        f"Merged {counted(len(cell) - len(merged), 'duplicate')}, "
        + (f"keeping the {rule}." if rule else "which agreed.")
    )
    return merged.index.to_numpy(), {name: merged[name].to_numpy() for name in values}


def _conflict(records: Records, cell: Indices, later: int, words: str) -> ValueError:
    earlier = (cell == cell[later]).argmax()
    detections = records.crs is not None and not records.named
    return records.source.error(
        f"floe {records.names[records.floe[later]]!r:.60} has {words} at the same time in "
        f"{records.source.row_word} {records.rows[earlier]}. Remove one of these conflicting "
        "duplicates, tell them apart with a column 'floe' or 'run' (--columns floe=NAME), or give "
        f"{option('duplicates', 'mean')}, first or last."
        + " If the rows have no ids, `floe link` finds their tracks."
        * detections,
        records.rows[later],
    )
