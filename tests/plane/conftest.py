import runpy
from pathlib import Path

import numpy as np
import pytest

from floe_env import State


@pytest.fixture(scope="session")
def benchmark_script():
    """The names in a script of benchmarks/, so that a published check is also a test."""
    return lambda name: runpy.run_path(str(Path(__file__).parents[2] / "benchmarks" / name))


@pytest.fixture(scope="session")
def assert_identical():
    def check(first, second):
        for name in State.__slots__:
            np.testing.assert_array_equal(getattr(first, name), getattr(second, name), name)

    return check
