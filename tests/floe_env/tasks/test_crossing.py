import gymnasium as gym
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from floe_env import FloeError
from floe_env.envs import FloeEnv, make_vector_env
from floe_env.tasks.crossing import lookout
from floe_env.tasks.crossing.pack import ice_concentration
from floe_env.tasks.crossing.task import GOAL_COLOUR, TRACK_COLOUR, VESSEL_COLOUR

MASS = 1.5e6


def finish(env, action):
    total, ended = 0.0, False
    while not ended:
        _, reward, terminated, truncated, info = env.step(action)
        total, ended = total + reward, terminated or truncated
    return total, terminated, info


def with_one_floe(floe, velocity=(0, 0), vessel=(40, 100), **settings):
    """A vessel at 2 m/s, and a still floe as heavy, in water with no drag."""
    pack = {"radius": [8, 20], "mass": MASS, "current": (0, 0), "water_drag": 0, "air_drag": 0}
    env = FloeEnv(task="crossing", **pack | settings)
    seen, _ = env.reset(options={"position": [vessel, floe], "velocity": [(2, 0), velocity]})
    return env, seen


def test_full_thrust_usually_arrives_and_always_meets_ice():
    envs = gym.make_vec("FloeCrossing-v0", 24, backend="cn", autoreset_mode="Disabled")
    envs.reset(seed=0)
    for _ in range(60):
        *_, terminated, _, info = envs.step(np.tile([1.0, 0.0], (24, 1)))
    assert terminated.mean() > 0.9
    assert_array_equal(info["is_success"], terminated)
    assert info["work"].min() > 1e5


@pytest.mark.parametrize("backend", ["dem", "rigid", "cn"])
def test_open_water_takes_no_work_whatever_the_forcing(backend):
    forcing = {"wind": (-12, 5), "current": (0.1, 0.3), "coriolis": 1.4e-4}
    env = gym.make("FloeCrossing-v0", concentration=0, backend=backend, **forcing)
    env.reset(seed=0)
    total, terminated, info = finish(env, [1.0, 0.0])
    assert (terminated, info["is_success"], info["work"]) == (True, True, 0)
    assert total == pytest.approx(-0.1 * (info["time"] - 400 / 2.5))


def test_thrust_is_limited_in_any_direction_and_settles_at_the_top_speed():
    env = FloeEnv(task="crossing", concentration=0, water_drag=0, air_drag=0, backend="rigid")
    env.reset(seed=0)
    env.step([-1, 1])
    assert np.hypot(*env.state.velocity[0] - (0, 0.15)) == pytest.approx(0.5, rel=0.02)
    for _ in range(40):
        env.step([-1, 1])
    assert_allclose(env.state.velocity[0] - (0, 0.15), np.array([-2.5, 2.5]) / 2**0.5, rtol=1e-3)


@pytest.mark.parametrize("backend", ["dem", "rigid", "cn"])
def test_a_head_on_blow_costs_the_textbook_energy_and_extra_for_being_hard(backend):
    env, _ = with_one_floe((73, 100), backend=backend, top_speed=1e6, time_cost=0)
    _, reward, _, _, info = env.step([0, 0])
    left = 2 * (1 - 0.3) / 2
    assert info["work"] == pytest.approx(MASS * (2**2 - left**2) / 2, rel=0.02)
    assert info["hard_impacts"] == 1
    assert reward == pytest.approx(-info["work"] / 1e6 - 2 * (2 - left - 0.5), rel=0.02)


def test_ice_that_pushes_the_vessel_on_earns_nothing():
    env, _ = with_one_floe((10, 100), velocity=(3, 0), backend="rigid", top_speed=1e6)
    assert env.step([0, 0])[4]["work"] == 0
    assert env.state.velocity[0, 0] > 2.5


def test_the_vessel_sees_the_ice_in_its_way_across_the_periodic_edge():
    def ice(*floe, **options):
        seen = with_one_floe(*floe, backend="rigid", **options)[1]
        return (seen[lookout.ICE :].reshape(-1, lookout.BANDS) / lookout.ICE_GAIN) ** 2

    ahead = ice((40 + 28 + 16, 100))
    assert_allclose(ahead[8], [0, 0.5, 0, 0], atol=1e-6)
    assert_allclose(ahead, ahead[::-1], atol=1e-6)
    assert not ahead[:4].any()
    assert not ice((5, 100)).any()
    assert not ice((84, 100), (2, 0))[8].any()
    aside = ice((80, 130))
    assert lookout.COURSES[aside.sum(axis=1).argmax()] == pytest.approx(np.radians(40))
    assert_allclose(ice((380, 20), vessel=(340, 190)), aside, atol=1e-6)


@pytest.mark.parametrize(
    "settings",
    [
        {"concentration": 0.5},
        {"concentration": 0.7, "radius_range": (4, 12), "length": 200},
        {"concentration": 0.2, "n_floes": 300},
        {"concentration": 0.4, "radius": 15, "origin": (1e4, -50)},
    ],
)
def test_any_pack_has_its_concentration_and_the_same_observation(settings):
    envs = make_vector_env(None, 2, task="crossing", **settings)
    seen, _ = envs.reset(seed=0)
    assert ice_concentration(envs.scenario) == pytest.approx(settings["concentration"])
    assert envs.scenario.n_floes == settings.get("n_floes", envs.scenario.n_floes)
    assert seen.shape == (2, 73)
    assert_allclose(seen[:, lookout.TO_GO], (envs.scenario.length - 80) / 400)
    assert envs.step(np.ones((2, 2)))[0] in envs.observation_space
    assert FloeEnv(envs.scenario, task="crossing").scenario == envs.scenario


def test_a_picture_shows_the_vessel_its_track_and_its_goal():
    env = gym.make("FloeCrossing-v0", backend="cn", render_mode="rgb_array")
    env.reset(seed=0)
    for _ in range(20):
        env.step([1.0, 0.0])
    picture = env.render()
    track, vessel, goal = (
        np.nonzero((picture == list(bytes.fromhex(colour[1:]))).all(axis=2))[1].mean()
        for colour in (TRACK_COLOUR, VESSEL_COLOUR, GOAL_COLOUR)
    )
    assert track < vessel < goal
    x = env.unwrapped.state.position[0, 0]
    assert goal - vessel == pytest.approx((440 - x) * 900 / 480, abs=2)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"concentration": 30}, "such as 0.3"),
        ({"concentration": -0.1}, "concentration must be"),
        ({"concentration": 0.5, "n_floes": 10, "width": 200}, "Leave out one of"),
        ({"concentraton": 0.5}, "Did you mean 'concentration'"),
        ({"top_speed": 0}, "top_speed must be"),
        ({"edges": "wall"}, "periodic 2D box"),
        ({"length": 1e12}, "past the limit"),
        ({"thickness": [1, 2]}, "needs a radius for each"),
        ({"observe": "position"}, "task='calm'"),
    ],
)
def test_bad_settings_are_refused(settings, message):
    with pytest.raises(FloeError, match=message):
        gym.make("FloeCrossing-v0", **settings)
