"""The fast ``cn`` on a line: skip free flight, jump over lone collisions, step the rest."""

import math

import numpy as np
from numpy.typing import NDArray

from floe_env.kernels.jit import inlined, kernel, out_of_line
from floe_env.kernels.lanes import WIDTH, multiply_add
from floe_env.kernels.pointers import Pointer, pointer
from floe_env.state import Array
from surrogates.engine.agenda import (
    agenda_size,
    book,
    collect,
    count_groups,
    is_due,
    refresh,
    step_and_edge,
)
from surrogates.engine.clusters import step_cluster, step_nodes
from surrogates.engine.impulse_table import LEFT_SHARE, LINK, Law
from surrogates.engine.jump_table import jump
from surrogates.engine.paths import (
    BUSY_UNTIL,
    JUMP_CLOSING,
    JUMP_DEPTH,
    JUMP_STEP,
    NODE,
    ORIGIN,
    VELOCITY,
    first_touch,
    next_contact,
    relative_line,
    shift_pair,
)

# One run's events wait on each other, so the processor is given several runs' at once.
_TOGETHER = 8
_TOGETHER_FLOES = 2048
# What is looked up for each event before any of them is resolved.
_DEPTH, _CLOSING, _TURN, _OFFSET, _DURATION, _EVENT = range(6)
# Lines are drawn afresh after this many steps, which bounds their rounding error.
_SPAN = 16384
# With this share of its edges in contact, a pack is cheaper to step whole.
_CROWDED_SHARE = 0.15
_CROWDED_STEPS = 64.0


@inlined
def _look_up(law: Law, nodes: Pointer, key: float, event: Pointer) -> None:
    now, edge = step_and_edge(key)
    depth, closing = relative_line(law, nodes, edge)
    depth = multiply_add(closing, now * law.dt, depth)
    event[_DEPTH], event[_CLOSING] = depth, closing
    event[_TURN], event[_OFFSET], event[_DURATION] = jump(law, edge, depth, closing)


@inlined
def _resolve(
    law: Law, nodes: Pointer, agenda: Pointer, edges: int, key: float, event: Pointer, end: float
) -> None:
    """Deal with an edge that has come into contact.

    During a repulsive collision the gap to a neighbour is a concave function of time. So if it
    is open at the start and the end, it is open throughout, and the collision is a lone one.
    """
    now, edge = step_and_edge(key)
    if agenda[edge] != key:
        return  # An event beside it has dealt with it.
    depth, closing, until = event[_DEPTH], event[_CLOSING], now + event[_DURATION]
    low, high = edge, edge + 1
    if until <= end:
        kick = -event[_TURN] * closing
        shift = (event[_OFFSET] * closing - kick * now) * law.dt
        share = law.links[edge * LINK + LEFT_SHARE]
        left_depth, left_closing = relative_line(law, nodes, edge - 1)
        right_depth, right_closing = relative_line(law, nodes, edge + 1)
        left_touch = first_touch(left_depth - share * shift, left_closing - share * kick, law.dt)
        share = 1.0 - share
        right_touch = first_touch(right_depth - share * shift, right_closing - share * kick, law.dt)
        left = pointer(nodes, edge * NODE)
        hits_left = left_touch <= max(until, left[BUSY_UNTIL - NODE])
        hits_right = right_touch <= max(until, left[BUSY_UNTIL + 2 * NODE])
        in_contact = is_due(agenda, edge - 1, now) | is_due(agenda, edge + 1, now)
        if not (hits_left | hits_right | in_contact):
            shift_pair(law, nodes, edge, shift, kick)
            left[BUSY_UNTIL] = left[NODE + BUSY_UNTIL] = until
            left[JUMP_STEP], left[JUMP_DEPTH], left[JUMP_CLOSING] = now, depth, closing
            book(agenda, edge - 1, left_touch)
            book(agenda, edge, math.inf)
            book(agenda, edge + 1, right_touch)
            refresh(agenda, edges, edge - 1, edge + 1)
            return
        low, high = low - hits_left, high + hits_right
    step_cluster(law, nodes, agenda, edges, low, high, now, end)


@inlined
def _begin(law: Law, nodes: Pointer, agenda: Pointer, edges: int, end: float) -> None:
    """Book every edge's first contact, after stepping the pack for as long as it is crowded."""
    now = 0.0
    while True:
        touching = 0
        for edge in range(edges):
            step = next_contact(law, nodes, edge, now)
            touching += step == now
            book(agenda, edge, step)
        if now == end or touching <= max(2.0, _CROWDED_SHARE * edges):
            break
        until = min(now + _CROWDED_STEPS, end)
        while now < until:
            step_nodes(law, nodes, 0, edges, now)
            now += 1.0
    refresh(agenda, edges, 0, edges - 1)


@kernel
def _advance_block(
    law: Law,
    position: Pointer,
    velocity: Pointer,
    runs: int,
    floes: int,
    length: float,
    end: float,
    work: Array,
    queue: tuple[Array, NDArray[np.intp], Array],
) -> None:
    """``work`` has a row per run: a spare line, the agenda, then the nodes from a spare one.

    ``queue`` has room for the key, the row of ``work`` and the look-up of each event of a round.
    """
    out_of_line()
    edges, row = floes + 1, work.shape[1]
    first_agenda = pointer(work, WIDTH)
    first_nodes = pointer(work, row - (floes + 3) * NODE)
    for run in range(runs):
        nodes = pointer(first_nodes, run * row)
        for node in range(-1, floes + 3):
            is_floe = 1 <= node <= floes
            wall = 0.0 if node <= 0 else length
            nodes[node * NODE + ORIGIN] = position[run * floes + node - 1] if is_floe else wall
            nodes[node * NODE + VELOCITY] = velocity[run * floes + node - 1] if is_floe else 0.0
            nodes[node * NODE + BUSY_UNTIL] = 0.0
        _begin(law, nodes, pointer(first_agenda, run * row), edges, end)

    keys, rows, events = pointer(queue[0], 0), pointer(queue[1], 0), pointer(queue[2], 0)
    count = 1
    while count:
        count = 0
        for run in range(runs):
            found = collect(pointer(first_agenda, run * row), edges, end, pointer(keys, count))
            rows[count] = run * row
            for other in range(1, found):
                rows[count + other] = run * row
            count += found
        for at in range(count):
            nodes = pointer(first_nodes, rows[at])
            _look_up(law, nodes, keys[at], pointer(events, at * _EVENT))
        for at in range(count):
            nodes, agenda = pointer(first_nodes, rows[at]), pointer(first_agenda, rows[at])
            _resolve(law, nodes, agenda, edges, keys[at], pointer(events, at * _EVENT), end)

    for run in range(runs):
        for floe in range(floes):
            line = pointer(first_nodes, run * row + (floe + 1) * NODE)
            velocity[run * floes + floe] = line[VELOCITY]
            position[run * floes + floe] = line[ORIGIN] + line[VELOCITY] * (end * law.dt)


@kernel
def advance_runs(
    position: Array,
    velocity: Array,
    n_steps: int,
    links: Array,
    impulses: NDArray[np.float32],
    jumps: NDArray[np.float32],
    network: Array,
    edges: Array,
    scalars: Array,
) -> tuple[float, float]:
    """Advance (runs, floes) in place, and return ``Law.extremes``.

    ``links`` starts with the spare node's row. ``scalars`` is the domain's length, then the last
    four fields of ``Law``.
    """
    runs, floes = position.shape
    together = max(1, min(runs, _TOGETHER, _TOGETHER_FLOES // floes))
    work = np.full((together, WIDTH + agenda_size(floes + 1) + (floes + 4) * NODE), math.inf)
    room = together * count_groups(floes + 1) + 1
    queue = np.empty(room), np.empty(room, np.intp), np.empty(room * _EVENT)
    extremes = np.zeros(2)
    law = Law(
        pointer(links, LINK),
        pointer(impulses, 0),
        pointer(jumps, 0),
        pointer(network, 0),
        len(network),
        pointer(edges, 0),
        pointer(extremes, 0),
        scalars[1],
        scalars[2],
        scalars[3],
        scalars[4],
    )
    for first in range(0, runs, together):
        x, v = pointer(position, first * floes), pointer(velocity, first * floes)
        count = min(together, runs - first)
        for done in range(0, n_steps, _SPAN):
            end = float(min(_SPAN, n_steps - done))
            _advance_block(law, x, v, count, floes, scalars[0], end, work, queue)
    return extremes[0], extremes[1]
