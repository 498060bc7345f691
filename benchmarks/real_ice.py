"""``floe track`` on real ice, at its defaults, beside baselines and a plain Gaussian process.

    python benchmarks/real_ice.py satellite SEASON.csv ...   # the gap and cloud tests
    python benchmarks/real_ice.py contacts SEASON.csv ...    # what contacts add to them
    python benchmarks/real_ice.py hindcast BUOYS ...         # forecasts by lead time
    python benchmarks/real_ice.py regions BUOYS ...          # several files as one, and apart
    python benchmarks/real_ice.py spline FIXES.csv           # between fixes four hours apart
    python benchmarks/real_ice.py strain FIXES.csv           # beside the published strain rates
    python benchmarks/real_ice.py field                      # the field of a made-up flow
    python benchmarks/real_ice.py threads SEASON.csv         # wall time on one thread and on all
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
import pandas as pd
from peers import gaussian_process
from scipy.interpolate import CubicSpline

from filters import track
from filters.problems.hold_out import as_requests, interpolation, persistence
from filters.problems.innovations import REGION_90
from filters.problems.ragged import brackets
from floe_env import Trajectory, read_tracks, use_threads
from floe_env.ocean.projection import as_complex as as_vectors
from floe_env.report import Table
from floe_env.runtime.threads import thread_count

HOUR, DAY = 3600.0, 86400.0
SPLITS = (10, 11, 12)
POLYGONS = {
    "DN_1": "2019P124,2019P125,2019P102,2019P198",
    "DN_2": "2019P90,2019P91,2019P193,2019P196",
    "l_sites": "2019T65,2019T67,2019S94",
}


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


def hindcast(*files):
    rows = []
    for file in files:
        tracks = read_tracks(file)
        cases = {"none": replace(tracks.sightings(), wind=None)}
        if tracks.sightings().wind is not None:
            cases = {"measured": tracks.sightings()} | cases
        for wind, given in cases.items():
            given = Trajectory.of_sightings(given, tracks.n_floes, **tracks.labels())
            for lead in track(given, hindcast="1d,3d,7d").summary()["hindcast"]:
                errors = [f"{error / 1e3:.3g}" for error in lead["error"].values()]
                row = [Path(file).stem, wind, lead["lead"] / DAY, lead["forecasts"]]
                rows.append([*row, *[*errors, ""][:3], f"{lead['coverage']:.0%}"])
    methods = ["filter, km", "persistence", "wind regression"]
    return Table("", ["file", "wind", "lead, days", "forecasts", *methods, "inside 90%"], rows)


def regions(*files):
    """Every fifth day of each file is hidden, and found by the smoother."""
    tables = []
    for number, file in enumerate(files):
        tracks = read_tracks(file, crs="EPSG:3413")
        rows = tracks.sightings().select(tracks.sightings().seen)
        date = pd.Timestamp(tracks.start_date) + pd.to_timedelta(rows.time.round(), unit="s")
        found = {"date": date, "floe": 1000 * number + rows.floe, "x": rows.position[:, 0]}
        found |= {"y": rows.position[:, 1], "hidden": rows.time // DAY % 5 == 3, "file": number}
        tables.append(pd.DataFrame(found))

    def misses(table):
        given = table[["date", "floe"]].join(table[["x", "y"]].mask(table.hidden))
        tracks = read_tracks(given, crs="EPSG:3413")
        asked = tracks.sightings().select(~tracks.sightings().seen)
        truth = table[table.hidden].sort_values(["date", "floe"])
        at = estimates_at(tracks, tracks.sightings(), asked, smooth=True)[0]
        return truth.assign(miss=np.abs(at - truth.x - 1j * truth.y)).groupby("file").miss.mean()

    together = misses(pd.concat(tables, ignore_index=True))
    rows = [[Path(f).stem, misses(tables[k])[k], together[k]] for k, f in enumerate(files)]
    return Table("", ["file", "mean distance alone, m", "in one file"], rows)


def spline(file):
    """Each buoy's first fix in every fourth hour is kept, and those of the other hours hidden."""
    tracks = read_tracks(file)
    rows = tracks.sightings()
    rows = rows.select(np.sort(np.unique(rows.floe + 1j * (rows.time // HOUR), True)[1]))
    kept, truth = rows.time // HOUR % 4 == 0, as_vectors(rows.position)
    miss = np.abs(estimates_at(tracks, as_requests(rows, ~kept), rows, smooth=True)[0] - truth)
    theirs = np.empty(len(rows))
    for own in rows.floe == np.arange(tracks.n_floes)[:, None]:
        curve = CubicSpline(rows.time[own & kept], truth[own & kept], extrapolate=False)
        theirs[own] = np.abs(curve(rows.time[own]) - truth[own])
    between = ~kept & np.isfinite(theirs)
    cases = {"kept fixes": miss[kept], "between them": miss[between], "spline": theirs[between]}
    rows = [[name, e.mean(), np.sqrt(np.mean(e**2)), e.max()] for name, e in cases.items()]
    return Table("", ["distance, m", "mean", "RMS", "largest"], rows)


def strain(file):
    """The published series are ``strain_NAME.csv``, beside the fixes."""
    rows = []
    for name, corners in POLYGONS.items():
        theirs = pd.read_csv(Path(file).with_name(f"strain_{name}.csv"), parse_dates=["datetime"])
        theirs = theirs.set_index("datetime")[["divergence", "vorticity"]].dropna()
        ours, theirs = track(file, array=corners).strain.set_index("date").align(theirs, "inner")
        rows.append([name, len(ours)])
        for rate in ("divergence", "vorticity"):
            slope = np.polyfit(theirs[rate], ours[rate], 1)[0]
            rows[-1] += [f"{ours[rate].corr(theirs[rate]):.3f}", f"{slope:.3f}"]
    columns = ["divergence: correlation", "slope", "vorticity: correlation", "slope"]
    return Table("", ["polygon", "hours", *columns], rows)


def field():
    """Errors over the RMS speed or gradient: in all cells, and in the half with least spread."""
    found = {}
    for seed in range(10, 15):
        flow = made_up_ice.Eddies(np.random.default_rng(seed))
        grid = track(flow.sightings, cell="10km").field
        (truth, gradient), known = flow.on(grid), grid.u.notnull().values
        sure = (grid.u_spread < grid.u_spread.median()).values
        for name, true in truth.items():
            size = np.hypot(truth["u"], truth["v"]) if name in ("u", "v") else gradient
            error = grid[name].values - true
            inside = np.abs(error) < 1.645 * grid[f"{name}_spread"].values
            shares = [np.sqrt(np.mean(error[k] ** 2) / np.mean(size**2)) for k in (known, sure)]
            found.setdefault(name, []).append([*shares, inside[known].mean()])
    rows = [[name, *(f"{v:.1%}" for v in np.mean(each, axis=0))] for name, each in found.items()]
    return Table("", ["", "RMS error", "in the surer half", "inside the 90% interval"], rows)


def threads(file):
    track(file, smooth=True, until=4 * DAY)
    rows, found = [], []
    for count in sorted({1, thread_count()}):
        with use_threads(count):
            began = time.perf_counter()
            found.append(track(file, smooth=True).estimate.sightings().position)
            rows.append([count, time.perf_counter() - began, np.array_equal(found[0], found[-1])])
    return Table("", ["threads", "seconds", "the same bits"], rows)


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
    tests = {
        test.__name__: test
        for test in (satellite, contacts, hindcast, regions, spline, strain, field, threads, cost)
    }
    if len(sys.argv) < 2 or sys.argv[1] not in tests:
        sys.exit(__doc__)
    print(tests[sys.argv[1]](*sys.argv[2:]).markdown())
