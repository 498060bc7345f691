"""Threads for compiled kernels.

Numba's own thread pools hang or abort in a forked child and compete with torch's, so kernels
release the GIL and run on plain Python threads, which a forked child starts afresh.
"""

import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from functools import cache
from threading import Event

from floe_env.errors import FloeError
from floe_env.runtime.limits import check_count

MAX_THREADS = 1024
# By the callers' rough costs, which a dense pack under gridded forcing exceeds fifty times.
SLICE_SECONDS = 0.02
# Waking a thread takes tens of microseconds, so a smaller share is not worth handing over.
_MIN_SECONDS_PER_THREAD = 2e-4
_VARIABLES = ("FLOE_NUM_THREADS", "NUMBA_NUM_THREADS", "OMP_NUM_THREADS")

_chosen: int | None = None


def thread_count() -> int:
    if _chosen is not None:
        return _chosen
    for name in _VARIABLES:
        if text := os.environ.get(name, "").split(",")[0].strip():
            if not text.isdecimal() or int(text) < 1:
                raise FloeError(f"{name} is {text!r}. Set it to a whole number of threads.")
            return min(int(text), MAX_THREADS)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def chosen_threads() -> int | None:
    """The count of the innermost ``use_threads``. This is far quicker than ``thread_count``."""
    return _chosen


@contextmanager
def use_threads(count: int) -> Iterator[None]:
    """Let compiled backends use ``count`` threads inside the block. Results do not change."""
    global _chosen
    previous, _chosen = _chosen, check_count("threads", count, MAX_THREADS)
    try:
        yield
    finally:
        _chosen = previous


def in_parallel(work: Callable[[int, int], object], items: int, seconds: float) -> None:
    """Call ``work(first, last)`` on shares of ``range(items)``; ``seconds`` is the rough total."""
    shares = min(items, int(seconds / _MIN_SECONDS_PER_THREAD))
    if shares > 1:
        shares = min(shares, thread_count())
    if shares <= 1:
        work(0, items)
        return
    bounds = [items * share // shares for share in range(shares + 1)]
    others = [
        thread_pool().submit(work, bounds[share], bounds[share + 1]) for share in range(1, shares)
    ]
    try:
        work(0, bounds[1])
    finally:
        wait(others)
    for other in others:
        other.result()


class stop_on_error:
    """Set ``stop`` if the block is interrupted or fails, so that other threads give up too."""

    def __init__(self, stop: Event) -> None:
        self._stop = stop

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: object, *_: object) -> None:
        if kind is not None:
            self._stop.set()


def in_slices(
    advance: Callable[[int, int, int], object],
    runs: int,
    n_steps: int,
    seconds_each: float,
    together: int = 1,
) -> None:
    """Call ``advance(first, last, steps)``, on threads, until each run has taken ``n_steps``.

    Calls are short, since Python hears Ctrl-C only between two calls of a kernel.
    ``seconds_each`` is the rough cost of one step of one run. A call has at least ``together``
    runs where there are as many. The steps are cut in the same places whatever the batch.
    """
    seconds = runs * n_steps * seconds_each
    if seconds <= SLICE_SECONDS and n_steps * together * seconds_each <= SLICE_SECONDS:
        in_parallel(lambda first, last: advance(first, last, n_steps), runs, seconds)
        return
    stride = min(n_steps, max(1, int(SLICE_SECONDS / (together * seconds_each))))
    group = together * max(1, int(SLICE_SECONDS / (together * stride * seconds_each)))
    stop = Event()

    def advance_share(first: int, last: int) -> None:
        with stop_on_error(stop):
            for start in range(first, last, group):
                for done in range(0, n_steps, stride):
                    if stop.is_set():
                        return
                    advance(start, min(start + group, last), min(stride, n_steps - done))

    with stop_on_error(stop):
        in_parallel(advance_share, runs, seconds)


@cache
def thread_pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(MAX_THREADS, thread_name_prefix="floe")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=thread_pool.cache_clear)
