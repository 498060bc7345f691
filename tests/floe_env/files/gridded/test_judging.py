"""Files that would give a wrong flow in silence, if they were taken at their word."""

from contextlib import nullcontext

import h5py
import numpy as np
import pyproj
import pytest
import xarray as xr

from floe_env import FloeError, FloeWarning, Scenario2D

HOUR = 3600.0
PLANE = "+proj=stere +lat_0=-90 +lat_ts=-71 +lon_0=10 +datum=WGS84"
PLACE = (-40.0, -70.0)


def eastward(speeds, hours=None, names=("u10", "v10"), **time):
    hours = 6.0 * np.arange(len(speeds)) if hours is None else hours
    u = np.multiply.outer(np.array(speeds, float), np.ones((9, 11)))
    axes, clock = ("time", "lat", "lon"), {"units": "hours since 2018-09-01", **time}
    grid = {"lat": np.linspace(-72, -68, 9), "lon": np.linspace(-45, -35, 11)}
    parts = {names[0]: (axes, u), names[1]: (axes, 0 * u)}
    return xr.Dataset(parts, grid | {"time": ("time", np.array(hours, float), clock)})


def box(**settings):
    return Scenario2D(n_floes=1, centre=PLACE, length=1e5, **settings)


def felt(path, hours=0.0, role="wind", start_date="2018-09-01"):
    """East + i·north in the middle of the box."""
    scenario = box(**{role: path}, start_date=start_date)
    flow = scenario.flow(role, scenario.middle, hours * HOUR)
    return pytest.approx(scenario.projection.turned_to_globe(flow, scenario.middle) @ (1, 1j), 2e-3)


def test_a_hole_in_time_warns_only_the_runs_that_fall_in_it(saved):
    path = saved(eastward(range(8), [0, 6, 12, 18, 96, 102, 108, 114]))
    assert [felt(path, hours) for hours in (18, 99)] == [3, 4.5]
    with pytest.warns(FloeWarning, match=r"flow\.nc has a hole .*09-01 18:00.*09-05 00:00"):
        felt(path, 50)
    with pytest.warns(FloeWarning, match="hole"):
        list(box(wind=path, dt=60.0).flows().legs(0.0, 110 * 60))


@pytest.mark.parametrize("hours", [[0, 1, 2, 3, 6, 9, 12, 24, 36, 48], [0, 24, 120]])
def test_a_forecast_that_thins_out_and_key_frames_have_no_hole(hours, saved):
    assert felt(saved(eastward(np.array(hours) / 10, hours)), 30) == 3


def test_unmarked_missing_values_are_left_out(saved):
    data = eastward([4, 5, 8])
    data.u10[0, 4, 5] = -99.0
    with pytest.warns(FloeWarning, match=r"flow\.nc: .* Its -99 is taken for a missing value"):
        assert abs(felt(saved(data)).expected - 4) < 0.1
    data = eastward([4, -99.9, 10], [0, 2, 6])
    with pytest.warns(FloeWarning) as caught:
        assert felt(saved(data), 2) == 6
    assert "on 2018-09-01 02:00, so the frames beside it stand in" in str(caught[-1].message)


def test_a_current_in_unstated_centimetres_warns_every_run(saved):
    path = saved(eastward([20, 30], names=("uo", "vo")))
    for _ in range(2):
        with pytest.warns(FloeWarning, match="reaches 30 m/s.* Correct its units"):
            assert felt(path, role="current") == 20


def forecast(kind):
    """Speeds of 1, 2 and 3 that hold at 9, 15 and 21 o'clock."""
    made, period = "forecast_reference_time", {"standard_name": "forecast_period", "units": "min"}
    data = eastward([1, 2, 3], standard_name=made)
    if kind == "one period":
        return data.assign_coords(lead=((), 540, period))
    if kind == "its own valid times":
        data = eastward([1, 2, 3], [9, 15, 21], standard_name="time")
        return data.assign_coords(lead=((), 540, period))
    steps = data.rename(time="lead").assign_coords(lead=("lead", [360, 720, 1080], period))
    return steps.assign_coords(time=((), 3.0, data.time.attrs))


@pytest.mark.parametrize("kind", ["one period", "one reference time", "its own valid times"])
def test_a_forecast_holds_at_its_reference_time_plus_its_period(kind, saved):
    assert felt(saved(forecast(kind)), 12) == 1.5


@pytest.mark.parametrize("label", [0, 12, 24])
def test_a_mean_holds_in_the_middle_of_its_bounds_and_covers_them(label, saved):
    days = 24.0 * np.arange(3)
    data = eastward([2, 4, 8], days + label, bounds="ends")
    path = saved(data.assign(ends=(("time", "side"), np.column_stack([days, days + 24]))))
    assert [felt(path, hours) for hours in (0, 36, 48, 72)] == [2, 4, 6, 8]
    assert felt(path, 36 - label, start_date=None) == 4


def levels(values, **attrs):
    parts = [eastward([1.0 + k], names="uv") for k in range(len(values))]
    return xr.concat(parts, "lev").assign_coords(lev=("lev", values, attrs))


@pytest.mark.parametrize(
    ("data", "speed", "warning"),
    [
        (levels([0.2, 0.9, 0.995]), 3, None),
        (levels([1, 2, 3], positive="up"), 1, None),
        (levels([1e5, 85e3, 5e4], units="Pa"), 1, None),
        (levels([0.002, 0.01, 0.1], units="km"), 2, None),
        (levels([8, 10, 60]), 3, "only numbers a model's levels, so 60"),
        (levels([500, 850], units="hPa"), 2, "lev = 850 hPa, a level far from the ice"),
        (levels([700], units="hPa").squeeze("lev"), 1, "far from the ice"),
    ],
)
def test_the_level_next_to_the_ice_is_taken_or_a_warning_says_why_not(data, speed, warning, saved):
    with pytest.warns(FloeWarning, match=warning) if warning else nullcontext():
        assert felt(saved(data)) == speed
    if data.lev.size > 1:
        assert felt({"file": saved(data), "level": float(data.lev[0])}) == 1


def along_x(**attrs):
    """5 m/s along the x of a polar grid, which at 40°W points 50° to the right of east."""
    plane = pyproj.Proj(PLANE)
    x, y = (
        middle + np.linspace(-2e5, 2e5, n) for middle, n in zip(plane(*PLACE), (9, 11), strict=True)
    )
    lon, lat = plane(*np.meshgrid(x, y), inverse=True)
    data = xr.Dataset({"u": (("y", "x"), 0 * lon + 5, attrs), "v": (("y", "x"), 0 * lon)})
    return data.assign_coords(x=x, y=y, lon=(("y", "x"), lon), lat=(("y", "x"), lat))


ALONG_X, BACK = 5 * np.exp(-1j * np.radians(50)), slice(None, None, -1)
ORDERS = {
    "as made": lambda data: data,
    "x descends": lambda data: data.isel(x=BACK),
    "both descend": lambda data: data.isel(x=BACK, y=BACK),
    "transposed": lambda data: data.transpose().isel(x=BACK),
    "transposed, with no axes": lambda data: data.drop_vars(["x", "y"]).transpose(),
}


@pytest.mark.parametrize("order", ORDERS)
def test_components_follow_the_grid_whatever_its_order(order, saved):
    assert felt(saved(ORDERS[order](along_x(long_name="x wind")))) == ALONG_X


def test_zonal_on_a_curved_grid_is_a_guess(saved):
    with pytest.warns(FloeWarning, match='"zonal".* Give components'):
        assert felt(saved(along_x(long_name="Zonal wind"))) == ALONG_X


def test_a_polar_mapping_may_have_the_current_keys_of_cf(saved):
    keys = {"grid_mapping_name": "polar_stereographic", "latitude_of_projection_origin": -90.0}
    keys |= {"standard_parallel": 71.0, "longitude_of_projection_origin": 10.0}
    data = along_x(grid_mapping="map: x y").drop_vars(["lon", "lat"]).assign(map=((), 0, keys))
    assert felt(saved(data)) == ALONG_X


def test_a_compression_that_cannot_be_read_is_named(saved):
    path = saved(eastward([1]).drop_vars("u10"), engine="h5netcdf")
    with h5py.File(path, "r+") as file:
        shape, unknown = (1, 9, 11), {"compression": 32013, "allow_unknown_filter": True}
        u = file.create_dataset("u10", shape, float, chunks=shape, **unknown)
        u.id.write_direct_chunk((0, 0, 0), b"squeezed")
        for axis, name in zip(u.dims, ("time", "lat", "lon"), strict=True):
            axis.attach_scale(file[name])
    with pytest.raises(FloeError, match="u10 is compressed with ZFP"):
        felt(path)


def test_still_water_is_land_where_a_file_marks_none(saved):
    data = eastward([0.2, 0.3], names=("uo", "vo"))
    with pytest.warns(FloeWarning, match="finds no land"):
        assert box(current=saved(data), coast="current").land.is_empty
    data.uo[:, :, 6:] = 0.0
    scenario = box(current=saved(data), coast="current")
    points = scenario.projection.to_plane([-39.6, -39.4], -70)
    assert scenario.on_land(points).tolist() == [False, True]
    offshore = scenario.replace(centre=(-44, -70), length=2e4)
    assert offshore.land.is_empty
