"""The choices that make a filter."""

from __future__ import annotations

from dataclasses import dataclass

from filters.ensemble.geometry import geometry_of
from filters.ensemble.parameters.priors import Prior
from filters.ensemble.schemes import SCHEMES as SCHEMES  # forward
from filters.ensemble.schemes import checked_filter as checked_filter  # forward
from filters.problems.options import number_or_word as number_or_word  # forward
from floe_env.physics.scenario import BaseScenario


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


def checked_inflation(inflation: float | str) -> float | None:
    return number_or_word("inflation", inflation, {"adaptive": None})


def checked_half_width(localisation: float | str, scenario: BaseScenario) -> float | None:
    words = {"auto": geometry_of(scenario).half_width, "off": None}
    return number_or_word("localisation", localisation, words)
