from dataclasses import replace
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

import filters
import surrogates
from floe_env import (
    FloeError,
    FloeWarning,
    Scenario,
    Scenario2D,
    State,
    make_backend,
    read_tracks,
    rollout,
)
from surrogates.engines.collisions.law import CollisionLaws

SAMPLES = Path(__file__).parent / "samples"
LINE, PLANE = (SAMPLES / f"v1-cn-collisions-{name}.safetensors" for name in ("1d", "2d"))


def laws_in(path):
    return CollisionLaws.of(surrogates.load_checkpoint(path).tensors)


def test_a_stored_line_checkpoint_rebounds_as_its_recordings_did(made_up):
    backend = make_backend("cn", Scenario(), LINE)
    assert (backend.scenario.n_floes, backend.scenario.length) == (3, 1.5)
    speed = np.array([0.2, 0.5, 0.9])
    # The first floe runs into the wall, and the second into the third.
    start = State(np.tile([0.06, 0.7, 0.8], (3, 1)), np.outer(speed, [-1, 1, 0]))
    after = backend.advance(start, 10)
    parting = np.diff(after.velocity)[:, 1]
    np.testing.assert_allclose(parting / speed, made_up["falling"](speed), atol=0.01)
    np.testing.assert_allclose(parting / speed, laws_in(LINE).pair.at(speed, 0 * speed)[0])
    np.testing.assert_allclose(after.velocity[:, 0] / speed, 0.5, atol=0.01)
    np.testing.assert_allclose(after.velocity[:, 1:] @ [0.3, 0.4], 0.3 * speed)
    since = 10 * backend.scenario.dt - 0.02 / speed
    np.testing.assert_allclose(after.position[:, 2], 0.8 + since * after.velocity[:, 2])


def test_a_crowded_line_stays_in_order_and_does_not_collapse():
    backend = make_backend("cn", Scenario(n_floes=60, length=7.0, radius=0.04, mass=0.3), LINE)
    scenario = backend.scenario
    start = State.stack([scenario.random_start(np.random.default_rng(run)) for run in range(3)])
    after = backend.advance(start, 3000)
    assert scenario.gaps(after.position).min() > -1e-9
    assert (scenario.kinetic_energy(after) < 0.1 * scenario.kinetic_energy(start)).all()
    in_two = backend.advance(backend.advance(start, 2), 3)
    np.testing.assert_allclose(in_two.position, backend.advance(start, 5).position, atol=1e-9)


def test_floes_wedged_between_the_walls_diverge_and_do_not_hang():
    backend = make_backend("cn", Scenario(n_floes=1, length=0.0801, radius=0.04, mass=0.3), LINE)
    backend._reach = np.full(2, 0.05)
    assert np.isnan(
        backend.advance(State(np.full((1, 1), 0.04), np.ones((1, 1))), 1).position
    ).all()


def test_the_sweeps_give_the_collisions_that_the_law_was_scored_on():
    backend = make_backend("cn", Scenario2D(n_floes=2, length=4.0, width=4.0), PLANE)
    rng, count = np.random.default_rng(0), 40
    closing, sideways = rng.uniform(0.2, 0.9, count), rng.uniform(-0.5, 0.5, count)
    spin = rng.uniform(-8, 8, (count, 2))
    velocity = np.zeros((count, 2, 2))
    velocity[:, 0] = np.column_stack([closing, sideways])
    wall = np.arange(count) % 2 == 1
    touching = np.where(wall[:, None, None], [[3.97, 2], [1, 1]], [[2, 2], [2.06, 2]])
    after = backend.advance(State(touching - 0.05 * velocity, velocity, spin), 8)

    slip = sideways + 0.03 * (spin[:, 0] + ~wall * spin[:, 1])
    pair, rail = (law.at(closing, slip).change(closing, slip) for law in laws_in(PLANE))
    gained = after.velocity - velocity
    found = np.column_stack([gained[:, 1] - gained[:, 0], 0.03 * (spin - after.spin).sum(axis=1)])
    error = found - np.where(wall[:, None], rail, pair)
    assert np.abs(error).max() < 0.02
    assert np.abs(error[wall, 0]).max() < 1e-6
    # The lever reaches to the middle of the gap at the start of a step, up to 1% of the radius.
    assert np.abs(error[wall]).max() < 0.01 * np.abs(rail[wall]).max()


@pytest.mark.parametrize("checkpoint", [LINE, PLANE], ids=["1d", "2d"])
def test_it_works_wherever_a_checkpoint_does(checkpoint, tmp_path):
    using = {"backend": "cn", "checkpoint": checkpoint}
    run = read_tracks(rollout(steps=200, every=2, out=tmp_path / "run.nc", **using).out)
    scenario = run.scenario
    energy = scenario.kinetic_energy(run.states())[0]
    assert energy[-1] < 0.9 * energy[0]
    assert not scenario.violations(run.position).any()

    env = gym.make(f"FloeCollision{scenario.dimensions}D-v0", **using)
    env.reset(seed=0)
    assert np.isfinite(env.step(env.action_space.sample())[0]).all()

    twin = filters.assimilate(scenario, steps=200, runs=1, members=20, **using).summary()
    assert twin["rmse"] < 0.03

    scores = surrogates.evaluate(checkpoint=checkpoint, data=run, steps=40).summary()
    assert scores["rmse"] < 2e-3
    assert surrogates.plot_contact_law(checkpoint, tmp_path / "law.png").exists()


def test_what_it_was_not_learned_for_is_refused_or_warned_of():
    with pytest.raises(FloeError, match="for 1D scenarios"):
        make_backend("cn", Scenario2D(), LINE)
    with pytest.raises(FloeError, match="for 2D scenarios"):
        make_backend("cn", Scenario(length=100.0), PLANE)
    with pytest.warns(FloeWarning, match="radius"):
        make_backend("cn", Scenario(radius=0.1), LINE)
    with pytest.warns(FloeWarning, match="radius"):
        make_backend("cn", Scenario2D(radius_range=(0.04, 0.06)), PLANE)
    backend = make_backend("cn", Scenario(), LINE)
    start = State(np.array([[0.2, 0.6, 1.0]]), np.full((1, 3), 9.0))
    with pytest.raises(FloeError, match="cannot vary restitution"):
        backend.advance(start.with_parameters(restitution=[0.5]), 1)
    with pytest.warns(FloeWarning, match="outside the trained range"):
        backend.advance(start, 1)
    loaded = surrogates.load_checkpoint(LINE)
    damaged = replace(loaded, tensors=loaded.tensors | {"wall.output": np.zeros((2, 3))})
    with pytest.raises(FloeError, match="damaged"):
        make_backend("cn", Scenario(), damaged)
    with pytest.raises(FloeError, match="no gradients"):
        surrogates.load_network(LINE)
