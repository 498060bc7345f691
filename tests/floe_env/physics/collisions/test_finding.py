from dataclasses import replace

import numpy as np
import pytest
import shapely

from floe_env import FloeError, Scenario, Scenario2D, Trajectory, random_starts, simulate
from floe_env.physics.collisions.finding import find_collisions
from floe_env.physics.collisions.measured import Verdict, judge
from surrogates.models.collisions import ImpulseFit

TIME = np.arange(100) / 100
PAIR = Scenario(n_floes=2, length=4.0, radius=0.1, mass=1.0)


def bounces(*runs):
    """Floes that meet at time 0.504: for each, its place then, and its speed before and after."""
    since = TIME[:, None] - 0.504
    place, before, after = np.moveaxis(runs, 2, 0)[:, :, None]
    position = place + since * np.where(since < 0, before, after)
    return Trajectory(TIME, position + np.random.default_rng(0).normal(0, 1e-4, position.shape))


CLEAN = [(1.9, 1.0, 0.15), (2.1, 0.0, 0.85)]


def used(findings):
    return [event for event in findings.events if event.verdict is Verdict.USED]


def test_collisions_are_found_when_they_happened_and_measured_within_their_errors(table):
    tracks, scenario, truth = table
    findings = find_collisions(tracks, scenario)
    collisions, errors = findings.collisions, []
    assert len(collisions) > 0.6 * len(truth)
    for event, closing in zip(used(findings), collisions.closing, strict=True):
        same = [true for true in truth if (true[0], true[2]) == (event.run, event.floes)]
        _, time, _, true_closing = min(same, key=lambda true: abs(true[1] - event.time))
        assert event.time == pytest.approx(time, abs=0.005)
        errors.append(closing - true_closing)
    assert 0.5 < np.median(np.abs(errors) / collisions.before[:, 0] ** 0.5) / 0.674 < 1.6


def tangential_law(tracks, scenario):
    findings = find_collisions(tracks, scenario)
    walls = findings.collisions.select(findings.collisions.wall)
    return ImpulseFit(walls).material, " ".join(findings.notes)


ANGLES = {
    "": lambda angle: np.unwrap(angle, axis=1),
    "degrees": lambda angle: np.degrees(angle) % 360,
    "clockwise": lambda angle: -angle % np.pi,
}


@pytest.mark.parametrize("note", ANGLES)
def test_angles_may_wrap_or_not_and_be_in_degrees_or_clockwise(table, note):
    tracks, scenario, _ = table
    material, notes = tangential_law(replace(tracks, angle=ANGLES[note](tracks.angle)), scenario)
    assert material == pytest.approx((0.6, 0.4, 0.2), abs=0.02)
    assert note in notes
    assert bool(note) == bool(notes)


def test_without_angles_restitution_is_still_measured_and_the_report_says_what_is_not(table):
    tracks, scenario, _ = table
    material, notes = tangential_law(replace(tracks, angle=None), scenario)
    assert material.restitution == pytest.approx(0.6, abs=0.01)
    assert "no angles" in notes


def test_units_do_not_matter(table):
    tracks, scenario, _ = table
    tracks = Trajectory(tracks.time, tracks.position[:2], angle=tracks.angle[:2])
    other = replace(tracks, time=tracks.time * 128, position=tracks.position * 1024)
    large = scenario.replace(radius=scenario.radii * 1024, length=512, width=409.6)
    first, second = find_collisions(tracks, scenario), find_collisions(other, large)
    np.testing.assert_allclose(second.collisions.closing, 8 * first.collisions.closing, rtol=1e-4)


def lost_marker():
    tracks = bounces(CLEAN, CLEAN)
    tracks.position[1, 44:57, 0] = np.nan
    return tracks


def cut_off():
    tracks = bounces(CLEAN, CLEAN)
    tracks.position[1, 53:] = np.nan
    return tracks


FAULTS = {
    Verdict.JOLT: lambda: bounces(CLEAN, [(1.0, -1.0, 0.7), (3.0, 0.1, 0.1)]),
    Verdict.UNBALANCED: lambda: bounces(CLEAN, [(1.9, 1.0, -0.6), (2.1, 0.0, 0.1)]),
    Verdict.ENERGETIC: lambda: bounces(CLEAN, [(1.9, 1.0, -0.3), (2.1, 0.0, 1.3)]),
    Verdict.LOST: lost_marker,
    Verdict.CUT_OFF: cut_off,
}


@pytest.mark.parametrize("verdict", FAULTS, ids=lambda verdict: verdict.name)
def test_what_is_no_clean_collision_is_left_out_and_listed(verdict):
    findings = find_collisions(FAULTS[verdict](), PAIR)
    assert {(event.run, event.verdict) for event in findings.events} == {
        (0, Verdict.USED),
        (1, verdict),
    }
    assert findings.collisions.restitution == pytest.approx([0.7], abs=0.005)


def test_three_bodies_at_once_are_left_out():
    squeezed = [(1.9, 1.0, -0.5), (2.1, 0.0, 0.0), (2.3, -1.0, 0.5)]
    findings = find_collisions(bounces([*CLEAN, (3.5, 0, 0)], squeezed), PAIR.replace(n_floes=3))
    assert [event.verdict for event in findings.events] == [Verdict.USED, *[Verdict.CROWDED] * 2]


def test_a_wild_value_and_dropped_frames_do_not_move_a_measurement():
    tracks = bounces(CLEAN)
    tracks.position[0, 46, 0] += 0.3
    tracks.position[0, [40, 41, 50, 55], 1] = np.nan
    findings = find_collisions(tracks, PAIR)
    assert findings.collisions.restitution == pytest.approx([0.7], abs=0.003)
    assert "Dropped 1 " in findings.notes[0]


def test_floes_that_stick_together_have_collided():
    findings = find_collisions(bounces([(1.9, 1.0, 0.5), (2.1, 0.0, 0.5)]), PAIR)
    assert findings.collisions.restitution == pytest.approx([0.0], abs=0.005)


def test_a_collision_that_is_measured_far_worse_than_the_rest_is_left_out():
    collisions = find_collisions(bounces(*[CLEAN] * 4), PAIR).collisions
    collisions.after[1:3, 0] = 0.02**2, 0.1**2
    assert judge(collisions.select([0, 0, 1, 2, 3]))[2:4] == [Verdict.USED, Verdict.VAGUE]


def test_glancing_blows_are_measured_within_their_errors():
    since = TIME[:, None, None] - np.linspace(0.5, 0.51, 20)[:, None, None, None]
    velocity = np.where(since < 0, [[0.2, 1.0], [0, 0]], [[0.03, 1.0], [0.17, 0]])
    position = [[1.9, 2.0], [2.1, 2.0]] + since * velocity
    position += np.random.default_rng(0).normal(0, 2e-4, position.shape)
    scenario = Scenario2D(n_floes=2, length=4.0, width=4.0, radius=0.1)
    collisions = find_collisions(Trajectory(TIME, position), scenario).collisions
    assert len(collisions) > 15
    assert np.std(collisions.restitution) < 0.035
    assert np.std((collisions.restitution - 0.7) / collisions.restitution_error) < 1.6


def test_a_collision_across_a_periodic_edge_is_found():
    along = bounces(CLEAN).position + 2.0
    position = np.stack([along % 4.0, np.ones_like(along)], axis=3)
    scenario = Scenario2D(n_floes=2, length=4.0, width=4.0, radius=0.1, periodic=True)
    findings = find_collisions(Trajectory(TIME, position), scenario)
    assert findings.collisions.restitution == pytest.approx([0.7], abs=0.005)


@pytest.mark.parametrize(("dt", "noise"), [(1e-4, 0.0), (1e-4, 1e-3), (1e-5, 0.0), (1e-5, 3e-4)])
def test_a_soft_contact_of_many_frames_is_left_out_of_the_fits(dt, noise):
    pack = Scenario(n_floes=3, length=20.0, restitution=0.6, dt=dt)
    tracks = simulate("dem", pack, random_starts(pack, 3, seed=0), round(0.06 / dt), 1)
    position = tracks.position + np.random.default_rng(0).normal(0, noise, tracks.position.shape)
    collisions = find_collisions(Trajectory(tracks.time, position), pack).collisions
    assert len(collisions) >= 8
    assert collisions.restitution == pytest.approx(0.6, abs=0.03)


def test_waves_and_drag_do_not_bias_restitution(made_up, record):
    options = {"rate": 25.0, "noise": 2e-4, "speed": (0, 0.1), "restitution": lambda _: 0.65}
    tracks, scenario, _ = record(made_up["TANK"], 1, 700, push=made_up["waves"], **options)
    collisions = find_collisions(tracks, scenario).collisions
    assert len(collisions) > 10
    assert ImpulseFit(collisions).material.restitution == pytest.approx(0.65, abs=0.03)


@pytest.mark.parametrize(
    ("scenario", "cause"),
    [
        (PAIR.replace(mass=[1.0, 2.0]), r"were (1|0\.99\d) times as heavy"),
        (PAIR.replace(radius=0.05), "radius"),
    ],
)
def test_a_scenario_that_contradicts_the_tracks_is_refused(scenario, cause):
    with pytest.raises(FloeError, match=cause):
        find_collisions(bounces(CLEAN, CLEAN), scenario)


def test_a_rebound_from_a_coast_is_found(tmp_path):
    since = TIME[:, None] - 0.504
    position = [2.9, 2.0] + since * np.where(since < 0, [1.0, 0.2], [-0.6, 0.2])
    position += np.random.default_rng(0).normal(0, 1e-4, position.shape)
    land = tmp_path / "land.geojson"
    land.write_text(shapely.to_geojson(shapely.box(3.0, -1.0, 5.0, 5.0)))
    scenario = Scenario2D(n_floes=1, length=4.0, width=4.0, radius=0.1, coast=land)
    collisions = find_collisions(Trajectory(TIME, position[None, :, None]), scenario).collisions
    assert collisions.wall.all()
    assert collisions.restitution == pytest.approx([0.6], abs=0.01)
