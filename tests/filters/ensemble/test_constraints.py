"""Repair of the members, and the filter among shaped floes."""

from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest
import shapely

from filters import FilterpyModel, assimilate
from filters.ensemble.constraints import constraints_of
from floe_env import FloeError, Scenario2D, State, load_scenario, outlines

PLANK = [[-4, -0.5], [4, -0.5], [4, 0.5], [-4, 0.5]]
PLANKS = Scenario2D(outlines=[PLANK] * 2, length=40.0, width=40.0)
SEA = {"n_floes": 20, "length": 8e3, "width": 8e3, "radius_range": (400.0, 1200.0)}
SEA |= {"current": {"eddy_speed": 0.2, "eddy_size": 4e3}}


def planks(second, angle=0.0):
    position = np.array([[[20.0, 20], second]])
    return State(position, 0 * position, np.zeros((1, 2)), np.array([[0.0, angle]]))


def overlapping_area(scenario, state):
    shapes = outlines(scenario, state)
    return sum(shapely.area(shapes)) - shapely.union_all(shapes).area


def test_outlines_that_lie_side_by_side_are_left_where_their_disks_would_overlap():
    members = planks([20, 21.1])
    np.testing.assert_array_equal(constraints_of(PLANKS).repair(members).position, members.position)


@pytest.mark.parametrize(("second", "angle"), [([27.5, 20], 0.0), ([20, 24.2], np.pi / 2)])
def test_outlines_that_overlap_are_parted_where_their_disks_would_not(second, angle):
    members = planks(second, angle)
    repaired = constraints_of(PLANKS).repair(members)
    assert overlapping_area(PLANKS, repaired) < 1e-9 < overlapping_area(PLANKS, members)
    assert np.abs(repaired.position - members.position).max() < 0.4
    np.testing.assert_allclose(repaired.position.mean(axis=1), members.position.mean(axis=1))


def test_a_contact_under_way_keeps_its_depth_and_gets_no_deeper():
    before, repair = planks([20, 20.9]), constraints_of(PLANKS).repair
    np.testing.assert_array_equal(repair(before, before).position, before.position)
    assert 0.9 <= np.diff(repair(planks([20, 20.8]), before).position[0, :, 1]) < 0.95


def test_a_member_that_cannot_fit_goes_back_towards_its_forecast():
    channel = Scenario2D(outlines=[PLANK] * 2, length=40.0, width=9.0, edges="wall")
    before = State(np.array([[[20.0, 3], [20, 6]]]), np.zeros((1, 2, 2)), *np.zeros((2, 1, 2)))
    crossed = replace(before, angle=np.array([[0.0, np.pi / 2]]))
    repaired = constraints_of(channel).repair(crossed, before)
    assert not len(channel.overlaps(repaired.position, angle=repaired.angle)[0])


def test_a_disk_is_moved_off_the_land(tmp_path):
    (tmp_path / "land.geojson").write_text(shapely.to_geojson(shapely.box(20, -5, 45, 45)))
    shore = Scenario2D(n_floes=1, length=40.0, width=40.0, coast=str(tmp_path / "land.geojson"))
    position = np.array([[[19.5, 10]], [[20.5, 10]], [[25.0, 10]]])
    repaired = constraints_of(shore).repair(State(position, 0 * position)).position
    assert (repaired[..., 0] <= 19).all()
    assert (repaired[..., 0] > 17).all()


def test_floes_that_cannot_fit_at_the_start_are_refused():
    position = np.full((1, 9, 2), 2.5) + np.random.default_rng(0).normal(0, 0.5, (1, 9, 2))
    with pytest.raises(FloeError, match="cannot be placed"):
        constraints_of(Scenario2D(n_floes=9, length=5.9, width=5.9)).repair(
            State(position, position)
        )


def test_shaped_floes_and_their_angles_are_tracked(tmp_path):
    scenario = load_scenario("marginal-ice-zone", shape="natural", **SEA)
    twin = {"members": 16, "steps": 2400, "every": 200, "obs_noise": 20, "start": "unknown"}
    result = assimilate(scenario, **twin, smooth=True, plot=tmp_path / "shapes.png")
    found = result.summary()
    assert found["smoother"]["rmse"] < found["rmse"] < 0.3 * found["baselines"]["free_run"]["rmse"]
    missed = (result.estimate.angle - result.truth.angle)[0, -1]
    assert missed.std() < 0.3 * result.truth.angle[0, -1].std()


def test_filterpy_gets_the_angles_of_shaped_floes():
    model = FilterpyModel(gym.make("FloeCollision2D-v0", scenario=PLANKS))
    start = replace(planks([20, 30], 0.5).select(0), spin=np.array([0.0, 100]))
    after = model.state(model.fx(model.vector(start), 10 * PLANKS.dt))
    np.testing.assert_allclose(after.angle, [0, 0.5 + 1000 * PLANKS.dt])
