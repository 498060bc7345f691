import numpy as np
import pytest
from scipy import stats

from floe_env.physics import scores

TRUE = np.random.default_rng(0).normal(size=(3, 50, 4))


def test_rmse_is_taken_over_floes_and_then_averaged_over_time():
    errors = np.array([[[3.0, 4.0], [0.0, 0.0]]])
    assert scores.rmse(errors, 0 * errors) == pytest.approx([np.sqrt(12.5) / 2])


def test_in_a_plane_the_error_is_a_distance():
    assert scores.rmse(np.array([[[[3.0, 4.0]]]]), np.zeros((1, 1, 1, 2))) == [5.0]


def test_pcc_is_each_floes_correlation_over_time():
    predicted = TRUE + np.random.default_rng(1).normal(size=TRUE.shape)
    pearson = np.vectorize(lambda a, b: stats.pearsonr(a, b).statistic, signature="(t),(t)->()")
    expected = pearson(predicted.swapaxes(1, 2), TRUE.swapaxes(1, 2))
    np.testing.assert_allclose(scores.pcc(predicted, TRUE), expected.mean(axis=1))
    assert not scores.pcc(np.ones_like(TRUE), TRUE).any()


def test_the_interval_is_students():
    estimate = scores.Estimate.of(TRUE[0, 0])
    expected = stats.ttest_1samp(TRUE[0, 0], 0).confidence_interval()
    assert (estimate.low, estimate.high) == pytest.approx(expected)


def test_a_diverged_run_is_never_averaged_away():
    predicted = TRUE.copy()
    predicted[1, -1, 0] = np.nan
    for score in (scores.rmse, scores.pcc):
        assert str(scores.Estimate.of(score(predicted, TRUE))) == "diverged"
