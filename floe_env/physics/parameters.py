"""What may differ between the runs of a batch, such as the members of an ensemble."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np

from floe_env.errors import FloeError, unknown_name
from floe_env.physics.scenario import MIN_RESTITUTION, BaseScenario
from floe_env.physics.state import State
from floe_env.runtime.arrays import Array


class Parameter(NamedTuple):
    """One number that replaces the scenario's setting, or a vector per floe that is added to it."""

    low: float
    high: float
    per_floe: bool = False

    def shape(self, scenario: BaseScenario) -> tuple[int, ...]:
        """That of one run's value."""
        return scenario.floe_shape if self.per_floe else ()


PARAMETERS: Mapping[str, Parameter] = {
    "restitution": Parameter(MIN_RESTITUTION, 1.0),
    "friction": Parameter(0.0, np.inf),
    "water_drag": Parameter(0.0, np.inf),
    "air_drag": Parameter(0.0, np.inf),
    "current": Parameter(-np.inf, np.inf, per_floe=True),
}
# The forcing is shared, so every 2D backend of ours obeys these.
FORCING_PARAMETERS = frozenset({"water_drag", "air_drag", "current"})


def neutral_value(name: str, scenario: BaseScenario) -> float:
    """The value of a parameter with which a run follows its scenario."""
    return 0.0 if PARAMETERS[name].per_floe else float(dict(scenario)[name])


def check_obeyed(names: Collection[str], obeyed: Collection[str]) -> None:
    """Refuse a parameter that a backend would ignore."""
    for name in names:
        if name not in PARAMETERS:
            raise unknown_name("parameter", name, PARAMETERS)
        if name not in obeyed:
            can = f" It obeys {', '.join(sorted(obeyed))}." if obeyed else ""
            remedy = "" if name == "restitution" else " in a 2D scenario"
            raise FloeError(
                f"This backend cannot vary {name} by run, so it cannot obey state.{_place(name)}."
                f"{can} Use the backend 'dem'{remedy}."
            )


def checked_parameters(
    state: State, scenario: BaseScenario, obeyed: Collection[str]
) -> dict[str, Array]:
    """A batch's parameters as new arrays that a kernel can trust, or a ``FloeError``."""
    given = state.named_parameters()
    check_obeyed(given, obeyed)
    checked = {}
    for name, values in given.items():
        checked[name] = array = np.array(values, dtype=np.float64, order="C")
        shape = (len(state.position), *PARAMETERS[name].shape(scenario))
        if array.shape != shape:
            raise FloeError(f"state.{_place(name)} has shape {array.shape}, but needs {shape}.")
        check_range(name, array, state.position)
    return checked


def check_range(name: str, values: Array, position: Array) -> None:
    low, high, per_floe = PARAMETERS[name]
    if per_floe:
        if not (np.isfinite(values) | ~np.isfinite(position)).all():
            raise FloeError(f"{name} holds NaN or infinity. Give a finite value for every floe.")
    elif not (np.isfinite(values) & (values >= low) & (values <= high)).all():
        span = f"from {low:g} to {high:g}" if high < np.inf else f"finite and at least {low:g}"
        raise FloeError(f"{name} must be {span} in every run.")


def _place(name: str) -> str:
    return name if name == "restitution" else f"parameters[{name!r}]"
