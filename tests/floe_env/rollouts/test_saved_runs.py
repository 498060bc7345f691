import shutil
from importlib.resources import files
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

from floe_env import FloeError, FloeWarning, read_tracks, rollout

SIDE = 6e3
PACK = {"n_floes": 20, "radius": 500.0, "density": 934.0, "youngs_modulus": 1e5, "dt": 10.0}
PACK |= {"speed": (0.0, 0.3), "length": SIDE, "width": SIDE, "restitution": 0.3}


@pytest.fixture
def turning_wind(tmp_path):
    axes, ones = ("time", "y", "x"), np.ones((3, 2, 2))
    u, v = (ones * np.reshape(part, (3, 1, 1)) for part in ([9, 0, -9], [0, 9, 3]))
    clock = ("time", [0, 3, 6], {"units": "hours since 2021-02-27"})
    data = xr.Dataset(
        {"u10": (axes, u), "v10": (axes, v)}, {"time": clock, "y": [0, SIDE], "x": [0, SIDE]}
    )
    data.to_netcdf(tmp_path / "wind.nc", engine="scipy")
    return tmp_path / "wind.nc"


def assert_same_end(two, one):
    for name, values in one.final.arrays().items():
        if name != "memory":
            np.testing.assert_array_equal(two.final.arrays()[name], values, err_msg=name)
    assert two.summary()["end_time"] == pytest.approx(one.summary()["end_time"])


def test_two_legs_equal_one_to_the_last_bit(turning_wind, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    whole = rollout(PACK, wind=turning_wind, steps=1600, runs=2)
    first = rollout(PACK, wind="wind.nc", steps=805, runs=2, out="first.nc")
    assert first.final.memory.any()
    monkeypatch.chdir(tmp_path.parent)
    second = rollout(start=tmp_path / "first.nc", steps=795, out=tmp_path / "second.nc")
    assert_same_end(second, whole)
    assert read_tracks(second.out).time[[0, -1]] == pytest.approx([8050, 16_000])


@pytest.mark.parametrize("ending", [".nc", ".csv"])
def test_a_run_goes_on_from_any_frame(ending, turning_wind, tmp_path):
    smooth = PACK | {"friction": 0.0, "wind": turning_wind}
    whole = rollout(smooth, steps=900, out=tmp_path / f"whole{ending}")
    rest = rollout(smooth, start=whole.out, start_time=6000, duration="50min")
    assert_same_end(rest, whole)
    with pytest.raises(FloeError, match="such as 6000 or 6100"):
        rollout(smooth, start=whole.out, start_time="6030")


def test_a_run_on_a_line_goes_on_too(tmp_path):
    first = rollout(steps=400, out=tmp_path / "first.nc")
    for start in (first.out, read_tracks(first.out)):
        assert_same_end(rollout(start=start, steps=400), rollout(steps=800))


def test_settings_go_on_top_of_a_saved_run(tmp_path):
    first = rollout(PACK, steps=10, out=tmp_path / "first.nc")
    second = rollout({"thickness": 2.0}, start=first.out, wind=(5, 0), steps=10)
    assert second.scenario.settings() == first.scenario.replace(thickness=2, wind=(5, 0)).settings()


def test_an_ensemble_on_the_globe_goes_on_with_its_perturbations(tmp_path):
    floes = tmp_path / "floes.csv"
    floes.write_text("date,floe,lon,lat\n2022-03-01,a,10,80\n2022-03-01,b,10.05,80\n")
    options = {"start": floes, "wind": (8, 2), "runs": 3}
    first = rollout(**options, duration="5h", out=tmp_path / "first.nc")
    second = rollout(start=first.out, duration="7h")
    assert_same_end(second, rollout(**options, duration="12h"))
    assert (second.names, second.summary()["last_date"]) == (("a", "b"), "2022-03-01T12:00:00")
    with pytest.raises(FloeError, match="holds 3 runs"):
        rollout(start=first.out, runs=5)


@pytest.mark.parametrize("version", [1, 2])
def test_a_restart_of_each_version_opens(version):
    # Four floes that a wind presses on a wall. In version 2, two of them are squares.
    sample = Path(__file__).with_name(f"restart-v{version}.nc")
    second = rollout(start=sample, steps=1)
    assert second.start_time == 6000
    assert second.final.memory.any()
    np.testing.assert_allclose(second.final.position, read_tracks(sample).position[:, -1], atol=2)


def test_another_projection_keeps_the_saved_scenario(tmp_path):
    floes = tmp_path / "floes.csv"
    floes.write_text("date,floe,lon,lat\n2022-03-01,a,10,80\n")
    first = rollout({"thickness": 3.0}, start=floes, wind=(8, 2), out=tmp_path / "first.nc")
    runs = [rollout(start=first.out, crs=crs) for crs in (None, "EPSG:3413")]
    assert runs[1].scenario.crs == "EPSG:3413"
    ends = [run.scenario.projection.to_degrees(run.final.position) for run in runs]
    np.testing.assert_allclose(*ends, atol=0.02)


def test_long_steps_go_on_with_their_backend(turning_wind, tmp_path):
    options = {"wind": turning_wind, "backend": "rigid", "every": 100}
    first = rollout(PACK, **options, steps=800, out=tmp_path / "first.nc")
    second = rollout(start=first.out, steps=800, every=100)
    assert second.backend == "rigid"
    assert_same_end(second, rollout(PACK, **options, steps=1600))
    other = rollout(start=first.out, backend="dem", steps=10)
    assert "made by rigid" in other.notes[-1]


def test_a_learned_run_goes_on_with_its_own_weights_or_warns(tmp_path):
    weights = Path(shutil.copy(files("surrogates") / "weights" / "cn-1d.safetensors", tmp_path))
    first = rollout(checkpoint=weights, steps=400, out=tmp_path / "first.nc")
    for earlier in (None, 0.02):
        assert rollout(start=first.out, start_time=earlier, steps=10).backend == "learned"
    with pytest.warns(FloeWarning, match="goes on with the DEM, since its weights are not known"):
        rollout(start=read_tracks(first.out), steps=10)
    weights.write_bytes(weights.read_bytes()[:-1] + b"?")
    with pytest.warns(FloeWarning, match="gone or changed"):
        assert rollout(start=first.out, steps=10).backend == "dem"
    assert "made by learned" in rollout(start=first.out, backend="dem", steps=10).notes[-1]
