import gymnasium as gym
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal, assert_equal
from stable_baselines3.common.vec_env import DummyVecEnv

from floe_env import FloeError
from floe_env.envs import FloeEnv, FloeVecEnv

LINE, PLANE = "FloeCollision1D-v0", "FloeCollision2D-v0"
BOUNCY = {"randomise": {"restitution": (0.3, 0.9)}}
EVERY = {
    "restitution": (0.3, 0.9),
    "friction": (0.0, 0.5),
    "water_drag": (1e-3, 5e-3),
    "air_drag": (1e-3, 2e-3),
    "current": ((-1.0, 2.0), (0.0, 3.0)),
}


def test_each_episode_rebounds_with_the_restitution_that_it_reports():
    env = FloeEnv(n_floes=2, dt=1e-6, substeps=10_000, **BOUNCY)
    drawn = []
    for seed in range(5):
        _, info = env.reset(seed=seed, options={"position": [40, 43], "velocity": [100, -100]})
        drawn.append(info["parameters"]["restitution"])
        assert env.step([0, 0])[4] == info
        assert_allclose(env.state.velocity, [-100 * drawn[-1], 100 * drawn[-1]], rtol=0.01)
    assert 0.3 < min(drawn) < max(drawn) - 0.1 < 0.8


def test_a_seed_keeps_its_floes_and_an_option_wins():
    env = FloeEnv(**BOUNCY)
    assert_array_equal(env.reset(seed=3)[0], FloeEnv().reset(seed=3)[0])
    assert env.reset(options={"restitution": 0.95})[1] == {"parameters": {"restitution": 0.95}}


@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
def test_the_batch_draws_as_single_environments_do_through_autoresets(mode):
    options = {"randomise": EVERY, "n_floes": 3, "current": (0.0, 0.0), "max_episode_steps": 2}
    native = gym.make_vec(PLANE, 2, autoreset_mode=mode, **options)
    plain = gym.make_vec(PLANE, 2, "sync", {"autoreset_mode": mode}, **options)
    assert_equal(native.reset(seed=0), plain.reset(seed=0))
    currents = []
    for _ in range(7):
        ours, theirs = (envs.step(np.zeros((2, 6))) for envs in (native, plain))
        for info in (ours[4], theirs[4]):
            info.pop("final_obs", None)
        assert_equal(ours, theirs)
        currents.append(ours[4]["parameters"]["current"])
        assert_array_equal(native.state.parameters["current"][:, 2], currents[-1])
    assert len(np.unique(currents)) >= 12
    assert (np.floor(currents) == (-1, 2)).all()


def test_stable_baselines_gets_the_values_of_the_episode_that_ended():
    options = BOUNCY | {"max_episode_steps": 2}
    native, plain = (
        FloeVecEnv(None, 2, **options),
        DummyVecEnv([lambda: gym.make(LINE, **options)] * 2),
    )
    for envs in (native, plain):
        envs.seed(0)
        envs.reset()
    for _ in range(5):
        assert_equal(native.step(np.zeros((2, 10)))[3], plain.step(np.zeros((2, 10)))[3])
        assert native.reset_infos == plain.reset_infos


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"randomise": {"restitutoin": (0, 1)}}, "Did you mean 'restitution'"),
        ({"randomise": {"friction": (0, 1)}}, "cannot vary friction"),
        ({"randomise": {"restitution": 0.5}}, r"needs \(low, high\)"),
        ({"randomise": {"restitution": (0.9, 0.3)}}, "lower bound first"),
        ({"randomise": {"restitution": (0.5, 1.5)}}, "must be from"),
        ({"randomise": {"restitution": (0.5, np.nan)}}, "must be from"),
        ({"randomise": ["restitution"]}, "must be a dict"),
        ({"randomize": {}}, "Did you mean 'randomise'"),
    ],
)
def test_bad_ranges_are_refused_when_the_environment_is_made(options, message):
    with pytest.raises(FloeError, match=message):
        FloeEnv(**options)
