"""The drift field on a grid: as a CF data set, in a NetCDF or GeoTIFF file, and on maps."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np

from filters.drift.covariance import DAY, KM
from filters.drift.estimation import Estimates
from filters.drift.evidence import as_pairs
from filters.drift.field import DriftField
from filters.drift.problem import IceProblem
from filters.drift.timeline import Schedule
from floe_env.errors import FloeError
from floe_env.files.netcdf import COORDINATES, HdfFile, provenance_attributes
from floe_env.files.units import factor
from floe_env.ocean.projection import Projection, as_complex, projection_of
from floe_env.physics.trajectory import Trajectory
from floe_env.runtime import limits
from floe_env.runtime.arrays import Array, Mask
from floe_env.runtime.atomic import PathArg, atomic_path, check_writable
from floe_env.runtime.progress import progress_bar
from floe_env.runtime.threads import in_parallel, thread_count

FORMAT, VERSION = "floe-env drift field", 1
# Each variable's unit, its long name, and its standard name where CF has one.
_VARIABLES = {
    "u": ("m s-1", "eastward drift", "eastward_sea_ice_velocity"),
    "v": ("m s-1", "northward drift", "northward_sea_ice_velocity"),
    "divergence": ("s-1", "du/dx + dv/dy", "divergence_of_sea_ice_velocity"),
    "shear": ("s-1", "sqrt((du/dx - dv/dy)^2 + (du/dy + dv/dx)^2)", None),
    "vorticity": ("s-1", "dv/dx - du/dy", None),
}
_NAMES = [*_VARIABLES, *(f"{name}_spread" for name in _VARIABLES)]
_NETCDF, _GEOTIFF = (".nc", ".nc4"), (".tif", ".tiff")
_USUAL_CELL, _MOST_BANDS, _SECONDS_PER_FRAME = 10 * KM, 65_535, 0.05
_REMEDY = "Use a larger cell, a longer clock, or a period with --from and --until."


def _cell_size(given: Any) -> float:
    """Metres, from "10km", "500 m" or a number of metres."""
    if isinstance(given, str):
        if (length := factor(given, "m") or factor(f"{given} m", "m")) is None:
            raise FloeError(f"cell cannot be {given!r:.40}. Give a length, such as 10km or 500m.")
        given = length
    return _USUAL_CELL if given is None else limits.check_number("cell", given)


def _is_geotiff(path: PathArg) -> bool:
    ending = check_writable(path).suffix.lower()
    if ending not in (*_NETCDF, *_GEOTIFF):
        raise FloeError(f"Cannot write a field to {path}. End its name in .nc or .tif.")
    return ending in _GEOTIFF


class FieldGrid:
    """The times of a field and the side of its cells, checked before any work is done."""

    def __init__(
        self, problems: Sequence[IceProblem], plan: Schedule, cell: Any, path: PathArg | None
    ) -> None:
        self.cell, self.window, self.epoch = _cell_size(cell), plan.clock or DAY, plan.epoch
        first, last = np.transpose([problem.timeline.time[[0, -1]] for problem in problems])
        self.times = np.unique(plan.ticks(first, last, self.window)[0])
        if not len(self.times):
            raise FloeError("The tracks span no midnight, so a daily field is empty. Give a clock.")
        # Outliers are not known yet, and must not count.
        self.cells_in(np.quantile(problems[0].seen.position, [0.05, 0.95], axis=0))
        if path is not None and _is_geotiff(path) and len(self.times) * len(_NAMES) > _MOST_BANDS:
            raise FloeError(
                f"A GeoTIFF holds {_MOST_BANDS:,} bands. Write .nc, or use a longer clock."
            )

    def cells_in(self, bounds: Array) -> list[Array]:
        """The x and the y of the centres that cover a box, which is given by two corners."""
        low, high = np.floor(bounds / self.cell)
        size = 8 * len(_NAMES) * len(self.times) * np.prod(high - low + 1)
        limits.check_size("The field", size, _REMEDY)
        return [(np.arange(*ends) + 0.5) * self.cell for ends in zip(low, high + 1, strict=True)]


def gridded(
    regions: Sequence[Estimates], grid: FieldGrid, labels: Trajectory, progress: bool
) -> Any:
    """The field as an ``xarray.Dataset`` with times as numbers, and the labels' provenance."""
    times, cell, projection = grid.times, grid.cell, projection_of(str(labels.crs))
    field = DriftField(regions, grid.window, grid.epoch)
    x, y = grid.cells_in(field.bounds())
    centres = np.stack(np.meshgrid(x, y), axis=-1)
    at_sea = ~_on_land(regions, projection, centres, cell)
    points = centres[at_sea]
    # From the plane's axes and metres to east and north on the Earth.
    scale = np.sqrt(np.prod(projection.scale_range(points), axis=0))
    to_globe = np.exp(-1j * projection.bearing(points)) / scale
    values = np.full((len(_NAMES), len(times), len(y), len(x)), np.nan, np.float32)

    def fill(first: int, last: int) -> None:
        for frame in frames[first:last]:
            (flow, by_x, by_y), variance = field.at(as_complex(points), times[frame])
            turning, rates = by_x - 1j * by_y, np.sqrt(variance[1] + variance[2])
            means = *as_pairs(flow * to_globe).T, turning.real, abs(by_x + 1j * by_y), turning.imag
            spreads = *[np.sqrt(variance[0]) / scale] * 2, *[rates] * 3
            values[:, frame, at_sea] = [*means, *spreads]

    with progress_bar("The field", len(times), progress) as show:
        for start in range(0, len(times), at_once := 4 * thread_count()):
            frames = range(len(times))[start : start + at_once]
            in_parallel(fill, len(frames), len(frames) * _SECONDS_PER_FRAME)
            show(frames.stop)
    data = _dataset(values, times, grid.window, centres, labels)
    return data.assign_attrs(cell=cell)


def _on_land(regions: Sequence[Estimates], plane: Projection, centres: Array, cell: float) -> Mask:
    """By the scenario's coast. Without one it is the world's, unless many floes lie on that."""
    from floe_env.drawing.maps.coastline import is_on_land, outlines_in
    from floe_env.drawing.maps.view import View

    if (scenario := regions[0].problem.scenario).coast is not None:
        return scenario.on_land(centres)
    shores = outlines_in(View(plane, centres[0, 0] - cell, centres[-1, -1] + cell))
    seen = regions[0].problem.seen.position
    if is_on_land(seen[:: 1 + len(seen) // 200], shores).mean() > 0.25:
        shores = []
    return is_on_land(centres.reshape(-1, 2), shores).reshape(centres.shape[:2])


def _dataset(values: Any, times: Array, window: float, centres: Array, labels: Trajectory) -> Any:
    import xarray as xr

    variables: dict[str, Any] = {}
    for name, each in zip(_NAMES, values, strict=True):
        unit, meaning, standard = _VARIABLES[name.removesuffix("_spread")]
        if name in _VARIABLES:
            attributes = {"long_name": meaning if len(name) == 1 else f"{name}, {meaning}"}
            attributes["ancillary_variables"] = f"{name}_spread"
        else:
            attributes = {"long_name": f"standard deviation of {name.removesuffix('_spread')}"}
            standard = standard and f"{standard} standard_error"
        attributes |= {"standard_name": standard} if standard else {}
        attributes |= {"units": unit, "cell_methods": "time: mean", "grid_mapping": "crs"}
        variables[name] = ("time", "y", "x"), each, attributes | {"coordinates": "lat lon"}
    start = labels.start_date or "1970-01-01T00:00:00"
    clock = {"units": f"seconds since {start}", "calendar": "standard", "bounds": "time_bounds"}
    variables["time"] = "time", times, {"standard_name": "time", "axis": "T", **clock}
    variables["time_bounds"] = ("time", "ends"), times[:, None] + [-window / 2, window / 2]
    for name, axis in (("x", centres[0, :, 0]), ("y", centres[:, 0, 1])):
        variables[name] = name, axis, COORDINATES[name] | {"axis": name.upper()}
    lon, lat = projection_of(str(labels.crs)).to_degrees(centres)
    variables["lon"] = ("y", "x"), lon, COORDINATES["lon"]
    variables["lat"] = ("y", "x"), lat, COORDINATES["lat"]
    variables["crs"] = (), np.int32(0), _grid_mapping(str(labels.crs))
    about = {"Conventions": "CF-1.8", "title": "Sea-ice drift and deformation"}
    about["history"] = "Made by floe track"
    provenance = provenance_attributes(labels.relabelled(scenario=None), FORMAT, VERSION)
    return xr.Dataset(variables, attrs=about | provenance)


def _grid_mapping(crs: str) -> dict[str, Any]:
    import pyproj

    found = pyproj.CRS.from_user_input(crs).to_cf()
    if found.get("grid_mapping_name") == "polar_stereographic":
        pole = 90.0 if found.get("standard_parallel", 90) > 0 else -90.0
        found.setdefault("latitude_of_projection_origin", pole)
    # CF wants these names all or none, and a PROJ string has none.
    return {k: v for k, v in found.items() if k == "grid_mapping_name" or k[-5:] != "_name"}


def write_field(path: PathArg, data: Any) -> None:
    """``data`` is from ``gridded``."""
    with atomic_path(path) as scratch:
        (_write_geotiff if _is_geotiff(path) else _write_netcdf)(scratch, data)


def _write_netcdf(path: Path, data: Any) -> None:
    with closing(HdfFile(path)) as hdf:
        hdf.file.dimensions = dict(data.sizes)
        hdf.file.attrs.update(data.attrs)
        for name, each in data.variables.items():
            frames = {"chunks": (1, *each.shape[1:]), "compression": "gzip", "fillvalue": np.nan}
            layout = frames if name in _NAMES else {}
            stored = hdf.file.create_variable(name, each.dims, data=each.values, **layout)
            stored.attrs.update(each.attrs)


def _write_geotiff(path: Path, data: Any) -> None:
    """A band for each variable at each time, named for both. North is up."""
    import xarray as xr
    from rasterio.io import MemoryFile
    from rasterio.transform import Affine

    dates = np.datetime_as_string(xr.decode_cf(data[["time", "time_bounds"]]).time.values, "s")
    cell, x, y = data.attrs["cell"], data.x.values, data.y.values
    layout = {"width": len(x), "height": len(y), "count": len(dates) * len(_NAMES)}
    layout["transform"] = Affine(cell, 0, x[0] - cell / 2, 0, -cell, y[-1] + cell / 2)
    coding = {"dtype": "float32", "nodata": np.nan, "compress": "deflate", "interleave": "band"}
    # GDAL may pass over a full disk in silence, so Python writes the file.
    with MemoryFile() as memory:
        with memory.open(driver="GTiff", crs=data["crs"].crs_wkt, **layout, **coding) as raster:
            raster.update_tags(**data.attrs)
            for band, (frame, index) in enumerate(np.ndindex(len(dates), len(_NAMES)), start=1):
                name = _NAMES[index]
                raster.write(data.variables[name].values[frame, ::-1], band)
                raster.set_band_description(band, f"{name} {dates[frame]}")
                raster.set_band_unit(band, data.variables[name].attrs["units"])
                raster.update_tags(band, variable=name, time=dates[frame])
        path.write_bytes(memory.getbuffer())
