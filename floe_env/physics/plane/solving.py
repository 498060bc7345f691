"""Finding the impulses of a block's contacts: sweeps, and direct solves where those fall short."""

from typing import Any

import numpy as np

from floe_env.physics.plane.bodies import Bodies
from floe_env.physics.plane.islands import solve_islands
from floe_env.physics.plane.step_length import LongStep, StepLimits
from floe_env.physics.plane.sweeps import settle, speeds_at
from floe_env.physics.plane.workspace import Workspace
from floe_env.runtime.compiler.jit import as_index, borrowing, out_of_line

# An island is solved directly where the sweeps leave a contact sinking past this share of its
# smaller floe's size.
_CRUSHED = 0.04
# So it is where they leave one this share of the pace off its target, if its mass is that many
# times less than the heaviest floe's.
_UNSETTLED, _MASS_RATIO = 0.05, 256.0
_DIRECT_SOLVES = 2


@borrowing
def sweep(work: Workspace, block: Any, waiting: int, step: LongStep, sweeps: int) -> int:
    """``settle`` over the block's listed contacts."""
    span = block["row"], block["row"] + block["listed"]
    upcoming = block["next_row"], block["next_floe"], block["count"]
    tables = work.motion, work.contacts, work.targets, work.agenda
    return settle(*tables, span, waiting, step.tolerance, sweeps, upcoming)


@borrowing
def solve(
    bodies: Bodies, limits: StepLimits, work: Workspace, block: Any, step: LongStep, sweeps: int
) -> None:
    """Bring about the targets of the block's listed contacts."""
    out_of_line()
    rows = slice(block["row"], block["row"] + block["listed"])
    chosen, queue = work.agenda.chosen[rows], work.agenda.queue[rows]
    for solves in range(_DIRECT_SOLVES + 1):
        for place in range(len(chosen)):
            queue[place] = chosen[place]
        waiting = sweep(work, block, len(chosen), step, sweeps)
        if not waiting or solves == _DIRECT_SOLVES:
            return
        troubled = _keep_troubled(bodies, limits.heaviest, work, chosen, queue[:waiting], step)
        if not troubled:
            return
        tables, tolerance = (
            (work.motion, work.contacts, work.targets),
            limits.tuning.tolerance * step.pace,
        )
        solve_islands(*tables, chosen, queue[:troubled], step.pace, tolerance)


@borrowing
def smaller_floe(bodies: Bodies, contact: Any) -> int:
    first, second = contact["first"], contact["second"]
    return (
        second if second < len(bodies.size) and bodies.size[second] < bodies.size[first] else first
    )


@borrowing
def _keep_troubled(
    bodies: Bodies, heaviest: float, work: Workspace, chosen: Any, queue: Any, step: LongStep
) -> int:
    """Move to the front of the queue the contacts that sweeps would not settle, and count them."""
    motion, contacts, overlap = work.motion, work.contacts, work.overlap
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
        troubled += sinking | (off & (heaviest > _MASS_RATIO * contact["mass"]))
    return troubled
