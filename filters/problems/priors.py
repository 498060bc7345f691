"""The prior distributions of the parameters that are estimated."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from floe_env.errors import FloeError, unknown_name
from floe_env.physics.backends import Backend, traits_of
from floe_env.physics.parameters import PARAMETERS, check_obeyed, neutral_value
from floe_env.physics.scenario import BaseScenario
from floe_env.physics.state import Array, State

CONTACT_PARAMETERS = ("restitution", "friction")
_DRAGS = ("water_drag", "air_drag")
_LOWEST_RESTITUTIONS = (0.05, 0.1, 0.2, 0.3, 0.5, 0.7)
_DRAG_FACTOR = 10.0


@dataclass(frozen=True)
class Prior:
    """Uniform from ``low`` to ``high``, which also bound the estimate.

    A drag is known only to a factor, so its prior is uniform in the logarithm.
    """

    name: str
    low: float
    high: float

    def value(self, share: ArrayLike) -> Array:
        """The quantile function: the value below which this ``share`` of the prior lies."""
        shares = np.asarray(share, dtype=np.float64)
        if self.name in _DRAGS and self.low > 0:
            return self.low * (self.high / self.low) ** shares
        return np.minimum(self.low + (self.high - self.low) * shares, self.high)


def even_shares(members: int) -> Array:
    """The middle of each of ``members`` equal slices."""
    return (np.arange(members) + 0.5) / members


def with_parameters(members: State, values: Mapping[str, ArrayLike]) -> State:
    """``values`` has one number for all members, or one for each."""
    count = len(members.position)
    return members.with_parameters(**{name: np.full(count, own) for name, own in values.items()})


def checked_priors(
    estimate: Any, bounds: Any, scenario: BaseScenario, backend: Backend
) -> tuple[Prior, ...]:
    """From the keywords ``estimate`` and ``prior`` of ``assimilate``."""
    names = _names(estimate)
    if not names:
        if bounds is not None:
            raise FloeError("prior needs estimate, such as estimate='restitution'. Give that too.")
        return ()
    check_obeyed(names, traits_of(backend).parameters)
    if bounds is not None and not isinstance(bounds, Mapping):
        if len(names) > 1 and "restitution" not in names:
            raise FloeError(f"Say whose prior that is, as in {names[0]}=LOW,HIGH.")
        bounds = {"restitution" if len(names) > 1 else names[0]: bounds}
    for name in bounds or ():
        if name not in names:
            raise FloeError(f"There is a prior for {name!r:.40}, so add it to estimate.")
    springs = not traits_of(backend).own_contact_law
    return tuple(_checked(name, (bounds or {}).get(name), scenario, springs) for name in names)


def _names(estimate: Any) -> list[str]:
    known = (*CONTACT_PARAMETERS, *_DRAGS)
    if estimate is None:
        return []
    listed = estimate if isinstance(estimate, list | tuple) else str(estimate).split(",")
    names = [str(name).strip().replace("-", "_") for name in listed]
    for name in names:
        if name not in known:
            raise unknown_name("parameter", name, known)
    return list(dict.fromkeys(names))


def _checked(name: str, bounds: Any, scenario: BaseScenario, springs: bool) -> Prior:
    """With ``springs``, the whole prior must be stable at the scenario's step."""
    settings = dict(scenario)
    if name in _DRAGS and settings["current"] is None and settings["wind"] is None:
        raise FloeError(
            f"{name} acts only where there is a current or a wind. For still water, give "
            "current = [0, 0]."
        )
    if bounds is None:
        bounds = _usual_bounds(name, scenario, springs)
    try:
        low, high = map(float, bounds)
    except (TypeError, ValueError):
        low = high = np.nan
    least, most = PARAMETERS[name].low, PARAMETERS[name].high
    if not (least <= low < high <= most and np.isfinite(high)):
        limit = f" ≤ {most:g}" if np.isfinite(most) else ""
        raise FloeError(
            f"The prior of {name} must be (low, high) with {least:g} ≤ low < high{limit}, "
            f"not {bounds!r:.60}."
        )
    hardest = low if name == "restitution" else high
    if springs and name in CONTACT_PARAMETERS:
        try:
            scenario.replace(**{name: hardest}).check_time_step()
        except FloeError as error:
            raise FloeError(
                f"With the prior's {name} of {hardest:g}: {error} Or narrow the prior."
            ) from None
    return Prior(name, low, high)


def _usual_bounds(name: str, scenario: BaseScenario, springs: bool) -> tuple[float, float]:
    """Wide enough that a wrong guess in the scenario does not matter."""
    if name == "restitution":
        stable = (low for low in _LOWEST_RESTITUTIONS if scenario.dt < scenario.stable_dt(low))
        return next(stable, _LOWEST_RESTITUTIONS[-1 if springs else 0]), 1.0
    guess = neutral_value(name, scenario)
    if name == "friction":
        return 0.0, max(1.0, 2 * guess)
    guess = guess or type(scenario).model_fields[name].default
    return guess / _DRAG_FACTOR, guess * _DRAG_FACTOR
