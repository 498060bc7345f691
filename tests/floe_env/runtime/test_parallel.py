"""Tasks in this process and in local ones, and the cells that let a job resume."""

import json
import os
import pickle
import shutil
import threading
import warnings
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from floe_env import FloeError, FloeWarning, Scenario, make_backend
from floe_env.physics.backends import FACTORIES
from floe_env.runtime import parallel
from floe_env.runtime.parallel import CellStore, run_tasks, ship


def test_local_workers_equal_this_process_though_one_dies(tmp_path, monkeypatch):
    parent, marker = os.getpid(), tmp_path / "died"
    monkeypatch.setitem(FACTORIES, "mine", "builtins:slice")

    def work(seed):
        assert make_backend("mine", "registered here").start == "registered here"
        if seed == 3 and os.getpid() != parent and not marker.exists():
            marker.touch()
            os._exit(1)
        warnings.warn("Look at this.", FloeWarning, stacklevel=1)
        matrix = np.random.default_rng(seed).random((200, 200))
        return np.linalg.solve(matrix, matrix.T)

    finished = []
    with pytest.warns(FloeWarning, match="Look at this") as caught:
        serial = run_tasks(work, range(6))
        shared = run_tasks(work, range(6), workers=2, on_result=lambda i, _: finished.append(i))
    np.testing.assert_equal(shared, serial)
    assert marker.exists()
    assert (sorted(finished), len(caught)) == (list(range(6)), 2)


def test_windows_gets_no_more_workers_than_it_allows(monkeypatch):
    asked = []

    def in_processes(function, tasks, workers):
        asked.append(workers)
        return ((index, parallel._Outcome(task, [])) for index, task in tasks.items())

    monkeypatch.setattr(parallel, "_in_processes", in_processes)
    run_tasks(abs, range(100), workers=80)
    monkeypatch.setattr(parallel, "sys", SimpleNamespace(platform="win32"))
    with pytest.warns(FloeWarning, match="Windows allows 61"):
        assert run_tasks(abs, range(100), workers=80) == list(range(100))
    assert asked == [80, 61]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"workers": 0}, "at least 1"),
        ({"workers": 10_000}, "past the limit"),
        ({"workers": 2, "scheduler": object()}, "workers or scheduler"),
        ({"scheduler": "absent.json"}, "no scheduler file"),
        ({"workers": 2}, "cannot be sent"),
    ],
)
def test_refusals(options, message):
    lock = threading.Lock()
    with pytest.raises(FloeError, match=message):
        run_tasks(lambda task: lock.locked(), range(2), **options)


def test_an_interrupted_job_resumes_with_the_same_results(tmp_path):
    done, stop_at = [], 2

    def work(task):
        if task == stop_at:
            raise KeyboardInterrupt
        done.append(task)
        if task == 0:
            warnings.warn("Cell 0 diverged.", FloeWarning, stacklevel=1)
        return {"rmse": np.array([task / 3, np.nan]), "runs": np.int64(8)}

    def run(scenario):
        with pytest.warns(FloeWarning, match="Cell 0 diverged"):
            return run_tasks(work, range(4), store=CellStore(tmp_path, scenario))

    with pytest.raises(KeyboardInterrupt):
        run(Scenario())
    stop_at = None
    resumed = run(Scenario())
    assert done == [0, 1, 2, 3]
    np.testing.assert_equal(resumed, run(Scenario(restitution=0.5)))
    assert done == [0, 1, 2, 3] * 2


def test_damaged_and_newer_cells(tmp_path):
    (store := CellStore(tmp_path)).put("cell", 1.5)
    (path,) = tmp_path.iterdir()
    path.write_text(json.dumps(json.loads(path.read_text()) | {"format_version": 2}))
    with pytest.raises(FloeError, match="newer floe-env"):
        store.get("cell")
    path.write_text("{")
    with pytest.warns(FloeWarning, match="damaged"):
        assert store.get("cell") is None


def test_a_version_1_cell_is_still_found(samples, tmp_path):
    store = CellStore(shutil.copytree(samples / "cells-v1", tmp_path / "cells"), {"seed": 0})
    np.testing.assert_equal(store.get({"floes": 10}), {"rmse": np.array([0.1, np.nan])})


def test_a_shipped_file_travels_and_counts_by_its_content(saved, tmp_path):
    path, store = saved("first", "weights.bin"), CellStore(tmp_path / "cells")
    store.put(ship(path), 1)
    sent = pickle.dumps(ship(path))
    path.write_text("second")
    arrived = pickle.loads(sent)
    assert Path(arrived).read_text() == "first"
    assert (store.get(arrived), store.get(ship(path))) == (1, None)
    with pytest.raises(FloeError, match="Cannot read"):
        ship(tmp_path / "absent.bin")
