import json
import shutil
import signal
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch

import surrogates
from floe_env import FloeError, FloeWarning, make_backend, random_starts, simulate
from floe_env.report import json_ready
from surrogates.checkpoint import shipped_path
from surrogates.models.baselines.paper import PaperCN
from surrogates.training import run
from surrogates.training.loop import Trainer, learning_rate
from surrogates.training.plan import PAPER_RECIPE, Choices


def assert_same_weights(first, second):
    np.testing.assert_equal(first.checkpoint.tensors, second.checkpoint.tensors)


def after(monkeypatch, pauses, action):
    """Make ``action`` happen when the trainer has taken this many steps or polishing rounds."""
    original = Trainer.run

    def disturbed(self):
        for count, done in enumerate(original(self), 1):
            if count == pauses:
                action()
            yield done

    monkeypatch.setattr(Trainer, "run", disturbed)


def ctrl_c():
    signal.raise_signal(signal.SIGINT)


def crash():
    raise SystemExit


@pytest.mark.parametrize(("model", "stop"), [("cn-paper", 7), ("gns", 120)])
def test_ctrl_c_keeps_a_usable_model_and_resume_matches_an_unbroken_run(
    model, stop, quick, trained, pack, tmp_path, monkeypatch
):
    out = tmp_path / "broken.safetensors"
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt, match="resume"):
        after(patch, stop, ctrl_c)
        surrogates.train(**quick(model), steps=200, out=out)
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    partial = surrogates.load_checkpoint(out).training
    assert (partial["finished"], partial["steps"]) == (False, stop)
    assert np.isfinite(partial["validation_loss"])
    moved = make_backend(model, pack, out).advance(random_starts(pack, 1, 0), 1)
    assert np.isfinite(moved.position).all()

    resumed, unbroken = surrogates.train(out=out, resume=True), trained(model)
    assert_same_weights(resumed, unbroken)
    losses = [[row[2:] for row in report.checkpoint.history] for report in (resumed, unbroken)]
    assert losses[0] == losses[1]
    assert not surrogates.load_checkpoint(out).resume


def test_a_crash_while_polishing_resumes_from_the_periodic_checkpoint(tmp_path, monkeypatch):
    recipe = {"steps": 10, "polish_rounds": 5, "blocks": 3, "validation_blocks": 1}
    options = {"settings": {"width": 6}, "recipe": recipe}
    unbroken = surrogates.train(**options, out=tmp_path / "whole.safetensors")
    out = tmp_path / "broken.safetensors"
    with monkeypatch.context() as patch, pytest.raises(SystemExit):
        patch.setattr(run, "SAVE_EVERY_SECONDS", 0.0)
        after(patch, 13, crash)
        surrogates.train(**options, out=out)
    assert surrogates.load_checkpoint(out).history[-1].step == 12
    resumed = surrogates.train(**options, out=out, resume=True)
    assert_same_weights(resumed, unbroken)
    assert len(resumed.checkpoint.history) == len(unbroken.checkpoint.history)


def test_resuming_a_finished_run_changes_nothing(trained, quick):
    report = trained("cn-paper")
    before = report.out.read_bytes()
    again = surrogates.train(**quick("cn-paper"), steps=200, out=report.out, resume=True)
    assert_same_weights(again, report)
    assert report.out.read_bytes() == before


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"steps": 300}, "steps = 200, not 300"),
        ({"minutes": 1}, "minutes"),
        ({"seed": 1}, "seed"),
        ({"model": "gns"}, "model"),
        ({"settings": {"activation": "relu"}}, "activation"),
        ({"recipe": {"batch_size": 3}}, "batch_size"),
        ({"recipe": "paper"}, "batch_size"),
        ({"scenario": {"n_floes": 5}}, "n_floes"),
        ({"data": "tracks.csv"}, "Leave out data"),
    ],
)
def test_resume_refuses_other_choices(trained, change, message):
    with pytest.raises(FloeError, match=message):
        surrogates.train(out=trained("cn-paper").out, resume=True, **change)


def test_resume_on_other_dem_runs_warns_and_damage_is_refused(quick, tmp_path, monkeypatch):
    out = tmp_path / "a.safetensors"
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        after(patch, 2, ctrl_c)
        surrogates.train(**quick("in"), steps=4, out=out)
    partial = surrogates.load_checkpoint(out)
    kept = {name: t for name, t in partial.resume.items() if not name.startswith("best/")}
    replace(partial, resume=kept).save(out)
    with pytest.raises(FloeError, match="optimiser state is damaged"):
        surrogates.train(out=out, resume=True)
    replace(partial, training={}).save(out)
    with pytest.raises(FloeError, match="does not record its training"):
        surrogates.train(out=out, resume=True)
    replace(partial, training=partial.training | {"digest": "another"}).save(out)
    with pytest.warns(FloeWarning, match="another machine"):
        assert surrogates.train(out=out, resume=True).summary()["steps"] == 4


def test_workers_and_a_cluster_give_the_serial_weights(tmp_path):
    distributed = pytest.importorskip("distributed")
    recipe = {"steps": 3, "polish_rounds": 0, "blocks": 3, "validation_blocks": 1}
    options = {"settings": {"width": 4}, "recipe": recipe, "out": tmp_path / "a.safetensors"}
    serial = surrogates.train(**options)
    assert_same_weights(surrogates.train(**options, workers=2), serial)
    layout = {"n_workers": 2, "threads_per_worker": 1, "processes": False}
    layout |= {"protocol": "tcp://", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(**layout) as cluster:
        assert_same_weights(surrogates.train(**options, scheduler=cluster), serial)
        assert cluster.scheduler.n_tasks >= 3


def test_weights_depend_on_the_seed_and_not_on_torchs_global_state(quick, tmp_path):
    options = quick("gns") | {"steps": 5, "out": tmp_path / "a.safetensors"}
    first, threads = surrogates.train(**options), torch.get_num_threads()
    torch.manual_seed(99)
    generator = torch.get_rng_state()
    torch.set_num_threads(2)
    try:
        assert_same_weights(surrogates.train(**options), first)
        assert torch.get_num_threads() == 2
    finally:
        torch.set_num_threads(threads)
    assert torch.equal(torch.get_rng_state(), generator)
    with pytest.raises(AssertionError):
        assert_same_weights(surrogates.train(**options, seed=1), first)


def test_validation_runs_are_not_training_runs(quick, tmp_path, monkeypatch):
    starts, original = [], PaperCN.examples

    def examples(self, tracks, rng):
        starts.extend(tracks.position[:, 0, 0])
        return original(self, tracks, rng)

    monkeypatch.setattr(PaperCN, "examples", examples)
    surrogates.train(**quick("in"), steps=1, out=tmp_path / "a.safetensors")
    assert len(set(starts)) == len(starts) == 30


def test_the_best_weights_are_kept_not_the_last(quick, tmp_path, monkeypatch):
    spoil = lambda recipe, step, spent: 5e-3 if step < 30 else 0.3  # noqa: E731
    monkeypatch.setattr("surrogates.training.loop.learning_rate", spoil)
    options = quick("cn-paper") | {"steps": 40, "out": tmp_path / "a.safetensors"}
    spoiled = surrogates.train(**options)
    losses = [row.validation for row in spoiled.checkpoint.history]
    assert spoiled.summary()["validation_loss"] == losses[2] < losses[3]
    options |= {"steps": 30, "recipe": options["recipe"] | {"validations": 3}}
    assert_same_weights(surrogates.train(**options), spoiled)


@pytest.mark.parametrize(("validation_seconds", "expected"), [(0, (30, 30, 4)), (5, (25, 30, 2))])
def test_a_budget_in_minutes_is_cpu_time_and_not_spent_on_validation(
    validation_seconds, expected, quick, tmp_path, monkeypatch
):
    clock, loss = [0.0], PaperCN.loss

    def slow_loss(self, batch):
        clock[0] += 1.0 if self.training else validation_seconds
        return loss(self, batch)

    monkeypatch.setattr(PaperCN, "loss", slow_loss)
    monkeypatch.setattr("surrogates.training.loop.VALIDATION_SLICE", 10**9)
    monkeypatch.setattr("time.process_time", lambda: clock[0])
    summary = surrogates.train(**quick("in"), minutes=0.5, out=tmp_path / "a.safetensors").summary()
    assert (summary["steps"], summary["seconds"], len(summary["history"])) == expected


def test_the_papers_recipe(pack, tmp_path):
    plan = Choices("cn-paper", None, "paper", None, None, None).plan(pack)
    assert (plan.recipe.batch_size, plan.settings["example"]) == (100, "frame")
    assert plan.settings["contact_share"] is None
    rates = [learning_rate(PAPER_RECIPE, step, 0.5) for step in (0, 99_999, 200_000)]
    assert rates == pytest.approx([1e-4, 1e-4, 0.99**2 * 1e-4])
    out = tmp_path / "a.safetensors"
    report = surrogates.train(pack, model="cn-paper", recipe="paper", steps=2, out=out)
    assert report.summary()["examples"] == 10 * 600


def test_a_dense_model_learns_from_positions(quick, pack, tmp_path):
    tracks = simulate(make_backend("dem", pack), pack, random_starts(pack, 6, 0), 1500, every=1)
    tracks.velocity = None
    out = tmp_path / "a.safetensors"
    report = surrogates.train(**quick("cn-paper"), data=tracks, steps=200, out=out)
    assert report.summary()["validation_loss"] < 0.02
    assert make_backend("cn-paper", pack, out).own_contact_law


def test_sizes_that_a_dense_model_cannot_see_are_warned_of(quick, pack, tmp_path):
    options = quick("in") | {"steps": 1, "out": tmp_path / "a.safetensors"}
    surrogates.train(**options | {"scenario": pack.replace(radius=(1, 1.5, 1, 1))})
    with pytest.warns(FloeWarning, match="radius only"):
        surrogates.train(**options | {"scenario": pack.replace(mass=(3, 3, 3, 6))})


def test_a_refused_fit_leaves_the_earlier_file(quick, tmp_path, monkeypatch):
    def refuse(self, validation, *, from_tracks):
        raise FloeError("too noisy")

    monkeypatch.setattr(PaperCN, "check_fit", refuse)
    monkeypatch.setattr(run, "SAVE_EVERY_SECONDS", 0.0)
    (tmp_path / "old.safetensors").write_bytes(b"earlier")
    for name in ("old", "new"):
        with pytest.raises(FloeError, match="too noisy"):
            surrogates.train(**quick("in"), steps=2, out=tmp_path / f"{name}.safetensors")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"earlier"]


def test_divergence_is_reported(quick, tmp_path):
    options = quick("in")
    options["recipe"] = options["recipe"] | {"learning_rate": 1e30}
    with pytest.raises(FloeError, match="diverged"):
        surrogates.train(**options, steps=20, out=tmp_path / "a.safetensors")


def test_the_report_and_the_plot(trained, tmp_path):
    report = trained("cn-paper")
    summary = json.loads(json.dumps(json_ready(report.summary())))
    assert [row["step"] for row in summary["history"]] == [50, 100, 150, 200]
    assert "best validation loss" in report.tables()[0].markdown()
    surrogates.plot_history(report.out, tmp_path / "loss.svg")
    assert "Training of cn-paper" in (tmp_path / "loss.svg").read_text()


def test_a_finished_run_can_be_drawn_again(tmp_path):
    out = shutil.copy(shipped_path(1), tmp_path)
    surrogates.train(out=out, resume=True, plot=tmp_path / "a.svg", plot_law=tmp_path / "b.svg")
    assert "validation" in (tmp_path / "a.svg").read_text()
    assert "overlap" in (tmp_path / "b.svg").read_text()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model": "gsn"}, "Did you mean 'gns'"),
        ({"model": "no_such_module:Net"}, "Python path"),
        ({"model": "__main__:Net"}, "script that trained it"),
        ({"model": "tests:test.<locals>.Net"}, "top level"),
        ({"model": ["cn"]}, "a name or a class"),
        ({"minutes": 1, "recipe": {"steps": 5}}, "would not be used"),
        ({"model": "cn-paper", "scenario": {"width": 50.0}}, "does not work in 2D"),
        ({"model": "gns", "settings": {"round": 2}}, "Did you mean 'rounds'"),
        ({"model": "gns", "settings": {"rounds": 0}}, "rounds cannot be 0"),
        ({"model": "in", "scenario": {"speed": (0, 0)}, "recipe": {"blocks": 1}}, "no collision"),
        ({"recipe": {"learning_rat": 1}}, "Did you mean 'learning_rate'"),
        ({"recipe": "papr"}, "Did you mean 'paper'"),
        ({"steps": 5, "minutes": 1}, "only one"),
        ({"steps": 0}, "at least 1"),
        ({"minutes": float("nan")}, "finite"),
        ({"device": "abacus"}, "Cannot use the device"),
        ({"out": "model.pt"}, "model.safetensors"),
        ({"plot": "loss.txt"}, "png"),
        ({"plot_law": "law.txt"}, "png"),
        ({"plot_law": "law.png", "model": "gns"}, "no contact law"),
        ({"resume": True}, "no cn.safetensors to resume"),
        ({"scenario": {"dt": 1e-2}}, "stability limit"),
    ],
)
def test_bad_options_are_refused(options, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(FloeError, match=message):
        surrogates.train(**options)
    assert not list(tmp_path.iterdir())


def test_a_users_model_trains_and_runs_another_pack(pack, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[3] / "examples")
    monkeypatch.chdir(tmp_path)
    surrogates.train(pack, model="own_model:GapNetwork")
    other = pack.replace(n_floes=9, length=30.0)
    start = random_starts(other, 4, 0)
    learned = make_backend("learned", other, "GapNetwork.safetensors").advance(start, 100)
    true = make_backend("dem", other).advance(start, 100)
    assert np.abs(true.velocity - start.velocity).max() > 100
    np.testing.assert_allclose(learned.position, true.position, atol=0.05)
