"""Geographic tracks beside a scenario, which they can supply whole."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from floe_env.errors import FloeError
from floe_env.files.fields import check_shapes
from floe_env.files.floe_settings import REPLACES, check_count
from floe_env.files.period import utc
from floe_env.files.reprojection import in_plane, with_place
from floe_env.files.scenarios import ScenarioDraft, ScenarioSource
from floe_env.ocean.projection import projection_of
from floe_env.physics.plane.real_ice import RADIUS
from floe_env.physics.scenario import overlaid
from floe_env.physics.sightings import Sightings
from floe_env.physics.state import Array
from floe_env.physics.trajectory import Trajectory
from floe_env.runtime import limits

MARGIN = 100_000.0
_BOX = ("length", "width", "origin", "centre")


def is_geographic(tracks: Trajectory, scenario: ScenarioSource = None, **settings: Any) -> bool:
    """Whether the tracks or the scenario say where on the globe they are."""
    placed = ScenarioDraft.of(scenario, settings).values.keys() & {"crs", "centre"}
    return bool(placed) or with_place(tracks).crs is not None


def match_geographic(
    tracks: Trajectory,
    scenario: ScenarioSource = None,
    *,
    margin: float = MARGIN,
    **settings: Any,
) -> Trajectory:
    """``tracks`` in the scenario's plane and on its clock, with ``.scenario`` set.

    ``settings`` go on top of ``scenario``. What both leave out comes from the tracks, or is that
    of real ice. The box lies ``margin`` metres beyond every sighting. Each floe's radius is the
    median of its sizes, or else the scenario's, or else the median of the other floes'.
    """
    check_shapes(tracks)
    limits.check_number("margin", margin, allow_zero=True)
    draft = ScenarioDraft.of(scenario, settings)
    given = draft.values
    notes = list(tracks.attributes.get("notes", ()))
    tracks = with_place(tracks)
    own = ScenarioDraft.of(tracks.scenario).values if tracks.crs else {}
    crs = plane_of(draft) or tracks.crs
    if crs is None:
        raise FloeError("These tracks are not geographic. Give longitudes and latitudes, or a crs.")
    replaced = {theirs for ours, theirs in REPLACES.items() if ours in given}
    replaced |= set(_BOX) if crs != tracks.crs or given.keys() & {"origin", "centre"} else set()
    values = overlaid({name: own[name] for name in own.keys() - replaced}, given)
    tracks = in_plane(tracks, crs)
    if "start_date" in values:
        tracks = on_clock(tracks, _checked(draft, values, "start_date")["start_date"])

    runs = [tracks.sightings(run) for run in range(tracks.n_runs)]
    seen = np.concatenate([rows.position[rows.seen] for rows in runs])
    if not len(seen):
        raise FloeError("Every position in these tracks is missing. Give some observations.")
    check_count(tracks, values)
    values |= {"n_floes": tracks.n_floes, "crs": crs} | _box(draft, values, crs, seen, margin)
    if tracks.start_date is not None:
        values["start_date"] = tracks.start_date
    if settings.get("radius") is None and settings.get("radius_range") is None:
        values = _with_radii(draft, values, runs[0], notes)
    found = replace(draft, values=values, dimensions=2).build()

    outside = ((seen < found.corner) | (seen > np.add(found.corner, found.extent))).any(axis=1)
    if outside.all() and values.keys() & given.keys() & set(_BOX):
        raise FloeError(
            "No sighting lies in the scenario's box. Check its centre or origin, or leave them "
            "and its length and width out."
        )
    if outside.any():
        notes.append(f"{outside.sum():,} sighting(s) lie outside the scenario's box.")
    attributes = tracks.attributes | ({"notes": list(dict.fromkeys(notes))} if notes else {})
    return tracks.relabelled(scenario=found, attributes=attributes)


def plane_of(draft: ScenarioDraft) -> str | None:
    """The projection that a scenario states or implies."""
    if draft.values.keys().isdisjoint(("crs", "centre")):
        return None
    return _checked(draft, draft.values, "crs", "centre")["crs"]


def _checked(draft: ScenarioDraft, values: dict[str, Any], *names: str) -> dict[str, Any]:
    """The settings of a scenario that has only these, which need none of the others."""
    part = {name: values[name] for name in names if name in values}
    return replace(draft, values=part, dimensions=2).build().settings()


def on_clock(tracks: Trajectory, start_date: str) -> Trajectory:
    """``tracks`` with time 0 at ``start_date``. Those with no dates are on that clock already."""
    if tracks.start_date is None or utc(tracks.start_date) == utc(start_date):
        return tracks.relabelled(start_date=start_date)
    shift = (utc(tracks.start_date) - utc(start_date)).total_seconds()
    if not tracks.sparse:
        return replace(tracks, time=tracks.time + shift, start_date=start_date)
    rows = replace(tracks.sightings(), time=tracks.sightings().time + shift)
    labels = tracks.labels() | {"start_date": start_date}
    return Trajectory.of_sightings(rows, tracks.n_floes, **labels)


def _box(
    draft: ScenarioDraft, values: dict[str, Any], crs: str, seen: Array, margin: float
) -> dict[str, Any]:
    """What ``values`` leave out of a box that holds every sighting."""
    low, high = np.floor(seen.min(axis=0) - margin) - 1, np.ceil(seen.max(axis=0) + margin) + 1
    stated = _checked(draft, values | {"crs": crs}, "crs", *_BOX)
    sides = high - low
    if "centre" in values:
        centre = projection_of(crs).to_plane(*stated["centre"])
        sides = np.ceil(2 * np.maximum(high - centre, centre - low))
    elif "origin" in values:
        sides = np.maximum(high - stated.get("origin", (0, 0)), 1.0)
    if "length" in values:
        sides = np.array([stated["length"], stated["width"]])
    elif "width" in values:
        sides[1] = stated["width"]
    box: dict[str, Any] = {"length": float(sides[0]), "width": float(sides[1])}
    # A whole box that names no corner starts at zero, if that is where the floes are.
    at_zero = "length" in values and ((seen >= 0) & (seen <= sides)).all(axis=1).any()
    if values.keys().isdisjoint(("origin", "centre")) and not at_zero:
        box["origin"] = tuple(((low + high - sides) / 2).tolist())
    return box


def _with_radii(
    draft: ScenarioDraft, values: dict[str, Any], rows: Sightings, notes: list[str]
) -> dict[str, Any]:
    import pandas as pd

    count, stated = values["n_floes"], values.keys() & {"radius", "radius_range"}
    radii = np.full(count, np.nan)
    if rows.radius is not None:
        medians = pd.Series(rows.radius).groupby(rows.floe).median()
        radii[medians.index] = medians.to_numpy()
    if (unknown := np.isnan(radii)).all():
        if not stated:
            notes.append(f"The tracks give no sizes, so each floe has a radius of {RADIUS:g} m.")
        return values if stated else values | {"radius": RADIUS}
    if stated:
        sizes = {name: values[name] for name in values.keys() & {*stated, "size_exponent"}}
        alone = replace(
            draft, values=sizes | {"n_floes": count, "crs": values["crs"]}, dimensions=2
        )
        radii = np.where(unknown, alone.build().radii, radii)
    elif unknown.any():
        radii[unknown] = usual = np.nanmedian(radii)
        notes.append(f"{unknown.sum():,} floe(s) have no size, and take the median, {usual:.3g} m.")
    others = {name: value for name, value in values.items() if name != "radius_range"}
    return others | {"radius": tuple(radii.tolist())}
