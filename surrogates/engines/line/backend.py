"""``backend="cn"`` on a line."""

from __future__ import annotations

from functools import lru_cache, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from floe_env.errors import FloeError
from floe_env.physics.backends import Traits
from floe_env.physics.line.scenario import Scenario, checked_batch
from floe_env.physics.line.standby import LONGEST_SECONDS, Standby
from floe_env.physics.parameters import checked_parameters
from floe_env.physics.state import Array, State
from floe_env.runtime.threads import SLICE_SECONDS, in_slices
from surrogates.checkpoint import Checkpoint
from surrogates.coverage import RangeWatch, covered_scenario, too_fast
from surrogates.engines.line.events import advance_runs
from surrogates.engines.line.law import ContactLaw
from surrogates.engines.line.slots import count_slots, new_slots
from surrogates.engines.line.tables import JUMP_ENTRIES, KICK_ENTRIES

# Each kind of edge has 1.5 MB of tables. Rarer kinds call the network at every step.
MAX_TABLES = 128
_SECONDS_PER_FLOE = 2e-9
# For one step of one floe in a half-full pack, and in the fullest.
_SECONDS_HALF_FULL, _SECONDS_CROWDED = 1.5e-10, 1.2e-9
_NETWORK_OVER_TABLE = 100
# Enough runs to keep the lanes full.
_TOGETHER = 32


class LineCN:
    """A trained ``cn`` in compiled code. ``docs/cn.md`` describes the method."""

    def __init__(self, scenario: Scenario, checkpoint: Checkpoint) -> None:
        self.scenario = covered = covered_scenario(scenario, checkpoint)
        self.own_contact_law = checkpoint.source == "tracks"
        self.traits = Traits(own_contact_law=self.own_contact_law)
        self._law = ContactLaw.of(checkpoint, covered)
        self._watch = RangeWatch(checkpoint.trained_range)
        self._covered: Array | None = None
        kinds, kind = _kinds_by_frequency(self._law.edges)
        self._standby = Standby(
            advance_runs, partial(_new_context, covered, self._law, kinds, kind)
        )
        # Where the kernel reports contacts past the tables. It is kept until it holds one.
        self._outside = np.zeros(0)
        self._floes = floes = covered.n_floes
        self._together = min(count_slots(floes), _TOGETHER)

        taken = 2 * covered.radii.sum()
        seconds = _SECONDS_HALF_FULL * taken / max(covered.length - taken, 1e-9 * taken)
        slowdown = 1 + _NETWORK_OVER_TABLE * np.mean(kind >= MAX_TABLES)
        self._seconds_per_floe_step = float(min(max(seconds, 1e-11), _SECONDS_CROWDED) * slowdown)

    def advance(self, state: State, n_steps: int) -> State:
        if state.restitution is not None:
            raise FloeError(
                "This cn checkpoint has one restitution built in, so it cannot obey "
                "state.restitution. Set long_step in the scenario, or use the backend 'dem'."
            )
        if state.parameters:
            checked_parameters(state, self.scenario, ())
        x, v = checked_batch(state, self._floes, n_steps)
        runs, n_steps, outside = len(x), int(n_steps), self._outside
        seconds = self._floes * (_SECONDS_PER_FLOE + n_steps * self._seconds_per_floe_step)
        if n_steps and runs * seconds < LONGEST_SECONDS and _TOGETHER * seconds < SLICE_SECONDS:
            if len(outside) < 2 * runs + 2:
                outside = self._outside = np.zeros(2 * runs + 2)
            x, v = self._standby.advance(x, v, outside, n_steps, runs * seconds)
        else:
            x, v = x.copy(), v.copy()
            outside = self._advance_in_slices(x, v, n_steps, seconds / max(n_steps, 1))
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

    def _advance_in_slices(self, x: Array, v: Array, n_steps: int, seconds_each: float) -> Array:
        found = [np.zeros(4)]

        def advance_share(first: int, last: int, steps: int) -> None:
            found.append(outside := np.zeros(4))
            self._standby.advance_in_place(x[first:last], v[first:last], outside, steps)

        in_slices(advance_share, len(x), n_steps, seconds_each, self._together)
        return np.max(found, axis=0)


def _new_context(
    scenario: Any, law: ContactLaw, kinds: Array, kind: NDArray[np.intp]
) -> tuple[Any, ...]:
    """What a thread keeps between calls: the tables, and slots with the pack's constants."""
    tables = min(len(kinds), MAX_TABLES)
    depth_scale = 1 / (law.max_overlap + law.contact_range)
    scalars = (tables, law.contact_range, depth_scale, 1 / law.max_closing, scenario.dt)
    shared = _shared_tables(tables, (law.network.tobytes(), kinds[:tables].tobytes(), scalars))
    slots = new_slots(scenario.reach + law.contact_range, scenario.masses, kind)
    return *shared, law.network, kinds, np.array([scenario.length, *scalars]), *slots


def _kinds_by_frequency(edges: Array) -> tuple[Array, NDArray[np.intp]]:
    """The distinct rows of ``edges``, commonest first, and which of them each edge has."""
    kinds, kind, counts = np.unique(edges, axis=0, return_inverse=True, return_counts=True)
    order = np.argsort(-counts, kind="stable")
    return kinds[order], np.argsort(order)[kind.ravel()]


@lru_cache(maxsize=4)
def _shared_tables(count: int, contents: object) -> tuple[NDArray[np.float32], ...]:
    """Empty tables, which backends share where ``contents`` says that they would fill alike."""
    return (
        np.full(count * KICK_ENTRIES, np.nan, dtype=np.float32),
        np.full(count * JUMP_ENTRIES, np.nan, dtype=np.float32),
    )
