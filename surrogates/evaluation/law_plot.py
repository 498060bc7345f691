"""The picture of a learned contact law, probed through the backend that runs it."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from floe_env.drawing.figures import INK, PALETTE, check_figure_path, new_figure, save_figure, style
from floe_env.errors import FloeError, FloeWarning
from floe_env.physics.backends import Backend, make_backend
from floe_env.physics.scenario import BaseScenario
from floe_env.physics.state import Array, State
from floe_env.runtime.atomic import PathArg
from surrogates.checkpoint import Checkpoint, CheckpointSource, load_checkpoint, shipped_checkpoint
from surrogates.coverage import CONTACT_SETTINGS
from surrogates.registry import MEASURED

ForceLaw = Callable[[Array, Array], ArrayLike]

# The closing speeds that are drawn, as shares of the fastest approach (or, below 0, parting).
_SPEED_SHARES = (0.75, 0.4, 0.0, -0.5)
_POINTS = 200
_LONGEST_CONTACT = 100_000


@style()
def plot_contact_law(
    checkpoint: CheckpointSource | None, path: PathArg, *, true_law: ForceLaw | None = None
) -> Path:
    """Draw the force between two floes against their overlap, at several closing speeds.

    Each curve ends where the hardest collision trained on passes that closing speed. A checkpoint
    of measured collisions knows no forces, and shows its restitution and friction instead.

    Args:
        checkpoint: A ``cn`` checkpoint, or ``None`` for the shipped 1D weights.
        true_law: Gives the force from arrays of overlap and closing speed. It is drawn too, with
            the difference. The default is the DEM's law, if that is what was learned.
    """
    check_figure_path(path)
    loaded = shipped_checkpoint() if checkpoint is None else load_checkpoint(checkpoint)
    if loaded.model == MEASURED:
        from surrogates.engines.collisions.law import CollisionLaws
        from surrogates.evaluation.collision_plots import plot_laws

        if true_law is not None:
            raise FloeError("A law of measured collisions has no force to compare with true_law.")
        return plot_laws(CollisionLaws.of(loaded.tensors), loaded.scenario.dimensions, path)
    if loaded.model != "cn":
        raise FloeError(
            f"The model {loaded.model!r} has no contact law of its own. Give a cn checkpoint."
        )
    learned = _Pair(loaded, "cn")
    if true_law is None and loaded.source == "dem":
        true_law = _Pair(loaded, "dem").force

    figure, axes = new_figure(1, 1 if true_law is None else 2, squeeze=False)
    law_axes, error_axes = axes[0, 0], axes[0, -1]
    depths, speeds = learned.hardest_collision()
    for share, colour in zip(_SPEED_SHARES, PALETTE, strict=False):
        speed = float(f"{share * abs(speeds[0] if share >= 0 else speeds[-1]):.2g}")
        deepest = np.interp(-speed, -speeds, depths)
        overlap = np.linspace(-learned.contact_range, deepest, _POINTS + 1)[1:]
        closing = np.full(_POINTS, speed)
        force = learned.force(overlap, closing)
        law_axes.plot(overlap, force, color=colour, label=f"closing at {speed:g}")
        if true_law is not None:
            true = np.broadcast_to(true_law(overlap, closing), overlap.shape)
            law_axes.plot(overlap, true, ":", color=INK, linewidth=1)
            error_axes.plot(overlap, force - true, color=colour)
    if true_law is not None:
        law_axes.plot([], [], ":", color=INK, linewidth=1, label="true law")
        error_axes.set(title="Learned minus true", xlabel="overlap", ylabel="force")
    source = "the DEM" if loaded.source == "dem" else "tracks"
    title = f"Learned from {source}: two floes of radius {learned.scenario.radii[0]:.3g}"
    law_axes.set(title=title, xlabel="overlap", ylabel="force")
    law_axes.legend(loc="best")
    return save_figure(figure, path)


class _Pair:
    """Two copies of the checkpoint's middle-sized floe, meeting head on, far from any wall."""

    def __init__(self, checkpoint: Checkpoint, backend: str) -> None:
        self.scenario = _two_floes(checkpoint.scenario)
        self.contact_range = -checkpoint.trained_range["overlap"][0]
        self._fastest = checkpoint.trained_range["closing"][1]
        weights = None if backend == "dem" else checkpoint
        self._backend: Backend = make_backend(backend, self.scenario, weights)  # type: ignore[arg-type]

    def force(self, overlap: Array, closing: Array) -> Array:
        after = self._step(self._state(overlap, closing))
        return (closing - self._closing(after)) * self.scenario.masses[0] / 2 / self.scenario.dt

    def hardest_collision(self) -> tuple[Array, Array]:
        """The overlap and the closing speed at each step. The speed never rises."""
        state = self._state(np.array([-self.contact_range]), np.array([self._fastest]))
        path = [(-self.contact_range, self._fastest)]
        while len(path) < _LONGEST_CONTACT and (len(path) < 2 or path[-1][0] > path[0][0]):
            state = self._step(state)
            apart = np.diff(np.atleast_3d(state.position)[0, :, 0])[0]
            path.append((2 * self.scenario.radii[0] - apart, self._closing(state)[0]))
        depths, speeds = np.array(path).T
        return depths, np.minimum.accumulate(speeds)

    def _state(self, overlap: Array, closing: Array) -> State:
        scenario, sides = self.scenario, np.array([-0.5, 0.5])
        position, velocity = np.zeros((2, len(overlap), 2, scenario.dimensions))
        position += np.array(scenario.extent) / 2
        position[..., 0] += np.outer(2 * scenario.radii[0] - overlap, sides)
        velocity[..., 0] = np.outer(closing, -sides)
        shape = (len(overlap), *scenario.floe_shape)
        return State(position.reshape(shape), velocity.reshape(shape))

    def _step(self, state: State) -> State:
        with warnings.catch_warnings():
            # The hardest collision runs along the very edge of the trained range.
            warnings.simplefilter("ignore", FloeWarning)
            return self._backend.advance(state, 1)

    @staticmethod
    def _closing(state: State) -> Array:
        along = np.atleast_3d(state.velocity)[..., 0]
        return along[:, 0] - along[:, 1]


def _two_floes(trained: BaseScenario) -> BaseScenario:
    floe = np.argsort(trained.radii, kind="stable")[trained.n_floes // 2]
    radius = float(trained.radii[floe])
    kept = ("density", "dt", "speed", "periodic", *CONTACT_SETTINGS)
    settings = {name: value for name, value in trained.settings().items() if name in kept}
    settings |= {"n_floes": 2, "radius": radius, "thickness": float(trained.thicknesses[floe])}
    settings |= dict.fromkeys(("length", "width")[: trained.dimensions], 40 * radius)
    if trained.mass is not None:
        settings["mass"] = float(trained.masses[floe])
    return type(trained)(**settings)
