"""Wind columns in the tracks, fields in the output, and the check of memory."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from floe_env import FloeError, FloeWarning, ice_fields, rollout
from floe_env.runtime import limits

PACK = {"n_floes": 12, "radius": 500.0, "density": 934.0, "youngs_modulus": 1e6, "dt": 3.0}
PACK |= {"speed": (0.0, 0.1), "length": 6e3, "width": 4e3, "restitution": 0.2, "wind": (10, 0)}


@pytest.fixture
def buoys():
    """One feels a westerly that dies away, and one a steady southerly. Both are seen at first."""
    dates = pd.date_range("2022-03-01", periods=25, freq="h")
    fading = {"date": dates, "floe": "a", "lon": 0.0, "lat": 80.0, "u10": np.linspace(12, 0, 25)}
    steady = {"date": dates, "floe": "b", "lon": 0.0, "lat": 83.0, "u10": 0.0}
    table = pd.concat([pd.DataFrame(fading | {"v10": 0.0}), pd.DataFrame(steady | {"v10": 7.0})])
    table.loc[table.date > dates[6], ["lon", "lat"]] = np.nan
    return table


def test_wind_columns_drive_the_floe_that_measured_them(buoys):
    run = rollout(start=buoys, duration="12h")
    places = run.final.position[0]
    felt = run.scenario.flow("wind", places, 18 * 3600)
    np.testing.assert_allclose(felt, [[3, 0], [0, 7]], atol=0.01)
    alone = rollout(
        start=buoys[buoys.floe == "b"], wind=(0, 7), duration="12h", crs=run.scenario.crs
    )
    np.testing.assert_allclose(places[1], alone.final.position[0, 0], atol=20)
    assert any("not the one in the tracks" in note for note in alone.notes)


def test_a_second_leg_keeps_the_measured_wind_until_that_ends(buoys, tmp_path):
    first = rollout(start=buoys, duration="5h", out=tmp_path / "first.nc")
    second, whole = rollout(start=first.out, duration="7h"), rollout(start=buoys, duration="12h")
    np.testing.assert_array_equal(second.final.position, whole.final.position)
    with pytest.warns(FloeWarning, match=r"was measured ends at .*2022-03-02 00:00"):
        rollout(start=first.out, duration="15h")
    with pytest.raises(FloeError, match="measured wind fits its own crs"):
        rollout(start=first.out, crs="EPSG:3413")


def test_the_output_holds_the_fields_of_every_frame_and_run(tmp_path):
    run = rollout(PACK, duration="1d", every=9600, runs=2, fields=(6, 4), out=tmp_path / "run.nc")
    found, last = (
        xr.load_dataset(run.out, group="fields"),
        ice_fields(run.scenario, run.final, cells=6),
    )
    assert found.time.values.tolist() == [0, 28_800, 57_600, 86_400]
    for name in ("concentration", "velocity", "stress", "boundary_force"):
        np.testing.assert_array_equal(found[name][:, -1], getattr(last, name))
    push = 1.275 * run.scenario.air_drag * 10**2 * 12 * np.pi * 500**2
    on_walls = found.boundary_force.sel(axis="x").sum("boundary")
    assert on_walls[:, -1].values == pytest.approx(push, rel=0.05)
    assert [path.name for path in tmp_path.iterdir()] == ["run.nc"]


def test_fields_on_the_globe_have_degrees_and_dates(buoys, tmp_path):
    run = rollout(start=buoys, duration="20min", fields=True, out=tmp_path / "run.nc")
    found = xr.load_dataset(run.out, group="fields")
    assert found.time[-1] == np.datetime64("2022-03-01T06:20")
    covered = found.concentration[0, -1]
    assert (covered * covered.lat).sum() / covered.sum() == pytest.approx(81.5, abs=0.2)


@pytest.mark.parametrize("scenario", [{"n_floes": 1000}, PACK])
def test_a_rollout_that_would_pass_the_memory_limit_is_refused(scenario, tmp_path, monkeypatch):
    options = {"steps": 2, "every": 1, "runs": 300, "out": tmp_path / "run.nc"}
    rollout(scenario, steps=1, out=options["out"])
    monkeypatch.setattr("floe_env.rollouts.run._SPAN_BYTES", 1)
    tracemalloc.start()
    rollout(scenario, **options)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    monkeypatch.setattr(limits.check_size, "__defaults__", (peak,))
    with pytest.raises(FloeError, match=r"300 runs of .* would need"):
        rollout(scenario, **options)
