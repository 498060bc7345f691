"""``cn-collisions``: Walton's (1993) three-parameter impulse model, and a network that corrects it.

Two disks that meet at speed c and slip s part at ``restitution``·c. Friction takes
(1 + ``tangential_restitution``)·s from the slip, unless that needs more than ``friction`` times
the normal impulse.

The network is a Bayesian regression with automatic relevance determination. Its hidden units are
fixed, and spread evenly over the measured collisions, in groups: broad ones for a trend with the
speed or the obliquity, and narrow ones for the details. The output weights start at zero, and are
found by Gauss–Newton under a Gaussian prior. Each group's prior width, for each output, maximises
the evidence (marginal likelihood), and is zero unless the evidence for the group is strong.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import fields, replace
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from floe_env.errors import FloeError
from floe_env.physics.collisions.finding import Findings, find_collisions
from floe_env.physics.collisions.measured import NORMAL, Collisions
from floe_env.physics.scenario import MIN_RESTITUTION, BaseScenario
from floe_env.physics.state import Array
from floe_env.physics.trajectory import Trajectory
from surrogates.checkpoint import Checkpoint
from surrogates.engines.collisions.law import CollisionLaw, CollisionLaws, Material
from surrogates.models.base import Block, Examples, Model, TensorState
from surrogates.registry import MEASURED
from surrogates.settings import Recipe, Settings

MOST_FRICTION = 2.0
_BOUNDS = np.array([[0.0, -1.0, 0.0], [1.0, 1.0, MOST_FRICTION]])
# The least scatter about a law, as a share of the speed. It keeps exact tracks from dividing by 0.
_LEAST_SCATTER = 1e-4
# The threshold of the Huber loss, in standard deviations.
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
    """The three parameters by robust least squares, with their confidence intervals."""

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


FOLDS = 10
# Fewer collisions of a kind cannot tell a trend from their own scatter.
FEWEST_FOR_NETWORK = 8
# Each group's units: the direction in (speed, obliquity) of its steps, and where they stand.
_GROUPS = [
    [((0.4, 0.0), np.array([-0.5, 0.5]))],
    [((0.0, 0.4), np.array([-0.5, 0.5]))],
    [((1.0, 0.0), np.linspace(-1.4, 1.4, 10))],
    [((0.0, 1.0), np.linspace(-1.2, 1.2, 6))],
    [((0.7, 0.7), np.linspace(-1, 1, 4)), ((0.7, -0.7), np.linspace(-1, 1, 4))],
]
_STEEPNESS = 1.5
_GROUP_OF_UNIT = np.array([k for k, group in enumerate(_GROUPS) for _, at in group for _ in at])
# Without slip, only restitution's trend and details with speed can be learned.
_HEAD_ON = [3 * k for k, group in enumerate(_GROUPS) if not group[0][0][1]]
_WIDTHS = np.array([0.0, *np.geomspace(0.002, 0.5, 6)])
# The logarithm of the Bayes factor that each group needs, for each output. Most materials
# rebound less from harder blows, so that trend needs the least.
_LOG_BAYES_FACTORS = np.array([1.0, *[3.0] * (3 * len(_GROUPS) - 1)])
_ROUNDS = 8


class CollisionNetwork(Model):
    """One example is one measured collision.

    They are too few to hold any out. So beside the laws of all of them, polishing fits those
    without each of ``FOLDS`` folds, and the loss is that of each collision under the laws that
    never saw it (cross-validation).

    Attributes:
        findings: Every event in the tracks that gave the examples.
    """

    cross_validates = True
    findings: Findings

    def __init__(self, scenario: BaseScenario, settings: Settings) -> None:
        super().__init__(scenario, settings)
        units = len(_GROUP_OF_UNIT), 3
        shapes = {"material": (3,), "speeds": (2,), "hidden": units, "output": units}
        for kind in CollisionLaws._fields:
            zeros = {name: torch.zeros(shape).double() for name, shape in shapes.items()}
            self.add_module(kind, nn.ParameterDict(zeros))
        self._folds: dict[int, CollisionLaws] = {}

    @property
    def laws(self) -> CollisionLaws:
        return CollisionLaws.of({name: t.cpu().numpy() for name, t in self.state_dict().items()})

    def count_weights(self) -> int:
        return sum(3 + int(np.count_nonzero(law.output)) for law in self.laws)

    def recipe(self) -> Recipe:
        return Recipe(steps=0, polish_rounds=1)

    def dem_block(self, index: int, rng: np.random.Generator) -> Block:
        raise FloeError(f"The model {MEASURED!r} learns from measured tracks. Give data.")

    def examples(self, tracks: Trajectory, rng: np.random.Generator) -> dict[str, NDArray[Any]]:
        self.findings = find_collisions(tracks, self.scenario)
        collisions = self.findings.collisions
        return vars(collisions) | {"fold": rng.permutation(len(collisions)) % FOLDS}

    def trained_range(self, examples: Examples) -> dict[str, tuple[float, float]]:
        return {"closing": (float(examples["closing"].min()), float(examples["closing"].max()))}

    def polish(self, examples: Examples) -> Iterator[float]:
        collisions, fold = _rows_of(examples)
        laws = fit_laws(collisions)
        self.load_state_dict({name: torch.tensor(t) for name, t in laws.tensors().items()})
        self._folds = fit_folds(collisions, fold) if len(collisions) > 1 else {0: laws}
        self.scenario = _scenario_learned(self.scenario, self.findings, laws)
        yield _relative_square(collisions, laws.change(collisions))

    def loss(self, batch: Examples) -> Tensor:
        return torch.tensor(_relative_square(_rows_of(batch)[0], self.held_out(batch)))

    def held_out(self, examples: Examples, *, corrected: bool = True) -> Array:
        """``CollisionLaws.change`` of each example, by the laws that never saw it."""
        collisions, fold = _rows_of(examples)
        change = np.empty((len(collisions), 3))
        for number, laws in self._folds.items():
            rows = fold == number
            change[rows] = laws.change(collisions.select(rows), corrected=corrected)
        return change

    @classmethod
    def scenario_for(cls, asked: BaseScenario, checkpoint: Checkpoint) -> BaseScenario:
        raise _compiled_only()

    def step(self, state: TensorState) -> TensorState:
        raise _compiled_only()


def _compiled_only() -> FloeError:
    return FloeError(
        f"A {MEASURED} checkpoint runs only as compiled long steps, which give no gradients. "
        "Use it with backend='cn'."
    )


def _rows_of(examples: Examples) -> tuple[Collisions, NDArray[np.int64]]:
    arrays = {name: values.cpu().numpy() for name, values in examples.items()}
    return Collisions(*(arrays[field.name] for field in fields(Collisions))), arrays["fold"]


def _relative_square(collisions: Collisions, change: Array) -> float:
    return float(np.nansum((change - collisions.change) ** 2) / np.nansum(collisions.change**2))


def _scenario_learned(found: BaseScenario, findings: Findings, laws: CollisionLaws) -> BaseScenario:
    """With the fitted material, and a ``dt`` and starting speeds that suit the recordings."""
    restitution, _, friction = laws.pair.material.tolist()
    closing = findings.collisions.closing
    suited = {
        "dt": float(f"{findings.spacing:.4g}"),
        "speed": [float(f"{speed:.3g}") for speed in np.quantile(closing, [0.25, 0.75]) / 2],
    }
    changes = {name: value for name, value in suited.items() if name not in found.model_fields_set}
    changes |= {"length": found.length, "restitution": max(restitution, MIN_RESTITUTION)}
    return found.replace(**changes | ({"friction": friction} if found.dimensions == 2 else {}))


def fit_folds(collisions: Collisions, fold: NDArray[np.int64]) -> dict[int, CollisionLaws]:
    """For each fold, laws that are fitted from scratch without it."""
    return {int(held): fit_laws(collisions.select(fold != held)) for held in np.unique(fold)}


def fit_laws(collisions: Collisions) -> CollisionLaws:
    """A kind of contact that was never measured gets the other's law."""
    kinds = [collisions.select(collisions.wall == wall) for wall in (False, True)]
    laws = [_fit_law(kind) for kind in kinds if len(kind)]
    return CollisionLaws(laws[0], laws[-1])


def _fit_law(collisions: Collisions) -> CollisionLaw:
    speeds = np.array([collisions.closing.min(), collisions.closing.max()])
    hidden = _hidden_layer(speeds)
    material = np.array(ImpulseFit(collisions).material)
    law = CollisionLaw(material, speeds, hidden, np.zeros_like(hidden))
    if len(collisions) < FEWEST_FOR_NETWORK:
        return law

    activations = law.activations(collisions.closing, collisions.slip)
    # Weights are flat, unit by unit. Each belongs to one output and one group of units.
    group = (3 * _GROUP_OF_UNIT[:, None] + np.arange(3)).ravel()
    count = len(_LOG_BAYES_FACTORS)
    open_groups = range(count) if collisions.slip.any() else _HEAD_ON
    widths, fitted = np.zeros(count), 1.0
    for _ in range(_ROUNDS):
        errors, variance, slopes = _linearised(law, collisions, activations @ law.output)
        variance += scatter_of(errors, variance, collisions.closing, fitted)
        known = np.isfinite(errors)
        errors, spread = errors[known], np.sqrt(variance[known])
        # Errors are clipped, so that one bad event cannot switch a group on.
        spread = np.maximum(spread, np.abs(errors) / OUTLYING)
        design = np.einsum("ru,rco->rcuo", activations, slopes)[known].reshape(len(errors), -1)
        design /= spread[:, None]
        gram, pull = design.T @ design, design.T @ (errors / spread + design @ law.output.ravel())
        for k in open_groups:
            trials = np.where(np.arange(count) == k, _WIDTHS[:, None], widths)
            gains = [_posterior(gram, pull, trial[group])[1] for trial in trials]
            widths = trials[np.argmax(gains - _LOG_BAYES_FACTORS[k] * (_WIDTHS > 0))]
        weights, _, used = _posterior(gram, pull, widths[group])
        law, fitted = replace(law, output=weights.reshape(-1, 3)), 1 + used / known[0].sum()
        if not widths.any():
            break
    return law


def _hidden_layer(speeds: Array) -> Array:
    """Units for inputs that run from −1 to 1, rewritten for the inputs as they come."""
    low, high = np.log(speeds)
    centre, half = np.array([(low + high) / 2, 0.5]), np.array([max((high - low) / 2, 0.1), 0.5])
    units = [
        (-place - np.dot(direction, centre / half), *(direction / half))
        for group in _GROUPS
        for direction, places in group
        for place in places
    ]
    return _STEEPNESS * np.array(units)


def _linearised(
    law: CollisionLaw, collisions: Collisions, correction: Array
) -> tuple[Array, Array, Array]:
    """``misfit``, and the (rows, 3, outputs) slopes of the predicted change."""
    material = law.corrected(correction)
    errors, variance = misfit(collisions, material)
    # Slopes are taken at the likeliest true speed. At the noisy one they would lower restitution.
    attributed = material.restitution * collisions.before[:, NORMAL] / variance[:, NORMAL]
    shift = 3 * np.sqrt(collisions.before[:, NORMAL])
    closing = collisions.closing + np.clip(attributed * errors[:, NORMAL], -shift, shift)
    step = 1e-2
    slopes = [
        law.corrected(correction + nudge).change(closing, collisions.slip)
        - law.corrected(correction - nudge).change(closing, collisions.slip)
        for nudge in step * np.eye(3)
    ]
    return errors, variance, np.stack(slopes, axis=2) / (2 * step)


def _posterior(gram: Array, pull: Array, width: Array) -> tuple[Array, float, float]:
    """The weights, their log evidence over all zeros, and their effective number."""
    on = np.flatnonzero(width)
    precision = width[on, None] * gram[np.ix_(on, on)] * width[on] + np.eye(len(on))
    covariance = np.linalg.inv(precision)
    weights = np.zeros(len(width))
    weights[on] = width[on] * (covariance @ (width[on] * pull[on]))
    evidence = (weights @ pull - np.linalg.slogdet(precision)[1]) / 2
    return weights, float(evidence), float(len(on) - np.trace(covariance))
