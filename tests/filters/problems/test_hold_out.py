import numpy as np

from filters.problems.hold_out import choose_hidden, pooled_rows, score_hidden
from filters.reporting.tables import hold_out_table
from floe_env import Trajectory

TIME = np.arange(6.0)


def test_the_ends_of_each_track_of_each_run_are_never_hidden():
    rows = pooled_rows(Trajectory(TIME, np.ones((2, 6, 3))))
    hidden = choose_hidden(rows, 0.99, np.random.default_rng(0), keep=(2, 1))
    np.testing.assert_array_equal(hidden, np.isin(rows.time, [2, 3, 4]))


def test_the_baselines_and_the_coverage_follow_their_definitions():
    def rows(offset, spread):
        position = (TIME**2 + offset)[None, :, None]
        return pooled_rows(Trajectory(TIME, position, position_spread=0 * position + spread))

    estimates = {"filter": rows(0.9, 0.4), "smoother": rows(0.8, 0.4)}
    found = score_hidden(rows(0.0, np.nan), TIME == 3, estimates, obs_noise=0.3)
    errors = [found["error"][name] for name in ("persistence", "interpolation", "filter")]
    np.testing.assert_allclose(errors, [2, 1, 0.9])
    # The 90% interval reaches 1.645 times 0.5.
    assert found["coverage"] == {"filter": 0, "smoother": 1}


def test_scores_from_a_few_gaps_are_called_rough():
    time = np.arange(400.0)
    rows = pooled_rows(Trajectory(time, time[None, :, None], position_spread=np.ones((1, 400, 1))))
    for block, gaps in ((40, 2), (4, 20)):
        hidden = choose_hidden(rows, 0.2, np.random.default_rng(0), block)
        found = score_hidden(rows, hidden, {"filter": rows}, None, block)
        assert (found["sightings"], found["blocks"]) == (80, gaps)
        assert ("rough" in hold_out_table(found).note) == (gaps == 2)
