"""What ``assimilate`` returns on real ice."""

from __future__ import annotations

from dataclasses import dataclass, field
from datetime import datetime, timedelta
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from filters.drift.cycle import Pass
from filters.drift.estimation import Estimates
from filters.drift.flow.fitting import REGION_90
from filters.drift.flow.gate import doubted
from filters.drift.flow_field import flow_field
from filters.drift.tables import tables_of
from filters.drift.vectors import as_pairs
from filters.reporting.report import Assimilation
from floe_env.physics.sightings import Sightings
from floe_env.physics.state import Array
from floe_env.physics.trajectory import Trajectory
from floe_env.report import Table, json_ready

# The filter is lost if it refuses or doubts this share of the sightings that it could predict.
_LOST_SHARE, _FEWEST_TO_JUDGE = 0.25, 20


@dataclass(frozen=True, eq=False, kw_only=True)
class IceAssimilation(Assimilation):
    """An ``Assimilation`` whose tracks are rows: see ``Trajectory.sightings``.

    Attributes:
        innovations: (sightings, 2), in the order of ``observations.sightings()``.
        refused: The sightings that the gate left out.
    """

    refused: Sightings
    findings: dict[str, Any]
    estimates: Estimates = field(repr=False)

    def flow(self, points: ArrayLike, time: float | None = None) -> Array:
        """The velocity of the ice at (..., 2) points, in m/s along x and y, from all sightings.

        It is the mean over the day around ``time``, or without one over twelve days spread through
        the record. It is NaN far from every sighting.
        """
        return flow_field(self.estimates, points, time)

    def summary(self) -> dict[str, Any]:
        health = {"diverged": self.diverged, "blown_up_members": self.blown_up.sum()}
        held_out = {} if self.hold_out is None else {"hold_out": self.hold_out}
        return json_ready(
            self.settings | {"rmse": None, "pcc": None} | self.findings | held_out | health
        )

    def tables(self) -> list[Table]:
        return tables_of(self.summary())


def gather(
    estimates: Estimates,
    tracks: Trajectory,
    settings: dict[str, Any],
    hold_out: dict[str, Any] | None,
) -> IceAssimilation:
    """``tracks`` are the observations, and lend their labels to the estimates."""
    problem, verdicts = estimates.problem, estimates.filtered.verdicts
    provenance = json_ready({name: value for name, value in settings.items() if name != "notes"})
    labels = tracks.labels() | {"attributes": provenance | {"notes": settings["notes"]}}

    def tracks_of(rows: Sightings) -> Trajectory:
        return Trajectory.of_sightings(rows, tracks.n_floes, **labels)

    evidence, smoothed = estimates.filtered.evidence, estimates.smoothed
    innovations = verdicts.miss / np.nan_to_num(verdicts.expected, nan=1.0)
    judged, far = np.isfinite(innovations), doubted(verdicts)
    lost = judged.sum() >= _FEWEST_TO_JUDGE and far.sum() > _LOST_SHARE * judged.sum()
    inside = np.abs(innovations[judged]) ** 2 <= REGION_90
    findings = {
        "sightings": len(evidence.time),
        "estimates": len(problem.timeline.time),
        "scales": estimates.scales.summary(),
        "wind_response": _wind_response(estimates),
        "innovations": {"count": len(inside), "within_90": inside.mean() if len(inside) else None},
        "held_floes": len(np.unique(evidence.floe[evidence.held])),
        "rejected_sightings": np.count_nonzero(~evidence.trusted),
        "rejected": _listed(estimates, tracks, ~evidence.trusted),
        "jumps": _listed(estimates, tracks, evidence.trusted & far & ~evidence.held),
    }
    return IceAssimilation(
        settings=settings,
        filtered=tracks_of(_rows(estimates, estimates.filtered)),
        smoothed=None if smoothed is None else tracks_of(_rows(estimates, smoothed)),
        observations=tracks_of(problem.seen.ordered()),
        truth=None,
        innovations=as_pairs(innovations[evidence.by_rank]),
        scores={},
        errors={},
        rank_histogram=None,
        restitution=None,
        blown_up=np.array([estimates.blown_up]),
        lost_at=[float(evidence.time[far].min()) if lost else None],
        hold_out=hold_out,
        refused=problem.seen.select(~evidence.trusted).ordered(),
        findings=findings,
        estimates=estimates,
    )


def _rows(estimates: Estimates, each: Pass) -> Sightings:
    timeline, found = estimates.problem.timeline, each.found
    blank = np.where(found["anchor"] < 0, np.nan, 1.0)[:, None] * np.ones(2)
    return Sightings(
        timeline.time,
        timeline.floe,
        blank * as_pairs(found["position"]),
        blank * as_pairs(each.velocity),
        position_spread=blank * np.sqrt(found["variance"])[:, None],
        velocity_spread=blank * np.sqrt(found["flow_variance"])[:, None],
    )


def _wind_response(estimates: Estimates) -> dict[str, float] | None:
    """The factor and the degrees to the right of the wind, with their standard deviations."""
    prior, (response, variance) = estimates.problem.free_drift, estimates.best.response
    if prior is None:
        return None
    return {
        "factor": abs(response),
        "factor_std": np.sqrt(variance),
        "turning": -np.angle(response, deg=True),
        "turning_std": np.degrees(np.arctan2(np.sqrt(variance), abs(response))),
        "free_drift_factor": abs(prior),
        "free_drift_turning": -np.angle(prior, deg=True),
    }


def _listed(estimates: Estimates, tracks: Trajectory, which: Any) -> list[dict[str, Any]]:
    """Some sightings, in order of time, each with its distance from where it was expected."""
    evidence, miss = estimates.filtered.evidence, np.abs(estimates.filtered.verdicts.miss)
    rows = evidence.by_rank[which[evidence.by_rank]]
    # A first sighting has no prediction, and is refused by how far the next one lay from it.
    distance = np.where(np.isnan(miss[rows]), miss.take(rows + 1, mode="clip"), miss[rows])
    start = None if tracks.start_date is None else datetime.fromisoformat(tracks.start_date)
    return [
        {
            "floe": floe if tracks.names is None else tracks.names[floe],
            "time": time,
            "date": start and (start + timedelta(seconds=round(time))).isoformat(),
            "miss": metres,
        }
        for floe, time, metres in zip(
            evidence.floe[rows].tolist(), evidence.time[rows].tolist(), distance, strict=True
        )
    ]
