"""Train a policy on one backend and score it on others: the call behind ``floe control``."""

from __future__ import annotations

import pkgutil
import time
from collections.abc import Callable, Collection, Sequence
from dataclasses import asdict, replace
from typing import Any, NamedTuple

from floe_env.control.playing import Trial, check_fit
from floe_env.control.policy import Policy, check_policy_path
from floe_env.control.report import ControlReport, Scores
from floe_env.drawing import check_figure_path
from floe_env.envs.options import completed_scenario
from floe_env.errors import FloeError, unknown_name
from floe_env.files.overwriting import sparing_inputs
from floe_env.files.scenarios import ScenarioDraft, ScenarioSource
from floe_env.physics.backends import (
    Backend,
    backend_name,
    chosen_backend,
    make_backend,
    scenario_of,
    traits_of,
)
from floe_env.physics.scenario import BaseScenario
from floe_env.runtime import limits
from floe_env.runtime.atomic import PathArg
from floe_env.runtime.progress import progress_bar
from floe_env.runtime.seeds import check_seed
from floe_env.tasks.protocol import Task
from floe_env.tasks.shipped import TaskSettings, settings_class

DEFAULT_STEPS = {
    "ppo": {"calm": 300_000, "crossing": 2_000_000},
    "sac": {"calm": 100_000, "crossing": 300_000},
}
_REPORTS = {
    "calm": "floe_env.control.report:ControlReport",
    "crossing": "floe_env.control.crossing_report:CrossingReport",
}
_BYTES_PER_FLOE = 1024


class Case(NamedTuple):
    """One variant of a task, with the backend to train on and then the other to score on.

    ``note`` says why there is no other, if there is none.
    """

    scenario: BaseScenario
    task: TaskSettings
    backends: dict[str, Backend]
    note: str


@sparing_inputs
def control(
    scenario: ScenarioSource = None,
    *,
    task: str | Task | None = None,
    concentration: float | Sequence[float] | None = None,
    algorithm: str = "ppo",
    backend: str | Backend | None = None,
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
) -> ControlReport:
    """Train on ``backend``, then score there and on the DEM, beside the task's baselines.

    A policy that is trained on the DEM is scored on ``checkpoint`` too, or else on the shipped CN
    where that covers the scenario. All controllers meet the same ``runs`` starts, which training
    never sees.

    Args:
        task: "calm" (the default) or "crossing"; or a ``Calm`` or ``Crossing``, for its settings.
        concentration: Of the packs to cross, one or several: 0.3 and 0.5 if left out. One policy
            trains on all of them at once, and is scored on each.
        algorithm: "ppo" or "sac", from Stable-Baselines3.
        backend: Left out, it is the model of ``checkpoint``, or else "cn".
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
    steps = DEFAULT_STEPS[algorithm][settings.name] if steps is None else steps
    steps = limits.check_count("steps", steps, limits.MAX_STEPS)
    runs = limits.check_count("runs", runs, limits.MAX_RUNS)
    seed = check_seed(seed)
    if out is not None:
        check_policy_path(out)
    if plot is not None:
        check_figure_path(plot)

    if concentration is None and policy is None:
        concentration = getattr(settings, "concentration", None)
    if scenario is None and policy is not None:
        scenario = policy.scenario_settings
        if concentration is None:
            concentration = policy.training.get("concentrations")
    elif scenario is None:
        scenario = getattr(backend, "scenario", None)
    stated, backend = ScenarioDraft.of(scenario).values, chosen_backend(backend, checkpoint, "cn")
    variants = settings.cases(concentration, stated)
    cases = [make_case(scenario, variant, backend, checkpoint) for variant in variants]
    size = runs * max(case.scenario.n_floes for case in cases) * _BYTES_PER_FLOE
    limits.check_size("Scoring", size, "Use fewer runs or floes.")

    if policy is None:
        policy, record = _train(algorithm, cases, stated, steps, seed, progress)
    else:
        check_fit(policy, cases[0].scenario)
        record = {}
    saved = None if out is None else policy.save(out)
    total = sum(len(c.backends) * (1 + len(c.task.baselines(c.scenario))) for c in cases)
    with progress_bar("Scoring", total, progress) as show:
        done = iter(range(1, total + 1))
        scored = [
            (case.scenario, score(policy, case, runs, seed, lambda: show(next(done))))
            for case in cases
        ]
    kind: type[ControlReport] = pkgutil.resolve_name(_REPORTS[settings.name])
    report = kind.of(scored, policy=policy, seed=seed, out=saved, note=cases[0].note, **record)
    if plot is not None:
        report.plot(plot)
    return report


def make_case(
    source: ScenarioSource,
    task: TaskSettings,
    backend: str | Backend,
    checkpoint: PathArg | None = None,
) -> Case:
    scenario = completed_scenario(source, own := task.task())
    limits.check_count("n_floes, for control,", scenario.n_floes, task.most_floes)
    backends, note = _scored_backends(backend, scenario, checkpoint)
    first = next(iter(backends.values()))
    scenario = scenario_of(first, scenario)
    # This refuses a pack that does not suit the task, before any training.
    own.attach(scenario, first)
    return Case(scenario, task.for_learning(scenario), backends, note)


def score(
    policy: Policy,
    case: Case,
    runs: int,
    seed: int,
    on_progress: Callable[[], None] = lambda: None,
    only: Collection[str] | None = None,
) -> Scores:
    """The policy and the baselines, or ``only`` some, on each backend from the same starts."""
    scores: Scores = {}
    for name, backend in case.backends.items():
        earlier = next(iter(scores.values()), {})
        trial = Trial(case.scenario, case.task, backend, runs, seed)
        found = scores[name] = {"policy": trial.run(policy.act_on)}
        on_progress()
        for key, baseline in case.task.baselines(case.scenario).items():
            if only is None or key in only:
                found[key] = trial.beside(found["policy"], baseline, earlier.get(key))
                on_progress()
    return scores


def _train(
    algorithm: str, cases: list[Case], stated: dict[str, Any], steps: int, seed: int, progress: bool
) -> tuple[Policy, dict[str, Any]]:
    """The policy, and the fields of the report that tell of its training."""
    from floe_env.control.training import actor_layers, train_actor

    scenario, task, backends, _ = cases[0]
    name, features = next(iter(backends)), task.features(scenario)
    options = [
        {"scenario": c.scenario, "backend": c.backends[name]} | asdict(c.task) for c in cases
    ]
    began, began_cpu = time.perf_counter(), time.process_time()
    with progress_bar(f"Training {algorithm.upper()} on {name}", steps, progress) as show:
        model, env = train_actor(
            algorithm, task.name, options, features, steps=steps, seed=seed, on_progress=show
        )
    training: dict[str, Any] = {"backend": name, "steps": env.steps, "seed": int(seed)}
    if options[0].get("concentration") is not None:
        training["concentrations"] = [each["concentration"] for each in options]
    policy = Policy(
        algorithm=algorithm,
        layers=actor_layers(model),
        task=task,
        scenario_settings=task.stored_scenario(stated, scenario),
        training=training,
    )
    return policy, {
        "curve": env.curve,
        "training_seconds": time.perf_counter() - began,
        "training_cpu_seconds": time.process_time() - began_cpu,
    }


def _settings(task: str | Task, given: dict[str, Any]) -> TaskSettings:
    settings = settings_class(task)() if isinstance(task, str) else getattr(task, "settings", None)
    if not isinstance(settings, TaskSettings) or type(task) not in (str, type(settings.task())):
        raise FloeError(
            "control has baselines and policy files for 'calm' and 'crossing' only. Train on "
            "your own task with Stable-Baselines3 and floe_env.envs.FloeVecEnv(task=...)."
        )
    if foreign := given.keys() - set(settings.keywords()):
        raise FloeError(f"The task {settings.name!r} has no {min(foreign)}. Leave it out.")
    return replace(settings, **given)


def _scored_backends(
    backend: str | Backend, scenario: BaseScenario, checkpoint: PathArg | None
) -> tuple[dict[str, Backend], str]:
    """The backend to train on, then the other one to score on, or the reason that there is none."""
    if backend == "dem" and checkpoint is not None:
        dem, learned = make_backend("dem", scenario), make_backend("learned", scenario, checkpoint)
        if scenario_of(learned, scenario).settings() != scenario.settings():
            raise FloeError(
                "This checkpoint brings its own time step or geometry, so it would not run the "
                "DEM's scenario. Give those settings in the scenario, or train on the backend 'cn'."
            )
        return {"dem": dem, "learned": learned}, ""
    first = make_backend(backend, scenario, checkpoint)
    name = backend_name(backend)
    if traits_of(first).unlike_dem:
        return {name: first}, "Not scored on dem, which does not have this checkpoint's law."
    other = "cn" if name == "dem" else "dem"
    try:
        return {name: first, other: make_backend(other, scenario_of(first, scenario))}, ""
    except FloeError as error:
        return {name: first}, f"Not scored on {other}: {error}"
