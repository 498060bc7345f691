import json
import shutil

import h5py
import numpy as np
import pytest

import surrogates
from floe_env import FloeError, FloeWarning, Trajectory, load_scenario, random_starts, simulate
from surrogates.data import datasets
from surrogates.data.datasets import dataset
from surrogates.training import data as examples

BOX = {"n_floes": 5, "length": 8.0, "width": 8.0, "radius_range": (0.6, 1.0), "periodic": True}
SMALL = {"settings": {"width": 8, "rounds": 1, "history": 2}, "steps": 3}


def arrays(path):
    with h5py.File(path) as file:
        return {run: {name: array[()] for name, array in file[run].items()} for run in file}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return dataset(BOX, out=tmp_path_factory.mktemp("box"), runs=3, steps=605, seed=4).out


def test_the_layout_is_lagrangebenchs_and_the_splits_share_no_run(folder):
    metadata = json.loads((folder / "metadata.json").read_text())
    splits = {split: arrays(folder / f"{split}.h5") for split in ("train", "valid", "test")}
    assert [list(runs) for runs in splits.values()][:2] == [
        ["00000", "00001", "00002"],
        ["00000", "00001"],
    ]
    starts = [run["position"][0, 0, 0] for runs in splits.values() for run in runs.values()]
    assert len(set(starts)) == 7
    run = splits["train"]["00000"]
    assert (run["position"].shape, run["particle_type"].shape) == ((61, 5, 2), (5,))
    assert run["position"].min() >= 0 and run["position"].max() <= 8 and run["image"].any()
    np.testing.assert_array_equal(run["radius"], load_scenario(metadata["scenario"]).radii)
    assert (metadata["bounds"], metadata["write_every"]) == ([[0, 8], [0, 8]], 10)
    whole = np.array([run["position"] + 8 * run["image"] for run in splits["train"].values()])
    for name, order in (("vel", 1), ("acc", 2)):
        moves = np.diff(whole, order, axis=1).reshape(-1, 2)
        np.testing.assert_allclose(metadata[f"{name}_std"], moves.std(axis=0))


def test_runs_that_are_written_in_pieces_are_the_dems(folder, tmp_path, monkeypatch):
    monkeypatch.setattr(datasets, "_TASK_BYTES", 2000)
    monkeypatch.setattr(datasets, "_TASKS_AT_ONCE", 2)
    report = dataset(BOX, out=tmp_path, runs=3, steps=605, seed=4)
    assert "end at step 600" in report.tables()[0].note
    np.testing.assert_equal(arrays(tmp_path / "train.h5"), arrays(folder / "train.h5"))
    box = load_scenario(BOX)
    true = simulate("dem", box, random_starts(box, 2, 4), 600)
    np.testing.assert_array_equal(arrays(tmp_path / "test.h5")["00001"]["spin"], true.spin[1])


def test_an_interrupted_data_set_leaves_the_earlier_one(folder, tmp_path, monkeypatch):
    shutil.copytree(folder, tmp_path, dirs_exist_ok=True)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}

    def stop(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(datasets, "_metadata", stop)
    with pytest.raises(KeyboardInterrupt):
        dataset(BOX, out=tmp_path, runs=1, steps=20)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_the_test_file_scores_zero_and_the_dem_nearly(folder, tmp_path):
    shifted = shutil.copy(folder / "test.h5", tmp_path / "shifted.h5")
    with h5py.File(shifted, "r+") as file:
        for run in file.values():
            run["position"][...] = (run["position"][()] + [0.03, 0.04]) % 8
            del run["image"], run["velocity"], run["time"]
    files = [folder / "test.h5", shifted]
    result = surrogates.evaluate(data=folder, backend="dem", predictions=files)
    dem, same, moved = result.summary()["models"]
    assert (same["name"], same["rmse"], same["speed_over_dem"]) == ("test", 0, None)
    assert dem["rmse"] < 1e-9 < 1e-6 < dem["floor_rmse"] == same["floor_rmse"]
    assert (moved["rmse"], moved["energy_drift"]) == (pytest.approx(0.05), None)
    fresh = surrogates.evaluate(BOX, predictions=folder / "test.h5", seed=4).summary()
    assert (fresh["runs"], fresh["steps"]) == (2, 600) and fresh["rmse"] < 1e-12
    with pytest.warns(FloeWarning, match="same data or seed"):
        surrogates.evaluate(BOX, predictions=folder / "test.h5", seed=5)
    with pytest.raises(FloeError, match=r"no frame at the time 0\.061"):
        surrogates.evaluate(BOX, predictions=folder / "test.h5", seed=4, steps=700)


def test_training_takes_the_splits_the_scenario_and_the_stride(folder, tmp_path):
    out = tmp_path / "gns.safetensors"
    report = surrogates.train(data=folder, model="gns", out=out, **SMALL)
    summary = report.summary()
    assert (summary["stride"], summary["source"]) == (10, "dem")
    assert (summary["examples"], summary["validation_examples"]) == (3 * 59, 2 * 59)
    assert report.checkpoint.scenario.settings() == load_scenario(BOX).settings()
    assert surrogates.train(data=folder, out=out, resume=True).summary()["steps"] == 3
    longer = surrogates.train(data=folder, model="gns", stride=20, out=out, **SMALL).summary()
    assert longer["examples"] == 3 * 57
    assert surrogates.evaluate(data=folder, checkpoint=out, steps=50).summary()["steps"] == 40
    with pytest.raises(FloeError, match="stride of 10, or a multiple"):
        surrogates.train(data=folder, model="gns", stride=15, out=out)


@pytest.fixture
def foreign(tmp_path):
    """As LagrangeBench's own: wrapped positions alone, in float32, with a wall and padding."""
    rng, time = np.random.default_rng(0), np.arange(12)[:, None, None]
    for split in ("train", "valid", "test"):
        with h5py.File(tmp_path / f"{split}.h5", "w") as file:
            bent = rng.normal(0, 0.05, (6, 2)) * time + rng.normal(0, 1e-3, (6, 2)) * time**2
            file["00000/position"] = ((rng.random((6, 2)) + bent) % 1).astype(np.float32)
            file["00000/particle_type"] = [0, 1, 0, 0, 0, -1]
    metadata = {"dt": 4e-4, "write_every": 100, "dx": 0.02, "bounds": [[0, 1], [0, 1]]}
    metadata["periodic_boundary_conditions"] = [True, True, True]
    (tmp_path / "metadata.json").write_text(json.dumps(metadata))
    (tmp_path / "force.py").write_text("raise SystemExit")
    return tmp_path


@pytest.mark.filterwarnings("ignore:A state is outside")
def test_other_peoples_data_set_needs_only_a_radius(foreign, monkeypatch):
    out, seen, real = foreign / "gns.safetensors", [], examples._examples
    with pytest.raises(FloeError, match=r"radius = 0\.01"):
        surrogates.train(data=foreign, model="gns", out=out)
    monkeypatch.setattr(examples, "_examples", lambda *a: seen.append(a[1]) or real(*a))
    report = surrogates.train({"radius": 0.01}, data=foreign, model="gns", out=out, **SMALL)
    assert np.abs(np.diff(seen[0].position, axis=1)).max() < 0.25
    learned = report.checkpoint
    assert (learned.stride, learned.scenario.n_floes, learned.scenario.periodic) == (100, 4, True)
    assert "1 wall particles" in report.notes[0] and "force.py" in report.notes[1]
    both = surrogates.evaluate(data=foreign, checkpoint=out, predictions=foreign / "test.h5")
    model, same = both.summary()["models"]
    assert (model["steps"], same["rmse"], same["floor_rmse"]) == (1000, 0, None)
    assert model["rmse"] > model["one_step_position_rmse"] > 0
    assert "| test | 0 |" in both.tables()[0].markdown()


def replace_file(name, content):
    return lambda folder: (folder / name).write_bytes(content)


def other_floes(folder):
    with h5py.File(folder / "test.h5", "r+") as file:
        file["00001/position"] = np.zeros((12, 3, 2))


def no_position(folder):
    with h5py.File(folder / "test.h5", "r+") as file:
        del file["00000/position"]


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (replace_file("test.h5", b"\x89HDF"), "Cannot read .*test.h5"),
        (replace_file("metadata.json", b'{"dt": -1}'), "its dt cannot be read"),
        (replace_file("metadata.json", b"{"), "it cannot be read"),
        (lambda folder: (folder / "test.h5").unlink(), "no file .*test.h5"),
        (other_floes, "has 3 floes"),
        (no_position, "a run has no position"),
    ],
)
def test_a_damaged_data_set_is_refused(foreign, spoil, message):
    spoil(foreign)
    with pytest.raises(FloeError, match=message):
        surrogates.evaluate({"radius": 0.01}, data=foreign, backend="rigid")


def test_pickles_are_refused_with_the_reason(tmp_path):
    np.savez(tmp_path / "train.npz", gns_data=np.array([(np.zeros((3, 2, 2)), 0)], dtype=object))
    for data in (tmp_path, tmp_path / "train.npz"):
        with pytest.raises(FloeError, match=r"pickles.*HDF5"):
            surrogates.train(data=data, out=tmp_path / "a.safetensors")
    with pytest.raises(FloeError, match="is a pickle"):
        surrogates.evaluate(predictions=tmp_path / "rollout_0.pkl")


def test_a_line_has_one_axis_and_tracks_serve_as_predictions(pack, tmp_path):
    dataset(pack, out=tmp_path, runs=1, steps=100, every=20)
    run = arrays(tmp_path / "test.h5")["00000"]
    assert run["position"].shape == (6, 4, 1)
    still = Trajectory(run["time"], np.repeat(run["position"][None, :1, :, 0], 6, axis=1))
    moves = np.sqrt(((run["position"] - run["position"][0]) ** 2).mean(axis=(1, 2))).mean()
    found = surrogates.evaluate(data=tmp_path, predictions=still).summary()
    assert (found["runs"], found["rmse"]) == (1, pytest.approx(moves))


def test_floes_that_leave_an_open_box_have_not_diverged(tmp_path):
    dataset(BOX | {"periodic": False, "edges": "open"}, out=tmp_path, runs=1, steps=300)
    assert np.isnan(arrays(tmp_path / "test.h5")["00000"]["position"][-1]).any()
    found = surrogates.evaluate(data=tmp_path, backend="rigid", predictions=tmp_path / "test.h5")
    rigid, same = found.summary()["models"]
    assert (rigid["diverged"], same["diverged"], same["rmse"]) == (0, 0, 0)
    assert 0 < rigid["rmse"] < 1
