"""DataFrames, xarray objects and other people's NetCDF files."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from floe_env import FloeError, FloeWarning, Trajectory
from floe_env.files import read_tracks

TIME = np.array([0.0, 60.0, 180.0])
X = np.array([[1.5, 40.0], [2.5, np.nan], [3.5, 38.0]])
NAMES = ["west", "east"]
EXPECTED = Trajectory(TIME, X[None], names=tuple(NAMES))
DATED = replace(EXPECTED, start_date="2024-03-01T00:00:00")
DATES = pd.Timestamp("2024-03-01") + pd.to_timedelta(TIME, "s")
LONG = pd.DataFrame({"time": TIME.repeat(2), "floe": NAMES * 3, "x": X.ravel()})
ARRAY = xr.DataArray(X, {"time": TIME, "floe": NAMES})

SAME = {
    "long": LONG,
    "shuffled": LONG.sample(frac=1, random_state=0),
    "indexed": LONG.set_index(["time", "floe"]),
    "series": LONG.set_index(["time", "floe"]).x,
    "nullable": LONG.convert_dtypes(),
    "categories": LONG.astype({"floe": "category"}),
    "text": LONG.astype(str),
    "durations": LONG.assign(time=pd.to_timedelta(LONG.time, "s")),
    "pivot": LONG.pivot(index="time", columns="floe", values="x"),
    "pivot with levels": LONG.pivot(index="time", columns="floe"),
    "bare index": pd.DataFrame(X, TIME, NAMES),
    "array": ARRAY,
    "array with any name": ARRAY.rename("measured").T,
    "dataset": ARRAY.to_dataset(name="position"),
    "dataset with other names": ARRAY.rename(time="t", floe="glider").to_dataset(name="x"),
    "variable for each floe": ARRAY.to_dataset(dim="floe"),
    "list of observations": xr.Dataset({name: ("obs", LONG[name].to_numpy()) for name in LONG}),
    "padded trajectories": xr.Dataset(
        {
            "time": (("trajectory", "obs"), [[0, 60, 180], [0, 180, np.nan]]),
            "x": (("trajectory", "obs"), [[1.5, 2.5, 3.5], [40, 38, np.nan]]),
        },
        {"trajectory": NAMES},
    ),
}


@pytest.mark.parametrize("source", SAME.values(), ids=SAME)
def test_objects_agree_and_are_left_alone(assert_same, source):
    before = source.copy(deep=True)
    assert_same(read_tracks(source), EXPECTED)
    assert source.equals(before)


@pytest.mark.parametrize(
    "source",
    [
        LONG.assign(time=DATES.repeat(2)),
        pd.DataFrame(X, DATES, NAMES),
        ARRAY.assign_coords(time=DATES),
    ],
)
def test_dates(assert_same, source):
    assert_same(read_tracks(source), DATED)


def test_floes_with_no_labels_are_numbered(assert_same):
    bare = xr.DataArray(X, {"time": TIME}, ("time", "n"))
    for source in (bare, pd.DataFrame(X, TIME)):
        assert_same(read_tracks(source), replace(EXPECTED, names=None))


def test_vectors_in_two_dimensions():
    position = np.arange(18.0).reshape(3, 3, 2)
    dims = ("time", "floe", "xy")
    data = xr.Dataset({"position": (dims, position), "velocity": (dims, -position)}, {"time": TIME})
    tracks = read_tracks(data)
    np.testing.assert_equal(tracks.position[0], position)
    np.testing.assert_equal(tracks.velocity[0], -position)


@pytest.mark.parametrize("engine", ["scipy", "h5netcdf"])
def test_other_peoples_netcdf(tmp_path, assert_same, engine):
    data = xr.Dataset({"Ort": ARRAY.assign_coords(time=DATES), "depth": ("level", [1.0, 2.0])})
    path = tmp_path / "buoys.cdf"
    data.to_netcdf(path, engine=engine, encoding={"Ort": {"_FillValue": -999}})
    tracks = read_tracks(path, columns="x=Ort")
    assert_same(tracks, DATED)
    assert tracks.attributes["notes"] == ["Did not use 1 variable: 'depth'."]
    with pytest.raises(FloeError, match=r"no times and positions among .*'Ort'"):
        read_tracks(path)
    path.write_bytes(path.read_bytes()[:200])
    with pytest.raises(FloeError, match="cut short or damaged"):
        read_tracks(path)


def test_other_units_are_pointed_out():
    with pytest.warns(FloeWarning, match="not converted from km"):
        read_tracks(ARRAY.assign_attrs(units="km"))


def test_rows_of_a_frame_count_from_zero():
    with pytest.raises(FloeError, match="The DataFrame, row 4: the time is missing"):
        read_tracks(LONG.assign(time=[0, 0, 1, 1, None, 2]))
    with pytest.raises(FloeError, match="no rows"):
        read_tracks(LONG[:0])


@pytest.mark.parametrize(
    ("unit", "seconds"), [("milliseconds", 1e-3), ("h", 3600), ("moons", None)]
)
def test_our_netcdf_obeys_its_time_units(samples, tmp_path, unit, seconds):
    with xr.open_dataset(samples / "line-v1.nc", decode_times=False) as data:
        data.time.attrs, data.attrs = {"units": unit}, {"format": data.attrs["format"]}
        data.to_netcdf(path := tmp_path / "other.nc", engine="h5netcdf")
    if seconds is None:
        with pytest.raises(FloeError, match="times are in 'moons'"):
            read_tracks(path)
    else:
        np.testing.assert_allclose(read_tracks(path).time, data.time.values * seconds)


@pytest.mark.parametrize("axes", [("y", "x"), ("latitude", "longitude")])
@pytest.mark.parametrize("times", [(), ("time",)])
def test_a_grid_is_refused_as_one(axes, times):
    dims = (*times, *axes)
    grid = xr.Dataset({"u": (dims, np.ones([3] * len(dims)))}, dict.fromkeys(dims, np.arange(3.0)))
    with pytest.raises(FloeError, match="this is a grid"):
        read_tracks(grid)
