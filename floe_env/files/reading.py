"""Tracks from files, DataFrames and xarray objects. A file's content decides how it is read."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from typing import Any

from floe_env.files.fields import check_shapes
from floe_env.trajectory import Trajectory


def read_tracks(
    source: Any,
    *,
    columns: Mapping[str, str | Sequence[str] | None] | str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    duplicates: str | None = None,
    dt: float | None = None,
) -> Trajectory:
    """The tracks in ``source``, with NaN where a floe was not seen.

    What is ambiguous is refused with its row and the option that settles it. What was passed
    over, such as a title or an extra column, is listed in ``attributes["notes"]``.

    Args:
        source: A text table, xlsx workbook, NetCDF file or LAMMPS dump; a list of these or a
            pattern such as ``"dump.*"``; a DataFrame; an xarray object; or a ``Trajectory``.
        columns: The names of columns that are not understood: ``{"x": "Ort"}`` or ``"x=Ort"``.
            An empty name leaves that quantity out.
        sheet: The sheet of a workbook that has several tables.
        encoding: The encoding of a text file, such as ``"cp1250"``.
        decimal: The decimal mark, ``"."`` or ``","``.
        date_order: ``"dmy"``, ``"mdy"`` or ``"ymd"``.
        duplicates: Which of two conflicting rows counts: ``"first"``, ``"last"`` or ``"mean"``.
        dt: The time of one step. It is used only where the source counts steps and has no times.
    """
    if isinstance(source, Trajectory):
        check_shapes(source)
        return source

    from floe_env.files.tables import headers, sources
    from floe_env.files.tables.sheet import Options

    options = Options(
        headers.parse_columns(columns), dt, sheet, encoding, decimal, date_order, duplicates
    )
    if isinstance(source, str | os.PathLike):
        return sources.read_files([source], options)
    if isinstance(source, list | tuple):
        return sources.read_files(source, options)
    return sources.read_object(source, options)
