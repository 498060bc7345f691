"""What goes wrong with buoys: shared clocks, wild fixes, frozen receivers, slips and fast ice."""

import made_up_ice
import numpy as np
import pandas as pd
import pytest
from made_up_ice import HOUR, as_table
from scipy.interpolate import CubicSpline

from filters import track
from floe_env.ocean.projection import projection_of, suited_crs

CRS = suited_crs(*made_up_ice.CENTRE)


def fixes(places, error=3.0, every=1, **options):
    """A table from (hours, buoys) complex positions."""
    hour, floe = np.indices(places.shape)[:, ::every].reshape(2, -1)
    noise = np.random.default_rng(0).normal(0, error, (len(hour), 2)) @ [1, 1j]
    return as_table(places[hour, floe] + noise, 3 * hour, floe, **options)


def run(table, **options):
    """The result, and its (times, buoys) complex positions and velocities."""
    result = track(table, crs=CRS, **options)
    return result, *(
        each[0] @ [1, 1j] for each in (result.estimate.position, result.estimate.velocity)
    )


def meandering(hours, buoys=1):
    """Smooth drift with a tide, of buoys 10 km apart."""
    hour = np.arange(hours)[:, None]
    tide = 400 * np.exp(-2j * np.pi * hour / 12.42) + 300 * np.exp(2j * np.pi * hour / 23.93)
    wander = 300 * hour + 4e3j * np.sin(hour / 17) + 1e3 * np.cos(hour / 5.3)
    return 10e3 * np.exp(2j * np.arange(buoys)) + tide + wander * (1 + 0.01 * np.arange(buoys))


def test_buoys_on_one_clock_get_no_image_shift_and_beat_a_spline():
    truth = meandering(121, 5)
    result, position, _ = run(fixes(truth, every=4), smooth=True, clock="1h")
    assert result.summary()["scales"]["image_shift"] == 0
    miss, hour = np.abs(position - truth), np.arange(121)
    spline = np.abs(CubicSpline(hour[::4], truth[::4])(hour) - truth)
    assert miss[::4].max() < 30
    assert miss[hour % 4 > 0].mean() < spline[hour % 4 > 0].mean()


@pytest.mark.parametrize("wild", [[30, 31], [30, 31, 32, 33, 34], [0, 1], [58, 59]])
def test_a_run_of_wild_fixes_is_refused_wherever_it_is(wild):
    truth = meandering(60)
    given = truth.copy()
    given[wild] += 80e3j
    result, position, _ = run(fixes(given), smooth=True)
    assert [row["time"] / HOUR for row in result.summary()["rejected"]] == wild
    assert not result.summary()["jumps"]
    assert np.abs(position - truth).max() < 1e3
    # The filter may follow such a run for a while, but is never sure of it.
    filtered = result.filtered
    miss = np.abs(filtered.position[0, :, 0] @ [1, 1j] - truth[:, 0])
    assert wild[0] == 0 or (miss < 5 * filtered.position_spread[0, :, 0, 0])[wild[:2]].all()


def test_a_frozen_receiver_leaves_a_gap():
    truth, table = meandering(90), fixes(meandering(90))
    table.loc[31:59, ["lon", "lat"]] = table.loc[30, ["lon", "lat"]].to_numpy(float)
    result, position, _ = run(table, smooth=True)
    listed = result.summary()["rejected"]
    assert [row["time"] / HOUR for row in listed if row["frozen"]] == list(range(31, 60))
    assert len(listed) == 29 and not result.diverged
    assert (np.abs(position - truth) < 4 * result.estimate.position_spread[0, ..., 0]).all()
    assert result.estimate.position_spread[0, 45, 0, 0] > 200
    assert "frozen receiver" in result.tables()[-1].rows[0]


def test_rounded_fixes_and_a_real_halt_are_no_frozen_receiver():
    slow = fixes(0.05 * meandering(90)).round({"lon": 2, "lat": 3})
    halted = meandering(60)[np.r_[0:30, [30] * 30, 30:60]]
    for table in (slow, fixes(halted, error=0.0)):
        assert table.duplicated(["lon", "lat"]).sum() > 20
        assert not any(row["frozen"] for row in track(table).summary()["rejected"])


@pytest.mark.parametrize("smooth", [False, True])
def test_buoys_that_slip_together_are_believed_and_show_it_in_their_velocity(smooth):
    slipping = meandering(1, 10)[0].real > 1e3
    truth = meandering(80, 10) + slipping * 700 * np.clip(np.arange(80) - 50, 0, 3)[:, None]
    result, position, velocity = run(fixes(truth), smooth=smooth)
    assert not result.summary()["rejected"]
    assert np.abs(position - truth).max() < 0.03 * 2100
    moved = HOUR * velocity[46:58].sum(axis=0)
    assert (moved[slipping].mean() - moved[~slipping].mean()).real == pytest.approx(2100, rel=0.15)


def test_one_buoy_that_slips_and_goes_on_is_believed_in_the_end():
    truth = meandering(80) + 1500 * np.clip(np.arange(80) - 50, 0, 6)[:, None]
    result, position, _ = run(fixes(truth), smooth=True)
    assert not result.summary()["rejected"]
    assert np.abs(position - truth).max() < 20


def test_ice_that_breaks_out_is_no_longer_taken_as_fast():
    # It speeds up so gently that no one fix is far from the last.
    moving = (
        np.cumsum(np.minimum(4.0 * np.arange(120), 400))[:, None]
        * np.exp(np.arange(120) / 90j)[:, None]
    )
    truth = np.vstack([np.zeros((400, 1)), moving])
    fast, position, _ = run(fixes(truth[:300]), forecast="24h")
    assert fast.summary()["landfast_forecasts"] == [0] and abs(position[-1, 0]) < 500
    assert "stay fast to the coast" in fast.tables()[0].note
    assert fast.estimate.position_spread[0, -1, 0, 0] > 1e3

    loose, position, _ = run(fixes(truth[:-48]), forecast="24h")
    assert not loose.summary()["landfast_forecasts"] and loose.summary()["held_floes"] == 1
    miss, spread = abs(position[-1, 0] - truth[-25, 0]), loose.estimate.position_spread[0, -1, 0, 0]
    assert miss < min(3 * spread, 0.6 * abs(truth[-25, 0] - truth[-49, 0]))


def test_each_region_is_estimated_as_if_it_were_alone():
    rng = np.random.default_rng(0)
    calm = fixes(0.1 * meandering(60, 2), centre=(-150.0, 80.0))
    windy = made_up_ice.buoy(rng, 4, centre=(30.0, 82.0))
    stray = fixes(meandering(3), centre=(60.0, 80.0)).assign(floe="stray")
    whole = track(pd.concat([calm.astype({"floe": str}), windy, stray]), crs="EPSG:3413")
    regions = whole.summary()["regions"]
    assert [region["floes"] for region in regions] == [2, 2]
    assert [round(region["lon"] / 10) for region in regions] == [-15, 3]
    assert regions[0]["wind_response"] is None and regions[1]["wind_response"]["factor"] > 0.01

    alone = track(calm, crs="EPSG:3413")
    assert regions[0]["scales"] == pytest.approx(alone.summary()["scales"], rel=1e-6)
    rows = whole.estimate.sightings()
    np.testing.assert_allclose(rows.position[rows.floe < 2], alone.estimate.sightings().position)
    points = projection_of("EPSG:3413").to_plane([-150, 30, 120], [80, 82, 80])
    assert np.isfinite(whole.flow(points, "2024-04-02")[:, 0]).tolist() == [True, True, False]


def test_a_chain_of_buoys_across_the_arctic_is_cut_where_it_is_thinnest():
    starts = 150e3 * np.r_[0:7, 7.2:14] - 1e6
    table = fixes(starts + meandering(8), centre=(0.0, 90.0))
    assert [region["floes"] for region in track(table).summary()["regions"]] == [7, 7]
