"""The settings of the control task, as opposed to those of the physics."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from floe_env import limits
from floe_env.errors import FloeError, unknown_name
from floe_env.scenario import BaseScenario

_OBSERVABLE = ("state", "position")
# A pack that starts at rest has no speed of its own, so it is measured in this many full pushes.
_PUSHES_TO_TOP_SPEED = 50


@dataclass(frozen=True, kw_only=True)
class Task:
    """What the agent can do and see. ``FloeEnv`` describes each setting."""

    substeps: int = 100
    max_acceleration: float = 400.0
    actuated: Sequence[int] | None = None
    observe: str = "state"
    observation_noise: float = 0.0

    def __post_init__(self) -> None:
        if self.observe not in _OBSERVABLE:
            raise unknown_name("value of observe", self.observe, _OBSERVABLE)
        plain: dict[str, Any] = {
            "substeps": limits.check_count("substeps", self.substeps, limits.MAX_STEPS),
            "actuated": None if self.actuated is None else _floe_numbers(self.actuated),
        }
        for name in ("max_acceleration", "observation_noise"):
            plain[name] = limits.check_number(name, getattr(self, name), allow_zero=True)
        for name, value in plain.items():
            object.__setattr__(self, name, value)

    def pushed_entries(self, scenario: BaseScenario) -> NDArray[np.int64]:
        """For each value of an action, its index in one run's flattened velocities."""
        floes = np.array(self.actuated or range(scenario.n_floes), dtype=np.int64)
        if floes.max() >= scenario.n_floes:
            raise FloeError(
                f"actuated names floe {floes.max()}, but the floes are numbered from 0 to "
                f"{scenario.n_floes - 1}."
            )
        return (floes[:, None] * scenario.dimensions + np.arange(scenario.dimensions)).ravel()

    def full_push(self, scenario: BaseScenario) -> float:
        """The change of velocity that an action of 1 gives."""
        return self.max_acceleration * self.substeps * scenario.dt

    def speed_scale(self, scenario: BaseScenario) -> float:
        """The speed that is observed as 1."""
        return scenario.speed[1] or _PUSHES_TO_TOP_SPEED * self.full_push(scenario) or 1.0


def _floe_numbers(actuated: Any) -> tuple[int, ...]:
    try:
        given = list(actuated)
    except TypeError:
        given = []
    if not given:
        raise FloeError(f"actuated must list floe numbers, such as [0, 2], not {actuated!r}.")
    floes = tuple(
        limits.check_count("Each floe in actuated", floe, limits.MAX_FLOES, least=0)
        for floe in given
    )
    if len(set(floes)) < len(floes):
        raise FloeError("actuated names a floe twice. List each floe once.")
    return floes
