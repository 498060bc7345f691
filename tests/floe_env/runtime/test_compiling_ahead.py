"""Helper processes save time, and whatever happens to them costs nothing else."""

import os
import subprocess
import sys
import time
from functools import partial

import pytest

from floe_env import Scenario2D, make_backend, random_starts, use_threads
from floe_env.physics.plane import rigid, soft
from floe_env.runtime.compiler import helpers

KERNELS = """
from typing import Annotated
import numpy as np
from floe_env.runtime.compiler.jit import ahead, call_handle, kernel, separate
@ahead
def same(values) -> Annotated[np.ndarray, np.float64, 1]:
    return values
@ahead
def law(values, amount) -> None:
    values[0] += amount
@separate
def rare(values) -> None:
    values[0] = 0.0
@kernel
def root(values, handle):
    if values[0] < 0:
        rare(values)
    call_handle(handle, (same(values), 2.0))
    return values[0]
"""
# With no guard, so it would print twice if a helper ran it.
SCRIPT = """
import pathlib, time, numpy as np
from floe_env.runtime.compiler import helpers, jit
import kernels
print("once")
handle = jit.handle_of(kernels.law)
jit.expect(kernels.root, np.empty(0), handle)
(helper,) = helpers._board._helpers.values()
while len(list(pathlib.Path("cache").rglob("kernels.*.nbc"))) < 3 and helper.poll() is None:
    time.sleep(0.05)
print(kernels.root(np.ones(1), handle), helper.pid)
shared = (each.twin.shared for each in (kernels.same, kernels.law, kernels.rare))
print(*(len(each.stats.cache_hits) for each in (kernels.root, *shared)))
"""
HOLD = """
import os, pathlib, time
from floe_env.runtime.compiler.helpers import claimed
with claimed("held"):
    pathlib.Path(folder, "begun").touch()
    while not pathlib.Path(folder, "other").exists():
        time.sleep(0.01)
    os._exit(1)
"""


@pytest.fixture
def board(monkeypatch):
    monkeypatch.setattr(helpers, "_board", fresh := helpers._Board())
    yield fresh
    fresh.close()


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


@pytest.mark.skipif(os.name != "posix", reason="Asks for a process by a signal.")
def test_a_helper_compiles_what_is_expected_and_ends_with_its_parent(tmp_path):
    (tmp_path / "kernels.py").write_text(KERNELS)
    (tmp_path / "script.py").write_text(SCRIPT)
    env = os.environ | {"FLOE_NUM_THREADS": "2", "NUMBA_CACHE_DIR": "cache"}
    printed = subprocess.check_output(
        [sys.executable, "script.py"], cwd=tmp_path, env=env, text=True, timeout=300
    )
    once, result, helper, *hits = printed.split()
    assert (once, result, hits) == ("once", "3.0", ["1", "1", "1", "0"])
    assert not list(tmp_path.rglob("kernels.rare*"))
    with pytest.raises(ProcessLookupError):
        os.kill(int(helper), 0)


def test_who_waits_for_a_helper_does_other_jobs_and_outlives_it(board, tmp_path):
    with use_threads(2):
        helpers.offer("held", partial(exec, HOLD, {"folder": str(tmp_path)}))
        wait_for((tmp_path / "begun").exists)
        helpers.offer("faulty", partial(divmod, 1, 0))
        helpers.offer("other", (tmp_path / "other").touch)
        (helper,) = board._helpers.values()
        with helpers.claimed("held"):
            assert helper.poll() == 1
        helpers.offer("later", print)
    assert not board._helpers


@pytest.mark.parametrize("cause", ["one thread", "embedded", "missing", "noisy"])
def test_there_may_be_no_helper(cause, board, monkeypatch, tmp_path):
    started, start = [], subprocess.Popen
    monkeypatch.setattr(subprocess, "Popen", lambda *a, **k: started.append(a) or start(*a, **k))
    monkeypatch.setattr(helpers, "_COMMAND", "print('Welcome!', flush=True); input()")
    if name := {"embedded": "qgis", "missing": "python"}.get(cause):
        monkeypatch.setattr(sys, "executable", str(tmp_path / name))
    with use_threads(1 if cause == "one thread" else 2):
        for name in ("first", "second"):
            helpers.offer(name, print)
            wait_for(lambda: not board._helpers)
            with helpers.claimed(name):
                pass
    assert len(started) == (cause in ("missing", "noisy"))


@pytest.mark.parametrize(("name", "module"), [("dem", soft), ("rigid", rigid)])
def test_a_backend_expects_the_kernel_that_it_then_calls(name, module, monkeypatch):
    kernel, signatures = module.advance_runs, []

    def note(*arguments):
        signatures.append([kernel.typeof_pyval(each) for each in arguments])

    monkeypatch.setattr(module, "expect", lambda _, *arguments: note(*arguments))
    monkeypatch.setattr(module, "advance_runs", lambda *given: note(*given) or kernel(*given))
    scenario = Scenario2D()
    make_backend(name, scenario).advance(random_starts(scenario, 1, seed=0), 1)
    expected, called = signatures
    assert expected == called
