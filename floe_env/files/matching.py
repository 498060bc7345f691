"""Tracks beside a scenario: which floe is which, and whether they can belong together."""

from __future__ import annotations

from typing import Any

import numpy as np

from floe_env.errors import FloeError
from floe_env.files.fields import fields_of, with_fields
from floe_env.files.scenarios import ScenarioSource, load_scenario
from floe_env.trajectory import Trajectory


def match_tracks(
    tracks: Trajectory, scenario: ScenarioSource = None, /, **settings: Any
) -> Trajectory:
    """``tracks`` in the scenario's order of floes, with ``.scenario`` set."""
    found = load_scenario(tracks.scenario if scenario is None else scenario, **settings)
    if "n_floes" not in found.model_fields_set:
        found = found.replace(n_floes=tracks.n_floes)
    if found.floe_shape != tracks.position.shape[2:]:
        raise FloeError(f"The tracks have {tracks.n_floes} floes, the scenario {found.n_floes}.")
    order = np.arange(tracks.n_floes)
    if tracks.dimensions == 1:
        order = np.argsort(np.nanmean(tracks.position, axis=(0, 1)))
    fields = {name: values[:, :, order] for name, values in fields_of(tracks).items()}
    names = tracks.names and tuple(tracks.names[floe] for floe in order)
    return with_fields(tracks, fields, names=names, scenario=found)
