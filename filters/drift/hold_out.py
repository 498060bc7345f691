"""Hiding whole days of users' sightings, to learn how well they are found again.

Single sightings would be too easy: another pass or fix is often only minutes away.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from filters.drift.estimation import Estimates
from filters.drift.flow.fitting import REGION_90
from filters.drift.flow.scales import DAY
from filters.drift.ragged import along_tracks, brackets
from filters.drift.vectors import Vectors, as_vectors
from filters.problems.hold_out import RIVALS
from floe_env.errors import FloeError
from floe_env.physics.sightings import Sightings
from floe_env.runtime.limits import check_number

Mask = NDArray[np.bool_]
_FEWEST_BLOCKS = 10


def block_length(rows: Sightings) -> float:
    """A day, or a tenth of a record that is shorter than ten."""
    return min(DAY, float(np.ptp(rows.time[rows.seen])) / _FEWEST_BLOCKS) or DAY


def choose_hidden(rows: Sightings, share: float, rng: np.random.Generator) -> Mask:
    """Which rows to hide: random blocks of time of random floes, but never a floe's first."""
    if check_number("hold_out", share) >= 1:
        raise FloeError(f"hold_out is the share of sightings to hide: under 1, not {share}.")
    seen = np.flatnonzero(rows.seen)
    blocks, which, counts = np.unique(
        rows.floe[seen] + 1j * (rows.time[seen] // block_length(rows)),
        return_inverse=True,
        return_counts=True,
    )
    later = rng.permutation(np.flatnonzero(np.diff(blocks.real) == 0) + 1)
    if not len(later):
        raise FloeError("hold_out needs a floe that is seen at several times. Leave it out.")
    enough = np.searchsorted(np.cumsum(counts[later]), share * len(seen))
    hidden = np.zeros(len(rows), bool)
    hidden[seen] = np.isin(which, later[: enough + 1])
    return hidden


def as_requests(rows: Sightings, hidden: Mask) -> Sightings:
    return replace(rows, position=np.where(hidden[:, None], np.nan, rows.position))


def score_hidden(rows: Sightings, hidden: Mask, estimates: Estimates) -> dict[str, Any]:
    """Mean distances in metres from the hidden sightings, and the share in the 90% regions.

    The smoother and interpolation are scored where the floe was seen again later.
    """
    wanted, kept = rows.select(hidden), estimates.problem.seen
    truth, scale = as_vectors(wanted.position), estimates.scales.values
    error = np.full(len(wanted), scale["sighting_error"] ** 2)
    if wanted.position_spread is not None:
        stated = np.mean(wanted.position_spread**2, axis=1)
        error = np.where(np.isnan(stated), error, stated)
    timeline = estimates.problem.timeline
    at = np.searchsorted(timeline.time + 1j * timeline.floe, wanted.time + 1j * wanted.floe)
    inner = kept.time[brackets(kept.floe, kept.time, wanted.floe, wanted.time)[1]] > wanted.time
    block = block_length(rows)
    baselines = {
        "persistence": persistence(kept, wanted, block),
        "interpolation": interpolation(kept, wanted),
    }
    found: dict[str, Any] = {"sightings": len(wanted), "in_gaps": int(inner.sum()), "block": block}
    found |= {"error": {}, "coverage": {}, "baselines_that_win": []}
    passes = {"filter": (estimates.filtered, inner | True), "smoother": (estimates.smoothed, inner)}
    for name, (each, scored) in passes.items():
        if each is None or not scored.any():
            continue
        answers, rival = each.found[at[scored]], RIVALS[name]
        miss = np.abs(answers["position"] - truth[scored])
        variance = answers["variance"] + error[scored] + scale["image_shift"] ** 2
        found["error"][name] = miss.mean()
        found["error"][rival] = np.abs(baselines[rival] - truth)[scored].mean()
        found["coverage"][name] = np.mean(miss**2 <= REGION_90 * variance)
        if not found["error"][name] < found["error"][rival]:
            found["baselines_that_win"].append(rival)
    return found


def interpolation(kept: Sightings, wanted: Sightings) -> Vectors:
    """The straight line between the sightings around each row. ``kept`` is in order of floe."""
    return along_tracks(kept.floe, kept.time, as_vectors(kept.position), wanted.floe, wanted.time)


def persistence(kept: Sightings, wanted: Sightings, span: float) -> Vectors:
    """Each floe's last position, moved on at its mean velocity over about ``span`` before."""
    place, track = as_vectors(kept.position), (kept.floe, kept.time, wanted.floe)
    last = brackets(*track, wanted.time)[0]
    earlier = brackets(*track, kept.time[last] - 0.9 * span)[0]
    took = kept.time[last] - kept.time[earlier]
    # Over a much shorter time, the sightings' errors would pass for speed.
    velocity = (place[last] - place[earlier]) / np.where(took > span / 4, took, np.inf)
    return place[last] + velocity * (wanted.time - kept.time[last])
