"""The 1D tables of docs/speed.md, from one run. ``make bench`` calls this.

Usage: python benchmarks/speed.py FOLDER [PART ...]. It leaves the picture of cost against the
number of floes there, and the checkpoints that it trains first. The parts are those in ``PARTS``.
"""

import sys
import tracemalloc
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
from peers.lammps_process import hooke_law, lammps_instance, place_on_line
from peers.plain_loop import advance_plainly
from timing import show, side_by_side

import surrogates
from floe_env import Scenario, make_backend, random_starts, use_threads
from floe_env.drawing.figures import new_figure, save_figure, style
from floe_env.physics.state import Array
from floe_env.report import Table

Call = Callable[[], object]

PACK, RUNS, STEPS = Scenario(n_floes=30), 256, 10_000
STIFF = PACK.replace(youngs_modulus=5e9, dt=PACK.dt / 16)
FLOE_COUNTS = (10, 100, 1_000, 10_000, 100_000)


def env_steps(
    backend: str,
    scenario: Scenario = PACK,
    runs: int = RUNS,
    steps: int = STEPS,
    substeps: int | None = None,
    checkpoint: Path | None = None,
) -> Call:
    """A call that takes the vector environment ``steps`` solver steps on from the same starts."""
    substeps = substeps or steps
    options = {"backend": backend, "checkpoint": checkpoint, "max_episode_steps": None}
    env = gym.make_vec("FloeCollision1D-v0", runs, scenario=scenario, substeps=substeps, **options)
    env.reset(seed=0)
    start, no_push = env.unwrapped.state.copy(), np.zeros(env.action_space.shape)

    def call() -> None:
        state = env.unwrapped.state
        state.position, state.velocity = start.position, start.velocity
        for _ in range(steps // substeps):
            env.step(no_push)

    return call


def on_threads(threads: int, work: Callable[[int], object]) -> Call:
    """A call that does ``work(share)`` on each of that many threads at once."""
    pool = ThreadPoolExecutor(threads)
    return lambda: list(pool.map(work, range(threads)))


def against_lammps(threads: int) -> list[float]:
    """Each thread gets a LAMMPS of its own, which suits so small a run best."""
    with lammps_instance() as first, lammps_instance() as second:
        instances = (first, second)
        for run, lammps in enumerate(instances):
            place_on_line(lammps, PACK, random_starts(PACK, 2, 0).select(run), hooke_law(PACK))
            lammps.command("run 0 post no")
        theirs = on_threads(threads, lambda i: instances[i].command(f"run {STEPS} pre no post no"))
        return list(side_by_side(env_steps("dem"), theirs) * [1, RUNS / threads])


def against_plain_loop(threads: int) -> list[float]:
    start = random_starts(PACK, RUNS, seed=0)

    def share(index: int) -> None:
        own = start.select(slice(index, None, threads)).copy()
        advance_plainly(
            own.position, own.velocity, PACK.length, PACK.youngs_modulus, PACK.dt, STEPS
        )

    return list(side_by_side(env_steps("dem"), on_threads(threads, share)))


def cn_and_dem(checkpoint: Path | None = None, **case: Any) -> Array:
    """All four take turns, so that the numbers of threads can be compared too."""

    def limited(threads: int, call: Call) -> None:
        with use_threads(threads):
            call()

    pair = env_steps("cn", checkpoint=checkpoint, **case), env_steps("dem", **case)
    calls = (partial(limited, threads, call) for threads in (1, 2) for call in pair)
    return side_by_side(*calls, budget=2.0).reshape(2, 2)


def on_one_and_two(measure: Callable[[int], list[float]]) -> Array:
    times = []
    for threads in (1, 2):
        with use_threads(threads):
            times.append(measure(threads))
    return np.array(times)


def ratios(title: str, cases: dict[str, Callable[[], Array]]) -> Table:
    """Each case gives the seconds of two sides for the same work, on one thread and on two."""
    rows = []
    for name, measure in cases.items():
        row: list[object] = [name]
        for ours, theirs in measure():
            ratio = theirs / ours
            row += [f"{1e3 * ours:.3g}", f"{ratio:,.0f}×" if ratio > 10 else f"{ratio:.2f}×"]
        rows.append(row)
    columns = ("one thread, ms", "speed-up", "two threads, ms", "speed-up")
    return Table(title, ("", *columns), rows)


def against_cartpole() -> Table:
    def episode(name: str, **options: Any) -> Call:
        env = gym.make(name, max_episode_steps=-1, **options)
        env.reset(seed=0)
        # An upright pole at rest, pushed each way in turn, stands for twenty steps.
        actions = [0, 1, 1, 0] * 5 if name == "CartPole-v1" else [np.zeros(10, np.float32)] * 20

        start = np.zeros(4) if name == "CartPole-v1" else env.unwrapped.state.copy()

        def call() -> None:
            if name == "CartPole-v1":
                env.unwrapped.state = start
            else:
                state = env.unwrapped.state
                state.position, state.velocity = start.position, start.velocity
            for action in actions:
                env.step(action)

        return call

    ours = (episode("FloeCollision1D-v0", backend=name) for name in ("dem", "cn"))
    times = side_by_side(episode("CartPole-v1"), *ours) / 20
    rows = zip(("CartPole-v1", "dem", "cn"), 1e6 * times, times / times[0], strict=True)
    shown = [(name, f"{cost:.1f}", f"{ratio:.1f}×") for name, cost, ratio in rows]
    return Table("One default env.step", ("environment", "µs", "over CartPole's"), shown)


@style()
def against_floes(picture: Path) -> Table:
    costs, sizes, steps = [], [], 2_000
    for floes in FLOE_COUNTS:
        # The pack is as full at every size as the paper's 30 floes are.
        scenario = Scenario(n_floes=floes, length=floes * PACK.length / PACK.n_floes)
        start, calls = random_starts(scenario, 1, seed=0), []
        for name in ("dem", "cn"):
            calls.append(partial(make_backend(name, scenario).advance, start, steps))
            calls[-1]()
            tracemalloc.start()
            make_backend(name, scenario).advance(start, steps)
            sizes.append(tracemalloc.get_traced_memory()[1])
            tracemalloc.stop()
        with use_threads(1):
            costs.append(side_by_side(*calls, budget=0.5))
    figure, axes = new_figure(size=(6.0, 4.0))
    axes.loglog(FLOE_COUNTS, 1e3 * np.array(costs), "o-", label=["DEM", "CN"])
    axes.loglog(FLOE_COUNTS, 1e-6 * steps * np.array(FLOE_COUNTS), "k:", label="1 ns a floe-step")
    axes.set(xlabel="floes", ylabel="milliseconds", title=f"One run of {steps:,} steps")
    axes.legend()
    save_figure(figure, picture)
    rows = [
        (
            f"{floes:,}",
            *(f"{1e9 * t / floes / steps:.2f}" for t in cost),
            *(f"{b / 1e3:,.0f}" for b in size),
        )
        for floes, cost, size in zip(FLOE_COUNTS, costs, np.reshape(sizes, (-1, 2)), strict=True)
    ]
    columns = ("floes", "DEM, ns", "CN, ns", "DEM, kB", "CN, kB")
    return Table("One run on one thread: time per floe-step, and peak memory", columns, rows)


def peers(folder: Path) -> Table:
    cases = {
        "DEM against LAMMPS": against_lammps,
        "DEM against a plain Numba loop": against_plain_loop,
    }
    title = f"30 floes, {RUNS} runs, {STEPS:,} steps in one environment step"
    return ratios(title, {name: partial(on_one_and_two, case) for name, case in cases.items()})


def line(folder: Path) -> Table:
    default = partial(cn_and_dem, substeps=100)
    cases = {
        "10 floes, substeps 100": partial(default, scenario=Scenario()),
        "30 floes, substeps 100": default,
        "30 floes, substeps 10": partial(cn_and_dem, substeps=10),
        "30 floes, substeps 10,000": cn_and_dem,
        "the same, one run": partial(cn_and_dem, runs=1),
        "60% full, substeps 100": partial(default, scenario=PACK.replace(length=100.0)),
        "90% full, substeps 100": partial(default, scenario=PACK.replace(length=60 / 0.9)),
    }
    return ratios(f"CN against the DEM: {RUNS} runs of {STEPS:,} steps", cases)


def stiff(folder: Path) -> Table:
    checkpoint = folder / "stiff.safetensors"
    if not checkpoint.exists():
        surrogates.train(STIFF, out=checkpoint, progress=True)
    case = partial(cn_and_dem, checkpoint=checkpoint, scenario=STIFF, steps=16 * STEPS)
    return ratios("CN against the DEM", {f"stiff ice, substeps {16 * STEPS:,}": case})


PARTS: dict[str, Callable[[Path], Table]] = {
    "line": line,
    "stiff": stiff,
    "peers": peers,
    "cartpole": lambda _: against_cartpole(),
    "floes": lambda folder: against_floes(folder / "cost-against-floes.png"),
}

if __name__ == "__main__":
    if len(sys.argv) < 2 or not set(sys.argv[2:]) <= set(PARTS):
        sys.exit(__doc__)
    for part in sys.argv[2:] or PARTS:
        show(PARTS[part](Path(sys.argv[1])))
