"""The scores of a vessel's policy beside the baselines, as figures and tables."""

from __future__ import annotations

from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from floe_env.control.crossing.scoring import SAME_TIME, Crossings
from floe_env.control.policy import Policy
from floe_env.files.atomic import PathArg
from floe_env.physics.plane.scenario import Scenario2D
from floe_env.physics.scores import Estimate
from floe_env.report import Table, json_ready

# By backend, then by controller.
Scores = dict[str, dict[str, Crossings]]

BASELINES = {
    "straight": "straight, full thrust",
    "slowed": "straight, slowed",
    "planner": "planner",
}
# A vessel that stops short loses little to ice, which is no saving.
_LEAST_ARRIVALS = 0.9
_MEASURES = ("returns", "time", "work", "hard_impacts")


def saving(own: Crossings, straight: Crossings) -> Estimate | None:
    """The share of a straight course's mean work that is spared, with its 95% interval.

    It is ``None`` for a controller that is slower than that course, or too seldom arrives.
    """
    is_slower = not own.time.mean() <= (1 + 2 * SAME_TIME) * straight.time.mean()
    if is_slower or own.arrived.mean() < _LEAST_ARRIVALS or not straight.work.mean() > 0:
        return None
    ratio = own.work.mean() / straight.work.mean()
    # The ratio of two means, linearised, keeps the pairing of the packs.
    return Estimate.of(1 - ratio - (own.work - ratio * straight.work) / straight.work.mean())


@dataclass(eq=False, kw_only=True)
class CrossingReport:
    """What ``control`` returns for the crossing.

    Attributes:
        policy: The policy that was trained or given.
        scores: For each concentration and backend, the ``Crossings`` of "policy", "straight",
            "slowed" and "planner", from the same starts. The last two take the policy's mean time.
        scenarios: The pack at each concentration.
        seed: The seed of those starts.
        curve: (environment steps, mean return) as episodes ended in training, exploration and all.
        training_seconds, training_cpu_seconds: What training took, if there was any.
        out: Where the policy was saved.
        note: Why a backend was left unscored, if one was.
    """

    policy: Policy
    seed: int
    scores: dict[float, Scores] = field(default_factory=dict)
    scenarios: dict[float, Scenario2D] = field(default_factory=dict)
    curve: list[tuple[int, float]] = field(default_factory=list)
    training_seconds: float | None = None
    training_cpu_seconds: float | None = None
    out: Path | None = None
    note: str = ""

    @property
    def backends(self) -> list[str]:
        return list(next(iter(self.scores.values())))

    @property
    def judge(self) -> str:
        """The backend whose scores count."""
        return "dem" if "dem" in self.backends else self.backends[0]

    @property
    def runs(self) -> int:
        return len(next(iter(self.scores.values()))[self.judge]["policy"].returns)

    def returns(self, backend: str, controller: str = "policy") -> Estimate:
        """The mean return of an episode over all concentrations, with its 95% interval."""
        each = [scores[backend][controller].returns for scores in self.scores.values()]
        return Estimate.of(np.mean(each, axis=0))

    def saving(self, concentration: float, controller: str = "policy") -> Estimate | None:
        """The share of work that is spared, against steering straight in the same time."""
        found = self.scores[concentration][self.judge]
        return saving(found[controller], found["slowed"])

    def gap(self, concentration: float) -> Estimate | None:
        """The policy's return on the other backend less that on the DEM, pack by pack."""
        if len(self.backends) < 2:
            return None
        returns = {name: by["policy"].returns for name, by in self.scores[concentration].items()}
        return Estimate.of(returns[self._other] - returns["dem"])

    def step_seconds(self, backend: str) -> float:
        """The processor time of one environment step in scoring, over all concentrations."""
        each = [scores[backend]["policy"].step_seconds for scores in self.scores.values()]
        return float(np.mean(each))

    @property
    def seconds_saved(self) -> float | None:
        """What training's steps would have cost more on the DEM, at their cost in scoring."""
        trained_on, steps = (self.policy.training.get(key) for key in ("backend", "steps"))
        if len(self.backends) < 2 or trained_on != self._other or not isinstance(steps, int):
            return None
        return steps * (self.step_seconds("dem") - self.step_seconds(self._other))

    def summary(self) -> dict[str, Any]:
        summary = {
            "task_name": self.policy.task_name,
            "algorithm": self.policy.algorithm,
            "training": self.policy.training
            | {
                "seconds": self.training_seconds,
                "cpu_seconds": self.training_cpu_seconds,
                "cpu_seconds_saved": self.seconds_saved,
            },
            "task": asdict(self.policy.task),
            "runs": self.runs,
            "seed": self.seed,
            "returns": {
                backend: {n: asdict(self.returns(backend, n)) for n in self.labels()}
                for backend in self.backends
            },
            "packs": [self._pack_summary(share) for share in self.scores],
            "out": self.out,
            "note": self.note or None,
        }
        return json_ready(summary)

    def tables(self) -> list[Table]:
        return [*map(self._pack_table, self.scores), self._backend_table()]

    def plot(self, path: PathArg) -> Path:
        """Draw the first pack's crossings, and the learning curve where there is one."""
        from floe_env.control.crossing.plots import plot_report

        drawn = {
            share: (self.scenarios[share], scores[self.judge])
            for share, scores in self.scores.items()
        }
        return plot_report(path, drawn, self.labels(), self.curve)

    def labels(self) -> dict[str, str]:
        return {"policy": self.policy.algorithm.upper(), **BASELINES}

    @property
    def _other(self) -> str:
        return next(name for name in self.backends if name != "dem")

    def _pack_summary(self, share: float) -> dict[str, Any]:
        def described(found: Crossings) -> dict[str, Any]:
            return {name: asdict(Estimate.of(getattr(found, name))) for name in _MEASURES} | {
                "arrived": found.arrived.mean(),
                "diverged": np.isnan(found.returns).sum(),
                "pace": found.pace,
                "step_seconds": found.step_seconds,
            }

        spared, gap = self.saving(share), self.gap(share)
        return {
            "concentration": share,
            "n_floes": self.scenarios[share].n_floes,
            "work_saved": spared and asdict(spared),
            "return_gap": gap and asdict(gap),
            "scores": {
                backend: {name: described(found) for name, found in by_controller.items()}
                for backend, by_controller in self.scores[share].items()
            },
        }

    def _pack_table(self, share: float) -> Table:
        rows: list[list[object]] = []
        for name, label in self.labels().items():
            found = self.scores[share][self.judge][name]
            if lost := np.isnan(found.returns).sum():
                rows.append([label, f"{lost} diverged", *[None] * 5])
                continue
            spared = self.saving(share, name) if name in ("policy", "planner") else None
            rows.append(
                [
                    label,
                    f"{found.arrived.mean():.1%}",
                    f"{found.time.mean():.0f}",
                    rounded(Estimate.of(found.work / 1e6)),
                    spared and f"{rounded(spared, 100, 0)}%",
                    f"{found.hard_impacts.mean():.1f}",
                    rounded(Estimate.of(found.returns)),
                ]
            )
        columns = ["controller", "arrives", "time, s", "work, MJ", "saved", "hard hits", "return"]
        note = "" if self.saving(share) else "The policy has no saving to compare on these packs."
        return Table(f"Crossing {share:.0%} ice on {self.judge}", columns, rows, note)

    def _backend_table(self) -> Table:
        rows = [
            [
                f"{share:.0%}",
                *(rounded(Estimate.of(by["policy"].returns)) for by in scores.values()),
                (gap := self.gap(share)) and rounded(gap),
            ]
            for share, scores in self.scores.items()
        ]
        training, took, saved = self.policy.training, "", self.seconds_saved
        if self.training_seconds is not None:
            took = f" in {self.training_seconds:.0f} s ({self.training_cpu_seconds:.0f} s of CPU)"
        notes = [
            f"Means of {self.runs} packs, with 95% intervals. Work is the energy lost to ice, and "
            "its saving is against the slowed straight course.",
            f"Trained on {training.get('backend')} for {training.get('steps')} steps{took}.",
            f"On dem they would take about {saved / 60:.0f} CPU minutes more." if saved else "",
            f"Saved to {self.out}." if self.out else "",
            self.note,
        ]
        columns = ["ice", *(f"on {backend}" for backend in self.backends), "gap"]
        return Table("The policy's return", columns, rows, " ".join(filter(None, notes)))


def rounded(estimate: Estimate, scale: float = 1.0, digits: int = 1) -> str:
    if not np.isfinite(estimate.mean):
        return "diverged"
    mean, half = scale * estimate.mean, scale * (estimate.high - estimate.mean)
    return f"{mean:.{digits}f}" + (f" ± {half:.{digits}f}" if np.isfinite(half) else "")
