"""What a backend needs to know to take the next step."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from floe_env.runtime.arrays import Array as Array

_ARRAYS = ("position", "velocity", "spin", "angle", "time", "restitution", "memory", "rest")


@dataclass(slots=True, eq=False)
class State:
    """The floes at one instant, in float64.

    The shapes below are for one run. A batch has a leading axis of runs on every field.

    Attributes:
        position: (floes,) in 1D, (floes, 2) in 2D.
        velocity: The same shape. It is the last step's displacement over ``dt``.
        spin: (floes,) angular velocity, in 2D.
        angle: (floes,) rotation since the start, in 2D.
        time: () time since the start, in 2D, where forcing may depend on it.
        restitution: () replaces the scenario's value, so that each run can have its own.
        memory: Whatever else the backend carries between steps, such as friction springs.
            ``None`` and zeros both mean a fresh start.
        parameters: Other values that are each run's own, by name: see ``with_parameters``.
        rest: (rows, 3) in 2D: two floes' numbers, and an overlap at which they feel no force.
            ``Scenario2D.at_rest`` sets it. Rows with an overlap of zero are spare.

    A floe that has left through an open edge keeps its place, with NaN for its motion.
    """

    position: Array
    velocity: Array
    spin: Array | None = None
    angle: Array | None = None
    time: Array | None = None
    restitution: Array | None = None
    memory: Array | None = None
    parameters: dict[str, Array] = field(default_factory=dict)
    rest: Array | None = None

    def named_parameters(self) -> dict[str, Array]:
        """Every parameter that is set, ``restitution`` among them."""
        own = {} if self.restitution is None else {"restitution": self.restitution}
        return own | self.parameters

    def with_parameters(self, **values: ArrayLike | None) -> State:
        """This state with parameters set, or taken away by ``None``. Other arrays are shared.

        ``restitution``, ``friction``, ``water_drag`` and ``air_drag`` are () and replace the
        scenario's settings. ``current`` is (floes, 2) and is added to the scenario's current.
        """
        merged = (self.named_parameters() | values).items()
        kept = {name: np.asarray(v, dtype=np.float64) for name, v in merged if v is not None}
        return replace(self, restitution=kept.pop("restitution", None), parameters=kept)

    def arrays(self) -> dict[str, Array]:
        """Each field and each parameter that is present, by name. ``of_arrays`` undoes this."""
        fields = {name: a for name in _ARRAYS if (a := getattr(self, name)) is not None}
        return fields | self.parameters

    @staticmethod
    def of_arrays(arrays: Mapping[str, Array]) -> State:
        fields: dict[str, Any] = {name: arrays.get(name) for name in _ARRAYS}
        return State(**fields, parameters={n: a for n, a in arrays.items() if n not in fields})

    def map(self, function: Callable[[Array], Array]) -> State:
        """Apply ``function`` to each field that is present."""
        return State(
            function(self.position),
            function(self.velocity),
            None if self.spin is None else function(self.spin),
            None if self.angle is None else function(self.angle),
            None if self.time is None else function(self.time),
            None if self.restitution is None else function(self.restitution),
            None if self.memory is None else function(self.memory),
            {name: function(values) for name, values in self.parameters.items()},
            None if self.rest is None else function(self.rest),
        )

    def copy(self) -> State:
        return self.map(np.array)

    def select(self, runs: Any) -> State:
        """Index the leading axis. ``select(None)`` turns one run into a batch of one."""
        return self.map(lambda values: values[runs])

    def repeat(self, count: int) -> State:
        """A batch in which each run of this batch stands ``count`` times in a row."""
        return self.map(lambda values: np.repeat(values, count, axis=0))

    @staticmethod
    def stack(states: Sequence[State]) -> State:
        """Join single runs into a batch."""
        each = [state.arrays() for state in states]
        return State.of_arrays({name: _stacked(name, [a[name] for a in each]) for name in each[0]})


def _stacked(name: str, runs: Sequence[Array]) -> Array:
    """One field of several runs, with spare rows added where its length differs between them."""
    if name in ("memory", "rest") and len({len(run) for run in runs}) > 1:
        runs = [with_rows(run[None], max(map(len, runs)))[0] for run in runs]
    return np.stack(runs)


def with_rows(table: Array, rows: int) -> Array:
    """A copy of a batch's ``memory`` or ``rest``, padded with zeros to at least ``rows``."""
    longer = np.zeros((len(table), max(rows, table.shape[1]), *table.shape[2:]))
    longer[:, : table.shape[1]] = table
    return longer
