"""The table of models: how each is built, run and shipped. Reading it imports no torch."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache
from typing import Any

from floe_env.errors import FloeError
from floe_env.physics.scenario import BaseScenario
from surrogates.checkpoint import WEIGHTS, Checkpoint, load_checkpoint
from surrogates.coverage import covered_scenario

MEASURED = "cn-collisions"


@dataclass(frozen=True)
class Entry:
    """One model in one number of dimensions.

    Attributes:
        network: Its ``Model`` subclass, as ``"module:Class"``.
        engine: What runs it in compiled code, called with ``(scenario, checkpoint)``. Without
            one, the torch module is the backend, and it can be trained with any stride.
        backend: The backend name that takes its checkpoints, besides ``"learned"``.
        weights: Its shipped checkpoint in ``weights/``.
        long_steps: Whether its steps are longer than a contact.
        settings: Those that make it a variant of its class.
    """

    name: str
    dimensions: int
    network: str
    engine: str | None = None
    backend: str = "cn"
    weights: str | None = None
    long_steps: bool = False
    settings: Mapping[str, Any] = field(default_factory=dict)


def _paper(name: str, backend: str = "cn-paper", **settings: Any) -> Entry:
    network = "surrogates.models.baselines.paper:PaperCN"
    return Entry(name, 1, network, backend=backend, settings=settings)


ENTRIES = (
    Entry(
        "cn",
        1,
        "surrogates.models.cn.line:ContactNetwork",
        "surrogates.engines.line.backend:LineCN",
        weights="cn-1d.safetensors",
    ),
    Entry(
        "cn",
        2,
        "surrogates.models.cn.plane:PlaneContactNetwork",
        "surrogates.engines.plane.backend:PlaneCN",
        weights="cn-2d.safetensors",
    ),
    Entry(
        "cn-long",
        1,
        "surrogates.models.long.line:LongLineNetwork",
        "surrogates.engines.long.line:LongLineCN",
        weights="cn-long-1d.safetensors",
        long_steps=True,
    ),
    Entry(
        "cn-long",
        2,
        "surrogates.models.long.plane:PlaneLongStepNetwork",
        "surrogates.engines.long.plane:LongStepCN",
        weights="cn-long.safetensors",
        long_steps=True,
    ),
    *(
        Entry(
            MEASURED,
            dimensions,
            "surrogates.models.collisions:CollisionNetwork",
            "surrogates.engines.collisions.backend:measured_backend",
            long_steps=True,
        )
        for dimensions in (1, 2)
    ),
    _paper("cn-paper"),
    _paper("in", "in", positions=1, displacement=False, activation="relu"),
    Entry(
        "in",
        2,
        "surrogates.models.baselines.paper:PlaneInteractionNetwork",
        backend="in",
        settings={"activation": "relu"},
    ),
    Entry("gns", 1, "surrogates.models.baselines.gns:ChainGNS", backend="gns"),
    Entry("gns", 2, "surrogates.models.baselines.gns:PlaneGNS", backend="gns"),
    _paper("cn-paper-one-step", positions=1),
    _paper("cn-paper-relu", activation="relu"),
    _paper("cn-paper-silu", activation="silu"),
    _paper("cn-paper-position", predicts="position"),
)
# Those that learn from the DEM.
MODEL_NAMES = tuple(dict.fromkeys(entry.name for entry in ENTRIES if entry.name != MEASURED))


def entry_of(name: str, dimensions: int) -> Entry | None:
    """The model's row. A user's ``"module:Class"`` has none."""
    return next((e for e in ENTRIES if (e.name, e.dimensions) == (name, dimensions)), None)


def shipped_for(scenario: BaseScenario) -> Checkpoint:
    """The weights of ``backend="cn"``.

    They are the long-step ones where ``long_step`` is set, and in a plane also wherever those that
    take the DEM's steps do not cover the scenario.
    """
    if getattr(scenario, "long_step", None) is None:
        stepwise = _shipped(scenario.dimensions, long_steps=False)
        if scenario.dimensions == 1:
            return stepwise
        with suppress(FloeError):
            covered_scenario(scenario, stepwise)
            return stepwise
    return _shipped(scenario.dimensions, long_steps=True)


# A filter makes hundreds of backends in one run.
@cache
def _shipped(dimensions: int, *, long_steps: bool) -> Checkpoint:
    for entry in ENTRIES:
        if entry.weights and (entry.dimensions, entry.long_steps) == (dimensions, long_steps):
            return load_checkpoint(WEIGHTS / entry.weights)
    raise FloeError(f"No such weights are shipped for {dimensions}D. Give a checkpoint.")
