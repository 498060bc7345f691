"""Twins whose filter is told the wrong physics, beside the same with the right physics.

The sightings go in as a user's would, so the model noise is chosen from them. The score is the RMSE
at the sightings' times, in the second half of each run.
"""

import numpy as np
import pandas as pd
from timing import show

from filters import assimilate
from floe_env import Scenario, load_scenario, random_starts, simulate
from floe_env.physics.scores import Estimate
from floe_env.report import Table

RUNS, MISSING = 4, 0.3
LINE = Scenario(restitution=0.9)
SMALL = {"n_floes": 60, "length": 12e3, "width": 12e3, "radius_range": (350, 1500), "dt": 15.0}
ZONE = load_scenario("marginal-ice-zone", **SMALL, current={"eddy_speed": 0.25, "eddy_size": 6e3})
# The truth, steps, steps between sightings, their noise, and each scenario that the filter is told.
CASES = {
    "10 floes on a line": (
        *(LINE, 5000, 50, 0.3),
        {
            "the truth": LINE,
            "elastic floes, 20% too small": LINE.replace(restitution=1.0, radius=0.8),
        },
    ),
    "60 floes in eddies, m": (
        *(ZONE, 4800, 240, 50.0),
        {
            "the truth": ZONE,
            "a wind 30% too weak": ZONE.replace(wind=(4.9, 2.1)),
            "no eddies": ZONE.replace(current=(0.0, 0.0)),
        },
    ),
}


def sighted(time, position, noise, rng):
    seen = position + rng.normal(0, noise, position.shape)
    frames, floes = position.shape[:2]
    table = pd.DataFrame(seen.reshape(frames * floes, -1), columns=["x", "y"][: seen.ndim - 1])
    table["time"], table["floe"] = np.repeat(time, floes), np.tile(np.arange(floes), frames)
    hidden = (rng.random(len(table)) < MISSING) & (table["time"] > time[1])
    return table[~hidden]


def scores(true, steps, every, noise, told, run):
    start = random_starts(true, RUNS, seed=0).select([run])
    truth = simulate("dem", true, start, steps, every=every)
    seen = sighted(truth.time, truth.position[0], noise, np.random.default_rng(run))
    given = {"obs_noise": noise, "members": 40, "record_every": every, "baselines": False}
    result = assimilate(told, observations=seen, seed=run, **given)
    estimate, late = result.estimate, slice(len(truth.time) // 2, None)
    miss = estimate.position[0, late] - truth.position[0, late]
    if told.dimensions == 2:
        miss = told.nearest_image(miss)
    error, spread = (
        np.sqrt(np.mean(each**2)) for each in (miss, estimate.position_spread[0, late])
    )
    return error * np.sqrt(told.dimensions), spread / error, result.summary()["diverged"]


if __name__ == "__main__":
    rows = []
    for case, (*twin, scenarios) in CASES.items():
        for name, told in scenarios.items():
            errors, ratios, lost = np.transpose([scores(*twin, told, run) for run in range(RUNS)])
            rows.append((case, name, Estimate.of(errors), ratios.mean(), int(lost.sum())))
    columns = ("floes", "the filter is told", "RMSE", "spread over error", "diverged")
    show(Table(f"{RUNS} runs", columns, rows))
