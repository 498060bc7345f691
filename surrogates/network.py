"""Trained networks in torch: as a differentiable module, and as a backend."""

from __future__ import annotations

import warnings
from dataclasses import replace

import numpy as np
import torch

from floe_env import limits
from floe_env.errors import FloeError, FloeWarning
from floe_env.files.scenarios import ScenarioSource, load_scenario
from floe_env.scenario import BaseScenario
from floe_env.state import State
from surrogates.checkpoint import Checkpoint, CheckpointSource, load_checkpoint, shipped_checkpoint
from surrogates.models.base import Model, TensorState
from surrogates.models.registry import build_model, model_class
from surrogates.runtime import find_device, one_thread

# Runs go through a network in groups of about this many floes, whose activations fit the cache.
GROUP_FLOES = 320


def load_network(
    checkpoint: CheckpointSource | None = None,
    scenario: ScenarioSource = None,
    *,
    device: str | torch.device = "cpu",
) -> Model:
    """The torch module in a checkpoint, ready to run ``scenario`` on ``device``.

    ``network(TensorState(position, velocity), n_steps)`` advances a batch, and gradients flow to
    the start and to the weights. The default checkpoint is the shipped ``cn``, and the default
    scenario is the one trained on.
    """
    asked = None if scenario is None else load_scenario(scenario)
    if checkpoint is None:
        checkpoint = shipped_checkpoint(1 if asked is None else asked.dimensions)
    checkpoint = load_checkpoint(checkpoint)
    asked = asked or checkpoint.scenario
    checkpoint.check_dimensions(asked)
    covered = model_class(checkpoint.model, asked.dimensions).scenario_for(asked, checkpoint)
    with torch.random.fork_rng(devices=[]):
        network = build_model(checkpoint.model, covered, checkpoint.settings)
    try:
        network.load_state_dict({name: torch.tensor(t) for name, t in checkpoint.tensors.items()})
    except RuntimeError:
        raise FloeError(
            f"The checkpoint's weights do not fit the model {checkpoint.model!r} with its "
            "settings. The file is damaged or the model has changed: train it again."
        ) from None
    return network.to(find_device(device)).eval()


class TorchBackend:
    """Any model as a backend, evaluated on every floe at every step.

    A run that has diverged to NaN or infinity stays so, and costs nothing more.
    """

    def __init__(
        self, scenario: BaseScenario, checkpoint: Checkpoint, device: str | torch.device = "cpu"
    ) -> None:
        self.network = load_network(checkpoint, scenario, device=device)
        self.scenario = self.network.scenario
        self.history = self.network.history
        self.own_contact_law = checkpoint.source == "tracks"
        self._device = find_device(device)
        self._top_speed = checkpoint.trained_range.get("speed", (0.0, np.inf))[1]

    def remember(self, past: State) -> State:
        """The last of ``history`` successive frames (on axis 1), with the others as its memory."""
        present = past.select((slice(None), -1))
        if self.history == 1:
            return present
        earlier = past.velocity[:, :-1] - past.velocity[:, -1:]
        return replace(present, memory=np.moveaxis(earlier, 1, -1))

    def advance(self, state: State, n_steps: int) -> State:
        limits.check_count("n_steps", n_steps, limits.MAX_STEPS, least=0)
        self._warn_if_too_fast(state)
        size = max(1, GROUP_FLOES // self.scenario.n_floes) if self._device.type == "cpu" else 2**31
        with torch.no_grad(), one_thread():
            groups = [
                self._advance_group(state.select(slice(first, first + size)), n_steps)
                for first in range(0, len(state.position), size)
            ]
        fields = {
            name: torch.cat(parts).cpu().numpy()
            for name, parts in zip(TensorState._fields, zip(*groups, strict=True), strict=True)
            if parts[0] is not None
        }
        return replace(state.copy(), **fields)

    def _advance_group(self, group: State, n_steps: int) -> TensorState:
        arrays = (getattr(group, name) for name in TensorState._fields)
        state = TensorState._make(None if a is None else self._tensor(a) for a in arrays)
        # A fresh start takes a step in any case, so that every group returns the same fields.
        lost = not np.isfinite(group.position).reshape(len(group.position), -1).all(axis=1).any()
        return self.network(state, min(n_steps, 1) if lost else n_steps)

    def _tensor(self, values: np.ndarray) -> torch.Tensor:
        return torch.tensor(np.ascontiguousarray(values), dtype=torch.float64, device=self._device)

    def _warn_if_too_fast(self, state: State) -> None:
        if (np.abs(state.velocity) > self._top_speed).any():
            warnings.warn(
                f"A floe is faster than the {self._top_speed:.4g} that this model was trained up "
                "to, so its forecast is an extrapolation. Train with a higher speed.",
                FloeWarning,
                stacklevel=3,
            )
            self._top_speed = np.inf
