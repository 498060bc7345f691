"""Packs with so many contacts that it is cheaper to take every solver step of every floe."""

import math

from floe_env.runtime.compiler.jit import Pointer, inlined, kernel, out_of_line, pointer
from floe_env.runtime.compiler.lanes import (
    WIDTH,
    as_float32,
    as_float64,
    gather,
    gather_pairs,
    left_neighbours,
    list_true,
    load,
    multiply_add,
    scatter,
    store,
)
from surrogates.engines.line.impulse_table import CONTACTS, TabulatedLaw, kicks, locate
from surrogates.engines.line.slots import Slots

# So many nodes stay in the first-level cache.
_TOGETHER_NODES = 512


@kernel
def step_crowds(law: TabulatedLaw, slots: Slots, runs: int, steps: int) -> None:
    """Step the crowded runs. Meanwhile, ``origin`` is the position and ``note`` a kick."""
    out_of_line()
    together = 1 + _TOGETHER_NODES // slots.stride
    for first in range(0, runs, together):
        own, count = (
            pointer(slots.crowded, first),
            together if first + together < runs else runs - first,
        )
        for index in range(count):
            for node in range(own[index], own[index] + slots.stride, WIDTH):
                store(slots.note, node, 0.0)
        for step in range(steps + 1):
            contacts = _move(slots, own, count, law.dt if step else 0.0)
            if step < steps:
                _kick(law, slots, contacts)
        for index in range(count):
            for node in range(own[index], own[index] + slots.stride, WIDTH):
                flown = load(slots.velocity, node) * (steps * law.dt)
                store(slots.origin, node, load(slots.origin, node) - flown)


@inlined
def _move(slots: Slots, runs: Pointer, count: int, dt: float) -> int:
    """Hand out and clear the kicks, move the nodes, and list and count the edges in contact."""
    masks = 0
    for index in range(count):
        node, last_x, last_rest = runs[index] + 0, as_float64(math.nan), as_float64(0.0)
        wall = node + slots.floes + 1
        while node <= wall:
            kick = as_float64(load(slots.note, node))
            own = kick * load(slots.share, node)
            v = load(slots.velocity, node) + own + left_neighbours(last_rest, own - kick)
            x = multiply_add(v, dt, load(slots.origin, node))
            store(slots.note, node, 0.0)
            store(slots.velocity, node, v)
            store(slots.origin, node, x)
            store(slots.events, masks * WIDTH, as_float32(left_neighbours(last_x, x) - x))
            slots.homes[masks] = node - 1
            node, last_x, last_rest, masks = node + WIDTH, x, own - kick, masks + 1
    contacts = 0
    for index in range(masks):
        touching = load(slots.events, index * WIDTH) > 0.0
        contacts += list_true(pointer(slots.edges, contacts), touching, slots.homes[index])
    return contacts


@inlined
def _kick(law: TabulatedLaw, slots: Slots, count: int) -> None:
    # Spare lanes repeat the first contact.
    store(slots.edges, count, slots.edges[0])
    for first in range(0, count, WIDTH):
        edges, contacts = (
            pointer(slots.edges, first),
            pointer(slots.plans, first * (CONTACTS // WIDTH)),
        )
        x1, x2 = gather_pairs(slots.origin, edges)
        v1, v2 = gather_pairs(slots.velocity, edges)
        locate(law, contacts, gather(slots.kind, edges), as_float32(x1 - x2), as_float32(v1 - v2))
    for first in range(0, count, WIDTH):
        edges, contacts = (
            pointer(slots.edges, first),
            pointer(slots.plans, first * (CONTACTS // WIDTH)),
        )
        scatter(slots.note, edges, (kicks(law, contacts),))
