"""A command's options as the keywords of its library call."""

from __future__ import annotations

import tomllib
from collections.abc import Callable
from functools import partial
from inspect import signature
from typing import Any

from floe_env.errors import FloeError
from floe_env.files.options import ReadingOptions
from floe_env.files.scenarios import load_scenario


def keywords_for(function: Callable[..., Any], options: dict[str, Any]) -> dict[str, Any]:
    """Parse the options that were given."""
    keywords = {
        name: _PARSERS[name](_flag(name), value) if name in _PARSERS else value
        for name, value in options.items()
    }
    _check_grid(function, keywords)
    if "floes" in keywords:
        keywords["scenario"] = load_scenario(options.get("scenario"), n_floes=keywords.pop("floes"))
    if keywords.pop("no_baselines", False):
        keywords["baselines"] = False
    reading = [name for name in ReadingOptions.__dataclass_fields__ if name in keywords]
    if reading and keywords.keys().isdisjoint(("data", "observations", "start")):
        raise FloeError(f"{_flag(reading[0])} is for reading tracks. Give a file too.")
    return keywords


def _check_grid(function: Callable[..., Any], keywords: dict[str, Any]) -> None:
    """``floe assimilate`` stands for two calls, and each takes only some of its options."""
    is_grid = keywords.pop("grid", False)
    for name in sorted(keywords.keys() - signature(function).parameters.keys()):
        if is_grid:
            raise FloeError(f"--grid fixes its own experiments. Leave out {_flag(name)}.")
        if name in ("workers", "scheduler"):
            raise FloeError(f"{_flag(name)} shares out the cells of --grid. Leave it out.")


def _one_or_all(flag: str, given: list[str] | str) -> list[str] | str:
    return given[0] if isinstance(given, list) and len(given) == 1 else given


def _names(flag: str, text: str) -> tuple[str, ...] | str:
    return tuple(name.strip() for name in text.split(",")) if "," in text else text


def _flow(flag: str, items: list[str]) -> Any:
    """Two numbers as a pair, and anything else as files."""
    try:
        velocity = tuple(float(part) for part in items[0].split(","))
    except ValueError:
        return _one_or_all(flag, items)
    if len(items) > 1 or len(velocity) != 2:
        raise FloeError(f"{flag} takes files, or one pair of numbers such as 10,0.")
    return velocity


def _steps_or_span(flag: str, text: str) -> int | str:
    try:
        float(text)
    except ValueError:
        return text
    if not text.strip().lstrip("+-").isdecimal():
        raise FloeError(f"{flag} takes whole solver steps, or a span such as 48h, not {text!r}.")
    return int(text)


def _prior(flag: str, items: list[str]) -> tuple[float, ...] | dict[str, tuple[float, ...]]:
    if not any("=" in item for item in items):
        return _numbers(float, flag, items[-1])
    bounds = {}
    for name, equals, text in (item.partition("=") for item in items):
        if not equals or name.strip() in bounds:
            raise FloeError(f"Give {flag} NAME=LOW,HIGH once for each parameter, not {name!r}.")
        bounds[name.strip()] = _numbers(float, flag, text)
    return bounds


def _numbers(kind: type[int] | type[float], flag: str, text: str) -> tuple[float, ...]:
    try:
        return tuple(kind(item) for item in text.split(","))
    except ValueError:
        what = "whole numbers" if kind is int else "numbers"
        raise FloeError(f"{flag} takes {what} with commas between them, not {text!r}.") from None


def _number_or_word(flag: str, text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def _assignments(flag: str, items: list[str]) -> dict[str, Any]:
    """NAME=VALUE pairs. A value is read as in TOML, but a word needs no quotes."""
    values: dict[str, Any] = {}
    for item in items:
        name, equals, text = (part.strip() for part in item.partition("="))
        if not equals:
            raise FloeError(f"{flag.removesuffix('s')} takes NAME=VALUE, not {item!r}.")
        try:
            values[name] = tomllib.loads(f"value = {text}")["value"]
        except tomllib.TOMLDecodeError:
            values[name] = None if text.lower() == "none" else text
    return values


def _recipe(flag: str, items: list[str]) -> dict[str, Any] | str:
    if "paper" not in items:
        return _assignments(flag, items)
    if len(items) > 1:
        raise FloeError("--recipe paper is a whole recipe. Give it alone, or give NAME=VALUE.")
    return "paper"


def _flag(name: str) -> str:
    return "--from" if name == "since" else "--" + name.replace("_", "-")


_PARSERS: dict[str, Callable[[str, Any], Any]] = {
    "actuated": partial(_numbers, int),
    "concentration": partial(_numbers, float),
    "horizons": partial(_numbers, int),
    "observed": partial(_numbers, int),
    "estimate": _names,
    "prior": _prior,
    "observations": _one_or_all,
    "start": _one_or_all,
    "backend": _one_or_all,
    "checkpoint": _one_or_all,
    "wind": _flow,
    "current": _flow,
    "forecast": _steps_or_span,
    "inflation": _number_or_word,
    "localisation": _number_or_word,
    "settings": _assignments,
    "recipe": _recipe,
}
