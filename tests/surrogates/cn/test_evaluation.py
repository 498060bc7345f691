import numpy as np
import pytest

from floe_env import FloeError, Scenario, State, make_backend, random_starts, simulate
from floe_env.physics import scores
from surrogates import evaluate
from surrogates.checkpoint import shipped_checkpoint
from surrogates.evaluation.scoring import speed_over_dem


class Ghosts:
    """Floes that pass through everything."""

    def advance(self, state, n_steps):
        return State(state.position + state.velocity * n_steps * 1e-4, state.velocity)


def test_a_model_that_returns_the_truth_scores_zero():
    found = evaluate(backend=make_backend("dem", Scenario()), runs=8, steps=3000).summary()
    assert found["rmse"] == found["one_step_velocity_rmse"] == found["violations"] == 0
    assert found["pcc"] == pytest.approx(1)
    assert found["floor_rmse"] > 0.01


def test_the_scores_are_those_of_the_stored_tracks():
    found = evaluate(backend=Ghosts(), runs=40, horizons=[500, 2000], seed=3).summary()
    scenario = Scenario()
    start = random_starts(scenario, 40, seed=3)
    nudged = make_backend("dem", scenario.replace(youngs_modulus=2e7 * (1 + 1e-4)))
    true, ours, floor = (
        simulate(backend, scenario, start, 2000).position for backend in ("dem", Ghosts(), nudged)
    )
    for horizon, frames in zip(found["horizons"], (51, 201), strict=True):
        part = (slice(None), slice(frames))
        assert horizon["rmse"] == pytest.approx(scores.rmse(ours[part], true[part]).mean())
        assert horizon["pcc"] == pytest.approx(scores.pcc(ours[part], true[part]).mean())
        assert horizon["floor_rmse"] == pytest.approx(scores.rmse(floor[part], true[part]).mean())
    assert found["runs_with_violations"] == 40


def test_a_diverged_run_is_reported_and_spoils_the_mean():
    class Breaking(Ghosts):
        def advance(self, state, n_steps):
            after = super().advance(state, n_steps)
            after.position[0] = np.nan
            return after

    found = evaluate(backend=Breaking(), runs=4, steps=100).summary()
    assert found["diverged"] == 1
    assert np.isnan(found["rmse"])


def test_the_mean_of_an_ensemble_beats_one_forecast_off_by_as_much():
    found = evaluate({"n_floes": 30}, runs=16, ensemble=8).summary()
    assert found["rmse"] < 0.9 * found["floor_rmse"]


def test_both_pictures_are_drawn(tmp_path):
    evaluate(runs=4, steps=500, plot=tmp_path / "error.png", plot_law=tmp_path / "law.svg")
    assert (tmp_path / "error.png").read_bytes().startswith(b"\x89PNG")
    assert "true law" in (tmp_path / "law.svg").read_text()
    with pytest.raises(FloeError, match="Only a cn"):
        evaluate(backend="dem", plot_law=tmp_path / "law.png")


@pytest.mark.filterwarnings("error:constrained_layout")
def test_several_models_are_scored_as_each_is_alone(tmp_path):
    copies = [tmp_path / folder / "mine.safetensors" for folder in ("a", "$b$")]
    for path in copies:
        shipped_checkpoint().save(path)
    options = {"runs": 3, "horizons": [100, 600]}
    result = evaluate(
        backend=["dem", Ghosts()], checkpoint=copies, plot=tmp_path / "a.svg", **options
    )
    dem, ghosts, first, _ = models = result.summary()["models"]
    assert [model["name"] for model in models] == ["dem", "Ghosts", *map(str, copies)]
    alone = evaluate(checkpoint=copies[0], **options).summary()
    assert first | {"name": "mine", "speed_over_dem": 0} == alone | {"speed_over_dem": 0}
    assert dem["rmse"] == 0 < first["rmse"] < ghosts["rmse"]
    assert (dem["weights"], ghosts["weights"], first["weights"]) == (0, None, 662)
    assert len(result.tables()[0].rows) == 4
    assert all(name in (tmp_path / "a.svg").read_text() for name in ("Ghosts", "$b$"))


def test_the_speed_is_the_dems_time_over_the_models(monkeypatch):
    clock = [0.0]

    class Timed(Ghosts):
        def __init__(self, cost):
            self.cost = cost

        def advance(self, state, n_steps):
            clock[0] += self.cost * n_steps
            return state

    monkeypatch.setattr("time.process_time", lambda: clock[0])
    monkeypatch.setattr("surrogates.evaluation.scoring.make_backend", lambda *_: Timed(3e-4))
    assert speed_over_dem(Timed(1e-4), Scenario(), None, 10, 1000) == pytest.approx(3)
