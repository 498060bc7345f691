"""Which columns of a geographic table count, and their numbers in degrees, metres and m/s."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from floe_env.errors import FloeError
from floe_env.files import units
from floe_env.files.plain_csv import crs_of_cell
from floe_env.files.reprojection import crs_text
from floe_env.files.tables.cells import (
    RawTable,
    clean,
    distinct,
    is_missing,
    is_number,
    read_numbers,
)
from floe_env.files.tables.columns import (
    GEOGRAPHIC_ROLES,
    Roles,
    TableOptions,
    fold,
    option,
    role_of,
    split_wide,
)
from floe_env.files.tables.records import Layout, first_column
from floe_env.ocean.projection import on_unit_sphere
from floe_env.report import counted
from floe_env.runtime.arrays import Array

TEXT_ROLES = ("lon", "lat", "lon_side", "lat_side", "crs")
_SIZES = ("radius", "diameter", "area")
_WINDS = (
    ("wind_x", "wind_y"),
    ("wind_east", "wind_north"),
    ("wind_speed", "wind_to"),
    ("wind_speed", "wind_from"),
)
_ERRORS = (("x_spread", "y_spread"), ("lon_spread", "lat_spread"), ("x_spread",), ("accuracy",))
_MOTION = ("v", "vx", "vy", "spin", "angle", "v_spread", "vx_spread", "vy_spread")
_METRES_A_DEGREE = 111_600.0
# Past this, in m/s, a number marks a missing wind.
_HURRICANE = 90.0
_SIDES = {"lon": ("e", "w"), "lat": ("n", "s")}
_WORDS = {"lon": "longitude", "lat": "latitude"}
_NUMBER = r"\d+(?:[.,]\d+)?"
_ANGLE = re.compile(
    rf"(?P<before>[nsew])?\s*(?P<sign>[+-])?(?P<degrees>{_NUMBER})"
    rf"(?:(?:\s*[°od]\s*|[ :-]+)(?P<minutes>{_NUMBER})"
    rf"(?:(?:\s*['′’m]\s*|[ :-]+)(?P<seconds>{_NUMBER}))?)?"
    r"""\s*(?:deg|[°o'′’"”]*)\s*(?P<after>[nsew])?"""
)


def settle_roles(table: RawTable, roles: Roles, options: TableOptions) -> Roles:
    """``roles`` with the positions that count, and with no geographic ones in a plain table."""
    roles = dict(roles)
    xy = roles.get("x", []) + roles.get("y", [])
    if "x" in roles and "y" in roles and all(_in_degrees(table, column) for column in xy):
        x, y = roles.pop("x"), roles.pop("y")
        swapped = role_of(table.header[x[0]]) == "lat" or "north" in (table.unit(x[0]) or "")
        roles["lon"], roles["lat"] = (y, x) if swapped else (x, y)
    for role in ("lon", "lat"):
        if any(units.metres(table.unit(column)) for column in roles.get(role, ())):
            del roles[role]
    if "crs" in roles and stated_crs(table, {"": roles["crs"][0]}) is None:
        del roles["crs"]
    degrees, plane = {"lon", "lat"} <= roles.keys(), options.crs is not None or "crs" in roles
    if degrees and "x" in roles:
        if options.columns.get("lon") or options.columns.get("lat"):
            del roles["x"]
        elif options.columns.get("x") or not plane:
            degrees = False
            if not options.columns.get("x"):
                table.source.notes.append(
                    f"Took {table.header[roles['x'][0]]!r} as a plain length. To go by longitude "
                    f"and latitude, give {option('columns', 'x=,y=')}."
                )
        elif "crs" not in roles:
            del roles["x"]
    if degrees and "x" not in roles:
        roles.pop("y", None)
    if not degrees:
        roles = {role: found for role, found in roles.items() if role[:3] not in ("lon", "lat")}
    platform = roles.pop("platform", None)
    if not is_geographic(table, roles, options):
        return {role: found for role, found in roles.items() if role not in GEOGRAPHIC_ROLES}
    return {"floe": platform[:1]} | roles if platform and "floe" not in options.columns else roles


def is_geographic(table: RawTable, roles: Roles, options: TableOptions) -> bool:
    if options.crs is not None or "lon" in roles or {"crs", "x", "y"} <= roles.keys():
        return True
    wide = {part[0] for name in table.header if (part := split_wide(name))}
    return "x" not in roles and "x" not in wide and {"lon", "lat"} <= wide


def hints_at_degrees(table: RawTable) -> bool:
    latitudes = (
        re.search(r"\blat(itude)?\b", fold(name).replace("_", " ")) for name in table.header
    )
    return any(
        found and not units.metres(table.unit(column)) for column, found in enumerate(latitudes)
    )


def _in_degrees(table: RawTable, column: int) -> bool:
    if units.is_degrees(table.unit(column)) or role_of(table.header[column]) in ("lon", "lat"):
        return not units.metres(table.unit(column))
    return any(isinstance(cell, str) and "°" in cell for cell in table.columns[column][:20])


def places(layout: Layout, numbers: dict[int, Array]) -> Array:
    """A long table's positions in metres: in its plane, or Earth-centred where it has degrees."""
    if "lon" not in layout:
        return np.column_stack([numbers[layout[role][""]] for role in "xy" if role in layout])
    directions = on_unit_sphere(*(numbers[layout[role][""]] for role in ("lon", "lat")))
    return np.degrees(_METRES_A_DEGREE) * np.column_stack(directions)


def texts(layout: Layout) -> set[int]:
    """The columns that are not plain numbers."""
    return {column for role in TEXT_ROLES for column in layout.get(role, {}).values()}


def usable(table: RawTable, layout: Layout, options: TableOptions) -> Layout:
    """``layout`` with one size, one wind and one error, and nothing whose meaning is unknown."""
    known = {role for role in layout if _factor(table, layout, role, options) is not None}
    for role in known & {"accuracy", "x_spread"} - options.columns.keys():
        if "x" not in layout and _holds_classes(table, first_column(layout, role)):
            known.remove(role)
            table.source.notes.append(
                f"Took {_name(table, layout, role)} for classes of quality, which are no lengths. "
                "If it is an error in metres, put (m) after its name."
            )
    sizes = [(role,) for role in sorted(_SIZES, key=lambda role: role not in options.columns)]
    # Beside degrees alone, u and v could run east and north or along any map's axes.
    dropped = set() if "x" in layout else set(_MOTION) - options.columns.keys()
    for rivals in (sizes, _WINDS, _ERRORS):
        chosen = next((roles for roles in rivals if known.issuperset(roles)), ())
        dropped |= {role for roles in rivals for role in roles if role not in chosen}
    for role in ("x", "y"):
        if role in layout.keys() - known:
            raise table.source.error(
                f"{_name(table, layout, role)} must be in metres or kilometres to lie on a map."
            )
    unscaled = [role for role in _SIZES if role in layout]
    if unscaled and dropped.issuperset(_SIZES):
        table.source.notes.append(
            f"Took no sizes from {_name(table, layout, unscaled[0])}, which states no unit. "
            f"To use them, give the metres in one pixel, as in {option('pixel_size', '250')}."
        )
    elif not unscaled and options.pixel_size is not None:
        table.source.notes.append(
            "Did not use pixel_size: no column is an area, radius or diameter."
        )
    return {role: columns for role, columns in layout.items() if role not in dropped}


def _holds_classes(table: RawTable, column: int) -> bool:
    """Whether a column with no unit holds only the likes of Argos' classes: 0 to 3, and letters."""
    cells = distinct(table.columns[column])[1]
    graded = (is_missing(c) or re.fullmatch(r"[a-zA-Z]|([0-3]|-\d+)(\.0)?", str(c)) for c in cells)
    return table.unit(column) in (None, "1") and all(graded)


def _name(table: RawTable, layout: Layout, role: str) -> str:
    return f"{table.header[first_column(layout, role)]!r:.60}"


def _factor(table: RawTable, layout: Layout, role: str, options: TableOptions) -> float | None:
    """What turns a column's numbers into metres or m/s, if that is known. For an area, its root."""
    unit = table.unit(first_column(layout, role))
    if role in _SIZES:
        power = 2 if role == "area" else 1
        stated = None if units.is_pixels(unit) else units.factor(unit, f"m^{power}")
        return stated ** (1 / power) if stated else options.pixel_size
    if role in ("lon_spread", "lat_spread"):
        return _METRES_A_DEGREE if unit is None or units.is_degrees(unit) else units.metres(unit)
    if unit is None or role in ("wind_from", "wind_to"):
        return None if unit and not units.is_degrees(unit) else 1.0
    if role in ("x", "y", "x_spread", "y_spread", "accuracy"):
        return units.factor(unit, "m")
    return units.factor(unit, "m/s") if role.startswith(("wind", "v")) else 1.0


def stated_crs(table: RawTable, columns: Mapping[str, int]) -> str | None:
    for column in columns.values():
        stated = [str(cell) for cell in distinct(table.columns[column])[1] if not is_missing(cell)]
        try:
            return crs_text(crs_of_cell(stated[0])) if len(stated) == 1 else None
        except FloeError:  # Such as EPSG:4326, which only says that these are degrees.
            return None
    return None


def converted(
    table: RawTable, layout: Layout, numbers: dict[int, Array], options: TableOptions
) -> dict[int, Array]:
    """Each column's numbers in our units. ``layout`` is left with the roles that they then have."""
    numbers = dict(numbers)
    for role in ("lon", "lat") if "lon" in layout else ():
        minutes, sides = layout.pop(f"{role}_minutes", {}), layout.pop(f"{role}_side", {})
        for floe, column in layout[role].items():
            degrees = _read_degrees(table, column, role)
            if floe in minutes and not np.nansum(degrees % 1):
                degrees = degrees + np.copysign(numbers[minutes[floe]] / 60, degrees)
            if floe in sides:
                degrees = np.abs(degrees) * _read_sides(table, sides[floe], role)
            numbers[column] = degrees
    for role in [role for role in layout if role not in ("lon", "lat")]:
        factor = _factor(table, layout, role, options) or 1.0
        for floe, column in layout[role].items():
            values = _without_sentinels(table, column, role, numbers[column], factor)
            if role == "area":
                values = np.sqrt(values / np.pi)
            if role == "lon_spread" and factor == _METRES_A_DEGREE:
                values = values * np.abs(np.cos(np.radians(numbers[layout["lat"][floe]])))
            numbers[column] = values * factor / (2 if role == "diameter" else 1)
        _say_what_was_used(table, layout, role, factor)
    for theirs, ours in (("area", "radius"), ("diameter", "radius"), ("accuracy", "x_spread")):
        if theirs in layout:
            layout[ours] = layout.pop(theirs)
    return numbers


def _without_sentinels(
    table: RawTable, column: int, role: str, values: Array, factor: float
) -> Array:
    if role in ("wind_from", "wind_to"):
        wrong = (values < -180) | (values > 360)
    elif role.startswith("wind"):
        wrong = (np.abs(values) * factor > _HURRICANE) | ((values < 0) & (role == "wind_speed"))
    elif role in _SIZES:
        wrong = values <= 0
    else:
        wrong = (values < 0) & (role.endswith("_spread") or role == "accuracy")
    if wrong.any():
        table.source.notes.append(
            f"Took {counted(wrong.sum(), 'value')} such as {values[wrong.argmax()]:g} in "
            f"{table.header[column]!r:.60} as missing."
        )
    return np.where(wrong, np.nan, values)


def _say_what_was_used(table: RawTable, layout: Layout, role: str, factor: float) -> None:
    name, notes = _name(table, layout, role), table.source.notes
    bare = table.unit(first_column(layout, role)) is None
    if role in _SIZES and (role, factor) != ("radius", 1.0):
        notes.append(f"Took the floes' sizes from {name}, with {factor:g} m in a unit of length.")
    elif role == "wind_from" and "from" not in name.lower():
        notes.append(f"Took {name} as where the wind comes from, clockwise from true north.")
    elif role in ("wind_east", "wind_speed") and bare:
        notes.append(f"Took the wind from {name} and its partner, in m/s.")
    elif role in ("x_spread", "accuracy") and bare and "x" not in layout:
        notes.append(f"Took {name} as the error of a position, in metres.")
    elif role == "lat_spread" and bare:
        notes.append(f"Took {name} and its partner as errors in degrees.")


def _read_degrees(table: RawTable, column: int, role: str) -> Array:
    """Degrees east or north. The column's name or unit may say that they count the other way."""
    array, signed = table.columns[column], np.zeros(len(table.rows), dtype=bool)
    if array.dtype != object:
        values = array.astype(np.float64)
    else:
        codes, cells = distinct(array)
        angles, lettered = np.full(len(cells), np.nan), np.zeros(len(cells), dtype=bool)
        plain = np.array([is_number(cell) or is_missing(cell) for cell in cells])
        for code in np.flatnonzero(~plain):
            if (found := _angle(clean(str(cells[code])).lower(), role)) is None:
                problem = f"is not a {_WORDS[role]}. Write it as -77.5, or 77°30' and a letter."
                raise table.cell_error(column, codes == code, problem)
            angles[code], lettered[code] = found
        # No angle has thousands, so a lone mark is the decimal one.
        texts = [c.replace(",", ".") if isinstance(c, str) else c for c in cells]
        numbers = np.where(plain, np.array(texts, dtype=object), "")[codes]
        alone = replace(table, header=[table.header[column]], columns=[numbers])
        values = np.where(plain[codes], read_numbers(alone, [0], ".")[0], angles[codes])
        signed = lettered[codes]
    other_way = {"lon": "w|west", "lat": "s|south"}[role]
    words = fold(f"{table.header[column]} {table.units.get(column, '')}")
    both_ways = re.search(r"[ne]\W*/\W*[sw]|north.*south|east.*west|neg|[-−]\W*[sw]", words)
    if re.search(rf"(?:[\W_]|deg)(?:{other_way})\b", words) and not both_ways:
        if (values[~signed] < 0).any() and not (values[~signed] > 0).any():
            return values  # Signed already, and the name only says where that is.
        return np.where(signed, values, -values)
    return values


def _read_sides(table: RawTable, column: int, role: str) -> Array:
    """1 or -1 from a column of letters, and NaN where it is empty."""
    codes, cells = distinct(table.columns[column])
    signs = dict(zip(_SIDES[role], (1.0, -1.0), strict=True))
    values = np.array([signs.get(clean(str(cell)).lower()[:1], 0.0) for cell in cells])
    values[[is_missing(cell) for cell in cells]] = np.nan
    if (wrong := values[codes] == 0).any():
        problem = "is neither {} nor {}. Correct it.".format(*map(str.upper, _SIDES[role]))
        raise table.cell_error(column, wrong, problem)
    return values[codes]


def _angle(text: str, role: str) -> tuple[float, bool] | None:
    """The signed degrees, and whether a letter gave the sign."""
    if (match := _ANGLE.fullmatch(text[:100])) is None:
        return None
    side = (match["before"] or "") + (match["after"] or "")
    degrees, minutes, seconds = (
        float((match[part] or "0").replace(",", ".")) for part in ("degrees", "minutes", "seconds")
    )
    if side not in ("", *_SIDES[role]) or max(minutes, seconds) > 60:
        return None
    if match["minutes"] and not degrees.is_integer():
        return None
    negative = match["sign"] == "-" or side == _SIDES[role][1]
    return (degrees + minutes / 60 + seconds / 3600) * (-1 if negative else 1), bool(side)
