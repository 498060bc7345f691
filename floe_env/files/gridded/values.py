"""The numbers in a NetCDF variable: unpacked, masked, and in metres and seconds."""

from __future__ import annotations

import re
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np

from floe_env.errors import FloeError
from floe_env.runtime.arrays import Array

if TYPE_CHECKING:
    import xarray as xr

# NetCDF puts these where nothing was written, and declares them nowhere.
_DEFAULT_FILLS = {"int16": -32767, "int32": -2147483647, "uint16": 65535}
_HUGE = 1e19


def text_of(variable: Any, attribute: str) -> str:
    value = variable.attrs.get(attribute, "")
    return (value.decode(errors="replace") if isinstance(value, bytes) else str(value)).strip()


def labels_of(variable: xr.DataArray) -> set[str]:
    """Its name and its CF standard name, in lower case."""
    return {str(variable.name).strip().lower(), text_of(variable, "standard_name").lower()}


def unpacked(variable: xr.DataArray) -> Array:
    """The values, with NaN for those that are missing or outside the valid range."""
    stored, attrs = np.asarray(variable.values), variable.attrs
    fills = [*np.ravel(attrs.get("_FillValue", _DEFAULT_FILLS.get(stored.dtype.name, [])))]
    fills += [*np.ravel(attrs.get("missing_value", []))]
    with np.errstate(all="ignore"):
        missing = np.isin(stored, np.array(fills, np.float64).astype(_comparable(stored)))
    values = stored.astype(np.float64)
    if text_of(variable, "_Unsigned").lower() == "true":
        values %= 256.0**stored.itemsize
    missing |= ~(np.abs(values) < _HUGE)
    scaled = values * _number(attrs.get("scale_factor", 1)) + _number(attrs.get("add_offset", 0))
    limits = np.ravel(attrs.get("valid_range", [attrs.get("valid_min"), attrs.get("valid_max")]))
    for limit, beyond in zip(limits, (np.less, np.greater), strict=False):
        if limit is not None and not isinstance(limit, str):
            # CF states the range in packed numbers, but many files give it as unpacked floats.
            unpacked_range = stored.dtype.kind in "iu" and np.asarray(limit).dtype.kind == "f"
            missing |= beyond(scaled if unpacked_range else values, limit)
    return np.where(missing, np.nan, scaled)


def complete(variable: xr.DataArray) -> Array:
    """The values of a coordinate, which may miss none."""
    values = unpacked(variable)
    if not values.size or np.isnan(values).any():
        raise FloeError(f"{variable.name} has missing values. Give every value of a coordinate.")
    return values


def factor_to(target: str, variable: xr.DataArray, units: str | None = None) -> float:
    """What turns the variable's values into ``target``. With no units they are in it already."""
    import cf_units

    given = text_of(variable, "units") if units is None else units.strip()
    if given in ("", "1", target):
        return 1.0
    for spelling in (given, _tidied(given)):
        with suppress(ValueError), cf_units.suppress_errors():
            # A ratio, because UDUNITS would also convert a unit to its reciprocal.
            return float((cf_units.Unit(spelling) / cf_units.Unit(target)).convert(1.0, "1"))
    raise FloeError(
        f"{variable.name} is in {given!r:.40}, which cannot be turned into {target}. "
        "Correct its units."
    )


def _tidied(units: str) -> str:
    """Common spellings that UDUNITS lacks or misreads: M/S, ms-1, hrs, kts."""
    units = re.sub(r"[ .*]*(s|sec|seconds?|h)(\^|\*\*)?-1$", r"/\1", units.lower())
    units = re.sub(r"(?<=[a-z]{2})s\b", "", re.sub(r" per | ?/ ?", "/", units))
    return "knot" if units in ("kt", "kn") else units


def _number(attribute: Any) -> float:
    return float(np.ravel(attribute)[0])


def _comparable(stored: np.ndarray) -> np.dtype[Any]:
    """A fill value of another precision matches only once it is rounded as the data were."""
    return stored.dtype if stored.dtype.kind == "f" else np.dtype(np.float64)
