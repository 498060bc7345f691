"""The fast ``cn`` on a line: skip free flight, jump over lone collisions, step the rest."""

import math

import numpy as np
from numpy.typing import NDArray

from floe_env.kernels.jit import inlined, kernel, out_of_line
from floe_env.kernels.lanes import WIDTH
from floe_env.kernels.pointers import Pointer, pointer
from floe_env.state import Array
from surrogates.engine.agenda import agenda_size, book, is_due, next_key, refresh, step_and_edge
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

# One run's events wait on each other, so the processor is given several runs' in turn.
_TOGETHER = 4
_TOGETHER_FLOES = 256
# Lines are drawn afresh after this many steps, which bounds their rounding error.
_SPAN = 16384
# With this share of its edges in contact, a pack is cheaper to step whole.
_CROWDED_SHARE = 0.15
_CROWDED_STEPS = 64.0


@inlined
def _resolve(
    law: Law, nodes: Pointer, agenda: Pointer, edges: int, edge: int, now: float, end: float
) -> None:
    """Deal with an edge that is in contact at ``now``.

    During a repulsive collision the gap to a neighbour is a concave function of time. So if it
    is open at the start and the end, it is open throughout, and the collision is a lone one.
    """
    depth, closing = relative_line(law, nodes, edge)
    depth += closing * (now * law.dt)
    turn, offset, duration = jump(law, edge, depth, closing)
    until = now + duration
    low, high = edge, edge + 1
    if until <= end:
        kick = -turn * closing
        shift = (offset * closing - kick * now) * law.dt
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
) -> None:
    """``work`` has a row per run: a spare line, the agenda, then the nodes from a spare one."""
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

    unfinished = True
    while unfinished:
        unfinished = False
        for run in range(runs):
            agenda = pointer(first_agenda, run * row)
            key = next_key(agenda, edges)
            if key < end:
                unfinished = True
                now, edge = step_and_edge(key)
                _resolve(law, pointer(first_nodes, run * row), agenda, edges, edge, now, end)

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
    impulses: Array,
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
    together = min(runs, _TOGETHER if floes <= _TOGETHER_FLOES else 1)
    work = np.full((together, WIDTH + agenda_size(floes + 1) + (floes + 4) * NODE), math.inf)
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
            _advance_block(law, x, v, count, floes, scalars[0], end, work)
    return extremes[0], extremes[1]
