"""The compiled 1D cn, held to the torch network that it stands for."""

import ast
import pickle
from pathlib import Path

import numpy as np
import pytest
import torch

import surrogates
from floe_env import (
    FloeError,
    FloeWarning,
    Scenario,
    State,
    make_backend,
    random_starts,
    use_threads,
)
from surrogates.engines.line import tables

SPEEDS = np.geomspace(0.01, 800, 96)
PHASES = np.random.default_rng(0).uniform(0, 2, 96)


def in_torch(scenario, checkpoint, start, steps):
    state = surrogates.TensorState(torch.tensor(start.position), torch.tensor(start.velocity))
    with torch.no_grad():
        end = surrogates.load_network(checkpoint, scenario)(state, steps)
    return State(end.position.numpy(), end.velocity.numpy())


def single_collisions(scenario):
    """Three floes: the first hits the wall while the other two meet, once in each run."""
    probe = scenario.replace(n_floes=3, radius=scenario.radii[[0, 3, 9]], length=2000.0)
    lead = SPEEDS * PHASES * probe.dt
    position = [probe.reach[0] + lead, np.full(96, 1000.0), 1000 + probe.reach[2] + lead]
    return probe, State(np.column_stack(position), np.outer(SPEEDS, [-1, 0.5, -0.5]))


def assert_within_a_thousandth(found, expected):
    errors = np.abs(found.velocity - expected.velocity)
    assert (errors <= 1e-3 * np.abs(expected.velocity).max(axis=1, keepdims=True)).all()


def test_one_collision_equals_the_torch_networks(trained):
    probe, start = single_collisions(trained[0])
    expected = in_torch(probe, trained[1], start, 300)
    assert (expected.velocity[:, 0] > 0).all()
    assert_within_a_thousandth(make_backend("cn", probe, trained[1]).advance(start, 300), expected)


@pytest.mark.parametrize("stride", [1, 3, 10])
def test_splitting_an_advance_barely_changes_a_collision(trained, stride):
    probe, start = single_collisions(trained[0])
    backend, state = make_backend("cn", probe, trained[1]), start
    for _ in range(300 // stride):
        state = backend.advance(state, stride)
    assert_within_a_thousandth(state, backend.advance(start, 300))


def test_a_third_floe_may_arrive_at_any_moment_of_a_collision(trained):
    probe = trained[0].replace(n_floes=3, radius=trained[0].radii[[2, 7, 4]], length=200.0)
    backend, delay = make_backend("cn", probe, trained[1]), np.linspace(0, 25, 96)
    gaps = np.column_stack([np.full(96, 90.0), np.full(96, 0.01), 170 * probe.dt * delay])
    start = State(np.cumsum(gaps + probe.reach[:-1], axis=1), np.tile([150.0, 0, -170], (96, 1)))
    expected, found = in_torch(probe, trained[1], start, 80), backend.advance(start, 80)
    np.testing.assert_allclose(found.velocity, expected.velocity, atol=0.5)


@pytest.mark.parametrize("full", [0.4, 0.7, 0.9, 0.999])
def test_a_pack_of_any_density_follows_the_torch_network(trained, full):
    scenario, checkpoint = trained
    pack = scenario.replace(n_floes=150, radius=np.tile(scenario.radii, 15), speed=(0, 100))
    pack = pack.replace(length=2 * pack.radii.sum() / full)
    start = random_starts(pack, 6, seed=0)
    expected = in_torch(pack, checkpoint, start, 100)
    found = make_backend("cn", pack, checkpoint).advance(start, 100)
    assert np.abs(expected.velocity - start.velocity).mean() > 10
    assert np.abs(found.velocity - expected.velocity).mean() < 0.05
    assert np.abs(found.position - expected.position).max() < 0.01


@pytest.mark.parametrize("speed", [0.0, 1e-9, 1e-3, 1.0])
@pytest.mark.parametrize("squeeze", [0.0, 1e-3])
def test_resting_contacts_neither_stall_nor_explode(trained, speed, squeeze):
    scenario, checkpoint = trained
    scenario = scenario.replace(length=2 * scenario.radii.sum() + 0.01)
    position = np.cumsum(scenario.reach - squeeze)[None, :-1]
    start = State(position, speed * np.cos(np.arange(10.0))[None])
    end = make_backend("cn", scenario, checkpoint).advance(start, 20_000)
    assert not scenario.violations(end.position).any()
    assert scenario.energy(end) <= 2 * scenario.energy(start) + 1e-20


def test_momentum_is_conserved(trained):
    scenario, checkpoint = trained
    start = random_starts(scenario.replace(length=35.0), 32, seed=0)
    start.position += 500
    end = make_backend("cn", scenario.replace(length=1000.0), checkpoint).advance(start, 1000)
    np.testing.assert_allclose((end.velocity - start.velocity) @ scenario.masses, 0, atol=1e-9)


def test_only_a_law_in_proportion_to_the_contact_gets_tables_of_one_row(trained):
    scenario, checkpoint = trained
    size = make_backend("cn", scenario, checkpoint).standby.new_context()[0].size
    if checkpoint is None:
        assert size < 10_000
    elif scenario.contact == "hertz":
        assert size > 500_000


@pytest.mark.parametrize("steps", [7, 100])
def test_collisions_cut_by_the_end_of_an_advance_do_not_depend_on_the_batch(
    steps, assert_identical
):
    pack = Scenario(n_floes=30, length=120.0)
    backend, state = make_backend("cn", pack), random_starts(pack, 300, seed=0)
    for _ in range(10):
        parts = [
            backend.advance(state.select(slice(at, at + 12)), steps) for at in range(0, 300, 12)
        ]
        state = backend.advance(state, steps)
        for at, part in zip(range(0, 300, 12), parts, strict=True):
            assert_identical(part, state.select(slice(at, at + 12)))


def test_edges_without_a_table_call_the_network(trained, monkeypatch):
    monkeypatch.setattr(tables, "MAX_TABLES", 1)
    probe, start = single_collisions(trained[0])
    found = make_backend("cn", probe, trained[1]).advance(start, 300)
    assert_within_a_thousandth(found, in_torch(probe, trained[1], start, 300))


@pytest.mark.parametrize("floes", [1, 30, 63, 64, 300, 3000])
def test_a_run_depends_on_neither_its_batch_nor_the_threads(floes, assert_identical):
    scenario = Scenario(n_floes=floes)
    start, backend = random_starts(scenario, 21, seed=0), make_backend("cn", scenario)
    with use_threads(3):
        together = backend.advance(start, 3000)
    assert not scenario.violations(together.position).any()
    assert scenario.energy(together).mean() == pytest.approx(scenario.energy(start).mean(), rel=0.1)
    tables._shared_tables.cache_clear()
    alone = pickle.loads(pickle.dumps(backend)).advance(start.select([19]), 3000)
    assert_identical(alone, together.select([19]))


@pytest.mark.parametrize("floes", [255, 256, 257, 287, 288])
def test_both_walls_turn_a_floe_back_however_the_edges_are_grouped(floes):
    scenario = Scenario(n_floes=floes, length=3.0 * floes)
    start = State(np.linspace(1.5, scenario.length - 1.5, floes)[None], np.zeros((1, floes)))
    start.velocity[0, [0, -1]] = -100, 100
    dem, cn = (make_backend(name, scenario).advance(start, 100) for name in ("dem", "cn"))
    assert cn.velocity[0, -1] < -90
    np.testing.assert_allclose(cn.velocity, dem.velocity, atol=0.1)


def test_a_long_chain_follows_the_dem():
    scenario = Scenario(n_floes=20_000)
    start = random_starts(scenario, 1, seed=0)
    dem, cn = (make_backend(name, scenario).advance(start, 200) for name in ("dem", "cn"))
    assert np.abs(cn.position - dem.position).max() < 0.05


@pytest.mark.filterwarnings("ignore::floe_env.FloeWarning")
@pytest.mark.parametrize("bad", [np.nan, np.inf, 1e300])
@pytest.mark.parametrize("field", ["position", "velocity"])
def test_a_diverged_run_ends_and_leaves_the_others_alone(bad, field, assert_identical):
    backend, start = make_backend("cn", Scenario()), random_starts(Scenario(), 16, seed=0)
    sound, others = backend.advance(start, 1000), np.arange(16) != 7
    getattr(start, field)[7, 4] = bad
    found = backend.advance(start, 1000)
    assert Scenario().violations(found.position)[7]
    assert_identical(found.select(others), sound.select(others))


def test_a_state_past_the_trained_range_warns_once():
    backend = make_backend("cn", Scenario(n_floes=1))
    start = State(np.array([[1.5]]), np.array([[-2000.0]]))
    with pytest.warns(FloeWarning, match="outside the trained range") as caught:
        rebounds = [backend.advance(start, 50).velocity for _ in range(2)]
    assert len(caught) == 1
    assert rebounds[1] == pytest.approx(2000, rel=0.05)


@pytest.mark.parametrize(
    "change", [{"youngs_modulus": 1e7}, {"dt": 5e-5}, {"restitution": 0.9}, {"radius": 2.0}]
)
def test_other_physics_is_refused_with_the_command_that_covers_it(change):
    with pytest.raises(FloeError, match=rf"{next(iter(change))}.*`floe train --scenario"):
        make_backend("cn", Scenario(**change))


def test_no_surrogate_imports_the_dem_or_its_force():
    forbidden = {"normal_force", "damping", "line.dem", "plane.dem"}
    sources = list(Path(surrogates.__file__).parent.rglob("*.py"))
    imported = {
        node.module.removeprefix("floe_env.physics.")
        for path in sources
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.ImportFrom)
    }
    assert "state" in imported
    assert not imported & forbidden
    assert not any("Springs.of" in path.read_text(encoding="utf-8") for path in sources)
