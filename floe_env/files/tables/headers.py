"""What the names of columns mean, and which row of a file holds them."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from functools import lru_cache

from floe_env.errors import FloeError, unknown_name
from floe_env.files.tables.sheet import Options, Source, option

ColumnsArg = Mapping[str, str | Sequence[str] | None] | str | None

HEAD_ROWS = 200
_ERROR_WORDS = "spread error err sigma std sd stdev stddev uncertainty unc"


def _errors_of(*quantities: str) -> str:
    pairs = [(quantity, word) for quantity in quantities for word in _ERROR_WORDS.split()]
    return " ".join(f"{quantity}{word} {word}{quantity}" for quantity, word in pairs)


# Each role's names, without case or punctuation. Of two in one table, the earlier one wins.
_NAMES = {
    "time": "time t times seconds secs sec elapsed elapsedtime obstime timeofday",
    "date": "datetime timestamp date dates datetimeutc timeutc utc dateandtime",
    "step": "step timestep frame",
    "floe": "floe floeid floename floes floeno floenumber name particle particleid trackid track "
    "trajectory buoy buoyid object objectid body id label",
    "run": "run runid trial episode realisation realization",
    "x": "x position pos xposition positionx xpos posx positions xobs easting",
    "y": "y yposition positiony ypos posy yobs northing",
    "v": "v velocity vel",
    "vx": "vx velocityx xvelocity velx u",
    "vy": "vy velocityy yvelocity vely",
    "spin": "spin omega angularvelocity",
    "angle": "angle",
    "x_spread": f"{_errors_of('x', 'position', 'pos', 'obs')} {_ERROR_WORDS} obsnoise noise",
    "y_spread": _errors_of("y"),
    "v_spread": _errors_of("v", "velocity"),
    "vx_spread": _errors_of("vx"),
    "vy_spread": _errors_of("vy"),
}
_MEANING = {name: (role, rank) for role in _NAMES for rank, name in enumerate(_NAMES[role].split())}
_TIME_ROLES = ("time", "date", "step")
_NOT_QUANTITIES = (*_TIME_ROLES, "floe", "run")
_SCALED_UNITS = "ms|us|ns|min|minutes|h|hr|hours|d|days|mm|cm|km|px|pixels"
_UNIT = re.compile(
    rf"\s*(?:\((.*)\)|\[(.*)\]|(?:[_ /]|\s+in\s+|\s*/\s*)(s|sec|seconds|m|m/s|{_SCALED_UNITS}))$"
)


def _fold(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split()).strip("#'\" \u200b")


def _letters(name: str) -> str:
    return re.sub(r"[\W_]+", "", name)


@lru_cache(maxsize=4096)
def meaning(name: str) -> tuple[str, int] | None:
    """The role of a column with a common name, and that name's rank."""
    folded = _fold(name[:200])
    return _MEANING.get(_letters(folded)) or _MEANING.get(_letters(_UNIT.sub("", folded)))


def unit_of(name: str) -> str | None:
    match = _UNIT.search(_fold(name[:200]))
    return next(filter(None, match.groups()), None) if match else None


def is_scaled(unit: str | None) -> bool:
    """Whether ``unit`` is a known unit other than metres and seconds."""
    return unit in _SCALED_UNITS.split("|")


def split_wide(name: str) -> tuple[str, str] | None:
    """(role, floe) for a name such as ``x_a``, ``a x``, ``x1`` or ``a_error``."""
    name = without_unit(name)
    gaps = list(re.finditer(r"[\s_.:-]+|(?<=[A-Za-z])(?=\d+$)", name[:200]))
    # The longest quantity first, so that x_error_a is not the position of a floe error_a.
    splits = [(name[: gap.start()], name[gap.end() :]) for gap in reversed(gaps)]
    splits += [(name[gap.end() :], name[: gap.start()]) for gap in gaps]
    found = []
    for quantity, floe in splits:
        role, _ = _MEANING.get(_letters(_fold(quantity)), ("floe", 0))
        if floe and role not in _NOT_QUANTITIES:
            found.append((role, floe))
    return min(found, key=lambda pair: len(pair[1]), default=None)


def without_unit(name: str) -> str:
    return re.sub(rf"\s*[(\[](m|m/s|{_SCALED_UNITS})[)\]]$", "", name.strip())


def parse_columns(columns: ColumnsArg) -> dict[str, tuple[str, ...]]:
    """The user's mapping as role -> names. No name means that the role is not to be read."""
    pairs: list[tuple[str, str | None]] = []
    if isinstance(columns, str):
        for part in filter(str.strip, re.split(r",(?=[^,=]*=)", columns)):
            ours, equals, theirs = part.partition("=")
            if not equals:
                raise FloeError(f'columns cannot be {columns!r}. Write "time=Zeit,x=Ort".')
            pairs.append((ours.strip(), theirs.strip()))
    elif isinstance(columns, Mapping):
        for ours, given in columns.items():
            several = given if isinstance(given, list | tuple) else [given]
            pairs += [(str(ours), None if one is None else str(one)) for one in several]
    elif columns is not None:
        raise FloeError(f'columns must be a mapping such as {{"x": "Ort"}}, not {columns!r}.')
    chosen: dict[str, tuple[str, ...]] = {}
    for ours, name in pairs:
        if name in _NAMES and ours not in _NAMES:  # Written as for DataFrame.rename.
            ours, name = name, ours
        if (known := meaning(ours)) is None:
            raise unknown_name("column role", ours, _NAMES)
        chosen[known[0]] = chosen.get(known[0], ()) + ((name,) if name else ())
    for role, names in chosen.items():
        if len(names) > 1 and role in _NOT_QUANTITIES:
            raise FloeError(f"columns names {len(names)} columns for {role}. Name one.")
    return chosen


def columns_named(header: Sequence[str], name: str) -> list[int]:
    exact = [index for index, cell in enumerate(header) if cell.strip() == name]
    return exact or [index for index, cell in enumerate(header) if _fold(cell) == _fold(name)]


def find_roles(header: Sequence[str], options: Options) -> dict[str, list[int]]:
    """For each role, the columns with the best claim to it. More than one is a tie or a list."""
    roles = {
        role: [index for name in names for index in columns_named(header, name)]
        for role, names in options.columns.items()
    }
    taken = {index for indices in roles.values() for index in indices}
    closed = set(options.columns)
    if any(options.columns.get(role) for role in ("date", "step")):
        closed.update(_TIME_ROLES)
    best: dict[str, int] = {}
    for index, cell in enumerate(header):
        if index in taken or (known := meaning(cell)) is None or known[0] in closed:
            continue
        role, rank = known
        if rank < best.setdefault(role, rank) or role not in roles:
            best[role], roles[role] = rank, []
        if rank == best[role]:
            roles[role].append(index)
    return {role: indices for role, indices in roles.items() if indices}


def time_column(roles: Mapping[str, list[int]]) -> int | None:
    return next((roles[role][0] for role in _TIME_ROLES if role in roles), None)


def find_header(rows: Sequence[Sequence[str]], options: Options) -> tuple[tuple[int, ...], int]:
    """(score, index) of the row most like a header. The score is empty where none has a time."""
    best: tuple[tuple[int, ...], int] = ((), 0)
    for index, cells in enumerate(rows):
        roles = find_roles(cells, options) if len(cells) > 1 else {}
        if (time := time_column(roles)) is None:
            continue
        below = [row for row in rows[index + 1 :] if any(row) and not row[0].startswith("#")][:2]
        fits = [holds_data(row, time) and len(row) > 1 for row in below]
        same_width = bool(below) and len(below[-1]) == len(cells)
        core = sum(role in roles for role in ("floe", "x"))
        score = (any(fits), core, same_width, bool(fits) and fits[0])
        if score > best[0]:
            best = (score, index)
    return best


def holds_data(cells: Sequence[str], time: int) -> bool:
    return time < len(cells) and re.search(r"\d", cells[time]) is not None


def check_preamble(
    source: Source, rows: Sequence[Sequence[str]], at: int, options: Options
) -> None:
    """Note the title above the header at ``rows[at]``, and refuse data there."""
    roles = find_roles(rows[at], options)
    time = time_column(roles) or 0
    for number, cells in enumerate(rows[:at], 1):
        full = sum(map(bool, cells)) >= sum(map(bool, rows[at]))
        if full and holds_data(cells, time) and re.fullmatch(r"[-+\d.,:/ TZe]+", cells[time]):
            raise source.error(
                f"this looks like data, but the header is in row {at + 1}. Move the header up.",
                number,
            )
    if title := sum(any(cells) for cells in rows[:at]):
        source.notes.append(f"Skipped {title} row(s) above the header in row {at + 1}.")


def no_header(source: Source, rows: Iterable[Sequence[str]]) -> FloeError:
    widest = max(rows, key=lambda cells: sum(map(bool, cells)), default=[])
    if not any(widest):
        return source.error("it is empty. It needs the columns time, floe and x.")
    return source.error(
        f"found no header with a time column; the widest row is {listed(widest)}. Start the "
        f"table with time,floe,x, or name your columns with "
        f"{option('columns', 'time=NAME,floe=NAME,x=NAME')}."
    )


def listed(names: Sequence[str], most: int = 8) -> str:
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(f"{name!r:.40}" for name in names[:most]) + more
