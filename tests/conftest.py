import gc
import runpy
import signal
from pathlib import Path

import numpy as np
import pytest

from floe_env import load_scenario

ROOT = Path(__file__).parents[1]


@pytest.fixture(scope="session", autouse=True)
def hearing_ctrl_c():
    """A shell's background job ignores it, and the tests of stopping would then run for hours."""
    signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(autouse=True)
def no_collector_callbacks(request):
    """Hypothesis leaves one behind, and a Ctrl-C that lands in it is lost."""
    kept = [] if hasattr(request.function, "hypothesis") else gc.callbacks[:]
    for callback in kept:
        gc.callbacks.remove(callback)
    yield
    gc.callbacks.extend(kept)


@pytest.fixture(scope="session")
def benchmark_script():
    """The names in a script of benchmarks/, so that a published check is also a test."""
    return lambda name: runpy.run_path(str(ROOT / "benchmarks" / name))


@pytest.fixture(scope="session")
def assert_identical():
    def check(first, second):
        np.testing.assert_equal(first.arrays(), second.arrays())

    return check


@pytest.fixture(scope="session")
def air_track():
    """The paths of the measurements and of their scenario, which are not ours to ship."""
    tracks = ROOT.parent / "shared" / "data" / "air_track.csv"
    if not tracks.exists():
        pytest.skip("The air-track measurements are not in ../shared/data.")
    return tracks, tracks.with_suffix(".toml")


@pytest.fixture(scope="session")
def made_up(benchmark_script):
    return benchmark_script("made_up_recordings.py")


@pytest.fixture(scope="session")
def record(made_up):
    """Noisy tracks, their scenario, and the (run, time, floes, closing speed) of each collision."""

    def make(settings, runs, frames, **options):
        laboratory = made_up["Laboratory"](settings, **options)
        tracks = laboratory.record(runs, frames, np.random.default_rng(0))
        return tracks, load_scenario(settings), laboratory.truth

    return make


@pytest.fixture(scope="session")
def table(made_up, record):
    """Pucks of restitution 0.8 between walls of 0.6, with friction 0.2 and springiness 0.4."""
    laws = {"restitution": lambda _: 0.8, "wall_restitution": lambda _: 0.6}
    settings = made_up["TABLE"] | {"radius": [0.03, 0.04, 0.03, 0.05], "mass": [1, 2, 1.5, 3]}
    return record(settings, 6, 130, **laws)
