"""Runs that a release saved go on from where they stopped, on each backend.

Commit 6867e33 wrote the files in ``saved-6867e33``, and the ends of their next legs.
"""

import json
from pathlib import Path

import numpy as np
import pytest

from floe_env import read_tracks, rollout

FOLDER = Path(__file__).with_name("saved-6867e33")
NEXT_LEG = json.loads((FOLDER / "next-leg.json").read_text())
# Long steps solve their contacts to a tolerance, so a better solver moves them a little.
# Their error is a share of the farthest drift. Every other backend repeats itself to rounding.
LONG_STEPS = {"rigid": 0.05, "cn-long": 0.05, "cn-collisions-plane": 0.01}


def weights_of(name, backend):
    """The keywords that give a case the weights that it had in its release."""
    stored = {"cn-collisions-line": "cn-collisions-1d", "cn-collisions-plane": "cn-collisions-2d"}
    if name not in (*stored, "cn-long"):
        return {}
    path = next(FOLDER.parents[1].rglob(f"v1-{stored.get(name, name)}.safetensors"))
    return {"backend": backend, "checkpoint": path}


def next_leg(name, **options):
    """How far the next leg ends from the release's, as a share of the farthest drift."""
    then, saved = NEXT_LEG[name], f"{name}.nc"
    now = rollout(start=saved, steps=then["steps"], every=then["steps"], **options)
    assert now.backend == then["backend"]
    np.testing.assert_array_equal(np.isnan(now.final.position), np.isnan(then["position"]))
    drift = np.nanmax(np.abs(then["position"] - read_tracks(saved).position[:, -1]))
    return np.nanmax(np.abs(now.final.position - then["position"])) / drift


@pytest.mark.parametrize("name", NEXT_LEG)
def test_a_saved_run_goes_on_as_it_did_in_its_release(name, monkeypatch):
    monkeypatch.chdir(FOLDER)
    allowed = LONG_STEPS.get(name, 1e-5 if name.startswith("cn") else 1e-8)
    assert next_leg(name, **weights_of(name, NEXT_LEG[name]["backend"])) <= allowed


def test_a_saved_run_of_long_steps_goes_on_with_the_network_that_ships_now(monkeypatch):
    monkeypatch.chdir(FOLDER)
    assert next_leg("cn-long") < 0.1
