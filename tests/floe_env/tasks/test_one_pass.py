"""The calming step in one pass, held to the separate calls that it stands for."""

import pickle

import numpy as np
import pytest

from floe_env import FloeWarning, Scenario
from floe_env.envs.vector import make_vector_env
from floe_env.tasks import Calm


class ByParts(Calm):
    def act(self, state, actions):
        return super().act(state, actions)


def pair(runs, floes, backend="dem", scenario=None, **settings):
    pack = Scenario(n_floes=floes, length=5.0 * floes, **scenario or {})
    envs = [
        make_vector_env(pack, runs, task=kind(**settings), backend=backend)
        for kind in (Calm, ByParts)
    ]
    assert [env.task._one_pass is not None for env in envs] == [True, False]
    for env in envs:
        env.reset(seed=3)
    return envs


def assert_same_steps(envs, steps=3):
    rng = np.random.default_rng(0)
    for _ in range(steps):
        actions = rng.uniform(-1.5, 1.5, envs[0].action_space.shape)
        given = actions.copy()
        ours, expected = (env.step(actions) for env in envs)
        np.testing.assert_array_equal(actions, given)
        np.testing.assert_equal(ours, expected)
        np.testing.assert_equal(*(env.state.arrays() for env in envs))


@pytest.mark.parametrize("backend", ["dem", "cn"])
@pytest.mark.parametrize(("runs", "floes"), [(1, 1), (3, 8), (35, 9), (300, 30), (20, 500)])
def test_it_gives_the_same_bits(backend, runs, floes):
    assert_same_steps(pair(runs, floes, backend, substeps=50))


@pytest.mark.parametrize(
    "settings",
    [
        {"actuated": [9, 2]},
        {"observe": "position"},
        {"substeps": 40_000, "max_acceleration": 1},
        {"scenario": {"contact": "hertz", "restitution": 0.5}},
    ],
)
def test_it_obeys_every_setting(settings):
    assert_same_steps(pair(40, 12, **settings))


@pytest.mark.parametrize("floes", [5, 12, 17])
@pytest.mark.parametrize("contact", ["hooke", "hertz"])
def test_the_reward_is_the_scenarios_energy_and_the_clipped_effort(floes, contact):
    pack = Scenario(radius=np.linspace(0.8, 1.2, floes), length=2.1 * floes, contact=contact)
    env = make_vector_env(pack, 40)
    env.reset(seed=0)
    initial, actions = pack.energy(env.state), np.random.default_rng(0).uniform(-2, 2, (40, floes))
    rewards = env.step(actions)[1]
    effort = (actions.clip(-1, 1) ** 2).mean(axis=1)
    np.testing.assert_allclose(rewards, -pack.energy(env.state) / initial - 0.01 * effort)


def test_it_obeys_edits_and_reports_a_diverged_run_once():
    envs = pair(4, 10, substeps=1)
    for env in envs:
        env.state.position[2, [3, 4]] = env.state.position[2, [4, 3]]
        env.state.restitution = np.linspace(0.2, 1, 4)
    with pytest.warns(FloeWarning, match="diverged"):
        ours, expected = (env.step(np.zeros((4, 10))) for env in envs)
    np.testing.assert_equal(ours, expected)
    assert ours[3].tolist() == [False, False, True, False]
    assert_same_steps(envs)


def test_a_copy_goes_on_alike():
    env = pair(2, 10, "cn")[0]
    env.step(np.ones((2, 10)))
    assert_same_steps([env, pickle.loads(pickle.dumps(env))])


def test_a_method_that_is_replaced_later_is_called():
    env = pair(2, 10)[0]
    env.task.reward = lambda before, actions, after: np.array([1.0, 2.0])
    assert env.step(np.zeros((2, 10)))[1].tolist() == [1.0, 2.0]
