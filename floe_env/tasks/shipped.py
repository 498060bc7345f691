"""The shipped tasks by name, and what each supplies to ``floe control`` and to a policy."""

from __future__ import annotations

import pkgutil
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from floe_env.errors import FloeError, unknown_name
from floe_env.physics.scenario import BaseScenario
from floe_env.physics.trajectory import Trajectory
from floe_env.runtime import limits
from floe_env.tasks.protocol import Mark, Observation, Task

# From (runs, features) to (runs, actions).
Controller = Callable[[Observation], NDArray[np.floating]]

# Each is imported when it is asked for, so that a line loads nothing of the plane.
TASKS = {
    "calm": "floe_env.tasks.calm.task:CalmSettings",
    "crossing": "floe_env.tasks.crossing.task:CrossingSettings",
}


class Baseline(NamedTuple):
    """A controller that needs no training, made from its ``pace`` between 0 and 1.

    One with a ``power`` is slowed until it takes the policy's time, which goes as pace^−power.
    """

    label: str
    at_pace: Callable[[float], Controller]
    pace: float = 1.0
    power: float | None = None


class Features:
    """What a controller is given: ``size`` values, made from the ``observed`` ones."""

    estimates_velocity = False

    def __init__(self, size: int) -> None:
        self.size = self.observed = size

    def of(self, observations: Observation, previous: Observation) -> Observation:
        return observations


@dataclass(frozen=True, kw_only=True)
class TaskSettings(ABC):
    """A shipped task's keywords, which a policy file holds.

    Attributes:
        ignored: The scenario's settings that make no difference to a trained policy.
        most_floes: The largest pack that ``control`` takes.
    """

    name: ClassVar[str]
    ignored: ClassVar[tuple[str, ...]] = ()
    most_floes: ClassVar[int] = limits.MAX_FLOES

    @classmethod
    def keywords(cls) -> tuple[str, ...]:
        return tuple(field.name for field in fields(cls))

    @abstractmethod
    def task(self) -> Task:
        """A new task with these settings."""

    @abstractmethod
    def features(self, scenario: BaseScenario) -> Features: ...

    @abstractmethod
    def n_actions(self, scenario: BaseScenario) -> int: ...

    @abstractmethod
    def baselines(self, scenario: BaseScenario) -> dict[str, Baseline]: ...

    def marks(self, tracks: Trajectory, frame: int) -> Sequence[Mark]:
        """What a picture of the first run shows beside the floes."""
        return ()

    def cases(self, concentration: Any, scenario: Mapping[str, Any]) -> list[Self]:
        """The variants that one policy is trained and scored on."""
        if concentration is not None:
            raise FloeError("concentration is for the task 'crossing'. Name that, or leave it out.")
        return [self]

    def in_scenario(self, scenario: BaseScenario) -> Self:
        """These settings without those that a complete ``scenario`` overrides."""
        return self

    def for_learning(self, scenario: BaseScenario) -> Self:
        """These settings as a policy is trained with them, or a ``FloeError`` if none can be."""
        return self

    def stored_scenario(self, stated: dict[str, Any], scenario: BaseScenario) -> dict[str, Any]:
        """What a policy keeps of its scenario, of which the user gave the settings ``stated``."""
        return scenario.settings()


def settings_class(name: str) -> type[TaskSettings]:
    if name not in TASKS:
        raise unknown_name("task", name, TASKS)
    return pkgutil.resolve_name(TASKS[name])
