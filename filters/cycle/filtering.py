"""The loop: forecast to the next frame, analyse if something was seen, repair, record."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from filters.analysis.inflation import AdaptiveInflation
from filters.analysis.localisation import Taper
from filters.analysis.schemes import inflate
from filters.cycle.forecast import Forecaster
from filters.cycle.observations import Observations, drifted, measure
from filters.cycle.recorder import Recorder
from filters.cycle.recovery import is_lost, speed_limit, widened
from filters.cycle.restitution import RestitutionPrior
from filters.cycle.smoother import Smoother
from filters.cycle.update import Method, analyse, as_columns, from_columns
from filters.geometry import geometry_of
from floe_env.state import Array, State


@dataclass(eq=False)
class History:
    """What one run of the filter leaves. All is NaN after the frame at which it blew up.

    Attributes:
        filtered: Every frame, after its analysis where it has one.
        smoothed: Every frame, given later observations too.
        forecast: (analyses, *floe_shape) the mean position just before each analysis.
        innovation: The same shape: the observation less the mean prediction, NaN where missing.
        expected: The innovation's standard deviation, by the spread and the noise.
        inflation: (analyses,) the factor that was applied.
        restitution: (analyses + 1, members) from the prior on, where it is estimated.
        blown_up: The most members at once that were not finite, past a wall or through a floe.
    """

    filtered: Recorder
    smoothed: Recorder | None
    forecast: Array
    innovation: Array
    expected: Array
    inflation: Array
    restitution: Array | None
    blown_up: int = 0


@dataclass(eq=False)
class Cycle:
    """One run of a filter over one set of observations."""

    forecaster: Forecaster
    observations: Observations
    method: Method
    rng: np.random.Generator
    prior: RestitutionPrior | None = None

    def __post_init__(self) -> None:
        self._scenario = self.forecaster.scenario
        self._geometry = geometry_of(self._scenario)
        self._smoother: Smoother | None = None
        # Shrinking the state but not a parameter would exaggerate the regression between them.
        self._adaptive = AdaptiveInflation(may_shrink=self.prior is None)
        self._last_seen = np.full(self._scenario.floe_shape, self.observations.time[0])

    def run(
        self,
        members: State,
        truth: Array | None = None,
        on_frame: Callable[[int], object] = lambda frame: None,
    ) -> History:
        """Filter from ``members`` at the first frame. ``truth`` is (frames, *floe_shape)."""
        time, dt = self.observations.time, self._scenario.dt
        exact = (time - time[0]) / dt
        steps = np.rint(exact).astype(np.int64)
        offsets = np.where(np.abs(exact - steps) < 1e-6, 0.0, (exact - steps) * dt).tolist()
        strides = np.diff(steps, prepend=0).tolist()
        analyses = {int(frame): k for k, frame in enumerate(self.observations.frame)}
        history = self._begin(members, truth)

        for frame, (stride, offset) in enumerate(zip(strides, offsets, strict=True)):
            if stride:
                members = self.forecaster.advance(
                    members, stride, self.method.model_noise, self.rng
                )
            if frame in analyses or frame == len(time) - 1:
                broken = np.count_nonzero(self._scenario.violations(members.position))
                history.blown_up = max(history.blown_up, int(broken), self.forecaster.diverged())
                if not _is_usable(members):
                    history.blown_up = max(history.blown_up, 1)
                    break
            if frame in analyses:
                members = self._analyse(members, offset, analyses[frame], history)
                if history.restitution is not None:
                    history.restitution[analyses[frame] + 1] = members.restitution
            now = drifted(members, offset)
            history.filtered.record(frame, now)
            if self._smoother is not None:
                self._smoother.add(frame, now)
            on_frame(frame)
        return history

    def _begin(self, members: State, truth: Array | None) -> History:
        frames, value = len(self.observations.time), self.observations.value
        smoothed = restitution = None
        if self.method.smooth:
            smoothed = Recorder(frames, members, truth)
            self._smoother = Smoother(self.observations, self._geometry, smoothed)
            self._smoother.check_memory(members)
        if self.prior is not None:
            restitution = np.full((len(value) + 1, len(members.position)), np.nan)
            restitution[0] = members.restitution
        forecast, innovation, expected = np.full((3, *value.shape), np.nan)
        filtered = Recorder(frames, members, truth)
        inflation = np.ones(len(value))
        return History(filtered, smoothed, forecast, innovation, expected, inflation, restitution)

    def _analyse(self, members: State, offset: float, index: int, history: History) -> State:
        observations, method = self.observations, self.method
        history.forecast[index] = centre = drifted(members, offset).position.mean(axis=0)
        seen = np.isfinite(observations.value[index])
        if not seen.any():
            return members

        misfit, noise = self._misfit(members, offset, index, seen), observations.noise[index][seen]
        innovation, variance = misfit.mean(axis=0), misfit.var(axis=0, ddof=1)
        history.innovation[index][seen] = innovation
        history.expected[index][seen] = np.sqrt(variance + noise**2)
        before, now = members.position, observations.time[observations.frame[index]]
        elapsed = now - self._last_seen
        if method.inflation is None and observations.operator is None:
            lost = is_lost(history.innovation[index], history.expected[index])
            if lost.any():
                miss = np.where(lost, history.innovation[index], 0.0)
                members = widened(members, miss, elapsed, self.rng)
                misfit = self._misfit(members, offset, index, seen)
        self._last_seen[seen] = now

        taper = None
        if method.half_width is not None:
            taper = self._geometry.taper(centre, np.nonzero(seen)[0], method.half_width)
        analysed = self._update(members, misfit, noise, taper, index)
        if observations.operator is None:
            limit = speed_limit(members, innovation, elapsed[seen])
            analysed.velocity = np.clip(analysed.velocity, -limit, limit)

        factor = method.inflation or self._adaptive.factor(innovation, variance, noise)
        history.inflation[index] = factor
        analysed.velocity = inflate(analysed.velocity, factor)
        # Too much spread comes from the model noise, which is in the velocities.
        if factor > 1 or method.inflation:
            analysed.position = inflate(analysed.position, factor)
        return self._geometry.repair(analysed, before)

    def _misfit(self, members: State, offset: float, index: int, seen: NDArray[np.bool_]) -> Array:
        """(members, observations) each observation less each member's prediction of it."""
        value, operator = self.observations.value[index], self.observations.operator
        predicted = measure(drifted(members, offset), operator)
        if operator is None:
            mean = predicted.mean(axis=0)
            value = mean + self._geometry.shortest(value - mean)
        return (value - predicted)[:, seen]

    def _update(
        self, members: State, misfit: Array, noise: Array, taper: Taper | None, index: int
    ) -> State:
        """Apply one analysis to the members, their restitution and their open past frames."""
        parts = [as_columns(members)]
        if self.prior is not None and members.restitution is not None:
            parts.append(self.prior.columns(members.restitution, parts[0].shape[1], self.rng))
        past = [] if self._smoother is None else self._smoother.columns()
        updated = analyse(parts + past, misfit, noise, self.method.filter, taper, self.rng)

        if self._smoother is not None:
            self._smoother.update(index, updated[len(parts) :])
        analysed = from_columns(updated[0], members)
        if self.prior is not None and members.restitution is not None:
            analysed.restitution = self.prior.updated(members.restitution, updated[1])
        return analysed


def _is_usable(members: State) -> bool:
    """Whether the members are finite, with room to square them."""
    return bool(np.abs(members.position).max() < 1e100 and np.abs(members.velocity).max() < 1e100)
