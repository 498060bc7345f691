import subprocess
import sys
from importlib.util import find_spec

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from floe_env import FloeError, Scenario, State, make_backend, random_starts, simulate, use_threads

LAWS = [{}, {"contact": "hertz"}, {"restitution": 0.7}, {"contact": "hertz", "restitution": 0.7}]


def advance(scenario, state, steps):
    return make_backend("dem", scenario).advance(state, steps)


def head_on(scenario, velocity, gap=0.0):
    """Two floes, ``gap`` apart in the middle of the domain."""
    left = scenario.length / 2
    return State(np.array([[left, left + scenario.reach[1] + gap]]), np.array([velocity], float))


def plain_euler(scenario, state, steps):
    """The elastic Hooke scheme of docs/physics.md, written as plainly as possible."""
    r, h = (np.pad(size, 1, mode="edge") for size in (scenario.radii, scenario.thicknesses))
    k = 2 * r[:-1] * r[1:] / (r[:-1] + r[1:]) * np.minimum(h[:-1], h[1:]) * scenario.youngs_modulus
    x, v = state.position, state.velocity
    for _ in range(steps):
        nodes = np.pad(x, ((0, 0), (1, 1)), constant_values=(-r[0], scenario.length + r[-1]))
        force = k * np.maximum(r[:-1] + r[1:] - np.diff(nodes), 0)
        v = v - np.diff(force) / scenario.masses * scenario.dt
        x = x + v * scenario.dt
    return x, v


@settings(max_examples=25, deadline=None, derandomize=True, database=None)
@given(floes=st.sampled_from([1, 2, 7, 30, 79, 639, 1200]), runs=st.sampled_from([1, 3, 35]))
def test_every_layout_is_the_plain_scheme(floes, runs):
    sizes = np.random.default_rng(floes).uniform(0.8, 1.3, (2, floes))
    scenario = Scenario(radius=sizes[0], thickness=sizes[1], length=4.0 * floes)
    start = random_starts(scenario, runs, seed=0)
    found, (position, velocity) = advance(scenario, start, 110), plain_euler(scenario, start, 110)
    assert (velocity != start.velocity).any()
    np.testing.assert_allclose(found.position, position, rtol=0, atol=1e-8)
    np.testing.assert_allclose(found.velocity, velocity, rtol=0, atol=1e-5)


def test_a_hooke_collision_follows_half_a_sine():
    scenario = Scenario(radius=[1.0, 2.0], thickness=[1.5, 1.0], dt=1e-7)
    first, second = scenario.masses
    frequency = np.sqrt(4 / 3 * 2e7 * (1 / first + 1 / second))
    tracks = simulate("dem", scenario, head_on(scenario, [100, -50]), 20_000)
    overlap = -scenario.gaps(tracks.position[0])[:, 1]
    during = tracks.time < np.pi / frequency
    expected = 150 / frequency * np.sin(frequency * tracks.time[during])
    np.testing.assert_allclose(overlap[during], expected, atol=1e-7)
    centre = (100 * first - 50 * second) / (first + second)
    assert tracks.velocity[0, -1] == pytest.approx([2 * centre - 100, 2 * centre + 50], rel=1e-6)


def test_a_hertz_collision_has_its_closed_form_depth_and_duration():
    scenario = Scenario(n_floes=2, contact="hertz", dt=1e-7)
    tracks = simulate("dem", scenario, head_on(scenario, [100, -100]), 25_000, every=5)
    overlap = -scenario.gaps(tracks.position[0])[:, 1]
    deepest = (1.25 * np.pi / 2 * 200**2 / 2e7) ** 0.4
    assert overlap.max() == pytest.approx(deepest, rel=1e-5)
    assert tracks.time[overlap > 0][-1] == pytest.approx(2.9433 * deepest / 200, rel=1e-3)


@pytest.mark.parametrize("contact", ["hooke", "hertz"])
@pytest.mark.parametrize("restitution", [1.0, 0.9, 0.6, 0.3])
@pytest.mark.parametrize(("dt", "tolerance"), [(1e-4, 0.025), (1e-6, 1e-3)])
def test_floes_and_walls_rebound_as_asked(contact, restitution, dt, tolerance):
    scenario = Scenario(n_floes=3, length=400.0, contact=contact, restitution=restitution, dt=dt)
    lead = 100 * dt * np.linspace(0, 1, 16, endpoint=False)
    position = np.column_stack([1 + lead, np.full(16, 199.0), 201 + lead])
    start = State(position, np.tile([-100.0, 50.0, -50.0], (16, 1)))
    after = advance(scenario, start, round(0.01 / dt)).velocity.mean(axis=0)
    assert after == pytest.approx(np.array([100, -50, 50]) * restitution, rel=tolerance)


@pytest.mark.parametrize("law", LAWS)
def test_momentum_holds_at_every_step_away_from_the_walls(law):
    crowd = Scenario(radius=np.linspace(0.8, 1.5, 12), length=35.0, **law)
    start = random_starts(crowd, 4, seed=0)
    start.position += 500
    tracks = simulate("dem", crowd.replace(length=1000.0), start, 500, every=1)
    momentum = tracks.velocity @ crowd.masses
    assert np.abs(tracks.velocity[:, -1] - start.velocity).max() > 100
    assert np.ptp(momentum, axis=1).max() < 1e-10


@pytest.mark.parametrize("law", LAWS)
def test_a_mirrored_pack_moves_as_the_mirror_image(law):
    scenario = Scenario(radius=np.linspace(0.8, 1.5, 10), length=50.0, **law)
    start = random_starts(scenario, 4, seed=0)
    mirrored = State(50 - start.position[:, ::-1], -start.velocity[:, ::-1])
    image = advance(scenario.replace(radius=scenario.radii[::-1]), mirrored, 500)
    np.testing.assert_allclose(50 - image.position[:, ::-1], advance(scenario, start, 500).position)


@pytest.mark.parametrize("law", LAWS)
def test_the_error_falls_with_dt(law):
    start = random_starts(Scenario(), 64, seed=0)
    *coarse, fine = (
        advance(Scenario(dt=1e-4 / parts, **law), start, 400 * parts).position
        for parts in (1, 4, 16, 256)
    )
    errors = np.array([np.abs(position - fine).mean() for position in coarse])
    assert (errors[1:] < errors[:-1] / 3).all()


def test_velocity_is_the_last_displacement_over_dt():
    tracks = simulate("dem", Scenario(), random_starts(Scenario(), 2, seed=0), 1000, every=1)
    speeds = np.diff(tracks.position, axis=1) / 1e-4
    np.testing.assert_allclose(speeds, tracks.velocity[:, 1:], atol=1e-9)


@pytest.mark.parametrize("law", LAWS)
@pytest.mark.parametrize(("floes", "runs"), [(30, 200), (3000, 2)])
def test_batches_threads_and_split_calls_change_no_bit(law, floes, runs, assert_identical):
    scenario = Scenario(n_floes=floes, **law)
    start = random_starts(scenario, runs, seed=0)
    with use_threads(3):
        whole = advance(scenario, start, 2000)
    with use_threads(1):
        alone = advance(scenario, advance(scenario, start.select([-1]), 1), 1999)
    assert_identical(alone, whole.select([-1]))
    assert_identical(start, random_starts(scenario, runs, seed=0))


@pytest.mark.parametrize("steps", [10, 100])
def test_a_diverged_run_leaves_the_others_alone(steps, assert_identical):
    start = random_starts(Scenario(), 40, seed=0)
    sound = advance(Scenario(), start, steps)
    start.position[7] = np.nan
    others = np.arange(40) != 7
    assert_identical(advance(Scenario(), start, steps).select(others), sound.select(others))


@pytest.mark.parametrize("backend", ["dem", "cn"])
def test_a_batch_of_the_wrong_shape_never_reaches_a_kernel(backend):
    with pytest.raises(FloeError, match=r"shape \(runs, 10\)"):
        make_backend(backend, Scenario()).advance(random_starts(Scenario(n_floes=9), 1, 0), 1)


@pytest.mark.skipif(not find_spec("lammps"), reason="LAMMPS comes with the extra 'bench'.")
@pytest.mark.parametrize("script", ["lammps_check.py", "plane_lammps_check.py"])
def test_the_dem_agrees_with_lammps(script, pytestconfig):
    path = pytestconfig.rootpath / "benchmarks" / script
    assert subprocess.run([sys.executable, path]).returncode == 0
