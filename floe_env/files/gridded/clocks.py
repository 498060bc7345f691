"""The time axis of a file, in any CF calendar."""

from __future__ import annotations

import re
from datetime import UTC, datetime
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from floe_env.errors import FloeError
from floe_env.files.gridded.values import complete, factor_to, text_of
from floe_env.runtime.arrays import Array

if TYPE_CHECKING:
    import xarray as xr

_REAL = ("standard", "gregorian", "proleptic_gregorian")
_UNIX = "seconds since 1970-01-01"


class Clock(NamedTuple):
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


def clock_of(variable: xr.DataArray) -> Clock:
    unit, *epoch = re.split(r"\s+since\s+", text_of(variable, "units"), maxsplit=1, flags=re.I)
    calendar = text_of(variable, "calendar").lower() or "standard"
    if unit.lower().startswith("month") and calendar == "360_day":
        unit = "30 day"
    elif unit.lower().startswith(("month", "year")):
        raise FloeError(f"{variable.name} counts {unit}, which vary in length. Count days.")
    seconds = complete(variable).ravel() * factor_to("s", variable, unit)
    if not epoch:
        return Clock(seconds, None)
    try:
        seconds = seconds + _seconds_at(epoch[0], calendar)
    except (ValueError, TypeError, OverflowError):
        raise FloeError(
            f"time counts from {epoch[0]!r:.40} in the calendar {calendar!r:.30}. "
            "Write the date as 2020-01-31 00:00, and name a CF calendar."
        ) from None
    return Clock(seconds, "standard" if calendar in _REAL else calendar)


def _seconds_at(epoch: str, calendar: str) -> float:
    # pandas reads more spellings, and cftime knows the Julian centuries and the models' years.
    if calendar in _REAL and not re.match(r"(\d{1,3}|0\d{3}|1[0-5]\d\d)-\d", epoch):
        import pandas as pd

        return float(pd.Timestamp(epoch.upper()).timestamp())
    import cftime

    return float(cftime.date2num(cftime.num2date(0, f"seconds since {epoch}", calendar), _UNIX))


def _real_date(date: Any) -> float:
    parts = date.year, date.month, date.day, date.hour, date.minute, date.second, date.microsecond
    try:
        return datetime(*parts, tzinfo=UTC).timestamp()
    except ValueError:
        return np.nan
