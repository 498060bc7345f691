"""Geographic CSV and CF trajectory files."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from floe_env import FloeError, Trajectory, load_scenario
from floe_env.files import match_tracks, read_tracks, stream_tracks, write_tracks
from floe_env.physics.trajectory import Sightings

BUOYS = """date,floe,lon,lat,error (m),radius (m),wind_east,wind_north
2023-12-31 22:00,=north,179.9,81.5,20,300,4,1
2023-12-31 23:30,=north,-179.95,81.51,25,,5,1
2024-01-01 03:00,=north,,,,,6,2
2023-12-31 22:10,0042,178.5,81.25,10,900,,
2024-01-01 01:10,0042,178.6,81.26,10,900,3,-2
"""
ENDINGS = pytest.mark.parametrize("ending", [".csv", ".nc"])


def drift(start_date="2021-05-01T06:00:00"):
    """Two runs of three floes, of which one leaves."""
    scenario = load_scenario(crs="EPSG:3413", n_floes=3, centre=(5, 80), start_date=start_date)
    steps = np.arange(48.0).reshape(2, 4, 3, 2) / 7
    position = scenario.corner + 100 * steps
    position[1, 2:, 1] = steps[1, 2:, 1] = np.nan
    time, spin = 600 * np.arange(4.0), steps[..., 0] / 3
    labels = {"start_date": start_date, "scenario": scenario, "attributes": {"seed": 4}}
    return Trajectory(time, position, steps, spin, -spin, crs=scenario.crs, **labels)


def assert_same_rows(found, expected):
    assert found.sparse
    np.testing.assert_equal(found.sightings().columns(), expected.sightings().columns())
    for name in ("names", "start_date", "crs"):
        assert getattr(found, name) == getattr(expected, name)


@ENDINGS
def test_sightings_come_back_with_their_requests(read, tmp_path, ending):
    tracks = match_tracks(read(BUOYS))
    write_tracks(path := tmp_path / f"out{ending}", tracks)
    assert_same_rows(back := read_tracks(path), tracks)
    assert "position" not in vars(tracks)
    if ending == ".nc":
        assert back.scenario.settings() == tracks.scenario.settings()
        with xr.open_dataset(path) as data:
            assert_same_rows(read_tracks(data), tracks)


def test_very_unequal_tracks_are_not_padded(tmp_path):
    floe = np.concatenate([np.arange(2000), np.zeros(2000, int)])
    rows = Sightings(np.arange(4000.0), floe, np.arange(8000.0).reshape(-1, 2))
    tracks = Trajectory.of_sightings(rows, 2000, crs="EPSG:3976", start_date="2020-01-01T00:00:00")
    write_tracks(path := tmp_path / "out.nc", tracks)
    assert_same_rows(read_tracks(path), tracks)
    with xr.open_dataset(path) as data:
        assert data.lon.shape == (4000,)
        foreign = read_tracks(data.drop_vars(["x", "y"]).drop_attrs(deep=False), crs=3976)
    np.testing.assert_allclose(foreign.sightings().position, rows.position, atol=1e-3)
    np.testing.assert_equal(foreign.sightings().floe, floe)


def test_the_csv_is_a_plain_table(read, tmp_path):
    write_tracks(tmp_path / "out.csv", read(BUOYS))
    table = pd.read_csv(tmp_path / "out.csv", dtype={"floe": str})
    assert ",".join(table.columns[:8]) == "date,floe,lon,lat,x,y,x_spread,y_spread"
    assert table.iloc[1, :4].tolist() == ["2023-12-31T22:10:00Z", "0042", 178.5, 81.25]
    assert (table.floe[0], table.crs[0][:5]) == ("'=north", "proj=")


def test_a_row_added_to_our_csv_needs_only_degrees(read, tmp_path):
    write_tracks(path := tmp_path / "out.csv", tracks := read(BUOYS))
    more = read(path.read_text() + "2024-01-02T00:00:00Z,0042,178.5,81.25\n")
    assert more.crs == tracks.crs
    np.testing.assert_allclose(*more.sightings().position[[1, -1]])


@ENDINGS
@pytest.mark.parametrize("start_date", ["2021-05-01T06:00:00", None])
def test_streamed_runs_come_back_exactly(tmp_path, assert_same, ending, start_date):
    whole = drift(start_date)
    with stream_tracks(path := tmp_path / f"out{ending}") as append:
        for span in (slice(0, 1), slice(1, 4)):
            fields = {name: values[:, span] for name, values in whole.dense_arrays().items()}
            append(replace(whole, time=whole.time[span], **fields))
    assert_same(back := read_tracks(path), whole)
    assert back.crs == "EPSG:3413"
    if ending == ".nc":
        assert (back.scenario.settings(), back.attributes) == (
            whole.scenario.settings(),
            {"seed": 4},
        )
    else:
        assert pd.read_csv(path).lon.notna().tolist() == [True] * 22


def test_a_selection_is_still_geographic(tmp_path):
    write_tracks(tmp_path / "out.nc", whole := drift())
    with xr.open_dataset(tmp_path / "out.nc") as data:
        one = read_tracks(data.isel(trajectory=4))
        with pytest.raises(FloeError, match="newer floe-env"):
            read_tracks(data.assign_attrs(format_version=2))
    assert (one.crs, one.names) == (whole.crs, ("1",))
    np.testing.assert_equal(one.sightings().position, whole.position[1, :2, 1])


def test_groups_are_added_and_ignored(tmp_path, assert_same):
    with stream_tracks(tmp_path / "out.nc", lambda file: file.create_group("more")) as append:
        append(drift())
    assert "more" in xr.open_datatree(tmp_path / "out.nc").children
    assert_same(read_tracks(tmp_path / "out.nc"), drift())


@pytest.mark.parametrize("sparse", [True, False])
@pytest.mark.filterwarnings("ignore")
def test_other_tools_accept_the_netcdf(read, tmp_path, sparse):
    pytest.importorskip("trajan")
    suite = pytest.importorskip("compliance_checker.suite").CheckSuite()
    write_tracks(path := tmp_path / "out.nc", read(BUOYS) if sparse else drift())
    with xr.open_dataset(path) as data:
        tracks = data.traj.ds
        assert tracks.sizes["trajectory"] == (2 if sparse else 6)
        assert data.traj.tlat.values[0, 0] == pytest.approx(81.25 if sparse else 80, abs=0.1)
        assert data.traj.crs.is_geographic
        assert np.nanmax(data.traj.speed()) < 2
    suite.load_all_available_checkers()
    with suite.load_dataset(str(path)) as dataset:
        results, crashes = suite.run_all(dataset, ["cf:1.8"])["cf:1.8"]
    assert not crashes
    assert [r.msgs for r in results if r.weight == 3 and r.value[0] < r.value[1]] == []


@ENDINGS
def test_stored_files_open(samples, read, assert_same, ending):
    stored = read_tracks(samples / f"sightings-v1{ending}").sightings()
    for name, values in read(BUOYS).sightings().columns().items():
        np.testing.assert_allclose(getattr(stored, name), values, atol=1e-5)
    np.testing.assert_allclose(
        read_tracks(samples / f"drift-v1{ending}").position, drift().position, atol=1e-5
    )
