"""The arithmetic of one environment step, compiled because NumPy calls would cost more than it.

Each part works on pointers to a block of runs. Python calls it through the kernel that follows it.
"""

import math

import numpy as np
from numpy.typing import NDArray

from floe_env.physics.state import Array
from floe_env.runtime.compiler.jit import (
    Pointer,
    ahead,
    borrowing,
    inlined,
    kernel,
    pointer,
    stack_array,
)
from floe_env.runtime.compiler.lanes import (
    WIDTH,
    Lanes,
    as_float32,
    as_float64,
    lane_numbers,
    load,
    right_neighbours,
    store,
    where,
)

EFFORT_WEIGHT = 0.01
# So many short runs stay in the first-level cache while several loops go over them.
FEW_RUNS = 32
_SUMS = FEW_RUNS * WIDTH
BAD_ACTION = "The action holds NaN or infinity. Give values from -1 to 1."


@inlined
def _clipped(action: Lanes) -> Lanes:
    return min(max(action, -1.0), 1.0)


@inlined
def _total(values: Lanes) -> float:
    """Plain sums would not be vectorised, since that changes their rounding."""
    pairs = values + right_neighbours(values, values)
    return (pairs[0] + pairs[2]) + (pairs[4] + pairs[6])


@borrowing
def push_runs(
    velocity: Pointer,
    actions: Pointer,
    entries: NDArray[np.int64],
    gain: float,
    pushed: Pointer,
    runs: int,
    each: int,
) -> bool:
    """Each run's velocities, with ``gain``·action added at ``entries``. False for a bad action."""
    # Flat loops with no exit become vector instructions.
    faults, pushes = 0, len(entries)
    in_order = pushes == each
    for slot in range(pushes):
        in_order &= entries[slot] == slot
    if in_order:
        for index in range(runs * each):
            faults += not abs(actions[index]) < np.inf
            pushed[index] = velocity[index] + gain * _clipped(actions[index])
        return faults == 0
    for index in range(runs * each):
        pushed[index] = velocity[index]
    for slot in range(pushes):
        for run in range(runs):
            action = actions[run * pushes + slot]
            faults += not abs(action) < np.inf
            pushed[run * each + entries[slot]] += gain * _clipped(action)
    return faults == 0


@kernel
def push(
    velocity: Array, actions: Array, entries: NDArray[np.int64], gain: float, pushed: Array
) -> bool:
    """This also clips ``actions``, for a reward that a subclass brings."""
    runs, wishes = len(velocity), pointer(actions, 0)
    old, new = pointer(velocity, 0), pointer(pushed, 0)
    is_sound = push_runs(old, wishes, entries, gain, new, runs, velocity.size // runs)
    for index in range(actions.size):
        wishes[index] = _clipped(wishes[index])
    return is_sound


@ahead
def measure_runs(
    position: Pointer, velocity: Pointer, edges: Array, hertz: bool, energy: Pointer, runs: int
) -> None:
    """``Scenario.energy`` of each run on a line, or NaN where ``Scenario.violations`` finds any.

    ``edges`` has a column per edge and four rows: its reach, its stiffness, the mass of the floe
    on its right, and the position of the right wall.
    """
    floes = edges.shape[1] - 1
    reach, stiffness = pointer(edges, 0), pointer(edges, floes + 1)
    mass, length = pointer(edges, 2 * floes + 2), pointer(edges, 3 * floes + 3)[0]
    # Lanes take the floes from 1 on. The last eight overlap those before, and weigh nothing there.
    in_lanes = floes if floes > WIDTH else 1
    sums = pointer(stack_array(_SUMS), 0)
    for first in range(0, runs, FEW_RUNS):
        count = FEW_RUNS if first + FEW_RUNS < runs else runs - first
        x, v = pointer(position, first * floes), pointer(velocity, first * floes)
        for run in range(count):
            store(sums, run * WIDTH, 0.0)
        for start in range(1, in_lanes, WIDTH):
            k = start if start + WIDTH < floes else floes - WIDTH
            own, touching = lane_numbers() >= start - k, load(reach, k)
            spring, weight = where(own, load(stiffness, k), 0.0), where(own, load(mass, k), 0.0)
            for run in range(count):
                at = run * floes + k
                distance, speed = load(x, at) - load(x, at - 1), load(v, at)
                twice = _twice_stored(touching - distance, spring, hertz) + weight * speed * speed
                added = load(sums, run * WIDTH) + twice
                store(sums, run * WIDTH, where(distance >= 0.0, added, np.nan))
        for run in range(count):
            at, total, left = run * floes, _total(load(sums, run * WIDTH)), 0.0
            for k in range(floes - in_lanes + 1):
                distance, speed, left = x[at + k] - left, v[at + k], x[at + k]
                stored = _twice_stored(reach[k] - distance, stiffness[k], hertz)
                total = total + (stored + mass[k] * speed * speed) if distance >= 0.0 else np.nan
            room = length - x[at + floes - 1]
            total += _twice_stored(reach[floes] - room, stiffness[floes], hertz)
            energy[first + run] = 0.5 * total if room >= 0.0 else np.nan


@inlined
def _twice_stored(overlap: Lanes, stiffness: Lanes, hertz: bool) -> Lanes:
    depth = max(overlap, 0.0)
    stored = stiffness * depth * depth
    return stored * math.sqrt(depth) * 0.8 if hertz else stored


@kernel
def measure(position: Array, velocity: Array, edges: Array, hertz: bool, energy: Array) -> None:
    x, v = pointer(position, 0), pointer(velocity, 0)
    measure_runs(x, v, edges, hertz, pointer(energy, 0), len(energy))


@inlined
def score_runs(energy: Pointer, initial: Pointer, actions: Pointer, runs: int, each: int) -> bool:
    """Turn each energy into its reward, in place, and say whether any run diverged."""
    diverged, weight = False, EFFORT_WEIGHT / each
    for run in range(runs):
        sums, wishes = as_float64(0.0), pointer(actions, run * each)
        for start in range(0, each if each >= WIDTH else 0, WIDTH):
            k = start if start + WIDTH < each else each - WIDTH
            wish = where(lane_numbers() >= start - k, _clipped(load(wishes, k)), 0.0)
            sums = sums + wish * wish
        squares = _total(sums)
        for slot in range(each if each < WIDTH else 0):
            squares += _clipped(wishes[slot]) * _clipped(wishes[slot])
        diverged |= not abs(energy[run]) < np.inf
        energy[run] = -energy[run] / initial[run] - weight * squares
    return diverged


@kernel
def score(energy: Array, initial: Array, actions: Array) -> bool:
    runs, wishes = len(energy), pointer(actions, 0)
    return score_runs(pointer(energy, 0), pointer(initial, 0), wishes, runs, actions.size // runs)


@ahead
def scale_runs(
    values: Pointer, each: int, scales: Array, seen: Pointer, first: int, runs: int
) -> None:
    """Put ``each`` values of a run into its observation from entry ``first``, as far as they fit.

    The rows of ``scales`` are each entry's gain, shift and bound.
    """
    width = scales.shape[1]
    count = each if first + each < width else width - first
    gains, rows = pointer(scales, first), pointer(seen, first)
    shifts, bounds = pointer(gains, width), pointer(gains, 2 * width)
    for entry in range(count if count < WIDTH else 0):
        gain, shift, most = gains[entry], shifts[entry], bounds[entry]
        for run in range(runs):
            scaled = values[run * each + entry] * gain + shift
            rows[run * width + entry] = min(max(scaled, -most), most) if scaled == scaled else 0.0
    for start in range(0, count if count >= WIDTH else 0, WIDTH):
        # A run is too short for a plain loop to be vectorised. The last lanes overlap those before
        # them, so that none is past the end.
        k = start if start + WIDTH < count else count - WIDTH
        factor, offset, top = load(gains, k), load(shifts, k), load(bounds, k)
        for run in range(runs):
            lanes = load(values, run * each + k) * factor + offset
            clipped = where(lanes == lanes, min(max(lanes, -top), top), 0.0)
            store(rows, run * width + k, as_float32(clipped))


@kernel
def scale(field: Array, scales: Array, observation: NDArray[np.float32], first: int) -> None:
    runs = len(observation)
    scale_runs(pointer(field, 0), len(field) // runs, scales, pointer(observation, 0), first, runs)
