"""Tracks beside a scenario."""

from pathlib import Path

import numpy as np
import pytest

from floe_env import FloeError, FloeWarning, Scenario, Trajectory, load_scenario
from floe_env.files import match_tracks, read_tracks

TABLE = "time,floe,x\n0,b,10\n0,a,40\n1,b,11\n1,a,39\n2,b,12\n2,a,38\n"
PLANE = "time,floe,x,y\n0,b,5,5\n0,a,15,8\n"


def tracks_of(position, **others):
    position = np.array(position, dtype=float)
    return Trajectory(np.arange(float(position.shape[1])), position, **others)


def test_named_floes_meet_the_scenario_left_to_right(read):
    tracks = match_tracks(read(TABLE), {"radius": [1, 3]})
    assert (tracks.names, tracks.scenario.radius) == (("b", "a"), (1, 3))


def test_every_field_follows_its_floe():
    spread = np.array([[[0.1, 0.2]]])
    tracks = match_tracks(tracks_of([[[30, 10]]], velocity=-spread, position_spread=spread))
    assert tracks.names == ("1", "0")
    assert tracks.position_spread.ravel().tolist() == [0.2, 0.1]
    assert tracks.velocity.ravel().tolist() == [-0.2, -0.1]


def test_a_drifting_pack_is_ordered_by_sightings_together():
    nan = np.nan
    tracks = tracks_of([[[10, nan], [30, 25], [nan, 45], [nan, 50]]], names=("right", "left"))
    assert match_tracks(tracks).names == ("left", "right")


def test_each_run_is_ordered_on_its_own():
    tracks = match_tracks(tracks_of([[[10, 30]], [[35, 15]]]))
    assert tracks.position[:, 0].tolist() == [[10, 30], [15, 35]]


def test_a_floe_that_is_never_seen_keeps_its_place():
    position = [[[10, np.nan, 30]]]
    np.testing.assert_equal(match_tracks(tracks_of(position)).position, position)
    with pytest.warns(FloeWarning, match="'b' is never seen"):
        match_tracks(tracks_of(position, names=("a", "b", "c")))


def test_the_tracks_supply_what_the_scenario_leaves_out(read, saved):
    # Alone, this scenario would have ten floes, which do not fit.
    assert (
        match_tracks(read(TABLE), saved("length = 50\nradius = 4", "s.toml")).scenario.n_floes == 2
    )
    own = Scenario(mass=[1, 2], length=45, dt=1e-5)
    tracks = tracks_of([[[30, 10]]], scenario=own)
    assert match_tracks(tracks, {"dt": 2e-5}).scenario == own.replace(dt=2e-5, mass=[2, 1])
    assert match_tracks(tracks, density=3).scenario.mass is None


def test_matching_twice_changes_nothing(read, assert_same):
    once = match_tracks(read(TABLE), radius=[1, 2])
    assert_same(twice := match_tracks(once), once)
    assert twice.scenario == once.scenario


@pytest.mark.parametrize(
    ("content", "scenario", "message"),
    [
        (TABLE, {"n_floes": 3}, r"have 2 floes \('b', 'a'\), but the scenario has 3"),
        (TABLE, {"mass": [1, 2, 3]}, "the scenario has 3"),
        (TABLE + "3,b,-999\n", None, r"row 8: floe 'b' at time 3 is at x = -999, .* missing value"),
        (TABLE, {"length": 5}, r"row 2: .* 0 to 5\. Found 6 position.* from 10 to 40"),
        (TABLE, {"length": 5000, "radius": 500}, "'b' and 'a' are usually 28 apart"),
        (TABLE, {"width": 50}, "have no y"),
        (PLANE, {"length": 50}, "Add a width"),
        (PLANE, {"length": 50, "width": 6}, r"row 3: floe 'a' at time 0 is at y = 8"),
        (PLANE, {"length": 5000, "width": 5000, "radius": 500}, "deep inside"),
    ],
)
def test_refuses_tracks_of_another_scenario(read, content, scenario, message):
    with pytest.raises(FloeError, match=message):
        match_tracks(read(content), scenario)


def test_noise_may_carry_a_position_past_a_wall_or_a_neighbour(read):
    tracks = match_tracks(read(TABLE + "3,b,-2\n4,b,31\n4,a,29\n"))
    assert tracks.attributes["notes"] == ["Kept 1 position a little past a wall, as noise."]
    assert match_tracks(read("time,x,error\n0,-40,10\n")).position.item() == -40
    with pytest.warns(FloeWarning, match="row 8: floe 'b' at time 3 is 24 past its neighbour"):
        match_tracks(read(TABLE + "3,b,37\n3,a,13\n"))


def test_a_constant_y_is_a_line_if_the_scenario_is(read):
    tracks = read("time,floe,x,y\n0,a,15,0\n0,b,5,0\n")
    assert match_tracks(tracks, length=20).position.tolist() == [[[5, 15]]]
    assert match_tracks(tracks, length=20, width=20).dimensions == 2


def test_two_dimensions(read):
    assert match_tracks(read(PLANE), length=20, width=10).scenario.floe_shape == (2, 2)
    assert match_tracks(read(PLANE), length=5, width=5, periodic=True).n_floes == 2
    with pytest.warns(FloeWarning, match="in order of name"):
        match_tracks(read(PLANE), length=20, width=10, radius=[1, 2])


def test_the_air_track_measurements():
    folder = Path(__file__).parents[4] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the outside data are not here")
    tracks = match_tracks(read_tracks(folder / "air_track.csv"), folder / "air_track.toml")
    assert tracks.names == ("light", "heavy")
    assert tracks.scenario == load_scenario(folder / "air_track.toml")


def test_floes_that_usually_overlap_get_a_warning_about_their_radii():
    tracks = Trajectory(np.arange(5.0), np.tile([10.0, 10.7], (1, 5, 1)))
    with pytest.warns(FloeWarning, match=r"usually 0\.7 apart.*keep them 2 apart"):
        match_tracks(tracks)
