"""A trained policy: a small network with the task it was trained for, in a safetensors file."""

from __future__ import annotations

import json
import os
from collections.abc import Callable
from dataclasses import asdict, dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from safetensors import SafetensorError, safe_open
from safetensors.numpy import save

from floe_env.envs.options import completed_scenario
from floe_env.errors import FloeError
from floe_env.files.scenarios import ScenarioSource
from floe_env.physics.scenario import BaseScenario
from floe_env.runtime import limits
from floe_env.runtime.atomic import PathArg, atomic_path, check_writable, user_path
from floe_env.tasks.shipped import Features, TaskSettings, settings_class

Weights = NDArray[np.float32]

# Version 2 names its task. A policy that calms needs no more than version 1, and is written in it.
FORMAT_VERSION = 2
_FIRST_TASK = "calm"
_SHIPPED = {"crossing": Path(__file__).with_name("crossing.safetensors")}
_METADATA_KEY = "floe_policy"
_ENDING = ".safetensors"
# The hidden and the output function of each algorithm's actor in Stable-Baselines3.
_FUNCTIONS: dict[str, tuple[Callable[..., Weights], Callable[..., Weights]]] = {
    "ppo": (np.tanh, lambda x: np.clip(x, -1.0, 1.0)),
    "sac": (lambda x: np.maximum(x, 0.0), np.tanh),
}


@dataclass(frozen=True, eq=False, kw_only=True)
class Policy:
    """The deterministic action of a trained actor, evaluated in NumPy.

    Attributes:
        algorithm: "ppo" or "sac".
        layers: A (weight, bias) pair for each linear layer.
        task: The environment's task settings in training.
        scenario_settings: Its scenario settings, but for those that the task works out.
        training: The backend, the number of steps and the seed.
    """

    algorithm: str
    layers: tuple[tuple[Weights, Weights], ...]
    task: TaskSettings
    scenario_settings: dict[str, Any]
    training: dict[str, Any]

    @property
    def task_name(self) -> str:
        return self.task.name

    @cached_property
    def scenario(self) -> BaseScenario:
        return self.scenario_from(self.scenario_settings)

    def scenario_from(self, source: ScenarioSource) -> BaseScenario:
        """The scenario that this policy's task makes of ``source``."""
        return completed_scenario(source, self.task.task())

    @property
    def env_options(self) -> dict[str, Any]:
        """The keywords that make the environment of its training, on any backend."""
        if self.task_name == _FIRST_TASK:
            return {"scenario": self.scenario, **asdict(self.task)}
        return {"scenario": self.scenario_settings, "task": self.task_name, **asdict(self.task)}

    @cached_property
    def _features(self) -> Features:
        return self.features_in(self.scenario)

    def features_in(self, scenario: BaseScenario) -> Features:
        return self.task.features(scenario)

    def fits(self, scenario: BaseScenario) -> bool:
        """Whether the network has the inputs and outputs that its task has in ``scenario``."""
        needed = self.features_in(scenario).size, self.task.n_actions(scenario)
        return (self.n_inputs, self.n_actions) == needed

    @property
    def n_inputs(self) -> int:
        return self.layers[0][0].shape[1]

    @property
    def n_actions(self) -> int:
        return self.layers[-1][0].shape[0]

    def __call__(self, observation: ArrayLike, previous: ArrayLike | None = None) -> Weights:
        """The action for one observation, or for each of a batch.

        A policy that sees positions only needs the ``previous`` observation too. At the start of
        an episode, give the first one twice.
        """
        if previous is None and self._features.estimates_velocity:
            raise FloeError(
                "This policy sees positions only. Call it with the observation and the previous "
                "one, or with the first of an episode twice."
            )
        now = np.asarray(observation, dtype=np.float32)
        before = now if previous is None else np.asarray(previous, dtype=np.float32)
        if now.shape[-1:] != (self._features.observed,) or before.shape != now.shape:
            raise FloeError(
                f"This policy takes observations of {self._features.observed} values, not of shape "
                f"{now.shape}, with the previous one alike. Make the environment with "
                "**policy.env_options."
            )
        return self.act_on(self._features.of(now, before))

    def act_on(self, features: Weights) -> Weights:
        """The network itself, whose inputs hold velocities even where observations do not."""
        values = features
        hidden, output = _FUNCTIONS[self.algorithm]
        for depth, (weight, bias) in enumerate(self.layers, start=1):
            # Unlike BLAS, einsum rounds the same whatever the batch size and the thread count.
            values = np.einsum("...i,oi->...o", values, weight) + bias
            values = output(values) if depth == len(self.layers) else hidden(values)
        return values

    def save(self, path: PathArg) -> Path:
        target = check_policy_path(path)
        tensors: dict[str, Weights] = {}
        for depth, (weight, bias) in enumerate(self.layers):
            tensors |= {f"{depth}.weight": weight, f"{depth}.bias": bias}
        named = {"version": FORMAT_VERSION, "task_name": self.task_name}
        header = ({"version": 1} if self.task_name == _FIRST_TASK else named) | {
            "algorithm": self.algorithm,
            "task": asdict(self.task),
            "scenario": self.scenario_settings,
            "training": self.training,
        }
        with atomic_path(target) as scratch:
            scratch.write_bytes(save(tensors, {_METADATA_KEY: json.dumps(header)}))
        return target

    @classmethod
    def load(cls, path: PathArg) -> Policy:
        """Read a saved policy. Nothing in the file is unpickled or run.

        Where no file has that name, "crossing" is the shipped policy.
        """
        source = user_path(path)
        if not source.is_file():
            source = _SHIPPED.get(os.fspath(path), source)
        if not source.is_file():
            raise FloeError(
                f"There is no policy at {source}. `floe control --out` saves one, and the name "
                "'crossing' finds the shipped one."
            )
        limits.check_size(
            str(source), source.stat().st_size, "It is not a policy.", limits.MAX_TABLE_BYTES
        )
        try:
            with safe_open(source, framework="numpy") as file:
                header = json.loads((file.metadata() or {})[_METADATA_KEY])
                _check_version(source, header["version"])
                name = header["task_name"] if header["version"] > 1 else _FIRST_TASK
                layers = tuple(
                    (file.get_tensor(f"{depth}.weight"), file.get_tensor(f"{depth}.bias"))
                    for depth in range(len(file.keys()) // 2)
                )
            policy = cls(
                algorithm=header["algorithm"],
                layers=layers,
                task=settings_class(name)(**header["task"]),
                scenario_settings=dict(header["scenario"]),
                training=dict(header["training"]),
            )
            if policy._is_valid():
                return policy
        except FloeError:
            raise
        except (SafetensorError, OSError, LookupError, TypeError, ValueError, RecursionError):
            pass
        raise FloeError(
            f"{source} is not a policy, or is damaged. Give a file from `floe control --out`."
        )

    def _is_valid(self) -> bool:
        width = self.n_inputs
        for weight, bias in self.layers:
            finite = np.isfinite(weight).all() and np.isfinite(bias).all()
            if not finite or bias.ndim != 1 or weight.shape != (len(bias), width):
                return False
            width = len(bias)
        return self.algorithm in _FUNCTIONS and self.fits(self.scenario)


def check_policy_path(path: PathArg) -> Path:
    if Path(path).suffix.lower() != _ENDING:
        raise FloeError(f"A policy is not a pickle or a zip. End the name {path} in {_ENDING}.")
    return check_writable(path)


def _check_version(source: Path, version: int) -> None:
    if version > FORMAT_VERSION:
        raise FloeError(
            f"{source} is a policy of format {version}, and this floe-env reads up to "
            f"{FORMAT_VERSION}. Upgrade floe-env."
        )
