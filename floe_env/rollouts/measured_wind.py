"""The wind columns of tracks as a scenario's wind."""

from __future__ import annotations

import numpy as np

from floe_env.ocean.flows import Flow
from floe_env.physics.sightings import Sightings

_HOUR = 3600.0
# Runs of up to this long take the same readings, so that their legs feel the very same wind.
_WEEK = 7 * 24 * _HOUR
# A floe that last measured this long before the start says nothing of the wind.
_STALE = 12 * _HOUR


def measured_wind(rows: Sightings, start: float, duration: float) -> Flow | None:
    """Hourly means of each floe's wind around a run, or None where there is none."""
    import pandas as pd

    if rows.wind is None:
        return None
    columns = {"floe": rows.floe, "time": rows.time}
    columns |= dict(zip("xyuv", (*rows.position.T, *rows.wind.T), strict=True))
    table = pd.DataFrame(columns)
    # A row may give the wind ahead, at a place that is not known yet.
    table[["x", "y"]] = table.groupby("floe")[["x", "y"]].ffill()
    table = table.dropna()
    spacing = min(_HOUR, (rows.time.max() - rows.time.min()) / 100) or _HOUR
    slot = np.rint((table.time - start) / spacing).rename("slot")
    means = table.groupby(["floe", slot]).mean().reset_index("floe")
    # The readings just before and after the run stay too.
    time = means.groupby("floe").time
    following, previous = time.shift(-1), time.shift(1)
    needed = np.where(following.isna(), means.time >= start - _STALE, following > start)
    needed &= previous.fillna(means.time) <= start + max(duration, _WEEK)
    return Flow(readings=tuple(map(tuple, means[needed].to_numpy()))) if needed.any() else None
