"""The loop of ``assimilate``: forecast to the next frame, analyse if something was seen, record."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping

import numpy as np

from filters.ensemble.constraints import constraints_of
from filters.ensemble.filter import EnsembleFilter
from filters.ensemble.forecast import Forecaster
from filters.ensemble.history import History
from filters.ensemble.method import Method
from filters.ensemble.parameters.augmentation import Augmentation
from filters.ensemble.parameters.contact_error import Closeness, ContactError
from filters.ensemble.smoother import Smoother
from filters.problems.priors import with_parameters
from filters.problems.problem import FirstGuess, Observations
from floe_env.errors import FloeWarning
from floe_env.physics.state import Array, State
from floe_env.runtime.arrays import Mask


def run_filter(
    forecaster: Forecaster,
    method: Method,
    seen: Observations,
    start: State,
    rng: np.random.Generator,
    *,
    truth: Array | None = None,
    trusted: Mask | None = None,
    closeness: Closeness | None = None,
    final: Mapping[str, Array] | None = None,
    on_frame: Callable[[int], object] = lambda frame: None,
) -> History:
    """One run. Parameters of ``method`` that ``start`` does not fix are learnt on the way.

    Args:
        truth: (frames, *floe_shape) to score the frames against.
        trusted: (analyses, floes) the sightings that an earlier pass has shown to be no outliers.
        closeness: Where the contacts are, for a method with contact noise.
        final: The members' parameters for the time after the last observation.
    """
    history = History(seen, start, truth, method.smooth, forecaster.space.shaped)
    smoother = parameters = contacts = None
    if history.smoothed is not None:
        smoother = Smoother(seen, constraints_of(forecaster.scenario), history.smoothed)
        smoother.check_memory(start)
    if unknown := [prior for prior in method.priors if prior.name not in start.named_parameters()]:
        parameters = Augmentation(unknown, start, rng.spawn(1)[0])
        start = parameters.applied(start)
    if method.contact_noise and closeness is not None:
        contacts = ContactError(method.contact_noise, closeness)
    companions = [each for each in (smoother, parameters) if each is not None]
    parts = forecaster, method, start, rng, seen.arriving, companions, contacts
    ensemble = EnsembleFilter._of_parts(*parts)

    analyses = {frame: index for index, frame in enumerate(seen.frame.tolist())}
    strides = np.diff(seen.time, prepend=seen.time[0]) / forecaster.scenario.dt
    with warnings.catch_warnings():
        # The history records both, so only the final run's reach the user.
        warnings.filterwarnings("ignore", "A run diverged|The spread is too narrow", FloeWarning)
        for frame, steps in enumerate(strides.tolist()):
            ensemble.predict(steps)
            if broken := forecaster.diverged():
                history.blown_up = max(history.blown_up, broken)
                if not _is_usable(ensemble.state):
                    break
            if (index := analyses.get(frame)) is not None:
                if parameters is not None:
                    parameters.watch(ensemble.state)
                measured = seen.value[index], seen.noise[index], seen.operator, seen.locations
                sure = None if trusted is None else trusted[index]
                history.enter(index, ensemble.update(*measured, trusted=sure))
                if parameters is not None:
                    ensemble.state = parameters.applied(ensemble.state)
                if final and index == len(analyses) - 1:
                    ensemble.state = with_parameters(ensemble.state, final)
            history.filtered.record(frame, now := ensemble.state)
            if smoother is not None:
                smoother.add(frame, now)
            on_frame(frame)
    return history


def first_members(
    guess: FirstGuess | State, forecaster: Forecaster, rng: np.random.Generator
) -> State:
    """Draws from a first guess, or copies of a true state."""
    scenario, members = forecaster.scenario, forecaster.members
    if isinstance(guess, State):
        return guess.repeat(members)
    constraints, shape = constraints_of(scenario), (members, *scenario.floe_shape)
    position = guess.position + guess.spread * _centred(rng.standard_normal(shape))
    unknown = np.any(np.isnan(guess.position).reshape(scenario.n_floes, -1), axis=1)
    if unknown.any():
        position = constraints.place(position, unknown, rng)
    velocity = guess.speed * _centred(rng.uniform(-np.sqrt(3), np.sqrt(3), shape))
    start = State(position, velocity)
    if scenario.dimensions == 2:
        spin, angle = (
            np.full(shape[:2], 0.0 if each is None else each) for each in (guess.spin, guess.angle)
        )
        start = State(position, velocity, spin, angle, np.full(members, guess.time))
    start = constraints.repair(start)
    return start if forecaster.space.open else scenario.check_start(start)


def _centred(noise: Array) -> Array:
    return noise - noise.mean(axis=0)


def _is_usable(members: State) -> bool:
    """Whether the members are finite, with room to square them."""
    return bool(np.abs(members.position).max() < 1e100 and np.abs(members.velocity).max() < 1e100)
