"""Our analysis functions on Lorenz-96, beside the figures that DAPPER publishes for that set-up.

There are 40 variables, F = 8 and dt = 0.05, and all are observed at every step with unit variance
(Sakov and Oke, 2008). Members, inflation and the square-root filters' random rotation are DAPPER's.
Exits with 1 if an analysis RMSE is more than 0.02 from DAPPER's.
"""

import sys
from collections.abc import Callable

import numpy as np
from threadpoolctl import threadpool_limits

from filters import Taper, enkf, etkf
from floe_env.physics.scores import Estimate
from floe_env.physics.state import Array
from floe_env.report import Table

SIZE, FORCING, DT = 40, 8.0, 0.05
CYCLES, SPIN_UP, SEEDS = 5_000, 400, range(5)
# DAPPER's radius of 4 is a Gaspari-Cohn half-width of 1.82 times that.
TAPER = Taper.by_distance(np.arange(SIZE), np.arange(SIZE), 1.82 * 4, period=SIZE)


# The analysis, the members, the inflation, the taper, and DAPPER's RMSE.
CASES = {
    "EnKF": (enkf, 40, 1.06, None, 0.22),
    "ETKF": (etkf, 28, 1.02, None, 0.18),
    "local ETKF": (etkf, 7, 1.04, TAPER, 0.22),
}


def tendency(x: Array) -> Array:
    return (np.roll(x, -1, -1) - np.roll(x, 2, -1)) * np.roll(x, 1, -1) - x + FORCING


def step(x: Array) -> Array:
    first = tendency(x)
    second = tendency(x + DT / 2 * first)
    third = tendency(x + DT / 2 * second)
    return x + DT / 6 * (first + 2 * second + 2 * third + tendency(x + DT * third))


def analysis_rmse(
    analyse: Callable[..., Array],
    members: int,
    inflation: float,
    taper: Taper | None,
    seed: int,
    cycles: int = CYCLES,
) -> float:
    rng, identity, errors = np.random.default_rng(seed), np.eye(SIZE), []
    starts = identity[0] + np.sqrt(0.001) * rng.standard_normal((1 + members, SIZE))
    truth, ensemble = starts[0], starts[1:]
    for _ in range(cycles):
        truth = step(truth)
        seen = truth + rng.standard_normal(SIZE)
        options = {"rng": rng, "inflation": inflation, "taper": taper}
        ensemble = analyse(step(ensemble), seen, identity, 1.0, **options)
        errors.append(np.sqrt(np.mean((ensemble.mean(axis=0) - truth) ** 2)))
    return float(np.mean(errors[SPIN_UP:]))


if __name__ == "__main__":
    rows = []
    with threadpool_limits(1):
        for name, (*method, published) in CASES.items():
            ours = Estimate.of([analysis_rmse(*method, seed) for seed in SEEDS])
            rows.append((name, *method[1:3], ours, published))
    print(Table("", ("filter", "members", "inflation", "our RMSE", "DAPPER's"), rows).markdown())
    sys.exit(0 if all(abs(row[3].mean - row[4]) <= 0.02 for row in rows) else 1)
