import pickle
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from safetensors import safe_open
from safetensors.numpy import load_file, save_file

from floe_env import FloeError, load_scenario, make_backend
from surrogates import Checkpoint, load_checkpoint, load_network
from surrogates.checkpoint import LossRecord


@pytest.fixture
def saved(tmp_path):
    checkpoint = Checkpoint(
        "cn-paper",
        {"edge_width": 3},
        {"matrix": np.arange(6.0).reshape(2, 3).T, "scale": np.array(2.0, dtype=np.float32)},
        load_scenario(radius=[1.0, 2.0]),
        "tracks",
        {"speed": (0.0, 5.0)},
        (LossRecord(1, 0.5, np.nan, 2.0),),
        {"seed": 3},
        {"adam": np.ones(2)},
    )
    checkpoint.save(tmp_path / "a.safetensors")
    return checkpoint, tmp_path / "a.safetensors"


def rewrite(path, tensors=None, **changes):
    with safe_open(path, "numpy") as file:
        metadata = file.metadata()
    save_file(tensors or load_file(path), path, metadata | changes)


def test_everything_survives_the_file_and_a_pickle(saved):
    original, path = saved
    loaded = pickle.loads(pickle.dumps(load_checkpoint(path)))
    np.testing.assert_equal(vars(loaded) | {"scenario": 0}, vars(original) | {"scenario": 0})
    assert loaded.scenario.settings() == original.scenario.settings()
    assert loaded.tensors["scale"].dtype == np.float32
    assert load_checkpoint(loaded) is loaded


def test_reading_loads_no_torch(saved):
    code = "import sys, surrogates as s; s.load_checkpoint(sys.argv[1]); s.MODEL_NAMES"
    code += "; sys.exit('torch' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code, saved[1]], check=False).returncode == 0


@pytest.mark.parametrize("kept", [0, 5, 8, 100, -1])
def test_a_truncated_file_is_called_so(saved, kept):
    path = saved[1]
    path.write_bytes(path.read_bytes()[:kept])
    with pytest.raises(FloeError, match="truncated"):
        load_checkpoint(path)


@pytest.mark.parametrize("content", [b"time,floe,x\n0,0,1\n", b"junk", pickle.dumps({"w": 1})])
def test_another_kind_of_file_is_called_so(tmp_path, content):
    (tmp_path / "a.safetensors").write_bytes(content)
    with pytest.raises(FloeError, match="not a safetensors file"):
        load_checkpoint(tmp_path / "a.safetensors")


def test_another_programs_weights_are_called_so(tmp_path):
    save_file({"w": np.ones(2)}, tmp_path / "a.safetensors")
    with pytest.raises(FloeError, match="another program"):
        load_checkpoint(tmp_path / "a.safetensors")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"version": "3", "settings": "in a later layout"}, "newer.*Upgrade"),
        ({"version": "one"}, "format version"),
        ({"settings": "{"}, "settings cannot be read"),
        ({"scenario": '{"n_floes": -1}'}, "scenario that cannot be used"),
        ({"tensors": {"w": np.array([np.nan])}}, "not finite"),
    ],
)
def test_altered_content_is_refused(saved, changes, message):
    rewrite(saved[1], **changes)
    with pytest.raises(FloeError, match=message):
        load_checkpoint(saved[1])


def test_a_copy_that_ends_in_zeros_is_refused(saved):
    path = saved[1]
    path.write_bytes(path.read_bytes()[:-4] + bytes(4))
    with pytest.raises(FloeError, match="checksum"):
        load_checkpoint(path)


def test_a_missing_file_and_a_folder_are_refused(tmp_path):
    with pytest.raises(FloeError, match="does not exist"):
        load_checkpoint(tmp_path / "none.safetensors")
    with pytest.raises(FloeError, match="not a file"):
        load_checkpoint(tmp_path)


def test_weights_that_do_not_fit_their_model_are_refused(saved):
    with pytest.raises(FloeError, match="do not fit"):
        load_network(saved[1])


@pytest.mark.parametrize("name", ["this:s", "floe_env:Scenario"])
def test_a_checkpoint_can_name_nothing_but_a_model(saved, name, capsys):
    with pytest.raises(FloeError, match="is not a model"):
        make_backend("learned", saved[0].scenario, replace(saved[0], model=name))
    assert not capsys.readouterr().out
