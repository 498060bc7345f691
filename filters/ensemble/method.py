"""The choices that make a filter."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from inspect import Parameter, signature
from typing import Any

import numpy as np

from filters.ensemble.schemes import SCHEMES, all_of, checked_filter
from filters.problems.options import number_or_word
from filters.problems.priors import Prior
from filters.problems.space import Space
from floe_env.errors import FloeError
from floe_env.physics.state import Array
from floe_env.runtime.imports import load_named

_CALL = "filter(ensemble, observation, operator, noise, *, rng, taper)"


@dataclass(frozen=True)
class Scheme:
    """An analysis with the arguments of ``enkf``, of whose keywords it takes ``keywords``."""

    name: str
    function: Callable[..., Any]
    keywords: tuple[str, ...] = ("rng", "taper")

    @classmethod
    def of(cls, given: str | Callable[..., Any]) -> Scheme:
        """From a name in ``SCHEMES``, a function, or the "module:function" of a command line."""
        if isinstance(given, str) and ":" in given:
            given = load_named("filter", given)
        if not callable(given):
            return cls(name := checked_filter(given), SCHEMES[name])
        try:
            takes = signature(given).parameters
            any_name = any(each.kind is Parameter.VAR_KEYWORD for each in takes.values())
            keywords = tuple(name for name in cls.keywords if any_name or name in takes)
            signature(given).bind(*range(4), **dict.fromkeys(keywords))
        except (TypeError, ValueError) as error:
            raise FloeError(
                f"The filter cannot be called ({error}). Write it as {_CALL}."
            ) from None
        return cls(getattr(given, "__name__", "custom"), given, keywords)

    def __call__(self, ensemble: Array, *problem: Any, **options: Any) -> Array:
        taken = {name: options[name] for name in self.keywords}
        analysis = np.asarray(self.function(ensemble, *problem, **taken), dtype=np.float64)
        if analysis.shape != ensemble.shape or not all_of(np.isfinite(analysis)):
            raise FloeError(
                f"The filter {self.name} returned shape {analysis.shape}. It must return finite "
                f"numbers in the ensemble's shape, {ensemble.shape}."
            )
        return analysis


@dataclass(frozen=True)
class Method:
    """How the ensemble is forecast and analysed.

    Attributes:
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

    scheme: Scheme
    half_width: float | None
    inflation: float | None
    align: bool
    smooth: bool = False
    priors: tuple[Prior, ...] = ()
    model_noise: float = 0.0
    contact_noise: float = 0.0
    may_deflate: bool = True

    @classmethod
    def checked(
        cls,
        space: Space,
        filter: Any,
        localisation: float | str,
        inflation: float | str,
        align: bool,
    ) -> Method:
        """From the keywords of these names."""
        scheme = Scheme.of(filter)
        tapers = "taper" in scheme.keywords
        words = {"auto": space.half_width if tapers else None, "off": None}
        half_width = number_or_word("localisation", localisation, words)
        if half_width is not None and not tapers:
            raise FloeError(f"The filter {scheme.name} cannot be localised. Write it as {_CALL}.")
        return cls(scheme, half_width, checked_inflation(inflation), bool(align))


def checked_inflation(inflation: float | str) -> float | None:
    return number_or_word("inflation", inflation, {"adaptive": None})
