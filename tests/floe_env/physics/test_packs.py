"""Outlines as a setting, and made-up packs."""

import json

import numpy as np
import pytest
import shapely

from floe_env import FloeError, FloeWarning, Scenario2D, State, load_scenario, outlines

SQUARE = np.array([(0, 0), (0, 2), (2, 2), (2, 0), (0, 0)])
BENT = np.array([(0, 0), (2, 0), (2, 1), (1, 1), (1, 2), (0, 2)])
SIZES = {"length": 40.0, "width": 30.0, "radius_range": (0.8, 4.0)}


def saved(scenario):
    return load_scenario(json.loads(json.dumps(scenario.settings())))


def start_of(scenario, seed=0):
    return scenario.random_start(np.random.default_rng(seed))


def test_outlines_give_radius_mass_and_inertia_beside_disks():
    scenario = Scenario2D(outlines=[SQUARE + 4e6, None, BENT], radius=0.5, density=3.0)
    assert scenario.radii == pytest.approx(np.sqrt([4 / np.pi, 0.25, 3 / np.pi]))
    assert scenario.masses == pytest.approx([12, 0.75 * np.pi, 9])
    assert scenario.inertias / scenario.masses == pytest.approx([2 / 3, 1 / 8, 11 / 18])
    assert shapely.LinearRing(scenario.polygons[0]).is_ccw
    assert saved(scenario) == scenario == scenario.replace()
    assert hash(saved(scenario)) == hash(scenario)
    assert saved(scenario).replace(outlines=[BENT]).n_floes == 1


def test_shapely_outlines_are_turned_and_moved_with_the_floes():
    scenario = Scenario2D(outlines=[BENT, None, SQUARE], edges="open")
    position = np.array([[5, 6], [1, 1], [np.nan] * 2])
    bent, disk, gone = outlines(
        scenario, State(position, position, None, np.array([np.pi / 2, 0, 0]))
    )
    assert bent.bounds == pytest.approx(np.array([5, 6, 5, 6]) + np.array([-7, -5, 5, 7]) / 6)
    assert (disk.area, gone.is_empty) == (pytest.approx(np.pi), True)
    with pytest.raises(FloeError, match="Pick one"):
        outlines(scenario, State(np.array([position] * 2), None))


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"outlines": [SQUARE[[0, 2, 1, 3]]]}, "floe 0 crosses itself"),
        ({"outlines": [SQUARE, SQUARE[:2]]}, "floe 1 has 2 distinct vertices"),
        ({"outlines": SQUARE}, "not pairs of finite numbers"),
        ({"outlines": 3}, "Give a file, or a list"),
        ({"outlines": "absent.gpkg"}, "does not exist"),
        ({"outlines": [SQUARE], "n_floes": 2}, "leave n_floes out"),
        ({"concentration": 0.5, "n_floes": 3}, "give only one"),
        ({"concentration": 50}, "up to 0.95"),
        ({"concentration": 0.5, "length": 1e5}, "limit of 1,000,000 floes"),
        ({"concentration": 0.2, "radius": 10.0}, "cannot be met"),
        ({"shape": "square"}, "'disk', 'natural' or 'voronoi'"),
    ],
)
def test_shapes_that_cannot_be_meant_are_refused(settings, cause):
    with pytest.raises(FloeError, match=cause):
        Scenario2D(**settings)


def test_a_radius_beside_outlines_says_that_it_has_no_effect():
    with pytest.warns(FloeWarning, match="radius has no effect"):
        Scenario2D(outlines=[SQUARE], radius=3.0)


def test_a_floe_inside_another_is_refused_but_one_in_its_bay_is_not():
    scenario = Scenario2D(outlines=[4 * BENT, SQUARE / 2], length=20.0)
    position = np.array([[10, 10], [11.5, 11.5]])
    scenario.check_start(State(position, 0 * position))
    with pytest.raises(FloeError, match="Floes 0 and 1 lie on top of each other"):
        scenario.check_start(State(position, 0 * position, None, np.array([np.pi, 0])))


@pytest.mark.parametrize("place", ["wall", "periodic", "coast"])
@pytest.mark.parametrize(("shape", "cover"), [("disk", 0.78), ("natural", 0.7), ("voronoi", 0.95)])
def test_a_pack_has_the_cover_and_sizes_asked_for_and_no_overlap(shape, cover, place, tmp_path):
    land = shapely.Polygon([(-9, -9), (50, -9), (50, 3), (25, 2), (20, 12), (16, 3), (-9, 6)])
    (path := tmp_path / "land.json").write_text(
        shapely.to_geojson(land | shapely.box(30, 20, 31, 21))
    )
    where = {"coast": path} if place == "coast" else {"edges": place}
    scenario = Scenario2D(**SIZES, **where, shape=shape, concentration=cover)
    floes = np.array(outlines(scenario, scenario.check_start(start_of(scenario))))
    sea = shapely.box(0, 0, 40, 30) - (scenario.land or shapely.Polygon())
    area = shapely.area(floes)
    assert area.sum() / sea.area == pytest.approx(cover, abs=0.004)
    asked = Scenario2D(**SIZES, n_floes=scenario.n_floes).radii
    assert np.median(np.abs(np.sqrt(area / np.pi) / asked - 1)) < (
        0.01 if place == "coast" else 1e-9
    )
    shifts = [(x, y) for x in (-40, 0, 40) for y in (-30, 0, 30)] if scenario.periodic else [(0, 0)]
    copies = [shapely.affinity.translate(floe, *shift) for floe in floes for shift in shifts]
    assert (shapely.union_all(copies) & sea).area == pytest.approx(area.sum(), rel=1e-5)
    assert saved(scenario) == scenario
    np.testing.assert_array_equal(
        start_of(saved(scenario), 1).position, start_of(scenario, 1).position
    )


def test_a_saved_pack_keeps_its_floes_until_their_sizes_change():
    made = Scenario2D(**SIZES, shape="voronoi", concentration=0.6)
    assert made.replace(length=80.0).n_floes > 1.9 * made.n_floes
    assert saved(made).replace(length=80.0, friction=0.1).outlines == made.outlines
    assert saved(made).replace(radius_range=(2, 4)) == made.replace(radius_range=(2, 4))
    assert saved(made).replace(shape="disk").polygons is None
    assert load_scenario("unequal-pack", concentration=0.1).n_floes < 25


def test_natural_floes_are_as_long_and_as_concave_as_real_ones():
    floes = np.array([*map(shapely.Polygon, load_scenario(n_floes=300, shape="natural").polygons)])
    corners = shapely.get_coordinates(shapely.oriented_envelope(floes)).reshape(-1, 5, 2)
    sides = np.linalg.norm(np.diff(corners[:, :3], axis=1), axis=2)
    assert np.median(sides.max(axis=1) / sides.min(axis=1)) == pytest.approx(1.5, abs=0.1)
    solidity = shapely.area(floes) / shapely.area(shapely.convex_hull(floes))
    assert np.median(solidity) == pytest.approx(0.97, abs=0.01)


@pytest.mark.parametrize(
    ("name", "total"),
    [
        ("strait", [6698782.48154944, 4592236.7196501745]),
        ("marginal-ice-zone", [4899759.0705505395, 4521339.300118742]),
    ],
)
def test_a_released_seed_keeps_its_start(name, total):
    assert start_of(load_scenario(name), 5).position.sum(axis=0) == pytest.approx(total, rel=1e-12)


def test_a_pack_that_jams_says_what_would_fit():
    with pytest.raises(FloeError, match=r'cover 9\d% .* jam .* shape = "voronoi"'):
        start_of(Scenario2D(length=12.0, concentration=0.93))
