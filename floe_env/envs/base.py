"""What the single and the vector environment show to a user in the same way."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import gymnasium as gym
import numpy as np
from numpy.typing import NDArray

from floe_env.envs.episodes import Episodes
from floe_env.envs.options import PlainSpec
from floe_env.errors import FloeError, unknown_name
from floe_env.physics.backends import Backend
from floe_env.physics.scenario import BaseScenario
from floe_env.physics.state import State
from floe_env.runtime import limits
from floe_env.tasks.protocol import Task

if TYPE_CHECKING:
    from floe_env.drawing.painter import Screen

RENDER_MODES = ["human", "rgb_array"]
RENDER_FPS = 30


class EpisodeAccess(PlainSpec):
    """The scenario, backend, task, ``state`` and pictures of an environment's episodes."""

    render_mode: str | None

    def _attach(self, episodes: Episodes, render_mode: str | None, *, batched: bool) -> None:
        if render_mode not in (None, *RENDER_MODES):
            raise unknown_name("render_mode", render_mode, RENDER_MODES)
        self.render_mode = render_mode
        self._episodes = episodes
        self._batched = batched
        # The state that the user was last handed, and may have edited since.
        self._lent: State | None = None
        self._screen: Screen | None = None

    @property
    def scenario(self) -> BaseScenario:
        return self._episodes.scenario

    @property
    def backend(self) -> Backend:
        return self._episodes.backend

    @property
    def task(self) -> Task:
        """This environment's own copy of the task."""
        return self._episodes.task

    @property
    def substeps(self) -> int:
        """Solver steps in one advance of the backend. It can be changed between steps."""
        return self.task.substeps

    @substeps.setter
    def substeps(self, count: int) -> None:
        self.task.substeps = limits.check_count("substeps", count, limits.MAX_STEPS)

    @property
    def state(self) -> State:
        """The floes now. Replace it, assign a field or edit in place: the next step obeys.

        An edit leaves the task's memory as it is. A whole state that was read here earlier brings
        back the memory that went with it, and from any other the task begins anew.
        """
        return self._lend(keep_memory=True)

    @state.setter
    def state(self, state: State) -> None:
        if not isinstance(state, State):
            raise FloeError(f"state must be a State(position, velocity), not {state!r:.60}.")
        self._replace(self._as_batch(state))

    def _lend(self, *, keep_memory: bool) -> State:
        """A filter only edits the state, before every step, so it need not pay for the memory."""
        if self._lent is None:
            batch = self._episodes.lend(keep_memory=keep_memory)
            self._lent = batch if self._batched else batch.select((0, ...))
        return self._lent

    def _replace(self, batch: State) -> None:
        self._episodes.replace(batch)
        self._lent = None

    def _as_batch(self, state: State) -> State:
        return state if self._batched else state.map(_in_a_list)

    def _take_edits(self) -> None:
        if self._lent is not None:
            self._episodes.accept_edits(self._as_batch(self._lent))

    def _draw(self) -> list[NDArray[np.uint8]] | None:
        """A picture of each run, or ``None`` once they are in the window."""
        if self.render_mode is None:
            gym.logger.warn("Nothing is drawn without a render_mode, 'rgb_array' or 'human'.")
            return None
        self._take_edits()
        batch, times = self._episodes.current(), self._episodes.times()
        marks = [self.task.marks(batch, run) for run in range(len(times))]
        if self._screen is None:
            from floe_env.drawing.painter import Screen

            self._screen = Screen(self.scenario, RENDER_FPS, marked=any(marks))
        if self.render_mode == "rgb_array":
            return self._screen.pictures(batch, times, marks)
        self._screen.show(batch, times, marks)
        return None

    def _close_screen(self) -> None:
        if self._screen is not None:
            self._screen.close()
            self._screen = None

    def __getstate__(self) -> dict[str, Any]:
        # A window cannot be copied. The copy opens its own when it next renders.
        return {**self.__dict__, "_screen": None}


def _in_a_list(field: Any) -> Any:
    """A leading axis for whatever a user assigned, which is converted and checked later."""
    return [field]
