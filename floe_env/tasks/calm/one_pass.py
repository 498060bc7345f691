"""A whole step of the calming task on a line, in one call of compiled code.

Each block of runs is pushed, advanced, scored and observed while it is in the cache, and helper
threads share all of that. The arithmetic is that of the separate calls, so no bit changes.
"""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from floe_env.errors import FloeError
from floe_env.physics.line.engine import LineEngine
from floe_env.physics.line.standby import Context, Standby
from floe_env.physics.state import Array, State
from floe_env.runtime.compiler.jit import ahead, call_handle, pointer
from floe_env.tasks.calm import kernels
from floe_env.tasks.protocol import Observation

# So many floes, with all that a step keeps of them, stay in the second-level cache.
_BLOCK_FLOES = 8192
_SECONDS_PER_FLOE = 1e-9
_BAD_ACTION, _DIVERGED = range(2)


class OnePass:
    """``entries``, ``edges`` and ``scales`` are as ``kernels`` takes them."""

    def __init__(
        self,
        engine: LineEngine,
        entries: NDArray[np.int64],
        edges: Array,
        hertz: bool,
        scales: Array,
    ) -> None:
        self._engine, self._width = engine, scales.shape[1]
        self._seconds = _SECONDS_PER_FLOE * edges.shape[1]
        self._standby = Standby(
            _step_runs, partial(_new_context, engine.standby, (entries, edges, hertz, scales))
        )
        self._faults = np.zeros(2)

    def step(
        self,
        state: State,
        actions: Array,
        gain: float,
        n_steps: int,
        initial: Array,
        rewards: Array,
    ) -> tuple[State, Observation, bool] | None:
        """Fill in ``rewards``, and give the next state, its observation and whether a run diverged.

        ``None`` leaves a long step to the separate calls, between which Ctrl-C is heard.
        """
        engine, faults = self._engine, self._faults
        advance, seconds_each = engine.prepare(state, n_steps)
        if not engine.is_brief(advance, seconds_each):
            return None
        seen = np.empty((len(rewards), self._width), np.float32)
        job = (*advance, actions, gain, initial, rewards, seen, faults)
        self._standby.run(job, seconds_each + self._seconds)
        is_bad, diverged = faults.tolist()
        if is_bad or diverged:
            faults[:] = 0.0
        if is_bad:
            raise FloeError(kernels.BAD_ACTION)
        return engine.finish(state, advance), seen, diverged > 0


def _new_context(engine: Standby, constants: Context) -> Context:
    # Plain Numba warns of a tuple that begins with a kernel.
    return *constants, engine.new_context(), engine.handle


@ahead
def _step_runs(context: Context, job: tuple[Any, ...], begin: int, end: int) -> None:
    entries, edges, hertz, scales, engines_own, advance = context
    x, v, new_x, new_v, own, n_steps, actions, gain, initial, rewards, seen, faults = job
    floes, pushes, width = edges.shape[1] - 1, len(entries), scales.shape[1]
    block, few = 1 + _BLOCK_FLOES // floes, kernels.FEW_RUNS
    for first in range(begin, end, block):
        last, at = first + block if first + block < end else end, first * floes
        old, new, wishes = pointer(v, at), pointer(new_v, at), pointer(actions, first * pushes)
        if not kernels.push_runs(old, wishes, entries, gain, new, last - first, floes):
            faults[_BAD_ACTION] = 1.0
            return
        call_handle(advance, (engines_own, (x, new_v, new_x, new_v, own, n_steps), first, last))
        for run in range(first, last, few):
            runs, earned = few if run + few < last else last - run, pointer(rewards, run)
            position, velocity = pointer(new_x, run * floes), pointer(new_v, run * floes)
            kernels.measure_runs(position, velocity, edges, hertz, earned, runs)
            wishes, rows = pointer(actions, run * pushes), pointer(seen, run * width)
            if kernels.score_runs(earned, pointer(initial, run), wishes, runs, pushes):
                faults[_DIVERGED] = 1.0
            kernels.scale_runs(position, floes, scales, rows, 0, runs)
            kernels.scale_runs(velocity, floes, scales, rows, floes, runs)
