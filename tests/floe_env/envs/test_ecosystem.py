"""The checkers and wrappers of Gymnasium and Stable-Baselines3."""

import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from imageio_ffmpeg import count_frames_and_secs
from numpy.testing import assert_allclose, assert_equal
from stable_baselines3.common.env_checker import check_env as sb3_check_env
from stable_baselines3.common.vec_env import DummyVecEnv, VecMonitor, VecNormalize

from floe_env import FloeError
from floe_env.envs import FloeVecEnv

HARDER = {"actuated": [0, 3], "observe": "position", "observation_noise": 0.3}


@pytest.mark.parametrize("settings", [{}, HARDER], ids=["default", "harder"])
def test_both_checkers_pass_without_a_warning(make, settings):
    env = make(render_mode="rgb_array", **settings)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        check_env(env.unwrapped)
        sb3_check_env(env, warn=True, skip_render_check=False)


@pytest.mark.parametrize("batched", [False, True])
def test_the_usual_wrappers_work(backend, batched, tmp_path):
    settings = {"backend": backend, "render_mode": "rgb_array", "max_episode_steps": 5}
    wrappers = gym.wrappers.vector if batched else gym.wrappers
    if not hasattr(wrappers, "RecordVideo"):
        pytest.skip("This Gymnasium cannot record a vector environment.")
    env = (
        gym.make_vec("FloeCollision1D-v0", 2, **settings)
        if batched
        else gym.make("FloeCollision1D-v0", **settings)
    )
    env = wrappers.RecordVideo(env, str(tmp_path / "videos"), disable_logger=True)
    env = wrappers.NormalizeObservation(wrappers.RecordEpisodeStatistics(env))
    env.reset(seed=0)
    outcomes = [env.step(np.zeros(env.action_space.shape)) for _ in range(5)]
    env.close()

    episode = outcomes[-1][4]["episode"]
    assert np.all(episode["l"] == 5)
    assert_allclose(episode["r"], sum(outcome[1] for outcome in outcomes))
    assert np.abs(outcomes[-1][0]).max() > 1.01
    (video,) = (tmp_path / "videos").glob("*.mp4")
    assert count_frames_and_secs(video)[0] >= 5


def test_the_vec_env_equals_a_dummy_vec_env(case, make):
    name, backend = case
    settings = {"max_episode_steps": 3, "observation_noise": 0.1, "render_mode": "rgb_array"}
    dimensions = gym.spec(name).kwargs["dimensions"]
    ours = FloeVecEnv(None, 3, backend=backend, dimensions=dimensions, **settings)
    theirs = DummyVecEnv([lambda: make(**settings)] * 3)
    still = np.zeros(ours.batch.scenario.floe_shape)
    actions = np.random.default_rng(0).uniform(-1, 1, (7, 3, *ours.action_space.shape))

    def story(envs):
        envs.seed(4)
        told = [envs.reset(), *(envs.step(action) for action in actions)]
        envs.seed(9)
        envs.set_options([{}, {"velocity": still}, {}])
        return [*told, envs.reset(), envs.step(actions[0]), envs.render()]

    assert_equal(story(ours), story(theirs))


def test_the_vec_env_takes_stable_baselines_wrappers():
    envs = VecNormalize(VecMonitor(FloeVecEnv(None, 2, max_episode_steps=2)))
    envs.reset()
    envs.set_attr("substeps", 10)
    envs.step(np.zeros((2, 10)))
    assert [info["episode"]["l"] for info in envs.step(np.zeros((2, 10)))[3]] == [2, 2]
    assert envs.get_attr("substeps") == [10, 10]
    assert envs.get_attr("state", 1)[0].position.shape == (10,)
    with pytest.raises(FloeError, match="share one object"):
        envs.set_attr("substeps", 5, indices=0)
