"""The long-step tables of docs/model-results.md. Exits with 1 if a target is missed.

Usage: python benchmarks/line_long_steps.py [PART ...], with the parts in ``PARTS``. The truth is
always a finely stepped DEM. Times are those of the processor, on one thread.
"""

import sys
import time
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from scipy.optimize import least_squares
from timing import show, side_by_side

import surrogates
from floe_env import FloeWarning, Scenario, State, make_backend, random_starts, use_threads
from floe_env.physics.state import Array
from floe_env.report import Table
from surrogates import TensorState

LINE = Scenario(long_step=2e-3)
RUNS, FRAMES, EVERY, FINER = 16, 10, 100, 30
# Each gives the scenario of a network in torch. Contacts so stiff take no time.
NETWORKS = {
    "long-step `cn`": LINE,
    "textbook law": LINE.replace(youngs_modulus=1e30),
    "step-by-step `cn`": Scenario(),
}
# The backend, and its steps for each of the scenario's.
SOLVERS = {
    "long-step `cn`": ("cn", 1),
    "`rigid`": ("rigid", 1),
    "the DEM": ("dem", 1),
    f"the DEM at `dt`/{FINER}, the truth itself": ("dem", FINER),
}
# Finite differences try each of these steps, as a share of the guess's error, and keep the best.
NUDGES = (1e-6, 1e-1)

Frames = Callable[[State], Array]


def frames_of(name: str, finer: int, scenario: Scenario = LINE) -> Frames:
    backend = make_backend(name, scenario.replace(dt=scenario.dt / finer))

    def frames(state: State) -> Array:
        states = [state := backend.advance(state, EVERY * finer) for _ in range(FRAMES)]
        return np.stack([each.position for each in states], axis=1)

    return frames


def by_adam(scenario: Scenario, start: State, seen: Array, name: str, guess: Array) -> Array:
    """Sixty steps on ``name``, with a rate that falls from a fifth of the guess's error to 0."""
    network = surrogates.load_network(scenario=scenario).requires_grad_(False)
    values = torch.tensor(guess, requires_grad=True)
    optimiser = torch.optim.Adam([values], lr=1.0 if name == "velocity" else 0.03)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, 60)
    for _ in range(60):
        velocity = values if name == "velocity" else torch.tensor(start.velocity)
        material = {} if name == "velocity" else {name: values[:, 0].clamp(0.01, 1)}
        state, misfit = TensorState(torch.tensor(start.position), velocity), torch.zeros(())
        for frame in torch.tensor(seen).unbind(dim=1):
            state = network(state, EVERY, **material)
            misfit = misfit + (state.position - frame).square().sum()
        optimiser.zero_grad()
        misfit.backward()
        optimiser.step()
        schedule.step()
    return values.detach().numpy()


def by_least_squares(frames: Frames, start: State, seen: Array, name: str, guess: Array) -> Array:
    """A trust region for each run, with finite differences in one batch."""
    scale, bounds = (5.0, (-np.inf, np.inf)) if name == "velocity" else (0.15, (0.2, 0.98))

    def errors(run: int, values: Array) -> Array:
        batch = start.select([run] * len(values))
        if name == "velocity":
            batch.velocity = values
        else:
            batch.restitution = values[:, 0]
        return (frames(batch) - seen[run]).reshape(len(values), -1)

    def slopes(run: int, nudge: float, values: Array) -> Array:
        steps = nudge * np.eye(len(values))
        ahead, behind = np.split(errors(run, values + np.vstack([steps, -steps])), 2)
        return (ahead - behind).T / (2 * nudge)

    def fit(run: int, nudge: float) -> tuple[float, Array]:
        found = least_squares(
            lambda values: errors(run, values[None])[0],
            guess[run],
            partial(slopes, run, nudge * scale),
            bounds,
            x_scale=scale,
            max_nfev=30,
        )
        return found.cost, found.x

    fits = (min((fit(run, n) for n in NUDGES), key=lambda f: f[0]) for run in range(len(seen)))
    return np.array([values for _, values in fits])


def inverse_problem(name: str, title: str, limit: float) -> bool:
    start = random_starts(LINE, RUNS, seed=0)
    if name == "velocity":
        true, seen = start.velocity, frames_of("dem", FINER)(start)
        guess = true + np.random.default_rng(0).normal(0, 5, true.shape)
    else:
        true, guess = np.full((RUNS, 1), 0.7), np.full((RUNS, 1), 0.85)
        seen = frames_of("dem", FINER, LINE.replace(restitution=0.7))(start)
    methods = {
        f"Adam, {label}": partial(by_adam, scenario)
        for label, scenario in NETWORKS.items()
        if name == "velocity" or scenario.long_step
    }
    for label, solver in SOLVERS.items():
        (frames := frames_of(*solver))(start)
        methods[f"least squares, {label}"] = partial(by_least_squares, frames)
    rows = []
    for label, method in {"the guess": lambda *_: guess, **methods}.items():
        began = time.process_time()
        errors = np.sqrt(np.mean((method(start, seen, name, guess) - true) ** 2, axis=1))
        seconds = time.process_time() - began
        rows.append((label, np.median(errors), errors.max(), int((errors <= limit).sum()), seconds))
    shown = [(label, f"{a:.2g}", f"{b:.2g}", n, f"{s:.1f}") for label, a, b, n, s in rows]
    show(Table(title, ("", "median error", "worst", f"runs within {limit}", "s"), shown))
    return bool(rows[1][1] <= limit and rows[1][4] < 30)


def derivative() -> bool:
    # The starts cover the distance that the floes close in one solver step.
    first, rows = 40 + np.linspace(0, 350 * LINE.dt, 41), []
    for label, scenario in NETWORKS.items():
        network = surrogates.load_network(scenario=scenario.replace(n_floes=2, length=100.0))
        position = torch.tensor(np.column_stack([first, np.full(41, 60)]), requires_grad=True)
        after = network(TensorState(position, torch.tensor([175.0, -175.0]).expand(41, 2)), 1000)
        slopes = torch.autograd.grad(after.position[:, 1].sum(), position)[0][:, 0]
        right = int(((slopes - 1).abs() < 0.1).sum())
        rows.append((label, f"{slopes.min():.4f}", f"{slopes.max():.4f}", right))
    title = "One floe's end by the other's start, which is truly 1, for 41 starts"
    show(Table(title, ("", "least", "greatest", "within 10%"), rows))
    return rows[0][3] >= 39


def blows() -> bool:
    """The velocities' error over their change, when a floe strikes two to four that touch."""
    rng, names, errors, changes = np.random.default_rng(0), ("cn", "rigid"), [], []
    for _ in range(100):
        radius = rng.uniform(25, 100, rng.integers(3, 6))
        ice = {"density": 900.0, "length": 2e3, "youngs_modulus": 1e9, "long_step": 10.0}
        row = Scenario(radius=radius, restitution=rng.uniform(0.2, 0.9), dt=1.0, **ice)
        first = np.eye(1, len(radius))
        start = State(500 + 2 * np.cumsum(radius) - radius - 0.5 * first, first)
        true = make_backend("dem", row.replace(dt=1e-5)).advance(start, 200_000).velocity
        ours = (make_backend(name, row).advance(start, 2).velocity for name in names)
        errors.append([np.mean((velocity - true) ** 2) for velocity in ours])
        changes.append(np.mean((true - first) ** 2))
    cn, rigid = np.sqrt(np.sum(errors, axis=0) / np.sum(changes))
    title = "Blows through 100 rows of three to five unequal stiff floes"
    show(Table(title, names, [(f"{cn:.2%}", f"{rigid:.2%}")]))
    return bool(cn < rigid / 5)


def packs() -> bool:
    radii = np.random.default_rng(0).uniform(0.5, 2, 10)
    cases = {
        "10 floes": LINE,
        "30 floes": LINE.replace(n_floes=30),
        "30 floes, 75% full": LINE.replace(n_floes=30, length=80.0),
        "radii 0.5 to 2, restitution 0.5": LINE.replace(radius=radii, restitution=0.5),
        "30 floes, E = 2e11, `dt` = 1e-6": LINE.replace(n_floes=30, youngs_modulus=2e11, dt=1e-6),
    }
    rows, passed = [], True
    for label, scenario in cases.items():
        start, steps = random_starts(scenario, 64, seed=0), round(0.1 / scenario.dt)
        fine = make_backend("dem", scenario.replace(dt=scenario.dt / 100))
        true = fine.advance(start, 100 * steps).position
        calls = [partial(make_backend(n, scenario).advance, start, steps) for n in ("cn", "rigid")]
        calls.append(partial(make_backend("dem", scenario).advance, start, steps))
        cn, rigid, dem = (
            np.sqrt(np.mean((c().position - true) ** 2, axis=1)).mean() for c in calls
        )
        times = side_by_side(*calls, budget=0.3)
        speeds = (f"{float(f'{times[2] / each:.2g}'):g}×" for each in times[:2])
        rows.append((label, f"{cn:.2g}", f"{rigid:.2g}", f"{dem:.2g}", *speeds))
        passed &= cn < dem
    columns = ("", "RMSE: `cn`", "`rigid`", "the DEM", "speed over the DEM's: `cn`", "`rigid`")
    crowd = cases["30 floes, 75% full"]
    start = random_starts(crowd, 16, seed=0)
    cn, dem = (
        np.mean(crowd.energy(make_backend(n, crowd).advance(start, 40_000)) / crowd.energy(start))
        for n in ("cn", "dem")
    )
    note = f"After 40,000 steps the crowd has {cn:.1%} of its energy, and {dem:.1%} on the DEM."
    show(Table("64 runs of 0.1 time units, against the DEM at `dt`/100", columns, rows, note))
    return bool(passed)


PARTS: dict[str, Callable[[], bool]] = {
    "derivative": derivative,
    "velocities": partial(inverse_problem, "velocity", f"Start velocities, {RUNS} runs", 0.5),
    "restitution": partial(inverse_problem, "restitution", f"Restitution, {RUNS} runs", 0.02),
    "blows": blows,
    "packs": packs,
}

if __name__ == "__main__":
    if not set(sys.argv[1:]) <= set(PARTS):
        sys.exit(__doc__)
    torch.set_num_threads(1)
    # An optimiser may try speeds past the step-by-step network's training.
    with use_threads(1), warnings.catch_warnings(action="ignore", category=FloeWarning):
        results = [PARTS[part]() for part in sys.argv[1:] or PARTS]
    sys.exit(0 if all(results) else 1)
