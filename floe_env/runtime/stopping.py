"""Ctrl-C, SIGTERM and SIGHUP: stopping promptly, and leaving nothing behind."""

import os
import signal
import socket
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from typing import Any

_ENDINGS = [found for found in signal.Signals if found.name in ("SIGTERM", "SIGHUP")]
_GRACE_SECONDS = 1.5
_SHOW_CURSOR = "\x1b[?25h"

_cleanups: list[Callable[[], object]] = []


@contextmanager
def cleaned_up_by(cleanup: Callable[[], object]) -> Iterator[None]:
    """Call ``cleanup`` when the block ends, even if a signal ends the process inside it."""
    _cleanups.append(cleanup)
    try:
        with _handling(_ENDINGS, _clean_up_and_die):
            yield
    finally:
        cleanup()
        with suppress(ValueError):
            _cleanups.remove(cleanup)


@dataclass
class Stop:
    """The signal that stopped a command."""

    number: int = signal.SIGINT

    @property
    def exit_status(self) -> int:
        return 128 + self.number


@contextmanager
def stopping_promptly(stop: Stop) -> Iterator[None]:
    """Treat SIGTERM and SIGHUP as Ctrl-C, and end the process if the block goes on regardless.

    Python handles no signal while compiled code runs, so a watchdog thread times the exit.
    """
    if threading.current_thread() is not threading.main_thread():
        yield
        return

    def as_ctrl_c(number: int, frame: Any) -> None:
        stop.number = number
        handler = signal.getsignal(signal.SIGINT)
        (handler if callable(handler) else _interrupt)(signal.SIGINT, frame)

    ended = threading.Event()
    arrivals, announcer = socket.socketpair()
    announcer.setblocking(False)
    threading.Thread(target=_watchdog, args=(arrivals, ended), daemon=True).start()
    before = signal.set_wakeup_fd(announcer.fileno())
    try:
        with _handling(_ENDINGS, as_ctrl_c), _handling([signal.SIGINT], _interrupt):
            yield
    finally:
        ended.set()
        signal.set_wakeup_fd(before)
        announcer.close()


def _interrupt(number: int, frame: Any) -> None:
    raise KeyboardInterrupt


def _watchdog(arrivals: socket.socket, ended: threading.Event) -> None:
    with arrivals:
        while received := arrivals.recv(1):
            number = received[0]
            # Code that takes over Ctrl-C has work to save, and is given the time.
            is_ours = number == signal.SIGINT and signal.getsignal(number) is _interrupt
            is_due = is_ours or number in _ENDINGS
            if is_due and not ended.wait(_GRACE_SECONDS):
                _clean_up()
                with suppress(OSError):
                    os.write(2, f"{_SHOW_CURSOR * os.isatty(2)}Interrupted.\n".encode())
                os._exit(Stop(number).exit_status)


@contextmanager
def _handling(numbers: list[signal.Signals], handler: Callable[[int, Any], None]) -> Iterator[None]:
    """A program's own handlers stay, and so does the choice of ``nohup`` to ignore SIGHUP."""
    with ExitStack() as restore:
        if threading.current_thread() is threading.main_thread():
            for number in numbers:
                if signal.getsignal(number) in (signal.SIG_DFL, signal.default_int_handler):
                    restore.callback(signal.signal, number, signal.signal(number, handler))
        yield


def _clean_up() -> None:
    for cleanup in _cleanups[::-1]:
        with suppress(OSError):
            cleanup()


def _clean_up_and_die(number: int, frame: Any) -> None:
    _clean_up()
    signal.signal(number, signal.SIG_DFL)
    signal.raise_signal(number)


if sys.platform != "win32":
    os.register_at_fork(after_in_child=_cleanups.clear)
