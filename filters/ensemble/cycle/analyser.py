"""One analysis of an ensemble of floes: compare, gate, update, inflate and repair."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from itertools import islice
from typing import Protocol

import numpy as np

from filters.ensemble.cycle.columns import as_columns, from_columns
from filters.ensemble.cycle.contact_error import ContactError
from filters.ensemble.cycle.gate import Gate, Mask
from filters.ensemble.cycle.history import History
from filters.ensemble.cycle.method import SCHEMES, Method
from filters.ensemble.cycle.observations import Observations, drifted, measure
from filters.ensemble.cycle.recovery import speed_limit, widened
from filters.ensemble.cycle.tuning import Tuning
from filters.ensemble.geometry import Geometry
from filters.ensemble.inflation import inflate_seen
from filters.ensemble.localisation import Taper
from floe_env.physics.state import Array, State

# Until a floe's velocity is known, its innovations tell of the first guess and not of the model.
_SIGHTINGS_TO_SETTLE = 2
# Under a fixed inflation, a floe is not taken for lost until it has missed this many sightings.
_PATIENCE = 4


class Companion(Protocol):
    """Something that an analysis updates with the same weights as the floes."""

    def columns(self) -> list[Array]:
        """Any number of (members, floes, any) arrays."""
        ...

    def update(self, analysis: int, updated: list[Array]) -> None: ...


class Analyser:
    """The analyses of one run, which it enters in ``history``."""

    def __init__(
        self,
        observations: Observations,
        method: Method,
        geometry: Geometry,
        history: History,
        companions: Sequence[Companion],
        start: State,
        rng: np.random.Generator,
    ) -> None:
        self._observations, self._method, self._geometry = observations, method, geometry
        self._history, self._companions = history, companions
        # With a stream for each use, runs that differ in one decision still share their noise.
        self._perturbing, self._widening, touching = rng.spawn(3)
        floes = int(observations.seen().any(axis=0).sum())
        # Shrinking the state but not a parameter would exaggerate the regression between them.
        self._tuning = Tuning(floes, may_shrink=method.may_deflate and not method.priors)
        patience = 0 if method.inflation is None else _PATIENCE
        self._gate = Gate(geometry, history, observations.trusted, patience)
        self._last_used = np.full(start.position.shape[1:], observations.time[0])
        self._unsettled = _SIGHTINGS_TO_SETTLE * (np.ptp(start.velocity, axis=0) > 0)
        self._contacts = None
        if method.contact_noise and observations.closeness is not None:
            self._contacts = ContactError(method.contact_noise, observations.closeness, touching)
        self._velocity = start.velocity

    @property
    def noise_share(self) -> float:
        """What the model noise is multiplied by until the next analysis."""
        return self._tuning.noise_share

    def analyse(self, members: State, index: int, offset: float, skipped: Mask) -> State:
        """The members given observation ``index``, which was made ``offset`` after their time.

        The floes that are ``skipped`` have only just been placed, by this very observation.
        """
        observations, method, history = self._observations, self._method, self._history
        history.forecast[index] = centre = drifted(members, offset).position.mean(axis=0)
        history.noise_share[index] = self.noise_share
        seen = np.isfinite(observations.value[index])
        seen[skipped] = False
        now = observations.time[observations.frame[index]]
        self._last_used[skipped] = now
        if not seen.any():
            return members

        before = members.position
        self._gate.count_collisions(self._velocity.mean(axis=0), members.velocity.mean(axis=0))
        noise = cautious = np.where(seen, observations.noise[index], np.nan)
        if self._contacts is not None:
            rebound = members.velocity - self._velocity
            members, noise, cautious = self._contacts.allow(index, members, rebound, noise)
        misfit = np.where(seen, self._misfit(members, offset, index), np.nan)
        history.innovation[index] = innovation = misfit.mean(axis=0)
        variance = ((misfit - innovation) ** 2).sum(axis=0) / (len(misfit) - 1)
        history.expected[index] = np.sqrt(variance + noise**2)

        elapsed, unexplained = now - self._last_used, np.zeros(len(seen), dtype=np.bool_)
        if observations.operator is None:
            waited = elapsed.reshape(len(elapsed), -1).max(axis=1)
            expected = history.expected[index]
            verdict = self._gate.judge(index, now, members, innovation, expected, waited)
            seen[verdict.held], unexplained = False, verdict.confirmed
            if verdict.lost.any():
                miss = np.nan_to_num(innovation.T * verdict.lost).T
                members = widened(members, miss, waited, verdict.veering, self._widening)
                misfit = self._misfit(members, offset, index)
        self._last_used[seen] = now
        self._unsettled -= seen
        if method.inflation is None:
            telling = seen & (self._unsettled < 0)
            telling[unexplained] = False
            self._tuning.learn(telling, innovation, variance, noise)
            history.noise_share[index] = self.noise_share

        if seen.any():
            history.inflation[index] = method.inflation or self._tuning.factor
            limit = speed_limit(members, innovation[seen], elapsed[seen])
            taper = None
            if method.half_width is not None:
                taper = self._geometry.taper(centre, seen.nonzero()[0], method.half_width)
            members = self._update(members, misfit, cautious, seen, taper, index)
            if observations.operator is None:
                members.velocity = np.minimum(np.maximum(members.velocity, -limit), limit)
        members = self._geometry.repair(members, before)
        self._velocity = members.velocity
        return members

    def _misfit(self, members: State, offset: float, index: int) -> Array:
        """(members, *floe_shape) each observation less each member's prediction of it."""
        value, operator = self._observations.value[index], self._observations.operator
        predicted = measure(drifted(members, offset), operator)
        if operator is None:
            value = predicted[0] + self._geometry.shortest(value - predicted[0])
        return value - predicted

    def _inflated(self, analysed: State, forecast: State, seen: Mask, factor: float) -> State:
        floes = np.count_nonzero(seen.reshape(len(seen), -1), axis=1) > 0
        analysed.velocity = inflate_seen(analysed.velocity, forecast.velocity, floes, factor)
        # Too much spread comes from the model noise, which is in the velocities.
        if factor > 1 or self._method.inflation:
            analysed.position = inflate_seen(analysed.position, forecast.position, floes, factor)
        return analysed

    def _update(
        self,
        members: State,
        misfit: Array,
        noise: Array,
        seen: Mask,
        taper: Taper | None,
        index: int,
    ) -> State:
        """Give the same weights to the members and to their companions, and inflate."""
        aligned = self._geometry.align(members) if self._method.align else None
        lent = [companion.columns() for companion in self._companions]
        parts = [part for columns in lent for part in columns]
        if aligned is not None:
            # The real positions are updated as they are, since they are what is observed.
            members = replace(members, velocity=aligned.velocity)
            parts.append(aligned.position[..., None])
        parts = self._solve([*parts, as_columns(members)], misfit[:, seen], noise[seen], taper)

        analysed = from_columns(parts.pop(), members)
        # Shrinking the real velocities would blend members that have bounced with the others.
        analysed = self._inflated(analysed, members, seen, self._history.inflation[index])
        if aligned is not None:
            analysed.velocity = aligned.real_velocity(parts.pop()[..., 0], analysed.velocity)
        updated = iter(parts)
        for companion, columns in zip(self._companions, lent, strict=True):
            companion.update(index, list(islice(updated, len(columns))))
        return analysed

    def _solve(
        self, parts: list[Array], misfit: Array, noise: Array, taper: Taper | None
    ) -> list[Array]:
        """Update several (members, floes, any) arrays in one analysis."""
        # The ETKF's random rotation would part each member from its own contacts.
        rng = self._perturbing if self._method.filter == "enkf" else None
        joined = SCHEMES[self._method.filter](
            np.concatenate(parts, axis=2),
            np.zeros(len(noise)),
            lambda _: -misfit,
            noise,
            taper=taper,
            rng=rng,
        )
        updated, first = [], 0
        for part in parts:
            updated.append(joined[..., first : first + part.shape[2]])
            first += part.shape[2]
        return updated
