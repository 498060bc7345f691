"""Files laid out as the data centres serve them. All hold one flow, which grows through a day."""

import numpy as np
import pandas as pd
import pyproj
import pytest
import xarray as xr

from floe_env import FloeError, Scenario2D
from floe_env.files.gridded import flow_file

HOURS = np.array([0, 12, 24])
FIRST = pd.Timestamp("2019-05-01")
DATE_LINE, POLE = (179.9, 76.0), (-30.0, 89.8)
TOPAZ = "+proj=stere +lon_0=-45 +lat_0=90 +k=1 +R=6378273"


def flow(lon, lat, hours):
    """East + i·north of a turn about an axis through the equator."""
    lon, lat = np.radians(lon), np.radians(lat)
    return np.multiply.outer(1 + hours / 24, -np.sin(lat) * np.cos(lon) + 1j * np.sin(lon))


def clock(name, unit, epoch, dtype=float, **attrs):
    values = (FIRST - pd.Timestamp(epoch) + pd.to_timedelta(HOURS, "h")) / pd.Timedelta(1, unit)
    return name, np.array(values).astype(dtype), {"units": f"{unit} since {epoch}", **attrs}


def on_degrees(names, time, lon, lat, axes=("latitude", "longitude"), **attrs):
    values, dims = flow(lon, lat[:, None], HOURS), (time[0], *axes)
    parts = {names[0]: (dims, values.real, attrs), names[1]: (dims, values.imag, attrs)}
    return xr.Dataset(parts, {time[0]: time, axes[0]: lat, axes[1]: lon})


def packed(data):
    for variable in data.data_vars.values():
        variable.encoding = {"dtype": "i2", "scale_factor": 2e-4, "add_offset": 0.3}
        variable.encoding["_FillValue"] = -32767
    return data


def era5():
    time = clock("valid_time", "seconds", "1970-01-01", np.int64, calendar="proleptic_gregorian")
    grid = np.arange(0, 360, 1.0), np.arange(90, 60, -0.5)
    data = on_degrees(("u10", "v10"), time, *grid, units="m s**-1", standard_name="unknown")
    data["u100"], data["v100"] = 2 * data.u10, 2 * data.v10
    return data.assign_coords(number=0, expver=("valid_time", ["0001", "0001", "0005"]))


def older_era5():
    data = era5().drop_vars(["number", "expver"]).rename(valid_time="time")
    data["time"] = clock("time", "hours", "1900-01-01 00:00:00.0", np.int32, calendar="gregorian")
    final = data.time < data.time[-1]
    data = xr.concat([data.where(final), data.where(~final)], "expver").assign_coords(expver=[1, 5])
    return packed(data.transpose("time", "expver", ...).assign_coords(time=data.time))


def glorys():
    time = clock("time", "hours", "1950-01-01", np.float32, axis="T")
    grid = np.arange(-180, 180, 1, np.float32), np.arange(60, 90.1, 0.5, np.float32)
    data = on_degrees(("uo", "vo"), time, *grid, units="m s-1").expand_dims(depth=[0.494], axis=1)
    data["usi"], data["vsi"] = 0 * data.uo[:, 0], 0 * data.vo[:, 0]
    return packed(data.where(data.latitude > 65))


def hycom():
    time = clock("time", "hours", "2000-01-01 00:00:00")
    grid = np.arange(0, 360, 1.0), np.arange(70, 90.1, 0.4)
    data = packed(on_degrees(("water_u", "water_v"), time, *grid, ("lat", "lon"), units="m/s"))
    return data.assign(tau=("time", HOURS, {"units": "hours since analysis"}))


def topaz():
    axis, projection = np.arange(-18, 18, 0.25), pyproj.Proj(TOPAZ)
    lon, lat = projection(*np.meshgrid(1e5 * axis, 1e5 * axis), inverse=True)
    values = flow(lon, lat, HOURS) * np.exp(1j * np.radians(lon + 45))
    mapping = {"grid_mapping_name": "polar_stereographic", "latitude_of_projection_origin": 90.0}
    mapping |= {"straight_vertical_longitude_from_pole": -45.0, "earth_radius": 6378273.0}
    data = xr.Dataset(coords={name: (name, axis, {"units": "100  km"}) for name in "xy"})
    for name, part in zip("xy", (values.real, values.imag), strict=True):
        attrs = {"standard_name": f"sea_water_{name}_velocity", "grid_mapping": "stereographic"}
        data[f"v{name}o"] = ("time", "y", "x"), part, attrs
    data = packed(data).assign_coords(longitude=(("y", "x"), lon), latitude=(("y", "x"), lat))
    data["stereographic"] = (), 0, mapping | {"scale_factor_at_projection_origin": 1.0}
    return data.assign_coords(time=clock("time", "hours", "1950-1-1"))


def ncep():
    """A file for each component and period."""
    time, lat = clock("time", "hours", "1800-01-01 00:00:0.0"), np.arange(89.9, 60, -0.5)
    data = on_degrees(("uwnd", "vwnd"), time, np.arange(0, 360, 1.875), lat, ("lat", "lon"))
    return [data[[name]].isel(time=part) for name in ("vwnd", "uwnd") for part in ([0, 1], [2])]


def oscar():
    """Longitude first, on axes that are named apart from their values."""
    time = clock("time", "days", "1990-1-1", calendar="julian")
    data = on_degrees("uv", time, np.arange(20, 420, 1.0), np.arange(70, 90, 0.25), ("lat", "lon"))
    return data.transpose("time", "lon", "lat").rename_dims(lat="latitude", lon="longitude")


DOWNLOADS = {era5: "wind", older_era5: "wind", ncep: "wind"}
DOWNLOADS |= dict.fromkeys([glorys, hycom, topaz, oscar], "current")


def stored(parts, saved):
    parts = parts if isinstance(parts, list) else [parts]
    return [saved(part, f"{k}.nc", engine="h5netcdf") for k, part in enumerate(parts)]


def sea(centre, **flows):
    return Scenario2D(n_floes=1, centre=centre, length=2e5, start_date="2019-05-01 15:00", **flows)


@pytest.mark.parametrize("make", DOWNLOADS)
def test_a_download_serves_across_the_date_line_and_at_the_pole(make, saved):
    role, files = DOWNLOADS[make], stored(make(), saved)
    for centre in (DATE_LINE, POLE):
        scenario = sea(centre, **{role: files})
        points = scenario.origin + np.random.default_rng(0).uniform(0, 2e5, (100, 2))
        found = scenario.projection.turned_to_globe(scenario.flow(role, points, 3600), points)
        true = flow(*scenario.projection.to_degrees(points), 16)
        assert np.abs(found @ [1, 1j] - true).max() < 0.003


def test_components_in_files_of_their_own_must_match(saved):
    _, later_v, u, _ = stored(ncep(), saved)
    with pytest.raises(FloeError, match=r"the wind is in 1 file, .*2\.nc, and the other in 0"):
        sea(POLE, wind=u).flow("wind", [0, 0])
    with pytest.raises(FloeError, match=r"2\.nc with .*1\.nc: their time differs"):
        sea(POLE, wind=[u, later_v]).flow("wind", [0, 0])


def test_only_a_window_of_a_global_file_is_read(saved, monkeypatch):
    data, sizes, unpacked = era5(), [], flow_file.unpacked
    monkeypatch.setattr(
        flow_file, "unpacked", lambda part: sizes.append(part.size) or unpacked(part)
    )
    scenario = sea((0, 76), wind=stored(data, saved))
    scenario.flow("wind", scenario.middle)
    assert 0 < sum(sizes) < 0.02 * (data.u10.size + data.v10.size)
