"""The DEM above the CN from the same start, as a GIF and as a figure."""

from floe_env import Scenario, draw, random_starts, simulate

scenario = Scenario()
start = random_starts(scenario, runs=1, seed=0)
panels = {
    name.upper(): simulate(name, scenario, start, steps=3000, every=30) for name in ("dem", "cn")
}
print("Wrote", draw("dem_and_cn.gif", panels), "and", draw("dem_and_cn.png", panels))
