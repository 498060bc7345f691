"""The collision network in a plane, with its symmetries built in."""

from __future__ import annotations

from typing import Annotated, Any

import numpy as np
import torch
from numpy.typing import NDArray
from pydantic import Field
from torch import Tensor

from floe_env.errors import FloeError
from floe_env.physics.plane.scenario import Scenario2D
from floe_env.physics.scenario import BaseScenario
from floe_env.physics.state import State
from floe_env.physics.trajectory import Trajectory
from surrogates.checkpoint import Checkpoint
from surrogates.coverage import RangeWatch
from surrogates.data.plane import crowded_runs, typical_speed
from surrogates.engines.line.law import LOG_SCALE, SIZE_FEATURES
from surrogates.engines.plane.backend import FADE, INPUTS, STATE, WATCHED, covered_plane
from surrogates.models.base import Block, Examples, TensorState, after_leaving
from surrogates.models.cn.fit import LeastSquaresModel, mish_mlp
from surrogates.models.cn.line import ContactSettings, size_scales
from surrogates.models.cn.plane_edges import Edges, contacts_in
from surrogates.models.forcing import TensorForcing

_EXAMPLES_PER_BLOCK = 300
_EXAMPLES_PER_TRACK = 100_000
# A held-out error, as a share of the messages, past which a law from tracks is refused.
_USELESS_FIT = 0.1


class PlaneContactSettings(ContactSettings):
    """As in 1D. ``max_closing`` defaults to eight times the top starting or drifting speed,
    because collisions with large floes speed up small ones.
    """

    width: Annotated[int, Field(ge=2, le=64)] = 16


class PlaneEdgeNetwork(torch.nn.Module):
    """The normal and tangential momentum that one solver step passes across an edge.

    An edge's state is its overlap, closing speed, slip and last tangential message, each over its
    scale in the data. The perceptron sees the direction of that vector, the logarithm of its
    length (the contact's strength) and the edge's sizes, and its two outputs are multiplied by
    the strength. So gentle and violent contacts get the same relative accuracy.

    A contact that slips backwards is mirrored first, and its tangential message mirrored back.
    With no slip and no last message there is no side to prefer, so that message fades to zero.
    """

    scales: Tensor
    strengths: Tensor
    size_centre: Tensor
    size_gain: Tensor

    def __init__(self, settings: ContactSettings) -> None:
        super().__init__()
        self.layers = mish_mlp(INPUTS, settings.width, settings.hidden_layers, 2)
        self.register_buffer("scales", torch.ones(STATE).double())
        self.register_buffer("strengths", torch.ones(2).double())
        self.register_buffer("size_centre", torch.zeros(SIZE_FEATURES).double())
        self.register_buffer("size_gain", torch.zeros(SIZE_FEATURES).double())

    def strength(self, state: Tensor) -> Tensor:
        return (state / self.scales).norm(dim=1)

    def forward(self, state: Tensor, sizes: Tensor) -> Tensor:
        """(edges, 2) messages from (edges, 4) states. A positive normal message repels."""
        strength = self.strength(state)
        direction = state / self.scales / strength[:, None]
        depth, rate, slip, last = direction.unbind(dim=1)
        side = torch.where(slip != 0, slip, last).sign()
        level = strength.clamp(*self.strengths).log() / LOG_SCALE + 1
        features = [2 * depth - 1, rate, 2 * side * slip - 1, side * last, level]
        features.append((sizes - self.size_centre) * self.size_gain)
        normal, tangential = self.layers(torch.column_stack(features)).unbind(dim=1)
        fading = (direction[:, 2:].norm(dim=1) / FADE).clamp(max=1)
        messages = torch.stack([normal, fading * side * tangential], dim=1)
        return self.scales[3] * strength[:, None] * messages


class PlaneContactNetwork(LeastSquaresModel):
    """The 2D ``cn``: two learned messages for each pair of floes in contact.

    An edge sees only scalars in its own frame, so the dynamics turn and mirror with the pack. It
    gives its ends opposite impulses at one point, so momentum and angular momentum are conserved.
    Its last tangential message is its only state, which is how friction can stick.
    """

    dimensions = 2
    settings_type = PlaneContactSettings
    scenario: Scenario2D
    masses: Tensor
    inertias: Tensor
    covered: Tensor

    def __init__(self, scenario: Scenario2D, settings: ContactSettings) -> None:
        super().__init__(scenario, settings)
        self.edge = PlaneEdgeNetwork(settings)
        self.constant("masses", scenario.masses)
        self.constant("inertias", scenario.inertias)
        # The deepest overlap and the highest closing speed and slip trained on.
        self.register_buffer("covered", torch.zeros(3).double())
        self._watch = RangeWatch({})
        self._forcing = TensorForcing(scenario)

    @classmethod
    def scenario_for(cls, asked: BaseScenario, checkpoint: Checkpoint) -> BaseScenario:
        return covered_plane(asked, checkpoint)

    def step(self, state: TensorState, given: State | None = None) -> TensorState:
        """``given`` is the same batch as a ``State``, for its parameters and rest overlaps."""
        position, velocity, dt = state.position, state.velocity, self.scenario.dt
        runs, floes, _ = position.shape
        spin, angle = (position.new_zeros(runs, floes) if f is None else f for f in state[2:4])
        time = position.new_zeros(runs) if state.time is None else state.time
        given = given or State(*np.zeros((2, runs, floes, 2)))
        edges = Edges.of(self.scenario, position, velocity, spin, given.rest)
        self._check_range(edges.motion)
        last = edges.recall(state.memory, floes)
        messages = self.edge(torch.column_stack([edges.motion, last]), edges.sizes)
        momentum, turning = edges.gather(messages, runs, floes)
        velocity, spin = velocity + momentum / self.masses[:, None], spin + turning / self.inertias
        if self.scenario.forced or "current" in given.parameters:
            velocity, spin = self._forcing(position, velocity, spin, time, given, dt)
        moved, memory = position + velocity * dt, edges.memory(messages[:, 1], runs, floes)
        after = TensorState(moved, velocity, spin, angle + spin * dt, time + dt, memory)
        leaves = self.scenario.edges == "open"
        return after_leaving(self.scenario, position, after) if leaves else after

    def _check_range(self, motion: Tensor) -> None:
        if len(motion) and not self._watch.warned and self.covered.any():
            self._watch.trained_range = self.trained_range({})
            self._watch.check(**dict(zip(WATCHED, motion.abs().amax(dim=0).tolist(), strict=True)))

    def dem_block(self, index: int, rng: np.random.Generator) -> Block:
        closing = self.settings.max_closing or 8 * typical_speed(self.scenario)
        if closing == 0:
            raise FloeError("Floes at speed 0 never collide. Give the scenario a higher speed.")
        return Block(*crowded_runs(self.scenario, closing / 2, rng))

    def examples(self, tracks: Trajectory, rng: np.random.Generator) -> dict[str, NDArray[Any]]:
        found = contacts_in(tracks)
        most = _EXAMPLES_PER_TRACK if "measured" in tracks.attributes else _EXAMPLES_PER_BLOCK
        rows = rng.permutation(len(found["state"]))[:most]
        return {name: values[rows] for name, values in found.items()}

    def calibrate(self, examples: Examples) -> None:
        edge, state, sizes = self.edge, examples["state"], examples["sizes"]
        overlap, speed = state[:, 0], state[:, 1:3].norm(dim=1)
        # Ratios to the overlap, so that no part of the state swamps the others at any strength.
        per_overlap = (speed / overlap).median(), (examples["messages"][:, 0] / overlap).mean()
        ratios = torch.stack([overlap.new_ones(()), *per_overlap])[[0, 1, 1, 2]]
        edge.scales.copy_(overlap.max() * ratios.abs() * ratios.new_tensor([1, 2, 2, 0.5]))
        strength = edge.strength(state).sort().values
        edge.strengths.copy_(strength[[len(strength) // 200, -1]])
        edge.size_centre[:], edge.size_gain[:] = size_scales(sizes)
        self.covered.copy_(state[:, :3].abs().amax(dim=0))

    def trained_range(self, examples: Examples) -> dict[str, tuple[float, float]]:
        return {name: (0.0, top) for name, top in zip(WATCHED, self.covered.tolist(), strict=True)}

    def residuals(self, batch: Examples) -> Tensor:
        """Errors relative to each contact's strength."""
        errors = self.edge(batch["state"], batch["sizes"]) - batch["messages"]
        return errors / (self.edge.scales[3] * self.edge.strength(batch["state"]))[:, None]

    @torch.no_grad()
    def check_fit(self, validation: Examples, *, from_tracks: bool) -> dict[str, float]:
        errors = self.edge(validation["state"], validation["sizes"]) - validation["messages"]
        error = float(errors.norm() / validation["messages"].norm())
        if from_tracks and not error < _USELESS_FIT:
            raise FloeError(
                f"The learned law misses the held-out impulses by {error:.0%}. In 2D the tracks "
                "need every solver step, little noise, and the true radii, masses and forcing."
            )
        return {"relative_impulse_error": error}
