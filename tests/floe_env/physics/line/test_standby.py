"""Helpers that stand by for short advances."""

import pickle
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from floe_env import FloeError, Scenario, make_backend, random_starts, use_threads
from floe_env.envs.vector import make_vector_env
from floe_env.physics.line import standby
from floe_env.runtime.compiler.jit import separate

PACK = Scenario(n_floes=30)


@pytest.fixture
def helped(monkeypatch):
    """Whether each job had help. Helpers are called and waited for however busy the machine is."""
    for name in ("_GAP_SECONDS", "_STALL_SECONDS", "_MOST_UNHELPED"):
        monkeypatch.setattr(standby, name, np.inf)
    monkeypatch.setattr(standby, "_IDLE_PAUSES", 10**6)
    jobs, lead = [], standby._lead
    monkeypatch.setattr(standby, "_lead", lambda *job: jobs.append(not lead(*job)) or not jobs[-1])
    return jobs


def until(done):
    deadline = time.monotonic() + 60
    while not done():
        assert time.monotonic() < deadline
        yield


@pytest.mark.parametrize("name", ["dem", "cn"])
def test_helpers_change_no_bit_and_go_back_to_sleep(name, helped):
    backend, start = make_backend(name, PACK), random_starts(PACK, 101, seed=0)
    if name == "dem":
        start = start.with_parameters(restitution=np.linspace(0.5, 1, 101))
    with use_threads(1):
        alone = backend.advance(start, 300)
    assert not any(helped)
    with use_threads(3):
        for _ in until(lambda: sum(helped) >= 3):
            after = backend.advance(start, 300)
            np.testing.assert_array_equal(after.position, alone.position)
            np.testing.assert_array_equal(after.velocity, alone.velocity)
        with ThreadPoolExecutor(2) as callers:
            for after in callers.map(backend.advance, [start] * 6, [300] * 6):
                np.testing.assert_array_equal(after.position, alone.position)
    copy = pickle.loads(pickle.dumps(backend))
    np.testing.assert_array_equal(copy.advance(start, 300).position, alone.position)
    team = backend.standby._team
    for _ in until(lambda: len(team.asleep) == team.size == 2):
        time.sleep(0.01)


@separate
def fail_in_a_helper(context, job, first, last) -> None:
    if context[0]:
        raise MemoryError
    values, roots, repeats = job
    for _ in range(repeats):
        for run in range(first, last):
            roots[run] = np.sqrt(values[run])


def test_the_caller_does_the_job_again_if_a_helper_fails(helped):
    is_helper = iter([False] + [True] * 10**6)
    threads, values = standby.Standby(fail_in_a_helper, lambda: (next(is_helper),)), np.arange(64.0)
    threads.run_here((values, np.empty(64), 1), 0, 64)
    with use_threads(2):
        for _ in until(lambda: any(helped)):
            threads.run((values, roots := np.zeros(64), 9999), 2e-5)
            np.testing.assert_array_equal(roots, values**0.5)


@pytest.mark.parametrize("name", ["dem", "cn"])
def test_helpers_share_a_whole_step_of_the_environment(name, helped):
    env = make_vector_env(PACK, 101, backend=name, substeps=300, max_episode_steps=None)
    env.reset(seed=0)
    start, actions = env.snapshot(), np.random.default_rng(0).uniform(-2, 2, (101, 30))
    with use_threads(1):
        alone = env.step(actions)
    spoiled = np.where(np.arange(101)[:, None] == 100, np.nan, actions)
    with use_threads(3):
        for _ in until(lambda: sum(helped) >= 6):
            env.restore(start)
            with pytest.raises(FloeError, match="NaN"):
                env.step(spoiled)
            for ours, expected in zip(env.step(actions)[:2], alone, strict=False):
                np.testing.assert_array_equal(ours, expected)
