"""Drag, tilt and the Coriolis force against closed forms and a fine quadrature of our own."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq, fsolve

from floe_env import Scenario2D, State, free_drift, load_scenario, make_backend, simulate
from surrogates.checkpoint import load_checkpoint, shipped_checkpoint
from surrogates.models.network import TorchBackend

F = 1.4e-4
WATER, AIR = 1027 * 3e-3, 1.275 * 1e-3
# The unit disk as the complex midpoints of a square grid.
_AXIS = np.arange(-0.995, 1, 0.01)
_SQUARE = (_AXIS + 1j * _AXIS[:, None]).ravel()
FINE = _SQUARE[np.abs(_SQUARE) < 1]


def lone_floe(**settings):
    ice = {"radius": 500.0, "density": 934.0, "youngs_modulus": 1e3, "dt": 10.0}
    return Scenario2D(n_floes=1, length=24e3, periodic=True, **ice | settings)


def track(scenario, steps, position=(6e3, 6e3), velocity=(0.0, 0.0), spin=0.0, every=None):
    start = State(np.array([position], float), np.array([velocity], float), np.array([spin]))
    return simulate("dem", scenario, start, steps, every or steps)


def last_velocity(tracks):
    return complex(*tracks.velocity[0, -1, 0])


def mean_stress(past):
    """|w|·w and its moment, averaged over the unit disk."""
    stress = np.abs(past) * past
    return stress.mean(), (stress * FINE.conj()).imag.mean()


@pytest.mark.parametrize("coriolis", [F, -F])
def test_a_floe_stays_with_a_geostrophic_current(coriolis):
    scenario = lone_floe(current=(0.1, 0.0), coriolis=coriolis, air_drag=0.0, turning_angle=25)
    assert last_velocity(track(scenario, 8640, velocity=(0.1, 0))) == pytest.approx(0.1, abs=1e-12)
    flat = last_velocity(track(scenario.replace(tilt=False, turning_angle=0), 50_000))
    assert abs(flat) == pytest.approx(0.081, abs=1e-3)
    assert np.angle(flat, deg=True) == pytest.approx(-36 * np.sign(coriolis), abs=1)


@pytest.mark.parametrize(("speed", "rim_speed"), [(0.3, 0.01), (0.3, 0.3), (0.05, 0.3)])
@pytest.mark.parametrize("angle", [0, 25])
def test_a_sliding_floe_spins_down_as_a_fine_quadrature_says(speed, rim_speed, angle):
    def rates(_, motion):
        past = -complex(*motion[:2]) - 1j * motion[2] * FINE
        force, moment = mean_stress(past * np.exp(1j * np.radians(angle)))
        return WATER / 934 * np.array([force.real, force.imag, 2 * moment])

    start = [0.6 * speed, 0.8 * speed, rim_speed]
    expected = solve_ivp(rates, (0, 3000), start, rtol=1e-6, atol=1e-9).y[:, -1]
    scenario = lone_floe(current=(0, 0), air_drag=0.0, turning_angle=angle)
    found = track(scenario, 300, velocity=start[:2], spin=rim_speed / 500)
    assert found.spin[0, -1, 0] * 500 == pytest.approx(expected[2], rel=0.015)
    assert last_velocity(found) == pytest.approx(complex(*expected[:2]), rel=0.015)


@pytest.mark.parametrize(("size", "stated"), [(0.1, 0.98), (0.208, 0.92), (0.5, 0.62)])
def test_a_floe_on_an_eddy_spins_as_a_fine_quadrature_says(size, stated):
    x, y = np.pi * (0.5 + size * FINE.real), np.pi * (0.5 + size * FINE.imag)
    water = np.sin(x) * np.cos(y) - 1j * np.cos(x) * np.sin(y)
    expected = brentq(lambda ratio: mean_stress(water - 1j * ratio * np.pi * size * FINE)[1], 0, 2)
    eddies = {"eddy_speed": 0.25, "eddy_size": 6e3}
    scenario = lone_floe(current=eddies, air_drag=0.0, radius=size * 6e3, dt=100.0)
    found = track(scenario, 3000, position=(3e3, 3e3)).spin[0, -1, 0] / (np.pi * 0.25 / 6e3)
    assert expected == pytest.approx(stated, abs=0.005)
    assert found == pytest.approx(expected, rel=0.015)


@pytest.mark.parametrize("angle", [0, 25])
@pytest.mark.parametrize("side", [1, -1])
def test_free_drift_matches_the_closed_form_in_both_hemispheres(side, angle):
    def imbalance(parts):
        drift = complex(*parts)
        water = WATER * np.exp(1j * side * np.radians(angle)) * abs(drift) * drift
        left = AIR * abs(10 - drift) * (10 - drift) - water - 934j * side * F * drift
        return left.real, left.imag

    expected = complex(*fsolve(imbalance, (0.2, 0.0), xtol=1e-12))
    scenario = lone_floe(wind=(10, 0), coriolis=side * F, turning_angle=angle)
    assert last_velocity(track(scenario, 20_000)) == pytest.approx(expected, rel=1e-9)
    factor, turn = free_drift(scenario, 10)
    assert 10 * factor * np.exp(-1j * np.radians(turn)) == pytest.approx(expected, rel=1e-9)
    assert side * turn > angle + 5


@pytest.mark.parametrize("latitude", [80, -70])
def test_real_ice_drifts_to_the_right_of_the_wind_in_the_north_and_left_in_the_south(latitude):
    scenario = load_scenario(centre=(30, latitude), n_floes=1, length=2e5, wind=(8, 0))
    drift = last_velocity(track(scenario, 4000, position=(0, 0)))
    factor, turn = free_drift(scenario, 8, latitude)
    assert abs(drift) / 8 == pytest.approx(factor, rel=1e-3)
    assert -np.angle(drift, deg=True) == pytest.approx(turn, abs=1)
    assert 0.017 < factor < 0.021
    assert 25 < np.sign(latitude) * turn < 35


def test_each_floe_turns_at_the_rate_of_its_own_latitude():
    latitudes = np.array([-80.0, -65.0, -50.0])
    scenario = load_scenario(centre=(0, -70), n_floes=3, length=6e6)
    position = scenario.projection.to_plane(10, latitudes)
    start = State(position, np.tile([0.01, 0.0], (3, 1))).select(None)
    after = make_backend("dem", scenario).advance(start, 300)
    turned = -2 * 7.292115e-5 * np.sin(np.radians(latitudes)) * 300 * scenario.dt
    assert np.arctan2(*after.velocity[0].T[::-1]) == pytest.approx(turned, rel=3e-4)


@pytest.mark.parametrize("dt", [100.0, 3000.0])
@pytest.mark.parametrize("start", [0.0, 2.0, -1.0])
def test_thin_ice_in_a_gale_does_not_ring(dt, start):
    scenario = lone_floe(wind=(25, 0), thickness=0.01, dt=dt, youngs_modulus=1.0)
    tracks = track(scenario, 30, velocity=(start, 0), spin=1e-3, every=1)
    speed, spin = tracks.velocity[0, :, 0, 0], tracks.spin[0, :, 0]
    assert speed[-1] == pytest.approx(25 * free_drift(scenario, 25).factor)
    error = (speed / speed[-1] - 1) * np.sign(start - 0.5)
    assert np.count_nonzero(np.diff(error[np.abs(error) > 1e-6] > 0)) <= 1
    assert error.min() > -0.05
    assert abs(spin[-1]) < 1e-9
    assert spin.min() > -1e-5


def test_a_step_of_drag_solves_the_quadratic_itself():
    after = track(lone_floe(current=(0, 0), air_drag=0, thickness=0.01, dt=100), 1, velocity=(1, 0))
    speed = last_velocity(after).real
    assert speed + WATER * 100 / 9.34 * speed**2 == pytest.approx(1)


def test_tensors_feel_the_same_forcing_as_compiled_code():
    flows = {"current": {"eddy_speed": 20.0, "eddy_size": 10.0}, "wind": (90.0, 30.0)}
    scenario = Scenario2D(n_floes=2, length=20.0, coriolis=-40.0, turning_angle=20, **flows)
    start = State(np.array([[[5.0, 6], [13, 12]]]), np.full((1, 2, 2), 9.0), np.array([[7.0, 0]]))
    start = start.with_parameters(current=[[[3, 4], [-5, 0]]], air_drag=[0.01])
    tensors = TorchBackend(scenario, load_checkpoint(shipped_checkpoint(2))).advance(start, 20)
    compiled = make_backend("dem", scenario).advance(start, 20)
    np.testing.assert_allclose(tensors.velocity, compiled.velocity, rtol=1e-10)
    np.testing.assert_allclose(tensors.spin, compiled.spin, rtol=1e-10)
