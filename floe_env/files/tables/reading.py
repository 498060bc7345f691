"""Tracks from files, DataFrames and xarray objects. A file's content decides how it is read."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import fields
from functools import wraps
from inspect import Parameter, cleandoc, signature
from typing import Any, TypeVar, cast

from floe_env.errors import FloeError, unknown_name
from floe_env.files.matching import plane_of
from floe_env.files.options import ReadingOptions
from floe_env.files.period import Period
from floe_env.files.reprojection import crs_text, in_plane
from floe_env.files.scenarios import ScenarioDraft, ScenarioSource
from floe_env.physics.trajectory import Trajectory
from floe_env.runtime.limits import check_number

Front = TypeVar("Front", bound=Callable[..., Any])

_OPTIONS = {option.name: option for option in fields(ReadingOptions)}


class _UnknownKeyword(FloeError, TypeError):
    """Bad input, which Python itself calls a ``TypeError``."""


def takes_reading_options(function: Front) -> Front:
    """Name the options of ``ReadingOptions`` in the signature and help of ``f(..., **reading)``.

    ``reading`` then holds those that were given, checked. Any other keyword is refused.
    """
    *own, rest = signature(function).parameters.values()
    names = [parameter.name for parameter in own]
    kinds = {name: option.type for name, option in _OPTIONS.items()}
    kinds["from_"] = kinds["since"]

    @wraps(function)
    def front(*arguments: Any, **keywords: Any) -> Any:
        reading = {name: keywords.pop(name) for name in [*keywords] if name not in names}
        for name in sorted(reading.keys() - kinds.keys()):
            raise _UnknownKeyword(*unknown_name("option", name, [*names, *_OPTIONS]).args)
        return function(*arguments, **keywords, **_checked(reading))

    named = [Parameter(n, Parameter.KEYWORD_ONLY, default=None, annotation=kinds[n]) for n in kinds]
    vars(front)["__signature__"] = signature(function).replace(parameters=[*own, *named, rest])
    helps = "".join(f"\n    {name}: {option.metadata['help']}" for name, option in _OPTIONS.items())
    helps += "\n    from_: Another name for ``since``, as the command's ``--from``."
    front.__doc__ = f"{cleandoc(function.__doc__ or '')}\n\nKeyword Args:{helps}"
    return cast(Front, front)


def _checked(reading: Mapping[str, Any]) -> dict[str, Any]:
    given = {name: value for name, value in reading.items() if value is not None}
    if "from_" in given:
        if "since" in given:
            raise FloeError("since and from_ are the same option. Give only one.")
        given["since"] = given.pop("from_")
    for name, value in given.items():
        about = _OPTIONS[name].metadata
        if about["metavar"] is None:
            check_number(name, value)
        elif about["choices"] and value not in about["choices"]:
            raise unknown_name(name, value, about["choices"])
    return given


def refuse_reading(reading: Mapping[str, Any], source: str) -> None:
    """Refuse options for reading, where the keyword ``source`` gave nothing to read."""
    for name in reading:
        raise FloeError(f"{name} says how to read {source}. Give {source} too, or leave it out.")


@takes_reading_options
def read_tracks(source: Any, **reading: Any) -> Trajectory:
    """The tracks in ``source``, with NaN where a floe was not seen.

    What is ambiguous is refused with its row and the option that settles it. What was passed
    over, such as a title or an extra column, is listed in ``attributes["notes"]``.
    Longitudes and latitudes become metres in the plane ``.crs``, and such tracks are held as
    rows: see ``Trajectory.sightings``.

    Args:
        source: A text table, xlsx workbook, NetCDF file or LAMMPS dump; a list of these or a
            pattern such as ``"dump.*"``; a DataFrame; an xarray object; or a ``Trajectory``.
        **reading: ``columns`` names columns that are not understood, as ``{"x": "Ort"}`` or
            ``"x=Ort"``. ``floe track --help`` and ``help(read_tracks)`` list the others.
    """
    return read_for_scenario(source, None, **reading)


@takes_reading_options
def read_for_scenario(source: Any, scenario: ScenarioSource, /, **reading: Any) -> Trajectory:
    """``read_tracks``, where the scenario's ``dt`` times numbered steps and its plane is used."""
    draft = ScenarioDraft.of(scenario)
    crs = crs_text(reading.get("crs")) or plane_of(draft)
    if isinstance(source, Trajectory):
        source.check_shapes()
        return in_plane(Period(reading.get("since"), reading.get("until")).of_tracks(source), crs)

    from floe_env.files.tables import columns, sources

    step = draft.values.get("dt")
    solver_dt = step if isinstance(step, int | float) and step > 0 else None
    options = columns.TableOptions.of(reading, crs=crs, solver_dt=solver_dt)
    return sources.read_source(source, options)
