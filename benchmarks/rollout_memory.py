"""The memory that rollouts take, over what their check expects. Exits with 1 if any takes more.

Each runs in a process of its own, after a small run has loaded the code. It needs Linux or macOS.
"""

import resource
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pandas as pd

from floe_env import rollout
from floe_env.report import Table
from floe_env.rollouts.plan import bytes_per_run

FIXES = {"date": "2022-03-01", "floe": range(1000), "lon": np.arange(1000) % 40 * 0.1}
FIXES["lat"] = 80 + np.arange(1000) // 40 * 0.017
CASES = {
    "10 floes on a line": (100_000, {}),
    "1,000 floes on a line": (2000, {"scenario": {"n_floes": 1000}}),
    "1,000 floes on a line, cn": (2000, {"scenario": {"n_floes": 1000}, "backend": "cn"}),
    "25 floes in a plane": (20_000, {"scenario": {"width": 25.0}}),
    "the strait": (1000, {"scenario": "strait"}),
    "1,000 observed floes": (600, {"start": pd.DataFrame(FIXES), "wind": (8, 0)}),
    "1,000 observed floes, rigid": (
        600,
        {"start": pd.DataFrame(FIXES), "wind": (8, 0), "backend": "rigid"},
    ),
}


def peak():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )


def measure(name):
    runs, options = CASES[name]
    with tempfile.TemporaryDirectory() as folder:
        options = options | {"steps": 3, "every": 1, "out": f"{folder}/run.nc"}
        rollout(**options, runs=2)
        before = peak()
        scenario = rollout(**options, runs=runs).scenario
    return name, runs, (peak() - before) / 2**20, runs * bytes_per_run(scenario) / 2**20


if __name__ == "__main__":
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        rows = [(*row, row[2] / row[3]) for row in pool.map(measure, sys.argv[1:] or CASES)]
    print(Table("", ("case", "runs", "MiB taken", "MiB expected", "ratio"), rows).markdown())
    sys.exit(any(row[-1] > 1 for row in rows))
