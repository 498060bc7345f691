"""The flow model's algebra, against quadrature and a dense Gaussian process."""

import numpy as np
import pytest

from filters.drift.contacts import flow_errors
from filters.drift.covariance import DAY, HOUR, PRIORS, FlowScales
from filters.drift.covariance import USUAL_SCALES as SCALES
from filters.drift.evidence import evidence_of
from filters.drift.fitting import _Trials
from filters.drift.kriging import WindFactor, krige, queries_at

# So steady that the variance does not depend on what was seen.
MODEL = SCALES.covariance()._replace(prior_weight=1e12)
ASKED_AT = 13 * HOUR


def by_quadrature(one, other):
    """The covariance of two legs (floe, start, end, middle). All ends but one are sightings."""
    (floe, a, b, here), (fellow, c, d, there) = one, other
    nodes = (np.arange(300) + 0.5) / 300
    lag = np.abs((a + (b - a) * nodes)[:, None] - (c + (d - c) * nodes))
    total = 0.0
    for variance, length, memory, frequency in MODEL.parts:
        reach = 1 / (1 + abs(here - there) ** 2 / length**2) if length else floe == fellow
        in_time = np.mean(np.exp(-lag / memory) * np.cos(frequency * lag)) * (b - a) * (d - c)
        total += variance * reach * in_time
    ends = sum(
        sign * (s == t != ASKED_AT) for sign, s, t in ((1, a, c), (-1, a, d), (1, b, d), (-1, b, c))
    )
    image = MODEL.shift**2 / (1 + abs(here - there) ** 2 / MODEL.shift_length**2)
    return total + ends * (image + MODEL.error**2 * (floe == fellow))


def test_a_prediction_is_that_of_the_whole_gaussian_process():
    rng = np.random.default_rng(0)
    floe, time = np.repeat(np.arange(6), 2), np.tile([0.0, 30 * HOUR], 6)
    time[-2:] = [7 * HOUR, 22 * HOUR]
    place = np.repeat(rng.normal(0, 30e3, (6, 2)) @ [1, 1j], 2) + rng.normal(0, 5e3, 12)
    evidence = evidence_of(time, place, floe, np.full(12, np.nan), 6)
    legs = [(k, *time[2 * k : 2 * k + 2], place[2 * k : 2 * k + 2].mean()) for k in range(6)]
    guess = place[:2].mean()
    wanted = (0, 0.0, ASKED_AT, (place[0] + guess) / 2)
    rest = (0, ASKED_AT, 30 * HOUR, (guess + place[1]) / 2)
    pieces = [wanted, rest, *legs[1:]]
    # The leg across the gap is the sum of the first two pieces.
    summed = np.eye(6)[[0, *range(6)]]

    of_pieces = np.array([[by_quadrature(one, other) for other in pieces] for one in pieces])
    prior, cross = summed.T @ of_pieces @ summed, of_pieces[0] @ summed
    weights = np.linalg.solve(prior, cross)
    asked = queries_at(floe[:1], ASKED_AT, guess, np.inf)
    found = krige(evidence, MODEL, WindFactor(), asked)[0]

    assert abs(found["position"] - place[0] - weights @ np.diff(place)[::2]) < 2.0
    variance = by_quadrature(wanted, wanted) - weights @ cross
    assert found["variance"] == pytest.approx(variance, rel=2e-3)


def test_the_fits_gradient_is_that_of_its_cost():
    rng = np.random.default_rng(0)
    floe, time = np.repeat(np.arange(8), 6), np.tile([0, 1, 22, 24, 49, 50], 8) * HOUR
    place = np.repeat(rng.normal(0, 30e3, (8, 2)) @ [1, 1j], 6) + 0.1j * time
    place += rng.normal(0, 1e3, (48, 2)) @ [1, 1j]
    evidence = evidence_of(time, place, floe, np.where(floe < 2, 1e4, np.nan), 8)
    scales = FlowScales(SCALES.values | {"stretch": 1.4, "skew": 0.8})
    trials = _Trials(evidence, scales.covariance(), WindFactor(), 40)
    gradient = trials.scores(scales.covariance())[2].sum(axis=0)
    for name in PRIORS:
        up, down = (scales.scaled([name], np.array([h])).covariance() for h in (1e-3, -1e-3))
        change = trials.scores(up)[1].sum() - trials.scores(down)[1].sum()
        assert gradient @ (up.flat() - down.flat()) == pytest.approx(change, rel=2e-3, abs=1e-7)


def test_a_floe_that_outruns_the_flows_lengths_is_still_bridged_across_a_gap():
    short = {name: 5e3 for name in PRIORS if name.endswith("length")} | {"own_size": 1e-4}
    time, floe = np.array([0.0, 2 * DAY]), np.zeros(2, np.int64)
    evidence = evidence_of(time, np.array([0j, 80e3]), floe, np.ones(2), 1)
    model = FlowScales(SCALES.values | short).covariance()
    found = krige(evidence, model, WindFactor(), queries_at(floe[:1], DAY, 40e3, np.inf))
    assert abs(found["position"][0] - 40e3) < 100


def test_a_long_forecast_from_quick_fixes_stays_in_bounds():
    """A smooth part's terms have opposite signs, so none may be cut off at a long lead."""
    time = 600.0 * np.arange(200)
    place = 0.1 * time + 2e3j * np.sin(time / 3e4)
    evidence = evidence_of(time, place, np.zeros(200, np.int64), np.full(200, 0.01), 1)
    quick = {"weather_smoothness": 900.0, "image_shift": 0.0}
    model = FlowScales(SCALES.values | quick).covariance()
    leads = DAY * np.array([2.5, 3.5, 7.0])
    asked = queries_at(np.zeros(3, np.int64), time[-1] + leads, place[-1], np.inf)
    found = krige(evidence, model, WindFactor(), asked)
    assert (np.abs(found["position"] - place[-1]) < 0.12 * leads).all()
    assert (np.diff(found["variance"]) > 0).all() and found["variance"][-1] < 100e3**2


def test_the_members_flows_differ_by_the_stated_amount_and_agree_nearby():
    rng, places = np.random.default_rng(0), np.array([0, 1e3, 5e6 + 0j])
    errors = np.vstack([flow_errors(MODEL, places, 100, rng) for _ in range(100)])
    np.testing.assert_allclose([errors.real.var(axis=0), errors.imag.var(axis=0)], 1, atol=0.06)
    alike = np.corrcoef(errors.real.T)[0]
    assert 0.85 < alike[1] < 0.99
    assert abs(alike[2]) < 0.06


def test_a_long_record_of_quick_fixes_loses_no_precision():
    time = 400 * DAY + 60.0 * np.arange(5000)
    place = 3e6 + 0.1j * (time - time[0])
    evidence = evidence_of(time, place, np.zeros(5000, np.int64), np.ones(5000), 1)
    asked = queries_at(np.zeros(1, np.int64), time[2500] + 30, place[2500], np.inf)
    found = krige(evidence, MODEL._replace(shift=0.0), WindFactor(), asked)[0]
    assert abs(found["position"] - place[2500] - 3j) < 0.1
    assert 0.1 < found["variance"] < 1
