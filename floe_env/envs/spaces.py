"""A task's spaces, and a user's actions brought inside them."""

from __future__ import annotations

from math import prod
from typing import Any

import numpy as np
from gymnasium.spaces import Box, Discrete, MultiBinary, MultiDiscrete, Space
from numpy.typing import ArrayLike, NDArray

from floe_env.errors import FloeError
from floe_env.physics.state import Array
from floe_env.runtime.compiler.jit import kernel
from floe_env.tasks.protocol import Task

_ARRAY_SPACES = (Box, Discrete, MultiBinary, MultiDiscrete)


def checked_spaces(task: Task) -> tuple[Space[Any], Space[Any]]:
    spaces = task.spaces()
    is_pair = isinstance(spaces, tuple | list) and len(spaces) == 2
    if not is_pair or not all(isinstance(space, _ARRAY_SPACES) for space in spaces):
        raise FloeError(
            "A task's spaces must give the observation space and the action space, each a Box, "
            f"Discrete, MultiDiscrete or MultiBinary, not {spaces!r:.80}."
        )
    return spaces


class ActionReader:
    """Checks actions of leading shape ``lead``. With ``pairs``, a flat one may come as (n, 2)."""

    def __init__(self, space: Space[Any], lead: tuple[int, ...], *, pairs: bool) -> None:
        each = space.shape or ()
        self._space, self._batch_shape = space, (prod(lead), *each)
        self._shapes = [(*lead, *each)]
        self._bounds = None
        if isinstance(space, Box):
            self._bounds = np.array([space.low.ravel(), space.high.ravel()], dtype=np.float64)
            if pairs and len(each) == 1 and each[0] % 2 == 0:
                self._shapes.append((*lead, each[0] // 2, 2))

    def view(self, actions: ArrayLike, *, copy: bool = False) -> Array:
        """A batch in float64 that a kernel can read. It may be the user's own array."""
        try:
            wishes = np.asarray(actions, np.float64, "C", copy=copy or None)
        except (TypeError, ValueError):
            raise FloeError(
                f"The action must be an array of numbers of shape {self._shapes[0]}."
            ) from None
        if wishes.shape not in self._shapes:
            raise FloeError(
                f"The action has shape {wishes.shape}, but the task needs {self._shapes[0]}."
            )
        # A read-only array would have the kernels compiled again.
        return (wishes if wishes.flags.carray else wishes.copy()).reshape(self._batch_shape)

    def read(self, actions: ArrayLike, clip: bool = True) -> NDArray[Any]:
        """A private batch: float64 and clipped for a ``Box``, and otherwise whole numbers."""
        wishes = self.view(actions, copy=True)
        if self._bounds is not None:
            if clip:
                _clip(wishes, self._bounds)
            return wishes
        with np.errstate(invalid="ignore"):
            choices = wishes.astype(self._space.dtype)
        if (choices != wishes).any() or not all(map(self._space.contains, choices)):
            raise FloeError(f"An action is not in {self._space}. Give whole numbers inside it.")
        return choices


@kernel
def _clip(actions: Array, bounds: Array) -> None:
    rows = actions.reshape(-1, bounds.shape[1])
    for run in range(len(rows)):
        for slot in range(rows.shape[1]):
            if not np.isfinite(rows[run, slot]):
                raise FloeError("The action holds NaN or infinity. Give values inside its space.")
            rows[run, slot] = min(max(rows[run, slot], bounds[0, slot]), bounds[1, slot])
