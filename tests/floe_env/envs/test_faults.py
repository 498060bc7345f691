"""Faults that users of other environments keep reporting, each sought on both backends."""

import copy
import pickle
import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode
from numpy.testing import assert_array_equal, assert_equal

from floe_env import FloeError, FloeWarning, State
from floe_env.envs import FloeVecEnv


def actions_for(env, steps):
    return np.random.default_rng(0).uniform(-1, 1, (steps, *env.action_space.shape))


def play(env, actions):
    return [env.step(action) for action in actions]


def plain(value):
    """Object arrays as lists, so that ``assert_equal`` can see inside them."""
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, tuple) or getattr(value, "dtype", None) == np.dtype(object):
        return [plain(item) for item in value]
    return value


@pytest.mark.parametrize("mode", AutoresetMode)
def test_the_native_vector_equals_single_environments_across_resets(make_vec, mode):
    settings = {"max_episode_steps": 4, "observation_noise": 0.1}
    native = make_vec(3, autoreset_mode=mode, **settings)
    singles = make_vec(3, "sync", {"autoreset_mode": mode}, **settings)

    def both(call):
        ours, theirs = call(native), call(singles)
        assert_equal(plain(ours), plain(theirs))
        return ours

    both(lambda envs: envs.reset(seed=5))
    ends = 0
    for step, action in enumerate(actions_for(native, 16)):
        truncated = both(lambda envs, action=action: envs.step(action))[3]
        ends += truncated.sum()
        # One run is put out of step, so that the others end without it.
        mask = np.array([False, True, False]) if step == 1 else truncated
        if step == 1 or (mode is AutoresetMode.DISABLED and mask.any()):
            both(lambda envs, mask=mask: envs.reset(options={"reset_mask": mask}))
    assert ends >= 8


def test_a_diverged_run_restarts_alone_as_a_single_environment_would(backend):
    native, singles = (
        gym.make_vec("FloeCollision1D-v0", 3, mode, backend=backend) for mode in (None, "sync")
    )
    native.reset(seed=0)
    singles.reset(seed=0)
    native.state.velocity[1, 4] = singles.envs[1].unwrapped.state.velocity[4] = np.nan
    actions = actions_for(native, 3)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", FloeWarning)
        ours, theirs = play(native, actions), play(singles, actions)
    assert_equal(ours, theirs)
    assert sum("diverged" in str(warning.message) for warning in caught) == 2
    assert [outcome[3].tolist() for outcome in ours[:2]] == [[False, True, False], [False] * 3]


def test_every_episode_has_its_full_length_and_reset_clears_the_count(make_vec):
    envs = make_vec(2, max_episode_steps=3)
    for interrupted_after in (2, 3):
        envs.reset(seed=0)
        play(envs, actions_for(envs, interrupted_after))
        envs.reset()
        outcomes = play(envs, actions_for(envs, 11))
        assert [step for step, outcome in enumerate(outcomes) if outcome[3].all()] == [2, 6, 10]
        assert [step for step, outcome in enumerate(outcomes) if not outcome[1].any()] == [3, 7]


@pytest.mark.parametrize(("limit", "ends"), [({}, [99]), ({"max_episode_steps": None}, [])])
def test_an_episode_is_100_steps_unless_the_limit_is_lifted(backend, limit, ends):
    envs = gym.make_vec("FloeCollision1D-v0", 2, backend=backend, **limit)
    envs.reset(seed=0)
    outcomes = play(envs, actions_for(envs, 120))
    assert [step for step, outcome in enumerate(outcomes) if outcome[3].any()] == ends


def test_a_seed_gives_the_same_episode_on_a_reused_environment(make, make_vec):
    for env in (make(observation_noise=0.1), make_vec(2, max_episode_steps=4)):
        actions = actions_for(env, 9)
        first = env.reset(seed=3), play(env, actions)
        assert not np.array_equal(env.reset(seed=4)[0], first[0][0])
        play(env, actions[:4])
        assert_equal((env.reset(seed=3), play(env, actions)), first)


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
def test_a_copy_in_mid_episode_goes_on_as_the_original(make, make_vec, clone):
    settings = {"max_episode_steps": 6, "observation_noise": 0.1, "render_mode": "rgb_array"}
    for env in (make(**settings), make_vec(2, **settings)):
        actions = actions_for(env, 8)
        env.reset(seed=0)
        play(env, actions[:3])
        env.render()
        env.unwrapped.state.velocity *= 0.5
        twin = clone(env)
        assert_equal(play(twin, actions), play(env, actions))
        assert_array_equal(twin.render(), env.render())
        assert_equal(twin.reset(), env.reset())


def test_make_vec_obeys_its_arguments(make_vec):
    envs = make_vec(2, render_mode="rgb_array", n_floes=4, substeps=7, actuated=[1])
    envs.reset(seed=0)
    assert (envs.scenario.n_floes, envs.substeps) == (4, 7)
    assert envs.action_space.shape == (2, envs.scenario.dimensions)
    first, second = envs.render()
    assert first.dtype == np.uint8
    assert not np.array_equal(first, second)


@pytest.mark.parametrize("other_mode", ["human", "rgb_array"])
def test_closing_one_environment_leaves_anothers_rendering(make, other_mode):
    import pygame

    arrays, window = make(render_mode="rgb_array"), make(render_mode="human")
    others = make(render_mode=other_mode), gym.make("CartPole-v1", render_mode=other_mode)
    arrays.reset(seed=0)
    window.reset(seed=0)
    expected = arrays.render()
    for other in others:
        other.reset(seed=1)
        other.render()
        other.close()
        assert_array_equal(arrays.render(), expected)
        window.render()
        shown = pygame.surfarray.array3d(pygame.display.get_surface())
        assert_array_equal(shown.swapaxes(0, 1), expected)
    window.close()
    assert not pygame.display.get_init()


def test_returned_arrays_never_change(make, make_vec):
    settings = {"max_episode_steps": 2, "render_mode": "rgb_array"}
    for env in (make(**settings), make_vec(2, autoreset_mode="SameStep", **settings)):
        kept = [env.reset(seed=0)]
        copies = copy.deepcopy(kept)
        for action in actions_for(env, 5):
            state = env.unwrapped.state
            kept.append((state.position, state.velocity, env.render()))
            copies.append(copy.deepcopy(kept[-1]))
            kept.append(env.step(action))
            copies.append(copy.deepcopy(kept[-1]))
        assert_equal(plain(tuple(kept)), plain(tuple(copies)))


def test_a_bad_action_is_refused_and_changes_nothing(make, make_vec):
    for env in (make(), make_vec(2, max_episode_steps=1)):
        (good,) = actions_for(env, 1)
        env.reset(seed=0)
        expected = env.step(good)
        env.reset(seed=0)
        poisoned = [np.where(good == good.flat[-1], bad, good) for bad in (np.nan, np.inf)]
        for action in (*poisoned, good[..., 1:], good[None], good[0], 0.0, None, "left"):
            with pytest.raises(FloeError, match="action"):
                env.step(action)
        assert_equal(env.step(good), expected)


class Timid:
    """Free flight, as if learned from floes that never move left."""

    def advance(self, state, n_steps):
        return State(state.position + 1e-4 * n_steps * state.velocity, state.velocity.copy())

    def outside_training(self, state):
        return state.velocity[:, 0] < 0


def test_info_marks_each_run_that_is_outside_a_backends_training():
    start = {"position": [50.0], "velocity": [[1.0], [-1.0]]}
    options = {"n_floes": 1, "backend": Timid()}
    envs, rest = gym.make_vec("FloeCollision1D-v0", 2, **options), np.zeros((2, 1))
    for info in (envs.reset(options=start)[1], envs.step(rest)[4]):
        assert info["outside_training"].tolist() == info["_outside_training"].tolist() == [0, 1]
    assert envs.step(rest + 1)[4] == {}
    single = gym.make("FloeCollision1D-v0", **options)
    single.reset(options=start | {"velocity": [1.0]})
    assert [single.step([push])[4] for push in (0, -1)] == [{}, {"outside_training": True}]
    batch = FloeVecEnv(None, 2, **options)
    batch.reset()
    batch.batch.reset(options=start)
    assert ["outside_training" in info for info in batch.step(rest)[3]] == [False, True]
