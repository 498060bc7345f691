import pickle
from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest
from numpy.testing import assert_array_equal, assert_equal

from floe_env import FloeError, Task
from floe_env.envs import FloeEnv, FloeVecEnv, make_vector_env

LINE, CROSSING = "FloeCollision1D-v0", "FloeCrossing-v0"
SHORT = {"length": 160, "width": 130, "youngs_modulus": 5e7, "dt": 0.0125, "concentration": 0.1}
AHEAD = np.array([1.0, 0.0])


def play(env, steps, action=None):
    action = np.full(env.action_space.shape, 0.3) if action is None else action
    return [env.step(np.broadcast_to(action, env.action_space.shape)) for _ in range(steps)]


def test_a_restored_episode_repeats_its_noise_its_truncation_and_its_next_start():
    env = gym.make(LINE, observation_noise=0.1, max_episode_steps=6)
    env.reset(seed=0)
    play(env, 2)
    saved = env.unwrapped.snapshot()
    first = play(env, 4), env.reset()
    assert [step[3] for step in first[0]] == [False, False, False, True]
    for snapshot in (saved, saved, pickle.loads(pickle.dumps(saved))):
        env.unwrapped.state.velocity[:] = 0
        env.unwrapped.restore(snapshot)
        assert_equal((play(env, 4), env.reset()), first)


@pytest.mark.parametrize("read_first", [False, True])
def test_an_edit_in_place_does_not_reach_a_snapshot(read_first):
    env = FloeEnv()
    seen, _ = env.reset(seed=0)
    state = env.state if read_first else None
    saved = env.snapshot()
    for _ in range(2):
        (state or env.state).velocity[:] = 0
        env.restore(saved)
        state = None
        np.testing.assert_allclose(env.state.velocity / 200, seen[10:], rtol=1e-6)


@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
@pytest.mark.parametrize("before", [1, 3])
def test_a_restored_batch_repeats_itself_through_autoresets(mode, before):
    options = {"observation_noise": 0.1, "max_episode_steps": 3, "autoreset_mode": mode}
    envs, fresh = (make_vector_env(None, 3, **options) for _ in range(2))
    envs.reset(seed=0)
    play(envs, before)
    saved = envs.snapshot()
    first = [step[:4] for step in play(envs, 8)]
    for each in (envs, fresh):
        each.restore(saved)
        assert_equal([step[:4] for step in play(each, 8)], first)


@pytest.mark.parametrize("way", ["restore", "assign"])
def test_a_crossing_that_is_put_back_has_not_arrived(way):
    env = gym.make(CROSSING, **SHORT)
    core = env.unwrapped
    env.reset(seed=0)
    play(env, 2, AHEAD)
    saved, state = core.snapshot(), core.state.copy()
    first = play(env, 25, AHEAD)
    assert first[-1][2]
    assert not first[0][2]
    if way == "restore":
        core.restore(saved)
    else:
        core.state = state
    assert_equal(play(env, 25, AHEAD), first)


def test_a_batch_that_had_arrived_goes_on_from_an_assigned_state():
    envs = gym.make_vec(CROSSING, 2, **SHORT)
    envs.reset(seed=[0, 0])
    moved = envs.state.copy()
    moved.position[:, :, 1] += 1.0
    while not play(envs, 1, AHEAD)[0][2].all():
        pass
    envs.state = moved
    _, _, terminated, _, info = envs.step([AHEAD] * 2)
    assert not terminated.any()
    assert_array_equal(info["time"], 5)


def test_one_state_in_four_runs_earns_one_reward_that_of_a_start_there():
    envs, single = make_vector_env(None, 4), FloeEnv()
    envs.reset(seed=0)
    play(envs, 3)
    one = envs.state.select(0)
    envs.state = envs.state.select([0] * 4)
    single.reset(options={"position": one.position, "velocity": one.velocity})
    assert_array_equal(play(envs, 1)[0][1], [play(single, 1)[0][1]] * 4)


class Tally(Task):
    """Its memory is an array, a list and a dict, and it has a constant of one row."""

    def __init__(self):
        self.weights = np.array([[1.0, 2.0]])

    def spaces(self):
        return gym.spaces.Box(-np.inf, np.inf, (2,)), gym.spaces.Box(-1, 1, (1,))

    def begin(self, state, which):
        self.total, self.log = np.zeros(len(which)), [[] for _ in which]
        self.most = {"x": state.position[:, 0].copy()}

    def act(self, state, actions):
        self.total += actions[:, 0]
        for log in self.log:
            log.append(1)
        self.last = actions
        return replace(state)

    def observe(self, state, rngs):
        return self.total[:, None] * self.weights + [[rng.normal()] for rng in rngs]

    def reward(self, before, actions, after):
        self.most["x"] = np.maximum(self.most["x"], after.position[:, 0])
        return self.most["x"] + [len(log) for log in self.log]


@pytest.mark.parametrize(
    ("name", "options"), [(LINE, {}), (LINE, {"task": Tally()}), (CROSSING, SHORT)]
)
def test_every_run_of_a_batch_goes_on_as_the_single_environment_does(name, options):
    options = options | {"max_episode_steps": 6}
    env, envs = gym.make(name, **options), gym.make_vec(name, 3, **options)
    env.reset(seed=4)
    play(env, 2)
    envs.restore(env.unwrapped.snapshot())
    for one, all_three in zip(play(env, 4), play(envs, 4), strict=True):
        for value, values in zip(one[:4], all_three[:4], strict=True):
            assert_array_equal(values, [value] * 3)
    assert one[3]


def test_what_a_task_gained_after_the_snapshot_is_forgotten():
    env = FloeEnv(task=Tally())
    env.reset(seed=0)
    saved = env.snapshot()
    play(env, 1)
    env.restore(saved)
    assert not hasattr(env.task, "last")
    assert env.task.log == [[]]


def test_stable_baselines_batch_is_restored_too():
    envs = FloeVecEnv(None, 2, max_episode_steps=2)
    envs.seed(0)
    envs.reset()
    saved, rest = envs.snapshot(), np.zeros((2, 10))
    first = [envs.step(rest)[:3] for _ in range(3)]
    envs.restore(saved)
    assert_equal([envs.step(rest)[:3] for _ in range(3)], first)


def test_a_snapshot_that_does_not_fit_is_refused_and_changes_nothing():
    envs = make_vector_env(None, 3)
    envs.reset(seed=0)
    position = envs.state.position.copy()
    others = {
        "floes of shape": FloeEnv(n_floes=4),
        "of Tally": FloeEnv(task=Tally()),
        "holds 2 runs": make_vector_env(None, 2),
    }
    for message, other in others.items():
        other.reset(seed=0)
        with pytest.raises(FloeError, match=message):
            envs.restore(other.snapshot())
    with pytest.raises(FloeError, match="what snapshot"):
        envs.restore(envs.state)
    assert_array_equal(envs.state.position, position)
