"""Single analyses of ensembles that are made for the purpose."""

from dataclasses import replace

import numpy as np
import pytest

from filters.ensemble.filter import EnsembleFilter
from filters.ensemble.parameters.contact_error import Closeness, ContactError
from floe_env import Scenario, Scenario2D, State, make_backend
from floe_env.envs import make_vector_env

TORUS = Scenario2D(n_floes=2, length=40.0, width=40.0, radius=0.2, periodic=True, dt=1e-5)


def analysed(scenario, members, value, noise, half_width="off"):
    env = make_vector_env(scenario, len(members.position))
    ensemble = EnsembleFilter(env, members, model_noise=0, inflation=1, localisation=half_width)
    # A time unit passes, after which the members are these again.
    ensemble.predict(1 / scenario.dt if scenario.dimensions == 1 else 1)
    ensemble.state = members
    ensemble.update(value, noise)
    return ensemble.state


def shifted_together(position):
    """Members whose floes share one error along x, of 0.1."""
    shift = np.linspace(-0.17, 0.17, 30)[:, None, None] * (1, 0)
    return State(position + shift, np.ones((30, 2, 2)))


def test_a_sighting_across_a_periodic_edge_is_a_small_miss():
    members = shifted_together([[39.95, 5], [20, 20]])
    after = analysed(TORUS, members, [[0.05, 5], [np.nan] * 2], 0.001)
    assert after.position[:, 0, 0].mean() % 40 == pytest.approx(0.05, abs=0.005)


def test_the_taper_reaches_across_a_periodic_edge():
    members = shifted_together([[39, 5], [1, 5]])
    after = analysed(TORUS, members, [[39.1, 5], [np.nan] * 2], 0.001, half_width=4.0)
    assert after.position[:, 1, 0].mean() == pytest.approx(1.1, abs=0.005)


def test_an_analysis_gives_no_floe_an_absurd_speed():
    # The unseen floe's speed follows a tiny spread of the other's position, as chance can have it.
    share = np.linspace(-1, 1, 30)[:, None]
    members = State([20, 60] + share * [1e-3, 0], share * [0, 1])
    after = analysed(Scenario(n_floes=2, length=100.0), members, [20.0023, np.nan], 1e-5)
    assert after.velocity[:, 1].mean() == pytest.approx(3 * share.std(), rel=0.01)


def test_an_analysis_keeps_the_friction_springs_of_contacts():
    scenario = Scenario2D(n_floes=2, length=40.0, width=40.0, radius=1.0, friction=0.5)
    position = np.tile([[19.0, 20], [20.999, 20]], (10, 1, 1))
    velocity = np.linspace(0.9, 1.1, 10)[:, None, None] * [[5, 0.1], [-5, -0.1]]
    dem = make_backend("dem", scenario)
    members = dem.advance(scenario.check_start(State(position, velocity)), 2)
    # Sightings this blunt change nothing, so the run must go on as if there had been none.
    after = dem.advance(analysed(scenario, members, position[0], 1e6), 2)
    np.testing.assert_allclose(after.spin, dem.advance(members, 2).spin, rtol=1e-6)
    assert not np.allclose(after.spin, dem.advance(replace(members, memory=None), 2).spin)


def test_sightings_near_a_contact_count_for_less_and_a_rebound_blurs_the_position():
    gaps = np.array([[1.0], [0.039], *[[0.0]] * 5, [0.041]])
    error = ContactError(0.01, Closeness(gaps, np.zeros(8), np.ones(1)))
    rng = np.random.default_rng(0)
    members, noise = State(np.zeros((4000, 1)), np.ones((4000, 1))), np.array([1e-6])
    rebounds = [0, 0, 0, 2, 0, 0, 0, 0]
    steps = [
        error.allow(n, members, r * members.velocity, noise, rng) for n, r in enumerate(rebounds)
    ]
    blur, own, cautious = np.transpose([(m.position.std(), *a, *b) for m, a, b in steps])
    np.testing.assert_allclose(own, [0, *[0.01] * 6, 0], atol=1e-5)
    np.testing.assert_allclose(cautious, [0, 0.01, 0.02, 0.03, 0.04, 0.04, 0.04, 0], atol=1e-5)
    np.testing.assert_allclose(blur, [0] * 7 + [0.01], atol=5e-4)
