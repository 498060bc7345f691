"""Long steps on a line. Nothing acts between contacts there, so each step goes to the next one.

This is event-driven dynamics (Alder and Wainwright, 1959). A node is a floe or a wall, and edge e
joins nodes e and e + 1. Each node flies on a straight line until an event puts it on another.
What an event does is up to a law: ``RigidLine`` has the instant impact, and a network may bring
one that takes time.
"""

from __future__ import annotations

from collections.abc import Callable
from threading import Event
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from floe_env.physics.backends import Traits
from floe_env.physics.line.scenario import Scenario, checked_batch
from floe_env.physics.parameters import checked_parameters
from floe_env.physics.state import Array, State
from floe_env.runtime.compiler.jit import (
    Handle,
    borrowing,
    call_handle,
    handle_of,
    kernel,
    separate,
    stack_array,
)
from floe_env.runtime.threads import in_parallel, stop_on_error

# Python hears Ctrl-C between two calls of a kernel, each of which takes about this many events.
_EVENTS_PER_CALL = 500_000
_SECONDS_PER_EVENT = 5e-8
# ``Chain.progress``: the events left in this call, and whether a run is under way.
BUDGET, UNDER_WAY = range(2)

# A run with this many impacts for each floe squared at one instant is wedged between the walls.
_WEDGED = 10_000
# Impacts slower than this share of the fastest are elastic. Otherwise a cluster would collide
# infinitely often in a finite time (inelastic collapse; Bernu and Mazighi, 1990).
_ELASTIC_BELOW = 1e-4


class Chain(NamedTuple):
    """One run as a law sees it.

    Attributes:
        origin, velocity: Each node is at origin + velocity·time.
        mobility: One over each node's mass, which is 0 for a wall.
        reach: The distance at which each edge touches.
        due, earliest: The event queue, a tournament tree. Its second half holds the time of each
            edge's next event, and item 1 the first of them all, with its edge in ``earliest``.
        memory: Room for the law's own use, which lasts from one run to the next.
    """

    origin: Array
    velocity: Array
    mobility: Array
    reach: Array
    due: Array
    earliest: NDArray[np.intp]
    memory: Array
    progress: NDArray[np.int64]


class EventLaw(NamedTuple):
    """What contacts do.

    Attributes:
        advance: A ``separate`` kernel of (chain, constants, restitution, duration). It books the
            events unless a run is ``UNDER_WAY``, and takes them until the ``BUDGET`` is spent.
        constants: Whatever that kernel needs.
        memory: The size of ``Chain.memory``.
    """

    advance: Callable[..., None]
    constants: tuple[object, ...]
    memory: int


class EventDrivenLine:
    """A backend from a law. The scenario's ``dt`` is only the unit in which it counts time."""

    traits = Traits(
        parameters=frozenset({"restitution"}), own_contact_law=True, follows_scenario=True
    )

    def __init__(self, scenario: Scenario, law: EventLaw) -> None:
        self.scenario, self._law = scenario, law
        self._mobility, self._reach = np.pad(1 / scenario.masses, 1), scenario.reach
        free_length = max(scenario.length - self._reach.sum(), 1e-3 * scenario.length)
        self._events_per_step = scenario.n_floes**2 * scenario.speed[1] * scenario.dt / free_length

    def advance(self, state: State, n_steps: int) -> State:
        scenario, stop = self.scenario, Event()
        position, velocity = map(np.array, checked_batch(state, scenario.n_floes, n_steps))
        own = checked_parameters(state, scenario, self.traits.parameters).get("restitution")
        restitution = np.full(len(position), scenario.restitution) if own is None else own
        law = handle_of(self._law.advance), self._constants()
        duration = float(n_steps * scenario.dt)
        batch: tuple[Array, Array, Array] = position, velocity, restitution

        def advance_share(first: int, last: int) -> None:
            chain = self._new_chain()
            with stop_on_error(stop):
                while first < last and not stop.is_set():
                    first = _advance_runs(
                        *law, chain, *batch, scenario.length, duration, first, last
                    )

        events = len(position) * (scenario.n_floes + n_steps * self._events_per_step)
        with stop_on_error(stop):
            in_parallel(advance_share, len(position) if n_steps else 0, events * _SECONDS_PER_EVENT)
        return State(position, velocity, restitution=own)

    def _constants(self) -> tuple[object, ...]:
        return self._law.constants

    def _new_chain(self) -> Chain:
        nodes, leaves = len(self._mobility), 1 << self.scenario.n_floes.bit_length()
        return Chain(
            np.empty(nodes),
            np.empty(nodes),
            self._mobility,
            self._reach,
            np.full(2 * leaves, np.inf),
            np.arange(-leaves, leaves),
            np.zeros(self._law.memory),
            np.zeros(2, np.int64),
        )


@kernel
def _advance_runs(
    law: Handle,
    constants: tuple[object, ...],
    chain: Chain,
    position: Array,
    velocity: Array,
    restitution: Array,
    length: float,
    duration: float,
    first: int,
    last: int,
) -> int:
    """Advance runs in place until the budget is spent. Returns the first that is not finished."""
    floes, origin, progress = position.shape[1], chain.origin, chain.progress
    progress[BUDGET] = _EVENTS_PER_CALL
    for run in range(first, last):
        if not progress[UNDER_WAY]:
            origin[0], origin[floes + 1] = 0.0, length
            chain.velocity[0] = chain.velocity[floes + 1] = 0.0
            for floe in range(floes):
                origin[floe + 1], chain.velocity[floe + 1] = (
                    position[run, floe],
                    velocity[run, floe],
                )
            progress[BUDGET] -= floes
        call_handle(law, (chain, constants, restitution[run], duration))
        progress[UNDER_WAY] = progress[BUDGET] <= 0
        if progress[UNDER_WAY]:
            return run
        for floe in range(floes):
            velocity[run, floe] = chain.velocity[floe + 1]
            position[run, floe] = origin[floe + 1] + chain.velocity[floe + 1] * duration
    return last


@borrowing
def _play_off(chain: Chain, place: int) -> None:
    """Of two events at one time, the left one is first."""
    winner = 2 * place + (chain.due[2 * place + 1] < chain.due[2 * place])
    chain.due[place], chain.earliest[place] = chain.due[winner], chain.earliest[winner]


@borrowing
def book(chain: Chain, edge: int, time: float) -> None:
    """Set the time of an edge's next event, which ``requeue`` must then be told of."""
    chain.due[len(chain.due) // 2 + edge] = time if time == time else np.inf


@borrowing
def requeue(chain: Chain, first: int, last: int) -> None:
    """Bring the queue up to date with edges ``first`` to ``last``, which may lie past its ends."""
    leaves = len(chain.due) // 2
    low, high = leaves + max(first, 0), leaves + min(last, leaves - 1)
    while low > 1:
        low, high = low >> 1, high >> 1
        for place in range(low, high + 1):
            _play_off(chain, place)


@borrowing
def closing_of(chain: Chain, edge: int) -> float:
    return chain.velocity[edge] - chain.velocity[edge + 1]


@borrowing
def overlap_of(chain: Chain, edge: int) -> float:
    """The overlap at time 0 of the lines that the edge's nodes are on now."""
    return chain.reach[edge] - (chain.origin[edge + 1] - chain.origin[edge])


# Instant impacts

_LAST_TIME, _AT_ONCE, _SLOW, _IMPACT_MEMORY = range(4)


class RigidLine(EventDrivenLine):
    """``backend="rigid"`` on a line: instant impacts, taken one pair after another.

    Args:
        rebound: A ``separate`` kernel of (constants, restitution, at a wall, closing speed,
            result), which puts the parting speed over the closing speed in ``result[0]``.
        constants: Whatever that kernel needs.
        fastest: The speed that ``_ELASTIC_BELOW`` is a share of. Left out, it is each run's
            greatest at the start of an advance.
    """

    def __init__(
        self,
        scenario: Scenario,
        rebound: Callable[..., None] | None = None,
        constants: Array | None = None,
        fastest: float = 0.0,
    ) -> None:
        self._rebound = rebound or _newtons_law
        given = (np.empty(0) if constants is None else constants, fastest)
        super().__init__(scenario, EventLaw(_take_impacts, given, _IMPACT_MEMORY))

    def _constants(self) -> tuple[object, ...]:
        return (*self._law.constants, handle_of(self._rebound))


@separate
def _newtons_law(
    constants: Array, restitution: float, wall: bool, closing: float, result: Array
) -> None:
    result[0] = restitution


@borrowing
def _book_impact(chain: Chain, edge: int, now: float) -> None:
    closing = closing_of(chain, edge)
    book(chain, edge, max(-overlap_of(chain, edge) / closing, now) if closing > 0 else np.inf)


@separate
def _take_impacts(
    chain: Chain, law: tuple[Array, float, Handle], restitution: float, duration: float
) -> None:
    constants, fastest, rebound = law
    origin, velocity, mobility, memory = chain.origin, chain.velocity, chain.mobility, chain.memory
    floes, result = len(origin) - 2, stack_array(1)
    if not chain.progress[UNDER_WAY]:
        top = 0.0
        for edge in range(floes + 1):
            _book_impact(chain, edge, 0.0)
            top = max(top, abs(velocity[edge]))
        requeue(chain, 0, floes)
        memory[_LAST_TIME] = memory[_AT_ONCE] = 0.0
        memory[_SLOW] = _ELASTIC_BELOW * (fastest if fastest else top)
    while chain.due[1] < duration and chain.progress[BUDGET] > 0:
        now, edge = chain.due[1], chain.earliest[1]
        memory[_AT_ONCE] = memory[_AT_ONCE] + 1 if now == memory[_LAST_TIME] else 0.0
        memory[_LAST_TIME] = now
        if memory[_AT_ONCE] >= _WEDGED * floes * floes:
            for node in range(floes + 2):
                origin[node] = np.nan
            return
        closing = closing_of(chain, edge)
        call_handle(rebound, (constants, restitution, edge == 0 or edge == floes, closing, result))
        impulse = (2.0 if closing < memory[_SLOW] else 1 + result[0]) * closing
        impulse /= mobility[edge] + mobility[edge + 1]
        for node, given in ((edge, -impulse), (edge + 1, impulse)):
            velocity[node] += given * mobility[node]
            origin[node] -= given * mobility[node] * now
        # Rounding may leave a plastic pair closing by a hair, which must not count again.
        book(chain, edge, np.inf)
        for other in (edge - 1, edge + 1):
            if 0 <= other <= floes:
                _book_impact(chain, other, now)
        requeue(chain, edge - 1, edge + 1)
        chain.progress[BUDGET] -= 1
