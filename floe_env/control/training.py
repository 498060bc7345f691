"""Training a policy with Stable-Baselines3 on the native batch."""

from __future__ import annotations

import random
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import torch
from gymnasium.spaces import Box, flatdim
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.vec_env import VecEnvWrapper
from stable_baselines3.common.vec_env.base_vec_env import VecEnvStepReturn

from floe_env.control.policy import Weights
from floe_env.envs.sb3 import FloeVecEnv
from floe_env.runtime.parallel import one_math_thread
from floe_env.runtime.seeds import Purpose, stream
from floe_env.tasks.shipped import Features

_RATE = 1e-3
# SAC takes a gradient step for every few samples, so it gains nothing from a wide batch.
_SAC_ENVS = 16
_REPLAY_STEPS = 200_000
_REPLAY_BYTES = 2**30


class Hyperparameters(NamedTuple):
    """How a task is learned. All but the first two are PPO's alone.

    Attributes:
        reward_scale: Brings an episode's return to a few units, which a fresh network can reach.
        last_rate: The share of the learning rate to which it falls.
        first_action: The first entry of the action about which exploration begins.
    """

    discount: float
    reward_scale: float
    envs: int
    rollout_steps: int
    last_rate: float
    first_action: float
    ppo: Mapping[str, Any]


HYPERPARAMETERS = {
    # A push changes the reward at once, so a short horizon loses little and learns much faster.
    "calm": Hyperparameters(0.9, 1.0, 16, 128, 0.1, 0.0, {"gae_lambda": 0.7}),
    # A vessel that explores about zero thrust takes long to meet any ice.
    "crossing": Hyperparameters(
        discount=0.98,
        reward_scale=0.2,
        envs=128,
        rollout_steps=32,
        last_rate=0.05,
        first_action=0.6,
        ppo={
            "n_epochs": 5,
            "gae_lambda": 0.85,
            "ent_coef": 0.003,
            "policy_kwargs": {"net_arch": [128, 64], "log_std_init": -0.9},
        },
    ),
}


class TrainingEnv(VecEnvWrapper):
    """Equal batches side by side, with ``Features`` for observations and scaled rewards.

    ``curve`` has the steps so far and the mean true return, each time that as many episodes have
    ended as there are runs.
    """

    def __init__(
        self, batches: Sequence[FloeVecEnv], features: Features, reward_scale: float = 1.0
    ) -> None:
        super().__init__(batches[0], Box(-np.inf, np.inf, (features.size,), dtype=np.float32))
        self._batches, self.num_envs = batches, sum(batch.num_envs for batch in batches)
        self._features, self._reward_scale = features, reward_scale
        self._returns = np.zeros(self.num_envs)
        self._finished: list[float] = []
        self.steps = 0
        self.curve: list[tuple[int, float]] = []

    def seed(self, seed: int | None = None) -> list[int | None]:
        seeds: list[int | None] = []
        for batch in self._batches:
            seeds += batch.seed(None if seed is None else seed + len(seeds))
        return seeds

    def reset(self) -> np.ndarray:
        self._previous = np.concatenate([batch.reset() for batch in self._batches])
        self._returns[:] = 0.0
        return self._features.of(self._previous, self._previous)

    def step_async(self, actions: np.ndarray) -> None:
        for batch, own in zip(self._batches, np.split(actions, len(self._batches)), strict=True):
            batch.step_async(own)

    def step_wait(self) -> VecEnvStepReturn:
        *arrays, told = zip(*(batch.step_wait() for batch in self._batches), strict=True)
        seen, rewards, ended = map(np.concatenate, arrays)
        infos, previous = [info for each in told for info in each], self._previous.copy()
        for run in np.flatnonzero(ended):
            last = infos[run]["terminal_observation"]
            infos[run]["terminal_observation"] = self._features.of(last, previous[run])
            previous[run] = seen[run]
        self._previous = seen
        self._record(rewards, ended)
        return self._features.of(seen, previous), self._reward_scale * rewards, ended, infos

    def _record(self, rewards: np.ndarray, ended: np.ndarray) -> None:
        self.steps += self.num_envs
        self._returns += rewards
        self._finished += self._returns[ended].tolist()
        self._returns[ended] = 0.0
        if len(self._finished) >= self.num_envs:
            self.curve.append((self.steps, float(np.mean(self._finished))))
            self._finished = []


def train_actor(
    algorithm: str,
    task_name: str,
    cases: Sequence[Mapping[str, Any]],
    features: Features,
    *,
    steps: int,
    seed: int,
    on_progress: Callable[[float], None],
) -> tuple[PPO | SAC, TrainingEnv]:
    """The model after at least ``steps``, shared evenly between these environments' keywords."""
    plan = HYPERPARAMETERS[task_name]
    each = -(-(plan.envs if algorithm == "ppo" else _SAC_ENVS) // len(cases))
    batches = [FloeVecEnv(num_envs=each, task=task_name, **options) for options in cases]
    env = TrainingEnv(batches, features, plan.reward_scale)
    # Run i of a VecEnv has seed + i, so neighbouring seeds would share nearly all their starts.
    seed = int(stream(seed, Purpose.TRAINING).integers(2**31))

    def report(*_: object) -> bool:
        on_progress(env.steps)
        return True

    with one_math_thread(), _global_generators_restored():
        model = _ppo(env, plan, seed) if algorithm == "ppo" else _sac(env, plan, seed, steps)
        # The default logger makes a folder in the temporary directory on every run.
        model.set_logger(Logger(None, []))
        model.learn(steps, callback=report)
    return model, env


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


def _ppo(env: TrainingEnv, plan: Hyperparameters, seed: int) -> PPO:
    model = PPO(
        "MlpPolicy",
        env,
        learning_rate=lambda share_left: _RATE * max(share_left, plan.last_rate),
        n_steps=plan.rollout_steps,
        batch_size=plan.rollout_steps * env.num_envs // 8,
        gamma=plan.discount,
        seed=seed,
        device="cpu",
        **plan.ppo,
    )
    with torch.no_grad():
        model.policy.get_parameter("action_net.bias")[0] = plan.first_action
    return model


def _sac(env: TrainingEnv, plan: Hyperparameters, seed: int, steps: int) -> SAC:
    step_bytes = 4 * (2 * flatdim(env.observation_space) + flatdim(env.action_space))
    return SAC(
        "MlpPolicy",
        env,
        learning_rate=_RATE,
        buffer_size=min(steps + _SAC_ENVS, _REPLAY_STEPS, _REPLAY_BYTES // step_bytes),
        learning_starts=min(steps // 10, 1600),
        batch_size=256,
        gradient_steps=2,
        ent_coef="auto_0.02",
        tau=0.02,
        gamma=plan.discount,
        policy_kwargs={"net_arch": [64, 64]},
        seed=seed,
        device="cpu",
    )


@contextmanager
def _global_generators_restored() -> Iterator[None]:
    """Stable-Baselines3 seeds and draws from the global generators of Python, NumPy and torch."""
    python_state, numpy_state = random.getstate(), np.random.get_state()  # noqa: NPY002
    try:
        with torch.random.fork_rng(devices=[]):
            yield
    finally:
        random.setstate(python_state)
        np.random.set_state(numpy_state)  # noqa: NPY002
