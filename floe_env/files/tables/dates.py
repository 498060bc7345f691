"""Dates and clock times, as whole nanoseconds."""

from __future__ import annotations

import calendar
import datetime as dt
import re
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from floe_env.files.tables.cells import RawTable, clean, distinct, is_number
from floe_env.files.tables.columns import option
from floe_env.runtime.arrays import Indices

Nanoseconds = NDArray[np.int64]

_SECOND = 10**9
DAY = 86_400 * _SECOND
_YEARS = range(1700, 2262)
_ISO = re.compile(r"\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d+)?)?(Z|[+-]\d\d:\d\d)?)?")
_CLOCK = re.compile(
    r"(?:^|(?<=[\st,_]))(?P<hour>\d{1,4}):(?P<minute>[0-5]\d)"
    r"(?::(?P<second>[0-5]\d))?(?:[.,](?P<fraction>\d+))?\s*(?:(?P<half>[ap])\.?m\.?)?"
    r"\s*(?P<zone>(?:z|utc|gmt)?\s*(?:(?P<sign>[+-])(?P<hours>\d\d?):?(?P<minutes>\d\d)?)?)$"
)
_COMPACT = re.compile(r"((?:19|20)\d\d)(\d\d)(\d\d)(?:[t_ ]?(\d\d)(\d\d)(\d\d)?(z?))?")
_NUMERIC = re.compile(r"(\d{1,4})\s*([-/.])\s*(\d\d?)\s*\2\s*(\d{1,4})\.?")
_ORDINAL = re.compile(r"((?:19|20)\d\d)[-/_ ]?(\d{3})")
_MONTHS = "january february march april may june july august september october november december"
_FILLERS = {"st", "nd", "rd", "th", "of", "at", "mon", "tue", "wed", "thu", "fri", "sat", "sun"}
_FILLERS |= {"monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday"}
_ORDER_WORDS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
_NOT_A_TIME = "is not a number, a date or a time of day. Write dates as 2024-03-01 12:00:00."


def text_of(cell: object) -> str:
    if isinstance(cell, dt.date | dt.time):
        return cell.isoformat()
    if isinstance(cell, dt.timedelta):
        whole, fraction = divmod(pd.Timedelta(cell).value, _SECOND)
        return f"{whole // 3600}:{whole // 60 % 60:02}:{whole % 60:02}.{fraction:09}"
    return str(int(cell)) if isinstance(cell, float) and cell.is_integer() else clean(str(cell))


def is_compact_date(cell: object) -> bool:
    """Whether a number such as 20240301 is a date."""
    match = _COMPACT.fullmatch(text_of(cell))
    return match is not None and _day(*map(int, match.groups()[:3])) is not None


def is_clock(cell: object) -> bool:
    return _CLOCK.fullmatch(text_of(cell).lower()) is not None


def kind_of(cell: object) -> str | None:
    """Whether a cell is one of "clocks", whole "days", or "moments", which are both."""
    if is_clock(cell):
        return "clocks"
    day, clock, _ = _split(text_of(cell).lower())
    if clock is None or (is_number(cell) and not is_compact_date(cell)) or not _readings(day):
        return None
    return "moments" if clock else "days"


def has_two_parts(cell: object) -> bool:
    """Whether a clock such as 12:30 could count hours and minutes, or minutes and seconds."""
    return re.fullmatch(r"\d+:\d\d", text_of(cell)) is not None


def iso_date(nanoseconds: int, zoned: bool) -> str:
    return pd.Timestamp(int(nanoseconds), tz="UTC" if zoned else None).isoformat()


def read_clocks(table: RawTable, column: int) -> tuple[Nanoseconds, bool]:
    """Times of day or durations since midnight, and whether they name a time zone."""
    codes, cells = distinct(table.columns[column])
    values, zoned = [], []
    for code, cell in enumerate(cells):
        match = _CLOCK.fullmatch(text_of(cell).lower())
        if match is None or (value := _clock(match)) is None:
            raise table.cell_error(column, codes == code, _NOT_A_TIME)
        values.append(value)
        zoned.append(bool(match["zone"]))
    return np.array(values)[codes], _all_or_none(table, column, codes, zoned)


def read_dates(table: RawTable, column: int, order: str | None) -> tuple[Nanoseconds, bool]:
    """Moments since 1970, and whether they name a time zone, in which case they are in UTC."""
    if table.columns[column].dtype.kind == "M":
        return pd.DatetimeIndex(table.columns[column]).as_unit("ns").to_numpy().astype(int), False
    codes, cells = distinct(table.columns[column])
    texts = [text_of(cell) for cell in cells]
    if (quick := _read_iso(texts)) is not None:
        return quick[0][codes], _all_or_none(table, column, codes, quick[1])
    days, clocks, zoned = [], [], []
    readings: dict[str, dict[str, int]] = {}
    first_code: dict[str, int] = {}
    for code, text in enumerate(texts):
        day, clock, zone = _split(text.lower())
        if day not in readings:
            readings[day], first_code[day] = _readings(day), code
        if clock is None or not readings[day]:
            raise table.cell_error(column, codes == code, _NOT_A_TIME)
        days.append(day)
        clocks.append(clock)
        zoned.append(zone)
    order = _choose_order(table, column, codes, readings, first_code, order)
    values = np.array([readings[day][order] for day in days]) + np.array(clocks)
    return values[codes], _all_or_none(table, column, codes, zoned)


def _read_iso(texts: list[str]) -> tuple[Nanoseconds, list[bool]] | None:
    zoned = []
    for text in texts:
        if (match := _ISO.fullmatch(text)) is None:
            return None
        zoned.append(match[1] is not None)
    try:
        moments = pd.to_datetime(texts, format="ISO8601", utc=True).as_unit("ns")
    except ValueError:
        return None
    return moments.tz_localize(None).to_numpy().astype(np.int64), zoned


def _all_or_none(table: RawTable, column: int, codes: Indices, zoned: list[bool]) -> bool:
    if any(zoned) and not all(zoned):
        raise table.cell_error(
            column,
            codes == zoned.index(False),
            "has no time zone, while other rows have one. Give one in every row, or in none.",
        )
    return zoned[0]


def _split(text: str) -> tuple[str, int | None, bool]:
    """(the day's text, nanoseconds into the day, whether a zone is named)."""
    if compact := _COMPACT.fullmatch(text):
        year, month, day, hour, minute, second, zone = compact.groups("")
        text = f"{year}-{month}-{day} {hour or 0}:{minute or '00'}:{second or '00'}{zone}"
    if len(text) > 100 or (match := _CLOCK.search(text)) is None:
        return text[:101], 0, False
    day = re.sub(r"(?<=\d)t$", "", text[: match.start()]).strip(" ,_")
    return day, _clock(match) if int(match["hour"]) <= 24 else None, bool(match["zone"])


def _clock(match: re.Match[str]) -> int | None:
    hour, minute, second = (int(match[part] or 0) for part in ("hour", "minute", "second"))
    if match["fraction"] and not match["second"]:  # A stopwatch's 01:30.5.
        hour, minute, second = 0, hour, minute
    if match["half"]:
        if not 1 <= hour <= 12:
            return None
        hour = hour % 12 + 12 * (match["half"] == "p")
    offset = 60 * int(match["hours"] or 0) + int(match["minutes"] or 0)
    minute += offset if match["sign"] == "-" else -offset
    fraction = int((match["fraction"] or "").ljust(9, "0")[:9])
    return (3600 * hour + 60 * minute + second) * _SECOND + fraction


def _day(year: int, month: int, day: int) -> int | None:
    if year < 100:
        year += 2000 if year < 69 else 1900
    if year not in _YEARS or not 1 <= month <= 12:
        return None
    if not 1 <= day <= calendar.monthrange(year, month)[1]:
        return None
    return (dt.date(year, month, day) - dt.date(1970, 1, 1)).days * DAY


def _readings(text: str) -> dict[str, int]:
    """The day that ``text`` means under each order in which it is a valid date."""
    if numeric := _NUMERIC.fullmatch(text):
        a, b, c = int(numeric[1]), int(numeric[3]), int(numeric[4])
        days = {"dmy": _day(c, b, a), "mdy": _day(c, a, b), "ymd": _day(a, b, c)}
        if len(numeric[1]) > 2:
            days = dict.fromkeys(days, days["ymd"])
    elif (ordinal := _ORDINAL.fullmatch(text)) and 1 <= int(ordinal[2]) <= 366:
        first = _day(int(ordinal[1]), 1, 1)
        days = dict.fromkeys(
            _ORDER_WORDS, None if first is None else first + (int(ordinal[2]) - 1) * DAY
        )
    else:
        days = dict.fromkeys(_ORDER_WORDS, _day_in_words(text))
    return {order: day for order, day in days.items() if day is not None}


def _day_in_words(text: str) -> int | None:
    words = [word for word in re.findall(r"[^\W\d_]+", text) if word not in _FILLERS]
    numbers = re.findall(r"[0-9]+", text)
    if len(words) != 1 or len(words[0]) < 3 or len(numbers) != 2:
        return None
    day, year = numbers[::-1] if len(numbers[0]) == 4 else numbers
    for month, name in enumerate(_MONTHS.split(), 1):
        if name.startswith(words[0]):
            return _day(int(year), month, int(day))
    return None


def _choose_order(
    table: RawTable,
    column: int,
    codes: Indices,
    readings: dict[str, dict[str, int]],
    first_code: dict[str, int],
    given: str | None,
) -> str:
    def refuse(day: str, problem: str) -> Any:
        return table.cell_error(column, codes == first_code[day], problem)

    possible = [given] if given else list(_ORDER_WORDS)
    for day, meanings in readings.items():
        if not (left := [order for order in possible if order in meanings]):
            cause = "date_order says" if given else "earlier rows have it"
            raise refuse(
                day,
                f"is not a date with the {_ORDER_WORDS[possible[0]]}, as {cause}. "
                "Write every date in the same order.",
            )
        possible = left
    for day, meanings in readings.items():
        if len({meanings[order] for order in possible}) == 1:
            continue
        # Dotted dates have the day first, and a year of two digits is seldom put first.
        if possible[0] == "dmy" and "." in day:
            possible = ["dmy"]
        elif possible[:2] == ["dmy", "mdy"]:
            if meanings["dmy"] == meanings["mdy"] and _some_differ(readings):
                continue
            if meanings["dmy"] != meanings["mdy"]:
                raise refuse(
                    day,
                    "could have the day or the month first. "
                    f"Say which with {option('date_order', 'dmy')}, or mdy.",
                )
        table.source.warn(
            f"read {day!r} with the {_ORDER_WORDS[possible[0]]}. Confirm or change this with "
            f"{option('date_order', possible[0])}.",
            table.rows[(codes == first_code[day]).argmax()],
        )
        break
    return possible[0]


def _some_differ(readings: dict[str, dict[str, int]]) -> bool:
    return any(meanings["dmy"] != meanings["mdy"] for meanings in readings.values())
