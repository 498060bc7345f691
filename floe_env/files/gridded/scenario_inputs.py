"""The readers of the files that a scenario names, as ``physics.plane.readers`` asks for them."""

from functools import lru_cache

from floe_env.files.coasts import read_land
from floe_env.files.gridded.grid import FlowGrid, open_grid
from floe_env.files.scenes import read_outlines
from floe_env.ocean.flows import Flow
from floe_env.ocean.projection import Region
from floe_env.physics.plane.land import LandFeatures, polygons_in

__all__ = ["land_of_current", "open_grid", "read_land", "read_outlines"]


def land_of_current(flow: Flow, region: Region, by_date: bool) -> LandFeatures:
    return _land_of(open_grid("current", flow, region, by_date))


@lru_cache(maxsize=4)
def _land_of(grid: FlowGrid) -> LandFeatures:
    if grid.land is None:
        caveat = (
            f'coast = "current" finds no land in {grid.path}, which has no missing values and no '
            'still water. Give the coast as a file, or as "world".'
        )
        return LandFeatures(str(grid.path), [], caveat)
    return LandFeatures(str(grid.path), [(part, None) for part in polygons_in(grid.land)])
