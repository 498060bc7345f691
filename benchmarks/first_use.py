"""The time to the first environment step of each backend, from an empty cache and a full one.

Times include the imports, and are medians. Processor time is that of all processes, so it is more
than one core alone would take: set FLOE_NUM_THREADS=1 to measure that. Windows leaves out the
helper processes' share.
"""

import argparse
import compileall
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
from timing import show

from floe_env.errors import PACKAGES
from floe_env.report import Table

ZONE = {"scenario": "marginal-ice-zone"}
# The dimensions, the settings, and those of the other version, which may have none on a line.
CASES: dict[str, tuple[Any, ...]] = {
    **{f"{n}D {name}": (n, *[{"backend": name}] * 2) for n in (1, 2) for name in ("dem", "cn")},
    "1D long cn": (1, {"backend": "cn", "long_step": 2e-3}, {"backend": "cn"}),
    **{f"ice {name}": (2, *[ZONE | {"backend": name}] * 2) for name in ("dem", "rigid", "cn")},
}
# Registered first and so called last, once the helper processes have ended and are counted.
FIRST_STEP = """
import atexit, os, time
atexit.register(lambda: print(stepped, sum(os.times()[:4])))
import gymnasium, floe_env
env = gymnasium.make("FloeCollision{}D-v0", **{})
env.reset(seed=0)
env.step(env.action_space.sample())
stepped = time.time()
"""


def install(source: Path, target: Path) -> Path:
    """A copy with bytecode, as pip leaves it."""
    for package in PACKAGES:
        shutil.copytree(source / package, target / package, ignore=lambda *_: ["__pycache__"])
    compileall.compile_dir(target, quiet=1)
    return target


def first_step(source: Path, cache: str, dimensions: int, settings: dict[str, Any]) -> list[float]:
    """The seconds of a new process: by the clock, and of the processor."""
    command = [sys.executable, "-c", FIRST_STEP.format(dimensions, settings)]
    env, began = os.environ | {"NUMBA_CACHE_DIR": cache, "PYTHONPATH": str(source)}, time.time()
    stepped, processor = map(float, subprocess.check_output(command, env=env, cwd=source).split())
    return [stepped - began, processor]


def main(sources: list[Path], only: str, rounds: int) -> None:
    columns, rows = ["", "from the cache, s", "compiling, s", "processor, s"], []
    if len(sources) > 1:
        columns += ["the other version, s", "ratio", "ratio of processor time"]
    for name, (dimensions, ours, theirs) in CASES.items():
        if only not in name:
            continue
        times = []
        for _ in range(rounds):
            with tempfile.TemporaryDirectory() as own, tempfile.TemporaryDirectory() as other:
                cold, warm = (first_step(sources[0], own, dimensions, ours) for _ in range(2))
                times.append([warm[0], *cold])
                for source in sources[1:]:
                    before = first_step(source, other, dimensions, theirs)
                    times[-1] += [before[0], *np.divide(cold, before)]
        rows.append((name, *(f"{value:.2f}" for value in np.median(times, axis=0))))
    show(Table("The first step", tuple(columns), rows))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("other", nargs="?", type=Path, help="another version's source, to time too")
    parser.add_argument("--only", default="", help="the cases whose name holds this, such as 1D")
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    versions = filter(None, (Path(__file__).resolve().parents[1], options.other))
    with tempfile.TemporaryDirectory() as folder:
        installed = [install(each, Path(folder, str(k))) for k, each in enumerate(versions)]
        main(installed, options.only, options.rounds)
