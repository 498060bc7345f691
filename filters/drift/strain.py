"""The area and the strain rates of a polygon of floes, with their spreads.

By Green's theorem, the mean gradient of the velocity w = u + iv over a polygon of area A is a line
integral round its corners z = x + iy:

    divergence + i·vorticity = i/A · ∮ w dz̄,      shear = |∮ w dz| / A,

where shear = √((∂u/∂x − ∂v/∂y)² + (∂u/∂y + ∂v/∂x)²). The corners' positions, and their velocities
as central differences, are kriged together from all sightings. Their joint covariance gives the
spreads, in which the errors that the corners share cancel.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from filters.drift.covariance import DAY, HOUR
from filters.drift.estimation import Estimates
from filters.drift.evidence import as_pairs
from filters.drift.joint import Ends, Posterior, covariance_matrix, table_between
from filters.drift.kriging import krige, queries_at
from filters.drift.problem import IceProblem
from filters.drift.timeline import Schedule
from filters.problems.ragged import along_tracks, brackets
from floe_env.errors import FloeError, unknown_name
from floe_env.physics.trajectory import Trajectory, floe_names
from floe_env.runtime.arrays import Array, Complex, Indices

QUANTITIES = ("area", "divergence", "shear", "vorticity")
_MOST_CORNERS, _PICKS = 32, 16
_USUAL_STEPS = HOUR * np.array([1, 2, 3, 4, 6, 12, 24])


def corners_of(array: Any, tracks: Trajectory) -> Indices:
    """The numbers of the floes in "a,b,c" or in a list."""
    given = array.split(",") if isinstance(array, str) else array
    names = [str(name).strip() for name in given] if np.iterable(given) else []
    if not 3 <= len(names) == len(set(names)) <= _MOST_CORNERS:
        raise FloeError(
            f"array takes 3 to {_MOST_CORNERS} different floes, in their order round the polygon, "
            "such as a,b,c,d."
        )
    known = floe_names(tracks)
    for name in names:
        if name not in known:
            raise unknown_name("floe", name, known)
    return np.array([known.index(name) for name in names])


class Polygon:
    """Corners in one region, and the times at which all are present, a ``step`` apart."""

    def __init__(self, corners: Indices, problems: Sequence[IceProblem], plan: Schedule) -> None:
        self.corners = corners
        self._region = int(np.argmax([corners[0] in each.seen.floe for each in problems]))
        seen, timeline = problems[self._region].seen, problems[self._region].timeline
        first, last = timeline.enters[corners].max(), timeline.leaves[corners].min()
        self.step = plan.clock or _usual_step([seen.time[seen.floe == k] for k in corners])
        if first < last:
            spans = np.array([[first + self.step], [last - self.step]])
            self.times = plan.ticks(spans[0], spans[1], self.step)[0]
        if not first < last or not len(self.times):
            raise FloeError(
                "The floes of this array are not seen in one region over two steps of the clock. "
                "Give floes that drift together, or a shorter clock."
            )

    def strain(self, regions: Sequence[Estimates]) -> tuple[dict[str, Array], int]:
        """Each of ``QUANTITIES`` and its ``_spread``, and at how many times the sides cross."""
        import shapely

        region, count = regions[self._region], len(self.corners)
        times = np.concatenate(
            [self.times[:1] - self.step, self.times, self.times[-1:] + self.step]
        )
        asked, picked = _corners_at(region, np.tile(self.corners, len(times)), times.repeat(count))
        mean, spread = np.empty((2, len(QUANTITIES), len(self.times)))
        for index in range(len(self.times)):
            rows = np.arange(index * count, (index + 3) * count)
            places, root = _jointly(region, asked.select(rows), np.unique(picked[rows]))
            mean[:, index], spread[:, index] = _with_spreads(places, root, self.step)
        outlines = as_pairs(asked.place).reshape(len(times), count, 2)[1:-1]
        projection = region.problem.scenario.projection
        assert projection is not None
        on_earth = np.prod(projection.scale_range(outlines.mean(axis=1)), axis=0)
        mean[0], spread[0] = mean[0] / on_earth, spread[0] / on_earth
        columns = dict(zip(QUANTITIES, mean, strict=True))
        columns |= {f"{name}_spread": each for name, each in zip(QUANTITIES, spread, strict=True)}
        return columns, int(np.sum(~shapely.is_simple(shapely.linearrings(outlines))))


def _usual_step(tracks: Sequence[Array]) -> float:
    """A round time near the usual wait of the corner that is seen least often."""
    wait = max((np.quantile(np.diff(time), 0.75) for time in tracks if len(time) > 1), default=DAY)
    return float(_USUAL_STEPS[np.abs(np.log(_USUAL_STEPS / wait)).argmin()])


def _corners_at(region: Estimates, floe: Indices, time: Array) -> tuple[Ends, Indices]:
    """Floes as the smoother has them, and the sightings that bear most on each."""
    best, timeline, model = region.best, region.problem.timeline, region.scales.covariance()
    evidence, sound = best.evidence, np.flatnonzero(best.evidence.accepted)
    rows = np.flatnonzero(timeline.present & np.isin(timeline.floe, floe))
    rows = rows[np.argsort(timeline.floe[rows], kind="stable")]
    queries = queries_at(floe, time, np.zeros(len(floe), complex), np.inf)
    for name in ("guess", "advection", "wind_run", "walk"):
        known = timeline.floe[rows], timeline.time[rows], best.queries[name][rows]
        queries[name] = along_tracks(*known, floe, time)
    track = evidence.floe[sound], evidence.time[sound]
    before, after = (sound[each] for each in brackets(*track, floe, time))
    inner = time <= evidence.time[after]
    for name, values in (("guess", evidence.position), ("walk", evidence.walk)):
        queries[name][inner] = along_tracks(*track, values[sound], floe[inner], time[inner])
    picked = np.full((len(floe), _PICKS, 2), -1)
    found = krige(evidence, model, best.wind, queries, _PICKS, picked)
    picked = np.column_stack([picked.reshape(len(floe), -1), before, after])
    driven = queries["advection"] + best.wind.factor * queries["wind_run"]
    unseen = np.full(len(floe), np.nan), np.zeros(len(floe))
    ends = Ends(floe, time, found["position"], *unseen, queries["walk"], driven)
    return ends, np.where(picked < 0, before[:, None], picked)


def _jointly(region: Estimates, asked: Ends, sightings: Indices) -> tuple[Complex, Array]:
    """The mean of some positions, and a square root of their covariance along each axis.

    Each track is cut into pieces at its sightings and at the times that are asked about. Every leg
    is a sum of those pieces, so a velocity is exactly consistent with the fixes around it.
    """
    model = region.scales.covariance()
    ends = asked.joined(Ends.of(region.best.evidence, model, region.best.wind, sightings))
    order = np.lexsort((ends.time, ends.floe))
    ends, targets = ends.select(order), np.argsort(order)[: len(asked.time)]
    pieces = np.flatnonzero(np.diff(ends.floe) == 0)
    pieces = pieces[np.argsort(np.abs(ends.time[pieces] - asked.time.mean()), kind="stable")]
    table = table_between(model, ends.select(pieces), ends.select(pieces + 1))
    seen = np.flatnonzero(np.isfinite(ends.sighting))
    anchors = seen[brackets(ends.floe[seen], ends.time[seen], asked.floe, asked.time)[0]]
    legs = np.flatnonzero(np.diff(ends.floe[seen]) == 0)
    first, last = np.append(anchors, seen[legs]), np.append(targets, seen[legs + 1])
    sums = 1.0 * (pieces < last[:, None]) - (pieces < first[:, None])
    matrix, count = sums @ covariance_matrix(model, table, len(pieces)) @ sums.T, len(targets)
    free = ends.place - ends.driven
    posterior = Posterior(model, matrix[count:, count:], (free[last] - free[first])[count:])

    cross = matrix[:count, count:]
    whitened = posterior.whitened(cross)
    # The legs that count in the scaling are the corners' own, near in time.
    lag = np.maximum(ends.time[first] - asked.time.max(), asked.time.min() - ends.time[last])
    nearness = np.isin(ends.floe[first], asked.floe) / (1 + lag.clip(0) / np.ptp(asked.time)) ** 2
    covariance = matrix[:count, :count] - whitened @ whitened.T
    variances, axes = np.linalg.eigh(covariance * posterior.variance_scale(nearness[count:]))
    mean = free[anchors] + asked.driven + cross @ posterior.weights
    return mean, axes * np.sqrt(variances.clip(0))


def _with_spreads(places: Complex, root: Array, step: float) -> tuple[Array, Array]:
    """``QUANTITIES`` from the corners at three times, with spreads from central differences."""
    errors = np.vstack([root.T, 1j * root.T]) / 2
    area, turning, shearing = _line_integrals(places[None], step)[:, 0]
    change = _line_integrals(places + errors, step) - _line_integrals(places - errors, step)
    # A norm has no slope at zero, so the shear gets the spread of its two components.
    slopes = change[0].real, change[1].real, np.abs(change[2]) / np.sqrt(2), change[1].imag
    mean = abs(area), turning.real, abs(shearing), turning.imag
    return np.array(mean), np.linalg.norm(slopes, axis=1)


def _line_integrals(places: Complex, step: float) -> Complex:
    """(3, cases) the signed area, divergence + i·vorticity, and the shear as a complex number."""
    before, now, after = places.reshape(len(places), 3, -1).swapaxes(0, 1)
    now, velocity = now - now[:, :1], (after - before) / (2 * step)
    side = (np.roll(now, -1, axis=1) - np.roll(now, 1, axis=1)) / 2
    area = np.sum(now.conj() * side, axis=1).imag / 2
    with np.errstate(divide="ignore", invalid="ignore"):
        turning, shearing = (
            1j * np.sum(velocity * dz, axis=1) / area for dz in (side.conj(), side)
        )
    return np.array([area, turning, shearing])
