"""``backend="cn"`` on a line."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from floe_env.errors import FloeError
from floe_env.physics.backends import Traits
from floe_env.physics.line.engine import Advance, LineEngine
from floe_env.physics.line.scenario import Scenario, checked_batch
from floe_env.physics.line.standby import Standby
from floe_env.physics.parameters import checked_parameters
from floe_env.physics.state import Array, State
from surrogates.checkpoint import Checkpoint
from surrogates.coverage import RangeWatch, covered_scenario, too_fast
from surrogates.engines.line.events import advance_runs
from surrogates.engines.line.law import ContactLaw
from surrogates.engines.line.slots import count_slots, new_slots
from surrogates.engines.line.tables import MAX_TABLES, pack_law

_SECONDS_PER_FLOE = 2e-9
# For one step of one floe in a half-full pack, and in the fullest.
_SECONDS_HALF_FULL, _SECONDS_CROWDED = 1.5e-10, 1.2e-9
_NETWORK_OVER_TABLE = 100
# Enough runs to keep the lanes full.
_TOGETHER = 32


class LineCN(LineEngine):
    """A trained ``cn`` in compiled code. ``docs/cn.md`` describes the method."""

    def __init__(self, scenario: Scenario, checkpoint: Checkpoint) -> None:
        self.scenario = covered = covered_scenario(scenario, checkpoint)
        self.own_contact_law = checkpoint.source == "tracks"
        self.traits = Traits(own_contact_law=self.own_contact_law)
        self._law = ContactLaw.of(checkpoint, covered)
        self._watch = RangeWatch(checkpoint.trained_range)
        self._covered: Array | None = None
        examples, kind = _kinds_by_frequency(self._law.edges)
        context = partial(_new_context, covered, self._law, examples, kind)
        self.standby = Standby(advance_runs, context)
        # Where the kernel reports contacts past the tables. It is kept until it holds one.
        self._outside = np.zeros(0)
        self._floes = floes = covered.n_floes
        self.together = min(count_slots(floes), _TOGETHER)

        taken = 2 * covered.radii.sum()
        seconds = _SECONDS_HALF_FULL * taken / max(covered.length - taken, 1e-9 * taken)
        slowdown = 1 + _NETWORK_OVER_TABLE * np.mean(kind >= MAX_TABLES)
        self._seconds_per_floe_step = float(min(max(seconds, 1e-11), _SECONDS_CROWDED) * slowdown)

    def prepare(self, state: State, n_steps: int) -> tuple[Advance, float]:
        if state.restitution is not None:
            raise FloeError(
                "This cn checkpoint has one restitution built in, so it cannot obey "
                "state.restitution. Set long_step in the scenario, or use the backend 'dem'."
            )
        if state.parameters:
            checked_parameters(state, self.scenario, ())
        x, v = checked_batch(state, self._floes, n_steps)
        shape, n_steps, outside = x.shape, int(n_steps), self._outside
        if len(outside) < 2 * shape[0] + 2:
            outside = self._outside = np.zeros(2 * shape[0] + 2)
        seconds = shape[1] * (_SECONDS_PER_FLOE + n_steps * self._seconds_per_floe_step)
        return (x, v, np.empty(shape), np.empty(shape), outside, n_steps), seconds

    def finish(self, state: State, job: Advance) -> State:
        _, _, x, v, outside, _ = job
        self._covered = v
        if outside[0]:
            self._covered, self._outside = None, np.zeros(0)
            depth, closing = outside[2:].reshape(-1, 2).max(axis=0).tolist()
            self._watch.check(closing=closing, overlap=max(depth - self._law.contact_range, 0.0))
        return State(x, v)

    def outside_training(self, state: State) -> NDArray[np.bool_] | None:
        """``None``, for no run, at the end of an advance that met no contact past the training."""
        covered = state.velocity is self._covered
        return None if covered else too_fast(state, self._watch.trained_range)


def _new_context(
    scenario: Any, law: ContactLaw, examples: NDArray[np.intp], kind: NDArray[np.intp]
) -> tuple[Any, ...]:
    """What a thread keeps between calls: the tables, and slots with the pack's constants."""
    slots = new_slots(scenario.reach + law.contact_range, scenario.masses, kind)
    return *pack_law(law, examples, scenario.dt), float(scenario.length), slots


def _kinds_by_frequency(edges: Array) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """An edge for each distinct row of ``edges``, commonest first, and the kind of each edge."""
    _, examples, kind, counts = np.unique(
        edges, axis=0, return_index=True, return_inverse=True, return_counts=True
    )
    order = np.argsort(-counts, kind="stable")
    return examples[order], np.argsort(order)[kind.ravel()]
