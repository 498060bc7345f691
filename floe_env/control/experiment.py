"""Train a policy on one backend and score it on others: the call behind ``floe control``."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import fields, replace
from typing import TYPE_CHECKING, Any

from floe_env.control.calming import calm
from floe_env.control.policy import Policy, check_policy_path
from floe_env.control.results import ControlReport
from floe_env.errors import FloeError, unknown_name
from floe_env.files.atomic import PathArg
from floe_env.files.scenarios import ScenarioSource
from floe_env.physics.backends import Backend
from floe_env.runtime import limits
from floe_env.runtime.overwriting import sparing_inputs
from floe_env.tasks.calm.settings import CalmSettings
from floe_env.tasks.names import TASKS, Settings, name_of, named_task
from floe_env.tasks.protocol import Task

if TYPE_CHECKING:
    from floe_env.control.crossing.results import CrossingReport

DEFAULT_STEPS = {
    "ppo": {"calm": 300_000, "crossing": 2_000_000},
    "sac": {"calm": 100_000, "crossing": 300_000},
}


@sparing_inputs
def control(
    scenario: ScenarioSource = None,
    *,
    task: str | Task | None = None,
    concentration: float | Sequence[float] | None = None,
    algorithm: str = "ppo",
    backend: str | Backend = "cn",
    checkpoint: PathArg | None = None,
    steps: int | None = None,
    runs: int = 128,
    actuated: Sequence[int] | None = None,
    observe: str | None = None,
    observation_noise: float | None = None,
    substeps: int | None = None,
    max_acceleration: float | None = None,
    policy: Policy | PathArg | None = None,
    seed: int = 0,
    out: PathArg | None = None,
    plot: PathArg | None = None,
    progress: bool = False,
) -> ControlReport | CrossingReport:
    """Train on ``backend``, then score there and on the DEM, beside the task's baselines.

    A policy that is trained on the DEM is scored on ``checkpoint`` too, or else on the shipped CN
    where that covers the scenario. All controllers meet the same ``runs`` starts, which training
    never sees.

    Args:
        task: "calm" (the default) or "crossing"; or a ``Calm`` or ``Crossing``, for its settings.
        concentration: Of the packs to cross, one or several: 0.3 and 0.5 if left out. One policy
            trains on all of them at once, and is scored on each.
        algorithm: "ppo" or "sac", from Stable-Baselines3.
        steps: Environment steps of training. ``DEFAULT_STEPS`` has them if left out.
        actuated, observe, observation_noise, substeps, max_acceleration: The task, as in
            ``Calm`` and ``Crossing``. Where calming's default push is far too strong,
            ``max_acceleration`` defaults to the one that stops the fastest floe in 50 steps.
        policy: A saved policy, or "crossing" for the shipped one, to score in place of training.
            It brings its task, and its scenario unless one is given.
        out: A ``.safetensors`` file for the policy.
        plot: A picture of the scores and the learning curve.
    """
    algorithm = str(algorithm).lower()
    if algorithm not in DEFAULT_STEPS:
        raise unknown_name("algorithm", algorithm, DEFAULT_STEPS)
    asked = {
        "actuated": actuated,
        "observe": observe,
        "observation_noise": observation_noise,
        "substeps": substeps,
        "max_acceleration": max_acceleration,
    }
    task_settings = {name: value for name, value in asked.items() if value is not None}
    if policy is not None:
        if task_settings or steps is not None:
            raise FloeError(
                "A saved policy is scored on its own task, without training. Leave out "
                f"{', '.join(task_settings) or 'steps'}."
            )
        policy = policy if isinstance(policy, Policy) else Policy.load(policy)
        if task not in (None, policy.task_name):
            raise FloeError(f"This policy brings its task, {policy.task_name!r}. Leave out task.")
    settings = policy.task if policy else _settings("calm" if task is None else task, task_settings)
    steps = DEFAULT_STEPS[algorithm][name_of(settings)] if steps is None else steps
    if out is not None:
        check_policy_path(out)
    if plot is not None:
        from floe_env.drawing.figures import check_figure_path

        check_figure_path(plot)

    shared: dict[str, Any] = {
        "algorithm": algorithm,
        "backend": backend,
        "checkpoint": checkpoint,
        "steps": limits.check_count("steps", steps, limits.MAX_STEPS),
        "runs": limits.check_count("runs", runs, limits.MAX_RUNS),
        "policy": policy,
        "seed": limits.check_count("seed", seed, 2**63 - 1, least=0),
        "out": out,
        "progress": progress,
    }
    report: ControlReport | CrossingReport
    if not isinstance(settings, CalmSettings):
        from floe_env.control.crossing.experiment import cross

        report = cross(scenario, settings, concentration, **shared)
    elif concentration is None:
        report = calm(scenario, settings, **shared)
    else:
        raise FloeError("concentration is for the task 'crossing'. Name that, or leave it out.")
    if plot is not None:
        report.plot(plot)
    return report


def _settings(task: str | Task, given: dict[str, Any]) -> Settings:
    if isinstance(task, str):
        settings = named_task(task).settings()
    elif any(type(task) is named.make for named in TASKS.values()):
        settings = vars(task)["settings"]
    else:
        raise FloeError(
            "control has baselines and policy files for 'calm' and 'crossing' only. Train on "
            "your own task with Stable-Baselines3 and floe_env.envs.FloeVecEnv(task=...)."
        )
    if foreign := given.keys() - {field.name for field in fields(settings)}:
        raise FloeError(f"The task {name_of(settings)!r} has no {min(foreign)}. Leave it out.")
    return replace(settings, **given)
