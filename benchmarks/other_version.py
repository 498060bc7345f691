"""This version's time over that of another version, whose source is in FOLDER.

    git worktree add FOLDER COMMIT
    python benchmarks/other_version.py steps FOLDER               # CPU time on one thread
    python benchmarks/other_version.py twins FOLDER               # the same
    python benchmarks/other_version.py season FOLDER SEASON.csv   # wall time on all, and scores

Each version runs in a process of its own. They take turns, after a call that compiles the kernels.
"""

import json
import os
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import numpy as np
from timing import show

from floe_env.report import Table

WORKER = """
import json, sys, time, warnings
import gymnasium, numpy, floe_env
from filters import assimilate

def prepared(line, envs={}):
    options = json.loads(line)
    if "id" not in options:
        return lambda: assimilate(**options).summary()
    runs, steps = options.pop("runs"), options.pop("steps")
    if line not in envs:
        make = gymnasium.make if runs == 1 else gymnasium.make_vec
        envs[line] = make(**options, **({} if runs == 1 else {"num_envs": runs}))
    env = envs[line]
    env.reset(seed=0)
    no_push = numpy.zeros(env.action_space.shape)
    return lambda: {"steps": sum(bool(env.step(no_push)) for _ in range(steps))}

warnings.simplefilter("ignore")
for line in sys.stdin:
    work = prepared(line)
    cpu, wall = time.process_time(), time.perf_counter()
    result = work()
    times = {"cpu": time.process_time() - cpu, "wall": time.perf_counter() - wall}
    print(json.dumps(times | result), flush=True)
"""
LINE = {"id": "FloeCollision1D-v0", "runs": 256, "steps": 99}
PLANE = {"id": "FloeCollision2D-v0", "runs": 8, "steps": 20}
ZONE = PLANE | {"scenario": "marginal-ice-zone", "runs": 1, "steps": 4}
STEPS = {
    "10 floes, one run": LINE | {"runs": 1},
    "10 floes": LINE,
    "30 floes": LINE | {"n_floes": 30},
    "30 floes, substeps 10": LINE | {"n_floes": 30, "substeps": 10},
    "30 floes, 60% full": LINE | {"n_floes": 30, "length": 100.0},
    "a plane": PLANE,
    "marginal-ice-zone": ZONE | {"substeps": 1000},
}
TWINS = (
    (10, "etkf", 100, 10),
    (10, "enkf", 100, 10),
    (10, "enkf", 100, 100),
    (30, "etkf", 100, 10),
    (30, "enkf", 500, 10),
)


def both_versions(stack, other, **environment):
    """A function from a case's keywords to each version's times and summary."""
    workers = []
    for folder in (Path(other).resolve(), Path(__file__).resolve().parents[1]):
        variables = os.environ | environment | {"PYTHONPATH": str(folder)}
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        worker = subprocess.Popen(
            [sys.executable, "-c", WORKER], cwd=folder, env=variables, **pipes
        )
        workers.append(stack.enter_context(worker))

    def call(**options):
        found = []
        for worker in workers:
            print(json.dumps(options), file=worker.stdin, flush=True)
            found.append(json.loads(worker.stdout.readline()))
        return found

    return call


def least(call, clock, repeats, **options):
    """The other version's seconds, ours, and the ratio."""
    other, ours = np.min([[each[clock] for each in call(**options)] for _ in range(repeats)], 0)
    return [f"{other:.3g}", f"{ours:.3g}", f"{ours / other:.2f}"]


def steps(stack, other):
    call, rows = both_versions(stack, other, FLOE_NUM_THREADS="1"), []
    for name, case in STEPS.items():
        for backend in ("dem", "cn", "rigid")[: 2 + ("scenario" in case)]:
            rows.append([name, backend, *least(call, "cpu", 20, **case, backend=backend)])
    show(
        Table(
            "Environment steps, best of 20", ["", "backend", "other, s", "this, s", "ratio"], rows
        )
    )


def twins(stack, other):
    call, rows = both_versions(stack, other, FLOE_NUM_THREADS="1"), []
    for backend in ("dem", "cn"):
        for floes, scheme, every, frame in TWINS:
            twin = {"scenario": {"n_floes": floes}, "runs": 1, "baselines": False}
            twin |= {"backend": backend, "filter": scheme, "every": every, "record_every": frame}
            rows.append([backend, floes, scheme, every, frame, *least(call, "cpu", 10, **twin)])
    columns = ["backend", "floes", "filter", "steps between observations", "between frames"]
    show(Table("Twins, best of 10", [*columns, "other, s", "this, s", "ratio"], rows))


def season(stack, other, file):
    call, tracks = both_versions(stack, other), str(Path(file).resolve())
    call(observations=tracks, smooth=True, until=4 * 86400)
    times = least(call, "wall", 2, observations=tracks, smooth=True)
    show(Table("Reading and smoothing, best of 2", ["other, s", "this, s", "ratio"], [times]))
    errors = [each["hold_out"]["error"] for each in call(observations=tracks, hold_out=0.2)]
    rows = [[name, *(each[name] for each in errors)] for name in errors[0]]
    show(Table("Mean distance from held-out days, m", ["estimate", "other", "this"], rows))


if __name__ == "__main__":
    parts = {"steps": steps, "twins": twins, "season": season}
    if len(sys.argv) < 3 or sys.argv[1] not in parts:
        sys.exit(__doc__)
    with ExitStack() as workers:
        parts[sys.argv[1]](workers, *sys.argv[2:])
