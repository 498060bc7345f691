"""An assimilation's summary as tables for a reader."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from filters.problems.hold_out import BASELINE_OF
from filters.problems.priors import Prior
from floe_env.physics.scores import Estimate
from floe_env.physics.state import Array
from floe_env.report import Table

FILTER_NAMES = {"enkf": "EnKF", "etkf": "ETKF"}
LABELS = {
    "filter": "filter",
    "smoother": "smoother",
    "kalman": "constant-velocity Kalman",
    "free_run": "free run",
}
_LISTED = 10
_FEW_BLOCKS = 10
# An estimate in this share of its prior, at either end, lies at its edge.
_EDGE = 0.02
_COLUMNS = {
    "rmse": "RMSE",
    "pcc": "PCC",
    "rmse_hidden": "RMSE, hidden floes",
    "rmse_outlook": "RMSE, free forecast",
    "innovation_rms": "innovation RMS",
}


_SETTINGS = {
    "every": "steps between observations",
    "missing": "share of floes hidden",
    "obs_noise": "observation noise",
    "localisation": "localisation half-width",
}


def tables_of(summary: Mapping[str, Any], scores: Mapping[str, Array], axes: int) -> list[Table]:
    tables = [_settings(summary, axes), _skill(summary, scores), _diagnostics(summary, scores)]
    if "hold_out" in summary:
        tables.append(hold_out_table(summary["hold_out"]))
    if summary["rejected"]:
        tables.append(_rejected(summary))
    if summary.get("collisions"):
        tables.append(_collisions(summary))
    return [*tables, _parameters(summary)] if "priors" in summary else tables


def _settings(summary: Mapping[str, Any], axes: int) -> Table:
    names = ["filter", "backend", "checkpoint", "floes", "members", "runs", "steps", "every"]
    names += ["start", "missing", "observation_times", "model_noise", "obs_noise", "contact_noise"]
    names += ["localisation", "inflation", "seed"]
    rows = []
    for name in names:
        value = summary.get(name)
        if name == "obs_noise" and value is None:
            value = "stated in each row"
        elif name in summary["chosen_from_data"]:
            value = f"{value:g} (chosen from the data)"
        elif name == "missing" and summary.get("cloud"):
            value = f"{value:g}, in one patch"
        elif name == "localisation" and axes == 1 and value != "off":
            value = f"{value:g} floes"
        if value is not None and (value or name != "contact_noise"):
            rows.append((_SETTINGS.get(name, name.replace("_", " ")), value))
    return Table("Assimilation", ("setting", "value"), rows, " ".join(summary.get("notes", ())))


def _skill(summary: Mapping[str, Any], scores: Mapping[str, Array]) -> Table:
    columns = [name for name in _COLUMNS if name in scores]
    if "rmse" in columns:
        columns.remove("innovation_rms")
    rows = []
    for name, label in LABELS.items():
        found = [scores.get(key if name == "filter" else f"{name}_{key}") for key in columns]
        if any(values is not None for values in found):
            rows.append((label, *(v if v is None else str(Estimate.of(v)) for v in found)))
    note = f"After a spin-up of {summary['spin_up']} steps. " if summary["spin_up"] else ""
    note += "Means over runs with a 95% interval. " if summary["runs"] > 1 else ""
    note += "The free run is the same ensemble without observations." * bool(summary["baselines"])
    if summary.get("truth"):
        note += " The filter knows the true scenario and forcing, so real data will score worse."
    if broken := np.sum(scores.get("free_run_blown_up_members", 0)):
        note += f" {broken:.0f} of its members blew up."
    return Table("Skill", ("estimate", *(_COLUMNS[name] for name in columns)), rows, note.strip())


def _diagnostics(summary: Mapping[str, Any], scores: Mapping[str, Array]) -> Table:
    def mean(name: str) -> str:
        return str(Estimate.of(scores[name]))

    rows: list[tuple[str, object, str]] = []
    if "rmse" in scores:
        ranks = " ".join(f"{share:.2f}" for share in summary["rank_histogram"])
        rows += [
            ("RMSE of the forecast", mean("rmse_forecast"), ""),
            ("RMSE of the analysis", mean("rmse_analysis"), ""),
            ("CRPS", mean("crps"), ""),
            ("spread over error", summary["spread_over_error"], "1"),
            ("rank histogram", ranks, "all 1"),
        ]
    rows += [
        ("innovation mean", mean("innovation_mean"), "0"),
        ("innovation RMS over expected", mean("innovation_ratio"), "1"),
        ("innovation χ² per value", mean("innovation_chi_square"), "1"),
        ("share of innovations within 2σ", mean("innovation_within_2_sigma"), "0.95"),
        ("mean inflation", mean("mean_inflation"), ""),
        ("share of the model noise used", mean("mean_noise_share"), ""),
    ]
    if summary["mean_surrogate_noise"]:
        rows.append(("model noise added for the surrogate", mean("mean_surrogate_noise"), ""))
    rows += [
        ("outliers rejected", summary["rejected_sightings"], "0"),
        ("members blown up", summary["blown_up_members"], "0"),
        ("diverged", "yes" if summary["diverged"] else "no", "no"),
    ]
    return Table("Diagnostics", ("diagnostic", "value", "ideal"), rows)


def _rejected(summary: Mapping[str, Any]) -> Table:
    names = ["run"] * (summary["runs"] > 1) + ["floe", "time", "deviations"]
    rows = [[f"{r[n]:.10g}" if n == "time" else r[n] for n in names] for r in summary["rejected"]]
    note = (
        "Each lay this many standard deviations from its forecast, and no later one confirmed it."
    )
    return listing("Outliers rejected", names, rows, note)


def _collisions(summary: Mapping[str, Any]) -> Table:
    listed, runs = summary["collisions"], summary["runs"] > 1
    rows = [
        [row["run"]] * runs
        + [f"{row['time']:.6g}", " and ".join(row["floes"]), row["restitution"], row["std"]]
        for row in listed
    ]
    note = "Each is read from the motion before and after it."
    columns = ["run"] * runs + ["time", "between", "restitution", "standard deviation"]
    return listing("Collisions", columns, rows, note)


def _parameters(summary: Mapping[str, Any]) -> Table:
    rows: list[tuple[object, ...]] = []
    notes = []
    for name, bounds in summary["priors"].items():
        found, label = summary[name], name.replace("_", " ")
        interval, prior = (f"{low:.3g} to {high:.3g}" for low, high in (found["interval"], bounds))
        if not found["constrained"]:
            rows.append((label, "not constrained", None, None, prior))
            notes.append(f"The sightings say too little of the {label} to narrow its prior.")
            continue
        rows.append((label, found["mean"], found["std"], interval, prior))
        low, high = Prior(name, *bounds).value([_EDGE, 1 - _EDGE])
        at_low, at_high = found["mean"] < low, found["mean"] > high
        if (at_low and bounds[0] > 0) or (at_high and (name, bounds[1]) != ("restitution", 1)):
            notes.append(f"The {label} lies at the edge of its prior, and may lie beyond it.")
    columns = ("parameter", "estimate", "standard deviation", "95% interval", "prior")
    return Table("Parameters", columns, rows, " ".join(notes))


def hold_out_table(found: Mapping[str, Any], length: Callable[[float], object] = float) -> Table:
    """What ``score_hidden`` found, with ``length`` to write a distance."""
    rows, notes = [], [f"A second run was not shown {found['sightings']:,} of the sightings"]
    notes[0] += f", {duration_text(found['block'])} at a time." if found["block"] else "."
    if found["blocks"] < _FEW_BLOCKS:
        notes.append(f"So few gaps ({found['blocks']}) give rough scores. Compare other seeds.")
    for ours, covered in found["coverage"].items():
        theirs, count = (
            BASELINE_OF[ours],
            f"{found['sightings' if ours == 'filter' else 'in_gaps']:,}",
        )
        uses = "earlier" if ours == "filter" else "earlier and later"
        rows.append((ours, uses, count, length(found["error"][ours]), f"{covered:.0%}"))
        rows.append((theirs, uses, count, length(found["error"][theirs]), ""))
        if theirs in found["baselines_that_win"]:
            notes.append(f"Plain {theirs} does better than the {ours} on these tracks.")
    columns = ("estimate", "sightings used", "scored", "mean distance", "inside the 90% region")
    return Table("Held-out sightings", columns, rows, " ".join(notes))


def listing(
    title: str, columns: Sequence[str], rows: Sequence[Sequence[object]], note: str
) -> Table:
    """The first few of a list that the summary has in full."""
    if len(rows) > _LISTED:
        note += f" --json lists all {len(rows):,}."
    return Table(title, columns, rows[:_LISTED], note)


def length_text(metres: float | None) -> str:
    if not metres:
        return ""
    return f"{metres:.3g} m" if metres < 999 else f"{float(f'{metres / 1e3:.3g}'):,g} km"


def duration_text(seconds: float) -> str:
    hours = seconds / 3600
    return f"{hours:.2g} hours" if hours < 48 else f"{hours / 24:.0f} days"
