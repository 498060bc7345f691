"""From an environment's keywords to a scenario and a task."""

from __future__ import annotations

from collections.abc import Mapping
from copy import deepcopy
from dataclasses import replace
from difflib import get_close_matches
from os import PathLike, fspath
from typing import Any

import numpy as np
from gymnasium.envs.registration import EnvSpec

from floe_env.envs.registration import IDS
from floe_env.errors import FloeError, unknown_name
from floe_env.files.scenarios import ScenarioDraft, ScenarioSource, load_scenario
from floe_env.physics.scenario import BaseScenario
from floe_env.runtime import limits
from floe_env.tasks.shipped import TASKS, settings_class
from floe_env.tasks.protocol import Task

_OWN_KEYWORDS = ("scenario", "task", "backend", "checkpoint", "randomise", "render_mode")


def read_settings(
    source: ScenarioSource, task: str | Task, dimensions: int | None, settings: Mapping[str, Any]
) -> tuple[BaseScenario, Task]:
    """Share ``settings`` out between the task and the scenario. No name goes unused."""
    own, names = _own_task(task, settings)
    physics = {name: value for name, value in settings.items() if name not in names}
    for name in sorted(physics.keys() - BaseScenario.model_fields.keys()):
        _check_keyword(name, (*names, *_OWN_KEYWORDS))
    return completed_scenario(source, own, dimensions, physics), own


def completed_scenario(
    source: ScenarioSource,
    task: Task,
    dimensions: int | None = None,
    physics: Mapping[str, Any] | None = None,
) -> BaseScenario:
    """The scenario that ``task`` makes of ``source``, with the settings ``physics`` on top."""
    physics = dict(physics or {})
    draft = ScenarioDraft.of(source, physics)
    completed = task.complete(dict(draft.values))
    if isinstance(source, BaseScenario) and completed == draft.values:
        scenario = load_scenario(source, **physics)
    else:
        # The id says 2D, so the scenario need not say it with a width.
        plane = dimensions == 2 and not isinstance(source, BaseScenario)
        draft = replace(draft, values=completed, dimensions=2 if plane else draft.dimensions)
        scenario = ScenarioDraft.of(draft).build()
    if dimensions not in (None, scenario.dimensions):
        raise FloeError(
            f"This scenario is {scenario.dimensions}D, since only a 2D one has a width. "
            f"Use {IDS[scenario.dimensions]}."
        )
    return scenario


def _own_task(task: str | Task, settings: Mapping[str, Any]) -> tuple[Task, tuple[str, ...]]:
    """A task that no other environment shares, and the keywords that were its to take."""
    if isinstance(task, str):
        kind = settings_class(task)
        names = kind.keywords()
        return kind(**{name: settings[name] for name in names if name in settings}).task(), names
    if isinstance(task, type) or not isinstance(task, Task):
        raise FloeError(
            f"task must be {' or '.join(map(repr, TASKS))}, or an object of a subclass of "
            f"floe_env.Task, not {task!r:.60}."
        )
    own = deepcopy(task)
    if "substeps" in settings:
        own.substeps = limits.check_count("substeps", settings["substeps"], limits.MAX_STEPS)
    return own, ("substeps",)


def _check_keyword(name: str, keywords: tuple[str, ...]) -> None:
    """Catch what the scenario would not explain, since it knows only its own names."""
    from floe_env.physics.plane.settings import PlaneSettings

    if name in PlaneSettings.model_fields:
        return
    for owner in TASKS:
        if name in settings_class(owner).keywords():
            raise FloeError(f"{name} is a setting of task={owner!r}. Leave it out, or name that.")
    if get_close_matches(name, keywords, cutoff=0.75):
        raise unknown_name("setting", name, (*keywords, *BaseScenario.model_fields))


class PlainSpec:
    """A base for environments whose ``spec`` can go to JSON and back, whatever made them."""

    _spec: EnvSpec | None = None

    @property
    def spec(self) -> EnvSpec | None:
        return self._spec

    @spec.setter
    def spec(self, spec: EnvSpec | None) -> None:
        self._spec = spec and replace(spec, kwargs=_plain(spec.kwargs))


def _plain(value: Any) -> Any:
    if isinstance(value, BaseScenario):
        # Only what was stated, so that the rest still follows any settings beside it.
        plane = {"width": value.extent[1]} if value.dimensions == 2 else {}
        stated = value.model_dump(exclude_unset=True)
        return _plain(stated if value.geographic else plane | stated)
    if type(value) is dict:
        return {name: _plain(item) for name, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(map(_plain, value))
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    return fspath(value) if isinstance(value, PathLike) else value
