"""The crossing tables of docs/control-results.md: policies on the same 200 unseen packs.

    python benchmarks/crossing.py crossing seed-1.safetensors seed-2.safetensors

The first policy gets the whole of ``floe control --policy``. The DEM is dear, so the others are
compared only with a straight course of their own time.
"""

import sys

from timing import show

from floe_env.control import Policy, control
from floe_env.control.crossing_report import CrossingReport, rounded
from floe_env.control.experiment import make_case, score
from floe_env.physics.scores import Estimate
from floe_env.report import Table

RUNS, SEED = 200, 0
COLUMNS = ["seed", "steps", "ice", "arrives", "time, s", "straight, s", "work, MJ", "straight, MJ"]
COLUMNS += ["saved, %", "return on DEM", "CN less DEM", "thrust saved, %"]


def beside_straight(policy):
    scored = []
    for task in policy.task.cases(policy.training["concentrations"], policy.scenario_settings):
        case = make_case(policy.scenario_settings, task, "cn")
        scored.append((case.scenario, score(policy, case, RUNS, SEED, only=["slowed"])))
    return CrossingReport.of(scored, policy=policy, seed=SEED)


def rows_of(report):
    for share, scores in report.scores.items():
        own, straight, saved = (
            scores["dem"]["policy"],
            scores["dem"]["slowed"],
            report.saving(share),
        )
        yield [
            *(report.policy.training[key] for key in ("seed", "steps")),
            f"{share:.0%}",
            f"{own.arrived.mean():.1%}",
            *(f"{each.time.mean():.0f}" for each in (own, straight)),
            *(f"{each.work.mean() / 1e6:.1f}" for each in (own, straight)),
            saved and rounded(saved, 100),
            rounded(Estimate.of(own.returns)),
            rounded(report.gap(share)),
            saved and rounded(report.saving(share, measure="thrust_work"), 100),
        ]


def main(first, *others):
    report = control(policy=first, runs=RUNS, seed=SEED, progress=True)
    for table in report.tables():
        show(table)
    print(
        *(f"{name}: {1e3 * report.step_seconds(name):.3f} ms a step." for name in report.backends)
    )
    show(Table(first, COLUMNS, list(rows_of(report))))
    for name in others:
        show(Table(name, COLUMNS, list(rows_of(beside_straight(Policy.load(name))))))


if __name__ == "__main__":
    main(*sys.argv[1:])
