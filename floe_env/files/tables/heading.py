"""Where a table's header is, the names that it gives the columns, and which rows hold data."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import accumulate, takewhile
from typing import NamedTuple

import numpy as np
import pandas as pd

from floe_env.errors import FloeError
from floe_env.files import units
from floe_env.files.tables.cells import (
    RawTable,
    TrackSource,
    blank,
    cells_where,
    distinct,
    is_missing,
    is_number,
    is_numeral,
)
from floe_env.files.tables.columns import (
    KEY_ROLES,
    Roles,
    TableOptions,
    columns_in,
    find_roles,
    fold,
    listed,
    option,
    role_of,
    split_wide,
    time_column,
)
from floe_env.report import counted

Rows = Sequence[Sequence[str]]

HEAD_ROWS = 200
_MOST_HEADER_ROWS = 6
_NUMBERS_IN_A_CELL = re.compile(r"[,;|\t]-?\d+[.,]\d+[,;|\t]-?\d+[.,]\d")
ROW_COUNTER = re.compile(r"|unnamed: \d+|index|row|coords|#|no\.?|nr\.?", re.IGNORECASE)
_FOOTER_ROWS = 10
_SAMPLE = 99
_FEW_ROWS = 4
_STARTS_LIKE_A_TIME = re.compile(r"""[\s'"(+\-−–.,]*\d|\W*[A-Za-z]{3,9}\W.*\d{4}.*""")


class Score(NamedTuple):
    """How much a row is like a header. The earlier signs count for more."""

    over_data: bool = False
    timed: bool = False
    placed: bool = False
    as_wide: bool = False
    named: bool = False
    adjacent: bool = False


class Heading(NamedTuple):
    """The header ends in the row of index ``at``. It has no names where there is none."""

    score: Score = Score()
    at: int = 0
    names: Sequence[str] = ()
    numbered: bool = False


def find_heading(rows: Rows, options: TableOptions) -> Heading:
    """The row most like a header: over data, with a time, with positions and floes."""
    best, typical = Heading(), _typical(rows)
    for index, cells in enumerate(rows):
        if len(cells) < 2 or not any(cells) or _is_run_of_numbers(cells):
            continue
        time = time_column(find_roles(cells, options))
        setting = len(cells) < sum(map(bool, typical)) and any(map(is_numeral, cells))
        if setting or (any(map(is_number, cells)) if time is None else is_numeral(cells[time])):
            continue
        if time is None and all(
            is_missing(c) or units.is_unit(fold(c).strip("()[]")) for c in cells
        ):
            continue
        roles = find_roles(names := _whole_names(rows, index), options)
        time = time_column(roles)
        placed = bool(roles.keys() & {"x", "lat"}) or any(map(_is_wide_position, names))
        below = [row for row in rows[index + 1 :] if any(row) and not row[0].startswith("#")][:2]
        fits = [len(row) > 1 and _holds_data(row, time) for row in below]
        if not (placed and any(fits)) and (time is None or role_of(names[time]) is None):
            continue
        last = below[-1] if below else ()
        as_wide = len(last) == len(cells) or _last_filled(last) == _last_filled(cells)
        score = Score(any(fits), time is not None, placed, as_wide, "floe" in roles, any(fits[:1]))
        if score > best.score:
            best = Heading(score, index, names)
    bare = _no_names(rows, typical, options)
    headed = best.score.as_wide and 0 <= bare.at - best.at < _MOST_HEADER_ROWS / 2
    return bare if bare.names and not headed else best


def _is_run_of_numbers(cells: Sequence[str]) -> bool:
    """Whether this is a row of data split at the wrong mark, whose cells are no names."""
    return any(_NUMBERS_IN_A_CELL.search(cell[:200]) for cell in cells)


def _typical(rows: Rows) -> Sequence[str]:
    """A row of data: the last of those with most numbers."""
    return max(reversed(rows), key=lambda cells: sum(map(is_numeral, cells)), default=())


def _resembles(cells: Sequence[str], typical: Sequence[str]) -> bool:
    """Whether a row has no word where a row of data has a number."""
    pairs = zip(cells, typical, strict=False)
    return all(is_numeral(cell) or is_missing(cell) for cell, usual in pairs if is_numeral(usual))


def _last_filled(cells: Sequence[str]) -> int:
    return max((column for column, cell in enumerate(cells) if cell), default=-1)


def _holds_data(cells: Sequence[str], time: int | None) -> bool:
    if time is None:
        return any(map(is_number, cells))
    return time < len(cells) and re.search(r"\d", cells[time]) is not None


def _no_names(rows: Rows, typical: Sequence[str], options: TableOptions) -> Heading:
    """A heading that only numbers the columns, if the user names them all by number."""
    given = [name for name in options.named if name != "file"]
    placed = options.columns.get("x") or options.columns.get("lon")
    if not placed or not all(re.fullmatch(r"[1-9][0-9]{0,8}", name) for name in given):
        return Heading()
    most = max(map(int, given))
    for index, cells in enumerate(rows):
        if len(cells) >= most and any(map(is_numeral, cells)) and _resembles(cells, typical):
            # A wrong separator leaves numbers joined to their neighbours.
            clean = len(typical) >= most and is_number(typical[int(placed[0]) - 1])
            numbers = range(1, max(map(len, rows[index:])) + 1)
            return Heading(Score(True, True, True, clean), index - 1, [*map(str, numbers)], True)
    return Heading()


def _is_wide_position(name: str) -> bool:
    return (split_wide(name) or ("",))[0] in ("x", "lat")


def _whole_names(rows: Rows, at: int) -> Sequence[str]:
    """The names in ``rows[at]``, each with the floe that it stands after or under."""
    names, floe = list(rows[at]), ""
    for column, name in enumerate(rows[at]):
        # Motion capture names a body once: "a X", "Y", "Z".
        part = None if role_of(name) else split_wide(name)
        if part and part[0] == "x" and role_of("".join(rows[at][column + 1 : column + 2])) == "y":
            floe = part[1]
        elif floe and name and role_of(name) not in KEY_ROLES:
            names[column] = f"{floe} {name}"
    block = list(takewhile(any, reversed(rows[max(0, at - _MOST_HEADER_ROWS) : at])))
    # A merged cell leaves its text in the first of its rows and columns.
    for column, upper in enumerate(block[0][: len(names)] if block else ()):
        if not names[column] and role_of(upper) in KEY_ROLES and role_of(upper) != "floe":
            names[column] = upper
    above: list[list[str]] = [
        list(accumulate([*cells, *[""] * len(names)][: len(names)], _merged))
        for cells in reversed(block)
        if len(cells) >= len(names) / 2 and _last_filled(cells) < len(names)
    ]
    for cells in above:
        if {"position", "rotation"} <= set(map(fold, cells)):
            names = ["R" * (fold(c) == "rotation") + n for c, n in zip(cells, names, strict=True)]
    stacked = names
    for cells in sorted(above, key=lambda cells: "name" not in map(fold, cells[:2])):
        stacked = _under(cells, stacked)
    return stacked if sum(map(_is_wide_position, stacked)) > 1 else names


def _merged(left: str, cell: str) -> str:
    return cell or left


def _under(cells: Sequence[str], names: list[str]) -> list[str]:
    """``names``, where those that are the same take in a row above, if it tells them apart."""
    counts = Counter(names)
    only_time = sum(map(bool, names)) == 1  # As pandas writes the name of an index.
    joined = [
        f"{cell} {name}".strip() if (name or only_time) and counts[name] > 1 else name
        for cell, name in zip(cells, names, strict=True)
    ]
    return joined if len(set(joined)) > len(counts) else names


def check_preamble(
    source: TrackSource, rows: Rows, heading: Heading, options: TableOptions
) -> None:
    """Note the title above the header, and refuse data there."""
    at = heading.at
    if heading.numbered:
        if title := sum(map(any, rows[: at + 1])):
            source.notes.append(f"Skipped {counted(title, 'row')} above the data in row {at + 2}.")
        return
    time, typical = time_column(find_roles(heading.names, options)) or 0, _typical(rows[at + 1 :])
    for number, cells in enumerate(rows[:at], 1):
        full = sum(map(bool, cells)) >= max(time + 1, sum(map(bool, heading.names)))
        if full and is_numeral(cells[time]) and _resembles(cells, typical):
            raise source.error(
                f"this looks like data, but the header is in row {at + 1}. Move the header up.",
                number,
            )
    if title := sum(map(any, rows[:at])):
        source.notes.append(f"Skipped {counted(title, 'row')} above the header in row {at + 1}.")
    if list(heading.names) != list(rows[at]):
        source.notes.append(f"Read the header as {listed(heading.names)}.")


def no_header(source: TrackSource, rows: Iterable[Sequence[str]]) -> FloeError:
    widest = max(rows, key=lambda cells: sum(map(bool, cells)), default=[])
    if not any(widest):
        return source.error("it is empty. It needs the columns time, floe and x.")
    return source.error(
        f"found no header with a time column; the widest row is {listed(widest)}. Start the "
        f"table with time,floe,x, or give your columns' names or numbers with "
        f"{option('columns', 'time=1,floe=2,x=3')}."
    )


def keep_data_rows(table: RawTable, roles: Roles) -> None:
    """Leave out empty rows, comments, a row of units, repeats of the header and a footer.

    Any other row without a time is an error.
    """
    time = time_column(roles) or 0
    column = table.columns[time]
    timed = cells_where(column, _is_time) if column.dtype == object else ~pd.isna(column)
    empty = ~timed
    for other in table.columns:
        empty[empty] = blank(other[empty])
    footer = _footer(table, roles, np.flatnonzero(~empty))
    timed[footer] = False
    skipped: dict[str, list[int]] = {}
    for index in np.flatnonzero(~timed & ~empty):
        texts = ["" if pd.isna(c[index]) else str(c[index]).strip() for c in table.columns]
        if texts[0].startswith(("#", "%")) and not re.match(r"#[A-Z/0]+[!?]|#N/A|##+$", texts[0]):
            kind = "comment"
        elif texts[time].casefold() == table.header[time].lstrip("# ").casefold():
            kind = "repeated header"
        elif timed.any() and index < timed.argmax() and not any(map(is_number, texts)):
            kind = "units row"
            table.units |= {column: text for column, text in enumerate(texts) if text}
        elif index in footer:
            table.source.warn(
                f"skipped the footer {' '.join(texts).strip()!r:.60}.", table.rows[index]
            )
            continue
        elif texts[time]:
            raise table.cell_error(time, index, "is not a time. Correct it, or remove the row.")
        else:
            raise table.source.error("the time is missing. Fill it in.", table.rows[index])
        skipped.setdefault(kind, []).append(table.rows[index])
    for kind, rows in skipped.items():
        table.source.notes.append(f"Skipped {counted(len(rows), kind)}, from row {rows[0]}.")
    if not timed.any():
        raise table.source.error("there are no rows under the header. Add the observations.")
    table.keep(timed)


def number_rows(table: RawTable, roles: Roles, options: TableOptions) -> Roles:
    """Give a table with no times a column of steps: its own row counter, or else a count."""
    if options.dt is None:
        raise table.source.error(
            f"found no time among the columns {listed(table.header)}. Name it with "
            f"{option('columns', 'time=NAME')}, or if each row is a frame, give the time between "
            f"two with {option('dt', '0.001')}."
        )
    numbered, empty = np.zeros(len(table.rows), bool), np.ones(len(table.rows), bool)
    for column in table.columns:
        is_text = column.dtype == object
        numbered |= cells_where(column, is_number) if is_text else pd.notna(column)
        empty &= cells_where(column, is_missing) if is_text else pd.isna(column)
    taken = columns_in(roles)
    labels = roles.get("floe", []) + roles.get("run", [])
    for index, name in enumerate(table.header):
        # A clock stands before the positions. What follows them may well rise evenly.
        if index in roles.get("x", ()) or split_wide(name) or "time" in options.columns:
            break
        if index in taken:
            continue
        first = table.columns[index][np.flatnonzero(numbered)[:_SAMPLE]].tolist()
        if ROW_COUNTER.fullmatch(name.strip()):
            if not (index or labels) and all(map(is_number, first)):
                return roles | {"step": [0]}
        elif _is_clock_like(first):
            raise table.source.error(
                f"the column {name!r:.60} looks like a clock or a count. Name it with "
                f"{option('columns', 'time=NAME')} or step=NAME. To count rows, give time=."
            )
    counted = numbered | (empty & (not labels) & np.logical_or.accumulate(numbered))
    groups = [distinct(table.columns[column])[0][counted] for column in labels]
    counter = pd.Series(np.zeros(counted.sum())).groupby(groups or np.zeros(counted.sum()))
    if "run" not in roles and counter.size().nunique() > 1:
        raise table.source.error(
            "the floes have different numbers of rows, so the rows are not frames. Add the times."
        )
    steps = np.full(len(counted), np.nan)
    steps[counted] = counter.cumcount()
    table.header.append("row number")
    table.columns.append(np.where(numbered, steps, np.nan))
    table.keep(~empty)
    return roles | {"step": [len(table.header) - 1]}


def _is_clock_like(cells: list[object]) -> bool:
    """Whether cells are dates, or numbers that mostly rise, and by even steps."""
    texts = [str(cell).strip().replace(",", ".") for cell in cells]
    try:
        steps = np.diff(np.array(texts, dtype=float))
    except ValueError:
        return all(map(is_numeral, texts))
    rises = steps[steps > 0]
    return len(rises) > max(1, 2 * (steps < 0).sum()) and np.std(rises) < 0.3 * np.mean(rises)


def keep_tracked_rows(table: RawTable, roles: Roles, options: TableOptions) -> None:
    """Leave out the spots that a tracker linked to no track, and an id that only counts rows."""
    if "floe" not in roles:
        return
    name, cells = table.header[roles["floe"][0]], table.columns[roles["floe"][0]]
    if fold(name).startswith("track"):
        loose = cells_where(cells, is_missing)
        if loose.any() and not loose.all():
            table.source.notes.append(f"Skipped {counted(loose.sum(), 'row')} with no track.")
            table.keep(~loose)
    elif fold(name) in ("id", "objectid") and "floe" not in options.columns:
        times = distinct(table.columns[time_column(roles) or 0])[1]
        if len(distinct(cells)[1]) == len(times) == len(cells) > _FEW_ROWS:
            del roles["floe"]


def _is_time(cell: object) -> bool:
    return not isinstance(cell, str) or _STARTS_LIKE_A_TIME.match(cell[:100]) is not None


def _footer(table: RawTable, roles: Roles, filled: np.ndarray) -> list[int]:
    """The last rows, where they are a total or a lone remark."""
    footer = []
    for index in filled[1:][::-1][:_FOOTER_ROWS]:
        cells = [c[index] for c in table.columns if not blank(c[index : index + 1])[0]]
        words = isinstance(cells[0], str) and re.search(r"[^\W\d_]{3}", cells[0])
        total = re.fullmatch(r"(grand )?(totals?|sum|mean|average)\W*", str(cells[0]).lower())
        named = "floe" in roles and not blank(table.columns[roles["floe"][0]][index : index + 1])[0]
        timed = not blank(table.columns[time_column(roles) or 0][index : index + 1])[0]
        if not (words and (len(cells) == 1 or (total and not (named and timed)))):
            break
        footer.append(int(index))
    return footer
