"""The long-step sweeps, with the textbook law. Where the map matters, with the learned one too."""

import _thread
import threading
from dataclasses import replace

import numpy as np
import pytest
import shapely

from floe_env import (
    FloeError,
    FloeWarning,
    Scenario2D,
    State,
    ice_fields,
    load_scenario,
    make_backend,
    random_starts,
    use_threads,
)
from floe_env.physics.plane import engine, large

ICE = {"density": 910.0, "youngs_modulus": 1e9, "restitution": 0.3, "dt": 10.0, "speed": (0, 0.2)}
PACK = Scenario2D(**ICE, n_floes=40, radius_range=(40.0, 160.0), length=1100.0)
PAIR = Scenario2D(**ICE, n_floes=2, radius=(100.0, 200.0), length=1e4, periodic=True)
WIND = (12.0, 0.0)
both = pytest.mark.parametrize("backend", ["rigid", "cn"])


def advance(scenario, state, steps, backend="rigid"):
    return make_backend(backend, scenario).advance(state, steps)


def floes(position, velocity, spin=None):
    spin = None if spin is None else np.array([spin], float)
    return State(np.array([position], float), np.array([velocity], float), spin)


def wind_force(scenario):
    area = np.pi * np.sum(scenario.radii**2)
    return scenario.air_density * scenario.air_drag * WIND[0] ** 2 * area


@pytest.mark.parametrize("long_step", [None, 7.0, 400.0])
def test_a_head_on_collision_is_exact_wherever_it_falls_in_a_step(long_step):
    start = floes([[1000, 500], [1330, 500]], [[0.2, 0], [0, 0]])
    end = advance(PAIR.replace(long_step=long_step), start, 40)
    # They meet at 150 s. The masses are as 1 to 4.
    after = np.array([0.04 - 0.3 * 0.16, 0.04 + 0.3 * 0.04])
    np.testing.assert_allclose(end.velocity[0, :, 0], after, atol=1e-12)
    np.testing.assert_allclose(end.position[0, :, 0], [1030, 1330] + 250 * after, atol=1e-9)
    assert end.time == pytest.approx([400])


@pytest.mark.parametrize(("friction", "rubbed"), [(0.1, 0.1 * 1.3 * 0.1), (1.0, 0.2 / 3)])
def test_friction_slides_or_sticks_against_a_wall(friction, rubbed):
    one = Scenario2D(**ICE, n_floes=1, radius=100.0, length=1e4, friction=friction)
    end = advance(one, floes([[500, 105]], [[0.2, -0.1]]), 30)
    np.testing.assert_allclose(end.velocity[0, 0], [0.2 - rubbed, 0.03], rtol=0.02)
    assert end.spin[0, 0] * 100 == pytest.approx(-2 * rubbed, rel=0.02)


@both
def test_momentum_and_angular_momentum_are_conserved(backend):
    start = random_starts(PACK, 3, seed=0)
    start.velocity = (550 - start.position) * 3e-4 + start.velocity / 4
    start.position = start.position + 1e4
    # Overlaps at the start, so that parting them is covered too.
    roomy = PACK.replace(length=3e4, width=3e4, radius=1.02 * PACK.radii, radius_range=None)
    end = advance(roomy, start, 200, backend)

    def momenta(state):
        linear, (x, y) = roomy.masses[:, None] * state.velocity, (state.position - 1e4).T
        angular = x.T * linear[..., 1] - y.T * linear[..., 0] + roomy.inertias * state.spin
        return np.column_stack([linear.sum(axis=1), angular.sum(axis=1) / 1e3])

    scale = 0.1 * roomy.masses.sum()
    np.testing.assert_allclose(momenta(end) / scale, momenta(start) / scale, atol=1e-11)
    assert (roomy.kinetic_energy(end) < 0.2 * roomy.kinetic_energy(start)).all()
    assert np.abs(end.spin).max() > 1e-5


@both
@pytest.mark.parametrize(("length", "least"), [(1700.0, 0.93), (1100.0, 0.5)])
def test_elastic_floes_keep_their_energy_and_never_gain(backend, length, least):
    gas = PACK.replace(restitution=1.0, friction=0.0, length=length, width=length)
    start = random_starts(gas, 8, seed=1)
    kept = gas.kinetic_energy(advance(gas, start, 1000, backend)) / gas.kinetic_energy(start)
    assert least < kept.min() and kept.max() < 1.01


@both
def test_a_pack_comes_to_rest_on_a_wall_which_then_bears_the_wind(backend):
    pressed = PACK.replace(wind=WIND)
    made = make_backend(backend, pressed)
    state = made.advance(random_starts(pressed, 2, seed=0), 6000)
    load = ice_fields(pressed, state, made).boundary_force.sum(axis=1)
    np.testing.assert_allclose(load / wind_force(pressed), [[1, 0]] * 2, atol=0.02)
    later = made.advance(state, 1000)
    assert np.median(np.abs(later.position - state.position)) < 1
    assert pressed.overlaps(later.position)[3].max() < 0.01 * pressed.radii.min()
    # No spring is loaded, so nothing flies apart when the wind drops.
    let_go = advance(PACK, later, 1000, backend)
    assert (PACK.kinetic_energy(let_go) <= PACK.kinetic_energy(later)).all()
    assert np.abs(let_go.velocity).max() < 5e-3


def test_a_deep_jam_settles_too():
    gale = {"periodic": False, "current": None, "wind": (15.0, 0.0), "youngs_modulus": 1e9}
    pressed = load_scenario("marginal-ice-zone", **gale)
    state = advance(pressed, random_starts(pressed, 2, seed=0), 8640)
    assert pressed.overlaps(state.position)[3].max() < 0.02 * pressed.radii.min()


def test_long_steps_follow_a_floe_round_an_eddy():
    eddies = load_scenario("marginal-ice-zone", n_floes=20, radius_range=(250, 400))
    start = advance(eddies, random_starts(eddies, 1, seed=0), 720)
    long, short = (advance(eddies.replace(long_step=step), start, 720) for step in (60.0, 2.0))
    assert np.median(np.linalg.norm(long.position - short.position, axis=2)) < 0.8


def test_a_coast_holds_floes_as_a_wall_does(tmp_path):
    (land := tmp_path / "land.geojson").write_text(
        shapely.to_geojson(shapely.box(1100, -900, 3000, 2000))
    )
    walled = Scenario2D(**ICE, n_floes=2, radius=100.0, length=1100.0, wind=WIND)
    coastal = walled.replace(length=1500.0, width=1100.0, coast=land, edges="open")
    start = floes([[500, 500], [900, 500]], [[0.1, 0], [0, 0]])
    at_wall, at_coast = (advance(each, start, 800) for each in (walled, coastal))
    np.testing.assert_allclose(at_coast.position, at_wall.position, atol=1e-3)
    np.testing.assert_allclose(at_coast.position[0, :, 0], [800, 1000], atol=0.05)
    forces = make_backend("rigid", coastal).contact_forces(at_coast)
    np.testing.assert_allclose(forces.force[:, 0] / wind_force(coastal), [0.5, 1], rtol=0.01)
    np.testing.assert_allclose(forces.arm, [[100, 0]] * 2, atol=0.05)


def test_floes_meet_across_a_periodic_edge_and_leave_by_an_open_one():
    start = floes([[9850, 500], [180, 500]], [[0.2, 0], [0, 0]])
    assert advance(PAIR, start, 100).velocity[0, 1, 0] == pytest.approx(0.052)
    end = advance(PAIR.replace(periodic=False, edges="open"), start, 100)
    assert np.isnan(end.position[0, 0]).all() and np.isnan(end.velocity[0, 0]).all()
    np.testing.assert_array_equal(end.position[0, 1], [180, 500])


def test_a_rest_overlap_is_kept_and_any_other_is_parted_without_speed():
    start = floes([[1000, 500], [1250, 500]], [[0.1, 0.1], [0.1, 0.1]])
    kept, parted = (advance(PAIR, each, 500) for each in (PAIR.at_rest(start), start))
    assert np.ptp(kept.position[0, :, 0]) == pytest.approx(250)
    assert np.ptp(parted.position[0, :, 0]) == pytest.approx(300, abs=0.1)
    np.testing.assert_allclose(parted.velocity, start.velocity, atol=1e-9)


@both
@pytest.mark.parametrize(
    ("name", "value"),
    [("restitution", 0.9), ("friction", 0.1), ("water_drag", 0.01), ("air_drag", 0.003)],
)
def test_each_run_obeys_its_own_parameters(backend, name, value):
    forced = PACK.replace(wind=WIND)
    start = random_starts(forced, 1, seed=0)
    own = start.repeat(2).with_parameters(**{name: [getattr(forced, name), value]})
    end = advance(forced, own, 60, backend)
    for run, scenario in enumerate((forced, forced.replace(**{name: value}))):
        alone = advance(scenario, start, 60, backend)
        np.testing.assert_array_equal(end.position[run], alone.position[0])
    assert np.abs(end.position[0] - end.position[1]).max() > 0.1


def test_a_sudden_current_shortens_the_step_before_floes_pass_into_each_other():
    small = Scenario2D(**ICE, n_floes=2, radius=2.0, length=100.0)
    calm = advance(small, floes([[40, 50], [50, 50]], np.zeros((2, 2))), 30)
    end = advance(small, calm.with_parameters(current=[[[0.5, 0], [-0.5, 0]]]), 30)
    np.testing.assert_allclose(end.position[0, :, 0], [43, 47], atol=0.02)


def test_a_run_chooses_its_step_from_its_speed_unless_the_scenario_sets_it():
    start = floes([[1000, 500], [5000, 500]], [[0.2, 0], [0, 0]]).repeat(2)
    start.velocity[1] *= 4
    assert make_backend("rigid", PAIR).long_steps(start) == pytest.approx([50, 12.5])
    fixed = make_backend("rigid", PAIR.replace(long_step=20.0))
    assert fixed.long_steps(start) == pytest.approx([20, 20])


def test_a_step_is_short_beside_the_turning_of_the_earth():
    spinning = PAIR.replace(coriolis=-5e-3)
    start = floes([[1000, 500], [5000, 500]], [[0.02, 0], [0, 0]])
    half_a_turn = round(np.pi / 5e-3 / spinning.dt)
    end = advance(spinning, start, half_a_turn)
    np.testing.assert_allclose(end.position[0, 0], [1000, 508], atol=0.3)


@both
def test_a_run_is_the_same_whatever_its_batch_threads_and_calls(
    backend, monkeypatch, assert_identical
):
    forced = PACK.replace(wind=WIND, current={"eddy_speed": 0.2, "eddy_size": 550.0})
    start = random_starts(forced, 4, seed=0)
    start.velocity[0] *= 5
    start.velocity[1, 0] = np.nan
    before = start.copy()
    with use_threads(2):
        together = advance(forced, start, 300, backend)
    assert_identical(start, before)
    assert forced.violations(together.position).astype(bool).tolist() == [False, True, False, False]
    monkeypatch.setattr(large, "_FLOE_STEPS_PER_CALL", 1)
    assert_identical(advance(forced, start.select([2]), 300, backend), together.select([2]))


def test_forces_are_reported_for_more_contacts_than_the_memory_keeps(monkeypatch):
    pressed = PACK.replace(wind=WIND)
    state = replace(advance(pressed, random_starts(pressed, 1, seed=0), 1000), memory=None)
    whole = make_backend("rigid", pressed).contact_forces(state)
    monkeypatch.setattr(engine, "memory_rows", lambda floes, shaped: 2)
    np.testing.assert_equal(make_backend("rigid", pressed).contact_forces(state), whole)
    assert len(whole.run) > 10


@pytest.mark.parametrize("threads", [1, 2])
def test_ctrl_c_stops_an_advance_that_would_take_minutes(threads):
    forced = PACK.replace(wind=WIND)
    start, made = random_starts(forced, 4, seed=0), make_backend("rigid", forced)
    made.advance(start, 1)
    with use_threads(threads), pytest.raises(KeyboardInterrupt):
        threading.Timer(0.05, _thread.interrupt_main).start()
        made.advance(start, 10**8)


def test_what_it_cannot_do_is_refused():
    with pytest.raises(FloeError, match="has no checkpoint"):
        make_backend("rigid", PACK, "mine.safetensors")
    with pytest.raises(FloeError, match="larger long_step"):
        advance(PACK.replace(long_step=1e-12), random_starts(PACK, 1, seed=0), 1)


def worst_overlap(scenario, state, backend, looks, steps):
    """The deepest at any look, over the smaller radius, and the last state."""
    made, worst = make_backend(backend, scenario), 0.0
    for _ in range(looks):
        state = made.advance(state, steps)
        _, first, second, overlap = scenario.overlaps(state.position)
        worst = max(worst, np.max(overlap / scenario.smaller_radii(first, second), initial=0))
        assert not scenario.on_land(state.position).any()
    return worst, state


def shore(folder, *polygons):
    (path := folder / "land.geojson").write_text(shapely.to_geojson(shapely.union_all(polygons)))
    return {"coast": path, "edges": "open"}


@both
def test_a_large_floe_rebounds_from_a_small_one_at_a_wall(backend):
    pair = Scenario2D(**ICE, radius=(400.0, 20.0), length=3000.0)
    start = floes([[2500, 1500], [2980, 1500]], [[0.3, 0], [0, 0]])
    worst, end = worst_overlap(pair, start, backend, 40, 1)
    assert worst < 0.02
    assert -0.1 < end.velocity[0, 0, 0] < 0.001


@both
def test_a_small_floe_holds_a_large_one_off_a_coast(backend, tmp_path):
    land = shore(tmp_path, shapely.box(5000, -900, 9000, 9000))
    pair = Scenario2D(**ICE, **land, radius=(1000.0, 10.0), length=6000.0, wind=(15.0, 0.0))
    start = floes([[3700, 3000], [4985, 3000]], np.zeros((2, 2)))
    worst, end = worst_overlap(pair, start, backend, 100, 10)
    assert worst < 0.05
    np.testing.assert_allclose(end.position[0, :, 0], [3980, 4990], atol=0.5)


@pytest.mark.parametrize("seed", range(8))
def test_no_floe_is_crushed_whatever_the_sizes(seed, tmp_path):
    """A warning would fail it too."""
    rng = np.random.default_rng(seed)
    radius = 10 * 100 ** np.append([1, 0], rng.random(22) ** 2)
    side, heading = 2500 + 1.5 * np.sqrt(np.pi * np.sum(radius**2)), rng.uniform(-1, 1)
    bays = [(side - rng.uniform(50, 500), y) for y in np.linspace(-9000, side + 9000, 60)]
    land = shore(tmp_path, shapely.Polygon([*bays, (3 * side, 3 * side), (3 * side, -side)]))
    material = {"restitution": rng.uniform(0.05, 0.9), "friction": rng.choice([0, 0.1, 0.4, 0.8])}
    wind = 15 * np.cos(heading), 15 * np.sin(heading)
    settings = ICE | material | land | {"edges": "wall"} if seed % 2 else ICE | material
    pack = Scenario2D(**settings, radius=radius, length=side, wind=wind)
    worst, _ = worst_overlap(pack, random_starts(pack, 1, seed=seed), "rigid", 60, 30)
    assert worst < 0.1


def test_a_long_step_that_carries_a_floe_over_a_spit_is_named(tmp_path):
    # The island is nearer than the spit, and hides it.
    spits = shore(tmp_path, shapely.box(1400, 500, 1500, 620), shapely.box(2000, 0, 2050, 3000))
    one = Scenario2D(**ICE, **spits, n_floes=1, radius=10.0, length=4000.0, long_step=5000.0)
    with pytest.warns(FloeWarning, match="long_step = 5000 lets floes pass"):
        advance(one, floes([[1000, 1000]], [[0.3, 0.25]]), 500)


def test_a_jam_stays_at_rest():
    pressed = PACK.replace(wind=WIND, coriolis=1.4e-4)
    state = advance(pressed, random_starts(pressed, 4, seed=0), 8000)
    assert np.abs(advance(pressed, state, 2000).position - state.position).max() < 0.01


def test_one_fast_or_small_floe_does_not_set_the_step_of_a_sea():
    radius = np.append(5.0, np.full(1023, 100.0))
    sea = Scenario2D(**ICE, radius=radius, length=9600.0, periodic=True)
    start = floes(300 * np.indices((32, 32)).reshape(2, -1).T, np.tile([0.1, 0], (1024, 1)))
    start.velocity[0, 0, 0] = 0.8
    assert make_backend("rigid", sea).long_steps(start) == pytest.approx([100])
    # It meets the next floe after 195 m, and rebounds as from a wall.
    end = advance(sea, start, 40)
    assert end.velocity[0, 0, 0] == pytest.approx(0.1 - 0.3 * 0.7, abs=0.003)
    assert end.position[0, 0, 0] == pytest.approx(235 - 0.21 * (400 - 195 / 0.7), abs=0.5)


def test_a_squeezed_floe_that_slides_lifts_nothing():
    square = 20 * np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]])
    pair = Scenario2D(**ICE, outlines=[None, square], radius=400.0, length=3000.0, friction=0.1)
    end = advance(pair, floes([[2559.9, 1500], [2980, 1500]], [[0.3, 0.3], [0, 0]]), 1)
    np.testing.assert_allclose(end.velocity[0, 0], [-0.09, 0.3 - 0.1 * 0.39], atol=0.004)
