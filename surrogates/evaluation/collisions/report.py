"""What learning from measured collisions reports, and what scoring on them does."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

from floe_env.files.atomic import PathArg
from floe_env.report import Table
from surrogates.data.collisions.finding import Findings
from surrogates.data.collisions.measured import Event, Verdict
from surrogates.evaluation.collisions.scoring import FOLDS, LABELS, NETWORK, Predictions, errors_of
from surrogates.models.collisions.impulse import MOST_FRICTION, ImpulseFit, Material
from surrogates.models.collisions.law import CollisionLaws
from surrogates.training.report import TrainingReport

# A terminal gets this many events of each verdict. JSON gets them all.
_SHOWN = 6
_KINDS = {"": "between floes", "wall_": "at walls"}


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
        from surrogates.evaluation.collisions.plots import plot_rebounds

        return plot_rebounds(self.findings.collisions, self.predictions, self.title(), path)

    def draw(self, plot: PathArg | None, plot_law: PathArg | None) -> CollisionScores:
        """Write whichever is asked for: ``plot``, and the learned law among these collisions."""
        if plot is not None:
            self.plot(plot)
        if plot_law is not None:
            from surrogates.evaluation.collisions.plots import plot_laws

            plot_laws(self.laws, self.findings.dimensions, plot_law, self.findings.collisions)
        return self

    def title(self) -> str:
        count = len(self.findings.collisions)
        how = "Cross-validated errors" if self.cross_validated and count > 1 else "Errors"
        return f"{how} on {count:,} measured collision{'s' * (count > 1)}"

    @cached_property
    def _material(self) -> dict[str, Any]:
        """The plain names are those of two floes, or of walls where only they were struck."""
        collisions, found = self.findings.collisions, {}
        for prefix, wall in (("", collisions.wall.all()), ("wall_", True)):
            if (collisions.wall == wall).any():
                fit = ImpulseFit(collisions.select(collisions.wall == wall))
                for name, interval in fit.intervals().items():
                    found[prefix + name] = getattr(fit.material, name)
                    found[f"{prefix}{name}_interval"] = list(interval)
                    found[f"{prefix}{name}_constrained"] = _is_constrained(name, *interval)
        return found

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
            note += " That of a single collision holds only the error of measuring it."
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


@dataclass(frozen=True, kw_only=True)
class CollisionTraining(TrainingReport):
    """A ``TrainingReport`` with its ``scores``, and the ``reason`` why this way was taken."""

    scores: CollisionScores
    reason: str

    def summary(self) -> dict[str, Any]:
        return super().summary() | self.scores.summary() | {"reason": self.reason}

    def tables(self) -> list[Table]:
        low, high = self.checkpoint.trained_range["closing"]
        rows = [
            ("checkpoint", self.out),
            ("learned from", "measured collisions: the motion before and after each"),
            ("trained closing speeds", f"{low:.4g} to {high:.4g}"),
            ("seconds of training", self.checkpoint.training["seconds"]),
        ]
        title = f"Training of {self.checkpoint.model}"
        return [Table(title, ("quantity", "value"), rows, self.reason), *self.scores.tables()]


def _is_constrained(name: str, low: float, high: float) -> bool:
    """Friction needs an upper limit, and a restitution must lose half of its range."""
    if name == "friction":
        return high < MOST_FRICTION
    return high - low < (0.5 if name == "restitution" else 1.0)


def _with_interval(material: dict[str, Any], name: str) -> str:
    low, high = material[f"{name}_interval"]
    if not material[f"{name}_constrained"]:
        if name.endswith("friction") and low:
            return f"at least {low:.3f}: too few slid"
        return f"not constrained ({low:.2g} to {high:.2g})"
    return f"{material[name]:.3f} ({low:.3f} to {high:.3f})"
