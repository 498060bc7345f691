"""NetCDF variables by the CF conventions: unpacked, masked, in our units, and on our clock.

Tracks and grids are both decoded here. A variable is an xarray one, as it is stored.
"""

from __future__ import annotations

import re
from datetime import UTC, datetime
from typing import Any, NamedTuple

import numpy as np

from floe_env.errors import FloeError
from floe_env.files import units
from floe_env.runtime.arrays import Array

# NetCDF puts these where nothing was written, and declares them nowhere.
_DEFAULT_FILLS = {"int16": -32767, "int32": -2147483647, "int64": 2 - 2**63, "uint16": 65535}
_HUGE = 1e19
_MARKS = ("_FillValue", "missing_value", "valid_range", "valid_min", "valid_max")
# The attributes that ``unpacked`` applies.
PACKING = (*_MARKS, "scale_factor", "add_offset", "_Unsigned")
_REAL = ("standard", "gregorian", "proleptic_gregorian")
_UNIX = "seconds since 1970-01-01"
_SINCE = re.compile(r"\s+(?:since|after|from|ref)\s+|\s*@\s*", re.IGNORECASE)
# UDUNITS' timestamps, with their parts apart or packed. A zone needs no sign.
_EPOCH = re.compile(
    r"(?:(?P<year>-?\d{1,4})(?:-(?P<month>\d\d?)(?:-(?P<day>\d\d?))?)?|(?P<packed>\d{6}|\d{8}))"
    r"(?:(?:t|\s+)(?P<clock>\d\d?(?::\d\d?(?::\d\d?(?:\.\d*)?)?)?|\d{4}(?:\d\d(?:\.\d*)?)?))?"
    r"\s*(?:z|utc|gmt)?(?:(?P<sign>\s*\+|\s*-|\s+)(?P<zone>\d\d?(?::\d\d?)?|\d{3,4}))?"
)


def text_of(variable: Any, attribute: str) -> str:
    value = variable.attrs.get(attribute, "")
    return (value.decode(errors="replace") if isinstance(value, bytes) else str(value)).strip()


def labels_of(variable: Any) -> set[str]:
    """Its name and its CF standard name, in lower case."""
    return {str(variable.name).strip().lower(), text_of(variable, "standard_name").lower()}


def is_packed(variable: Any) -> bool:
    """Whether it states a packing, or a mark of missing values other than NaN."""
    return any(text_of(variable, name) not in ("", "nan") for name in PACKING)


def unpacked(variable: Any) -> Array:
    """The values, with NaN for those that are missing or outside the valid range.

    A variable that xarray has unpacked already is masked as it would have been from its file.
    """
    given, attrs = np.asarray(variable.values), variable.attrs
    stored = np.dtype(variable.encoding.get("dtype", given.dtype))
    values = given.astype(np.float64)
    packing = variable.encoding | attrs
    scale, offset = (_number(packing.get(*d)) for d in (("scale_factor", 1), ("add_offset", 0)))
    scaled = None
    if not variable.encoding.keys().isdisjoint(("scale_factor", "add_offset")):
        scaled, values = values, (values - offset) / scale
        given = values = np.rint(values) if stored.kind in "iu" else values
    fills = [*np.ravel(attrs.get("_FillValue", _DEFAULT_FILLS.get(stored.name, [])))]
    fills += [*np.ravel(attrs.get("missing_value", []))]
    fills = [fill for fill in fills if not isinstance(fill, str | bytes) or _is_number(fill)]
    # A fill value of another precision matches only once it is rounded as the data were.
    precision = given.dtype if given.dtype.kind == "f" else np.float64
    with np.errstate(all="ignore"):
        missing = np.isin(given, np.array(fills, np.float64).astype(precision))
    unsigned = text_of(variable, "_Unsigned").lower() == "true"
    if unsigned:
        values %= 256.0**given.itemsize
    missing |= ~(np.abs(values) < _HUGE)
    if scaled is None:
        scaled = values if (scale, offset) == (1, 0) else values * scale + offset
    limits = np.ravel(attrs.get("valid_range", [attrs.get("valid_min"), attrs.get("valid_max")]))
    for limit, beyond in zip(limits, (np.less, np.greater), strict=False):
        if limit is not None and not isinstance(limit, str | bytes):
            # CF states the range in packed numbers, but many files give it as unpacked floats.
            unpacked_range = stored.kind in "iu" and np.asarray(limit).dtype.kind == "f"
            if unsigned and not unpacked_range:
                limit = float(limit) % 256.0**given.itemsize
            missing |= beyond(scaled if unpacked_range else values, limit)
    return np.where(missing, np.nan, scaled)


def complete(variable: Any) -> Array:
    """The values of a coordinate, which may miss none."""
    values = unpacked(variable)
    if not values.size or np.isnan(values).any():
        raise FloeError(f"{variable.name} has missing values. Give every value of a coordinate.")
    return values


def factor_to(target: str, variable: Any) -> float:
    """What turns the variable's values into ``target``. With no units they are in it already."""
    given = text_of(variable, "units")
    if (factor := 1.0 if given in ("", "1") else units.factor(given, target)) is None:
        raise FloeError(
            f"{variable.name} is in {given!r:.40}, which cannot be turned into {target}. "
            "Correct its units."
        )
    return factor


class TimeUnits(NamedTuple):
    """A count of ``step`` seconds from ``epoch``, which is in seconds since 1970 in ``calendar``.

    Plain times have no calendar, and an epoch of 0. The real calendar is called "standard".
    """

    step: float
    epoch: float
    calendar: str | None


def counts_from_a_date(unit: str) -> bool:
    return _SINCE.search(unit) is not None


def time_units(name: object, stated: str, calendar: str = "") -> TimeUnits:
    """What units such as "hours since 2020-01-31 06:00 +1" mean, for the times called ``name``."""
    unit, *epoch = _SINCE.split(stated.strip(), maxsplit=1)
    calendar = calendar.lower() or "standard"
    if unit.lower().startswith("month") and calendar == "360_day":
        unit = "30 day"
    elif unit.lower().startswith(("month", "year")):
        raise FloeError(f"{name} counts {unit}, which vary in length. Count days.")
    if (step := 1.0 if unit in ("", "1") else units.factor(unit, "s")) is None:
        raise FloeError(
            f"its times are in {unit!r:.40}, which cannot be turned into s. Correct {name}."
        )
    if not epoch:
        return TimeUnits(step, 0.0, None)
    try:
        seconds = _seconds_at(epoch[0], calendar)
    except (ValueError, TypeError, OverflowError):
        raise FloeError(
            f"{name} counts from {epoch[0]!r:.40} in the calendar {calendar!r:.30}. "
            "Write the date as 2020-01-31 00:00, and name a CF calendar."
        ) from None
    return TimeUnits(step, seconds, "standard" if calendar in _REAL else calendar)


class TimeAxis(NamedTuple):
    """``seconds`` count from 1970 in ``calendar``. With no calendar, they are the run's time."""

    seconds: Array
    calendar: str | None

    @property
    def real(self) -> bool:
        return self.calendar in _REAL

    def dates(self) -> Array:
        """Seconds since 1970 of the real dates of the same name. 30 February gives NaN."""
        if self.real:
            return self.seconds
        import cftime

        named = cftime.num2date(self.seconds, _UNIX, str(self.calendar))
        return np.array([_real_date(date) for date in np.ravel(named)])


def time_axis(variable: Any, values: Array | None = None) -> TimeAxis:
    """The times of a coordinate, or other ``values`` in its units, such as its bounds."""
    stated, calendar = text_of(variable, "units"), text_of(variable, "calendar")
    counted = time_units(variable.name, stated, calendar)
    values = complete(variable).ravel() if values is None else values
    return TimeAxis(values * counted.step + counted.epoch, counted.calendar)


def _seconds_at(epoch: str, calendar: str) -> float:
    if (match := _EPOCH.fullmatch(epoch.lower())) is None:
        import pandas as pd  # For the likes of "1 Jan 2020" and "2020/01/01".

        moment = pd.to_datetime(epoch.upper(), utc=True)
        day = [moment.year, moment.month, moment.day]
        seconds = (moment - moment.normalize()).total_seconds()
    else:
        digits = match["packed"] or ""
        parts = match.group("year", "month", "day")
        day = [int(n or 1) for n in ((digits[:4], digits[4:6], digits[6:]) if digits else parts)]
        zone = _clock_seconds(match["zone"]) * (-1 if "-" in (match["sign"] or "") else 1)
        seconds = _clock_seconds(match["clock"]) - zone
    year, month, date = day
    if calendar in _REAL and year > 1582:
        return datetime(year, month, date, tzinfo=UTC).timestamp() + seconds
    import cftime  # It knows the Julian centuries and the models' years.

    return (
        float(cftime.date2num(cftime.datetime(year, month, date, calendar=calendar), _UNIX))
        + seconds
    )


def _clock_seconds(text: str | None) -> float:
    """The seconds in 6, 6:30, 6:30:15.5, 630 or 063015."""
    parts = (text or "0").split(":")
    if len(parts) == 1 and len(parts[0]) > 2:
        packed = parts[0].zfill(4)
        parts = [packed[:2], packed[2:4], packed[4:] or "0"]
    return sum(float(part) * each for part, each in zip(parts, (3600, 60, 1), strict=False))


def _real_date(date: Any) -> float:
    parts = date.year, date.month, date.day, date.hour, date.minute, date.second, date.microsecond
    try:
        return datetime(*parts, tzinfo=UTC).timestamp()
    except ValueError:
        return np.nan


def _number(attribute: Any) -> float:
    return float(np.ravel(attribute)[0])


def _is_number(text: str | bytes) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True
