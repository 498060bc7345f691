"""Geographic tracks through ``track``, on made-up ice whose truth is known."""

import json

import made_up_ice
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from made_up_ice import DAY, HOUR, START, as_table

from filters import assimilate, track
from floe_env import FloeError, FloeWarning, load_scenario, read_tracks, use_threads
from floe_env.envs import FloeVectorEnv, make_vector_env
from floe_env.ocean.projection import projection_of


def table_of(tracks):
    rows = tracks.sightings()
    lon, lat = projection_of(tracks.crs).to_degrees(rows.position)
    date = pd.Timestamp(tracks.start_date) + pd.to_timedelta(rows.time.round(), unit="s")
    found = {"date": date, "floe": np.array(tracks.names)[rows.floe], "lon": lon, "lat": lat}
    return pd.DataFrame(found | {"spread": rows.position_spread[:, 0]})


def misses(tracks, truth):
    """The rows that both have, with the distance between them."""
    both = truth.dropna().merge(table_of(tracks), on=["date", "floe"])
    plane = projection_of(tracks.crs)
    apart = plane.to_plane(both.lon_x, both.lat_x) - plane.to_plane(both.lon_y, both.lat_y)
    return both.assign(miss=np.hypot(*apart.T))


def straight(velocities, starts, hours, **columns):
    """Floes on straight lines, seen each hour."""
    hour, floe = np.indices((hours + 1, len(starts))).reshape(2, -1)
    place = np.array(starts)[floe] + np.array(velocities)[floe] * hour * HOUR + 0j
    return as_table(place, 3 * hour, np.array(list("abcdef"))[floe], **columns)


@pytest.fixture(scope="module")
def season():
    seen, truth = made_up_ice.satellite(np.random.default_rng(1), floes=70, days=9, side=70e3)
    spike = seen.index[seen.floe == seen.floe.mode()[0]][5]
    seen.loc[spike, "lat"] += 0.5
    result = track(seen, smooth=True, hold_out=0.2)
    return seen, truth, seen.loc[spike], result


def test_hidden_floes_are_found_from_their_neighbours_with_honest_spreads(season):
    seen, truth, _, result = season
    hidden = truth.merge(seen[["date", "floe"]], how="left", indicator=True).query(
        "_merge != 'both'"
    )
    filtered, smoothed = (misses(each, hidden) for each in (result.filtered, result.smoothed))
    assert len(filtered) > 40
    # These floes move 8 km a day.
    assert smoothed.miss.mean() < 0.75 * filtered.miss.mean() < 1500
    for found in (filtered, smoothed):
        assert 0.75 < np.mean(found.miss**2 < 4.605 * found.spread**2) < 0.99
    assert not result.diverged


def test_a_floe_has_rows_from_its_first_sighting_to_its_last_alone(season):
    seen, _, _, result = season
    spans = [
        table.groupby("floe").date.agg(["min", "max"])
        for table in (seen, table_of(result.estimate))
    ]
    assert (spans[0] == spans[1]).all().all()


def test_a_spike_is_refused_listed_and_estimated_over(season):
    _, truth, spike, result = season
    listed = result.summary()["rejected"]
    assert [(row["floe"], row["date"]) for row in listed] == [(spike.floe, spike.date.isoformat())]
    assert listed[0]["miss"] == pytest.approx(55e3, rel=0.1)
    for tracks in (result.filtered, result.smoothed):
        assert misses(tracks, truth).query("floe == @spike.floe").miss.max() < 5e3


def test_hold_out_scores_beside_both_baselines(season):
    seen, _, _, result = season
    found = json.loads(json.dumps(result.summary(), allow_nan=False))["hold_out"]
    assert found["sightings"] == pytest.approx(0.2 * len(seen), abs=2)
    assert 300 < found["error"]["filter"] < 0.6 * found["error"]["persistence"]
    assert 200 < found["error"]["smoother"] < 0.8 * found["error"]["interpolation"]
    assert min(found["coverage"].values()) > 0.75
    assert found["baselines_that_win"] == []


def test_hold_out_says_when_a_baseline_wins():
    result = track(straight([0.1], [0], 60), hold_out=0.3)
    assert "persistence" in result.summary()["hold_out"]["baselines_that_win"]
    assert "Plain persistence does better" in result.tables()[-1].note


def test_the_flow_is_known_near_the_sightings_alone(season):
    *_, result = season
    rows = result.smoothed.sightings()
    rows = rows.select(rows.time == result.smoothed.time[8])
    flow = result.flow(rows.position, rows.time[0])
    assert np.hypot(*(flow - rows.velocity).T).mean() < 0.6 * np.hypot(*rows.velocity.T).mean()
    assert np.isnan(result.flow([[5e6, 0]])).all()


def test_a_true_jump_is_followed_and_listed():
    table = straight([0.1], [0], 40)
    table.loc[20:, "lat"] += 0.3
    result = track(table, smooth=True)
    assert [row["time"] for row in result.summary()["jumps"]] == [result.estimate.time[20]]
    assert not result.summary()["rejected"]
    assert misses(result.smoothed, table).miss.max() < 20
    assert misses(result.filtered, table).miss.drop(20).max() < 20


def test_a_wild_first_fix_is_refused():
    table = straight([0.1], [0], 40)
    wrong = table.copy()
    wrong.loc[0, "lat"] = 60.0
    result = track(wrong, smooth=True)
    assert [row["time"] for row in result.summary()["rejected"]] == [result.estimate.time[0]]
    assert misses(result.smoothed, table).miss.max() < 200


def test_without_smoothing_no_later_sighting_counts(season, monkeypatch):
    seen, _, _, result = season
    monkeypatch.setattr("filters.drift.estimation.fit_scales", lambda *_: result.estimates.scales)
    late = seen.date > START + pd.Timedelta(days=4, hours=12, minutes=30)
    moved = seen.assign(lat=seen.lat + 0.02 * late)
    options = {"crs": result.estimate.crs, "wind": (5.0, 2.0)}
    # The box would otherwise follow the sightings, and with it the rounding of the wind.
    box = {"origin": result.estimate.scenario.corner, "length": 400e3, "width": 400e3}
    first, second = (
        table_of(assimilate(box, observations=each, **options).estimate) for each in (seen, moved)
    )
    early = first.date < seen.date[late].min()
    pd.testing.assert_frame_equal(first[early], second[early], rtol=1e-9)
    assert (first.lat != second.lat)[~early].all()


def test_threads_change_no_bit_and_the_seed_moves_only_the_contacts(season):
    seen, found = season[0][:200], []
    for threads, seed in ((1, 3), (2, 3), (2, 4)):
        with use_threads(threads):
            found.append(track(seen, seed=seed))
    tables = [table_of(each.estimate) for each in found]
    assert tables[0].equals(tables[1])
    assert not tables[0].equals(tables[2])
    assert found[0].summary()["scales"] == found[2].summary()["scales"]


def test_where_nothing_can_touch_no_ensemble_is_run_or_named(tmp_path, monkeypatch):
    monkeypatch.setattr(FloeVectorEnv, "step", None)
    table, out = straight([0.1, 0.1], [0, 90e3j], 12), tmp_path / "out.nc"
    result = assimilate({"radius": 500.0}, observations=table, members=8, seed=5, out=out)
    assert table_of(result.estimate).equals(table_of(track(table).estimate))
    summary, written = result.summary(), read_tracks(out).attributes
    assert summary["method"] == written["method"] == "Gaussian process (kriging)"
    assert summary["members"] is summary["contacts"] is None
    assert not written.keys() & {"filter", "backend", "members"}
    assert "no effect: members, seed." in result.tables()[0].note


def test_the_ensemble_improves_a_forecast_of_floes_that_pile_up_on_a_shore():
    box = {"centre": (-4.0, 78.5), "length": 40e3, "width": 60e3, "edges": "wall", "radius": 2e3}
    sea = load_scenario(box, n_floes=6, current=(0.1, 0.0), dt=300.0)
    start = np.array([(x, y) for x in (2e3, 7e3) for y in (-9e3, 0.0, 9e3)])
    env = make_vector_env(sea, 1, backend="dem", substeps=12, max_episode_steps=None)
    env.reset(options={"position": start, "velocity": np.tile([0.1, 0.0], (6, 1))})
    places = []
    for _ in range(72):
        places.append(env.state.position[0] @ [1, 1j])
        env.step(np.zeros(env.action_space.shape))
    hour, floe = np.indices((72, 6)).reshape(2, -1)
    truth = as_table(np.ravel(places), 3 * hour, np.array(list("abcdef"))[floe])
    seen = truth[(hour <= 20) & (hour % 4 == 0)]

    results = [track(seen, scenario, forecast="51h") for scenario in (None, box)]
    free, pressed = (misses(each.estimate, truth).miss.to_numpy()[-6:].mean() for each in results)
    assert pressed < 0.3 * free and free > 8e3
    moved = results[1].summary()["contacts"]
    assert moved["largest_shift"] == pytest.approx(free, rel=0.3)
    assert 0 < moved["mean_shift"] < moved["largest_shift"]
    assert results[1].estimate.attributes["members"] == 24


@pytest.mark.parametrize("latitude", [85.0, -70.0])
def test_the_response_to_wind_is_learned_and_carries_a_hindcast(latitude):
    response = 0.03 * np.exp(-1j * np.radians(45) * np.sign(latitude))
    whole = made_up_ice.buoy(
        np.random.default_rng(2), 8, centre=(179.9, latitude), response=response
    )
    given = whole.copy()
    given.loc[given.index[-24:], ["lon", "lat"]] = np.nan
    result = track(given)
    found = result.summary()["wind_response"]
    assert found["factor"] == pytest.approx(0.03, abs=0.004)
    assert found["turning"] == pytest.approx(45 * np.sign(latitude), abs=8)
    calm = track(given.drop(columns=["u10", "v10"]))
    with_wind, without = (misses(each.estimate, whole).iloc[-1] for each in (result, calm))
    assert with_wind.miss < min(3e3, 0.5 * without.miss)
    assert with_wind.spread < 0.7 * without.spread
    rows = result.estimate.sightings()
    for noon in (36, 84, 132):
        moved = (rows.position[noon + 12] - rows.position[noon - 12]) / DAY
        flow = result.flow(rows.position[noon], rows.time[noon])
        np.testing.assert_allclose(flow, moved, atol=0.015)


def test_a_forecast_follows_a_wind_file_by_its_dates(tmp_path):
    dates = pd.date_range(START - pd.Timedelta(days=2), periods=24 * 5, freq="h")
    u = np.broadcast_to(10.0 * (dates > START + pd.Timedelta(days=1))[:, None, None], (120, 9, 36))
    axes = {
        "valid_time": dates,
        "latitude": 90 - 2.5 * np.arange(9),
        "longitude": 10.0 * np.arange(36),
    }
    winds = {
        "u10": (list(axes), u, {"units": "m s**-1"}),
        "v10": (list(axes), 0 * u, {"units": "m s**-1"}),
    }
    xr.Dataset(winds, axes).to_netcdf(tmp_path / "wind.nc", engine="h5netcdf")
    result = track(straight([0.0], [0], 0), wind=tmp_path / "wind.nc", forecast="47.5h")
    rows = result.estimate.sightings()
    assert rows.time[-1] - rows.time[0] == 47.5 * HOUR
    moved = (rows.position - rows.position[0]) @ [1, 1j]
    assert abs(moved[rows.time - rows.time[0] <= DAY]).max() < 1
    assert abs(moved[-1]) == pytest.approx(0.02 * 10 * 23 * HOUR, rel=0.1)
    assert -45 < np.angle(moved[-1], deg=True) < -20
    assert (np.diff(rows.position_spread[:, 0]) > 0).all()


def test_a_known_current_carries_a_forecast():
    result = track(straight([0.0], [0], 0), current=(0.0, -0.1), forecast="1d")
    position = result.estimate.sightings().position
    np.testing.assert_allclose(position[-1] - position[0], [0, -8640], atol=30)


@pytest.mark.parametrize("smooth", [False, True])
def test_requests_are_answered_but_before_the_first_sighting_only_by_smoothing(smooth):
    truth = straight([0.1], [0], 30)
    given = truth.copy()
    given.loc[[0, 1, 12, 29, 30], ["lon", "lat"]] = np.nan
    result = track(given, smooth=smooth)
    found = misses(result.estimate, truth).miss
    assert len(found) == 31
    assert found[2:].max() < 100
    assert (found[:2] < 100).all() if smooth else found[:2].isna().all()
    assert ("blank, since" in result.tables()[0].note) != smooth


def test_floes_on_their_own_clocks_cost_no_rows_and_no_accuracy():
    rng = np.random.default_rng(3)
    position = made_up_ice.drift(rng, 18, 6, side=40e3)[0]
    day, floe = np.indices((23, 18)).reshape(2, -1)
    errors = []
    for step in (18 * day, 18 * day + floe):
        table = as_table(position[step, floe], step, np.char.add("f", floe.astype(str)))
        result = track(table, hold_out=0.15)
        assert len(result.estimate.sightings()) == len(table)
        errors.append(result.summary()["hold_out"]["error"]["filter"])
    assert errors[1] < 1.5 * errors[0] < 1500


@pytest.mark.parametrize("scheme", ["etkf", "enkf"])
def test_the_environments_step_stops_floes_that_would_pass_through_each_other(scheme, monkeypatch):
    apart, step = [], FloeVectorEnv.step

    def watched(env, action):
        outcome = step(env, action)
        apart.append(np.linalg.norm(np.diff(env.state.position, axis=1), axis=-1).ravel())
        return outcome

    monkeypatch.setattr(FloeVectorEnv, "step", watched)
    table, gaps = straight([0.08, -0.08], [-22e3, 22e3], 48), {}
    for radius in (1.0, 6e3):
        apart.clear()
        scenario = {"radius": radius, "restitution": 0.1}
        result = assimilate(scenario, observations=table, forecast="30h", filter=scheme, members=12)
        position = result.estimate.position[0]
        gaps[radius] = np.min(position[:, 1, 0] - position[:, 0, 0])
    assert np.shape(apart)[1] == 12
    assert np.min(apart) == pytest.approx(12e3, rel=0.01)
    # Members slide round each other on either side, so their means come nearer than any does.
    assert gaps[1.0] < 5e3 < 9e3 < gaps[6e3]


def test_disks_that_overlap_at_a_sighting_are_not_pushed_apart():
    table = straight([0.1, 0.1], [0, 1500j], 30)
    ends = [
        assimilate({"radius": radius}, observations=table, forecast="12h").estimate.position[0, -1]
        for radius in (1.0, 2000.0)
    ]
    np.testing.assert_allclose(ends[1], ends[0], atol=150)


def test_a_floe_that_is_fast_to_the_coast_stays_while_the_others_go():
    day, floe = np.indices((6, 8)).reshape(2, -1)
    table = as_table(
        3e3 * floe - 9e3j * day * (floe > 0), 72 * day, np.char.add("f", floe.astype(str))
    )
    given = table.copy()
    given.loc[(day == 5) & (floe < 2), ["lon", "lat"]] = np.nan
    result = track(given)
    assert result.summary()["held_floes"] == 1
    assert misses(result.estimate, table).miss.max() < 1000


def test_a_filter_that_refuses_many_sightings_is_reported_as_diverged():
    table = straight([0.1], [0], 60)
    table.loc[5::3, "lat"] += np.random.default_rng(0).uniform(0.3, 3, 19)
    with pytest.warns(FloeWarning) as caught:
        assert track(table).diverged
    assert "The filter diverged" in str(caught[-1].message)


@pytest.mark.parametrize("ending", ["csv", "nc"])
def test_the_output_keeps_names_dates_and_spreads(ending, tmp_path):
    out, table = tmp_path / f"filled.{ending}", straight([0.1, 0.1j], [0, 9e3], 12)
    result = track(table.drop([8, 10]), smooth=True, out=out)
    pd.testing.assert_frame_equal(table_of(read_tracks(out)), table_of(result.estimate), atol=1e-2)
    assert misses(result.estimate, table).miss.max() < 20
    assert len(result.estimate.sightings()) == len(table)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"estimate": "restitution"}, "estimate is not for geographic tracks"),
        ({"hold_out": 1.0}, "under 1"),
        ({"forecast": "3000000d"}, "limit"),
        ({"members": 1}, "at least 2"),
        ({"backend": "rigd"}, "rigid"),
        ({"plot": "map.bmp"}, "png"),
        ({"scenario": {"edges": "periodic"}}, "no periodic edges"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(FloeError, match=message):
        assimilate(observations=straight([0.1], [0], 5), **options)
