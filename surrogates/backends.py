"""The learned backends that ``floe_env`` finds by name. Only those that need torch import it."""

from __future__ import annotations

import pkgutil
from contextlib import suppress
from functools import cache

from floe_env.errors import FloeError
from floe_env.physics.backends import Backend
from floe_env.physics.plane.scenario import Scenario2D
from floe_env.physics.scenario import BaseScenario
from surrogates.checkpoint import (
    LONG_STEP_PATH,
    Checkpoint,
    CheckpointSource,
    load_checkpoint,
    shipped_path,
)
from surrogates.coverage import covered_scenario

_COMPILED = {
    1: "surrogates.engines.line.backend:LineCN",
    2: "surrogates.engines.plane.backend:PlaneCN",
}
_LONG_STEP = {
    "cn-long": "surrogates.engines.long.backend:LongStepCN",
    "cn-collisions": "surrogates.engines.collisions.backend:measured_backend",
}


def cn(scenario: BaseScenario, checkpoint: CheckpointSource | None = None) -> Backend:
    """The compiled contact network, with the shipped weights unless others are given."""
    return _of_family("cn", scenario, shipped_for(scenario) if checkpoint is None else checkpoint)


def shipped_for(scenario: BaseScenario) -> Checkpoint:
    """In 2D, the long-step weights wherever those that follow the DEM's steps do not apply."""
    stepwise = _shipped(shipped_path(scenario.dimensions))
    if not isinstance(scenario, Scenario2D):
        return stepwise
    if scenario.long_step is None:
        with suppress(FloeError):
            covered_scenario(scenario, stepwise)
            return stepwise
    return _shipped(LONG_STEP_PATH)


# A filter makes hundreds of backends in one run.
_shipped = cache(load_checkpoint)


def cn_paper(scenario: BaseScenario, checkpoint: CheckpointSource | None) -> Backend:
    """The published network, or one of its ablations."""
    return _of_family("cn-paper", scenario, checkpoint)


def interaction_network(scenario: BaseScenario, checkpoint: CheckpointSource | None) -> Backend:
    return _of_family("in", scenario, checkpoint)


def gns(scenario: BaseScenario, checkpoint: CheckpointSource | None) -> Backend:
    return _of_family("gns", scenario, checkpoint)


def learned(scenario: BaseScenario, checkpoint: CheckpointSource | None) -> Backend:
    """Whichever model the checkpoint holds, including a user's own."""
    if checkpoint is None:
        raise FloeError("The backend 'learned' needs a checkpoint. Make one with `floe train`.")
    loaded = load_checkpoint(checkpoint)
    if loaded.model in _LONG_STEP:
        return pkgutil.resolve_name(_LONG_STEP[loaded.model])(scenario, loaded)
    if loaded.model == "cn":
        return pkgutil.resolve_name(_COMPILED[loaded.scenario.dimensions])(scenario, loaded)

    from surrogates.network import TorchBackend

    return TorchBackend(scenario, loaded)


def _of_family(name: str, scenario: BaseScenario, checkpoint: CheckpointSource | None) -> Backend:
    if checkpoint is None:
        raise FloeError(
            f"No weights are shipped for {name!r}. Run `floe train --model {name}`, and give "
            f"{name}.safetensors as the checkpoint."
        )
    loaded = load_checkpoint(checkpoint)
    family = "cn-paper" if loaded.model.startswith("cn-paper-") else loaded.model
    family = "cn" if family in _LONG_STEP else family
    if family != name:
        raise FloeError(
            f"The checkpoint holds the model {loaded.model!r}, not {name!r}. "
            "Use the backend 'learned', which runs any checkpoint."
        )
    return learned(scenario, loaded)
