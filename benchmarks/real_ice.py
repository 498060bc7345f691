"""The filter on real ice, at its defaults, beside baselines and a Gaussian process.

    python benchmarks/real_ice.py satellite SEASON.csv ...   # the gap and cloud tests
    python benchmarks/real_ice.py contacts SEASON.csv ...    # what contacts add to them
    python benchmarks/real_ice.py buoy BUOY.csv              # 24-hour hindcasts with the wind
    python benchmarks/real_ice.py cost                       # ten times the sightings

docs/real-ice-results.md describes the tests, and says where the data are from.
"""

import sys
import time
import tracemalloc
from dataclasses import replace
from pathlib import Path

import made_up_ice
import numpy as np
from peers import gaussian_process

from filters import track
from filters.drift.evidence import as_vectors
from filters.problems.hold_out import as_requests, interpolation, persistence
from filters.problems.innovations import REGION_90
from filters.problems.ragged import brackets
from floe_env import Trajectory, read_tracks
from floe_env.report import Table

DAY = 86400.0
SPLITS = (10, 11, 12)


def split(tracks, test, seed):
    """Hide a day of two in five of the floes that are seen on three days or more.

    Returns which rows are hidden, and each such floe's first hidden row.
    """
    rows, rng = tracks.sightings(), np.random.default_rng(seed)
    day = (np.datetime64(tracks.start_date) + rows.time.astype("m8[s]")).astype("M8[D]")
    hidden, scored = np.zeros(len(rows), bool), []
    by_floe = np.argsort(rows.floe, kind="stable")
    for own in np.split(by_floe, np.flatnonzero(np.diff(rows.floe[by_floe])) + 1):
        own = own[rows.seen[own]]
        days = np.unique(day[own])
        if len(days) >= 3 and rng.random() < 0.4:
            lost = own[day[own] == (rng.choice(days[1:-1]) if test == "gap" else days[-1])]
            hidden[lost] = True
            scored.append(lost[0])
    return hidden, np.array(scored)


def estimates_at(tracks, given, wanted, **options):
    """The filter's positions and variances at the ``wanted`` rows, from the rows ``given``."""
    tracks = Trajectory.of_sightings(given, tracks.n_floes, **tracks.labels())
    found = track(tracks, **options).estimate.sightings()
    found = found.select(
        np.searchsorted(found.time + 1j * found.floe, wanted.time + 1j * wanted.floe)
    )
    return as_vectors(found.position), found.position_spread[:, 0] ** 2


def in_track_order(rows):
    return rows.select(np.lexsort((rows.time, rows.floe)))


def trial(tracks, test, seed, *, peer=True, **options):
    """For each method, its misses at the scored rows, and whether each is in the 90% region."""
    rows, (hidden, scored) = tracks.sightings(), split(tracks, test, seed)
    wanted, kept, smooth = (
        rows.select(scored),
        in_track_order(rows.select(~hidden & rows.seen)),
        test == "gap",
    )
    baseline = interpolation(kept, wanted) if smooth else persistence(kept, wanted, DAY)
    found = {"baseline": (as_vectors(baseline), np.nan)}
    found["filter"] = estimates_at(
        tracks, as_requests(rows, hidden), wanted, smooth=smooth, **options
    )
    if peer:
        last = brackets(kept.floe, kept.time, wanted.floe, wanted.time)[0]
        known = kept.time, as_vectors(kept.position), kept.floe
        found["Gaussian process"] = gaussian_process.predict(*known, last, wanted.time, smooth)
    misses = {name: np.abs(at - as_vectors(wanted.position)) for name, (at, _) in found.items()}
    return {
        name: np.stack([miss, miss**2 <= REGION_90[2] * found[name][1]])
        for name, miss in misses.items()
    }


def satellite(*files):
    rows = []
    for file in files:
        tracks = read_tracks(file)
        for test in ("gap", "cloud"):
            trials = [trial(tracks, test, seed) for seed in SPLITS]
            pooled = {name: np.hstack([each[name] for each in trials]) for name in trials[0]}
            base = pooled.pop("baseline")[0]
            row = [Path(file).stem, test, len(base), f"{base.mean() / 1e3:.2f}"]
            for miss, inside in pooled.values():
                row += [f"{miss.mean() / base.mean():.3f}", f"{inside.mean():.0%}"]
            rows.append(row)
    columns = ["season", "test", "cases", "baseline, km", "filter", "inside 90%"]
    return Table("", [*columns, "Gaussian process", "inside 90%"], rows)


def contacts(*files):
    rows = []
    for file in files:
        points, sized = read_tracks(file, columns="area="), read_tracks(file, pixel_size=256.0)
        for test in ("gap", "cloud"):
            apart = trial(points, test, SPLITS[0], peer=False, scenario={"radius": 1.0})
            touching = trial(sized, test, SPLITS[0], peer=False)
            base, change = apart["baseline"][0].mean(), touching["filter"][0] - apart["filter"][0]
            scores = [f"{each['filter'][0].mean() / base:.3f}" for each in (apart, touching)]
            error = change.std() / np.sqrt(len(change))
            rows.append([Path(file).stem, test, *scores, f"{change.mean():+.0f} ± {error:.0f}"])
    return Table("", ["season", "test", "no contacts", "true sizes", "change of the miss, m"], rows)


def hindcasts(tracks, spin_up=1):
    """The misses of the filter and of persistence a day ahead, and which lie in the 90% region.

    Every six hours after the spin-up, the filter gets the fixes up to then and the wind for a day.
    """
    rows, found = tracks.sightings(), []
    for start in np.arange(rows.time[0] + spin_up * DAY, rows.time[-1] - DAY + 1, DAY / 4):
        given = rows.select(rows.time <= start + DAY)
        kept, wanted = (
            given.select(given.seen & (given.time <= start)),
            given.select(given.seen).select([-1]),
        )
        if abs(wanted.time[0] - kept.time[-1] - DAY) > DAY / 24:
            continue
        at, variance = estimates_at(tracks, as_requests(given, given.time > start), wanted)
        miss, base = np.abs(
            [at, as_vectors(persistence(kept, wanted, DAY / 0.9))] - as_vectors(wanted.position)
        )
        found.append([miss[0], base[0], miss[0] ** 2 <= REGION_90[2] * variance[0]])
    return np.transpose(found)


def buoy(file):
    tracks, rows = read_tracks(file), []
    calm = replace(tracks.sightings(), wind=None)
    without = Trajectory.of_sightings(calm, tracks.n_floes, **tracks.labels())
    for name, given in (("with its wind", tracks), ("without", without)):
        miss, base, inside = hindcasts(given)
        figures = [
            f"{miss.mean() / 1e3:.2f}",
            f"{base.mean() / 1e3:.2f}",
            f"{miss.mean() / base.mean():.2f}",
        ]
        rows.append([name, len(miss), *figures, f"{inside.mean():.0%}"])
    heads = ["", "hindcasts", "filter, km", "persistence, km", "ratio", "inside 90%"]
    return Table("", heads, rows)


def cost():
    rng, rows, first = np.random.default_rng(0), [], None
    track(made_up_ice.satellite(rng)[0], smooth=True)
    sizes = {
        "small": (1000, 20, 300e3),
        "ten times as long": (10_000, 200, 300e3),
        "ten times as wide": (10_000, 20, 950e3),
        "ten times as dense": (10_000, 20, 300e3),
    }
    for name, (floes, days, side) in sizes.items():
        table = made_up_ice.satellite(rng, floes, days, side=side)[0]
        tracemalloc.start()
        began = time.process_time()
        track(table, smooth=True)
        used = np.array(
            [len(table), time.process_time() - began, tracemalloc.get_traced_memory()[1]]
        )
        tracemalloc.stop()
        first = used if first is None else first
        rows.append([name, f"{len(table):,}", *(f"{ratio:.1f}" for ratio in used / first)])
    return Table("", ["record", "sightings", "× sightings", "× CPU time", "× memory"], rows)


if __name__ == "__main__":
    tests = {test.__name__: test for test in (satellite, contacts, buoy, cost)}
    if len(sys.argv) < 2 or sys.argv[1] not in tests:
        sys.exit(__doc__)
    print(tests[sys.argv[1]](*sys.argv[2:]).markdown())
