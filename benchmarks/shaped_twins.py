"""Spread over error in twins of shaped floes, forecast by long steps. The truth is the DEM."""

import warnings

from timing import show

from filters import assimilate
from floe_env import FloeWarning, load_scenario
from floe_env.report import Table

SEA = {"length": 8e3, "width": 8e3, "radius_range": (400.0, 1200.0)}
SEA["current"] = {"eddy_speed": 0.2, "eddy_size": 4e3}
PACKS = {
    "20 disks": {"n_floes": 20},
    "20 natural outlines": {"n_floes": 20, "shape": "natural"},
    "natural outlines, 60% cover": {"concentration": 0.6, "shape": "natural"},
    "Voronoi cells, 90% cover": {"concentration": 0.9, "shape": "voronoi"},
}
TWIN = {"members": 20, "runs": 8, "steps": 2400, "every": 200, "obs_noise": 20, "baselines": False}

if __name__ == "__main__":
    warnings.filterwarnings("ignore", "The spread is too narrow", FloeWarning)
    rows = []
    for name, pack in PACKS.items():
        scenario = load_scenario("marginal-ice-zone", **SEA, **pack)
        found = assimilate(scenario, backend="rigid", **TWIN).summary()
        warned = "yes" if found["spread_too_narrow"] else "no"
        rows.append([name, f"{found['rmse']:.1f}", f"{found['spread_over_error']:.2f}", warned])
    show(Table("On rigid, 8 runs", ["pack", "RMSE, m", "spread over error", "warned"], rows))
