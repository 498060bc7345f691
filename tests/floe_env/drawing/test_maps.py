"""Maps, checked against known places and by what is put on their axes."""

import numpy as np
import pyproj
import pytest
from matplotlib.collections import EllipseCollection
from PIL import Image

from floe_env import FloeError, Trajectory, draw
from floe_env.drawing.maps import coastline, draw_map
from floe_env.drawing.maps.content import Content, Paths
from floe_env.drawing.maps.pictures import still_figure
from floe_env.drawing.maps.view import View, graticule, labels_of
from floe_env.ocean.projection import projection_of, suited_crs
from floe_env.physics.trajectory import Sightings

HOUR = 3600.0


def view_at(lon, lat, km):
    return View(
        projection_of(suited_crs([lon], [lat])), np.full(2, -500.0 * km), np.full(2, 500.0 * km)
    )


def content_of(tracks, seen=None, rejected=None, flow=None):
    return Content.of(tracks, None, seen, rejected, flow, "")


def buoys(crs="EPSG:3413", lon=0.0, lat=78.0):
    """Two floes for five hours. Both are unseen at the third and from the fifth."""
    hours = np.arange(6)
    start = projection_of(crs).to_plane(lon, lat)
    position = start + np.array([[0, 0], [0, 3e4]]) + hours[:, None, None] * [1e4, 0.0]
    spread = np.broadcast_to([2000.0, 1000.0], (1, 6, 2, 2))
    labels = {"crs": crs, "start_date": "2020-12-31T22:00:00", "names": ("$x^$", "b")}
    tracks = Trajectory(hours * HOUR, position[None], position_spread=spread, **labels)
    rows = tracks.sightings()
    return tracks, rows.select(np.isin(rows.time / HOUR, (0, 1, 3)))


@pytest.mark.parametrize(
    ("centre", "km", "land", "sea"),
    [
        ((180, 71), 400, [(179.7, 71.2), (-179, 71.2)], [(179.9, 70.2), (-179, 72)]),
        ((0, 90), 2400, [(-40, 81), (16.5, 79.3)], [(0, 90), (170, 82)]),
        ((0, -90), 4000, [(0.1, -89), (-179, -85), (100, -75)], [(-179, -75), (-40, -74)]),
    ],
    ids=["Wrangel Island", "North Pole", "South Pole"],
)
def test_land_lies_where_it_should_and_has_no_seam(centre, km, land, sea):
    view = view_at(*centre, km)
    outlines = coastline.outlines_in(view)
    places = view.projection.to_plane(*np.transpose(land + sea))
    assert coastline.is_on_land(places, outlines).tolist() == [1] * len(land) + [0] * len(sea)
    for outline in outlines:
        on_seam = np.abs(np.abs(view.projection.to_degrees(outline.shore)[0]) - 180) < 1e-7
        assert not (on_seam[1:] & on_seam[:-1]).any()


@pytest.mark.parametrize("place", [(180, 71, 400), (100, 88, 60), (0, -90, 500), (-60, -65, 0.5)])
def test_each_label_states_the_degrees_of_its_place(place):
    view = view_at(*place)
    labels = labels_of(graticule(view), view)
    kinds = []
    for label in labels:
        number, letter = label.text.split("°")
        lon, lat = view.projection.to_degrees(label.place)
        kinds.append(letter in ("N", "S"))
        miss = float(number) * (-1 if letter in ("W", "S") else 1) - (lat if kinds[-1] else lon)
        assert abs((miss + 180) % 360 - 180) < 1e-3
    assert min(kinds.count(True), kinds.count(False)) >= 2


def test_a_still_has_true_regions_a_true_scale_and_room_for_no_spike():
    tracks, seen = buoys("EPSG:3395", lat=60)  # Mercator doubles lengths there.
    spike = Sightings(np.zeros(1), np.zeros(1, int), np.zeros((1, 2)))
    content = content_of(tracks, seen, spike, lambda points, time: 0 * points + [0.3, 0])
    figure = still_figure(content)
    axes = figure.axes[0]
    hidden, ahead = [each for each in axes.collections if isinstance(each, EllipseCollection)][:2]
    np.testing.assert_array_equal(hidden.get_offsets(), tracks.position[0, 2])
    assert len(ahead.get_offsets()) == 4
    assert content.paths.region[0] == pytest.approx([4292, 2146, 0], rel=1e-3)
    ends = content.view.projection.to_degrees(axes.lines[0].get_xydata())
    (km,) = [float(text.get_text()[:-3]) for text in axes.texts if text.get_text().endswith(" km")]
    assert pyproj.Geod(ellps="WGS84").line_length(*ends) == pytest.approx(1000 * km, rel=1e-3)
    assert content.view.size.max() < 1e5
    words = [text.get_text() for text in (*figure.texts, *figure.legends[0].texts)]
    assert {"forecast", "1 rejected\n(1 off the map)", "mean flow, 0.2 m/s"} <= set(words)
    assert "31 Dec 2020 22:00 to 1 Jan 2021 03:00 UTC" in words


def test_an_ensembles_region_holds_nine_in_ten_of_its_runs():
    cloud = np.random.default_rng(0).normal(size=(4000, 2)) @ [[900, 700], [-100, 200]]
    position = np.stack([0 * cloud, cloud], axis=1)[:, :, None]
    position[:100, 1] = np.nan
    paths = content_of(Trajectory(np.array([0, HOUR]), position, crs="EPSG:3413")).paths
    first, second, angle = paths.region[-1]
    turned = (cloud - paths.position[-1]) @ (1, 1j) * np.exp(-1j * np.radians(angle))
    inside = np.hypot(turned.real / first, turned.imag / second) < 1
    assert inside.mean() == pytest.approx(0.9, abs=0.015)


def test_a_frame_holds_the_floes_that_are_present_then():
    time, floe = np.array([0.0, 0, 4, 9, 10, 10]), np.array([0, 3, 3, 5, 0, 5])
    paths = Paths.of(Sightings(time, floe, np.outer(time, [1, 2])))
    assert paths.at(6.0, 0.0).position.tolist() == [[6, 12]]
    near = paths.at(5.0, 1.0)
    assert (near.floe.tolist(), near.time.tolist()) == ([0, 3], [5, 4])


def test_sparse_tracks_are_drawn_without_dense_arrays(tmp_path):
    time = np.arange(2000.0)
    rows = Sightings(time, np.arange(2000) // 2, np.outer(time, [10, 3]))
    tracks = Trajectory.of_sightings(rows, 10**6, crs="EPSG:3031")
    assert "GSHHG" in draw(tmp_path / "map.svg", tracks).read_text()


def test_a_video_asks_for_the_flow_once_a_frame_and_shows_it(tmp_path):
    tracks, seen = buoys()
    asked = []

    def flow(points, time):
        asked.append((len(points) < 400, time))
        return np.where(points[:, :1] > points[0, 0], [0.1, time / 1e5], np.nan)

    path = draw_map(tmp_path / "a.gif", tracks, seen=seen, flow=flow, title="$_^$", frames=3)
    assert asked == [(True, 0), (True, 2.5 * HOUR), (True, 5 * HOUR)]
    orange = []
    with Image.open(path) as video:
        for frame in range(video.n_frames):
            video.seek(frame)
            left = np.asarray(video.convert("RGB"), int)[:, :800]
            orange.append(bool((left[..., 0] - left[..., 2] > 100).any()))
    assert orange == [False, False, True]


@pytest.mark.parametrize(("crs", "cause"), [(None, "geographic"), ("EPSG:3413", "no position")])
def test_what_cannot_be_mapped_is_refused(crs, cause, tmp_path):
    with pytest.raises(FloeError, match=cause):
        draw_map(
            tmp_path / "a.png", Trajectory(np.zeros(1), np.full((1, 1, 1, 2), np.nan), crs=crs)
        )


def test_a_map_gives_a_date_of_another_zone_in_utc():
    tracks = buoys()[0].relabelled(start_date="2021-01-01T00:30:00+02:00")
    assert content_of(tracks).time_text(0.0) == "31 Dec 2020 22:30"
