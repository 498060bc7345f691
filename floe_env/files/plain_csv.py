"""Our CSV: a plain table with one row for each floe and time.

A comment line or a version column would get in the way of other programs, so the header is the
version mark. Version 1 starts ``time,floe,x``, and version 1 of geographic tracks
``date,floe,lon,lat,x,y``, with a column ``crs``. A format that gives a column another meaning
must add a ``format_version`` column, which the reader refuses above ``VERSION``.
"""

import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from floe_env.files.period import date_after, utc
from floe_env.ocean.projection import projection_of
from floe_env.physics.trajectory import Trajectory, floe_names, split_fields
from floe_env.runtime.arrays import Array, Indices

VERSION = 1
_ROWS_AT_ONCE = 50_000
_FORMULA = re.compile(r"'*(\s*[=+\-@]|[\t\r])")


def protect(name: str) -> str:
    """``name`` behind an apostrophe where a spreadsheet would take it for a formula."""
    return f"'{name}" if _FORMULA.match(name) else name


def unprotect(cell: str) -> str:
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell


def crs_of_cell(cell: str) -> str:
    """A PROJ string is written without its first plus, which would start a formula."""
    cell = unprotect(cell.strip())
    return f"+{cell}" if cell.startswith("proj=") else cell


class _Rows(NamedTuple):
    time: Array
    run: Indices
    floe: Indices
    fields: dict[str, Any]


class CsvWriter:
    """Appends frames in order of time, then run, then floe."""

    def __init__(self, path: Path, first: Trajectory) -> None:
        self._names = np.array([_quote(protect(str(name))) for name in floe_names(first)], object)
        self._start_date, self._crs = first.start_date, first.crs
        self._runs, self._dimensions = first.n_runs, first.dimensions
        self._file = path.open("w", encoding="utf-8", newline="")
        self._headed = self._fractions = False

    def append(self, chunk: Trajectory) -> None:
        self._fractions |= bool((np.round(chunk.time, 6) % 1).any())
        for rows in _blocks(chunk):
            cells = self._plain(rows) if self._crs is None else self._geographic(rows, self._crs)
            if not self._headed:
                self._headed = bool(self._file.write(",".join(cells) + "\n"))
            if len(rows.time):
                self._file.write("\n".join(map(",".join, zip(*cells.values(), strict=True))) + "\n")

    def close(self) -> None:
        self._file.close()

    abandon = close

    def _plain(self, rows: _Rows) -> dict[str, Iterable[str]]:
        distinct, which = np.unique(rows.time, return_inverse=True)
        times = distinct.tolist()
        cells = {
            "time": _repeated(map(repr, times), which),
            "floe": self._names[rows.floe].tolist(),
        }
        cells |= self._values(rows)
        if self._start_date is not None:
            dates = (date_after(self._start_date, time) for time in times)
            cells["date"] = _repeated(dates, which)
        return cells

    def _geographic(self, rows: _Rows, crs: str) -> dict[str, Iterable[str]]:
        cells: dict[str, Iterable[str]]
        if self._start_date is None:
            cells = {"time": _numbers(rows.time)}
        else:
            start = utc(self._start_date)
            moments = np.datetime64(start, "us") + np.rint(rows.time * 1e6).astype("m8[us]")
            unit: Any = "us" if self._fractions or start.microsecond else "s"
            cells = {"date": np.datetime_as_string(moments, unit, "UTC").tolist()}
        lon, lat = projection_of(crs).to_degrees(rows.fields["position"])
        values = self._values(rows)
        cells["floe"] = self._names[rows.floe].tolist()
        # Nine decimals are a tenth of a millimetre, and give back the digits that were read.
        cells |= {"lon": _numbers(lon.round(9)), "lat": _numbers(lat.round(9))}
        cells |= {
            name: values[name] for name in ("x", "y", "x_spread", "y_spread") if name in values
        }
        cells |= {"radius_m" if name == "radius" else name: each for name, each in values.items()}
        plane = " ".join(crs.split())
        plane = plane.removeprefix("+") if plane.startswith("+proj=") else protect(plane)
        return cells | {"crs": [_quote(plane)] * len(rows.time)}

    def _values(self, rows: _Rows) -> dict[str, Iterable[str]]:
        columns = split_fields(rows.fields, self._dimensions)
        cells: dict[str, Iterable[str]] = {name: _numbers(each) for name, each in columns.items()}
        return cells | ({"run": map(str, rows.run.tolist())} if self._runs > 1 else {})


def _blocks(chunk: Trajectory) -> Iterator[_Rows]:
    if chunk.sparse:
        whole = chunk.sightings()
        for first in range(0, len(whole), _ROWS_AT_ONCE):
            rows = whole.select(slice(first, first + _ROWS_AT_ONCE))
            yield _Rows(rows.time, np.zeros_like(rows.floe), rows.floe, rows.columns())
        return
    time = np.asarray(chunk.time, dtype=np.float64)
    shape = (len(time), chunk.n_runs, chunk.n_floes)
    count = shape[0] * shape[1] * shape[2]
    for first in range(0, count, _ROWS_AT_ONCE):
        index = np.arange(first, min(first + _ROWS_AT_ONCE, count))
        frame, run, floe = np.unravel_index(index, shape)
        if chunk.crs is not None:  # A floe that has left has no row, which would be a request.
            present = ~np.isnan(chunk.position[run, frame, floe]).all(axis=-1)
            frame, run, floe = frame[present], run[present], floe[present]
        fields = {name: values[run, frame, floe] for name, values in chunk.dense_arrays().items()}
        yield _Rows(time[frame], run, floe, fields)


def _repeated(texts: Iterable[str], which: Indices) -> Iterable[str]:
    return np.array(list(texts), dtype=object)[which].tolist()


def _numbers(values: Array) -> list[str]:
    """The shortest text that reads back as the same float. A missing value is an empty cell."""
    texts = list(map(repr, values.tolist()))
    for missing in np.flatnonzero(np.isnan(values)):
        texts[missing] = ""
    return texts


def _quote(text: str) -> str:
    return '"' + text.replace('"', '""') + '"' if re.search(r'[,;"\t\r\n]', text) else text
