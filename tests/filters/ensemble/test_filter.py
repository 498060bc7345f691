"""EnsembleFilter in a loop of one's own, and single analyses of made-up ensembles."""

from dataclasses import replace

import numpy as np
import pytest

from filters import EnsembleFilter, assimilate, enkf, etkf
from filters.ensemble.parameters.contact_error import Closeness, ContactError
from filters.ensemble.surrogate_error import SurrogateError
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
from floe_env.envs import make_vector_env
from floe_env.physics.backends import Traits

TORUS = Scenario2D(n_floes=2, length=40.0, width=40.0, radius=0.2, periodic=True, dt=1e-5)


def analysed(scenario, members, value, noise, half_width="off"):
    env = make_vector_env(scenario, len(members.position))
    ensemble = EnsembleFilter(env, members, model_noise=0, inflation=1, localisation=half_width)
    # A time unit passes, after which the members are these again.
    ensemble.predict(1 / scenario.dt if scenario.dimensions == 1 else 1)
    ensemble.state = members
    ensemble.update(value, noise)
    return ensemble.state


def shifted_together(position):
    """Members whose floes share one error along x, of 0.1."""
    shift = np.linspace(-0.17, 0.17, 30)[:, None, None] * (1, 0)
    return State(position + shift, np.ones((30, 2, 2)))


def test_a_sighting_across_a_periodic_edge_is_a_small_miss():
    members = shifted_together([[39.95, 5], [20, 20]])
    after = analysed(TORUS, members, [[0.05, 5], [np.nan] * 2], 0.001)
    assert after.position[:, 0, 0].mean() % 40 == pytest.approx(0.05, abs=0.005)


def test_the_taper_reaches_across_a_periodic_edge():
    members = shifted_together([[39, 5], [1, 5]])
    after = analysed(TORUS, members, [[39.1, 5], [np.nan] * 2], 0.001, half_width=4.0)
    assert after.position[:, 1, 0].mean() == pytest.approx(1.1, abs=0.005)


def test_an_analysis_gives_no_floe_an_absurd_speed():
    # The unseen floe's speed follows a tiny spread of the other's position, as chance can have it.
    share = np.linspace(-1, 1, 30)[:, None]
    members = State([20, 60] + share * [1e-3, 0], share * [0, 1])
    after = analysed(Scenario(n_floes=2, length=100.0), members, [20.0023, np.nan], 1e-5)
    assert after.velocity[:, 1].mean() == pytest.approx(3 * share.std(), rel=0.01)


def test_an_analysis_keeps_the_friction_springs_of_contacts():
    scenario = Scenario2D(n_floes=2, length=40.0, width=40.0, radius=1.0, friction=0.5)
    position = np.tile([[19.0, 20], [20.999, 20]], (10, 1, 1))
    velocity = np.linspace(0.9, 1.1, 10)[:, None, None] * [[5, 0.1], [-5, -0.1]]
    dem = make_backend("dem", scenario)
    members = dem.advance(scenario.check_start(State(position, velocity)), 2)
    # Sightings this blunt change nothing, so the run must go on as if there had been none.
    after = dem.advance(analysed(scenario, members, position[0], 1e6), 2)
    np.testing.assert_allclose(after.spin, dem.advance(members, 2).spin, rtol=1e-6)
    assert not np.allclose(after.spin, dem.advance(replace(members, memory=None), 2).spin)


def test_sightings_near_a_contact_count_for_less_and_a_rebound_blurs_the_position():
    gaps = np.array([[1.0], [0.039], *[[0.0]] * 5, [0.041]])
    error = ContactError(0.01, Closeness(gaps, np.zeros(8), np.ones(1)))
    rng = np.random.default_rng(0)
    members, noise = State(np.zeros((4000, 1)), np.ones((4000, 1))), np.array([1e-6])
    rebounds = [0, 0, 0, 2, 0, 0, 0, 0]
    steps = [
        error.allow(n, members, r * members.velocity, noise, rng) for n, r in enumerate(rebounds)
    ]
    blur, own, cautious = np.transpose([(m.position.std(), *a, *b) for m, a, b in steps])
    np.testing.assert_allclose(own, [0, *[0.01] * 6, 0], atol=1e-5)
    np.testing.assert_allclose(cautious, [0, 0.01, 0.02, 0.03, 0.04, 0.04, 0.04, 0], atol=1e-5)
    np.testing.assert_allclose(blur, [0] * 7 + [0.01], atol=5e-4)


LINE, SHORT = Scenario(n_floes=6), {"runs": 1, "steps": 1000, "members": 20, "baselines": False}


def followed(operator=None, locations=None, noise=0.1, updates=30, **options):
    """The late error of a filter on a line whose members begin 0.3 and 10 from the truth."""
    rng, dem = np.random.default_rng(0), make_backend("dem", LINE)
    truth = random_starts(LINE, 1, seed=0)
    start = truth.repeat(50)
    start.position += rng.normal(0, 0.3, (50, 6)) + rng.normal(0, 0.3, 6)
    start.velocity += rng.normal(0, 10, (50, 6)) + rng.normal(0, 10, 6)
    ensemble, errors = EnsembleFilter(make_vector_env(LINE, 50), start, **options), []
    for _ in range(updates):
        truth = dem.advance(truth, 50)
        ensemble.predict(50)
        values = rng.normal((operator(truth) if operator else truth.position)[0], noise)
        ensemble.update(values, noise, operator, locations)
        errors.append(ensemble.mean.position - truth.position[0])
    return np.sqrt(np.mean(np.square(errors[updates // 2 :])))


def with_velocities(state):
    return np.hstack([state.position, state.velocity])


def test_operators_of_any_size_inform_the_floes():
    sensors = np.linspace(5, LINE.length - 5, 9)

    def nearness(state):
        return np.exp(-(((state.position[..., None] - sensors) / 8) ** 2)).sum(axis=1)

    blind, plain = followed(noise=1e6), followed()
    assert plain < 0.1 < 0.8 < blind
    both = np.repeat([0.1, 0.5], 6)
    assert followed(with_velocities, lambda mean: np.tile(mean.position, 2), both) < 0.7 * plain
    assert followed(nearness, sensors, 0.01) < 0.25 * blind
    assert followed(lambda state: state.position[:, ::2]) < 0.5 * blind


def still(scenario, position, scatter, members=30, **options):
    """A filter whose floes at rest share one error along every axis."""
    shift = scatter * np.linspace(-1.7, 1.7, members).reshape(-1, *[1] * np.ndim(position))
    start = State(position + shift, 0 * (position + shift))
    return EnsembleFilter(make_vector_env(scenario, members), start, **options)


@pytest.mark.parametrize(
    ("scenario", "position", "half_width"),
    [(Scenario(n_floes=2, length=100.0), [20.0, 80], 0.4), (TORUS, [[5.0, 5], [20, 20]], 2.0)],
)
def test_a_value_reaches_only_the_floes_near_its_location(scenario, position, half_width):
    def first(state):
        return state.position.reshape(30, -1)[:, :1]

    def moves(locations):
        ensemble = still(scenario, position, 0.1, localisation=half_width)
        ensemble.update([np.ravel(position)[0] + 0.1], 1e-3, first, locations)
        return (ensemble.mean.position - position).reshape(2, -1)[:, 0]

    np.testing.assert_allclose(moves(position[:1]), [0.1, 0], atol=1e-3)
    np.testing.assert_allclose(moves(position[1:]), [0, 0.1], atol=1e-3)
    np.testing.assert_allclose(moves(None), [0.1, 0.1], atol=1e-3)


def test_one_update_is_the_kalman_filters():
    ensemble = still(Scenario(n_floes=1, length=100.0), [50.0], 1.0, inflation=1)
    variance = ensemble.spread.position[0] ** 2
    found = ensemble.update([51.0], 0.5)
    assert found.innovation == pytest.approx([1.0])
    assert found.expected == pytest.approx([np.sqrt(variance + 0.25)])
    assert ensemble.mean.position == pytest.approx([50 + variance / (variance + 0.25)])
    assert ensemble.spread.position**2 == pytest.approx([1 / (1 / variance + 4)])


def test_a_wild_value_of_an_operator_is_held_back_until_it_comes_again():
    ensemble = still(Scenario(n_floes=2, length=100.0), [20.0, 80], 0.1, inflation=1)
    values = np.ma.array([20.0, 85, 0, 0], mask=[0, 0, 0, 1])
    assert ensemble.update(values, 0.1, with_velocities).rejected.tolist() == [0, 1, 0, 0]
    assert ensemble.mean.position == pytest.approx([20, 80])
    assert not ensemble.update(values, 0.1, with_velocities).rejected.any()
    assert ensemble.mean.position[1] > 81


def test_parts_of_steps_add_up():
    start = State(np.full((2, 1), 10.0), np.full((2, 1), 100.0))
    ensemble = EnsembleFilter(make_vector_env({"n_floes": 1}, 2), start, model_noise=0)
    for steps in (0.3, 0.3, 10.55, 0.6):
        ensemble.predict(steps)
    assert ensemble.mean.position == pytest.approx([10 + 100 * 11.75e-4])


def test_a_floe_at_nan_enters_through_an_open_edge_with_its_first_sighting():
    sea = TORUS.replace(periodic=False, edges="open")
    ensemble = still(sea, [[5.0, 5], [np.nan] * 2], 0.1)
    ensemble.predict(5)
    assert np.isnan(ensemble.mean.position).tolist() == [[False] * 2, [True] * 2]
    ensemble.update([5, 5, 30, 30], 0.1)
    ensemble.predict(5)
    np.testing.assert_allclose(ensemble.mean.position, [[5, 5], [30, 30]], atol=0.05)
    assert (ensemble.spread.velocity[1] > 1).all()


@pytest.mark.parametrize("scheme", [etkf, enkf])
def test_a_function_may_stand_for_a_named_filter(scheme):
    def mine(*problem, **options):
        return scheme(*problem, **options)

    named, given = (assimilate(filter=each, **SHORT) for each in (scheme.__name__, mine))
    np.testing.assert_allclose(given.filtered.position, named.filtered.position, atol=1e-6)
    assert given.summary()["filter"] == "mine"


def test_a_serial_filter_may_ask_the_operator_about_its_own_members():
    def serial(ensemble, observation, operator, noise):
        for k, (value, error) in enumerate(zip(observation, noise, strict=True)):
            ensemble = etkf(ensemble, value, lambda now, k=k: operator(now)[:, [k]], error)
        return ensemble

    means = []
    for scheme in ("etkf", serial):
        ensemble = still(
            Scenario(n_floes=2, length=100.0), [20.0, 80], 0.1, filter=scheme, localisation="off"
        )
        ensemble.update([20.1, 80.2], 0.1)
        means.append(ensemble.mean.position)
    np.testing.assert_allclose(*means, atol=1e-9)
    with pytest.raises(FloeError, match="cannot be localised"):
        followed(filter=serial, localisation=2)


def test_a_twin_takes_an_operator_of_any_size(tmp_path):
    def observe(state):
        return with_velocities(state)

    observe.locations = lambda mean: np.tile(mean.position, 2)
    given = SHORT | {"missing": 0.2, "smooth": True, "baselines": True, "plot": tmp_path / "a.png"}
    result = assimilate(LINE, operator=observe, model_noise=1.0, **given)
    assert result.innovations.shape == (1, 10, 12)
    found = result.summary()
    assert found["smoother"]["rmse"] < found["rmse"] < 0.3 * found["baselines"]["free_run"]["rmse"]


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda f: f.update([1.0], 0.1), r"positions have \(2,\)"),
        (lambda f: f.update([20, np.inf], 0.1), "finite"),
        (lambda f: f.update([20, 80], 0), "above zero"),
        (lambda f: f.update([20, 80], [1, 1, 1]), "noise has shape"),
        (lambda f: f.update(["a", "b"], 1), "must be numbers"),
        (lambda f: f.update([20, 80], 1, None, [20, 80]), "own locations"),
        (lambda f: f.update([20], 1, lambda s: s.position[0]), "a row for each"),
        (lambda f: f.update([20, 80], 1, lambda s: s.position, [1, 2, 3]), "locations has shape"),
        (lambda f: f.update([20, 80], 1, lambda s: s.position * np.nan), "returned NaN"),
        (lambda f: f.update([20, 80], 1, np.eye(2)), "must be a function"),
        (lambda f: f.predict(-1), "from 0 to"),
        (lambda f: EnsembleFilter(make_vector_env(LINE, 4), f.state), r"Give \(4, 6\)"),
        (lambda f: assimilate(filter=lambda a: a), "cannot be called"),
        (lambda f: assimilate(filter=lambda a, *_: a[1:], **SHORT), "returned shape"),
    ],
)
def test_bad_input_is_refused_and_changes_nothing(call, cause):
    ensemble = still(Scenario(n_floes=2, length=100.0), [20.0, 80], 0.1)
    before = ensemble.state.copy()
    with pytest.raises(FloeError, match=cause):
        call(ensemble)
    np.testing.assert_array_equal(ensemble.state.position, before.position)


ZONE = {"n_floes": 60, "length": 10e3, "width": 10e3, "radius_range": (250.0, 1500.0)}


def test_the_error_of_long_steps_is_in_the_spread_or_else_there_is_a_warning():
    zone = load_scenario("marginal-ice-zone", current={"eddy_speed": 0.2, "eddy_size": 5e3}, **ZONE)
    twin = {"backend": "rigid", "members": 20, "steps": 3600, "every": 300, "baselines": False}
    allowed = assimilate(zone, obs_noise=15, **twin).summary()
    with pytest.warns(FloeWarning, match="too narrow"):
        ignored = assimilate(zone, obs_noise=15, inflation=1, **twin).summary()
    assert ignored["spread_too_narrow"]
    assert ignored["spread_over_error"] < 0.7 < allowed["spread_over_error"] < 1.4
    assert allowed["rmse"] < ignored["rmse"]


def test_long_steps_get_more_model_noise_between_outlines_than_between_disks():
    sea = {"n_floes": 4, "length": 8e3, "width": 8e3, "radius_range": (500.0, 500.1)}
    sea["current"] = (0.0, 0.0)
    traits = Traits(own_contact_law=True, follows_scenario=True)
    velocity = np.random.default_rng(0).normal(size=(5, 4, 2))
    disks, outlines = (
        SurrogateError(load_scenario("marginal-ice-zone", shape=shape, **sea), traits, adapts=True)
        for shape in ("disk", "natural")
    )
    assert outlines.noise(velocity) > 2 * disks.noise(velocity) > 0


class Coasting:
    """A surrogate that knows nothing of the random pushes that the true floes get."""

    def advance(self, state, n_steps):
        return replace(state, position=state.position + n_steps * 0.01 * state.velocity)


@pytest.mark.parametrize("push", [0.002, 0.02])
def test_an_error_far_below_the_noise_is_found_from_the_innovations(push):
    far_apart = Scenario(n_floes=60, length=6e4, youngs_modulus=100.0, dt=0.01)

    def run(**options):
        rng, env = np.random.default_rng(1), make_vector_env(far_apart, 40, backend=Coasting())
        position, velocity = np.linspace(500, 59_500, 60), rng.normal(size=60)
        start = State(position[None], velocity[None]).repeat(40)
        ensemble = EnsembleFilter(env, start, model_noise=0.002, localisation=0.4, **options)
        for _ in range(80):
            velocity = velocity + push * np.sqrt(10) * rng.normal(size=60)
            position = position + 0.1 * velocity
            ensemble.predict(10)
            found = ensemble.update(rng.normal(position, 1.0), 1.0)
        return ensemble.spread.position.mean() / (ensemble.mean.position - position).std(), found

    ratio, found = run()
    assert 0.7 < ratio < 1.4
    assert np.hypot(found.surrogate_noise, 0.002) == pytest.approx(push, rel=0.6)
    if push > 0.002:
        with pytest.warns(FloeWarning, match="too narrow"):
            assert run(inflation=1)[0] < 0.4


def test_a_row_of_values_shares_one_location():
    position = np.array([[5.0, 5], [20, 20]])
    ensemble = still(TORUS, position, 0.1, localisation=2.0)
    values = position + np.array([[0.1], [-0.1]])
    ensemble.update(values, 1e-3, lambda state: state.position, position)
    np.testing.assert_allclose(ensemble.mean.position, values, atol=1e-3)
