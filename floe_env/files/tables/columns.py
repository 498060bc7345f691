"""What the name of a column means, and which column plays which role."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

from floe_env.errors import FloeError, unknown_name
from floe_env.files import units
from floe_env.files.options import ReadingOptions
from floe_env.files.period import Period
from floe_env.files.plain_csv import unprotect

_ERROR_WORDS = "spread error err sigma std sd stdev stddev uncertainty unc"
Roles = dict[str, list[int]]

_MOST_LISTED = 8
_TIME_WORD = re.compile(r"(time|timestamp|(?<![a-z])date)(?![a-z])")


def _errors_of(*quantities: str) -> str:
    pairs = [(quantity, word) for quantity in quantities for word in _ERROR_WORDS.split()]
    return " ".join(f"{quantity}{word} {word}{quantity}" for quantity, word in pairs)


# Each role's names, without case or punctuation. Of two in one table, the earlier one wins.
PLAIN_ROLES = {
    "time": "time t times seconds secs sec elapsed elapsedtime obstime timeofday positiont gpstime",
    "date": "datetime timestamp date dates datetimeutc timeutc utc dateandtime timestamputc "
    "dateutc utctime utcdatetime gpsdate devicedatetime datadate validtime unixtime "
    "epochtime locdate",
    "step": "step timestep frame slice",
    "floe": "floe floeid floename floes floeno floenumber name particle particleid trackid track "
    "trajectory buoy buoyid object objectid body id label trajectoryid buoyname tid",
    "run": "run runid trial episode realisation realization",
    "x": "x position pos xposition positionx xpos posx positions xobs easting tx",
    "y": "y yposition positiony ypos posy yobs northing ty",
    "v": "v velocity vel",
    "vx": "vx velocityx xvelocity velx u",
    "vy": "vy velocityy yvelocity vely",
    "spin": "spin omega angularvelocity",
    "angle": "angle ang",
    "x_spread": f"{_errors_of('x', 'position', 'pos', 'obs')} {_ERROR_WORDS} obsnoise noise",
    "y_spread": _errors_of("y"),
    "v_spread": _errors_of("v", "velocity"),
    "vx_spread": _errors_of("vx"),
    "vy_spread": _errors_of("vy"),
}
# These count only where they make a date together.
CALENDAR_ROLES = {
    "year": "year yr yyyy yy",
    "month": "month mon mo mm",
    "day": "day dd dy dayofmonth",
    "day_of_year": "posdoy doy dayofyear yearday yday jday julianday decimalday",
    "hour": "hour hr hh",
    "minute": "minute min mn",
    "second": "second ss",
    "hhmm": "hhmm hrmn",
}
_LON, _LAT = (
    "(?:longitudes?|long?|lons|lng|länge|längengrad)",
    "(?:latitudes?|lats?|breite(?:ngrad)?)",
)
_BEFORE = "(?:gps|gnss|argos|iridium|decimal|dec|deg|buoy|floe|ice|pos|position|location|obs|mean|"
_BEFORE += "centroid|center|centre|geo|wgs84|[xy]){0,3}"
_AFTER = "(?:deg|degrees?|dd|dec|decimal|gps|wgs84|mean|avg|obs|centroid|center|centre|360|180|"
_AFTER += "north|south|east|west|[nsewxy]){0,3}"
_ERROR = f"(?:{_ERROR_WORDS.replace(' ', '|')})"
_WIND, _LEVEL = (
    "(?:wind|wnd|wspd|windspeed|windvelocity)",
    r"(?:mean|avg|true|vec|era5|\d\d?m?){0,3}",
)


def _wind_along(axis: str, letter: str = "") -> str:
    named = f"{axis}(?:componentof)?{_WIND}|{_WIND}{axis}" + f"|{letter}10m?" * bool(letter)
    return f"{_LEVEL}({named}){_LEVEL}"


# These count only in geographic tables. Of two matches, the one with the shorter affixes wins.
GEOGRAPHIC_ROLES = {
    "lon": f"{_BEFORE}({_LON}){_AFTER}",
    "lat": f"{_BEFORE}({_LAT}){_AFTER}",
    "lon_minutes": f"({_LON}min(?:utes)?)",
    "lat_minutes": f"({_LAT}min(?:utes)?)",
    "lon_side": f"({_LON}(?:hem|hemi|hemisphere|dir|ref)|ew)",
    "lat_side": f"({_LAT}(?:hem|hemi|hemisphere|dir|ref)|ns)",
    "lon_spread": f"({_ERROR}{_LON}|{_LON}{_ERROR})",
    "lat_spread": f"({_ERROR}{_LAT}|{_LAT}{_ERROR})",
    "accuracy": f"(?:gps|horizontal|position|location)?(accuracy|hacc|errorradius|{_ERROR})",
    "platform": "(?:device|asset)?(platform|drifter|station|imei|wmo|device|instrument|tracker|"
    "asset|serial|ptt|beacon|transmitter|iceberg|(?:unit|tag)(?=id|n))(?:id|name|code)?"
    "(?:number|no)?",
    "radius": "(?:floe|equivalent|equiv|effective|mean)*(radius)",
    "diameter": "(?:floe|equivalent|equiv|effective|mean|caliper)*(diameter)",
    "area": "(?:floe)?(area)",
    "wind_east": _wind_along("(?:u|east|eastward|zonal)", "u"),
    "wind_north": _wind_along("(?:v|north|northward|meridional)", "v"),
    "wind_x": _wind_along("x"),
    "wind_y": _wind_along("y"),
    "wind_speed": f"{_LEVEL}(windspeed|wspd|windspd){_LEVEL}",
    "wind_from": f"{_LEVEL}(wind(?:from)?dir(?:ection)?(?:from)?|wdir|windfrom){_LEVEL}",
    "wind_to": f"{_LEVEL}(windto(?:dir|direction)?|winddir(?:ection)?to){_LEVEL}",
    "crs": "(crs)",
}
ROLES = (*PLAIN_ROLES, *CALENDAR_ROLES, *GEOGRAPHIC_ROLES)
TIME_ROLES = ("time", "date", "step")
CLOCK_ROLES = ("hour", "minute", "second", "hhmm")
KEY_ROLES = (*TIME_ROLES, *CALENDAR_ROLES, "floe", "run")

_MEANING = {
    name: (role, rank)
    for role, names in (PLAIN_ROLES | CALENDAR_ROLES).items()
    for rank, name in enumerate(names.split())
}
_PATTERNS = {role: re.compile(pattern) for role, pattern in GEOGRAPHIC_ROLES.items()}
_NUMBER_OF = re.compile(r"(n[or]?|num|number|idx|index)$")
_LENGTHS_AND_TIMES = "m|m/s|ms|us|ns|min|minutes|h|hr|hours|d|days|mm|cm|km|px|pixels"
_SUFFIXES = rf"s|sec|seconds|{_LENGTHS_AND_TIMES}|k?m\^?2|sq_?k?m|m_s|mps|kmh|knots|kts?|kn|rad|"
_SUFFIXES += r"deg(?:rees?)?(?:_?(?:east|west|north|south|[ensw]))?"
_UNIT = re.compile(rf"\s*(?:\((.*)\)|\[(.*)\]|(?:[_ /]|\s+in\s+|\s*/\s*)({_SUFFIXES}))$")


def fold(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split()).strip("#'\" \u200b")


def tidy(label: object) -> str:
    """A floe's name, the same however it was saved."""
    if isinstance(label, float) and label.is_integer():
        label = int(label)
    text = unicodedata.normalize("NFC", str(label))
    # No-break spaces and their like look the same as plain ones.
    text = re.sub(r"[^\S\t\r\n]", " ", re.sub("[\u200b\u2060]", "", text)).strip()
    return unprotect(re.sub(r"^(\d+)[.,]0+$", r"\1", text))


def _letters(name: str) -> str:
    return re.sub(r"[\W_]+", "", name)


def _role_of(letters: str) -> tuple[str, int] | None:
    if letters in _MEANING or letters.isdigit():
        return _MEANING.get(letters)
    for role, pattern in _PATTERNS.items():
        if match := pattern.fullmatch(letters[:60]):
            return role, len(letters) - len(match[1])
    role, rank = _MEANING.get(_NUMBER_OF.sub("", letters), ("", 0))
    return (role, len(_MEANING) + rank) if role in ("floe", "step") else None


@lru_cache(maxsize=4096)
def meaning(name: str) -> tuple[str, int] | None:
    """The role of a column with a common name, and that name's rank."""
    folded = fold(name[:200])
    found = _role_of(_letters(folded)) or _role_of(_letters(_UNIT.sub("", folded)))
    if found and found[0] in ("lon", "lat") and units.metres(unit_of(name)):
        return None  # Longitudinal and lateral distances.
    return found


def role_of(name: str) -> str | None:
    return (meaning(name) or (None,))[0]


def unit_of(name: str) -> str | None:
    match = _UNIT.search(fold(name[:200]))
    return next(filter(None, match.groups()), None) if match else None


def split_wide(name: str, *, clocks: bool = False) -> tuple[str, str] | None:
    """(role, floe) for a name such as ``x_a``, ``a x``, ``x1`` or ``a_error``.

    With ``clocks``, a floe may have a time of its own, as in ``t_a``.
    """
    name = without_unit(name)
    gaps = list(re.finditer(r"[\s_.:-]+|(?<=[A-Za-z])(?=\d+$)", name[:200]))
    # The longest quantity first, so that x_error_a is not the position of a floe error_a.
    splits = [(name[: gap.start()], name[gap.end() :]) for gap in reversed(gaps)]
    splits += [(name[gap.end() :], name[: gap.start()]) for gap in gaps]
    found = []
    for quantity, floe in splits:
        role, rank = _role_of(_letters(fold(quantity))) or ("floe", 0)
        plain = role in PLAIN_ROLES and (role not in KEY_ROLES or (clocks and role in TIME_ROLES))
        if floe and (plain or (role in ("lon", "lat") and not rank)):
            found.append((role, floe.strip("{}") or floe))
    return min(found, key=lambda pair: len(pair[1]), default=None)


def without_unit(name: str) -> str:
    return re.sub(rf"\s*[(\[]({_LENGTHS_AND_TIMES}|s|sec|deg\w*|°\w?|rad)[)\]]$", "", name.strip())


@dataclass(frozen=True)
class TableOptions(ReadingOptions):
    """The options as the readers of tables take them, with ``columns`` as role -> names.

    ``solver_dt`` is a scenario's time step. It stands in for ``dt`` where steps are numbered.
    With ``detections``, rows need no ids, and the records keep their table as it was written.
    """

    columns: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    crs: str | None = None
    solver_dt: float | None = None
    detections: bool = False

    @staticmethod
    def of(reading: Mapping[str, Any], **settled: Any) -> TableOptions:
        settled["columns"] = parse_columns(reading.get("columns"))
        return TableOptions(**{**reading, **settled})

    @property
    def named(self) -> list[str]:
        """Every column that the user names."""
        return [name for names in self.columns.values() for name in names]

    @property
    def floe_per_file(self) -> bool:
        return self.columns.get("floe") == ("file",)

    @property
    def period(self) -> Period:
        return Period(self.since, self.until)


def option(name: str, value: str) -> str:
    """An option as a message gives it, for the command line and for Python."""
    if name == "columns":
        return f'--columns "{value}" (columns="{value}" in read_tracks)'
    literal = value if name in ("dt", "pixel_size") else f'"{value}"'
    return f"--{name.replace('_', '-')} {value} ({name}={literal} in read_tracks)"


def parse_columns(columns: object) -> dict[str, tuple[str, ...]]:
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
        if name and _is_renaming(ours, name):
            ours, name = name, ours
        if (known := meaning(ours)) is None:
            raise unknown_name("column role", ours, ROLES)
        chosen[known[0]] = chosen.get(known[0], ()) + ((name,) if name else ())
    for role, names in chosen.items():
        if len(names) > 1 and role in KEY_ROLES:
            raise FloeError(f"columns names {len(names)} columns for {role}. Name one.")
    return chosen


def _is_renaming(key: str, value: str) -> bool:
    """Whether a pair is written as for DataFrame.rename, with the role second."""
    if value in PLAIN_ROLES:
        return key not in (*PLAIN_ROLES, "lon", "lat", "hhmm", "hour")
    return value in ROLES and key not in ROLES and (meaning(key) or (value,))[0] == value


def columns_named(header: Sequence[str], name: str) -> list[int]:
    """The columns called ``name``, or else the one that it numbers from 1."""
    exact = [index for index, cell in enumerate(header) if cell.strip() == name]
    alike = exact or [index for index, cell in enumerate(header) if fold(cell) == fold(name)]
    numbered = re.fullmatch(r"[0-9]{1,9}", name) and 1 <= int(name) <= len(header)
    return alike or ([int(name) - 1] if numbered else [])


def find_roles(header: Sequence[str], options: TableOptions) -> Roles:
    """For each role, the columns whose names match best. More than one is a tie or a list."""
    roles = {
        role: [index for name in names for index in columns_named(header, name)]
        for role, names in options.columns.items()
    }
    taken, closed = columns_in(roles), set(options.columns)
    if any(options.columns.get(role) for role in ("date", "step", "year")):
        closed.update(TIME_ROLES)
    best: dict[str, int] = {}
    for index, cell in enumerate(header):
        if index in taken or (known := meaning(cell)) is None or known[0] in closed:
            continue
        role, rank = known
        if role == "month" and "hour" in roles and fold(cell) == "mm":
            role = "minute"
        if rank < best.setdefault(role, rank) or role not in roles:
            best[role], roles[role] = rank, []
        if rank == best[role]:
            roles[role].append(index)
    roles = {role: indices for role, indices in roles.items() if indices}
    beside_year = [index + 1 for index in roles.get("year", ())]
    if roles.get("day") == beside_year and roles.keys().isdisjoint(("month", "day_of_year")):
        roles["day_of_year"] = roles.pop("day")
    dated = "year" in roles and ("day_of_year" in roles or {"month", "day"} <= roles.keys())
    parts = CALENDAR_ROLES if dated else CLOCK_ROLES if "date" in roles else ()
    roles = {r: found for r, found in roles.items() if r in parts or r not in CALENDAR_ROLES}
    if time_column(roles) is None and "time" not in closed:
        hints = [i for i, cell in enumerate(header) if _TIME_WORD.search(fold(cell[:200]))]
        dates = [hint for hint in hints if "date" in fold(header[hint])]
        # Of a date and a time, ``times.completed`` takes the second if it holds a clock.
        found = dates if len(hints) == 2 else hints
        if len(found) == 1 and found[0] not in taken:
            roles["date" if dates else "time"] = found
    return roles


def columns_in(roles: Roles) -> set[int]:
    return {column for columns in roles.values() for column in columns}


def time_column(roles: Mapping[str, list[int]]) -> int | None:
    order = ("time", "date", "year", "step")
    return next((roles[role][0] for role in order if role in roles), None)


def listed(names: Sequence[object]) -> str:
    more = f" and {len(names) - _MOST_LISTED} more" if len(names) > _MOST_LISTED else ""
    return ", ".join(f"{name!r:.40}" for name in names[:_MOST_LISTED]) + more
