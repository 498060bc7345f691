"""What a NetCDF file says of its map projection, for grids and tracks alike."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np

from floe_env.files.cf import factor_to, text_of

if TYPE_CHECKING:
    import pyproj
    import xarray as xr

_TEXTS = ["crs_wkt", "spatial_ref", "proj4", "proj4_string", "proj4text", "proj4string"]
_TEXTS += ["proj4_params", "proj_params", "projection", "epsg_code"]
# Keys that pyproj needs, and those that stand for each in one version of CF or another.
_SYNONYMS = {
    "straight_vertical_longitude_from_pole": ("longitude_of_projection_origin",),
    "longitude_of_central_meridian": ("longitude_of_projection_origin",),
    "longitude_of_projection_origin": (
        "longitude_of_central_meridian",
        "straight_vertical_longitude_from_pole",
    ),
    "scale_factor_at_central_meridian": ("scale_factor_at_projection_origin",),
}


def stated_systems(
    dataset: xr.Dataset, variable: xr.DataArray, x: xr.DataArray, y: xr.DataArray
) -> Iterator[pyproj.CRS]:
    """The projections and rotated poles that a file gives for a variable on the axes x and y.

    PROJ and WKT texts come first, since CF's keys often omit the Earth's radius.
    """
    import pyproj

    # CF's long form is "crs: x y wgs84: lat lon".
    stated = text_of(variable, "grid_mapping")
    named = re.findall(r"([^\s:]+)\s*:", stated) or [stated]
    mappings = [dataset[name] for name in named if name in dataset.variables] or [
        dataset[name]
        for name, other in dataset.variables.items()
        if other.size == 1 and {"grid_mapping_name", *_TEXTS} & other.attrs.keys()
    ]
    texts = [
        text_of(holder, key)
        for holder in (*mappings, variable, dataset)
        for key in _TEXTS
        if re.search(r"\+?proj=|\+init=|\[|epsg:", text_of(holder, key), re.I)
    ]
    for each in (*texts, *mappings):
        with suppress(pyproj.exceptions.CRSError, KeyError, ValueError, TypeError):
            is_text = isinstance(each, str)
            system = pyproj.CRS(each) if is_text else pyproj.CRS.from_cf(_keys(each, x, y))
            if system.is_projected or system.is_derived:
                yield system


def factor_to_map(system: pyproj.CRS, axis: xr.DataArray) -> float:
    """What turns an axis's values into the units of ``system``, if it states other lengths."""
    if not system.is_projected or not text_of(axis, "units"):
        return 1.0
    return factor_to("m", axis) / system.axis_info[0].unit_conversion_factor


def _keys(mapping: Any, x: xr.DataArray, y: xr.DataArray) -> dict[str, Any]:
    """A grid mapping's keys as pyproj takes them."""
    keys = {key: value for key, value in mapping.attrs.items() if key not in _TEXTS}
    for key, others in _SYNONYMS.items():
        for other in others:
            if other in mapping.attrs:
                keys.setdefault(key, keys[other])
    # pyproj takes the hemisphere from the standard parallel, whose sign some files leave out.
    if keys.get("grid_mapping_name") == "polar_stereographic" and "standard_parallel" in keys:
        parallel = float(np.ravel(keys["standard_parallel"])[0])
        pole = float(keys.get("latitude_of_projection_origin", parallel))
        keys["standard_parallel"] = math.copysign(parallel, pole)
    # CF gives a false origin in the axes' units, where pyproj takes metres.
    for key, axis in (("false_easting", x), ("false_northing", y)):
        if keys.get(key):
            keys[key] = float(keys[key]) * factor_to("m", axis)
    return keys
