"""Scenarios from keywords, TOML files and the names of shipped ones."""

from __future__ import annotations

import pkgutil
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from floe_env.files.atomic import PathArg
from floe_env.scenario import BaseScenario

ScenarioSource = BaseScenario | Mapping[str, Any] | PathArg | None

_CLASSES = {1: "floe_env.line.scenario:Scenario", 2: "floe_env.plane.scenario:Scenario2D"}


def load_scenario(source: ScenarioSource = None, /, **settings: Any) -> BaseScenario:
    """The scenario in ``source`` with ``settings`` on top. A ``width`` makes it 2D.

    Settings that are ``None`` count as left out.
    """
    settings = {name: value for name, value in settings.items() if value is not None}
    if isinstance(source, BaseScenario):
        return source.replace(**settings) if settings else source
    if source is not None and not isinstance(source, Mapping):
        source = tomllib.loads(Path(source).read_text())
    settings = {**(source or {}), **settings}
    return pkgutil.resolve_name(_CLASSES[2 if "width" in settings else 1])(**settings)
