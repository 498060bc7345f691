"""The crossing task, with its settings, its baselines and its marks."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, fields, replace
from typing import Any, Self, cast

import numpy as np
from gymnasium.spaces import Box, Space
from numpy.typing import NDArray

from floe_env.errors import FloeError
from floe_env.physics.backends import Backend
from floe_env.physics.plane.scenario import Scenario2D
from floe_env.physics.scenario import BaseScenario
from floe_env.physics.state import State
from floe_env.physics.trajectory import Trajectory
from floe_env.report import json_ready
from floe_env.runtime import limits
from floe_env.runtime.arrays import Array, Mask
from floe_env.tasks.crossing import lookout
from floe_env.tasks.crossing.pack import (
    Hull,
    completed,
    goal_of,
    ice_concentration,
    margin_of,
    with_defaults,
)
from floe_env.tasks.crossing.vessel import Vessel
from floe_env.tasks.protocol import Mark, Observation, Task
from floe_env.tasks.shipped import Baseline, Features, TaskSettings

VESSEL_COLOUR, TRACK_COLOUR, GOAL_COLOUR = "#e8590c", "#ffd43b", "#37b24d"
_KICK_SECONDS = 1.0
_TRACK_POINTS = 512
_CONCENTRATION_TOLERANCE = 0.01
_DENSEST = 0.75
_USUAL_CASES, _MOST_CASES = (0.3, 0.5), 8
_MAY_BE_ZERO = ("concentration", "time_cost", "work_cost", "impact_cost", "hard_impact")


class Crossing(Task):
    """Take a vessel, floe 0, through a drifting pack to a line towards +x. Units are SI.

    The box is periodic, so there is no way round the pack.

    ## Action

    Thrust along x and y, as shares of the most there is. A longer vector than 1 is shortened to
    it. It is held for five advances of a second, each of which begins with a kick of velocity.

    ## Observation

    73 values: the vessel's velocity through the water and the current, over ``top_speed``; the
    distance to the goal, over 50 of its radii; and the ice in its way on 17 courses at 4 ranges.

    ## Reward

    −time_cost·delay − work_cost·work − impact_cost·(jolt − hard_impact, where that is positive).
    The delay is the time that passed, less what the way made good would take at ``top_speed``.
    A jolt is the change of velocity that contacts cause in one advance.

    ## End

    Arrival terminates. ``info`` has ``is_success``; ``work``, the kinetic energy that contacts
    have taken from the vessel; ``thrust_work``, the energy that its thrust has put in; ``time``;
    and ``hard_impacts``. They stop at the goal line.

    Args:
        **settings: ``concentration`` (0.3), the share of the sea that ice covers;
            ``vessel_mass`` (1.5e6) and ``vessel_radius`` (8);
            ``max_acceleration`` (0.1), the full thrust over the mass;
            ``top_speed`` (2.5), at which the hull's quadratic drag equals the full thrust;
            ``time_cost`` (0.1), ``work_cost`` (1e-6), ``impact_cost`` (2), ``hard_impact`` (0.5);
            ``substeps`` (a second's), solver steps in one advance.
    """

    scenario: Scenario2D
    repeats = 5
    constants = frozenset({"settings", "_vessel", "_sizes", "_berth", "goal"})

    def __init__(self, **settings: Any) -> None:
        self.settings = CrossingSettings(**settings)
        # Zero until ``attach`` knows the solver's step.
        self.substeps = self.settings.substeps or 0

    def complete(self, settings: dict[str, Any]) -> dict[str, Any]:
        return self.settings.pack(settings)

    def attach(self, scenario: BaseScenario, backend: Backend) -> None:
        super().attach(scenario, backend)
        self._check_pack()
        scenario = self.scenario
        self.substeps = self.substeps or max(round(_KICK_SECONDS / scenario.dt), 1)
        self._vessel = Vessel(scenario, self.settings.max_acceleration, self.settings.top_speed)
        self._sizes = scenario.radii, scenario.masses, (scenario.length, scenario.width)
        self._berth = np.add(scenario.origin, (margin_of(scenario), scenario.width / 2))
        self.goal = goal_of(scenario)
        self._allocate(0)

    def spaces(self) -> tuple[Space[Any], Space[Any]]:
        seen = Box(-lookout.BOUND, lookout.BOUND, (lookout.SIZE,), dtype=np.float32)
        return seen, Box(-1.0, 1.0, (2,), dtype=np.float32)

    def start(self, rng: np.random.Generator) -> State:
        scenario = self.scenario
        state = scenario.random_start(rng)
        moved = state.position - state.position[0] + self._berth - scenario.origin
        state.position = scenario.origin + moved % scenario.extent
        state.velocity[0] = 0.0
        state.velocity += scenario.flow("current", state.position)
        return state

    def begin(self, state: State, which: Mask) -> None:
        if len(self._arrived) != len(which):
            self._allocate(len(which))
        for tally in (self._arrived, self._work, self._thrust_work, self._time, self._hard_impacts):
            tally[which] = 0
        self._track[which] = np.nan
        self._track[which, self._advances % _TRACK_POINTS] = state.position[which, 0]

    def act(self, state: State, actions: Array) -> State:
        duration = self.substeps * self.scenario.dt
        kicked, self._free, self._spent = self._vessel.kicked(state, actions, duration)
        return kicked

    def observe(self, state: State, rngs: Sequence[np.random.Generator]) -> Observation:
        motion = state.position, state.velocity, self._vessel.current(state)
        return lookout.look_ahead(*motion, *self._sizes, self.goal, self.settings.top_speed)

    def reward(self, before: State, actions: Array, after: State) -> Array:
        prices, under_way = self.settings, ~self._arrived
        x, next_x = before.position[:, 0, 0], after.position[:, 0, 0]
        next_x = np.where(np.isfinite(next_x), next_x, x)
        arrives = under_way & (next_x >= self.goal)
        gained = np.where(under_way, np.minimum(next_x, self.goal) - np.minimum(x, self.goal), 0.0)
        share = np.divide(gained, next_x - x, out=1.0 * under_way, where=arrives & (next_x > x))
        time = share * self.substeps * self.scenario.dt
        work, jolt = under_way * self._vessel.losses(before, self._free, after)
        excess = np.maximum(jolt - prices.hard_impact, 0.0)

        self._arrived |= arrives
        self._work += work
        self._thrust_work += share * self._spent
        self._time += time
        self._hard_impacts += excess > 0
        self._advances += 1
        self._track[:, self._advances % _TRACK_POINTS] = after.position[:, 0]
        delay = time - gained / prices.top_speed
        return -prices.time_cost * delay - prices.work_cost * work - prices.impact_cost * excess

    def terminated(self, state: State) -> Mask:
        return self._arrived

    def info(self, state: State) -> dict[str, NDArray[Any]]:
        return {
            "is_success": self._arrived,
            "work": self._work,
            "thrust_work": self._thrust_work,
            "time": self._time,
            "hard_impacts": self._hard_impacts,
        }

    def marks(self, state: State, run: int) -> list[Mark]:
        return _marks(self.scenario, state.position[run, 0], self.track(run))

    def track(self, run: int) -> Array:
        """(points, 2) where one run's vessel was after each of its latest advances, in order."""
        points = np.roll(self._track[run], -1 - self._advances, axis=0)
        return points[np.isfinite(points).all(axis=1)]

    def _allocate(self, runs: int) -> None:
        self._arrived = np.zeros(runs, dtype=bool)
        self._work, self._thrust_work, self._time = (np.zeros(runs) for _ in range(3))
        self._hard_impacts = np.zeros(runs, dtype=np.int64)
        self._track, self._advances = np.empty((runs, _TRACK_POINTS, 2)), 0

    def _check_pack(self) -> None:
        scenario, wanted = self.scenario, self.settings.concentration
        if not (isinstance(scenario, Scenario2D) and scenario.periodic and not scenario.coast):
            raise FloeError(
                "The crossing needs a periodic 2D box with no coast, so that there is no way round "
                "the pack. Leave out edges and coast."
            )
        found = ice_concentration(scenario)
        if wanted is not None and abs(found - wanted) > _CONCENTRATION_TOLERANCE:
            raise FloeError(
                f"These floes cover {found:.0%} of this box, but concentration is {wanted:g}. "
                "Leave out one of concentration, n_floes and width."
            )


@dataclass(frozen=True, kw_only=True)
class CrossingSettings(TaskSettings):
    """The vessel, the pack and the prices. ``Crossing`` describes each setting."""

    name = "crossing"
    # A vessel sees only what is near it.
    ignored = ("n_floes", "radius", "mass", "length", "width", "dt", "outlines")

    concentration: float | None = None
    vessel_mass: float = 1.5e6
    vessel_radius: float = 8.0
    max_acceleration: float = 0.1
    top_speed: float = 2.5
    time_cost: float = 0.1
    work_cost: float = 1e-6
    impact_cost: float = 2.0
    hard_impact: float = 0.5
    substeps: int | None = None

    def __post_init__(self) -> None:
        for field in fields(self):
            name, value = field.name, getattr(self, field.name)
            if value is None and field.default is None:
                continue
            if name == "substeps":
                value = limits.check_count(name, value, limits.MAX_STEPS)
            else:
                value = limits.check_number(name, value, allow_zero=name in _MAY_BE_ZERO)
            object.__setattr__(self, name, value)
        if (self.concentration or 0) > _DENSEST:
            raise FloeError(
                f"concentration is the share of the sea that ice covers, such as 0.3, and cannot "
                f"be {self.concentration:g}. Disks jam above {_DENSEST}."
            )

    def pack(self, given: dict[str, Any]) -> dict[str, Any]:
        """Every setting of the scenario, whose floe 0 is the vessel."""
        return completed(given, self.concentration, Hull(self.vessel_radius, self.vessel_mass))

    def task(self) -> Crossing:
        return Crossing(**asdict(self))

    def features(self, scenario: BaseScenario) -> Features:
        return Features(lookout.SIZE)

    def n_actions(self, scenario: BaseScenario) -> int:
        return 2

    def baselines(self, scenario: BaseScenario) -> dict[str, Baseline]:
        return {
            "straight": Baseline("straight, full thrust", lookout.straight),
            "slowed": Baseline("straight, slowed", lookout.straight, 0.8, 0.5),
            "planner": Baseline("planner", lookout.planner, 0.75, 0.75),
        }

    def marks(self, tracks: Trajectory, frame: int) -> list[Mark]:
        track = tracks.position[0, : frame + 1, 0]
        return _marks(cast(Scenario2D, tracks.scenario), track[-1], track)

    def cases(self, concentration: Any, scenario: Mapping[str, Any]) -> list[Self]:
        if concentration is None:
            counted = "width" in scenario and not scenario.keys().isdisjoint(
                ("n_floes", "outlines")
            )
            fixed = np.ndim(scenario.get("radius", 0)) or counted or "concentration" in scenario
            if fixed:
                return [replace(self, concentration=None)]
            concentration = _USUAL_CASES
        given = list(concentration) if np.ndim(concentration) == 1 else [concentration]
        shares = {limits.check_number("concentration", each, allow_zero=True) for each in given}
        if not 0 < len(shares) <= _MOST_CASES:
            raise FloeError(f"Give 1 to {_MOST_CASES} concentrations, such as 0.3,0.5.")
        return [replace(self, concentration=share) for share in sorted(shares)]

    def in_scenario(self, scenario: BaseScenario) -> Self:
        return replace(self, concentration=None)

    def stored_scenario(self, stated: dict[str, Any], scenario: BaseScenario) -> dict[str, Any]:
        return json_ready(with_defaults(stated))


def _marks(scenario: Scenario2D, vessel: Array, track: Array) -> list[Mark]:
    """The goal, the (points, 2) ``track``, and the vessel at the position ``vessel``."""
    (left, bottom), (length, width) = scenario.origin, scenario.extent
    radius, goal = scenario.radii[0], goal_of(scenario)

    def wrapped(points: Array) -> Array:
        with np.errstate(invalid="ignore"):
            return (points - (left, bottom)) % (length, width) + np.array([left, bottom])

    return [
        Mark([[goal, bottom], [goal, bottom + width]], GOAL_COLOUR),
        Mark(wrapped(track), TRACK_COLOUR, radius / 7),
        Mark(wrapped(vessel) + np.outer([0, 1, -1], [0, width]), VESSEL_COLOUR, radius),
    ]
