"""The time to the first environment step of each backend, from an empty cache and a full one.

Times are those of the processor, include the imports, and are medians.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from timing import show

from floe_env.report import Table

ZONE = {"scenario": "marginal-ice-zone"}
# The dimensions, the settings, and those of the other version, which may have none on a line.
CASES = {
    **{f"{n}D {name}": (n, *[{"backend": name}] * 2) for n in (1, 2) for name in ("dem", "cn")},
    "1D long cn": (1, {"backend": "cn", "long_step": 2e-3}, {"backend": "cn"}),
    **{f"ice {name}": (2, *[ZONE | {"backend": name}] * 2) for name in ("dem", "rigid", "cn")},
}
FIRST_STEP = """
import time, gymnasium, floe_env
env = gymnasium.make("FloeCollision{}D-v0", **{})
env.reset(seed=0)
env.step(env.action_space.sample())
print(time.process_time())
"""


def first_step(source: Path, dimensions: int, settings: dict[str, Any]) -> list[float]:
    """The seconds of two new processes: one that compiles, and one that finds that done."""
    command = [sys.executable, "-c", FIRST_STEP.format(dimensions, settings)]
    with tempfile.TemporaryDirectory() as cache:
        env = os.environ | {"NUMBA_CACHE_DIR": cache, "PYTHONPATH": str(source)}
        return [float(subprocess.check_output(command, env=env, cwd=source)) for _ in range(2)]


def main(other: Path | None, only: str, rounds: int) -> None:
    columns, rows = ["", "compiling, s", "from the cache, s"], []
    for name, (dimensions, ours, others) in CASES.items():
        if only not in name:
            continue
        own, theirs = [], []
        for _ in range(rounds):
            own.append(first_step(Path(__file__).resolve().parents[1], dimensions, ours))
            if other is not None:
                theirs.append(first_step(other, dimensions, others)[0])
        times = list(np.median(own, axis=0))
        if theirs:
            times += [np.median(theirs), times[0] / np.median(theirs)]
        rows.append((name, *(f"{time:.2f}" for time in times)))
    if other is not None:
        columns += ["the other version compiling, s", "ratio"]
    show(Table("The first step", tuple(columns), rows))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("other", nargs="?", type=Path, help="another version's source, to time too")
    parser.add_argument("--only", default="", help="the cases whose name holds this, such as 1D")
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    main(options.other and options.other.resolve(), options.only, options.rounds)
