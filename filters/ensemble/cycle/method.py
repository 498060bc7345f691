"""The choices that make a filter."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

from filters.ensemble.analysis.schemes import enkf, etkf
from filters.ensemble.geometry import geometry_of
from filters.ensemble.parameters.priors import Prior
from floe_env.errors import FloeError, unknown_name
from floe_env.physics.scenario import BaseScenario
from floe_env.physics.state import Array

SCHEMES: dict[str, Callable[..., Array]] = {"enkf": enkf, "etkf": etkf}


@dataclass(frozen=True)
class Method:
    """How the ensemble is forecast and analysed.

    Attributes:
        filter: A key of ``SCHEMES``.
        half_width: Of the taper, or ``None`` for no localisation.
        inflation: Multiplies the anomalies after each analysis. ``None`` adapts it.
        align: Whether members are put on the same side of each collision for the analysis.
        smooth: Whether later observations also correct earlier frames.
        priors: Of the parameters that are estimated.
        model_noise: The standard deviation of the velocity error in one solver step.
        contact_noise: The standard deviation of the distance at which a contact acts, which
            the estimate of parameters allows for.
        may_deflate: Whether adaptive inflation may also shrink the spread and the model noise.
    """

    filter: str
    half_width: float | None
    inflation: float | None
    align: bool
    smooth: bool
    priors: tuple[Prior, ...] = ()
    model_noise: float = 0.0
    contact_noise: float = 0.0
    may_deflate: bool = True


def checked_filter(name: str) -> str:
    if not isinstance(name, str) or name.lower() not in SCHEMES:
        raise unknown_name("filter", name, SCHEMES)
    return name.lower()


def checked_inflation(inflation: float | str) -> float | None:
    return number_or_word("inflation", inflation, {"adaptive": None})


def checked_half_width(localisation: float | str, scenario: BaseScenario) -> float | None:
    words = {"auto": geometry_of(scenario).half_width, "off": None}
    return number_or_word("localisation", localisation, words)


def number_or_word(name: str, given: float | str, words: dict[str, float | None]) -> float | None:
    """A word's meaning, or a number above zero, which a command line gives as text."""
    if isinstance(given, str) and given.lower() in words:
        return words[given.lower()]
    try:
        number = math.nan if isinstance(given, bool) else float(given)
    except (TypeError, ValueError):
        number = math.nan
    if not 0 < number < math.inf:
        choices = " or ".join(map(repr, words))
        raise FloeError(f"{name} must be {choices}, or a number above zero, not {given!r}.")
    return number
