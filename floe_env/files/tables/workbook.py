"""Excel workbooks."""

from __future__ import annotations

import io
import re
import warnings
import zipfile
from contextlib import closing
from itertools import islice, zip_longest
from typing import Any

import numpy as np
import openpyxl

from floe_env.errors import FloeError
from floe_env.files.tables import heading
from floe_env.files.tables.cells import RawTable, TrackSource
from floe_env.files.tables.columns import TableOptions, columns_named, listed, option
from floe_env.runtime import limits

_UNSAVED_FORMULA = re.compile(rb"</f>(?:<v ?/>|<v></v>)?</c>")
_LAST_ROW = 2**20


def read_workbook(content: bytes, source: TrackSource, options: TableOptions) -> RawTable:
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # About styles and extensions.
            return _read(content, source, options)
    except FloeError:
        raise
    except Exception as error:  # openpyxl passes on whatever its zip and XML parsers raise.
        raise source.error(
            f"this is not an xlsx workbook, or it is damaged ({error}). Save it as xlsx or CSV."
        ) from None


def _read(content: bytes, source: TrackSource, options: TableOptions) -> RawTable:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        size = sum(member.file_size for member in archive.infolist())
        limits.check_size(
            f"Unpacking {source.label}", size, "Save it as CSV.", limits.MAX_TABLE_BYTES
        )
        parts = [name for name in archive.namelist() if "worksheets/" in name]
        unsaved = any(_UNSAVED_FORMULA.search(archive.read(name)) for name in parts)
    with _open(content, values=True) as book:
        title, at, header = _find_table(book, source, options)
        cells = _cells(book[title], at, len(header))
    if unsaved:
        # A formula that was never computed would pass for an empty cell.
        with _open(content, values=False) as book:
            formulas = _cells(book[title], at, len(header))
        cells = np.where(np.equal(cells, np.array(None)), formulas, cells)
    return RawTable(source, header, list(cells.T), np.arange(len(cells)) + at + 2)


def _open(content: bytes, *, values: bool) -> closing[Any]:
    return closing(openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=values))


def _rows(worksheet: Any, **bounds: int) -> Any:
    worksheet.reset_dimensions()  # Some programs write a wrong size, which would cut the table.
    return islice(worksheet.iter_rows(values_only=True, **bounds), _LAST_ROW)


def _cells(worksheet: Any, at: int, width: int) -> Any:
    rows = []
    for row in _rows(worksheet, min_row=at + 2, max_col=width):
        rows.append([cell for cell, _ in zip_longest(row, range(width))])
        limits.check_size("The sheet", 32 * width * len(rows), "Save it as CSV.")
    return np.array(rows, dtype=object).reshape(len(rows), width)


def _find_table(
    book: Any, source: TrackSource, options: TableOptions
) -> tuple[str, int, list[str]]:
    """(sheet, index of the header row, header) of the one sheet that holds tracks."""
    titles = [worksheet.title for worksheet in book.worksheets]
    if options.sheet is not None:
        named = columns_named(titles, str(options.sheet))
        if not named:
            raise source.error(f"no sheet is called {options.sheet!r}: {listed(titles)}.")
        titles = [titles[named[0]]]
    heads = {
        title: [
            ["" if cell is None else str(cell).strip() for cell in row]
            for row in islice(_rows(book[title]), heading.HEAD_ROWS)
        ]
        for title in titles
    }
    found = {title: heading.find_heading(rows, options) for title, rows in heads.items()}
    ranks = {title: (*head.score[:3], head.score.named) for title, head in found.items()}
    if not any(best := max(ranks.values())):
        raise heading.no_header(source, (row for rows in heads.values() for row in rows))
    title, *rivals = (title for title, rank in ranks.items() if rank == best)
    if rivals:
        raise source.error(
            f"the sheets {listed([title, *rivals])} each hold a table. Choose one with "
            f"{option('sheet', title)}."
        )
    if others := [other for other in titles if other != title and any(map(any, heads[other]))]:
        source.notes.append(f"Read the sheet {title!r}, not {listed(others)}.")
    heading.check_preamble(source, heads[title], found[title], options)
    return title, found[title].at, list(found[title].names)
