"""Saving and restoring all that decides what an environment does next."""

from __future__ import annotations

import zlib
from collections import OrderedDict
from collections.abc import Iterator, Sequence
from copy import deepcopy
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from floe_env.physics.state import State
from floe_env.tasks.protocol import Mask, Task

Memory = dict[str, Any]
GeneratorState = Any

_SETTINGS = frozenset({"scenario", "backend", "substeps", "repeats", "observes_state_alone"})
_IMMUTABLE = frozenset({bool, int, float, str, type(None), np.float64, np.int64, np.bool_})
# ``TaskMemory`` knows this many states that were read, if they fit in these bytes.
_MOST_KNOWN, _KNOWN_BYTES = 1024, 2**26


class Snapshot(NamedTuple):
    """What ``snapshot`` gives and ``restore`` takes, any number of times. Do not edit it.

    Attributes:
        state: A batch, also from a single environment.
        kinds: The classes of the task and of the backend.
        memory: The task's attributes.
        clock, started: Solver steps in all, and (runs,) at the start of each episode.
        steps: The environment steps of each episode so far.
        ended: In a vector environment, the runs whose next step resets them.
        observations: Its latest, which the runs that are not reset keep.
    """

    state: State
    kinds: tuple[type, type]
    memory: Memory
    clock: int
    started: NDArray[np.int64]
    steps: Any
    generators: tuple[GeneratorState, ...]
    ended: Mask | None = None
    observations: NDArray[Any] | None = None


class TaskMemory:
    """A task's attributes, but for its settings and its ``constants``."""

    def __init__(self, task: Task) -> None:
        declared = (vars(kind).get("constants", ()) for kind in type(task).__mro__)
        self._task, self._constants = task, _SETTINGS.union(task.constants, *declared)
        self._known: OrderedDict[object, Memory] = OrderedDict()

    def read(self) -> Memory:
        return self._copy(vars(self._task))

    def write(self, memory: Memory, runs: int | None = None) -> None:
        """With ``runs``, ``memory`` is that of one run, and each of so many gets it."""
        own, memory = vars(self._task), self._copy(memory)
        if runs is not None:
            memory = _for_every_run(memory, own, runs)
        own.update(memory)
        for name in [name for name in own if name not in memory and name not in self._constants]:
            del own[name]

    def keep_for(self, state: State) -> None:
        """Know the memory that goes with a state that a user reads, where that is cheap."""
        size, memory = 1, {}
        for name, value in vars(self._task).items():
            if name in self._constants:
                continue
            if type(value) not in _IMMUTABLE:
                if not _is_numbers(value) or (size := size + value.nbytes) > _KNOWN_BYTES:
                    return
                value = value.copy()
            memory[name] = value
        self._known[key := _fingerprint(state)] = memory
        self._known.move_to_end(key)
        if len(self._known) > min(_MOST_KNOWN, _KNOWN_BYTES // size):
            self._known.popitem(last=False)

    def go_on_from(self, state: State) -> None:
        """Put back the memory of a known state. From any other, the task begins anew."""
        if (memory := self._known.get(_fingerprint(state))) is not None:
            self.write(memory)
        else:
            self._task.begin(state, np.ones(len(state.position), dtype=bool))

    def _copy(self, attributes: Memory) -> Memory:
        copies, others = {}, {}
        for name, value in attributes.items():
            if name in self._constants:
                continue
            if type(value) in _IMMUTABLE:
                copies[name] = value
            elif _is_numbers(value):
                copies[name] = value.copy()
            else:
                others[name] = value
        if others:
            shared = (self._task, self._task.scenario, self._task.backend)
            copies |= deepcopy(others, {id(each): each for each in shared})
        return copies


class Generators(Sequence[np.random.Generator]):
    """A generator for each run. Most steps draw nothing, and then a snapshot of them is free."""

    def __init__(self, generators: list[np.random.Generator]) -> None:
        self._generators = generators
        self._states: tuple[GeneratorState, ...] | None = None
        self._are_behind = False

    def in_use(self) -> list[np.random.Generator]:
        if self._are_behind and self._states is not None:
            older: list[Any] = list(self._generators) or [None] * len(self._states)
            self._generators = list(map(generator_at, self._states, older))
        self._states, self._are_behind = None, False
        return self._generators

    def states(self) -> tuple[GeneratorState, ...]:
        if self._states is None:
            self._states = tuple(each.bit_generator.state for each in self._generators)
        return self._states

    def restore(self, states: tuple[GeneratorState, ...]) -> None:
        if states is not self._states:
            self._states, self._are_behind = states, True

    def __len__(self) -> int:
        return len(self._states or self._generators)

    def __getitem__(self, run: Any) -> Any:
        return self.in_use()[run]

    def __iter__(self) -> Iterator[np.random.Generator]:
        return iter(self.in_use())


def generator_at(state: GeneratorState, older: np.random.Generator | None) -> np.random.Generator:
    """A generator in this state. It is ``older`` if that is of the same kind, which is quicker."""
    if older is None or type(older.bit_generator).__name__ != state["bit_generator"]:
        older = np.random.Generator(getattr(np.random, state["bit_generator"])(0))
    older.bit_generator.state = state
    return older


def _is_numbers(value: Any) -> bool:
    return type(value) is np.ndarray and not value.dtype.hasobject


def _fingerprint(state: State) -> object:
    """The sum of the positions' bits, and each run's first velocity. NaN spoils neither."""
    bits = np.asarray(state.position, np.float64).view(np.uint64)
    return int(np.add.reduce(bits, axis=None)), zlib.crc32(state.velocity[:, 0].tobytes())


def _for_every_run(one: Any, own: Any, runs: int) -> Any:
    """``one`` with its row repeated wherever ``own``, its like in a batch, has one for each run."""
    if isinstance(one, np.ndarray):
        per_run = one.shape[:1] == (1,) and (own is None or np.shape(own)[:1] == (runs,))
        return np.repeat(one, runs, axis=0) if per_run else one
    if isinstance(one, State):
        return one.repeat(runs) if isinstance(own, State) and len(own.position) == runs else one
    if type(one) is dict and isinstance(own, dict):
        return {name: _for_every_run(item, own.get(name), runs) for name, item in one.items()}
    if type(one) in (list, tuple) and isinstance(own, list | tuple):
        if len(one) == 1 and len(own) == runs:
            return type(one)(deepcopy(one[0]) for _ in range(runs))
        parts = [*own, *[None] * len(one)]
        return type(one)(_for_every_run(a, b, runs) for a, b in zip(one, parts, strict=False))
    if type(one) is type(own) and one is not own and hasattr(one, "__dict__"):
        vars(one).update(_for_every_run(vars(one), vars(own), runs))
    return one
