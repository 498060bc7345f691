"""The learned backends that ``floe_env`` finds by name. Only those that need torch import it."""

from __future__ import annotations

import pkgutil
from functools import partial

from floe_env.errors import FloeError
from floe_env.physics.backends import Backend
from floe_env.physics.scenario import BaseScenario
from surrogates.checkpoint import CheckpointSource, load_checkpoint
from surrogates.registry import entry_of, shipped_for


def learned(scenario: BaseScenario, checkpoint: CheckpointSource | None) -> Backend:
    """Whichever model the checkpoint holds, including a user's own."""
    if checkpoint is None:
        raise FloeError("The backend 'learned' needs a checkpoint. Make one with `floe train`.")
    loaded = load_checkpoint(checkpoint)
    entry = entry_of(loaded.model, loaded.scenario.dimensions)
    if entry is not None and entry.engine is not None:
        return pkgutil.resolve_name(entry.engine)(scenario, loaded)

    from surrogates.models.network import TorchBackend

    return TorchBackend(scenario, loaded)


def cn(scenario: BaseScenario, checkpoint: CheckpointSource | None = None) -> Backend:
    """The compiled collision network, with the shipped weights unless others are given."""
    return _named("cn", scenario, shipped_for(scenario) if checkpoint is None else checkpoint)


def _named(name: str, scenario: BaseScenario, checkpoint: CheckpointSource | None) -> Backend:
    if checkpoint is None:
        raise FloeError(
            f"No weights are shipped for {name!r}. Run `floe train --model {name}`, and give "
            f"{name}.safetensors as the checkpoint."
        )
    loaded = load_checkpoint(checkpoint)
    entry = entry_of(loaded.model, loaded.scenario.dimensions)
    if entry is None or entry.backend != name:
        raise FloeError(
            f"The checkpoint holds the model {loaded.model!r}, not {name!r}. "
            "Leave the backend out, or use 'learned', which runs any checkpoint. To compare the "
            f"two in `floe eval`, give both {name!r} and 'learned' as backends."
        )
    return learned(scenario, loaded)


cn_paper = partial(_named, "cn-paper")
interaction_network = partial(_named, "in")
gns = partial(_named, "gns")
