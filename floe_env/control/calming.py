"""Train a policy to calm the pack on one backend, and score it beside braking on two."""

from __future__ import annotations

import time
from typing import cast

from floe_env.control.backends import scored_backends
from floe_env.control.controllers import Controller, brake, do_nothing
from floe_env.control.playing import check_fit, episode_rewards
from floe_env.control.policy import Policy
from floe_env.control.results import ControlReport
from floe_env.errors import FloeError
from floe_env.files.atomic import PathArg
from floe_env.files.scenarios import ScenarioSource, load_scenario
from floe_env.physics.backends import Backend, scenario_of
from floe_env.physics.scenario import BaseScenario
from floe_env.physics.simulation import random_starts
from floe_env.runtime import limits
from floe_env.runtime.progress import progress_bar
from floe_env.tasks.calm.settings import CalmSettings

# The networks see every floe at once, and their buffers grow with the pack.
MAX_CONTROLLED_FLOES = 1000


def calm(
    scenario: ScenarioSource,
    settings: CalmSettings,
    *,
    algorithm: str,
    backend: str | Backend,
    checkpoint: PathArg | None,
    steps: int,
    runs: int,
    policy: Policy | None,
    seed: int,
    out: PathArg | None,
    progress: bool,
) -> ControlReport:
    """``control`` for calming."""
    if policy is not None and scenario is None:
        scenario = policy.scenario
    physics = load_scenario(scenario)
    limits.check_count("n_floes, for control,", physics.n_floes, MAX_CONTROLLED_FLOES)
    backends, note = scored_backends(backend, physics, checkpoint)
    name, first = next(iter(backends.items()))
    physics = scenario_of(first, physics)
    starts = random_starts(physics, runs, seed)

    if policy is not None:
        check_fit(policy, physics)
        report = ControlReport(policy=policy, rewards={}, seed=seed)
    else:
        task = _task(physics, settings)
        report = _train(algorithm, name, first, physics, task, steps, seed, progress)
    report.note = note
    if out is not None:
        report.out = report.policy.save(out)

    task = cast(CalmSettings, report.policy.task)
    controllers: dict[str, Controller] = {
        "policy": report.policy.act_on,
        "brake": brake(physics, task),
        "nothing": do_nothing(physics, task),
    }
    with progress_bar("Scoring", len(backends), progress) as show:
        for name, scored in backends.items():
            report.rewards[name] = {
                label: episode_rewards(controller, scored, physics, task, starts, seed)
                for label, controller in controllers.items()
            }
            show(len(report.rewards))
    return report


def _task(scenario: BaseScenario, task: CalmSettings) -> CalmSettings:
    task.pushed_entries(scenario)
    if task.max_acceleration == 0:
        raise FloeError("With max_acceleration = 0 there is nothing to control. Raise it.")
    return task.for_learning(scenario)


def _train(
    algorithm: str,
    name: str,
    backend: Backend,
    scenario: BaseScenario,
    task: CalmSettings,
    steps: int,
    seed: int,
    progress: bool,
) -> ControlReport:
    from floe_env.control.training import actor_layers, train_actor

    began = time.perf_counter()
    with progress_bar(f"Training {algorithm.upper()} on {name}", steps, progress) as show:
        model, env = train_actor(
            algorithm, backend, scenario, task, steps=steps, seed=seed, on_progress=show
        )
    policy = Policy(
        algorithm=algorithm,
        layers=actor_layers(model),
        task=task,
        scenario_settings=scenario.settings(),
        training={"backend": name, "steps": env.steps, "seed": int(seed)},
    )
    seconds = time.perf_counter() - began
    return ControlReport(
        policy=policy, rewards={}, seed=seed, curve=env.curve, training_seconds=seconds
    )
