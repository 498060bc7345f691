"""The covariance of two legs, a leg being a floe's displacement between two times.

A floe's velocity is a sum of parts. Along each axis, a part has the covariance

    size² · exp(−|Δt|/memory) · cos(frequency·Δt) / (1 + r²/length²),

where r is the distance between the legs' middles. A part of length 0 belongs to one floe alone.
Integrated over the legs (a, b) and (c, d), the factor in time is

    G(b − c) + G(a − d) − G(a − c) − G(b − d),   G(x) = Re[|x|/λ + exp(−λ|x|)/λ²],

with λ = 1/memory − i·frequency. To this come the errors of the sightings at the ends, the shifts
of the images that they are in, and the slack that a floe's track has gathered on the way.
"""

from typing import NamedTuple

import numpy as np

from floe_env.physics.state import Array
from floe_env.runtime.compiler.jit import inlined, kernel

# The rows of a table of legs. Those that come in twos are for the start and the end. An end that
# is no sighting has NaN for its sighting and its image.
TIME, PLACE, SIGHTING, IMAGE, ERROR, SLACK, FLOE = 0, 2, 4, 6, 8, 10, 12
# Working room, and then for each part exp(t/memory), its inverse, a cosine and a sine at each end.
_APART, _OWN, _TOGETHER, _CLOCKS = 13, 14, 15, 16
# Beyond this many memories from the first leg, a part counts as white noise. That is exact enough,
# and lets exp(−|s − t|) be a product of factors that are computed once for each end.
_FARTHEST = 300.0
_Ends = tuple[float, float]
_Clock = tuple[float, float, float, float]


class Covariance(NamedTuple):
    """``FlowScales`` as kernels see them. ``parts`` has rows of size, length, memory, frequency."""

    parts: Array
    error: float
    shift: float
    shift_length: float
    stretch: complex
    steadiness: float
    widening: float


def table_of_legs(model: Covariance, room: int) -> Array:
    return np.zeros((_CLOCKS + 8 * len(model.parts), room))


@kernel
def prepare(model: Covariance, legs: Array, count: int, variances: Array) -> None:
    """Complete a table whose public rows are filled in, and give each leg's own variance."""
    for leg in range(count):
        variances[leg] = abs(legs[SLACK + 1, leg] - legs[SLACK, leg])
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
                        cosine, sine = (
                            np.cos(frequency * memory * age),
                            np.sin(frequency * memory * age),
                        )
                legs[row, leg], legs[row + 1, leg] = growth, 1 / growth
                legs[row + 2, leg], legs[row + 3, leg] = cosine, sine
        for leg in range(count):
            a, b = _clock(legs, clock, leg), _clock(legs, clock + 4, leg)
            variances[leg] += steady * abs(legs[TIME + 1, leg] - legs[TIME, leg])
            variances[leg] += 2 * (_circling(a, b, even, odd) - even)


@kernel
def covariances(model: Covariance, legs: Array, count: int, one: int, out: Array) -> None:
    """Fill ``out`` with the covariance of leg ``one`` and each leg.

    Each loop writes one row and reads few, which lets the compiler vectorise it.
    """
    x, y, floe = legs[PLACE, one], legs[PLACE + 1, one], legs[FLOE, one]
    times, slacks = _ends(legs, TIME, one), _ends(legs, SLACK, one)
    sightings, images, errors = (
        _ends(legs, SIGHTING, one),
        _ends(legs, IMAGE, one),
        _ends(legs, ERROR, one),
    )
    shift, per_area = model.shift**2, 1 / model.shift_length**2
    for leg in range(count):
        legs[_APART, leg] = (legs[PLACE, leg] - x) ** 2 + (legs[PLACE + 1, leg] - y) ** 2
    for leg in range(count):
        legs[_OWN, leg] = 0.0 if legs[FLOE, leg] == floe else np.inf
    for leg in range(count):
        legs[_TOGETHER, leg] = _shared(times, _ends(legs, TIME, leg))
    for leg in range(count):
        slack = _shared(slacks, _ends(legs, SLACK, leg)) if legs[_OWN, leg] == 0 else 0.0
        out[leg] = slack + _matched(sightings, _ends(legs, SIGHTING, leg), errors)
    for leg in range(count):
        shifted = _matched(images, _ends(legs, IMAGE, leg), (shift, shift))
        out[leg] += shifted / (1 + per_area * legs[_APART, leg])
    for part in range(len(model.parts)):
        length, clock = model.parts[part, 1], _CLOCKS + 8 * part
        apart, per_area = (_APART, 1 / length**2) if length else (_OWN, 1.0)
        steady, even, odd = _weights(model.parts, part)
        a, b = _clock(legs, clock, one), _clock(legs, clock + 4, one)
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


@inlined
def _weights(parts: Array, part: int) -> tuple[float, float, float]:
    """size² times 2·Re(1/λ), Re(1/λ²) and −Im(1/λ²)."""
    size, rate, frequency = parts[part, 0], 1 / parts[part, 2], parts[part, 3]
    scale = 1 / (rate**2 + frequency**2)
    square = (size * scale) ** 2
    steady = 2 * size**2 * rate * scale
    return steady, square * (rate**2 - frequency**2), -2 * square * rate * frequency


@inlined
def _ends(legs: Array, row: int, leg: int) -> _Ends:
    return legs[row, leg], legs[row + 1, leg]


@inlined
def _clock(legs: Array, row: int, leg: int) -> _Clock:
    return legs[row, leg], legs[row + 1, leg], legs[row + 2, leg], legs[row + 3, leg]


@inlined
def _shared(one: _Ends, other: _Ends) -> float:
    """What two legs have in common of a quantity that only grows. Negative if one runs back."""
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
