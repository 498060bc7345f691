"""What a task is."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np
from gymnasium.spaces import Space
from numpy.typing import ArrayLike, NDArray

from floe_env.physics.backends import Backend
from floe_env.physics.scenario import BaseScenario
from floe_env.physics.state import State

Mask = NDArray[np.bool_]
Observation = NDArray[np.float32]


class Mark(NamedTuple):
    """A disc of ``radius`` at each of (points, 2), or without one a line through them."""

    points: ArrayLike
    colour: str
    radius: float | None = None


@runtime_checkable
class Task(Protocol):
    """What an agent sees, does and earns. Subclass it, and write the four abstract methods.

    Every ``state`` is a batch, also in a single environment, and must not be written to. Every
    result has a leading axis of runs. One environment step is::

        for _ in range(repeats):
            before = act(state, actions)
            state = backend.advance(before, substeps)
            rewards += reward(before, actions, state)

    Each environment works on its own copy of a task, which can so keep arrays for its runs. A
    snapshot of the environment holds a copy of every attribute.

    Attributes:
        substeps: Solver steps in one advance.
        repeats: Advances in one environment step.
        clips_actions: Set it if ``act`` itself clips actions and refuses NaN, to save a call.
        observes_state_alone: Set it if ``observe`` gives a new array that depends on nothing but
            the state, to save a copy.
        constants: The names of attributes that no episode changes, which a snapshot leaves out.
        scenario, backend: Those of the environment, from ``attach`` on.
    """

    substeps: int = 100
    repeats: int = 1
    clips_actions: bool = False
    observes_state_alone: bool = False
    constants: frozenset[str] = frozenset()
    scenario: BaseScenario = None  # type: ignore[assignment]
    backend: Backend = None  # type: ignore[assignment]

    def complete(self, settings: dict[str, Any]) -> dict[str, Any]:
        """The scenario's settings, from those that the user gave."""
        return settings

    def attach(self, scenario: BaseScenario, backend: Backend) -> None:
        """Called once, before all that follows."""
        self.scenario, self.backend = scenario, backend

    @abstractmethod
    def spaces(self) -> tuple[Space[Any], Space[Any]]:
        """One run's observation space and action space."""

    def start(self, rng: np.random.Generator) -> State:
        """One run's start, with no leading axis."""
        return self.scenario.random_start(rng)

    def begin(self, state: State, which: Mask) -> None:
        """New episodes begin in the marked runs of ``state``."""

    @abstractmethod
    def act(self, state: State, actions: NDArray[Any]) -> State:
        """The state just after the actions, which are inside their space."""

    @abstractmethod
    def observe(self, state: State, rngs: Sequence[np.random.Generator]) -> ArrayLike:
        """The observations. Draw a run's noise from its own generator."""

    @abstractmethod
    def reward(self, before: State, actions: NDArray[Any], after: State) -> ArrayLike:
        """(runs,) for one advance, from what ``act`` gave to what the backend made of it."""

    def terminated(self, state: State) -> Mask | None:
        """(runs,) which episodes are over. ``None`` means none."""
        return None

    def diverged(self, state: State) -> Mask | None:
        """(runs,) which runs the last step broke. ``None`` means none."""
        scenario = self.scenario
        moving = np.isfinite(state.velocity).reshape(len(state.velocity), scenario.n_floes, -1)
        lost = (scenario.present(state.position) & ~moving.all(axis=2)).any(axis=1)
        return lost | (scenario.violations(state.position, state.rest, state.angle) > 0)

    def info(self, state: State) -> Mapping[str, ArrayLike]:
        """(runs,) values for ``info``, after a reset and after a step."""
        return {}

    def marks(self, state: State, run: int) -> Sequence[Mark]:
        """What ``render`` draws on top of one run's floes."""
        return ()
