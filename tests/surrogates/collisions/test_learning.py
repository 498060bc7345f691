import json
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image

import surrogates
from floe_env import FloeError, Scenario, Trajectory, random_starts, simulate
from floe_env.physics.collisions.finding import Findings, find_collisions
from floe_env.physics.collisions.measured import Collisions
from floe_env.report import json_ready
from surrogates.engines.collisions.law import CollisionLaws
from surrogates.evaluation.collisions import errors_of
from surrogates.models.collisions import ImpulseFit, fit_laws
from surrogates.models.network import build_model


@pytest.fixture(scope="module")
def trained(made_up, tmp_path_factory):
    folder = tmp_path_factory.mktemp("table")
    pictures = {"plot": folder / "rebounds.png", "plot_law": folder / "law.png"}
    out = folder / "table.safetensors"
    return surrogates.train(made_up["TABLE"], data="air-table", out=out, **pictures)


def test_the_sample_teaches_its_law_and_the_report_says_how(trained, made_up):
    summary = json.loads(json.dumps(json_ready(trained.summary())))
    assert summary["method"] == "measured collisions"
    assert "too coarse" in summary["reason"]
    errors = summary["errors"]
    assert errors["network"]["velocity"] < 0.5 * errors["three_parameter_model"]["velocity"]
    assert errors["three_parameter_model"]["spin"] < 0.5 * errors["default_material"]["spin"]
    assert sum(event["used"] for event in summary["events"]) == summary["collisions"]
    assert {"jolt", "lost", "crowded"} < {event["verdict"] for event in summary["events"]}
    speeds = np.array([0.2, 0.5, 0.9])
    learned = CollisionLaws.of(trained.checkpoint.tensors).pair.at(speeds, speeds / 2)
    np.testing.assert_allclose(learned.restitution, made_up["falling"](speeds), atol=0.02)
    assert "measured collisions" in trained.tables()[0].markdown()
    for name in ("rebounds.png", "law.png"):
        assert np.array(Image.open(trained.out.with_name(name))).std() > 10


def test_eval_scores_it_on_other_recordings(trained, tmp_path):
    scores = surrogates.evaluate(checkpoint=trained.out, data="air-table-again")
    errors = scores.summary()["errors"]
    assert errors["network"]["velocity"] < 0.02 < errors["three_parameter_model"]["velocity"]
    assert scores.summary()["collisions"] > 10
    assert "checkpoint's" in scores.tables()[-1].note


def test_floes_and_walls_each_get_their_material_with_intervals(table, tmp_path):
    tracks, scenario, _ = table
    summary = surrogates.train(scenario, data=tracks, out=tmp_path / "a.safetensors").summary()
    true = {"restitution": 0.8, "wall_restitution": 0.6, "wall_friction": 0.2}
    for name, value in (true | {"tangential_restitution": 0.4}).items():
        low, high = summary[f"{name}_interval"]
        assert low - 0.002 < value < high + 0.002
        assert high - low < 0.05


def head_on(count, rng, restitution=0.7, scatter=0.04, noise=0.005):
    """Measured collisions of two like floes, whose restitution scatters about one value."""
    true = rng.uniform(0.2, 1.0, count)
    closing = true + rng.normal(0, noise, count)
    parting = true * rng.normal(restitution, scatter, count) + rng.normal(0, noise, count)
    change = np.column_stack([closing + parting, np.full((count, 2), np.nan)])
    variance, halves = np.full((count, 3), noise**2), np.full((count, 2), 0.5)
    kicks = change[:, None] * np.array([-0.5, 0.5])[:, None]
    parts = change, variance, variance, halves, halves, kicks, np.zeros_like(kicks)
    return Collisions(np.zeros(count, bool), closing, np.zeros(count), *parts)


def test_intervals_hold_the_truth_as_often_as_they_claim():
    rng = np.random.default_rng(0)
    found = [ImpulseFit(head_on(12, rng)).intervals()["restitution"] for _ in range(60)]
    assert sum(low < 0.7 < high for low, high in found) >= 53
    assert np.median(np.diff(found)) < 0.075


def test_noise_in_the_closing_speed_does_not_lower_restitution():
    collisions = head_on(3000, np.random.default_rng(0), scatter=0.0, noise=0.08)
    collisions = collisions.select(collisions.closing > 0)
    assert ImpulseFit(collisions).material.restitution == pytest.approx(0.7, abs=0.006)


def test_with_few_collisions_the_network_stays_with_the_simple_model():
    rng = np.random.default_rng(0)
    departed = [fit_laws(head_on(count, rng)).pair.output.any() for count in [1, 3] + [15] * 20]
    assert not any(departed[:2])
    assert sum(departed) <= 2


def test_a_trend_is_learned_from_few_collisions_and_one_bad_event_does_not_bend_it():
    collisions = head_on(25, np.random.default_rng(0), scatter=0.01, noise=0.002)
    closing = collisions.closing
    collisions.change[:, 0] -= 0.15 * np.log(closing / 0.5) * closing
    collisions.change[closing.argmin(), 0] -= 0.2 * closing.min()
    speeds = np.array([closing.min(), 0.5, 0.9])
    learned = fit_laws(collisions).pair.at(speeds, 0 * speeds).restitution
    np.testing.assert_allclose(learned, 0.7 - 0.15 * np.log(speeds / 0.5), atol=0.03)


def test_friction_that_no_collision_reached_is_not_constrained(made_up, record, tmp_path):
    tracks, scenario, _ = record(made_up["TABLE"], 1, 100, friction=50.0)
    report = surrogates.train(scenario, data=tracks, out=tmp_path / "a.safetensors")
    summary = report.summary()
    assert summary["restitution_constrained"]
    assert not summary["friction_constrained"]
    assert "too few slid" in report.tables()[2].markdown()


def test_cross_validation_never_sees_the_collision_that_it_predicts():
    collisions = head_on(2, np.random.default_rng(0), scatter=0.1)
    model = build_model("cn-collisions", Scenario())
    examples = {name: torch.tensor(rows) for name, rows in vars(collisions).items()}
    examples["fold"] = torch.arange(2)
    model.findings = Findings(collisions, [], [], (), (), 1, 0.01)
    next(model.polish(examples))
    predicted = model.held_out(examples)[:, 0] / collisions.closing - 1
    np.testing.assert_allclose(predicted, collisions.restitution[::-1], atol=2e-3)


def test_the_true_change_scores_no_error_and_none_scores_one(table):
    collisions = find_collisions(*table[:2]).collisions
    errors = errors_of(collisions, {"true": collisions.change, "none": 0 * collisions.change})
    assert errors["none"] == pytest.approx({"velocity": 1.0, "spin": 1.0})
    assert max(errors["true"].values()) < 0.02


def test_one_collision_gives_a_checkpoint_and_no_claim_of_validation(tmp_path):
    time = np.arange(40) / 30
    since = time[:, None] - 0.66
    position = [0.96, 1.04] + since * np.where(since < 0, [0.5, 0.0], [0.05, 0.45])
    data = Trajectory(time, position.round(3)[None])
    report = surrogates.train(
        {"length": 2.0, "radius": 0.04}, data=data, out=tmp_path / "one.safetensors", steps=5
    )
    summary = report.summary()
    assert summary["restitution"] == pytest.approx(0.8, abs=0.01)
    assert "network" not in summary["errors"]
    assert "did not use steps" in " ".join(summary["notes"])
    assert "none to validate on" in report.tables()[-1].note


def test_resolved_tracks_take_the_other_way_only_when_asked(tmp_path):
    pack = Scenario(n_floes=3, length=30.0, restitution=0.6)
    data = simulate("dem", pack, random_starts(pack, 4, seed=0), 600, 1)
    report = surrogates.train(data=data, model="cn-collisions", out=tmp_path / "a.safetensors")
    assert report.summary()["restitution"] == pytest.approx(0.6, abs=0.01)
    with pytest.raises(FloeError, match="Give data"):
        surrogates.train(model="cn-collisions", out=tmp_path / "b.safetensors")


def test_the_real_pucks(tmp_path):
    data = Path(__file__).parents[4] / "shared" / "data"
    if not (data / "pucks").exists():
        pytest.skip("The pucks' recordings are not in ../shared/data.")
    out = tmp_path / "pucks.safetensors"
    report = surrogates.train(data / "pucks.toml", data=f"{data}/pucks/*.csv", dt=0.002, out=out)
    summary = report.summary()
    assert summary["restitution"] == pytest.approx(0.73, abs=0.04)
    for part, error in summary["errors"]["network"].items():
        assert error <= 1.1 * summary["errors"]["three_parameter_model"][part]
