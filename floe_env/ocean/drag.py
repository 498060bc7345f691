"""The arithmetic of one step's drag, Coriolis force and tilt. It suits floats and tensors alike.

A fluid that passes a point of the floe at w pulls on it with the stress ρ·C·|w|·w, which in the
water is turned by the turning angle. Force and torque are its integrals over the floe. The
Coriolis force and the sea surface's slope together give −m·f·ẑ × (v − ū), where ū is the mean
current under the floe.
"""

from typing import Any

import numpy as np

from floe_env.runtime.arrays import Array, Complex, Indices
from floe_env.runtime.compiler.jit import inlined

# Points of equal weight on the unit disk: two staggered hexagons, at Gauss's radii in r².
_TURNS = np.arange(12) * np.pi / 6
_RADII = np.sqrt(0.5 + np.tile([-1, 1], 6) * np.sqrt(3) / 6)
SEA_POINTS = _RADII[:, None] * np.column_stack([np.cos(_TURNS), np.sin(_TURNS)])
# A wind outruns a floe's rim, so its stress varies smoothly, and a square is enough.
SKY_POINTS = np.array([[0.5, 0.5], [-0.5, 0.5], [-0.5, -0.5], [0.5, -0.5]])
DISK_POINTS = np.vstack([SEA_POINTS, SKY_POINTS])
_SAMPLES_PER_SECTOR = 4

# |w|·w along x and y, its moments about and away from the centre, |w|, and w along x and y.
Slip = tuple[Any, Any, Any, Any, Any, Any, Any]
SLIP_PARTS = 7

# Keeps the gradient of a speed finite where the speed is zero.
_TINY = 1e-300


def outline_points(floe: Indices, start: Complex, end: Complex) -> Array:
    """(outlines, 16, 2) what ``DISK_POINTS`` are to a disk, from edges about the centroids.

    Each of twelve sectors of equal area has one point for the water. Both sets are then stretched
    to the outline's own second moments, so the integral of any quadratic is exact.
    """
    first, cross = np.flatnonzero(np.diff(floe, prepend=-1)), (start.conj() * end).imag
    number = np.cumsum(np.diff(floe, prepend=-1) > 0) - 1
    swept = np.abs(cross) / np.add.reduceat(np.abs(cross), first)[number]
    reached, samples = np.cumsum(swept), len(SEA_POINTS) * _SAMPLES_PER_SECTOR
    wanted = np.arange(len(first))[:, None] + (np.arange(samples) + 0.5) / samples
    edge = np.searchsorted(reached, wanted)
    rim = end[edge] + (start - end)[edge] * (reached[edge] - wanted) / swept[edge]
    rim = rim.reshape(len(first), -1, _SAMPLES_PER_SECTOR)
    sea = (
        _RADII * np.sqrt(np.mean(np.abs(rim) ** 2, axis=2)) * np.exp(1j * np.angle(rim.sum(axis=2)))
    )
    sea -= sea.mean(axis=1, keepdims=True)
    points, a, b = (np.stack([each.real, each.imag], axis=-1) for each in (sea, start, end))
    squares = sum(each[:, :, None] * each[:, None] for each in (a, b, a + b))
    moments = np.add.reduceat(cross[:, None, None] * squares, first)
    stretch = _root(moments / (12 * np.add.reduceat(cross, first))[:, None, None])
    found = _root(points.swapaxes(1, 2) @ points / len(SEA_POINTS))
    return np.hstack([points @ np.linalg.solve(found, stretch), 2 * SKY_POINTS @ stretch])


def _root(matrices: Array) -> Array:
    """The square roots of symmetric, positive 2 × 2 matrices."""
    mean = np.sqrt(np.linalg.det(matrices))[:, None, None]
    trace = np.trace(matrices, axis1=1, axis2=2)[:, None, None]
    return (matrices + mean * np.eye(2)) / np.sqrt(trace + 2 * mean)


@inlined
def slip_at(x: Any, y: Any, u: Any, v: Any, rim_speed: Any) -> Slip:
    """At a point of the unit disk, where the fluid moves at (u, v) relative to the centre."""
    wx, wy = u + rim_speed * y, v - rim_speed * x
    speed = (wx * wx + wy * wy + _TINY) ** 0.5
    fx, fy = speed * wx, speed * wy
    return fx, fy, x * fy - y * fx, x * fx + y * fy, speed, wx, wy


@inlined
def forced_motion(
    motion: tuple[Any, Any, Any],
    radius: Any,
    sea: Slip,
    sky: Slip,
    water: Any,
    air: Any,
    turn: Any,
    ocean: tuple[float, float, float],
) -> tuple[Any, Any, Any]:
    """A floe's (vx, vy, spin) after one step.

    ``sea`` and ``sky`` are means of ``slip_at`` over their points. ``water`` and ``air`` are
    ρ·C·dt over the floe's mass per area, and ``turn`` is f·dt/2. ``ocean`` is the cosine and the
    sine of the turning angle, and 1 with tilt or 0 without.

    The water's drag on the mean slip is solved implicitly, as the quadratic that it is. The rest
    is implicit through a bound on its slope, and the rotation is centred in time. So no ``dt``
    rings, rotation adds no energy, and steady drift has no time-step error.
    """
    (vx, vy, spin), (cos, sin, tilt) = motion, ocean
    wx, wy = -sea[5], -sea[6]
    speed = (wx * wx + wy * wy + _TINY) ** 0.5
    uneven, along, across = sea[4] - speed, water * cos, water * sin
    gain_x = along * sea[0] - across * sea[1] + air * sky[0] + 2 * turn * (vy + tilt * (wy - vy))
    gain_y = along * sea[1] + across * sea[0] + air * sky[1] - 2 * turn * (vx + tilt * (wx - vx))

    # As complex numbers, the new slip w' solves (inertia + i·turn + water·e^{iθ}·|w'|)·w' = push.
    by_air = 2 * air * sky[4]
    inertia = 1 + by_air + 3 * water * uneven
    real, imaginary = inertia + along * speed, turn + across * speed
    push_x, push_y = gain_x + real * wx - imaginary * wy, gain_y + real * wy + imaginary * wx
    push = (push_x * push_x + push_y * push_y + _TINY) ** 0.5
    linear = (real * real + imaginary * imaginary) ** 0.5 - water * speed
    faster = 2 * push / (linear + (linear * linear + 4 * water * push) ** 0.5) - speed
    gain_x = gain_x - faster * (along * wx - across * wy)
    gain_y = gain_y - faster * (along * wy + across * wx)
    real, imaginary = real + along * faster, imaginary + across * faster
    scale = 1 / (real * real + imaginary * imaginary)

    # These two slopes of the torque are exact for pure sliding and for pure turning.
    torque = along * sea[2] + across * sea[3] + air * sky[2]
    spin_inertia = 1 + by_air + water * (1.5 * speed + 2.4 * uneven)
    return (
        vx + (real * gain_x + imaginary * gain_y) * scale,
        vy + (real * gain_y - imaginary * gain_x) * scale,
        spin + 2 * torque / (radius * spin_inertia),
    )
