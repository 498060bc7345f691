"""Predicted collisions beside measured ones, for the network and for what it must beat."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from floe_env.physics.plane.scenario import Scenario2D
from floe_env.physics.scenario import BaseScenario
from floe_env.physics.state import Array
from surrogates.data.collisions.measured import ROLLING, Collisions
from surrogates.models.collisions.fitting import fit_laws
from surrogates.models.collisions.impulse import Material
from surrogates.models.collisions.law import CollisionLaws

FOLDS = 10
NETWORK, SIMPLE, DEFAULT = "network", "three_parameter_model", "default_material"
LABELS = {
    NETWORK: "network",
    SIMPLE: "three-parameter model",
    DEFAULT: "default material",
    "scenario_material": "the scenario's material",
    "measurement": "measuring alone",
}

Predictions = dict[str, Array]
"""Each model's (rows, 3) change of relative motion."""


def predictions_of(laws: CollisionLaws, collisions: Collisions) -> Predictions:
    return {NETWORK: laws.change(collisions), SIMPLE: laws.change(collisions, corrected=False)}


def cross_validated(
    collisions: Collisions, rng: np.random.Generator, on_fold: Callable[[float], object]
) -> Predictions:
    """Each collision as predicted by laws that were fitted, from scratch, without its fold."""
    fold = rng.permutation(len(collisions)) % FOLDS
    found = {name: np.empty((len(collisions), 3)) for name in (NETWORK, SIMPLE)}
    for held in np.unique(fold):
        laws = fit_laws(collisions.select(fold != held))
        for name, change in predictions_of(laws, collisions.select(fold == held)).items():
            found[name][fold == held] = change
        on_fold((held + 1) / FOLDS)
    return found


def unfitted(collisions: Collisions, scenario: BaseScenario) -> Predictions:
    """The textbook law with the default material, and with the scenario's where that differs."""
    defaults = Scenario2D.model_fields
    default = Material(defaults["restitution"].default, 0.0, defaults["friction"].default)
    own = Material(scenario.restitution, 0.0, dict(scenario).get("friction", default.friction))
    materials = {DEFAULT: default} | ({} if own == default else {"scenario_material": own})
    return {name: m.change(collisions.closing, collisions.slip) for name, m in materials.items()}


def errors_of(
    collisions: Collisions, predictions: Predictions
) -> dict[str, dict[str, float | None]]:
    """RMS errors of the floes' velocity and spin afterwards, over the RMS of their changes.

    ``measurement`` is the error that the true law would be given, through the noise alone.
    """
    kicks = collisions.kicks
    squares = {
        name: (collisions.kicks_from(change) - kicks) ** 2 for name, change in predictions.items()
    }
    squares["measurement"] = np.where(np.isnan(kicks), np.nan, collisions.kick_variance)

    def relative(square: Array, columns: slice) -> float | None:
        whole = np.nansum(kicks[..., columns] ** 2)
        return float(np.sqrt(np.nansum(square[..., columns]) / whole)) if whole else None

    parts = {"velocity": slice(ROLLING), "spin": slice(ROLLING, None)}
    return {
        name: {part: relative(square, columns) for part, columns in parts.items()}
        for name, square in squares.items()
    }
