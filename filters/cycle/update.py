"""One analysis of an ensemble of floes: from states to arrays, through a scheme, and back."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from filters.analysis.localisation import Taper
from filters.analysis.schemes import enkf, etkf
from floe_env.state import Array, State

SCHEMES: dict[str, Callable[..., Array]] = {"enkf": enkf, "etkf": etkf}


@dataclass(frozen=True)
class Method:
    """How the ensemble is forecast and analysed.

    Attributes:
        filter: A key of ``SCHEMES``.
        model_noise: The standard deviation of the velocity error in one solver step.
        half_width: Of the taper, or ``None`` for no localisation.
        inflation: Multiplies the anomalies after each analysis. ``None`` adapts it.
        smooth: Whether later observations also correct earlier frames.
    """

    filter: str
    model_noise: float
    half_width: float | None
    inflation: float | None = None
    smooth: bool = False


def as_columns(members: State) -> Array:
    """(members, floes, variables): position, velocity and, in 2D, spin."""
    fields = (members.position, members.velocity, members.spin)
    lead = members.position.shape[:2]
    return np.concatenate([f.reshape(*lead, -1) for f in fields if f is not None], axis=2)


def from_columns(columns: Array, like: State) -> State:
    """The inverse of ``as_columns``. The backend's memory is of another state, so it is dropped."""
    shape, axes = like.position.shape, like.position.ndim - 1
    return replace(
        like,
        position=np.ascontiguousarray(columns[..., :axes]).reshape(shape),
        velocity=np.ascontiguousarray(columns[..., axes : 2 * axes]).reshape(shape),
        spin=None if like.spin is None else columns[..., 2 * axes].copy(),
        memory=None,
    )


def analyse(
    parts: Sequence[Array],
    misfit: Array,
    noise: Array,
    scheme: str,
    taper: Taper | None,
    rng: np.random.Generator,
) -> list[Array]:
    """Update several (members, floes, any) arrays with the same weights.

    ``misfit`` is (members, observations): the observation less each member's prediction.
    """
    joined = np.concatenate(parts, axis=2) if len(parts) > 1 else parts[0]
    # Rotating would part each member from its own contacts and its own past.
    options = {"rng": rng} if scheme == "enkf" else {}
    joined = SCHEMES[scheme](
        joined, np.zeros(len(noise)), lambda _: -misfit, noise, taper=taper, **options
    )
    return np.split(joined, np.cumsum([part.shape[2] for part in parts[:-1]], dtype=int), axis=2)
