"""A table's unparsed cells, and its numbers with any decimal mark and digit grouping."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from numbers import Number
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from floe_env.errors import FloeError, warn
from floe_env.files.tables.columns import (
    TableOptions,
    find_roles,
    fold,
    option,
    time_column,
    unit_of,
)
from floe_env.runtime.arrays import Array, Indices, Mask

MISSING = frozenset(
    ["", "na", "n/a", "#n/a", "n.a.", "<na>", "nan", "-nan", "nat", "null", "none", "missing"]
) | {"-", "--", "—", ".", "?", "\\n"}
_EXPONENT = r"(?:[eE][+-]?\d+)?"
PLAIN = {
    mark: re.compile(rf"[+-]?(?:\d+[{mark}]?\d*|[{mark}]\d+){_EXPONENT}", re.ASCII) for mark in ".,"
}
_GROUPED = {
    mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}([{other} '’])\d{{3}}(?:\1\d{{3}})*(?:[{mark}]\d*)?")
    for mark, other in (".,", ",.")
}
# 1.234 and 1,234 are each a little over one, or a little over a thousand.
EITHER = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}")
_NUMERAL = re.compile(r"[-+−.]*\d[-+\d.,:/ TZeE]*")
_OTHER = {".": ",", ",": "."}


@dataclass
class TrackSource:
    """Where a table came from, and what the reader passed over in it."""

    label: str
    row_word: str = "row"
    guessed_encoding: str | None = None
    notes: list[str] = field(default_factory=list)

    def at(self, row: int | None) -> str:
        return self.label if row is None else f"{self.label}, {self.row_word} {row}"

    def error(self, message: str, row: int | None = None) -> FloeError:
        return FloeError(f"{self.at(row)}: {message}")

    @contextmanager
    def naming(self) -> Iterator[None]:
        """Name this source in a refusal that comes from elsewhere."""
        try:
            yield
        except FloeError as error:
            raise self.error(str(error)) from None

    def check_version(self, version: float, newest: int) -> None:
        if version > newest:
            raise self.error("it is from a newer floe-env. Upgrade to read it.")

    def warn(self, message: str, row: int | None = None) -> None:
        warn(f"{self.at(row)}: {message}")


@dataclass
class RawTable:
    """The cells under a header. A column is an array of numbers, dates or objects.

    An empty cell is NaN, ``None`` or blank text. ``rows`` numbers the rows as the user sees them.
    ``units`` holds those that are stated apart from a column's name.
    """

    source: TrackSource
    header: list[str]
    columns: list[NDArray[Any]]
    rows: NDArray[np.int64]
    delimiter: str | None = None
    units: dict[int, str] = field(default_factory=dict)

    def unit(self, column: int) -> str | None:
        return fold(self.units.get(column, "")).strip("()[]") or unit_of(self.header[column])

    def keep(self, wanted: Mask) -> None:
        if not wanted.all():
            self.columns = [column[wanted] for column in self.columns]
            self.rows = self.rows[wanted]

    def cell_error(self, column: int, at: int | np.integer | Mask, problem: str) -> FloeError:
        """About the cell of index ``at``, or the first that a mask picks."""
        index = int(np.argmax(at) if np.ndim(at) else at)
        cell = self.columns[column][index]
        shown = f"{cell.strip()!r:.60}" if isinstance(cell, str) else str(cell)
        where = f"{shown} in column {self.header[column]!r:.60}"
        return self.source.error(f"{where} {problem}", self.rows[index])


def read_frame(frame: pd.DataFrame, source: TrackSource, options: TableOptions) -> RawTable:
    """Rows count from 0, as for ``iloc``. An index counts as columns where it says something."""
    header = [
        "_".join(str(part) for part in name if part != "") if isinstance(name, tuple) else str(name)
        for name in frame.columns
    ]
    columns = [_cells(column) for _, column in frame.items()]
    for level, name in enumerate(frame.index.names):
        values = frame.index.get_level_values(level)
        timeless = time_column(find_roles(header, options)) is None
        if name is None and timeless and values.dtype.kind in "fMm":
            name = "time"
        if name is not None and str(name) not in header:
            header.append(str(name))
            columns.append(_cells(values))
    return RawTable(source, header, columns, np.arange(len(frame)))


def _cells(values: Any) -> NDArray[Any]:
    if values.dtype.kind == "m":
        return (values / pd.Timedelta(seconds=1)).to_numpy(float, na_value=np.nan)
    if values.dtype.kind == "f":
        return values.to_numpy(float, na_value=np.nan)
    if values.dtype.kind in "iu" and not values.hasnans:
        return values.to_numpy(np.uint64 if values.dtype.kind == "u" else np.int64)
    if isinstance(values.dtype, np.dtype) and values.dtype.kind == "M":
        return values.to_numpy()
    # Boxing each distinct value once is far quicker for dates and categories.
    try:
        codes, cells = pd.factorize(values)
    except TypeError:  # Cells that hold lists.
        codes, cells = pd.factorize(values.astype(str))
    boxed = [cell.decode(errors="replace") if isinstance(cell, bytes) else cell for cell in cells]
    return np.fromiter([*boxed, None], dtype=object)[codes]


def clean(cell: str) -> str:
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).replace("\u200b", "")
        cell = cell.replace("−", "-").replace("–", "-")
    return cell.strip().strip("'\"").strip()


def distinct(column: NDArray[Any]) -> tuple[Indices, list[Any]]:
    """(codes, cells) with ``cells[codes]`` the column, and ``""`` for an empty cell."""
    codes, cells = pd.factorize(column)
    if (codes < 0).any():
        return np.where(codes < 0, len(cells), codes), [*cells.tolist(), ""]
    return codes, cells.tolist()


def cells_where(column: NDArray[Any], test: Callable[[Any], object]) -> Mask:
    """Which cells pass ``test``, which is asked once for each distinct one."""
    codes, cells = distinct(column)
    return np.array([bool(test(cell)) for cell in cells], dtype=bool)[codes]


def is_missing(cell: object) -> bool:
    return isinstance(cell, str) and clean(cell).lower() in MISSING


def is_number(cell: object) -> bool:
    if not isinstance(cell, str):
        return isinstance(cell, Number) and not isinstance(cell, bool | complex)
    text = clean(cell)
    return any(PLAIN[mark].fullmatch(text) or _GROUPED[mark].fullmatch(text) for mark in ".,")


def is_numeral(cell: str) -> bool:
    """Whether a text looks like a number, a date or a time of day."""
    return _NUMERAL.fullmatch(cell[:60]) is not None


def blank(column: NDArray[Any]) -> Mask:
    """Which cells hold nothing but spaces."""
    if column.dtype != object:
        return pd.isna(column)
    return cells_where(column, lambda cell: isinstance(cell, str) and not cell.strip())


def holds_numbers(column: NDArray[Any]) -> bool:
    """Whether any cell is a number, or all are missing. Otherwise this is a column of text."""
    if column.dtype != object:
        return column.dtype.kind in "fiu"
    _, cells = distinct(column)
    return any(map(is_number, cells)) or all(map(is_missing, cells))


def read_numbers(table: RawTable, columns: Iterable[int], decimal: str | None) -> dict[int, Array]:
    """The columns as floats, with NaN for missing cells.

    They are read together because one cell, such as 0,5, can settle the meaning of others.
    """
    reader = _NumberReader(table, decimal)
    read = {column: reader.read(column) for column in columns}
    numbers = {}
    for column, (codes, values, ambiguous) in read.items():
        for code, text in ambiguous.items():
            values[code] = reader.disambiguate(text, column, codes == code)
        numbers[column] = values if codes is None else values[codes]
        if (infinite := np.isinf(numbers[column])).any():
            raise table.cell_error(column, infinite, _NOT_FINITE)
    return numbers


_NOT_FINITE = "is not a finite number. Correct it, or leave the cell empty."


class _NumberReader:
    def __init__(self, table: RawTable, decimal: str | None) -> None:
        self._table, self._decimal = table, decimal
        self._decimal_marks: set[str] = set()
        self._group_marks: set[str] = set()

    def read(self, column: int) -> tuple[Any, Array, dict[int, str]]:
        """(codes, values, cells such as 1,234 whose meaning depends on the other cells)."""
        array = self._table.columns[column]
        if array.dtype.kind in "fiu":
            return None, array.astype(np.float64, copy=False), {}
        codes, cells = distinct(array)
        values, ambiguous = np.full(len(cells), np.nan), {}
        for code, cell in enumerate(cells):
            if not isinstance(cell, str):
                value = float(cell) if is_number(cell) else None
            elif (text := clean(cell)).lower() in MISSING:
                continue
            elif self._decimal is None and EITHER.fullmatch(text):
                ambiguous[code] = text
                continue
            else:
                value = self._number(text)
            if value is None:
                raise self._table.cell_error(column, codes == code, self._why(cell))
            values[code] = value
        return codes, values, ambiguous

    def _number(self, text: str) -> float | None:
        for mark in self._decimal or ".,":
            if PLAIN[mark].fullmatch(text):
                digits = text
            elif grouped := _GROUPED[mark].fullmatch(text):
                self._group_marks.add(grouped[1])
                digits = text.replace(grouped[1], "")
            else:
                continue
            if mark in digits:
                self._decimal_marks.add(mark)
            return float(digits.replace(mark, "."))
        return None

    def _why(self, cell: object) -> str:
        if str(cell).startswith("="):
            return "is a formula with no saved value. Open the file in a spreadsheet and save it."
        if self._decimal and is_number(cell):
            return f"is not a number with the decimal mark {self._decimal!r}. Correct either."
        return _NOT_FINITE

    def disambiguate(self, text: str, column: int, rows: Mask) -> float:
        mark = text[-4]
        usual = "," if self._table.delimiter == ";" else "."
        if (self._decimal_marks or {usual}) == {mark} and mark not in self._group_marks:
            return float(text.replace(mark, "."))
        if mark in self._group_marks and mark not in self._decimal_marks:
            return float(text.replace(mark, ""))
        raise self._table.cell_error(
            column,
            rows,
            f"could be {text.replace(mark, '.')} or {text.replace(mark, '')}. Give the decimal "
            f"mark: {option('decimal', mark)} for the first, {_OTHER[mark]!r} for the second.",
        )
