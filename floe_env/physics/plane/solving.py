"""Finding the impulses of a block's contacts: sweeps, and direct solves where those fall short."""

from typing import Any

import numpy as np

from floe_env.physics.plane.bodies import Bodies
from floe_env.physics.plane.islands import solve_islands
from floe_env.physics.plane.step_length import LongStep, StepLimits
from floe_env.physics.plane.sweeps import gauss_seidel, speeds_at
from floe_env.physics.plane.workspace import Workspace
from floe_env.runtime.compiler.jit import ahead, as_index, borrowing

# An island is solved directly where the sweeps leave a contact sinking past this share of its
# smaller floe's size.
_CRUSHED = 0.04
# So it is where they leave one this share of the pace off its target, if its mass is that many
# times less than the heaviest floe's.
_UNSETTLED, _MASS_RATIO = 0.05, 256.0
_DIRECT_SOLVES = 2


@borrowing
def sweep(work: Workspace, block: Any, waiting: int, step: LongStep, sweeps: int) -> int:
    """``gauss_seidel`` over the block's listed contacts."""
    span = block["row"], block["row"] + block["listed"]
    upcoming = block["next_row"], block["next_floe"], block["count"] * (len(work.blocks) > 1)
    tables = work.motion, work.contacts, work.targets, work.worklist
    return gauss_seidel(*tables, span, waiting, step.tolerance, sweeps, upcoming)


@ahead
def solve(
    bodies: Bodies, limits: StepLimits, work: Workspace, block: Any, step: LongStep, sweeps: int
) -> None:
    """Bring about the targets of the block's listed contacts."""
    # The seam is a few floes wide, and so needs fewer.
    sweeps = sweeps // 2 if block["seam"] else sweeps
    for solves in range(_DIRECT_SOLVES + 1):
        for place in range(np.uint64(block["row"]), np.uint64(block["row"] + block["listed"])):
            work.worklist.queue[place] = work.worklist.chosen[place]
        waiting = sweep(work, block, block["listed"], step, sweeps)
        if not waiting or solves == _DIRECT_SOLVES:
            return
        if not _solve_directly(bodies, limits, work, block, waiting, step):
            return


@borrowing
def smaller_floe(bodies: Bodies, contact: Any) -> int:
    first, second = contact["first"], contact["second"]
    return (
        second if second < len(bodies.size) and bodies.size[second] < bodies.size[first] else first
    )


@borrowing
def _solve_directly(
    bodies: Bodies, limits: StepLimits, work: Workspace, block: Any, waiting: int, step: LongStep
) -> bool:
    """Solve the islands of the waiting contacts that sweeps would not settle, if there are any."""
    motion, contacts, overlap, row = work.motion, work.contacts, work.overlap, block["row"]
    chosen, queue = (
        work.worklist.chosen[row : row + block["listed"]],
        work.worklist.queue[row : row + waiting],
    )
    # A squeezed floe's overlap passes from one of its contacts to another, so each counts.
    for k in queue:
        overlap[smaller_floe(bodies, contacts[k])] = 0.0
    for k in chosen:
        for floe in (contacts[k]["first"], contacts[k]["second"]):
            if floe < len(overlap):
                overlap[floe] = max(overlap[floe], -contacts[k]["gap"])
    horizon, troubled = step.natural if step.natural < np.inf else step.dt, as_index(0)
    for k in queue:
        contact = contacts[k]
        closing, _ = speeds_at(contact, motion[contact["first"]], motion[contact["second"]])
        excess, smaller = closing - work.targets[k]["closing"], smaller_floe(bodies, contact)
        limit = _CRUSHED * bodies.size[smaller]
        sinking = excess * horizon > max(limit - overlap[smaller], limit / 100)
        off = max(excess, -excess if contact["normal"] else 0.0) > _UNSETTLED * step.pace
        queue[troubled] = k
        troubled += sinking | (off & (limits.heaviest > _MASS_RATIO * contact["mass"]))
    if troubled:
        tolerance = limits.tuning.tolerance * step.pace
        solve_islands(
            motion, contacts, work.targets, chosen, queue[:troubled], step.pace, tolerance
        )
    return troubled > 0
