"""Checks of tables that are not geographic: their units, their errors, and a column of heights."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from floe_env.files import units
from floe_env.files.tables.cells import RawTable, holds_numbers
from floe_env.files.tables.columns import TableOptions, fold, listed, option, unit_of
from floe_env.files.tables.records import Layout, first_column
from floe_env.report import counted
from floe_env.runtime.arrays import Array

HEIGHT = re.compile(r"(pos(ition)?[ _.]?|t)?z([ _]?pos(ition)?)?|height|elevation|altitude")
_AXIS = re.compile(r"(?:(?<![a-z])|(?<=\bt))[yz](?![a-z])", re.IGNORECASE)
_OTHER_AXIS = str.maketrans("yzYZ", "zyZY")
_ICY_LATITUDE = 40


def check(
    table: RawTable, time: int, layout: Layout, numbers: dict[int, Array], dated: bool
) -> None:
    """Refuse or remark on what would be misread, and mend ``numbers`` where that is certain."""
    _check_units(table, time, layout, numbers)
    _check_errors(table, layout, numbers)
    if "y" in layout:
        _check_heights(table, layout, numbers)
    if "y" in layout and dated:
        _check_not_degrees(table, layout, numbers)


def lay_flat(table: RawTable, options: TableOptions) -> bool:
    """Swap y and z in every floe's names, if the user's y is z and no one column is called so."""
    if [fold(name) for name in options.columns.get("y", ())] != ["z"] or any(
        fold(name) == "z" for name in table.header
    ):
        return False
    table.header = list(map(_swapped, table.header))
    return True


def _swapped(name: str) -> str:
    return _AXIS.sub(lambda letter: letter[0].translate(_OTHER_AXIS), name)


def _check_heights(table: RawTable, layout: Layout, numbers: dict[int, Array]) -> None:
    named = {name: column for column, name in enumerate(table.header)}
    across, up = [], []
    for floe, y in layout["y"].items():
        z = named.get(_swapped(table.header[y]), y)
        if z == y or floe not in layout["x"] or not holds_numbers(table.columns[z]):
            continue
        x, height = layout["x"][floe], pd.to_numeric(table.columns[z], errors="coerce")
        # Motion capture puts a marker that it has lost at the origin.
        lost = (numbers[x] == 0) & (numbers[y] == 0) & (height == 0)
        if lost.any() and (np.abs(height) > 0).sum() > 0.9 * (~lost).sum() > 0:
            numbers[x], numbers[y] = (np.where(lost, np.nan, numbers[c]) for c in (x, y))
            table.source.notes.append(
                f"Took {counted(lost.sum(), 'position')} of exactly (0, 0, 0) in "
                f"{table.header[x]!r:.60} as missing."
            )
        known = np.isfinite(numbers[y]) & np.isfinite(height)
        across.append(numbers[y][known])
        up.append(height[known])
    if sum(map(len, up)) and np.concatenate(up).std() > 5 * np.concatenate(across).std():
        table.source.notes.append(
            "Left out z as a height, though it varies more than y. If y is the height, give "
            f"{option('columns', 'y=z')}."
        )


def _check_not_degrees(table: RawTable, layout: Layout, numbers: dict[int, Array]) -> None:
    columns = [first_column(layout, role) for role in "xy"]
    x, y = (np.abs(numbers[c][np.isfinite(numbers[c])]) for c in columns)
    icy = len(y) and (x <= 360).all() and ((y > _ICY_LATITUDE) & (y <= 90)).all()
    if icy and table.unit(columns[0]) is None:
        lon, lat = (table.header[column] for column in columns)
        table.source.warn(
            f"{lon!r:.60} and {lat!r:.60} are read as lengths, but could be degrees. If they are, "
            f"give {option('columns', f'lon={lon},lat={lat}')}."
        )


def _check_units(table: RawTable, time: int, layout: Layout, numbers: dict[int, Array]) -> None:
    """Lengths and times stay in the user's units, which the scenario shares. Angles are radians."""
    lengths = [
        c for role in ("x", "y", "x_spread", "y_spread") for c in layout.get(role, {}).values()
    ]
    if angular := [table.header[c] for c in lengths if units.is_degrees(table.unit(c))]:
        raise table.source.error(
            f"{listed(angular)} is in degrees, which are no lengths. Name a longitude and a "
            f"latitude with {option('columns', 'lon=NAME,lat=NAME')}."
        )
    stated = {unit_of(table.header[column]): table.header[column] for column in lengths}
    stated.pop(None, None)
    if len(stated) > 1 and any(map(units.is_scaled, stated)):
        raise table.source.error(
            f"the columns {listed(list(stated.values()))} have different units. Use one unit."
        )
    stated[unit_of(table.header[time])] = table.header[time]
    if scaled := [name for unit, name in stated.items() if units.is_scaled(unit)]:
        table.source.warn(
            f"the numbers in {listed(scaled)} are not converted, so the scenario must be in the "
            "same units."
        )
    elif apart := {unit for c in (time, *lengths) if units.is_scaled(unit := table.unit(c))}:
        table.source.notes.append(f"Did not convert from {listed(sorted(map(str, apart)))}.")
    for column in (c for role in ("angle", "spin") for c in layout.get(role, {}).values()):
        if units.is_degrees(table.unit(column)):
            numbers[column] = np.radians(numbers[column])
            table.source.notes.append(f"Converted {table.header[column]!r} to radians.")


def _check_errors(table: RawTable, layout: Layout, numbers: dict[int, Array]) -> None:
    for role in (role for role in layout if role.endswith("_spread")):
        for column in layout[role].values():
            if (negative := numbers[column] < 0).any():
                raise table.cell_error(
                    column,
                    negative,
                    "is negative, so it is not a standard deviation. Correct it, or leave the "
                    f"column out with {option('columns', f'{role}=')}.",
                )
