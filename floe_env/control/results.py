"""The scores of a policy beside the two baselines, as figures, tables and a plot."""

from __future__ import annotations

from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from floe_env.control.policy import Policy
from floe_env.files.atomic import PathArg
from floe_env.physics.scores import Estimate
from floe_env.physics.state import Array
from floe_env.report import Table, json_ready

_BASELINES = {"brake": "braking", "nothing": "doing nothing"}


@dataclass(eq=False, kw_only=True)
class ControlReport:
    """What ``control`` returns.

    Attributes:
        policy: The policy that was trained or given.
        rewards: (runs, steps) for each backend and each of "policy", "brake" and "nothing", from
            the same starts. They are NaN once a run has diverged.
        seed: The seed of those starts.
        curve: (environment steps, mean return) as episodes ended in training, exploration and all.
        training_seconds: The time that training took, if there was any.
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
        summary = {
            "algorithm": self.policy.algorithm,
            "training": {**self.policy.training, "seconds": self.training_seconds},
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
            for name, label in self._labels().items()
        ]
        training = self.policy.training
        took = "" if self.training_seconds is None else f" in {self.training_seconds:.0f} s"
        notes = [
            f"Means of {self.runs} episodes, with 95% intervals. Higher is better.",
            f"Trained on {training.get('backend')} for {training.get('steps')} steps{took}.",
            f"Saved to {self.out}." if self.out else "",
            self.note,
        ]
        columns = ["controller", *(f"on {backend}" for backend in self.rewards)]
        return [Table("Return of an episode", columns, rows, " ".join(filter(None, notes)))]

    def plot(self, path: PathArg) -> Path:
        """Draw the mean reward through an episode, and the learning curve where there is one."""
        from floe_env.drawing import figures

        labels = self._labels()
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
                panels[1].plot(*zip(*self.curve, strict=True), label="while exploring")
                for name, label in _BASELINES.items():
                    level = self.returns(next(iter(self.rewards)), name).mean
                    panels[1].axhline(level, color=colours[name], label=label)
                panels[1].set(title="Training", xlabel="environment steps", ylabel="return")
                panels[1].locator_params(axis="x", nbins=5)
                panels[1].legend()
            return figures.save_figure(figure, path)

    def _labels(self) -> dict[str, str]:
        return {"policy": self.policy.algorithm.upper(), **_BASELINES}
