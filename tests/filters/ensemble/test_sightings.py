"""Clocks, wild sightings, gaps and inflation."""

import numpy as np
import pandas as pd
import pytest

from filters import assimilate
from filters.ensemble.gate import limited, speed_limit
from floe_env import Scenario, State, Trajectory, random_starts, simulate

APART = {"n_floes": 2, "length": 9000.0, "youngs_modulus": 100.0, "dt": 0.02, "speed": (0, 2)}
QUICK = {"members": 40, "baselines": False}
SHARP = {"obs_noise": 0.03, "model_noise": 0.005} | QUICK
TIME = 0.2 * np.arange(60)
LINES = np.column_stack([2000 + 1.5 * TIME, 7000 - 0.5 * TIME])


def sighted(position, noise=0.03, time=TIME):
    seen = position + noise * np.random.default_rng(3).normal(size=position.shape)
    return Trajectory(time, seen[None])


def test_floes_on_their_own_clocks_are_tracked_nearly_as_on_a_shared_one():
    scenario, rng = Scenario(n_floes=12, length=80.0), np.random.default_rng(1)
    truth = simulate("dem", scenario, random_starts(scenario, 1, seed=5), 3500, every=1)

    def error(offsets):
        steps = (np.arange(0, 3400, 100)[:, None] + offsets).ravel()
        floes = np.resize(np.arange(12), len(steps))
        x = truth.position[0, steps, floes] + 0.1 * rng.normal(size=len(steps))
        table = pd.DataFrame({"time": truth.time[steps], "floe": floes, "x": x})
        given = {"obs_noise": 0.1, "model_noise": 0.1, "baselines": False}
        found = assimilate(scenario, observations=table, **given).estimate
        late = found.time > 0.15
        true = truth.position[0, np.rint(found.time[late] / scenario.dt).astype(int)]
        return np.sqrt(np.mean((found.position[0, late] - true) ** 2))

    assert error(rng.permutation(100)[:12]) < 2.5 * error(np.zeros(12, dtype=int)) < 0.3


@pytest.mark.parametrize("inflation", ["adaptive", 1.02])
def test_a_wild_sighting_is_left_out_and_reported(inflation):
    seen = sighted(LINES)
    seen.position[0, 25, 1] -= 12
    result = assimilate(APART, observations=seen, inflation=inflation, smooth=True, **SHARP)
    for estimate in (result.filtered, result.smoothed):
        assert np.abs(estimate.position[0] - LINES).max() < 0.15
    (wild,) = result.summary()["rejected"]
    assert (wild["floe"], wild["time"]) == ("1", 5.0)
    assert "Outliers rejected" in result.tables()[-1].title


def test_two_wild_sightings_that_disagree_do_not_bear_each_other_out():
    seen = sighted(LINES)
    seen.position[0, 25:27, 0] += (9, -7)
    result = assimilate(APART, observations=seen, **SHARP)
    assert len(result.rejected) == 2
    assert np.abs(result.estimate.position[0] - LINES).max() < 0.15


def test_a_true_jump_is_followed_from_its_second_sighting_and_smoothed_from_its_first():
    true = LINES + np.outer(TIME[30] <= TIME, [5, 0])
    result = assimilate(APART, observations=sighted(true), smooth=True, **SHARP)
    assert not result.rejected
    assert np.abs(result.filtered.position[0] - true)[31:].max() < 0.2
    assert np.abs(result.smoothed.position[0] - true)[30:].max() < 0.2


def test_a_collision_that_comes_early_is_followed_at_once():
    scenario = Scenario(n_floes=2, length=100.0, radius=1.0, youngs_modulus=1e5, dt=1e-3)
    true = 50 + np.outer(1.3 + 2 * np.abs(TIME - 5.9), [-1, 1])
    result = assimilate(scenario, observations=sighted(true), **SHARP)
    assert not result.rejected
    assert np.abs(result.estimate.position[0] - true).max() < 0.2


@pytest.mark.parametrize("scheme", ["etkf", "enkf"])
def test_true_noises_give_the_error_of_the_exact_kalman_filter(scheme):
    rng, frames, wait, noise, kick = np.random.default_rng(2), 250, 0.2, 1.5, 0.02
    velocity = np.cumsum(kick * rng.normal(size=(10 * frames, 4)), axis=0)
    true = (np.arange(1, 5) * 1800 + 0.02 * np.cumsum(velocity, axis=0))[::10]
    seen = sighted(true, noise, wait * np.arange(frames))
    move = np.array([[1, wait], [0, 1]])
    growth = 10 * kick**2 * np.array([[wait**2 / 3, wait / 2], [wait / 2, 1]])
    mean, covariance, exact = np.stack([seen.position[0, 0], np.zeros(4)]), np.eye(2) * 2, []
    for value in seen.position[0, 1:]:
        mean, covariance = move @ mean, move @ covariance @ move.T + growth
        gain = covariance[:, :1] / (covariance[0, 0] + noise**2)
        mean, covariance = mean + gain * (value - mean[0]), covariance - gain * covariance[0]
        exact.append(mean[0])
    given = {"obs_noise": noise, "model_noise": kick, "filter": scheme, "baselines": False}
    ours = assimilate(APART | {"n_floes": 4}, observations=seen, **given).estimate.position[0, 1:]
    errors = [np.sqrt(np.mean((each - true[1:])[40:] ** 2)) for each in (ours, exact)]
    assert errors[0] < 1.1 * errors[1]


def test_inflation_does_not_blow_up_a_floe_that_is_not_seen():
    seen = sighted(LINES)
    seen.position[0, 10:, 0] = np.nan
    plain, inflated = (
        assimilate(APART, observations=seen, inflation=factor, **SHARP).estimate.position_spread
        for factor in (1, 1.1)
    )
    assert plain[0, -1, 0] < inflated[0, -1, 0] < 2 * plain[0, -1, 0]
    assert inflated[0, -1, 1] > 1.1 * plain[0, -1, 1]


def test_a_long_gap_is_smoothed_from_its_far_end_too():
    true = LINES + np.outer(np.maximum(TIME - TIME[16], 0), [0.15, 0])
    seen = sighted(true)
    seen.position[0, 15:45, 0] = np.nan
    result = assimilate(
        APART, observations=seen, smooth=True, **SHARP | {"model_noise": 0.01, "inflation": 1}
    )
    filtered, smoothed = (
        np.abs(each.position[0, 25:35, 0] - true[25:35, 0]).mean()
        for each in (result.filtered, result.smoothed)
    )
    assert smoothed < 0.4 * filtered


def test_the_first_members_are_as_uncertain_as_the_first_sighting():
    spread = assimilate(APART, observations=sighted(LINES[:3], time=TIME[:3]), **SHARP).filtered
    assert spread.position_spread[0, 0] == pytest.approx([0.03, 0.03], rel=0.3)
    assert (spread.velocity_spread[0, 0] > 0.5).all()


def test_the_kalman_baseline_takes_the_noise_that_suits_the_tracks():
    found = assimilate(APART, observations=sighted(LINES), **SHARP | {"baselines": True}).summary()
    # A filter that forgot its past at each sighting would miss by √6 times their error.
    assert 0.03 < found["baselines"]["kalman"]["innovation_rms"] < 0.045


def test_the_speed_limit_leaves_room_for_a_fast_floe_and_for_the_largest_miss():
    members = State(np.zeros((2, 4)), np.array([[0.0, 0, 0, 4], [0, 0, 0, -4]]))
    limit = speed_limit(members, np.array([1.0, -3.0]), np.array([1.0, 0.5]))
    np.testing.assert_allclose(limit, [12, 12, 12, 18])


def test_only_velocities_past_the_limit_are_clipped():
    forecast = State(np.zeros((2, 3)), np.ones((2, 3)))
    analysed = np.array([[2.9, -3.4, 0.0], [1.0, 3.6, -3.55]])
    found = limited(analysed, forecast, np.array([1.0]), np.array([2.0]))
    np.testing.assert_array_equal(found, [[2.9, -3.4, 0.0], [1.0, 3.5, -3.5]])
