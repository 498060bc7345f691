"""Floes with outlines, on both solvers."""

from dataclasses import replace

import numpy as np
import pytest
import shapely
from shapely.affinity import rotate

from floe_env import (
    FloeError,
    Scenario2D,
    State,
    ice_fields,
    make_backend,
    random_starts,
    use_threads,
)
from floe_env.physics.plane import soft
from floe_env.physics.plane.scenario import outlines

ICE = {"density": 910.0, "youngs_modulus": 2e7, "restitution": 0.3, "dt": 0.1, "speed": (0, 0.2)}
SQUARE = 100.0 * np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]])
TRIANGLE = 100.0 * np.array([[-0.6, -1], [1.2, 0], [-0.6, 1]])
CUP = 60.0 * np.array([[-2, -2], [2, -2], [2, 2], [1, 2], [1, -1], [-1, -1], [-1, 2], [-2, 2]])
WIND = (12.0, 0.0)
solvers = pytest.mark.parametrize("backend", ["dem", "rigid"])
every = pytest.mark.parametrize("backend", ["dem", "rigid", "cn"])


def ring(radii):
    turns = 2 * np.pi * np.arange(len(radii)) / len(radii)
    return np.asarray(radii)[:, None] * np.column_stack([np.cos(turns), np.sin(turns)])


def scene(shapes, **settings):
    if all(shape is not None for shape in shapes):
        settings.pop("radius", None)
    return Scenario2D(**ICE | {"outlines": shapes, "length": 2000.0} | settings)


def floes(position, velocity, angle=None):
    position, velocity = (np.array([each], float) for each in (position, velocity))
    return State(position, velocity, angle=None if angle is None else np.array([angle], float))


def advance(backend, scenario, state, seconds):
    return make_backend(backend, scenario).advance(state, round(seconds / scenario.dt))


def mixed_pack(**settings):
    rng = np.random.default_rng(0)
    ragged = [ring(rng.uniform(50, 110, rng.integers(5, 16))) for _ in range(12)]
    shapes = [SQUARE * 0.7, TRIANGLE, CUP * 0.6, *ragged, None, None, None]
    return scene(shapes, radius=60.0, **{"length": 1150.0} | settings)


def overlapping_share(scenario, state):
    shapes = outlines(scenario, state)
    return 1 - shapely.union_all(shapes).area / shapely.area(shapes).sum()


@pytest.mark.parametrize(("backend", "within"), [("rigid", 0.03), ("dem", 0.03), ("cn", 0.1)])
@pytest.mark.parametrize("sideways", [0.0, 0.05])
def test_an_off_centre_blow_gives_the_rigid_body_formula(backend, within, sideways):
    scenario = scene([TRIANGLE, SQUARE], friction=0.0, restitution=0.6)
    # The triangle's tip meets the square 60 m above its centre, after 70 s.
    start = floes([[766, 1060 - 70 * sideways], [1000, 1000]], [[0.2, sideways], [0, 0]])
    end = advance(backend, scenario, start, 150)
    mobility = np.sum(1 / scenario.masses) + 60**2 / scenario.inertias[1]
    impulse = 1.6 * 0.2 / mobility
    gained = (end.velocity - start.velocity)[0] * scenario.masses[:, None] / impulse
    np.testing.assert_allclose(gained, [[-1, 0], [1, 0]], atol=within)
    turned = end.spin[0] * scenario.inertias / (60 * impulse)
    np.testing.assert_allclose(turned, [0, -1], atol=within)


@solvers
@pytest.mark.parametrize("shape", [SQUARE, TRIANGLE])
@pytest.mark.parametrize("turn", [0.0, 0.7])
def test_equal_faces_meet_with_no_vertex_inside(backend, shape, turn):
    scenario, along = scene([shape, shape]), np.array([np.cos(turn), np.sin(turn)])
    places = 1000 + np.outer([-1, 1], along) * (5 - shape[0, 0])
    end = advance(
        backend, scenario, floes(places, [0.2 * along, [0, 0]], [turn + np.pi, turn]), 100
    )
    np.testing.assert_allclose(end.velocity[0], np.outer([0.07, 0.13], along), atol=2e-3)
    assert np.abs(end.spin).max() * 100 < 2e-3


@solvers
@pytest.mark.parametrize("other", [None, "many-sided"])
def test_a_many_sided_floe_acts_as_a_disk(backend, other):
    round_ = ring(np.full(200, 100.0))
    start = floes([[800, 1000], [1000, 1080]], [[0.2, 0], [0, 0]], [0.3, 1.0])
    shaped = scene([round_, other and round_], radius=100.0, youngs_modulus=1e6)
    disks = Scenario2D(**ICE | {"youngs_modulus": 1e6}, n_floes=2, radius=100.0, length=2000.0)
    found, expected = (advance(backend, each, start, 300) for each in (shaped, disks))
    np.testing.assert_allclose(found.velocity, expected.velocity, atol=6e-3)
    np.testing.assert_allclose(found.spin * 100, expected.spin * 100, atol=6e-3)
    assert np.abs(expected.spin).min() * 100 > 0.02


@every
def test_a_crowd_keeps_both_momenta_and_gains_no_energy(backend):
    crowd = mixed_pack()
    start = random_starts(crowd, 2, seed=0)
    start.velocity = (575 - start.position) * 5e-4 + start.velocity / 4
    state = start = replace(start, position=start.position + 1e4)
    roomy = mixed_pack(length=3e4, restitution=0.8)
    made, energy = make_backend(backend, roomy), [roomy.energy(start)]
    for _ in range(10):
        state = made.advance(state, 1500)
        energy.append(roomy.energy(state) if backend == "dem" else roomy.kinetic_energy(state))

    def momenta(state):
        linear, (x, y) = roomy.masses[:, None] * state.velocity, (state.position - 1e4).T
        angular = x.T * linear[..., 1] - y.T * linear[..., 0] + roomy.inertias * state.spin
        return np.column_stack([linear.sum(axis=1), angular.sum(axis=1) / 1e3])

    scale = 0.1 * roomy.masses.sum()
    np.testing.assert_allclose(momenta(state) / scale, momenta(start) / scale, atol=1e-10)
    assert (np.array(energy) <= energy[0] * (1 + 1e-9)).all()
    assert (energy[-1] < 0.7 * energy[0]).all()


def test_elastic_outlines_keep_their_energy_on_the_dem():
    gas = mixed_pack(restitution=1.0, friction=0.0, youngs_modulus=1e6)
    start = random_starts(gas, 2, seed=0)
    end = advance("dem", gas, start, 3000)
    np.testing.assert_allclose(gas.energy(end), gas.energy(start), rtol=0.02)
    assert (gas.inertias * end.spin**2).sum() > 0.3 * gas.energy(start).sum()


@every
def test_squares_pressed_side_to_side_on_a_wall_come_to_rest(backend):
    scenario = scene([SQUARE] * 3, wind=WIND)
    made = make_backend(backend, scenario)
    start = floes([[x, 1000] for x in (1480, 1690, 1895)], np.zeros((3, 2)))
    end = made.advance(start, 30_000)
    np.testing.assert_allclose(end.position[0], [[1500, 1000], [1700, 1000], [1900, 1000]], atol=1)
    assert np.abs(end.velocity).max() < 1e-4 and np.abs(end.angle).max() < 1e-3
    forces = made.contact_forces(end)
    wind = scenario.air_density * scenario.air_drag * WIND[0] ** 2 * 3 * 200**2
    np.testing.assert_allclose(
        forces.force[forces.second > 2].sum(axis=0), [wind, 0], atol=wind / 100
    )


@solvers
@pytest.mark.parametrize("guest", [None, SQUARE * 0.4])
def test_a_floe_goes_into_the_hollow_of_another(backend, guest):
    scenario = scene([CUP, guest], radius=40.0, restitution=0.02, youngs_modulus=5e5)
    floor = scenario.polygons[0][4, 1]
    end = advance(backend, scenario, floes([[1000, 1000], [1000, 1200]], [[0, 0], [0, -0.2]]), 1200)
    assert np.diff(end.position[0, :, 1]) == pytest.approx(floor + 40, abs=3)
    assert end.velocity[0, 0, 1] < -0.01


@solvers
def test_outlines_meet_across_a_periodic_edge(backend):
    inside = floes([[800, 1060], [1030, 1000]], [[0.2, 0], [0, 0]])
    across = replace(inside, position=(inside.position + np.array([1100, 970])) % 2000)
    scenario = scene([TRIANGLE, SQUARE], periodic=True)
    one, other = (advance(backend, scenario, each, 100) for each in (inside, across))
    np.testing.assert_allclose(other.spin, one.spin, rtol=1e-6)
    assert one.spin[0, 1] < -1e-4


@solvers
def test_a_coast_acts_as_a_wall_and_its_headland_turns_a_floe(backend, tmp_path):
    headland = shapely.Polygon([(2100, 200), (1900, 400), (2100, 600)])
    land = shapely.box(2000, -900, 4000, 3000).segmentize(70) | headland
    (path := tmp_path / "land.geojson").write_text(shapely.to_geojson(land))
    walled = scene([SQUARE, SQUARE], friction=0.0)
    coastal = scene([SQUARE, SQUARE], friction=0.0, length=2500.0, coast=path, edges="open")
    start = floes([[1860, 1500], [1790, 450]], [[0.2, 0], [0.2, 0]], [0.3, 0])
    at_wall, at_coast = (advance(backend, each, start, 120) for each in (walled, coastal))
    np.testing.assert_allclose(at_coast.spin[0, 0], at_wall.spin[0, 0], rtol=0.01)
    # I/m is 200²/6, and the headland strikes 50 m below the centre.
    assert at_coast.spin[0, 1] == pytest.approx(-1.3 * 0.2 * 50 / (200**2 / 6 + 50**2), rel=0.03)


@solvers
def test_a_small_overlap_at_the_start_flings_nothing(backend):
    scenario = scene([SQUARE, CUP, None], radius=50.0)
    start = floes([[1000, 1000], [1216, 1030], [853, 1020]], np.zeros((3, 2)), [0, 0.02, 0])
    kept = advance(backend, scenario, scenario.at_rest(start), 300)
    np.testing.assert_array_equal(kept.position, start.position)
    if backend == "rigid":
        parted = advance(backend, scenario, replace(start, velocity=start.velocity + 0.1), 3000)
        np.testing.assert_allclose(parted.velocity, 0.1, atol=1e-3)
        assert overlapping_share(scenario, parted) < overlapping_share(scenario, start) / 10


def test_contacts_are_found_exactly_where_outlines_overlap():
    rng, pair = np.random.default_rng(1), mixed_pack().polygons
    for first, second in rng.integers(15, size=(40, 2)):
        scenario, angle = scene([pair[first], pair[second]]), rng.uniform(0, 7, 2)
        one, other = (
            rotate(shapely.Polygon(each), turn, (0, 0), use_radians=True)
            for each, turn in zip(scenario.polygons, angle, strict=True)
        )
        heading = rng.normal(size=2)
        shifts = np.linspace(300, 30, 136)[:, None] * heading / np.hypot(*heading)
        moved = [shapely.transform(other, lambda xy, shift=shift: xy + shift) for shift in shifts]
        # As far as 8 m in, in steps of 2 m.
        touch = shapely.intersects(one, moved)
        shifts = shifts[: touch.argmax() + 4]
        position = 1000 + np.stack([0 * shifts, shifts], axis=1)
        frame, _, _, depth = scenario.overlaps(position, angle=np.tile(angle, (len(shifts), 1)))
        np.testing.assert_array_equal(np.unique(frame), np.flatnonzero(touch[: len(shifts)]))
        assert depth.max() <= 8.001


def test_no_overlap_is_missed_however_deep():
    rng, shapes = np.random.default_rng(2), mixed_pack().polygons
    rings = [shapes[k] for k in range(15)] + [ring(80 + rng.normal(0, 4, 14)) for _ in range(15)]
    scenario = scene([rings[k] for k in rng.integers(30, size=6000)], length=6e4)
    position = np.repeat(1e3 + 1e3 * np.indices((55, 55)).reshape(2, -1).T[:3000], 2, axis=0)
    position += rng.normal(0, 50, position.shape)
    state = State(position, 0 * position, angle=rng.uniform(0, 7, 6000))
    placed = np.array(outlines(scenario, state))
    _, first, _, _ = scenario.overlaps(position, angle=state.angle)
    meeting = np.flatnonzero(shapely.intersects(placed[::2], placed[1::2]))
    np.testing.assert_array_equal(np.unique(first) // 2, meeting)


@every
def test_a_mixed_pack_that_the_wind_presses_hardly_overlaps(backend):
    pressed = mixed_pack(wind=WIND)
    end = advance(backend, pressed, random_starts(pressed, 1, seed=1), 8000)
    assert end.position[0, :, 0].mean() > 850
    assert overlapping_share(pressed, end) < 1e-3


def test_outlines_are_the_same_in_blocks_and_on_threads(monkeypatch, assert_identical):
    forced = mixed_pack(wind=WIND)
    start = advance("rigid", forced, random_starts(forced, 2, seed=0), 4000)
    expected = advance("dem", forced, start, 30)
    assert expected.memory[..., 2].any()
    monkeypatch.setattr(soft, "LARGE", 1)
    with use_threads(2):
        assert_identical(advance("dem", forced, start, 30), expected)


@pytest.mark.parametrize("shape", [SQUARE * [3, 0.5], TRIANGLE, CUP])
@pytest.mark.parametrize(("speed", "rim"), [(0.0, 0.1), (0.2, 0.1)])
def test_drag_and_torque_are_integrals_over_the_outline(shape, speed, rim):
    scenario = scene([shape], current=(0.0, 0.0), air_drag=0.0)
    start = replace(floes([[1000, 1000]], [[speed, 0]], [0.5]), spin=np.array([[rim / 100]]))
    end = advance("dem", scenario, start, scenario.dt)
    points = np.mgrid[-320:320, -320:320].reshape(2, -1) + 0.5
    x, y = points[:, shapely.contains_xy(outlines(scenario, start)[0], *points + 1000)]
    past = np.array([rim / 100 * y - speed, -rim / 100 * x])
    stress = scenario.water_density * scenario.water_drag * np.hypot(*past) * past
    force = (end.velocity - start.velocity)[0, 0] * scenario.masses / scenario.dt
    np.testing.assert_allclose(force, stress.sum(axis=1), atol=0.06 * np.hypot(*stress).sum())
    torque = (end.spin - start.spin)[0] * scenario.inertias / scenario.dt
    # The points suit an outline that can be seen whole from its centre, as a cup cannot.
    within = 0.12 if shape is CUP else 0.06
    assert torque == pytest.approx(np.sum(x * stress[1] - y * stress[0]), rel=within)


@pytest.mark.parametrize(
    ("place", "angle", "depth"), [((7.5, 0), 0, 0.5), ((0, 4.2), np.pi / 2, 0.3)]
)
def test_a_face_that_is_square_to_the_line_of_centres_is_found(place, angle, depth):
    bars = scene([SQUARE * [0.04, 0.005]] * 2)
    found = bars.overlaps(1000.0 + np.array([(0, 0), place]), angle=np.array([0, angle]))
    np.testing.assert_allclose(found[3].max(), depth)


def test_fields_follow_the_outline_and_a_pier_keeps_its_name(tmp_path):
    pier = shapely.to_geojson(shapely.box(1500, 900, 2100, 1100))
    shore = shapely.to_geojson(shapely.box(1900, -900, 4000, 3000))
    (path := tmp_path / "land.geojson").write_text(
        '{"type": "FeatureCollection", "features": ['
        f'{{"type": "Feature", "properties": {{"name": "pier"}}, "geometry": {pier}}},'
        f'{{"type": "Feature", "properties": {{}}, "geometry": {shore}}}]}}'
    )
    scenario = scene([SQUARE * [0.5, 2]], wind=WIND, coast=path, edges="open")
    end = advance("rigid", scenario, floes([[1290, 1000]], [[0, 0]], [np.pi / 2]), 2000)
    fields = ice_fields(scenario, end, "rigid", cells=(10, 2))
    np.testing.assert_allclose(
        fields.concentration[0, :, 5:8], [[0.025, 0.05, 0.025]] * 2, atol=1e-3
    )
    wind = scenario.air_density * scenario.air_drag * WIND[0] ** 2 * 200**2
    loads = dict(zip(fields.boundaries, fields.boundary_force[0, :, 0] / wind, strict=True))
    assert loads == pytest.approx({"coast 0": 0, "pier": 1}, abs=0.01)
    assert fields.stress[0, ..., 0, 0].sum() * 200 * 1000 == pytest.approx(-200 * wind, rel=0.01)


def test_the_short_step_network_says_that_it_takes_no_outlines():
    from surrogates.checkpoint import shipped_checkpoint

    with pytest.raises(FloeError, match="knows only disks"):
        make_backend("cn", Scenario2D(outlines=[SQUARE / 100] * 2), shipped_checkpoint(2))
