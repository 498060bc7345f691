"""What a training run reports and draws."""

from __future__ import annotations

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from floe_env.errors import FloeError
from floe_env.report import Table
from floe_env.runtime.atomic import PathArg
from surrogates.checkpoint import Checkpoint, CheckpointSource, load_checkpoint
from surrogates.coverage import label_of
from surrogates.evaluation.collisions import CollisionScores
from surrogates.registry import MEASURED

# For each method, what the report says that the model was learned from.
_ORIGINS = {
    "DEM runs": "DEM runs",
    "resolved contacts": "your tracks: the forces inside resolved contacts",
    "successive frames": "your tracks: each frame from the one before",
    "measured collisions": "measured collisions: the motion before and after each",
}


@dataclass(frozen=True)
class TrainingReport:
    """The checkpoint that was written to ``out``, and the ``notes`` on reading the data.

    Learning from measured collisions adds their ``scores``, and the ``reason`` for that way.
    """

    checkpoint: Checkpoint
    out: Path
    notes: tuple[str, ...] = ()
    scores: CollisionScores | None = None
    reason: str = ""

    @property
    def _method(self) -> str:
        if self.checkpoint.source == "dem":
            return "DEM runs"
        if self.checkpoint.model == MEASURED:
            return "measured collisions"
        return "successive frames" if self.checkpoint.stride > 1 else "resolved contacts"

    def summary(self) -> dict[str, Any]:
        checkpoint = self.checkpoint
        hidden = ("digest", "resume", "fit", "from_data")
        return {
            "model": checkpoint.model,
            "out": str(self.out),
            "source": checkpoint.source,
            "method": self._method,
            "stride": checkpoint.stride,
            **{name: value for name, value in checkpoint.training.items() if name not in hidden},
            **checkpoint.training.get("fit", {}),
            "settings": checkpoint.settings,
            "trained_range": checkpoint.trained_range,
            "history": [record._asdict() for record in checkpoint.history],
            "notes": list(self.notes),
            **(self.scores.summary() | {"reason": self.reason} if self.scores else {}),
        }

    def tables(self) -> list[Table]:
        checkpoint, training = self.checkpoint, self.checkpoint.training
        rows: list[tuple[str, object]] = [
            ("checkpoint", self.out),
            ("learned from", _ORIGINS[self._method]),
            ("weights", f"{training['parameters']:,}"),
            ("seconds of training", training["seconds"]),
        ]
        if checkpoint.stride > 1:
            rows.append(("solver steps in one step (stride)", f"{checkpoint.stride:,}"))
        if self.scores is None:
            examples = f"{training['examples']:,} and {training['validation_examples']:,}"
            rows.append(("training and validation examples", examples))
            rows.append(("optimiser steps", f"{training['steps']:,}"))
            rows.append(("best validation loss", training["validation_loss"]))
            rows += [(label_of(name), value) for name, value in training.get("fit", {}).items()]
        for name, (low, high) in checkpoint.trained_range.items():
            span = f"{low:.4g}" if math.isclose(low, high) else f"from {low:.4g} to {high:.4g}"
            rows.append((f"{label_of(name)} covered by training", span))
        notes = [self.reason] if self.scores else [*self.notes]
        if checkpoint.trained_range:
            notes.append(
                "The ranges are in the scenario's units. Past them, the model extrapolates."
            )
        if not training["finished"]:
            notes.append("Training has not finished. Resume it to go on.")
        table = Table(
            f"Training of {checkpoint.model}", ("quantity", "value"), rows, " ".join(notes)
        )
        return [table, *(self.scores.tables() if self.scores else ())]

    def draw(self, plot: PathArg | None, plot_law: PathArg | None) -> None:
        """Write whichever is asked for: the losses or the rebounds, and the contact law."""
        if self.scores is not None:
            self.scores.draw(plot, plot_law)
            return
        if plot is not None:
            plot_history(self.checkpoint, plot)
        if plot_law is not None:
            from surrogates.evaluation.law_plot import plot_contact_law

            plot_contact_law(self.checkpoint, plot_law)


class TrainingInterrupted(KeyboardInterrupt):
    """Ctrl-C stopped training after the best weights so far were saved. See ``report``."""

    def __init__(self, report: TrainingReport) -> None:
        super().__init__(
            f"Interrupted. The best weights so far are in {report.out}. Add --resume to go on."
        )
        self.report = report


def plot_history(checkpoint: CheckpointSource, path: PathArg) -> None:
    """Draw the training and validation losses that a checkpoint recorded."""
    from floe_env.drawing.figures import new_figure, save_figure, style

    loaded = load_checkpoint(checkpoint)
    if loaded.model == MEASURED:
        raise FloeError("A law of measured collisions has no loss history. Use plot_contact_law.")
    if not loaded.history:
        raise FloeError("The checkpoint has no loss history yet. Resume its training first.")
    with style():
        figure, axes = new_figure()
        # Against time, because a polishing round costs as much as hundreds of Adam steps.
        _, seconds, training, validation = zip(*loaded.history, strict=True)
        marker = "." if len(seconds) < 50 else ""
        axes.semilogy(seconds, training, marker=marker, label="training")
        axes.semilogy(seconds, validation, marker=marker, label="validation")
        axes.set(xlabel="seconds of training", ylabel="loss")
        axes.set_title(f"Training of {loaded.model}")
        axes.legend()
        save_figure(figure, path)
