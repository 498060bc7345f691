"""A surrogate's own error, as additive model noise whose size is estimated from the innovations.

This is covariance estimation by maximum likelihood (Dee, 1995), with one unknown.
"""

from __future__ import annotations

from math import hypot, sqrt

import numpy as np

from filters.problems.innovations import NARROW
from floe_env.physics.backends import Traits
from floe_env.physics.scenario import BaseScenario
from floe_env.physics.state import Array
from floe_env.runtime.arrays import Mask
from floe_env.runtime.compiler.jit import kernel

# The first guess for long steps: a collision leaves an error of this share of the speed.
_LONG_STEP_SHARE = 0.04
# Between outlines, an impact also depends on the angles, and long steps are less accurate.
_SHAPED_SHARE = 0.1
_MOST_COVER = 0.95
# In standard deviations: the most that one innovation counts for, and a significant score.
_CLIP, _THRESHOLD = 3.0, 3.0
# Missed collisions give the score a heavy tail, so a model that may be exact has this threshold.
_FIRST_THRESHOLD = 6.0
# The forgetting factor, and the bounds on one change of the spread.
_FORGETTING, _LEAST_FACTOR, _MOST_FACTOR = 0.95, 0.7, 4.0


class SurrogateError:
    """Velocity errors at the pace of collisions, whose variance per unit time is c²·U³/ℓ.

    U is the scatter of the floes' velocities. ℓ = r·(1 − φ)/φ is their free path, at the cover φ
    and the mean radius r.

    The share c follows a score test of λ, the forecast's squared error over its variance s². An
    error far below the noise σ hardly changes the size of the innovations d. But it persists, so
    successive innovations are correlated, as an optimal filter's are not (Mehra, 1970). With
    S = s² + σ², each value adds to the log-likelihood's derivative by λ, and to its variance:

        score += z·d/S + (s²/2S)·(d²/S − 1)        information += z²/S + (s²/S)²/2

    Here z ← (σ²/S)·(z + s²·d/S) is how the value's estimate would have moved with λ. Once the
    score is significant, λ = 1 + score/information, and the noise and the spread take that factor.

    Long steps are known to differ from the DEM. For other backends c starts at 0. Unless it
    ``adapts``, no noise is added, and the spread is only judged.
    """

    def __init__(self, scenario: BaseScenario, traits: Traits, *, adapts: bool) -> None:
        radii = scenario.radii
        covered = 2 * radii.sum() if scenario.dimensions == 1 else np.pi * (radii**2).sum()
        cover = min(float(covered / np.prod(scenario.extent)), _MOST_COVER)
        self._pace = cover / (1 - cover) * scenario.dt / float(radii.mean())
        long_steps = traits.own_contact_law and traits.follows_scenario
        first = _LONG_STEP_SHARE if getattr(scenario, "polygons", None) is None else _SHAPED_SHARE
        self._share, self._adapts = first * (long_steps and adapts), adapts
        self._sensitivity: dict[tuple[int, ...], Array] = {}
        # Since the last change: the score, its variance and the information, as they fade.
        self._recent = np.zeros(3)
        # Over the whole run: the score, the information, Σs² and Σ(d² − σ²).
        self._whole = np.zeros(4)

    @property
    def too_narrow(self) -> bool:
        """Whether the innovations so far prove that the spread is far below the error."""
        score, information, variance, squared_error = self._whole.tolist()
        return score > _THRESHOLD * sqrt(information) and variance < NARROW**2 * squared_error

    def noise(self, velocity: Array) -> float:
        """The standard deviation of the error in one solver step, for members of these speeds."""
        return self._share and self._share * self._unit(velocity)

    def learn(
        self, used: Mask, terms: tuple[Array, Array, Array], velocity: Array, given: float
    ) -> float:
        """Take in d, s² and σ, and return the factor on the anomalies. ``given`` is other noise."""
        sensitivity = self._sensitivity.setdefault(used.shape, np.zeros(used.size))
        _add_scores(
            self._whole, self._recent, sensitivity, used.ravel(), *(term.ravel() for term in terms)
        )
        score, score_variance, information = self._recent.tolist()
        # Where no noise has been added yet, it can only rise.
        score_size, threshold = (
            (abs(score), _THRESHOLD) if self._share else (score, _FIRST_THRESHOLD)
        )
        if not (self._adapts and score_size > threshold * sqrt(score_variance)):
            return 1.0
        unit = self._unit(velocity)
        if not unit > 0:
            return 1.0
        factor = min(sqrt(max(1 + score / information, _LEAST_FACTOR**2)), _MOST_FACTOR)
        before = hypot(given, self._share * unit) or _LONG_STEP_SHARE * unit
        factor = max(factor, given / before)
        self._share = sqrt(max((factor * before) ** 2 - given**2, 0.0)) / unit
        self._recent[:] = 0.0
        self._sensitivity.clear()
        return factor

    def _unit(self, velocity: Array) -> float:
        scatter = sqrt(velocity.reshape(-1, *velocity.shape[2:]).var(axis=0).sum())
        return sqrt(self._pace * scatter**3)


@kernel
def _add_scores(
    whole: Array,
    recent: Array,
    sensitivity: Array,
    used: Mask,
    innovation: Array,
    variance: Array,
    noise: Array,
) -> None:
    score = information = 0.0
    for i in range(len(used)):
        if used[i]:
            total = variance[i] + noise[i] ** 2
            expected, gain = np.sqrt(total), variance[i] / total
            z, u = sensitivity[i] / expected, min(max(innovation[i] / expected, -_CLIP), _CLIP)
            sensitivity[i] = (1 - gain) * (z + gain * u) * expected
            score += z * u + gain * (u * u - 1) / 2
            information += z * z + gain * gain / 2
            whole[2] += variance[i]
            whole[3] += u * u * total - noise[i] ** 2
    whole[0] += score
    whole[1] += information
    recent[0] = _FORGETTING * recent[0] + score
    recent[1] = _FORGETTING**2 * recent[1] + information
    recent[2] = _FORGETTING * recent[2] + information
