"""Forcing, dates, hold-out and the way to the filter for real ice."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from filters import assimilate
from floe_env import FloeError, Trajectory
from floe_env.envs import make_vector_env
from surrogates.checkpoint import shipped_path

APART = {"n_floes": 2, "length": 4000.0, "youngs_modulus": 100.0, "dt": 0.01, "speed": (0, 2)}
SEA = {"length": 1e5, "width": 1e5, "radius": 400.0, "density": 934.0, "youngs_modulus": 1e5}
SEA |= {"dt": 20.0, "speed": (0, 0.3)}
QUICK = {"members": 20, "baselines": False}


def straight_tracks(noise, count=60):
    time = 0.1 * np.arange(count)
    true = np.column_stack([1000 + time, 3000 - time])
    seen = true + noise * np.random.default_rng(0).normal(size=true.shape)
    return pd.DataFrame({"time": time, "a": seen[:, 0], "b": seen[:, 1]})


@pytest.mark.parametrize("own_date", [{}, {"start_date": "2021-06-01"}])
def test_dated_sightings_meet_the_wind_of_their_dates(own_date, tmp_path):
    days = pd.date_range("2021-06-01", periods=7, freq="D")
    east = np.array([0, 0, 0, 10.0, 10, 10, 10])[:, None, None] * np.ones((7, 2, 2))
    axes, grid = ("time", "y", "x"), {"time": days, "y": [0, 1e5], "x": [0, 1e5]}
    xr.Dataset({"u": (axes, east), "v": (axes, 0 * east)}, grid).to_netcdf(tmp_path / "wind.nc")
    drift = 10 / (1 + np.sqrt(1027 * 3e-3 / (1.275 * 1e-3)))
    seen = pd.DataFrame({"date": pd.date_range("2021-06-05", periods=5, freq="h"), "floe": "a"})
    seen = seen.assign(x=3e4 + drift * 3600 * np.arange(5), y=5e4)
    given = {"obs_noise": 5, "model_noise": 1e-4, "wind": tmp_path / "wind.nc", "forecast": "10h"}
    estimate = assimilate(SEA | own_date, observations=seen, **given, **QUICK).estimate
    assert estimate.position[0, -1, 0, 0] == pytest.approx(3e4 + drift * 14 * 3600, abs=400)
    end = pd.Timestamp(estimate.start_date) + pd.Timedelta(seconds=estimate.time[-1])
    assert end.tz_localize(None) == pd.Timestamp("2021-06-05 14:00")


def test_reading_options_reach_the_reader():
    table = straight_tracks(0.05, 10).rename(columns={"time": "quando"})
    given = {"obs_noise": 0.05, "model_noise": 0.01, "columns": "time=quando"}
    assert assimilate(APART, observations=table, **given, **QUICK).estimate.names == ("a", "b")
    with pytest.raises(FloeError, match="columns is for your own tracks"):
        assimilate(columns="time=quando")


def test_geographic_tracks_go_on_with_the_options_that_apply_to_them(monkeypatch):
    monkeypatch.setattr("filters.drift.tracking.track", lambda tracks, **rest: rest)
    tracks = Trajectory(np.arange(2.0), np.zeros((1, 2, 1, 2)), crs="EPSG:3413")
    source = {"thickness": 2.0}
    found = assimilate(source, observations=tracks, wind=(1, 2), seed=3, dt=1.0)
    assert found.items() >= {"scenario": source, "wind": (1, 2), "seed": 3}.items()
    assert "members" not in found
    for option in ({"model_noise": 0.0}, {"inflation": 1.1}, {"align": False}, {"spin_up": 0}):
        with pytest.raises(FloeError, match=f"{next(iter(option))} is not for geographic"):
            assimilate(observations=tracks, **option)


def test_geographic_tracks_refuse_an_environment_and_a_backend_object():
    tracks = Trajectory(np.arange(2.0), np.zeros((1, 2, 1, 2)), crs="EPSG:3413")
    env = make_vector_env("unequal-pack", 2)
    for given in ({"env": env}, {"backend": env.backend}):
        with pytest.raises(FloeError, match="the floes come and go"):
            assimilate(observations=tracks, **given)


def test_the_report_names_the_checkpoint():
    result = assimilate(checkpoint=shipped_path(1), runs=1, steps=200, **QUICK)
    assert ("checkpoint", "cn-1d.safetensors") in result.tables()[0].rows


def test_hidden_sightings_are_scored_beside_the_baselines():
    table, given = straight_tracks(0.05, 120), {"model_noise": 0.001, "obs_noise": 0.05} | QUICK
    result = assimilate(APART, observations=table, hold_out=0.3, **given)
    found = result.summary()["hold_out"]
    assert found["sightings"] == 72
    # The mean size of a sighting's own error is 0.04, which no estimate can go under.
    assert 0.03 < found["error"]["smoother"] < found["error"]["interpolation"] < 0.06
    assert found["error"]["filter"] < found["error"]["persistence"]
    assert 0.8 <= found["coverage"]["filter"] <= 0.98
    assert not found["baselines_that_win"]
    plain = assimilate(APART, observations=table, **given)
    np.testing.assert_array_equal(result.estimate.position, plain.estimate.position)


def test_a_baseline_that_wins_is_named():
    given = {"model_noise": 0.01, "obs_noise": 0.5, "hold_out": 0.2} | QUICK
    result = assimilate(APART, observations=straight_tracks(0.0, 20), **given)
    assert "Plain interpolation does better than the smoother" in result.tables()[-1].note


def test_estimates_are_in_the_coordinates_of_a_table_centred_on_zero():
    table = SEA | {"origin": (-5e4, -5e4), "n_floes": 1}
    time = 600.0 * np.arange(8)
    true = np.column_stack([-300 + 0.2 * time, 0 * time - 4e4])[None, :, None]
    given = {"obs_noise": 2, "model_noise": 1e-4} | QUICK
    estimate = assimilate(table, observations=Trajectory(time, true), **given).estimate
    np.testing.assert_allclose(estimate.position, true, atol=3)


@pytest.mark.parametrize("backend", ["dem", "rigid", "cn"])
def test_floes_enter_and_leave_through_open_edges_on_every_backend(backend):
    sea = SEA | {"length": 8e3, "width": 8e3, "edges": "open", "youngs_modulus": 1e9, "dt": 0.1}
    time = 600.0 * np.arange(10)
    true = np.stack(
        [np.column_stack([x + 0.3 * time, 0 * time + x / 2 + 2e3]) for x in (7e3, 0)], 1
    )
    true[6:, 0] = true[:3, 1] = np.nan
    given = {"obs_noise": 2, "model_noise": 1e-5, "backend": backend} | QUICK | {"members": 10}
    estimate = assimilate(sea, observations=Trajectory(time, true[None]), **given).estimate
    np.testing.assert_allclose(estimate.position[0], true, atol=5)


def test_a_twin_on_rigid_floes_has_the_dem_for_its_truth():
    given = {"backend": "rigid", "steps": 200, "every": 100} | QUICK
    assert assimilate(SEA | {"n_floes": 3}, **given).summary()["truth"] == "dem"
