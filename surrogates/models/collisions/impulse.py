"""The three-parameter impulse model of Walton, fitted to measured collisions.

Two disks that meet at speed c and slip s part at ``restitution``·c. Friction takes
(1 + ``tangential_restitution``)·s from the slip, unless that needs more than ``friction`` times
the normal impulse.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from floe_env.physics.collisions.measured import NORMAL, Collisions
from floe_env.physics.state import Array
from surrogates.engines.collisions.law import Material

MOST_FRICTION = 2.0
_BOUNDS = np.array([[0.0, -1.0, 0.0], [1.0, 1.0, MOST_FRICTION]])
# The least scatter about a law, as a share of the speed. It keeps exact tracks from dividing by 0.
_LEAST_SCATTER = 1e-4
# An error past this many standard deviations counts less than its square.
OUTLYING = 2.5


# Decides only what the collisions leave open, such as friction where none of them slides.
_GUESS = Material(0.5, 0.0, 0.3)


def misfit(collisions: Collisions, material: Material) -> tuple[Array, Array]:
    """(rows, 3) the errors of a material, and the variance that measuring alone gives them."""
    errors = collisions.change - material.change(collisions.closing, collisions.slip)
    variance = collisions.before + collisions.after
    # The speed before enters both the measured change and the predicted one.
    variance[:, NORMAL] += (material.restitution**2 - 1) * collisions.before[:, NORMAL]
    return errors, variance


def scatter_of(errors: Array, variance: Array, size: Array, fitted: float = 1.0) -> Array:
    """(rows, 3) the variance between collisions that measuring does not explain.

    Its root is in proportion to ``size``. ``fitted`` counts the numbers that each column has set.
    """
    low, high = np.full(3, np.log(_LEAST_SCATTER)), np.full(3, np.log(10.0))
    target = np.maximum(np.isfinite(errors).sum(axis=0) - fitted, 0.5)
    for _ in range(16):
        middle = (low + high) / 2
        scatter = np.outer(size, np.exp(middle)) ** 2
        squares = np.minimum(errors**2 / (variance + scatter), 4 * OUTLYING**2)
        too_little = np.nansum(squares, axis=0) > target
        low, high = np.where(too_little, middle, low), np.where(too_little, high, middle)
    return scatter


class ImpulseFit:
    """The material that misses the collisions' velocities least, and how well they pin it down."""

    def __init__(self, collisions: Collisions) -> None:
        self._collisions = collisions
        self._free = [0, 1, 2] if collisions.slip.any() else [0]
        size = np.full(len(collisions), np.sqrt(np.mean(collisions.closing**2)))
        self._scatter = np.tile((0.05 * size[:, None]) ** 2, 3)
        values = self._start()
        for _ in range(3):
            values = self._solve(values, self._free)[0]
            self._scatter = scatter_of(*misfit(collisions, Material(*values)), size)
        self._values, self._cost = self._solve(values, self._free)
        self.material = Material(*self._values.tolist())

    def intervals(self) -> dict[str, tuple[float, float]]:
        """95% profile-likelihood intervals. One that reaches a bound is open on that side."""
        return {Material._fields[k]: (self._end(k, 0), self._end(k, 1)) for k in self._free}

    def _start(self) -> Array:
        """Sticking and sliding meet at a kink, which a descent from afar can get caught on."""
        restitution = float(np.clip(np.median(self._collisions.restitution), 0.01, 0.99))
        if self._free == [0]:
            return np.array([restitution, 0.0, 0.0])
        grid = [
            np.array([restitution, springiness, friction])
            for springiness in (-0.6, -0.2, 0.2, 0.6)
            for friction in (0.01, 0.04, 0.1, 0.2, 0.4, 0.8)
        ]
        return min(grid, key=lambda values: np.abs(self._residuals(values)).sum())

    def _residuals(self, values: Array) -> Array:
        errors, variance = misfit(self._collisions, Material(*values))
        return np.nan_to_num(errors / np.sqrt(variance + self._scatter))

    def _solve(self, start: Array, free: list[int]) -> tuple[Array, float]:
        """The best values with only the ``free`` ones changed, and their χ²."""
        from scipy.optimize import least_squares

        values = start.copy()

        def residuals(chosen: Array) -> Array:
            values[free] = chosen
            return np.append(self._residuals(values), 0.1 * (values - _GUESS))

        if free:
            options = {"bounds": _BOUNDS[:, free], "loss": "huber", "f_scale": OUTLYING}
            values[free] = least_squares(residuals, start[free], **options).x
        size = np.abs(residuals(values[free]))
        return values, float((size**2 - np.maximum(size - OUTLYING, 0.0) ** 2).sum())

    def _end(self, k: int, side: int) -> float:
        from scipy.optimize import brentq
        from scipy.special import stdtrit

        count = len(self._collisions)
        allowed = (stdtrit(count - 1, 0.975) if count > 1 else 1.96) ** 2 * self._inflation(k)
        others = [other for other in self._free if other != k and k > 0]

        def excess(value: float) -> float:
            values = self._values.copy()
            values[k] = value
            rise = self._solve(values, others)[1] - self._cost
            return float(np.sqrt(max(rise, 0.0)) - np.sqrt(allowed))

        bound = float(_BOUNDS[side, k])
        return bound if excess(bound) <= 0 else brentq(excess, self._values[k], bound, xtol=1e-5)

    def _inflation(self, k: int) -> float:
        """The sandwich correction, for a scatter that is largest in the weightiest collisions."""
        residuals = self._residuals(self._values)
        slope = self._residuals(self._values + 1e-6 * np.eye(3)[k]) - residuals
        pulls = (slope * residuals.clip(-OUTLYING, OUTLYING)).sum(axis=1)
        return max(float((pulls**2).sum() / max((slope**2).sum(), 1e-300)), 1.0)


def fitted_materials(collisions: Collisions) -> dict[str, Any]:
    """Each parameter with its interval. Plain names are for two floes, or for walls if none met."""
    found: dict[str, Any] = {}
    for prefix, wall in (("", collisions.wall.all()), ("wall_", True)):
        if (collisions.wall == wall).any():
            fit = ImpulseFit(collisions.select(collisions.wall == wall))
            for name, interval in fit.intervals().items():
                found[prefix + name] = getattr(fit.material, name)
                found[f"{prefix}{name}_interval"] = list(interval)
                found[f"{prefix}{name}_constrained"] = _is_constrained(name, *interval)
    return found


def _is_constrained(name: str, low: float, high: float) -> bool:
    """Friction needs an upper limit, and a restitution must lose half of its range."""
    if name == "friction":
        return high < MOST_FRICTION
    return high - low < (0.5 if name == "restitution" else 1.0)
