"""From an environment's keywords to a scenario, a task and the ranges of its parameters."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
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
from floe_env.physics.backends import Traits
from floe_env.physics.parameters import PARAMETERS, check_obeyed, check_range, neutral_value
from floe_env.physics.scenario import BaseScenario
from floe_env.physics.state import Array, State
from floe_env.runtime import limits
from floe_env.tasks.protocol import Task
from floe_env.tasks.shipped import TASKS, settings_class

Randomise = Mapping[str, Any] | None

_OWN_KEYWORDS = ("scenario", "task", "backend", "checkpoint", "randomise", "render_mode")


def read_settings(
    source: ScenarioSource, task: str | Task, dimensions: int | None, settings: Mapping[str, Any]
) -> tuple[BaseScenario, Task]:
    """Share ``settings`` out between the task and the scenario. No name goes unused."""
    own, names = _own_task(task, settings)
    physics = {name: value for name, value in settings.items() if name not in names}
    for name in sorted(physics.keys() - BaseScenario.model_fields.keys()):
        may_be_plane = dimensions == 2 or source is not None or "width" in physics
        _check_keyword(name, (*names, *_OWN_KEYWORDS), may_be_plane)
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


def _check_keyword(name: str, keywords: tuple[str, ...], may_be_plane: bool) -> None:
    """Catch what the scenario would not explain, since it knows only its own names."""
    from floe_env.physics.plane.settings import PlaneSettings

    if may_be_plane and name in PlaneSettings.model_fields:
        return
    for owner in TASKS:
        if name in settings_class(owner).keywords():
            raise FloeError(f"{name} is a setting of task={owner!r}. Leave it out, or name that.")
    if name not in PlaneSettings.model_fields and get_close_matches(name, keywords, cutoff=0.75):
        raise unknown_name("setting", name, (*keywords, *BaseScenario.model_fields))


class ParameterRanges:
    """Domain randomisation: each parameter is uniform between two bounds, anew in each episode.

    A ``current`` is one vector for all the floes, and each of its bounds may be a pair.
    """

    def __init__(self, ranges: Randomise, scenario: BaseScenario, traits: Traits) -> None:
        if not isinstance(ranges, Mapping):
            raise FloeError("randomise must be a dict, such as {'restitution': (0.3, 0.9)}.")
        check_obeyed(ranges, traits.parameters)
        self._scenario = scenario
        # In a fixed order, so that the dict's own does not change what a seed gives.
        self._bounds = {name: _bounds(name, ranges[name]) for name in PARAMETERS if name in ranges}
        if "restitution" in ranges and not traits.own_contact_law:
            for bound in self._bounds["restitution"]:
                scenario.replace(restitution=float(bound)).check_time_step()

    def draw(self, rngs: Sequence[np.random.Generator]) -> dict[str, Array]:
        """A batch's parameters, each run's from its own generator."""
        drawn = {
            name: np.array([rng.uniform(*b) for rng in rngs]) for name, b in self._bounds.items()
        }
        floes = self._scenario.n_floes
        return {
            name: np.repeat(values[:, None], floes, axis=1) if PARAMETERS[name].per_floe else values
            for name, values in drawn.items()
        }

    def of(self, state: State) -> dict[str, Array]:
        """The values that the runs of ``state`` have, in new arrays."""
        own, found = state.named_parameters(), {}
        for name, (low, _) in self._bounds.items():
            if (values := own.get(name)) is None:
                shape = (len(state.position), *np.shape(low))
                found[name] = np.full(shape, neutral_value(name, self._scenario))
            else:
                found[name] = np.array(values[:, 0] if PARAMETERS[name].per_floe else values)
        return found


def _bounds(name: str, given: Any) -> Array:
    shape = (2,) if PARAMETERS[name].per_floe else ()
    try:
        low, high = (np.broadcast_to(np.array(bound, dtype=np.float64), shape) for bound in given)
    except (TypeError, ValueError):
        raise FloeError(f"randomise needs (low, high) for {name}, not {given!r:.60}.") from None
    check_range(name, bounds := np.array([low, high]), np.zeros(()))
    if (low > high).any():
        raise FloeError(f"randomise has {given!r:.60} for {name}. Give the lower bound first.")
    return bounds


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
        stated = value.given()
        return _plain(stated if value.geographic else plane | stated)
    if type(value) is dict:
        return {name: _plain(item) for name, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(map(_plain, value))
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    return fspath(value) if isinstance(value, PathLike) else value
