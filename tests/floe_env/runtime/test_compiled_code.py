"""Compiled code in the places where it tends to break, each in a process of its own."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import numba
import numpy as np
import pytest

from floe_env.runtime.compiler import jit

STEP = """
import floe_env as f
def step(name):
    scenario = f.Scenario(n_floes=30)
    with f.use_threads(2):
        start = f.random_starts(scenario, 64, seed=0)
        return float(f.make_backend(name, scenario).advance(start, 10_000).position.sum())
"""
CALLER = """
from callee import number
from floe_env.runtime.compiler.jit import kernel
@kernel
def doubled():
    return 2 * number()
print(doubled(), len(doubled.stats.cache_hits))
"""
LOOPS = """
from callee import number
from floe_env.runtime.compiler.jit import expanded
def closure():
    def inner():
        return number()
    return expanded(inner)
"""
CLOSURE = "from loops import closure\nnumber = closure()"
SHARED = """
import gc
from floe_env.runtime.compiler.jit import kernel, separate
@separate
def halves(number: int) -> tuple:
    if number % 2:
        raise ValueError("odd")
    return number // 2, number / 2
@separate
def faulty(number: int) -> float:
    return number.nothing
@kernel
def caller(number):
    return faulty(number) if number < 0 else halves(number)[1] + halves(4)[0]
for number in (3, -1):
    try:
        caller(number)
    except Exception as error:
        print(type(error).__name__, end=" ")
print(caller(6), halves(2), len(caller.stats.cache_hits), gc.isenabled())
"""
EVERY_KIND = """
import sys, typing, warnings
with warnings.catch_warnings(record=True) as notes:
    from floe_env.runtime.compiler.jit import *
from floe_env.runtime.compiler.lanes import load, smallest
class Plan(typing.NamedTuple):
    amount: float
    law: Handle
    relay: Handle
@separate
def add(values, amount) -> None:
    values[0] += amount
@separate
def scale(values, amount) -> None:
    values[0] *= amount
@separate
def relay(values, amount, law) -> None:
    call_handle(law, (values, amount))
@borrowing
def least(values):
    return smallest(load(pointer(values, 0), 0))
@kernel
def apply(plan):
    values = stack_array(8)
    for k in range(8):
        values[k] = 100.0 * k + 1
    add(values, 2.0)
    call_handle(plan.relay, (values, plan.amount, plan.law))
    return least(values)
found = [apply(Plan(5.0, handle_of(law), handle_of(relay))) for law in LAWS]
print(*found, len(apply.stats.cache_hits), *(str(note.message) for note in notes))
"""
INTERRUPTED = """
import signal, typing, numpy as np
from floe_env.runtime.compiler.jit import kernel
class Found(typing.NamedTuple):
    total: np.ndarray
@kernel
def slow(terms):
    total = 0.0
    for term in range(terms):
        total += np.sqrt(total + term)
    return Found(np.full(1, total))
slow.compile("(int64,)")
signal.signal(signal.SIGALRM, signal.default_int_handler)
for _ in range(2):
    try:
        signal.setitimer(signal.ITIMER_REAL, 0.005)
        while True:
            slow(10**7)
    except KeyboardInterrupt:
        print(slow(2).total[0], len(slow.stats.cache_hits))
"""
FEW_STEPS = """
import floe_env as f, numpy as np
def step(name, scenario, runs, steps):
    start = f.random_starts(scenario, runs, seed=0)
    end = f.make_backend(name, scenario).advance(start, steps)
    assert np.abs(end.velocity - start.velocity).max() > 0
    return end.position.ravel()
found = np.concatenate([
    step("dem", f.Scenario(restitution=0.5), 33, 40),
    step("dem", f.Scenario(n_floes=30), 2, 200),
    step("cn", f.Scenario(n_floes=30), 4, 60),
    step("cn", f.Scenario(length=22.0, long_step=2e-3), 1, 30),
    step("rigid", f.Scenario(length=22.0), 1, 30),
    step("dem", f.load_scenario("marginal-ice-zone", n_floes=8), 1, 3),
])
"""


def run(*arguments, **options):
    command = [sys.executable, *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=300, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


def write_modules(folder, number):
    kernel = "from floe_env.runtime.compiler.jit import kernel\n@kernel\n"
    (folder / "callee.py").write_text(f"{kernel}def number():\n    return {number}\n")
    if not (folder / "caller.py").exists():
        (folder / "caller.py").write_text(CALLER)


def test_kernels_are_cached_until_one_that_they_call_changes(tmp_path):
    write_modules(tmp_path, 1)
    assert [run(tmp_path / "caller.py") for _ in range(2)] == ["2 0", "2 1"]
    write_modules(tmp_path, 21)
    assert run(tmp_path / "caller.py") == "42 0"


def test_the_cache_is_renewed_by_an_edit_that_a_closure_inlines(tmp_path):
    (tmp_path / "loops.py").write_text(LOOPS)
    (tmp_path / "caller.py").write_text(CALLER.replace("from callee import number", CLOSURE))
    write_modules(tmp_path, 1)
    assert run("-B", tmp_path / "caller.py") == "2 0"
    # An upgrade can leave a file's size and date as they were.
    before = (tmp_path / "callee.py").stat()
    write_modules(tmp_path, 7)
    os.utime(tmp_path / "callee.py", ns=(before.st_atime_ns, before.st_mtime_ns))
    assert run(tmp_path / "caller.py") == "14 0"


def test_ctrl_c_inside_a_kernel_is_raised_and_a_spoilt_cache_is_renewed(tmp_path, monkeypatch):
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    (script := tmp_path / "interrupted.py").write_text(INTERRUPTED)
    assert run(script) == "1.0 0\n1.0 0"
    (kept,) = (tmp_path / "__pycache__").glob("*.nbc")
    kept.write_bytes(kept.read_bytes()[:-50])
    assert run(script) == "1.0 0\n1.0 0"
    assert run(script) == "1.0 1\n1.0 1"


def test_an_upgrade_may_rename_a_class_that_the_cache_mentions(tmp_path):
    for name in ("Before", "After"):
        (script := tmp_path / "renamed.py").write_text(
            f"import collections\nfrom floe_env.runtime.compiler.jit import kernel\n"
            f"{name} = collections.namedtuple('{name}', 'x')\n"
            f"@kernel\ndef first(pair):\n    return pair.x\n"
        )
        code = f"import renamed; print(renamed.first(renamed.{name}(3)))"
        assert run("-B", "-c", code, cwd=script.parent) == "3"


def test_a_separate_kernel_is_compiled_when_reached_and_its_errors_arrive(tmp_path):
    (tmp_path / "shared.py").write_text(SHARED)
    printed = [run(tmp_path / "shared.py") for _ in range(2)]
    assert printed == [f"ValueError TypingError 5.0 (1, 1.0) {hits} True" for hits in (0, 1)]


def test_a_cached_caller_reaches_the_kernel_that_its_handle_stands_for_now(tmp_path):
    (tmp_path / "kinds.py").write_text(EVERY_KIND.replace("LAWS", "eval(sys.argv[1])"))
    assert run("-c", "import kinds", "add, scale", cwd=tmp_path) == "8.0 15.0 0"
    assert run("-c", "import kinds", "scale, add", cwd=tmp_path) == "15.0 8.0 1"


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ("del numba.core.caching.IndexDataCacheFile._dump", "_dump"),
        ("llvmlite.binding.FunctionPassManager.add_sroa_pass = None", "TypeError"),
    ],
)
def test_another_numba_falls_back_to_plain_njit_with_a_note(change, cause, tmp_path):
    if "sroa" in change and numba.version_info.short < (0, 62):
        pytest.skip("The patches use that pass from Numba 0.62 on.")
    script = f"import llvmlite, numba\n{change}\n{EVERY_KIND.replace('LAWS', '[add, scale]')}"
    (tmp_path / "kinds.py").write_text(script)
    printed = run(tmp_path / "kinds.py", env=os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)})
    assert re.fullmatch(rf"8.0 15.0 0 .*Numba {numba.__version__} .*{cause}.*plain.*", printed)


@jit.kernel
def _longest(arrays, rounds):
    first, (second, grid) = arrays
    kept = first
    for turn in range(rounds):
        made = np.empty(turn + 2)
        made[-1] = grid[-1, np.uint8(turn)] = second[turn - 2]
        if len(made) > len(kept):
            kept = made
    return kept, second


@pytest.mark.parametrize("rounds", [0, 3])
def test_a_kernel_indexes_as_python_does_and_keeps_count_of_references(rounds):
    first, second, grid = np.ones(2), np.arange(8.0)[::2], np.zeros((2, 3), np.float32)
    counts = [sys.getrefcount(each) for each in (first, second, grid)]
    kept, same = _longest((first, (second, grid)), rounds)
    assert same is second
    assert (len(kept), kept[-1]) == ((4, 0.0) if rounds else (2, 1.0))
    assert grid.tolist() == [[0, 0, 0], [4, 6, 0] if rounds else [0, 0, 0]]
    del kept, same
    assert [sys.getrefcount(each) for each in (first, second, grid)] == counts


def test_only_the_compiler_folder_imports_numba():
    compiler = Path(jit.__file__).parent
    root = compiler.parents[2]
    sources = [path for package in jit.PACKAGES for path in (root / package).rglob("*.py")]
    importing = re.compile(r"^\s*(import|from) (numba|llvmlite)\b", re.M)
    users = {path for path in sources if importing.search(path.read_text("utf-8"))}
    assert {path.parent for path in users} == {compiler}


def test_kernels_run_as_plain_python_and_agree():
    names = {}
    exec(FEW_STEPS, names)
    code = f"{FEW_STEPS}\nprint(found.tolist())"
    printed = run(
        "-W", "error::RuntimeWarning", "-c", code, env=os.environ | {"NUMBA_DISABLE_JIT": "1"}
    )
    assert json.loads(printed) == pytest.approx(names["found"], rel=1e-7)


@pytest.mark.parametrize("is_terminal", [True, False])
def test_compilation_is_announced_once_on_a_terminal(is_terminal, monkeypatch, capsys):
    monkeypatch.setattr(jit._NOTICE, "told", False)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: is_terminal)
    numba.njit(lambda: 1)()
    assert not capsys.readouterr().err
    for _ in range(2):
        numba.njit(eval("lambda: 1", {"__name__": "floe_env.made_up"}))()
    assert capsys.readouterr().err.count("Compiling") == is_terminal


@pytest.mark.parametrize(("home_is_writable", "second_run"), [(True, "2 1"), (False, "2 0")])
def test_kernels_run_from_an_install_that_cannot_be_written(home_is_writable, second_run, tmp_path):
    write_modules(tmp_path, 1)
    # Permissions do not stop root, but a file in the folder's place does.
    (tmp_path / "__pycache__").touch()
    home = tmp_path / ("home" if home_is_writable else "__pycache__")
    env = os.environ | {"HOME": str(home), "XDG_CACHE_HOME": str(home / "cache")}
    env.pop("NUMBA_CACHE_DIR", None)
    assert [run(tmp_path / "caller.py", env=env) for _ in range(2)] == ["2 0", second_run]


def test_workers_agree_with_a_parent_that_has_run_threads_beside_torchs(tmp_path):
    script = """
if __name__ == "__main__":
    import multiprocessing, torch
    torch.set_num_threads(2)
    torch.ones(500, 500) @ torch.ones(500, 500)
    here = [step("dem"), step("cn")]
    for method in {"fork", "spawn"} & set(multiprocessing.get_all_start_methods()):
        with multiprocessing.get_context(method).Pool(1) as pool:
            assert pool.map(step, ["dem", "cn"]) == here, method
    print("equal")
"""
    (tmp_path / "script.py").write_text(STEP + script)
    assert run(tmp_path / "script.py") == "equal"
