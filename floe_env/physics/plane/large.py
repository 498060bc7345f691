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
    CONTACT,
    MEMORY,
    SPRING,
    Records,
    as_records,
    as_table,
    renamed,
    rows_of,
    taken_rows,
)
from floe_env.physics.plane.domain import BOUNDARIES
from floe_env.physics.plane.neighbours import (
    Pairs,
    near_pairs,
    put_in_order,
    search_cells,
    sort_into_cells,
    with_coast,
)
from floe_env.physics.plane.springs import (
    BLOCK_FLOES,
    Blocks,
    SpringLaw,
    choose_margin,
    push_blocks,
    step_blocks,
)
from floe_env.runtime.arrays import Array, Indices
from floe_env.runtime.compiler.lockstep import ALONE, Team, in_lockstep, team_size
from floe_env.runtime.threads import in_parallel, stop_on_error, thread_count

# From so many floes on, a run no longer fits a core's cache.
LARGE = 8_000
# Threads meet twice a step, which fewer floes do not repay.
_FLOES_PER_THREAD = 20_000
# Floes wander, so their numbers slowly stop saying where they are.
_STEPS_PER_ORDER = 500
# Python hears Ctrl-C between two calls of a kernel, each of which steps about this many floes.
_FLOE_STEPS_PER_CALL = 1_000_000


def steps_per_call(floes: int) -> int:
    return max(1, _FLOE_STEPS_PER_CALL // floes)


def in_rows(world: World, position: Array) -> Indices:
    """The floes' numbers, row of cells by row. Those that have gone come last."""
    placed = sort_into_cells(position, world.bodies.bound, world.domain, 0.0).floe
    gone = np.ones(len(position), dtype=bool)
    gone[placed] = False
    return np.append(placed.astype(np.intp), np.flatnonzero(gone))


@contextmanager
def reordered(batch: Batch, run: int, order: Indices) -> Iterator[Pack]:
    """One run, in which floe ``order[i]`` is called ``i``. Its motion is then written back."""
    own, rank = Batch._make(field[run : run + 1] for field in batch), inverse(order)
    rest = own.rest[0, own.rest[0, :, 1] > 0]
    rest[:, 0] = renamed(rest[:, 0], rank)
    motion = [field.take(order, axis=1) for field in own[:4]]
    current = own.current.take(order, axis=1) if own.current.size else own.current
    yield _pack(Batch._make([*motion, *own[4:7], current, rest[None, np.argsort(rest[:, 0])]]), 0)
    for field, values in zip(own[:4], motion, strict=True):
        field[:] = values.take(rank, axis=1)


def inverse(order: Indices) -> Indices:
    rank = np.empty_like(order)
    rank[order] = np.arange(len(order))
    return rank


def renumbered(rows: Records, number: Indices) -> Records:
    """Rows of memory, for floe ``i`` under the name ``number[i]``."""
    keys = renamed(rows["pair"], number)
    # A pair's points keep their order.
    ascending = np.argsort(keys, kind="stable" if rows["feature"].any() else None)
    rows = taken_rows(rows, ascending)
    rows["pair"] = keys[ascending]
    return rows


def share_out(
    advance: Callable[[int, int], None], runs: int, most: int, seconds: float, stop: Event
) -> None:
    """Call ``advance(run, threads)`` for each run, of which ``most`` threads could share one.

    Threads take whole runs unless more of them can work within one.
    """

    def advance_share(first: int, last: int, threads: int = 1) -> None:
        with stop_on_error(stop):
            for run in range(first, last):
                advance(run, threads)

    within = team_size(min(thread_count(), most))
    with stop_on_error(stop):
        if within > max(runs, 1):
            advance_share(0, runs, within)
        else:
            in_parallel(advance_share, runs, seconds)


def shared_near_pairs(world: World, position: Array, margin: float, threads: int) -> Pairs:
    """``near_pairs``, whose search is shared between threads."""
    domain, bound = world.domain, world.bodies.bound
    cells = sort_into_cells(position, bound, domain, margin)

    def search(team: Team) -> Pairs:
        first, last = (len(cells.floe) * (team.member + k) // team.size for k in (0, 1))
        return search_cells(cells, domain, margin, len(bound), first, last)

    found = np.concatenate(in_lockstep(search, threads))
    found = with_coast(found, position, bound, domain, margin)
    put_in_order(found, len(bound), pairs := np.empty_like(found))
    return pairs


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
        held, used = rows_of(memory[run], SPRING), np.count_nonzero(memory[run]["kind"])
        for done in range(0, n_steps, _STEPS_PER_ORDER):
            order = in_rows(world, batch.position[run])
            with reordered(batch, run, order) as pack:
                blocked = _BlockedRun(
                    world.renumbered(order),
                    forcing,
                    law._replace(floes=law.floes.take(order, axis=0)),
                    pack,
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
        table, values = as_table(memory[run]), as_table(held[: memory.shape[1]])
        table[:used] = 0.0
        table[: len(values)] = values

    share_out(advance, runs, floes // _FLOES_PER_THREAD, runs * n_steps * seconds_each, stop)


def next_contacts(world: World, law: SpringLaw, batch: Batch, memory: Records, run: int) -> Records:
    """The contacts of a run's next short step, with their impulses, from one block of all pairs."""
    pack, held = _pack(batch, run), rows_of(memory[run], SPRING)
    pairs = near_pairs(pack.position, world.bodies.bound, world.domain, 0.0)
    rows = len(pairs) * rows_per_pair(world.bodies)
    spans = np.zeros((-(-len(pack.spin) // BLOCK_FLOES), 1, 2), np.intp)
    room = np.empty(rows, CONTACT), np.empty(rows, MEMORY)
    blocks = Blocks(
        pairs, pairs, np.array([len(pairs)]), *room, held, np.array([[0, len(held)]]), spans
    )
    push_blocks(world, law, pack, blocks, held, ALONE)
    return room[0][: spans.max()]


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
        world, pack, anchors = self.world, self.pack, np.stack([self.pack.position] * 2)
        margin = choose_margin(world.bodies.bound, pack.velocity, world.dt, self.steps_left)
        blocks = self._blocks(shared_near_pairs(world, pack.position, margin, self.threads))

        def step(team: Team) -> tuple[float, int]:
            listed = blocks, (anchors, margin)
            return step_blocks(world, self.forcing, self.law, pack, *listed, team, self.time, steps)

        unused = 0
        while self.steps_left and not unused and not self.stop.is_set():
            steps = min(self.steps_left, steps_per_call(len(pack.spin)))
            self.time, unused = in_lockstep(step, self.threads)[0]
            self.steps_left -= steps - unused
            blocks = blocks._replace(held=blocks.written)
        rows = as_table(blocks.held)
        held = np.concatenate([rows[low:high] for low, high in blocks.held_spans])
        self.held = as_records(held)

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
        inner = np.empty_like(pairs), np.zeros(count, np.intp)
        return Blocks(pairs, *inner, self._contacts, self._written, self.held, held_spans, spans)
