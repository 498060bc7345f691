"""The collision network on a line, with its symmetries built in."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import chain, islice
from typing import Annotated, Any

import numpy as np
import torch
from numpy.typing import NDArray
from pydantic import Field
from torch import Tensor
from torch.nn.functional import pad

from floe_env.errors import FloeError, warn
from floe_env.physics.line.scenario import Scenario
from floe_env.physics.scenario import Positive
from floe_env.physics.trajectory import Trajectory
from surrogates.coverage import RangeWatch
from surrogates.data.line import contacts_in, crowded_runs, rarest, size_ranges
from surrogates.data.resolution import SLOWEST_OVER_NOISE
from surrogates.engines.line.law import LOG_SCALE, SCALES, SIZE_FEATURES, STATE_FEATURES, edge_sizes
from surrogates.models.base import Block, Examples, TensorState
from surrogates.models.cn.fit import LeastSquaresModel, levenberg_marquardt, mish_mlp, until_plateau
from surrogates.settings import Recipe, Settings

_EXAMPLES_PER_BLOCK = 400
_EXAMPLES_FROM_TRACKS = 30_000
_ROUNDS_ON_ALL_ROWS = 40
_MOST_SPEED_GAIN = 4.0
# A held-out error, as a share of the impulses, past which a law from tracks is doubted or refused.
_DOUBTFUL_FIT, _USELESS_FIT = 0.05, 0.25


def size_scales(sizes: Tensor) -> tuple[Tensor, Tensor]:
    """The centre and the gain of each size feature, from the examples' (rows, features) sizes."""
    low, high = sizes.aminmax(dim=0)
    # A size that never varied teaches nothing, so the network is kept blind to it.
    return (low + high) / 2, torch.where(high - low > 1e-9, 1 / (high - low).clamp(min=1), 0)


class EdgeNetwork(torch.nn.Module):
    """The momentum that one solver step passes across an edge, from relative quantities alone.

    The depth into the contact range and the closing speed, each over its scale in the data, form
    a point in a half plane. The perceptron sees the logarithm of its distance from the origin
    (the contact's strength), its direction, and the edge's sizes. Its two outputs, a and b, give
    a change of closing speed b·eᵃ. So gentle and violent contacts get the same relative accuracy.

    A contact weaker or stronger than any trained on acts as a scaled copy of the nearest one.
    """

    contact_range: Tensor
    depth_scale: Tensor
    closing_scale: Tensor
    change_scale: Tensor
    weakest: Tensor
    strongest: Tensor
    size_centre: Tensor
    size_gain: Tensor

    def __init__(self, width: int, hidden_layers: int) -> None:
        super().__init__()
        inputs = STATE_FEATURES + SIZE_FEATURES
        self.layers = mish_mlp(inputs, width, hidden_layers, 2)
        for name in SCALES:
            self.register_buffer(name, torch.tensor(float(name != "contact_range")).double())
        self.register_buffer("size_centre", torch.zeros(SIZE_FEATURES).double())
        self.register_buffer("size_gain", torch.zeros(SIZE_FEATURES).double())

    def strength(self, overlap: Tensor, closing: Tensor) -> Tensor:
        depth = (overlap + self.contact_range) / self.depth_scale
        return torch.hypot(depth, closing / self.closing_scale)

    def forward(self, overlap: Tensor, closing: Tensor, sizes: Tensor) -> Tensor:
        """(contacts,) impulses, for edges within the contact range. Positive repels."""
        strength = self.strength(overlap, closing)
        trained = strength.clamp(self.weakest, self.strongest)
        state = [
            1 + trained.log() / LOG_SCALE,
            2 * (overlap + self.contact_range) / self.depth_scale / strength - 1,
            closing / self.closing_scale / strength,
        ]
        features = [torch.stack(state, dim=1), (sizes - self.size_centre) * self.size_gain]
        magnitude, shape = self.layers(torch.cat(features, dim=1)).unbind(dim=1)
        change = torch.exp(LOG_SCALE * (magnitude - 1)) * shape
        return sizes[:, 0].exp() * self.change_scale * change * (strength / trained)


class ContactSettings(Settings):
    """The size of the edge network, and the states that it learns from the DEM.

    Attributes:
        width: Units in each hidden layer.
        hidden_layers: How many hidden layers there are.
        max_closing: The highest closing speed to cover. Left out, it is six times the scenario's
            top speed, which is thrice that of a head-on collision, and more for unequal masses.
    """

    width: Annotated[int, Field(ge=2, le=64)] = 20
    hidden_layers: Annotated[int, Field(ge=1, le=4)] = 2
    max_closing: Positive | None = None


class ContactNetwork(LeastSquaresModel):
    """The default ``cn``: one learned message for each edge in contact.

    An edge passes its message to one end and the opposite to the other, so momentum is conserved.
    Its inputs are the same in a mirror, so the dynamics are too. A node adds up its messages and
    divides by its mass, which gives its change of velocity.
    """

    settings_type = ContactSettings
    rows_per_weight = 6
    reach: Tensor
    masses: Tensor
    sizes: Tensor
    covered: Tensor

    def __init__(self, scenario: Scenario, settings: ContactSettings) -> None:
        super().__init__(scenario, settings)
        self.edge = EdgeNetwork(settings.width, settings.hidden_layers)
        self.constant("reach", scenario.reach)
        self.constant("masses", scenario.masses)
        self.constant("sizes", edge_sizes(scenario))
        # The deepest overlap and the highest closing speed trained on.
        self.register_buffer("covered", torch.zeros(2).double())
        self._watch = RangeWatch({})

    def step(self, state: TensorState) -> TensorState:
        position, velocity = state.position, state.velocity
        left, right = pad(position, (1, 0)), pad(position, (0, 1), value=self.scenario.length)
        overlap = self.reach - (right - left)
        closing = pad(velocity, (1, 0)) - pad(velocity, (0, 1))
        touching = torch.nonzero(overlap + self.edge.contact_range > 0, as_tuple=True)
        contacts = overlap[touching], closing[touching]
        self._check_range(*contacts)
        messages = self.edge(*contacts, self.sizes[touching[1]])
        impulse = torch.zeros_like(overlap).index_put(touching, messages)
        velocity = velocity + (impulse[:, :-1] - impulse[:, 1:]) / self.masses
        return TensorState(position + velocity * self.scenario.dt, velocity)

    def _check_range(self, overlap: Tensor, closing: Tensor) -> None:
        if len(overlap) and not self._watch.warned and self.covered.any():
            deepest, fastest = self.covered.tolist()
            self._watch.trained_range = {"overlap": (0.0, deepest), "closing": (0.0, fastest)}
            self._watch.check(closing=closing.abs().max().item(), overlap=overlap.max().item())

    def recipe(self) -> Recipe:
        recipe = super().recipe().replace(steps=300, learning_rate=1e-2, polish_rounds=300)
        return recipe.replace(blocks=128, validation_blocks=16)

    def dem_block(self, index: int, rng: np.random.Generator) -> Block:
        return Block(*crowded_runs(self.scenario, self._max_closing(), rng))

    def _max_closing(self) -> float:
        masses = self.scenario.masses
        # Collisions share out energy, so light floes end up faster than heavy ones.
        gain = min(float(np.sqrt(masses.max() / masses.min())), _MOST_SPEED_GAIN)
        closing = self.settings.max_closing or 6 * self.scenario.speed[1] * gain
        if closing == 0:
            raise FloeError("Floes at speed 0 never collide. Give the scenario a higher speed.")
        return closing

    def examples(self, tracks: Trajectory, rng: np.random.Generator) -> dict[str, NDArray[Any]]:
        # Users' tracks come with what ``survey_line`` measured in them.
        measured = tracks.attributes.get("measured", {})
        contact_range, noise = (measured.get(name, 0.0) for name in ("contact_range", "noise"))
        found = contacts_in(tracks, contact_range)
        rows = rng.permutation(len(found["impulse"]))
        if measured:
            # Noise can hide whether these floes touch at all, and a dashpot's force jumps there.
            depth = found["overlap"] + contact_range
            rows = rows[depth[rows] > 4 * measured["position_noise"]]
            rows = rows[rarest(depth[rows], found["closing"][rows], _EXAMPLES_FROM_TRACKS)]
        else:
            covered = np.abs(found["closing"][rows]) <= 1.05 * self._max_closing()
            rows = rows[covered][:_EXAMPLES_PER_BLOCK]
        return {name: values[rows] for name, values in found.items()} | {
            "contact_range": np.full(len(rows), float(contact_range)),
            "noise": np.full(len(rows), float(noise)),
        }

    def calibrate(self, examples: Examples) -> None:
        edge, sizes = self.edge, examples["sizes"]
        overlap, closing = examples["overlap"], examples["closing"]
        edge.contact_range.copy_(examples["contact_range"].max())
        edge.depth_scale.copy_(overlap.max() + edge.contact_range)
        edge.closing_scale.copy_(closing.abs().max())
        edge.change_scale.copy_((examples["impulse"] / sizes[:, 0].exp()).abs().max())
        strength = edge.strength(overlap, closing).sort().values
        # The DEM's runs thin out below their slowest speed. In tracks, every collision counts.
        sparse = 2 if _from_tracks(examples) else len(strength) // 200
        noise_floor = SLOWEST_OVER_NOISE * examples["noise"].max() / edge.closing_scale
        edge.strongest.copy_(strength[-1])
        edge.weakest.copy_(noise_floor.clamp(strength[: sparse + 1][-1], strength[-1]))
        edge.size_centre[:], edge.size_gain[:] = size_scales(sizes)
        self.covered.copy_(torch.stack([overlap.max(), edge.closing_scale]))

    def trained_range(self, examples: Examples) -> dict[str, tuple[float, float]]:
        deepest, fastest = self.covered.tolist()
        states = {
            "overlap": (0.0 - float(self.edge.contact_range), deepest),
            "closing": (0.0, fastest),
        }
        return states if _from_tracks(examples) else states | size_ranges(self.scenario)

    def _errors(self, batch: Examples) -> Tensor:
        """The error in each contact's change of closing speed."""
        predicted = self.edge(batch["overlap"], batch["closing"], batch["sizes"])
        return (predicted - batch["impulse"]) / batch["sizes"][:, 0].exp()

    def residuals(self, batch: Examples) -> Tensor:
        """Errors relative to the contact's strength, or to the noise where that is what counts."""
        strength = self.edge.strength(batch["overlap"], batch["closing"])
        typical = self.edge.change_scale * strength.clamp(min=self.edge.weakest)
        return self._errors(batch) / torch.hypot(typical, 100 * batch["noise"])

    def polish(self, examples: Examples) -> Iterator[float]:
        if not _from_tracks(examples):
            return super().polish(examples)
        # A batch soon fits its own noise, which only all the rows together average out.
        on_all_rows = levenberg_marquardt(self, self.residuals, examples, len(examples["noise"]))
        last = until_plateau(islice(on_all_rows, _ROUNDS_ON_ALL_ROWS))
        return chain(until_plateau(super().polish(examples)), last)

    @torch.no_grad()
    def check_fit(self, validation: Examples, *, from_tracks: bool) -> dict[str, float]:
        changes = validation["impulse"] / validation["sizes"][:, 0].exp()
        error = float(self._errors(validation).norm() / changes.norm())
        noise = float(2 * validation["noise"].norm() / changes.norm())
        finding = (
            f"The learned law misses the held-out impulses by {error:.0%}. Either training was too "
            "short, or the force depends on more than overlap, closing speed and size: check the "
            "radii and masses, and look for drag, friction or noise in the tracks."
        )
        if from_tracks and not error < _USELESS_FIT:
            raise FloeError(finding)
        if from_tracks and error > _DOUBTFUL_FIT + noise:
            warn(finding)
        return {"relative_impulse_error": error}


def _from_tracks(examples: Examples) -> bool:
    """Tracks always have some noise, if only from rounding. The DEM's examples have none."""
    return bool(examples["noise"].any())
