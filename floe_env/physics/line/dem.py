"""The discrete-element model on a line."""

import inspect
from functools import partial

import numpy as np

from floe_env.physics.backends import Traits
from floe_env.physics.damping import damping_ratio
from floe_env.physics.line import chain
from floe_env.physics.line.batch import checked_batch
from floe_env.physics.line.contacts import Contacts
from floe_env.physics.line.scenario import Scenario
from floe_env.physics.normal_force import dashpot_constants
from floe_env.physics.parameters import checked_parameters
from floe_env.physics.slices import in_slices
from floe_env.physics.state import Array, State
from floe_env.runtime.threads import in_parallel, worth_threads

_SECONDS_PER_FLOE_STEP = 2.5e-10
# Enough for the kernel to step them side by side.
_RUNS_TOGETHER = 64


class LineDEM:
    """Fixed-step semi-implicit Euler: v += F/m·dt, then x += v·dt with the new v.

    Every edge is evaluated at every step, which is what makes this the ground truth.
    """

    traits = Traits(parameters=frozenset({"restitution"}))
    varies_restitution = True

    def __init__(self, scenario: Scenario) -> None:
        scenario.check_time_step()
        self.scenario = scenario
        self._hertz = scenario.contact == "hertz"
        self._ratio = damping_ratio([scenario.restitution])
        self._constants = _constants(scenario)

    def advance(self, state: State, n_steps: int) -> State:
        scenario = self.scenario
        position, velocity = checked_batch(state, scenario.n_floes, n_steps, copy=True)
        ratio, own = self._ratio, None
        if state.restitution is not None or state.parameters:
            own = checked_parameters(state, scenario, self.traits.parameters)["restitution"]
            ratio = damping_ratio(own)
        settings = (self._constants, scenario.length, scenario.dt, self._hertz)
        seconds = position.size * n_steps * _SECONDS_PER_FLOE_STEP
        if scenario.n_floes + 2 > chain.MAX_NODES:
            position, velocity = self._advance_long(position, velocity, ratio, int(n_steps))
        elif worth_threads(seconds):
            ratios = np.resize(ratio, len(position))

            def advance_share(first: int, last: int, steps: int) -> None:
                part = slice(first, last)
                chain.advance_runs(position[part], velocity[part], ratios[part], *settings, steps)

            each = scenario.n_floes * _SECONDS_PER_FLOE_STEP
            in_slices(advance_share, len(position), int(n_steps), each, _RUNS_TOGETHER)
        else:
            chain.advance_runs(position, velocity, ratio, *settings, int(n_steps))
        return State(position, velocity, restitution=own)

    def _advance_long(
        self, position: Array, velocity: Array, ratio: Array, n_steps: int
    ) -> tuple[Array, Array]:
        """Step overlapping tiles a few dozen steps at a time, so that each stays in the cache."""
        source = np.pad([position, velocity], ((0, 0), (0, 0), (1, 1)))
        source[0, :, -1] = self.scenario.length
        target = np.empty_like(source)
        tiles = len(position) * -(-source.shape[2] // chain.TILE)
        for done in range(0, n_steps, chain.MARGIN):
            steps = min(chain.MARGIN, n_steps - done)
            settings = (ratio, self._constants, self.scenario.dt, self._hertz, steps)
            work = partial(chain.advance_tiles, source, target, *settings)
            in_parallel(work, tiles, position.size * steps * _SECONDS_PER_FLOE_STEP)
            source, target = target, source
        return source[0, :, 1:-1].copy(), source[1, :, 1:-1].copy()


def _constants(scenario: Scenario) -> Array:
    contacts = Contacts.of(scenario)
    constants = np.zeros((5, scenario.n_floes + 2))
    constants[chain.REACH] = np.append(scenario.reach, -np.inf)
    constants[chain.STIFFNESS, :-1] = contacts.stiffness
    constants[chain.MOBILITY, 1:-1] = scenario.dt / scenario.masses
    # In plain NumPy, which spares the first use a compilation.
    constants[[chain.DASHPOT, chain.PHASE], :-1] = inspect.unwrap(dashpot_constants)(
        contacts.stiffness, contacts.reduced_mass, scenario.dt, scenario.contact == "hertz"
    )
    return constants
