"""Units, missing values, levels and dates, on a grid in the scenario's own coordinates."""

import pickle
import tracemalloc

import numpy as np
import pytest
import xarray as xr

from floe_env import FloeError, FloeWarning, Scenario2D
from floe_env.files.gridded import grid
from floe_env.ocean.field import flow_along, sample
from floe_env.runtime import shipping

SIDE = 50e3
DAY = 86_400.0
POINTS = np.random.default_rng(0).uniform(0, SIDE, (40, 2))


def by_day(speeds, since="2021-02-27", days=None, nodes=6, **time):
    """A flow along x that is the same everywhere."""
    axis = np.linspace(0, SIDE, nodes)
    u = np.multiply.outer(np.array(speeds, float), np.ones((nodes, nodes)))
    days = np.arange(len(speeds)) if days is None else days
    clock = ("time", days, {"units": f"days since {since}", **time})
    axes = ("time", "y", "x")
    return xr.Dataset({"u": (axes, u), "v": (axes, 0 * u)}, {"time": clock, "y": axis, "x": axis})


def box(**settings):
    return Scenario2D(n_floes=1, length=SIDE, **settings)


def speed(scenario, days=0.0, name="current"):
    found = scenario.flow(name, POINTS, days * DAY)[:, 0]
    assert np.ptp(found) < 1e-9
    return pytest.approx(found[0])


UNITS = {"km day-1": 1 / 86.4, "meter second-1": 1, "ms-1": 1, "M/S": 1, "cms-1": 0.01}
UNITS |= {"Knots": 1852 / 3600, "kts": 1852 / 3600, "kilometres per hr": 1 / 3.6, "mm s^-1": 1e-3}


@pytest.mark.parametrize("units", UNITS)
def test_any_spelling_of_a_speed_is_converted(units, saved):
    data = by_day([2.0])
    data.u.attrs["units"] = units
    data["x"] = ("x", data.x.values / 1e5, {"units": "100  km"})
    assert speed(box(current=saved(data))) == 2 * UNITS[units]


@pytest.mark.parametrize("units", ["s/m", "kg", "fast"])
def test_other_units_are_refused(units, saved):
    data = by_day([2.0])
    data.u.attrs["units"] = units
    with pytest.raises(FloeError, match=f"u is in '{units}'"):
        speed(box(current=saved(data)))


MARKS = {
    "NaN": (np.nan, {}),
    "never written": (9.97e36, {}),
    "missing_value": (-99.0, {"missing_value": -99.0}),
    "valid_range": (77.0, {"valid_range": [-5.0, 5.0]}),
    "valid_min": (-8.0, {"valid_min": -5.0}),
}


@pytest.mark.parametrize("mark", MARKS)
def test_land_takes_the_values_of_the_nearest_sea(mark, saved):
    data, (value, attrs) = by_day([0.2, 0.2]), MARKS[mark]
    data.u[:, :, 0] = 0.5
    data.u[:, :, 4:] = value
    data.u.attrs = attrs
    scenario = box(current=saved(data, encoding={"u": {"_FillValue": None}}))
    assert scenario.flow("current", [[36e3, 9e3], [49e3, 3e4]])[:, 0] == pytest.approx(0.2)
    assert scenario.replace(coast="current").land.bounds == pytest.approx((35e3, 0, SIDE, SIDE))


@pytest.mark.parametrize("limits", [np.int16([-500, 500]), np.float32([-0.5, 0.5])])
def test_the_valid_range_of_packed_values_is_packed_or_not_by_its_type(limits, saved):
    data = by_day([200]).astype(np.int16)
    data.u[:, 2] = 900
    data.u.attrs = {"scale_factor": 1e-3, "valid_range": limits}
    assert speed(box(current=saved(data))) == 0.2


def stacked(name, labels, **attrs):
    """Speeds of 1, 2, 3 and so on along one more axis."""
    parts = [by_day([1.0 + k] * 2) for k in range(len(labels))]
    return xr.concat(parts, name).assign_coords({name: (name, labels, attrs)})


def test_the_level_nearest_to_the_ice_is_taken_unless_another_is_given(saved):
    depths = saved(stacked("depth", [50.0, 10.0, 0.5]))
    assert speed(box(current=depths)) == 3
    assert speed(box(current={"file": depths, "level": 12})) == 2
    assert speed(box(wind=saved(stacked("height", [2, 10, 100]), "a.nc")), name="wind") == 2
    pressures = saved(stacked("level", [500, 850, 1000], units="millibars"), "b.nc")
    assert speed(box(wind=pressures), name="wind") == 3


def test_an_ensemble_gives_the_member_that_is_asked_for(saved):
    path = saved(stacked("number", [0, 1, 2]))
    with pytest.warns(FloeWarning, match="first of 3 members"):
        assert speed(box(current=path)) == 1
    assert speed(box(current={"file": path, "member": 2})) == 3


def test_final_and_early_versions_of_a_reanalysis_are_merged(saved):
    data = stacked("expver", [1, 5])
    data.u[0, 1] = data.u[1, 0] = np.nan
    assert speed(box(current=saved(data)), 0.5) == 1.5


def test_variables_can_be_named(saved):
    path = saved(by_day([0.3]).rename(u="utotal", v="vtotal"))
    assert speed(box(current={"file": path, "variables": ["utotal", "vtotal"]})) == 0.3


DATES = {
    "standard": ("2020-02-28", 2),
    "noleap": ("2020-02-28", 1),
    "360_day": ("2020-02-28", 3),
    "gregorian": ("2020-02-28T12:00:00+12:00", 2),
}


@pytest.mark.parametrize("calendar", DATES)
def test_a_date_finds_the_frame_of_that_name(calendar, saved):
    since, frame = DATES[calendar]
    path = saved(by_day(range(5), since, calendar=calendar))
    assert speed(box(current=path, start_date="2020-03-01"), 0.5) == frame + 0.5
    assert speed(box(current=path), 2.5) == 2.5


def test_an_epoch_in_the_julian_centuries_is_counted_as_cf_says(saved):
    # 1 January 1948 is hour 17,067,072 of the NCEP reanalysis.
    path = saved(by_day([0, 1], "1-1-1 00:00:0.0", days=17_067_072 / 24 + np.arange(2)))
    assert speed(box(current=path, start_date="1948-01-01 06:00")) == 0.25


def test_times_outside_the_file_warn_once_with_place_and_date(saved):
    path = saved(by_day([1, 2]))
    scenario = box(current=path, start_date="2021-02-26")
    with pytest.warns(FloeWarning, match=r"starts at time 86400 \(2021-02-27 00:00\).*\(5, 7\)"):
        assert scenario.flow("current", [5, 7])[0] == 1
    assert speed(scenario, 9) == 2


def test_files_are_joined_in_time_from_a_list_or_a_pattern(saved, tmp_path):
    late = saved(by_day([20, 30], "2021-03-01"), "part_a.nc", engine="h5netcdf")
    early = saved(by_day([0, 1, 2]), "part_b.nc")
    last = saved(by_day([40], "2021-03-03").squeeze("time"), "part_c.nc")
    for files in ([late, early, last], tmp_path / "part_*.nc"):
        scenario = box(current=files)
        assert [speed(scenario, day) for day in (0.5, 1.5, 3.5)] == [0.5, 10.5, 35]
    with pytest.warns(FloeWarning, match="hours lie between"):
        speed(box(current=[early, saved(by_day([1, 1], "2021-04-01"))]))
    with pytest.raises(FloeError, match="different grids"):
        speed(box(current=[early, saved(by_day([1, 1], "2021-03-02", nodes=5))]))


def test_a_file_that_is_written_again_is_read_again(saved):
    scenario = box(current=saved(by_day([1.0]), engine="h5netcdf"))
    assert speed(scenario) == 1
    saved(by_day([2.0, 2.0]), engine="h5netcdf")
    assert speed(scenario) == 2


def test_a_long_file_is_never_held_whole(saved, monkeypatch):
    monkeypatch.setattr(grid, "_BLOCK_FRAMES", 10)
    monkeypatch.setattr(grid, "_KEPT_BYTES", 2**19)
    scenario = box(current=saved(by_day(np.arange(400.0), nodes=40)))
    days = np.random.default_rng(0).uniform(0, 399, len(POINTS))
    speed(scenario)
    tracemalloc.start()
    found = scenario.flow("current", POINTS, days * DAY)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert found[:, 0] == pytest.approx(days)
    assert peak < 400 * 40 * 40 * 16 / 3


def test_each_leg_of_a_run_gets_a_field_for_all_its_steps(saved, monkeypatch):
    monkeypatch.setattr(grid, "_BLOCK_FRAMES", 3)
    scenario = box(current=saved(by_day(np.arange(20.0) ** 2)), dt=0.7 * DAY)
    clocks, legs = np.array([0.2, 1.5]) * DAY, 0
    for steps, current, _ in pickle.loads(pickle.dumps(scenario.flows())).legs(clocks, 30):
        legs += 1
        for _ in range(steps):
            true = np.interp(clocks / DAY, np.arange(20), np.arange(20) ** 2)
            assert sample(current, POINTS[:2, None], clocks)[:, 0, 0] == pytest.approx(true)
            clocks = clocks + scenario.dt
    assert legs > 3
    assert clocks[0] == pytest.approx(21.2 * DAY)


def test_an_uneven_periodic_grid_is_interpolated_about_its_origin(saved):
    rng = np.random.default_rng(2)
    data = by_day([0, 0], nodes=12).assign_coords(x=-3e4 + SIDE * np.linspace(0, 1, 12) ** 3)
    data.u.values[:] = rng.normal(size=data.u.shape)
    scenario = box(current=saved(data), origin=(-3e4, 0), periodic=True)
    x, y = (POINTS + scenario.origin).T.copy()
    true = data.u.interp(x=("point", x), y=("point", y), time=0.25)
    u, v = np.empty((2, len(x)))
    flow_along(scenario.flows().during(0, DAY)[0], x + SIDE, y - 2 * SIDE, DAY / 4, u, v)
    np.testing.assert_allclose(u, true, atol=1e-10)
    found = scenario.flow("current", np.column_stack([x - SIDE, y]), DAY / 4)
    np.testing.assert_allclose(found[:, 0], true, atol=1e-10)


def test_forcing_travels_to_a_worker_without_the_disk(saved, tmp_path, monkeypatch):
    monkeypatch.setattr(shipping, "_ARRIVED", {})
    files = saved(by_day([1, 2]), "a.nc"), saved(by_day([3, 4], "2021-03-01"), "b.nc")
    scenario = box(current=tmp_path / "?.nc")
    sent = shipping.pack_with_files(lambda: scenario)
    for path in files:
        path.unlink()
    assert speed(pickle.loads(sent)(), 1.5) == 2.5
