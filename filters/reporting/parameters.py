"""Estimated parameters, as figures and as a table."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from filters.ensemble.parameters.likelihood import Estimation
from filters.ensemble.parameters.priors import Prior, even_shares
from floe_env.physics.state import Array
from floe_env.report import Table

# The sightings constrain a parameter if they leave under this share of the prior's spread.
_NARROWED = 0.5
_EDGE = 0.02
_LISTED = 10


def describe(prior: Prior, values: Array) -> dict[str, Any]:
    """From (runs, analyses + 1, members) ``values``, which start as the prior's."""
    final, shares = values[:, -1], even_shares(1000)
    spread = np.interp(final, prior.value(shares), shares).std(ddof=1)
    return {
        "mean": final.mean(),
        "std": final.std(ddof=1),
        "interval": np.quantile(final, [0.025, 0.975]),
        "prior_std": values[:, 0].std(ddof=1),
        "per_run": final.mean(axis=1),
        "constrained": bool(spread < _NARROWED * shares.std()),
    }


def listed_collisions(
    runs: Sequence[Estimation], names: Sequence[str]
) -> list[dict[str, Any]] | None:
    if all(each.rebounds is None for each in runs):
        return None
    return [
        {
            "run": run,
            "time": rebound.time,
            "floes": [names[n] if n < len(names) else "boundary" for n in rebound.approach.pair],
            "restitution": rebound.kink.mean,
            "std": rebound.kink.spread,
        }
        for run, each in enumerate(runs)
        for rebound in each.rebounds or ()
    ]


def collision_table(summary: Mapping[str, Any]) -> Table:
    listed, runs = summary["collisions"], summary["runs"] > 1
    rows = [
        [row["run"]] * runs
        + [f"{row['time']:.6g}", " and ".join(row["floes"]), row["restitution"], row["std"]]
        for row in listed[:_LISTED]
    ]
    note = "Each is read from the motion before and after it."
    if len(listed) > _LISTED:
        note += f" --json lists all {len(listed):,}."
    columns = ["run"] * runs + ["time", "between", "restitution", "standard deviation"]
    return Table("Collisions", columns, rows, note)


def parameter_table(summary: Mapping[str, Any]) -> Table:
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
