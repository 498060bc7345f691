from types import SimpleNamespace

import pytest

from floe_env import Scenario
from surrogates.evaluation import scoring


def test_a_kernel_that_is_compiled_late_is_no_part_of_the_speed(monkeypatch):
    clock = [0.0]

    def costing(seconds, compiling=0.0):
        """A backend on a made-up clock, whose first long call compiles something."""
        owed = [compiling]

        def advance(state, n_steps):
            clock[0] += seconds * n_steps + (owed.pop() if n_steps > 10 and owed else 0.0)

        return SimpleNamespace(advance=advance)

    monkeypatch.setattr(scoring, "time", SimpleNamespace(process_time=lambda: clock[0]))
    monkeypatch.setattr(scoring, "make_backend", lambda *_: costing(3e-4, compiling=5.0))
    assert scoring.speed_over_dem(costing(1e-4), Scenario(), None, 10, 1000) == pytest.approx(3)
