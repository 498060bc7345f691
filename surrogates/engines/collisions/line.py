"""Long steps on a line, where nothing acts between collisions: each step goes to the next one."""

import heapq

import numpy as np

from floe_env.physics.state import Array
from floe_env.runtime.compiler.jit import inlined, kernel
from surrogates.engines.collisions.compiled import material_at

# A run with this many collisions for each floe squared at one instant is wedged between the walls.
_WEDGED = 10_000


@inlined
def _due(place: Array, speed: Array, reach: Array, edge: int, now: float) -> float:
    """When an edge next closes. Each body is at ``place`` + ``speed``·time."""
    closing = speed[edge] - speed[edge + 1]
    if not closing > 0:
        return np.inf
    return max((place[edge + 1] - place[edge] - reach[edge]) / closing, now)


@kernel
def advance_runs(
    position: Array,
    velocity: Array,
    reach: Array,
    mobility: Array,
    length: float,
    constants: Array,
    creep: float,
    duration: float,
) -> None:
    """Advance (runs, floes) in place. ``mobility`` is 1/mass, with a wall's 0 at either end.

    Collisions slower than ``creep`` are elastic. Otherwise a cluster would collide infinitely
    often in a finite time (inelastic collapse).
    """
    floes = position.shape[1]
    place, speed, due = np.empty(floes + 2), np.empty(floes + 2), np.empty(floes + 1)
    for run in range(len(position)):
        place[0], place[-1], speed[0], speed[-1] = 0.0, length, 0.0, 0.0
        for i in range(floes):
            place[i + 1], speed[i + 1] = position[run, i], velocity[run, i]
        agenda = [(duration, -1)]
        for edge in range(floes + 1):
            due[edge] = _due(place, speed, reach, edge, 0.0)
            if due[edge] < duration:
                heapq.heappush(agenda, (due[edge], edge))
        last, at_once = 0.0, 0
        while at_once < _WEDGED * floes * floes:
            now, edge = heapq.heappop(agenda)
            if edge < 0:
                break
            if now != due[edge]:
                continue
            last, at_once = now, (at_once + 1 if now == last else 0)
            closing = speed[edge] - speed[edge + 1]
            rebound = material_at(constants, edge == 0 or edge == floes, closing, 0.0)[0]
            impulse = (2.0 if closing < creep else 1 + rebound) * closing
            impulse /= mobility[edge] + mobility[edge + 1]
            for body, kick in ((edge, -impulse), (edge + 1, impulse)):
                speed[body] += kick * mobility[body]
                place[body] -= kick * mobility[body] * now
            # Rounding may leave a plastic pair closing by a hair, which must not count again.
            due[edge] = np.inf
            for other in (edge - 1, edge + 1):
                if 0 <= other <= floes:
                    due[other] = _due(place, speed, reach, other, now)
                    if due[other] < duration:
                        heapq.heappush(agenda, (due[other], other))
        end = duration if at_once < _WEDGED * floes * floes else np.nan
        for i in range(floes):
            position[run, i], velocity[run, i] = place[i + 1] + speed[i + 1] * end, speed[i + 1]
