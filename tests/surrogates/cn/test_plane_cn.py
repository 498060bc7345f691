import subprocess
import sys

import numpy as np
import pytest
import torch

import surrogates
from floe_env import (
    FloeError,
    FloeWarning,
    Scenario2D,
    State,
    load_scenario,
    make_backend,
    random_starts,
    simulate,
    write_tracks,
)
from surrogates import TensorState, load_network
from surrogates.checkpoint import shipped_checkpoint
from surrogates.engines.mlp import pack_mlp, run_mlp
from surrogates.models.cn.fit import mish_mlp
from surrogates.models.cn.plane_edges import contacts_in

PACK = load_scenario("unequal-pack")
FORCING = {
    "current": {"velocity": (30.0, 0.0), "eddy_speed": 100.0, "eddy_size": 10.0},
    "wind": (0.0, 500.0),
    "water_density": 100.0,
    "coriolis": 20.0,
}


def tensors(state):
    fields = (getattr(state, name) for name in TensorState._fields)
    return TensorState._make(None if field is None else torch.tensor(field) for field in fields)


@pytest.mark.parametrize(("width", "depth"), [(2, 1), (16, 2), (21, 3)])
def test_the_compiled_perceptron_equals_torchs(width, depth):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        network = mish_mlp(5, width, depth, 2)
    packed = pack_mlp({f"f.{k}": t.numpy() for k, t in network.state_dict().items()}, "f", 5, 2)
    for size in (0.1, 3.0, 100.0):
        values = size * np.random.default_rng(0).normal(size=512)
        expected = network(torch.tensor(values[:5])).detach().numpy()
        run_mlp(packed, values)
        np.testing.assert_allclose(values[:2], expected, rtol=1e-11, atol=1e-11)


@pytest.mark.parametrize("settings", [{}, {"periodic": True}, FORCING])
def test_compiled_code_equals_the_torch_network(settings):
    scenario = PACK.replace(**settings)
    backend = make_backend("cn", scenario)
    start = backend.advance(random_starts(scenario, 16, seed=0), 100)
    assert start.memory.any()
    with torch.no_grad():
        expected = load_network(scenario=scenario)(tensors(start), 40)
    found = backend.advance(start, 40)
    for name in TensorState._fields:
        np.testing.assert_allclose(getattr(found, name), getattr(expected, name), 0, 1e-6)


def test_forcing_is_the_same_on_both_backends(assert_identical):
    scenario = Scenario2D(n_floes=1, length=20.0, periodic=True, **FORCING)
    start = random_starts(scenario, 2, seed=0)
    dem, cn = (make_backend(name, scenario).advance(start, 1000) for name in ("dem", "cn"))
    assert_identical(dem, cn)
    assert dem.spin.all()


@pytest.mark.parametrize("mirrored", [False, True])
def test_the_dynamics_turn_mirror_and_travel_with_the_pack(mirrored):
    start = random_starts(PACK, 2, seed=0)
    start.position -= 10.0
    start.spin += np.linspace(-50, 50, 25)
    backend, sign = make_backend("cn", PACK.replace(length=200.0, width=200.0)), (-1) ** mirrored
    turn = np.array([[0.6, 0.8], [-0.8 * sign, 0.6 * sign]])
    plain = backend.advance(State(start.position + 100, start.velocity, start.spin), 100)
    moved = State(start.position @ turn + 90, start.velocity @ turn + 70, sign * start.spin)
    turned = backend.advance(moved, 100)
    assert np.abs(plain.spin - start.spin).max() > 10
    np.testing.assert_allclose(turned.velocity, plain.velocity @ turn + 70, atol=1e-6)
    np.testing.assert_allclose(turned.spin, sign * plain.spin, atol=1e-6)


def test_both_momenta_are_conserved(benchmark_script):
    assert max(benchmark_script("plane_physics.py")["momentum_drifts"]("cn")) < 1e-13


@pytest.mark.parametrize("speeds", [(1, 10), (100, 800)])
def test_unseen_collisions_are_within_two_percent(speeds, benchmark_script):
    assert max(benchmark_script("plane_accuracy.py")["collision_errors"](None, *speeds)) < 0.02


def test_a_pack_ten_times_larger_keeps_its_energy_and_its_order():
    assert shipped_checkpoint(2).scenario.n_floes == 25
    scenario = PACK.replace(n_floes=250, length=63.0, width=63.0)
    start = random_starts(scenario, 4, seed=0)
    dem, cn = (simulate(name, scenario, start, 10_000, every=500) for name in ("dem", "cn"))
    assert not scenario.violations(cn.position).any()
    true, learned = (scenario.kinetic_energy(run.states()).mean(axis=0) for run in (dem, cn))
    assert learned == pytest.approx(true, rel=0.1)


def test_gradients_through_a_forced_collision_match_finite_differences():
    network = load_network(scenario=Scenario2D(n_floes=2, length=20.0, **FORCING))

    def outcome(position, velocity):
        after = network(TensorState(position, velocity), 14)
        return after.velocity, after.spin

    position = torch.tensor([[[8.0, 9.0], [9.95, 9.5]]], dtype=torch.float64, requires_grad=True)
    velocity = torch.tensor([[[90.0, 0.0], [0.0, 0.0]]], dtype=torch.float64, requires_grad=True)
    assert outcome(position, velocity)[1].abs().min() > 1
    assert torch.autograd.gradcheck(outcome, (position, velocity), eps=1e-7, atol=1e-3)


def test_impulses_are_recovered_from_forced_tracks_with_a_gap():
    scenario = PACK.replace(**FORCING)
    tracks = simulate("dem", scenario, random_starts(scenario, 1, seed=0), 200, every=1)
    tracks.position[0, 50:150, :5] = tracks.velocity[0, 50:150, :5] = np.nan
    found = contacts_in(tracks)
    (overlap, _, slip, last), (normal, tangential) = found["state"].T, found["messages"].T
    assert len(normal) > 100
    kick = scenario.youngs_modulus * scenario.dt
    np.testing.assert_allclose(normal, kick * overlap, atol=1e-6)
    spring = last + scenario.shear_ratio * kick * scenario.dt * slip
    np.testing.assert_allclose(tangential, np.clip(spring, -0.4 * normal, 0.4 * normal), atol=1e-6)


def test_a_law_is_learned_from_a_file_of_tracks(tmp_path):
    scenario = Scenario2D(n_floes=16, length=11.0, friction=0.2, youngs_modulus=1e7)
    tracks = simulate("dem", scenario, random_starts(scenario, 8, seed=0), 400, every=1)
    write_tracks(tmp_path / "tracks.nc", tracks)
    out, recipe = tmp_path / "mine.safetensors", {"steps": 200, "polish_rounds": 25}
    surrogates.train(data=tmp_path / "tracks.nc", out=out, settings={"width": 8}, recipe=recipe)
    start = random_starts(scenario, 8, seed=1)
    start.velocity *= 0.7
    true = make_backend("dem", scenario).advance(start, 30)
    learned = make_backend("cn", scenario.replace(friction=0.9), out).advance(start, 30)
    assert np.linalg.norm(learned.spin - true.spin) < 0.1 * np.linalg.norm(true.spin)


def test_training_on_the_marginal_ice_zone_covers_it(tmp_path):
    scenario, out = load_scenario("marginal-ice-zone"), tmp_path / "ice.safetensors"
    recipe = {"steps": 300, "polish_rounds": 5, "blocks": 12, "validation_blocks": 2}
    surrogates.train(scenario, out=out, settings={"width": 8}, recipe=recipe)
    start = random_starts(scenario, 1, seed=0)
    true = make_backend("dem", scenario).advance(start, 100)
    learned = make_backend("cn", scenario, out).advance(start, 100)
    moved = np.linalg.norm(true.position - start.position)
    assert np.linalg.norm(learned.position - true.position) < 0.1 * moved


@pytest.mark.parametrize("change", [{"friction": 0.1}, {"shear_ratio": 0.2}, {"radius": 3.0}])
def test_other_physics_is_refused_by_these_weights(change):
    with pytest.raises(FloeError, match=rf"{next(iter(change))}.*floe train"):
        make_backend("cn", Scenario2D(length=100.0, **change), shipped_checkpoint(2))


def test_states_past_the_trained_range_warn_once():
    backend = make_backend("cn", Scenario2D(n_floes=1, length=10.0))
    start = State(np.array([[[8.9, 5.0]]]), np.array([[[5000.0, 0.0]]]))
    with pytest.warns(FloeWarning, match="outside the trained range") as caught:
        backend.advance(backend.advance(start, 3), 3)
    assert len(caught) == 1


def test_the_environment_steps_the_network_without_torch():
    code = (
        "import sys, gymnasium; env = gymnasium.make('floe_env:FloeCollision2D-v0', backend='cn');"
        "env.reset(seed=0); env.step(env.action_space.sample()); sys.exit('torch' in sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
