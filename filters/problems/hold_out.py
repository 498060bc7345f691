"""Hold-out validation: hide some of users' sightings, and score the estimates there."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from filters.problems.innovations import REGION_90
from filters.problems.ragged import brackets
from floe_env.errors import FloeError
from floe_env.physics.state import Array
from floe_env.physics.trajectory import Sightings, Trajectory
from floe_env.runtime.arrays import Complex, Mask
from floe_env.runtime.limits import check_number

# From a displacement to that of the nearest periodic image.
Shortest = Callable[[Array], Array]

# Each estimate is compared with the baseline that uses the same sightings.
BASELINE_OF = {"filter": "persistence", "smoother": "interpolation"}
_DAY, _FEWEST_BLOCKS = 86_400.0, 10


def block_length(rows: Sightings) -> float:
    """For real ice: a day, or a tenth of a record that is shorter than ten.

    Single sightings would be too easy there, since another pass is often only minutes away.
    """
    return min(_DAY, float(np.ptp(rows.time[rows.seen])) / _FEWEST_BLOCKS) or _DAY


def pooled_rows(tracks: Trajectory) -> Sightings:
    """A row for every floe at every time, with the floes of later runs numbered on."""

    def flat(values: Array | None) -> Any:
        return None if values is None else values.swapaxes(0, 1).reshape(-1, *values.shape[3:])

    floes = tracks.n_runs * tracks.n_floes
    time, floe = tracks.time.repeat(floes), np.tile(np.arange(floes), len(tracks.time))
    spread = flat(tracks.position_spread)
    return Sightings(time, floe, flat(tracks.position), position_spread=spread)


def choose_hidden(
    rows: Sightings,
    share: float,
    rng: np.random.Generator,
    block: float = 0.0,
    keep: tuple[int, int] = (1, 0),
) -> Mask:
    """Which rows to hide: random blocks of time of random floes, or else single sightings.

    ``keep`` counts the blocks at the start and at the end of each track that are never hidden.
    """
    if check_number("hold_out", share) >= 1:
        raise FloeError(f"hold_out is the share of sightings to hide: under 1, not {share}.")
    seen = np.flatnonzero(rows.seen)
    blocks, which, counts = np.unique(
        _blocks_of(rows, block)[seen], return_inverse=True, return_counts=True
    )
    floe, place = blocks.real, np.arange(len(blocks))
    earlier = place - np.searchsorted(floe, floe)
    later = np.searchsorted(floe, floe, "right") - 1 - place
    free = rng.permutation(np.flatnonzero((earlier >= keep[0]) & (later >= keep[1])))
    if not len(free):
        raise FloeError(
            f"hold_out needs a floe that is seen at {sum(keep) + 1} times or more. Leave it out."
        )
    enough = np.searchsorted(np.cumsum(counts[free]), share * len(seen))
    hidden = np.zeros(len(rows), bool)
    hidden[seen] = np.isin(which, free[: enough + 1])
    return hidden


def _blocks_of(rows: Sightings, block: float) -> Complex:
    """Each row's floe and block of time, as one number that sorts by floe."""
    return rows.floe + 1j * (rows.time // block if block else rows.time)


def as_requests(rows: Sightings, hidden: Mask) -> Sightings:
    position = rows.position.copy()
    position[hidden] = np.nan
    return replace(rows, position=position)


def score_hidden(
    rows: Sightings,
    hidden: Mask,
    estimates: Mapping[str, Sightings],
    obs_noise: float | None,
    block: float = 0.0,
    shortest: Shortest = np.asarray,
) -> dict[str, Any]:
    """Mean distances from the hidden sightings, and the share that lie in the 90% regions.

    ``estimates`` are the "filter" and the "smoother" of a run that did not see them, each with a
    row for every one. The smoother and interpolation are scored where the floe was seen again.
    """
    wanted, kept = rows.select(hidden), rows.select(rows.seen & ~hidden)
    kept = kept.select(np.lexsort((kept.time, kept.floe)))
    noise = np.full(wanted.position.shape, obs_noise or np.nan)
    if wanted.position_spread is not None:
        noise = np.where(np.isnan(wanted.position_spread), noise, wanted.position_spread)
    in_gap = kept.time[brackets(kept.floe, kept.time, wanted.floe, wanted.time)[1]] > wanted.time
    scored = {"filter": np.ones_like(in_gap), "smoother": in_gap}
    baselines = {
        "persistence": persistence(kept, wanted, block, shortest),
        "interpolation": interpolation(kept, wanted, shortest),
    }

    def misses(position: Array, unit: Array | float = 1.0) -> Array:
        scaled = shortest(position - wanted.position) / unit
        return np.linalg.norm(scaled.reshape(len(wanted), -1), axis=1)

    error, coverage, region = {}, {}, REGION_90[wanted.position.ndim]
    for name, estimate in estimates.items():
        if not (which := scored[name]).any():
            continue
        at = np.searchsorted(estimate.time + 1j * estimate.floe, wanted.time + 1j * wanted.floe)
        position, spread = estimate.position[at], np.asarray(estimate.position_spread)[at]
        error[name] = misses(position)[which].mean()
        error[BASELINE_OF[name]] = misses(baselines[BASELINE_OF[name]])[which].mean()
        coverage[name] = np.mean(misses(position, np.hypot(spread, noise))[which] ** 2 <= region)
    return {
        "sightings": len(wanted),
        "in_gaps": int(in_gap.sum()),
        "block": block,
        "blocks": len(np.unique(_blocks_of(wanted, block))),
        "error": error,
        "coverage": coverage,
        "baselines_that_win": [
            BASELINE_OF[n] for n in coverage if not error[n] < error[BASELINE_OF[n]]
        ],
    }


def interpolation(kept: Sightings, wanted: Sightings, shortest: Shortest = np.asarray) -> Array:
    """The straight line between the sightings around each row. ``kept`` is in order of floe."""
    last, following = brackets(kept.floe, kept.time, wanted.floe, wanted.time)
    return _along_line(kept, last, following, wanted.time, 0.0, shortest)


def persistence(
    kept: Sightings, wanted: Sightings, span: float, shortest: Shortest = np.asarray
) -> Array:
    """Each floe's last position, moved on at its mean velocity over about ``span`` before.

    With a ``span`` of 0, that is its velocity between its last two sightings.
    """
    track = kept.floe, kept.time, wanted.floe
    last = brackets(*track, wanted.time)[0]
    earlier = brackets(*track, np.nextafter(kept.time[last] - 0.9 * span, -np.inf))[0]
    # Over a much shorter time, the sightings' errors would pass for speed.
    return _along_line(kept, last, earlier, wanted.time, span / 4, shortest)


def _along_line(
    rows: Sightings, first: Any, second: Any, time: Array, least: float, shortest: Shortest
) -> Array:
    """On the line through two rows, or at the first if they are under ``least`` apart in time."""
    took, start = rows.time[second] - rows.time[first], rows.position[first]
    share = (time - rows.time[first]) / np.where(np.abs(took) > least, took, np.inf)
    return start + (share * shortest(rows.position[second] - start).T).T
