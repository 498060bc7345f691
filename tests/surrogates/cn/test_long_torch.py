"""The long-step CN in a plane, in torch: the compiled engine's twin, and its gradients."""

import numpy as np
import pytest
import torch

from floe_env import FloeError, Scenario2D, load_scenario, make_backend, random_starts
from floe_env.physics.plane import rigid
from surrogates import TensorState, load_network
from surrogates.engines.long import blow_features
from surrogates.models.long import plane_step

BOX = Scenario2D(
    n_floes=10,
    radius_range=(0.6, 1.5),
    length=8,
    restitution=0.6,
    friction=0.3,
    speed=(0, 1),
    youngs_modulus=1e9,
    dt=0.01,
)
EDDIES = load_scenario(
    "marginal-ice-zone",
    youngs_modulus=1e9,
    dt=0.1,
    n_floes=10,
    length=3e3,
    width=3e3,
    radius_range=(250.0, 700.0),
    current={"eddy_speed": 0.15, "eddy_size": 1.5e3},
)
ASHORE = EDDIES.replace(periodic=False, current=None, wind=(15.0, 2.0), speed=(0, 0))


def tensors(state):
    fields = (getattr(state, name) for name in TensorState._fields)
    return TensorState._make(None if f is None else torch.tensor(f) for f in fields)


@pytest.mark.parametrize(
    ("scenario", "steps"),
    [
        (BOX, 100),
        (BOX.replace(periodic=True, long_step=0.2, restitution=0.2), 200),
        (BOX.replace(edges="open"), 100),
        (BOX.replace(periodic=True, long_step=0.5, speed=(0.9, 1)), 100),
        (EDDIES, 9000),
        (ASHORE, 6000),
    ],
    ids=["walls", "periodic", "open", "jolted", "eddies", "ashore"],
)
def test_the_compiled_engine_follows_the_torch_network(scenario, steps, monkeypatch):
    # The two visit the contacts in other orders, so they agree once the sweeps have converged.
    converged = rigid.TUNING._replace(tolerance=1e-9, sweeps=(500, 500, 500))
    monkeypatch.setattr(rigid, "TUNING", converged)
    monkeypatch.setattr(plane_step, "TUNING", converged)
    monkeypatch.setattr(blow_features, "TOLERANCE", 1e-9)
    monkeypatch.setattr(blow_features, "SWEEPS", 500)
    backend, network = make_backend("cn", scenario), load_network(scenario=scenario)
    start = random_starts(scenario, 2, seed=3)
    state = start = start.with_parameters(restitution=[0.3, 0.9], friction=[0.5, 0.1])
    size, speed = scenario.radii.min(), scenario.radii.min() / (steps * scenario.dt)
    # The second leg starts from the compiled engine's memory.
    for _ in range(2):
        before, state = state, backend.advance(state, steps)
        with torch.no_grad():
            found = network(tensors(before), steps, **before.named_parameters())
        np.testing.assert_allclose(found.position, state.position, rtol=0, atol=1e-5 * size)
        np.testing.assert_allclose(found.velocity, state.velocity, rtol=0, atol=1e-4 * speed)
        np.testing.assert_allclose(found.angle, state.angle, rtol=0, atol=1e-5)
        np.testing.assert_allclose(found.time, state.time)
    plain = make_backend("rigid", scenario).advance(start, 2 * steps)
    assert np.nanmax(np.abs(plain.position - state.position)) > 1e-3 * size


@pytest.mark.parametrize(("restitution", "friction"), [(1.0, 0.0), (0.7, 0.4)])
def test_a_glancing_collision_has_the_derivatives_of_the_dem(
    restitution, friction, benchmark_script
):
    glancing_errors = benchmark_script("long_step_gradients.py")["glancing_errors"]
    assert glancing_errors(1.0, restitution=restitution, friction=friction).max() < 0.1


def test_gradients_reach_the_start_the_material_and_the_weights_with_any_checkpointing():
    scenario = ASHORE.replace(long_step=150.0, speed=(0, 0.1))
    network, start = load_network(scenario=scenario).double(), random_starts(scenario, 1, seed=3)
    weight = network.blows.out.weight
    given = [start.position, start.velocity, [0.5], [0.3]]
    given = [
        *(torch.tensor(each, dtype=torch.float64, requires_grad=True) for each in given),
        weight,
    ]

    def outcome():
        end = network(TensorState(*given[:2]), 6000, *given[2:4])
        return end.position.sum() + 100 * end.angle.sum()

    slopes = torch.autograd.grad(outcome(), given)
    network.checkpoint_steps = 2
    for plain, again in zip(slopes, torch.autograd.grad(outcome(), given), strict=True):
        torch.testing.assert_close(again, plain)
    generator = torch.Generator().manual_seed(0)
    with torch.no_grad():
        middle = outcome()
        for values, slope, size in zip(given, slopes, [1e-4, 1e-7, 1e-6, 1e-6, 1e-6], strict=True):
            change = size * torch.randn(values.shape, generator=generator, dtype=torch.float64)
            values += change
            assert float(outcome() - middle) == pytest.approx(float((slope * change).sum()), 0.01)
            assert slope.any()
            values -= change


def test_checkpointing_keeps_less_for_the_backward_pass():
    network, start = load_network(scenario=BOX), tensors(random_starts(BOX, 1, seed=0))
    start.velocity.requires_grad_()

    def kept(checkpoint_steps):
        sizes, network.checkpoint_steps = [], checkpoint_steps
        with torch.autograd.graph.saved_tensors_hooks(lambda t: sizes.append(t.numel()), id):
            network(start, 60)
        return sum(sizes)

    assert kept(4) < kept(None) / 10


@pytest.mark.parametrize(
    ("material", "said"),
    [
        ({"restitution": 1.2}, "from 0 to 1, not 1.2"),
        ({"friction": torch.tensor([0.1, -0.1])}, "not negative, not -0.1"),
        ({"friction": torch.nan}, "finite"),
        ({"friction": [0.1, 0.2, 0.3]}, "one for each of the 2 runs"),
        ({"restitution": "high"}, "a number or a tensor"),
    ],
)
def test_a_wrong_material_is_refused(material, said):
    with pytest.raises(FloeError, match=said):
        load_network(scenario=BOX)(tensors(random_starts(BOX, 2, seed=0)), 1, **material)


def test_shapes_and_endless_advances_are_refused():
    square = [(-1, -1), (1, -1), (1, 1), (-1, 1)]
    with pytest.raises(FloeError, match="only disks"):
        load_network(scenario=Scenario2D(outlines=[square, square], length=20, long_step=0.1))
    start = tensors(random_starts(BOX, 1, seed=0))
    with pytest.raises(FloeError, match="velocities are finite"):
        load_network(scenario=BOX)(start._replace(velocity=start.velocity * torch.inf), 1)
