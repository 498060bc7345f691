"""What the dense models share: layers, scales, examples and the step, on a line and in a plane.

Each gives a floe's change of velocity. With a stride it also gives the mean velocity over the step
minus the last one, since a collision may fall anywhere within the step.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence
from itertools import pairwise
from typing import Annotated, Any, ClassVar, Literal

import numpy as np
import torch
from numpy.typing import NDArray
from pydantic import Field
from torch import Tensor, nn
from torch.nn.functional import pad

from floe_env.errors import FloeError, warn
from floe_env.physics.scenario import BaseScenario
from floe_env.physics.state import Array, State
from floe_env.physics.trajectory import Trajectory
from surrogates.coverage import sizes_of
from surrogates.models.base import Block, Examples, Model, TensorState
from surrogates.models.graph import Graph, neighbour_graph
from surrogates.settings import Recipe, Settings

Activation = Literal["mish", "relu", "silu"]
Width = Annotated[int, Field(ge=1, le=1024)]
Depth = Annotated[int, Field(ge=1, le=16)]
Share = Annotated[float, Field(gt=0, le=1)]

BLOCK_STEPS = 5_000
BLOCK_FLOES = 40
MAX_FRAME_FLOES = 1_000
# In a plane, so many frames are drawn from a block of runs.
_FRAMES_PER_BLOCK = 2_000
# Floes count as close when their gap is under this many steps of travel at the typical speed.
CLOSE_STEPS = 6


class _MishFunction(torch.autograd.Function):
    """x·tanh(softplus(x)) = x·n/(2 − n), where n = p(2 − p) and p is the sigmoid of x."""

    @staticmethod
    def forward(ctx: Any, x: Tensor) -> Tensor:
        ctx.save_for_backward(x)
        p = x.sigmoid()
        n = (2 - p).mul_(p)
        return n.div_(2 - n).mul_(x)

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> Tensor:
        (x,) = ctx.saved_tensors
        p = x.sigmoid()
        n = (2 - p) * p
        gate = n / (2 - n)
        return upstream * torch.addcmul(gate, x * p, 1 - gate * gate)


class Mish(nn.Module):
    """``torch.nn.Mish``, faster on a CPU, where that takes longer than the matrix products."""

    def forward(self, x: Tensor) -> Tensor:
        return _MishFunction.apply(x)


_ACTIVATIONS = {"mish": Mish, "relu": nn.ReLU, "silu": nn.SiLU}


def perceptron(sizes: Sequence[int], activation: Activation) -> nn.Sequential:
    """Linear layers of these sizes, input first, with the activation between them."""
    layers: list[nn.Module] = []
    for inputs, outputs in pairwise(sizes):
        layers += [nn.Linear(inputs, outputs), _ACTIVATIONS[activation]()]
    return nn.Sequential(*layers[:-1])


class ChainSettings(Settings):
    """What every dense model can set.

    Attributes:
        contact_share: The share of examples in which floes touch or nearly do. ``None`` takes them
            as they come, as the paper does.
    """

    contact_share: Share | None = 0.5


class DenseModel(Model):
    """The scales that bring inputs and outputs to about 1. They are saved with the weights."""

    speed_scale: Tensor
    change_scale: Tensor
    overlap_scale: Tensor
    radius_scale: Tensor

    def __init__(self, scenario: BaseScenario, settings: Settings) -> None:
        super().__init__(scenario, settings)
        for name in ("speed_scale", "change_scale", "overlap_scale", "radius_scale"):
            self.register_buffer(name, torch.ones((), dtype=torch.float64))

    @property
    def duration(self) -> float:
        return self.stride * self.scenario.dt

    def recipe(self) -> Recipe:
        return Recipe(steps=15_000, final_rate=1e-7, warmup=0.01, clip=1.0, validation_blocks=1)

    def set_scales(self, velocity: Tensor, change: Tensor, gap: Tensor, radius: Tensor) -> None:
        if not change.any() or (self.stride == 1 and self.dimensions == 1 and not (gap < 0).any()):
            raise FloeError(
                "No floes collide in the training runs, so there is nothing to learn. "
                "Use a higher speed or a shorter length."
            )
        if _sizes_are_hidden(self.scenario):
            warn(
                "This model sees each floe's radius only, but these floes also differ in thickness "
                "or density, so it cannot be exact. The model 'cn' sees all three."
            )
        self.speed_scale.copy_(_rms(velocity))
        self.change_scale.copy_(_rms(change[change != 0]))
        resolved = self.stride == 1 and (gap < 0).any()
        self.overlap_scale.copy_(_rms(gap[gap < 0]) if resolved else _rms(velocity) * self.duration)
        self.radius_scale.copy_(_rms(radius))

    def velocities(self, state: TensorState) -> Tensor:
        """The last ``history`` velocities on a new last axis, with the present last."""
        velocities = state.velocity[..., None].expand(*state.velocity.shape, self.history)
        if self.history == 1 or state.memory is None:
            return velocities
        if state.memory.shape != velocities[..., 1:].shape:
            raise FloeError("This state's memory is another backend's. Set it to None.")
        return velocities + pad(state.memory, (0, 1))

    def memory(self, velocities: Tensor, velocity: Tensor) -> Tensor | None:
        """Earlier velocities are kept relative to the present one, so zeros are a steady past and
        a push or an analysis does not look like a collision.
        """
        return velocities[..., 1:] - velocity[..., None] if self.history > 1 else None

    def scaled_distances(self, gap: Tensor, reach: Tensor) -> tuple[Tensor, Tensor]:
        """The distance between two centres, and that between their rims.

        A contact is a thousandth of the range of distances. Both are therefore put on a scale
        that is linear around touching and logarithmic far from it, which loses nothing.
        """
        distance = torch.asinh(gap / self.overlap_scale)
        return distance + torch.asinh(reach / self.overlap_scale), distance


class ChainModel(DenseModel):
    """A network on the fixed graph of a line: floes, two wall nodes, edges between neighbours.

    A wall node is a resting twin of the floe beside it, with its edge on the wall. A subclass
    gives ``change``, which works on any stretch of consecutive nodes.
    """

    paper_settings: ClassVar[dict[str, Any]] = {"contact_share": None}
    radius: Tensor
    walls: Tensor

    def __init__(self, scenario: BaseScenario, settings: ChainSettings) -> None:
        super().__init__(scenario, settings)
        radius, walls = _nodes(scenario)
        self.constant("radius", radius)
        self.constant("walls", walls)
        self.outputs = 1 if self.stride == 1 else 2

    @property
    def whole_frames(self) -> bool:
        """Whether an example is a whole frame, or one floe between its two neighbours."""
        return True

    @abstractmethod
    def change(self, position: Tensor, velocities: Tensor, radius: Tensor) -> Tensor:
        """(batch, nodes − 2, outputs) for all but the two end nodes.

        ``position`` and ``radius`` are (batch, nodes), and ``velocities`` is
        (batch, nodes, history) with the present last.
        """

    def dem_block(self, index: int, rng: np.random.Generator) -> Block:
        runs = max(1, BLOCK_FLOES // self.scenario.n_floes)
        steps = max(100, min(BLOCK_STEPS, BLOCK_STEPS * BLOCK_FLOES // self.scenario.n_floes))
        start = State.stack([self.scenario.random_start(rng) for _ in range(runs)])
        return Block(self.scenario, start, max(steps, 200 * self.stride))

    def examples(self, tracks: Trajectory, rng: np.random.Generator) -> dict[str, NDArray[Any]]:
        scenario = tracks.scenario or self.scenario
        if self.whole_frames and scenario.n_floes > MAX_FRAME_FLOES:
            raise FloeError(
                f"This model learns from whole frames, and {scenario.n_floes:,} floes are a lot. "
                f"Train on at most {MAX_FRAME_FLOES:,}: the weights then run any number."
            )
        radius, walls = _nodes(scenario)
        ends = ((0, 0), (0, 0), (1, 1))
        position = np.pad(tracks.position, ends)
        position[..., [0, -1]] = walls
        velocity = np.pad(tracks.states().velocity, ends)

        # Candidates are indexed by run, frame and first node, and only the chosen are copied.
        width = len(radius) if self.whole_frames else 3
        gaps = np.diff(position[:, self.history - 1 : -1]) - radius[:-1] - radius[1:]
        steps = CLOSE_STEPS + 3 * (self.stride - 1)
        margin = steps * scenario.dt * np.sqrt(np.nanmean(velocity**2))
        close = np.lib.stride_tricks.sliding_window_view(gaps < margin, width - 1, axis=2).any(3)
        run, frame, first = np.unravel_index(self._choose(close.ravel(), rng), close.shape)
        run, frame, nodes = run[:, None], frame[:, None], first[:, None] + np.arange(width)
        span = np.stack([velocity[run, frame + k, nodes] for k in range(self.history + 1)], axis=2)
        now, later = (position[run, frame + self.history + k, nodes] for k in (-1, 0))
        examples = {
            "position": now,
            "velocities": span[..., :-1].astype(np.float32),
            "radius": radius[nodes].astype(np.float32),
            "change": (span[:, 1:-1, -1] - span[:, 1:-1, -2]).astype(np.float32),
        }
        complete = np.isfinite(span).all(axis=(1, 2)) & np.isfinite(now).all(axis=1)
        if self.stride > 1:
            excess = (later - now) / self.duration - span[..., -1]
            examples["excess"] = excess[:, 1:-1].astype(np.float32)
            complete &= np.isfinite(later).all(axis=1)
        return {name: values[complete] for name, values in examples.items()}

    def _choose(self, close: NDArray[np.bool_], rng: np.random.Generator) -> NDArray[np.intp]:
        share = self.settings.contact_share
        if share is None:
            return np.arange(len(close))
        near, far = np.flatnonzero(close), np.flatnonzero(~close)
        count = min(len(far), round(len(near) * (1 - share) / share))
        return rng.permutation(np.concatenate([near, rng.choice(far, count, replace=False)]))

    def calibrate(self, examples: Examples) -> None:
        gaps = _gaps(examples["position"], examples["radius"])
        self.set_scales(examples["velocities"], examples["change"], gaps, examples["radius"])

    def trained_range(self, examples: Examples) -> dict[str, tuple[float, float]]:
        return {"speed": (0.0, float(examples["velocities"].abs().max()))}

    def scaled_edges(self, position: Tensor, radius: Tensor) -> tuple[Tensor, Tensor]:
        """The displacement from each node to the next, and their distance: (batch, nodes − 1)."""
        reach = radius[:, :-1] + radius[:, 1:]
        centres, rims = self.scaled_distances(position.diff().abs() - reach, reach)
        return position.diff().sign() * centres, rims

    def loss(self, batch: Examples) -> Tensor:
        predicted = self.change(batch["position"], batch["velocities"], batch["radius"])
        true = torch.stack([batch[name] for name in ("change", "excess")[: self.outputs]], dim=2)
        # The errors of the last velocity, and of the mean one.
        return ((predicted - true).cumsum(dim=2) / self.change_scale).square().mean()

    def step(self, state: TensorState) -> TensorState:
        runs = len(state.position)
        left, right = self.walls.expand(runs, 2).split(1, dim=1)
        position = torch.cat([left, state.position, right], dim=1)
        velocities = self.velocities(state)
        change = self.change(position, pad(velocities, (0, 0, 1, 1)), self.radius.expand(runs, -1))
        velocity = state.velocity + change[..., 0]
        mean = velocity if self.stride == 1 else velocity + change[..., 1]
        memory = self.memory(velocities, velocity)
        return TensorState(state.position + mean * self.duration, velocity, memory=memory)


class PlaneModel(DenseModel):
    """A network on ``neighbour_graph``, which joins the floes that could meet within a step.

    A subclass gives ``change``. An example is a whole frame.
    """

    dimensions = 2
    radii: Tensor
    margin: Tensor

    def __init__(self, scenario: BaseScenario, settings: Settings) -> None:
        super().__init__(scenario, settings)
        self.constant("radii", scenario.radii)
        self.register_buffer("margin", torch.zeros((), dtype=torch.float64))
        # Along x and y and at the rim, and with a stride the mean velocity's excess.
        self.outputs = 3 if self.stride == 1 else 5

    @abstractmethod
    def change(self, graph: Graph, position: Tensor, motion: Tensor) -> Tensor:
        """(runs, floes, outputs) over ``change_scale``.

        ``motion`` is (runs, floes, 2·history + 2), scaled: the velocities, the speed of the rim
        and the radius.
        """

    def recipe(self) -> Recipe:
        return super().recipe().replace(batch_size=max(1, 200 // self.scenario.n_floes))

    def examples(self, tracks: Trajectory, rng: np.random.Generator) -> dict[str, NDArray[Any]]:
        found = super().examples(tracks, rng)
        rows = rng.permutation(len(found["position"]))[:_FRAMES_PER_BLOCK]
        return {name: values[rows] for name, values in found.items()}

    def calibrate(self, examples: Examples) -> None:
        velocity, radii = examples["velocity"], self.radii
        gaps = neighbour_graph(self.scenario, examples["position"][:_FRAMES_PER_BLOCK]).gap
        self.set_scales(velocity, examples["next_velocity"] - velocity, gaps, radii)
        # Two floes at three times the typical speed along one axis, head on.
        self.margin.copy_(6 * self.speed_scale * self.duration)

    def loss(self, batch: Examples) -> Tensor:
        # The error of a step, which the default gives over the batch's mean square velocity.
        return super().loss(batch) * batch["velocity"].square().mean() / self.change_scale**2

    def step(self, state: Any) -> TensorState:
        velocities = self.velocities(state)
        rim, size = state.spin * self.radii, self.radii.expand_as(state.spin) / self.radius_scale
        speeds = torch.cat([velocities.flatten(2), rim[..., None]], dim=2) / self.speed_scale
        motion = torch.cat([speeds, size[..., None] - 1], dim=2).nan_to_num()
        graph = neighbour_graph(self.scenario, state.position, float(self.margin))
        change = self.change(graph, state.position, motion).double() * self.change_scale
        velocity, spin = state.velocity + change[..., :2], state.spin + change[..., 2] / self.radii
        mean = velocity if self.stride == 1 else velocity + change[..., 3:]
        memory = self.memory(velocities, velocity)
        return TensorState(state.position + mean * self.duration, velocity, spin, memory=memory)


def _nodes(scenario: BaseScenario) -> tuple[Array, Array]:
    """Every node's radius, and the positions of the two wall nodes."""
    radius = np.pad(scenario.radii, 1, mode="edge")
    return radius, np.array([-radius[0], scenario.length + radius[-1]])


def _sizes_are_hidden(scenario: BaseScenario) -> bool:
    varies = {name: np.ptp(size) > 1e-6 * size.max() for name, size in sizes_of(scenario).items()}
    return varies["thickness"] or (varies["mass"] and varies["density"])


def _gaps(position: Tensor, radius: Tensor) -> Tensor:
    return position.diff() - radius[:, :-1] - radius[:, 1:]


def _rms(values: Tensor) -> Tensor:
    return values.square().mean().sqrt()
