"""The settings that every scenario has, whatever its number of dimensions."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterable, Mapping, Sequence, Sized
from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray
from pydantic import BaseModel, ConfigDict, Field, ValidationError, model_validator

from floe_env.errors import FloeError, unknown_name
from floe_env.physics.state import State
from floe_env.runtime import limits
from floe_env.runtime.arrays import Array, Mask

Positive = Annotated[float, Field(gt=0)]
NonNegative = Annotated[float, Field(ge=0)]
PerFloe = Positive | tuple[Positive, ...]

PER_FLOE_SETTINGS = ("radius", "thickness", "mass")
MIN_RESTITUTION = 0.01
# Settings that say one thing in two ways, so that a new value of one replaces the others.
_ALTERNATIVES = {
    "edges": {"periodic"},
    "periodic": {"edges"},
    "centre": {"origin"},
    "origin": {"centre"},
    "n_floes": {"concentration"},
    "concentration": {"n_floes"},
    "shape": {"outlines"},
    "outlines": {"n_floes", "concentration", "shape", "radius_range"},
}
_SIZES = {"n_floes", "concentration", "radius", "radius_range", "size_exponent"}
_BOX = {"length", "width", "origin", "centre", "coast"}


def overlaid(settings: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """``settings`` with ``changes`` on top."""
    stated = [name for name, value in changes.items() if value is not None]
    replaced = {other for name in stated for other in _ALTERNATIVES.get(name, ())}
    if "outlines" in stated and not _has_disks(changes["outlines"]):
        replaced.add("radius")
    # A saved scenario also holds settings derived from its sizes and box, which a change outdates.
    shaping = (_SIZES | _BOX).intersection(stated)
    changed = {n for n in shaping if not np.array_equal(changes[n], settings.get(n, ()))}
    if changed & _SIZES and settings.get("shape", "disk") != "disk":
        replaced.add("outlines")
    if changed and {"n_floes", "concentration"} <= settings.keys():
        replaced.add("n_floes" if changed & _SIZES else "concentration")
    return {name: value for name, value in settings.items() if name not in replaced} | dict(changes)


def _has_disks(outlines: Any) -> bool:
    rings = outlines if isinstance(outlines, Iterable) else ()
    return any(ring is None or (isinstance(ring, Sized) and not len(ring)) for ring in rings)


class BaseScenario(BaseModel):
    """The floes, their material and the solver's time step. Immutable and hashable."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)
    dimensions: ClassVar[int]

    n_floes: int = 10
    length: Positive = Field(default_factory=lambda given: 50.0 + 5.0 * given.get("n_floes", 0))
    radius: PerFloe = 1.0
    thickness: PerFloe = 1.0
    mass: PerFloe | None = None
    density: Positive = 1.0
    youngs_modulus: Positive = 2e7
    contact: Literal["hooke", "hertz"] = "hooke"
    restitution: Annotated[float, Field(ge=MIN_RESTITUTION, le=1)] = 1.0
    dt: Positive = 1e-4
    speed: tuple[NonNegative, NonNegative] = (150.0, 200.0)
    long_step: Positive | None = None

    def __init__(self, /, **settings: Any) -> None:
        cls = type(self)
        for name in settings:
            if name not in cls.model_fields:
                raise unknown_name("scenario setting", name, cls.model_fields)
        settings = {name: _plain(name, value, cls) for name, value in settings.items()}
        for name in PER_FLOE_SETTINGS:
            if isinstance(settings.get(name), tuple):
                settings.setdefault("n_floes", len(settings[name]))
        if "n_floes" in settings:
            limits.check_count("n_floes", settings["n_floes"], limits.MAX_FLOES, bytes_each=128)
        try:
            super().__init__(**settings)
        except ValidationError as error:
            raise _explain(error, cls) from None

    @model_validator(mode="after")
    def _check_floes(self) -> Self:
        for name in PER_FLOE_SETTINGS:
            values = getattr(self, name)
            if isinstance(values, tuple) and len(values) != self.n_floes:
                raise FloeError(
                    f"{name} has {len(values)} values but n_floes is {self.n_floes}. "
                    "Give one number, or one per floe."
                )
        if self.speed[0] > self.speed[1]:
            raise FloeError(f"speed is [slowest, fastest]. Use {sorted(self.speed)}.")
        return self

    def replace(self, **changes: Any) -> Self:
        """A copy with some settings changed. Settings that were left out stay left out."""
        return type(self)(**overlaid(self.given(), changes))

    def given(self) -> dict[str, Any]:
        """The settings that were given, without those that follow from them."""
        return self.model_dump(exclude_unset=True)

    def named_files(self) -> list[str]:
        """The paths and patterns of the files that a run reads."""
        return []

    def settings(self) -> dict[str, Any]:
        """Every setting as plain JSON values, which ``load_scenario`` turns back into this."""
        return self.model_dump(mode="json", exclude_none=True)

    @property
    def geographic(self) -> bool:
        """Whether the floes move in a map projection."""
        return False

    @property
    def corner(self) -> tuple[float, ...]:
        """The domain's lowest coordinate along each axis. It ends at ``corner`` + ``extent``."""
        return (0.0,) * self.dimensions

    @property
    def radii(self) -> Array:
        return self._per_floe(self.radius)

    @property
    def thicknesses(self) -> Array:
        return self._per_floe(self.thickness)

    @property
    def masses(self) -> Array:
        if self.mass is not None:
            return self._per_floe(self.mass)
        return self.density * np.pi * self.radii**2 * self.thicknesses

    @property
    def floe_shape(self) -> tuple[int, ...]:
        """The shape of one run's positions."""
        return (self.n_floes,) if self.dimensions == 1 else (self.n_floes, self.dimensions)

    def present(self, position: Array) -> Mask:
        """(..., floes) which floes have not left through an open edge."""
        return np.ones(position.shape[: position.ndim + 1 - self.dimensions], dtype=bool)

    def check_batch(self, state: State) -> State:
        """As ``check_start``, but one run becomes a batch of one."""
        start = self.check_start(state)
        return start.select(None) if start.position.shape == self.floe_shape else start

    def check_time_step(self) -> None:
        """Refuse a ``dt`` past the DEM's stability limit. A law learned from tracks has its own."""
        limit = self.stable_dt()
        if self.dt >= limit:
            raise FloeError(
                f"dt = {self.dt:g} is past the stability limit of {limit:.3g} for this stiffness, "
                f"mass and damping. Use dt = {limit / 4:.2g}, or a smaller youngs_modulus."
            )

    def _per_floe(self, values: float | Sequence[float]) -> Array:
        return np.full(self.n_floes, values, dtype=np.float64)

    def _as_field(
        self, name: str, values: ArrayLike, shape: tuple[int, ...], *, finite: bool = True
    ) -> Array:
        """A private float64 copy of one part of a start, which may have a leading run axis."""
        try:
            array = np.array(values, dtype=np.float64, order="C")
        except (TypeError, ValueError):
            raise FloeError(f"{name} must be an array of numbers of shape {shape}.") from None
        if shape not in (array.shape, array.shape[1:]):
            raise FloeError(
                f"{name} has shape {array.shape}, but {self.n_floes} floes need {shape}, "
                "with a leading axis of runs for a batch."
            )
        if finite and not np.isfinite(array).all():
            raise FloeError(f"{name} holds NaN or infinity. Give a finite value for every floe.")
        return array

    @property
    @abstractmethod
    def extent(self) -> tuple[float, ...]:
        """The size of the domain along each axis."""

    @abstractmethod
    def random_start(self, rng: np.random.Generator) -> State:
        """One run's start, with no overlaps."""

    @abstractmethod
    def check_start(self, state: State) -> State:
        """A complete float64 copy of a user's start (one run or a batch), or a ``FloeError``."""

    @abstractmethod
    def stable_dt(self, restitution: float | None = None) -> float:
        """The DEM's stability limit, at the scenario's restitution unless another is given."""

    @abstractmethod
    def warn_if_too_soft(self) -> None:
        """Warn where a head-on collision at the top ``speed`` carries floes through each other."""

    @abstractmethod
    def kinetic_energy(self, state: State) -> Array:
        """One value for each index of the leading axes."""

    @abstractmethod
    def energy(self, state: State) -> Array:
        """Kinetic energy plus what the scenario's contact law stores in the overlaps."""

    @abstractmethod
    def violations(
        self, position: Array, rest: Array | None = None, angle: Array | None = None
    ) -> NDArray[np.int64]:
        """How many floes are not finite, past a wall or through a neighbour, per leading index."""


def _plain(name: str, value: Any, cls: type[BaseScenario]) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, bool) and cls.model_fields[name].annotation is not bool:
        raise FloeError(f"{name} cannot be {value}.{_example(name, cls)}")
    return tuple(value) if isinstance(value, list) else value


def _example(name: str, cls: type[BaseScenario]) -> str:
    default = cls.model_fields[name].default
    if name in ("length", "mass"):
        return " Give a positive number, or leave it out."
    return f" The default is {default!r}." if isinstance(default, int | float | str | tuple) else ""


def _explain(error: ValidationError, cls: type[BaseScenario]) -> FloeError:
    """Pydantic's list of failures as one sentence about the first setting at fault."""
    failures = error.errors()
    # A number-or-list setting fails once per alternative; the deepest failure is the real one.
    same_setting = [failure for failure in failures if failure["loc"][:1] == failures[0]["loc"][:1]]
    failure = max(same_setting, key=lambda failure: len(failure["loc"]))
    cause = failure.get("ctx", {}).get("error")
    if isinstance(cause, FloeError):
        return cause
    name = str(failure["loc"][0])
    problem = failure["msg"].replace("Input should", "it should").replace("Field", "a value is")
    return FloeError(f"{name} cannot be {failure['input']!r:.80}: {problem}.{_example(name, cls)}")
