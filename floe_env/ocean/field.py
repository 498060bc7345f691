"""A current or a wind as kernels see it."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from floe_env.runtime.arrays import Array
from floe_env.runtime.compiler.jit import as_index, inlined, kernel, out_of_line

# The Taylor series of sin(π·t), in the odd powers of t.
_SINE = tuple((-1) ** k * math.pi ** (2 * k + 1) / math.factorial(2 * k + 1) for k in range(8))


class Field(NamedTuple):
    """The sum of a uniform flow, eddies and a grid, in the scenario's coordinates and time.

    Attributes:
        sizes: How many times, rows and columns the grid has; zeros where there is none.
        densities: The mean number of intervals in a unit of each of those axes.
        grid: The times, the y values, the x values, then (u, v) at each point, all in one array.
        origin: The box's lower corner.
        period: The length and width of a periodic box; zeros for any other.
    """

    u: float
    v: float
    eddy_speed: float
    eddy_size: float
    sizes: tuple[int, int, int]
    densities: tuple[float, float, float]
    grid: Array
    origin: tuple[float, float]
    period: tuple[float, float]


@kernel
def flow_along(field: Field, x: Array, y: Array, time: float, u: Array, v: Array) -> None:
    """Fill ``u`` and ``v`` with the flow at many points, at one time.

    A grid is linear in x, y and time. Past the end of an axis, its last values hold.
    """
    out_of_line()
    (left, bottom), (length, width), speed = field.origin, field.period, field.eddy_speed
    for k in range(len(x)):
        u[k], v[k] = field.u, field.v
    if speed != 0:
        per_size = 1 / field.eddy_size
        for k in range(len(x)):
            # Products of a sine and a cosine, as sums of two sines.
            across, up = (x[k] - left) * per_size, (y[k] - bottom) * per_size
            rising, falling = _sin_pi(across + up), _sin_pi(across - up)
            u[k] += 0.5 * speed * (falling + rising)
            v[k] += 0.5 * speed * (falling - rising)
    (times, rows, columns), grid = field.sizes, field.grid
    if not times:
        return
    in_time, in_y, in_x = field.densities
    frame, later = _bracket(grid, as_index(0), times, in_time, time)
    first, onward = times + rows + columns, 2 * rows * columns if times > 1 else 0
    for k in range(len(x)):
        at_x, at_y = x[k], y[k]
        if length:
            at_x -= length * np.floor((at_x - left) / length)
            at_y -= width * np.floor((at_y - bottom) / width)
        row, up = _bracket(grid, times, rows, in_y, at_y)
        column, across = _bracket(grid, times + rows, columns, in_x, at_x)
        at = first + 2 * ((frame * rows + row) * columns + column)
        u[k] += _blend(grid, at, 2 * columns, onward, across, up, later)
        v[k] += _blend(grid, at + 1, 2 * columns, onward, across, up, later)


@kernel
def sample(field: Field, points: Array, times: Array) -> Array:
    """(times, points, 2) velocities at (times, points, 2) places."""
    count = points.shape[1]
    result, scratch = np.empty(points.shape), np.empty((4, count))
    x, y, u, v = scratch[0], scratch[1], scratch[2], scratch[3]
    for k in range(len(times)):
        for i in range(count):
            x[i], y[i] = points[k, i, 0], points[k, i, 1]
        flow_along(field, x, y, float(times[k]), u, v)
        for i in range(count):
            result[k, i, 0], result[k, i, 1] = u[i], v[i]
    return result


@inlined
def _sin_pi(turns: float) -> float:
    """sin(π·turns), to 1e-11. The library's call would be most of a forced step."""
    turns -= 2 * np.rint(0.5 * turns)
    folded = max(min(turns, 1 - turns), -1 - turns)
    square = folded * folded
    fourth = square * square
    low = (_SINE[0] + _SINE[1] * square) + (_SINE[2] + _SINE[3] * square) * fourth
    high = (_SINE[4] + _SINE[5] * square) + (_SINE[6] + _SINE[7] * square) * fourth
    return folded * (low + high * (fourth * fourth))


@inlined
def _bracket(
    grid: Array, start: int, count: int, density: float, value: float
) -> tuple[int, float]:
    """The point before ``value`` on one axis, and the weight of the next."""
    last = count - 1
    guess = (value - grid[start]) * density
    # The comparison also keeps NaN from becoming an index.
    low = as_index(min(guess, last - 1.0)) if guess > 0 else as_index(0)
    high = min(low + 1, last)
    # Only an uneven axis needs the search.
    if low > 0 and value < grid[start + low]:
        low, high = as_index(0), low
    elif high < last and value >= grid[start + high]:
        low, high = high, last
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if grid[start + middle] <= value else (low, middle)
    if high == low:
        return low, 0.0
    share = (value - grid[start + low]) / (grid[start + high] - grid[start + low])
    return low, min(max(share, 0.0), 1.0)


@inlined
def _blend(
    grid: Array, at: int, upward: int, onward: int, across: float, up: float, later: float
) -> float:
    """Between the eight values from ``at``. The next row and frame lie so many places further."""
    total = 0.0
    for frame, weight in ((at, 1 - later), (at + onward, later)):
        # Unsigned indices spare the test for negative ones.
        low, high, right = np.uint64(frame), np.uint64(frame + upward), np.uint64(2)
        lower = grid[low] + across * (grid[low + right] - grid[low])
        upper = grid[high] + across * (grid[high + right] - grid[high])
        total += weight * (lower + up * (upper - lower))
    return total
