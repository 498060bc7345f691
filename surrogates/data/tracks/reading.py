"""The ``data`` of ``train`` and ``evaluate``, read once."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from floe_env.errors import FloeError, unknown_name
from floe_env.files import ReadingOptions, read_for_scenario
from floe_env.files.scenarios import ScenarioSource
from floe_env.physics.trajectory import Trajectory


def read_data(data: Any, scenario: ScenarioSource, reading: Mapping[str, Any]) -> Trajectory | None:
    """The tracks, or ``None`` without ``data``, when no option for reading it may be given."""
    if data is not None:
        return read_for_scenario(data, scenario, **reading)
    for name, value in reading.items():
        if name not in ReadingOptions.__annotations__:
            raise unknown_name("option", name, ReadingOptions.__annotations__)
        if value is not None:
            raise FloeError(f"{name} says how to read data. Give data too, or leave it out.")
    return None


def notes_of(tracks: Trajectory | None) -> tuple[str, ...]:
    """What was passed over or assumed in reading and matching."""
    return () if tracks is None else tuple(tracks.attributes.get("notes", ()))
