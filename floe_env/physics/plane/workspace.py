"""The working memory of long steps, and the blocks into which it is cut.

A small run is one block. A large run has a block for each tile of floes, with the contacts inside
it, and one for the seam: the contacts between tiles. Tiles share no floe, so threads take them at
once, and the seam has its turn while they wait. No result depends on the number of threads.
"""

from typing import Any, NamedTuple

import numpy as np

from floe_env.physics.plane.bodies import Pack
from floe_env.physics.plane.contacts import CONTACT, Records
from floe_env.physics.plane.domain import BOUNDARIES, WALLS
from floe_env.physics.plane.sweeps import MOTION, TARGET, Worklist, new_worklist
from floe_env.runtime.arrays import Array
from floe_env.runtime.compiler.jit import borrowing, kernel, out_of_line, separate
from floe_env.runtime.compiler.lockstep import Team, meet, share_of, take_ticket

BLOCK = np.dtype(
    [
        (name, np.int64)
        for name in (
            *("first", "last"),  # its floes; the seam has none
            *("first_pair", "last_pair"),  # its part of the neighbour list
            *("first_held", "last_held"),  # its rows of the memory
            "row",  # where its part of each table of contacts starts
            *(
                "next_row",
                "next_floe",
            ),  # where the tile starts that is taken after it
            "count",  # how many contacts it has in this step
            "chosen",  # how many of them take part in the sweeps
            "listed",  # those, and the ones that the seam borrows from tiles
            "solved",  # whether it has the impulses of this step's mean motion
            "seam",  # whether it is the seam, or the empty block that another thread has instead
        )
    ]
)
# A block has so many rows more than contacts, for questions to the law that are about no contact.
SPARE_ROWS = 4


class Workspace(NamedTuple):
    """A record for each body, now and at the step's start, and room for each listed pair.

    Attributes:
        saved: (floes, 6) each floe's position, angle, velocity and spin before the step.
        squares: (2, floes) the squares of its speed, and of what the forcing added to that.
        overlap: (floes,) working room for its deepest one.
        blocks: The tiles, and then a block of the seam's turn for each thread.
        sides: (4, 3) working room. This and ``team`` are each thread's own.
    """

    motion: Records
    start: Records
    saved: Array
    squares: Array
    overlap: Array
    contacts: Records
    targets: Records
    approach: Array
    response: Array
    worklist: Worklist
    blocks: Records
    sides: Array
    team: Team


@kernel
def new_workspace(floes: int, rows: int, blocks: Records, team: Team) -> Workspace:
    out_of_line()
    return Workspace(
        np.empty(floes + BOUNDARIES, MOTION),
        np.empty(floes + BOUNDARIES, MOTION),
        np.empty((floes, 6)),
        np.empty((2, floes)),
        np.empty(floes),
        np.empty(rows, CONTACT),
        np.empty(rows, TARGET),
        np.empty((rows, 5)),
        np.empty((rows, 5)),
        # The seam comes last, and may list any contact.
        new_worklist(rows if len(blocks) == 1 else 2 * rows, floes + BOUNDARIES),
        blocks,
        np.empty((WALLS, 3)),
        team,
    )


@borrowing
def own_blocks(work: Workspace) -> range:
    """A thread's share of the tiles, or the one block of a small run."""
    if len(work.blocks) == 1:
        return range(1)
    return share_of(work.team, work.team.member, len(work.blocks) - work.team.size)


@borrowing
def first_block(work: Workspace) -> int:
    """A thread's block of the seam's turn, or the one block of a small run."""
    return len(work.blocks) - work.team.size + work.team.member


@borrowing
def next_block(work: Workspace, number: int) -> int:
    """The block to take after this one, going backwards, or −1."""
    return number - 1 if work.team.size == 1 else _take_tile(work.team, len(work.blocks), number)


@separate
def _take_tile(team: Team, blocks: int, last: int) -> int:
    """From a thread's own share and then from the others', so that a quick core takes more.

    Each thread goes on with a share until it is refused, so a phase takes as many of that share's
    tickets as it has tiles, and one more for each thread.
    """
    tiles = blocks - team.size
    member = team.member if last >= tiles else ((last + 1) * team.size - 1) // tiles
    while True:
        share = share_of(team, member, tiles)
        ticket = take_ticket(team, member) % (len(share) + team.size)
        if ticket < len(share):
            return share.stop - 1 - ticket
        member = (member + 1) % team.size
        if member == team.member:
            return -1


@borrowing
def await_turn(work: Workspace, block: Any) -> None:
    """Call this between the work on the tiles and that on ``block``, whichever comes first."""
    if block["seam"]:
        meet(work.team, 0.0)


@borrowing
def store_motion(pack: Pack, motion: Records, block: Any) -> None:
    """Copy the velocities and spins of the block's floes, if present, from ``motion``."""
    out_of_line()
    for i in range(np.uint64(block["first"]), np.uint64(block["last"])):
        if np.isfinite(pack.position[i, 0]):
            pack.velocity[i, 0], pack.velocity[i, 1] = motion[i]["vx"], motion[i]["vy"]
            pack.spin[i] = motion[i]["spin"]
