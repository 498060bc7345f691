"""Independent tasks, run in this process, in local processes or on a Dask cluster."""

from __future__ import annotations

import asyncio
import dataclasses
import hashlib
import json
import multiprocessing
import os
import pickle
import re
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np

from floe_env.errors import FloeError, FloeWarning, warn
from floe_env.runtime import limits
from floe_env.runtime.atomic import PathArg, check_writable, write_text
from floe_env.runtime.imports import ENTRY_POINTS, entry_points
from floe_env.runtime.progress import progress_bar
from floe_env.runtime.shipping import ShippedFile, pack_with_files, ship
from floe_env.runtime.threads import use_threads

__all__ = ["CellStore", "check_workers", "run_tasks", "ship"]

Task = TypeVar("Task")
Result = TypeVar("Result")

MAX_WORKERS = 256
# Windows waits on at most 63 handles at once, and the pool needs two for itself.
_MOST_ON_WINDOWS = 61
CELL_FORMAT, CELL_VERSION = "floe-env cell", 1
_RESTARTS = 2
_CONNECT_SECONDS = 10.0
_PATIENCE_SECONDS = 30.0
# Warning filters and thread limits belong to the whole process.
_ONE_TASK_AT_A_TIME = threading.RLock()


class _Outcome(NamedTuple):
    result: Any
    warned: list[tuple[str, type[Warning]]]
    refusal: str | None = None


_Outcomes = Generator[tuple[int, _Outcome], None, None]


class CellStore:
    """Lets a long job resume: a JSON file in ``folder`` for each cell, found by its settings.

    ``shared`` holds the settings that all cells have in common. Settings are JSON values, arrays,
    dataclasses, scenarios and shipped files, which count by their content. Results are JSON
    values and arrays; floats come back exactly, NaN included, and tuples come back as lists.
    """

    def __init__(self, folder: PathArg, shared: object = None) -> None:
        self.folder = check_writable(Path(folder, "cell.json")).parent
        self._shared = json.loads(json.dumps(shared, default=_describe))

    def get(self, settings: object) -> Any:
        """The result that was put under ``settings``, or ``None``."""
        path, _ = self._place(settings)
        try:
            cell = json.loads(path.read_bytes(), object_hook=_decode)
            newer, result = cell["format_version"] > CELL_VERSION, cell["result"]
        except FileNotFoundError:
            return None
        except (OSError, ValueError, KeyError, TypeError):
            warn(f"{path} is damaged, so its cell is run again.")
            return None
        if newer:
            raise FloeError(f"{path} is from a newer floe-env. Upgrade, or use another folder.")
        return result

    def put(self, settings: object, result: object) -> Any:
        """Keep ``result``, and return it as ``get`` will."""
        path, key = self._place(settings)
        cell = {
            "format": CELL_FORMAT,
            "format_version": CELL_VERSION,
            **json.loads(key),
            "result": result,
        }
        text = json.dumps(cell, default=_encode)
        write_text(path, text)
        return json.loads(text, object_hook=_decode)["result"]

    def _place(self, settings: object) -> tuple[Path, str]:
        both = {"shared": self._shared, "settings": settings}
        key = json.dumps(both, default=_describe, sort_keys=True)
        return self.folder / f"{hashlib.sha256(key.encode()).hexdigest()[:24]}.json", key


def _describe(setting: Any) -> object:
    if isinstance(setting, ShippedFile):
        return {"sha256": setting.digest}
    if isinstance(setting, os.PathLike):
        return os.fspath(setting)
    if callable(getattr(setting, "settings", None)):
        return setting.settings()
    if isinstance(setting, range):
        return [setting.start, setting.stop, setting.step]
    if dataclasses.is_dataclass(setting):
        return {field.name: getattr(setting, field.name) for field in dataclasses.fields(setting)}
    return _encode(setting)


def _encode(value: object) -> object:
    if isinstance(value, np.ndarray):
        return {"array": value.ravel().tolist(), "dtype": value.dtype.str, "shape": value.shape}
    if isinstance(value, np.generic):
        return value.item()
    raise FloeError(f"A {type(value).__name__} cannot be kept in a cell. Use plain values.")


def _decode(value: dict[str, Any]) -> Any:
    if value.keys() == {"array", "dtype", "shape"}:
        return np.array(value["array"], dtype=value["dtype"]).reshape(value["shape"])
    return value


def check_workers(workers: int | None, scheduler: object) -> None:
    """Refuse a bad choice of ``workers`` and ``scheduler`` before any work."""
    if workers is not None:
        limits.check_count("workers", workers, MAX_WORKERS)
        if scheduler is not None:
            raise FloeError("A scheduler brings its own workers. Give workers or scheduler.")
    if _is_file(scheduler) and not Path(str(scheduler)).is_file():
        raise FloeError(
            f"There is no scheduler file {scheduler}. Start `dask scheduler --scheduler-file "
            f"{scheduler}` first."
        )


def _is_file(scheduler: object) -> bool:
    return isinstance(scheduler, os.PathLike) or str(scheduler).endswith(".json")


def run_tasks(
    function: Callable[[Task], Result],
    tasks: Iterable[Task],
    *,
    workers: int | None = None,
    scheduler: Any = None,
    store: CellStore | None = None,
    on_result: Callable[[int, Result], object] | None = None,
    progress: bool = False,
    description: str = "Working",
) -> list[Result]:
    """``[function(task) for task in tasks]``, with the same results wherever it runs.

    Args:
        function: Sent to the workers with whatever it holds. Wrap paths in ``ship``.
        tasks: Each holds its own seed, and their division does not depend on ``workers``.
        workers: The number of local processes. ``None`` and 1 mean this process.
        scheduler: A Dask scheduler's address or ``.json`` file, or a Dask cluster or client.
        store: Keeps each result under its task, and skips the tasks that it already has.
        on_result: Called here with (index, result) for each task, as it finishes.
        progress: Show a bar named ``description`` on standard error.

    Warnings and errors from a task are raised here. Of warnings that differ only in their
    figures, the first is given.
    """
    check_workers(workers, scheduler)
    listed = list(tasks)
    results: dict[int, Result] = {}
    seen: set[tuple[str, type[Warning]]] = set()

    def finish(index: int, outcome: _Outcome) -> None:
        for text, kind in outcome.warned:
            wording = re.sub(r"\d[\d.,]*", "", text)
            if (wording, kind) not in seen:
                seen.add((wording, kind))
                warnings.warn(text, kind, stacklevel=3)
        if outcome.refusal is not None:
            raise FloeError(outcome.refusal)
        results[index] = outcome.result
        if on_result is not None:
            on_result(index, outcome.result)
        show(len(results))

    with progress_bar(description, max(len(listed), 1), progress) as show:
        for index, task in enumerate(listed):
            if store is not None and (kept := store.get(task)) is not None:
                warned: list[tuple[str, type[Warning]]]
                warned = [(text, FloeWarning) for text in kept["warnings"]]
                finish(index, _Outcome(kept["value"], warned))
        pending = {index: task for index, task in enumerate(listed) if index not in results}
        with closing(_outcomes(function, pending, workers, scheduler)) as outcomes:
            for index, outcome in outcomes:
                if store is not None and outcome.refusal is None:
                    ours = [text for text, kind in outcome.warned if issubclass(kind, FloeWarning)]
                    kept = store.put(listed[index], {"value": outcome.result, "warnings": ours})
                    outcome = outcome._replace(result=kept["value"])
                finish(index, outcome)
    return [results[index] for index in range(len(listed))]


def _outcomes(
    function: Callable[[Any], Any], tasks: dict[int, Any], workers: int | None, scheduler: Any
) -> _Outcomes:
    if scheduler is not None and tasks:
        yield from _on_cluster(_pack((function, ENTRY_POINTS), with_files=True), tasks, scheduler)
    elif workers is not None and min(workers, len(tasks)) > 1:
        yield from _in_processes(_pack((function, ENTRY_POINTS)), tasks, _allowed(workers))
    else:
        for index, task in tasks.items():
            yield index, _run(function, task)


def _allowed(workers: int) -> int:
    if sys.platform != "win32" or workers <= _MOST_ON_WINDOWS:
        return workers
    warn(
        f"Windows allows {_MOST_ON_WINDOWS} worker processes, so that many are used in place of "
        f"{workers}. The results are the same. For more, use a Dask scheduler."
    )
    return _MOST_ON_WINDOWS


def _pack(value: object, *, with_files: bool = False) -> bytes:
    import cloudpickle

    try:
        return pack_with_files(value) if with_files else cloudpickle.dumps(value)
    except (TypeError, pickle.PicklingError) as error:
        raise FloeError(
            f"This work cannot be sent to a worker: {error}. Give the backend by name, "
            "or use no workers."
        ) from error


def _run(function: Callable[[Any], Any], task: Any) -> _Outcome:
    result, refusal = None, None
    with one_math_thread(), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", FloeWarning)
        try:
            result = function(task)
        except FloeError as error:
            refusal = str(error)
    return _Outcome(result, [(str(each.message), each.category) for each in caught], refusal)


def _run_on_worker(work: bytes, task: bytes) -> _Outcome:
    with _ONE_TASK_AT_A_TIME, use_threads(1):
        function, registered = pickle.loads(work)
        for group, entries in registered.items():
            entry_points(group, entries)
        return _run(function, pickle.loads(task))


@contextmanager
def one_math_thread() -> Iterator[None]:
    """BLAS and torch round differently on more threads, so every task gives them one."""
    import scipy.linalg  # noqa: F401 (its own BLAS can be limited only once it is loaded)
    from threadpoolctl import threadpool_limits

    with ExitStack() as restore:
        if torch := sys.modules.get("torch"):
            restore.callback(torch.set_num_threads, torch.get_num_threads())
            torch.set_num_threads(1)
        restore.enter_context(threadpool_limits(1))
        yield


def _in_processes(function: bytes, tasks: dict[int, Any], workers: int) -> _Outcomes:
    """Local processes open no port and need no Dask. If one dies, unfinished tasks run again."""
    pending = {index: _pack(task) for index, task in tasks.items()}
    context = multiprocessing.get_context("spawn")
    for _ in range(1 + _RESTARTS):
        # The workers end when this pipe closes, even if this process is killed.
        lifeline, held = context.Pipe(duplex=False)
        count = min(workers, len(pending))
        pool = ProcessPoolExecutor(count, context, _start_worker, (lifeline,))
        try:
            futures = {pool.submit(_run_on_worker, function, t): i for i, t in pending.items()}
            for future in as_completed(futures):
                yield futures[future], future.result()
                del pending[futures.pop(future)]
            pool.shutdown()
            return
        except BrokenProcessPool:
            continue
        finally:
            held.close()
            pool.shutdown(cancel_futures=True)
            lifeline.close()
    raise FloeError(
        "The worker processes keep dying. If memory ran out, use fewer workers. In a script, "
        "put the call under `if __name__ == '__main__':`."
    )


def _start_worker(lifeline: Any) -> None:
    def follow_parent() -> None:
        try:
            lifeline.recv()
        finally:
            os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")
    threading.Thread(target=follow_parent, daemon=True).start()


def _on_cluster(function: bytes, tasks: dict[int, Any], scheduler: Any) -> _Outcomes:
    try:
        import distributed
    except ImportError:
        raise FloeError(
            "A scheduler needs Dask. Install it with: pip install 'dask[distributed]'"
        ) from None

    with ExitStack() as stack:
        client = scheduler
        if not isinstance(scheduler, distributed.Client):
            client = stack.enter_context(_connect(scheduler))
        _wait_for_a_worker(client)
        # The scheduler can send a task's result again after a worker dies, but not scattered data.
        shared = client.submit(bytes, function, pure=False)
        futures = {
            client.submit(_run_on_worker, shared, _pack(task, with_files=True), pure=False): index
            for index, task in tasks.items()
        }
        try:
            for future in distributed.as_completed(list(futures), loop=client.loop):
                outcome = future.result()
                yield futures.pop(future), outcome
                future.release()
        except (distributed.KilledWorker, distributed.client.FutureCancelledError) as error:
            raise FloeError(
                f"The cluster lost a task: {error} Check that the scheduler is up, and that "
                "each worker has this version of floe-env and enough memory."
            ) from error
        finally:
            if futures and client.status == "running":
                client.cancel(list(futures))


def _connect(scheduler: Any) -> Any:
    from distributed import Client

    try:
        if _is_file(scheduler):
            scheduler = json.loads(Path(scheduler).read_bytes())["address"]
        if isinstance(scheduler, str):
            with ThreadPoolExecutor(1) as thread:  # A notebook's thread has a loop already.
                thread.submit(asyncio.run, _probe(scheduler)).result()
        return Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
    except Exception as error:  # Another program's answer fails in many ways inside Dask.
        raise FloeError(
            f"Cannot reach a Dask scheduler at {scheduler!r}: {str(error) or 'no answer'}. Give "
            "the address that `dask scheduler` printed, as tcp://HOST:PORT, not its dashboard's."
        ) from None


async def _probe(address: str) -> None:
    """A client would wait for ever on a port where another program listens."""
    from distributed import Security
    from distributed.comm import connect

    async with asyncio.timeout(1.5 * _CONNECT_SECONDS):
        comm = await connect(address, _CONNECT_SECONDS, **Security().get_connection_args("client"))
        await comm.close()


def _wait_for_a_worker(client: Any) -> None:
    try:
        client.wait_for_workers(1, timeout=_PATIENCE_SECONDS)
    except TimeoutError:
        warn("The scheduler has no workers yet. The work starts when one joins.")
