"""Train a vessel's policy on one backend, and score it beside the baselines on two."""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from dataclasses import asdict, replace
from typing import Any, NamedTuple

import numpy as np

from floe_env.control.backends import scored_backends
from floe_env.control.crossing import pilots
from floe_env.control.crossing.results import CrossingReport, Scores
from floe_env.control.crossing.scoring import Crossings, Trial
from floe_env.control.policy import Policy
from floe_env.envs.options import read_settings
from floe_env.errors import FloeError
from floe_env.files.atomic import PathArg
from floe_env.files.scenarios import ScenarioDraft, ScenarioSource
from floe_env.physics.backends import Backend
from floe_env.physics.plane.scenario import Scenario2D
from floe_env.report import json_ready
from floe_env.runtime import limits
from floe_env.runtime.progress import progress_bar
from floe_env.tasks.crossing.settings import CrossingSettings, ice_concentration, with_defaults
from floe_env.tasks.crossing.task import Crossing

CONCENTRATIONS = (0.3, 0.5)
MOST_CONCENTRATIONS = 8
# Each baseline that is slowed: its pilot, the pace to try first, and how its time follows that.
_SLOWED = {"slowed": (pilots.straight, 0.8, 0.5), "planner": (pilots.planner, 0.75, 0.75)}


class Pack(NamedTuple):
    """The task at one concentration, with the backend to train on and then the other."""

    scenario: Scenario2D
    settings: CrossingSettings
    backends: dict[str, Backend]
    note: str


def cross(
    source: ScenarioSource,
    settings: CrossingSettings,
    concentration: float | Sequence[float] | None,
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
) -> CrossingReport:
    """``control`` for the crossing."""
    if source is None:
        source = policy.scenario_settings if policy else getattr(backend, "scenario", None)
    if concentration is None and policy is not None and source is policy.scenario_settings:
        concentration = policy.training.get("concentrations")
    elif concentration is None and policy is None:
        concentration = settings.concentration
    stated = with_defaults(ScenarioDraft.of(source).values)
    packs = [
        make_pack(source, replace(settings, concentration=each), backend, checkpoint)
        for each in _concentrations(concentration, stated)
    ]
    size = runs * max(pack.scenario.n_floes for pack in packs) * 1024
    limits.check_size("Scoring", size, "Use fewer runs or floes.")

    if policy is None:
        report = _train(algorithm, packs, stated, steps, seed, progress)
    else:
        report = CrossingReport(policy=policy, seed=seed)
    report.note = packs[0].note
    if out is not None:
        report.out = report.policy.save(out)
    total = (2 + len(_SLOWED)) * sum(len(pack.backends) for pack in packs)
    with progress_bar("Scoring", total, progress) as show:
        done = iter(range(1, total + 1))
        for pack in packs:
            share = round(ice_concentration(pack.scenario), 4)
            report.scenarios[share] = pack.scenario
            report.scores[share] = score(report.policy, pack, runs, seed, lambda: show(next(done)))
    return report


def make_pack(
    source: ScenarioSource,
    settings: CrossingSettings,
    backend: str | Backend,
    checkpoint: PathArg | None = None,
) -> Pack:
    scenario, task = read_settings(source, "crossing", 2, asdict(settings))
    backends, note = scored_backends(backend, scenario, checkpoint)
    # This refuses a pack that does not suit the task, before any training.
    task.attach(scenario, next(iter(backends.values())))
    assert isinstance(scenario, Scenario2D)
    return Pack(scenario, settings, backends, note)


def score(
    policy: Policy,
    pack: Pack,
    runs: int,
    seed: int,
    on_progress: Callable[[], None] = lambda: None,
    baselines: Sequence[str] = ("straight", *_SLOWED),
) -> Scores:
    """The policy and the baselines on each backend, from the same starts."""
    scores: Scores = {}
    earlier: dict[str, Crossings] = {}
    for name, backend in pack.backends.items():
        trial = Trial(pack.scenario, Crossing(**asdict(pack.settings)), backend, runs, seed)
        found = scores[name] = {"policy": trial.run(policy.act_on)}
        seconds = float(found["policy"].time.mean())
        on_progress()
        for baseline in baselines:
            if baseline == "straight":
                found[baseline] = trial.run(pilots.straight(1.0), 1.0)
            else:
                pilot, pace, power = _SLOWED[baseline]
                if before := earlier.get(baseline):
                    # The first backend's answer spares the second most of the search.
                    guess = (before.pace or pace) * (before.time.mean() / seconds) ** (1 / power)
                    pace = min(float(guess), 1.0) if np.isfinite(guess) else pace
                found[baseline] = trial.timed(pilot, seconds, pace, power)
            on_progress()
        earlier = found
    return scores


def _concentrations(given: Any, stated: dict[str, Any]) -> list[float | None]:
    if given is None:
        is_settled = np.ndim(stated.get("radius", 0)) or {"n_floes", "width"} <= stated.keys()
        return [None] if is_settled else [*CONCENTRATIONS]
    shares = list(given) if np.ndim(given) == 1 else [given]
    checked = {limits.check_number("concentration", each, allow_zero=True) for each in shares}
    if not 0 < len(checked) <= MOST_CONCENTRATIONS:
        raise FloeError(f"Give 1 to {MOST_CONCENTRATIONS} concentrations, such as 0.3,0.5.")
    return [*sorted(checked)]


def _train(
    algorithm: str, packs: list[Pack], stated: dict[str, Any], steps: int, seed: int, progress: bool
) -> CrossingReport:
    from floe_env.control.crossing.training import train_pilot
    from floe_env.control.training import actor_layers

    name = next(iter(packs[0].backends))
    options = [
        {"scenario": pack.scenario, "backend": pack.backends[name], "task": "crossing"}
        | asdict(pack.settings)
        for pack in packs
    ]
    began, began_cpu = time.perf_counter(), time.process_time()
    with progress_bar(f"Training {algorithm.upper()} on {name}", steps, progress) as show:
        model, env = train_pilot(algorithm, options, steps=steps, seed=seed, on_progress=show)
    training: dict[str, Any] = {"backend": name, "steps": env.steps, "seed": int(seed)}
    if packs[0].settings.concentration is not None:
        training["concentrations"] = [pack.settings.concentration for pack in packs]
    policy = Policy(
        algorithm=algorithm,
        layers=actor_layers(model),
        task=packs[0].settings,
        scenario_settings=json_ready(stated),
        training=training,
    )
    return CrossingReport(
        policy=policy,
        seed=seed,
        curve=env.curve,
        training_seconds=time.perf_counter() - began,
        training_cpu_seconds=time.process_time() - began_cpu,
    )
