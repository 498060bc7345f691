"""A batch of episodes: the one implementation behind the single and the vector environment."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from math import prod
from typing import TYPE_CHECKING, Any, cast

import numpy as np
from gymnasium.error import ResetNeeded
from numpy.typing import ArrayLike, NDArray

from floe_env.envs.options import ParameterRanges, Randomise
from floe_env.envs.snapshots import Snapshot, TaskMemory
from floe_env.envs.spaces import ActionReader, checked_spaces
from floe_env.errors import FloeError, unknown_name, warn
from floe_env.physics.backends import Backend, make_backend, scenario_of, step_setting, traits_of
from floe_env.physics.parameters import PARAMETERS, check_obeyed, check_range, neutral_value
from floe_env.physics.scenario import BaseScenario
from floe_env.physics.state import Array, State, with_rows
from floe_env.runtime import limits
from floe_env.runtime.atomic import PathArg
from floe_env.tasks.calm.task import Calm
from floe_env.tasks.protocol import Mask, Task

if TYPE_CHECKING:
    from floe_env.physics.plane.scenario import Scenario2D

# A diverged run has no meaningful reward, and NaN would ruin a learner's weights.
DIVERGED_REWARD = -100.0

_FLOAT = np.dtype(np.float64)
_START_OPTIONS = ("position", "velocity", "spin", "angle", "time", "rest", *PARAMETERS)
# A single value of these may stand for every run, even in an edited state.
_SHARED = ("time", *PARAMETERS)


class Episodes:
    """Runs of one scenario on one backend, under one task.

    Arrays of ``state`` are never written to once they have been handed out: every change makes
    new ones. ``lead`` is the leading shape of what the user sees: () or (runs,).
    """

    def __init__(
        self,
        scenario: BaseScenario,
        task: Task,
        backend: str | Backend | None,
        checkpoint: PathArg | None,
        lead: tuple[int, ...],
        randomise: Randomise = None,
    ) -> None:
        self.runs, self._lead = prod(lead), lead
        size = self.runs * prod(scenario.floe_shape) * 64
        limits.check_size("The environment", size, "Use fewer environments or floes.")
        self.backend = make_backend(backend, scenario, checkpoint)
        self.scenario = scenario = _agreed(scenario, scenario_of(self.backend, scenario))
        self.task = task
        task.attach(scenario, self.backend)
        for name in ("substeps", "repeats"):
            limits.check_count(name, getattr(task, name), limits.MAX_STEPS)
        self.observation_space, self.action_space = checked_spaces(task)
        self.actions = ActionReader(self.action_space, lead, pairs=scenario.dimensions == 2)
        self.state: State | None = None

        self._traits = traits_of(self.backend)
        self._ranges = ParameterRanges(randomise, scenario, self._traits) if randomise else None
        self._memory, self._kinds = TaskMemory(task), (type(task), type(self.backend))
        self._outside_training = getattr(self.backend, "outside_training", None)
        self._task_has_info = type(task).info is not Task.info
        self.has_info = bool(self._task_has_info or randomise or self._outside_training)
        self._softness_checked = self._traits.own_contact_law
        self._shape = (self.runs, *scenario.floe_shape)
        self._seen_shape = (self.runs, *(self.observation_space.shape or ()))
        self._seen_type = self.observation_space.dtype
        self._runs_shape = (self.runs,)
        # Only a user writes to a state, so one that a snapshot holds is copied when it is lent.
        self._is_shared = False
        # A step in one pass brings its observation, which is good once and for that state.
        self._calm = task if isinstance(task, Calm) and task._one_pass else None
        self._seen: NDArray[Any] = np.empty(0)
        self._seen_in: State | None = None
        self._clock = 0
        self._started = np.zeros(self.runs, dtype=np.int64)

    def current(self) -> State:
        if self.state is None:
            raise ResetNeeded("The environment has no state yet. Call reset first.")
        return self.state

    def times(self) -> Array:
        """(runs,) the simulated time of each run."""
        kept = self.current().time
        steps = (self._clock - self._started).astype(np.float64)
        return steps * self.scenario.dt if kept is None else kept

    def draw_starts(
        self,
        rngs: Sequence[np.random.Generator],
        options: Mapping[str, Any] | None = None,
        which: Mask | None = None,
    ) -> State:
        """A start for each generator. What ``options`` leaves out is random.

        The generators are those of the runs that ``which`` marks. Options are for the whole batch.
        """
        if not isinstance(options, Mapping | None):
            raise FloeError("options must be a dict, such as {'position': x, 'velocity': v}.")
        for name in options or ():
            if name not in _START_OPTIONS:
                raise unknown_name("reset option", name, _START_OPTIONS)
        runs = slice(None) if which is None else which
        asked = {name: values for name, values in (options or {}).items() if values is not None}
        resting = asked.pop("rest") if isinstance(asked.get("rest"), bool) else False
        given = {name: self._field(name, a, shared=True)[runs] for name, a in asked.items()}
        if "position" in given and "velocity" in given:
            starts = State.of_arrays(given)
        else:
            starts = self._random_starts(rngs, given.get("position"))
            starts = State.of_arrays(starts.arrays() | given) if given else starts
        if self._ranges is not None:
            # After the start, so that a seed gives the same floes with and without these.
            drawn = self._ranges.draw(rngs)
            starts = starts.with_parameters(**{n: drawn[n] for n in drawn if n not in given})
        if not given and not resting:
            return starts
        if resting:
            self._check_rest()
            starts = cast("Scenario2D", self.scenario).at_rest(starts)
        return self.scenario.check_start(self._in_range(starts))

    def _random_starts(self, rngs: Sequence[np.random.Generator], position: Array | None) -> State:
        if not self._softness_checked:
            self._softness_checked = True
            self.scenario.warn_if_too_soft()
        plane = cast("Scenario2D", self.scenario)
        # Between plain edges, a seed gives the same velocities with or without given positions.
        if (
            position is not None
            and plane.dimensions == 2
            and (plane.edges == "open" or plane.coast or plane.polygons)
        ):
            return State.stack(list(map(plane.random_motion, position, rngs)))
        return State.stack([self._own_start(rng) for rng in rngs])

    def _own_start(self, rng: np.random.Generator) -> State:
        start = self.task.start(rng)
        shape = self._shape[1:]
        if not isinstance(start, State) or not (
            np.shape(start.position) == np.shape(start.velocity) == shape
        ):
            raise FloeError(f"A task's start must give one run's State, of shape {shape}.")
        return start if type(self.task).start is Task.start else self.scenario.check_start(start)

    def begin(self, starts: State, which: Mask | None = None) -> None:
        """Start new episodes in the runs that ``which`` marks, or in all of them."""
        self.state = starts if which is None else self.with_starts(self.current(), starts, which)
        which = np.ones(self.runs, dtype=bool) if which is None else which
        self._started = np.where(which, self._clock, self._started)
        self.task.begin(self.state, which)

    def with_starts(self, batch: State, starts: State, which: Mask) -> State:
        """A copy of ``batch`` in which the marked runs are ``starts``."""
        before, fresh, merged = batch.arrays(), starts.arrays(), {}
        for name in before | fresh:
            old, new = before.get(name), fresh.get(name)
            blank = neutral_value(name, self.scenario) if name in PARAMETERS else 0.0
            field = (
                np.full((self.runs, *fresh[name].shape[1:]), blank) if old is None else old.copy()
            )
            if name == "rest" and new is not None:
                field, new = with_rows(field, new.shape[1]), with_rows(new, field.shape[1])
            field[which] = blank if new is None else new
            merged[name] = field
        return State.of_arrays(merged)

    def lend(self, *, keep_memory: bool) -> State:
        """The batch. With ``keep_memory``, a user may give it back later."""
        if self._is_shared:
            self.state, self._is_shared = self.current().copy(), False
        if keep_memory:
            self._memory.keep_for(self.current())
        return self.current()

    def replace(self, state: State) -> None:
        """Go on from a user's batch, which must be a valid start. The steps count on."""
        self.current()
        self.state = self.scenario.check_start(self._conform(state))
        self._memory.go_on_from(self.state)

    def snapshot(self, is_lent: bool, *own: Any) -> Snapshot:
        """``own`` are the fields from ``steps`` on, which the environment keeps."""
        state, memory = self.current().copy() if is_lent else self.current(), self._memory.read()
        self._is_shared = not is_lent
        return Snapshot(state, self._kinds, memory, self._clock, self._started, *own)

    def restore(self, snapshot: Snapshot) -> None:
        """Go on from a snapshot of as many runs, or from that of one run in all of them."""
        if type(snapshot) is not Snapshot:
            raise FloeError(f"restore takes what snapshot() gave, not {snapshot!r:.60}.")
        state, runs = snapshot.state, self.runs
        if state.position.shape == self._shape and snapshot.kinds == self._kinds:
            self.state, self._started, self._is_shared = state, snapshot.started, True
            self._memory.write(snapshot.memory)
        else:
            self._check_snapshot(snapshot)
            if snapshot.kinds[1] is not self._kinds[1]:
                state = replace(state, memory=None)
            copies = runs // len(state.position)
            # The task then has its arrays for this many runs.
            self.begin(self._conform(state.repeat(copies)))
            self._started = np.repeat(snapshot.started, copies)
            self._memory.write(snapshot.memory, runs if copies > 1 else None)
        self._clock = snapshot.clock

    def _check_snapshot(self, snapshot: Snapshot) -> None:
        runs, *each = snapshot.state.position.shape
        if snapshot.kinds[0] is not self._kinds[0] or tuple(each) != self._shape[1:]:
            raise FloeError(
                f"The snapshot is of {snapshot.kinds[0].__name__} with floes of shape {each}, and "
                f"this environment of {self._kinds[0].__name__} with {[*self._shape[1:]]}. Make "
                "both with the same task and floes."
            )
        if runs not in (1, self.runs):
            raise FloeError(
                f"The snapshot holds {runs} runs, and this environment {self.runs}. Give one of "
                "as many runs, or of a single environment."
            )

    def accept_edits(self, state: State) -> None:
        """Go on from a batch whose fields a user may have changed. Cheaper than ``replace``."""
        self.state = self._conform(state)

    def step(self, actions: ArrayLike) -> tuple[Array, Mask | None, Mask | None]:
        """The rewards, and the runs that terminated and that diverged, or ``None`` for none.

        The task may reuse the array of rewards.
        """
        task, state = self.task, self.state or self.current()
        if self._calm and (done := self._calm._in_one_pass(state, self.actions.view(actions))):
            state, rewards, self._seen = done
            self._seen_in = state
        else:
            wishes = self.actions.read(actions, not task.clips_actions)
            state, rewards = self._step_by_parts(state, wishes)
        self.state = state
        self._clock += task.substeps * task.repeats
        terminated, diverged = task.terminated(state), task.diverged(state)
        if terminated is not None:
            terminated = self._per_run("terminated", terminated).astype(bool)
        if diverged is None or not diverged.any():
            return rewards, terminated, None
        rewards = np.where(diverged, DIVERGED_REWARD, rewards)
        return rewards, None if terminated is None else terminated & ~diverged, diverged

    def _step_by_parts(self, state: State, actions: NDArray[Any]) -> tuple[State, Array]:
        task, shape = self.task, self._shape
        left, rewards = task.repeats, None
        while left > 0:
            before = task.act(state, actions)
            if type(before) is not State:
                raise FloeError(f"A task's act must return a State, not {before!r:.60}.")
            state = self.backend.advance(before, task.substeps)
            if state.position.shape != shape or state.velocity.shape != shape:
                raise FloeError(
                    f"The backend returned positions of shape {state.position.shape} and "
                    f"velocities of shape {state.velocity.shape}. It must keep the batch's shape, "
                    f"{shape}."
                )
            earned = np.asarray(task.reward(before, actions, state), _FLOAT)
            if earned.shape != self._runs_shape:
                raise self._misshapen("reward", earned, self._runs_shape)
            left -= 1
            rewards = (earned.copy() if left else earned) if rewards is None else rewards + earned
        assert rewards is not None
        return state, rewards

    def observe(self, rngs: Sequence[np.random.Generator]) -> NDArray[Any]:
        is_known, self._seen_in = self._seen_in is (self.state or self.current()), None
        if is_known:
            return self._seen
        seen = np.asarray(self.task.observe(self.current(), rngs), self._seen_type)
        if seen.shape != self._seen_shape:
            raise self._misshapen("observe", seen, self._seen_shape)
        return seen

    def info(self) -> dict[str, Any]:
        """Private (runs,) arrays by key. A key that holds for some runs only has its mask."""
        if not self.has_info:
            return {}
        state = self.state or self.current()
        told: dict[str, Any] = self.task_info() if self._task_has_info else {}
        if self._ranges is not None:
            told["parameters"] = self._ranges.of(state)
        outside = self._outside_training and self._outside_training(state)
        if outside is not None and np.count_nonzero(outside):
            told |= {"outside_training": outside.copy(), "_outside_training": outside.copy()}
        return told

    def task_info(self) -> dict[str, NDArray[Any]]:
        told = self.task.info(self.current())
        return {key: self._per_run("info", each) for key, each in told.items()} if told else {}

    def warn_of_divergence(self) -> None:
        warn(
            "A run diverged: a floe is not finite, past a wall or through a neighbour. Its episode "
            "is truncated, with info['diverged'] set. Use a smaller "
            f"{step_setting(self.scenario, self.backend)}, speed or max_acceleration."
        )

    def _per_run(self, method: str, values: ArrayLike) -> NDArray[Any]:
        array = np.array(values)
        if array.shape != (self.runs,):
            raise self._misshapen(method, array, (self.runs,))
        return array

    def _misshapen(self, method: str, given: NDArray[Any], shape: tuple[int, ...]) -> FloeError:
        return FloeError(
            f"{type(self.task).__name__}.{method} gave shape {given.shape}. It must give {shape}, "
            "whose first axis is the runs, also in a single environment."
        )

    def _conform(self, state: State) -> State:
        """``state`` with float64 fields of the right shapes, which the kernels take on trust."""
        given = {"position": state.position, "velocity": state.velocity} | state.arrays()
        if len(given) == len(self._shape) == 2:
            # A filter on a line comes here before every step.
            x, v = state.position, state.velocity
            return State(self._field("position", x), self._field("velocity", v))
        fields = {name: self._field(name, a, shared=name in _SHARED) for name, a in given.items()}
        if self.scenario.dimensions == 2 and "spin" not in fields:
            fields["spin"] = np.zeros(self._shape[:2])
        return self._in_range(State.of_arrays(fields))

    def _in_range(self, state: State) -> State:
        for name, values in state.named_parameters().items():
            check_range(name, values, state.position)
        return state

    def _field(self, name: str, values: Any, *, shared: bool = False) -> Array:
        """One field of a batch. With ``shared``, one run's values may stand for every run."""
        try:
            array = np.asarray(values, dtype=np.float64, order="C")
        except (TypeError, ValueError):
            raise FloeError(f"{name} must be an array of numbers.") from None
        runs, each = self.runs, self._shape[1:]
        if name in ("spin", "angle"):
            each = each[:1]
        elif name == "time":
            each = ()
        elif name == "memory":
            each = array.shape[1:]
        elif name == "rest":
            self._check_rest()
            each = (*array.shape[-2:-1], 3)
        elif name not in ("position", "velocity"):
            check_obeyed([name], self._traits.parameters)
            each = PARAMETERS[name].shape(self.scenario)
        if shared and array.shape == each:
            array = np.repeat(array[None], runs, axis=0)
        if array.shape != (runs, *each):
            # A single environment's user never sees the batch's leading axis.
            hidden = 0 if self._lead or shared else 1
            raise FloeError(
                f"{name} has shape {array.shape[hidden:]}, but this environment of "
                f"{self.scenario.n_floes} floes needs {(*self._lead, *each)}."
            )
        return array

    def _check_rest(self) -> None:
        if not self._traits.rest:
            raise FloeError(
                "This backend cannot obey rest overlaps. Use the backend 'dem' in a 2D scenario."
            )


def _agreed(asked: BaseScenario, run: BaseScenario) -> BaseScenario:
    """The backend's scenario, unless that would ignore a setting that the user gave."""
    if run is not asked:
        for name in sorted(asked.model_fields_set):
            if (own := getattr(run, name, None)) != getattr(asked, name):
                raise FloeError(
                    f"This backend was made for {name} = {own!r:.60}, not "
                    f"{getattr(asked, name)!r:.60}. Leave the setting out, or make another backend."
                )
    return run


def info_of(run: int | np.integer, info: Mapping[str, Any]) -> dict[str, Any]:
    """One run's share of a batch's ``info``, less the keys that its masks leave out."""
    return {
        key: info_of(run, values) if isinstance(values, dict) else _plain(values[run])
        for key, values in info.items()
        if not (key.startswith("_") and key[1:] in info)
        and (f"_{key}" not in info or info[f"_{key}"][run])
    }


def _plain(value: Any) -> Any:
    return value.item() if isinstance(value, np.generic) else value
