"""How a scenario comes by the files that it names, though physics reads none.

``floe_env.files`` lies above this layer. The package's front hands its readers in through
``use_readers``, which so happens in every process that imports any part of the package.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Protocol

if TYPE_CHECKING:
    from floe_env.ocean.flows import Flow, Frames
    from floe_env.ocean.projection import Region
    from floe_env.physics.plane.land import LandFeatures
    from floe_env.physics.plane.outlines import Outlines


class Readers(Protocol):
    """Grids and land are the same objects again for as long as their files stay as they are."""

    def open_grid(self, role: str, flow: Flow, region: Region, by_date: bool) -> Frames:
        """The files of the current or the wind, around a box."""

    def read_land(self, coast: str, region: Region, reach: float) -> LandFeatures:
        """The land that a coast has within ``reach`` of a box."""

    def land_of_current(self, flow: Flow, region: Region, by_date: bool) -> LandFeatures:
        """The cells around a box in which the current's files have no sea."""

    def read_outlines(self, name: str, crs: str | None) -> Outlines:
        """The shapes of a scene's floes, in the plane ``crs`` or in a scenario with none."""


_load: Callable[[], Readers]


def use_readers(load: Callable[[], Readers]) -> None:
    """``load`` is called when a scenario needs a file, so that other runs import no reader."""
    global _load
    _load = load


def readers() -> Readers:
    return _load()
