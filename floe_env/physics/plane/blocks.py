"""A solver step in two halves, each over blocks that fit the cache and that threads can share.

Blocks of pairs give contacts and their impulses. Then blocks of floes take those and move.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numba
import numpy as np

from floe_env.ocean.forcing import Forcing
from floe_env.physics.plane.batch import Pack
from floe_env.physics.plane.contacts import Contacts, Spans, World, find_contacts, hold, kick
from floe_env.physics.plane.domain import WALLS
from floe_env.physics.plane.neighbours import Pairs, strayed
from floe_env.physics.plane.stepping import Impulses, drift
from floe_env.physics.state import Array
from floe_env.runtime.compiler.jit import kernel

BLOCK_FLOES = 4096


class Blocks(NamedTuple):
    """A neighbour list cut into as many blocks as the floes are, and the tables that go with it.

    Attributes:
        contacts, written: A row for each pair. A block fills those of its pairs from the first on.
        held: The memory of the step before, which after one step is ``written``.
        held_spans: (blocks, 2) the rows of ``held`` that belong to each block of pairs.
        spans: (blocks, blocks, 2) for each block of floes, the rows of ``contacts`` that concern
            it among those of each block of pairs.
    """

    pairs: Pairs
    contacts: Contacts
    written: Array
    held: Array
    held_spans: Spans
    spans: Spans


def toucher(impulses: Impulses) -> Callable[[World, Any, Pack, Blocks, int, int], None]:
    """The first half of a step for blocks ``first:last``, to be used as ``stepper`` is."""

    def touch(
        world: World,
        constants: Any,
        pack: Pack,
        blocks: Blocks,
        first: int,
        last: int,
    ) -> None:
        pairs, contacts, written, held, held_spans, spans = blocks
        floes, sides = len(world.radius), np.empty((WALLS, 3))
        for block in range(first, last):
            shares = len(held_spans)
            start, stop = len(pairs) * block // shares, len(pairs) * (block + 1) // shares
            memory, found = held[held_spans[block, 0] : held_spans[block, 1]], contacts[start:stop]
            count = find_contacts(world, pack, pairs[start:stop], memory, len(memory), found, sides)
            impulses(constants, pack.material, found, count)
            held_spans[block, 0] = start
            held_spans[block, 1] = start + hold(found, count, floes, written[start:stop])
            _note_spans(contacts, start, start + count, floes, spans, block)

    return numba.njit(touch, inline="always")


@kernel
def _note_spans(
    contacts: Contacts, start: int, stop: int, floes: int, spans: Spans, block: int
) -> None:
    found = np.zeros((len(spans), 2), np.int64)
    for row in range(start, stop):
        for floe in (contacts[row]["first"], contacts[row]["second"]):
            if floe < floes:
                target = floe // BLOCK_FLOES
                if found[target, 1] == 0:
                    found[target, 0] = row
                found[target, 1] = row + 1
    for target in range(len(spans)):
        spans[target, block, 0], spans[target, block, 1] = found[target, 0], found[target, 1]


@kernel
def move_blocks(
    world: World,
    forcing: Forcing,
    time: float,
    pack: Pack,
    blocks: Blocks,
    anchor: Array,
    margin: float,
    first: int,
    last: int,
) -> bool:
    """The second half of a step. Returns whether a floe has outrun the list made at ``anchor``."""
    domain, dt, forced, radius, mobility = world
    kicks, stale = np.zeros((BLOCK_FLOES, 4)), False
    for block in range(first, last):
        own = slice(block * BLOCK_FLOES, (block + 1) * BLOCK_FLOES)
        part = World(domain, dt, forced, radius[own], mobility[own])
        floes = Pack(
            pack.position[own],
            pack.velocity[own],
            pack.spin[own],
            pack.angle[own],
            pack.material,
            pack.drag,
            pack.current[own],
            pack.rest,
        )
        kick(part, floes, own.start, blocks.contacts, blocks.spans[block], kicks)
        drift(part, forcing, floes, time)
        stale |= strayed(floes.position, anchor[own], margin)
    return stale
