"""Assimilating users' own measurements."""

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest

from filters import FilterpyModel, assimilate
from floe_env import (
    FloeWarning,
    Scenario,
    load_scenario,
    make_backend,
    random_starts,
    read_tracks,
    simulate,
)

SCENARIO = Scenario(n_floes=4)
NAMES = ["west", "=1+1", "B", "A"]
GIVEN = {"model_noise": 0.3, "obs_noise": 0.1, "baselines": False}


@pytest.fixture(scope="module")
def sightings():
    """Shuffled rows at irregular times between solver steps, a fifth missing, with the truth."""
    rng = np.random.default_rng(0)
    tracks = simulate("dem", SCENARIO, random_starts(SCENARIO, 1, seed=0), 6000, every=1)
    time = np.sort(rng.uniform(0, 0.6, 120))
    table = pd.concat(
        pd.DataFrame({"time": time, "floe": name, "true": np.interp(time, tracks.time, track)})
        for name, track in zip(NAMES, tracks.position[0].T, strict=True)
    )
    table["x"] = table["true"] + 0.1 * rng.normal(size=len(table))
    table["x"] = table["x"].mask(rng.random(len(table)) < 0.2)
    return table.sample(frac=1, random_state=rng).reset_index(drop=True)


def error_after_spin_up(estimate, sightings):
    late = sightings[sightings.time > 0.1]
    frames, floes = np.searchsorted(estimate.time, late.time), late.floe.map(NAMES.index)
    np.testing.assert_array_equal(estimate.time[frames], late.time)
    return np.sqrt(np.mean((estimate.position[0, frames, floes] - late.true) ** 2))


def test_noises_are_found_and_named_floes_tracked_from_a_dataframe(sightings, tmp_path):
    out, plot = tmp_path / "estimate.csv", tmp_path / "estimate.png"
    result = assimilate(SCENARIO, observations=sightings, smooth=True, out=out, plot=plot)
    assert result.estimate.names == read_tracks(out).names == tuple(NAMES)
    assert error_after_spin_up(result.filtered, sightings) < 0.2
    assert error_after_spin_up(result.smoothed, sightings) < 0.1
    found = result.summary()
    assert found["rmse"] is None
    assert 0.06 < found["obs_noise"] < 0.16
    assert found["innovations"]["rms"] < found["baselines"]["kalman"]["innovation_rms"]
    assert ",'=1+1," in out.read_text()
    assert plot.exists()


def test_every_form_of_the_same_observations_gives_the_same_estimate(sightings, tmp_path):
    long = sightings[["time", "floe", "x"]]
    long.to_csv(tmp_path / "seen.csv", sep=";", decimal=",", encoding="utf-16", index=False)
    wide = long.pivot(index="time", columns="floe", values="x").reset_index()
    dataset = long.set_index(["time", "floe"]).to_xarray()
    first, *others = (
        assimilate(SCENARIO, observations=form, **GIVEN).estimate.position
        for form in (long, tmp_path / "seen.csv", wide, dataset)
    )
    for other in others:
        np.testing.assert_array_equal(other, first)


def test_a_row_with_a_large_stated_error_counts_for_little(sightings):
    doubtful = (sightings.time > 0.3) & (sightings.index % 5 == 0)
    table = sightings.assign(x=sightings.x + 1.5 * doubtful, error=np.where(doubtful, 5.0, 0.1))
    result = assimilate(SCENARIO, observations=table, model_noise=0.3, baselines=False)
    assert error_after_spin_up(result.estimate, sightings) < 0.25


def test_a_filter_that_cannot_follow_says_so(sightings):
    with pytest.warns(FloeWarning, match="diverged"):
        result = assimilate(
            SCENARIO.replace(restitution=0.3), observations=sightings, inflation=1, **GIVEN
        )
    assert result.summary()["diverged"]


def test_observations_in_a_plane_have_x_and_y():
    scenario = load_scenario("unequal-pack", n_floes=6, length=15.0, width=15.0)
    truth = simulate("dem", scenario, random_starts(scenario, 1, seed=0), 2000, every=20)
    seen = truth.position[0] + 0.02 * np.random.default_rng(0).normal(size=(101, 6, 2))
    rows = pd.MultiIndex.from_product([truth.time, range(6)], names=["time", "floe"])
    table = pd.DataFrame(seen.reshape(-1, 2), rows, ["x", "y"]).reset_index()
    estimate = assimilate(scenario, observations=table, **GIVEN | {"obs_noise": 0.02}).estimate
    errors = np.linalg.norm(estimate.velocity - truth.velocity, axis=-1)
    assert np.median(errors[:, 10:]) < 0.05 * np.linalg.norm(truth.velocity, axis=-1).mean()


@pytest.mark.parametrize("options", [{}, {"estimate": "restitution", "smooth": True}])
def test_the_air_tracks_velocities_match_straight_line_fits(options, air_track):
    tracks, scenario = air_track
    result = assimilate(scenario, observations=tracks, **options)
    measured = read_tracks(tracks)
    for moment in (1.3, 1.83):
        frame = np.abs(measured.time - moment).argmin()
        nine = slice(frame - 4, frame + 5)
        fits = np.polyfit(measured.time[nine], measured.position[0, nine], 1)[0]
        found = result.estimate.velocity[0, np.abs(result.estimate.time - moment).argmin()]
        named = dict(zip(result.estimate.names, found, strict=True))
        assert [named[name] for name in measured.names] == pytest.approx(fits, abs=0.04)
    if options:
        low, high = result.summary()["restitution"]["interval"]
        assert 0.8 < low < high <= 1


def test_the_filterpy_adapter_steps_as_the_backend_does():
    model = FilterpyModel(gym.make("FloeCollision1D-v0"))
    start = random_starts(Scenario(), 1, seed=0)
    x = model.vector(start.select(0))
    for _ in range(150):
        x = model.fx(x, 7e-4)
    expected = make_backend("dem", Scenario()).advance(start, 1050).select(0)
    np.testing.assert_array_equal(x, model.vector(expected))
