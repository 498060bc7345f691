from pathlib import Path

import numpy as np
import pytest
import torch

import surrogates
from floe_env import Scenario, load_scenario, make_backend, random_starts
from surrogates import TensorState
from surrogates.checkpoint import shipped_checkpoint, shipped_path
from surrogates.models.network import build_model


def tensors(state):
    return TensorState(torch.tensor(state.position), torch.tensor(state.velocity))


@pytest.mark.parametrize("floes", [10, 30])
def test_the_shipped_weights_are_at_the_floor(floes):
    scores = surrogates.evaluate({"n_floes": floes}, runs=128).summary()
    assert scores["floor_ratio"] < 1.2
    assert scores["violations"] == 0
    assert scores["one_step_velocity_rmse"] < 0.003


def test_the_shipped_weights_come_from_the_default_training():
    checkpoint = shipped_checkpoint()
    untrained = build_model("cn", Scenario(), {})
    assert checkpoint.scenario.settings() == Scenario().settings()
    assert checkpoint.settings == untrained.settings.model_dump(mode="json")
    assert checkpoint.training["recipe"] == untrained.recipe().model_dump()
    assert checkpoint.trained_range["closing"][1] >= 800
    assert shipped_path(1).stat().st_size + shipped_path(2).stat().st_size < 1e6


def test_a_short_training_learns_a_damped_law(tmp_path):
    scenario = Scenario(restitution=0.7)
    recipe = {"polish_rounds": 40, "blocks": 16, "validation_blocks": 2}
    out = tmp_path / "cn.safetensors"
    surrogates.train(scenario, out=out, settings={"width": 10}, recipe=recipe)
    start = random_starts(scenario, 64, seed=0)
    true = make_backend("dem", scenario).advance(start, 200).velocity
    learned = make_backend("cn", scenario, out).advance(start, 200).velocity
    assert np.linalg.norm(learned - true) < 0.02 * np.linalg.norm(true - start.velocity)


def test_the_symmetries_hold_whatever_the_weights():
    scenario = Scenario(length=1000.0)
    network = surrogates.load_network(scenario=scenario)
    generator = torch.Generator().manual_seed(0)
    start = tensors(random_starts(Scenario(length=21.0), 8, seed=0))
    with torch.no_grad():
        for weights in network.parameters():
            weights += 0.02 * torch.randn(weights.shape, generator=generator)
        plain = network(TensorState(start.position + 500, start.velocity), 10)
        moved = network(TensorState(300 - start.position.flip(1), 70 - start.velocity.flip(1)), 10)
    assert (plain.velocity - start.velocity).abs().max() > 10
    torch.testing.assert_close(plain.velocity.sum(1), start.velocity.sum(1))
    torch.testing.assert_close(70 - moved.velocity.flip(1), plain.velocity)


def test_gradients_through_a_collision_match_finite_differences():
    network = surrogates.load_network(scenario={"n_floes": 2, "length": 20.0})
    position = torch.tensor([[5.0, 7.033]], dtype=torch.float64, requires_grad=True)
    velocity = torch.tensor([[100.0, -20.0]], dtype=torch.float64, requires_grad=True)

    def outcome(position, velocity):
        return network(TensorState(position, velocity), 20)[:2]

    assert outcome(position, velocity)[1][0, 1] > 90
    assert torch.autograd.gradcheck(outcome, (position, velocity))


@pytest.mark.parametrize(("name", "source"), [("v1-cn-1d", None), ("v1-cn-2d", "unequal-pack")])
def test_a_stored_checkpoint_of_version_1_still_runs(name, source):
    path, scenario = (
        Path(__file__).parents[1] / f"samples/{name}.safetensors",
        load_scenario(source),
    )
    start = random_starts(scenario, 8, seed=0)
    true = make_backend("dem", scenario).advance(start, 100).velocity
    learned = make_backend("cn", scenario, path).advance(start, 100).velocity
    assert np.linalg.norm(learned - true) < 0.01 * np.linalg.norm(true - start.velocity)
    assert surrogates.load_network(path).scenario.settings() == scenario.settings()
