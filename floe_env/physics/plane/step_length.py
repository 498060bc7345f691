"""How long a long step is, and how far it looks for contacts."""

from typing import Any, NamedTuple

import numpy as np

from floe_env.physics.plane.bodies import Bodies, Pack
from floe_env.physics.plane.polygons import is_shaped
from floe_env.physics.plane.workspace import Workspace, own_blocks
from floe_env.runtime.arrays import Array
from floe_env.runtime.compiler.jit import borrowing, out_of_line, separate
from floe_env.runtime.compiler.lockstep import meet

# A run that would need more steps than this has diverged.
MOST_STEPS = 1e10
# A step is taken again if the forcing turns out to make its pace this many times faster.
SURPRISE = 1.5
# It is also taken again if contacts jolt a floe so that it could get this far, in sizes of the
# smallest floe, into one that was not listed. The jolt may then cover so many of a step's travels.
UNFORESEEN, JOLT_TRAVELS = 0.05, 3.0
# A jolt widens the list by at most so many sizes, or it could come to hold every pair.
_WIDEST = 8.0
# An outlier's speed or acceleration counts as no less than this share of itself.
_OUTLIER_SHARE = 0.1


class StepTuning(NamedTuple):
    """What trades accuracy for speed. Lengths are in sizes of the smallest floe.

    Attributes:
        travel: The furthest that a floe moves in a step.
        fall: The most that the forcing's acceleration times the square of a step may be.
        tolerance: The change of a speed, as a share of the step's pace, that sweeps pass over.
        sweeps: The most sweeps for the move, for parting overlaps, and for the end.
    """

    travel: float = 0.1
    fall: float = 0.005
    tolerance: float = 2e-4
    sweeps: tuple[int, int, int] = (32, 8, 24)


class StepLimits(NamedTuple):
    """What is the same in every step of an advance.

    Attributes:
        longest: No step is longer. With ``chooses``, a run shortens it to suit its speeds.
        outliers: So many of the fastest floes do not set the step, nor do as many of the smallest.
        typical_size: That of the smallest floe but those.
        heaviest: The largest mass.
    """

    longest: float
    chooses: bool
    outliers: int
    typical_size: float
    heaviest: float
    tuning: StepTuning


class LongStep(NamedTuple):
    """The scales of one step.

    Attributes:
        natural: The step's length if the end of the advance did not cut it.
        speed: That of the fastest floe but the outliers. An outline adds that of its turning.
        pace: The speed that contacts can bring about, by which the tolerance is judged.
        spare_speed: A pair is listed if it would meet were it closing this much faster.
        smallest: The size of the smallest floe.
        reach: Floes that are further apart cannot meet.
        tolerance: The change of a speed that sweeps pass over.
    """

    dt: float
    natural: float
    speed: float
    pace: float
    spare_speed: float
    smallest: float
    reach: float
    tolerance: float


@borrowing
def begin_step(
    bodies: Bodies,
    limits: StepLimits,
    pack: Pack,
    work: Workspace,
    acceleration: float,
    jolt: float,
    left: float,
) -> LongStep:
    """Note where the floes start, and choose one of the equal steps that fill the time ``left``."""
    out_of_line()
    top, smallest = 0.0, np.inf
    for number in own_blocks(work):
        top, smallest = _note_start(bodies, pack, work, work.blocks[number], top, smallest)
    top_speed, smallest = np.sqrt(meet(work.team, top)), -meet(work.team, -smallest)
    speed = _but_outliers(work.squares[0], limits.outliers) if limits.outliers else top_speed
    size = max(smallest, limits.typical_size)
    natural, fastest = limits.longest, max(speed, jolt / JOLT_TRAVELS)
    if limits.chooses and fastest > 0:
        natural = min(natural, limits.tuning.travel * size / fastest)
    if limits.chooses and acceleration > 0:
        natural = min(natural, np.sqrt(limits.tuning.fall * size / acceleration))
    dt = left / max(np.ceil(left / natural - 1e-9), 1.0)
    pace = _pace(speed, acceleration, dt)
    spare = max(pace, min(2 * jolt, _WIDEST * size / dt))
    reach = 2 * top_speed * dt + spare * dt + 1e-9 * min(smallest, bodies.size[0])
    tolerance = limits.tuning.tolerance * pace * (dt / natural if natural < np.inf else 1.0)
    return LongStep(dt, natural, speed, pace, spare, smallest, reach, tolerance)


@borrowing
def _note_start(
    bodies: Bodies, pack: Pack, work: Workspace, block: Any, top: float, smallest: float
) -> tuple[float, float]:
    """Returns the last two, with the block's floes: the square of the top speed, and a size."""
    position, saved, floes = pack.position, work.saved, len(pack.spin)
    for i in range(np.uint64(block["first"]), np.uint64(block["last"])):
        body, vx, vy, spin = work.start[i], pack.velocity[i, 0], pack.velocity[i, 1], pack.spin[i]
        square = 0.0
        if np.isfinite(position[i, 0] + vx + vy):
            square = _square_speed(bodies, i, vx, vy, spin)
            top, smallest = max(top, square), min(smallest, bodies.size[i])
        body["vx"], body["vy"], body["spin"] = vx, vy, spin
        body["mobility"], body["turning"] = bodies.mobility[i], bodies.turning[i]
        work.motion[i], work.squares[0, i] = body, square
        saved[i, 0], saved[i, 1], saved[i, 2] = position[i, 0], position[i, 1], pack.angle[i]
        saved[i, 3], saved[i, 4], saved[i, 5] = vx, vy, spin
    for boundary in range(floes, len(work.motion) if block["last"] == floes else 0):
        body = work.start[boundary]
        body["vx"] = body["vy"] = body["spin"] = body["mobility"] = body["turning"] = 0.0
        work.motion[boundary] = body
    return top, smallest


@separate
def undo_step(pack: Pack, work: Workspace) -> None:
    saved = work.saved
    for number in own_blocks(work):
        for i in range(work.blocks[number]["first"], work.blocks[number]["last"]):
            for axis in range(2):
                pack.position[i, axis], pack.velocity[i, axis] = saved[i, axis], saved[i, 3 + axis]
            pack.angle[i], pack.spin[i] = saved[i, 2], saved[i, 5]


@borrowing
def forced_acceleration(limits: StepLimits, work: Workspace, step: LongStep, top: float) -> float:
    """From the largest square of what the forcing added to a velocity."""
    gain = _but_outliers(work.squares[1], limits.outliers) if limits.outliers else np.sqrt(top)
    return gain / step.dt


@borrowing
def outpaces(acceleration: float, step: LongStep) -> bool:
    """Whether the step must be taken again, since the forcing is stronger than was expected."""
    return _pace(step.speed, acceleration, step.dt) > SURPRISE * step.pace


@borrowing
def largest_jolt(bodies: Bodies, work: Workspace) -> float:
    """The largest change of a floe's speed since the start of the step."""
    most, saved = 0.0, work.saved
    for number in own_blocks(work):
        block = work.blocks[number]
        for i in range(np.uint64(block["first"]), np.uint64(block["last"])):
            body = work.motion[i]
            change = body["vx"] - saved[i, 3], body["vy"] - saved[i, 4], body["spin"] - saved[i, 5]
            square = _square_speed(bodies, i, change[0], change[1], change[2])
            most = square if square > most else most
    return np.sqrt(meet(work.team, most))


@borrowing
def outreaches(jolt: float, limits: StepLimits, step: LongStep) -> bool:
    """Whether the step must be taken again, since a floe could get into one that is not listed."""
    can_widen = limits.chooses or step.spare_speed * step.dt < 0.99 * _WIDEST * step.smallest
    return can_widen and np.inf > (jolt - step.spare_speed) * step.dt > UNFORESEEN * step.smallest


@separate
def _but_outliers(squares: Array, outliers: int) -> float:
    """The root of the largest value once so many are left out."""
    # A heap of the largest values, with the least of them on top.
    heap, largest = np.zeros(outliers + 1), 0.0
    for value in squares:
        if value > heap[0]:
            at, child, largest = 0, 1, max(largest, value)
            while child <= outliers:
                child += child < outliers and heap[child + 1] < heap[child]
                if heap[child] >= value:
                    break
                heap[at], at, child = heap[child], child, 2 * child + 1
            heap[at] = value
    return max(np.sqrt(heap[0]), _OUTLIER_SHARE * np.sqrt(largest))


@borrowing
def _pace(speed: float, acceleration: float, dt: float) -> float:
    return speed + 4 * acceleration * dt


@borrowing
def _square_speed(bodies: Bodies, floe: int, vx: float, vy: float, spin: float) -> float:
    if not is_shaped(bodies, floe):
        return vx * vx + vy * vy
    speed = np.sqrt(vx * vx + vy * vy) + abs(spin) * bodies.bound[floe]
    return speed * speed
