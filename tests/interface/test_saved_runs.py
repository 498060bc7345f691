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
# Long steps solve their contacts to a tolerance, so a better solver or network moves them a little.
# Their error is a share of the farthest drift. Every other backend repeats itself to rounding.
LONG_STEPS = {"rigid": 0.05, "cn-long": 0.05, "cn-collisions-plane": 0.01}


def checkpoint_of(name):
    if not name.startswith("cn-collisions"):
        return None
    dimensions = 1 if name.endswith("line") else 2
    return next(FOLDER.parents[1].rglob(f"v1-cn-collisions-{dimensions}d.safetensors"))


@pytest.mark.parametrize("name", NEXT_LEG)
def test_a_saved_run_goes_on_as_it_did_in_its_release(name, monkeypatch):
    monkeypatch.chdir(FOLDER)
    then, saved = NEXT_LEG[name], f"{name}.nc"
    now = rollout(
        start=saved, steps=then["steps"], every=then["steps"], checkpoint=checkpoint_of(name)
    )
    assert now.backend == then["backend"]
    drift = np.nanmax(np.abs(then["position"] - read_tracks(saved).position[:, -1]))
    allowed = LONG_STEPS.get(name, 1e-5 if name.startswith("cn") else 1e-8) * drift
    np.testing.assert_allclose(now.final.position, then["position"], rtol=0, atol=allowed)
