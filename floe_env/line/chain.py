"""The DEM's inner loop.

Walls are nodes that cannot move, so runs laid end to end form one chain, and so does any
stretch of a long run. One loop steps a chain that fits the processor's first-level cache, eight
nodes at a time. Every node does the same arithmetic wherever it lies, so batching, tiling and
threads never change a result.
"""

import numpy as np

from floe_env.kernels.jit import inlined, kernel
from floe_env.kernels.lanes import WIDTH, left_neighbours, load, right_neighbours, store
from floe_env.normal_force import damped_force, elastic_force
from floe_env.state import Array

# Rows of the constants, one column per node. An edge's values stand with its left node.
REACH, STIFFNESS, MOBILITY, DASHPOT, PHASE = range(5)
_POSITION, _VELOCITY, _RATIO = range(5, 8)

MAX_NODES = 640
# An error at a tile's cut end spreads by one node a step, so a margin this wide allows as many.
MARGIN = 48
TILE = MAX_NODES - 2 * MARGIN


@inlined
def _new_chain(nodes: int) -> Array:
    """Rows that start on cache lines. Nodes that are never filled touch nothing."""
    # An odd number of lines per row keeps the rows out of each other's cache sets.
    width = ((nodes + WIDTH - 1) // WIDTH + 1 | 1) * WIDTH
    memory = np.zeros(8 * width + WIDTH)
    skip = -(np.int64(memory.ctypes.data) // 8) % WIDTH
    return memory[skip : skip + 8 * width].reshape(8, width)


@inlined
def _copy(source: Array, start: int, target: Array, at: int, count: int) -> None:
    if count < WIDTH:
        for offset in range(count):
            target.flat[at + offset] = source.flat[start + offset]
        return
    for offset in range(0, count - WIDTH, WIDTH):
        store(target, at + offset, load(source, start + offset))
    store(target, at + count - WIDTH, load(source, start + count - WIDTH))


@inlined
def _steps(chain: Array, nodes: int, n_steps: int, dt: float, hertz: bool, damped: bool) -> None:
    row = chain.shape[1]
    for _ in range(n_steps):
        x = load(chain, _POSITION * row)
        v = load(chain, _VELOCITY * row)
        previous_force = load(chain, row - WIDTH)
        for node in range(0, nodes, WIDTH):
            next_x = load(chain, _POSITION * row + node + WIDTH)
            next_v = load(chain, _VELOCITY * row + node + WIDTH)
            overlap = load(chain, REACH * row + node) - (right_neighbours(x, next_x) - x)
            stiffness = load(chain, STIFFNESS * row + node)
            if damped:
                closing = v - right_neighbours(v, next_v)
                dashpot = load(chain, DASHPOT * row + node) * load(chain, _RATIO * row + node)
                phase = load(chain, PHASE * row + node)
                force = damped_force(overlap, closing, stiffness, dashpot, phase, dt, hertz)
            else:
                force = elastic_force(overlap, stiffness, hertz)
            net_force = left_neighbours(previous_force, force) - force
            v = v + net_force * load(chain, MOBILITY * row + node)
            store(chain, _VELOCITY * row + node, v)
            store(chain, _POSITION * row + node, x + v * dt)
            x, v, previous_force = next_x, next_v, force


@kernel
def _step_chain(
    chain: Array, nodes: int, n_steps: int, dt: float, hertz: bool, damped: bool
) -> None:
    # The elastic Hooke law gets a loop of its own, with the other branches compiled away.
    if hertz or damped:
        _steps(chain, nodes, n_steps, dt, hertz, damped)
    else:
        _steps(chain, nodes, n_steps, dt, False, False)


@kernel
def advance_runs(
    position: Array,
    velocity: Array,
    ratio: Array,
    constants: Array,
    length: float,
    dt: float,
    hertz: bool,
    n_steps: int,
) -> None:
    """Advance (runs, floes) in place. ``ratio`` is ζ for each run, or one value for all."""
    runs, floes = position.shape
    nodes = floes + 2
    together = max(1, min(runs, MAX_NODES // nodes))
    chain = _new_chain(together * nodes)
    row = chain.shape[1]
    damped = ratio.max() > 0.0
    for slot in range(together):
        for constant in range(len(constants)):
            _copy(constants, constant * nodes, chain, constant * row + slot * nodes, nodes)
    for first in range(0, runs, together):
        count = min(together, runs - first)
        for slot in range(count):
            run, wall = first + slot, slot * nodes
            _copy(position, run * floes, chain, _POSITION * row + wall + 1, floes)
            _copy(velocity, run * floes, chain, _VELOCITY * row + wall + 1, floes)
            chain[_POSITION, wall], chain[_POSITION, wall + nodes - 1] = 0.0, length
            chain[_VELOCITY, wall], chain[_VELOCITY, wall + nodes - 1] = 0.0, 0.0
            if damped:
                for node in range(wall, wall + nodes):
                    chain[_RATIO, node] = ratio[min(run, len(ratio) - 1)]
        _step_chain(chain, count * nodes, n_steps, dt, hertz, damped)
        for slot in range(count):
            run, wall = first + slot, slot * nodes
            _copy(chain, _POSITION * row + wall + 1, position, run * floes, floes)
            _copy(chain, _VELOCITY * row + wall + 1, velocity, run * floes, floes)


@kernel
def advance_tiles(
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
    row = chain.shape[1]
    for item in range(first, last):
        run, begin = item // tiles, item % tiles * TILE
        end = min(begin + TILE, nodes)
        low = max(begin - n_steps, 0)
        count = min(end + n_steps, nodes) - low
        own_ratio = ratio[min(run, len(ratio) - 1)]
        chain[_RATIO] = own_ratio
        for constant in range(len(constants)):
            _copy(constants, constant * nodes + low, chain, constant * row, count)
        for field in range(2):
            start = (field * runs + run) * nodes
            _copy(source, start + low, chain, (_POSITION + field) * row, count)
        _step_chain(chain, count, n_steps, dt, hertz, own_ratio > 0.0)
        for field in range(2):
            start = (field * runs + run) * nodes
            _copy(
                chain, (_POSITION + field) * row + begin - low, target, start + begin, end - begin
            )
