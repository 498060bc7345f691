"""``backend="cn"`` on a line."""

from __future__ import annotations

from functools import lru_cache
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
        self.scenario = covered_scenario(scenario, checkpoint)
        self.own_contact_law = checkpoint.source == "tracks"
        self.traits = Traits(own_contact_law=self.own_contact_law)
        self._law = ContactLaw.of(checkpoint, self.scenario)
        self._watch = RangeWatch(checkpoint.trained_range)
        self._engine = _Engine(self.scenario, self._law)
        self._covered: Array | None = None

    def advance(self, state: State, n_steps: int) -> State:
        if state.restitution is not None:
            raise FloeError(
                "A cn checkpoint has one restitution built in, so it cannot obey "
                "state.restitution. Use the backend 'dem'."
            )
        if state.parameters:
            checked_parameters(state, self.scenario, ())
        start = checked_batch(state, self.scenario.n_floes, n_steps)
        position, velocity, depth, closing = self._engine.advance(*start, int(n_steps))
        if depth:
            self._watch.check(closing=closing, overlap=max(depth - self._law.contact_range, 0.0))
        self._covered = None if depth else velocity
        return State(position, velocity)

    def outside_training(self, state: State) -> NDArray[np.bool_] | None:
        """``None``, for no run, at the end of an advance that met no contact past the training."""
        covered = state.velocity is self._covered
        return None if covered else too_fast(state, self._watch.trained_range)

    def __getstate__(self) -> dict[str, Any]:
        # The tables are large, and refill to the same values.
        return {name: value for name, value in vars(self).items() if name != "_engine"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._engine = _Engine(self.scenario, self._law)


class _Engine:
    """What is kept between calls: the tables, and the slots with the pack's constants in them."""

    def __init__(self, scenario: Any, law: ContactLaw) -> None:
        kinds, kind = _kinds_by_frequency(law.edges)
        tables = min(len(kinds), MAX_TABLES)
        depth_scale = 1 / (law.max_overlap + law.contact_range)
        scalars = (tables, law.contact_range, depth_scale, 1 / law.max_closing, scenario.dt)
        shared = _shared_tables(tables, (law.network.tobytes(), kinds[:tables].tobytes(), scalars))
        tabulated = (*shared, law.network, kinds, np.array([scenario.length, *scalars]))
        pack = (scenario.reach + law.contact_range, scenario.masses, kind)
        self._standby = Standby(advance_runs, lambda: (*tabulated, *new_slots(*pack)))
        self._together = min(count_slots(scenario.n_floes), _TOGETHER)

        taken = 2 * scenario.radii.sum()
        seconds = _SECONDS_HALF_FULL * taken / max(scenario.length - taken, 1e-9 * taken)
        slowdown = 1 + _NETWORK_OVER_TABLE * np.mean(kind >= tables)
        self._seconds_per_floe_step = float(min(max(seconds, 1e-11), _SECONDS_CROWDED) * slowdown)

    def advance(self, x: Array, v: Array, n_steps: int) -> tuple[Array, Array, float, float]:
        """The new positions and velocities, and the greatest depth and speed past the tables."""
        runs, floes = x.shape
        seconds = floes * (_SECONDS_PER_FLOE + n_steps * self._seconds_per_floe_step)
        if n_steps and runs * seconds < LONGEST_SECONDS and _TOGETHER * seconds < SLICE_SECONDS:
            outside = np.zeros(2 * runs + 2)
            x, v = self._standby.advance(x, v, outside, n_steps, runs * seconds)
            return (x, v, *_extremes([outside])) if outside[0] else (x, v, 0.0, 0.0)
        x, v, found = x.copy(), v.copy(), [np.zeros(4)]

        def advance_share(first: int, last: int, steps: int) -> None:
            found.append(outside := np.zeros(4))
            self._standby.advance_in_place(x[first:last], v[first:last], outside, steps)

        in_slices(advance_share, runs, n_steps, seconds / max(n_steps, 1), self._together)
        return x, v, *_extremes(found)


def _extremes(found: list[Array]) -> tuple[float, float]:
    depth, closing = np.concatenate([each[2:] for each in found]).reshape(-1, 2).max(axis=0)
    return float(depth), float(closing)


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
