"""Land: reading it, colliding with it, and the loads on it."""

import json
import warnings

import numpy as np
import pytest
import shapely
import xarray as xr

from floe_env import (
    FloeError,
    FloeWarning,
    Scenario2D,
    State,
    ice_fields,
    load_scenario,
    make_backend,
    random_starts,
    simulate,
)
from floe_env.files.scenarios import shipped_scenarios
from surrogates.checkpoint import load_checkpoint, shipped_checkpoint
from surrogates.models.network import TorchBackend

ICE = {"density": 910.0, "youngs_modulus": 5e5, "restitution": 0.3, "dt": 4.0, "speed": (0, 0.1)}
ICE |= {"length": 1e4, "width": 1e4, "radius": 300.0}


@pytest.fixture
def geojson(tmp_path):
    def save(content):
        path = tmp_path / f"land{len(list(tmp_path.iterdir()))}.geojson"
        is_shape = isinstance(content, shapely.Geometry)
        path.write_text(shapely.to_geojson(content) if is_shape else json.dumps(content))
        return path

    return save


def one(position, velocity=(0.0, 0.0)):
    return State(np.array([[position]], float), np.array([[velocity]], float))


def advance(scenario, state, steps, backend="dem"):
    if backend == "torch":
        return TorchBackend(scenario, load_checkpoint(shipped_checkpoint(2))).advance(state, steps)
    return make_backend(backend, scenario).advance(state, steps)


@pytest.mark.parametrize("backend", ["dem", "cn", "torch"])
@pytest.mark.parametrize("spacing", [100.0, 0.5, 0.01])
def test_a_straight_coast_is_a_wall_however_many_joints_it_has(spacing, backend, geojson):
    walled = Scenario2D(n_floes=1, length=10.0)
    land = shapely.segmentize(shapely.box(-5, -5, 15, 0), spacing)
    coastal = walled.replace(edges="open", origin=(0, -2), coast=geojson(land))
    start = one((4.9, 1.1), (60.0, -100.0))
    expected, found = (advance(each, start, 40, backend) for each in (walled, coastal))
    assert expected.velocity[0, 0, 1] > 90
    np.testing.assert_allclose(found.velocity, expected.velocity, rtol=1e-9)
    np.testing.assert_allclose(found.spin, expected.spin, rtol=1e-9)


def test_a_lake_with_square_corners_is_a_box(geojson):
    walled = load_scenario("unequal-pack")
    lake = shapely.box(-9, -9, 29, 29) - shapely.box(0, 0, 20, 20)
    start = random_starts(walled, 2, seed=0)
    found = advance(walled.replace(edges="open", coast=geojson(lake)), start, 300)
    np.testing.assert_allclose(found.position, advance(walled, start, 300).position, atol=1e-6)


def test_a_cape_reflects_a_floe_about_the_line_to_its_tip(geojson):
    cape = geojson(shapely.Polygon([(5, 5), (20, 4), (20, 6)]))
    scenario = Scenario2D(n_floes=1, length=10.0, coast=cape, friction=0.0, dt=1e-5)
    after = advance(scenario, one((4.19, 5.6), (1.0, 0.0)), 2000)
    assert after.velocity[0, 0] == pytest.approx([1 - 2 * 0.64, 2 * 0.48], abs=2e-3)


@pytest.mark.parametrize("opening", [178, 150, 100, 60, 20])
def test_a_floe_comes_to_rest_in_a_bay_of_any_angle(opening, geojson):
    rise = 3e4 * np.exp(1j * np.radians(180 - opening / 2))
    bay = [(9e3, 5e3), (9e3 + rise.real, 5e3 + rise.imag), (5e4, 5e4), (5e4, -4e4)]
    land = geojson(shapely.Polygon([*bay, (9e3 + rise.real, 5e3 - rise.imag)]))
    scenario = Scenario2D(**ICE, n_floes=1, edges="open", coast=land, wind=(20, 0), friction=0.0)
    # With no friction, a floe swings for days across the widest bay, and ends rattling in its tip.
    after = advance(scenario, one((7e3, 5e3 + 20 * (opening < 170))), 30_000)
    assert np.abs(after.velocity).max() < (2e-4 if opening < 170 else 3e-3)
    push = 1.275e-3 * 20**2 * np.pi * 300**2
    load = ice_fields(scenario, after).boundary_force[0].sum(axis=0)
    assert load == pytest.approx([push, 0], abs=0.02 * push)
    if opening > 90:
        depth = after.position[0, 0, 0] - 9e3 + 300 / np.sin(np.radians(opening / 2))
        assert depth == pytest.approx(push / 5e5, rel=0.02)


def ragged_island(rng):
    count = rng.integers(4, 400)
    turn = np.sort(rng.uniform(0, 2 * np.pi, count))
    reach = rng.uniform(200, 2500) * (1 - rng.uniform(0, 0.9) * rng.random(count))
    ring = rng.uniform(0, 1e4, 2) + reach[:, None] * np.column_stack([np.cos(turn), np.sin(turn)])
    return shapely.Polygon(ring)


@pytest.mark.parametrize("seed", range(12))
def test_no_centre_enters_a_random_coast(seed, geojson):
    rng = np.random.default_rng(seed)
    land = geojson(shapely.GeometryCollection([ragged_island(rng) for _ in range(5)]))
    edges = ("wall", "periodic", "open")[seed % 3]
    forcing = {
        "wind": rng.normal(0, 12, 2),
        "coriolis": 1.4e-4,
        "radius": rng.uniform(220, 450, 30),
    }
    scenario = Scenario2D(**ICE | forcing, edges=edges, coast=land)
    start = random_starts(scenario, 1, seed)
    assert not len(scenario.neighbours(start.position[0]).gap)
    tracks = simulate("dem", scenario, start, 3000, every=10)
    assert (scenario.overlaps(tracks.position)[2] >= 34).any()
    assert not scenario.on_land(tracks.position).any()
    assert not scenario.violations(tracks.position).any()
    assert np.nanmax(np.abs(tracks.velocity)) < 1.5


def test_the_coast_balances_the_wind_on_a_jammed_pack(geojson):
    shores = [
        [
            (-3e3, y),
            (1.3e4, y),
            (1.3e4, 5e3 + side * 200),
            (9e3, 5e3 + side * 200),
            (-3e3, 5e3 + side * 6e3),
        ]
        for y, side in ((-9e3, -1), (2e4, 1))
    ]
    land = geojson(shapely.MultiPolygon(map(shapely.Polygon, shores)))
    scenario = Scenario2D(**ICE, n_floes=40, edges="open", coast=land, wind=(20, 0))
    jammed = advance(scenario, random_starts(scenario, 1, seed=0), 20_000).select(0)
    fields = ice_fields(scenario, jammed, cells=(20, 10))
    push = 40 * 1.275e-3 * 20**2 * np.pi * 300**2
    assert fields.boundaries == ("coast 0", "coast 1")
    assert fields.boundary_force.sum(axis=0) == pytest.approx([push, 0], abs=0.005 * push)
    assert np.prod(fields.boundary_force[:, 1]) < -((push / 4) ** 2)
    assert fields.stress[..., 0, 0].sum() < 0


def test_a_column_against_a_wall_has_the_stress_of_the_wind_behind_it():
    scenario = Scenario2D(**ICE | {"length": 3e3, "width": 1e3}, n_floes=5, wind=(10, 0))
    position = np.column_stack([300 + 600 * np.arange(5.0), np.full(5, 500.0)])
    after = advance(scenario, State(position, 0 * position).select(None), 3000)
    fields, push = ice_fields(scenario, after, cells=(5, 1)), 0.1275 * np.pi * 300**2
    assert fields.boundary_force[0].ravel() == pytest.approx([0, 0, 5 * push] + [0] * 5, abs=1)
    behind = push * (np.arange(5) + 0.5) / 1e3
    assert fields.stress[0, 0, :, 0, 0] == pytest.approx(-behind, rel=0.01)
    assert fields.stress[..., 1] == pytest.approx(0, abs=1e-9)


def test_a_contact_across_a_periodic_edge_has_the_stress_of_any_other():
    scenario = Scenario2D(**ICE, n_floes=2, periodic=True)
    inside = np.array([[4.7e3, 5e3], [5.29e3, 5e3]])
    for position in (inside, (inside + 5e3) % 1e4):
        stress = ice_fields(scenario, State(position, 0 * position), cells=1).stress[0, 0]
        assert stress.ravel() * 1e8 == pytest.approx([-5e5 * 10 * 590, 0, 0, 0])


def test_concentration_and_velocity_match_a_fine_raster():
    scenario = load_scenario("unequal-pack", periodic=True, origin=(-3, 1))
    start = random_starts(scenario, 1, seed=0).select(0)
    fields = ice_fields(scenario, start, cells=(5, 4))
    pixels = np.dstack(np.meshgrid(*2 * [np.arange(0.025, 20, 0.05)])) + scenario.origin
    apart = np.linalg.norm(scenario.nearest_image(pixels[..., None, :] - start.position), axis=-1)
    cover = (apart < scenario.radii).reshape(4, 100, 5, 80, 25).mean(axis=(1, 3))
    assert fields.concentration.mean() == pytest.approx(scenario.concentration)
    assert fields.concentration == pytest.approx(cover.sum(axis=-1), abs=2e-3)
    assert np.nan_to_num(fields.velocity) * cover.sum(-1, keepdims=True) == pytest.approx(
        cover @ start.velocity, abs=0.4
    )
    assert fields.x.tolist() == [-1, 3, 7, 11, 15]


@pytest.mark.parametrize("x", [4900.0, 5000.0, 5100.0, 7000.0])
def test_a_floe_that_starts_on_a_coarse_coast_stays_and_can_leave_it(x, geojson):
    land = geojson(shapely.box(5e3, -5e3, 2e4, 2e4))
    calm = Scenario2D(**ICE, n_floes=1, edges="open", coast=land)
    start = calm.check_start(calm.at_rest(one((x, 5e3))))
    assert (advance(calm, start, 100).position == start.position).all()
    pressed = advance(calm.replace(wind=(10, 0)), start, 3000)
    assert pressed.position[0, 0, 0] == pytest.approx(x, abs=1)
    assert not calm.violations(pressed.position, pressed.rest)
    assert advance(calm.replace(wind=(-10, 0)), start, 3000).position[0, 0, 0] < x - 2e3
    if x > 5e3:
        with pytest.raises(FloeError, match="on land"):
            calm.check_start(one((x, 5e3)))


@pytest.mark.parametrize(
    ("centre", "pieces", "dry"),
    [
        ((180, 71), [(179, 70.9, 180, 71.1), (-180, 70.9, -179, 71.1)], (180, 71)),
        ((-179, 71), [(179, 70.9, 181, 71.1)], (-179.5, 71)),
        ((-20, 78), [(339, 77.9, 341, 78.1)], (-20.5, 78)),
        ((0, -90), [(-180, -90, 180, -89.5)], (77, -89.7)),
        ((0, 90), [(-180, -90, 180, -60), (100, 89.3, 140, 89.5)], (120, 89.4)),
    ],
)
def test_land_in_degrees_is_projected_at_the_date_line_and_the_poles(centre, pieces, dry, geojson):
    shapes = [shapely.box(*piece).__geo_interface__ for piece in pieces]
    features = [{"type": "Feature", "geometry": shape} for shape in (*shapes, None)]
    land = geojson({"type": "FeatureCollection", "features": features})
    scenario = load_scenario(centre=centre, length=2e5, coast=land)
    (island,) = scenario.land.geoms
    assert not island.interiors
    assert island.area < 0.3 * 4e10
    assert scenario.on_land(scenario.projection.to_plane(*dry))
    assert not scenario.on_land(random_starts(scenario, 2, seed=0).position).any()


def test_a_long_edge_in_degrees_follows_its_parallel(geojson):
    scenario = load_scenario(
        centre=(0, 80), length=2e5, coast=geojson(shapely.box(-30, 80, 30, 85))
    )
    points = scenario.projection.to_plane(np.zeros(2), np.array([79.999, 80.001]))
    assert scenario.on_land(points).tolist() == [False, True]


def test_the_currents_missing_values_can_be_the_coast(tmp_path):
    axis = np.arange(0, 10_001.0, 1000)
    u = xr.DataArray(np.full((11, 11), 0.3), {"y": axis, "x": axis}).where(lambda u: u.x < 7500)
    xr.Dataset({"u": u, "v": 0 * u}).to_netcdf(tmp_path / "sea.nc")
    scenario = Scenario2D(**ICE, n_floes=1, current=tmp_path / "sea.nc", coast="current")
    assert advance(scenario, one((5e3, 5e3)), 4000).position[0, 0, 0] == pytest.approx(7200, abs=2)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ({"type": "LineString", "coordinates": [[0, 0], [1e3, 1e3]]}, "holds no polygon"),
        ({"type": "Polygon", "coordinates": [[[0, 0], [1, "a"]]]}, "cannot be read as GeoJSON"),
        ({"type": "Polygone", "coordinates": []}, "type: 'polygone'"),
        ({"type": "FeatureCollection"}, "has no 'features'"),
        ({"type": "FeatureCollection", "features": []}, "holds no polygon"),
        ([1, 2], "cannot be read as GeoJSON"),
        (shapely.box(-1e5, -1e5, 1e5, 1e5), "leaves no sea"),
        (shapely.box(10, 70, 20, 80), "looks like degrees"),
    ],
)
def test_a_coast_that_cannot_be_meant_is_refused(content, cause, geojson):
    with pytest.raises(FloeError, match=cause):
        make_backend("dem", Scenario2D(**ICE, coast=geojson(content)))


@pytest.mark.parametrize(
    ("settings", "land", "remedy"),
    [
        ({"centre": (15, 78), "length": 1e5}, (77.9, 14, 78.1, 16), "longitude first"),
        (ICE | {"origin": (4e5, 8e6)}, (400, 8000, 405, 8005), "scenario's units"),
    ],
)
def test_a_coast_that_misses_the_box_warns(settings, land, remedy, geojson):
    with pytest.warns(FloeWarning, match=remedy):
        assert load_scenario(settings, coast=geojson(shapely.box(*land))).land.is_empty


@pytest.mark.parametrize("path", ["/gone/floe_env/scenarios/", "C:\\gone\\floe_env\\scenarios\\"])
def test_a_shipped_coast_is_found_from_another_installs_path(path):
    strait = load_scenario("strait")
    assert strait.replace(coast=path + "strait.geojson").land.equals(strait.land)
    with pytest.raises(FloeError, match="does not exist"):
        make_backend("dem", strait.replace(coast="/gone/strait.geojson"))


def test_a_lasting_overlap_warns_with_a_remedy_that_works():
    soft = Scenario2D(**ICE | {"youngs_modulus": 5e3}, n_floes=60, wind=(20, 0))
    start = random_starts(soft, 1, seed=0)
    with pytest.warns(FloeWarning, match="past a quarter of the smaller radius") as caught:
        advance(soft, start, 8000)
    words = str(caught[0].message).replace(",", "").split()
    remedy = {name: float(words[words.index(name) + 2]) for name in ("youngs_modulus", "dt")}
    with warnings.catch_warnings(action="error"):
        advance(soft.replace(**remedy), start, round(32_000 / remedy["dt"]))


def test_a_deep_collision_that_passes_does_not_warn():
    scenario = Scenario2D(**ICE | {"restitution": 1, "dt": 0.5}, n_floes=1, coriolis=1e-9)
    with warnings.catch_warnings(action="error"):
        after = advance(scenario, one((1e4 - 300 - 6 * 65, 5e3), (6.0, 0.0)), 200)
    assert scenario.overlaps(after.position)[3] > 100


@pytest.mark.parametrize("name", shipped_scenarios())
def test_no_shipped_scenario_warns(name):
    scenario = load_scenario(name)
    with warnings.catch_warnings(action="error"):
        scenario.warn_if_too_soft()
        tracks = simulate("dem", scenario, random_starts(scenario, 1, seed=0), 10_000, every=250)
    assert not scenario.violations(tracks.position).any()
