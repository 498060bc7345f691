"""Gradients of the long-step network in a plane, against a finely stepped DEM.

Usage: python benchmarks/long_step_gradients.py. Exits with 1 if a target is missed.
"""

import sys
import time
from collections.abc import Callable

import numpy as np
import torch
from scipy.optimize import least_squares, minimize
from timing import show

from floe_env import Scenario2D, State, make_backend, random_starts
from floe_env.physics.state import Array
from floe_env.report import Table
from floe_env.runtime.threads import use_threads
from surrogates import TensorState, load_network

# A collision lasts 4e-3, which is 400 steps.
ICE = Scenario2D(
    length=30,
    density=1,
    youngs_modulus=1e6,
    dt=1e-5,
    speed=(0, 1),
    long_step=0.1,
)
PAIR = ICE.replace(n_floes=2, radius=(1.0, 1.5))
STEPS, PROBE = 300_000, 1.5e-2
PACK = ICE.replace(n_floes=6, radius_range=(0.8, 1.4), length=9, restitution=0.7)
RUNS, FRAMES, EVERY, NOISE, GUESS = 8, 6, 50_000, 0.005, 0.45
# Every fit has a Cauchy loss of this scale: a run whose collisions come in another order is lost.
OUTLIER = 0.05


def split(values: Array | torch.Tensor) -> tuple:
    """The positions, velocities and spins in (runs, 10) values."""
    return values[:, :4].reshape(-1, 2, 2), values[:, 4:8].reshape(-1, 2, 2), values[:, 8:]


def glancing_errors(offset: float, **material: float) -> Array:
    """The error of the derivatives of the end's positions, velocities and spins, by the start's.

    A floe meets one whose centre is ``offset`` to the side. Each error is relative to the norm of
    the DEM's central differences.
    """
    scenario = PAIR.replace(**material)
    start = np.array([10, 15, 13.2, 15 + offset, 1, 0, 0, 0, 0, 0])
    probes = start + PROBE * np.vstack([np.eye(10), -np.eye(10)])
    end = make_backend("dem", scenario).advance(State(*split(probes)), STEPS)
    ends = np.hstack([each.reshape(20, -1) for each in (end.position, end.velocity, end.spin)])
    true = (ends[:10] - ends[10:]).T / (2 * PROBE)

    # Each of ten equal runs gives one row of the Jacobian.
    starts = torch.tensor(np.tile(start, (10, 1)), requires_grad=True)
    after = load_network(scenario=scenario)(TensorState(*split(starts)), STEPS)
    torch.cat([each.flatten(1) for each in after[:3]], dim=1).trace().backward()
    parts = zip(np.split(starts.grad.numpy() - true, [4, 8]), np.split(true, [4, 8]), strict=True)
    return np.array([np.linalg.norm(error) / np.linalg.norm(part) for error, part in parts])


def derivatives() -> tuple[Table, bool]:
    rows, worst = [], 0.0
    for restitution, friction in ((1.0, 0.0), (0.7, 0.1), (0.7, 0.4), (0.3, 0.4), (1.0, 0.4)):
        material = {"restitution": restitution, "friction": friction}
        errors = np.array([glancing_errors(each, **material) for each in np.linspace(0.3, 2.1, 7)])
        summary = zip(np.median(errors, axis=0), errors.max(axis=0), strict=True)
        rows.append((restitution, friction, *(f"{mid:.1%}, {most:.1%}" for mid, most in summary)))
        worst = max(worst, errors[:, :2].max())
    title = "One glancing collision, seven offsets: the median and the worst error of derivatives"
    return Table(title, ("restitution", "friction", "positions", "velocities", "spins"), rows), (
        worst <= 0.1
    )


def frames(backend: str, scenario: Scenario2D, state: State, friction: float) -> Array:
    engine, seen = make_backend(backend, scenario), []
    state = state.with_parameters(friction=np.full(RUNS, friction))
    for _ in range(FRAMES):
        state = engine.advance(state, round(EVERY * PACK.dt / scenario.dt))
        seen.append(state.position)
    return np.array(seen)


def by_gradient(start: State, seen: Array) -> float:
    network = load_network(scenario=PACK)

    def misfit(guess: Array) -> tuple[float, float]:
        friction = torch.tensor(guess, requires_grad=True)
        state, total = TensorState(torch.tensor(start.position), torch.tensor(start.velocity)), 0
        for frame in torch.tensor(seen):
            state = network(state, EVERY, friction=friction)
            total = total + ((state.position - frame) / OUTLIER).square().log1p().sum()
        return total.item(), torch.autograd.grad(total, friction)[0].item()

    options = {"ftol": 1e-4}
    return minimize(misfit, [GUESS], jac=True, bounds=[(0, 1)], options=options).x[0]


def by_differences(backend: str, scenario: Scenario2D) -> Callable[[State, Array], float]:
    def fit(start: State, seen: Array) -> float:
        def misses(guess: Array) -> Array:
            return (frames(backend, scenario, start, guess[0]) - seen).ravel()

        robust = {"loss": "cauchy", "f_scale": OUTLIER}
        return least_squares(misses, [GUESS], bounds=(0, 1), diff_step=1e-2, xtol=1e-3, **robust).x[
            0
        ]

    return fit


def friction() -> tuple[Table, bool]:
    methods = {
        "cn in torch, L-BFGS": by_gradient,
        "textbook law (rigid), least squares": by_differences("rigid", PACK),
        "DEM at twenty times the truth's dt, least squares": by_differences(
            "dem", PACK.replace(dt=20 * PACK.dt)
        ),
    }
    truths, rng, start = (
        (0.1, 0.3, 0.6),
        np.random.default_rng(0),
        random_starts(PACK, RUNS, seed=0),
    )
    seen = [rng.normal(frames("dem", PACK, start, true), NOISE) for true in truths]
    rows = []
    for name, fit in methods.items():
        began = time.process_time()
        found = [fit(start, each) for each in seen]
        rows.append((name, *found, (time.process_time() - began) / len(truths)))
    title = f"The friction found from {FRAMES} noisy frames of {RUNS} runs, from a guess of {GUESS}"
    table = Table(title, ("method", *(f"true {true}" for true in truths), "CPU s a fit"), rows)
    return table, np.abs(np.subtract(rows[0][1:-1], truths)).max() <= 0.05


if __name__ == "__main__":
    torch.set_num_threads(1)
    with use_threads(1):
        results = [derivatives(), friction()]
    for table, _ in results:
        show(table)
    sys.exit(0 if all(met for _, met in results) else 1)
