"""The long-step CN in a plane, compiled. Its sweeps are tested beside those of 'rigid'."""

import json
import warnings
from dataclasses import replace
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

import surrogates
from floe_env import (
    FloeError,
    FloeWarning,
    Scenario,
    Scenario2D,
    State,
    load_scenario,
    make_backend,
    random_starts,
)
from surrogates.engines.long.plane import LongStepCN
from surrogates.registry import shipped_for

STIFF = load_scenario("marginal-ice-zone", youngs_modulus=1e9, dt=0.1)
SAMPLES = Path(__file__).parent / "samples"
GAS = Scenario2D(
    n_floes=40, radius_range=(0.5, 2), periodic=True, friction=0, speed=(0, 1), youngs_modulus=1e9
)
CROWD = GAS.replace(length=GAS.length * np.sqrt(GAS.concentration / 0.7), dt=0.25)


@pytest.fixture(scope="module")
def glancing_pairs(benchmark_script):
    return benchmark_script("long_steps.py")["GlancingPairs"]


@pytest.fixture(scope="module")
def bent_chains(benchmark_script):
    return benchmark_script("long_steps.py")["BentChains"]


@pytest.mark.parametrize(
    ("size", "speed", "restitution", "friction"), [(0.05, 3.0, 0.9, 0.5), (900.0, 0.1, 0.4, 0.8)]
)
def test_one_checkpoint_follows_the_dem_at_any_scale_and_better_than_the_textbook(
    size, speed, restitution, friction, glancing_pairs
):
    pairs = glancing_pairs(size, speed, restitution=restitution, friction=friction)
    learned, plain = pairs.error("cn"), pairs.error("rigid")
    assert learned < 0.04 and learned < plain / 2


@pytest.mark.parametrize(("floes", "restitution", "friction"), [(3, 0.9, 0), (5, 0.4, 0.4)])
def test_a_blow_passes_through_a_chain_as_in_the_dem(floes, restitution, friction, bent_chains):
    rng = np.random.default_rng(1)
    chains = bent_chains(floes, rng, restitution=restitution, friction=friction)
    learned, plain = (np.sqrt(chains.squares(name)[0]) for name in ("cn", "rigid"))
    assert learned < plain / 4


def test_impacts_within_one_step_keep_their_order():
    row = Scenario2D(n_floes=4, length=30, friction=0, speed=(0, 1), dt=1, long_step=4)
    position, velocity = np.full((1, 4, 2), 10.0), np.zeros((1, 4, 2))
    position[0, :, 0], velocity[0, 0, 0] = [10, 12.5, 15, 17.5], 1
    end = make_backend("cn", row).advance(State(position, velocity), 4)
    np.testing.assert_allclose(end.velocity[0, :, 0], [0, 0, 0, 1], atol=1e-9)
    np.testing.assert_allclose(end.position[0, :, 0], [10.5, 13, 15.5, 20], atol=1e-9)


def test_a_crowd_of_elastic_floes_keeps_its_energy_and_never_gains():
    backend, state = make_backend("cn", CROWD), random_starts(CROWD, 2, seed=1)
    first = CROWD.kinetic_energy(state)
    for _ in range(100):
        state = backend.advance(state, 1)
        assert (CROWD.kinetic_energy(state) < first * (1 + 1e-9)).all()
    assert (CROWD.kinetic_energy(state) > 0.98 * first).all()


@pytest.mark.parametrize("scrambled", [False, True])
def test_any_weights_conserve_both_momenta_and_add_no_energy(scrambled):
    checkpoint, rng = shipped_for(STIFF), np.random.default_rng(0)
    if scrambled:
        tensors = {name: rng.normal(0, 0.3, t.shape) for name, t in checkpoint.tensors.items()}
        checkpoint = replace(checkpoint, tensors=tensors)
    radii = rng.uniform(0.5, 2, 7)
    heap = Scenario2D(radius=radii, length=200, restitution=0.8, friction=0.5, speed=(0, 1))
    heap = heap.replace(youngs_modulus=1e9, dt=0.05, long_step=0.05)
    heading = rng.uniform(-0.5, 0.5, (8, 6)).cumsum(axis=1)
    links = (radii[1:] + radii[:-1])[:, None] * np.dstack([np.cos(heading), np.sin(heading)])
    position = 100 + np.pad(links.cumsum(axis=1), [(0, 0), (1, 0), (0, 0)])
    state = State(position, *(rng.normal(0, 0.5, shape) for shape in [(8, 7, 2), (8, 7)]))

    def momenta(state):
        (x, y), (px, py) = (state.position - 100).T, heap.masses[:, None] * state.velocity.T
        return np.sum([px, py, x * py - y * px + heap.inertias[:, None] * state.spin.T], axis=1)

    backend, first = make_backend("cn", heap, checkpoint), heap.kinetic_energy(state)
    for _ in range(20):
        before, state = state, backend.advance(state, 1)
        np.testing.assert_allclose(momenta(state), momenta(before), atol=1e-10)
        assert (heap.kinetic_energy(state) < first * (1 + 1e-9)).all()
    assert (heap.kinetic_energy(state) < 0.9999 * first).all()


def test_a_mirrored_blow_has_the_mirrored_outcome(bent_chains):
    chains = bent_chains(4, np.random.default_rng(2), restitution=0.6, friction=0.4)
    backend, start = make_backend("cn", chains.scenario), chains.start
    mirrored = State(start.position[..., ::-1], start.velocity[..., ::-1])
    end, other = (backend.advance(each, chains.STEPS) for each in (start, mirrored))
    np.testing.assert_allclose(other.velocity[..., ::-1], end.velocity, atol=1e-9)
    np.testing.assert_allclose(other.spin, -end.spin, atol=1e-9)


@pytest.mark.parametrize("version", [1, 2])
def test_a_stored_checkpoint_moves_floes_as_it_did(version):
    then = json.loads((SAMPLES / "cn-long-expected.json").read_text())
    backend = make_backend(
        "cn", load_scenario(then["scenario"]), SAMPLES / f"v{version}-cn-long.safetensors"
    )
    end = backend.advance(State(np.array(then["position"]), np.array(then["velocity"])), 40)
    np.testing.assert_allclose(end.velocity, then[f"velocity_after_v{version}"], atol=1e-3)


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
        backend = make_backend("cn", STIFF.replace(**changes))
    assert backend.outside_training(State(*np.zeros((2, 1, STIFF.n_floes, 2)))).all()


def test_a_run_with_more_friction_than_it_learned_is_warned_of_once():
    backend = make_backend("cn", STIFF)
    rough = random_starts(STIFF, 1, seed=0).with_parameters(friction=[2.0])
    with pytest.warns(FloeWarning, match="friction up to 1, not 2") as caught:
        backend.advance(backend.advance(rough, 1), 1)
    assert len(caught) == 1
    mixed = rough.repeat(2).with_parameters(friction=[0.5, 2.0])
    assert backend.outside_training(mixed).tolist() == [False, True]


def test_what_a_long_step_checkpoint_cannot_do_is_refused():
    checkpoint = shipped_for(STIFF)
    with pytest.raises(FloeError, match="is for 2D"):
        make_backend("cn", Scenario(), checkpoint)
    with pytest.raises(FloeError, match="no gradients"):
        surrogates.load_network(SAMPLES / "v1-cn-long.safetensors")
    for settings in ({"width": 8, "rounds": 3}, {"width": 8, "hidden_layers": 2}):
        with pytest.raises(FloeError, match="do not fit"):
            make_backend("cn", STIFF, replace(checkpoint, settings=settings))


def test_an_hour_of_stiff_ice_needs_no_training():
    settings = {"scenario": "marginal-ice-zone", "youngs_modulus": 1e9, "dt": 0.1}
    env = gym.make_vec("FloeCollision2D-v0", **settings, substeps=36000, backend="cn")
    env.reset(seed=0)
    *_, truncated, _ = env.step(np.zeros(env.action_space.shape))
    state = env.unwrapped.state
    assert not truncated.any() and state.time == pytest.approx([3600])
    assert 0 < STIFF.overlaps(state.position)[3].max() < 10


def test_training_learns_blows_from_the_dem(tmp_path, bent_chains):
    recipe = {"blocks": 12, "validation_blocks": 2, "batch_size": 16, "validations": 1}
    out, settings = tmp_path / "long.safetensors", {"width": 12, "rounds": 2}
    report = surrogates.train(
        STIFF, model="cn-long", recipe=recipe, settings=settings, steps=250, out=out, workers=1
    )
    fit = report.checkpoint.training["fit"]
    assert fit["relative_impulse_error"] < 0.6 * fit["error_of_the_textbook_law"]
    chains = bent_chains(3, np.random.default_rng(1), restitution=0.7, friction=0.3)
    assert chains.squares("cn", out)[0] < chains.squares("rigid")[0] / 4
