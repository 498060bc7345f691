import json
from dataclasses import replace

import numpy as np
import pytest

import surrogates
from floe_env import FloeError
from surrogates.checkpoint import shipped_path
from surrogates.paper import published, run

MODELS = ["cn-paper", "cn-paper-position"]


@pytest.fixture(autouse=True)
def tiny(monkeypatch):
    monkeypatch.setattr(run, "QUICK", run.Effort(0.002, 2, 4, 100))
    monkeypatch.setattr(run, "TIMING_SECONDS", 0.0)
    recipe = surrogates.Recipe(batch_size=16, blocks=1, validation_blocks=1, validations=2)
    monkeypatch.setattr("surrogates.models.baselines.paper.PaperCN.recipe", lambda self: recipe)


def test_an_interrupted_reproduction_resumes_and_reports_what_evaluate_finds(tmp_path, monkeypatch):
    scored, real = [], run.score

    def score(trial):
        scored.append((trial.model, trial.n_floes))
        if len(scored) == 4:
            raise KeyboardInterrupt
        return real(trial)

    monkeypatch.setattr(run, "score", score)
    with pytest.raises(KeyboardInterrupt, match="same command again"):
        surrogates.reproduce(tmp_path, models=MODELS)
    weights = {path: path.read_bytes() for path in sorted((tmp_path / "checkpoints").iterdir())}
    report = surrogates.reproduce(tmp_path, models=MODELS)
    assert len(scored) == 7 and scored[3] == scored[4]
    assert all(path.read_bytes() == content for path, content in weights.items())

    direct = surrogates.evaluate({"n_floes": 30}, steps=400, runs=4).summary()
    saved = json.loads((tmp_path / "report.json").read_text())
    assert (saved["scores"][1]["model"], saved["scores"][1]["rmse"]) == ("cn", direct["rmse"])
    text = (tmp_path / "report.md").read_text()
    assert "quick setting" in text and "predicting position" in text and "0.02841" in text
    assert "2.334" not in text and "2.334" in replace(report, full=True).tables()[1].markdown()
    for picture in ("losses", "models", "horizons", "pcc-per-floe"):
        assert f"({picture}.png)" in text and (tmp_path / f"{picture}.png").stat().st_size

    lost = report.scores["cn-paper", 10]
    lost["horizons"][1] |= {"rmse": np.nan, "diverged": 1}
    assert "| diverged |" in report.tables()[1].markdown()
    assert "(1 diverged)" in report.tables()[1].markdown()


def test_a_diverged_run_ranks_worst_in_the_median(monkeypatch):
    real = surrogates.evaluate

    def spoiled(*arguments, **options):
        result = real(*arguments, **options)
        result.per_run["rmse"][:, 0] = [np.nan, 1.0, 2.0]
        return result

    monkeypatch.setattr(run, "evaluate", spoiled)
    scores = run.score(run.FreeRuns("cn", shipped_path(1), 10, (10,), 3, 0))
    assert np.isnan(scores["rmse"]) and scores["horizons"][0]["median_rmse"] == 2.0


def test_the_full_setting_is_the_papers_experiment():
    assert run.FULL.horizons[1:] == tuple(published.HORIZONS) and run.FULL.minutes >= 15
    trained = {*published.BASELINES, *published.ABLATIONS}
    assert trained == set(published.MODELS) == set(surrogates.MODEL_NAMES) - {"cn", "cn-long"}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"models": ["gns", "inn"]}, "Did you mean 'in'"),
        ({"models": "gns"}, "list of names"),
        ({"minutes": -1}, "above zero"),
        ({"runs": 0}, "at least 1"),
    ],
)
def test_bad_options_are_refused_before_any_work(tmp_path, options, message):
    with pytest.raises(FloeError, match=message):
        surrogates.reproduce(tmp_path, **options)
    assert not list(tmp_path.iterdir())
