"""Training and validation examples, from DEM runs or from a user's tracks."""

from __future__ import annotations

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import torch

from floe_env.errors import FloeError
from floe_env.physics.backends import make_backend
from floe_env.physics.scenario import BaseScenario
from floe_env.physics.simulation import simulate
from floe_env.physics.trajectory import Trajectory
from floe_env.runtime import limits
from floe_env.runtime.parallel import run_tasks
from floe_env.runtime.seeds import Purpose, stream
from surrogates.checkpoint import Tensors
from surrogates.data.tracks.resolution import UnresolvedContacts
from surrogates.models.base import Examples, Model
from surrogates.models.registry import build_model
from surrogates.training.plan import TrainingPlan

_NO_EXAMPLES = "The runs hold no collision to learn from or to validate on."


@dataclass(frozen=True)
class Dataset:
    """Examples to learn from, and examples from other runs to validate on."""

    training: Examples
    validation: Examples
    source: Literal["dem", "tracks"]

    def to(self, device: torch.device) -> Dataset:
        training, validation = (
            {name: values.to(device) for name, values in part.items()}
            for part in (self.training, self.validation)
        )
        return Dataset(training, validation, self.source)

    def digest(self) -> str:
        """A fingerprint, by which a resumed run knows that it has the same examples."""
        digest = hashlib.sha256()
        for values in self.training.values():
            digest.update(values.cpu().contiguous().numpy().data)
        return digest.hexdigest()[:16]


def count_examples(examples: Examples) -> int:
    return len(next(iter(examples.values())))


def from_dem(plan: TrainingPlan, *, workers: int | None, scheduler: Any, progress: bool) -> Dataset:
    """Each block has a random stream of its own, so the workers do not change the result."""
    blocks = plan.recipe.blocks
    indices = [(Purpose.TRAINING, index) for index in range(blocks)]
    indices += [(Purpose.VALIDATION, index) for index in range(plan.recipe.validation_blocks)]
    tasks = [(plan.model, plan.settings, plan.scenario, plan.seed, *index) for index in indices]
    first = _block_examples(tasks[0])
    size = len(tasks) * sum(values.nbytes for values in first.values())
    limits.check_size("The examples", size, "Use fewer blocks in the recipe, or fewer floes.")
    parts = [first]
    parts += run_tasks(
        _block_examples,
        tasks[1:],
        workers=workers,
        scheduler=scheduler,
        progress=progress,
        description="Running the DEM",
    )
    remedy = "Use a higher speed, a shorter length, or more blocks in the recipe."
    empty = FloeError(f"{_NO_EXAMPLES} {remedy}")
    return Dataset(_join(parts[:blocks], empty), _join(parts[blocks:], empty), "dem")


def from_tracks(model: Model, training: Trajectory, held_out: Trajectory, seed: int) -> Dataset:
    empty = UnresolvedContacts(f"{_NO_EXAMPLES} Give longer tracks, with more collisions.")
    return Dataset(
        _join([_examples(model, training, stream(seed, Purpose.TRAINING))], empty),
        _join([_examples(model, held_out, stream(seed, Purpose.VALIDATION))], empty),
        "tracks",
    )


def _block_examples(task: tuple[str, dict[str, Any], BaseScenario, int, Purpose, int]) -> Tensors:
    name, settings, scenario, seed, purpose, index = task
    with torch.random.fork_rng(devices=[]):
        model = build_model(name, scenario, settings)
    rng = stream(seed, purpose, index)
    block = model.dem_block(index, rng)
    dem = make_backend("dem", block.scenario)
    tracks = simulate(dem, block.scenario, block.start, block.steps, block.every)
    return _examples(model, tracks, rng)


def _examples(model: Model, tracks: Trajectory, rng: np.random.Generator) -> Tensors:
    found = model.examples(tracks, rng)
    if not (isinstance(found, Mapping) and found and all(map(np.ndim, found.values()))):
        raise FloeError("Model.examples must give a dict of arrays, with one row per example.")
    return {name: np.asarray(values) for name, values in found.items()}


def _join(parts: Sequence[Tensors], if_empty: FloeError) -> Examples:
    """The parts are emptied as they are joined, so that the examples are not held twice."""
    joined = {name: np.concatenate([part.pop(name) for part in parts]) for name in list(parts[0])}
    counts = {name: len(values) for name, values in joined.items()}
    if len(set(counts.values())) != 1:
        raise FloeError(f"Model.examples must give arrays of one length, but gave {counts}.")
    if not any(counts.values()):
        raise if_empty
    return {name: torch.from_numpy(values) for name, values in joined.items()}
