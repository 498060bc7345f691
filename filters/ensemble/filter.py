"""An ensemble Kalman filter whose forecast is the vector environment's own ``step``."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from math import hypot, prod
from typing import Any, NamedTuple

import numpy as np
from gymnasium.vector import VectorEnv
from numpy.typing import ArrayLike

from filters.ensemble.analysis import Analyser, Companion, Measurement
from filters.ensemble.constraints import constraints_of
from filters.ensemble.forecast import Forecaster, drifted, merged
from filters.ensemble.gate import CollisionGate, GateDecision, limited, longest_wait, widened
from filters.ensemble.inflation import AdaptiveInflation, moments
from filters.ensemble.method import Method
from filters.ensemble.parameters.contact_error import ContactError
from filters.ensemble.schemes import all_of
from filters.ensemble.surrogate_error import SurrogateError
from filters.problems.innovations import TOO_NARROW
from filters.problems.problem import Locations, StateOperator, measure, typical_speed
from filters.problems.twin import default_model_noise
from floe_env.errors import FloeError, warn
from floe_env.physics.backends import traits_of
from floe_env.physics.state import Array, State
from floe_env.runtime import limits
from floe_env.runtime.arrays import Mask
from floe_env.runtime.seeds import Purpose, stream

# Until a floe's velocity is known, its innovations measure the first guess, not the model.
_SIGHTINGS_TO_SETTLE = 2
# Under a fixed inflation, a floe is not taken for lost until it has missed this many sightings.
_PATIENCE = 4
# A surrogate's spread has this many updates to recover before it is called too narrow.
_UPDATES_TO_RECOVER = 5


class Analysis(NamedTuple):
    """What one ``update`` found. Its masks have an entry for each row of the values.

    Attributes:
        forecast: The mean position before it.
        innovation: Each value less the members' mean prediction, NaN where there was none.
        expected: The innovation's standard deviation, from the spread and the noise.
        rejected: What the gate rejected as an outlier.
        overruled: The floes whose last rejected sighting this one confirms.
        inflation: The factor that was applied.
        noise_share: How much of the model noise adaptive inflation leaves to the next forecast.
        surrogate_noise: The velocity error in one solver step that is added for a surrogate.
        too_narrow: Whether the innovations so far prove a surrogate's spread far too narrow.
    """

    forecast: Array
    innovation: Array
    expected: Array
    rejected: Mask
    overruled: Mask
    inflation: float
    noise_share: float
    surrogate_noise: float
    too_narrow: bool


class EnsembleFilter:
    """An ensemble Kalman filter (Evensen, 1994) to call in your own loop: predict, then update.

    An update rejects outliers, analyses each floe with the values near it, inflates the spread
    and moves apart any floes that it left overlapping. ``docs/estimators.md`` has the details.

    Args:
        env: The native vector environment, wrapped or not, with a run for each member.
        start: The members, as a batch. Floes that overlap in it are moved apart. Where edges are
            open, a floe at NaN enters with the first sighting of its position.
        filter: "etkf", "enkf", or a function with the arguments of ``enkf``.
        model_noise: The standard deviation of the velocity error in one solver step. Left out,
            it is scaled to the scenario's speeds.
        inflation: "adaptive", or a factor on the anomalies after each analysis. 1 means none.
        localisation: "auto", "off", or the taper's half-width: floes in 1D, a length in 2D.
        align: In 1D, put the members on the same side of each collision for the analysis.
        seed: Fixes every random choice. It may be a NumPy generator.
    """

    def __init__(
        self,
        env: VectorEnv[Any, Any, Any],
        start: State,
        filter: str | Callable[..., ArrayLike] = "etkf",
        *,
        model_noise: float | None = None,
        inflation: float | str = "adaptive",
        localisation: float | str = "auto",
        align: bool = True,
        seed: int | np.random.Generator = 0,
    ) -> None:
        forecaster = Forecaster(env)
        method = Method.checked(forecaster.space, filter, localisation, inflation, align)
        if model_noise is None:
            model_noise = default_model_noise(forecaster.scenario)
        noise = limits.check_number("model_noise", model_noise, allow_zero=True)
        if not isinstance(seed, np.random.Generator):
            seed = stream(seed, Purpose.FILTER, 0)
        start, waiting = _checked_start(start, forecaster, seed)
        self._begin(forecaster, replace(method, model_noise=noise), start, seed, waiting)

    @classmethod
    def _of_parts(cls, *parts: Any) -> EnsembleFilter:
        """From the arguments of ``_begin``, which ``assimilate`` has checked once for all runs."""
        ensemble = cls.__new__(cls)
        ensemble._begin(*parts)
        return ensemble

    def _begin(
        self,
        forecaster: Forecaster,
        method: Method,
        start: State,
        rng: np.random.Generator,
        waiting: Mask | None,
        companions: Sequence[Companion] = (),
        contact_error: ContactError | None = None,
    ) -> None:
        """The floes that are ``waiting`` lie far outside, where nothing reaches them."""
        self._forecaster, self._space, self._method = forecaster, forecaster.space, method
        self._constraints, self._dt = constraints_of(forecaster.scenario), forecaster.scenario.dt
        # With a stream for each use, runs that differ in one decision still share their noise.
        perturbing, self._widening, self._touching = rng.spawn(3)
        self._analyser = Analyser(method, self._space, self._constraints, companions, perturbing)
        self._rng, self._contact_error = rng, contact_error
        # Shrinking the state but not a parameter would exaggerate the regression between them.
        self._inflation = AdaptiveInflation(may_shrink=method.may_deflate and not method.priors)
        self._gate = CollisionGate(self._space, 0 if method.inflation is None else _PATIENCE)
        self._surrogate, self._narrow_for = None, 0
        if forecaster.name != "dem":
            traits, adapts = traits_of(forecaster.backend), method.inflation is None
            self._surrogate = SurrogateError(forecaster.scenario, traits, adapts=adapts)
        self._start = self._members = start
        self._waiting = waiting if waiting is not None and waiting.any() else None
        self._analysed_velocity = start.velocity
        self._last_used = np.zeros(start.position.shape[1:])
        self._unsettled = _SIGHTINGS_TO_SETTLE * (np.ptp(start.velocity, axis=0) > 0)
        # The filter's time, and how far that is past the whole solver step of the members.
        self._time = self._offset = 0.0
        self._updates = 0

    @property
    def state(self) -> State:
        """The members now, as a batch. Assign to it to change them."""
        return drifted(self._members, self._offset)

    @state.setter
    def state(self, members: State) -> None:
        self._members = drifted(_as_members(members, self._forecaster), -self._offset)

    @property
    def mean(self) -> State:
        """The members' mean, as one run."""
        return self._statistic(lambda values: values.mean(axis=0))

    @property
    def spread(self) -> State:
        """Their standard deviation, as one run."""
        return self._statistic(lambda values: values.std(axis=0, ddof=1))

    def predict(self, steps: float) -> None:
        """Go on by ``steps`` solver steps, with model noise. Part of one is taken as x + v·Δt."""
        if not (isinstance(steps, float | int | np.number) and 0 <= steps <= limits.MAX_STEPS):
            raise FloeError(f"steps must be from 0 to {limits.MAX_STEPS:,}, not {steps!r:.40}.")
        exact = steps + self._offset / self._dt
        if whole := max(round(exact), 0):
            noise = hypot(self._method.model_noise, self._surrogate_noise())
            noise *= self._inflation.noise_share
            moved = self._forecaster.advance(self._members, whole, noise, self._rng)
            waiting = self._waiting
            self._members = moved if waiting is None else merged(waiting, self._members, moved)
        self._time += steps * self._dt
        self._offset = 0.0 if abs(exact - whole) < 1e-6 else (exact - whole) * self._dt

    def update(
        self,
        values: ArrayLike,
        noise: ArrayLike,
        operator: StateOperator | None = None,
        locations: Locations | None = None,
        *,
        trusted: Mask | None = None,
    ) -> Analysis:
        """Assimilate what is measured now.

        Args:
            values: (m,) or any other shape, with NaN for what is missing.
            noise: The standard deviation of their independent errors: one, or one for each.
            operator: From the batch ``State`` to (members, m), what each member would measure.
                Left out, the values are the floes' positions.
            locations: Where each of an operator's values belongs, (m,) on a line and (m, 2) in a
                plane, or a function from ``mean`` to that. Left out, they are the operator's
                attribute ``locations``. Without any, every value reaches every floe.
            trusted: (floes,) the positions that the gate must not reject.

        Returns:
            The innovations, their expected size, and which values were rejected.
        """
        if not (operator is None or callable(operator)):
            raise FloeError("operator must be a function from a batch State to (members, m).")
        if not all_of(np.isfinite(self._members.position)):
            raise FloeError("The members have blown up. Use a smaller dt or model_noise.")
        predicted = measure(self.state, operator)
        values, noise = _checked_values(values, noise, predicted.shape[1:], operator)
        points = self._points(operator, locations, values.shape)
        index, self._updates = self._updates, self._updates + 1
        if operator is None and self._waiting is not None:
            values = self._admit(values, noise)
            predicted = self.state.position
        forecast, before = moments(self.state.position)[0], self._members
        seen = np.isfinite(values)
        held, overruled = np.zeros(len(values), np.bool_), np.zeros(len(values), np.bool_)
        if not np.count_nonzero(seen):
            return self._report(forecast, values * np.nan, values * np.nan, held, overruled, 1.0)

        velocity = self._members.velocity
        self._gate.count_collisions(self._analysed_velocity, velocity)
        noise = analysis_noise = np.where(seen, noise, np.nan)
        if self._contact_error is not None:
            rebound = velocity - self._analysed_velocity
            self._members, noise, analysis_noise = self._contact_error.allow(
                index, self._members, rebound, noise, self._touching
            )
            predicted = measure(self.state, operator)
        if operator is None:
            values = predicted[0] + self._space.shortest(values - predicted[0])
        elif not np.isfinite(predicted[:, seen]).all():
            raise FloeError("The operator returned NaN or infinity. Make those values NaN too.")
        innovation, variance = moments(values - predicted)
        expected, elapsed = np.sqrt(variance + noise**2), self._time - self._last_used
        if operator is None:
            verdict, informative = self._gate_positions(
                innovation, expected, elapsed, seen, trusted
            )
            if verdict is not None:
                held, overruled, predicted = verdict.held, verdict.overruled, self.state.position
        else:
            held[self._gate.screen(innovation, expected).nonzero()[0]] = True
            seen[held] = False
            informative = seen & (index >= _SIGHTINGS_TO_SETTLE or not (self._unsettled > 0).any())
        factor, surrogate_factor = self._learn(seen, informative, (innovation, variance, noise))

        members = self._members
        if np.count_nonzero(seen):
            used = Measurement(
                values[seen],
                analysis_noise[seen],
                predicted[:, seen],
                lambda others: measure(drifted(others, self._offset), operator)[:, seen],
                seen.nonzero()[0] if operator is None else None,
                None if points is None else points[seen],
            )
            members = self._analyser.analyse(
                index, members, forecast, used, factor, surrogate_factor
            )
            if operator is None:
                misses = innovation[seen], elapsed[seen]
                members.velocity = limited(members.velocity, self._members, *misses)
        self._members = self._constraints.repair(members, before)
        self._analysed_velocity = self._members.velocity
        return self._report(forecast, innovation, expected, held, overruled, factor)

    def _learn(
        self, seen: Mask, informative: Mask, terms: tuple[Array, Array, Array]
    ) -> tuple[float, float]:
        """The inflation of the floes that were seen, and that of all, for a surrogate's error."""
        if self._method.inflation is None:
            self._inflation.learn(seen, informative, *terms)
        factor = (
            (self._method.inflation or self._inflation.factor) if np.count_nonzero(seen) else 1.0
        )
        if self._surrogate is None:
            return factor, 1.0
        known = self._members.velocity, self._method.model_noise
        surrogate_factor = self._surrogate.learn(informative, terms, *known)
        if self._narrow_for <= _UPDATES_TO_RECOVER:
            self._narrow_for = (self._narrow_for + 1) * self._surrogate.too_narrow
            if self._narrow_for > _UPDATES_TO_RECOVER:
                warn(TOO_NARROW)
        return factor, surrogate_factor

    def _surrogate_noise(self) -> float:
        return 0.0 if self._surrogate is None else self._surrogate.noise(self._members.velocity)

    def _report(self, *found: Any) -> Analysis:
        narrow = self._surrogate is not None and self._surrogate.too_narrow
        return Analysis._make(
            (*found, self._inflation.noise_share, self._surrogate_noise(), narrow)
        )

    def _statistic(self, reduce: Callable[[Array], Array]) -> State:
        found = replace(self.state, memory=None, rest=None).map(reduce)
        if self._waiting is None:
            return found
        return merged(self._waiting, found.map(lambda values: values * np.nan), found)

    def _admit(self, values: Array, noise: Array) -> Array:
        """Place the floes that are seen for the first time. Returns the other floes' values."""
        assert self._waiting is not None
        waited, members = self._waiting, self._members
        if (entering := waited & np.isfinite(values).all(axis=1)).any():
            scatter = self._rng.standard_normal(members.position.shape)
            placed = replace(
                self._start, position=values + noise * (scatter - scatter.mean(axis=0))
            )
            joined = merged(entering, placed, members)
            self._members = self._constraints.repair(joined, members)
            self._waiting = rest if (rest := waited & ~entering).any() else None
        self._last_used[waited] = self._time
        return np.where(waited[:, None], np.nan, values)

    def _gate_positions(
        self, innovation: Array, expected: Array, elapsed: Array, seen: Mask, trusted: Mask | None
    ) -> tuple[GateDecision | None, Mask]:
        """Take rejected sightings out of ``seen``, and widen the floes that are lost.

        Also returns the sightings from which the model's errors can be estimated.
        """
        members = self._members
        verdict = self._gate.judge(self._time, members, innovation, expected, elapsed, trusted)
        if verdict is not None:
            seen[verdict.held] = False
            if verdict.lost.any():
                miss = np.nan_to_num(innovation.T * verdict.lost).T
                waited, speed = longest_wait(elapsed), verdict.departure_speed
                self._members = widened(members, miss, waited, speed, self._widening)
        self._last_used[seen] = self._time
        self._unsettled -= seen
        informative = seen & (self._unsettled < 0)
        if verdict is not None:
            informative[verdict.jumped] = False
        return verdict, informative

    def _points(
        self, operator: StateOperator | None, locations: Locations | None, shape: tuple[int, ...]
    ) -> Array | None:
        """The location of each of an operator's values, if it has any."""
        if operator is None and locations is not None:
            raise FloeError(
                "Positions are their own locations. Leave those out, or give an operator."
            )
        if locations is None and (locations := getattr(operator, "locations", None)) is None:
            return None
        points = locations(self.mean) if callable(locations) else locations
        return _checked_locations(points, shape, self._members.position.shape[2:])


def _as_members(given: State, forecaster: Forecaster) -> State:
    if not isinstance(given, State):
        raise FloeError(f"The members must be a State(position, velocity), not {given!r:.60}.")
    shape = (forecaster.members, *forecaster.scenario.floe_shape)
    members = given.map(lambda values: _numbers("The members", values))
    if members.position.shape != shape or members.velocity.shape != shape:
        raise FloeError(
            f"The members' position has shape {members.position.shape}, and their velocity "
            f"{members.velocity.shape}. Give {shape}: a run for each of the environment's."
        )
    return members


def _checked_start(
    given: State, forecaster: Forecaster, rng: np.random.Generator
) -> tuple[State, Mask | None]:
    """The members in full, and the floes that are yet to enter."""
    start, scenario, waiting = _as_members(given, forecaster).copy(), forecaster.scenario, None
    constraints = constraints_of(scenario)
    if forecaster.space.open:
        waiting = np.asarray(np.isnan(start.position).any(axis=(0, 2)))
        start.position = constraints.place(start.position, waiting, rng)
        unknown = np.isnan(start.velocity) & waiting[:, None]
        start.velocity[unknown] = rng.normal(0.0, typical_speed(scenario), unknown.sum())
    if not (np.isfinite(start.position).all() and np.isfinite(start.velocity).all()):
        raise FloeError("The members hold NaN or infinity. Give a finite value for every floe.")
    # Copies of one state may be in the middle of a collision, and a rest overlap is meant.
    if start.rest is None and np.ptp(start.position, axis=0).any():
        start = constraints.repair(start)
    whole = scenario.check_start(forecaster.afloat(start)).map(np.nan_to_num)
    return replace(whole, position=start.position, velocity=start.velocity), waiting


def _checked_values(
    values: ArrayLike, noise: ArrayLike, shape: tuple[int, ...], operator: StateOperator | None
) -> tuple[Array, Array]:
    """Both in the ``shape`` of one member's prediction."""
    measured, errors = _numbers("values", values), _numbers("noise", noise)
    if measured.shape != shape:
        if measured.size != prod(shape) or min(measured.ndim, len(shape)) > 1:
            source = "the floes' positions have" if operator is None else "the operator gives"
            raise FloeError(
                f"values has shape {measured.shape}, but {source} {shape}. "
                "Give a value for each, with NaN for those that are missing."
            )
        errors = errors.reshape(shape) if errors.shape == measured.shape else errors
        measured = measured.reshape(shape)
    if errors.shape not in ((), shape):
        if errors.shape != shape[:1]:
            raise FloeError(f"noise has shape {errors.shape}. Give one number, or {shape}.")
        errors = errors.reshape(-1, *[1] * (len(shape) - 1))
    if not all_of(np.isnan(measured) | (np.isfinite(measured + errors) & (errors > 0))):
        raise FloeError("Each value must be finite with a noise above zero, or NaN if missing.")
    return measured, errors


def _checked_locations(given: Any, shape: tuple[int, ...], axes: tuple[int, ...]) -> Array:
    """One for each value of this ``shape``, from those or from one for each row of the values."""
    points, count = _numbers("locations", given), prod(shape)
    if points.shape in ((count, *axes), (*shape, *axes)):
        return points.reshape(*shape, *axes)
    if points.shape != (shape[0], *axes):
        raise FloeError(
            f"locations has shape {points.shape}. Give {(count, *axes)}, a place for each."
        )
    return points.repeat(count // shape[0], axis=0).reshape(*shape, *axes)


def _numbers(name: str, given: Any) -> Array:
    try:
        if isinstance(given, np.ma.MaskedArray):
            return np.ma.filled(given.astype(np.float64), np.nan)
        return np.asarray(given, dtype=np.float64)
    except (TypeError, ValueError):
        raise FloeError(f"{name} must be numbers, not {given!r:.60}.") from None
