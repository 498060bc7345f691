"""Restitution from laboratory films, whose collisions are made here by formula."""

import numpy as np
import pandas as pd
import pytest

from filters import assimilate
from floe_env import Trajectory

TRACK = {"n_floes": 2, "length": 4.0, "radius": 0.05, "mass": 0.3, "restitution": 0.5}
TRACK |= {"youngs_modulus": 1e5, "dt": 5e-4}
GIVEN = {"obs_noise": 1e-3, "model_noise": 2e-3, "members": 40, "baselines": False}
GIVEN |= {"estimate": "restitution"}
TIME = np.arange(50) / 25


def film(gap, time=TIME, centre=2.0):
    noise = 1e-3 * np.random.default_rng(4).normal(size=(2, len(time)))
    half = 0.05 + gap / 2
    return pd.DataFrame({"t": time, "a": centre - half + noise[0], "b": centre + half + noise[1]})


def rebound(restitution, softness=1e-3):
    return 0.4 * (
        (1 + restitution) * softness * np.logaddexp(0, (TIME - 1.01) / softness) - TIME + 1.01
    )


def found(table, scenario=TRACK, **options):
    return assimilate(scenario, observations=table, **GIVEN | options).summary()


@pytest.mark.parametrize(("true", "softness", "offset"), [(0.95, 0.04, -0.02), (0.35, 1e-3, 0.01)])
def test_one_collision_is_enough_whatever_the_bumper_and_the_scenario(true, softness, offset):
    table = film(rebound(true, softness) + offset)
    table.loc[19, "a"] -= 0.2
    summary = found(table)
    estimate, (collision,) = summary["restitution"], summary["collisions"]
    assert estimate["constrained"]
    assert abs(estimate["mean"] - true) < 3 * estimate["std"] < 0.06
    assert collision["floes"] == ["a", "b"]
    assert collision["time"] == pytest.approx(1.01, abs=0.01)


def test_a_rebound_from_a_wall_counts():
    table = film(2 * rebound(0.7), centre=0.1 + 2 * rebound(0.7)).assign(b=3.0)
    summary = found(table)
    assert summary["collisions"][0]["floes"] == ["a", "boundary"]
    assert summary["restitution"]["mean"] == pytest.approx(0.7, abs=0.03)


def test_a_glancing_collision_in_a_plane_is_read_along_the_line_of_centres():
    since = TIME[:, None] - 1.02
    normal, tangent = np.array([[0.8, 0.6], [-0.6, 0.8]])
    apart = normal * (0.1 + np.where(since < 0, -0.2, 0.12) * since) + tangent * 0.4 * since
    position = np.stack([-apart / 2, apart / 2], axis=1)[None]
    position += 2e-4 * np.random.default_rng(0).normal(size=position.shape)
    table = TRACK | {"width": 4.0, "origin": (-2, -2)}
    summary = found(Trajectory(TIME, position), table, members=20)
    assert summary["restitution"]["mean"] == pytest.approx(0.6, abs=0.02)


@pytest.mark.filterwarnings("ignore:The filter diverged")
def test_floes_that_waves_bring_close_have_no_restitution_to_report():
    time = np.arange(120) / 25
    table = film(0.03 + 0.02 * np.cos(4 * time), time, 2 + 0.03 * np.sin(4 * time))
    result = assimilate(TRACK, observations=table, **GIVEN)
    assert not result.summary()["restitution"]["constrained"]
    assert result.tables()[-1].rows[0][1] == "not constrained"


def test_tracks_with_no_collision_leave_the_prior_as_it_was():
    estimate = found(film(0.5 + 0.1 * TIME)[:20], prior={"restitution": (0.4, 0.8)})["restitution"]
    assert not estimate["constrained"]
    assert estimate["interval"] == pytest.approx([0.41, 0.79], abs=0.01)


def test_filtered_tracks_do_not_know_the_restitution_that_later_sightings_show():
    def filtered(restitution):
        table = film(rebound(0.9))
        table.loc[26:, ["a", "b"]] = film(rebound(restitution)).loc[26:, ["a", "b"]]
        table.loc[26:29, ["a", "b"]] = np.nan
        result = assimilate(TRACK, observations=table, smooth=True, **GIVEN)
        return [np.diff(e.velocity[0, 28])[0] for e in (result.filtered, result.smoothed)]

    (early, late), (other_early, other_late) = filtered(0.9), filtered(0.2)
    assert early == pytest.approx(other_early, abs=0.01)
    assert (late, other_late) == pytest.approx((0.36, 0.08), abs=0.06)


def test_the_shipped_wave_tank_gives_its_restitution():
    given = GIVEN | {"members": 20, "model_noise": 3e-3}
    summary = assimilate("tank", observations="tank", **given).summary()
    assert summary["restitution"]["mean"] == pytest.approx(0.7, abs=0.04)
    assert [row["time"] for row in summary["rejected"]] == [3.0]
