"""Fitting the network, so that it leaves the three-parameter model only as far as the data insist.

The hidden units are laid evenly over the measured collisions, in groups: broad ones for a trend
with the speed or the glance, and narrow ones for the details of either or both. The output weights
start at zero, and are found by Gauss–Newton under a Gaussian prior. Each group's prior width, for
each output, is the one with the most evidence (marginal likelihood), and is zero unless the
evidence for the group is strong.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from floe_env.physics.state import Array
from surrogates.data.collisions.measured import NORMAL, Collisions
from surrogates.models.collisions.impulse import OUTLYING, ImpulseFit, misfit, scatter_of
from surrogates.models.collisions.law import CollisionLaw, CollisionLaws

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
_TOLLS = np.array([1.0, *[3.0] * (3 * len(_GROUPS) - 1)])
_ROUNDS = 8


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
    count = len(_TOLLS)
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
            widths = trials[np.argmax(gains - _TOLLS[k] * (_WIDTHS > 0))]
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
