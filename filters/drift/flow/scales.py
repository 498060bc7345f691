"""The sizes, lengths and memories of the flow, and what is believed of them before any sighting."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from filters.drift.flow.covariance import Covariance
from floe_env.physics.state import Array

HOUR, DAY, KM = 3600.0, 86400.0, 1e3


class Prior(NamedTuple):
    """A scale's usual value, in metres and seconds, and the deviation of its logarithm."""

    usual: float
    doubt: float


# Weather, currents, own motion and both errors are as in the Greenland Sea in the spring of 2019.
# The tides' period covers inertial circles too, which is about the same where there is sea ice.
PRIORS = {
    "weather_size": Prior(10 * KM / DAY, 1.0),
    "weather_length": Prior(345 * KM, 0.6),
    "weather_memory": Prior(12 * HOUR, 1.0),
    "currents_size": Prior(7.2 * KM / DAY, 1.0),
    "currents_length": Prior(86 * KM, 0.6),
    "currents_memory": Prior(34 * DAY, 0.7),
    "eddies_size": Prior(3 * KM / DAY, 1.0),
    "eddies_length": Prior(25 * KM, 0.6),
    "eddies_memory": Prior(2 * DAY, 1.0),
    "tides_size": Prior(2 * KM / DAY, 1.5),
    "tides_length": Prior(200 * KM, 0.6),
    "tides_memory": Prior(DAY, 1.0),
    "tides_period": Prior(12.3 * HOUR, 0.04),
    "own_size": Prior(2.7 * KM / DAY, 1.5),
    "own_memory": Prior(3 * DAY, 1.5),
    "sighting_error": Prior(0.13 * KM, 2.0),
    "image_shift": Prior(0.83 * KM, 2.0),
    "image_length": Prior(1000 * KM, 0.7),
    # How much faster the flow varies along x than along y, and the same for the diagonals.
    "stretch": Prior(1.0, 0.3),
    "skew": Prior(1.0, 0.3),
}
PARTS = ("weather", "currents", "eddies", "tides", "own")
# How many legs' worth of weight the usual liveliness has against that seen nearby.
_STEADINESS = 0.5


@dataclass(frozen=True, eq=False)
class FlowScales:
    """A value for each name in ``PRIORS``, and the factor on variances that keeps spreads true."""

    values: dict[str, float]
    widening: float = 1.0

    def covariance(self) -> Covariance:
        scale = self.values
        parts = [
            (
                scale[f"{part}_size"],
                scale.get(f"{part}_length", 0.0),
                scale[f"{part}_memory"],
                2 * np.pi / scale.get(f"{part}_period", np.inf),
            )
            for part in PARTS
        ]
        stretch = complex(np.log(scale["stretch"]), np.log(scale["skew"])) / 2
        return Covariance(
            np.array(parts),
            scale["sighting_error"],
            scale["image_shift"],
            scale["image_length"],
            stretch / np.sqrt(1 + abs(stretch) ** 2),
            _STEADINESS,
            self.widening,
        )

    def scaled(self, names: list[str], logarithms: Array) -> FlowScales:
        """These scales, with each named one multiplied by exp(logarithm)."""
        moved = zip(names, np.exp(logarithms).tolist(), strict=True)
        return FlowScales(self.values | {name: self.values[name] * by for name, by in moved})

    def summary(self) -> dict[str, Any]:
        return {**self.values, "widening": self.widening}
