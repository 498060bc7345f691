"""Origins, open edges, parameters and rest overlaps, on each 2D backend and in environments."""

import gymnasium as gym
import numpy as np
import pytest

from floe_env import (
    FloeError,
    Scenario2D,
    State,
    load_scenario,
    make_backend,
    random_starts,
    simulate,
)
from floe_env.envs import FloeVecEnv, make_vector_env
from floe_env.physics.plane import soft
from surrogates.checkpoint import load_checkpoint, shipped_checkpoint
from surrogates.models.network import TorchBackend

PACK = load_scenario("unequal-pack")
ICE = {"centre": [0.0, 78.0], "length": 4e4}


def backend_for(name, scenario):
    if name == "torch":
        return TorchBackend(scenario, load_checkpoint(shipped_checkpoint(2)))
    return make_backend(name, scenario)


@pytest.mark.parametrize("edges", ["wall", "periodic", "open"])
def test_an_origin_only_shifts_a_run_and_its_observations(edges):
    ends = []
    for origin in ((0.0, 0.0), (-1e3, 64.0)):
        env = make_vector_env(PACK, 2, edges=edges, origin=origin)
        env.reset(seed=0)
        observations = env.step(np.zeros((2, 50)))[0]
        ends.append((env.state.position - origin, observations))
    for shifted, plain in zip(*ends, strict=True):
        np.testing.assert_allclose(shifted, plain, atol=1e-5)


@pytest.mark.parametrize("backend", ["dem", "cn", "torch"])
def test_a_floe_that_leaves_is_retired_and_touches_nothing(backend):
    scenario = Scenario2D(n_floes=2, length=10.0, edges="open", wind=(1.0, 0.0), water_drag=0.0)
    start = State(np.array([[9.9, 5.0], [7.8, 5.0]]), np.array([[100.0, 0.0], [99.0, 0.0]]))
    tracks = simulate(backend_for(backend, scenario), scenario, start, 30, every=5)
    assert np.isnan(tracks.position[0, :, 0, 0]).tolist() == [False] * 3 + [True] * 4
    assert np.isnan(tracks.velocity[0, -1, 0]).all()
    assert tracks.velocity[0, -1, 1] == pytest.approx([99, 0], abs=0.1)
    assert not scenario.violations(tracks.position).any()
    assert scenario.energy(tracks.states())[0, -1] == pytest.approx(np.pi * 99**2 / 2, rel=1e-3)


def test_leaving_is_no_divergence_but_a_lost_velocity_is():
    env = make_vector_env(PACK, 2, edges="open", substeps=1000)
    env.reset(seed=0)
    observations, rewards, _, truncated, _ = env.step(np.ones((2, 50)))
    gone = np.isnan(env.state.position[..., 0])
    assert 0 < gone.sum() < gone.size
    assert observations in env.observation_space
    assert (observations[:, :50].reshape(2, 25, 2)[gone] == 2).all()
    assert not truncated.any()
    assert (rewards > -100).all()
    env.state = env.state.copy()
    env.state.velocity[0, np.argmin(gone[0])] = np.nan
    with pytest.warns(UserWarning, match="diverged"):
        assert env.step(np.zeros((2, 50)))[3].tolist() == [True, False]


@pytest.mark.parametrize("interface", ["single", "sb3"])
def test_an_episode_goes_on_until_every_floe_has_left_and_after(interface):
    settings = {"scenario": PACK, "edges": "open", "substeps": 1000, "wind": (3e3, 0.0)}
    if interface == "single":
        env = gym.make("floe_env:FloeCollision2D-v0", **settings)
        env.reset(seed=0)
        action, batch = np.ones(50, np.float32), env.unwrapped
    else:
        env = FloeVecEnv(num_envs=1, **settings)
        env.seed(0)
        env.reset()
        action, batch = np.ones((1, 50), np.float32), env.batch
    left = []
    for _ in range(8):
        observation, reward, *ended, _ = env.step(action)
        assert observation.squeeze() in env.observation_space
        assert np.isfinite(reward)
        assert not np.any(ended)
        left.append(np.isnan(batch.state.position).sum() // 2)
    assert left == sorted(left)
    assert 0 < left[0] < left[-2] == 25


def test_a_start_outside_an_open_box_is_refused():
    scenario = Scenario2D(n_floes=1, length=10.0, edges="open", origin=(-20, 0))
    with pytest.raises(FloeError, match="between -20 and -10"):
        scenario.check_start(State(np.array([[5.0, 5.0]]), np.zeros((1, 2))))


@pytest.mark.parametrize(
    ("backend", "name", "value"),
    [("dem", "restitution", 0.6), ("dem", "friction", 0.1), ("torch", "water_drag", 1e-6)]
    + [(backend, name, 1e-6) for backend in ("dem", "cn") for name in ("water_drag", "air_drag")],
)
def test_a_parameter_acts_as_the_scenarios_own_setting(backend, name, value):
    scenario = PACK.replace(wind=(30.0, 0.0), water_drag=1e-5, length=17.0, width=17.0, dt=1e-4)
    start = random_starts(scenario, 1, seed=0).repeat(2)
    own = start.with_parameters(**{name: [value, dict(scenario)[name]]})
    after = backend_for(backend, scenario).advance(own, 20)
    assert after.named_parameters()[name][0] == value
    assert not np.array_equal(*after.velocity)
    for run, other in enumerate((scenario.replace(**{name: value}), scenario)):
        expected = backend_for(backend, other).advance(start, 20)
        np.testing.assert_allclose(after.velocity[run], expected.velocity[run], atol=1e-9)


@pytest.mark.parametrize("backend", ["cn", "torch"])
@pytest.mark.parametrize("name", ["restitution", "friction", "frction"])
def test_a_network_refuses_what_is_built_into_it(backend, name):
    start = random_starts(PACK, 1, seed=0).with_parameters(**{name: [0.5]})
    with pytest.raises(FloeError, match=r"cannot vary|Did you mean 'friction'"):
        backend_for(backend, PACK).advance(start, 1)


def test_a_released_backend_keeps_what_it_stated():
    class Still:
        def advance(self, state, n_steps):
            return state.copy()

    class Varying(Still):
        varies_restitution = True

    make_vector_env(PACK, backend=Varying()).reset(options={"restitution": 0.5})
    for backend, options in ((Still(), {"restitution": 0.5}), (Varying(), {"friction": 0.5})):
        with pytest.raises(FloeError, match="cannot vary"):
            make_vector_env(PACK, backend=backend).reset(options=options)
    with pytest.raises(FloeError, match="rest overlaps"):
        make_vector_env(PACK, backend=Varying()).reset(options={"rest": True})


def test_each_member_drifts_with_its_own_current_through_an_edited_state(monkeypatch):
    monkeypatch.setattr(Scenario2D, "random_start", None)
    env = make_vector_env(ICE | {"n_floes": 2}, 3, substeps=360, speed=(0, 0))
    env.reset(options={"position": [[-9e3, 0], [9e3, 0]], "water_drag": [0.01, 0.02, 0.03]})
    current = np.random.default_rng(0).uniform(-0.2, 0.2, (3, 2, 2))
    env.state.parameters["current"] = current
    env.state.velocity[:] = current
    env.step(np.zeros((3, 4)))
    np.testing.assert_allclose(env.state.velocity, current, atol=1e-12)
    env.state.velocity[:] = 0
    env.step(np.zeros((3, 4)))
    np.testing.assert_allclose(env.state.velocity, current, atol=0.02)


def test_a_restarted_run_goes_back_to_the_scenarios_values():
    env = make_vector_env(PACK, 2)
    env.reset(seed=0, options={"friction": 0.1, "rest": [[0, 1, 0.5]]})
    env.reset(options={"reset_mask": np.array([True, False])})
    assert env.state.parameters["friction"].tolist() == [0.4, 0.1]
    assert env.state.rest[..., 2].tolist() == [[0.0], [0.5]]


@pytest.mark.parametrize("backend", ["dem", "cn", "torch"])
def test_rest_overlaps_give_no_force_however_deep(backend):
    scenario = PACK.replace(n_floes=12)
    position = np.random.default_rng(0).uniform(0.1, 4, (2, 12, 2))
    position[1, 1] = position[1, 0]
    start = State(position, np.zeros_like(position))
    with pytest.raises(FloeError, match="at_rest"):
        scenario.check_start(start)
    start = scenario.check_start(scenario.at_rest(start))
    after = backend_for(backend, scenario).advance(start, 5)
    np.testing.assert_array_equal(after.position, position)
    assert not scenario.energy(after).any()
    assert not scenario.violations(after.position, after.rest).any()


@pytest.mark.parametrize("backend", ["dem", "cn", "torch"])
def test_a_resting_pair_rebounds_at_its_rest_distance_and_keeps_angular_momentum(backend):
    scenario = Scenario2D(n_floes=2, length=20.0, radius=[2.0, 0.5])
    start = State(np.array([[[9.0, 9.0], [10.0, 9.0]]]), np.array([[[0.0, 0.0], [-50.0, 20.0]]]))
    after = backend_for(backend, scenario).advance(scenario.at_rest(start), 12)
    assert after.velocity[0, 1, 0] > 30
    arm, (vx, vy) = after.position[0] - 9, after.velocity[0].T
    turning = (
        scenario.masses * (arm[:, 0] * vy - arm[:, 1] * vx) + scenario.inertias * after.spin[0]
    )
    assert turning.sum() == pytest.approx(20 * scenario.masses[1], rel=1e-9)
    assert after.spin.all()


def test_a_large_run_obeys_currents_rest_and_open_edges(monkeypatch, assert_identical):
    scenario, rng = load_scenario(ICE, n_floes=300), np.random.default_rng(0)
    position, current = rng.uniform(-2e4, 2e4, (1, 300, 2)), rng.normal(0, 0.1, (1, 300, 2))
    start = scenario.at_rest(State(position, current).with_parameters(current=current))
    expected = make_backend("dem", scenario).advance(start, 150)
    assert np.isnan(expected.position).any()
    monkeypatch.setattr(soft, "LARGE", 1)
    assert_identical(make_backend("dem", scenario).advance(start, 150), expected)
