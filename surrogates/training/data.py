"""Training and validation examples, from DEM runs or from a user's tracks."""

from __future__ import annotations

import hashlib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import torch

from floe_env.errors import FloeError
from floe_env.physics.backends import make_backend
from floe_env.physics.simulation import simulate, whole_strides
from floe_env.physics.trajectory import Trajectory
from floe_env.runtime import limits
from floe_env.runtime.parallel import run_tasks
from floe_env.runtime.seeds import Purpose, stream
from surrogates.checkpoint import Tensors
from surrogates.data.resolution import UnresolvedContacts
from surrogates.data.tracks import TrainingTracks
from surrogates.models.base import Examples, Model, without_forcing
from surrogates.training.plan import TrainingPlan

_NO_EXAMPLES = "The runs hold no collision to learn from or to validate on."


@dataclass(frozen=True)
class ExampleSets:
    """Examples to learn from, and examples from other runs to validate on.

    ``from_data`` says that the runs were read from files, as those of the DEM can be too.
    """

    training: Examples
    validation: Examples
    source: Literal["dem", "tracks"]
    from_data: bool = False

    def to(self, device: torch.device) -> ExampleSets:
        training, validation = (
            {name: values.to(device) for name, values in part.items()}
            for part in (self.training, self.validation)
        )
        return replace(self, training=training, validation=validation)

    def digest(self) -> str:
        """A fingerprint, by which a resumed run knows that it has the same examples."""
        digest = hashlib.sha256()
        for values in self.training.values():
            digest.update(values.cpu().contiguous().numpy().data)
        return digest.hexdigest()[:16]


def count_examples(examples: Examples) -> int:
    return len(next(iter(examples.values())))


def from_dem(
    plan: TrainingPlan, *, workers: int | None, scheduler: Any, progress: bool
) -> ExampleSets:
    """Each block has a random stream of its own, so the workers do not change the result."""
    blocks = plan.recipe.blocks
    indices = [(Purpose.TRAINING, index) for index in range(blocks)]
    indices += [(Purpose.VALIDATION, index) for index in range(plan.recipe.validation_blocks)]
    tasks = [(plan, *index) for index in indices]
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
    return ExampleSets(_join(parts[:blocks], empty), _join(parts[blocks:], empty), "dem")


def from_tracks(model: Model, given: TrainingTracks, seed: int) -> ExampleSets:
    empty = UnresolvedContacts(f"{_NO_EXAMPLES} Give longer tracks, with more collisions.")

    def examples(blocks: Iterable[Trajectory], purpose: Purpose) -> Examples:
        rng, parts, size = stream(seed, purpose), [], 0
        for tracks in blocks:
            parts.append(_examples(model, tracks, rng))
            size += sum(values.nbytes for values in parts[-1].values())
            limits.check_size("The examples", size, "Give fewer runs or frames.")
        return _join(parts, empty)

    if model.cross_validates:
        training = validation = examples(given.training, Purpose.VALIDATION)
    else:
        training = examples(given.training, Purpose.TRAINING)
        validation = examples(given.validation, Purpose.VALIDATION)
    return ExampleSets(training, validation, given.source, from_data=True)


def _block_examples(task: tuple[TrainingPlan, Purpose, int]) -> Tensors:
    plan, purpose, index = task
    with torch.random.fork_rng(devices=[]):
        model = plan.build()
    rng = stream(plan.seed, purpose, index)
    block = model.dem_block(index, rng)
    steps, every = block.steps, block.every
    if plan.stride > 1:
        steps, every = whole_strides(steps, plan.stride), plan.stride
    dem = make_backend("dem", block.scenario)
    return _examples(model, simulate(dem, block.scenario, block.start, steps, every), rng)


def _examples(model: Model, tracks: Trajectory, rng: np.random.Generator) -> Tensors:
    found = model.examples(without_forcing(model, tracks), rng)
    if not (isinstance(found, Mapping) and found and all(map(np.ndim, found.values()))):
        raise FloeError("Model.examples must give a dict of arrays, with one row per example.")
    return {name: np.asarray(values) for name, values in found.items()}


def _join(parts: Sequence[Tensors], if_empty: FloeError) -> Examples:
    """The parts are emptied as they are joined, so that the examples are not held twice."""
    if not parts:
        raise if_empty
    joined = {name: np.concatenate([part.pop(name) for part in parts]) for name in list(parts[0])}
    counts = {name: len(values) for name, values in joined.items()}
    if len(set(counts.values())) != 1:
        raise FloeError(f"Model.examples must give arrays of one length, but gave {counts}.")
    if not any(counts.values()):
        raise if_empty
    return {name: torch.from_numpy(values) for name, values in joined.items()}
