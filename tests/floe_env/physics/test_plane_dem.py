import numpy as np
import pytest

from floe_env import (
    FloeError,
    Scenario2D,
    State,
    load_scenario,
    make_backend,
    random_starts,
    simulate,
    use_threads,
)
from floe_env.physics.plane import large, soft

PACK = load_scenario("unequal-pack")


def advance(scenario, state, steps):
    return make_backend("dem", scenario).advance(state, steps)


def test_collisions_momenta_and_free_drift_match_closed_forms(benchmark_script):
    checks = benchmark_script("plane_physics.py")["CHECKS"]
    found = {name: (check(), limit) for name, (check, limit) in checks.items()}
    assert {name: error for name, (error, limit) in found.items() if not error <= limit} == {}


@pytest.mark.parametrize("heading", [(-1, 0), (1, 0), (0, -1), (0, 1)])
def test_each_wall_rebounds_and_rubs(heading):
    scenario = Scenario2D(n_floes=1, length=10.0, width=6.0, dt=2e-6, restitution=0.6, friction=0.1)
    normal, along = np.array(heading), np.array([-heading[1], heading[0]])
    centre = np.array(scenario.extent) / 2
    start = State(centre + normal * (centre - 1.0), normal + 3.0 * along)
    after = advance(scenario, start.select(None).select(None), 1000)
    assert after.velocity[0, 0] == pytest.approx(-0.6 * normal + 2.84 * along, abs=5e-3)
    assert after.spin[0, 0] == pytest.approx(-0.32, rel=0.02)


def test_floes_collide_across_a_periodic_edge_and_positions_are_not_wrapped():
    scenario = Scenario2D(n_floes=2, length=10.0, periodic=True, dt=1e-5)
    start = State(np.array([[[8.9, 5.0], [1.1, 5.0]]]), np.array([[[100.0, 0.0], [0.0, 0.0]]]))
    assert advance(scenario, start, 500).velocity[0, :, 0] == pytest.approx([0, 100], abs=0.1)
    start.velocity[0, :, 1] = 2000.0
    assert advance(scenario, start, 500).position[0, :, 1] == pytest.approx(15.0)


@pytest.mark.parametrize("contact", ["hooke", "hertz"])
def test_energy_holds_without_friction_and_falls_with_it(contact):
    scenario = PACK.replace(contact=contact, friction=0.0, dt=2e-6, thickness=np.linspace(1, 2, 25))
    start = random_starts(scenario, 2, seed=0)
    tracks = simulate("dem", scenario, start, 20_000, every=200)
    assert len(scenario.overlaps(tracks.position)[0])
    drift = scenario.energy(tracks.states()) / scenario.energy(start)[:, None]
    assert drift == pytest.approx(1, rel=2e-3)
    rubbed = advance(scenario.replace(friction=0.4), start, 20_000)
    assert (scenario.energy(rubbed) < 0.9 * scenario.energy(start)).all()


def test_static_friction_holds_a_squeezed_floe():
    scenario = Scenario2D(n_floes=1, length=10.0, width=2.001, restitution=0.3, dt=2e-5)
    # Between walls a floe cannot roll, so the springs must bring it back.
    squeezed = Scenario2D.model_construct(**dict(scenario) | {"width": 1.99})
    start = State(np.array([[[5.0, 0.995]]]), np.array([[[1.0, 0.0]]]))
    state, places = start, []
    for _ in range(50):
        state = advance(squeezed, state, 100)
        places.append(state.position[0, 0, 0])
    assert np.abs(np.array(places) - 5.0).max() < 1e-3


def test_splitting_an_advance_changes_nothing(assert_identical):
    scenario = PACK.replace(restitution=0.8, dt=5e-5)
    state = start = random_starts(scenario, 3, seed=1)
    untouched = start.copy()
    for steps in (1, 0, 7, 92, 400):
        state = advance(scenario, state, steps)
    assert state.memory.any()
    assert_identical(state, advance(scenario, start, 500))
    assert_identical(start, untouched)


def test_a_run_depends_on_neither_its_batch_nor_the_threads(assert_identical):
    start = random_starts(PACK, 5, seed=2)
    with use_threads(1):
        alone = advance(PACK, start.select([3]), 2000)
    with use_threads(3):
        assert_identical(advance(PACK, start, 2000).select([3]), alone)


def test_renumbering_the_floes_changes_no_bit():
    scenario = PACK.replace(length=17.0, width=17.0)
    start, order = random_starts(scenario, 1, seed=0), np.random.default_rng(0).permutation(25)
    shuffled = scenario.replace(radius=scenario.radii[order], radius_range=None)
    after = advance(shuffled, State(start.position[:, order], start.velocity[:, order]), 2000)
    np.testing.assert_array_equal(after.position, advance(scenario, start, 2000).position[:, order])


@pytest.mark.parametrize(
    ("backend", "settings"),
    [("dem", {"periodic": True}), ("dem", {"wind": (9.0, 2.0), "coriolis": 3.0}), ("cn", {})],
)
def test_a_large_run_is_the_same_on_any_threads(backend, settings, monkeypatch, assert_identical):
    scenario = PACK.replace(n_floes=13_000, length=230.0, width=230.0, **settings)
    made = make_backend(backend, scenario)
    start = made.advance(random_starts(scenario, 1, seed=0), 5)
    monkeypatch.setattr(large, "_FLOES_PER_THREAD", 1000)
    monkeypatch.setattr(large, "_STEPS_PER_ORDER", 25)
    results = []
    for threads in (1, 3):
        with use_threads(threads):
            results.append(made.advance(start, 40))
    monkeypatch.setattr(soft, "LARGE", 10**6)
    for result in results:
        assert_identical(result, made.advance(start, 40))
    assert np.count_nonzero(results[0].memory[0, :, 0]) > 1000


def test_a_large_run_survives_lost_floes_and_having_no_neighbours():
    scenario = Scenario2D(n_floes=8100, length=900.0, periodic=True)
    grid = 10.0 * np.indices((90, 90)).reshape(2, -1).T
    start = State(grid[None].copy(), np.ones((1, 8100, 2)))
    start.position[0, 17] = np.nan
    after = advance(scenario, start, 10)
    np.testing.assert_allclose(after.position, start.position + 10 * scenario.dt)
    assert scenario.violations(after.position) == [1]


def test_a_pile_up_keeps_every_friction_spring():
    scenario, rng = Scenario2D(n_floes=40, length=100.0, dt=1e-7), np.random.default_rng(0)
    start = State(50 + rng.random((1, 40, 2)), rng.normal(size=(1, 40, 2)))
    after = advance(scenario, start, 1)
    assert np.count_nonzero(after.memory[0, :, 0]) == 40 * 39 // 2


def test_each_run_can_have_its_own_restitution():
    scenario = Scenario2D(n_floes=1, length=10.0, dt=2e-6)
    start = State(np.array([[[9.0, 5.0]]] * 2), np.array([[[1.0, 0.0]]] * 2))
    start.restitution = np.array([0.4, 0.9])
    assert advance(scenario, start, 1000).velocity[:, 0, 0] == pytest.approx([-0.4, -0.9], rel=0.01)
    start.restitution = np.array([0.4, 1.5])
    with pytest.raises(FloeError, match="restitution"):
        advance(scenario, start, 1)


def test_a_state_of_the_wrong_shape_never_reaches_a_kernel():
    start = random_starts(PACK, 2, seed=0)
    with pytest.raises(FloeError, match="shape"):
        advance(PACK, start.select(0), 1)
    start.spin = start.spin[:, 1:]
    with pytest.raises(FloeError, match="spin has shape"):
        advance(PACK, start, 1)
