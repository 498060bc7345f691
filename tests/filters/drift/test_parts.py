"""Parts of the filter on real ice whose errors a whole run would hide."""

import numpy as np
import pytest

from filters.drift.contacts import ContactEnsemble, EnsembleMethod, loads_of, rest_under
from filters.drift.covariance import USUAL_SCALES
from filters.drift.forcing import WindRegression, overall_wind_factor
from filters.drift.problem import IceProblem
from filters.drift.timeline import Schedule
from floe_env import State, load_scenario
from floe_env.physics.trajectory import Sightings

HOUR, DAY = 3600.0, 86400.0
SEA = load_scenario(centre=(0, 80), length=2e6, width=2e6, n_floes=1, radius=1.0)


def buoy(place, wind):
    """A problem from hourly complex positions and winds."""
    pairs = [np.column_stack([np.real(each), np.imag(each)]) for each in (place, wind)]
    rows = Sightings(
        HOUR * np.arange(len(place)), np.zeros(len(place), int), pairs[0], wind=pairs[1]
    )
    return IceProblem.of(SEA, rows, Schedule(rows.time[-1]))


def blown_about(days, factor):
    hours = np.arange(24 * days)
    wind = 8 * np.exp(2j * np.pi * hours / 120)
    steps = HOUR * factor(hours[1:]) * (wind[1:] + wind[:-1]) / 2
    problem = buoy(np.cumsum([0, *steps]), wind)
    return problem, problem.evidence_in_hindsight()


def test_the_response_to_wind_follows_the_season():
    problem, evidence = blown_about(180, lambda hours: np.where(hours < 24 * 90, 0.01, 0.03))
    learner = WindRegression(evidence, problem.free_drift)
    found = [learner.until(evidence, day * DAY).factor for day in range(181)]
    assert found[90] == pytest.approx(0.01, abs=0.002)
    assert found[180] == pytest.approx(0.03, abs=0.002)


def test_a_known_current_is_not_put_down_to_the_wind():
    problem, evidence = blown_about(20, lambda hours: 0.02)
    tide = 0.01 * evidence.wind_run
    carried = evidence._replace(position=evidence.position + tide, advection=tide)
    assert overall_wind_factor(problem.free_drift, carried).factor == pytest.approx(0.02, abs=0.001)


def test_a_rising_wind_is_integrated_between_the_hours():
    problem = buoy(np.zeros(6), np.arange(6.0))
    problem.evidence_in_hindsight()
    assert problem.forcing.so_far(np.array([0]), 2.5 * HOUR)[1] == pytest.approx(2.5**2 / 2 * HOUR)


def test_a_measured_wind_fades_into_doubt_where_it_was_not_measured():
    problem = buoy(np.zeros(72), np.where(np.arange(72) < 24, 10.0, complex(np.nan, np.nan)))
    evidence = problem.evidence_in_hindsight()
    winds = problem.forcing.now(np.array([0, 0]), np.array([20, 70]) * HOUR)[1]
    np.testing.assert_allclose(winds, [10, 0], atol=0.01)
    assert evidence.walk[23] == 0 and np.sqrt(evidence.walk[-1]) > 5e3


def test_what_a_forecast_pressed_into_a_contact_outlasts_an_analysis():
    pair, floes = SEA.replace(n_floes=2, radius=100.0), np.array([3, 8])

    def apart(distance):
        return np.array([[[0.0, 0.0], [distance, 0.0]]])

    seen = pair.at_rest(State(apart(170), apart(0)))
    loads = loads_of(pair, State(apart(165), apart(0), rest=seen.rest), floes)
    assert rest_under(pair, apart(150), floes, loads)[..., 2].max() == pytest.approx(45)
    sighted = loads.without_pairs_among(floes)
    assert rest_under(pair, apart(150), floes, sighted)[..., 2].max() == pytest.approx(50)


def test_an_old_sighting_is_set_against_where_the_members_were_then():
    method = EnsembleMethod("etkf", 24, None, "rigid", None)
    flow = USUAL_SCALES.covariance()
    ensemble, one = ContactEnsemble(SEA, method, flow, np.random.default_rng(0)), np.array([0])
    ensemble.go_on_with(one, np.zeros(1, complex), np.array([1e6]), one)
    ensemble.forecast(np.array([[0.2 + 0j]]), np.zeros(1), 6 * HOUR)
    ensemble.analyse(one, np.array([2 * HOUR]), np.array([0.2 * 4 * HOUR + 0j]), np.array([10.0]))
    assert ensemble._members[0].mean() == pytest.approx(0.2 * 6 * HOUR, abs=20)
