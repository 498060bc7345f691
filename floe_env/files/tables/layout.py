"""From a table's cells to records, in the long layout or with columns for each floe."""

from __future__ import annotations

import re
from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from floe_env.files import checks
from floe_env.files.plain_csv import VERSION
from floe_env.files.tables import geography, lengths, times
from floe_env.files.tables.cells import (
    RawTable,
    blank,
    distinct,
    holds_numbers,
    is_missing,
    read_numbers,
)
from floe_env.files.tables.columns import (
    CALENDAR_ROLES,
    GEOGRAPHIC_ROLES,
    KEY_ROLES,
    TIME_ROLES,
    Roles,
    TableOptions,
    columns_in,
    columns_named,
    find_roles,
    fold,
    listed,
    option,
    role_of,
    split_wide,
    tidy,
    time_column,
    without_unit,
)
from floe_env.files.tables.heading import (
    ROW_COUNTER,
    keep_data_rows,
    keep_tracked_rows,
    number_rows,
)
from floe_env.files.tables.records import Layout, Records, check_entries, join_records
from floe_env.report import counted
from floe_env.runtime.arrays import Array, Indices

_ID_LIKE = re.compile(r"id$|name|n[or]\.?$|number|code|serial|unit|tag")


def read_table(table: RawTable, options: TableOptions) -> Records:
    if lengths.lay_flat(table, options):
        options = replace(options, columns={r: n for r, n in options.columns.items() if r != "y"})
    timeless = time_column(find_roles(table.header, options)) is None
    if not (timeless and not options.columns and (tables := _side_by_side(table))):
        return _records(table, options)
    parts = [
        replace(_records(own, options), names=[floe], named=True, in_column_order=True)
        for floe, own in tables.items()
    ]
    said = f"Read the times and positions of {listed(list(tables))}, and nothing else."
    table.source.notes[:] = dict.fromkeys([*table.source.notes, said])
    return replace(join_records(parts, table.source), requests=False)


def _records(table: RawTable, options: TableOptions) -> Records:
    roles = _roles(table, options)
    geographic = geography.is_geographic(table, roles, options)
    roles = times.settle_roles(table, roles, options, geographic)
    time = time_column(roles) or 0
    _check_version(table)
    long = len(roles.get("lon") or roles.get("x", ())) == 1
    layout = _long(table, roles, options) if long else _wide(table, roles)
    if "y" in layout and "vx" in layout and "vy" not in layout and "v" in layout:
        layout["vy"] = layout.pop("v")  # Oceanographers' u and v.
    if geographic:
        layout = geography.usable(table, layout, options)
    used = {column for columns in layout.values() for column in columns.values()}

    numeric_time = times.is_numeric(table.columns[time]) and time not in roles.get("year", ())
    wanted = [time] * numeric_time + sorted(used - geography.texts(layout))
    numbers = read_numbers(table, wanted, options.decimal)
    if not numeric_time:
        seconds, start = times.from_dates(table, roles, options)
    elif (unknown := np.isnan(numbers[time])).any():
        raise table.source.error("the time is missing. Fill it in.", table.rows[unknown.argmax()])
    else:
        seconds, start = times.from_numbers(table, roles, numbers[time], options, geographic)
    crs = geography.stated_crs(table, layout.pop("crs", {}))
    if geographic:
        numbers = geography.converted(table, layout, numbers, options)
    else:
        lengths.check(table, time, layout, numbers, dated=start is not None)

    if options.detections:
        roles.pop("floe", None)
    else:
        if geographic and long and "floe" not in options.columns and "run" not in roles:
            roles = _with_inferred_ids(table, roles, used, seconds, layout, numbers)
        _report_unused(table, roles, used, long and not (geographic or options.floe_per_file))

    count, floes = len(table.rows), list(layout.get("lon") or layout["x"])
    check_entries(table.source, count * len(floes), len(layout))
    run = _labels(table, roles["run"][0]) if "run" in roles else (np.zeros(count, int), ["0"])
    if long and "floe" in roles:
        floe, names = _labels(table, roles["floe"][0])
    else:
        floe, names = np.repeat(np.arange(len(floes)), count), [name or "0" for name in floes]

    def stacked(parts: list[Any]) -> Any:
        return np.concatenate(parts) if parts[1:] else parts[0]

    absent = np.broadcast_to(np.nan, count)
    return Records(
        table.source,
        rows=stacked([table.rows] * len(floes)),
        time=stacked([seconds] * len(floes)),
        run=stacked([run[0]] * len(floes)),
        run_names=run[1],
        floe=floe,
        names=names,
        values={
            role: stacked([numbers.get(columns.get(name, -1), absent) for name in floes])
            for role, columns in layout.items()
        },
        start_date=start,
        in_column_order=not long,
        named=not long or "floe" in roles,
        crs=crs,
        requests=long,
        estimates=not {"v_spread", "vx_spread"}.isdisjoint(table.header),
        table=table if options.detections and long else None,
    )


def _roles(table: RawTable, options: TableOptions) -> Roles:
    """Each role's columns, once the rows that hold no data are gone and have told their units."""
    for name in options.named:
        by_file = name == "file" and options.floe_per_file
        if not (by_file or columns_named(table.header, name)):
            raise table.source.error(f"no column is called {name!r}: {listed(table.header)}.")
    roles = find_roles(table.header, options)
    if "floe" in roles and not roles.keys() & {"x", "lon"} and "x" not in options.columns:
        roles = _suffixed(table, roles) | roles
    roles = times.completed(table, roles, options)
    if (time := time_column(roles)) is None:
        roles = number_rows(table, roles, options)
    elif not options.columns.keys() & KEY_ROLES and role_of(table.header[time]) is None:
        table.source.notes.append(f"Took the time from {table.header[time]!r:.60}.")
    keep_data_rows(table, roles)
    if not options.detections:
        keep_tracked_rows(table, roles, options)
    roles = geography.settle_roles(table, roles, options)
    for role, columns in list(roles.items()):
        if len(columns) <= max(1, len(options.columns.get(role, ()))):
            continue
        first, *others = (pd.Series(table.columns[column]) for column in columns)
        if role in KEY_ROLES and all(map(first.equals, others)):
            roles[role] = columns[:1]
            continue
        # Beside degrees, little else matters enough to refuse the table for.
        spare = role in (*GEOGRAPHIC_ROLES, *CALENDAR_ROLES) or (
            "lon" in roles and "x" not in roles and role not in KEY_ROLES
        )
        if role in ("lon", "lat") or not spare:
            raise table.source.error(
                f"the columns {listed([table.header[c] for c in columns])} could each be {role}. "
                f"Rename all but one, or choose with {option('columns', f'{role}=NAME')}."
            )
        del roles[role]
    return roles


def _with_inferred_ids(
    table: RawTable,
    roles: Roles,
    used: set[int],
    time: Array,
    layout: Layout,
    numbers: dict[int, Array],
) -> Roles:
    """``roles`` with an unused column as the floe's id, if only that gives plausible tracks."""
    taken = used | {roles[role][0] for role in KEY_ROLES if role in roles}
    if not (unused := [column for column in range(len(table.header)) if column not in taken]):
        return roles
    places = geography.places(layout, numbers)
    floe = distinct(table.columns[roles["floe"][0]])[0] if "floe" in roles else 0 * table.rows
    if "floe" in roles and checks.are_tracks(checks.Fixes.of(time, floe, places)):
        return roles
    shares = {}
    for column in unused:
        codes, cells = distinct(table.columns[column])
        measured = any(isinstance(cell, float) and not cell.is_integer() for cell in cells[:99])
        if 1 < len(cells) <= len(codes) / 2 and not measured and not any(map(is_missing, cells)):
            most = 0.9 if _ID_LIKE.search(fold(table.header[column])) else 0.5
            share = checks.step_ratio(codes, time, floe, places)
            if share < most and checks.are_tracks(checks.Fixes.of(time, codes, places)):
                shares[column] = share
    if not shares:
        return roles
    name = table.header[best := min(shares, key=shares.__getitem__)]
    table.source.warn(
        f"took the floes from {name!r:.60}. Without it the rows leap to and fro, too fast for one "
        f"floe. Confirm or change this with {option('columns', f'floe={name}')}."
    )
    return roles | {"floe": [best]}


def _check_version(table: RawTable) -> None:
    for column in columns_named(table.header, "format_version"):
        versions = read_numbers(table, [column], ".")[column]
        table.source.check_version(np.nan_to_num(versions).max(), VERSION)


def _long(table: RawTable, roles: Roles, options: TableOptions) -> Layout:
    anything = ("x", "y", *geography.TEXT_ROLES, *options.columns)
    return {
        role: {"": columns[0]}
        for role, columns in roles.items()
        if role not in KEY_ROLES and (role in anything or holds_numbers(table.columns[columns[0]]))
    }


def _report_unused(table: RawTable, roles: Roles, used: set[int], needs_floe: bool) -> None:
    keys = [roles[role][0] for role in KEY_ROLES if role in roles]
    unused = [
        table.header[column] or f"number {column + 1}"
        for column, cells in enumerate(table.columns)
        if column not in used and column not in keys and not blank(cells).all()
    ]
    if unused:
        table.source.notes.append(
            f"Did not use {counted(len(unused), 'column')}: {listed(unused)}."
        )
    others = [name for name in unused if not lengths.HEIGHT.fullmatch(fold(without_unit(name)))]
    if others and needs_floe and "floe" not in roles:
        table.source.warn(
            f"no column names the floe, so this is read as one floe, without {listed(others)}. "
            f"Name the column with {option('columns', 'floe=NAME')}, or list the floes as x=A,x=B."
        )


def _labels(table: RawTable, column: int) -> tuple[Indices, list[str]]:
    codes, cells = distinct(table.columns[column])
    merged, names = distinct(np.array([tidy(cell) for cell in cells], dtype=object))
    codes = merged[codes]
    if "" in names:
        raise table.source.error(
            f"the cell in column {table.header[column]!r} is empty. Fill it in.",
            table.rows[(codes == names.index("")).argmax()],
        )
    return codes, names


def _wide(table: RawTable, roles: Roles) -> Layout:
    taken = columns_in(roles)
    free = [
        column
        for column, name in enumerate(table.header)
        if column not in taken and not ROW_COUNTER.fullmatch(name.strip())
    ]
    parts = {column: split_wide(table.header[column]) for column in free}
    # Motion capture lists a body's markers too, as a:Marker1.
    bodies = {part[1] for part in parts.values() if part and part[0] == "x"}
    markers = {name for name in bodies if _owners(name) & bodies}
    free = [column for column in free if (parts[column] or ("", ""))[1] not in markers]
    parts = {column: parts[column] for column in free}
    kinds = {part[0] for part in parts.values() if part}
    lead = "lon" if "lon" in roles or ({"lon", "lat"} <= kinds and "x" not in kinds) else "x"
    if lead == "x":
        parts = {c: None if p and p[0] in ("lon", "lat") else p for c, p in parts.items()}
    layout: Layout = {}

    def add(role: str, name: str, column: int) -> None:
        if layout.setdefault(role, {}).setdefault(tidy(name), column) != column:
            raise table.source.error(
                f"two columns are called {table.header[column]!r}. Rename one."
            )

    if lead in roles:
        floes = [without_unit(table.header[column]) for column in roles[lead]]
        for role in roles.keys() - KEY_ROLES:
            for name, column in zip(floes, roles[role], strict=False):
                add(role, name, column)
    elif lead not in kinds:
        _check_not_long(table, roles)
        for column in free:
            if parts[column] is None and holds_numbers(table.columns[column]):
                add("x", without_unit(table.header[column]), column)
        table.source.notes.append(
            f"Read each column as a floe: {listed(list(layout.get('x', ())))}."
        )
    for column, part in sorted(parts.items(), key=lambda item: (item[1] or ("",))[0] != lead):
        if part and part[0] == lead and lead not in roles:
            add(*part, column)
        elif part and (floe := _floe_called(tidy(part[1]), layout.get(lead, {}))) is not None:
            layout.setdefault(part[0], {}).setdefault(floe, column)
    if lead not in layout:
        raise _no_positions(table)
    if len(shared := roles.get("x_spread", [])) == 1:
        layout["x_spread"] = dict.fromkeys(layout[lead], shared[0]) | layout.get("x_spread", {})
    return layout


def _owners(marker: str) -> set[str]:
    """What stands before the colon in a name, with and without its first words."""
    words = marker.rpartition(":")[0].split()
    return {" ".join(words[start:]) for start in range(len(words))}


def _floe_called(name: str, floes: Collection[str]) -> str | None:
    """The floe of that name, or the only one that ends in it, as centre_a does in a."""
    if name in floes:
        return name
    ending = [floe for floe in floes if re.split(r"[\s_.:-]", floe)[-1] == name]
    return ending[0] if len(ending) == 1 else None


def _check_not_long(table: RawTable, roles: Roles) -> None:
    """A long table whose names we do not know must not pass for a wide one."""
    keys = [distinct(table.columns[roles[role][0]])[0] for role in KEY_ROLES if role in roles]
    repeated = 1.5 * np.unique(np.stack(keys), axis=1).shape[1] < len(table.rows)
    if "floe" in roles or repeated or geography.hints_at_degrees(table):
        raise _no_positions(table)


def _no_positions(table: RawTable) -> ValueError:
    ours = "lon=NAME,lat=NAME" if geography.hints_at_degrees(table) else "floe=NAME,x=NAME"
    return table.source.error(
        f"found no positions among the columns {listed(table.header)}. Call the columns time, "
        f"floe and x, or date, floe, lon and lat, or name yours with {option('columns', ours)}."
    )


def _suffixed(table: RawTable, roles: Roles) -> Roles:
    """Beside a column of floes, x_stere and centroid x name a kind of position, and no floe."""
    placed = list(filter(_is_placed, _by_floe(table, columns_in(roles)).values()))
    if len(placed) < 2:
        return placed[0] if placed else {}
    time = table.columns[time_column(roles) or 0]
    floes = distinct(table.columns[roles["floe"][0]])[1]
    runs = len(distinct(table.columns[roles["run"][0]])[1]) if "run" in roles else 1
    if len(distinct(time)[1]) * runs >= len(time) and len(floes) in (1, runs, len(time)):
        return {}  # The table is wide, and its id only labels rows.
    rivals = [table.header[(kind.get("x") or kind["lon"])[0]] for kind in placed]
    raise table.source.error(
        f"the columns {listed(rivals)} could each be the position. Choose with "
        f"{option('columns', 'x=NAME,y=NAME')}."
    )


def _side_by_side(table: RawTable) -> dict[str, RawTable]:
    """Each floe's own table, where each has its own column of times. Otherwise none."""
    tables = {}
    for floe, roles in _by_floe(table, (), clocks=True).items():
        if roles.keys() & TIME_ROLES and _is_placed(roles):
            own = [columns[0] for columns in roles.values()]
            units = [table.unit(column) for column in own]
            header = [f"{r} ({unit})" if unit else r for r, unit in zip(roles, units, strict=True)]
            tables[floe] = replace(
                table, header=header, columns=[table.columns[c] for c in own], units={}
            )
    return tables


def _by_floe(table: RawTable, taken: Collection[int], clocks: bool = False) -> dict[str, Roles]:
    found: dict[str, Roles] = {}
    spellings: dict[str, str] = {}
    for column, name in enumerate(table.header):
        if column not in taken and (part := split_wide(name, clocks=clocks)):
            floe = spellings.setdefault(fold(part[1]), tidy(part[1]))
            found.setdefault(floe, {}).setdefault(part[0], []).append(column)
    return found


def _is_placed(roles: Roles) -> bool:
    return "x" in roles or {"lon", "lat"} <= roles.keys()
