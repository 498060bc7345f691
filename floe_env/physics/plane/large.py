"""Schedules for a large run: floes renumbered to suit the cache, and steps shared by threads."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from threading import Event

import numpy as np

from floe_env.ocean.forcing import Forcing
from floe_env.physics.plane.bodies import Batch, Pack, World, pack_of
from floe_env.physics.plane.collide import rows_per_pair
from floe_env.physics.plane.contacts import (
    COLUMNS,
    CONTACT,
    MEMORY,
    SPRING,
    Records,
    as_records,
    renamed,
)
from floe_env.physics.plane.domain import BOUNDARIES
from floe_env.physics.plane.neighbours import (
    Pairs,
    in_order,
    near_pairs,
    search_cells,
    sort_into_cells,
    with_coast,
)
from floe_env.physics.plane.springs import (
    BLOCK_FLOES,
    Blocks,
    SpringLaw,
    choose_margin,
    drift_blocks,
    push_blocks,
)
from floe_env.runtime.arrays import Indices
from floe_env.runtime.threads import in_lockstep, in_parallel, stop_on_error, thread_count

# From so many floes on, a run no longer fits a core's cache.
LARGE = 8_000
# Threads meet twice a step, which fewer floes do not repay.
_FLOES_PER_THREAD = 20_000
# Floes wander, so their numbers slowly stop saying where they are.
_STEPS_PER_ORDER = 500


@contextmanager
def in_spatial_order(world: World, batch: Batch, run: int) -> Iterator[tuple[Indices, Batch]]:
    """The floes' numbers, row of cells by row, and one run as a batch in that order.

    Its motion is written back afterwards.
    """
    placed = sort_into_cells(batch.position[run], world.bodies.bound, world.domain, 0.0).floe
    lost = np.ones(len(world.bodies.bound), dtype=bool)
    lost[placed] = False
    order = np.append(placed.astype(np.intp), np.flatnonzero(lost))
    own, rank = Batch._make(field[run : run + 1] for field in batch), inverse(order)
    rest = own.rest[0, own.rest[0, :, 1] > 0]
    rest[:, 0] = renamed(rest[:, 0], rank)
    motion = [field.take(order, axis=1) for field in own[:4]]
    current = own.current.take(order, axis=1) if own.current.size else own.current
    yield order, Batch._make([*motion, *own[4:7], current, rest[None, np.argsort(rest[:, 0])]])
    for field, values in zip(own[:4], motion, strict=True):
        field[:] = values.take(rank, axis=1)


def inverse(order: Indices) -> Indices:
    rank = np.empty_like(order)
    rank[order] = np.arange(len(order))
    return rank


def renumbered(rows: Records, number: Indices) -> Records:
    """Rows of memory, for floe ``i`` under the name ``number[i]``."""
    keys = renamed(rows["pair"], number)
    # A pair's points keep their order. Plain numbers are much quicker to move than records.
    ascending = np.argsort(keys, kind="stable" if rows["feature"].any() else None)
    rows = as_records(rows.view(np.float64).reshape(-1, COLUMNS).take(ascending, axis=0))
    rows["pair"] = keys[ascending]
    return rows


def advance_in_blocks(
    world: World,
    forcing: Forcing,
    law: SpringLaw,
    batch: Batch,
    memory: Records,
    needed: Indices,
    n_steps: int,
    seconds_each: float,
) -> None:
    """As ``springs.advance_runs``, for all runs. ``seconds_each`` is the rough cost of a step."""
    (runs, floes), stop = batch.spin.shape, Event()

    def advance(run: int, threads: int) -> None:
        held = _springs(memory[run])
        for done in range(0, n_steps, _STEPS_PER_ORDER):
            with in_spatial_order(world, batch, run) as (order, own):
                blocked = _BlockedRun(
                    world.renumbered(order),
                    forcing,
                    law._replace(floes=law.floes.take(order, axis=0)),
                    _pack(own, 0),
                    renumbered(held, inverse(order)),
                    float(batch.time[run]),
                    min(_STEPS_PER_ORDER, n_steps - done),
                    threads,
                    stop,
                )
                while blocked.steps_left:
                    if stop.is_set():
                        return
                    blocked.use_one_list()
            held, batch.time[run] = renumbered(blocked.held, order), blocked.time
        needed[run] = max(needed[run], len(held))
        table, values = memory[run].view(np.float64), held[: memory.shape[1]].view(np.float64)
        table[: len(values)], table[len(values) :] = values, 0.0

    def advance_share(first: int, last: int, threads: int = 1) -> None:
        with stop_on_error(stop):
            for run in range(first, last):
                advance(run, threads)

    # Threads take whole runs unless more of them can work within one.
    within = min(thread_count(), floes // _FLOES_PER_THREAD)
    with stop_on_error(stop):
        if within > max(runs, 1):
            advance_share(0, runs, within)
        else:
            in_parallel(advance_share, runs, runs * n_steps * seconds_each)


def next_contacts(world: World, law: SpringLaw, batch: Batch, memory: Records, run: int) -> Records:
    """The contacts of a run's next short step, with their impulses, from one block of all pairs."""
    pack, held = _pack(batch, run), _springs(memory[run])
    pairs = near_pairs(pack.position, world.bodies.bound, world.domain, 0.0)
    rows = len(pairs) * rows_per_pair(world.bodies)
    spans = np.zeros((-(-len(pack.spin) // BLOCK_FLOES), 1, 2), np.intp)
    room = np.empty(rows, CONTACT), np.empty(rows, MEMORY)
    push_blocks(
        world, law, pack, Blocks(pairs, *room, held, np.array([[0, len(held)]]), spans), 0, 1
    )
    return room[0][: spans.max()]


def _springs(memory: Records) -> Records:
    return memory[: np.count_nonzero(memory["kind"] == SPRING)]


# In Python, which spares compiling it.
_pack = getattr(pack_of, "py_func", pack_of)


@dataclass
class _BlockedRun:
    world: World
    forcing: Forcing
    law: SpringLaw
    pack: Pack
    held: Records
    time: float
    steps_left: int
    threads: int
    stop: Event

    def __post_init__(self) -> None:
        self._contacts, self._written = np.empty(0, CONTACT), np.empty(0, MEMORY)

    def use_one_list(self) -> None:
        """Make a neighbour list, and step until it is stale."""
        world, pack, anchor = self.world, self.pack, self.pack.position.copy()
        margin = choose_margin(world.bodies.bound, pack.velocity, world.dt, self.steps_left)
        start = self._blocks(self._near_pairs(margin))
        stale = np.zeros(len(start.spans), dtype=bool)

        def step(first: int, last: int, meet: Callable[[], None]) -> tuple[float, int]:
            blocks, time, steps_left = start, self.time, self.steps_left
            while steps_left and not stale.any():
                push_blocks(world, self.law, pack, blocks, first, last)
                meet()
                moving = world, self.forcing, time, pack, blocks, anchor, margin
                stale[first:last] = drift_blocks(*moving, first, last) or self.stop.is_set()
                meet()
                blocks = blocks._replace(held=blocks.written)
                time, steps_left = time + world.dt, steps_left - 1
            return time, steps_left

        self.time, self.steps_left = in_lockstep(step, len(stale), self.threads)[0]
        rows = start.written.view(np.float64).reshape(-1, COLUMNS)
        held = np.concatenate([rows[low:high] for low, high in start.held_spans])
        self.held = as_records(held)

    def _near_pairs(self, margin: float) -> Pairs:
        domain, bound = self.world.domain, self.world.bodies.bound
        cells = sort_into_cells(self.pack.position, bound, domain, margin)
        found = in_lockstep(
            lambda first, last, _: search_cells(cells, domain, margin, len(bound), first, last),
            len(cells.floe),
            self.threads,
        )
        pairs = with_coast(np.concatenate(found), self.pack.position, bound, domain, margin)
        return in_order(pairs, len(bound))

    def _blocks(self, pairs: Pairs) -> Blocks:
        floes = len(self.pack.spin)
        count, room = -(-floes // BLOCK_FLOES), len(pairs) * rows_per_pair(self.world.bodies)
        if len(self._contacts) < room:
            self._contacts, self._written = np.empty(2 * room, CONTACT), np.empty(2 * room, MEMORY)
        rows = np.zeros(count + 1, np.intp)
        if len(pairs):
            openers = pairs[len(pairs) * np.arange(count) // count].astype(np.int64)
            keys = openers[:, 0] * (floes + BOUNDARIES) + openers[:, 1]
            rows[:] = np.searchsorted(self.held["pair"], np.append(keys, np.inf))
        held_spans = np.column_stack([rows[:-1], rows[1:]])
        spans = np.zeros((count, count, 2), np.intp)
        return Blocks(pairs, self._contacts, self._written, self.held, held_spans, spans)
