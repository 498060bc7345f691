"""What the trainer and the torch backend ask of a model, and what every model gets."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, cast

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from torch import Tensor

from floe_env.errors import FloeError
from floe_env.physics.plane.scenario import Scenario2D
from floe_env.physics.scenario import BaseScenario
from floe_env.physics.state import State
from floe_env.physics.trajectory import Trajectory
from floe_env.runtime import limits
from surrogates.checkpoint import Checkpoint
from surrogates.coverage import covered_scenario
from surrogates.models.forcing import TensorForcing
from surrogates.settings import Recipe, Settings

Examples = dict[str, Tensor]
"""Named tensors that share their first axis, which counts the examples."""

# The default DEM runs have this many solver steps, or this many frames if that is longer.
_BLOCK_STEPS, _BLOCK_FRAMES = 2_000, 100
_FLOES_FORCED_AT_ONCE = 20_000


class TensorState(NamedTuple):
    """``floe_env.physics.state.State`` in torch. Every field has a leading axis of runs."""

    position: Tensor
    velocity: Tensor
    spin: Tensor | None = None
    angle: Tensor | None = None
    time: Tensor | None = None
    memory: Tensor | None = None


@dataclass(frozen=True)
class Block:
    """DEM runs to learn from: a batch of starts in one scenario, with a frame ``every`` step.

    A model with a stride gets a frame at each of its own steps.
    """

    scenario: BaseScenario
    start: State
    steps: int
    every: int = 1


class Model(torch.nn.Module, ABC):
    """A network that takes ``stride`` solver steps at once, and knows how it is best trained.

    A model is built for the scenario that it will run, which may have other floes than the one
    that it was trained on. So keep the scenario's geometry out of ``state_dict`` (``constant``
    does), and keep in it, as buffers, every scale that ``calibrate`` finds.

    The trainer calls ``dem_block`` and ``examples`` (perhaps in other processes, on an untrained
    copy), then ``calibrate``, then ``sample`` and ``loss`` at each step, then ``polish`` and
    ``check_fit``. Only ``step`` has no default.

    In 2D, ``step`` has only the contacts and the motion to give. ``forward`` adds the scenario's
    current, wind and Coriolis force, turns the angles, runs the clock, and lets floes leave
    through open edges. The forcing is also taken out of the tracks that ``examples`` sees.

    Attributes:
        stride: The solver steps in one ``step``. ``floe train --stride`` sets it.
        history: How many successive velocities a step reads. Beyond one, ``memory`` holds the
            earlier ones minus the present one, oldest first, on a last axis.
        own_forcing: Whether ``step`` applies or learns the forcing itself, so that none is added.
        paper_settings: The settings that ``recipe="paper"`` changes along with the recipe.
        cross_validates: Whether it validates on its training examples, so that none is held out.
    """

    dimensions: ClassVar[int] = 1
    settings_type: ClassVar[type[Settings]] = Settings
    paper_settings: ClassVar[dict[str, Any]] = {}
    cross_validates: ClassVar[bool] = False
    stride: int = 1
    history: int = 1
    own_forcing: bool = False

    def __init__(self, scenario: BaseScenario, settings: Any) -> None:
        super().__init__()
        self.scenario = scenario
        self.settings = settings

    def constant(self, name: str, values: ArrayLike) -> None:
        """Add a float64 attribute that follows the model to its device but is not saved."""
        self.register_buffer(name, torch.tensor(np.array(values, dtype=float)), persistent=False)

    def count_weights(self) -> int:
        """How many numbers training sets."""
        return sum(parameter.numel() for parameter in self.parameters())

    def recipe(self) -> Recipe:
        """The training recipe that applies where the user changes nothing."""
        return Recipe()

    def optimiser(self) -> torch.optim.Optimizer:
        """The trainer sets its rate. To resume, its state must be tensors for each parameter."""
        return torch.optim.Adam(self.parameters(), fused=True)

    def dem_block(self, index: int, rng: np.random.Generator) -> Block:
        """Block number ``index`` of the DEM runs to learn from. Validation has another ``rng``."""
        runs = max(1, 80 // self.scenario.n_floes)
        start = State.stack([self.scenario.random_start(rng) for _ in range(runs)])
        return Block(self.scenario, start, max(_BLOCK_STEPS, _BLOCK_FRAMES * self.stride))

    def examples(self, tracks: Trajectory, rng: np.random.Generator) -> dict[str, NDArray[Any]]:
        """Arrays with one row per example, from tracks with one frame per ``step``.

        ``tracks.velocity`` and ``tracks.scenario`` are set. The rows of all blocks are joined and
        become tensors of the same dtype. By default a row is a frame in which every floe is known:
        ``position``, ``velocity``, in 2D ``spin``, the same as ``next_position`` and so on, and
        with a ``history`` also ``memory``. Under forcing, each run has ``history`` + 1 frames.
        """
        frames = _windows(tracks, self.history + 1).arrays()
        motion = [name for name in ("position", "velocity", "spin") if name in frames]
        known = np.logical_and.reduce([_finite_rows(frames[name]) for name in motion])
        found: dict[str, NDArray[Any]] = {name: frames[name][known, -2] for name in motion}
        found |= {f"next_{name}": frames[name][known, -1] for name in motion}
        if self.history > 1:
            earlier = frames["velocity"][known, :-2] - found["velocity"][:, None]
            found["memory"] = np.moveaxis(earlier, 1, -1)
        return found

    def calibrate(self, examples: Examples) -> None:
        """Set the model's input and output scales from all the training examples."""

    def trained_range(self, examples: Examples) -> dict[str, tuple[float, float]]:
        """The range of states that the examples cover, for the checkpoint."""
        if "next_velocity" not in examples:
            return {}
        return {"speed": (0.0, float(examples["next_velocity"].abs().max()))}

    def sample(self, examples: Examples, size: int, rng: np.random.Generator) -> Examples:
        """One batch. By default every example is equally likely."""
        first = next(iter(examples.values()))
        rows = torch.as_tensor(rng.integers(len(first), size=size), device=first.device)
        return {name: values[rows] for name, values in examples.items()}

    def loss(self, batch: Examples) -> Tensor:
        """The mean loss of a batch. Validation calls it in ``eval`` mode on slices of examples.

        The default takes the default examples. It is the mean square error of one ``step`` in the
        velocity, the mean velocity over the step and the speed of the rim, over the mean square
        velocity.
        """
        if "next_position" not in batch:
            raise FloeError("A model that makes its own examples needs its own loss. Add one.")
        start = self.checked(TensorState(*(batch.get(name) for name in TensorState._fields)))  # type: ignore[arg-type]
        after = self.step(start)
        moved = (after.position - batch["next_position"]) / (self.stride * self.scenario.dt)
        total = (after.velocity - batch["next_velocity"]).square().mean() + moved.square().mean()
        if after.spin is not None and "next_spin" in batch:
            rim = (after.spin - batch["next_spin"]) * after.spin.new_tensor(self.scenario.radii)
            total = total + rim.square().mean()
        return total / batch["velocity"].square().mean().clamp(min=1e-300)

    def polish(self, examples: Examples) -> Iterator[float]:
        """Refine the best weights of the Adam stage in place, with no randomness.

        Yield the training loss after each round. The trainer validates there, keeps the best
        weights, and stops asking after ``Recipe.polish_rounds`` rounds or when time is up.
        """
        return iter(())

    def check_fit(self, validation: Examples, *, from_tracks: bool) -> dict[str, float]:
        """Named figures for the training report. Raise ``FloeError`` to refuse the result."""
        return {}

    @classmethod
    def scenario_for(cls, asked: BaseScenario, checkpoint: Checkpoint) -> BaseScenario:
        """The scenario to run when ``asked`` is wanted, or a ``FloeError`` if it is not covered."""
        return covered_scenario(asked, checkpoint)

    @classmethod
    def stored_settings(cls, checkpoint: Checkpoint) -> dict[str, Any]:
        """A checkpoint's settings. Override it where an older file means other defaults."""
        return checkpoint.settings

    @abstractmethod
    def step(self, state: TensorState) -> TensorState:
        """The float64 batch ``stride`` solver steps later, differentiably, on its device."""

    def checked(self, state: TensorState, n_steps: int = 0) -> TensorState:
        """The batch in float64, and in 2D with zeros for a missing spin, angle or time."""
        limits.check_count("n_steps", n_steps, limits.MAX_STEPS, least=0)
        shape, position = self.scenario.floe_shape, state.position
        if position.shape[1:] != shape or state.velocity.shape != position.shape:
            raise FloeError(
                f"position has shape {tuple(position.shape)} and velocity "
                f"{tuple(state.velocity.shape)}. Give both a leading axis of runs, then {shape}."
            )
        if self.scenario.dimensions == 2:
            shapes = dict.fromkeys(("spin", "angle"), position.shape[:2])
            shapes["time"] = position.shape[:1]
            missing = (name for name in shapes if getattr(state, name) is None)
            state = state._replace(**{name: position.new_zeros(shapes[name]) for name in missing})
        return TensorState._make(None if field is None else field.double() for field in state)

    def forward(
        self,
        state: TensorState,
        n_steps: int = 1,
        restitution: Tensor | ArrayLike | None = None,
        friction: Tensor | ArrayLike | None = None,
        *,
        given: State | None = None,
    ) -> TensorState:
        """The batch ``n_steps`` solver steps later, which is a whole number of strides.

        Only a long-step network takes a ``restitution`` or a ``friction``. ``given`` is the same
        batch as a ``State``, for each run's own drags and currents.
        """
        state = self.checked(state, n_steps)
        if restitution is not None or friction is not None:
            raise FloeError(
                "This network has its restitution and friction built in. Leave them out, or set "
                "long_step in the scenario to get the long-step network, which takes both."
            )
        if n_steps % self.stride:
            raise FloeError(
                f"This model has a stride of {self.stride} solver steps, so it cannot take "
                f"{n_steps}. Make steps, every and substeps multiples of {self.stride}."
            )
        in_plane = self.scenario.dimensions == 2
        for _ in range(n_steps // self.stride):
            state = self._step_in_plane(state, given) if in_plane else self.step(state)
        return state

    def _step_in_plane(self, state: Any, given: State | None) -> TensorState:
        """One step in 2D, split into the forcing and then the model's own ``step``."""
        duration = self.stride * self.scenario.dt
        if self.own_forcing:
            after = self.step(state) if given is None else self.step(state, given)  # type: ignore[call-arg]
        elif is_forced(self.scenario) or given is not None:
            forced = self._forced(state, given)
            after = self.step(forced)
            shift = (forced.velocity - state.velocity) * self._lag
            after = after._replace(position=after.position - shift)
            if after.spin is None:
                after = after._replace(spin=forced.spin)
        else:
            after = self.step(state)
        spin = state.spin if after.spin is None else after.spin
        turned = after.angle is not None and after.angle is not state.angle
        angle = after.angle if turned else state.angle + spin * duration
        after = after._replace(spin=spin, angle=angle, time=state.time + duration)
        scenario = cast(Scenario2D, self.scenario)
        leaves = scenario.edges == "open" and not self.own_forcing
        return after_leaving(scenario, state.position, after) if leaves else after

    @property
    def _lag(self) -> float:
        """The forcing's change of velocity Δv comes at once, where the DEM spreads it over the
        stride. So the step goes too far by Δv·dt·(stride − 1)/2, which is exact for a steady force.
        """
        return self.scenario.dt * (self.stride - 1) / 2

    @cached_property
    def _forcing_of_steps(self) -> TensorForcing:
        return TensorForcing(cast(Scenario2D, self.scenario))

    def _forced(self, state: Any, given: State | None) -> Any:
        duration = self.stride * self.scenario.dt
        motion: Any = (*state[:3], state.time, given, duration, self._lag / duration)
        velocity, spin = self._forcing_of_steps(*motion)
        return state._replace(velocity=velocity, spin=spin)


def is_forced(scenario: BaseScenario | None) -> bool:
    return isinstance(scenario, Scenario2D) and scenario.forced


def without_forcing(model: Model, tracks: Trajectory) -> Trajectory:
    """Tracks as the model's ``step`` sees them: runs of ``history`` + 1 frames, with no forcing.

    Each run's last frame but one has had its step's forcing, as in ``Model.forward``, and the
    earlier velocities differ from it only by what contacts did.
    """
    if model.own_forcing or not is_forced(tracks.scenario):
        return tracks
    scenario, length = cast(Scenario2D, tracks.scenario), model.history + 1
    forcing, duration = TensorForcing(scenario), model.stride * scenario.dt
    states: Any = tracks.states()
    gained, spun = np.zeros_like(states.velocity), np.zeros_like(states.spin)
    span = max(1, _FLOES_FORCED_AT_ONCE // scenario.n_floes)
    for run in range(tracks.n_runs):
        for first in range(0, len(tracks.time) - 1, span):
            at = run, slice(first, min(first + span, len(tracks.time) - 1))
            motion = states.position[at], states.velocity[at], states.spin[at], tracks.time[at[1]]
            position, velocity, spin, time = map(torch.tensor, motion)
            after = forcing(position, velocity, spin, time, None, duration, model._lag / duration)
            gained[at], spun[at] = (after[0] - velocity).numpy(), (after[1] - spin).numpy()
    frames: Any = _windows(tracks, length)
    gains: Any = _windows(Trajectory(tracks.time, gained, gained, spun), length)
    for values, gain in ((frames.velocity, gains.velocity), (frames.spin, gains.spin)):
        values[:, :-1] += gain[:, -2::-1].cumsum(axis=1)[:, ::-1]
    frames.position[:, -1] += gains.velocity[:, -2] * model._lag
    fields = frames.position, frames.velocity, frames.spin, frames.angle
    times = np.arange(length, dtype=np.float64) * duration
    return Trajectory(times, *fields, scenario=scenario, attributes=tracks.attributes)


def _windows(tracks: Trajectory, length: int) -> State:
    """Every ``length`` successive frames of every run, as (windows, length, floes, ...)."""
    frames = np.arange(len(tracks.time) - length + 1)[:, None] + np.arange(length)
    return tracks.states().map(lambda field: field[:, frames].reshape(-1, length, *field.shape[2:]))


def _finite_rows(values: NDArray[Any]) -> Any:
    return np.isfinite(values).all(axis=tuple(range(1, values.ndim)))


def after_leaving(scenario: Scenario2D, before: Tensor, state: Any) -> TensorState:
    """NaN for a floe that has left the open box, and an infinite position for one that diverged."""
    inside = state.position - state.position.new_tensor(scenario.origin)
    finite = inside.isfinite().all(dim=2)
    outside = ((inside < 0) | (inside > inside.new_tensor(scenario.extent))).any(dim=2)
    left = before.isnan().any(dim=2) | (finite & outside)
    position = state.position.masked_fill(~finite[..., None], torch.inf)
    return state._replace(
        position=position.masked_fill(left[..., None], torch.nan),
        velocity=state.velocity.masked_fill(left[..., None], torch.nan),
        spin=state.spin.masked_fill(left, torch.nan),
        angle=state.angle.masked_fill(left, torch.nan),
    )
