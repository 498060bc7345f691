"""What a file's metadata say of its grid, and of the way that its components point."""

from __future__ import annotations

import re
from typing import TYPE_CHECKING

import numpy as np

from floe_env.errors import FloeError
from floe_env.files.cf import complete, factor_to, labels_of, text_of, unpacked
from floe_env.files.grid_mapping import factor_to_map, stated_systems
from floe_env.files.gridded.flow_file import FlowFile
from floe_env.files.gridded.layouts import Axis, Curvilinear, Layout, Rectilinear
from floe_env.ocean.projection import Region, transform_between
from floe_env.runtime.arrays import Array

if TYPE_CHECKING:
    import pyproj

# A projection is believed unless the file's own degrees lie more than this many cells from it.
_AGREEMENT = 2.0
# A grid that spans less of the box than this is taken for one in the wrong units.
_LEAST_COVER = 0.02


def layout_of(source: FlowFile, region: Region, placed_by: str | None) -> Layout:
    given = source.coordinates
    has_axes, has_degrees = {"x", "y"} <= given.keys(), {"lon", "lat"} <= given.keys()
    if placed_by and not has_degrees:
        raise FloeError("it has no longitudes and latitudes. Leave out placed_by.")
    if region.crs is None:
        if not has_axes:
            units = text_of(given["lon"], "units") or "degrees"
            raise FloeError(
                f"its grid is in longitude and latitude ({units}), but the scenario is not on "
                "the globe. Give the scenario a centre or a crs."
            )
        return _plain(source, region)
    if has_degrees and given["lon"].ndim == given["lat"].ndim == 1:
        return _degree_grid(source, region)
    curved = _curvilinear_degrees(source) if has_degrees else None
    if has_axes and not placed_by:
        for system in stated_systems(source.dataset, source.u, given["x"], given["y"]):
            layout = _projected(source, region, system)
            if curved is None or _agrees(layout, region, *curved):
                return layout
    if curved is not None:
        return Curvilinear(region, *curved, source.descends(source.plane[1]))
    if mapping := text_of(source.u, "grid_mapping"):
        raise FloeError(
            f"its grid mapping {mapping!r:.40} is absent or cannot be read. Give it the "
            "attributes that CF asks for, or add longitude and latitude."
        )
    return _plain(source, region)


def points_east(source: FlowFile, layout: Layout, region: Region, stated: str | None) -> bool:
    """Whether the components are east and north, and not along the grid's axes."""
    if region.crs is None:
        return False
    if "lon" in source.coordinates and source.coordinates["lon"].ndim == 1:
        return True
    if stated is not None:
        return stated == "east-north"
    if (relative := text_of(source.u, "GRIB_uvRelativeToGrid")) in ("0", "1"):
        return relative == "0"
    for words in (
        text_of(source.u, "standard_name"),
        text_of(source.u, "long_name"),
        source.u.name,
    ):
        if re.search(r"(^|[\W_])(x|xi|grid)($|[\W_])", str(words).lower()):
            return False
        if re.search(r"east|^uas$|^water_u$", str(words).lower()):
            return True
    if "zonal" in f"{source.u.name} {text_of(source.u, 'long_name')}".lower():
        source.caveats.append(
            f'{source.u.name} is called "zonal", which models say of their own x as well as of '
            'east. That it points along x is a guess. Give components = "east-north" or "grid".'
        )
        return False
    curved = isinstance(layout, Curvilinear)
    if curved or not (
        "u" in labels_of(source.u) or (isinstance(layout, Rectilinear) and layout.plain)
    ):
        source.caveats.append(
            f"Nothing says which way {source.u.name} points, so it is taken to point "
            f'{"east" if curved else "along x"}. Give components = "east-north" or "grid".'
        )
    return curved


def _plain(source: FlowFile, region: Region) -> Rectilinear:
    axes, size = [], region.high - region.low
    for name, low, extent in (("x", region.low.real, size.real), ("y", region.low.imag, size.imag)):
        variable = source.coordinates[name]
        axis = Axis.of(name, complete(variable) * factor_to("m", variable))
        first, last, high = axis.values[0], axis.values[-1], low + extent
        # Values at cell centres stop short of the edges, so one spacing may be missing.
        tolerance = 1.001 * np.diff(axis.values)
        whole = first <= low + tolerance[0] and last >= high - tolerance[-1]
        share = (min(last, high) - max(first, low)) / extent
        if not whole and (region.periodic or share < _LEAST_COVER):
            raise FloeError(
                f"{name} runs from {first:g} to {last:g}, but the box from {low:g} to {high:g}. "
                "Shift or extend the grid so that it covers the box."
            )
        axes.append(axis.joined_up(extent) if region.periodic else axis)
    return Rectilinear(region, axes[0], axes[1])


def _degree_grid(source: FlowFile, region: Region) -> Rectilinear:
    lon = Axis.of_longitudes(complete(source.coordinates["lon"]))
    lat = Axis.of("latitude", complete(source.coordinates["lat"]))
    if np.abs(lat.values).max() > 90.001:
        raise FloeError(f"its latitudes reach {np.abs(lat.values).max():g}. Give them in degrees.")
    if lon.order[0] == lon.order[-1]:
        lat = lat.to_poles()
    return Rectilinear(region, lon, lat, lambda x, y: (x, y), lambda x, y: (_near(x, lon), y))


def _near(longitude: Array, axis: Axis) -> Array:
    """The same meridians, numbered within half a turn of the axis's middle."""
    west = (axis.values[0] + axis.values[-1]) / 2 - 180
    return west + (longitude - west) % 360


def _curvilinear_degrees(source: FlowFile) -> tuple[Array, Array]:
    import xarray as xr

    both = xr.broadcast(source.coordinates["lon"], source.coordinates["lat"])
    lon, lat = (
        unpacked(array.assign_attrs(source.coordinates[name].attrs).transpose(*source.plane))
        for name, array in zip(("lon", "lat"), both, strict=True)
    )
    return lon, np.where(np.abs(lat) <= 90.001, lat, np.nan)


def _projected(source: FlowFile, region: Region, system: pyproj.CRS) -> Rectilinear:
    rotated = not system.is_projected
    globe = system.source_crs if rotated else system.geodetic_crs
    forward, given = transform_between(globe, system), source.coordinates
    axes = [Axis.of(k, complete(given[k]) * factor_to_map(system, given[k])) for k in "xy"]

    def from_degrees(lon: Array, lat: Array) -> tuple[Array, Array]:
        x, y = forward(lon, lat)
        return (_near(x, axes[0]) if rotated else x), y

    return Rectilinear(region, axes[0], axes[1], transform_between(system, globe), from_degrees)


def _agrees(layout: Rectilinear, region: Region, lon: Array, lat: Array) -> bool:
    row, column = np.meshgrid(*(np.linspace(0, size - 1, 5).round() for size in lon.shape))
    node = layout.rows[row.astype(np.intp)], layout.columns[column.astype(np.intp)]
    here = layout.positions(row, column)
    miss = np.abs(region.to_plane(lon[node], lat[node]) - here)
    close = miss <= _AGREEMENT * np.abs(layout.positions(row, column + 1) - here)
    return bool(close.mean() > 0.5 * np.isfinite(lon[node] + lat[node]).mean())
