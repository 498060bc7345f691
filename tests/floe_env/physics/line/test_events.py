"""``rigid`` on a line, and the event-driven engine under it."""

import numpy as np
import pytest

from floe_env import FloeError, Scenario, State, make_backend, random_starts, use_threads
from floe_env.physics.line import events

PACK = Scenario(radius=np.linspace(0.5, 2, 12), restitution=0.8)


def one_impact_at_a_time(scenario, start, duration, restitution):
    position, velocity = start.position.copy(), np.pad(start.velocity, 1)
    mobility = np.pad(1 / scenario.masses, 1)
    while True:
        closing = -np.diff(velocity)
        waits = np.where(closing > 0, scenario.gaps(position) / closing.clip(1e-300), np.inf)
        edge = waits.argmin()
        position += velocity[1:-1] * min(waits[edge], duration)
        if (duration := duration - waits[edge]) < 0:
            return position, velocity[1:-1]
        impulse = (1 + restitution) * closing[edge] / mobility[edge : edge + 2].sum()
        velocity[edge : edge + 2] += impulse * mobility[edge : edge + 2] * [-1, 1]


def test_it_is_newtons_law_at_each_runs_own_restitution():
    start = random_starts(PACK, 3, seed=0).with_parameters(restitution=[1.0, 0.9, 0.75])
    after = make_backend("rigid", PACK).advance(start, 1500)
    for run, restitution in enumerate(after.restitution):
        position, velocity = one_impact_at_a_time(PACK, start.select(run), 0.15, restitution)
        np.testing.assert_allclose(after.position[run], position, atol=1e-9)
        np.testing.assert_allclose(after.velocity[run], velocity, atol=1e-9)
    assert PACK.kinetic_energy(after)[0] == pytest.approx(PACK.kinetic_energy(start)[0])


def test_a_blow_passes_down_touching_floes_one_pair_after_another():
    row = Scenario(n_floes=3, restitution=0.3, dt=1.0, youngs_modulus=1e12)
    start = State(np.array([[19.0, 22.0, 24.0]]), np.array([[1.0, 0.0, 0.0]]))
    after = make_backend("rigid", row).advance(start, 2)
    np.testing.assert_allclose(after.velocity, [[0.270375, 0.307125, 0.4225]])


def test_a_plastic_crowd_does_not_collapse():
    crowd = Scenario(n_floes=40, length=90.0, restitution=0.05)
    start = random_starts(crowd, 2, seed=0)
    after = make_backend("rigid", crowd).advance(start, 20_000)
    assert crowd.gaps(after.position).min() > -1e-9
    assert (crowd.kinetic_energy(after) < 0.01 * crowd.kinetic_energy(start)).all()


def test_no_result_depends_on_the_batch_the_threads_or_the_calls_of_the_kernel(monkeypatch):
    elastic = PACK.replace(restitution=1.0)
    backend, start = make_backend("rigid", elastic), random_starts(elastic, 6, seed=1)
    start.velocity[2, 3] = np.nan
    calls, advance_runs = [], events._advance_runs
    monkeypatch.setattr(events, "_advance_runs", lambda *a: calls.append(1) or advance_runs(*a))
    with use_threads(2):
        together = backend.advance(start, 10**7)
    assert len(calls) > 2
    assert np.isnan(together.position).any(axis=1).tolist() == [run == 2 for run in range(6)]
    for run in (1, 5):
        alone = backend.advance(start.select([run]), 10**7)
        np.testing.assert_array_equal(alone.position[0], together.position[run])


def test_what_it_cannot_obey_is_refused():
    backend, start = make_backend("rigid", PACK), random_starts(PACK, 2, seed=0)
    with pytest.raises(FloeError, match="cannot vary friction"):
        backend.advance(start.with_parameters(friction=[0.1, 0.2]), 1)
    with pytest.raises(FloeError, match="restitution must be"):
        backend.advance(start.with_parameters(restitution=[0.5, 1.2]), 1)
    with pytest.raises(FloeError, match="no checkpoint"):
        make_backend("rigid", PACK, "cn.safetensors")
