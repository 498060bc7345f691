import numpy as np
import pandas as pd
import pyproj
import pytest
import xarray as xr

from floe_env import FloeError, FloeWarning, State, read_tracks, rollout

GLOBE = pyproj.Geod(ellps="WGS84")
ICE = {"thickness": 1.0, "density": 934.0, "turning_angle": 0.0}
ICE |= {"water_drag": 3e-3, "air_drag": 1e-3}
TABLE = {"length": 100.0, "width": 100.0, "dt": 0.01, "youngs_modulus": 100.0}


def fixes(*rows):
    return pd.DataFrame(rows, columns=["date", "floe", "lon", "lat"])


def first_frame(tmp_path, *scenario, **options):
    run = rollout(*scenario, steps=1, out=tmp_path / "run.nc", **options)
    return run, read_tracks(run.out).states(0).select(0)


@pytest.fixture(scope="module")
def westerly(tmp_path_factory):
    lat, lon, axes = np.arange(90.0, -91, -5), np.arange(0.0, 360, 5), ("valid_time", "lat", "lon")
    u = np.full((2, len(lat), len(lon)), 10.0)
    days = ("valid_time", [0, 3], {"units": "days since 2022-03-01"})
    data = xr.Dataset(
        {"u10": (axes, u), "v10": (axes, 0 * u)}, {"valid_time": days, "lat": lat, "lon": lon}
    )
    data.to_netcdf(path := tmp_path_factory.mktemp("wind") / "westerly.nc", engine="scipy")
    return path


@pytest.mark.parametrize(
    ("lon", "lat", "crs"), [(120, 80, "EPSG:3413"), (179.8, 80, None), (-0.2, -80, "EPSG:3031")]
)
def test_a_westerly_drives_ice_east_and_towards_the_equator(lon, lat, crs, westerly, tmp_path):
    start = fixes(("2022-03-01 06:00", "a", lon, lat))
    run = rollout(ICE, start=start, crs=crs, wind=westerly, out=tmp_path / "drift.csv")
    table = pd.read_csv(run.out)
    heading, _, distance = GLOBE.inv(lon, lat, table.lon.iloc[-1], table.lat.iloc[-1])
    assert distance == pytest.approx(17e3, rel=0.03)
    assert heading - 90 == pytest.approx(12 * np.sign(lat), abs=1.5)
    assert set(table.floe) == {"a"}
    assert (pd.to_datetime(table.date).diff().dropna() == pd.Timedelta("1h")).all()
    assert table.date.iloc[-1].startswith("2022-03-02T06:00")


def test_a_floe_that_outlasts_its_wind_gets_one_warning(westerly):
    with pytest.warns(FloeWarning, match=r"ends at .*2022-03-04 00:00.*79\.9\d°N") as caught:
        rollout(start=fixes(("2022-03-03 20:00", "a", 5, 80)), wind=westerly, duration="9h")
    assert [each.category for each in caught].count(FloeWarning) == 1


def test_random_floes_on_the_globe_take_their_dates_from_the_wind(westerly):
    sea = {"centre": (0, 80), "length": 1e5, "n_floes": 3}
    assert rollout(sea, wind=westerly, steps=1).summary()["first_date"] == "2022-03-01T00:00:00"
    assert (
        rollout(sea, wind=westerly, start_time="2022-03-02", steps=1).start_date[:10]
        == "2022-03-02"
    )


def test_a_day_stands_for_the_floes_in_its_images(tmp_path):
    start = fixes(
        *[
            (f"2019-04-30 {hour}:10", floe, 0, lat)
            for hour in (12, 13)
            for floe, lat in (("gone", 77), ("a", 78))
        ],
        ("2019-05-01 11:50", "a", 0, 77.9),
        ("2019-05-01 13:00", "second image", 0, 79),
        ("2019-05-02 12:30", "a", 0, 77.5),
        ("2019-05-02 12:30", "new", 0, 76),
    )
    run, state = first_frame(tmp_path, start=start, start_time="2019-05-01", wind=(0, 0))
    assert (run.names, run.summary()["first_date"]) == (
        ("a", "second image"),
        "2019-05-01T11:50:00",
    )
    # From yesterday's image, and never from tomorrow's.
    assert state.velocity[0] == pytest.approx([0, -11_165 / (22 * 3600 + 2400)], abs=1e-3)
    assert rollout(start=start, steps=1).names == ("a", "new")
    with pytest.raises(FloeError, match=r"No floe was seen on 2019-05-07.*2019-05-02T12:30"):
        rollout(start=start, start_time="2019-05-07")


@pytest.mark.parametrize("start_time", [None, 2.5])
def test_floes_with_clocks_of_their_own_are_brought_to_one_time(start_time, tmp_path):
    times = {"a": np.arange(5.0), "b": np.arange(4) + 0.3, "lost": np.arange(2.0)}
    rows = [
        (t, floe, 10 + 2 * t, 20.0 * k + 10 - t)
        for k, floe in enumerate(times)
        for t in times[floe]
    ]
    start = pd.DataFrame(rows, columns=["time", "floe", "x", "y"])
    run, state = first_frame(tmp_path, TABLE, start=start, start_time=start_time)
    t = start_time or 4
    assert (run.names, run.start_time) == (("a", "b"), t)
    np.testing.assert_allclose(state.position, [[10 + 2 * t, 10 - t], [10 + 2 * t, 30 - t]])
    np.testing.assert_allclose(state.velocity, [[2, -1]] * 2)


def test_listed_sizes_follow_the_floes_that_start():
    start = pd.DataFrame({"t": [0, 0, 0, 1, 1], "floe": [0, 1, 2, 0, 2], "x": [10, 30, 50, 11, 49]})
    run = rollout({"radius": [1, 2, 3], "length": 90}, start=start, steps=1)
    assert run.scenario.radii.tolist() == [1, 3]
    assert run.final.velocity.tolist() == [[1, -1]]


def test_dated_tracks_in_a_plane_meet_the_wind_of_their_dates(tmp_path):
    axes, u = ("time", "y", "x"), np.ones((3, 2, 2)) * np.reshape([0, 10, 10], (3, 1, 1))
    days = ("time", [0, 1, 5], {"units": "days since 2022-03-01"})
    data = xr.Dataset(
        {"u10": (axes, u), "v10": (axes, 0 * u)}, {"time": days, "y": [0, 1e5], "x": [0, 1e5]}
    )
    data.to_netcdf(tmp_path / "wind.nc", engine="scipy")
    start = pd.DataFrame({"date": ["2022-03-03"], "floe": "a", "x": 5e4, "y": 5e4})
    sea = ICE | {"length": 1e5, "width": 1e5, "radius": 500, "youngs_modulus": 1e5, "dt": 10}
    run = rollout(sea, start=start, wind=tmp_path / "wind.nc", duration="1h")
    nansen = np.sqrt(1.275e-3 / (1027 * 3e-3))
    assert run.drift == pytest.approx(36_000 * nansen / (1 + nansen))


def test_floes_that_overlap_when_seen_are_not_thrown_apart():
    start = fixes(("2022-03-01", "a", 0, 80), ("2022-03-01", "b", 0, 80.004))
    run = rollout(start=start, current=(0, 0), duration="6h")
    assert run.drift < 1e-6
    assert not run.violations.any()


def test_a_floe_that_leaves_is_counted_and_is_no_divergence(tmp_path):
    start = State(np.array([[95.0, 50], [50, 50]]), np.array([[10.0, 0], [0, 1]]))
    run = rollout(
        TABLE | {"n_floes": 2, "edges": "open"}, start=start, steps=200, out=tmp_path / "a.nc"
    )
    summary = run.summary()
    assert (summary["retired_floes"], summary["diverged_runs"], run.violations[0]) == (1, 0, 0)
    assert run.drift == pytest.approx(2)
    assert rollout(start=run.out, steps=100).final.position[0, 1] == pytest.approx([50, 53])


def test_a_floe_with_no_recent_past_starts_in_free_drift(tmp_path):
    start = fixes(
        ("2022-02-20", "lost for days", 3, 80),
        ("2022-02-28", "seen yesterday", 0, 79.1),
        ("2022-03-01", "lost for days", 0, 80),
        ("2022-03-01", "seen yesterday", 0, 79),
        ("2022-03-01", "new", 0, 81),
    )
    crs = "+proj=stere +lat_0=80 +lon_0=0"
    run, first = first_frame(tmp_path, ICE, start=start, crs=crs, wind=(10, 0))
    velocity = dict(zip(read_tracks(run.out).names, first.velocity @ [1, 1j], strict=True))
    assert velocity["seen yesterday"] == pytest.approx(-11_165j / 86_400, rel=0.01)
    for name in ("lost for days", "new"):
        assert velocity[name] == pytest.approx(0.197 * np.exp(-1j * np.radians(12)), rel=0.03)


def test_an_ensemble_spreads_around_its_unperturbed_first_run():
    start = fixes(
        *[("2022-03-01", name, 0, lat) for name, lat in zip("abc", (76, 76.05, 79), strict=True)]
    )
    alone, few, many = (rollout(start=start, wind=(8, 0), runs=runs) for runs in (None, 3, 60))
    np.testing.assert_allclose(many.final.position[0], alone.final.position[0], atol=1e-6)
    np.testing.assert_array_equal(many.final.position[:3], few.final.position)
    assert alone.spread is None
    assert 4e3 < many.spread < 7e3
    current = many.final.parameters["current"][1:]
    assert current.std() == pytest.approx(0.04, rel=0.2)
    near, far = (np.corrcoef(current[:, 0].ravel(), current[:, k].ravel())[0, 1] for k in (1, 2))
    assert near > 0.95 > 0.4 > abs(far)


REFUSED = {
    "steps and duration": {"steps": 5, "duration": "1h"},
    "duration cannot be '3m'": {"duration": "3m"},
    "steps of dt": {"duration": "2d"},
    "columns says how to read tracks": {"columns": "x=a"},
    "wind is a setting of 2D": {"wind": (1, 0)},
    "ends in .nc": {"fields": True},
}


@pytest.mark.parametrize("cause", REFUSED)
def test_options_that_cannot_be_obeyed_are_refused(cause):
    with pytest.raises(FloeError, match=cause):
        rollout(**REFUSED[cause])


@pytest.mark.parametrize("wild", [11, 10, 7])
def test_a_spike_spoils_neither_the_start_nor_its_velocity(wild, tmp_path):
    def start_of(error):
        rows = [
            f"2022-03-01 {hour:02d}:00,a,{10 + 0.02 * hour},{80 + error * (hour == wild)}"
            for hour in range(12)
        ]
        (tmp_path / "buoy.csv").write_text("\n".join(["date,floe,lon,lat", *rows]))
        return rollout(start=tmp_path / "buoy.csv", crs="EPSG:3413", steps=1)

    clean, spiked = start_of(0.0), start_of(0.1)
    np.testing.assert_allclose(spiked.final.position, clean.final.position, atol=100, rtol=0)
    np.testing.assert_allclose(spiked.final.velocity, clean.final.velocity, atol=0.01)
    assert len(spiked.notes) > len(clean.notes)
