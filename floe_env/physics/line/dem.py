"""The discrete-element model on a line.

Walls are nodes that cannot move. One loop steps a chain of nodes that fits the processor's
first-level cache, eight at a time, in one of two layouts: eight runs side by side ("across"), or
end to end, which also serves a single run and a tile of a long one. A node does the same
arithmetic wherever it lies, so batching, tiling and threads never change a result.
"""

import inspect
from functools import partial
from typing import Any

import numpy as np

from floe_env.physics.backends import Traits
from floe_env.physics.line.engine import Advance, LineEngine
from floe_env.physics.line.scenario import Scenario, Springs, checked_batch
from floe_env.physics.line.standby import Standby
from floe_env.physics.normal_force import (
    damped_force,
    damping_ratio,
    dashpot_constants,
    elastic_force,
)
from floe_env.physics.parameters import checked_parameters
from floe_env.physics.state import Array, State
from floe_env.runtime.compiler.jit import (
    Pointer,
    ahead,
    inlined,
    kernel,
    out_of_line,
    pointer,
    separate,
)
from floe_env.runtime.compiler.lanes import (
    WIDTH,
    as_int32,
    gather,
    lane_numbers,
    left_neighbours,
    listed,
    load,
    multiply_add,
    right_neighbours,
    scatter,
    store,
)
from floe_env.runtime.threads import in_parallel

_SECONDS_PER_FLOE_STEP = 2.5e-10

# Rows of the constants, one column per node. An edge's values stand with its left node.
_REACH, _STIFFNESS, _MOBILITY, _DASHPOT, _PHASE = range(5)
_POSITION, _VELOCITY, _RATIO, _ROWS = range(5, 9)

MAX_NODES = 640
# An error at a tile's cut end spreads by one node a step, so a margin this wide allows as many.
MARGIN = 48
TILE = MAX_NODES - 2 * MARGIN


class LineDEM(LineEngine):
    """Fixed-step semi-implicit Euler: v += F/m·dt, then x += v·dt with the new v.

    Every edge is evaluated at every step, which is what makes this the ground truth.
    """

    traits = Traits(parameters=frozenset({"restitution"}))
    varies_restitution = True
    together = 64

    def __init__(self, scenario: Scenario) -> None:
        scenario.check_time_step()
        self.scenario = scenario
        self._hertz = scenario.contact == "hertz"
        self._ratio = damping_ratio([scenario.restitution])
        self._constants = _constants(scenario)
        context = self._constants, scenario.length, scenario.dt, self._hertz
        self.standby = Standby(_advance_runs, partial(tuple, context))
        self._is_tiled = scenario.n_floes + 2 > MAX_NODES

    def prepare(self, state: State, n_steps: int) -> tuple[Advance, float]:
        """The kernel's own array is each run's damping ratio ζ."""
        x, v = checked_batch(state, self.scenario.n_floes, n_steps)
        ratio, shape, n_steps = self._ratio, x.shape, int(n_steps)
        if state.restitution is not None or state.parameters:
            own = checked_parameters(state, self.scenario, self.traits.parameters)
            ratio = damping_ratio(own["restitution"])
        elif len(ratio) != len(x):
            ratio = self._ratio = np.full(len(x), ratio[0])
        seconds = np.inf if self._is_tiled else shape[1] * n_steps * _SECONDS_PER_FLOE_STEP
        return (x, v, np.empty(shape), np.empty(shape), ratio, n_steps), seconds

    def finish(self, state: State, job: Advance) -> State:
        if state.restitution is None:
            return State(job[2], job[3])
        return State(job[2], job[3], restitution=np.array(state.restitution, np.float64))

    def _advance_in_slices(self, job: Advance, seconds_each: float) -> None:
        """A long run goes in overlapping tiles, a few dozen steps at a time, to stay in cache."""
        if not self._is_tiled:
            super()._advance_in_slices(job, seconds_each)
            return
        position, velocity, new_position, new_velocity, ratio, n_steps = job
        source = np.pad([position, velocity], ((0, 0), (0, 0), (1, 1)))
        source[0, :, -1] = self.scenario.length
        target = np.empty_like(source)
        tiles = len(position) * -(-source.shape[2] // TILE)
        for done in range(0, n_steps, MARGIN):
            steps = min(MARGIN, n_steps - done)
            settings = (ratio, self._constants, self.scenario.dt, self._hertz, steps)
            work = partial(_advance_tiles, source, target, *settings)
            in_parallel(work, tiles, position.size * steps * _SECONDS_PER_FLOE_STEP)
            source, target = target, source
        new_position[:], new_velocity[:] = source[:, :, 1:-1]


def _constants(scenario: Scenario) -> Array:
    springs = Springs.of(scenario)
    constants = np.zeros((5, scenario.n_floes + 2))
    constants[_REACH] = np.append(scenario.reach, -np.inf)
    constants[_STIFFNESS, :-1] = springs.stiffness
    constants[_MOBILITY, 1:-1] = scenario.dt / scenario.masses
    # In plain NumPy, which spares the first use a compilation.
    constants[[_DASHPOT, _PHASE], :-1] = inspect.unwrap(dashpot_constants)(
        springs.stiffness, springs.reduced_mass, scenario.dt, scenario.contact == "hertz"
    )
    return constants


@inlined
def _new_chain(nodes: int) -> Array:
    """``_ROWS`` rows in a flat array, each on a cache line. Unfilled nodes touch nothing."""
    # An odd number of lines per row keeps the rows out of each other's cache sets.
    width = ((nodes + WIDTH - 1) // WIDTH + 1 | 1) * WIDTH
    memory = np.zeros(_ROWS * width + WIDTH)
    skip = -(np.int64(memory.ctypes.data) // 8) % WIDTH
    return memory[skip : skip + _ROWS * width]


@kernel
def _copy(source: Pointer, start: int, target: Pointer, at: int, count: int) -> None:
    out_of_line()
    if count < WIDTH:
        for offset in range(count):
            target[at + offset] = source[start + offset]
        return
    for offset in range(0, count - WIDTH, WIDTH):
        store(target, at + offset, load(source, start + offset))
    store(target, at + count - WIDTH, load(source, start + count - WIDTH))


@inlined
def _steps(
    chain: Array, nodes: int, n_steps: int, dt: float, hertz: bool, damped: bool, across: bool
) -> None:
    row = len(chain) // _ROWS
    for _ in range(n_steps):
        x = load(chain, _POSITION * row)
        v = load(chain, _VELOCITY * row)
        last_force = load(chain, row - WIDTH)
        for node in range(0, nodes, WIDTH):
            next_x = load(chain, _POSITION * row + node + WIDTH)
            next_v = load(chain, _VELOCITY * row + node + WIDTH)
            right_x = next_x if across else right_neighbours(x, next_x)
            overlap = load(chain, _REACH * row + node) - (right_x - x)
            stiffness = load(chain, _STIFFNESS * row + node)
            if damped:
                closing = v - (next_v if across else right_neighbours(v, next_v))
                dashpot = load(chain, _DASHPOT * row + node) * load(chain, _RATIO * row + node)
                phase = load(chain, _PHASE * row + node)
                force = damped_force(overlap, closing, stiffness, dashpot, phase, dt, hertz)
            else:
                force = elastic_force(overlap, stiffness, hertz)
            left_force = last_force if across else left_neighbours(last_force, force)
            v = multiply_add(left_force - force, load(chain, _MOBILITY * row + node), v)
            store(chain, _VELOCITY * row + node, v)
            store(chain, _POSITION * row + node, multiply_add(v, dt, x))
            x, v, last_force = next_x, next_v, force


@separate
def _step_any_law(
    chain: Array, nodes: int, n_steps: int, dt: float, hertz: bool, damped: bool, across: bool
) -> None:
    _steps(chain, nodes, n_steps, dt, hertz, damped, across)


@ahead
def _step_chain(
    chain: Array, nodes: int, n_steps: int, dt: float, hertz: bool, damped: bool, across: bool
) -> None:
    # The elastic Hooke law gets loops of its own, with the other branches compiled away.
    if hertz or damped:
        _step_any_law(chain, nodes, n_steps, dt, hertz, damped, across)
    elif across:
        _steps(chain, nodes, n_steps, dt, False, False, True)
    else:
        _steps(chain, nodes, n_steps, dt, False, False, False)


@ahead
def _advance_runs(
    context: tuple[Array, float, float, bool], job: tuple[Any, ...], begin: int, end: int
) -> None:
    (constants, length, dt, hertz), (x, v, new_x, new_v, ratio, n_steps) = context, job
    nodes, damped = constants.shape[1], False
    for run in range(begin, end):
        damped |= ratio[run] > 0.0
    # Side by side is faster, once there are enough steps to pay for the transposition.
    if end - begin >= 4 * WIDTH and n_steps >= 40 and nodes * WIDTH <= MAX_NODES:
        _advance_across(context, (x, v, new_x, new_v, ratio), begin, end, n_steps, damped)
        return
    floes, together = nodes - 2, min(end - begin, MAX_NODES // nodes)
    chain = _new_chain(together * nodes)
    row, rows = len(chain) // _ROWS, pointer(chain, 0)
    for left in range(0, together * nodes, nodes):
        for constant in range(len(constants)):
            _copy(pointer(constants, 0), constant * nodes, rows, constant * row + left, nodes)
    for first in range(begin, end, together):
        count = min(together, end - first)
        for slot in range(count):
            run, left = first + slot, slot * nodes
            position, velocity = _POSITION * row + left, _VELOCITY * row + left
            _copy(x, run * floes, rows, position + 1, floes)
            _copy(v, run * floes, rows, velocity + 1, floes)
            rows[position], rows[position + floes + 1] = 0.0, length
            rows[velocity] = rows[velocity + floes + 1] = 0.0
            for node in range(floes + 1 if damped else 0):
                rows[_RATIO * row + left + node] = ratio[run]
        _step_chain(chain, count * nodes, n_steps, dt, hertz, damped, False)
        for slot in range(count):
            _copy(rows, _POSITION * row + slot * nodes + 1, new_x, (first + slot) * floes, floes)
            _copy(rows, _VELOCITY * row + slot * nodes + 1, new_v, (first + slot) * floes, floes)


@separate
def _advance_across(
    context: tuple[Array, float, float, bool],
    batch: tuple[Pointer, ...],
    begin: int,
    end: int,
    n_steps: int,
    damped: bool,
) -> None:
    (constants, length, dt, hertz), (x, v, new_x, new_v, ratio) = context, batch
    nodes = constants.shape[1]
    chain, floes = _new_chain(WIDTH * nodes), nodes - 2
    row = len(chain) // _ROWS
    for constant in range(len(constants)):
        for node in range(nodes):
            store(chain, constant * row + node * WIDTH, constants[constant, node])
    position, velocity = pointer(chain, _POSITION * row), pointer(chain, _VELOCITY * row)
    for first in range(begin, end, WIDTH):
        # Spare lanes repeat the last run.
        runs = min(lane_numbers(), end - first - 1)
        ratios = gather(pointer(ratio, first), listed(as_int32(runs)))
        starts = listed(as_int32(runs * floes))
        for node in range(floes + 1 if damped else 0):
            store(chain, _RATIO * row + node * WIDTH, ratios)
        for wall, place in ((0, 0.0), (floes + 1, length)):
            store(position, wall * WIDTH, place)
            store(velocity, wall * WIDTH, 0.0)
        for floe in range(floes):
            at, node = first * floes + floe, (floe + 1) * WIDTH
            store(position, node, gather(pointer(x, at), starts))
            store(velocity, node, gather(pointer(v, at), starts))
        _step_chain(chain, (floes + 1) * WIDTH, n_steps, dt, hertz, damped, True)
        for floe in range(floes):
            at, node = first * floes + floe, (floe + 1) * WIDTH
            scatter(pointer(new_x, at), starts, (load(position, node),))
            scatter(pointer(new_v, at), starts, (load(velocity, node),))


@kernel
def _advance_tiles(
    source: Array,
    target: Array,
    ratio: Array,
    constants: Array,
    dt: float,
    hertz: bool,
    n_steps: int,
    first: int,
    last: int,
) -> None:
    """Advance tiles ``first`` to ``last`` of long runs by at most ``MARGIN`` steps.

    ``source`` and ``target`` are (2, runs, nodes): position and velocity, walls included.
    """
    _, runs, nodes = source.shape
    tiles = (nodes + TILE - 1) // TILE
    chain = _new_chain(MAX_NODES)
    row = len(chain) // _ROWS
    old, new, rows = pointer(source, 0), pointer(target, 0), pointer(chain, 0)
    for item in range(first, last):
        run, begin = item // tiles, item % tiles * TILE
        end = min(begin + TILE, nodes)
        low = max(begin - n_steps, 0)
        count = min(end + n_steps, nodes) - low
        own_ratio = ratio[run]
        chain[_RATIO * row :] = own_ratio
        for constant in range(len(constants)):
            _copy(pointer(constants, 0), constant * nodes + low, rows, constant * row, count)
        for field in range(2):
            start = (field * runs + run) * nodes
            _copy(old, start + low, rows, (_POSITION + field) * row, count)
        _step_chain(chain, count, n_steps, dt, hertz, own_ratio > 0.0, False)
        for field in range(2):
            start = (field * runs + run) * nodes
            _copy(rows, (_POSITION + field) * row + begin - low, new, start + begin, end - begin)
