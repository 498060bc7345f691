"""Tracks from files, DataFrames and xarray objects. A file's content decides how it is read."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from typing import Any, TypedDict, Unpack

from floe_env.errors import FloeError, unknown_name
from floe_env.files.fields import check_shapes
from floe_env.files.geographic import plane_of
from floe_env.files.period import Moment, Period
from floe_env.files.reprojection import crs_text, in_plane
from floe_env.files.scenarios import ScenarioDraft, ScenarioSource
from floe_env.physics.trajectory import Trajectory

Columns = Mapping[str, str | int | Sequence[str | int] | None] | str | None


class ReadingOptions(TypedDict, total=False):
    """The keywords of ``read_tracks``, for calls that pass them on."""

    columns: Columns
    sheet: str | None
    encoding: str | None
    decimal: str | None
    date_order: str | None
    duplicates: str | None
    dt: float | None
    crs: str | int | None
    pixel_size: float | None
    since: Moment | None
    until: Moment | None
    from_: Moment | None


def read_tracks(
    source: Any,
    *,
    columns: Columns = None,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    duplicates: str | None = None,
    dt: float | None = None,
    crs: str | int | None = None,
    pixel_size: float | None = None,
    since: Moment | None = None,
    until: Moment | None = None,
    from_: Moment | None = None,
) -> Trajectory:
    """The tracks in ``source``, with NaN where a floe was not seen.

    What is ambiguous is refused with its row and the option that settles it. What was passed
    over, such as a title or an extra column, is listed in ``attributes["notes"]``.
    Longitudes and latitudes become metres in the plane ``.crs``, and such tracks are held as
    rows: see ``Trajectory.sightings``.

    Args:
        source: A text table, xlsx workbook, NetCDF file or LAMMPS dump; a list of these or a
            pattern such as ``"dump.*"``; a DataFrame; an xarray object; or a ``Trajectory``.
        columns: The names of columns that are not understood: ``{"x": "Ort"}`` or ``"x=Ort"``.
            A number counts columns from 1, an empty name leaves that quantity out, and
            ``"floe=file"`` names each floe after its file.
        sheet: The sheet of a workbook that has several tables.
        encoding: The encoding of a text file, such as ``"cp1250"``.
        decimal: The decimal mark, ``"."`` or ``","``.
        date_order: ``"dmy"``, ``"mdy"`` or ``"ymd"``.
        duplicates: Which of two conflicting rows counts: ``"first"``, ``"last"`` or ``"mean"``.
        dt: The time of one step or row. It is used only where the source has no times.
        crs: The projection, such as ``"EPSG:3413"``: the one to put degrees in, or that of x and y.
        pixel_size: The metres in one unit of a column of areas, radii or diameters.
        since, until: The first and last date or time to keep. A day with no time counts whole.
        from_: Another name for ``since``, as the command's ``--from``.
    """
    return read_for_scenario(
        source,
        None,
        columns=columns,
        sheet=sheet,
        encoding=encoding,
        decimal=decimal,
        date_order=date_order,
        duplicates=duplicates,
        dt=dt,
        crs=crs,
        pixel_size=pixel_size,
        since=since,
        until=until,
        from_=from_,
    )


def read_for_scenario(
    source: Any, scenario: ScenarioSource, /, **reading: Unpack[ReadingOptions]
) -> Trajectory:
    """``read_tracks``, where the scenario's ``dt`` times numbered steps and its plane is used."""
    for name in sorted(reading.keys() - ReadingOptions.__annotations__.keys()):
        raise unknown_name("option", name, list(ReadingOptions.__annotations__))
    since, also = reading.get("since"), reading.get("from_")
    if since is not None and also is not None:
        raise FloeError("since and from_ are the same option. Give only one.")
    period = Period(also if since is None else since, reading.get("until"))
    draft = ScenarioDraft.of(scenario)
    crs = crs_text(reading.get("crs")) or plane_of(draft)
    if isinstance(source, Trajectory):
        check_shapes(source)
        return in_plane(period.of_tracks(source), crs)

    from floe_env.files.tables import headers, sources
    from floe_env.files.tables.sheet import Options

    columns = headers.parse_columns(reading.get("columns"))
    step = draft.values.get("dt")
    options = Options(
        columns,
        reading.get("dt"),
        reading.get("sheet"),
        reading.get("encoding"),
        reading.get("decimal"),
        reading.get("date_order"),
        reading.get("duplicates"),
        crs,
        reading.get("pixel_size"),
        period,
        solver_dt=step if isinstance(step, int | float) and step > 0 else None,
    )
    if isinstance(source, str | os.PathLike):
        return sources.read_files([source], options)
    if isinstance(source, list | tuple):
        return sources.read_files(source, options)
    return sources.read_object(source, options)
