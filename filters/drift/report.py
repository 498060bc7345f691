"""What ``track`` returns, and its tables for a reader."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from filters.drift.covariance import DAY, KM, PARTS
from filters.drift.estimation import Estimates
from filters.drift.evidence import as_pairs
from filters.drift.field import DriftField
from filters.problems.innovations import REGION_90, lost_at
from filters.problems.options import one_blas_thread
from filters.reporting.report import Assimilation
from filters.reporting.tables import duration_text, hold_out_table, length_text, listing
from floe_env.errors import FloeError
from floe_env.files.period import Moment, bounds_of, date_after
from floe_env.ocean.projection import as_complex
from floe_env.physics.trajectory import Sightings, Trajectory
from floe_env.report import Table, counted, json_ready
from floe_env.runtime.arrays import Array, Mask

METHOD = "Gaussian process (kriging)"
# The filter is lost if it refuses or doubts this share of the sightings that it could predict.
_LOST_SHARE, _FEWEST_TO_JUDGE = 0.25, 20
_DAYS_IN_A_MEAN, _NAMED = 12, 5
_FILES = {"out": "tracks", "plot": "map", "field": "field", "field_plot": "maps of the field"}
_FILES["strain"] = "strain rates"
_PART_NAMES = {"tides": "tides and inertial circles", "own": "a floe's own motion"}


@dataclass(frozen=True, eq=False, kw_only=True)
class IceAssimilation(Assimilation):
    """An ``Assimilation`` whose tracks are rows: see ``Trajectory.sightings``.

    Attributes:
        innovations: (sightings, 2), in the order of ``observations.sightings()``.
        refused: The sightings that the gate rejected as outliers.
        field: The drift field as an ``xarray.Dataset``, where one was asked for.
        strain: The area and the strain rates of an ``array``, as a ``pandas.DataFrame``.
    """

    refused: Sightings
    findings: dict[str, Any]
    estimates: Estimates = dataclasses.field(repr=False)
    other_regions: Sequence[Estimates] = dataclasses.field(default=(), repr=False)
    field: Any = dataclasses.field(default=None, repr=False)
    strain: Any = dataclasses.field(default=None, repr=False)

    def flow(self, points: ArrayLike, time: Moment | None = None) -> Array:
        """The velocity of the ice at (..., 2) points, in m/s along x and y, from all sightings.

        It is the mean over the day around ``time``, which is a date or a time of the tracks.
        Without one, it is the mean of twelve days spread through the record. It is NaN where no
        floe was near at that time.
        """
        return self._daily_flow(points, time)[0]

    def flow_spread(self, points: ArrayLike, time: Moment | None = None) -> Array:
        """The standard deviation of ``flow``. Without a time, it is that of a usual day."""
        return self._daily_flow(points, time)[1]

    def summary(self) -> dict[str, Any]:
        no_truth = {"rmse": None, "pcc": None}
        return json_ready(self.settings | no_truth | self.findings | self._health())

    def tables(self) -> list[Table]:
        summary = self.summary()
        tables = [_overview(summary), _scales_table(summary)]
        if len(summary["regions"]) > 1:
            tables.append(_regions_table(summary["regions"]))
        if summary["rejected"] or summary["jumps"]:
            tables.append(_gated_table(summary))
        if "hold_out" in summary:
            tables.append(hold_out_table(summary["hold_out"], length_text))
        if "hindcast" in summary:
            tables.append(_hindcast_table(summary["hindcast"]))
        return tables

    @cached_property
    def _daily(self) -> DriftField:
        return DriftField([self.estimates, *self.other_regions], DAY)

    def _daily_flow(self, points: ArrayLike, time: Moment | None) -> tuple[Array, Array]:
        places = np.array(points, dtype=np.float64)
        if places.shape[-1:] != (2,) or not np.isfinite(places).all():
            raise FloeError("flow takes finite points with a last axis of 2: x and y, in metres.")
        if time is None:
            shares = (np.arange(_DAYS_IN_A_MEAN) + 0.5) / _DAYS_IN_A_MEAN
            times = np.quantile(self.observations.sightings().time, shares, method="nearest")
        else:
            times = np.array([np.mean(bounds_of("time", time, self.filtered.start_date))])
        with one_blas_thread():
            days = [self._daily.at(as_complex(places).ravel(), each) for each in times]
        mean, variance = np.array([(day.mean[0], day.variance[0]) for day in days]).swapaxes(0, 1)
        known = np.isfinite(mean).sum(axis=0)
        share = 1 / np.where(known, known, np.nan)
        spread = np.sqrt(np.nansum(variance.real, axis=0) * share).repeat(2)
        flow = as_pairs(np.nansum(mean, axis=0) * share)
        return flow.reshape(places.shape), spread.reshape(places.shape)


def joined(parts: Sequence[Sightings]) -> Sightings:
    """The rows of several regions as one run's."""
    names = parts[0].columns()
    return Sightings(
        **{n: np.concatenate([p.columns()[n] for p in parts]) for n in names}
    ).ordered()


def gather(
    regions: Sequence[Estimates],
    tracks: Trajectory,
    settings: dict[str, Any],
    hold_out: dict[str, Any] | None,
) -> IceAssimilation:
    """``tracks`` are the observations, and lend their labels to the estimates."""
    assumed_fast = _landfast_forecasts(regions, tracks)
    settings = settings | {"notes": [*settings["notes"], *_notes(regions, assumed_fast)]}
    used = {name: value for name, value in settings.items() if value is not None}
    labels = tracks.labels() | {"attributes": json_ready(used)}

    def tracks_of(parts: Sequence[Sightings]) -> Trajectory:
        return Trajectory.of_sightings(joined(parts), tracks.n_floes, **labels)

    def of_all(name: str, part: str = "evidence") -> Any:
        return np.concatenate([getattr(getattr(r.filtered, part), name) for r in regions])

    filtered = tracks_of([region.rows(False) for region in regions])
    time, floe, accepted, landfast = map(of_all, ("time", "floe", "accepted", "landfast"))
    miss, expected = of_all("miss", "verdicts"), of_all("expected", "verdicts")
    innovations = miss / np.nan_to_num(expected, nan=1.0)
    judged = np.isfinite(innovations)
    far = np.concatenate([region.filtered.verdicts.doubted() for region in regions])
    lost = lost_at(time, judged, far, _LOST_SHARE) if judged.sum() >= _FEWEST_TO_JUDGE else None
    inside = np.abs(innovations[judged]) ** 2 <= REGION_90[2]
    order, frozen = np.lexsort((floe, time)), of_all("frozen")
    # A track's first sightings are refused by how far the first good one lay from them.
    sound = np.flatnonzero(accepted)
    opener = sound[np.diff(floe[sound], prepend=-1) != 0]
    opens = np.zeros(tracks.n_floes, int)
    opens[floe[opener]] = opener
    rank = np.arange(len(time)) - opens[floe]
    distance = np.abs(np.where(rank < 0, miss[opens[floe]], miss))

    def listed(which: Mask) -> list[dict[str, Any]]:
        """Some sightings, in order of time, each with its distance from where it was expected."""
        return [
            {
                "floe": _name_of(tracks, floe[row]),
                "time": time[row],
                "date": tracks.start_date and date_after(tracks.start_date, round(time[row])),
                "miss": distance[row],
                "frozen": frozen[row],
            }
            for row in order[which[order]]
        ]

    described = [_region(region) for region in regions]
    findings = {
        "sightings": len(time),
        "estimates": len(filtered.sightings()),
        "scales": described[0]["scales"],
        "wind_response": described[0]["wind_response"],
        "regions": described,
        "contacts": _contacts(regions),
        "innovations": {"count": len(inside), "within_90": inside.mean() if len(inside) else None},
        "held_floes": len(np.unique(floe[landfast])),
        "landfast_forecasts": assumed_fast,
        "rejected_sightings": np.count_nonzero(~accepted),
        "rejected": listed(~accepted),
        "jumps": listed(accepted & far & ~landfast & (rank > 0)),
    }
    seen = [(region.problem.seen, region.filtered.evidence.accepted) for region in regions]
    return IceAssimilation(
        settings=settings,
        filtered=filtered,
        smoothed=tracks_of([region.rows(True) for region in regions]) if used["smooth"] else None,
        observations=tracks_of([rows for rows, _ in seen]),
        truth=None,
        innovations=as_pairs(innovations[order]),
        scores={},
        errors={},
        rank_histogram=None,
        restitution=None,
        blown_up=np.array([max(region.blown_up for region in regions)]),
        lost_at=[lost],
        hold_out=hold_out,
        refused=joined([rows.select(~passed) for rows, passed in seen]),
        findings=findings,
        estimates=regions[0],
        other_regions=regions[1:],
    )


def _name_of(tracks: Trajectory, floe: int) -> str | int:
    return int(floe) if tracks.names is None else tracks.names[floe]


def _landfast_forecasts(regions: Sequence[Estimates], tracks: Trajectory) -> list[str | int]:
    """The floes that are taken to stay where they are after their last sighting."""
    floes: list[int] = []
    for region in regions:
        timeline, evidence = region.problem.timeline, region.filtered.evidence
        last_seen = evidence.time[evidence.starts[timeline.floe + 1] - 1]
        ahead = region.best.found["landfast"] & (timeline.time > last_seen)
        floes += np.unique(timeline.floe[ahead]).tolist()
    return [_name_of(tracks, floe) for floe in floes]


def _notes(regions: Sequence[Estimates], assumed_fast: Sequence[object]) -> list[str]:
    """What a user should know of the rows that are written."""
    notes, smooth = [], regions[0].smoothed is not None
    if blank := sum(np.count_nonzero(~region.rows(True).seen) for region in regions):
        cause = "never seen" if smooth else "not yet seen; --smooth reaches back from a sighting"
        notes.append(f"Left {counted(blank, 'request')} blank, since the floe was {cause}.")
    problems = [region.problem for region in regions]
    if any(p.timeline.time[-1] > p.seen.time.max() and not p.forcing.has_wind for p in problems):
        notes.append(
            "With no wind given, a forecast past the last sighting is often little better "
            "than keeping each floe's velocity. --wind helps."
        )
    if assumed_fast:
        names = ", ".join(map(str, assumed_fast[:_NAMED])) + ", …" * (len(assumed_fast) > _NAMED)
        notes.append(
            f"The forecast assumes that {counted(len(assumed_fast), 'floe')} will stay fast to the "
            f"coast or aground, as when last seen: {names}. It cannot foresee a break-out."
        )
    return notes


def _contacts(regions: Sequence[Estimates]) -> dict[str, float] | None:
    """How far the ensemble moved the estimates, in metres, if one was run."""
    if all(region.moved_by_contacts is None for region in regions):
        return None
    moved = np.concatenate(
        [
            np.zeros(len(r.rows(True))) if r.moved_by_contacts is None else r.moved_by_contacts
            for r in regions
        ]
    )
    return {"mean_shift": moved.mean(), "largest_shift": moved.max()}


def _region(region: Estimates) -> dict[str, Any]:
    seen, projection = region.problem.seen, region.problem.scenario.projection
    assert projection is not None
    lon, lat = projection.to_degrees(np.median(seen.position, axis=0))
    return {
        "lon": lon,
        "lat": lat,
        "floes": len(np.unique(seen.floe)),
        "sightings": len(seen),
        "scales": region.scales.summary(),
        "wind_response": _wind_factor(region),
    }


def _wind_factor(region: Estimates) -> dict[str, float] | None:
    """The factor and the degrees to the right of the wind, with their standard deviations."""
    prior, (factor, variance) = region.problem.free_drift, region.best.wind
    if prior is None:
        return None
    return {
        "factor": abs(factor),
        "factor_std": np.sqrt(variance),
        "turning": -np.angle(factor, deg=True),
        "turning_std": np.degrees(np.arctan2(np.sqrt(variance), abs(factor))),
        "free_drift_factor": abs(prior),
        "free_drift_turning": -np.angle(prior, deg=True),
    }


def _overview(summary: Mapping[str, Any]) -> Table:
    rows: list[tuple[str, object]] = [("method", summary["method"])]
    counts = {"floes": "floes", "sightings": "sightings", "estimates": "rows estimated"}
    rows += [(label, f"{summary[key]:,}") for key, label in counts.items()]
    rows += [("projection", summary["crs"]), ("smoothed", "yes" if summary["smooth"] else "no")]
    if moved := summary["contacts"]:
        ensemble = "{filter}, {members} members on {backend}, seed {seed}".format_map(summary)
        mean, most = (length_text(round(moved[key], 1)) or "0 m" for key in moved)
        rows.append(("ensemble for contacts", ensemble))
        rows.append(("contacts moved the estimates", f"{mean} on average, {most} at most"))
    if wind := summary["wind_response"]:
        side = "right" if wind["turning"] >= 0 else "left"
        angle = f"{abs(wind['turning']):.0f}° ± {wind['turning_std']:.0f}° to the {side}"
        rows.append(("wind factor", f"{wind['factor']:.2%} ± {wind['factor_std']:.2%}"))
        rows.append(("turning angle", angle))
    if summary["held_floes"]:
        rows.append(("floes landfast at some time", f"{summary['held_floes']:,}"))
    rows.append(("outliers rejected", f"{summary['rejected_sightings']:,}"))
    rows.append(("jumps in tracks", f"{len(summary['jumps']):,}"))
    rows.append(("diverged", "yes" if summary["diverged"] else "no"))
    if grid := summary.get("grid"):
        cells = f"{grid['x']:,} by {grid['y']:,} cells of {length_text(grid['cell'])}"
        rows.append(("grid", f"{cells}, at {grid['time']:,} times"))
    if array := summary.get("array"):
        step = duration_text(array["step"])
        rows.append(
            ("array", f"{len(array['corners'])} corners, {array['times']:,} times {step} apart")
        )
        rates = ", ".join(f"{name} {rate:.2g}" for name, rate in array["rms"].items() if rate)
        rows.append(("its RMS rates, 1/s", rates))
    rows += [(label, summary[key]) for key, label in _FILES.items() if summary[key]]
    return Table("Tracking", ("quantity", "value"), rows, "\n".join(summary["notes"]))


def _scales_table(summary: Mapping[str, Any]) -> Table:
    scale = summary["scales"]
    rows: list[tuple[str, ...]] = [
        (
            _PART_NAMES.get(part, part),
            _speed_text(scale[f"{part}_size"]),
            length_text(scale.get(f"{part}_length", 0)),
            duration_text(scale[f"{part}_memory"]),
        )
        for part in PARTS
    ]
    rows.append(("a sighting's own error", length_text(scale["sighting_error"]), "", ""))
    if scale["image_shift"]:
        shift = map(length_text, (scale["image_shift"], scale["image_length"]))
        rows.append(("an image's shift", *shift, ""))
    note = "Fitted to the sightings. With few of them, these stay near the Greenland Sea's values."
    if len(summary["regions"]) > 1:
        note += " These, and the wind factor above, are those of the first region."
    columns = ("part", "standard deviation", "length scale", "time scale")
    return Table("The Gaussian process", columns, rows, note)


def _regions_table(regions: Sequence[Mapping[str, Any]]) -> Table:
    rows = [
        (
            f"{region['lon']:.1f}°E {region['lat']:.1f}°N",
            f"{region['floes']:,}",
            f"{region['sightings']:,}",
            _speed_text(np.linalg.norm([region["scales"][f"{part}_size"] for part in PARTS])),
            length_text(region["scales"]["sighting_error"]),
            region["wind_response"] and f"{region['wind_response']['factor']:.2%}",
        )
        for region in regions
    ]
    columns = ("middle", "floes", "sightings", "all parts", "sighting's error", "wind factor")
    return listing("Regions", columns, rows, "Each is fitted and estimated on its own.")


def _gated_table(summary: Mapping[str, Any]) -> Table:
    found = [
        ("frozen receiver" if row["frozen"] else "rejected", row) for row in summary["rejected"]
    ]
    found += [("jump", row) for row in summary["jumps"]]
    found.sort(key=lambda pair: -(pair[1]["miss"] or 0))
    rows = [
        (row["floe"], row["date"] or row["time"], length_text(row["miss"]), verdict)
        for verdict, row in found
    ]
    note = "A rejected sighting is not used, nor a fix that a frozen receiver repeated. "
    note += "After a jump, such as a wrong link, the track goes on from there."
    return listing("Outliers and jumps", ("floe", "date", "innovation", "verdict"), rows, note)


def _hindcast_table(leads: Sequence[Mapping[str, Any]]) -> Table:
    methods = next((list(lead["error"]) for lead in leads if lead["error"]), ["filter"])
    rows, notes = [], ["Mean distances of forecasts from the past alone, with no contacts."]
    if "wind_regression" in methods:
        notes.append("The wind ahead is the one that was given.")
    for lead in leads:
        time, inside = duration_text(lead["lead"]), lead["coverage"]
        errors = [length_text(lead["error"].get(name)) for name in methods]
        rows.append(
            (time, f"{lead['forecasts']:,}", *errors, "" if inside is None else f"{inside:.0%}")
        )
        if not lead["forecasts"]:
            notes.append(f"No floe with a past is seen again {time} later.")
        if winners := " and ".join(lead["baselines_that_win"]).replace("_", " "):
            notes.append(f"At {time}, the filter does no better than plain {winners}.")
    names = [name.replace("_", " ") for name in methods]
    return Table(
        "Hindcasts", ("lead", "forecasts", *names, "inside the 90% region"), rows, " ".join(notes)
    )


def _speed_text(speed: Any) -> str:
    return f"{float(f'{speed * DAY / KM:.2g}'):g} km/day"
