"""Trained weights with everything needed to use them, as safetensors. Reading needs no torch."""

from __future__ import annotations

import json
import zlib
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel, Field, Json, ValidationError
from safetensors import SafetensorError, safe_open
from safetensors.numpy import save

from floe_env.errors import FloeError
from floe_env.files.scenarios import load_scenario
from floe_env.physics.scenario import BaseScenario
from floe_env.report import json_ready
from floe_env.runtime import limits
from floe_env.runtime.atomic import PathArg, atomic_path

FORMAT = "floe-env checkpoint"
FORMAT_VERSION = 2
WEIGHTS = Path(__file__).parent / "weights"
_RESUME_PREFIX = "resume/"
_REMEDY = "Copy the file again, or make one with `floe train`."

Tensors = dict[str, NDArray[Any]]


class LossRecord(NamedTuple):
    """One validation during training. ``seconds`` is the budget used until then."""

    step: int
    seconds: float
    training: float
    validation: float


@dataclass(frozen=True, eq=False)
class Checkpoint:
    """A trained model. It pickles, so a worker on another machine needs no file.

    Attributes:
        model: A model's name, or ``"module:Class"``.
        settings: The model's settings, as JSON values.
        tensors: The weights and scales, named as in the model's ``state_dict``.
        scenario: The scenario trained on.
        source: Whether the examples came from the DEM or from a user's tracks.
        trained_range: The lowest and highest value of each quantity that the model covers.
        history: The losses over the course of training.
        training: How it was made: seed, recipe, steps, seconds and whether it finished.
        resume: The optimiser's state. Empty once training has finished.
        version: The format version. Version 1 has no stride.
        stride: The solver steps in one step of the model.
    """

    model: str
    settings: dict[str, Any]
    tensors: Tensors = field(repr=False)
    scenario: BaseScenario
    source: Literal["dem", "tracks"] = "dem"
    trained_range: dict[str, tuple[float, float]] = field(default_factory=dict)
    history: tuple[LossRecord, ...] = field(default=(), repr=False)
    training: dict[str, Any] = field(default_factory=dict)
    resume: Tensors = field(default_factory=dict, repr=False)
    version: int = 1
    stride: int = 1

    def save(self, path: PathArg) -> None:
        """Write the file atomically."""
        described = {
            "settings": self.settings,
            "scenario": self.scenario.settings(),
            "trained_range": self.trained_range,
            "history": self.history,
            "training": self.training,
        }
        metadata = {name: json.dumps(json_ready(value)) for name, value in described.items()}
        version = self.version if self.stride == 1 else FORMAT_VERSION
        metadata |= {"format": FORMAT, "version": str(version), "stride": str(self.stride)}
        metadata |= {"model": self.model, "source": self.source}
        tensors = self.tensors | {_RESUME_PREFIX + name: t for name, t in self.resume.items()}
        tensors = {name: np.array(t, order="C") for name, t in tensors.items()}
        content = save(tensors, metadata | {"crc32": _checksum(tensors)})
        with atomic_path(path) as scratch:
            scratch.write_bytes(content)


CheckpointSource = Checkpoint | PathArg


class _Metadata(BaseModel):
    model: str
    source: Literal["dem", "tracks"]
    settings: Json[dict[str, Any]]
    scenario: Json[dict[str, Any]]
    trained_range: Json[dict[str, tuple[float, float]]]
    history: Json[list[tuple[int, float, float | None, float | None]]]
    training: Json[dict[str, Any]]
    version: int
    stride: Annotated[int, Field(ge=1, le=limits.MAX_STEPS)] = 1


def load_checkpoint(source: CheckpointSource) -> Checkpoint:
    """The checkpoint in a file. One that is already loaded is returned as it is."""
    if isinstance(source, Checkpoint):
        return source
    if not isinstance(source, str | PathLike):
        raise FloeError(f"checkpoint must be a path or a Checkpoint, not {source!r:.80}.")
    path = Path(source)
    metadata, tensors = _read(path)
    try:
        fields = _Metadata.model_validate(metadata)
        scenario = load_scenario(fields.scenario)
    except ValidationError as error:
        name = error.errors()[0]["loc"][0]
        raise FloeError(f"{path} is damaged: its {name} cannot be read. {_REMEDY}") from None
    except FloeError as error:
        raise FloeError(f"{path} holds a scenario that cannot be used. {error}") from None
    weights = {name: t for name, t in tensors.items() if not name.startswith(_RESUME_PREFIX)}
    if not weights or not all(np.isfinite(tensor).all() for tensor in weights.values()):
        raise FloeError(f"{path} is damaged: its weights are missing or not finite. {_REMEDY}")
    # An interrupted copy can have its full length, with zeros at the end.
    if "crc32" in metadata and metadata["crc32"] != _checksum(tensors):
        raise FloeError(f"{path} is damaged: its weights fail their checksum. {_REMEDY}")
    return Checkpoint(
        fields.model,
        fields.settings,
        weights,
        scenario,
        fields.source,
        fields.trained_range,
        # JSON has no NaN, so the loss of a step that diverged is stored as null.
        tuple(
            LossRecord(step, seconds, *(np.nan if loss is None else loss for loss in losses))
            for step, seconds, *losses in fields.history
        ),
        fields.training,
        {n.removeprefix(_RESUME_PREFIX): t for n, t in tensors.items() if n not in weights},
        fields.version,
        fields.stride,
    )


def shipped_path(dimensions: int) -> Path:
    return WEIGHTS / f"cn-{dimensions}d.safetensors"


def shipped_checkpoint(dimensions: int = 1) -> Checkpoint:
    """The ``cn`` weights that come with the package."""
    return load_checkpoint(shipped_path(dimensions))


def _checksum(tensors: Tensors) -> str:
    return f"{zlib.crc32(b''.join(tensors[name].tobytes() for name in sorted(tensors))):08x}"


def _read(path: Path) -> tuple[dict[str, str], Tensors]:
    if not path.is_file():
        problem = "is not a file" if path.exists() else "does not exist"
        raise FloeError(f"The checkpoint {path} {problem}. Give a file written by `floe train`.")
    limits.check_size(f"Loading {path}", path.stat().st_size, "Give a smaller checkpoint.")
    try:
        with path.open("rb") as raw:
            opening = raw.read(9)
        with safe_open(path, framework="numpy") as file:
            metadata = file.metadata() or {}
            _check_format(path, metadata)
            return metadata, {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
    except OSError as error:
        raise FloeError(f"Cannot read {path}: {error.strerror or error}. {_REMEDY}") from None
    except (SafetensorError, TypeError):
        # A safetensors file opens with the length of its header in 8 bytes, then JSON.
        if opening[8:] == b"{" or (len(opening) < 9 and not any(opening[3:])):
            raise FloeError(f"{path} is truncated or damaged. {_REMEDY}") from None
        raise FloeError(
            f"{path} is not a safetensors file. Give a checkpoint written by `floe train`."
        ) from None


def _check_format(path: Path, metadata: dict[str, str]) -> None:
    if metadata.get("format") != FORMAT:
        raise FloeError(
            f"{path} holds a policy or weights from another program, not a floe-env checkpoint. "
            "Give a file written by `floe train`."
        )
    version = metadata.get("version", "")
    if not version.isdecimal() or len(version) > 9 or int(version) < 1:
        raise FloeError(f"{path} is damaged: its format version is {version!r:.20}. {_REMEDY}")
    if int(version) > FORMAT_VERSION:
        raise FloeError(
            f"{path} has format version {version}, newer than the version {FORMAT_VERSION} that "
            "this floe-env reads. Upgrade floe-env."
        )
