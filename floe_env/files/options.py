"""The options that say how to read tracks, each with its help.

``floe --help`` runs this file on its own, so it imports nothing of ours and nothing slow.
"""

# ruff: noqa: RUF009 (``_option`` gives a ``field``)

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date
from typing import Any


def _option(help: str, metavar: str | None = None, *choices: str, flag: str | None = None) -> Any:
    """One with no ``metavar`` is a number above zero. ``flag`` is for one unlike its name."""
    about = {"help": help, "metavar": metavar, "choices": choices, "flag": flag}
    return field(default=None, metadata=about)


@dataclass(frozen=True)
class ReadingOptions:
    """The keywords of ``read_tracks``, and of every call and command that reads tracks."""

    columns: Mapping[str, str | int | Sequence[str | int] | None] | str | None = _option(
        "Say which column is which, by name or number: time=Zeit,x=Ort or time=1,x=3. floe=file "
        "makes each file a floe, and y= leaves a column out.",
        "A,B,...",
    )
    since: str | float | date | None = _option("Leave out what is earlier.", "DATE", flag="--from")
    until: str | float | date | None = _option(
        "Leave out what is later. A day with no time counts whole.", "DATE"
    )
    crs: str | int | None = _option(
        "The map projection of x and y, or the one to project degrees into, such as EPSG:3413 "
        "(stereographic, centred on the tracks).",
        "NAME",
    )
    pixel_size: float | None = _option("The metres in one pixel, for a column of floe sizes.")
    dt: float | None = _option("The time of one step or row, where a file has no times.")
    sheet: str | None = _option("The sheet of a workbook.", "NAME")
    encoding: str | None = _option("The text's encoding, such as cp1250.", "NAME")
    decimal: str | None = _option("The decimal mark, '.' or ','.", "MARK", ".", ",")
    date_order: str | None = _option(
        "The order of a date: dmy, mdy or ymd.", "NAME", "dmy", "mdy", "ymd"
    )
    duplicates: str | None = _option(
        "Of two rows for one floe and time, keep the first, last or mean.",
        "NAME",
        "first",
        "last",
        "mean",
    )
