"""The arithmetic of one environment step, compiled because NumPy calls would cost more than it."""

import math

import numpy as np
from numpy.typing import NDArray

from floe_env.errors import FloeError
from floe_env.physics.state import Array
from floe_env.runtime.compiler.jit import (
    as_index,
    borrowing,
    kernel,
    out_of_line,
    pointer,
)
from floe_env.runtime.compiler.lanes import (
    WIDTH,
    as_float32,
    as_float64,
    load,
    right_neighbours,
    store,
    where,
)

EFFORT_WEIGHT = 0.01


@kernel
def push(
    velocity: Array, actions: Array, entries: NDArray[np.int64], gain: float, pushed: Array
) -> None:
    """Each run's velocities, with ``gain``·action added at ``entries``. Clips ``actions`` first."""
    # Flat loops with no exit become vector instructions.
    wishes, before, after = pointer(actions, 0), pointer(velocity, 0), pointer(pushed, 0)
    faults, in_order = 0, actions.size == velocity.size
    for index in range(actions.size):
        faults += not abs(wishes[index]) < np.inf
        wishes[index] = min(max(wishes[index], -1.0), 1.0)
    if faults:
        raise FloeError("The action holds NaN or infinity. Give values from -1 to 1.")
    for slot in range(len(entries)):
        in_order &= entries[slot] == slot
    for index in range(velocity.size):
        after[index] = before[index] + gain * wishes[index] if in_order else before[index]
    each = velocity.size // len(velocity)
    for slot in range(0 if in_order else len(entries)):
        for run in range(len(velocity)):
            after[run * each + entries[slot]] += gain * actions[run, slot]


@kernel
def line_energy(position: Array, velocity: Array, edges: Array, hertz: bool, out: Array) -> None:
    """``Scenario.energy`` of each run, or NaN where ``Scenario.violations`` finds any.

    ``edges`` has a column per edge and four rows: its reach, its stiffness, the mass of the floe
    on its right, and the position of the right wall.
    """
    floes = position.shape[1]
    for run in range(len(position)):
        total, left = 0.0, 0.0
        for floe in range(floes):
            total += 0.5 * edges[2, floe] * velocity[run, floe] ** 2
            right = position[run, floe]
            total, left = _with_edge(total, right - left, edges, floe, hertz), right
        out[run] = _with_edge(total, edges[3, floes] - left, edges, floes, hertz)


@borrowing
def _with_edge(total: float, distance: float, edges: Array, edge: int, hertz: bool) -> float:
    if distance >= edges[0, edge]:
        return total
    overlap = edges[0, edge] - distance
    stored = edges[1, edge] * overlap**2 * (np.sqrt(overlap) / 2.5 if hertz else 0.5)
    return total + stored if distance >= 0 else np.nan


@kernel
def score(energy: Array, initial_energy: Array, actions: Array) -> bool:
    """Turn each energy into its reward, in place, and say whether any run diverged."""
    diverged = False
    for run in range(len(energy)):
        squares = 0.0
        for action in actions[run]:
            squares += action * action
        diverged |= not np.isfinite(energy[run])
        effort = squares / actions.shape[1]
        energy[run] = -energy[run] / initial_energy[run] - EFFORT_WEIGHT * effort
    return diverged


def lane_table(edges: Array) -> Array:
    """The rows of ``line_energy``'s ``edges`` and a row of ones, for floe 1 on, eight at a time.

    The last eight overlap those before them, so that none is past the end, and weigh nothing there.
    """
    floes = edges.shape[1] - 1
    starts = np.arange(1, floes, WIDTH)
    columns = np.minimum(starts, floes - WIDTH)[:, None] + np.arange(WIDTH)
    rows = np.vstack([edges[:3], np.ones(floes + 1)])
    return np.ascontiguousarray((rows[:, columns] * (columns >= starts[:, None])).swapaxes(0, 1))


@kernel
def score_line(
    position: Array,
    velocity: Array,
    edges: Array,
    table: Array,
    hertz: bool,
    initial_energy: Array,
    actions: Array,
    rewards: Array,
) -> bool:
    """``line_energy`` and ``score`` in one pass, for over eight floes with an action for each.

    Plain sums would not be vectorised, since that changes their rounding.
    """
    (runs, floes), diverged = position.shape, False
    chunks, weight = len(table), EFFORT_WEIGHT / floes
    for run in range(runs):
        x, v = pointer(position, run * floes), pointer(velocity, run * floes)
        wishes, rows = pointer(actions, run * floes), pointer(table, 0)
        twice = effort = as_float64(0.0)
        for chunk in range(chunks):
            k, row = min(1 + chunk * WIDTH, floes - WIDTH), 4 * WIDTH * chunk
            distance, speed, wish = load(x, k) - load(x, k - 1), load(v, k), load(wishes, k)
            overlap = max(load(rows, row) - distance, 0.0)
            stored = load(rows, row + WIDTH) * overlap * overlap
            if hertz:
                stored = stored * math.sqrt(overlap) * 0.8
            stored = where(distance >= 0.0, stored, np.nan)
            twice = twice + (stored + load(rows, row + 2 * WIDTH) * speed * speed)
            effort = effort + load(rows, row + 3 * WIDTH) * wish * wish
        scale = 1 / initial_energy[run]
        cost = twice * (0.5 * scale) + effort * weight
        cost = cost + right_neighbours(cost, cost)
        ends = _with_edge(0.5 * edges[2, 0] * v[0] * v[0], x[0], edges, 0, hertz)
        ends = _with_edge(ends, edges[3, floes] - x[floes - 1], edges, floes, hertz)
        total = (cost[0] + cost[2]) + (cost[4] + cost[6])
        rewards[run] = -(total + (ends * scale + weight * wishes[0] * wishes[0]))
        diverged |= not abs(rewards[run]) < np.inf
    return diverged


@kernel
def observe(
    position: Array, velocity: Array, spin: Array, scales: Array, observation: NDArray[np.float32]
) -> None:
    """The flat fields side by side, as far as they fit. One that is not there is empty.

    The rows of ``scales`` are each entry's gain, shift and bound.
    """
    filled = _scale_into(observation, as_index(0), position, scales)
    filled = _scale_into(observation, filled, velocity, scales)
    filled = _scale_into(observation, filled, spin, scales)
    # A backend that keeps no spins leaves theirs at zero.
    for entry in range(filled, observation.shape[1]):
        for run in range(len(observation)):
            observation[run, entry] = 0.0


@kernel
def _scale_into(observation: NDArray[np.float32], first: int, field: Array, scales: Array) -> int:
    out_of_line()
    runs, width = observation.shape
    each = len(field) // runs
    count, values, seen = min(each, width - first), pointer(field, 0), pointer(observation, first)
    gains = pointer(scales, first)
    shifts, bounds = pointer(gains, width), pointer(gains, 2 * width)
    for entry in range(count if count < WIDTH else 0):
        gain, shift, most = gains[entry], shifts[entry], bounds[entry]
        for run in range(runs):
            scaled = values[run * each + entry] * gain + shift
            seen[run * width + entry] = min(max(scaled, -most), most) if scaled == scaled else 0.0
    for start in range(0, count if count >= WIDTH else 0, WIDTH):
        # A run is too short for a plain loop to be vectorised. The last lanes overlap those before
        # them, so that none is past the end.
        k = min(start, count - WIDTH)
        factor, offset, top = load(gains, k), load(shifts, k), load(bounds, k)
        for run in range(runs):
            lanes = load(values, run * each + k) * factor + offset
            clipped = where(lanes == lanes, min(max(lanes, -top), top), 0.0)
            store(seen, run * width + k, as_float32(clipped))
    return first + count
