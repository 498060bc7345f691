import json
from dataclasses import replace
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image, ImageColor

from floe_env import FloeError, FloeWarning, Task, make_backend, rollout
from floe_env.control import Policy, control
from floe_env.control.crossing_report import saving
from floe_env.control.playing import Trial
from floe_env.envs import make_vector_env
from floe_env.tasks import Calm, Crossing
from floe_env.tasks.crossing import lookout
from floe_env.tasks.crossing.task import GOAL_COLOUR, TRACK_COLOUR, VESSEL_COLOUR
from floe_env.tasks.shipped import Baseline

SMALL = {"length": 160, "width": 130, "youngs_modulus": 5e7, "dt": 0.0125}


def trial_of(runs, backend="cn", **settings):
    scenario = make_vector_env(task="crossing", **settings).scenario
    mover = make_backend(backend, scenario) if isinstance(backend, str) else backend
    return Trial(scenario, Crossing().settings, mover, runs, seed=0)


def scaled(outcome, **factors):
    changed = {name: factor * outcome.totals[name] for name, factor in factors.items()}
    return replace(outcome, totals=outcome.totals | changed)


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    folder = tmp_path_factory.mktemp("crossing")
    files = {"out": folder / "policy.safetensors", "plot": folder / "crossing.png"}
    task = Crossing(work_cost=0, impact_cost=0)
    return control(SMALL, task=task, concentration=[0.2, 0.1], steps=16_000, runs=3, **files)


def test_training_learns_to_hurry_where_only_time_costs(trained):
    policy = trained.policy
    seen, _ = gym.make("FloeCrossing-v0", **policy.env_options).reset(seed=0)
    assert policy(seen)[0] > 0.7
    assert policy.training["concentrations"] == [0.1, 0.2]
    assert policy.task.work_cost == 0


def test_the_report_is_json_and_tables_and_a_picture(trained):
    summary = json.loads(json.dumps(trained.summary(), allow_nan=False))
    assert [pack["concentration"] for pack in summary["packs"]] == [0.1, 0.2]
    scores = summary["packs"][1]["scores"]
    assert list(scores["dem"]) == ["policy", "straight", "slowed", "planner"]
    on_cn, on_dem = (scores[name]["policy"]["returns"]["mean"] for name in ("cn", "dem"))
    assert summary["packs"][1]["return_gap"]["mean"] == pytest.approx(on_cn - on_dem)
    assert summary["training"]["cpu_seconds_saved"] is not None
    assert trained.tables()[1].title == "Crossing 20% ice on dem"
    assert trained.out.with_name("crossing.png").read_bytes().startswith(b"\x89PNG")


def test_a_saved_policy_brings_its_task_and_packs_and_scores_the_same(trained):
    again = control(policy=trained.out, runs=3)
    assert list(again.scores) == [0.1, 0.2]
    assert again.returns("dem") == trained.returns("dem")


@pytest.mark.parametrize(("concentration", "least"), [(0.3, 0.35), (0.5, 0.1)])
def test_the_shipped_policy_arrives_and_spares_energy(concentration, least):
    trial = trial_of(32, concentration=concentration)
    own = trial.run(Policy.load("crossing").act_on)
    straight = trial.beside(own, Baseline("slowed", lookout.straight, 0.8, 0.5))
    assert own.arrived.mean() >= 0.95
    assert straight.time.mean() == pytest.approx(own.time.mean(), rel=0.01)
    assert saving(own, straight).mean > least


def test_the_planner_beats_a_straight_course_but_dawdling_is_no_saving():
    trial = trial_of(16)
    planned, full = trial.run(lookout.planner(0.9)), trial.run(lookout.straight(1.0))
    assert planned.work.mean() < 0.7 * full.work.mean()
    assert saving(scaled(full, work=0.6), full).mean == pytest.approx(0.4)
    assert saving(replace(planned, totals=planned.totals | {"time": 1.1 * full.time}), full) is None
    assert saving(scaled(full, is_success=0), full) is None


def test_a_policy_of_the_second_format_opens_and_a_file_wins_over_the_name(tmp_path, monkeypatch):
    sample = Policy.load(Path(__file__).with_name("policy-v2.safetensors"))
    assert (sample.task_name, sample.scenario.n_floes) == ("crossing", 38)
    assert_allclose(sample(np.linspace(0, 1, 73)), [0.3734, -0.1428], atol=1e-4)
    monkeypatch.chdir(tmp_path)
    sample.save("crossing.safetensors").rename("crossing")
    assert Policy.load("crossing").training == sample.training


def test_scoring_and_a_rollout_follow_the_environment():
    policy = Policy.load("crossing")
    track = trial_of(4).run(policy.act_on).first
    run = rollout(policy="crossing", backend="cn", duration=50, every=1250)
    assert_array_equal(run.final.position[0], track[10])
    assert track[-2, 0, 0] < 440 <= track[-1, 0, 0]


def test_the_video_of_a_rollout_shows_the_vessel_its_track_and_its_goal(tmp_path):
    rollout(policy="crossing", backend="cn", duration=50, every=1250, plot=tmp_path / "a.gif")
    with Image.open(tmp_path / "a.gif") as video:
        video.seek(video.n_frames - 1)
        last = np.asarray(video.convert("RGB"), int)
    track, vessel, goal = (
        np.nonzero((np.abs(last - ImageColor.getrgb(colour)) < 8).all(axis=2))[1].mean()
        for colour in (TRACK_COLOUR, VESSEL_COLOUR, GOAL_COLOUR)
    )
    assert track < vessel < goal


def test_a_diverged_crossing_is_not_averaged_away():
    class Exploding:
        def advance(self, state, n_steps):
            position = state.position + state.velocity
            position[:, 1:] = np.where(len(position) == 2, [[[np.nan]], [[0]]], 0)[: len(position)]
            return replace(state, position=position)

    with pytest.warns(FloeWarning, match="diverged"):
        found = trial_of(2, Exploding(), n_floes=2, width=200).run(lookout.straight(1.0))
    assert_array_equal(found.arrived, [np.nan, 1])
    assert saving(found, found) is None


class Own(Task):
    spaces = act = observe = reward = id


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"task": "crosing"}, "Did you mean 'crossing'"),
        ({"task": Own()}, "FloeVecEnv"),
        ({"task": Calm(), "concentration": 0.3}, "for the task 'crossing'"),
        ({"task": "crossing", "actuated": [0]}, "has no actuated"),
        ({"task": "crossing", "concentration": [0.3, 50]}, "such as 0.3"),
        ({"task": "crossing", "concentration": []}, "1 to 8"),
        ({"task": "crossing", "scenario": {"edges": "open"}}, "periodic"),
        ({"task": "calm", "policy": "crossing", "steps": None}, "brings its task"),
    ],
)
def test_bad_arguments_are_refused_before_training(options, message):
    with pytest.raises(FloeError, match=message):
        control(**{"steps": 10**9, **options})
