"""The loop: forecast to the next frame, analyse if something was seen, record."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping

import numpy as np

from filters.ensemble.cycle.analyser import Analyser
from filters.ensemble.cycle.forecast import Forecaster
from filters.ensemble.cycle.history import History
from filters.ensemble.cycle.method import Method
from filters.ensemble.cycle.observations import Observations, drifted
from filters.ensemble.cycle.presence import Presence
from filters.ensemble.cycle.smoother import Smoother
from filters.ensemble.geometry import geometry_of
from filters.ensemble.parameters.augmentation import Augmentation
from filters.ensemble.parameters.priors import with_parameters
from floe_env.errors import FloeWarning
from floe_env.physics.state import Array, State


class Cycle:
    """An ensemble on its way through one run's observations.

    Parameters of ``method`` that ``start`` does not fix are learnt on the way.
    """

    def __init__(
        self,
        forecaster: Forecaster,
        method: Method,
        observations: Observations,
        start: State,
        rng: np.random.Generator,
        truth: Array | None = None,
    ) -> None:
        """``truth`` is (frames, *floe_shape)."""
        self._forecaster, self._method, self._observations = forecaster, method, observations
        self._start, self._rng, self._dt = start, rng, forecaster.scenario.dt
        geometry = geometry_of(forecaster.scenario)
        self._history = History.blank(observations, start, truth, method.smooth)
        self._presence = Presence(observations, geometry, start)
        self._smoother = self._parameters = None
        if self._history.smoothed is not None:
            self._smoother = Smoother(observations, geometry, self._history.smoothed)
            self._smoother.check_memory(start)
        if unknown := [p for p in method.priors if p.name not in start.named_parameters()]:
            self._parameters = Augmentation(unknown, start, rng.spawn(1)[0])
            self._start = self._parameters.applied(start)
        companions = [c for c in (self._smoother, self._parameters) if c is not None]
        self._analyser = Analyser(
            observations, method, geometry, self._history, companions, start, rng
        )

    def run(
        self,
        on_frame: Callable[[int], object] = lambda frame: None,
        final: Mapping[str, Array] | None = None,
    ) -> History:
        """``final`` holds the members' parameters for the time after the last observation."""
        with warnings.catch_warnings():
            # The history counts these members, and a trial's are no concern of the user.
            warnings.filterwarnings("ignore", "A run diverged", FloeWarning)
            return self._run(on_frame, final)

    def _run(self, on_frame: Callable[[int], object], final: Mapping[str, Array] | None) -> History:
        members, history, observations = self._start, self._history, self._observations
        analyses = {frame: index for index, frame in enumerate(observations.frame.tolist())}
        for frame, (stride, offset) in enumerate(_on_solver_steps(observations.time, self._dt)):
            if stride:
                members = self._forecast(members, stride)
            if broken := self._forecaster.diverged():
                history.blown_up = max(history.blown_up, broken)
                if not _is_usable(members):
                    break
            if frame in analyses:
                members = self._analyse(members, analyses[frame], offset)
            if final and frame == observations.frame[-1]:
                members = with_parameters(members, final)
            now = drifted(members, offset)
            history.filtered.record(frame, now)
            if self._smoother is not None:
                self._smoother.add(frame, now)
            on_frame(frame)
        return history

    def _forecast(self, members: State, steps: int) -> State:
        noise, seconds = self._method.model_noise * self._analyser.noise_share, steps * self._dt
        moved = self._forecaster.advance(self._presence.afloat(members), steps, noise, self._rng)
        return self._presence.kept(members, moved, seconds)

    def _analyse(self, members: State, index: int, offset: float) -> State:
        members, skipped = self._presence.admit(members, index, self._rng)
        if self._parameters is None:
            return self._analyser.analyse(members, index, offset, skipped)
        self._parameters.watch(members)
        return self._parameters.applied(self._analyser.analyse(members, index, offset, skipped))


def _on_solver_steps(time: Array, dt: float) -> list[tuple[int, float]]:
    """For each time, the solver steps since the one before, and the time left over."""
    exact = (time - time[0]) / dt
    steps = np.rint(exact).astype(np.int64)
    offsets = np.where(np.abs(exact - steps) < 1e-6, 0.0, (exact - steps) * dt)
    return list(zip(np.diff(steps, prepend=0).tolist(), offsets.tolist(), strict=True))


def _is_usable(members: State) -> bool:
    """Whether the members are finite, with room to square them."""
    return bool(np.abs(members.position).max() < 1e100 and np.abs(members.velocity).max() < 1e100)
