"""The estimated flow anywhere, for maps and for users."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from filters.drift.estimation import Estimates
from filters.drift.flow.kriging import answer, questions_at
from filters.drift.flow.scales import DAY
from filters.drift.vectors import as_pairs, as_vectors
from floe_env.errors import FloeError
from floe_env.physics.state import Array

_DAYS_IN_A_MEAN, _PICKS = 12, 16


def flow_field(estimates: Estimates, points: ArrayLike, time: float | None = None) -> Array:
    """See ``IceAssimilation.flow``."""
    from scipy.spatial import cKDTree

    places = np.array(points, dtype=np.float64)
    if places.shape[-1:] != (2,) or not np.isfinite(places).all():
        raise FloeError("flow takes finite points with a last axis of 2: x and y, in metres.")
    flat, best, scenario = places.reshape(-1, 2), estimates.best, estimates.problem.scenario
    evidence, model = best.evidence, estimates.scales.covariance()
    tree = cKDTree(as_pairs(evidence.position[evidence.trusted]))
    near = np.flatnonzero(tree.query(flat)[0] < estimates.scales.values["currents_length"] / 3)
    shares = (np.arange(_DAYS_IN_A_MEAN) + 0.5) / _DAYS_IN_A_MEAN
    times = np.quantile(evidence.time, shares) if time is None else [time]
    flow = np.full(len(flat), complex(np.nan))
    flow[near] = 0
    for middle in times:
        asked = questions_at(
            np.full(len(near), -1), middle - DAY / 2, as_vectors(flat[near]), np.inf
        )
        asked["ahead"] = DAY
        found = answer(evidence, model, best.response, asked, _PICKS)["flow"]
        current, wind = (
            as_vectors(scenario.flow(n, flat[near], middle)) for n in ("current", "wind")
        )
        measured, trust = estimates.problem.drivers.measured_wind(
            middle - DAY / 2, middle + DAY / 2
        )
        wind += trust * (measured - wind)
        flow[near] += (found + current + best.response.factor * wind) / len(times)
    return as_pairs(flow).reshape(places.shape)
