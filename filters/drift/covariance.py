"""The Gaussian process of the ice's velocity: its hyperparameters, and the covariance of legs.

A leg is a floe's displacement between two times. A floe's velocity is a sum of independent parts.
Along each axis, a part is an Ornstein–Uhlenbeck process in time with a Cauchy kernel in space:

    k(Δt, r) = size² · exp(−|Δt|/memory) · cos(frequency·Δt) / (1 + r²/length²),

where r is the distance between the legs' middles, and memory is the time scale. A part of length 0
belongs to one floe alone. The weather is smoother, since ice has inertia: its k is the difference
of two such terms.
Integrated over the legs (a, b) and (c, d), the factor in time is

    G(b − c) + G(a − d) − G(a − c) − G(b − d),   G(x) = Re[|x|/λ + exp(−λ|x|)/λ²],

with λ = 1/memory − i·frequency. To this come the errors of the sightings at the ends, the shifts
of the images that they are in, and a random walk of each track, which takes up jumps and slips.
See Rasmussen and Williams (2006), Gaussian Processes for Machine Learning.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from floe_env.runtime.arrays import Array
from floe_env.runtime.compiler.jit import inlined, kernel

HOUR, DAY, KM = 3600.0, 86400.0, 1e3


class LogNormal(NamedTuple):
    """A scale's prior: its median, in metres and seconds, and the deviation of its logarithm."""

    median: float
    sigma: float


# Weather, currents, own motion and both errors are as in the Greenland Sea in the spring of 2019.
# The tides' period covers inertial circles too, which is about the same where there is sea ice.
PRIORS = {
    "weather_size": LogNormal(10 * KM / DAY, 1.0),
    "weather_length": LogNormal(345 * KM, 0.6),
    "weather_memory": LogNormal(12 * HOUR, 1.0),
    "weather_smoothness": LogNormal(2 * HOUR, 1.0),
    "currents_size": LogNormal(7.2 * KM / DAY, 1.0),
    "currents_length": LogNormal(86 * KM, 0.6),
    "currents_memory": LogNormal(34 * DAY, 0.7),
    "eddies_size": LogNormal(3 * KM / DAY, 1.0),
    "eddies_length": LogNormal(25 * KM, 0.6),
    "eddies_memory": LogNormal(2 * DAY, 1.0),
    "tides_size": LogNormal(2 * KM / DAY, 1.5),
    "tides_length": LogNormal(200 * KM, 0.6),
    "tides_memory": LogNormal(DAY, 1.0),
    "tides_period": LogNormal(12.3 * HOUR, 0.04),
    "own_size": LogNormal(2.7 * KM / DAY, 1.5),
    "own_memory": LogNormal(3 * DAY, 1.5),
    "sighting_error": LogNormal(0.13 * KM, 2.0),
    "image_shift": LogNormal(0.83 * KM, 2.0),
    "image_length": LogNormal(1000 * KM, 0.7),
    # How much faster the flow varies along x than along y, and the same for the diagonals.
    "stretch": LogNormal(1.0, 0.3),
    "skew": LogNormal(1.0, 0.3),
}
PARTS = ("weather", "currents", "eddies", "tides", "own")
# In local variance scaling, the fitted variance counts as this many of the legs nearby.
_PRIOR_WEIGHT = 0.5

# The rows of a table of legs. Those that come in twos are for the start and the end. An end that
# is no sighting has NaN for its sighting and its image.
TIME, PLACE, SIGHTING, IMAGE, ERROR, WALK, FLOE = 0, 2, 4, 6, 8, 10, 12
# Working room, and then for each part exp(t/memory), its inverse, a cosine and a sine at each end.
_APART, _OWN, _TOGETHER, _CLOCKS = 13, 14, 15, 16
# Beyond this many memories from the first leg, a part counts as white noise. That is exact enough,
# and lets exp(−|s − t|) be a product of factors that are computed once for each end.
# The negative part is the exception, since negative noise is no covariance.
_FARTHEST = 300.0
_NEARLY_FARTHEST = np.exp(_FARTHEST - 40)
_Ends = tuple[float, float]
_Clock = tuple[float, float, float, float]


class Covariance(NamedTuple):
    """``FlowScales`` for kernels. ``parts`` has rows of size², length, memory and frequency."""

    parts: Array
    error: float
    shift: float
    shift_length: float
    stretch: complex
    prior_weight: float
    widening: float

    def flat(self) -> Array:
        """The numbers that ``add_gradient`` differentiates by, in its order."""
        others = self.error, self.shift, self.shift_length, self.stretch.real, self.stretch.imag
        return np.append(self.parts, others)


@dataclass(frozen=True, eq=False)
class FlowScales:
    """The hyperparameters: a value for each name in ``PRIORS``, and a factor on all variances."""

    values: dict[str, float]
    widening: float = 1.0

    def covariance(self) -> Covariance:
        scale = self.values
        parts = [
            (
                scale[f"{part}_size"] ** 2,
                scale.get(f"{part}_length", 0.0),
                scale[f"{part}_memory"],
                2 * np.pi / scale.get(f"{part}_period", np.inf),
            )
            for part in PARTS
        ]
        if smoothness := scale["weather_smoothness"]:
            variance, length, memory, _ = parts[0]
            share = smoothness / memory
            parts[0] = (1 + share) * variance, length, memory, 0.0
            parts.append((-share * variance, length, smoothness / (1 + share), 0.0))
        stretch = complex(np.log(scale["stretch"]), np.log(scale["skew"])) / 2
        return Covariance(
            np.array(parts),
            scale["sighting_error"],
            scale["image_shift"],
            scale["image_length"],
            stretch / np.sqrt(1 + abs(stretch) ** 2),
            _PRIOR_WEIGHT,
            self.widening,
        )

    def scaled(self, names: list[str], logarithms: Array) -> FlowScales:
        """These scales, with each named one multiplied by exp(logarithm)."""
        moved = zip(names, np.exp(logarithms).tolist(), strict=True)
        return FlowScales(self.values | {name: self.values[name] * by for name, by in moved})

    def summary(self) -> dict[str, Any]:
        return {**self.values, "widening": self.widening}


USUAL_SCALES = FlowScales({name: prior.median for name, prior in PRIORS.items()})


def table_of_legs(model: Covariance, room: int) -> Array:
    return np.zeros((_CLOCKS + 8 * len(model.parts), room))


@kernel
def prepare(model: Covariance, legs: Array, count: int, variances: Array) -> None:
    """Complete a table whose public rows are filled in, and give each leg's own variance."""
    for leg in range(count):
        variances[leg] = abs(legs[WALK + 1, leg] - legs[WALK, leg])
        sightings, images = _ends(legs, SIGHTING, leg), _ends(legs, IMAGE, leg)
        variances[leg] += _matched(sightings, sightings, _ends(legs, ERROR, leg))
        variances[leg] += _matched(images, images, (model.shift**2, model.shift**2))
    for part in range(len(model.parts)):
        memory, frequency, clock = model.parts[part, 2], model.parts[part, 3], _CLOCKS + 8 * part
        steady, even, odd = _weights(model.parts, part)
        for end in range(2):
            row, last = clock + 4 * end, np.nan
            growth = cosine = sine = 0.0
            for leg in range(count):
                age = (legs[TIME + end, leg] - legs[TIME + 1, 0]) * (1 / memory)
                if age != last:
                    last, age = age, min(max(age, -_FARTHEST), _FARTHEST)
                    growth, cosine, sine = np.exp(age), 1.0, 0.0
                    if frequency:
                        phase = frequency * memory * age
                        cosine, sine = np.cos(phase), np.sin(phase)
                legs[row, leg], legs[row + 1, leg] = growth, 1 / growth
                legs[row + 2, leg], legs[row + 3, leg] = cosine, sine
        for leg in range(count):
            a, b = _clock(legs, clock, leg), _clock(legs, clock + 4, leg)
            took, ends = abs(legs[TIME + 1, leg] - legs[TIME, leg]), _circling(a, b, even, odd)
            if steady < 0:
                ends = even * np.exp(-took / memory)
            variances[leg] += steady * took + 2 * (ends - even)


@kernel
def covariances(model: Covariance, legs: Array, count: int, one: int, out: Array) -> None:
    """Fill ``out`` with the covariance of leg ``one`` and each leg.

    Each loop writes one row and reads few, which lets the compiler vectorise it.
    """
    x, y, floe = legs[PLACE, one], legs[PLACE + 1, one], legs[FLOE, one]
    times, walks = _ends(legs, TIME, one), _ends(legs, WALK, one)
    sightings, images = _ends(legs, SIGHTING, one), _ends(legs, IMAGE, one)
    errors = _ends(legs, ERROR, one)
    shift, per_area = model.shift**2, 1 / model.shift_length**2
    for leg in range(count):
        legs[_APART, leg] = (legs[PLACE, leg] - x) ** 2 + (legs[PLACE + 1, leg] - y) ** 2
    for leg in range(count):
        legs[_OWN, leg] = 0.0 if legs[FLOE, leg] == floe else np.inf
    for leg in range(count):
        legs[_TOGETHER, leg] = _shared(times, _ends(legs, TIME, leg))
    for leg in range(count):
        walk = _shared(walks, _ends(legs, WALK, leg)) if legs[_OWN, leg] == 0 else 0.0
        out[leg] = walk + _matched(sightings, _ends(legs, SIGHTING, leg), errors)
    for leg in range(count):
        shifted = _matched(images, _ends(legs, IMAGE, leg), (shift, shift))
        out[leg] += shifted / (1 + per_area * legs[_APART, leg])
    for part in range(len(model.parts)):
        length, clock = model.parts[part, 1], _CLOCKS + 8 * part
        apart, per_area = (_APART, 1 / length**2) if length else (_OWN, 1.0)
        steady, even, odd = _weights(model.parts, part)
        a, b = _clock(legs, clock, one), _clock(legs, clock + 4, one)
        if steady < 0 and max(a[0], a[1], b[0], b[1]) > _NEARLY_FARTHEST:
            for leg in range(count):
                in_time = model.parts[part, 0] * _in_time(model.parts, part, legs, one, leg)[0]
                out[leg] += in_time / (1 + per_area * legs[apart, leg])
            continue
        if odd == 0:
            for leg in range(count):
                c, d = _clock(legs, clock, leg), _clock(legs, clock + 4, leg)
                ends = (_fading(b, c) - _fading(a, c)) + (_fading(a, d) - _fading(b, d))
                in_time = steady * legs[_TOGETHER, leg] + even * ends
                out[leg] += in_time / (1 + per_area * legs[apart, leg])
            continue
        for leg in range(count):
            c, d = _clock(legs, clock, leg), _clock(legs, clock + 4, leg)
            ends = _circling(b, c, even, odd) - _circling(a, c, even, odd)
            ends += _circling(a, d, even, odd) - _circling(b, d, even, odd)
            out[leg] += (steady * legs[_TOGETHER, leg] + ends) / (1 + per_area * legs[apart, leg])


@kernel
def add_gradient(model: Covariance, legs: Array, one: int, weights: Array, out: Array) -> None:
    """Add to ``out`` the gradient of Σ weights[leg]·cov(one, leg), over the legs up to ``one``.

    It is taken by ``Covariance.flat``. The table must have been prepared.
    """
    errors, others = _ends(legs, ERROR, one), out[4 * len(model.parts) :]
    unstated = (1.0 * (errors[0] == model.error**2), 1.0 * (errors[1] == model.error**2))
    for leg in range(one + 1):
        weight = weights[leg]
        if not weight:
            continue
        apart = complex(legs[PLACE, leg], legs[PLACE + 1, leg])
        apart -= complex(legs[PLACE, one], legs[PLACE + 1, one])
        square = apart.real**2 + apart.imag**2
        same = _matched(_ends(legs, SIGHTING, one), _ends(legs, SIGHTING, leg), unstated)
        others[0] += weight * same * 2 * model.error
        near = 1 / (1 + square / model.shift_length**2)
        same = _matched(_ends(legs, IMAGE, one), _ends(legs, IMAGE, leg), (1.0, 1.0))
        same *= weight * near
        others[1] += same * 2 * model.shift
        by_square = -same * near * (model.shift / model.shift_length) ** 2
        others[2] -= by_square * 2 * square / model.shift_length
        for part in range(len(model.parts)):
            variance, length = model.parts[part, 0], model.parts[part, 1]
            if not length and legs[FLOE, leg] != legs[FLOE, one]:
                continue
            per_area = 1 / length**2 if length else 0.0
            near = 1 / (1 + square * per_area)
            value, by_rate = _in_time(model.parts, part, legs, one, leg)
            value, by_rate = weight * near * value, weight * near * variance * by_rate
            out[4 * part] += value
            out[4 * part + 1] += 2 * variance * value * near * square * per_area**2 * length
            out[4 * part + 2] -= by_rate.real / model.parts[part, 2] ** 2
            out[4 * part + 3] += by_rate.imag
            by_square -= variance * value * near * per_area
        unstretched = (apart - model.stretch * np.conj(apart)) / (1 - abs(model.stretch) ** 2)
        others[3] += 2 * by_square * (apart * unstretched).real
        others[4] += 2 * by_square * (apart * unstretched).imag


@inlined
def _in_time(parts: Array, part: int, legs: Array, one: int, leg: int) -> tuple[float, complex]:
    """A part's factor in time for two legs, and its derivative by λ before Re is taken."""
    rate, frequency, clock = 1 / parts[part, 2], parts[part, 3], _CLOCKS + 8 * part
    inverse = complex(rate, frequency) * (1 / (rate**2 + frequency**2))
    exact = parts[part, 0] < 0
    reach = np.inf if exact else _FARTHEST / rate
    low, high = legs[TIME + 1, 0] - reach, legs[TIME + 1, 0] + reach
    decay = lagged = 0j
    for ends in range(4):
        mine, theirs = ends // 2, ends % 2
        a, b = _clock(legs, clock + 4 * mine, one), _clock(legs, clock + 4 * theirs, leg)
        lag = min(max(legs[TIME + mine, one], low), high)
        lag -= min(max(legs[TIME + theirs, leg], low), high)
        sine = a[3] * b[2] - a[2] * b[3]
        term = complex(a[2] * b[2] + a[3] * b[3], sine if lag > 0 else -sine)
        term *= np.exp(-rate * abs(lag)) if exact else _fading(a, b)
        term = term if mine != theirs else -term
        decay, lagged = decay + term, lagged + abs(lag) * term
    together = 2 * _shared(_ends(legs, TIME, one), _ends(legs, TIME, leg))
    value = inverse * (together + inverse * decay)
    return value.real, -inverse * inverse * (together + 2 * inverse * decay + lagged)


@inlined
def _weights(parts: Array, part: int) -> tuple[float, float, float]:
    """size² times 2·Re(1/λ), Re(1/λ²) and −Im(1/λ²)."""
    variance, rate, frequency = parts[part, 0], 1 / parts[part, 2], parts[part, 3]
    scale = 1 / (rate**2 + frequency**2)
    square = variance * scale**2
    steady = 2 * variance * rate * scale
    return steady, square * (rate**2 - frequency**2), -2 * square * rate * frequency


@inlined
def _ends(legs: Array, row: int, leg: int) -> _Ends:
    return legs[row, leg], legs[row + 1, leg]


@inlined
def _clock(legs: Array, row: int, leg: int) -> _Clock:
    return legs[row, leg], legs[row + 1, leg], legs[row + 2, leg], legs[row + 3, leg]


@inlined
def _shared(one: _Ends, other: _Ends) -> float:
    """The length of the overlap of two intervals. It is negative if one of them runs back."""
    (a, b), (c, d) = one, other
    return 0.5 * ((abs(b - c) - abs(a - c)) + (abs(a - d) - abs(b - d)))


@inlined
def _matched(one: _Ends, other: _Ends, variances: _Ends) -> float:
    """The covariance that comes of errors at the ends, where those have the same labels."""
    (a, b), (c, d), (start, end) = one, other, variances
    at_start = (start if a == c else 0.0) - (start if a == d else 0.0)
    return at_start + (end if b == d else 0.0) - (end if b == c else 0.0)


@inlined
def _fading(one: _Clock, other: _Clock) -> float:
    later, earlier = one[0] * other[1], one[1] * other[0]
    return later if later < earlier else earlier


@inlined
def _circling(one: _Clock, other: _Clock, even: float, odd: float) -> float:
    """size²·Re[exp(−λ|x|)/λ²] between two ends."""
    cosine, sine = one[2] * other[2] + one[3] * other[3], one[3] * other[2] - one[2] * other[3]
    ahead = odd if one[0] > other[0] else -odd
    return _fading(one, other) * (even * cosine + ahead * sine)
