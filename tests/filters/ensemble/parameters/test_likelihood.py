"""Friction and drag, which whole runs of the filter tell."""

import numpy as np
import pytest

from filters import assimilate
from filters.ensemble.parameters.posterior import ParameterPosterior
from filters.problems.priors import Prior
from floe_env import FloeError, Scenario2D, State, Trajectory, simulate

SEA = Scenario2D(
    n_floes=1, length=1e5, width=1e5, radius=400.0, density=934.0, youngs_modulus=1e5, dt=15.0
).replace(speed=(0, 0.1), wind=(8.0, 2.0))
QUICK = {"members": 12, "baselines": False}


def test_water_drag_is_found_and_a_lone_floes_friction_is_not():
    start = SEA.check_start(State(np.array([[[3e4, 3e4]]]), np.zeros((1, 1, 2))))
    truth = simulate("dem", SEA.replace(water_drag=0.008), start, 600, every=60)
    seen = truth.position + 5 * np.random.default_rng(0).normal(size=truth.position.shape)
    given = {"obs_noise": 5, "model_noise": 1e-4, "prior": {"water_drag": (1e-3, 2e-2)}} | QUICK
    found = assimilate(
        SEA, observations=Trajectory(truth.time, seen), estimate="water_drag,friction", **given
    ).summary()
    drag = found["water_drag"]
    assert drag["constrained"]
    assert abs(drag["mean"] - 0.008) < 3 * drag["std"] < 0.001
    assert not found["friction"]["constrained"]
    assert found["priors"]["water_drag"] == [1e-3, 2e-2]


def test_friction_is_found_from_glancing_collisions():
    table = {"n_floes": 6, "length": 0.4, "width": 0.4, "radius": 0.04, "mass": 0.03}
    table |= {"youngs_modulus": 1e4, "dt": 4e-4, "speed": (0.2, 0.6), "friction": 0.1}
    given = {"steps": 1200, "every": 100, "obs_noise": 3e-4} | QUICK
    found = assimilate(table, estimate="friction", **given).summary()["friction"]
    assert abs(found["mean"] - 0.1) < 3 * found["std"] < 0.06


def test_evidence_that_disagrees_widens_the_posterior():
    def spread(centres):
        def surprises(value):
            return 0.5 * ((value - np.array(centres)) / 0.02) ** 2

        found = ParameterPosterior.search(Prior("friction", 0, 1), surprises, np.arange(4), [], 18)
        return found.values(200).std()

    assert spread([0.4] * 4) == pytest.approx(0.01, rel=0.15)
    assert spread([0.3, 0.5] * 2) == pytest.approx(0.05, rel=0.15)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"estimate": "fricton"}, "friction"),
        ({"prior": (0.2, 1)}, "prior needs estimate"),
        ({"estimate": "friction", "prior": {"restitution": (0.2, 1)}}, "add it to estimate"),
        ({"estimate": "friction,water_drag", "prior": (0.2, 1)}, "whose prior"),
        ({"estimate": "restitution", "prior": (0.9, 1.2)}, "low < high ≤ 1"),
    ],
)
def test_bad_estimates_and_priors_are_refused(options, cause):
    with pytest.raises(FloeError, match=cause):
        assimilate(SEA, **options)
