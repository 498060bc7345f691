"""A line that explains the pause while kernels are compiled."""

import multiprocessing
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from numba.core import event

from floe_env.runtime.compiler.kernel_cache import PACKAGES


class _Notice(event.Listener):
    told = False
    even_in_logs = False

    def on_start(self, event: event.Event) -> None:
        package = str(event.data["dispatcher"].py_func.__module__).partition(".")[0]
        if self.told or package not in PACKAGES or sys.stderr is None:
            return
        watched = self.even_in_logs or sys.stderr.isatty() or "ipykernel" in sys.modules
        if watched and multiprocessing.parent_process() is None:
            self.told = True
            print(
                "Note: Compiling. This can take a minute, and is kept for later runs.",
                file=sys.stderr,
            )

    def on_end(self, event: event.Event) -> None:
        pass


_NOTICE = _Notice()


def announce_compilation() -> None:
    """From now on, say so once on a terminal or in a notebook."""
    event.register("numba:compile", _NOTICE)


@contextmanager
def announcing_in_logs() -> Iterator[None]:
    _NOTICE.even_in_logs = True
    try:
        yield
    finally:
        _NOTICE.even_in_logs = False
