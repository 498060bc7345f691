"""What was read is judged by the tracks that it makes, whatever its spelling."""

import inspect
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pyproj
import pytest
import xarray as xr

from floe_env import FloeError, FloeWarning, Trajectory, read_tracks, write_tracks
from floe_env.files import checks
from floe_env.ocean.projection import projection_of

START = pd.Timestamp("2021-12-30 06:00")
DEGREES = {"lon": {"standard_name": "longitude"}, "lat": {"standard_name": "latitude"}}
HOURS = {"units": "hours since 2021-12-30 06:00"}


def buoys(count=1, fixes=40, hours=1.0, apart=0.2):
    """Buoys in the Weddell Sea that drift north-east at about 0.15 m/s."""
    floe, step = (a.ravel() for a in np.mgrid[:count, :fixes])
    elapsed = hours * step
    return pd.DataFrame(
        {
            "date": START + pd.to_timedelta(elapsed, "h"),
            "floe": [f"b{number}" for number in floe],
            "lon": -40 + 0.011 * elapsed + 0.003 * np.sin(elapsed / 2),
            "lat": -72 + apart * floe + 0.0035 * elapsed,
        }
    )


def degrees(tracks):
    return np.column_stack(projection_of(tracks.crs).to_degrees(tracks.sightings().position))


def assert_tracks(tracks, frame):
    """The same fixes on the same floes, by any names."""
    frame, rows = frame.sort_values(["date", "floe"]), tracks.sightings()
    dates = pd.Timestamp(tracks.start_date) + pd.to_timedelta(rows.time, "s")
    assert list(dates) == list(frame.date)
    np.testing.assert_equal(rows.floe, pd.factorize(frame.floe, sort=True)[0])
    np.testing.assert_allclose(degrees(tracks), frame[["lon", "lat"]], atol=1e-6, rtol=0)


def wild_rows(tracks):
    rows = tracks.sightings()
    return np.flatnonzero(checks.off_track(checks.Fixes.of(rows.time, rows.floe, rows.position)))


def cf_forms():
    frame = buoys(3, 5)
    square = {name: frame[name].to_numpy().reshape(3, 5) for name in DEGREES}
    hours, role, ids = np.arange(5.0), {"cf_role": "trajectory_id"}, [11, 12, 13]

    def dataset(dims, arranged=lambda values: values, **others):
        places = {name: (dims, arranged(square[name]), DEGREES[name]) for name in DEGREES}
        return xr.Dataset(places | others)

    shared, own = ("time", hours, HOURS), (("n", "obs"), np.tile(hours, (3, 1)), HOURS)
    flat, by_time = ("obs", np.tile(hours, 3), HOURS), lambda values: values.T.ravel()
    plain = ("trajectory", "time")
    return {
        "coordinate": dataset(plain, time=shared, trajectory=("trajectory", ids, role)),
        "no role": dataset(plain, time=shared, trajectory=("trajectory", ids)),
        "no id": dataset(plain, time=shared),
        "one name for all": dataset(plain, time=shared, name="cruise 7"),
        "time first": dataset(("time", "k"), np.transpose, time=shared, k=("k", ids, role)),
        "texts": dataset(("n", "obs"), time=own, tag=("n", np.array([b"a", b"b", b"c"]), role)),
        "an id in each cell": dataset(
            ("n", "obs"), time=own, trajectory=(("n", "obs"), np.c_[ids].repeat(5, 1), role)
        ),
        "contiguous": dataset(
            "obs",
            np.ravel,
            time=flat,
            trajectory=("trajectory", ids, role),
            size=("trajectory", [5] * 3, {"sample_dimension": "obs"}),
        ),
        "indexed": dataset(
            "obs",
            np.ravel,
            time=flat,
            trajectory=("trajectory", ids, role),
            which=("obs", np.arange(3).repeat(5), {"instance_dimension": "trajectory"}),
        ),
        "rows of times": dataset(
            "data", by_time, time=shared, id=("data", ids * 5), particle_count=("time", [3] * 5)
        ),
        "rows of times, by CF": dataset(
            "data",
            by_time,
            time=shared,
            pid=("data", ids * 5, role),
            alive=("time", [3] * 5, {"sample_dimension": "data"}),
        ),
    }


FORMS = cf_forms()


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_cf_keeps_its_floes_apart(form, tmp_path):
    FORMS[form].to_netcdf(tmp_path / "tracks.nc", engine="h5netcdf")
    for source in (tmp_path / "tracks.nc", xr.decode_cf(FORMS[form])):
        assert_tracks(read_tracks(source), buoys(3, 5))


def one_buoy(**others):
    frame = buoys(1, 6)
    places = {name: ("time", frame[name], DEGREES[name]) for name in DEGREES}
    return xr.Dataset(places | {"time": ("time", np.arange(6.0), HOURS)} | others)


def test_cf_units_ranges_and_zones_count_in_tracks():
    about = {"units": "kilometer hour-1", "valid_max": 200.0}
    data = one_buoy(
        a=("time", [999.0, *[36.0] * 5], about | {"standard_name": "eastward_wind"}),
        b=("time", [0.0] * 6, about | {"standard_name": "northward_wind"}),
        time=("time", np.arange(6.0), {"units": "hours since 2021-12-30 09:00:00 3:00"}),
    )
    assert_tracks(tracks := read_tracks(data), buoys(1, 6))
    np.testing.assert_allclose(np.hypot(*tracks.sightings().wind.T), [np.nan, *[10] * 5])


@pytest.mark.parametrize("crs", ["EPSG:3031", "+proj=laea +lat_0=-70 +lon_0=-40 +units=ft"])
def test_a_grid_mapping_puts_x_and_y_on_the_globe(crs):
    data, system = one_buoy(), pyproj.CRS(crs)
    plane = pyproj.Transformer.from_crs("EPSG:4326", system, always_xy=True)
    metres = np.array(plane.transform(data.lon, data.lat))
    metres *= system.axis_info[0].unit_conversion_factor
    about = {"units": "km", "grid_mapping": "map"}
    axes = {
        f"{axis}c": (
            "time",
            along / 1000,
            about | {"standard_name": f"projection_{axis}_coordinate"},
        )
        for axis, along in zip("xy", metres, strict=True)
    }
    data = data.assign(axes | {"map": ((), 0, system.to_cf())})
    assert_tracks(read_tracks(data), buoys(1, 6))
    assert_tracks(read_tracks(data.drop_vars(["lon", "lat"])), buoys(1, 6))


@pytest.mark.parametrize("cells", ["321132", "3AB10Z"])
def test_a_class_of_quality_is_no_length(cells):
    frame = buoys(1, 6)
    assert read_tracks(frame.assign(accuracy=[*cells])).sightings().position_spread is None
    in_metres = read_tracks(frame.assign(**{"accuracy (m)": [3, 2, 1, 1, 3, 2]}))
    assert in_metres.sightings().position_spread[0].tolist() == [3, 3]


def test_velocities_follow_the_scale_of_the_map():
    frame = buoys(1, 6).assign(east=0.1, north=0.0)
    true = read_tracks(frame, columns="vx=east,vy=north")
    for tracks in (
        read_tracks(frame, columns="vx=east,vy=north", crs=3857),
        read_tracks(true, crs=3857),
    ):
        expected = [0.1 / np.cos(np.radians(72)), 0]
        np.testing.assert_allclose(tracks.sightings().velocity[0], expected, atol=0.003)


@pytest.mark.parametrize("minutes", [0, 20])
@pytest.mark.parametrize("wrong", [{}, {"name": "Weddell"}])
def test_an_unused_column_that_makes_sense_of_the_rows_is_the_id(minutes, wrong):
    frame = buoys(2, apart=0.05)
    frame.loc[frame.floe == "b1", "date"] += pd.Timedelta(minutes=minutes)
    disguised = frame.rename(columns={"floe": "Kennung"}).assign(flag=[0, 0, 1, 0] * 20, **wrong)
    with pytest.warns(FloeWarning, match="took the floes from 'Kennung'"):
        assert_tracks(read_tracks(disguised), frame)


def test_labels_do_not_split_one_buoy():
    frame = buoys(1, 120).drop(columns="floe").assign(satellite_name=["A", "B", "C"] * 40)
    frame["shift"] = frame.date.dt.hour
    assert read_tracks(frame).n_floes == 1
    jitter = np.random.default_rng(0).normal(0, 0.003, (2, 120))
    assert read_tracks(frame.assign(lon=-40 + jitter[0], lat=-72 + jitter[1])).n_floes == 1


def test_one_id_for_two_buoys_is_a_zigzag_even_among_good_tracks():
    frame = buoys(12, apart=0.04)
    frame.loc[frame.floe == "b1", "date"] += pd.Timedelta(minutes=30)
    with pytest.warns(FloeWarning, match="zigzag between places about 4"):
        read_tracks(frame.replace("b1", "b0"))


@pytest.mark.parametrize(("apart", "sign"), [(0.02, "change places"), (0.5, "too fast")])
def test_labels_that_restart_in_each_image_are_warned_of(apart, sign):
    frame = buoys(20, 4, hours=24, apart=apart).sort_values("date")
    read_tracks(frame)
    frame["floe"] = np.random.default_rng(1).permuted(np.tile(range(20), (4, 1)), axis=1).ravel()
    with pytest.warns(FloeWarning, match=f"{sign}.*floe link"):
        read_tracks(frame)
    with pytest.raises(FloeError, match="floe link"):
        read_tracks(frame.drop(columns="floe"))


def test_a_strong_tide_is_no_zigzag():
    frame = buoys(1, 60, hours=6.2)
    read_tracks(frame.assign(lat=frame.lat + 0.07 * (-1) ** np.arange(60)))


def test_cells_that_the_header_lacks_do_not_shift_a_body(read):
    rows = "".join(f"{t}\t1\t2\t0\t\t3\t4\t0\t\t5\t6\t0\t\n" for t in range(4))
    tracks = read("Time\ta X\tY\tZ\tb X\tY\tZ\tc X\tY\tZ\t\t\n" + rows)
    assert tracks.position[0, 0].tolist() == [[1, 2], [3, 4], [5, 6]]
    with pytest.warns(FloeWarning, match="'b' has no x in any row"):
        read("t,x_a,y_a,x_b,y_b\n0,1,2,,3\n1,1,2,,3\n")


@pytest.mark.parametrize(
    "names",
    [("Fix_Date", "Fix_Time"), ("Datum", "Uhrzeit"), ("Sent on", "GPS Time"), ("date", "Z1")],
)
def test_a_day_and_a_clock_may_have_any_names(names, read):
    frame = buoys(2, 12, hours=5)
    parts = {
        names[0]: frame.date.dt.strftime("%Y-%m-%d"),
        names[1]: frame.date.dt.strftime("%H:%M"),
    }
    assert_tracks(read(frame.drop(columns="date").assign(**parts).to_csv(index=False)), frame)


def test_the_day_beside_a_clock_may_be_a_number():
    frame = buoys(1, 12, hours=5)
    clock, day = frame.date.dt.strftime("%H:%M"), frame.date.dt.strftime("%Y%j").astype(int)
    assert_tracks(read_tracks(frame.assign(date=day, Uhrzeit=clock)), frame)
    serial = (frame.date - pd.Timestamp("1899-12-30")).dt.days
    with pytest.warns(FloeWarning, match="spreadsheet's days"):
        assert_tracks(read_tracks(frame.assign(date=serial, time=clock)), frame)


def test_a_length_of_time_beside_daily_fixes_is_no_clock():
    frame = buoys(1, 5, hours=24).assign(date=pd.date_range("2022-01-01", periods=5))
    assert_tracks(read_tracks(frame.assign(awake=["0:15", "0:20", "1:05", "0:15", "0:40"])), frame)


@pytest.mark.parametrize("form", ["%Y%j.25", "%Y-%j 06:00", "%Y/%jT06:00:00", "%Y%j 6:00"])
def test_a_year_and_its_day_may_share_a_cell(form, read):
    frame = buoys(1, 5, hours=24)
    assert_tracks(read(frame.assign(date=frame.date.dt.strftime(form)).to_csv(index=False)), frame)


def test_rival_columns_that_do_not_matter_are_left_out():
    frame = buoys()
    assert_tracks(read_tracks(frame.assign(V=0.2, v=0.1, Error=5.0, error=7.0)), frame)


@pytest.mark.parametrize("rows", [[0], [17], [39], [5, 6]])
@pytest.mark.parametrize("days", [-9, 20])
def test_a_misdated_fix_is_set_aside(rows, days):
    frame = buoys(2)
    wrong = frame.copy()
    wrong.loc[rows, "date"] += pd.Timedelta(days=days)
    assert_tracks(tracks := read_tracks(wrong), frame.drop(rows))
    assert f"date seems wrong: row {rows[0]}" in tracks.attributes["notes"][0]


def test_a_fix_after_a_true_silence_is_kept():
    frame = buoys(1, 400).iloc[[*range(40), 399]]
    assert_tracks(read_tracks(frame), frame)


@pytest.mark.parametrize("rows", [[3, 4, 30], list(range(15))])
def test_fixes_from_a_clock_that_rolled_over_are_set_aside(rows):
    frame = buoys()
    wrong = frame.copy()
    wrong.loc[rows, "date"] -= pd.Timedelta(weeks=1024)
    with pytest.warns(FloeWarning, match=f"set aside {len(rows)} fix.*2002-05"):
        assert_tracks(read_tracks(wrong), frame.drop(rows))


def test_a_stray_time_in_a_plain_table_is_named(read):
    with pytest.warns(FloeWarning, match="row 7: the time 500 lies far"):
        read("t,x\n" + "".join(f"{500 if t == 5 else t},{t}\n" for t in range(12)))


@pytest.mark.parametrize("rows", [[0], [1], [20], [38], [39], [10, 11], [20, 22], [38, 39]])
def test_wild_fixes_are_listed_and_mended_wherever_they_are(rows):
    frame = buoys()
    wrong = frame.copy()
    wrong.loc[rows, "lat"] += 0.1 * (1 + np.arange(len(rows)))
    tracks = read_tracks(wrong)
    assert tracks.attributes["notes"][0].endswith(f"row {', '.join(map(str, rows))}.")
    assert wild_rows(tracks).tolist() == rows
    true = projection_of(tracks.crs).to_plane(frame.lon, frame.lat)
    np.testing.assert_allclose(checks.without_outliers(tracks)[0].position, true, atol=100)


def test_ice_that_breaks_out_or_a_buoy_that_is_moved_is_not_wild():
    frame, hour = buoys(), np.arange(40)
    for lat in (-72 + 0.014 * np.maximum(hour - 37, 0), frame.lat + 0.2 * np.clip(hour - 20, 0, 3)):
        assert not len(wild_rows(read_tracks(frame.assign(lon=-40, lat=lat))))


def test_plain_tracks_are_mended_by_their_own_speeds():
    time = np.arange(20.0)
    true = np.stack([np.minimum(time, 12), 14 + np.maximum(time - 12, 0)], axis=-1)[None] / 100
    for frame, doubted in ((5, False), (19, True)):
        wrong = true.copy()
        wrong[0, frame, 1] += 0.3
        with warnings.catch_warnings(record=True, action="always") as caught:
            rows, notes = checks.without_outliers(Trajectory(time, wrong))
        np.testing.assert_allclose(rows.position, true.ravel())
        assert (len(caught), f"floe 1 at {frame}." in notes[0]) == (doubted, True)


@pytest.mark.parametrize("ending", [".csv", ".nc"])
def test_our_own_estimates_are_known_again(tmp_path, ending):
    tracks = read_tracks(buoys().assign(error=50.0, v_err=0.1))
    checks.warn_of_estimates(tracks)
    ones = np.ones((40, 2))
    rows = replace(tracks.sightings(), velocity=ones, velocity_spread=ones)
    labels = tracks.labels() | {"attributes": {"seed": 0}}
    write_tracks(path := tmp_path / f"out{ending}", Trajectory.of_sightings(rows, 1, **labels))
    with pytest.warns(FloeWarning, match="estimates, not sightings"):
        checks.warn_of_estimates(read_tracks(path))


def test_reading_options_are_named_keywords_and_a_slip_is_refused():
    assert {"date_order", "from_"} < inspect.signature(read_tracks).parameters.keys()
    with pytest.raises(FloeError, match="Did you mean 'columns'"):
        read_tracks(buoys(), colums="x=a")
