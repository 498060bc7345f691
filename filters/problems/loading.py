"""Users' tracks and their scenario, each read once and fitted to the other."""

from __future__ import annotations

from typing import Any

import numpy as np

from filters.problems.problem import check_observed
from floe_env.errors import FloeError
from floe_env.files.matching import match_tracks, on_clock
from floe_env.files.scenarios import ScenarioDraft, load_scenario
from floe_env.physics.plane.scenario import Scenario2D
from floe_env.physics.scenario import PER_FLOE_SETTINGS, BaseScenario
from floe_env.physics.state import Array
from floe_env.physics.trajectory import Trajectory


def is_geographic(tracks: Trajectory, draft: ScenarioDraft) -> bool:
    return tracks.crs is not None or not draft.values.keys().isdisjoint({"crs", "centre"})


def matched(tracks: Trajectory, draft: ScenarioDraft, observed: Any) -> Trajectory:
    """The tracks with one column for each of the scenario's floes, and ``.scenario`` set."""
    if observed is None:
        return match_tracks(tracks, draft)
    only_forcing = draft.values.keys() <= {"wind", "current"} and draft.dimensions == 1
    whole = load_scenario(tracks.scenario, **draft.values) if only_forcing else draft.build()
    floes = check_observed(observed, whole.n_floes)
    if len(floes) != tracks.n_floes:
        raise FloeError(
            f"observed lists {len(floes)} floes and the observations hold {tracks.n_floes}. "
            "List the scenario's number for each floe that has a track."
        )
    own = {name: getattr(whole, name) for name in PER_FLOE_SETTINGS}
    part = {name: np.array(value)[floes] for name, value in own.items() if isinstance(value, tuple)}
    tracks = match_tracks(tracks, load_scenario(whole.settings() | part, n_floes=len(floes)))

    def padded(values: Array) -> Array:
        full = np.full((*values.shape[:2], *whole.floe_shape), np.nan)
        full[:, :, floes] = values
        return full

    named = dict(zip(floes.tolist(), tracks.names or map(str, floes), strict=True))
    return Trajectory(
        tracks.time,
        padded(tracks.position),
        position_spread=None if tracks.position_spread is None else padded(tracks.position_spread),
        names=tuple(named.get(floe, f"unseen {floe}") for floe in range(whole.n_floes)),
        start_date=tracks.start_date,
        scenario=whole,
        attributes=tracks.attributes,
    )


def dated(tracks: Trajectory) -> BaseScenario:
    """The tracks' scenario, with their date for its time 0 unless it has its own."""
    scenario = load_scenario(tracks.scenario)
    if isinstance(scenario, Scenario2D) and scenario.start_date is None and tracks.start_date:
        return scenario.replace(start_date=tracks.start_date)
    return scenario


def on_clock_of(scenario: BaseScenario, tracks: Trajectory) -> Trajectory:
    """Dated tracks with their times counted from the scenario's date, as its forcing's are."""
    date = getattr(scenario, "start_date", None)
    return on_clock(tracks, date) if date and tracks.start_date else tracks
