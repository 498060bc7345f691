"""Scores on measured collisions, for the network and for the simpler laws that it must beat."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from floe_env.physics.collisions.finding import Findings, find_collisions
from floe_env.physics.collisions.measured import ROLLING, Collisions, Event, Verdict
from floe_env.physics.plane.scenario import Scenario2D
from floe_env.physics.scenario import BaseScenario
from floe_env.physics.state import Array
from floe_env.physics.trajectory import Trajectory
from floe_env.report import Table, counted
from floe_env.runtime.atomic import PathArg
from surrogates.checkpoint import Checkpoint
from surrogates.data.tracks import notes_of
from surrogates.engines.collisions.law import CollisionLaws, Material
from surrogates.models.base import Examples
from surrogates.models.collisions import FOLDS, CollisionNetwork, fitted_materials

NETWORK, SIMPLE, DEFAULT = "network", "three_parameter_model", "default_material"
LABELS = {
    NETWORK: "network",
    SIMPLE: "three-parameter model",
    DEFAULT: "default material",
    "scenario_material": "the scenario's material",
    "measurement": "measurement noise alone",
}
# A terminal gets this many events of each verdict. JSON gets them all.
_SHOWN = 6
_KINDS = {"": "between floes", "wall_": "at walls"}

Predictions = dict[str, Array]
"""Each model's (rows, 3) change of relative motion."""


def cross_validated_scores(
    model: CollisionNetwork, examples: Examples, given: BaseScenario, notes: Sequence[str]
) -> CollisionScores:
    """A trained model on its own examples. ``given`` is the scenario before it was fitted."""
    findings, predictions = model.findings, {}
    if len(findings.collisions) > 1:
        predictions[NETWORK] = model.held_out(examples)
        predictions[SIMPLE] = model.held_out(examples, corrected=False)
    predictions |= unfitted(findings.collisions, given)
    notes = [*notes, *findings.notes]
    if findings.collisions.wall.all():
        notes.append("No two floes collided cleanly, so floes will rebound as they do off a wall.")
    elif not findings.collisions.wall.any():
        notes.append("No floe hit a wall cleanly, so walls will rebound as floes do.")
    return CollisionScores(findings, model.laws, predictions, True, tuple(notes))


def score_collisions(
    tracks: Trajectory, scenario: BaseScenario, checkpoint: Checkpoint, runs: int
) -> CollisionScores:
    """A checkpoint against the collisions in the first ``runs`` of other recordings."""
    laws = CollisionLaws.of(checkpoint.tensors)
    findings = find_collisions(tracks, scenario, runs)
    collisions = findings.collisions
    notes = [*notes_of(tracks), *findings.notes]
    low, high = np.where(collisions.wall[:, None], laws.wall.speeds, laws.pair.speeds).T
    if beyond := np.count_nonzero((collisions.closing < low) | (collisions.closing > high)):
        notes.append(f"In {counted(beyond, 'collision')}, the speed is outside the trained range.")
    predictions = {
        NETWORK: laws.change(collisions),
        SIMPLE: laws.change(collisions, corrected=False),
    }
    predictions |= unfitted(collisions, scenario)
    return CollisionScores(findings, laws, predictions, cross_validated=False, notes=tuple(notes))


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


@dataclass(frozen=True, eq=False)
class CollisionScores:
    """Measured collisions, and each model's predictions of them without having seen them."""

    findings: Findings = field(repr=False)
    laws: CollisionLaws = field(repr=False)
    predictions: Predictions = field(repr=False)
    cross_validated: bool
    notes: tuple[str, ...] = ()

    def figures(self) -> dict[str, Any]:
        """The counts, the material that these recordings give, and each model's errors."""
        used = len(self.findings.collisions)
        return {
            "collisions": used,
            "left_out": len(self.findings.events) - used,
            **self._material,
            "errors": errors_of(self.findings.collisions, self.predictions),
        }

    def summary(self) -> dict[str, Any]:
        collisions, events = self.findings.collisions, self.findings.events
        listed = [self._described(event) for event in events]
        columns = {
            "closing_speed": collisions.closing,
            "slip": collisions.slip,
            "restitution": collisions.restitution,
            "restitution_error": collisions.restitution_error,
        }
        for row, entry in enumerate(entry for entry in listed if entry["used"]):
            entry |= {name: float(values[row]) for name, values in columns.items()}
        whole = {"method": "measured collisions", **self.figures()}
        return whole | {"events": listed, "notes": list(self.notes)}

    def tables(self) -> list[Table]:
        return [self._events_table(), self._material_table(), self._errors_table()]

    def plot(self, path: PathArg) -> Path:
        """Draw measured against predicted rebounds."""
        from surrogates.evaluation.collision_plots import plot_rebounds

        drawn = (name for name in (DEFAULT, SIMPLE, NETWORK) if name in self.predictions)
        labelled = {LABELS[name]: self.predictions[name] for name in drawn}
        return plot_rebounds(self.findings.collisions, labelled, self.title(), path)

    def draw(self, plot: PathArg | None, plot_law: PathArg | None) -> CollisionScores:
        """Write whichever is asked for: ``plot``, and the learned law among these collisions."""
        if plot is not None:
            self.plot(plot)
        if plot_law is not None:
            from surrogates.evaluation.collision_plots import plot_laws

            plot_laws(self.laws, self.findings.dimensions, plot_law, self.findings.collisions)
        return self

    def title(self) -> str:
        count = len(self.findings.collisions)
        how = "Cross-validated errors" if self.cross_validated and count > 1 else "Errors"
        return f"{how} on {counted(count, 'measured collision')}"

    @cached_property
    def _material(self) -> dict[str, Any]:
        return fitted_materials(self.findings.collisions)

    def _described(self, event: Event) -> dict[str, Any]:
        return {
            "run": self.findings.run_names[event.run],
            "time": float(event.time),
            "floes": [self.findings.floe_names[floe] for floe in event.floes],
            "wall": event.wall,
            "used": event.verdict is Verdict.USED,
            "verdict": event.verdict.name.lower(),
            "reason": str(event.verdict),
        }

    def _where(self, event: Event) -> str:
        found = self._described(event)
        who = " and ".join([*found["floes"], *["a wall"] * event.wall])
        run = f"{found['run']}, " if len(self.findings.run_names) > 1 else ""
        return f"{run}t = {event.time:.5g}: {who}"

    def _events_table(self) -> Table:
        rows = []
        for verdict in Verdict:
            if events := [event for event in self.findings.events if event.verdict is verdict]:
                places = [self._where(event) for event in events[:_SHOWN]]
                places += [f"and {len(events) - _SHOWN:,} more"] * (len(events) > _SHOWN)
                fate = "used" if verdict is Verdict.USED else "left out"
                rows.append((f"{len(events):,} {fate}", str(verdict), "\n".join(places)))
        note = " ".join(["--json lists every event.", *self.notes])
        return Table("Events in the tracks", ("events", "why", "where"), rows, note)

    def _material_table(self) -> Table:
        wall, material = self.findings.collisions.wall, self._material
        counts = {"": int((~wall).sum()), "wall_": int(wall.sum())}
        kinds = [prefix for prefix, count in counts.items() if count]
        rows: list[list[object]] = [["collisions", *(f"{counts[prefix]:,}" for prefix in kinds)]]
        for name in Material._fields:
            if cells := [_with_interval(material, p + name) for p in kinds if p + name in material]:
                rows.append([name.replace("_", " "), *cells])
        note = "In brackets, 95% intervals."
        if 1 in counts.values():
            note += " That of a single collision holds only its measurement error."
        columns = ["parameter", *(_KINDS[prefix] for prefix in kinds)]
        return Table("The three-parameter model of these tracks", columns, rows, note)

    def _errors_table(self) -> Table:
        errors = errors_of(self.findings.collisions, self.predictions)
        parts = [part for part, value in errors["measurement"].items() if value is not None]
        rows = [
            [LABELS[name], *(f"{error[p]:.2%}" for p in parts)] for name, error in errors.items()
        ]
        notes = ["RMS errors just after a collision, over the RMS change that it made."]
        if NETWORK not in errors:
            notes.append("One collision leaves none to validate on.")
        elif self.cross_validated:
            folds = min(FOLDS, len(self.findings.collisions))
            notes.append(f"The fitted models never saw the collision they predict ({folds} folds).")
        else:
            notes.append("The network and the three-parameter model are the checkpoint's.")
        if not any(law.output.any() for law in self.laws):
            notes.append(
                "The network equals the three-parameter model: the collisions that it learned from "
                "gave too little evidence of anything else."
            )
        return Table(self.title(), ("model", *parts), rows, " ".join(notes))


def _with_interval(material: dict[str, Any], name: str) -> str:
    low, high = material[f"{name}_interval"]
    if not material[f"{name}_constrained"]:
        if name.endswith("friction") and low:
            return f"at least {low:.3f}: too few slid"
        return f"not constrained ({low:.2g} to {high:.2g})"
    return f"{material[name]:.3f} ({low:.3f} to {high:.3f})"
