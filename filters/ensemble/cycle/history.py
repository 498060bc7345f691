"""What one run of a filter leaves."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from filters.ensemble.cycle.observations import Observations
from filters.ensemble.cycle.recorder import Recorder
from floe_env.physics.state import Array, State


@dataclass(eq=False)
class History:
    """All is NaN after the frame at which the run blew up.

    Attributes:
        filtered: Every frame, after its analysis where it has one.
        smoothed: Every frame, given later observations too.
        forecast: (analyses, *floe_shape) the mean position just before each analysis.
        innovation: The same shape: the observation less the mean prediction, NaN where missing.
        expected: The innovation's standard deviation, by the spread and the noise.
        inflation: (analyses,) the factor that was applied.
        noise_share: (analyses,) how much of the model noise the next forecast got.
        rejected: (analyses, floes) the sightings that were found wild, and not used.
        overruled: The same for those that were held back, and then borne out by the next.
        blown_up: The most members at once that were not finite, past a wall or through a floe.
    """

    filtered: Recorder
    smoothed: Recorder | None
    forecast: Array
    innovation: Array
    expected: Array
    inflation: Array
    noise_share: Array
    rejected: NDArray[np.bool_]
    overruled: NDArray[np.bool_]
    blown_up: int = 0

    @classmethod
    def blank(
        cls, observations: Observations, start: State, truth: Array | None, smooth: bool
    ) -> History:
        frames, value = len(observations.time), observations.value
        rejected, overruled = np.zeros((2, *value.shape[:2]), dtype=np.bool_)
        forecast, innovation, expected = np.full((3, *value.shape), np.nan)
        filtered = Recorder(frames, start, truth)
        smoothed = Recorder(frames, start, truth) if smooth else None
        inflation, noise_share = np.ones((2, len(value)))
        per_analysis = forecast, innovation, expected, inflation, noise_share
        return cls(filtered, smoothed, *per_analysis, rejected, overruled)
