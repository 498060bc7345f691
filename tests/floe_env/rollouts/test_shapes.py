"""Shaped floes through the whole job: scenes, saved runs, pictures and environments."""

import json

import gymnasium as gym
import numpy as np
import pytest
import shapely
from numpy.testing import assert_allclose, assert_array_equal
from PIL import ImageColor

from floe_env import FloeError, Scenario2D, State, Trajectory, outlines, rollout
from floe_env.drawing.colours import CONTACT, floe_colour
from floe_env.drawing.figures import tracks_figure
from floe_env.drawing.maps.content import Content
from floe_env.drawing.maps.pictures import still_figure
from floe_env.drawing.painter import Painter
from floe_env.envs import FloeEnv

BAR = np.array([[-3.0, -0.5], [3.0, -0.5], [3.0, 0.5], [-3.0, 0.5]])
BARS = {"outlines": [BAR, BAR], "length": 20.0}


def bars(angle, apart):
    position = np.array([[10.0, 8.0], [10.0, 8.0 + apart]])
    return State(position, np.zeros((2, 2)), np.zeros(2), np.array([angle, 0.0]), np.zeros(()))


def test_a_scene_drifts_with_the_wind_and_goes_on_from_its_saved_run(tmp_path):
    options = {"start": "ice-edge", "wind": (10, 0), "backend": "rigid"}
    first = rollout(**options, duration="1h", out=tmp_path / "first.nc")
    second = rollout(start=first.out, duration="1h", out=tmp_path / "second.geojson")
    assert_array_equal(second.final.position, rollout(**options, duration="2h").final.position)
    assert first.drift == pytest.approx(0.02 * 10 * 3600, rel=0.2)
    features = json.loads(second.out.read_text())["features"]
    last = [f for f in features if f["properties"]["date"] == features[-1]["properties"]["date"]]
    assert len(last) == second.scenario.n_floes
    to_plane = second.scenario.projection.to_plane
    written = shapely.Polygon(to_plane(*np.transpose(last[0]["geometry"]["coordinates"][0])))
    own = outlines(second.scenario, second.final.select(0))[0]
    assert written.hausdorff_distance(own) < 2
    with pytest.raises(FloeError, match="sheet says how to read a table"):
        rollout(start="ice-edge", sheet="A")


def test_a_frame_shows_the_outline_as_it_is_turned_and_where_it_touches():
    painter = Painter(Scenario2D(**BARS))

    def pixels(state, colour):
        return np.nonzero((painter.paint(state, 0.0) == ImageColor.getrgb(colour)).all(axis=2))

    lying, standing = (pixels(bars(a, 6.0), floe_colour(0)) for a in (0.0, np.pi / 2))
    assert np.ptp(lying[1]) / np.ptp(lying[0]) == pytest.approx(6, rel=0.15)
    assert np.ptp(standing[0]) / np.ptp(standing[1]) == pytest.approx(6, rel=0.15)
    assert [len(pixels(bars(a, 3.4), CONTACT)[0]) > 0 for a in (0.0, np.pi / 2)] == [False, True]


@pytest.mark.parametrize("crs", [None, "EPSG:3413"])
def test_figures_and_maps_draw_the_outlines(crs):
    scenario, state = Scenario2D(**BARS, **({"crs": crs} if crs else {})), bars(0.5, 6.0)
    frame = state.map(lambda values: values[None, None])
    tracks = Trajectory(np.zeros(1), frame.position, angle=frame.angle, scenario=scenario, crs=crs)
    if crs is None:
        figure = tracks_figure({"": tracks})
    else:
        figure = still_figure(Content.of(tracks, None, None, None, None, ""))
    rings = [path.vertices for each in figure.axes[0].collections for path in each.get_paths()]
    drawn = [shapely.Polygon(ring) for ring in rings if len(ring) == len(BAR) + 1]
    for own in outlines(scenario, state):
        assert min(own.hausdorff_distance(each) for each in drawn) < 1e-9


def test_the_calm_reward_counts_the_energy_between_outlines():
    env = FloeEnv(**BARS, dimensions=2)
    touching = bars(np.pi / 2, 3.49)
    start = {"position": touching.position, "velocity": np.ones((2, 2)), "angle": [0.0, 0.0]}
    env.reset(options=start)
    initial, batch = env.scenario.energy(env.state), touching.select(None)
    stored = env.scenario.energy(touching)
    assert stored > 0
    assert_allclose(env.task.reward(batch, np.zeros((1, 4)), batch), -stored / initial)


def test_a_vessel_loses_energy_to_shaped_floes_and_turns_them():
    env = gym.make("FloeCrossing-v0", shape="natural", backend="rigid", length=200, width=180)
    scenario = env.unwrapped.scenario
    assert len(scenario.polygons[0]) == 0 < len(scenario.polygons[1])
    assert scenario.polygons.areas.sum() / (200 * 180) == pytest.approx(0.3)
    env.reset(seed=0)
    angle = env.unwrapped.state.angle.copy()
    for _ in range(15):
        *_, truncated, info = env.step([1.0, 0.0])
    assert info["work"] > 0
    assert not truncated
    assert np.abs(env.unwrapped.state.angle - angle)[1:].max() > 0.05
