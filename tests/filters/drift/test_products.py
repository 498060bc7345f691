"""What ``track`` makes beside the tracks: rows on a clock, fields, strain rates and hindcasts."""

import json

import made_up_ice
import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr
from made_up_ice import DAY, HOUR, START, as_table

from filters import track
from filters.drift import hindcast
from filters.drift.field import DriftField
from floe_env import FloeError, FloeWarning, use_threads
from floe_env.ocean.projection import projection_of, suited_crs

CRS = suited_crs(*made_up_ice.CENTRE)
RATES = ("divergence", "shear", "vorticity")


@pytest.fixture(scope="module")
def eddies(tmp_path_factory):
    truth = made_up_ice.Eddies(np.random.default_rng(0), floes=150, days=3, side=130e3)
    folder = tmp_path_factory.mktemp("field")
    # In this plane, north is 41° from the y axis.
    files = {"field": folder / "drift.nc", "field_plot": folder / "drift.png"}
    return truth, track(truth.sightings, crs="EPSG:3413", cell="8 km", **files), folder


def test_the_field_has_the_true_flow_and_its_derivatives_with_honest_spreads(eddies):
    made_up, result, _ = eddies
    (truth, gradient), field = made_up.on(result.field), result.field
    assert (
        field.time.values.tolist()
        == pd.date_range(START, periods=4)[1:].as_unit("ns").asi8.tolist()
    )
    inner = (field.u_spread < field.u_spread.quantile(0.3)).values
    inside = []
    for name, true in truth.items():
        error = field[name].values - true
        size = np.sqrt(np.mean(gradient**2)) if name in RATES else 0.1
        assert np.sqrt(np.mean(error[inner] ** 2)) < 0.08 * size
        inside.append((np.abs(error) < 1.645 * field[f"{name}_spread"].values)[np.isfinite(error)])
    assert 0.8 < np.mean(inside) < 0.97
    assert 0.5 < field.u.notnull().mean() < 0.95


def test_the_flow_is_smooth_also_where_its_area_is_cut_up(eddies, monkeypatch):
    result = eddies[1]
    line = np.median(result.observations.sightings().position, axis=0) @ [1, 1j]
    line = line + (1 + 0.7j) * np.arange(-40e3, 40e3, 200.0)
    whole = DriftField([result.estimates], DAY).at(line, DAY)
    monkeypatch.setattr("filters.drift.field._MOST_ESSENTIAL", 120)
    monkeypatch.setattr("filters.drift.field._MOST_LEGS", 170)
    cut = DriftField([result.estimates], DAY).at(line, DAY)
    assert 0 < np.abs(cut.mean[0] - whole.mean[0]).max() < 0.004
    for flow, within in ((whole, 1e-9), (cut, 4e-7)):
        along = flow.mean[1] + 0.7 * flow.mean[2]
        np.testing.assert_allclose(np.gradient(flow.mean[0], 200)[1:-1], along[1:-1], atol=within)


def test_the_flow_takes_dates_has_a_spread_and_ends_with_the_record(eddies):
    result = eddies[1]
    point = np.median(result.observations.sightings().position, axis=0)
    noon = (START + pd.Timedelta("36h") - pd.Timestamp(result.estimate.start_date)).total_seconds()
    for date in ("2024-04-02", "2024-04-02T12:00", np.datetime64("2024-04-02T12:00")):
        np.testing.assert_allclose(result.flow(point, date), result.flow(point, noon), rtol=1e-6)
    spread = result.flow_spread(point + np.array([[0, 0], [0, 100e3]]), noon)[:, 0]
    assert 0 < spread[0] < 0.005 and spread[1] > 3 * spread[0]
    assert np.isnan(result.flow(point, "2025-04-02")).all()


def test_the_field_file_is_cf_and_holds_the_result(eddies):
    _, result, folder = eddies
    with xr.open_dataset(folder / "drift.nc") as data:
        xr.testing.assert_equal(data, result.field)
        assert data.u.dims == ("time", "y", "x") and data.lon.dims == ("y", "x")
        assert data.attrs["method"] == "Gaussian process (kriging)"
    assert (folder / "drift.png").stat().st_size > 50_000
    suite = pytest.importorskip("compliance_checker.suite").CheckSuite()
    suite.load_all_available_checkers()
    with suite.load_dataset(str(folder / "drift.nc")) as dataset:
        results, crashes = suite.run_all(dataset, ["cf:1.8"])["cf:1.8"]
    assert not crashes
    assert [r.msgs for r in results if r.weight > 1 and r.value[0] < r.value[1]] == []


def spinning(hours=24, error=2.0, gradient=2e-7 + 5e-7j, shear=3e-7j, centre=made_up_ice.CENTRE):
    """Four buoys a, b, c, d, anticlockwise, in the flow w = 0.1 + (gradient·z + shear·z̄)/2."""
    place, places = 8e3 * np.array([1, 1.2j, -1 + 0.2j, -0.9j]), []
    for step in range(60 * hours + 1):
        places += [place + 6 * step] * (step % 60 == 0)
        place = place + 30 * (gradient * place + shear * place.conj())
    hour, floe = np.indices((hours + 1, 4)).reshape(2, -1)
    noise = np.random.default_rng(0).normal(0, error, (len(hour), 2)) @ [1, 1j]
    return as_table(np.ravel(places) + noise, 3 * hour, np.array(list("abcd"))[floe], centre)


def test_a_geotiff_has_each_value_at_its_place_on_any_threads(tmp_path):
    found = []
    for threads in (1, 2):
        with use_threads(threads):
            found.append(track(spinning(), clock="6h", cell=5000, field=tmp_path / "f.tif").field)
    xr.testing.assert_identical(*found)
    cell = found[0].isel(time=2).sel(x=3e3, y=-12e3, method="nearest")
    with rasterio.open(tmp_path / "f.tif") as raster:
        band = raster.descriptions.index("vorticity 2024-04-01T12:00:00")
        plane = projection_of(raster.crs.to_wkt())
        (values,) = raster.sample([plane.to_plane(cell.lon.item(), cell.lat.item())])
        assert values[band] == cell.vorticity == pytest.approx(5e-7, rel=0.25)
        assert raster.count == 5 * 10 and raster.units[band] == "s-1"


def test_the_field_adds_the_known_current_and_is_blank_on_land():
    # The buoys drift east at 0.1 m/s, towards the west coast of Spitsbergen.
    table = spinning(gradient=0, shear=0, centre=(12.9, 77.85))
    field = track(table, current=(0.1, 0.0), cell="5km", clock="12h").field.isel(time=1)
    np.testing.assert_allclose(field.u.quantile([0, 1]), 0.1, atol=0.005)
    ashore = (np.abs(field.lon - 14.2) < 0.15) & (np.abs(field.lat - 77.87) < 0.03)
    assert ashore.any() and field.u.where(ashore).isnull().all()
    one = track(table[table.floe == "a"], cell="5km").field
    assert one.u.notnull().any() and one.shear.isnull().all()


@pytest.mark.parametrize("corners", ["a,b,c,d", ["d", "c", "b"]])
def test_an_array_gives_the_true_rates_with_spreads_that_leave_out_what_is_shared(
    corners, tmp_path
):
    table = spinning(48).drop(range(80, 120, 4))
    result = track(table, array=corners, strain=tmp_path / "strain.csv")
    rates = pd.read_csv(tmp_path / "strain.csv", parse_dates=["date"])
    assert list(rates)[:5] == ["date", "area", *RATES]
    assert rates.date.tolist() == pd.date_range(START, periods=48, freq="h")[1:].tolist()
    np.testing.assert_allclose(rates.shear, result.strain.shear, rtol=1e-8)
    growth = np.log(rates.area.iloc[-1] / rates.area[0]) / (46 * HOUR)
    assert growth == pytest.approx(2e-7, rel=0.02)
    for name, true in zip(RATES, (2e-7, 3e-7, 5e-7), strict=True):
        assert rates[name].mean() == pytest.approx(true, rel=0.05)
        assert np.mean(np.abs(rates[name] - true) < 1.645 * rates[f"{name}_spread"]) > 0.75
        assert rates[f"{name}_spread"].max() < 1e-7
    if len(corners) > 3:
        assert rates.area[0] == pytest.approx(64e6 * 2.1, rel=0.005)
        assert rates.area_spread[24] > 1.1 * rates.area_spread[10]


def test_speeds_and_areas_are_those_on_the_earth_in_a_plane_that_stretches():
    result = track(spinning(12), crs="EPSG:3857", clock="4h", cell="20km", array="a,b,c,d")
    assert result.field.u.median() == pytest.approx(0.1, rel=0.05)
    assert result.strain.area[0] == pytest.approx(64e6 * 2.1, rel=0.01)


def test_corners_out_of_order_are_warned_of():
    with pytest.warns(FloeWarning, match="sides cross at 11 of 11"):
        track(spinning(12), array="a,c,b,d")


def test_a_clock_gives_rows_at_its_multiples_and_at_requests_alone():
    table = spinning(12).assign(date=lambda rows: rows.date + pd.Timedelta("100min"))
    table.loc[17, ["lon", "lat"]] = np.nan
    result = track(table, clock="3h", forecast="5h", smooth=True)
    for tracks in (result.filtered, result.smoothed):
        rows = tracks.sightings()
        dates = pd.Timestamp(tracks.start_date) + pd.to_timedelta(rows.time, unit="s")
        on_clock = pd.date_range(START, periods=7, freq="3h")[1:].repeat(4).tolist()
        assert dates.tolist() == sorted([*on_clock, table.date[17]])
        assert rows.seen.all()
    assert result.summary()["estimates"] == 25 and result.summary()["sightings"] == 51


@pytest.fixture(scope="module")
def windy():
    return made_up_ice.buoy(np.random.default_rng(2), 8)[::2]


def test_hindcasts_are_scored_by_lead_beside_both_baselines(windy):
    result = track(windy, hindcast="2d,12h,30d")
    short, long, never = json.loads(json.dumps(result.summary(), allow_nan=False))["hindcast"]
    assert [short["lead"], long["lead"], never["forecasts"]] == [DAY / 2, 2 * DAY, 0]
    assert short["forecasts"] > long["forecasts"] > 30
    for name, error in short["error"].items():
        assert 100 < error < 0.5 * long["error"][name]
    for lead in (short, long):
        assert max(lead["error"], key=lead["error"].get) == "persistence"
        assert lead["error"]["wind_regression"] < 0.4 * lead["error"]["persistence"]
        assert lead["error"]["filter"] < 1.3 * lead["error"]["wind_regression"]
        assert lead["coverage"] > 0.7
    assert "seen again 30 days later" in result.tables()[-1].note
    calm = track(windy.drop(columns=["u10", "v10"])[:40], hindcast=["12h"]).summary()
    assert list(calm["hindcast"][0]["error"]) == ["filter", "persistence"]


def test_a_hindcast_knows_no_later_sighting(windy, monkeypatch):
    forecast, made = hindcast._forecast, []

    def watched(*arguments):
        queries, found = forecast(*arguments)
        made[-1][queries["until"][0]] = found["position"][0], found["variance"][0]
        return queries, found

    monkeypatch.setattr(hindcast, "_forecast", watched)
    hours = np.maximum((windy.date - START) / pd.Timedelta("1h") - 100, 0)
    for veer in (0.0, 1e-5):
        made.append({})
        track(windy.assign(lat=windy.lat + veer * hours**2), crs=CRS, hindcast="1d")
    same = {time / HOUR: np.allclose(made[0][time], made[1][time], 1e-5) for time in made[0]}
    assert len(same) > 20 and all(alike == (hour <= 100) for hour, alike in same.items())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"clock": "1h", "record_every": 3}, "Give one"),
        ({"clock": "1ms", "forecast": "9d"}, "longer clock"),
        ({"clock": "30w"}, "No floe is present"),
        ({"field": "drift.png"}, r"\.nc or \.tif"),
        ({"cell": "10 kg"}, "such as 10km"),
        ({"cell": "1m"}, "larger cell"),
        ({"cell": 0}, "above zero"),
        ({"strain": "strain.csv"}, "needs array"),
        ({"array": "a,b"}, "3 to 32 different"),
        ({"array": "a,b,e"}, "'e'"),
        ({"array": "a,b,c", "clock": "4h"}, "shorter clock"),
        ({"array": "a,b,c", "strain": "strain.nc"}, r"\.csv"),
        ({"hindcast": "1d,soon"}, "hindcast cannot be 'soon'"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(FloeError, match=message):
        track(spinning(5), **options)


def test_rows_that_are_not_linked_point_to_link():
    with pytest.warns(FloeWarning, match="floe link"):
        track(spinning(3).assign(floe=np.arange(16)))
