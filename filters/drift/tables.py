"""The summary of an assimilation on real ice as tables for a reader."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from filters.drift.flow.scales import DAY, HOUR, KM, PARTS
from filters.problems.hold_out import RIVALS
from floe_env.report import Table

_LISTED = 8
_PART_NAMES = {"tides": "tides and inertial circles", "own": "a floe's own motion"}


def tables_of(summary: Mapping[str, Any]) -> list[Table]:
    tables = [_overview(summary), _scales(summary)]
    if summary["rejected"] or summary["jumps"]:
        tables.append(_gated(summary))
    return [*tables, _hold_out(summary["hold_out"])] if "hold_out" in summary else tables


def _overview(summary: Mapping[str, Any]) -> Table:
    rows: list[tuple[str, object]] = [
        (name, f"{summary[name]:,}") for name in ("floes", "sightings", "estimates")
    ]
    rows += [(name, summary[name]) for name in ("crs", "filter", "backend", "members", "seed")]
    rows.append(("smoothed", "yes" if summary["smooth"] else "no"))
    if wind := summary["wind_response"]:
        side = "right" if wind["turning"] >= 0 else "left"
        rows.append(("drift over wind", f"{wind['factor']:.2%} ± {wind['factor_std']:.2%}"))
        rows.append(
            ("turning", f"{abs(wind['turning']):.0f}° ± {wind['turning_std']:.0f}° to the {side}")
        )
    if summary["held_floes"]:
        rows.append(("floes held fast at some time", f"{summary['held_floes']:,}"))
    rows.append(("sightings refused", f"{summary['rejected_sightings']:,}"))
    rows.append(("jumps in tracks", f"{len(summary['jumps']):,}"))
    rows.append(("diverged", "yes" if summary["diverged"] else "no"))
    rows += [
        (name, summary[key]) for name, key in (("tracks", "out"), ("map", "plot")) if summary[key]
    ]
    return Table("Assimilation", ("quantity", "value"), rows, "\n".join(summary["notes"]))


def _scales(summary: Mapping[str, Any]) -> Table:
    scale = summary["scales"]
    rows: list[tuple[str, ...]] = [
        (
            _PART_NAMES.get(part, part),
            f"{scale[f'{part}_size'] * DAY / KM:.2g} km/day",
            _length(scale.get(f"{part}_length", 0)),
            _time(scale[f"{part}_memory"]),
        )
        for part in PARTS
    ]
    rows.append(("a sighting's own error", _length(scale["sighting_error"]), "", ""))
    if scale["image_shift"]:
        rows.append(
            ("an image's shift", *map(_length, (scale["image_shift"], scale["image_length"])), "")
        )
    note = (
        "Fitted to the sightings, starting from the Greenland Sea's. Few sightings change little."
    )
    return Table("The flow", ("part", "size", "length", "memory"), rows, note)


def _gated(summary: Mapping[str, Any]) -> Table:
    found = [("refused", row) for row in summary["rejected"]] + [
        ("jump", row) for row in summary["jumps"]
    ]
    found.sort(key=lambda pair: -(pair[1]["miss"] or 0))
    rows = [
        (row["floe"], row["date"] or row["time"], _length(row["miss"]), verdict)
        for verdict, row in found[:_LISTED]
    ]
    note = "A refused sighting is not used. "
    note += "After a jump, such as a wrong link, the track goes on from there."
    if len(found) > _LISTED:
        note += f" These are the largest of {len(found):,}; --json lists all."
    return Table("Gated sightings", ("floe", "date", "miss", "verdict"), rows, note)


def _hold_out(found: Mapping[str, Any]) -> Table:
    rows = []
    block = _time(found["block"])
    notes = [f"A second run was not shown {found['sightings']:,} sightings, {block} at a time."]
    for ours, count in (("filter", found["sightings"]), ("smoother", found["in_gaps"])):
        if ours in found["error"]:
            theirs = RIVALS[ours]
            rows.append(
                (
                    ours,
                    f"{count:,}",
                    _length(found["error"][ours]),
                    f"{found['coverage'][ours]:.0%}",
                )
            )
            rows.append((theirs, f"{count:,}", _length(found["error"][theirs]), ""))
            if theirs in found["baselines_that_win"]:
                notes.append(f"Plain {theirs} does better than the {ours} on these tracks.")
    columns = ("estimate", "sightings", "mean distance", "inside the 90% region")
    return Table("Hidden sightings", columns, rows, " ".join(notes))


def _length(metres: float | None) -> str:
    if not metres:
        return ""
    return f"{metres:.3g} m" if metres < 999 else f"{float(f'{metres / KM:.3g}'):,g} km"


def _time(seconds: float) -> str:
    return f"{seconds / HOUR:.2g} hours" if seconds < 2 * DAY else f"{seconds / DAY:.0f} days"
