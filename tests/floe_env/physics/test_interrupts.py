import _thread
import threading
import time

import numpy as np
import pytest

from floe_env import Scenario, Scenario2D, make_backend, random_starts, use_threads
from floe_env.envs import make_vector_env
from floe_env.physics.plane import soft
from floe_env.runtime import threads as slices


@pytest.mark.parametrize("scenario", [Scenario(restitution=0.9), Scenario2D(wind=(3, 1))])
def test_slicing_changes_no_bit(scenario, monkeypatch, assert_identical):
    start, backend = random_starts(scenario, 70, seed=0), make_backend("dem", scenario)
    monkeypatch.setattr(slices, "SLICE_SECONDS", np.inf)
    whole = backend.advance(start, 150)
    monkeypatch.setattr(slices, "SLICE_SECONDS", 1e-5)
    assert_identical(backend.advance(start, 150), whole)


@pytest.mark.parametrize("threads", [1, 2])
@pytest.mark.parametrize(
    ("backend", "scenario", "large"),
    [
        ("dem", Scenario2D(), False),
        ("cn", Scenario2D(), False),
        ("dem", Scenario2D(), True),
    ],
)
def test_ctrl_c_stops_a_long_environment_step(backend, scenario, large, threads, monkeypatch):
    if large:
        monkeypatch.setattr(soft, "LARGE", 1)
    env = make_vector_env(scenario, 16, backend=backend)
    env.reset(seed=0)
    action = np.zeros(env.action_space.shape)
    env.step(action)
    env.substeps = 10**7
    # CPU time, which a busy machine does not stretch. The whole step would take ten times more.
    began = time.process_time()
    with use_threads(threads), pytest.raises(KeyboardInterrupt):
        threading.Timer(0.05, _thread.interrupt_main).start()
        env.step(action)
    assert time.process_time() - began < 2
    env.substeps = 1
    assert env.step(action)[0] in env.observation_space
