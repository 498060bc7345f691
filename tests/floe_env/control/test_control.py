import json
from dataclasses import asdict, replace
from importlib.resources import files
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal, assert_equal
from safetensors import safe_open
from safetensors.numpy import save_file

from floe_env import FloeError, FloeWarning, Scenario, load_scenario, make_backend, random_starts
from floe_env.control import Policy, control, policy_frames
from floe_env.control.playing import Trial
from floe_env.control.training import TrainingEnv, actor_layers, train_actor
from floe_env.envs import FloeVecEnv, make_vector_env
from floe_env.tasks.calm.task import CalmSettings

SMALL = Scenario(n_floes=2)


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    folder = tmp_path_factory.mktemp("control")
    out, plot = folder / "policy.safetensors", folder / "returns.png"
    return control(SMALL, backend="cn", steps=12_000, runs=16, out=out, plot=plot)


def test_ppo_really_learns_on_the_cn_and_the_skill_carries_to_the_dem(trained):
    nothing, policy, braking = (trained.returns("dem", c) for c in ("nothing", "policy", "brake"))
    assert nothing.mean == pytest.approx(-100, abs=3)
    assert braking.mean == pytest.approx(-15, abs=1.5)
    assert policy.low > -50
    assert trained.returns("cn").mean == pytest.approx(policy.mean, rel=0.05)


def test_sac_really_learns():
    report = control({"n_floes": 1}, algorithm="sac", steps=4000, runs=16)
    assert report.returns("dem").low > -50


def test_a_policy_in_the_home_folder_is_found_where_it_was_saved(tmp_path, monkeypatch):
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path))
    Policy.load(Path(__file__).with_name("policy-v1.safetensors")).save("~/mine.safetensors")
    assert Policy.load("~/mine.safetensors").n_actions == 2


def test_a_policy_of_the_first_format_still_opens_and_calms_its_pack():
    policy = Policy.load(Path(__file__).with_name("policy-v1.safetensors"))
    env = gym.make("FloeCollision1D-v0", **policy.env_options)
    assert_allclose(policy([-0.5, 0.5], [-0.502, 0.501]), [-0.175124, 0.115208], atol=1e-4)
    previous = observation = env.reset(seed=0)[0]
    total = 0.0
    for _ in range(100):
        action, previous = policy(observation, previous), observation
        observation, reward, *_ = env.step(action)
        total += reward
    assert total > -50
    with pytest.raises(FloeError, match="positions only"):
        policy(observation)
    with pytest.raises(FloeError, match="observations of 2 values"):
        policy(np.zeros(4), np.zeros(4))


def test_a_policy_from_the_dem_can_be_scored_on_a_given_checkpoint(trained):
    weights = files("surrogates") / "weights" / "cn-1d.safetensors"
    report = control(policy=trained.policy, backend="dem", checkpoint=weights, runs=16)
    assert_equal(report.rewards, {"dem": trained.rewards["dem"], "learned": trained.rewards["cn"]})


def test_slow_floes_get_a_push_that_they_can_be_stopped_with():
    report = control({"n_floes": 2, "speed": [1.5, 2]}, algorithm="sac", steps=16, runs=4)
    assert report.policy.task.max_acceleration == pytest.approx(4)
    assert report.returns("dem", "brake").mean == pytest.approx(-15, abs=2)


def test_the_report_is_json_and_a_table_and_a_picture(trained):
    summary = json.loads(json.dumps(trained.summary(), allow_nan=False))
    assert summary["returns"]["dem"]["policy"]["mean"] == trained.returns("dem").mean
    (table,) = trained.tables()
    assert table.columns == ["controller", "on cn", "on dem"]
    assert [row[0] for row in table.rows] == ["PPO", "braking", "doing nothing"]
    assert trained.out.with_name("returns.png").read_bytes().startswith(b"\x89PNG")


def test_a_saved_policy_brings_its_scenario_and_scores_the_same(trained):
    assert_equal(control(policy=trained.out, runs=16).rewards, trained.rewards)


@pytest.mark.parametrize(
    ("algorithm", "scenario", "task"),
    [
        ("ppo", SMALL, CalmSettings(actuated=[1], observe="position", observation_noise=0.1)),
        ("sac", load_scenario(n_floes=2, width=10, length=10), CalmSettings()),
    ],
)
def test_a_loaded_policy_acts_as_the_model_did(algorithm, scenario, task, tmp_path):
    backend = make_backend("dem", scenario)
    case, features = (
        {"scenario": scenario, "backend": backend} | asdict(task),
        task.features(scenario),
    )
    model, _ = train_actor(algorithm, "calm", [case], features, steps=200, seed=0, on_progress=id)
    policy = Policy(
        algorithm=algorithm,
        layers=actor_layers(model),
        task=task,
        scenario_settings=scenario.settings(),
        training={},
    )
    loaded = Policy.load(policy.save(tmp_path / "policy.safetensors"))
    seen = np.random.default_rng(0).uniform(-3, 3, (20, loaded.n_inputs)).astype(np.float32)
    assert loaded.task == task
    assert_allclose(loaded.act_on(seen), model.predict(seen, deterministic=True)[0], atol=1e-5)


def test_a_seed_fixes_the_policy_and_leaves_global_generators_alone():
    def train(seed):
        options = {"algorithm": "sac", "backend": "dem", "steps": 100, "runs": 2}
        return control(SMALL, seed=seed, **options).policy.layers

    before = torch.get_rng_state()
    first = train(1)
    assert torch.equal(torch.get_rng_state(), before)
    assert_equal(train(1), first)
    assert not np.array_equal(train(2)[0][0], first[0][0])


@pytest.mark.parametrize("every", [100, 30, 250])
def test_frames_under_a_policy_follow_the_environment(trained, every):
    starts, backend = random_starts(SMALL, 3, 0), make_backend("dem", SMALL)
    frames = dict(policy_frames(trained.out, backend, SMALL, starts, 1000, every))
    envs = make_vector_env(num_envs=3, **trained.policy.env_options)
    seen, _ = envs.reset(options={"position": starts.position, "velocity": starts.velocity})
    for _ in range(10):
        seen, *_ = envs.step(trained.policy(seen))
    assert list(frames) == [*range(0, 1000, every), 1000]
    assert_array_equal(frames[1000].position, envs.state.position)


def test_a_policy_minds_its_scenario(trained):
    def frames(scenario):
        backend, starts = make_backend("dem", scenario), random_starts(scenario, 1, 0)
        return policy_frames(trained.policy, backend, scenario, starts, 10)

    with pytest.raises(FloeError, match="for 2 floes in 1D, not 3"):
        frames(Scenario(n_floes=3))
    with pytest.warns(FloeWarning, match="another length"):
        frames(SMALL.replace(length=80))


@pytest.mark.parametrize(
    "scenario", [Scenario(n_floes=1), load_scenario(n_floes=1, length=20, width=9, periodic=True)]
)
def test_positions_alone_are_enough_to_brake(scenario):
    task = CalmSettings(observe="position")
    trial = Trial(scenario, task, make_backend("dem", scenario), 4, seed=0)
    rewards = trial.run(task.baselines(scenario)["brake"].at_pace(1.0)).rewards
    assert (rewards[:, -1] > -1e-4).all()


def test_estimated_velocities_do_not_reach_across_episodes():
    scenario, task = Scenario(n_floes=1, length=1000), CalmSettings(observe="position")
    batch = FloeVecEnv(scenario, 1, max_episode_steps=1, observe="position")
    env = TrainingEnv([batch], task.features(scenario))
    env.seed(0)
    env.reset()
    velocity = batch.batch.state.velocity.item()
    seen, _, _, (info,) = env.step(np.zeros((1, 1)))
    assert info["terminal_observation"][1] == pytest.approx(velocity / 200, rel=1e-3)
    assert seen[0, 1] == 0


def test_a_diverged_episode_is_not_averaged_away(trained):
    class Exploding:
        def advance(self, state, n_steps):
            state = make_backend("dem", SMALL).advance(state, n_steps)
            state.position[0] += np.nan if len(state.position) == 3 else 0
            return state

    with pytest.warns(FloeWarning, match="diverged"):
        report = control(policy=trained.policy, backend=Exploding(), runs=3)
    score = report.summary()["returns"]["Exploding"]["policy"]
    assert (score["mean"], score["diverged"]) == (None, 1)
    assert report.tables()[0].cells()[0][1] == "diverged"


def test_damaged_foreign_and_newer_files_are_refused(trained, tmp_path):
    path = tmp_path / "bad.safetensors"

    def refused(message):
        with pytest.raises(FloeError, match=message):
            Policy.load(path)

    refused("There is no policy")
    path.write_bytes(trained.out.read_bytes()[:-10])
    refused("damaged")
    save_file({"x": np.zeros(1)}, path)
    refused("not a policy")
    replace(trained.policy, layers=trained.policy.layers[::-1]).save(path)
    refused("damaged")
    with safe_open(trained.out, "numpy") as file:
        header = json.loads(file.metadata()["floe_policy"])
    save_file({"x": np.zeros(1)}, path, {"floe_policy": json.dumps({**header, "version": 3})})
    refused("Upgrade")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"algorithm": "pp0"}, "Did you mean 'ppo'"),
        ({"steps": 0}, "steps must be"),
        ({"runs": 0}, "runs must be"),
        ({"seed": -1}, "seed must be"),
        ({"out": "policy.zip"}, "safetensors"),
        ({"plot": "returns.gif"}, "End its name"),
        ({"actuated": [10]}, "from 0 to 9"),
        ({"max_acceleration": 0}, "nothing to control"),
        ({"policy": "saved.safetensors", "substeps": 5}, "Leave out substeps"),
        ({"scenario": {"n_floes": 5000}}, "past the limit"),
    ],
)
def test_bad_arguments_are_refused_before_training(options, message):
    with pytest.raises(FloeError, match=message):
        control(**{"steps": 10**9, **options})
