"""Trained networks in torch: as a differentiable module, and as a backend."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import torch

from floe_env.errors import FloeError
from floe_env.files.scenarios import ScenarioSource, load_scenario
from floe_env.physics.backends import Traits
from floe_env.physics.parameters import checked_parameters
from floe_env.physics.scenario import BaseScenario
from floe_env.physics.state import State
from surrogates.checkpoint import Checkpoint, CheckpointSource, load_checkpoint, shipped_checkpoint
from surrogates.coverage import RangeWatch
from surrogates.engines.plane.backend import plane_traits
from surrogates.models.base import Model, TensorState
from surrogates.models.cn.plane import PlaneContactNetwork
from surrogates.models.registry import build_model, model_class
from surrogates.runtime import find_device, one_thread

# Runs go through a network in groups of about this many floes, whose activations fit the cache.
GROUP_FLOES = 640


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
    cls = model_class(checkpoint.model, checkpoint.scenario.dimensions)
    covered = cls.scenario_for(asked, checkpoint)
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

    Runs go through in groups, and a group whose runs have all diverged is no longer stepped.
    """

    def __init__(
        self, scenario: BaseScenario, checkpoint: Checkpoint, device: str | torch.device = "cpu"
    ) -> None:
        self.network = load_network(checkpoint, scenario, device=device)
        self.scenario = self.network.scenario
        self.history = self.network.history
        self.own_contact_law = checkpoint.source == "tracks"
        self.traits = Traits(own_contact_law=self.own_contact_law)
        if isinstance(self.network, PlaneContactNetwork):
            self.traits = plane_traits(checkpoint)
        self._device = find_device(device)
        self._watch = RangeWatch(checkpoint.trained_range)

    def remember(self, past: State) -> State:
        """The last of ``history`` successive frames (on axis 1), with the others as its memory."""
        present = past.select((slice(None), -1))
        if self.history == 1:
            return present
        earlier = past.velocity[:, :-1] - past.velocity[:, -1:]
        return replace(present, memory=np.moveaxis(earlier, 1, -1))

    def advance(self, state: State, n_steps: int) -> State:
        checked_parameters(state, self.scenario, self.traits.parameters)
        if state.rest is not None and not self.traits.rest:
            raise FloeError("This model cannot obey state.rest. Use the backend 'dem' or 'cn'.")
        self._watch.check(speed=float(np.abs(state.velocity).max()))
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
        return State.of_arrays(state.copy().arrays() | fields)

    def _advance_group(self, group: State, n_steps: int) -> TensorState:
        arrays = (getattr(group, name) for name in TensorState._fields)
        state = TensorState._make(None if a is None else self._tensor(a) for a in arrays)
        if isinstance(self.network, PlaneContactNetwork):
            # A call of no steps checks the shapes, and refuses a negative count.
            state = self.network(state, min(n_steps, 0))
            for _ in range(n_steps):
                state = self.network.step(state, group)
            return state
        alive = state.position.isfinite().flatten(1).all(dim=1).any()
        # Even a diverged group takes one step, so that every group returns the same fields.
        return self.network(state, n_steps if alive else min(n_steps, 1))

    def _tensor(self, values: np.ndarray) -> torch.Tensor:
        return torch.tensor(np.ascontiguousarray(values), dtype=torch.float64, device=self._device)
