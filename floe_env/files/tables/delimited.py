"""Text tables, separated by commas, semicolons, tabs, bars or spaces."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from floe_env.files.tables import heading
from floe_env.files.tables.cells import EITHER, MISSING, PLAIN, RawTable, TrackSource, is_number
from floe_env.files.tables.columns import TableOptions, columns_in, find_roles, time_column
from floe_env.runtime import limits

_DELIMITERS = ",;\t| "
_MISSING_CELLS = sorted({form for m in MISSING for form in (m, m.upper(), m.title())} | {"NaN"})
# From 3.1 on, pandas reads floats exactly by default and warns about this option.
_OLD_PANDAS = tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1)
_EXACT_FLOATS: dict[str, Any] = {"float_precision": "round_trip"} if _OLD_PANDAS else {}
# What parsing takes at its peak, as benchmarks/reading.py measures it.
_COPIES, _CELL_BYTES, _TEXT_BYTES = 3, 28, 160
_HEAD = re.compile(rf"(?:[^\n]*\n){{0,{2 * heading.HEAD_ROWS}}}")


def read_delimited(text: str, source: TrackSource, options: TableOptions) -> RawTable:
    ended = text.endswith("\n")
    head = _HEAD.match(text := text if ended else text + "\n")
    lines = head[0].split("\n")[:-1] if head else []
    splits = {mark: [_split(line, mark) for line in lines] for mark in _DELIMITERS}
    found = {mark: heading.find_heading(rows, options) for mark, rows in splits.items()}
    # Names may hold spaces, so those separate cells only where nothing else does as well.
    delimiter = max(found, key=lambda mark: (found[mark].score[:4], mark != " ", found[mark].score))
    _, at, names, _ = found[delimiter]
    if not names:
        if re.match(r'\s*(<[?\w]|[\[{]\s*["{])', text):
            raise source.error("this is XML or JSON. Export it as CSV, with a row for each fix.")
        raise heading.no_header(source, (row for mark in ",;\t " for row in splits[mark]))
    rows = splits[delimiter]
    heading.check_preamble(source, rows, found[delimiter], options)
    header, sample = _aligned(names, rows[at + 1 :]), rows[at + 1 :]
    text = text[sum(len(line) + 1 for line in lines[: at + 1]) :]
    body = (text if ended else _without_cut_row(text, delimiter, source, at + 2)).encode()
    del text

    frame = None
    width = max(map(len, [header, *sample])) + 1
    decimal, plain, spare = _plain_columns(header, sample, delimiter, options)
    plain = [] if options.detections else plain
    # Columns that are not used take less room as numbers, but may hold anything further down.
    for numeric in dict.fromkeys([(*plain, *spare), tuple(plain)]) if plain else ():
        _check_size(body, width, sample, numeric, source)
        with suppress(ValueError):
            frame = _parse(body, delimiter, width, numeric, decimal)
            break
    if frame is None:
        mark = None if delimiter == " " else delimiter.encode()
        width = max(len(line.split(mark)) for line in io.BytesIO(body + b"\n"))
        _check_size(body, width := max(width, len(header)), sample, (), source)
        frame = _parse_as_text(body, delimiter, width, source, first_row=at + 2)
    columns = [frame[c].to_numpy(float if frame[c].dtype == float else object) for c in frame]
    table = RawTable(source, header, columns, np.arange(len(frame)) + at + 2, delimiter)
    _check_overflow(table)
    if time_column(find_roles(header, options)) is None:
        # Rows are frames here, even those with empty cells. A blank line is none.
        written = [bool(line.strip()) for line in io.BytesIO(body)]
        table.keep(np.array(written if len(written) == len(frame) else [True] * len(frame), bool))
    return table


def _aligned(names: Sequence[str], sample: Sequence[Sequence[str]]) -> list[str]:
    """The header, with a gap for each empty column that the rows have and it has not."""
    width = max(map(len, sample), default=0)
    filled = [
        any(row[column : column + 1] not in ([], [""]) for row in sample) for column in range(width)
    ]
    given = [name for name in names if name]
    past = max((column for column, name in enumerate(names) if name), default=-1) + 1
    if not any(filled[past:]) or sum(filled) != len(given) or len(sample) < 2:
        return list(names)
    # One empty column under a name, and one of remarks under none, are no slip.
    if not any(filled[len(names) :]) and width == len(names):
        return list(names)
    rest = iter(given)
    return [next(rest) if used else "" for used in filled]


def _without_cut_row(text: str, delimiter: str, source: TrackSource, first_row: int) -> str:
    """A text that had no line end, less its last row if the rows before show that it is cut."""
    *before, last = (_split(line, delimiter) for line in text[-20_000:-1].split("\n")[-21:])
    before = [row for row in before[len(text) > 20_000 :] if any(row)]
    if not before or not last or not any(map(is_number, last)):
        return text
    row = first_row + text.count("\n") - 1
    short = len(last) < min(map(len, before))
    same_column = [cells[len(last) - 1] for cells in before if len(cells) >= len(last)]
    usual = sorted(_decimals(cell) for cell in same_column if is_number(cell))
    fewer = len(usual) > 2 and last[-1] != "" and _decimals(last[-1]) < usual[0]
    if short or (fewer and usual[0] == usual[-1]):
        source.notes.append(f"Skipped row {row}, the last, which is cut off at {last[-1]!r:.40}.")
        return text[: text.rfind("\n", 0, -1) + 1]
    shorter = 2 * sum(len(cell) > len(last[-1]) for cell in same_column) > len(same_column)
    if len(usual) > 2 and is_number(last[-1]) and (fewer or shorter):
        source.notes.append(
            f"Row {row} has no line end. Check that {last[-1]!r:.40} is not cut off."
        )
    return text


def _decimals(number: str) -> int:
    return len(re.sub(r"^[^.,]*[.,]?", "", number))


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        line = line.replace("\t", " ").strip()
        # The "#" that numpy.savetxt puts before a header is not a column, nor is MATLAB's "%".
        line = re.sub(r"^[#%]\s+", "#", line)
        line = re.sub(r"(?<=\w) +(?=[(\[])", "", line)
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return [line[:100]]
    return [cell.strip() for cell in cells]


def _plain_columns(
    header: Sequence[str], sample: Sequence[Sequence[str]], delimiter: str, options: TableOptions
) -> tuple[str, list[int], list[int]]:
    """The decimal mark, and the used and unused columns that pandas' fast parser can take.

    Where the first rows leave any doubt there are none, and ``read_numbers`` reads every cell.
    """
    roles = find_roles(header, options)
    labels = roles.get("floe", []) + roles.get("run", []) + roles.get("platform", [])
    long = "floe" in roles and not roles.keys().isdisjoint(("x", "lon"))
    cells = {
        column: [row[column] for row in sample if column < len(row)]
        for column in range(len(header))
        if column not in labels
    }
    numeric = {
        column: [cell for cell in texts if cell.lower() not in MISSING]
        for column, texts in cells.items()
        if any(re.fullmatch(r"[-+−]?[\d.,][\d., '’\xa0\u202f]*([eE].*)?", cell) for cell in texts)
        and not all(re.fullmatch(r"\d\d?\.\d\d?\.\d+.*|", cell) for cell in texts)
    }
    spare = (
        {column: numeric.pop(column) for column in numeric.keys() - columns_in(roles)}
        if long
        else {}
    )
    every = [cell for texts in numeric.values() for cell in texts]
    usual = "," if delimiter == ";" else "."
    for mark in options.decimal or (usual, *".,"):
        proven = any(mark in cell and not EITHER.fullmatch(cell) for cell in every)
        sure = proven or mark in (usual, options.decimal)
        if sure and mark != delimiter and all(PLAIN[mark].fullmatch(cell) for cell in every):
            return (
                mark,
                list(numeric),
                [c for c in spare if all(map(PLAIN[mark].fullmatch, spare[c]))],
            )
    return ".", [], []


def _check_size(
    body: bytes,
    width: int,
    sample: Sequence[Sequence[str]],
    numeric: Sequence[int],
    source: TrackSource,
) -> None:
    """Equal texts share one object, so the first rows say how much room a column of text takes."""
    texts = {(c, cell) for row in sample for c, cell in enumerate(row) if c not in numeric}
    each_row = _CELL_BYTES * width + _TEXT_BYTES * len(texts) / max(len(sample), 1)
    size = _COPIES * len(body) + each_row * (body.count(b"\n") + 1)
    limits.check_size(f"Reading {source.label}", size, "Split the file.")


def _parse(
    body: bytes,
    delimiter: str,
    width: int,
    plain: Sequence[int] = (),
    decimal: str = ".",
) -> pd.DataFrame:
    types: Any = {column: float if column in plain else object for column in range(width)}
    # A first row of the full width stops pandas from guessing the width itself.
    padding = (delimiter.join(['""'] * width) + "\n").encode()
    return pd.read_csv(
        io.BytesIO(padding + body),
        sep=r"\s+" if delimiter == " " else delimiter,
        header=None,
        dtype=types,
        decimal=decimal,
        keep_default_na=False,
        na_values={column: _MISSING_CELLS if column in plain else [""] for column in types},
        skip_blank_lines=False,
        skipinitialspace=True,
        **_EXACT_FLOATS,
    ).iloc[1:]


def _parse_as_text(
    body: bytes, delimiter: str, width: int, source: TrackSource, first_row: int
) -> pd.DataFrame:
    try:
        return _parse(body, delimiter, width)
    except pd.errors.ParserError as error:
        start = re.search(r"starting at row (\d+)", str(error))
        if start is None:
            raise source.error(f"cannot be read as a table ({error}). Save it as CSV.") from None
        raise source.error(
            'a quotation mark (") is never closed. Close or remove it.',
            first_row + int(start[1]) - 1,
        ) from None


def _check_overflow(table: RawTable) -> None:
    """Cut the columns past the header. A number there means that its row's cells have slipped."""
    width = len(table.header)
    for column in table.columns[width:]:
        filled = np.flatnonzero(pd.notna(column))
        for index in filled:
            cell = column[index].strip()
            if PLAIN["."].fullmatch(cell) and not str(table.columns[0][index]).startswith("#"):
                raise table.source.error(
                    f"there are more cells than the header's {width}. If the numbers have decimal "
                    "commas, separate the cells with semicolons; otherwise name every column.",
                    table.rows[index],
                )
        if len(filled):
            table.source.notes.append(f"Did not use text past the header's {width} columns.")
    del table.columns[width:]
