import resource
import subprocess
import sys
from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest
from imageio_ffmpeg import read_frames
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image, ImageColor
from scipy import ndimage

from floe_env import (
    FloeError,
    State,
    Trajectory,
    draw,
    load_scenario,
    make_backend,
    random_starts,
    simulate,
)
from floe_env.drawing.colours import COLOURED, CONTACT, ICE, INK, floe_colour
from floe_env.drawing.figures import new_figure, plot_tracks, save_figure, tracks_figure
from floe_env.drawing.painter import Painter
from floe_env.drawing.scene import FrameShapes, spin_exposure

PLANE = {"n_floes": 2, "length": 20, "width": 10}


def where(picture, colour):
    """The rows and the columns of the pixels of one colour."""
    return np.nonzero((picture == ImageColor.getrgb(colour)).all(axis=-1))


def at_rest(position, **fields):
    position = np.array(position, dtype=float)
    return State(position, np.zeros_like(position), **fields)


@pytest.fixture(scope="module", params=[{}, {"width": 25, "length": 25}], ids=["1D", "2D"])
def tracks(request):
    scenario = load_scenario(**request.param)
    return simulate(make_backend("dem", scenario), scenario, random_starts(scenario, 2, 0), 90)


def test_floes_are_to_scale_between_the_walls():
    painter = Painter(load_scenario(radius=[2, 4], length=100))
    picture = painter.paint(at_rest([20, 70]), 0.0)
    middle = int(where(picture, floe_colour(0))[0].mean())
    walls = where(picture[middle : middle + 1], INK)[1]
    left, right = walls[3] + 1, walls[4]
    for floe, (position, radius) in enumerate([(20, 2), (70, 4)]):
        columns = (where(picture, floe_colour(floe))[1] - left) * 100 / (right - left)
        assert columns.mean() == pytest.approx(position, abs=0.15)
        assert np.ptp(columns) / 2 == pytest.approx(radius, abs=0.15)


@pytest.mark.parametrize(
    ("settings", "apart", "touching", "points"),
    [
        ({"n_floes": 2}, [10, 12.1], [10, 11.9], [[10.95, 0]]),
        ({"n_floes": 2}, [1.1, 30], [0.9, 59.1], [[-0.05, 0], [60.05, 0]]),
        (PLANE, [[5, 5], [7.1, 5]], [[5, 5], [5, 6.9]], [[5, 5.95]]),
        ({**PLANE, "periodic": True}, [[0.5, 5], [9, 5]], [[0.5, 5], [38.6, 5]], [[19.55, 5]]),
    ],
)
def test_contacts_are_marked_where_they_are(settings, apart, touching, points):
    scenario = load_scenario(settings)
    painter = Painter(scenario)
    assert_allclose(FrameShapes.of(scenario, at_rest(touching), 0.0, 1.0).contacts, points)
    assert len(where(painter.paint(at_rest(touching), 0.0), CONTACT)[0])
    assert not len(where(painter.paint(at_rest(apart), 0.0), CONTACT)[0])


def test_wedges_show_the_angle_and_trail_behind_the_spin():
    state = at_rest([[5, 5], [15, 5]], angle=np.array([0, np.pi / 2]), spin=np.array([1.0, -1.0]))
    scene = FrameShapes.of(load_scenario(PLANE), state, 0.0, exposure=np.pi / 2)
    wedges = (scene.wedges - state.position[:, None]) / 0.72
    assert_allclose(wedges[:, 1], [[1, 0], [0, 1]], atol=1e-12)
    assert_allclose(wedges[:, -1], [[0, -1], [-1, 0]], atol=1e-12)


@pytest.mark.parametrize("way", [0, 1], ids=["clockwise", "anticlockwise"])
def test_a_crowd_shows_which_way_floes_spin_and_the_current_over_them(way):
    scenario = load_scenario(n_floes=64, length=16.1, width=16.1, current=[1.0, 0.0])
    position = np.stack(np.meshgrid(*[np.arange(8) * 2.01 + 1.01] * 2), axis=-1).reshape(-1, 2)
    state = at_rest(position, spin=np.full(64, 2.0 * way - 1))
    picture = Painter(scenario, exposure=1.0).paint(state, 0.0)
    assert len(where(picture, ICE.spin[way])[0]) > 1000
    assert not len(where(picture, ICE.spin[1 - way])[0])
    assert len(where(picture, ICE.current)[0]) > 16 * 16 * 20


def test_the_scale_of_spin_suits_the_tracks(tracks):
    spinning = replace(tracks, spin=np.full(tracks.position.shape[:3], -4e-5))
    assert spin_exposure(tracks.scenario, [spinning]) == pytest.approx(25_000)


def test_a_long_line_is_folded_so_that_its_floes_can_be_seen():
    scenario = load_scenario(n_floes=301)
    picture = Painter(scenario).paint(random_starts(scenario, 1, 0).select(0), 0.0)
    assert ndimage.label((picture == ImageColor.getrgb(floe_colour(0))).all(axis=-1))[1] == 43


@pytest.mark.parametrize("settings", [{"n_floes": 50_000}, {"n_floes": 1, "length": 1e6}])
def test_floes_smaller_than_a_pixel_still_show(settings):
    scenario = load_scenario(settings)
    painter, start = Painter(scenario), random_starts(scenario, 1, 0).select(0)
    empty = painter.paint(at_rest(start.position * np.nan), 0.0)
    changed = (painter.paint(start, 0.0) != empty).any(axis=-1).sum()
    assert changed >= min(scenario.n_floes, 10_000)


def test_real_ice_is_drawn_in_kilometres_and_days():
    scenario = load_scenario(PLANE, length=2e4, width=1e4, dt=10, wind=[5, 0])
    position = np.array([[[[5e3, 5e3], [9e3, 5e3]]]])
    figure = tracks_figure({"": Trajectory(np.array([108_060.0]), position, scenario=scenario)})
    (axes,) = figure.axes
    assert axes.get_title("left") == "t = 1 d 06 h 01 min"
    assert (axes.get_xlabel(), axes.xaxis.get_major_formatter()(5000, 0)) == ("x (km)", "5")


def test_a_figure_says_when_it_leaves_floes_out():
    figure = tracks_figure({"DEM": Trajectory(np.arange(2.0), np.ones((1, 2, 1500)))})
    assert figure.axes[0].get_title("left") == "DEM, the first 100 of 1,500 floes"


def test_arrows_point_along_the_current():
    scenario, state = load_scenario(PLANE, current=[0.0, -0.2]), at_rest([[5, 5], [15, 5]])
    arrows = FrameShapes.of(scenario, state, 0.0, 1.0).arrows
    assert_allclose(arrows[:, 4] - arrows[:, 0], [[0, -0.7 * 20 / 16]] * len(arrows), atol=1e-12)
    picture = Painter(scenario).paint(state, 0.0).astype(int)
    assert np.abs(picture - ImageColor.getrgb(COLOURED.current)).sum(axis=-1).min() < 10
    assert not len(FrameShapes.of(load_scenario(PLANE), state, 0.0, 1.0).arrows)


def test_the_time_shown_is_the_episodes_own():
    env = gym.make("FloeCollision1D-v0", render_mode="rgb_array", n_floes=1)
    for _ in range(2):
        env.reset(options={"position": [9], "velocity": [0]})
        first = env.render()
        env.step([0])
        assert not np.array_equal(env.render(), first)
        assert_array_equal(env.render(), Painter(env.unwrapped.scenario).paint(at_rest([9]), 0.01))


@pytest.mark.parametrize("bad", [np.nan, np.inf, 1e300])
def test_a_diverged_run_can_still_be_drawn(tracks, bad):
    state = tracks.states(0).select(0).copy()
    state.position[0] = bad
    assert len(where(Painter(tracks.scenario).paint(state, 0.0), floe_colour(1))[0])


def test_a_gif_has_a_panel_for_each_trajectory(tracks, tmp_path):
    other = replace(tracks, position=tracks.position[::-1])
    draw(tmp_path / "both.gif", {"DEM": tracks, "CN": other}, frames=4)
    painter = Painter(tracks.scenario, spin_exposure(tracks.scenario, [tracks, other]))
    last = [
        painter.paint(panel.states(9).select(0), tracks.time[9], label)
        for label, panel in (("DEM", tracks), ("CN", other))
    ]
    with Image.open(tmp_path / "both.gif") as gif:
        assert gif.n_frames == 4
        gif.seek(3)
        expected = np.concatenate(last, axis=tracks.dimensions - 1)
        assert np.abs(np.array(gif.convert("RGB"), int) - expected).mean() < 0.3


def test_an_mp4_has_every_frame(tracks, tmp_path):
    header, *frames = read_frames(draw(tmp_path / "-odd: name %d.MP4", tracks))
    painter = Painter(tracks.scenario)
    assert header["size"] == (painter.width, painter.height)
    assert len(frames) == 10


@pytest.mark.parametrize("ending", [".gif", ".mp4"])
def test_a_video_that_runs_out_of_room_leaves_the_old_file(tracks, tmp_path, monkeypatch, ending):
    class Cramped(subprocess.Popen):
        def __init__(self, *args, **kwargs):
            super().__init__(*args, **kwargs)
            resource.prlimit(self.pid, resource.RLIMIT_CORE, (0, 0))
            resource.prlimit(self.pid, resource.RLIMIT_FSIZE, (1000, 1000))

    path = tmp_path / f"old{ending}"
    path.write_bytes(b"old")
    monkeypatch.setattr(subprocess, "Popen", Cramped)
    with pytest.raises(FloeError, match="earlier file is unchanged"):
        draw(path, tracks)
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [b"old"]


def test_labels_stay_plain_text(tracks, tmp_path):
    label = "$\\notmath{$ \x00<b>"
    draw(tmp_path / "video.gif", {label: tracks}, frames=2)
    figure, axes = new_figure()
    plot_tracks(axes, tracks, label=label.replace("\x00", ""))
    axes.legend()
    axes.set_xticks([0], ["$\\nor{this$"])
    assert "notmath" in save_figure(figure, tmp_path / "figure.svg").read_text()


def test_tracks_are_drawn_as_given(tracks):
    _, axes = new_figure()
    plot_tracks(axes, tracks, run=1, floes=[3])
    (line,) = axes.collections[0].get_segments()
    assert_array_equal(line[:, 1] if tracks.dimensions == 1 else line, tracks.position[1, :, 3])


def test_a_figure_is_the_same_each_time(tracks, tmp_path):
    first, second = (draw(tmp_path / name, {"a": tracks}) for name in ("a.pdf", "b.pdf"))
    assert first.read_bytes() == second.read_bytes()


def test_bad_requests_are_refused(tracks, tmp_path):
    path = tmp_path / "out.gif"
    for message, arguments, options in [
        ("End its name", (tmp_path / "out.txt", tracks), {}),
        ("no run 2", (path, tracks), {"run": 2}),
        ("fps", (path, tracks), {"fps": 0}),
        ("no scenario", (path, replace(tracks, scenario=None)), {}),
        ("other times", (path, {"a": tracks, "b": replace(tracks, time=2 * tracks.time)}), {}),
    ]:
        with pytest.raises(FloeError, match=message):
            draw(*arguments, **options)
    assert not list(tmp_path.iterdir())


def test_drawing_prints_nothing():
    script = "import floe_env.drawing.pictures.video"
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, check=True, env={})
    assert run.stdout == b""
