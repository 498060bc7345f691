"""A large run of long steps, cut into tiles that fit a core's cache and that threads share."""

from __future__ import annotations

import math
from dataclasses import dataclass
from threading import Event

import numpy as np

from floe_env.ocean.forcing import Forcing
from floe_env.physics.plane.bodies import Batch, Pack, World
from floe_env.physics.plane.collide import rows_per_pair
from floe_env.physics.plane.contacts import (
    LOAD,
    MEMORY,
    Records,
    as_table,
    ends_of,
    memory_rows,
    rows_of,
    taken_rows,
)
from floe_env.physics.plane.impulses import AdvancePlan, use_list
from floe_env.physics.plane.large import in_rows, inverse, renumbered, reordered, shared_near_pairs
from floe_env.physics.plane.neighbours import Pairs
from floe_env.physics.plane.workspace import BLOCK, SPARE_ROWS, Workspace, new_workspace
from floe_env.runtime.arrays import Array, Indices
from floe_env.runtime.compiler.jit import kernel
from floe_env.runtime.compiler.lockstep import ALONE, Team, in_lockstep

# Such a tile's contacts take about a megabyte.
_TILE_FLOES = 3072
# A floe keeps its tile for so many steps, in which the flow stretches the seam.
_STEPS_PER_ORDER = 256
# The seam's memory is for the contacts of a tile and of one floe in so many.
_FLOES_PER_SEAM_FLOE = 8


@dataclass
class TiledRun:
    """One run of a batch, during an advance. The arguments are those of ``advance_runs``.

    Its results depend on the tiles, so those depend on nothing but the run itself.
    """

    world: World
    plan: AdvancePlan
    batch: Batch
    memory: tuple[Records, Records]
    progress: Records
    run: int
    budget: int
    stop: Event

    def __post_init__(self) -> None:
        self._floes = len(self.world.bodies.bound)
        self._tiles = -(-self._floes // _TILE_FLOES)
        self._starts = self._floes * np.arange(self._tiles + 1) // self._tiles
        # The blocks that are not empty: the tiles, and last the seam.
        self._filled = [*range(self._tiles), -1]
        self._order, self._steps_left = np.empty(0, np.intp), 0
        self.most_threads = (self._tiles + 1) // 2

    def advance(self, forcing: Forcing, until: float, threads: int) -> None:
        memory = self.memory[1][self.run, 1:]
        while self._goes_on(until):
            if not self._steps_left:
                self._order, self._steps_left = self._in_tiles(), _STEPS_PER_ORDER
            blocks, before = np.zeros(self._tiles + threads, BLOCK), rows_of(memory, LOAD)
            blocks["seam"][-threads:] = True
            blocks["first"][:-threads] = self._starts[:-1]
            blocks["last"][:-threads] = self._starts[1:]
            held = self._deal_loads(renumbered(before, inverse(self._order)), blocks)
            with reordered(self.batch, self.run, self._order) as pack:
                self._step(forcing, pack, held, blocks, until, threads)
            after = taken_rows(held, np.flatnonzero(held["kind"] == LOAD))
            after = renumbered(after, self._order)[: len(memory)]
            as_table(before)[:] = 0.0
            as_table(memory)[: len(after)] = as_table(after)

    def _goes_on(self, until: float) -> bool:
        return self.progress[self.run]["elapsed"] < until and not self.stop.is_set()

    def _in_tiles(self) -> Indices:
        """The floes' numbers band by band, and along each. A band is a row of square tiles."""
        domain, position, tiles = self.world.domain, self.batch.position[self.run], self._tiles
        order = in_rows(self.world, position)
        bands = min(math.ceil(math.sqrt(tiles * domain.width / domain.length)), tiles)
        sizes = np.diff(self._starts[tiles * np.arange(bands + 1) // bands])
        with np.errstate(invalid="ignore"):
            along = np.nan_to_num((position[order, 0] - domain.left) / domain.length % 1)
        # NumPy sorts numbers of 16 bits in linear time.
        keys = (65535 * along).astype(np.uint16), np.arange(bands, dtype=np.uint16).repeat(sizes)
        return order[np.lexsort(keys)]

    def _by_block(self, first: Indices, second: Indices) -> tuple[Indices, Indices]:
        """The places of ascending pairs, block by block, and the bounds of the blocks in those."""
        opens = np.searchsorted(first, self._starts.astype(first.dtype))
        ends = self._starts[1:].astype(second.dtype).repeat(np.diff(opens))
        between = (second >= ends) & (second < self._floes)
        inside, seam = np.flatnonzero(~between), np.flatnonzero(between)
        return np.append(inside, seam), np.append(opens - np.searchsorted(seam, opens), len(first))

    def _deal(self, blocks: Records, first: str, last: str, bounds: Indices) -> None:
        blocks[first][self._filled], blocks[last][self._filled] = bounds[:-1], bounds[1:]

    def _deal_loads(self, loads: Records, blocks: Records) -> Records:
        """A table in which each block has its own rows, and room for more."""
        floes = np.append(np.diff(self._starts), _TILE_FLOES + self._floes // _FLOES_PER_SEAM_FLOE)
        room = [memory_rows(count, len(self.world.bodies.rings) > 0) for count in floes]
        starts, held = np.cumsum([0, *room]), np.zeros(sum(room), MEMORY)
        self._deal(blocks, "first_held", "last_held", starts)
        places, bounds = self._by_block(*ends_of(loads["pair"], self._floes))
        for start, most, own in zip(starts, room, np.split(places, bounds[1:-1]), strict=False):
            rows = as_table(loads).take(own[:most], axis=0)
            as_table(held)[start : start + len(rows)] = rows
        return held

    def _deal_pairs(self, pairs: Pairs, work: Workspace) -> tuple[Pairs, Workspace]:
        """The pairs block by block, and a workspace in which each block has room for its own."""
        (places, bounds), blocks = self._by_block(*pairs.T.copy()), work.blocks
        self._deal(blocks, "first_pair", "last_pair", bounds)
        needed = np.diff(bounds) * rows_per_pair(self.world.bodies) + SPARE_ROWS
        # Blocks stay where they are while they can, since most of their rows are never touched.
        if (needed > np.diff(blocks["row"][self._filled], append=len(work.contacts))).any():
            rows = np.cumsum([0, *needed * 3 // 2])
            blocks["row"][self._filled] = rows[:-1]
            blocks["next_row"][1:], blocks["next_floe"][1:] = (
                blocks["row"][:-1],
                blocks["first"][:-1],
            )
            work = new_workspace(self._floes, int(rows[-1]), blocks, ALONE)._replace(
                **{name: getattr(work, name) for name in ("motion", "start", "saved", "squares")}
            )
        return pairs.take(places, axis=0), work

    def _step(
        self,
        forcing: Forcing,
        pack: Pack,
        held: Records,
        blocks: Records,
        until: float,
        threads: int,
    ) -> None:
        """Step in this order of the floes, for as long as it lasts."""
        world, span = self.world.renumbered(self._order), (self.batch.time[self.run], until)
        work = new_workspace(self._floes, 0, blocks, ALONE)
        pairs, anchor = np.empty((0, 2), np.uint32), pack.position.copy()
        summary, progress = self.memory[0][self.run, :1], self.progress[self.run : self.run + 1]
        progress["margin"] = 0.0

        def use(team: Team) -> tuple[int, Records, Records]:
            # Each thread keeps these two up by itself, and all come to the same.
            tables = summary.copy(), held, progress.copy()
            own = work._replace(sides=work.sides.copy(), team=team)
            left = _use_list(
                world, forcing, self.plan, pack, tables, pairs, anchor, own, span, budget
            )
            return left, tables[0], tables[2]

        while self._goes_on(until) and self._steps_left:
            budget = min(self.budget, self._steps_left)
            left, summary[:], progress[:] = in_lockstep(use, threads)[0]
            self._steps_left -= budget - left
            if left and self._goes_on(until):
                found = shared_near_pairs(world, pack.position, progress[0]["margin"], threads)
                (pairs, work), anchor[:] = self._deal_pairs(found, work), pack.position


@kernel
def _use_list(
    world: World,
    forcing: Forcing,
    plan: AdvancePlan,
    pack: Pack,
    tables: tuple[Records, Records, Records],
    pairs: Pairs,
    anchor: Array,
    work: Workspace,
    span: tuple[float, float],
    budget: int,
) -> int:
    """The form of ``use_list`` that small runs call, which spares compiling another for Python."""
    records = tables[0][0], tables[1], tables[2][0]
    return use_list(world, forcing, plan, pack, records, pairs, anchor, work, span, budget)
