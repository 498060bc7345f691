"""What the paper's dense models share: the graph, the examples, the scaling and the step."""

from __future__ import annotations

import warnings
from abc import abstractmethod
from typing import Annotated, Any, ClassVar

import numpy as np
import torch
from numpy.typing import NDArray
from pydantic import Field
from torch import Tensor
from torch.nn.functional import pad

from floe_env.errors import FloeError, FloeWarning
from floe_env.physics.scenario import BaseScenario
from floe_env.physics.state import Array, State
from floe_env.physics.trajectory import Trajectory
from surrogates.coverage import sizes_of
from surrogates.models.base import Block, Examples, Model, TensorState
from surrogates.settings import Settings

Width = Annotated[int, Field(ge=1, le=1024)]
Depth = Annotated[int, Field(ge=1, le=16)]
Share = Annotated[float, Field(gt=0, le=1)]

BLOCK_STEPS = 5_000
BLOCK_FLOES = 40
MAX_FRAME_FLOES = 1_000
# Floes count as close when their gap is under this many steps of travel at the typical speed.
CLOSE_STEPS = 6


class ChainSettings(Settings):
    """What every dense model can set.

    Attributes:
        contact_share: The share of examples in which floes touch or nearly do. ``None`` takes them
            as they come, as the paper does.
    """

    contact_share: Share | None = 0.5


class ChainModel(Model):
    """A network on the fixed graph of a line: floes, two wall nodes, edges between neighbours.

    A wall node is a resting twin of the floe beside it, with its edge on the wall. A subclass
    gives ``change``, which works on any stretch of consecutive nodes.
    """

    paper_settings: ClassVar[dict[str, Any]] = {"contact_share": None}
    radius: Tensor
    walls: Tensor
    speed_scale: Tensor
    change_scale: Tensor
    overlap_scale: Tensor
    radius_scale: Tensor

    def __init__(self, scenario: BaseScenario, settings: ChainSettings) -> None:
        super().__init__(scenario, settings)
        radius, walls = _nodes(scenario)
        self.constant("radius", radius)
        self.constant("walls", walls)
        for name in ("speed_scale", "change_scale", "overlap_scale", "radius_scale"):
            self.register_buffer(name, torch.ones((), dtype=torch.float64))

    @property
    def whole_frames(self) -> bool:
        """Whether an example is a whole frame, or one floe between its two neighbours."""
        return True

    @abstractmethod
    def change(self, position: Tensor, velocities: Tensor, radius: Tensor) -> Tensor:
        """(batch, nodes − 2) the next change of velocity of all but the two end nodes.

        ``position`` and ``radius`` are (batch, nodes), and ``velocities`` is
        (batch, nodes, history) with the present last.
        """

    def dem_block(self, index: int, rng: np.random.Generator) -> Block:
        runs = max(1, BLOCK_FLOES // self.scenario.n_floes)
        steps = max(100, min(BLOCK_STEPS, BLOCK_STEPS * BLOCK_FLOES // self.scenario.n_floes))
        start = State.stack([self.scenario.random_start(rng) for _ in range(runs)])
        return Block(self.scenario, start, steps)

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
        margin = CLOSE_STEPS * scenario.dt * np.sqrt(np.nanmean(velocity**2))
        close = np.lib.stride_tricks.sliding_window_view(gaps < margin, width - 1, axis=2).any(3)
        run, frame, first = np.unravel_index(self._choose(close.ravel(), rng), close.shape)
        run, frame, nodes = run[:, None], frame[:, None], first[:, None] + np.arange(width)
        span = np.stack([velocity[run, frame + k, nodes] for k in range(self.history + 1)], axis=2)
        examples = {
            "position": position[run, frame + self.history - 1, nodes],
            "velocities": span[..., :-1].astype(np.float32),
            "radius": radius[nodes].astype(np.float32),
            "change": (span[:, 1:-1, -1] - span[:, 1:-1, -2]).astype(np.float32),
        }
        complete = np.isfinite(span).all(axis=(1, 2)) & np.isfinite(examples["position"]).all(1)
        return {name: values[complete] for name, values in examples.items()}

    def _choose(self, close: NDArray[np.bool_], rng: np.random.Generator) -> NDArray[np.intp]:
        share = self.settings.contact_share
        if share is None:
            return np.arange(len(close))
        near, far = np.flatnonzero(close), np.flatnonzero(~close)
        count = min(len(far), round(len(near) * (1 - share) / share))
        return rng.permutation(np.concatenate([near, rng.choice(far, count, replace=False)]))

    def calibrate(self, examples: Examples) -> None:
        overlap = -_gaps(examples["position"], examples["radius"])
        change = examples["change"]
        if not (overlap > 0).any() or not change.any():
            raise FloeError(
                "No floes collide in the training runs, so there is nothing to learn. "
                "Use a higher speed or a shorter length."
            )
        if _sizes_are_hidden(self.scenario):
            warnings.warn(
                "This model sees each floe's radius only, but these floes also differ in thickness "
                "or density, so it cannot be exact. The model 'cn' sees all three.",
                FloeWarning,
                stacklevel=3,
            )
        self.speed_scale.copy_(_rms(examples["velocities"]))
        self.change_scale.copy_(_rms(change[change != 0]))
        self.overlap_scale.copy_(_rms(overlap[overlap > 0]))
        self.radius_scale.copy_(_rms(examples["radius"]))

    def trained_range(self, examples: Examples) -> dict[str, tuple[float, float]]:
        return {"speed": (0.0, float(examples["velocities"].abs().max()))}

    def scaled_edges(self, position: Tensor, radius: Tensor) -> tuple[Tensor, Tensor]:
        """The displacement from each node to the next, and their distance: (batch, nodes − 1).

        A contact is a thousandth of the range of distances. Both are therefore put on a scale
        that is linear around touching and logarithmic far from it, which loses nothing.
        """
        reach = radius[:, :-1] + radius[:, 1:]
        distance = torch.asinh((position.diff().abs() - reach) / self.overlap_scale)
        from_centre = distance + torch.asinh(reach / self.overlap_scale)
        return position.diff().sign() * from_centre, distance

    def loss(self, batch: Examples) -> Tensor:
        predicted = self.change(batch["position"], batch["velocities"], batch["radius"])
        return ((predicted - batch["change"]) / self.change_scale).square().mean()

    def step(self, state: TensorState) -> TensorState:
        runs = len(state.position)
        left, right = self.walls.expand(runs, 2).split(1, dim=1)
        position = torch.cat([left, state.position, right], dim=1)
        velocities = state.velocity[..., None].expand(-1, -1, self.history)
        if self.history > 1 and state.memory is not None:
            if state.memory.shape != velocities[..., 1:].shape:
                raise FloeError("This state's memory is another backend's. Set it to None.")
            velocities = velocities + pad(state.memory, (0, 1))
        change = self.change(position, pad(velocities, (0, 0, 1, 1)), self.radius.expand(runs, -1))
        velocity = state.velocity + change
        # Earlier velocities are kept relative to the present one, so zeros are a steady past and
        # a push or an analysis does not look like a collision.
        memory = velocities[..., 1:] - velocity[..., None] if self.history > 1 else None
        return TensorState(state.position + velocity * self.scenario.dt, velocity, memory=memory)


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
