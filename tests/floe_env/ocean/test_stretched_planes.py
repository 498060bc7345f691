import numpy as np
import pyproj
import pytest

from floe_env import FloeWarning, Scenario2D, State, simulate


def drifted(crs, centre):
    """Where a floe is after six hours of wind and current, in degrees."""
    flows = {"current": (0.1, -0.15), "wind": (9.0, 3.0)}
    scenario = Scenario2D(n_floes=1, crs=crs, centre=centre, length=4e5, dt=30.0, **flows)
    start = State(scenario.middle[None, None], np.zeros((1, 1, 2)))
    tracks = simulate("dem", scenario, start, 720, every=720)
    return scenario.projection.to_degrees(tracks.position[0, -1, 0])


@pytest.mark.parametrize(("crs", "centre"), [(3857, (100, -66)), (3413, (148, 47))])
def test_a_floe_drifts_as_far_in_a_conformal_plane_as_on_the_earth(crs, centre):
    globe, true = pyproj.Geod(ellps="WGS84"), drifted(None, centre)
    assert globe.inv(*true, *drifted(crs, centre))[2] < 0.003 * globe.inv(*true, *centre)[2]


def test_scale_and_distance_are_those_of_proj():
    projection = Scenario2D(crs=3413).projection
    points = projection.to_plane(20.0, np.array([90, 80, 63, 55, 45]))
    true = pyproj.Proj("EPSG:3413").get_factors(np.full(5, 20.0), [90, 80, 63, 55, 45])
    assert projection.scale_range(points)[0] == pytest.approx(true.parallel_scale, rel=1e-5)
    assert projection.scale(points) == pytest.approx([1, 1, 1, *true.parallel_scale[3:]], rel=1e-5)
    assert projection.distance(points[0], points[1]) == pytest.approx(1_116_826, abs=1)


def test_a_plane_that_is_not_conformal_warns_only_where_floes_feel_it():
    scenario = Scenario2D(crs="EPSG:6931", centre=(0, 66), length=5e6, wind=(5, 0))
    scenario.flow("wind", scenario.projection.to_plane(0, 78))
    with pytest.warns(FloeWarning, match=r"\d% off at 48\.00°N.*crs = '\+proj=stere \+lat_0=48 "):
        scenario.flow("wind", scenario.projection.to_plane(0, 48))
