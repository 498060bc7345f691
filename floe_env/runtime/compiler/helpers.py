"""Helper processes that compile into the disk cache, while this one compiles something else.

Numba compiles in Python and under one lock, so threads would not do. A job is a pickled call that
compiles one kernel. A process claims a kernel before it compiles or loads it, and so waits for one
that a helper has in hand. Nothing else passes between them: if a helper fails, the kernel is
missing from the disk and is compiled where it is needed.
"""

import atexit
import gc
import multiprocessing
import os
import pickle
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from threading import Condition, Thread, get_ident
from typing import IO, Any

from floe_env.runtime.threads import thread_count

# Each takes a second and 200 MB to start, and a first step has only a few large kernels.
_MOST_HELPERS = 3
_IDLE_SECONDS, _PATIENCE_SECONDS = 10.0, 60.0
# Not through multiprocessing, whose children run the user's script again.
_COMMAND = f"import sys; sys.path[:] = sys.argv[1:]; import {__name__} as h; h.serve()"


class _Board:
    """The jobs that wait, and which thread has each kernel in hand. A helper has a thread here."""

    def __init__(self) -> None:
        self._changed = Condition()
        self._waiting: dict[str, bytes] = {}
        self._seen: set[str] = set()
        self._claims: dict[str, int] = {}
        self._helpers: dict[int | None, subprocess.Popen[bytes]] = {}
        self._idle, self._failed = 0, False

    def offer(self, name: str, job: bytes) -> None:
        with self._changed:
            if name in self._seen:
                return
            if self._idle <= len(self._waiting):
                self._add_helper()
            if self._helpers:
                self._seen.add(name)
                self._waiting[name] = job
                self._changed.notify_all()

    def claim(self, name: str) -> bytes | None:
        """Wait until no helper has the kernel. While one has, return any job to do meanwhile."""
        me = get_ident()
        with self._changed:
            # A job inside another could need the kernel that it interrupts.
            is_free = me not in self._claims.values()

            def is_mine() -> bool:
                holder = self._claims.get(name, me)
                return holder == me or not self._helpers.keys() & {holder, me}

            self._changed.wait_for(
                lambda: is_mine() or (is_free and self._waiting), _PATIENCE_SECONDS
            )
            if not is_mine() and is_free and self._waiting:
                return self._waiting.pop(next(iter(self._waiting)))
            self._seen.add(name)
            self._waiting.pop(name, None)
            self._claims[name] = me
            return None

    def release(self, name: str) -> None:
        with self._changed:
            self._claims.pop(name, None)
            self._changed.notify_all()

    def next_job(self) -> bytes | None:
        with self._changed:
            self._idle += 1
            self._changed.wait_for(lambda: self._waiting, _IDLE_SECONDS)
            self._idle -= 1
            return self._waiting.pop(next(iter(self._waiting))) if self._waiting else None

    def close(self) -> None:
        with self._changed:
            self._failed, helpers = True, list(self._helpers.values())
        for helper in helpers:
            helper.kill()
            helper.wait()

    def _add_helper(self) -> None:
        if self._failed or len(self._helpers) >= _spare_cores():
            return
        try:
            helper = subprocess.Popen(
                [sys.executable, "-c", _COMMAND, *map(str, sys.path)],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL,
                env=os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"},
                creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
            )
            thread = Thread(target=self._answer, args=(helper,), name="floe-compile", daemon=True)
            thread.start()
        except (OSError, RuntimeError):
            self._failed = True
        else:
            self._helpers[thread.ident] = helper
            self._idle += 1

    def _answer(self, helper: Any) -> None:
        """Carry out a helper's calls of this board, until it is told that there is no job."""
        me, is_starting, is_done = get_ident(), True, False
        # The pipe of a helper that has died or printed something can raise anything.
        with suppress(Exception), helper:
            try:
                while not is_done:
                    method, arguments = pickle.load(helper.stdout)
                    with self._changed:
                        self._idle, is_starting = self._idle - is_starting, False
                    result = getattr(self, method)(*arguments)
                    is_done = method == "next_job" and result is None
                    _send(result, helper.stdin)
            finally:
                helper.kill()
        with self._changed:
            self._failed |= not is_done
            self._claims = {name: who for name, who in self._claims.items() if who != me}
            del self._helpers[me]
            self._changed.notify_all()


class _ParentsBoard:
    """The board as a helper sees it."""

    def __init__(self, answers: IO[bytes], calls: IO[bytes]) -> None:
        self._answers, self._calls = answers, calls

    def __getattr__(self, method: str) -> Callable[..., Any]:
        return partial(self._call, method)

    def _call(self, method: str, *arguments: Any) -> Any:
        _send((method, arguments), self._calls)
        return pickle.load(self._answers)


_board: Any = _Board()


def offer(name: str, job: Callable[[], object]) -> None:
    """Have ``job``, which compiles the kernel ``name``, done by whichever process is free first."""
    # A class that was defined in a function has no name to go by.
    with suppress(pickle.PicklingError, AttributeError):
        _board.offer(name, pickle.dumps(job))


@contextmanager
def claimed(name: str) -> Iterator[None]:
    """No helper compiles the kernel ``name`` during the block."""
    try:
        while job := _board.claim(name):
            _attempt(job)
        yield
    finally:
        _board.release(name)


def serve() -> None:
    """A helper's whole life. Without its parent, the next call of the board ends it."""
    global _board
    gc.disable()
    _board, sys.stdout = _ParentsBoard(sys.stdin.buffer, sys.stdout.buffer), sys.stderr
    while job := _board.next_job():
        _attempt(job)


def _attempt(job: bytes) -> None:
    # If the kernel is needed after all, its error is raised there.
    with suppress(Exception):
        pickle.loads(job)()


def _send(message: Any, pipe: IO[bytes]) -> None:
    pipe.write(pickle.dumps(message))
    pipe.flush()


def _spare_cores() -> int:
    """A worker has none. Nor has a program that embeds Python, which ``sys.executable`` may be."""
    is_python = Path(sys.executable or "").name.lower().startswith("python")
    if not is_python or multiprocessing.parent_process() is not None:
        return 0
    return min(thread_count() - 1, _MOST_HELPERS)


def _leave_helpers_to_the_parent() -> None:
    global _board
    _board = _Board()


atexit.register(lambda: _board.close())
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_leave_helpers_to_the_parent)
