"""From a sheet's cells to tracks, in the long layout or with one column for each floe."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from floe_env.files.ordering import TableTracks
from floe_env.files.plain_csv import VERSION, unprotect
from floe_env.files.tables import headers, times
from floe_env.files.tables.grid import Records, lay_out
from floe_env.files.tables.headers import listed
from floe_env.files.tables.numbers import blank, distinct, holds_numbers, read_numbers
from floe_env.files.tables.rows import keep_data_rows
from floe_env.files.tables.sheet import Options, Sheet, option

Roles = dict[str, list[int]]
# For each quantity, the column that holds it for each floe. A long table has one floe, "".
Layout = dict[str, dict[str, int]]

_KEYS = ("time", "date", "step", "floe", "run")
_ROW_COUNTER = re.compile(r"|unnamed: \d+|index|row|#|no\.?|nr\.?", re.IGNORECASE)


def read_sheet(sheet: Sheet, options: Options) -> TableTracks:
    return lay_out(_records(sheet, options), options.duplicates)


def _records(sheet: Sheet, options: Options) -> Records:
    roles = _roles(sheet, options)
    time = headers.time_column(roles) or 0
    keep_data_rows(sheet, roles)
    _check_version(sheet)
    long = "x" in roles and len(roles["x"]) == 1
    layout = _long(sheet, roles, options) if long else _wide(sheet, roles, options)
    if "y" in layout and "vx" in layout and "vy" not in layout and "v" in layout:
        layout["vy"] = layout.pop("v")  # Oceanographers' u and v.
    used = {column for columns in layout.values() for column in columns.values()}
    _report_unused(sheet, roles, used, long)
    _check_units(sheet, time, layout)

    numeric_time = times.is_numeric(sheet.columns[time])
    numbers = read_numbers(sheet, [time] * numeric_time + sorted(used), options.decimal)
    _check_errors(sheet, layout, numbers)
    if not numeric_time:
        seconds, start = times.from_dates(sheet, roles, options)
    elif (unknown := np.isnan(numbers[time])).any():
        raise sheet.source.error("the time is missing. Fill it in.", sheet.rows[unknown.argmax()])
    else:
        seconds, start = times.from_numbers(sheet, roles, numbers[time], options)

    count, floes = len(sheet.rows), list(layout["x"])
    run = _labels(sheet, roles["run"][0]) if "run" in roles else (np.zeros(count, int), ["0"])
    if long and "floe" in roles:
        floe, names = _labels(sheet, roles["floe"][0])
    else:
        floe, names = np.repeat(np.arange(len(floes)), count), [name or "0" for name in floes]
    absent = np.full(count, np.nan)
    values = {
        role: np.concatenate([numbers.get(columns.get(name, -1), absent) for name in floes])
        for role, columns in layout.items()
    }
    return Records(
        sheet.source,
        rows=np.tile(sheet.rows, len(floes)),
        time=np.tile(seconds, len(floes)),
        run=np.tile(run[0], len(floes)),
        run_names=run[1],
        floe=floe,
        names=names,
        values=values,
        start_date=start,
        in_column_order=not long,
    )


def _roles(sheet: Sheet, options: Options) -> Roles:
    for name in (name for names in options.columns.values() for name in names):
        if not headers.columns_named(sheet.header, name):
            raise sheet.source.error(f"no column is called {name!r}: {listed(sheet.header)}.")
    roles = headers.find_roles(sheet.header, options)
    for role, columns in roles.items():
        if len(columns) > max(1, len(options.columns.get(role, ()))):
            raise sheet.source.error(
                f"the columns {listed([sheet.header[c] for c in columns])} could each be {role}. "
                f"Rename all but one, or choose with {option('columns', f'{role}=NAME')}."
            )
    return roles


def _check_version(sheet: Sheet) -> None:
    for column in headers.columns_named(sheet.header, "format_version"):
        versions = read_numbers(sheet, [column], ".")[column]
        if (versions > VERSION).any():
            raise sheet.source.error("it is from a newer floe-env. Upgrade to read it.")


def _long(sheet: Sheet, roles: Roles, options: Options) -> Layout:
    return {
        role: {"": columns[0]}
        for role, columns in roles.items()
        if role not in _KEYS
        and (role in ("x", "y", *options.columns) or holds_numbers(sheet.columns[columns[0]]))
    }


def _wide(sheet: Sheet, roles: Roles, options: Options) -> Layout:
    taken = {column for columns in roles.values() for column in columns}
    free = [
        column
        for column, name in enumerate(sheet.header)
        if column not in taken and not _ROW_COUNTER.fullmatch(name.strip())
    ]
    parts = {column: headers.split_wide(sheet.header[column]) for column in free}
    layout: Layout = {}

    def add(role: str, name: str, column: int) -> None:
        if layout.setdefault(role, {}).setdefault(_tidy(name), column) != column:
            raise sheet.source.error(
                f"two columns are called {sheet.header[column]!r}. Rename one."
            )

    if "x" in roles:
        floes = [headers.without_unit(sheet.header[column]) for column in roles["x"]]
        for role in roles.keys() - _KEYS:
            for name, column in zip(floes, roles[role], strict=False):
                add(role, name, column)
    elif not any(part and part[0] == "x" for part in parts.values()):
        _check_not_long(sheet, roles)
        for column in free:
            if parts[column] is None and holds_numbers(sheet.columns[column]):
                add("x", headers.without_unit(sheet.header[column]), column)
        sheet.source.notes.append(
            f"Read the column(s) {listed(list(layout.get('x', ())))} as floes."
        )
    for column, part in sorted(parts.items(), key=lambda item: (item[1] or ("",))[0] != "x"):
        if part and (
            (part[0] == "x" and "x" not in roles) or _tidy(part[1]) in layout.get("x", ())
        ):
            add(*part, column)
    if "x" not in layout:
        raise _no_positions(sheet)
    if len(shared := roles.get("x_spread", [])) == 1:
        layout["x_spread"] = dict.fromkeys(layout["x"], shared[0]) | layout.get("x_spread", {})
    return layout


def _check_not_long(sheet: Sheet, roles: Roles) -> None:
    """A long table whose names we do not know must not pass for a wide one."""
    keys = [distinct(sheet.columns[roles[role][0]])[0] for role in _KEYS if role in roles]
    repeated = 1.5 * np.unique(np.stack(keys), axis=1).shape[1] < len(sheet.rows)
    on_a_globe = {"lat", "latitude"} & {name.strip().lower() for name in sheet.header}
    if "floe" in roles or repeated or on_a_globe:
        raise _no_positions(sheet)


def _no_positions(sheet: Sheet) -> ValueError:
    on_a_globe = any(name.strip().lower() in ("lat", "latitude") for name in sheet.header)
    return sheet.source.error(
        f"found no positions among the columns {listed(sheet.header)}. "
        + "Project latitude and longitude onto a plane first. " * on_a_globe
        + f"Call the columns time, floe and x, or name yours with "
        f"{option('columns', 'floe=NAME,x=NAME')}."
    )


def _report_unused(sheet: Sheet, roles: Roles, used: set[int], long: bool) -> None:
    keys = [roles[role][0] for role in _KEYS if role in roles and (long or role != "floe")]
    unused = [
        column
        for column, cells in enumerate(sheet.columns)
        if column not in used and column not in keys and not blank(cells).all()
    ]
    if not unused:
        return
    names = listed([sheet.header[column] for column in unused])
    sheet.source.notes.append(f"Did not use the column(s) {names}.")
    if long and "floe" not in roles:
        sheet.source.warn(
            f"no column names the floe, so this is read as one floe, without {names}. Name the "
            f"column with {option('columns', 'floe=NAME')}, or list the floes as x=A,x=B."
        )


def _check_units(sheet: Sheet, time: int, layout: Layout) -> None:
    lengths = [
        c for role in ("x", "y", "x_spread", "y_spread") for c in layout.get(role, {}).values()
    ]
    units = {headers.unit_of(sheet.header[column]): sheet.header[column] for column in lengths}
    units.pop(None, None)
    if len(units) > 1 and any(map(headers.is_scaled, units)):
        raise sheet.source.error(
            f"the columns {listed(list(units.values()))} have different units. Convert them to one."
        )
    units[headers.unit_of(sheet.header[time])] = sheet.header[time]
    if scaled := [name for unit, name in units.items() if headers.is_scaled(unit)]:
        sheet.source.warn(
            f"the numbers in {listed(scaled)} are not converted, so the scenario must be in the "
            "same units."
        )


def _check_errors(sheet: Sheet, layout: Layout, numbers: dict[int, NDArray[np.float64]]) -> None:
    for role in (role for role in layout if role.endswith("_spread")):
        for column in layout[role].values():
            if (negative := numbers[column] < 0).any():
                raise sheet.cell_error(
                    column,
                    int(negative.argmax()),
                    "is negative, so it is not a standard deviation. Correct it, or leave the "
                    f"column out with {option('columns', f'{role}=')}.",
                )


def _tidy(label: object) -> str:
    if isinstance(label, float) and label.is_integer():
        label = int(label)
    text = unicodedata.normalize("NFC", str(label)).strip().strip("\u200b")
    return unprotect(re.sub(r"^(\d+)[.,]0+$", r"\1", text))


def _labels(sheet: Sheet, column: int) -> tuple[NDArray[np.intp], list[str]]:
    codes, cells = distinct(sheet.columns[column])
    merged, names = distinct(_objects(map(_tidy, cells)))
    codes = merged[codes]
    if "" in names:
        raise sheet.source.error(
            f"the cell in column {sheet.header[column]!r} is empty. Fill it in.",
            sheet.rows[(codes == names.index("")).argmax()],
        )
    return codes, names


def _objects(items: Iterable[object]) -> NDArray[np.object_]:
    return np.array(list(items), dtype=object)
