"""The filters' speed against filterpy and DAPPER, and their cost against the number of floes.

Every side has one thread. The comparison with DAPPER is left out where that is not installed.
"""

from functools import partial
from importlib.util import find_spec

import gymnasium as gym
import numpy as np
from filterpy.kalman import EnsembleKalmanFilter
from threadpoolctl import threadpool_limits
from timing import show, side_by_side

from filters import Assimilation, FilterpyModel, Taper, assimilate, enkf, etkf
from floe_env import use_threads
from floe_env.physics.scores import rmse
from floe_env.report import Table

MEMBERS, NOISE, EVERY = 100, 0.1, 100
# DAPPER's Gaspari-Cohn taper has a half-width of 1.82 times its radius.
RADIUS, HALF_WIDTH = 4, 1.82 * 4


def filterpy_twin(ours: Assimilation, stride: int) -> float:
    """The RMSE of filterpy's EnKF on our truth and observations, with a mean every ``stride``."""
    scenario, floes = ours.truth.scenario, ours.truth.n_floes
    model = FilterpyModel(gym.make("FloeCollision1D-v0", scenario=scenario, max_episode_steps=-1))
    start = model.vector(ours.truth.states(0).select(0))
    np.random.seed(0)  # noqa: NPY002  (filterpy draws from NumPy's global generator)
    certain, dt = np.zeros((model.dim_x, model.dim_x)), stride * scenario.dt
    kalman = EnsembleKalmanFilter(start, certain, floes, dt, MEMBERS, model.hx, model.fx)
    kalman.R = NOISE**2 * np.eye(floes)
    kalman.Q = np.diag([0.0] * floes + [NOISE**2 * stride] * floes)
    means = []
    for seen in ours.observations.position[0]:
        for _ in range(EVERY // stride):
            kalman.predict()
            means.append(model.hx(kalman.x).copy())
        kalman.update(seen)
        means[-1] = model.hx(kalman.x).copy()
    return float(rmse(np.array(means)[None], ours.truth.position[:, 1:])[0])


def against_filterpy() -> Table:
    rows = []
    for floes, stride in ((10, 10), (10, 100)):
        twin = partial(assimilate, {"n_floes": floes}, filter="enkf", runs=1, baselines=False)
        ours = twin(record_every=stride)
        theirs = partial(filterpy_twin, ours, stride)
        our_time, their_time = side_by_side(partial(twin, record_every=stride), theirs)
        times = (our_time, their_time, their_time / our_time)
        rows.append((floes, stride, *times, ours.summary()["rmse"], theirs()))
    heads = ("floes", "steps per frame", "ours, s", "filterpy, s", "speed-up")
    return Table("A twin experiment with the EnKF", (*heads, "our RMSE", "its RMSE"), rows)


def against_dapper() -> Table:
    from dapper.da_methods.ensemble import EnKF_analysis, local_analyses
    from dapper.tools.localization import nd_Id_localization
    from dapper.tools.randvars import GaussRV

    rng, rows = np.random.default_rng(0), []
    for members, size in ((7, 40), (40, 40), (100, 30), (100, 400)):
        ensemble, seen = rng.standard_normal((members, size)), rng.standard_normal(size)
        noise, places = GaussRV(C=1, M=size), np.arange(size)
        problem = (ensemble, seen, lambda members: members, 1.0)
        theirs = partial(EnKF_analysis, ensemble, ensemble, noise, seen)

        def our_local(problem=problem, places=places):
            taper = Taper.by_distance(places, places, HALF_WIDTH, period=len(places))
            return etkf(*problem, taper=taper)

        # As in DAPPER's Lorenz-96 set-up, it solves for two sites at once, and we for each.
        localiser = nd_Id_localization((size,), (2,))

        def their_local(ensemble=ensemble, noise=noise, seen=seen, localiser=localiser):
            batches, weights = localiser(RADIUS, "x2y", "GC")
            return local_analyses(ensemble.copy(), ensemble, noise.C, seen, batches, weights)

        pairs = {
            "EnKF": (partial(enkf, *problem, rng=rng), partial(theirs, "PertObs")),
            "ETKF": (partial(etkf, *problem), partial(theirs, "Sqrt")),
            "local ETKF": (our_local, their_local),
        }
        for name, calls in pairs.items():
            ours, other = 1e3 * side_by_side(*calls, budget=0.3)
            rows.append((name, members, size, ours, other, other / ours))
    heads = ("analysis", "members", "variables", "ours, ms", "DAPPER, ms", "speed-up")
    return Table("One analysis, every variable observed, tapers built anew", heads, rows)


def against_floes() -> Table:
    rows, steps = [], 500
    for floes in (100, 1000, 10_000):
        twin = partial(assimilate, {"n_floes": floes}, steps=steps, runs=1, baselines=False)
        times = side_by_side(*(partial(twin, filter=name) for name in ("enkf", "etkf")))
        rows.append((floes, *(1e6 * seconds * EVERY / steps / floes for seconds in times)))
    return Table("Microseconds per floe and cycle", ("floes", "EnKF", "ETKF"), rows)


if __name__ == "__main__":
    parts = [against_dapper] * bool(find_spec("dapper")) + [against_filterpy, against_floes]
    with threadpool_limits(1), use_threads(1):
        for part in parts:
            show(part())
