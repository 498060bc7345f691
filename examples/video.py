"""The DEM above the CN from the same start, as a GIF and as a figure."""

from floe_env import Scenario, make_backend, random_starts, simulate
from floe_env.drawing import draw

scenario = Scenario()
start = random_starts(scenario, runs=1, seed=0)
panels = {
    name.upper(): simulate(make_backend(name, scenario), scenario, start, steps=3000, every=30)
    for name in ("dem", "cn")
}
print("Wrote", draw("dem_and_cn.gif", panels), "and", draw("dem_and_cn.png", panels))
