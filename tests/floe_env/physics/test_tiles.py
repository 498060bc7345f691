"""Large runs of long steps. The tiles here are tiny, so that many contacts lie between them."""

import _thread
import threading
from dataclasses import replace

import numpy as np
import pytest

from floe_env import Scenario2D, State, ice_fields, make_backend, random_starts, use_threads
from floe_env.physics.plane import large, rigid, tiles

ICE = {"density": 910.0, "youngs_modulus": 1e9, "restitution": 0.3, "dt": 10.0, "speed": (0, 0.2)}
PACK = Scenario2D(**ICE, n_floes=120, radius_range=(40.0, 160.0), length=1900.0)
PRESSED = PACK.replace(wind=(12.0, 0.0))
both = pytest.mark.parametrize("backend", ["rigid", "cn"])


@pytest.fixture
def tiled(monkeypatch):
    def advance(scenario, state, steps, backend="rigid", tile=20, threads=1):
        with monkeypatch.context() as patch, use_threads(threads):
            patch.setattr(rigid, "LARGE", 1)
            patch.setattr(tiles, "_TILE_FLOES", tile)
            return make_backend(backend, scenario).advance(state, steps)

    return advance


@pytest.mark.parametrize(
    ("backend", "scenario"),
    [
        ("cn", PRESSED),
        ("cn", PACK.replace(periodic=True, restitution=1.0, friction=0.0)),
        ("rigid", PRESSED.replace(edges="open")),
        ("rigid", PRESSED.replace(shape="natural", length=2300.0)),
    ],
)
def test_a_run_is_the_same_whatever_its_threads_calls_and_batch(
    backend, scenario, tiled, monkeypatch, assert_identical
):
    monkeypatch.setattr(tiles, "_STEPS_PER_ORDER", 7)
    pair = random_starts(scenario, 2, seed=0)
    start = pair.select([1])
    alone = tiled(scenario, start, 40, backend)
    assert np.abs(alone.spin[np.isfinite(alone.spin)]).max() > 0 or not scenario.friction
    assert_identical(tiled(scenario, start, 40, backend, threads=2), alone)
    assert_identical(tiled(scenario, pair, 40, backend, threads=2).select([1]), alone)
    monkeypatch.setattr(large, "_FLOE_STEPS_PER_CALL", 1)
    assert_identical(tiled(scenario, start, 40, backend, threads=3), alone)


@both
def test_a_collision_between_tiles_is_as_any_other(backend, tiled):
    pairs = Scenario2D(**ICE, radius=(100.0, 200.0) * 2, length=4000.0)
    position = [[[1000, 500], [1310, 600], [1000, 2500], [1320, 2400]]]
    start = State(np.array(position, float), np.array([[[0.2, 0], [0, 0]] * 2]))
    expected, found = (
        make_backend(backend, pairs).advance(start, 40),
        tiled(pairs, start, 40, backend, 1),
    )
    assert np.abs(expected.spin).min() > 1e-5
    np.testing.assert_allclose(found.position, expected.position, atol=1e-6)
    np.testing.assert_allclose(found.spin, expected.spin, rtol=1e-6)


@both
def test_the_seam_conserves_momenta_and_parts_overlaps_without_energy(backend, tiled):
    start = random_starts(PACK, 1, seed=0)
    start.velocity = (950 - start.position) * 2e-4 + start.velocity / 4
    start.position = start.position + 1e4
    roomy = PACK.replace(length=3e4, width=3e4, radius=1.02 * PACK.radii, radius_range=None)
    end = tiled(roomy, start, 200, backend)

    def momenta(state):
        linear, (x, y) = roomy.masses * state.velocity[0].T, (state.position[0] - 1e4).T
        angular = x * linear[1] - y * linear[0] + roomy.inertias * state.spin[0]
        return np.append(linear.sum(axis=1), angular.sum() / 1e3) / (0.1 * roomy.masses.sum())

    np.testing.assert_allclose(momenta(end), momenta(start), atol=1e-11)
    assert roomy.kinetic_energy(end) < 0.2 * roomy.kinetic_energy(start)
    assert roomy.overlaps(end.position)[3].max() < 0.02 * roomy.radii.min()


@both
def test_a_jam_passes_the_wind_through_the_seams_to_the_wall(backend, tiled):
    state = tiled(PRESSED, random_starts(PRESSED, 1, seed=0), 6000, backend, 40)
    load = ice_fields(PRESSED, state, make_backend(backend, PRESSED)).boundary_force.sum(axis=1)
    wind = PRESSED.air_density * PRESSED.air_drag * 12.0**2 * np.pi * np.sum(PRESSED.radii**2)
    np.testing.assert_allclose(load / wind, [[1, 0]], atol=0.02)
    assert PRESSED.overlaps(state.position)[3].max() < 0.04 * PRESSED.radii.min()
    later = tiled(PRESSED, state, 1000, backend, 40)
    assert np.median(np.abs(later.position - state.position)) < 1


def test_a_small_floe_between_tiles_is_not_crushed(tiled):
    row = Scenario2D(**ICE, radius=(400.0, 20.0, 400.0), length=3000.0)
    position = np.array([[[1000.0, 1500], [1430, 1500], [1850, 1500]]])
    state = State(position, np.array([[[0.3, 0], [0, 0], [0, 0]]]))
    for _ in range(10):
        state = tiled(row, state, 1, tile=2)
        assert row.overlaps(state.position)[3].max(initial=0) < 0.05 * 20
    assert state.velocity[0, 2, 0] > 0.14


def test_floes_keep_their_loads_currents_and_rest_overlaps(tiled):
    made = make_backend("rigid", PRESSED)
    start = made.advance(random_starts(PRESSED, 2, seed=0), 3000)
    current = np.random.default_rng(0).normal(0, 0.003, start.position.shape)
    start = PRESSED.at_rest(start).with_parameters(current=current)
    expected, found = made.advance(start, 20), tiled(PRESSED, start, 20)
    error = np.abs(found.position - expected.position).mean()
    forgetful = tiled(PRESSED, replace(start, memory=None), 20)
    assert error < 0.02 and error < np.abs(forgetful.position - expected.position).mean() / 3
    for run in range(2):
        one, other = (each.memory[run, :, 1] for each in (found, expected))
        assert np.isin(one[one > 0], other).mean() > 0.9


@pytest.mark.parametrize("threads", [1, 2])
def test_ctrl_c_stops_every_thread(threads, tiled):
    start = random_starts(PRESSED, 1, seed=0)
    tiled(PRESSED, start, 100, threads=threads)
    with pytest.raises(KeyboardInterrupt):
        threading.Timer(0.05, _thread.interrupt_main).start()
        tiled(PRESSED, start, 10**8, threads=threads)
