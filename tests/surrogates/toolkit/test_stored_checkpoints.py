"""Stored files must work in every release. Add samples, and never remake these."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import surrogates
from floe_env import State, make_backend

SAMPLES = Path(__file__).parent / "samples"
EXPECTED = json.loads((SAMPLES / "v1-expected.json").read_text())


@pytest.mark.parametrize("model", EXPECTED["velocity_after"])
def test_a_stored_model_still_moves_floes_as_it_did(model):
    checkpoint = surrogates.load_checkpoint(SAMPLES / f"v1-{model}.safetensors")
    assert (checkpoint.version, checkpoint.model) == (1, model)
    start = State(np.array(EXPECTED["position"]), np.array(EXPECTED["velocity"]))
    end = make_backend("learned", checkpoint.scenario, checkpoint).advance(start, EXPECTED["steps"])
    np.testing.assert_allclose(end.velocity, EXPECTED["velocity_after"][model], atol=0.05)
    assert np.abs(end.velocity - start.velocity).max() > 10


@pytest.mark.filterwarnings("ignore:The DEM runs differ")
def test_a_stored_unfinished_run_still_resumes(tmp_path):
    out = shutil.copy(SAMPLES / "v1-in.safetensors", tmp_path)
    before = surrogates.load_checkpoint(out)
    after = surrogates.train(out=out, resume=True).checkpoint
    assert (before.training["finished"], after.training["finished"]) == (False, True)
    assert after.history[: len(before.history)] == before.history
    assert after.training["steps"] == 200 > before.training["steps"]


def test_a_stored_model_with_a_stride_still_predicts_a_stored_data_set():
    checkpoint = surrogates.load_checkpoint(SAMPLES / "v2-gns-2d.safetensors")
    assert (checkpoint.version, checkpoint.stride) == (2, 10)
    scores = surrogates.evaluate(data=SAMPLES / "v1-dataset", checkpoint=checkpoint).summary()
    assert (scores["truth"], scores["steps"]) == ("dem", 40)
    assert scores["rmse"] == pytest.approx(0.238912, rel=1e-3)
