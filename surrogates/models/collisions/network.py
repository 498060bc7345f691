"""``cn-collisions``: a network that leaves the three-parameter model only as far as data insist.

The hidden units are laid evenly over the measured collisions, in groups: broad ones for a trend
with the speed or the glance, and narrow ones for the details of either or both. The output weights
start at zero, and are found by Gauss–Newton under a Gaussian prior. Each group's prior width, for
each output, is the one with the most evidence (marginal likelihood), and is zero unless the
evidence for the group is strong.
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
from surrogates.engines.collisions.law import CollisionLaw, CollisionLaws
from surrogates.models.base import Block, Examples, Model, TensorState
from surrogates.models.collisions.impulse import OUTLYING, ImpulseFit, misfit, scatter_of
from surrogates.registry import MEASURED
from surrogates.settings import Recipe, Settings

FOLDS = 10
# Fewer collisions of a kind cannot tell a trend from their own scatter.
FEWEST_FOR_NETWORK = 8
# Each group's units: the direction in (speed, glance) of its steps, and where they stand.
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
# The logarithm of the Bayes factor that each group must earn, for each output. Most materials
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
        # No error counts as more than an outlying one, so one bad event cannot earn a group.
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
    blame = material.restitution * collisions.before[:, NORMAL] / variance[:, NORMAL]
    shift = 3 * np.sqrt(collisions.before[:, NORMAL])
    closing = collisions.closing + np.clip(blame * errors[:, NORMAL], -shift, shift)
    step = 1e-2
    slopes = [
        law.corrected(correction + nudge).change(closing, collisions.slip)
        - law.corrected(correction - nudge).change(closing, collisions.slip)
        for nudge in step * np.eye(3)
    ]
    return errors, variance, np.stack(slopes, axis=2) / (2 * step)


def _posterior(gram: Array, pull: Array, width: Array) -> tuple[Array, float, float]:
    """The weights, their log evidence over all zeros, and how many of them the data decide."""
    on = np.flatnonzero(width)
    precision = width[on, None] * gram[np.ix_(on, on)] * width[on] + np.eye(len(on))
    covariance = np.linalg.inv(precision)
    weights = np.zeros(len(width))
    weights[on] = width[on] * (covariance @ (width[on] * pull[on]))
    evidence = (weights @ pull - np.linalg.slogdet(precision)[1]) / 2
    return weights, float(evidence), float(len(on) - np.trace(covariance))
