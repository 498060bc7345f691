"""The long-step network on a line: against a finely stepped DEM, and compiled against torch."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import surrogates
from floe_env import FloeError, Scenario, Scenario2D, State, make_backend, random_starts
from surrogates import TensorState
from surrogates.registry import shipped_for

LINE = Scenario(long_step=2e-3)
UNEQUAL = LINE.replace(radius=np.linspace(0.6, 1.8, 8), length=30.0)
ICE = Scenario(
    n_floes=3, radius=50.0, density=900.0, length=1e3, youngs_modulus=1e9, dt=0.01, long_step=10.0
)


def tensors(state, grad=False):
    fields = (state.position, state.velocity)
    return TensorState(*(torch.tensor(field, requires_grad=grad) for field in fields))


def fine_dem(scenario, start, steps, finer=100):
    dem = make_backend("dem", scenario.replace(dt=scenario.dt / finer))
    return dem.advance(start, steps * finer)


def starts(scenario, runs=5):
    restitution = np.geomspace(1, 0.02, runs)
    return random_starts(scenario, runs, seed=0).with_parameters(restitution=restitution)


@pytest.mark.parametrize("steps", [3, 8, 14, 200])
def test_a_lone_collision_is_the_fine_dems_at_every_moment(steps):
    pair = LINE.replace(radius=(0.7, 1.6))
    restitution = np.array([1.0, 0.7, 0.3, 0.04])
    start = State(np.tile([20.0, 22.31], (4, 1)), np.tile([100.0, -50.0], (4, 1)))
    start = start.with_parameters(restitution=restitution)
    ours, true = make_backend("cn", pair).advance(start, steps), fine_dem(pair, start, steps, 2000)
    np.testing.assert_allclose(ours.velocity, true.velocity, atol=0.15)
    np.testing.assert_allclose(ours.position, true.position, atol=1e-4)
    np.testing.assert_allclose(ours.velocity @ pair.masses, start.velocity @ pair.masses)


def test_a_lone_collision_ends_the_same_wherever_it_is_cut():
    pair = LINE.replace(n_floes=2)
    backend = make_backend("cn", pair)
    cut = start = State(np.array([[20.0, 22.01]]), np.array([[100.0, -50.0]]))
    for _ in range(20):
        cut = backend.advance(cut, 1)
    np.testing.assert_allclose(cut.position, backend.advance(start, 20).position, atol=1e-9)
    np.testing.assert_allclose(cut.velocity, [[-50, 100]], atol=1e-4)


@pytest.mark.parametrize("restitution", [0.3, 0.9])
def test_a_blow_passes_through_touching_floes_as_in_the_dem(restitution):
    ice = ICE.replace(restitution=restitution)
    start = State(np.array([[399.0, 500.0, 600.0]]), np.array([[1.0, 0.0, 0.0]]))
    true = fine_dem(ice, start, 200).velocity

    def error(name, **changes):
        after = make_backend(name, ice.replace(**changes)).advance(start, 200)
        return np.abs(after.velocity - true).max()

    assert error("cn") < 0.006 < 0.1 < error("rigid")
    assert error("cn", youngs_modulus=1e30) < 0.006
    assert error("cn", long_step=1e-3) < 0.001


def test_a_pack_is_nearer_the_fine_dem_than_the_coarse_dem_is():
    pack = UNEQUAL.replace(restitution=0.8)
    start = random_starts(pack, 16, seed=0)
    true = fine_dem(pack, start, 300)
    cn, dem, rigid = (
        np.abs(make_backend(name, pack).advance(start, 300).position - true.position).mean()
        for name in ("cn", "dem", "rigid")
    )
    assert 4 * cn < dem < rigid


def test_an_elastic_crowd_keeps_its_energy_and_its_order():
    crowd = LINE.replace(n_floes=30, length=80.0)
    start = random_starts(crowd, 4, seed=0)
    after = make_backend("cn", crowd).advance(start, 5000)
    np.testing.assert_allclose(crowd.energy(after), crowd.energy(start), rtol=3e-3)
    assert not crowd.violations(after.position).any()


@pytest.mark.parametrize("contact", ["hooke", "hertz"])
@pytest.mark.parametrize("modulus", [2e7, 1e13])
def test_the_compiled_engine_is_the_torch_network(contact, modulus):
    # The two must agree whatever the weights, so those of Hooke's law serve for Hertz's.
    scenario = UNEQUAL.replace(contact=contact, youngs_modulus=modulus)
    checkpoint = replace(shipped_for(LINE), scenario=scenario)
    backend, start = make_backend("cn", scenario, checkpoint), starts(scenario)
    # The second advance begins inside contacts.
    for steps in (70, 45):
        with torch.no_grad():
            network = surrogates.load_network(checkpoint, scenario)
            theirs = network(tensors(start), steps, restitution=start.restitution)
        start = backend.advance(start, steps)
        np.testing.assert_allclose(start.position, theirs.position, atol=1e-7)
        np.testing.assert_allclose(start.velocity, theirs.velocity, atol=1e-4)


def test_the_derivative_through_a_collision_is_true_wherever_the_steps_fall():
    network = surrogates.load_network(scenario=LINE.replace(n_floes=2))
    first = 20 + np.linspace(0, 0.7, 41)
    start = State(np.column_stack([first, np.full(41, 28.0)]), np.tile([175.0, -175.0], (41, 1)))
    state = start = tensors(start, grad=True)
    for _ in range(10):
        state = network(state, 20)
    (slope,) = torch.autograd.grad(state.position[:, 1].sum(), start.position)
    np.testing.assert_allclose(slope, np.tile([1.0, 0.0], (41, 1)), atol=1e-3)


def test_gradients_to_starts_pushes_restitution_and_weights_are_finite_differences():
    pack = LINE.replace(radius=(0.8, 1.0, 1.3), length=6.5)
    network, start = surrogates.load_network(scenario=pack), random_starts(pack, 2, seed=0)
    bias = network.collision.layers[-1].bias
    restitution = torch.tensor([0.9, 0.4], dtype=torch.float64, requires_grad=True)
    push = torch.ones(2, 3, dtype=torch.float64, requires_grad=True)
    inputs = (*tensors(start, grad=True)[:2], push, restitution, bias)

    def loss():
        state = network(TensorState(*inputs[:2]), 17, restitution=restitution)
        state = network(state._replace(velocity=state.velocity + push), 16, restitution=restitution)
        return state.position.square().sum() + 1e-3 * state.velocity.square().sum()

    gradients = torch.autograd.grad(loss(), inputs)
    network.checkpoint_steps = 4
    for checkpointed, plain in zip(torch.autograd.grad(loss(), inputs), gradients, strict=True):
        np.testing.assert_allclose(checkpointed, plain, rtol=1e-12, atol=1e-12)
    rng = np.random.default_rng(0)
    for values, gradient in zip(inputs, gradients, strict=True):
        nudge, losses = torch.tensor(1e-7 * rng.standard_normal(values.shape)), []
        with torch.no_grad():
            for change in (nudge, -2 * nudge):
                values.add_(change)
                losses.append(float(loss()))
            values.add_(nudge)
        assert 2 * float((gradient * nudge).sum()) == pytest.approx(-np.diff(losses)[0], rel=1e-3)


def test_a_diverged_run_leaves_the_others_alone():
    start = starts(UNEQUAL, 2)
    clean = make_backend("cn", UNEQUAL).advance(start, 60).position[0]
    start.velocity[1, 2], start.position[1, 5] = np.nan, np.inf
    with torch.no_grad():
        in_torch = surrogates.load_network(scenario=UNEQUAL)(tensors(start), 60).position.numpy()
    for position in (in_torch, make_backend("cn", UNEQUAL).advance(start, 60).position):
        np.testing.assert_allclose(position[0], clean)
        assert not np.isfinite(position[1]).all()


def test_it_learns_hertz_contacts_which_the_shipped_weights_refuse(tmp_path):
    hertz = LINE.replace(n_floes=2, contact="hertz", restitution=0.6)
    with pytest.raises(FloeError, match=r"contact = 'hooke'.*`floe train --model cn-long"):
        make_backend("cn", hertz)
    recipe = {"steps": 150, "polish_rounds": 15, "blocks": 24, "validation_blocks": 4}
    out = tmp_path / "hertz.safetensors"
    surrogates.train(hertz, model="cn-long", out=out, settings={"width": 3}, recipe=recipe)
    speed = np.array([[1.0], [300.0]])
    start = State(np.tile([20.0, 22.0], (2, 1)), speed * [1, 0])
    ours, instant = (
        make_backend(*choice).advance(start, 150).position - fine_dem(hertz, start, 150).position
        for choice in (("cn", hertz, out), ("rigid", hertz))
    )
    assert (np.abs(ours) < 0.05 * np.abs(instant)).all()


def test_a_line_without_a_long_step_keeps_the_network_that_takes_the_dems_steps():
    assert [shipped_for(line).model for line in (Scenario(), LINE)] == ["cn", "cn-long"]
    with pytest.raises(FloeError, match="for 1D scenarios"):
        make_backend("cn", Scenario2D(), shipped_for(LINE))
