"""How the ice answers the wind: one complex factor, from a regression on the legs so far.

Legs are some hours long, since ice does not follow gusts. An intercept takes up a steady current,
and the scenario's free drift is the prior.
"""

from __future__ import annotations

import numpy as np

from filters.drift.flow.evidence import Evidence
from filters.drift.flow.kriging import Response
from filters.drift.flow.scales import DAY, HOUR

_LEG = 6 * HOUR
# Ice is stiffer in some seasons than in others.
_MEMORY = 30 * DAY
# Standard deviations: of the factor and the current beforehand, and of a day's other motion.
_FACTOR, _CURRENT, _SCATTER = 0.01, 0.05, 0.04
_WEIGHT_OF_USUAL_SCATTER = 2.0
_JUMP = 0.5


class WindResponse:
    """Learns as time goes on. ``prior`` is ``None`` where no wind is known."""

    def __init__(self, evidence: Evidence, prior: complex | None) -> None:
        self._prior, self._now = prior, -np.inf
        self._moments = np.zeros((3, 3), complex)
        time, floe = evidence.time, evidence.floe
        marks = np.flatnonzero(
            (np.diff(floe, prepend=-1) != 0) | (np.diff(time // _LEG, prepend=0) != 0)
        )
        first, last = marks[:-1], marks[1:]
        legs = np.flatnonzero((floe[first] == floe[last]) & (time[last] - time[first] > _LEG / 2))
        legs = legs[np.argsort(time[last[legs]], kind="stable")]
        self._first, self._last, self._ends = first[legs], last[legs], time[last[legs]]

    def until(self, evidence: Evidence, now: float) -> Response:
        """The response given the legs that have ended by now."""
        if self._prior is None:
            return Response()
        new = slice(*np.searchsorted(self._ends, [self._now, now], side="right"))
        if np.isfinite(self._now):
            self._moments *= np.exp((self._now - now) / _MEMORY)
        self._now = now
        self._moments += self._moments_of(evidence, new)
        known, expected = np.diag([_FACTOR**-2, _CURRENT**-2]), np.array([self._prior, 0])
        moments, variance = self._moments, _SCATTER**2
        for _ in range(2):
            covariance = np.linalg.inv(moments[:2, :2] / variance + known)
            best = covariance @ (moments[:2, 2] / variance + known @ expected)
            left = np.append(best, -1)
            squares = (
                left.conj() @ moments @ left
            ).real / 2 + _WEIGHT_OF_USUAL_SCATTER * _SCATTER**2
            variance = squares / (moments[1, 1].real + _WEIGHT_OF_USUAL_SCATTER)
        return Response(complex(best[0]), float(covariance[0, 0].real))

    def _moments_of(self, evidence: Evidence, legs: slice) -> np.ndarray:
        """The products of (wind, 1, velocity), weighted in days of independent motion."""
        first, last, ends = self._first[legs], self._last[legs], self._ends[legs]
        took = evidence.time[last] - evidence.time[first]
        moved = np.diff((evidence.position[[first, last]] - evidence.pushed[[first, last]]), axis=0)
        wind = (evidence.blown[last] - evidence.blown[first]) / took
        sound = evidence.trusted[first] & evidence.trusted[last] & ~evidence.held[last]
        sound &= evidence.slack[last] - evidence.slack[first] < (_JUMP * took) ** 2
        # Floes at one time share most of their motion, so many say little more than one.
        crowd = np.searchsorted(self._ends, ends, "right") - np.searchsorted(
            self._ends, ends - _LEG / 2
        )
        terms = np.stack([wind, np.ones(len(wind)), moved[0] / took])
        return (terms.conj() * sound * np.minimum(took / DAY, 1) / np.sqrt(crowd)) @ terms.T


def overall_response(prior: complex | None, evidence: Evidence) -> Response:
    """The one response that fits the whole record."""
    return WindResponse(evidence, prior).until(evidence, float(evidence.time.max()))
