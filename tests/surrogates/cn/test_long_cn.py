"""What the long-step CN learned. Its sweeps are tested beside those of the backend 'rigid'."""

import warnings
from dataclasses import replace
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import torch

import surrogates
from floe_env import (
    FloeError,
    FloeWarning,
    Scenario,
    Scenario2D,
    load_scenario,
    make_backend,
    random_starts,
)
from surrogates.checkpoint import LONG_STEP_PATH, load_checkpoint
from surrogates.engines.long.backend import LongStepCN
from surrogates.engines.long.law import learned_map
from surrogates.models.long.network import LongStepSettings, ResponseNetwork

STIFF = load_scenario("marginal-ice-zone", youngs_modulus=1e9, dt=0.1)
STORED = Path(__file__).parent / "samples" / "v1-cn-long.safetensors"


@pytest.fixture(scope="module")
def glancing_pairs(benchmark_script):
    return benchmark_script("long_steps.py")["GlancingPairs"]


@pytest.mark.parametrize(
    ("size", "speed", "restitution", "friction"), [(0.05, 3.0, 0.9, 0.5), (900.0, 0.1, 0.4, 0.8)]
)
def test_one_checkpoint_follows_the_dem_at_any_scale_and_better_than_the_textbook(
    size, speed, restitution, friction, glancing_pairs
):
    pairs = glancing_pairs(size, speed, restitution=restitution, friction=friction)
    learned, plain = pairs.error("cn"), pairs.error("rigid")
    assert learned < 0.04 and learned < plain / 2


def test_a_stored_checkpoint_still_follows_the_dem(glancing_pairs):
    assert glancing_pairs(10.0, 1.0, restitution=0.7).error("learned", STORED) < 0.04


def test_the_compiled_map_is_the_torch_network():
    checkpoint, rng = load_checkpoint(LONG_STEP_PATH), np.random.default_rng(0)
    network = ResponseNetwork(LongStepSettings(**checkpoint.settings))
    tensors = checkpoint.tensors.items()
    network.load_state_dict({n.removeprefix("response."): torch.tensor(t) for n, t in tensors})
    approach = rng.uniform([0, 1, -0.2, -3, 0], [1, 2, 1, 3, 0], (37, 5))
    law, response = learned_map(checkpoint), np.empty((37, 5))
    law.respond(law.constants, 0.6, 0.3, approach, response)
    material = torch.tensor([[0.6, 0.3]] * 37, dtype=torch.float64)
    expected = network(torch.tensor(approach[:, :4]), material).detach().numpy()
    np.testing.assert_allclose(response, expected.clip([0, 0, -1, -1, 0], 1), atol=1e-12)


def test_cn_takes_the_long_step_weights_only_where_the_others_do_not_apply():
    assert not isinstance(make_backend("cn", Scenario2D()), LongStepCN)
    with warnings.catch_warnings(action="error"):
        assert isinstance(make_backend("cn", STIFF), LongStepCN)
        assert isinstance(make_backend("cn", Scenario2D(centre=(0, 80))), LongStepCN)
        assert isinstance(make_backend("cn", Scenario2D(long_step=0.1, speed=(0, 1))), LongStepCN)


@pytest.mark.parametrize(
    ("changes", "said"),
    [
        ({"friction": 1.5}, "max_friction=1.5"),
        ({"contact": "hertz"}, "contact = hooke, not hertz"),
        ({"shear_ratio": 1.0}, "shear_ratio = 0.286, not 1"),
        ({"youngs_modulus": 1e3}, "dent by up to"),
        ({"youngs_modulus": 1e5, "periodic": False, "wind": (20, 0)}, "dent by up to"),
    ],
)
def test_it_says_what_is_outside_its_training(changes, said):
    with pytest.warns(FloeWarning, match=said):
        make_backend("cn", STIFF.replace(**changes))


def test_a_run_with_more_friction_than_it_learned_is_warned_of_once():
    backend = make_backend("cn", STIFF)
    rough = random_starts(STIFF, 1, seed=0).with_parameters(friction=[2.0])
    with pytest.warns(FloeWarning, match="friction up to 1, not 2") as caught:
        backend.advance(backend.advance(rough, 1), 1)
    assert len(caught) == 1


def test_what_a_long_step_checkpoint_cannot_do_is_refused():
    checkpoint = load_checkpoint(LONG_STEP_PATH)
    with pytest.raises(FloeError, match="is for 2D"):
        make_backend("cn", Scenario(), checkpoint)
    with pytest.raises(FloeError, match="no gradients"):
        surrogates.load_network(checkpoint)
    with pytest.raises(FloeError, match="do not fit"):
        make_backend("cn", STIFF, replace(checkpoint, settings={"width": 8, "hidden_layers": 2}))


def test_an_hour_of_stiff_ice_needs_no_training():
    settings = {"scenario": "marginal-ice-zone", "youngs_modulus": 1e9, "dt": 0.1}
    env = gym.make_vec("FloeCollision2D-v0", **settings, substeps=36000, backend="cn")
    env.reset(seed=0)
    *_, truncated, _ = env.step(np.zeros(env.action_space.shape))
    state = env.unwrapped.state
    assert not truncated.any() and state.time == pytest.approx([3600])
    assert 0 < STIFF.overlaps(state.position)[3].max() < 10


def test_training_learns_the_map_from_the_dem(tmp_path, glancing_pairs):
    recipe = {"blocks": 24, "validation_blocks": 6, "polish_rounds": 0}
    out = tmp_path / "long.safetensors"
    report = surrogates.train(STIFF, model="cn-long", recipe=recipe, steps=300, out=out, workers=1)
    assert report.checkpoint.training["fit"]["relative_impulse_error"] < 0.15
    assert glancing_pairs(10.0, 1.0, restitution=0.7).error("cn", out) < 0.2
