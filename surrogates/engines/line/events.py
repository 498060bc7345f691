"""The fast ``cn`` on a line: skip free flight, jump over lone collisions, step the rest."""

import numpy as np
from numpy.typing import NDArray

from floe_env.physics.state import Array
from floe_env.runtime.compiler.jit import inlined, kernel, pointer
from surrogates.engines.line.agenda import book_run, list_events
from surrogates.engines.line.crowds import step_crowds
from surrogates.engines.line.impulse_table import TabulatedLaw
from surrogates.engines.line.rounds import play_round
from surrogates.engines.line.slots import Slots, put_run, slots_in, take_run

# Lines are drawn afresh after a span of steps, which bounds their rounding error, and notices
# that a pack has become crowded or has spread out. Spans double from the first to the longest.
_FIRST_SPAN, _LONGEST_SPAN = 1024, 16384
# A pack counts as crowded if this share of its edges touches soon.
_CROWDED_SHARE = 0.2


@inlined
def _advance_slots(law: TabulatedLaw, slots: Slots, runs: int, steps: int) -> None:
    sparse = crowded = events = 0
    for run in range(runs):
        slots.sparse[sparse] = slots.crowded[crowded] = slot = run * slots.stride
        is_crowded = book_run(slots, slot, law.dt) > 2.0 + _CROWDED_SHARE * slots.floes
        sparse, crowded = sparse + 1 - is_crowded, crowded + is_crowded
    step_crowds(law, slots, crowded, steps)
    while sparse:
        sparse, events = list_events(slots, sparse, events, float(steps))
        play_round(law, slots, events, float(steps))


@kernel
def advance_runs(
    position: Array,
    velocity: Array,
    new_position: Array,
    new_velocity: Array,
    n_steps: int,
    kicks: NDArray[np.float32],
    jumps: NDArray[np.float32],
    network: Array,
    kinds: Array,
    scalars: Array,
    extremes: Array,
    spare: NDArray[np.float32],
    doubles: Array,
    singles: NDArray[np.float32],
    lists: NDArray[np.int32],
    together: int,
    stride: int,
) -> tuple[float, float]:
    """Advance (runs, floes) by one step or more, and return ``TabulatedLaw.extremes``.

    The new arrays may be the old ones. ``scalars`` is the domain's length, then the last five
    fields of ``TabulatedLaw``.
    """
    runs, floes = position.shape
    slots = slots_in(doubles, singles, lists, stride, floes)
    extremes[0] = extremes[1] = 0.0
    law = TabulatedLaw(
        pointer(kicks, 0),
        pointer(jumps, 0),
        pointer(network, 0),
        pointer(kinds, 0),
        pointer(extremes, 0),
        pointer(spare, 0),
        scalars[1],
        scalars[2],
        scalars[3],
        scalars[4],
        scalars[5],
    )
    for first in range(0, runs, together):
        count = together if first + together < runs else runs - first
        x, v = pointer(position, first * floes), pointer(velocity, first * floes)
        done, span = 0, _FIRST_SPAN
        while done < n_steps:
            steps = span if done + span < n_steps else n_steps - done
            for run in range(count):
                put_run(
                    slots,
                    run * stride,
                    pointer(x, run * floes),
                    pointer(v, run * floes),
                    scalars[0],
                )
            _advance_slots(law, slots, count, steps)
            x, v = pointer(new_position, first * floes), pointer(new_velocity, first * floes)
            for run in range(count):
                take_run(
                    slots,
                    run * stride,
                    pointer(x, run * floes),
                    pointer(v, run * floes),
                    steps * law.dt,
                )
            done += steps
            span = done if done < _LONGEST_SPAN else _LONGEST_SPAN
    return extremes[0], extremes[1]
