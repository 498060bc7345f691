"""Tests of innovations, which are sightings less their predictions.

In a consistent filter, an innovation d with the predicted standard deviation s has |d|²/s² from a
χ² distribution. See Bar-Shalom, Li and Kirubarajan (2001), section 5.4.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from floe_env.physics.state import Array

# The squared radius, in standard deviations, of a normal's 90% region in one and two dimensions.
REGION_90 = {1: 2.706, 2: 4.605}
# In standard deviations: an innovation past this is taken for an error of the sighting.
GROSS_ERROR = 12.0
# The lower quartile of the absolute value of a standard normal.
NORMAL_QUARTILE = 0.3186
# Spread over error, below which the spread is too narrow to be trusted.
NARROW = 0.7
TOO_NARROW = (
    "The spread is too narrow: the surrogate's forecasts err by far more than it says. Use "
    "inflation='adaptive', a larger model_noise, more members or the backend 'dem'."
)


def is_outlier(innovation: Any, expected: Any, deviations: float, floor: float = 0.0) -> Any:
    """The gate's test: |d| > ``deviations``·s, and over a ``floor``. NaN is no outlier.

    It takes arrays or numbers, real or complex, and a kernel may inline it.
    """
    return (abs(innovation) > deviations * expected) & (abs(innovation) > floor)


def lost_at(
    time: Array, judged: NDArray[Any], far: NDArray[Any], share: float, window: int | None = None
) -> float | None:
    """The time of filter divergence, when over a ``share`` of the innovations were outliers.

    ``judged`` and ``far`` count them at each ``time``. With a ``window`` of that many entries, it
    is the end of the first that fails. Without one the whole record is judged, from its first
    outlier.
    """
    length = len(time) if window is None else min(window, len(time))
    totals = (np.pad(np.cumsum(counts), (1, 0)) for counts in (judged, far))
    tested, outliers = (total[length:] - total[: len(total) - length] for total in totals)
    failed = np.flatnonzero(outliers > np.maximum(share * tested, 2))
    if not len(failed):
        return None
    return float(time[far > 0].min() if window is None else time[failed[0] + length - 1])
