"""Threads that run one kernel side by side, and meet at barriers inside it."""

from collections.abc import Callable
from concurrent.futures import wait
from contextlib import suppress
from threading import BrokenBarrierError
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numba import types
from numpy.typing import NDArray

from floe_env.runtime.compiler.atomics import atomic_add, atomic_load, atomic_store, pause
from floe_env.runtime.compiler.jit import INTERPRETED, borrowing, pointer, separate
from floe_env.runtime.threads import thread_pool

Result = TypeVar("Result")

# Each member has a row of the board, on cache lines of its own. Values alternate between two
# columns, so that a quick member never overwrites one that a slow member has yet to read.
_ARRIVALS, _FAILED, _VALUES, _TICKETS, _ROW = 0, 1, 2, 8, 16
# A thread spins for about a tenth of a millisecond, and then naps, so that it gives way on a busy
# machine. It is never woken by another, which often puts it on that one's core.
_SPINS, _NAP_MICROSECONDS = 4000, 10

# Python's locks need no GIL, and a timed wait for one is a sleep on every platform.
_new_lock: Any = types.ExternalFunction("PyThread_allocate_lock", types.voidptr())
_acquire: Any = types.ExternalFunction(
    "PyThread_acquire_lock_timed", types.intc(types.voidptr, types.longlong, types.intc)
)
_release: Any = types.ExternalFunction("PyThread_release_lock", types.void(types.voidptr))
_free_lock: Any = types.ExternalFunction("PyThread_free_lock", types.void(types.voidptr))


class Team(NamedTuple):
    """One of ``size`` threads. A team of one needs no rows in its ``board``."""

    member: int
    size: int
    board: NDArray[np.int64]


ALONE = Team(0, 1, np.empty((0, _ROW), np.int64))


def team_size(wanted: int) -> int:
    """At least one, and only that where kernels are interpreted."""
    return 1 if INTERPRETED else max(wanted, 1)


def in_lockstep(work: Callable[[Team], Result], size: int) -> list[Result]:
    """The result of ``work(team)`` for each member, on a thread each. If one fails, all stop."""
    if size == 1:
        return [work(ALONE)]
    board = np.zeros((size, _ROW), np.int64)
    results: dict[int, Result] = {}

    def run(member: int) -> None:
        try:
            with suppress(BrokenBarrierError):
                results[member] = work(Team(member, size, board))
        except BaseException:
            board[:, _FAILED] = 1
            raise

    others = []
    try:
        for member in range(1, size):
            others.append(thread_pool().submit(run, member))
        run(0)
    except BaseException:
        board[:, _FAILED] = 1
        raise
    finally:
        wait(others)
    for other in others:
        other.result()
    return [results[member] for member in range(size)]


@borrowing
def share_of(team: Team, member: int, items: int) -> range:
    return range(items * member // team.size, items * (member + 1) // team.size)


@borrowing
def meet(team: Team, value: float) -> float:
    """Wait until every member has come as far, and return the largest of their values."""
    return value if team.size == 1 else wait_for_all(team, value)


@separate
def wait_for_all(team: Team, value: float) -> float:
    board, own = team.board, team.member
    turn = board[own, _ARRIVALS] + 1
    board[own, _VALUES + turn % 2] = np.float64(value).view(np.int64)
    atomic_store(pointer(board, own * _ROW + _ARRIVALS), turn)
    largest = -np.inf
    for member in range(team.size):
        spins = 0
        while atomic_load(pointer(board, member * _ROW + _ARRIVALS)) < turn:
            if atomic_load(pointer(board, member * _ROW + _FAILED)):
                raise BrokenBarrierError
            spins += 1
            if spins < _SPINS:
                pause()
            else:
                _nap()
        theirs = np.int64(board[member, _VALUES + turn % 2]).view(np.float64)
        largest = theirs if theirs > largest else largest
    return largest


@separate
def take_ticket(team: Team, member: int) -> int:
    """How many of this member's tickets were taken before, in a team of several."""
    return atomic_add(pointer(team.board, member * _ROW + _TICKETS), 1)


@borrowing
def _nap() -> None:
    lock = _new_lock()
    _acquire(lock, 0, 0)
    _acquire(lock, _NAP_MICROSECONDS, 0)
    _release(lock)
    _free_lock(lock)
