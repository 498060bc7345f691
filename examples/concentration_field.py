"""Follow single floes from nothing but a coarse field of ice concentration."""

from dataclasses import replace

import numpy as np

from filters import EnsembleFilter
from floe_env import ice_fields, load_scenario, make_backend, random_starts
from floe_env.envs import make_vector_env

MEMBERS, CELLS, NOISE, EVERY, FIRST_ERROR = 40, 8, 0.03, 180, 150.0

box = {"n_floes": 24, "length": 8e3, "width": 8e3, "radius_range": (350.0, 900.0)}
scenario = load_scenario("marginal-ice-zone", current={"eddy_speed": 0.2, "eddy_size": 4e3}, **box)
world, rng = make_backend("dem", scenario), np.random.default_rng(0)
truth = random_starts(scenario, 1, seed=0)


def concentration(state):
    """(runs, cells) the share of each square kilometre that floes cover."""
    return ice_fields(scenario, state, world, CELLS).concentration.reshape(-1, CELLS**2)


def scattered(state):
    return replace(state, position=rng.normal(state.position, FIRST_ERROR))


grid = ice_fields(scenario, truth, world, CELLS)
middles = np.stack(np.meshgrid(grid.x, grid.y), axis=-1).reshape(-1, 2)
start = scattered(scattered(truth).repeat(MEMBERS))
env = make_vector_env(scenario, MEMBERS)
informed, free = (EnsembleFilter(env, start, model_noise=2e-4) for _ in range(2))

for _ in range(16):
    truth = world.advance(truth, EVERY)
    informed.predict(EVERY)
    free.predict(EVERY)
    informed.update(rng.normal(concentration(truth)[0], NOISE), NOISE, concentration, middles)

for name, ensemble in {"with the field": informed, "without": free}.items():
    miss = scenario.nearest_image(ensemble.mean.position - truth.position[0])
    error, spread = (np.sqrt(np.mean(each**2)) for each in (miss, ensemble.spread.position))
    print(f"{name}: after 8 hours the error is {error:.0f} m, and the spread {spread:.0f} m")
