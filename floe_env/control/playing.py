"""Running a controller: for its returns, or for its trajectory."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from dataclasses import asdict

import numpy as np

from floe_env.control.controllers import CalmFeatures, Controller
from floe_env.control.policy import Policy
from floe_env.envs.episodes import Episodes
from floe_env.envs.registration import EPISODE_STEPS
from floe_env.envs.vector import make_vector_env
from floe_env.errors import FloeError, FloeWarning
from floe_env.files.atomic import PathArg
from floe_env.physics.backends import Backend
from floe_env.physics.scenario import BaseScenario
from floe_env.physics.simulation import RECORD_EVERY
from floe_env.physics.state import Array, State
from floe_env.runtime import limits
from floe_env.runtime.seeds import Purpose, stream
from floe_env.tasks.calm.settings import CalmSettings
from floe_env.tasks.names import TASKS

# A vessel sees only what is near it, whatever these are.
_SIZE_OF_PACK = ("n_floes", "radius", "mass", "length", "width", "dt")


def episode_rewards(
    controller: Controller,
    backend: Backend,
    scenario: BaseScenario,
    task: CalmSettings,
    starts: State,
    seed: int,
) -> Array:
    """(runs, steps) rewards in the vector environment. They are NaN once a run has diverged."""
    runs = len(starts.position)
    env = make_vector_env(scenario, runs, backend=backend, max_episode_steps=None, **asdict(task))
    noise_seeds = stream(seed, Purpose.OBSERVATION).integers(2**62, size=runs).tolist()
    start = {"position": starts.position, "velocity": starts.velocity, "spin": starts.spin}
    observations, _ = env.reset(seed=noise_seeds, options=start)
    features, previous = CalmFeatures(scenario, task), observations
    rewards = np.empty((runs, EPISODE_STEPS))
    lost = np.zeros(runs, dtype=bool)
    for step in range(EPISODE_STEPS):
        actions = controller(features.of(observations, previous))
        previous = observations
        observations, reward, _, diverged, _ = env.step(actions)
        lost |= diverged
        rewards[:, step] = np.where(lost, np.nan, reward)
    return rewards


def policy_frames(
    policy: Policy | PathArg,
    backend: Backend,
    scenario: BaseScenario,
    start: State,
    steps: int,
    every: int = RECORD_EVERY,
    *,
    seed: int = 0,
) -> Iterator[tuple[int, State]]:
    """As ``simulation.frames``, with the policy acting as it does in its environment.

    A frame that falls on a push shows the batch just before it. ``seed`` is for observation noise.
    """
    policy = policy if isinstance(policy, Policy) else Policy.load(policy)
    steps = limits.check_count("steps", steps, limits.MAX_STEPS)
    every = limits.check_count("every", every, limits.MAX_STEPS)
    check_fit(policy, scenario)
    episodes = _episodes(policy, backend, scenario, len(start.position))
    episodes.accept_edits(start)
    episodes.begin(episodes.current())
    rngs = [stream(seed, Purpose.OBSERVATION, run) for run in range(episodes.runs)]
    task, features = episodes.task, policy.features_in(scenario)
    interval = task.substeps

    def play() -> Iterator[tuple[int, State]]:
        state, step, previous = episodes.current(), 0, None
        yield step, start
        while step < steps:
            if step % (interval * task.repeats) == 0:
                episodes.state = state
                seen = episodes.observe(rngs)
                inputs = features.of(seen, seen if previous is None else previous)
                actions, previous = episodes.actions.read(policy.act_on(inputs)), seen
            if step % interval == 0:
                state = task.act(state, actions)
            stride = min(interval - step % interval, every - step % every, steps - step)
            state = backend.advance(state, stride)
            step += stride
            if step % every == 0 or step == steps:
                yield step, state

    return play()


def policy_starts(
    policy: Policy, backend: Backend, scenario: BaseScenario, runs: int, seed: int
) -> State:
    """The starts on which ``control`` scores the policy."""
    runs = limits.check_count("runs", runs, limits.MAX_RUNS)
    episodes = _episodes(policy, backend, scenario, runs)
    return episodes.draw_starts([stream(seed, Purpose.EVALUATION, run) for run in range(runs)])


def _episodes(policy: Policy, backend: Backend, scenario: BaseScenario, runs: int) -> Episodes:
    # The scenario is finished, so it has the say on its concentration.
    settings = {name: v for name, v in asdict(policy.task).items() if name != "concentration"}
    return Episodes(scenario, TASKS[policy.task_name].make(**settings), backend, None, lead=(runs,))


def check_fit(policy: Policy, scenario: BaseScenario) -> None:
    """Refuse a scenario of another size than the policy's, and warn of any other difference."""
    trained_on = policy.scenario.settings()
    if not policy.fits(scenario):
        raise FloeError(
            f"This policy is for {trained_on.get('n_floes')} floes in "
            f"{2 if 'width' in trained_on else 1}D, not {scenario.n_floes} in "
            f"{scenario.dimensions}D. Use its scenario, or train another with `floe control`."
        )
    now = scenario.settings()
    changed = sorted(name for name in now | trained_on if now.get(name) != trained_on.get(name))
    if policy.task_name == "crossing":
        changed = [name for name in changed if name not in _SIZE_OF_PACK]
    if changed:
        warnings.warn(
            f"This policy was trained with another {', '.join(changed)}, so it may act poorly.",
            FloeWarning,
            stacklevel=3,
        )
