"""What is to be estimated on real ice, and from what: one problem for each region."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from filters.drift.covariance import DAY, KM
from filters.drift.evidence import Evidence, as_pairs, evidence_of
from filters.drift.forcing import KnownForcing
from filters.drift.timeline import Schedule, Timeline, timeline_of
from floe_env.ocean.projection import as_complex
from floe_env.physics.plane.free_drift import free_drift
from floe_env.physics.plane.scenario import Scenario2D
from floe_env.physics.trajectory import Sightings
from floe_env.runtime.arrays import Array, Complex, Indices

# An exact sighting would leave the members with no spread at all.
_LEAST_ERROR = 0.01
# Enough sightings to outvote an outlier, and so few that no late one bears on an early estimate.
_FIRST_FEW = 5
# Floes are in one region if they were seen in cells of this size that are side by side.
_CELL = (200 * KM, 200 * KM, 15 * DAY)
_WIDEST_REGION, _FEWEST_LEGS = 1600 * KM, 30


@dataclass(frozen=True, eq=False)
class IceProblem:
    """One region's sightings in a scenario. Floes keep their numbers in the whole record.

    Attributes:
        seen: The rows that have a position, in order of floe and then of time.
        free_drift: The scenario's drift in a unit of wind along x, where a wind is known.
    """

    scenario: Scenario2D
    seen: Sightings
    timeline: Timeline
    forcing: KnownForcing
    free_drift: complex | None

    @classmethod
    def of(cls, scenario: Scenario2D, rows: Sightings, schedule: Schedule) -> IceProblem:
        timeline = timeline_of(rows, scenario.n_floes, schedule)
        seen = rows.select(rows.seen)
        seen = seen.select(np.lexsort((seen.time, seen.floe)))
        assert scenario.projection is not None
        earliest = seen.position[np.argsort(seen.time, kind="stable")[:_FIRST_FEW]]
        latitude = scenario.projection.to_degrees(np.median(earliest, axis=0))[1]
        drift = free_drift(scenario, latitude=float(latitude))
        factor = complex(drift.factor * np.exp(-1j * np.radians(drift.angle)))
        forcing = KnownForcing(scenario, rows, timeline, abs(factor))
        return cls(scenario, seen, timeline, forcing, factor if forcing.has_wind else None)

    def evidence(self) -> Evidence:
        """The sightings, with nothing known yet of what moved the floes."""
        seen = self.seen
        error = np.full(len(seen), np.nan)
        if seen.position_spread is not None:
            error = np.maximum(np.mean(seen.position_spread**2, axis=1), _LEAST_ERROR**2)
        place, floe = as_complex(seen.position), seen.floe.astype(np.int64)
        return evidence_of(seen.time, place, floe, error, self.scenario.n_floes)

    def evidence_in_hindsight(self) -> Evidence:
        """The same with the wind and current along straight lines between the sightings."""
        evidence = self.evidence()
        self.forcing.follow_sightings(evidence)
        advection, wind_run, walk = self.forcing.so_far(evidence.floe, evidence.time)
        # Kernels are compiled for contiguous arrays.
        return evidence._replace(
            advection=advection.copy(), wind_run=wind_run.copy(), walk=walk.copy()
        )


def problems_of(scenario: Scenario2D, rows: Sightings, schedule: Schedule) -> list[IceProblem]:
    """One for each region, from the one with most sightings down."""
    region = regions_of(rows.select(rows.seen), scenario.n_floes)[rows.floe]
    return [IceProblem.of(scenario, rows.select(region == k), schedule) for k in np.unique(region)]


def regions_of(seen: Sightings, floes: int) -> Indices:
    """(floes,) each floe's region, which has a fit of its own. Region 0 has the most sightings.

    Floes that were never near each other in place and time are in different regions. A very wide
    one is cut where its floes leave most room, and one with too few legs to fit joins the nearest.
    """
    import pandas as pd
    from scipy.spatial import cKDTree

    middles = pd.DataFrame(seen.position).groupby(seen.floe).median()
    present, place = middles.index.to_numpy(), as_complex(middles.to_numpy())
    legs, linked = np.bincount(seen.floe)[present] - 1, _linked(seen, floes)[present]
    order = np.argsort(linked, kind="stable")
    groups = np.split(order, np.flatnonzero(np.diff(linked[order])) + 1)
    groups = [part for group in groups for part in _narrowed(group, place)]
    groups = sorted(groups, key=lambda group: -legs[group].sum())
    label = np.full(len(present), -1)
    for number, group in enumerate(groups):
        if not number or legs[group].sum() >= _FEWEST_LEGS:
            label[group] = number
    placed, points = label >= 0, as_pairs(place)
    label[~placed] = label[placed][cKDTree(points[placed]).query(points[~placed])[1]]
    region = np.zeros(floes, np.int64)
    region[present] = label
    return region


def _linked(seen: Sightings, floes: int) -> Indices:
    """The connected components of a graph of floes and the cells that they were seen in."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components
    from scipy.spatial import cKDTree

    where = np.floor(np.column_stack([seen.position, seen.time]) / _CELL)
    cells, cell = np.unique(where, axis=0, return_inverse=True)
    beside = floes + cKDTree(cells).query_pairs(1, p=np.inf, output_type="ndarray").T
    edges = np.hstack([beside, [seen.floe, floes + cell.ravel()]])
    graph = coo_array((np.ones(edges.shape[1]), tuple(edges)), (floes + len(cells),) * 2)
    return connected_components(graph, directed=False)[1][:floes]


def _narrowed(group: Indices, place: Complex) -> Iterator[Indices]:
    offset = place[group] - place[group].mean()
    along: Array = (offset * np.exp(-0.5j * np.angle(np.sum(offset**2)))).real
    order = np.argsort(along, kind="stable")
    if np.ptp(np.quantile(along, [0.02, 0.98])) <= _WIDEST_REGION:
        yield group
        return
    # A gap counts for more near the middle.
    before = np.arange(1, len(group))
    cut = 1 + np.argmax(np.diff(along[order]) * before * before[::-1])
    yield from _narrowed(group[order[:cut]], place)
    yield from _narrowed(group[order[cut:]], place)
