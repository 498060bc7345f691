"""Reports, warnings and errors as the ``floe`` command shows them."""

from __future__ import annotations

import json
import os
import sys
import warnings
from collections.abc import Callable
from contextlib import redirect_stdout, suppress
from functools import cache, partial

from floe_env.errors import FloeError, FloeWarning
from floe_env.report import Report, Table, json_ready, printable
from floe_env.runtime.compiler.jit import announcing_in_logs
from floe_env.runtime.stopping import Stop, stopping_promptly

FAILURE, BAD_INPUT = 1, 2
_UNBOUNDED_WIDTH = 1000


def run_and_print(call: Callable[[], Report], as_json: bool) -> int:
    """Give the exit status. Only the report reaches standard output."""
    stop = Stop()
    try:
        with (
            stopping_promptly(stop),
            announcing_in_logs(),
            warnings.catch_warnings(),
            redirect_stdout(sys.stderr),
        ):
            warnings.simplefilter("default", FloeWarning)
            tell_once = cache(partial(tell, "Warning"))
            warnings.showwarning = lambda message, *_, **__: tell_once(str(message))
            report = call()
        if as_json:
            print(json.dumps(json_ready(report.summary()), allow_nan=False))
        else:
            for table in report.tables():
                _print_table(table)
        sys.stdout.flush()
    except KeyboardInterrupt as interrupt:
        with suppress(OSError):  # After SIGHUP the terminal is gone.
            print(printable(str(interrupt)) or "Interrupted.", file=sys.stderr)
        return stop.exit_status
    except BrokenPipeError:
        # Python would otherwise complain again when it flushes on exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return FAILURE
    except Exception as error:
        if os.environ.get("FLOE_TRACEBACK"):
            raise
        tell("Error", _explain(error))
        return BAD_INPUT if isinstance(error, FloeError) else FAILURE
    return 0


def tell(kind: str, message: object) -> None:
    print(f"{kind}: {printable(str(message))}", file=sys.stderr)


def _explain(error: Exception) -> str:
    if isinstance(error, FloeError | OSError):
        return str(error)
    if isinstance(error, MemoryError):
        return "There is not enough memory. Use fewer floes, runs or members."
    return f"Unexpected {type(error).__name__}: {error}. FLOE_TRACEBACK=1 shows where it arose."


def _print_table(table: Table) -> None:
    import rich.box
    import rich.console
    import rich.table

    # A file or a pipe has no width, so nothing is wrapped there.
    width = None if sys.stdout.isatty() else _UNBOUNDED_WIDTH
    console = rich.console.Console(markup=False, emoji=False, highlight=False, width=width)
    grid = rich.table.Table(box=rich.box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for column in table.columns:
        grid.add_column(printable(column), overflow="fold")
    for row in table.cells():
        grid.add_row(*row)
    console.print(printable(table.title), style="bold")
    console.print(grid)
    if table.note:
        console.print(printable(table.note))
    console.print()
