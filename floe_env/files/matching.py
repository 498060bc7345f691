"""Matching tracks to a scenario: the floes' order, settings from the tracks, and plausibility."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from floe_env.errors import FloeError, warn
from floe_env.files.ordering import left_to_right, locate, order_in_table, take_floes
from floe_env.files.period import utc
from floe_env.files.reprojection import in_plane, with_place
from floe_env.files.scenarios import ScenarioDraft, ScenarioSource
from floe_env.ocean.projection import projection_of
from floe_env.physics.plane.settings import REAL_ICE_RADIUS as RADIUS
from floe_env.physics.scenario import PER_FLOE_SETTINGS, BaseScenario, overlaid
from floe_env.physics.trajectory import COLUMNS, Sightings, Trajectory
from floe_env.report import counted
from floe_env.runtime import limits
from floe_env.runtime.arrays import Array, Indices

# A setting of the user's, and the file's setting that would otherwise override it or clash.
_REPLACES = {"density": "mass", "radius": "radius_range", "radius_range": "radius"}
MARGIN = 100_000.0
_BOX = ("length", "width", "origin", "centre")
# Noise may carry a position this share of the domain astray, plus this many stated errors.
_FAR, _SIGMAS = 0.2, 5.0
# Neighbours whose centres are usually closer than this share of their radii are not touching.
_INSIDE = 0.25
# Up to this share, only a lot of noise would explain it.
_SQUEEZED = 0.6
_ALL_MISSING = "Every position in these tracks is missing. Give some observations."
_SAME_UNITS = "Give a scenario with their length and radius, in the same units as the tracks."


def match_tracks(
    tracks: Trajectory, scenario: ScenarioSource = None, /, **settings: Any
) -> Trajectory:
    """``tracks`` in the scenario's order of floes, with ``.scenario`` set.

    Floes on a line are put left to right. What ``scenario`` and ``settings`` leave out comes from
    the tracks: the number of floes, and whatever their file held. Tracks that cannot belong to
    the scenario, such as ones in other units, are refused with the row at fault.
    """
    if is_geographic(tracks, scenario, **settings):
        return match_geographic(tracks, scenario, **settings)
    tracks.check_shapes()
    if np.isnan(tracks.position).all():
        raise FloeError(_ALL_MISSING)
    draft = ScenarioDraft.of(scenario, settings)
    attributes = dict(tracks.attributes)
    notes = list(attributes.pop("notes", ()))
    geometry, origin = attributes.pop("geometry", {}), attributes.pop("origin", None)
    own = geometry if tracks.scenario is None else ScenarioDraft.of(tracks.scenario).values
    own = {name: value for name, value in own.items() if name not in _replaced(draft)}

    if origin is not None and ("origin" in draft.values or _other_domain(draft.values, own)):
        # The walls are not the dump's box, so they stand where LAMMPS's own coordinates say.
        tracks = replace(tracks, position=tracks.position + np.squeeze(origin))
        notes.append("Moved the positions back, since the scenario's domain is not the box.")
    tracks = _in_dimensions(tracks, draft, own, notes)
    _check_count(tracks, draft.values)
    if tracks.dimensions == 1:
        order = _order(tracks)
        own = _reordered(own, order, draft)
        if order.ndim > 1 and tracks.names:
            notes.append("Did not keep the floes' names, whose order differs between runs.")
        tracks = take_floes(tracks, order)
    else:
        _check_listing(tracks, draft)

    draft.values = overlaid(own | {"n_floes": tracks.n_floes}, draft.values)
    draft.dimensions = tracks.dimensions
    found = draft.build()
    notes += _check_plausible(tracks, found)
    return replace(
        tracks, scenario=found, attributes=attributes | ({"notes": notes} if notes else {})
    )


def _replaced(draft: ScenarioDraft) -> set[str]:
    return {theirs for ours, theirs in _REPLACES.items() if ours in draft.values}


def _other_domain(given: dict[str, Any], own: dict[str, Any]) -> bool:
    sides = [(given[name], own[name]) for name in ("length", "width") if name in given.keys() & own]
    return any(isinstance(a, int | float) and abs(a - b) > 1e-6 * b for a, b in sides)


def _in_dimensions(
    tracks: Trajectory, draft: ScenarioDraft, own: dict[str, Any], notes: list[str]
) -> Trajectory:
    if tracks.dimensions == 1 and draft.dimensions == 2:
        raise FloeError(
            "The scenario is 2D, but the tracks have no y. Add a column y, name it with "
            '--columns "y=NAME", or use a scenario with no width.'
        )
    on_a_line = draft.dimensions == 1 and "length" in draft.values and "width" not in own
    if tracks.dimensions == 1 or not on_a_line:
        return tracks
    across = tracks.position[..., 1]
    if np.nanmax(across, initial=-np.inf) > np.nanmin(across, initial=np.inf):
        raise FloeError(
            "The tracks have x and y, but the scenario has a length and no width. Add a width, or "
            'leave y out with --columns "y=" (columns="y=" in read_tracks).'
        )
    notes.append("Did not use y, which never changes, since the scenario is a line.")
    fields = {name: a[..., 0] for name, a in tracks.dense_arrays().items() if name in COLUMNS[1]}
    return replace(tracks, **fields, spin=None, angle=None)


def _order(tracks: Trajectory) -> Indices:
    """(floes,) left to right, or (runs, floes) where the runs differ."""
    unseen = np.flatnonzero(np.isnan(tracks.position).all(axis=(0, 1)))
    if len(unseen) and tracks.names and not all(name.isdecimal() for name in tracks.names):
        warn(
            f"Floe {tracks.names[unseen[0]]!r:.60} is never seen, so it is taken as number "
            f"{unseen[0] + 1} from the left. Give one position for it if that is wrong."
        )
    orders = np.stack([left_to_right(run) for run in tracks.position])
    return orders[0] if (orders == orders[0]).all() else orders


def _reordered(own: dict[str, Any], order: Indices, draft: ScenarioDraft) -> dict[str, Any]:
    """The file's settings, with each floe's own following it to its new place."""
    moved = {}
    for name in _per_floe(own):
        if name not in draft.values and len(own[name]) == order.shape[-1]:
            each_run = np.asarray(own[name])[np.atleast_2d(order)]
            if (each_run != each_run[0]).any():
                raise FloeError(
                    f"From left to right, the floes' {name} differs between runs. "
                    "Give runs with the same floes in the same order."
                )
            moved[name] = each_run[0]
    return own | moved


def _check_listing(tracks: Trajectory, draft: ScenarioDraft) -> None:
    """A plane has no left to right, so lists of sizes follow the names, which may surprise."""
    names = tracks.names or ()
    if _per_floe(draft.values) and not all(name.isdecimal() for name in names):
        listed = order_in_table(tracks)
        if listed is not None and (np.diff(listed) < 0).any():
            warn(
                "The scenario's lists are matched to the floes in order of name "
                f"({', '.join(f'{name!r:.30}' for name in names[:3])}, ...), which is not their "
                "order in the table. Check that the lists are in that order."
            )


def _check_count(tracks: Trajectory, values: dict[str, Any]) -> None:
    listed = (len(values[name]) for name in _per_floe(values))
    count = values.get("n_floes", next(listed, tracks.n_floes))
    if isinstance(count, int) and count != tracks.n_floes:
        names = ", ".join(f"{name!r:.30}" for name in (tracks.names or ())[:12])
        names = f" ({names}{', ...' * (tracks.n_floes > 12)})" if names else ""
        raise FloeError(
            f"The tracks have {tracks.n_floes} floes{names}, but the scenario has {count}. Check "
            'the names for typos, list the floes of a wide table with --columns "x=A,x=B", or use '
            f"a scenario with n_floes = {tracks.n_floes}."
        )


def _per_floe(values: dict[str, Any]) -> list[str]:
    sequence = list | tuple | np.ndarray
    return [name for name in PER_FLOE_SETTINGS if isinstance(values.get(name), sequence)]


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
    tracks.check_shapes()
    limits.check_number("margin", margin, allow_zero=True)
    draft = ScenarioDraft.of(scenario, settings)
    given = draft.values
    notes = list(tracks.attributes.get("notes", ()))
    tracks = with_place(tracks)
    own = ScenarioDraft.of(tracks.scenario).values if tracks.crs else {}
    crs = plane_of(draft) or tracks.crs
    if crs is None:
        raise FloeError("These tracks are not geographic. Give longitudes and latitudes, or a crs.")
    moved = crs != tracks.crs or given.keys() & {"origin", "centre"}
    replaced = _replaced(draft).union(_BOX if moved else ())
    values = overlaid({name: own[name] for name in own.keys() - replaced}, given)
    tracks = in_plane(tracks, crs)
    if "start_date" in values:
        tracks = on_clock(tracks, _checked(draft, values, "start_date")["start_date"])

    runs = [tracks.sightings(run) for run in range(tracks.n_runs)]
    seen = np.concatenate([rows.position[rows.seen] for rows in runs])
    if not len(seen):
        raise FloeError(_ALL_MISSING)
    _check_count(tracks, values)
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
        notes.append(f"Found {counted(outside.sum(), 'sighting')} outside the scenario's box.")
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
        sizeless = counted(unknown.sum(), "floe")
        notes.append(f"Took the median radius, {usual:.3g} m, for {sizeless} with no size.")
    others = {name: value for name, value in values.items() if name != "radius_range"}
    return others | {"radius": tuple(radii.tolist())}


def _check_plausible(tracks: Trajectory, scenario: BaseScenario) -> list[str]:
    """Refuse tracks that cannot be this scenario's, and return notes on lesser oddities."""
    extent = np.squeeze(scenario.extent)
    spread = tracks.position_spread
    tolerance = _FAR * extent + (0.0 if spread is None else _SIGMAS * np.nan_to_num(spread))
    notes = []
    if np.isinf(tracks.position).any():
        run, frame, floe, *_ = np.argwhere(np.isinf(tracks.position))[0]
        raise FloeError(
            f"{locate(tracks, run, frame, floe)} is infinite. Use NaN if it is missing."
        )
    settings = scenario.settings()
    if settings.get("edges", "wall") == "wall" and not settings.get("periodic"):
        notes += _check_domain(tracks, np.squeeze(scenario.corner), extent, tolerance)
    if tracks.n_floes > 1 and tracks.dimensions == 1:
        _check_line(tracks, scenario, tolerance)
    elif tracks.n_floes > 1:
        _check_plane(tracks, scenario)
    return notes


def _check_domain(tracks: Trajectory, corner: Array, extent: Array, tolerance: Array) -> list[str]:
    leading = (0, 1, 2)
    low, high = np.nanmin(tracks.position, axis=leading), np.nanmax(tracks.position, axis=leading)
    if np.all(low >= corner) and np.all(high <= corner + extent):
        return []
    outside = np.maximum(corner - tracks.position, tracks.position - corner - extent)
    if (far := outside > tolerance).any():
        first = np.unravel_index(far.argmax(), far.shape)
        axis = first[3] if tracks.dimensions == 2 else 0
        along = tracks.position[..., axis] if tracks.dimensions == 2 else tracks.position
        remedy = (
            f"All run from {np.nanmin(along):g} to {np.nanmax(along):g}. Give a scenario in the "
            "same units, and measure from the domain's edge"
            + (", or set origin to its lower corner." if tracks.dimensions == 2 else ".")
            if far.sum() > max(1, 0.1 * np.isfinite(tracks.position).sum())
            else "Correct it, or leave the cell empty if it marks a missing value."
        )
        raise FloeError(
            f"{locate(tracks, *map(int, first[:3]))} is at {'xy'[axis]} = "
            f"{tracks.position[first]:g}, far outside the domain, which is "
            f"{np.atleast_1d(corner)[axis]:g} to {np.atleast_1d(corner + extent)[axis]:g}. "
            f"Found {counted(far.sum(), 'position')} that far out. {remedy}"
        )
    count = (outside > 0).sum()
    return [f"Kept {counted(count, 'position')} a little past a wall, as noise."] if count else []


def _check_line(tracks: Trajectory, scenario: BaseScenario, tolerance: Array) -> None:
    reach = scenario.radii[:-1] + scenario.radii[1:]
    distance = np.diff(tracks.position)
    tolerance = np.broadcast_to(tolerance, tracks.position.shape)
    if (crossed := distance < -np.maximum(tolerance[..., 1:], tolerance[..., :-1])).any():
        run, frame, floe = map(int, np.unravel_index(crossed.argmax(), crossed.shape))
        warn(
            f"{locate(tracks, run, frame, floe)} is {-distance[run, frame, floe]:g} past its "
            "neighbour on the right. Floes on a line cannot pass each other, so check both for a "
            "wrong position or swapped names."
        )
    seen = np.isfinite(distance).sum(axis=(0, 1))
    inside, squeezed = (
        (np.abs(distance) < share * reach).sum(axis=(0, 1)) > 0.75 * np.maximum(seen, 2)
        for share in (_INSIDE, _SQUEEZED)
    )
    if squeezed.any():
        floe = int((inside if inside.any() else squeezed).argmax())
        names = tracks.names or range(tracks.n_floes)
        message = (
            f"Floes {names[floe]!r:.60} and {names[floe + 1]!r:.60} are usually "
            f"{np.nanmedian(np.abs(distance[..., floe])):.3g} apart, but the scenario's radii "
            f"keep them {reach[floe]:g} apart. {_SAME_UNITS}"
        )
        if inside.any():
            raise FloeError(message)
        warn(message)


def _check_plane(tracks: Trajectory, scenario: BaseScenario) -> None:
    from scipy.spatial import KDTree

    seen = np.all(np.isfinite(tracks.position), axis=-1)
    fullest = np.unravel_index(seen.sum(axis=-1).argmax(), seen.shape[:2])
    points, radii = tracks.position[fullest][seen[fullest]], scenario.radii[seen[fullest]]
    if len(points) < 2:
        return
    distance, nearest = (found[:, 1] for found in KDTree(points).query(points, k=2))
    if (distance < _INSIDE * (radii + radii[nearest])).mean() > 0.75:
        raise FloeError(
            f"At time {tracks.time[fullest[1]]:g} most floes are about {np.median(distance):.3g} "
            f"from a neighbour, deep inside a radius of about {np.median(radii):.3g}. {_SAME_UNITS}"
        )
