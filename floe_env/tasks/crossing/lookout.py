"""The vessel's observation, a range sensor for ice on each course, and two baseline controllers."""

from __future__ import annotations

import numpy as np

from floe_env.runtime.arrays import Array
from floe_env.runtime.compiler.jit import kernel
from floe_env.tasks.protocol import Observation
from floe_env.tasks.shipped import Controller

# Angles from +x. Distances to a contact are in the vessel's radii, and the last is out of sight.
COURSES = np.radians(np.arange(-80.0, 81.0, 10.0))
RANGES = np.array([0.0, 2.0, 4.5, 8.0, 14.0])
BANDS = len(RANGES) - 1
VELOCITY, CURRENT, TO_GO, ICE = 0, 2, 4, 5
SIZE = ICE + len(COURSES) * BANDS
BOUND = 4.0
ICE_GAIN = 2.0
# The distance to the goal that is seen as 1, in the vessel's radii.
_FAR = 50.0
# A slower vessel judges the floes' motion as if it had this share of its top speed.
_STEERAGE = 0.2
_HEADINGS = np.column_stack([np.cos(COURSES), np.sin(COURSES)])
# How much the ice at each range counts, and what the planner pays, in the same units, to turn
# from the goal and from its present course.
_NEARNESS = np.array([1.0, 0.8, 0.45, 0.2])
_DETOUR, _TURN = 0.4, 0.4
# The proportional gain of the speed controller, in thrust per share of the top speed.
_GAIN = 5.0


@kernel
def look_ahead(
    position: Array,
    velocity: Array,
    current: Array,
    radius: Array,
    mass: Array,
    extent: tuple[float, float],
    goal: float,
    top_speed: float,
) -> Observation:
    """(runs, ``SIZE``) in a periodic box, where ``current`` is (runs, 2) at the vessel.

    A floe in the way counts by the share of its speed that the vessel would lose to it, were they
    to stick along the normal. It is shared between the two ranges about its distance.
    """
    seen = np.zeros((len(position), SIZE), dtype=np.float32)
    row = np.empty(SIZE)
    for run in range(len(position)):
        row[:] = 0.0
        u, v = current[run, 0], current[run, 1]
        vx, vy, to_go = velocity[run, 0, 0] - u, velocity[run, 0, 1] - v, goal - position[run, 0, 0]
        speed = max(np.sqrt(vx * vx + vy * vy), _STEERAGE * top_speed)
        for i in range(1, len(radius)):
            x, y = (
                position[run, i, 0] - position[run, 0, 0],
                position[run, i, 1] - position[run, 0, 1],
            )
            x, y = x - extent[0] * np.rint(x / extent[0]), y - extent[1] * np.rint(y / extent[1])
            reach = radius[0] + radius[i]
            if not x * x + y * y < (reach + RANGES[BANDS] * radius[0]) ** 2:
                continue
            share = mass[i] / (mass[0] + mass[i])
            drift_x, drift_y = (velocity[run, i, 0] - u) / speed, (velocity[run, i, 1] - v) / speed
            for course in range(len(_HEADINGS)):
                cos, sin = _HEADINGS[course, 0], _HEADINGS[course, 1]
                along, aside = x * cos + y * sin, (y * cos - x * sin) / reach
                if along <= 0 or abs(aside) >= 1:
                    continue
                square = np.sqrt(1 - aside * aside)
                distance = max(along - square * reach, 0.0)
                if distance >= RANGES[BANDS] * radius[0] or distance * cos > to_go:
                    continue
                retreat = drift_x * (square * cos - aside * sin)
                retreat += drift_y * (square * sin + aside * cos)
                loss = share * square * max(square - retreat, 0.0)
                band, radii = 0, distance / radius[0]
                while band < BANDS - 1 and radii > RANGES[band + 1]:
                    band += 1
                further = (radii - RANGES[band]) / (RANGES[band + 1] - RANGES[band])
                row[ICE + course * BANDS + band] += (1 - further) * loss
                if band < BANDS - 1:
                    row[ICE + course * BANDS + band + 1] += further * loss
        for entry in range(ICE, SIZE):
            # Small floes and glancing blows would otherwise be faint beside large ones.
            row[entry] = ICE_GAIN * np.sqrt(row[entry])
        row[VELOCITY], row[VELOCITY + 1] = vx / top_speed, vy / top_speed
        row[CURRENT], row[CURRENT + 1] = u / top_speed, v / top_speed
        row[TO_GO] = to_go / (_FAR * radius[0])
        for entry in range(SIZE):
            if not np.isnan(row[entry]):
                seen[run, entry] = min(max(row[entry], -BOUND), BOUND)
    return seen


def straight(throttle: float) -> Controller:
    """A steady thrust towards the goal."""
    return lambda seen: np.tile([throttle, 0.0], (len(seen), 1))


def planner(speed: float) -> Controller:
    """A greedy planner: the course with the least ice, detour and turn, at a share of top speed."""

    def control(seen: Observation) -> Array:
        ice = (seen[:, ICE:] / ICE_GAIN).astype(np.float64) ** 2
        cost = (ice.reshape(len(seen), -1, BANDS) * _NEARNESS).sum(axis=2)
        heading = np.arctan2(seen[:, VELOCITY + 1], seen[:, VELOCITY])
        cost += _DETOUR * (1 - np.cos(COURSES))
        cost += _TURN * (1 - np.cos(COURSES - heading[:, None]))
        return _thrust_for(seen, COURSES[cost.argmin(axis=1)], speed)

    return control


def _thrust_for(seen: Observation, course: Array, speed: float) -> Array:
    wanted = speed * np.column_stack([np.cos(course), np.sin(course)])
    thrust = speed * wanted + _GAIN * (wanted - seen[:, VELOCITY : VELOCITY + 2])
    return thrust / np.maximum(np.hypot(*thrust.T), 1.0)[:, None]
