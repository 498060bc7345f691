import gymnasium as gym
import numpy as np
import pytest

from filters import assimilate, paper_grid
from filters.ensemble.constraints import constraints_of
from filters.ensemble.forecast import Forecaster
from filters.ensemble.history import Recorder
from filters.paper import grid
from floe_env import (
    FloeError,
    Scenario,
    State,
    load_scenario,
    random_starts,
    use_threads,
)
from floe_env.envs import make_vector_env

SHORT = {"runs": 1, "steps": 2000, "baselines": False}


@pytest.mark.parametrize("scheme", ["enkf", "etkf"])
def test_the_papers_first_cell_is_tracked_with_the_cn(scheme):
    found = assimilate(
        filter=scheme, backend="cn", model_noise=0.1, obs_noise=0.1, runs=2
    ).summary()
    assert found["rmse_analysis"] < found["rmse_forecast"]
    assert found["rmse"] < 0.2 < found["baselines"]["kalman"]["rmse"]
    assert found["baselines"]["free_run"]["rmse"] > 0.5
    assert 0.8 < found["spread_over_error"] < 1.25
    assert not found["diverged"]


@pytest.mark.parametrize("backend", ["dem", "cn"])
def test_every_forecast_is_the_vector_environments_own_step(backend):
    class Watched(gym.vector.VectorWrapper):
        steps, drift = 0, 0.0

        def step(self, actions):
            assert not actions.any()
            result = super().step(actions)
            self.steps += self.unwrapped.substeps
            self.unwrapped.state.position += self.drift
            return result

    env = Watched(gym.make_vec("FloeCollision1D-v0", num_envs=20, backend=backend))
    through = assimilate(env=env, **SHORT).filtered.position
    assert env.steps == 2000
    direct = assimilate(backend=backend, members=20, **SHORT).filtered.position
    np.testing.assert_array_equal(through, direct)
    env.drift = 1e-3
    moved = assimilate(env=env, **SHORT).filtered.position
    assert moved[0, 1] == pytest.approx(direct[0, 1] + 1e-3)


@pytest.mark.parametrize("steps", [1, 10, 400])
def test_model_noise_grows_as_the_root_of_the_steps(steps):
    forecaster = Forecaster(make_vector_env(Scenario(n_floes=1), 4000, autoreset_mode="Disabled"))
    resting = State(np.full((4000, 1), 30.0), np.zeros((4000, 1)))
    moved = forecaster.advance(resting, steps, 2.0, np.random.default_rng(0))
    assert moved.velocity.std() == pytest.approx(2 * np.sqrt(steps), rel=0.05)


def test_unknown_velocities_and_gaps_are_overcome_and_the_smoother_does_better():
    hard = {"start": "unknown", "obs_noise": 0.3, "missing": 0.2, "runs": 2, "baselines": False}
    result = assimilate({"n_floes": 12}, smooth=True, forecast=300, **hard)
    found = result.summary()
    assert found["rmse_analysis"] < 0.3
    assert found["smoother"]["rmse_hidden"] < 0.7 * found["rmse_hidden"]
    spread = result.estimate.position_spread.mean(axis=(0, 2))
    assert result.estimate.time[-1] == pytest.approx(1.03)
    assert spread[-1] > spread[-31]


def test_localisation_helps_a_small_ensemble():
    wide = {"members": 20, "model_noise": 1.0, "obs_noise": 1.0, "inflation": 1} | SHORT
    local = assimilate({"n_floes": 60}, **wide).summary()
    whole = assimilate({"n_floes": 60}, localisation="off", **wide).summary()
    assert local["rmse"] < 0.7 * whole["rmse"]


def test_a_subset_or_a_nonlinear_function_of_the_floes_can_be_observed():
    half = assimilate(observed=[0, 2, 4, 6, 8], runs=2, model_noise=0.5).summary()
    assert half["rmse_hidden"] < 0.5 * half["baselines"]["free_run"]["rmse_hidden"]
    ranges = assimilate(operator=lambda state: np.hypot(state.position, 20.0), runs=2).summary()
    assert ranges["rmse"] < 0.3 * ranges["baselines"]["free_run"]["rmse"]


@pytest.mark.parametrize("true", [0.7, 0.9])
def test_restitution_is_estimated_with_an_honest_interval(true):
    found = assimilate({"restitution": true}, estimate="restitution", **SHORT).summary()
    estimate = found["restitution"]
    assert estimate["std"] < 0.02
    assert estimate["mean"] == pytest.approx(true, abs=3 * estimate["std"])


def test_the_seed_decides_the_result_and_the_threads_do_not():
    def estimate(seed, threads):
        with use_threads(threads):
            return assimilate(filter="enkf", seed=seed, **SHORT).filtered.position

    np.testing.assert_array_equal(estimate(1, 1), estimate(1, 3))
    assert (estimate(1, 1) != estimate(2, 1)).any()


def test_crps_and_ranks_follow_their_definitions():
    rng = np.random.default_rng(0)
    members, truth = rng.normal(size=(9, 4)), rng.normal(size=(1, 4))
    recorder = Recorder(1, State(members, members), truth)
    recorder.record(0, State(members, members))
    expected = np.abs(members - truth).mean() - np.abs(members - members[:, None]).mean() / 2
    assert recorder.crps[0] == pytest.approx(expected)
    np.testing.assert_array_equal(recorder.ranks[0], (members < truth).sum(axis=0))


@pytest.mark.parametrize("source", [{}, {"length": 20.5}, "unequal-pack"])
@pytest.mark.parametrize("error", [0.2, 3.0])
def test_repair_leaves_no_overlap_and_adds_no_energy(source, error):
    scenario = load_scenario(source)
    sound = random_starts(scenario, 20, seed=0)
    broken = sound.copy()
    broken.position += error * np.random.default_rng(0).normal(size=sound.position.shape)
    repaired = constraints_of(scenario).repair(broken, sound)
    assert (scenario.energy(broken) > scenario.energy(sound) + 1).any()
    np.testing.assert_allclose(scenario.energy(repaired), scenario.energy(sound))
    assert not scenario.violations(repaired.position).any()


def test_floes_under_cloud_are_tracked_in_a_marginal_ice_zone():
    small = {"n_floes": 60, "length": 10e3, "width": 10e3, "radius_range": (250.0, 1500.0)}
    scenario = load_scenario(
        "marginal-ice-zone", current={"eddy_speed": 0.25, "eddy_size": 5e3}, **small
    )
    found = assimilate(scenario, members=20, steps=17_280, every=720, missing=0.3, cloud=True)
    ours, free = found.summary(), found.summary()["baselines"]["free_run"]
    assert ours["rmse"] < free["rmse"] / 2
    assert ours["rmse_hidden"] < free["rmse_hidden"] / 2


def test_too_much_model_noise_is_taken_back_without_blurring_collisions():
    given = {"every": 500, "model_noise": 2.0, "obs_noise": 0.1, "runs": 8, "baselines": False}
    errors = [
        assimilate({"n_floes": 30}, inflation=inflation, **given).summary()["rmse"]
        for inflation in ("adaptive", 1)
    ]
    assert errors[0] < 0.75 * errors[1]


def test_the_grid_beats_the_paper_and_resumes(tmp_path, monkeypatch):
    options = {"only": {"floes": 10, "model_noise": 1, "obs_noise": 1}, "runs": 2, "out": tmp_path}
    first = paper_grid(**options).summary()
    assert len(first["cells"]) == first["cells_won"] == 4
    assert first["rmse_over_paper"][1] < 0.8
    monkeypatch.delattr(grid, "assimilate")
    assert paper_grid(**options).summary() == first
    assert len((tmp_path / "grid.csv").read_text().splitlines()) == 5


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"filter": "ekf"}, "Did you mean"),
        ({"members": 1}, "at least 2"),
        ({"members": 10**7}, "past the limit and would need"),
        ({"obs_noise": 0}, "above zero"),
        ({"every": 10**6}, "hold no observation"),
        ({"observed": [10]}, "from 0 to 9"),
        ({"estimate": "restitution", "backend": "cn"}, "Use the backend 'dem'"),
    ],
)
def test_bad_options_are_refused(options, cause):
    with pytest.raises(FloeError, match=cause):
        assimilate(**options)


def test_the_reported_share_of_the_noise_is_the_one_that_forecasts_got(monkeypatch):
    noises, advance = [], Forecaster.advance

    def watched(self, members, steps, noise, rng):
        noises.append(noise)
        return advance(self, members, steps, noise, rng)

    monkeypatch.setattr(Forecaster, "advance", watched)
    # With one floe and gaps, nothing is seen at half of the observation times.
    options = {"model_noise": 5.0, "missing": 0.5, "record_every": 100, "forecast": 100}
    found = assimilate({"n_floes": 1}, **options, **SHORT).summary()
    assert found["mean_noise_share"] == pytest.approx(np.mean(noises[1:]) / 5.0)
    assert found["mean_noise_share"] < 0.9
