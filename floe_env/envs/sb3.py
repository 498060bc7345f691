"""The native batch as a Stable-Baselines3 ``VecEnv``, which Gymnasium's vector API is not."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import compress
from typing import Any

import gymnasium as gym
import numpy as np
from stable_baselines3.common.vec_env.base_vec_env import VecEnv, VecEnvIndices, VecEnvStepReturn

from floe_env.envs.episodes import info_of
from floe_env.envs.snapshots import Snapshot
from floe_env.envs.vector import FloeVectorEnv
from floe_env.errors import FloeError
from floe_env.files.scenarios import ScenarioSource


class FloeVecEnv(VecEnv):
    """What ``DummyVecEnv`` gives over single environments, from one backend call a step.

    The arguments are those of ``FloeVectorEnv``, which is ``self.batch``.
    """

    def __init__(self, scenario: ScenarioSource = None, num_envs: int = 1, **options: Any) -> None:
        if "autoreset_mode" in options:
            raise FloeError("A VecEnv always resets in the same step. Leave autoreset_mode out.")
        self.batch = batch = FloeVectorEnv(num_envs, scenario, autoreset_mode="SameStep", **options)
        super().__init__(batch.num_envs, batch.single_observation_space, batch.single_action_space)
        self.metadata["render_fps"] = batch.metadata["render_fps"]
        self._has_begun = False

    def reset(self) -> np.ndarray:
        if not any(self._options):
            observations, info = self.batch.reset(seed=self._seeds)
            self.reset_infos = [info_of(run, info) for run in range(self.num_envs)]
        else:
            # Each run may have options of its own. A reset of one needs the batch to exist.
            self.batch.reset(seed=self._seeds)
            for run, options in enumerate(self._options):
                own = {**options, "reset_mask": np.arange(self.num_envs) == run}
                observations, info = self.batch.reset(seed=self._seeds, options=own)
                self.reset_infos[run] = info_of(run, info)
        self._reset_seeds()
        self._reset_options()
        self._has_begun = True
        return observations

    def step_async(self, actions: np.ndarray) -> None:
        self._actions = actions

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, terminated, truncated, info = self.batch.step(self._actions)
        ended, cuts = terminated | truncated, (truncated & ~terminated).tolist()
        infos: list[dict[str, Any]] = [{"TimeLimit.truncated": cut} for cut in cuts]
        last_seen, last_told = (info.pop(key, None) for key in ("final_obs", "final_info"))
        for key in [key for key in info if f"_{key}" in info]:
            if isinstance(told := info[key], dict):
                values = [info_of(run, told) for run in range(self.num_envs)]
            else:
                values = told.tolist()
            for each, value in compress(zip(infos, values, strict=True), info[f"_{key}"].tolist()):
                each[key] = value
        for run in np.flatnonzero(ended):
            self.reset_infos[run] = {key: infos[run].pop(key) for key in info if key in infos[run]}
            infos[run] |= info_of(run, last_told) | {"terminal_observation": last_seen[run]}
        return observations, rewards.astype(np.float32), ended, infos

    def snapshot(self) -> Snapshot:
        return self.batch.snapshot()

    def restore(self, snapshot: Snapshot) -> None:
        self.batch.restore(snapshot)
        self._has_begun = True

    def close(self) -> None:
        self.batch.close()

    def get_images(self) -> Sequence[np.ndarray | None]:
        return self.batch.render() or [None] * self.num_envs

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        runs = self._get_indices(indices)
        if attr_name == "state":
            return [self.batch.state.select((run, ...)) for run in runs]
        owner = self if attr_name in ("observation_space", "action_space") else self.batch
        return [getattr(owner, attr_name) for _ in runs]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        self._require_all(indices)
        setattr(self.batch, attr_name, value)

    def env_method(
        self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any
    ) -> list[Any]:
        """What the method of a single environment gives, for each run in ``indices``.

        ``step`` and what changes the whole batch take no ``indices``.
        """
        runs = list(self._get_indices(indices))
        if method_name == "reset":
            return [self._reset_one(run, *args, **kwargs) for run in runs]
        if method_name == "render":
            pictures = self.get_images()
            return [pictures[run] for run in runs]
        if method_name == "get_wrapper_attr":
            return self.get_attr(*args, *kwargs.values(), runs)  # type: ignore[call-arg]
        if method_name == "has_wrapper_attr":
            return [hasattr(self.batch, *args, *kwargs.values()) for _ in runs]
        self._require_all(indices)
        if method_name == "step":
            outcomes = self._step_all_alike(*args, **kwargs)
            return [outcomes[run] for run in runs]
        if method_name == "set_wrapper_attr":
            return [self._set_wrapper_attr(*args, **kwargs)] * len(runs)
        return [getattr(self.batch, method_name)(*args, **kwargs)] * len(runs)

    def env_is_wrapped(
        self, wrapper_class: type[gym.Wrapper], indices: VecEnvIndices = None
    ) -> list[bool]:
        return [False for _ in self._get_indices(indices)]

    def _reset_one(
        self, run: int, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        if not self._has_begun:
            self.reset()
        only = np.zeros(self.num_envs, dtype=bool)
        only[run] = True
        own = {**(options or {}), "reset_mask": only}
        observations, info = self.batch.reset(seed=[seed] * self.num_envs, options=own)
        return observations[run], info_of(run, info)

    def _step_all_alike(self, action: np.ndarray) -> list[tuple[Any, ...]]:
        self.step_async(np.stack([action] * self.num_envs))
        observations, rewards, ended, infos = self.step_wait()
        seen = np.asarray(observations)
        cuts = [info.pop("TimeLimit.truncated") for info in infos]
        last = [info.pop("terminal_observation", seen[run]) for run, info in enumerate(infos)]
        terminated = (ended & ~np.array(cuts)).tolist()
        return list(zip(last, rewards.tolist(), terminated, cuts, infos, strict=True))

    def _set_wrapper_attr(self, name: str, value: Any, *, force: bool = True) -> bool:
        if is_set := force or hasattr(self.batch, name):
            self.set_attr(name, value)
        return is_set

    def _require_all(self, indices: VecEnvIndices) -> None:
        if sorted(self._get_indices(indices)) != list(range(self.num_envs)):
            raise FloeError("The runs of a native batch share one object. Leave indices out.")
