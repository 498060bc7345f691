"""Disks on a line between two walls."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import model_validator

from floe_env.errors import FloeError, FloeWarning
from floe_env.physics.normal_force import damping_ratio
from floe_env.physics.scenario import BaseScenario
from floe_env.physics.state import Array, State
from floe_env.runtime import limits

_FLOAT = np.dtype(np.float64)


class Scenario(BaseScenario):
    """Floes ordered left to right between walls at 0 and ``length``.

    The defaults are the paper's. ``docs/scenarios.md`` lists the settings.
    """

    dimensions: ClassVar[int] = 1

    @model_validator(mode="after")
    def _check_fit(self) -> Self:
        needed = 2 * self.radii.sum()
        if needed > self.length:
            raise FloeError(
                f"{self.n_floes} floes take up {needed:g} and do not fit in length = "
                f"{self.length:g}. Use a length above {needed:g}, such as {2 * needed:g}, "
                "or fewer or smaller floes."
            )
        return self

    @property
    def extent(self) -> tuple[float, ...]:
        return (self.length,)

    @property
    def reach(self) -> Array:
        """(floes + 1,) the distance at which each edge touches. The first and last are walls."""
        radii = np.pad(self.radii, 1)
        return radii[:-1] + radii[1:]

    @property
    def contact_time_scales(self) -> Array:
        """(floes + 1,) the only time that each edge's stiffness k and reduced mass m can make.

        It is √(m/k). For Hertz contacts it is (m/k)^(2/5), at a closing speed of 1.
        """
        springs = Springs.of(self)
        return (springs.reduced_mass / springs.stiffness) ** (
            0.4 if self.contact == "hertz" else 0.5
        )

    def gaps(self, position: Array) -> Array:
        """(..., floes + 1) free space along each edge; negative in a contact."""
        return np.diff(position, prepend=0.0, append=self.length) - self.reach

    def random_start(self, rng: np.random.Generator) -> State:
        radii = self.radii
        free_length = np.sort(rng.uniform(0.0, self.length - 2 * radii.sum(), self.n_floes))
        speed = rng.uniform(*self.speed, self.n_floes)
        sign = 2.0 * rng.integers(2, size=self.n_floes) - 1.0
        return State(free_length + 2 * np.cumsum(radii) - radii, speed * sign)

    def check_start(self, state: State) -> State:
        position = self._as_field("position", state.position, self.floe_shape)
        velocity = self._as_field("velocity", state.velocity, self.floe_shape)
        if position.shape != velocity.shape:
            raise FloeError(
                f"position has shape {position.shape} and velocity {velocity.shape}. "
                "Give both the same shape."
            )
        if state.spin is not None:
            raise FloeError("Floes on a line have no spin. Leave it out, or use a 2D scenario.")
        if state.rest is not None:
            raise FloeError("Rest overlaps are for 2D scenarios. Leave rest out.")
        if (position < 0).any() or (position > self.length).any():
            raise FloeError(
                f"Positions run from {position.min():g} to {position.max():g}, past a wall. "
                f"Keep them between 0 and length = {self.length:g}."
            )
        disorder = np.argwhere(np.diff(position) <= 0)
        if len(disorder):
            floe = disorder[0][-1]
            raise FloeError(
                f"Floes {floe} and {floe + 1} are out of order. List positions left to right."
            )
        return replace(state, position=position, velocity=velocity, angle=None, time=None).copy()

    def stable_dt(self, restitution: float | None = None) -> float:
        """The largest stable step for a floe squeezed from both sides.

        Semi-implicit Euler needs ω·dt < 2(√(1 + ζ²) − ζ) in the fastest mode, whose frequency
        Gershgorin's theorem bounds. Hertz contacts count at their stiffest, in the fastest
        head-on collision that ``speed`` allows.
        """
        springs = Springs.of(self)
        stiffness = springs.stiffness
        if self.contact == "hertz":
            deepest = _deepest_overlap(springs, 2 * self.speed[1], hertz=True)
            stiffness = 1.5 * stiffness * np.sqrt(deepest)
        ratio = float(damping_ratio(self.restitution if restitution is None else restitution))
        # A wall does not move, so it counts once where a neighbour counts twice.
        weight = np.pad(np.full(self.n_floes - 1, 2.0), 1, constant_values=1.0)
        spring = weight * stiffness
        frequency = np.sqrt(stiffness / springs.reduced_mass)
        lag = 1 + np.minimum(frequency * self.dt, 1) / 3
        dashpot = weight * 2 * ratio * frequency * springs.reduced_mass * lag
        frequency_squared = (spring[:-1] + spring[1:]) / self.masses
        friction = (dashpot[:-1] + dashpot[1:]) / self.masses
        fastest = np.max(friction + np.sqrt(friction**2 + 4 * frequency_squared))
        return float(4 / fastest) if fastest > 0 else np.inf

    def warn_if_too_soft(self) -> None:
        springs = Springs.of(self)
        closing = self.speed[1] * np.pad(np.full(self.n_floes - 1, 2.0), 1, constant_values=1.0)
        hertz = self.contact == "hertz"
        depth = np.max(_deepest_overlap(springs, closing, hertz=hertz) / self.reach)
        if depth > 1:
            warnings.warn(
                f"At speed {self.speed[1]:g} these floes can pass through each other. Use speeds "
                f"under {self.speed[1] / (2 * depth) ** (1.25 if hertz else 1):.2g}, "
                "or a larger youngs_modulus.",
                FloeWarning,
                stacklevel=2,
            )

    def kinetic_energy(self, state: State) -> Array:
        return 0.5 * (self.masses * state.velocity**2).sum(axis=-1)

    def energy(self, state: State) -> Array:
        overlap = np.maximum(-self.gaps(state.position), 0.0)
        stored = _elastic_energy(Springs.of(self), overlap, hertz=self.contact == "hertz")
        return self.kinetic_energy(state) + stored.sum(axis=-1)

    def violations(
        self, position: Array, rest: Array | None = None, angle: Array | None = None
    ) -> NDArray[np.int64]:
        in_order = np.diff(position, prepend=0.0, append=self.length) >= 0
        return (~in_order).sum(axis=-1)


@dataclass(frozen=True)
class Springs:
    """Each edge's contact, (floes + 1,). A wall is an immovable twin of the floe beside it.

    Attributes:
        stiffness: k in the elastic force k·δ (Hooke) or k·δ^(3/2) (Hertz). With R the harmonic
            mean of the radii, k is R·min(h)·E for Hooke and that over √R for Hertz, so the two
            laws agree at δ = R.
        reduced_mass: mᵢmⱼ/(mᵢ + mⱼ), which at a wall is the floe's mass.
    """

    stiffness: Array
    reduced_mass: Array

    @classmethod
    def of(cls, scenario: BaseScenario) -> Springs:
        radii = np.pad(scenario.radii, 1, mode="edge")
        thicknesses = np.pad(scenario.thicknesses, 1, mode="edge")
        mobility = np.pad(1 / scenario.masses, 1)
        mean_radius = 2 * radii[:-1] * radii[1:] / (radii[:-1] + radii[1:])
        thinner = np.minimum(thicknesses[:-1], thicknesses[1:])
        stiffness = mean_radius * thinner * scenario.youngs_modulus
        if scenario.contact == "hertz":
            stiffness /= np.sqrt(mean_radius)
        return cls(stiffness, 1 / (mobility[:-1] + mobility[1:]))


def _elastic_energy(springs: Springs, overlap: Array, *, hertz: bool) -> Array:
    power = 2.5 if hertz else 2.0
    return springs.stiffness * overlap**power / power


def _deepest_overlap(springs: Springs, closing: Array | float, *, hertz: bool) -> Array:
    """The deepest overlap of an undamped collision at this closing speed."""
    power = 2.5 if hertz else 2.0
    return (power * springs.reduced_mass * closing**2 / (2 * springs.stiffness)) ** (1 / power)


def checked_batch(state: State, n_floes: int, n_steps: int) -> tuple[Array, Array]:
    """Position and velocity as (runs, floes) arrays that a kernel can trust. They may be shared."""
    limits.check_count("n_steps", n_steps, limits.MAX_STEPS, least=0)
    position, velocity = np.asarray(state.position, _FLOAT), np.asarray(state.velocity, _FLOAT)
    shape = position.shape
    if shape != velocity.shape or len(shape) != 2 or shape[1] != n_floes or not shape[0]:
        raise FloeError(
            f"A backend advances a batch of shape (runs, {n_floes}), but position has shape "
            f"{shape} and velocity {velocity.shape}. For one run, pass state.select(None)."
        )
    # Any other layout, or a read-only array, would have the kernels compiled again.
    if position.flags.carray and velocity.flags.carray:
        return position, velocity
    return position.copy(), velocity.copy()
