"""What is to be estimated on real ice, and from what."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from filters.drift.drivers import Drivers
from filters.drift.flow.evidence import Evidence, evidence_of
from filters.drift.timeline import Timeline, timeline_of
from filters.drift.vectors import as_vectors
from floe_env.ocean.free_drift import free_drift
from floe_env.physics.plane.scenario import Scenario2D
from floe_env.physics.sightings import Sightings

# An exact sighting would leave the members with no spread at all.
_LEAST_ERROR = 0.01
# Enough sightings to outvote a wild one, and so few that no late one bears on an early estimate.
_FIRST_FEW = 5


@dataclass(frozen=True, eq=False)
class IceProblem:
    """Sightings in a scenario.

    Attributes:
        seen: The rows that have a position, in order of floe and then of time.
        free_drift: The scenario's response to a unit of wind along x, where a wind is known.
    """

    scenario: Scenario2D
    seen: Sightings
    timeline: Timeline
    drivers: Drivers
    free_drift: complex | None

    @classmethod
    def of(
        cls, scenario: Scenario2D, rows: Sightings, forecast: float, every: float | None
    ) -> IceProblem:
        """``forecast`` and ``every`` are in seconds, as ``timeline_of`` takes them."""
        timeline = timeline_of(rows, scenario.n_floes, forecast, every)
        seen = rows.select(rows.seen)
        seen = seen.select(np.lexsort((seen.time, seen.floe)))
        assert scenario.projection is not None
        earliest = seen.position[np.argsort(seen.time, kind="stable")[:_FIRST_FEW]]
        latitude = scenario.projection.to_degrees(np.median(earliest, axis=0))[1]
        drift = free_drift(scenario, latitude=float(latitude))
        response = complex(drift.factor * np.exp(-1j * np.radians(drift.angle)))
        drivers = Drivers(scenario, rows, timeline, abs(response))
        return cls(scenario, seen, timeline, drivers, response if drivers.has_wind else None)

    def evidence(self) -> Evidence:
        """The sightings, with nothing known yet of what moved the floes."""
        seen = self.seen
        error = np.full(len(seen), np.nan)
        if seen.position_spread is not None:
            error = np.maximum(np.mean(seen.position_spread**2, axis=1), _LEAST_ERROR**2)
        place, floe = as_vectors(seen.position), seen.floe.astype(np.int64)
        return evidence_of(seen.time, place, floe, error, self.scenario.n_floes)

    def evidence_in_hindsight(self) -> Evidence:
        """The same with the wind and current along straight lines between the sightings."""
        evidence = self.evidence()
        self.drivers.follow_sightings(evidence)
        pushed, blown, slack = self.drivers.so_far(evidence.floe, evidence.time)
        # Kernels are compiled for contiguous arrays.
        return evidence._replace(pushed=pushed.copy(), blown=blown.copy(), slack=slack.copy())

    def notes(self, smooth: bool) -> list[str]:
        """What a user should know of the rows that will be written."""
        timeline, notes = self.timeline, []
        blank = np.isinf(timeline.enters[timeline.floe]) if smooth else ~timeline.present
        if blank.any():
            cause = (
                "never seen" if smooth else "not yet seen; --smooth reaches back from a sighting"
            )
            notes.append(f"{blank.sum():,} request(s) stay blank, since their floe was {cause}.")
        if timeline.time[-1] > self.seen.time.max() and not self.drivers.has_wind:
            notes.append(
                "With no wind given, a forecast past the last sighting is often little better "
                "than keeping each floe's velocity. --wind helps."
            )
        return notes
