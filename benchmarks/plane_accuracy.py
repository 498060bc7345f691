"""The 2D ``cn`` against the DEM: two-disk collisions, a large pack, and error against horizon.

Usage: python benchmarks/plane_accuracy.py [CHECKPOINT]. Exits with 1 if a target is missed.
"""

import sys

import numpy as np
from timing import show

from floe_env import load_scenario, make_backend, random_starts, simulate
from floe_env.physics.scores import Estimate, error_over_time
from floe_env.physics.state import State
from floe_env.report import Table
from floe_env.runtime.seeds import Purpose, stream

SMALL = load_scenario("unequal-pack")
BANDS = ((1, 10), (10, 100), (100, 800))
PAIRS, COLLISIONS = 32, 32
RUNS, STEPS = 32, 10_000
HORIZONS = (100, 200, 500, 1000, 2000, 5000, 10_000)


def collision_errors(checkpoint: str | None, slowest: float, fastest: float) -> list[float]:
    """The RMS error of the outgoing velocity and spin, over the RMS of their change."""
    rng = stream(0, Purpose.EVALUATION, int(slowest))
    squares = np.zeros((2, 2))
    for _ in range(PAIRS):
        radii = np.exp(rng.uniform(*np.log(SMALL.radius_range), 2))
        scenario = SMALL.replace(n_floes=2, radius=radii, radius_range=None, length=200, width=200)
        speed = np.exp(rng.uniform(*np.log([slowest, fastest]), COLLISIONS))
        # Complex numbers are vectors: an even spread of impact parameters, in any direction.
        normal = np.exp(2j * np.pi * rng.random(COLLISIONS))
        approach = speed * normal * np.exp(1j * np.arcsin(rng.uniform(-1, 1, COLLISIONS)))
        offset = normal * radii.sum() + approach * scenario.dt * rng.uniform(0, 2, COLLISIONS)
        position, velocity = (
            np.stack([pair.real, pair.imag], axis=-1)
            for pair in (np.outer(offset, [-0.5, 0.5]), np.outer(approach, [0.5, -0.5]))
        )
        spin = speed[:, None] * rng.uniform(-0.5, 0.5, (COLLISIONS, 2)) / radii
        start = State(100 + position, velocity, spin)
        true = make_backend("dem", scenario).advance(start, 60)
        learned = make_backend("cn", scenario, checkpoint).advance(start, 60)
        for row, name in enumerate(("velocity", "spin")):
            for column, other in enumerate((learned, start)):
                squares[row, column] += ((getattr(other, name) - getattr(true, name)) ** 2).sum()
    return np.sqrt(squares[:, 0] / squares[:, 1]).tolist()


def main(checkpoint: str | None = None) -> bool:
    errors = [collision_errors(checkpoint, *band) for band in BANDS]
    rows = [
        (f"{low} to {high}", *(f"{error:.2%}" for error in found))
        for (low, high), found in zip(BANDS, errors, strict=True)
    ]
    tables = [Table("Two disks", ("approach speed", "velocity error", "spin error"), rows)]

    side = SMALL.length * np.sqrt(10)
    large = SMALL.replace(n_floes=10 * SMALL.n_floes, length=side, width=side)
    start = random_starts(large, RUNS, seed=0)
    nudged = large.replace(youngs_modulus=large.youngs_modulus * (1 + 1e-4))
    backends = make_backend("dem", large), make_backend("cn", large, checkpoint)
    true, learned, floor = (
        simulate(backend, large, start, STEPS, every=100)
        for backend in (*backends, make_backend("dem", nudged))
    )
    distances = [error_over_time(run.position, true.position) for run in (learned, floor)]
    energy, *others = (large.kinetic_energy(run.states()) for run in (true, learned, floor))
    rows = [
        (
            f"{horizon:,}",
            *(Estimate.of(error[:, : horizon // 100 + 1].mean(axis=1)) for error in distances),
            *(Estimate.of((other / energy)[:, horizon // 100]) for other in others),
        )
        for horizon in HORIZONS
    ]
    columns = ("steps", "CN RMSE", "floor RMSE", "CN energy / DEM's", "floor energy / DEM's")
    violations = int(large.violations(learned.position).sum())
    worst = np.abs(others[0].mean(axis=0) / energy.mean(axis=0) - 1).max()
    single = [np.abs(other[:, -1] / energy[:, -1] - 1).max() for other in others]
    note = (
        f"Violations: {violations}. The mean kinetic energy is never more than {worst:.1%} from "
        f"the DEM's, which falls to {(energy[:, -1] / energy[:, 0]).mean():.1%} of its start. The "
        f"worst single run ends {single[0]:.0%} off, and the floor's {single[1]:.0%}."
    )
    tables.append(Table(f"{large.n_floes} floes, {RUNS} runs", columns, rows, note))
    for table in tables:
        show(table)
    return bool(np.max(errors) < 0.02 and violations == 0 and worst < 0.1)


if __name__ == "__main__":
    sys.exit(0 if main(*sys.argv[1:2]) else 1)
