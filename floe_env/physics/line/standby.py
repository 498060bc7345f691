"""Threads for advances too short to wake one for.

Waking a thread takes about 50 µs, which is a whole step of the default environment. So while
advances follow each other closely, helpers stand by in compiled code and watch a board in memory.
The caller posts each job there, and takes whatever shares no helper has claimed. A helper that
sees no job for a moment goes back to sleep, so none spins beside a policy or a user's own work.
"""

from __future__ import annotations

from collections.abc import Callable
from threading import Lock
from time import perf_counter
from typing import Any

import numpy as np
from numpy.typing import NDArray

from floe_env.physics.state import Array
from floe_env.runtime.compiler.atomics import (
    address_of,
    atomic_add,
    atomic_load,
    atomic_store,
    pause,
    pointer_at,
)
from floe_env.runtime.compiler.jit import (
    INTERPRETED,
    Handle,
    Pointer,
    call_handle,
    handle_of,
    kernel,
    pointer,
    separate,
)
from floe_env.runtime.imports import resolve
from floe_env.runtime.threads import chosen_threads, thread_count, thread_pool

# A longer advance pays for waking a thread.
LONGEST_SECONDS = 2e-3
_SHARE_SECONDS, _SHARE_RUNS = 1.5e-5, 32
# Advances this close together call for helpers, which wait somewhat longer than that for the next.
_GAP_SECONDS, _IDLE_PAUSES = 1e-4, 8000
# On a busy machine helpers come late or hold the caller up. It then does without them for some
# times as long as it lost.
_MOST_UNHELPED, _STALL_SECONDS, _REST_OVER_LOSS, _LONGEST_REST = 30, 1e-3, 10, 0.5

# The board has the job, and on cache lines of their own the counts of open and finished shares.
_X, _V, _NEW_X, _NEW_V, _OWN, _RUNS, _SHARES, _STEPS = range(8)
_OPEN, _FINISHED, _FAILED, _BOARD = range(16, 80, 16)

Context = tuple[Any, ...]


class _Team:
    """A board, and the contexts of the helpers that are asleep."""

    def __init__(self) -> None:
        self.board, self.lock = np.zeros(_BOARD, np.int64), Lock()
        self.asleep: list[Context] = []
        self.size = 0
        self.abandoned: object = None


class Standby:
    """Calls a kernel on shares of a batch of runs.

    Args:
        advance: A ``separate`` kernel of (context, x, v, new_x, new_v, own, first, last, n_steps).
            The five pointers are to the whole batch, and ``own`` is for the kernel's own use.
        new_context: Makes the constants and the working memory of one thread.
    """

    def __init__(self, advance: Callable[..., None], new_context: Callable[[], Context]) -> None:
        self._advance, self._new_context = advance, new_context
        self._handle, self._team = handle_of(advance), _Team()
        # A call takes its context from here, so that no two threads share one.
        self._contexts: list[Context] = []
        self._last_end = self._rest_until = 0.0
        self._unhelped = 0

    def __reduce__(self) -> tuple[Any, ...]:
        # A handle and a team are this process's own.
        name = f"{self._advance.__module__}:{self._advance.__name__}"
        return _from_name, (name, self._new_context)

    def advance_in_place(self, x: Array, v: Array, own: Array, n_steps: int) -> None:
        """On this thread alone."""
        self._call(x, v, x, v, own, n_steps, 1)

    def advance(
        self, x: Array, v: Array, own: Array, n_steps: int, seconds: float
    ) -> tuple[Array, Array]:
        """New positions and velocities. ``seconds`` is the rough time on one thread."""
        shape, team = x.shape, self._team
        new_x, new_v = np.empty(shape), np.empty(shape)
        if (
            seconds < 2 * _SHARE_SECONDS
            or shape[0] < 2 * _SHARE_RUNS
            or not team.lock.acquire(False)
        ):
            self._call(x, v, new_x, new_v, own, n_steps, 1)
            return new_x, new_v
        arrays = x, v, new_x, new_v, own
        try:
            began = perf_counter()
            shares = self._count_shares(began, min(seconds / _SHARE_SECONDS, len(x) / _SHARE_RUNS))
            alone = self._call(*arrays, n_steps, shares)
        except BaseException:
            # Helpers may still be writing to these arrays, and hold on to their team.
            team.abandoned, self._team = arrays, _Team()
            raise
        finally:
            team.lock.release()
        self._last_end = perf_counter()
        if shares > 1:
            self._unhelped = self._unhelped + 1 if alone else 0
            lost = self._last_end - began - seconds
            if lost > _STALL_SECONDS or self._unhelped > _MOST_UNHELPED:
                rest = min(_REST_OVER_LOSS * max(lost, 2 * _STALL_SECONDS), _LONGEST_REST)
                self._rest_until, self._unhelped = self._last_end + rest, 0
            if team.board[_FAILED]:
                # Whatever stopped the helper is raised here, if it happens again.
                self._team = _Team()
                self._call(*arrays, n_steps, 1)
        return new_x, new_v

    def _call(
        self, x: Array, v: Array, new_x: Array, new_v: Array, own: Array, n_steps: int, shares: int
    ) -> bool:
        try:
            context = self._contexts.pop()
        except IndexError:
            context = self._new_context()
        board = self._team.board
        alone = _lead(self._handle, context, x, v, new_x, new_v, own, n_steps, board, shares)
        self._contexts.append(context)
        return alone

    def _count_shares(self, now: float, most: float) -> int:
        """How many threads to count on. Helpers that are missing are woken."""
        team, wanted = self._team, int(min(most, chosen_threads() or most))
        if INTERPRETED or wanted < 2 or now < self._rest_until:
            return 1
        if now - self._last_end < _GAP_SECONDS and team.size == len(team.asleep):
            if (wanted := min(wanted, thread_count())) < 2:
                self._rest_until = now + _LONGEST_REST
            for _ in range(wanted - 1):
                if not team.asleep:
                    team.asleep.append(context := self._new_context())
                    # Compiled here, since a fork would hang if another thread were compiling.
                    _stand_by(self._handle, context, team.board, np.zeros(1, np.int64), 0)
                    team.size += 1
                thread_pool().submit(self._help, team, team.asleep.pop())
        return min(wanted, 1 + team.size - len(team.asleep))

    def _help(self, team: _Team, context: Context) -> None:
        # The share in hand, in an array so that it can be read after an error.
        working = np.zeros(1, np.int64)
        try:
            _stand_by(self._handle, context, team.board, working, _IDLE_PAUSES)
        except BaseException:
            if working[0]:
                _give_up(team.board)
        else:
            team.asleep.append(context)


def _from_name(advance: str, new_context: Callable[[], Context]) -> Standby:
    return Standby(resolve(advance), new_context)


@kernel
def _lead(
    advance: Handle,
    context: Context,
    x: Array,
    v: Array,
    new_x: Array,
    new_v: Array,
    own: Array,
    n_steps: int,
    board: NDArray[np.int64],
    shares: int,
) -> bool:
    """Do the job, and say whether it was without help."""
    job = pointer(x, 0), pointer(v, 0), pointer(new_x, 0), pointer(new_v, 0), pointer(own, 0)
    if shares == 1:
        call_handle(advance, (context, job[0], job[1], job[2], job[3], job[4], 0, len(x), n_steps))
        return True
    for field in range(5):
        board[field] = address_of(job[field])
    board[_RUNS], board[_SHARES], board[_STEPS] = len(x), shares, n_steps
    return _share_out(advance, context, pointer(board, 0))


@separate
def _share_out(advance: Handle, context: Context, board: Pointer) -> bool:
    shares = board[_SHARES]
    atomic_store(pointer(board, _FINISHED), 0)
    atomic_store(pointer(board, _OPEN), shares - 1)
    share, taken = 0, 0
    while share or not taken:
        _take_share(advance, context, board, share)
        share, taken = _claim(board), taken + 1
    while atomic_load(pointer(board, _FINISHED)) < shares - taken:
        pause()
    return taken == shares


@kernel
def _stand_by(
    advance: Handle,
    context: Context,
    whole_board: NDArray[np.int64],
    working: NDArray[np.int64],
    patience: int,
) -> None:
    """Take shares until none comes for ``patience`` pauses."""
    board, idle = pointer(whole_board, 0), 0
    while idle < patience:
        working[0], idle = _claim(board), idle + 1
        if working[0]:
            _take_share(advance, context, board, working[0])
            working[0] = idle = 0
            atomic_add(pointer(board, _FINISHED), 1)
        pause()


@kernel
def _give_up(board: NDArray[np.int64]) -> None:
    board[_FAILED] = 1
    atomic_add(pointer(board, _FINISHED), 1)


@kernel
def _claim(board: Pointer) -> int:
    """The number of a share that is now this thread's, or 0. The job stays until it is finished."""
    if atomic_load(pointer(board, _OPEN)) <= 0:
        return 0
    share = atomic_add(pointer(board, _OPEN), -1)
    return share if share > 0 else 0


@kernel
def _take_share(advance: Handle, context: Context, board: Pointer, share: int) -> None:
    x, v, own = pointer_at(board[_X]), pointer_at(board[_V]), pointer_at(board[_OWN])
    new_x, new_v = pointer_at(board[_NEW_X]), pointer_at(board[_NEW_V])
    runs, shares = board[_RUNS], board[_SHARES]
    first, last = runs * share // shares, runs * (share + 1) // shares
    call_handle(advance, (context, x, v, new_x, new_v, own, first, last, board[_STEPS]))
