"""Training a policy with Stable-Baselines3 on the native batch."""

from __future__ import annotations

import random
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict
from typing import Any

import numpy as np
import torch
from gymnasium.spaces import Box, flatdim
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.vec_env import VecEnvWrapper
from stable_baselines3.common.vec_env.base_vec_env import VecEnvStepReturn

from floe_env.control.controllers import CalmFeatures, Features
from floe_env.control.policy import Weights
from floe_env.envs.sb3 import FloeVecEnv
from floe_env.physics.backends import Backend
from floe_env.physics.scenario import BaseScenario
from floe_env.runtime.seeds import Purpose, stream
from floe_env.tasks.calm.sensors import SPEED_BOUND
from floe_env.tasks.calm.settings import CalmSettings

N_ENVS = 16
_REPLAY_STEPS = 200_000
_REPLAY_BYTES = 2**30
# A push changes the reward at once, so a short horizon loses little and learns much faster.
_DISCOUNT = 0.9
_SHARED: dict[str, Any] = {"batch_size": 256, "device": "cpu"}
_RATE = 1e-3


class TrainingEnv(VecEnvWrapper):
    """The batch with ``Features`` for observations, and a record of each episode's return."""

    def __init__(self, venv: FloeVecEnv, features: Features) -> None:
        super().__init__(venv, Box(-SPEED_BOUND, SPEED_BOUND, (features.size,), dtype=np.float32))
        self._features = features
        self._returns = np.zeros(self.num_envs)
        self.steps = 0
        self.curve: list[tuple[int, float]] = []

    def reset(self) -> np.ndarray:
        self._previous = np.asarray(self.venv.reset())
        self._returns[:] = 0.0
        return self._features.of(self._previous, self._previous)

    def step_wait(self) -> VecEnvStepReturn:
        seen, rewards, ended, infos = self.venv.step_wait()
        observations, previous = np.asarray(seen), self._previous.copy()
        self._returns += rewards
        self.steps += self.num_envs
        for run in np.flatnonzero(ended):
            last = infos[run]["terminal_observation"]
            infos[run]["terminal_observation"] = self._features.of(last, previous[run])
            previous[run] = observations[run]
        if ended.any():
            self.curve.append((self.steps, float(self._returns[ended].mean())))
            self._returns[ended] = 0.0
        self._previous = observations
        return self._features.of(observations, previous), rewards, ended, infos


def train_actor(
    algorithm: str,
    backend: Backend,
    scenario: BaseScenario,
    task: CalmSettings,
    *,
    steps: int,
    seed: int,
    on_progress: Callable[[float], None],
) -> tuple[PPO | SAC, TrainingEnv]:
    """The model after at least ``steps`` environment steps, and the environment's record."""
    batch = FloeVecEnv(scenario, N_ENVS, backend=backend, **asdict(task))
    env = TrainingEnv(batch, CalmFeatures(scenario, task))

    def new_model(seed: int) -> PPO | SAC:
        return _new_ppo(env, seed) if algorithm == "ppo" else new_sac(env, steps, seed, _DISCOUNT)

    return learn(new_model, steps, seed, lambda: on_progress(env.steps)), env


def learn(
    new_model: Callable[[int], PPO | SAC], steps: int, seed: int, on_step: Callable[[], None]
) -> PPO | SAC:
    """The model that ``new_model`` makes from a seed, trained for at least ``steps``."""
    # Run i of a VecEnv has seed + i, so neighbouring seeds would share nearly all their starts.
    spread_seed = int(stream(seed, Purpose.TRAINING).integers(2**31))

    def report(*_: object) -> bool:
        on_step()
        return True

    with _private_torch():
        model = new_model(spread_seed)
        # The default logger makes a folder in the temporary directory on every run.
        model.set_logger(Logger(None, []))
        model.learn(steps, callback=report)
    return model


def actor_layers(model: PPO | SAC) -> tuple[tuple[Weights, Weights], ...]:
    """The linear layers that give the model's deterministic action."""
    if isinstance(model, PPO):
        modules = [*model.policy.mlp_extractor.policy_net, model.policy.action_net]
    else:
        modules = [*model.actor.latent_pi, model.actor.mu]
    return tuple(
        (module.weight.detach().numpy().copy(), module.bias.detach().numpy().copy())
        for module in modules
        if isinstance(module, torch.nn.Linear)
    )


def _new_ppo(env: TrainingEnv, seed: int) -> PPO:
    return PPO(
        "MlpPolicy",
        env,
        learning_rate=lambda share_left: _RATE * max(share_left, 0.1),
        n_steps=128,
        gamma=_DISCOUNT,
        gae_lambda=0.7,
        seed=seed,
        **_SHARED,
    )


def new_sac(env: VecEnvWrapper, steps: int, seed: int, discount: float) -> SAC:
    step_bytes = 4 * (2 * flatdim(env.observation_space) + flatdim(env.action_space))
    return SAC(
        "MlpPolicy",
        env,
        learning_rate=_RATE,
        buffer_size=min(steps + N_ENVS, _REPLAY_STEPS, _REPLAY_BYTES // step_bytes),
        learning_starts=min(steps // 10, 1600),
        gradient_steps=2,
        ent_coef="auto_0.02",
        tau=0.02,
        gamma=discount,
        policy_kwargs={"net_arch": [64, 64]},
        seed=seed,
        **_SHARED,
    )


@contextmanager
def _private_torch() -> Iterator[None]:
    """One thread, for speed and repeatability, and the caller's global generators put back.

    Stable-Baselines3 seeds and draws from the global generators of Python, NumPy and torch.
    """
    threads = torch.get_num_threads()
    python_state, numpy_state = random.getstate(), np.random.get_state()  # noqa: NPY002
    torch.set_num_threads(1)
    try:
        with torch.random.fork_rng(devices=[]):
            yield
    finally:
        torch.set_num_threads(threads)
        random.setstate(python_state)
        np.random.set_state(numpy_state)  # noqa: NPY002
