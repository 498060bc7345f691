"""Units as files and users write them: UDUNITS' products, the spellings of tables, and durations.

The usual words are listed here. Pint knows the rest, and is imported only when one turns up.
"""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from datetime import timedelta
from functools import cache, lru_cache
from numbers import Real
from typing import Any, NamedTuple

from floe_env.errors import FloeError


class _Unit(NamedTuple):
    """``scale`` times the SI base units, each to its power."""

    scale: float
    powers: dict[str, float]

    def times(self, other: _Unit, power: int = 1) -> _Unit:
        powers = Counter(self.powers)
        powers.update({base: power * each for base, each in other.powers.items()})
        return _Unit(self.scale * other.scale**power, {b: p for b, p in powers.items() if p})


_ONE = _Unit(1.0, {})
_LENGTH, _TIME = {"[length]": 1.0}, {"[time]": 1.0}
_USUAL = {
    word: _Unit(scale, powers)
    for scale, powers, symbols, names in (
        (1e-3, _LENGTH, "mm", "millimetre millimeter"),
        (1e-2, _LENGTH, "cm", "centimetre centimeter"),
        (1.0, _LENGTH, "m", "metre meter"),
        (1e3, _LENGTH, "km", "kilometre kilometer"),
        (1e-9, _TIME, "ns", "nanosecond"),
        (1e-6, _TIME, "us μs", "microsecond"),
        (1e-3, _TIME, "ms", "msec millisecond"),
        (1.0, _TIME, "s", "sec second"),
        (60.0, _TIME, "", "min minute"),
        (3600.0, _TIME, "h", "hr hour"),
        (86_400.0, _TIME, "d", "day"),
        (604_800.0, _TIME, "", "week"),
        (1852 / 3600, {"[length]": 1.0, "[time]": -1.0}, "kn", "kt knot"),
    )
    for word in (*symbols.split(), *names.split(), *(f"{name}s" for name in names.split()))
}
# The lengths and times of UDUNITS that Pint lacks, or defines otherwise.
_YEAR, _SIDEREAL_DAY, _SURVEY_FOOT = 31_556_925.9747, 86_164.09, 1200 / 3937
_UDUNITS = {
    word: _Unit(scale, powers)
    for scale, powers, words in (
        (1852.0, _LENGTH, "nmile"),
        (_SURVEY_FOOT, _LENGTH, "us_survey_foot us_survey_feet"),
        (3 * _SURVEY_FOOT, _LENGTH, "us_survey_yard"),
        (16.5 * _SURVEY_FOOT, _LENGTH, "perche"),
        (5280 * _SURVEY_FOOT, _LENGTH, "us_survey_mile"),
        (2.54e-5, _LENGTH, "mil"),
        (0.0254 / 3, _LENGTH, "barleycorn"),
        (58.471308, _LENGTH, "arpentlin"),
        (3.514598e-4, _LENGTH, "printers_point"),
        (4.2175176e-3, _LENGTH, "printers_pica pica"),
        (1.495979e11, _LENGTH, "ua astronomical_unit_bipm_2006"),
        (0.01, _TIME, "jiffy jiffies"),
        (_YEAR, _TIME, "year yr"),
        (_YEAR / 12, _TIME, "month"),
        (1e9 * _YEAR, _TIME, "eon"),
        (7_401_600.0, _TIME, "work_year"),
        (616_800.0, _TIME, "work_month"),
        (_SIDEREAL_DAY / 24, _TIME, "sidereal_hour"),
        (_SIDEREAL_DAY / 1440, _TIME, "sidereal_minute"),
        (_SIDEREAL_DAY / 86_400, _TIME, "sidereal_second"),
    )
    for word in words.split()
}
_TOKEN = re.compile(
    r"\s*(?:(?P<divide>/|per\b)|(?P<open>\()|[*·]|[.-](?!\d)|(?<=[^\W\d])\.)"
    r"|\s*(?:(?P<number>[+-]?(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?)|(?P<word>[^\W\d]+|%)|(?P<close>\)))"
    r"(?:(?:\^|\*\*)?(?P<power>[+-]?\d\d?))?",
    re.IGNORECASE,
)
_SUPERSCRIPTS = str.maketrans("⁻⁰¹²³⁴⁵⁶⁷⁸⁹µ", "-0123456789μ")
_RUN_TOGETHER = {"ms": "m/s", "mps": "m/s", "kmh": "km/h", "kph": "km/h"}
_DURATION_PART = r"((?:\d+(?:\.\d*)?|\.\d+)(?:e[-+]?\d+)?)\s*([a-z]+)\s*"


@lru_cache(maxsize=1024)
def factor(unit: str | None, target: str, *, usual: bool = False) -> float | None:
    """What turns numbers in ``unit`` into ``target``. ``None`` if it is no unit of that kind.

    With ``usual``, only the common words count. That suits a text which may be no unit at all.
    """
    if not unit or len(unit) > 100:
        return None
    wanted = _parse(target, _any_word)
    for spelling in (unit.strip(), _tidied(unit, target)):
        with suppress(ValueError, ArithmeticError):
            ratio = _parse(spelling, _usual_word if usual else _any_word).times(wanted, -1)
            if not ratio.powers and ratio.scale:
                return ratio.scale
    return None


def metres(unit: str | None) -> float | None:
    return factor(unit, "m", usual=True)


def seconds(unit: str | None) -> float | None:
    return factor(unit, "s", usual=True)


def is_degrees(unit: str | None) -> bool:
    return re.match(r"(decimal[ _]?)?(deg|°|dd$)", unit or "") is not None


def is_pixels(unit: str | None) -> bool:
    return re.match(r"(sq\w*\W*)?(px|pixel)", unit or "") is not None


def is_scaled(unit: str | None) -> bool:
    """Whether ``unit`` is a usual unit other than metres and seconds."""
    counted = is_pixels(unit) or unit in ("frame", "frames")
    return counted or (metres(unit) or seconds(unit) or 1) != 1


def is_unit(word: str) -> bool:
    if not re.match(r"[^\W\d]|°", word):
        return False
    measured = metres(word) or seconds(word) or factor(word, "m/s", usual=True)
    return bool(measured) or word == "rad" or is_degrees(word) or is_scaled(word)


def parse_duration(text: str | float | timedelta, name: str = "duration") -> float:
    """Seconds in "36h", "2d", "90min" or "1d 12h". A bare number is in seconds already.

    ``name`` is the option that a refusal speaks of.
    """
    total = math.nan
    if isinstance(text, timedelta):
        total = text.total_seconds()
    elif isinstance(text, Real) and not isinstance(text, bool):
        total = float(text)
    elif isinstance(text, str) and len(text) < 100:
        spelt = re.sub(r"ws?\b|w(?=\d)", "week", text.strip().lower())
        spelt += "s" if spelt[-1:].isdigit() and not re.search("[a-df-z]", spelt) else ""
        if re.fullmatch(f"(?:{_DURATION_PART})+", spelt):
            parts = re.findall(_DURATION_PART, spelt)
            total = sum(float(count) * (seconds(unit) or math.nan) for count, unit in parts)
    if not 0 < total < math.inf:
        raise FloeError(
            f"{name} cannot be {text!r:.40}. Give a length of time above zero in s, min, h, d or "
            "w, such as 90min, 36h or 2d."
        )
    return total


def _tidied(unit: str, target: str) -> str:
    """Common spellings that UDUNITS lacks or misreads: M/S, ms-1, m_s, kmh, sq km, kms."""
    unit = unit.strip().lower()
    unit = _RUN_TOGETHER.get(unit, unit) if target == "m/s" else unit
    unit = re.sub(r"^sq(?:uare)?[. _]*(\w+)$|^([a-z]+)[* ]2$", r"\1\2^2", unit)
    unit = re.sub(r"(?:[ .*]*(s|sec|seconds?|h|d|day)(?:\^|\*\*)?-1|_(s|h))$", r"/\1\2", unit)
    return re.sub(r"(?<=[a-z]{2})s\b", "", unit)


def _parse(text: str, look_up: Callable[[str], _Unit]) -> _Unit:
    """A product such as ``0.01 m s-1``, ``m/s^2`` or ``km per (3 h)``, read from the left."""
    text = text.partition("@")[0].strip().translate(_SUPERSCRIPTS)
    product, sign, at = _ONE, 1, 0
    outer: list[tuple[_Unit, int]] = []
    while at < len(text):
        if (token := _TOKEN.match(text, at)) is None or (token["close"] and not outer):
            raise ValueError(text)
        at, part = token.end(), None
        if token["divide"]:
            sign = -1
        elif token["open"]:
            outer.append((product, sign))
            product, sign = _ONE, 1
        elif token["close"]:
            part, (product, sign) = product, outer.pop()
        elif token["number"] or token["word"]:
            part = look_up(token["word"]) if token["word"] else _Unit(float(token["number"]), {})
        if part is not None:
            product, sign = product.times(part, sign * int(token["power"] or 1)), 1
    if outer or sign < 0:
        raise ValueError(text)
    return product


def _usual_word(word: str) -> _Unit:
    # Names have any case. Symbols keep theirs, since Mm is not mm.
    if (unit := _USUAL.get(word.lower() if len(word) > 2 else word)) is None:
        raise ValueError(word)
    return unit


def _any_word(word: str) -> _Unit:
    with suppress(ValueError):
        return _usual_word(word)
    if unit := _UDUNITS.get(word.lower()) or _UDUNITS.get(word.lower().removesuffix("s")):
        return unit
    import pint

    for spelling in (word, word.lower()):
        with suppress(pint.PintError):
            quantity = _registry().Quantity(1.0, _registry().get_name(spelling)).to_base_units()
            return _Unit(float(quantity.magnitude), dict(quantity.dimensionality))
    raise ValueError(word)


@cache
def _registry() -> Any:
    import pint

    return pint.UnitRegistry()
