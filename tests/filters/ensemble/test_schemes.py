import numpy as np
import pytest
from filterpy.kalman import KalmanFilter

from filters import Taper, enkf, etkf, gaspari_cohn
from floe_env import FloeError

TRANSITION = np.array([[1, 0.1, 0, 0], [0, 0.9, 0.2, 0], [0, 0, 1, 0.1], [0.1, 0, -0.3, 1]])
OPERATOR = np.array([[1.0, 0, 0, 0], [0, 0, 1, 1]])
NOISE = np.array([0.5, 0.2])
PLACES = np.arange(12)


def misses(analyse, members, seed=0):
    """How far the mean and the covariance end from the exact filter's, after ten cycles."""
    rng = np.random.default_rng(seed)
    ensemble = rng.normal(size=(members, 4))
    exact = KalmanFilter(dim_x=4, dim_z=2)
    exact.x, exact.P, exact.Q = ensemble.mean(axis=0), np.cov(ensemble.T), np.zeros((4, 4))
    exact.F, exact.H, exact.R = TRANSITION, OPERATOR, np.diag(NOISE**2)
    for seen in NOISE * np.random.default_rng(1).normal(size=(10, 2)):
        exact.predict()
        exact.update(seen)
        ensemble = analyse(ensemble @ TRANSITION.T, seen, OPERATOR, NOISE, rng=rng)
    return np.abs(ensemble.mean(0) - exact.x).max(), np.abs(np.cov(ensemble.T) - exact.P).max()


def problem(members, observed=PLACES):
    rng = np.random.default_rng(0)
    ensemble = rng.normal(size=(members, 12)).cumsum(axis=1)
    return ensemble, rng.normal(size=len(observed)), np.eye(12)[observed], 0.7


@pytest.mark.parametrize("members", [2, 3, 50])
def test_the_etkf_equals_filterpys_kalman_filter(members):
    assert max(misses(etkf, members)) < 1e-12


def test_the_enkf_converges_to_filterpys_kalman_filter():
    few, many = (np.mean([misses(enkf, n, seed) for seed in range(8)], 0) for n in (100, 10_000))
    assert (many < few / 5).all()
    assert many.max() < 0.005


@pytest.mark.parametrize("analyse", [enkf, etkf])
@pytest.mark.parametrize("members", [5, 30])
def test_a_taper_that_reaches_everywhere_changes_nothing(analyse, members):
    wide = Taper.by_distance(PLACES, PLACES, 1e9)
    local, whole = (
        analyse(*problem(members), rng=np.random.default_rng(0), taper=taper)
        for taper in (wide, None)
    )
    np.testing.assert_allclose(local, whole, atol=1e-10)


@pytest.mark.parametrize("members", [4, 30])
def test_each_site_of_a_local_etkf_is_an_etkf_with_tapered_noise(members):
    ensemble, seen, operator, noise = problem(members)
    local = etkf(ensemble, seen, operator, noise, taper=Taper.by_distance(PLACES, PLACES, 2.2))
    for site in PLACES:
        weight = gaspari_cohn(PLACES - site, 2.2)
        near = weight > 0
        own = etkf(ensemble, seen[near], operator[near], noise / np.sqrt(weight[near]))
        np.testing.assert_allclose(local[:, site], own[:, site], atol=1e-10)


@pytest.mark.parametrize("analyse", [enkf, etkf])
def test_an_observation_leaves_sites_out_of_its_reach_alone(analyse):
    ensemble, *rest = problem(20, [0])
    taper = Taper.by_distance(PLACES, [0], 2.0)
    rng = np.random.default_rng(0) if analyse is enkf else None  # The ETKF's would mix members.
    moved = analyse(ensemble, *rest, rng=rng, taper=taper) - ensemble
    np.testing.assert_array_equal(np.abs(moved).max(axis=0) > 1e-12, PLACES < 4)


def test_gaspari_cohn_has_its_published_values():
    found = gaspari_cohn([0, -1.5, 3, 4.5, 6, 7], 3.0)
    assert found == pytest.approx([1, 263 / 384, 5 / 24, 19 / 1152, 0, 0])


def test_inflation_multiplies_the_anomalies_after_the_analysis():
    plain, inflated = (etkf(*problem(20), inflation=factor) for factor in (1.0, 1.3))
    np.testing.assert_allclose(inflated, plain.mean(0) + 1.3 * (plain - plain.mean(0)), atol=1e-12)


@pytest.mark.parametrize("analyse", [enkf, etkf])
def test_a_nonlinear_operator_is_inverted(analyse):
    rng = np.random.default_rng(0)
    ensemble = rng.normal(1.9, 0.1, (200, 1))
    assert analyse(ensemble, [8.0], lambda x: x**3, 0.01, rng=rng).mean() == pytest.approx(2, 0.005)


@pytest.mark.parametrize("name", ["EnKF", "ETKF", "local ETKF"])
def test_lorenz_96_reaches_dappers_figures(name, benchmark_script):
    script = benchmark_script("lorenz96.py")
    *method, published = script["CASES"][name]
    assert script["analysis_rmse"](*method, 0, 2000) == pytest.approx(published, abs=0.02)


@pytest.mark.parametrize(
    ("place", "value", "cause"),
    [(0, np.zeros(12), "2 or more"), (1, np.full(12, np.nan), "NaN"), (3, 0.0, "above zero")],
)
def test_bad_arrays_are_refused(place, value, cause):
    arguments = list(problem(5))
    arguments[place] = value
    with pytest.raises(FloeError, match=cause):
        etkf(*arguments)


@pytest.mark.parametrize("sharpest", [1e-7, 1e-9, 1e-14])
@pytest.mark.parametrize("analyse", [enkf, etkf])
def test_one_very_sharp_observation_costs_the_others_nothing(analyse, sharpest):
    ensemble, seen, operator, _ = problem(6)

    def mean(noise):
        rng = np.random.default_rng(0)
        return analyse(ensemble, seen, operator, [noise, *[1.0] * 11], rng=rng).mean(axis=0)

    covariance = np.cov(ensemble.T)
    gain = covariance @ np.linalg.inv(covariance + np.diag([0.0, *[1.0] * 11]))
    exact = ensemble.mean(axis=0) + gain @ (seen - ensemble.mean(axis=0))
    np.testing.assert_allclose(mean(sharpest), exact, atol=1e-5)
