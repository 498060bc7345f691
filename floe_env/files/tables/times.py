"""A table's time axis, from numbers, dates, the parts of a date, or step numbers."""

from __future__ import annotations

import re
from collections.abc import Collection
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from floe_env.errors import FloeError
from floe_env.files import cf, units
from floe_env.files.tables import dates
from floe_env.files.tables.cells import RawTable, distinct, is_number, read_numbers
from floe_env.files.tables.columns import (
    CALENDAR_ROLES,
    CLOCK_ROLES,
    Roles,
    TableOptions,
    columns_in,
    fold,
    option,
    time_column,
)
from floe_env.runtime.arrays import Array

# Seconds, and the date at time 0 where there is one.
Times = tuple[Array, str | None]

_SAMPLE = 99
_DAY = 86_400
_SPREADSHEET_1970 = 25_569
# Counts that are dates, known by their size: the seconds in one, and the count in 1970.
_EPOCHS = {
    "seconds since 1970": (1.0, 0.0),
    "milliseconds since 1970": (1e-3, 0.0),
    "MATLAB's days": (_DAY, 719_529.0),
    "Julian days": (_DAY, 2_440_587.5),
}


def is_numeric(column: NDArray[Any]) -> bool:
    """Whether a time column holds plain numbers. The majority decides, so a typo is blamed."""
    cells = column[:_SAMPLE].tolist()
    if column.dtype.kind == "M" or all(map(dates.is_compact_date, cells)):
        return False
    return 2 * sum(map(is_number, cells)) >= len(cells)


def completed(table: RawTable, roles: Roles, options: TableOptions) -> Roles:
    """``roles`` with the missing half of a date and a time of day, found by its cells' contents."""
    free = sorted(set(range(len(table.header))) - columns_in(roles))
    roles, timed = dict(roles), [role for role in ("time", "date") if role in roles]
    if roles.keys() & {"year", *CLOCK_ROLES} or timed[1:] or ("step" in roles and not timed):
        return roles
    if timed:
        own = roles[timed[0]]
    elif options.dt is None and "time" not in options.columns:
        own = [column for column in free if _kind(table, column) in ("days", "moments")]
    else:
        return roles
    if len(own) != 1 or (kind := _kind(table, own[0])) not in ("clocks", "days"):
        return roles | {"date": own} if len(own) == 1 and not timed else roles
    role, wanted = ("date", "days") if kind == "clocks" else ("time", "clocks")
    others = [column for column in free if _kind(table, column) == wanted]
    if kind == "days":
        # Days that tell a floe's rows apart need no clock, and 0:15 may be any length of time.
        keys = [distinct(table.columns[c])[0] for c in (*own, *roles.get("floe", ())[:1])]
        if not pd.MultiIndex.from_arrays(keys).has_duplicates:
            others = [c for c in others if re.search("time|utc|gmt", fold(table.header[c]))]
    if not others or options.columns.get(role) == ():
        return roles if timed else roles | {"date": own}
    # A clock most often follows its day.
    other = min(others, key=lambda column: abs(column - own[0] + (0.5 if role == "date" else -0.5)))
    day, clock = (other, own[0]) if role == "date" else (own[0], other)
    day_name, clock_name = table.header[day], table.header[clock]
    said = f"the day from {day_name!r:.60}, and the time of day from {clock_name!r:.60}"
    if others[1:]:
        choice = option("columns", f"date={day_name},time={clock_name}")
        table.source.warn(f"took {said}. Confirm or change this with {choice}.")
    else:
        table.source.notes.append(f"Took {said}.")
    return roles | {"date": [day], "time": [clock]}


def _kind(table: RawTable, column: int) -> str | None:
    """What most of a column's cells hold: "clocks", "days" or "moments"."""
    cells = table.columns[column]
    cells = cells[:: max(1, len(cells) // _SAMPLE)]
    cells = pd.DatetimeIndex(cells) if cells.dtype.kind == "M" else cells
    if "date" in fold(table.header[column]) and is_numeric(table.columns[column]):
        counts = pd.to_numeric(pd.Series(cells), errors="coerce").dropna()
        return "days" if (counts % 1 == 0).all() and counts.between(3e4, 3e6).all() else None
    kinds = [dates.kind_of(cell) for cell in cells.tolist() if pd.notna(cell)]
    if 2 * kinds.count(None) >= len(kinds):
        return None
    return "moments" if "moments" in kinds else max(("days", "clocks"), key=kinds.count)


def settle_roles(table: RawTable, roles: Roles, options: TableOptions, geographic: bool) -> Roles:
    """``roles`` with only the time columns that count. Drifting ice goes by its dates."""
    roles, time = dict(roles), roles.get("time", [None])[0]
    counted = time is not None and is_numeric(table.columns[time])
    if time is not None and counted and "time" not in options.columns:
        if options.dt and table.unit(time) in ("frame", "frames"):
            roles["step"] = roles.pop("time")
        elif "minute" in roles and "second" not in roles and fold(table.header[time])[:3] == "sec":
            roles["second"] = roles.pop("time")
        elif geographic and ("year" in roles or _holds_full_dates(table, roles, options)):
            del roles["time"]
    unused: Collection[str]
    if "time" in roles:
        clock = dates.is_clock(table.columns[roles["time"][0]][0])
        unused = CLOCK_ROLES if clock and "date" not in roles else CALENDAR_ROLES
    elif "date" in roles:
        whole = is_numeric(table.columns[roles["date"][0]]) or _holds_full_dates(
            table, roles, options
        )
        unused = CALENDAR_ROLES if whole else ("year", "month", "day", "day_of_year")
    else:
        unused = ()
    return {role: columns for role, columns in roles.items() if role not in unused}


def _holds_full_dates(table: RawTable, roles: Roles, options: TableOptions) -> bool:
    """Whether there is a date column that tells the time of day too."""
    if "date" not in roles or is_numeric(table.columns[roles["date"][0]]):
        return False
    with suppress(FloeError):
        moments, _ = dates.read_dates(table, roles["date"][0], options.date_order)
        return bool((moments % (dates.DAY)).any())
    return False


def from_numbers(
    table: RawTable, roles: Roles, values: Array, options: TableOptions, geographic: bool
) -> Times:
    """The times, where the time column holds ``values``."""
    column = time_column(roles) or 0
    name = table.header[column]
    if "time" in roles and "date" in roles:
        if start := _start_date(table, roles["date"][0], values, options):
            return values, start
        if geographic and not is_numeric(table.columns[roles["date"][0]]):
            raise table.source.error(
                f"{name!r} holds plain numbers beside the dates. Write times of day as 12:30, or "
                f"say what they are: {option('columns', f'hhmm={name},time=')}, or hour."
            )
        table.source.notes.append(f"Did not use the column {table.header[roles['date'][0]]!r}.")
    if geographic and "crs" not in roles and ("time" in roles or "date" in roles):
        return _on_the_globe(table, column, values, "time" in roles)
    if "time" in roles:
        return values, None
    if "date" in roles:
        return (values, None) if "stamp" in name.lower() else _from_days(table, name, values)
    if "step" not in options.columns and (values != np.rint(values)).any():
        table.source.notes.append(f"Read {name!r} as time, since it does not hold whole steps.")
        return values, None
    if (dt := options.dt or options.solver_dt) is None:
        raise table.source.error(
            f"the column {name!r} counts steps, not time. Give the time of one step with "
            f"{option('dt', '0.001')}."
        )
    table.source.notes.append(f"Took the time as {name!r} times dt = {dt:g}.")
    return values * dt, None


def _on_the_globe(table: RawTable, column: int, values: Array, plain: bool) -> Times:
    """Geographic tracks are in seconds, so a count is converted by its unit or its epoch."""
    name = table.header[column]
    unit = table.unit(column) or ""
    if cf.counts_from_a_date(unit) and units.seconds(unit.split()[0]):
        with table.source.naming():
            counted = cf.time_units(repr(name), unit)
        return _dated(counted.epoch + values * counted.step)
    step = units.seconds(unit)
    if step is None and (packed := _from_packed_years(table, name, values)):
        return packed
    for words, (each, zero) in _EPOCHS.items():
        moments = (values - zero) * each
        if step in (None, each) and ((moments > 2e8) & (moments < 4e9)).all():
            table.source.notes.append(f"Read {name!r} as {words}.")
            return _dated(moments)
    if not plain and step is None:
        return _from_days(table, name, values)
    if step is None:
        table.source.warn(
            f"the numbers in {name!r} are taken as seconds, with no date. Give dates, or a unit "
            "in the name, as in 'time (days since 2024-03-01)' or 'time (s)'."
        )
    return values * (step or 1.0), None


def _dated(moments: Array) -> Times:
    """From seconds since 1970, to the millisecond."""
    milliseconds = np.rint(moments * 1000)
    first = milliseconds.min()
    return (milliseconds - first) / 1000, dates.iso_date(int(first) * 10**6, False)


def _from_packed_years(table: RawTable, name: str, values: Array) -> Times | None:
    """The times, if the numbers are each a year and its day, as 2024061.5, or as 2024.165."""
    year, day = np.divmod(values, 1000)
    ordinal = ((year >= 1900) & (year < 2100) & (day >= 1) & (day < 367)).all()
    if not ordinal:
        year = np.floor(values)
        if not ((year >= 1950) & (year < 2100)).all() or "date" not in fold(name):
            return None
    first, following = (
        (y - 1970).astype(int).astype("M8[Y]").astype("M8[s]").astype(float)
        for y in (year, year + 1)
    )
    words = "a year and its day, where 1 January is 1" if ordinal else "years and their fractions"
    table.source.notes.append(f"Read {name!r} as {words}.")
    return _dated(first + ((day - 1) * _DAY if ordinal else (values - year) * (following - first)))


def _from_days(table: RawTable, name: str, values: Array) -> Times:
    """Numbers under a name such as "date" are a spreadsheet's days, if they could be."""
    if packed := _from_packed_years(table, name, values):
        return packed
    days = values - _SPREADSHEET_1970
    if not ((days > 0) & (days < 130 * 365)).all():
        table.source.warn(
            f"the column {name!r} holds plain numbers, which are taken as the scenario's time. "
            f"Confirm this with {option('columns', f'time={name}')}, or write dates."
        )
        return values, None
    time, start = _dated(days * _DAY)
    table.source.warn(
        f"the numbers in {name!r} are read as a spreadsheet's days, from {start}. If they are the "
        f"scenario's time, give {option('columns', f'time={name}')}."
    )
    return time, start


def _start_date(table: RawTable, column: int, time: Array, options: TableOptions) -> str | None:
    """The date at time 0, if the dates beside a time in seconds agree on one."""
    with suppress(FloeError, OverflowError):
        moments, zoned = dates.read_dates(table, column, options.date_order or "ymd")
        if np.ptp((moments - moments[0]) / 1e9 - time) < 2e-6:
            earliest = time.argmin()
            microseconds = int(moments[earliest]) // 1000 - round(time[earliest] * 1e6)
            return dates.iso_date(1000 * microseconds, zoned)
    return None


def from_dates(table: RawTable, roles: Roles, options: TableOptions) -> Times:
    """(seconds since the first date, that date). A clock with no date counts from 0:00."""
    column, zoned = time_column(roles) or 0, False
    if "time" in roles and dates.is_clock(table.columns[column][0]):
        moments, zoned = dates.read_clocks(table, column)
        if "year" in roles:
            days = _days(table, roles, options)
        elif "date" in roles:
            days = _whole_days(table, roles["date"][0], options)
        else:
            return _from_clocks(table, column, moments)
        moments += days - days % (dates.DAY)
    elif dates.is_clock(table.columns[column][0]):
        return _from_clocks(table, column, dates.read_clocks(table, column)[0])
    else:
        if "year" in roles:
            moments = _days(table, roles, options)
        else:
            moments, zoned = dates.read_dates(table, column, options.date_order)
        # A fractional day holds the time of day already.
        if not (moments % (dates.DAY)).any():
            for role, most in zip(CLOCK_ROLES, (24, 60, 61, 2400), strict=True):
                if role in roles and not (role == "hhmm" and "hour" in roles):
                    part = _part(table, roles, role, 0, most, options)
                    each = units.seconds(role)
                    part = part * each if each else 3600 * (part // 100) + 60 * (part % 100)
                    moments = moments + np.rint(part * 1000).astype(np.int64) * 10**6
    return (moments - moments.min()) / 1e9, dates.iso_date(moments.min(), zoned)


def _whole_days(table: RawTable, column: int, options: TableOptions) -> dates.Nanoseconds:
    """The days beside a clock. They may be numbers, as a spreadsheet counts them or as 2024061."""
    if is_numeric(table.columns[column]):
        counts = read_numbers(table, [column], options.decimal)[column]
        seconds, start = _from_days(table, table.header[column], counts)
        if start is not None:
            return pd.Timestamp(start).as_unit("ns").value + seconds.astype(np.int64) * 10**9
    return dates.read_dates(table, column, options.date_order)[0]


def _part(
    table: RawTable, roles: Roles, role: str, low: int, high: int, options: TableOptions
) -> Array:
    column = roles[role][0]
    values = read_numbers(table, [column], options.decimal)[column]
    if (wrong := ~((values >= low) & (values <= high))).any():
        problem = f"is no {role.replace('_', ' ')} from {low} to {high}. Correct it."
        raise table.cell_error(column, wrong, problem)
    return values


def _days(table: RawTable, roles: Roles, options: TableOptions) -> dates.Nanoseconds:
    """Moments from a year beside a day of the year, or beside a month and a day."""
    year = _part(table, roles, "year", 0, 2261, options).astype(np.int64)
    year += np.where(year < 69, 2000, np.where(year < 100, 1900, 0))
    if {"month", "day"} <= roles.keys() and (
        roles.keys() & CLOCK_ROLES or "day_of_year" not in roles
    ):
        month = _part(table, roles, "month", 1, 12, options).astype(np.int64) - 1
        day = _part(table, roles, "day", 1, 32, options)
    else:
        month, day = 0 * year, _part(table, roles, "day_of_year", 0, 732, options)
        if (day < 1).any():
            raise table.cell_error(
                roles["day_of_year"][0],
                day.argmin(),
                "is before 1, which is the start of 1 January. If the days count from 0, add 1.",
            )
        year -= _reported_next_year(table, roles["day_of_year"][0], day, options)
    first = (12 * (year - 1970) + month).astype("datetime64[M]").astype("datetime64[ns]")
    return first.astype(np.int64) + np.rint((day - 1) * _DAY).astype(np.int64) * 10**9


def _reported_next_year(table: RawTable, column: int, day: Array, options: TableOptions) -> Any:
    """Buoys give the year and day of a report beside the day of its fix, which is earlier."""
    for other, name in enumerate(table.header):
        if other != column and fold(name) == "doy":
            return day - read_numbers(table, [other], options.decimal)[other] > 300
    return 0


def _from_clocks(table: RawTable, column: int, clocks: dates.Nanoseconds) -> Times:
    _check_midnight(table, column, clocks)
    if dates.has_two_parts(cell := table.columns[column][clocks.argmax()]):
        table.source.notes.append(
            f"Read times such as {cell.strip()} as hours and minutes. If they are minutes and "
            f"seconds, write them as 0:{cell.strip().zfill(5)} or {cell.strip()}.0."
        )
    return clocks / 1e9, None


def _check_midnight(table: RawTable, column: int, clocks: NDArray[np.int64]) -> None:
    hours = np.unique(clocks) / 3.6e12
    if hours[-1] < 24 and len(hours) > 2 and np.diff(hours).max() > 18:
        raise table.cell_error(
            column, clocks.argmin(), "may be on the next day. Add a column with the date."
        )
