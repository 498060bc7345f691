import copy
from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest
import torch
from torch import nn

import filters
import surrogates
from floe_env import FloeError, FloeWarning, State, make_backend, random_starts, simulate
from surrogates import TensorState, load_network
from surrogates.models.baselines.dense import Mish
from surrogates.models.network import TorchBackend, build_model

DENSE = [name for name in surrogates.MODEL_NAMES if name not in ("cn", "cn-long")]


def sizes(network):
    linear = [layer for layer in network if isinstance(layer, nn.Linear)]
    return [linear[0].in_features, *(layer.out_features for layer in linear)]


@pytest.fixture(scope="module")
def truth(pack):
    return simulate(make_backend("dem", pack), pack, random_starts(pack, 4, 7), 500, every=1)


@pytest.mark.parametrize(
    ("name", "edge_inputs", "node_inputs", "activation"),
    [
        ("cn-paper", 9, 4, Mish),
        ("cn-paper-one-step", 7, 3, Mish),
        ("cn-paper-relu", 9, 4, nn.ReLU),
        ("cn-paper-silu", 9, 4, nn.SiLU),
        ("cn-paper-position", 9, 4, Mish),
        ("in", 6, 3, nn.ReLU),
    ],
)
def test_the_published_architectures(pack, name, edge_inputs, node_inputs, activation):
    model = build_model(name, pack)
    assert sizes(model.edge_network) == [edge_inputs, 150, 150, 150, 150, 50]
    assert sizes(model.node_network) == [node_inputs + 50, 100, 1]
    kinds = {type(layer) for layer in (*model.edge_network, *model.node_network)}
    assert kinds == {nn.Linear, activation}


def test_mish_is_torchs_mish():
    x = torch.cat([torch.linspace(-60, 60, 241), torch.tensor([-1e4, 1e4])]).double()
    x.requires_grad_()
    ours, theirs = Mish()(x), nn.functional.mish(x)
    torch.testing.assert_close(ours, theirs, rtol=1e-8, atol=1e-10)
    slopes = [torch.autograd.grad(y.sum(), x)[0] for y in (ours, theirs)]
    torch.testing.assert_close(*slopes, rtol=1e-7, atol=1e-10)
    huge = torch.tensor([-1e6, 1e6], requires_grad=True)
    assert torch.autograd.grad(Mish()(huge).sum(), huge)[0].tolist() == pytest.approx(
        [0, 1], abs=1e-6
    )
    assert torch.autograd.gradgradcheck(Mish(), x[110:130].detach().requires_grad_())


@pytest.mark.parametrize("name", DENSE)
def test_each_model_learns_collisions(name, trained, truth, pack):
    backend = make_backend("learned", pack, trained(name).out)
    change = np.diff(truth.velocity, axis=1)
    runs, frames = np.nonzero(np.abs(change).max(axis=2) > 0)
    runs, frames = runs[frames > 5], frames[frames > 5]
    window = frames[:, None] + np.arange(1 - backend.history, 1)
    past = truth.states().select((runs[:, None], window))
    predicted = backend.advance(backend.remember(past), 1).velocity
    error = np.linalg.norm(predicted - truth.velocity[runs, frames + 1])
    # Ignoring contacts scores 1. Two models have to find them with less help from their design.
    bound = 0.8 if name in ("in", "cn-paper-position") else 0.2
    assert error / np.linalg.norm(change[runs, frames]) < bound


@pytest.mark.parametrize("name", ["cn-paper", "gns"])
def test_examples_are_what_a_step_sees_and_does(name, pack, truth):
    settings = {"contact_share": None} | ({"example": "frame"} if name == "cn-paper" else {})
    model = build_model(name, pack, settings)
    examples = model.examples(truth, np.random.default_rng(0))
    present = slice(model.history - 1, -1)
    np.testing.assert_array_equal(
        examples["position"][:, 1:-1], truth.position[:, present].reshape(-1, 4)
    )
    np.testing.assert_allclose(
        examples["velocities"][:, 1:-1, -1] + examples["change"],
        truth.velocity[:, model.history :].reshape(-1, 4),
        atol=1e-4,
    )
    assert (examples["position"][:, [0, -1]] == [-1, 25]).all()


def test_a_floe_and_its_neighbours_give_what_the_whole_frame_does(pack):
    model = build_model("cn-paper", pack).double()
    position = torch.tensor([[-1.0, 2.0, 3.9, 9.0, 20.0, 25.0]]).double()
    velocities, radius = torch.linspace(-1, 1, 6).reshape(1, 6, 1).double(), torch.ones(1, 6)
    whole = model.change(position, velocities, radius)
    single = model.change(position[:, 1:4], velocities[:, 1:4], radius[:, 1:4])
    torch.testing.assert_close(single[0, 0], whole[0, 1])


def test_gns_noise_is_a_walk_that_the_target_undoes(trained, truth):
    model = load_network(trained("gns").out)
    found = model.examples(truth, np.random.default_rng(0))
    clean = {name: torch.from_numpy(values) for name, values in found.items()}
    torch.manual_seed(0)
    noisy = model.add_noise(clean)
    noise = (noisy["velocities"] - clean["velocities"])[:, 1:-1]
    expected = 3e-4 * model.speed_scale.item() * np.sqrt(np.arange(1, 6) / 5)
    np.testing.assert_allclose(noise.std(dim=(0, 1)), expected, rtol=0.15)
    torch.testing.assert_close(noisy["change"] + noise[..., -1], clean["change"], atol=1e-4, rtol=0)
    assert model.loss(clean) == model.loss(clean)


def test_gns_carries_its_history_from_call_to_call(trained, pack):
    backend = make_backend("gns", pack, trained("gns").out)
    start = State(np.array([[4.0, 6.05, 12.0, 20.0]]), np.array([[150.0, -150.0, 0.0, 0.0]]))
    states = [start]
    for _ in range(8):
        states.append(backend.advance(states[-1], 1))
    whole = backend.advance(start, 8)
    np.testing.assert_array_equal(whole.velocity, states[-1].velocity)
    last = [State(state.position[0], state.velocity[0]) for state in states[-5:]]
    remembered = backend.remember(State.stack(last).select(None))
    np.testing.assert_allclose(remembered.memory, whole.memory, atol=1e-9)
    forgetful = backend.advance(State(whole.position, whole.velocity), 1)
    assert not np.array_equal(forgetful.velocity, backend.advance(whole, 1).velocity)


@pytest.mark.parametrize("name", ["cn", "cn-paper", "gns"])
def test_gradients_through_a_collision_match_finite_differences(name, trained):
    checkpoint = None if name == "cn" else trained(name).out
    network = load_network(checkpoint, {"n_floes": 2, "length": 24.0}).double()
    position = torch.tensor([[9.0, 11.04]], dtype=torch.float64, requires_grad=True)
    velocity = torch.tensor([[170.0, -150.0]], dtype=torch.float64, requires_grad=True)

    def end(position, velocity):
        return network(TensorState(position, velocity), 13)[:2]

    rebound = end(position, velocity)[1]
    assert rebound[0, 0] < 0 < rebound[0, 1]
    assert torch.autograd.gradcheck(end, (position, velocity), eps=1e-7, atol=1e-4, rtol=1e-4)
    rebound[0, 0].backward()
    assert next(network.parameters()).grad.abs().max() > 0


@pytest.mark.parametrize("name", ["cn-paper", "in", "gns"])
def test_a_step_stays_on_the_models_device(name, pack):
    """The meta device refuses to mix with the CPU, as a GPU does."""
    start = torch.zeros(3, 4, device="meta")
    assert build_model(name, pack).to("meta")(TensorState(start, start), 2).position.is_meta


@pytest.mark.parametrize("name", ["cn-paper", "in", "gns"])
def test_models_drive_environments_of_another_size(name, trained):
    options = {"backend": name, "checkpoint": trained(name).out, "n_floes": 7, "substeps": 3}
    options["speed"] = (50, 100)
    envs = gym.make_vec("FloeCollision1D-v0", num_envs=2, max_episode_steps=2, **options)
    envs.reset(seed=0)
    before, idle = envs.unwrapped.state.copy(), np.zeros(envs.action_space.shape)
    envs.step(idle)
    after = envs.unwrapped.state
    np.testing.assert_allclose(after.position, before.position + 3e-4 * before.velocity, atol=0.02)
    twin = copy.deepcopy(envs)
    for _ in range(3):
        np.testing.assert_array_equal(envs.step(idle)[0], twin.step(idle)[0])


@pytest.mark.filterwarnings("ignore:A state is outside the trained range")
@pytest.mark.parametrize("name", DENSE)
@pytest.mark.filterwarnings("ignore:The spread is too narrow")
def test_each_model_is_scored_and_drives_the_filters(name, trained, pack):
    options = {"backend": "learned", "checkpoint": trained(name).out}
    scores = surrogates.evaluate(pack, **options, steps=20, runs=2).summary()
    # Floes that stood still would be off by about 0.17 here, and by twice that in the twin.
    assert 0 < scores["rmse"] < 0.05 and scores["one_step_velocity_rmse"] > 0
    options |= {"members": 8, "steps": 40, "every": 10, "runs": 1, "baselines": False}
    scheme = ("enkf", "etkf")[DENSE.index(name) % 2]
    twin = filters.assimilate(pack, filter=scheme, model_noise=10.0, obs_noise=0.03, **options)
    assert 0 < twin.summary()["rmse"] < 0.05


def test_groups_and_diverged_runs_do_not_disturb_the_others(trained, pack, monkeypatch):
    backend = TorchBackend(pack, trained("gns").checkpoint)
    start = random_starts(pack.replace(speed=(50, 100)), 5, 0)
    whole = backend.advance(start, 4)
    start.position[:3] = np.nan
    monkeypatch.setattr("surrogates.models.network.GROUP_FLOES", 8)
    grouped = backend.advance(start, 4)
    assert np.isnan(grouped.position[:3]).all()
    np.testing.assert_allclose(grouped.velocity[3:], whole.velocity[3:], atol=1e-3)


def test_an_untrained_speed_warns_once(trained, pack):
    backend = make_backend("in", pack, trained("in").checkpoint)
    fast = random_starts(pack.replace(speed=(900, 900)), 1, 0)
    with pytest.warns(FloeWarning, match="outside the trained range") as caught:
        backend.advance(backend.advance(fast, 1), 1)
    assert len(caught) == 1


def test_what_a_backend_cannot_run_is_refused(trained, pack):
    out = trained("gns").out
    with pytest.raises(FloeError, match="floe train --model gns`"):
        make_backend("gns", pack)
    with pytest.raises(FloeError, match="holds the model 'gns', not 'cn'"):
        make_backend("cn", pack, out)
    with pytest.raises(FloeError, match=r"youngs_modulus.*floe train --model gns"):
        make_backend("gns", pack.replace(youngs_modulus=1e7), out)
    with pytest.raises(FloeError, match="cannot vary restitution"):
        start = replace(random_starts(pack, 1, 0), restitution=np.ones(1))
        make_backend("gns", pack, out).advance(start, 1)
    with pytest.raises(FloeError, match="leading axis of runs"):
        load_network(out)(TensorState(torch.zeros(4), torch.zeros(4)))
