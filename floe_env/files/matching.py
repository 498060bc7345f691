"""Tracks beside a scenario: which floe is which, and what each leaves for the other to say."""

from __future__ import annotations

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from floe_env.errors import FloeError, FloeWarning
from floe_env.files.fields import COLUMNS, check_shapes, fields_of, with_fields
from floe_env.files.floe_settings import REPLACES, check_count, per_floe
from floe_env.files.geographic import is_geographic, match_geographic
from floe_env.files.ordering import left_to_right, order_in_table, take_floes
from floe_env.files.plausible import check_plausible
from floe_env.files.scenarios import ScenarioDraft, ScenarioSource
from floe_env.physics.scenario import overlaid
from floe_env.physics.trajectory import Trajectory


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
    check_shapes(tracks)
    if np.isnan(tracks.position).all():
        raise FloeError("Every position in these tracks is missing. Give some observations.")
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
    check_count(tracks, draft.values)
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
    notes += check_plausible(tracks, found)
    return replace(
        tracks, scenario=found, attributes=attributes | ({"notes": notes} if notes else {})
    )


def _replaced(draft: ScenarioDraft) -> set[str]:
    return {theirs for ours, theirs in REPLACES.items() if ours in draft.values}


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
    fields = {name: a[..., 0] for name, a in fields_of(tracks).items() if name in COLUMNS[1]}
    return with_fields(tracks, fields, spin=None, angle=None)


def _order(tracks: Trajectory) -> NDArray[np.intp]:
    """(floes,) left to right, or (runs, floes) where the runs differ."""
    unseen = np.flatnonzero(np.isnan(tracks.position).all(axis=(0, 1)))
    if len(unseen) and tracks.names and not all(name.isdecimal() for name in tracks.names):
        warnings.warn(
            f"Floe {tracks.names[unseen[0]]!r:.60} is never seen, so it is taken as number "
            f"{unseen[0] + 1} from the left. Give one position for it if that is wrong.",
            FloeWarning,
            stacklevel=3,
        )
    orders = np.stack([left_to_right(run) for run in tracks.position])
    return orders[0] if (orders == orders[0]).all() else orders


def _reordered(
    own: dict[str, Any], order: NDArray[np.intp], draft: ScenarioDraft
) -> dict[str, Any]:
    """The file's settings, with each floe's own following it to its new place."""
    moved = {}
    for name in per_floe(own):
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
    if per_floe(draft.values) and not all(name.isdecimal() for name in names):
        listed = order_in_table(tracks)
        if listed is not None and (np.diff(listed) < 0).any():
            warnings.warn(
                "The scenario's lists are matched to the floes in order of name "
                f"({', '.join(f'{name!r:.30}' for name in names[:3])}, ...), which is not their "
                "order in the table. Check that the lists are in that order.",
                FloeWarning,
                stacklevel=3,
            )
