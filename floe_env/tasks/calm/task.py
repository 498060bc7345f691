"""The calming task, with its settings and its baselines."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from math import prod
from typing import Any

import numpy as np
from gymnasium.spaces import Box, Space
from numpy.typing import NDArray

from floe_env.errors import FloeError, unknown_name
from floe_env.physics.backends import Backend, traits_of
from floe_env.physics.line.engine import LineEngine
from floe_env.physics.scenario import BaseScenario
from floe_env.physics.state import Array, State
from floe_env.runtime import limits
from floe_env.tasks.calm import kernels
from floe_env.tasks.calm.one_pass import OnePass
from floe_env.tasks.calm.sensors import Displacements, EnergyMeter, Observer
from floe_env.tasks.protocol import Mask, Observation, Task
from floe_env.tasks.shipped import Baseline, Controller, Features, TaskSettings

_OBSERVABLE = ("state", "position")
_DEFAULT_ACCELERATION = 400.0
# The defaults stop the fastest floe in this many full pushes, and other scales follow suit.
_PUSHES_TO_TOP_SPEED = 50


class Calm(Task):
    """Calm a pack of colliding floes by pushing them.

    ## Action

    ``Box(-1, 1)`` with one value per floe in ``actuated``; in 2D, x and y for each in turn. It is
    a push at the start of the step, Δv = action·max_acceleration·substeps·dt, so a zero action is
    free motion.

    ## Observation

    A flat float32 array. ``speed`` here is the scenario's top starting speed.

    | part | scaled as | clipped at |
    | --- | --- | --- |
    | positions | 2·x/length − 1 (and 2·y/width − 1) | ±2 |
    | velocities | v/speed | ±10 |
    | spins, in 2D | spin·radius/speed | ±10 |

    A floe that has left through an open edge is seen at +2, +2 and at rest, and has no energy.

    ## Reward

    −energy/initial energy − 0.01·mean(action²). For a pack that starts at rest, the initial
    energy is taken as that of every floe moving at ``speed``. No state is terminal.

    Args:
        **settings: ``substeps`` (100), solver steps in one step;
            ``max_acceleration`` (400, or scaled to a scenario in which that would outrun the
            fastest floe in one solver step);
            ``actuated`` (all), the numbers of the floes that can be pushed;
            ``observe`` ("state"), or "position" to hide velocities and spins;
            ``observation_noise`` (0), the standard deviation of observed positions.
    """

    clips_actions = True
    constants = frozenset(
        {"settings", "_observer", "_meter", "_entries", "_push_per_substep", "_typical_energy"}
        | {"_one_pass", "_stock_methods"}
    )

    def __init__(self, **settings: Any) -> None:
        self.settings = CalmSettings(**settings)
        self.substeps = self.settings.substeps

    def attach(self, scenario: BaseScenario, backend: Backend) -> None:
        super().attach(scenario, backend)
        settings = self.settings
        self._observer = settings.observer(scenario)
        is_own = type(self).observe is Calm.observe
        self.observes_state_alone = is_own and not settings.observation_noise
        self._meter = EnergyMeter(scenario, kinetic_only=traits_of(backend).own_contact_law)
        self._entries = settings.pushed_entries(scenario)
        self._push_per_substep = settings.acceleration(scenario) * scenario.dt
        self._typical_energy = 0.5 * scenario.masses.sum() * settings.speed_scale(scenario) ** 2
        self._initial_energy = self._rewards = np.empty(0)
        self._any_diverged = False
        self._one_pass = self._stock_methods = None
        if isinstance(backend, LineEngine) and self._meter.edges is not None:
            kind = type(self)
            methods = kind.spaces, kind.act, kind.reward, kind.observe, type(backend).advance
            if not settings.observation_noise and methods == _STOCK_METHODS:
                constants = self._meter.edges, self._meter.hertz, self._observer.scales
                self._one_pass = OnePass(backend, self._entries, *constants)
                self._stock_methods = self.act, self.reward, self.observe, backend.advance

    def spaces(self) -> tuple[Space[Any], Space[Any]]:
        return self._observer.space(), Box(-1.0, 1.0, (len(self._entries),), dtype=np.float32)

    def begin(self, state: State, which: Mask) -> None:
        if len(self._rewards) != len(which):
            self._initial_energy, self._rewards = np.ones((2, len(which)))
        energy = np.empty(np.count_nonzero(which))
        self._meter.read(state if which.all() else state.select(which), energy)
        self._initial_energy[which] = np.where(energy > 0, energy, self._typical_energy)

    def act(self, state: State, actions: Array) -> State:
        before, gain = np.ascontiguousarray(state.velocity), self._push_per_substep * self.substeps
        velocity = np.empty(before.shape)
        if not kernels.push(before, np.ascontiguousarray(actions), self._entries, gain, velocity):
            raise FloeError(kernels.BAD_ACTION)
        return State(
            state.position,
            velocity,
            state.spin,
            state.angle,
            state.time,
            state.restitution,
            state.memory,
            state.parameters,
            state.rest,
        )

    def observe(self, state: State, rngs: Sequence[np.random.Generator]) -> Observation:
        return self._observer.read(state, rngs)

    def reward(self, before: State, actions: Array, after: State) -> Array:
        self._meter.read(after, self._rewards)
        wishes = np.ascontiguousarray(actions, np.float64)
        self._any_diverged = kernels.score(self._rewards, self._initial_energy, wishes)
        return self._rewards

    def diverged(self, state: State) -> Mask | None:
        # The meter has looked already, and left no finite reward where a run has diverged.
        return ~np.isfinite(self._rewards) if self._any_diverged else None

    def _in_one_pass(self, state: State, actions: Array) -> tuple[State, Array, Observation] | None:
        """What ``act``, ``advance``, ``reward`` and ``observe`` would give, where that is quicker.

        It is ``None`` if a user has replaced any of them. ``actions`` are only read.
        """
        methods = self.act, self.reward, self.observe, self.backend.advance
        if self._one_pass is None or methods != self._stock_methods or self.repeats != 1:
            return None
        steps, rewards = self.substeps, self._rewards
        gain = self._push_per_substep * steps
        done = self._one_pass.step(state, actions, gain, steps, self._initial_energy, rewards)
        if done is None:
            return None
        after, seen, self._any_diverged = done
        return after, rewards, seen


_STOCK_METHODS = Calm.spaces, Calm.act, Calm.reward, Calm.observe, LineEngine.advance


@dataclass(frozen=True, kw_only=True)
class CalmSettings(TaskSettings):
    """What the agent can do and see. ``Calm`` describes each setting.

    ``max_acceleration`` is ``None`` where it is left to the scenario.
    """

    name = "calm"
    # The networks see every floe at once, and their buffers grow with the pack.
    most_floes = 1000

    substeps: int = 100
    max_acceleration: float | None = None
    actuated: Sequence[int] | None = None
    observe: str = "state"
    observation_noise: float = 0.0

    def __post_init__(self) -> None:
        if self.observe not in _OBSERVABLE:
            raise unknown_name("value of observe", self.observe, _OBSERVABLE)
        plain: dict[str, Any] = {
            "substeps": limits.check_count("substeps", self.substeps, limits.MAX_STEPS),
            "actuated": None if self.actuated is None else _floe_numbers(self.actuated),
        }
        for name in ("max_acceleration", "observation_noise"):
            if name == "observation_noise" or self.max_acceleration is not None:
                plain[name] = limits.check_number(name, getattr(self, name), allow_zero=True)
        for name, value in plain.items():
            object.__setattr__(self, name, value)

    def task(self) -> Calm:
        return Calm(**asdict(self))

    def observer(self, scenario: BaseScenario) -> Observer:
        sees_motion, speed = self.observe == "state", self.speed_scale(scenario)
        return Observer(scenario, speed, self.observation_noise, sees_motion=sees_motion)

    def features(self, scenario: BaseScenario) -> Features:
        if self.observe == "state":
            return Features(self.observer(scenario).size)
        return Displacements(scenario, self.speed_scale(scenario) * self.substeps * scenario.dt)

    def n_actions(self, scenario: BaseScenario) -> int:
        return len(self.pushed_entries(scenario))

    def baselines(self, scenario: BaseScenario) -> dict[str, Baseline]:
        velocities = prod(scenario.floe_shape) + self.pushed_entries(scenario)
        gain = self.speed_scale(scenario) / self.full_push(scenario)

        def brake(pace: float) -> Controller:
            """Push each actuated floe against its velocity, as hard as it takes to stop it."""
            return lambda features: np.clip(-gain * features[:, velocities], -pace, pace)

        return {"brake": Baseline("braking", brake), "nothing": Baseline("doing nothing", brake, 0)}

    def pushed_entries(self, scenario: BaseScenario) -> NDArray[np.int64]:
        """For each value of an action, its index in one run's flattened velocities."""
        floes = np.array(self.actuated or range(scenario.n_floes), dtype=np.int64)
        if floes.max() >= scenario.n_floes:
            raise FloeError(
                f"actuated names floe {floes.max()}, but the floes are numbered from 0 to "
                f"{scenario.n_floes - 1}."
            )
        return (floes[:, None] * scenario.dimensions + np.arange(scenario.dimensions)).ravel()

    def acceleration(self, scenario: BaseScenario) -> float:
        """``max_acceleration``, or its default.

        The usual default is in the paper's units. Where it would outrun the fastest floe in a
        single solver step, as for real ice in SI units, it is scaled to the scenario.
        """
        if self.max_acceleration is not None:
            return self.max_acceleration
        if 0 < scenario.speed[1] < _DEFAULT_ACCELERATION * scenario.dt:
            return self._suited_acceleration(scenario)
        return _DEFAULT_ACCELERATION

    def for_learning(self, scenario: BaseScenario) -> CalmSettings:
        """This task with ``max_acceleration`` filled in so that one push cannot overshoot."""
        self.pushed_entries(scenario)
        if self.max_acceleration == 0:
            raise FloeError("With max_acceleration = 0 there is nothing to control. Raise it.")
        if self.max_acceleration is None and 0 < scenario.speed[1] < self.full_push(scenario):
            return replace(self, max_acceleration=self._suited_acceleration(scenario))
        return replace(self, max_acceleration=self.acceleration(scenario))

    def full_push(self, scenario: BaseScenario) -> float:
        """The change of velocity that an action of 1 gives."""
        return self.acceleration(scenario) * self.substeps * scenario.dt

    def speed_scale(self, scenario: BaseScenario) -> float:
        """The speed that is observed as 1."""
        return scenario.speed[1] or _PUSHES_TO_TOP_SPEED * self.full_push(scenario) or 1.0

    def _suited_acceleration(self, scenario: BaseScenario) -> float:
        return scenario.speed[1] / (_PUSHES_TO_TOP_SPEED * self.substeps * scenario.dt)


def _floe_numbers(actuated: Any) -> tuple[int, ...]:
    try:
        given = list(actuated)
    except TypeError:
        given = []
    if not given:
        raise FloeError(f"actuated must list floe numbers, such as [0, 2], not {actuated!r}.")
    floes = tuple(
        limits.check_count("Each floe in actuated", floe, limits.MAX_FLOES, least=0)
        for floe in given
    )
    if len(set(floes)) < len(floes):
        raise FloeError("actuated names a floe twice. List each floe once.")
    return floes
