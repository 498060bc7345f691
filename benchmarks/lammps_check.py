"""Check the 1D DEM against LAMMPS. Exits with 1 if any position differs by more than 1e-8."""

import sys

import numpy as np
from peers.lammps_process import hooke_law, lammps_instance, place_on_line, positions

from floe_env import Scenario, make_backend, random_starts

STEPS, RUNS, TOLERANCE = 1000, 8, 1e-8


def largest_difference(scenario: Scenario) -> float:
    starts = random_starts(scenario, RUNS, seed=0)
    ours = make_backend("dem", scenario).advance(starts, STEPS).position
    theirs = np.empty_like(ours)
    for run in range(RUNS):
        with lammps_instance() as lammps:
            place_on_line(lammps, scenario, starts.select(run), hooke_law(scenario))
            lammps.command(f"run {STEPS}")
            theirs[run] = positions(lammps)[:, 0]
    return float(np.abs(ours - theirs).max())


if __name__ == "__main__":
    differences = {floes: largest_difference(Scenario(n_floes=floes)) for floes in (10, 30)}
    for floes, difference in differences.items():
        print(f"{floes} floes, {RUNS} runs of {STEPS} steps: largest difference {difference:.1e}")
    sys.exit(0 if all(value <= TOLERANCE for value in differences.values()) else 1)
