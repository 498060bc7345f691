"""The action, observation, reward and start are what the manual says."""

import subprocess
import sys

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.error import ResetNeeded
from numpy.testing import assert_allclose, assert_array_equal

from floe_env import FloeError, FloeWarning, Scenario, State, make_backend
from floe_env.envs import FloeEnv, make_vector_env

LINE, PLANE = "FloeCollision1D-v0", "FloeCollision2D-v0"


class FreeFlight:
    def advance(self, state, n_steps):
        return State(state.position + state.velocity * n_steps * 1e-4, state.velocity.copy())


def test_a_zero_action_is_the_backends_free_motion(make):
    env = make()
    env.reset(seed=0)
    core = env.unwrapped
    expected = core.state.select(None)
    for substeps in (100, 100, 7, 250):
        core.substeps = substeps
        env.step(np.zeros(env.action_space.shape))
        expected = core.backend.advance(expected, substeps)
        assert_array_equal(core.state.position, expected.position[0])
        assert_array_equal(core.state.velocity, expected.velocity[0])


def test_the_push_reaches_the_actuated_floes_and_is_clipped(backend):
    env = gym.make(LINE, backend=backend, n_floes=3, actuated=[2, 0], substeps=50)
    env.reset(options={"position": [10, 30, 50], "velocity": [1, 2, 3]})
    _, reward, *_ = env.step([0.5, -7])
    assert_allclose(env.unwrapped.state.velocity, [1 - 2, 2, 3 + 1])
    assert_allclose(env.unwrapped.state.position, [9.995, 30.01, 50.02])
    assert reward == pytest.approx(-21 / 14 - 0.01 * (0.25 + 1) / 2)


@pytest.mark.parametrize("action", [[0.5, -1], [[0.5, -1]]])
def test_a_push_in_the_plane_has_x_then_y(action):
    env = gym.make(PLANE, n_floes=2, length=20, actuated=[1])
    env.reset(options={"position": [[5, 5], [15, 15]], "velocity": np.zeros((2, 2))})
    env.step(action)
    assert_allclose(env.unwrapped.state.velocity, [[0, 0], [2, -4]])


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        (LINE, {"radius": np.linspace(0.6, 2, 10), "length": 30}),
        (LINE, {"contact": "hertz", "restitution": 0.8, "length": 24}),
        (PLANE, {"length": 13}),
    ],
)
def test_the_reward_counts_the_energy_stored_in_contacts(name, settings):
    env = gym.make(name, substeps=5, **settings)
    env.reset(seed=0)
    core, stored = env.unwrapped, 0.0
    initial = core.scenario.energy(core.state)
    for _ in range(50):
        _, reward, *_ = env.step(np.zeros(env.action_space.shape))
        energy = core.scenario.energy(core.state)
        stored = max(stored, energy - core.scenario.kinetic_energy(core.state))
        assert reward == pytest.approx(-energy / initial, rel=1e-12)
    assert stored > 0.01 * initial


def test_the_default_push_is_scaled_to_real_ice():
    real_ice = {"dt": 10, "speed": [0, 0.1], "radius": 300, "length": 5000, "density": 934}
    env = gym.make(PLANE, n_floes=1, youngs_modulus=1e5, **real_ice)
    env.reset(options={"position": [[2500, 2500]], "velocity": [[0, 0]]})
    env.step([1, 0])
    assert_allclose(env.unwrapped.state.velocity, [[0.1 / 50, 0]])


def test_a_law_from_tracks_is_rewarded_by_kinetic_energy_alone():
    backend = FreeFlight()
    backend.own_contact_law = True
    env = FloeEnv(backend=backend, n_floes=2)
    env.reset(options={"position": [10, 12.5], "velocity": [50, -50]})
    assert env.step([0, 0])[1] == -1


@pytest.mark.parametrize("speed", [(150, 200), (0, 0)])
def test_a_pack_at_rest_has_finite_rewards(backend, speed):
    env = gym.make(LINE, backend=backend, n_floes=2, speed=speed)
    env.reset(options={"position": [10, 30], "velocity": [0, 0]})
    assert env.step([0, 0])[1] == 0
    assert env.step([1, 1])[1] == pytest.approx(-((4 / 200) ** 2) - 0.01)


def test_observations_are_scaled_and_stay_in_their_space():
    env = gym.make(LINE, n_floes=2, length=100)
    observation, _ = env.reset(options={"position": [25, 50], "velocity": [-100, 1e6]})
    assert_array_equal(observation, [-0.5, 0, -0.5, 10])
    assert observation in env.observation_space


def test_observations_in_a_periodic_box_wrap_and_show_spin():
    env = gym.make(PLANE, n_floes=1, radius=2, length=20, width=40, periodic=True)
    start = {"position": [[25, -10]], "velocity": [[100, -200]], "spin": [50]}
    assert_array_equal(env.reset(options=start)[0], [-0.5, 0.5, 0.5, -1, 0.5])


def test_noisy_positions_can_be_the_only_observation(make_vec):
    envs = make_vec(100, observe="position", observation_noise=0.5)
    observations, _ = envs.reset(seed=0)
    truth = envs.state.position.reshape(100, -1)
    error = (observations + 1) * envs.scenario.length / 2 - truth
    assert error.std() == pytest.approx(0.5, rel=0.1)
    assert observations in envs.observation_space


def test_the_state_can_be_replaced_assigned_or_edited(make, make_vec):
    def replace(core):
        core.state = State(core.state.position, -core.state.velocity)

    def assign(core):
        core.state.velocity = (-core.state.velocity).tolist()

    def edit(core):
        core.state.velocity[...] *= -1

    for env in (make(), make_vec(2)):
        core, rest = env.unwrapped, np.zeros(env.action_space.shape)
        env.reset(seed=1)
        env.reset(options={"position": core.state.position, "velocity": -core.state.velocity})
        expected = env.step(rest)[0]
        for change in (replace, assign, edit):
            env.reset(seed=1)
            change(core)
            assert_array_equal(env.step(rest)[0], expected)


@pytest.mark.parametrize("name", [LINE, PLANE])
def test_a_state_carries_all_that_the_next_step_needs(name):
    settings = {"length": 24 if name == LINE else 13, "substeps": 13}
    first, second = gym.make(name, **settings), gym.make(name, **settings)
    first.reset(seed=0, options={"restitution": 0.7})
    second.reset(seed=1)
    rest = np.zeros(first.action_space.shape)
    for _ in range(20):
        second.unwrapped.state = first.unwrapped.state
        assert_array_equal(second.step(rest)[0], first.step(rest)[0])
    assert second.unwrapped.state.restitution == 0.7
    if name == PLANE:
        assert second.unwrapped.state.time == pytest.approx(260e-4)


def test_a_start_may_be_partly_given_or_shared_and_is_copied():
    position = np.linspace(5, 95, 10)
    envs = make_vector_env(None, 3)
    envs.reset(seed=0, options={"position": position})
    position += 1
    assert_array_equal(envs.state.position, np.tile(position - 1, (3, 1)))
    assert len(np.unique(envs.state.velocity)) == 30


def test_a_masked_reset_takes_its_runs_from_options_for_the_whole_batch(make_vec):
    envs = make_vec(3)
    envs.reset(seed=0)
    before = envs.state
    mask = np.array([False, True, False])
    envs.reset(
        options={"reset_mask": mask, "position": before.position, "velocity": -before.velocity}
    )
    assert_array_equal(envs.state.position, before.position)
    assert_array_equal(envs.state.velocity[mask], -before.velocity[mask])
    assert_array_equal(envs.state.velocity[~mask], before.velocity[~mask])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"positions": [1, 5]}, "Did you mean 'position'"),
        ({"position": [9, 5]}, "out of order"),
        ({"position": [1, 5, 9]}, r"shape \(3,\).* needs \(2,\)"),
        ([1, 5], "must be a dict"),
        ({"velocity": [np.nan, 0]}, "NaN"),
        ({"spin": [1, 1]}, "no spin"),
        ({"restitution": 1.5}, "restitution must be"),
    ],
)
def test_a_bad_start_is_refused(options, message):
    with pytest.raises(FloeError, match=message):
        FloeEnv(n_floes=2).reset(options=options)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"substep": 10}, "Did you mean 'substeps'"),
        ({"n_floe": 10}, "Did you mean 'n_floes'"),
        ({"substeps": 0}, "substeps must be"),
        ({"actuated": [10]}, "from 0 to 9"),
        ({"actuated": [1, 1]}, "twice"),
        ({"actuated": []}, "must list"),
        ({"actuated": [True, False]}, "whole number"),
        ({"observe": "positions"}, "Did you mean 'position'"),
        ({"observation_noise": -1}, "observation_noise must be"),
        ({"render_mode": "rgb"}, "rgb_array"),
        ({"width": 30}, PLANE),
        ({"num_envs": 10**7}, "past the limit"),
        ({"num_envs": 10**5, "n_floes": 10**5}, "would need"),
        ({"autoreset_mode": "same"}, "SameStep"),
    ],
)
def test_bad_settings_are_refused(settings, message):
    with pytest.raises(FloeError, match=message):
        gym.make_vec(LINE, **settings)


def test_an_edit_of_the_wrong_shape_is_refused():
    env = FloeEnv()
    with pytest.raises(ResetNeeded):
        env.step(np.zeros(10))
    env.reset(seed=0)
    env.state.velocity = np.zeros(3)
    with pytest.raises(FloeError, match=r"velocity has shape \(3,\).* needs \(10,\)"):
        env.step(np.zeros(10))


def test_a_scenario_comes_from_a_file_or_an_object_with_keywords_on_top(tmp_path):
    path = tmp_path / "pack.toml"
    path.write_text("n_floes = 4\nlength = 30.0\n")
    for source in (path, Scenario(n_floes=4, length=30), {"n_floes": 4, "length": 30}):
        scenario = gym.make(LINE, scenario=source, length=40).unwrapped.scenario
        assert (scenario.n_floes, scenario.length) == (4, 40)


def test_the_id_makes_a_file_without_a_width_2d(tmp_path):
    path = tmp_path / "pack.toml"
    path.write_text("n_floes = 4\nlength = 30.0\nfriction = 0.1\n")
    assert gym.make(PLANE, scenario=path).unwrapped.scenario.extent == (30, 30)


def test_a_backend_object_brings_its_scenario_and_no_setting_is_ignored(backend):
    made = make_backend(backend, Scenario(n_floes=3))
    assert gym.make(LINE, backend=made).action_space.shape == (3,)
    with pytest.raises(FloeError, match="made for n_floes = 3, not 5"):
        gym.make(LINE, backend=made, n_floes=5)


def test_render_without_a_mode_warns_as_gymnasiums_environments_do():
    env = FloeEnv()
    env.reset(seed=0)
    with pytest.warns(UserWarning, match="render_mode"):
        assert env.render() is None


def test_soft_ice_warns_once_and_only_for_random_starts():
    env = FloeEnv(n_floes=2, youngs_modulus=1e3)
    env.reset(options={"position": [10, 20], "velocity": [1, -1]})
    with pytest.warns(FloeWarning, match="pass through"):
        env.reset(seed=0)
    env.reset(seed=0)


@pytest.mark.parametrize("speed", [2000.0, np.nan])
def test_a_diverged_run_is_reported(speed):
    env = FloeEnv(backend=FreeFlight(), n_floes=2)
    env.reset(options={"position": [10, 20], "velocity": [1, 0]})
    env.state.velocity[0] = speed
    with pytest.warns(FloeWarning, match="diverged"):
        observation, *outcome = env.step([0, 0])
    assert outcome == [-100, False, True, {"diverged": True}]
    assert observation in env.observation_space


def test_registering_loads_no_heavy_library_and_stepping_the_cn_no_torch():
    script = f"""
import sys, gymnasium, floe_env
assert not {{"numba", "pydantic"}} & sys.modules.keys()
env = gymnasium.make("{LINE}", backend="cn")
env.reset(seed=0)
env.step(env.action_space.sample())
assert not {{"torch", "pygame", "matplotlib"}} & sys.modules.keys()
"""
    subprocess.run([sys.executable, "-c", script], check=True, timeout=300)


@pytest.mark.parametrize("contact", ["hooke", "hertz"])
@pytest.mark.parametrize("floes", [3, 8, 9, 10, 16, 17, 30])
def test_rewards_and_observations_on_a_line_follow_their_formulas_for_any_count(floes, contact):
    rng = np.random.default_rng(floes)
    radius = rng.uniform(0.8, 1.2, floes)
    length, sizes = 2 * radius.sum() - 0.1, {"radius": radius, "mass": rng.uniform(1, 5, floes)}
    envs = make_vector_env(None, 3, n_floes=floes, length=length + 1, contact=contact, **sizes)
    scenario, task = envs.scenario, envs.task
    envs.reset(seed=0)
    initial, actions = scenario.energy(envs.state), rng.uniform(-1, 1, (3, floes))
    # Pressed on the left wall, on the right one, and with two floes out of order.
    position = (np.cumsum(2 * radius) - radius) * 0.99 + np.array([[0], [1.2], [0]])
    position[1] += length + 1 - 0.9 * radius[-1] - position[1, -1]
    position[2, -2:] = position[2, -2:][::-1]
    state = State(position, envs.state.velocity)
    expected = -scenario.energy(state) / initial - 0.01 * (actions**2).mean(axis=1)
    rewards = task.reward(state, actions, state)
    np.testing.assert_allclose(rewards, [*expected[:2], np.nan], rtol=1e-12)
    assert task.diverged(state).tolist() == [False, False, True]
    scaled = np.hstack([2 * position / (length + 1) - 1, state.velocity / scenario.speed[1]])
    np.testing.assert_allclose(task.observe(state, []), scaled, atol=1e-6)
