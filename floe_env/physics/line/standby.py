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

from floe_env.runtime.compiler.atomics import atomic_add, atomic_load, atomic_store, pause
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
from floe_env.runtime.compiler.jobs import MOST_FIELDS, as_pointers, post, posted
from floe_env.runtime.imports import resolve
from floe_env.runtime.threads import chosen_threads, thread_count, thread_pool

# A longer advance pays for waking a thread.
LONGEST_SECONDS = 2e-3
_SHARE_SECONDS, _SHARE_RUNS = 7e-6, 32
# Advances this close together call for helpers, which wait somewhat longer than that for the next.
_GAP_SECONDS, _IDLE_PAUSES = 1e-4, 8000
# On a busy machine helpers come late or hold the caller up. It then does without them for some
# times as long as it lost.
_MOST_UNHELPED, _STALL_SECONDS, _REST_OVER_LOSS, _LONGEST_REST = 30, 1e-3, 10, 0.5

# The board has the job, and on cache lines of their own the counts of open and finished shares.
_RUNS, _SHARES = MOST_FIELDS, MOST_FIELDS + 1
_OPEN, _FINISHED, _FAILED, _BOARD = range(32, 96, 16)

Context = tuple[Any, ...]
Job = tuple[Any, ...]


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
        work: A ``separate`` kernel of (context, job, first run, end). A job is a tuple of numbers
            and contiguous arrays, the first with a row for each run. The kernel gets pointers for
            the arrays, and must give the same result if it is called again.
        new_context: Makes the constants and the working memory of one thread.
    """

    def __init__(self, work: Callable[..., None], new_context: Callable[[], Context]) -> None:
        self._work, self.new_context = work, new_context
        self.handle, self._team = handle_of(work), _Team()
        # A call takes its context from here, so that no two threads share one.
        self._contexts: list[Context] = []
        self._last_end = self._rest_until = 0.0
        self._unhelped = 0

    def __reduce__(self) -> tuple[Any, ...]:
        # A handle and a team are this process's own.
        return _from_name, (f"{self._work.__module__}:{self._work.__name__}", self.new_context)

    def run(self, job: Job, seconds_each: float) -> None:
        """Do the job for all its runs, each of which takes roughly ``seconds_each``."""
        runs, team = len(job[0]), self._team
        seconds = runs * seconds_each
        is_small = seconds < 2 * _SHARE_SECONDS or runs < 2 * _SHARE_RUNS
        if is_small or chosen_threads() == 1 or not team.lock.acquire(False):
            self.run_here(job, 0, runs)
            return
        try:
            began = perf_counter()
            most = min(seconds / _SHARE_SECONDS, runs / _SHARE_RUNS)
            shares = self._count_shares(job, began, most)
            alone = self.run_here(job, 0, runs, shares)
        except BaseException:
            # Helpers may still be writing to the job's arrays, and hold on to their team.
            team.abandoned, self._team = job, _Team()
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
                self.run_here(job, 0, runs)

    def run_here(self, job: Job, first: int, last: int, shares: int = 1) -> bool:
        """Do these runs on this thread, unless ``run`` gives shares. Says whether none helped."""
        try:
            context = self._contexts.pop()
        except IndexError:
            context = self.new_context()
        alone = _lead(self.handle, context, job, first, last, self._team.board, shares)
        self._contexts.append(context)
        return alone

    def _count_shares(self, job: Job, now: float, most: float) -> int:
        """How many threads to count on. Helpers that are missing are woken."""
        team, wanted = self._team, int(min(most, chosen_threads() or most))
        if INTERPRETED or wanted < 2 or now < self._rest_until:
            return 1
        if now - self._last_end < _GAP_SECONDS and team.size == len(team.asleep):
            if (wanted := min(wanted, thread_count())) < 2:
                self._rest_until = now + _LONGEST_REST
            for _ in range(wanted - 1):
                if not team.asleep:
                    team.asleep.append(context := self.new_context())
                    # Compiled here, since a fork would hang if another thread were compiling.
                    _stand_by(self.handle, context, job, team.board, np.zeros(1, np.int64), 0)
                    team.size += 1
                thread_pool().submit(self._help, team, team.asleep.pop(), job)
        return min(wanted, 1 + team.size - len(team.asleep))

    def _help(self, team: _Team, context: Context, job: Job) -> None:
        # The share in hand, in an array so that it can be read after an error.
        working = np.zeros(1, np.int64)
        try:
            _stand_by(self.handle, context, job, team.board, working, _IDLE_PAUSES)
        except BaseException:
            if working[0]:
                _give_up(team.board)
        else:
            team.asleep.append(context)


def _from_name(work: str, new_context: Callable[[], Context]) -> Standby:
    return Standby(resolve(work), new_context)


@kernel
def _lead(
    work: Handle,
    context: Context,
    job: Job,
    first: int,
    last: int,
    board: NDArray[np.int64],
    shares: int,
) -> bool:
    if shares == 1:
        call_handle(work, (context, as_pointers(job), first, last))
        return True
    return _share_out(work, context, as_pointers(job), pointer(board, 0), last, shares)


@separate
def _share_out(
    work: Handle, context: Context, job: Job, board: Pointer, runs: int, shares: int
) -> bool:
    post(board, job)
    board[_RUNS], board[_SHARES] = runs, shares
    atomic_store(pointer(board, _FINISHED), 0)
    atomic_store(pointer(board, _OPEN), shares - 1)
    share, taken = 0, 0
    while share or not taken:
        _take_share(work, context, job, board, share)
        share, taken = _claim(board), taken + 1
    while atomic_load(pointer(board, _FINISHED)) < shares - taken:
        pause()
    return taken == shares


@kernel
def _stand_by(
    work: Handle,
    context: Context,
    like: Job,
    whole_board: NDArray[np.int64],
    working: NDArray[np.int64],
    patience: int,
) -> None:
    """Take shares of jobs that are ``like`` this one, until none comes for ``patience`` pauses."""
    board, idle = pointer(whole_board, 0), 0
    while idle < patience:
        working[0], idle = _claim(board), idle + 1
        if working[0]:
            _take_share(work, context, posted(board, as_pointers(like)), board, working[0])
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
def _take_share(work: Handle, context: Context, job: Job, board: Pointer, share: int) -> None:
    runs, shares = board[_RUNS], board[_SHARES]
    call_handle(work, (context, job, runs * share // shares, runs * (share + 1) // shares))
