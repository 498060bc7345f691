"""The scores of a policy beside its task's baselines, as figures, tables and a plot."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, Self

import numpy as np

from floe_env.control.playing import Outcome
from floe_env.control.policy import Policy
from floe_env.physics.scenario import BaseScenario
from floe_env.physics.scores import Estimate
from floe_env.report import Table, json_ready
from floe_env.runtime.arrays import Array
from floe_env.runtime.atomic import PathArg

# By backend, then by controller.
Scores = dict[str, dict[str, Outcome]]


@dataclass(eq=False, kw_only=True)
class ControlReport:
    """What ``control`` returns.

    Attributes:
        policy: The policy that was trained or given.
        rewards: (runs, steps) for each backend, for "policy" and each baseline, from the same
            starts. They are NaN once a run has diverged, and means where a task has several cases.
        seed: The seed of those starts.
        curve: (environment steps, mean return) as episodes ended in training, with exploration.
        training_seconds, training_cpu_seconds: What training took, if there was any.
        out: Where the policy was saved.
        note: Why a backend was left unscored, if one was.
    """

    policy: Policy
    rewards: dict[str, dict[str, Array]]
    seed: int
    curve: list[tuple[int, float]] = field(default_factory=list)
    training_seconds: float | None = None
    out: Path | None = None
    note: str = ""
    training_cpu_seconds: float | None = None

    @classmethod
    def of(cls, cases: Sequence[tuple[BaseScenario, Scores]], **fields: Any) -> Self:
        rewards = {
            backend: {
                name: np.mean([scores[backend][name].rewards for _, scores in cases], axis=0)
                for name in controllers
            }
            for backend, controllers in cases[0][1].items()
        }
        return cls(rewards=rewards, **fields)

    @property
    def backends(self) -> list[str]:
        return list(self.rewards)

    @property
    def runs(self) -> int:
        return len(next(iter(self.rewards.values()))["policy"])

    def returns(self, backend: str, controller: str = "policy") -> Estimate:
        """The mean return of an episode, with its 95% interval."""
        return Estimate.of(self.rewards[backend][controller].sum(axis=1))

    def summary(self) -> dict[str, Any]:
        returns = {
            backend: {
                name: {
                    **asdict(self.returns(backend, name)),
                    "diverged": np.isnan(rewards[:, -1]).sum(),
                }
                for name, rewards in by_controller.items()
            }
            for backend, by_controller in self.rewards.items()
        }
        took = {"seconds": self.training_seconds, "cpu_seconds": self.training_cpu_seconds}
        summary = {
            "task_name": self.policy.task_name,
            "algorithm": self.policy.algorithm,
            "training": self.policy.training | took,
            "task": asdict(self.policy.task),
            "runs": self.runs,
            "seed": self.seed,
            "returns": returns,
            "out": self.out,
            "note": self.note or None,
        }
        return json_ready(summary)

    def tables(self) -> list[Table]:
        rows = [
            [label, *(self.returns(backend, name) for backend in self.rewards)]
            for name, label in self.labels().items()
        ]
        columns = ["controller", *(f"on {backend}" for backend in self.rewards)]
        note = self._notes(f"Means of {self.runs} episodes, with 95% intervals. Higher is better.")
        return [Table("Return of an episode", columns, rows, note)]

    def plot(self, path: PathArg) -> Path:
        """Draw the mean reward through an episode, and the learning curve where there is one."""
        from floe_env.drawing import figures

        labels = self.labels()
        colours = dict(zip(labels, (*figures.PALETTE[:2], figures.MUTED), strict=True))
        with figures.style():
            figure, (panels,) = figures.new_figure(1, 2 if self.curve else 1, squeeze=False)
            for order, (backend, by_controller) in enumerate(self.rewards.items()):
                for name, rewards in by_controller.items():
                    panels[0].plot(
                        np.arange(rewards.shape[1]) + 1,
                        rewards.mean(axis=0),
                        color=colours[name],
                        linestyle=("-", "--", ":")[order % 3],
                        label=f"{labels[name]} on {backend}",
                    )
            panels[0].set(title="Through an episode", xlabel="step", ylabel="mean reward")
            panels[0].legend()
            if self.curve:
                self._plot_training(panels[1], self.backends[0], colours)
            return figures.save_figure(figure, path)

    def labels(self) -> dict[str, str]:
        """What a table calls each controller."""
        baselines = self.policy.task.baselines(self.policy.scenario).items()
        return {"policy": self.policy.algorithm.upper()} | {k: each.label for k, each in baselines}

    def _plot_training(self, axes: Any, backend: str, colours: dict[str, str]) -> None:
        """The learning curve, with the level of each baseline that has a colour."""
        axes.plot(*zip(*self.curve, strict=True), label="while exploring")
        for name, label in self.labels().items():
            if name != "policy" and name in colours:
                axes.axhline(self.returns(backend, name).mean, color=colours[name], label=label)
        axes.set(title="Training", xlabel="environment steps", ylabel="return")
        axes.locator_params(axis="x", nbins=5)
        axes.legend()

    def _notes(self, *first: str) -> str:
        training, took = self.policy.training, ""
        if self.training_seconds is not None:
            took = f" in {self.training_seconds:.0f} s"
        if self.training_cpu_seconds is not None:
            took += f" ({self.training_cpu_seconds:.0f} s of CPU)"
        steps = training.get("steps")
        length = f" for {steps:,} steps" if isinstance(steps, int) else ""
        trained = f"Trained on {training.get('backend')}{length}{took}."
        saved = f"Saved to {self.out}." if self.out else ""
        return " ".join(filter(None, [*first, trained, saved, self.note]))
