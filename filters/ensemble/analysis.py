"""One analysis of the members: localise, align, apply the scheme, and inflate."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import accumulate, islice, pairwise
from typing import NamedTuple, Protocol

import numpy as np

from filters.ensemble.constraints import Constraints
from filters.ensemble.forecast import shallow_copy
from filters.ensemble.inflation import inflate_seen
from filters.ensemble.localisation import Taper
from filters.ensemble.method import Method
from filters.ensemble.schemes import SCHEMES, Unmixed, inflate
from filters.problems.options import one_blas_thread
from filters.problems.space import Space
from floe_env.physics.state import Array, State


class Measurement(NamedTuple):
    """The m values that an analysis uses.

    Attributes:
        predicted: (members, m) what each member would have measured.
        predict: Gives that for other members.
        floes: (m,) the floe whose position each value is. An operator's values have none.
        points: (m, ...) the locations of an operator's values, if they have any.
    """

    values: Array
    noise: Array
    predicted: Array
    predict: Callable[[State], Array]
    floes: np.ndarray | None
    points: Array | None


class Companion(Protocol):
    """Augmented state: what an analysis updates with the same weights as the floes."""

    def columns(self) -> list[Array]:
        """Any number of (members, floes, any) arrays."""
        ...

    def update(self, analysis: int, updated: list[Array]) -> None: ...


class Analyser:
    def __init__(
        self,
        method: Method,
        space: Space,
        constraints: Constraints,
        companions: Sequence[Companion],
        rng: np.random.Generator,
    ) -> None:
        self._method, self._space, self._constraints = method, space, constraints
        self._companions, self._rng = companions, Unmixed(rng.bit_generator)
        self._last_taper: tuple[bytes, Taper] | None = None

    def analyse(
        self,
        index: int,
        members: State,
        centre: Array,
        seen: Measurement,
        factor: float,
        whole: float,
    ) -> State:
        """Update the members, whose mean position is ``centre``, and their companions together.

        ``factor`` inflates what was seen, and ``whole`` inflates every floe.
        """
        aligned = self._constraints.align(members) if self._method.align else None
        # The real positions are updated as they are, since they are what is observed.
        if aligned is None:
            velocity, own = members.velocity, _fields(members)
        else:
            velocity = aligned.velocity
            own = [each[..., None] for each in (members.position, velocity, aligned.position)]
        lent = [companion.columns() for companion in self._companions]
        parts = own + [part for columns in lent for part in columns]
        ends = list(accumulate(part.shape[2] for part in parts))

        def unaligned(moved: State, columns: Array) -> State:
            if aligned is not None:
                moved.velocity = aligned.real_velocity(columns[..., 2], moved.velocity)
            return moved

        def operator(columns: Array) -> Array:
            # Only a user's scheme may ask about other members than those that it was given.
            if self._method.scheme.function in SCHEMES.values():
                return seen.predicted
            return seen.predict(unaligned(from_columns(columns, members), columns))

        problem = np.concatenate(parts, axis=2), seen.values, operator, seen.noise
        with one_blas_thread():
            columns = self._method.scheme(*problem, rng=self._rng, taper=self._taper(centre, seen))
        updated = (columns[..., low:high] for low, high in pairwise(ends[len(own) - 1 :]))
        for companion, given in zip(self._companions, lent, strict=True):
            companion.update(index, list(islice(updated, len(given))))

        # Shrinking the real velocities would blend members that have bounced with the others.
        analysed = from_columns(columns, members)
        if factor != 1:
            floes = np.zeros(len(centre), dtype=np.bool_)
            floes[[] if seen.floes is None else seen.floes] = True
            analysed.velocity = inflate_seen(analysed.velocity, velocity, floes, factor)
            # Too much spread comes from the model noise, which is in the velocities.
            if factor > 1 or self._method.inflation:
                analysed.position = inflate_seen(analysed.position, members.position, floes, factor)
        if whole != 1:
            analysed.position = inflate(analysed.position, whole)
            analysed.velocity = inflate(analysed.velocity, whole)
        return unaligned(analysed, columns)

    def _taper(self, centre: Array, seen: Measurement) -> Taper | None:
        half_width, space = self._method.half_width, self._space
        if half_width is None or (seen.floes is None and seen.points is None):
            return None
        sites = space.places(centre)
        places = space.places(centre, seen.points) if seen.floes is None else sites[seen.floes]
        # On a line, the weights change only when other floes are seen.
        key = sites.tobytes() + places.tobytes()
        if self._last_taper is None or self._last_taper[0] != key:
            self._last_taper = (
                key,
                Taper.by_distance(sites, places, half_width, period=space.period),
            )
        return self._last_taper[1]


def as_columns(members: State) -> Array:
    """(members, floes, variables): position, velocity and, in 2D, spin and angle."""
    return np.concatenate(_fields(members), axis=2)


def _fields(members: State) -> list[Array]:
    fields = (members.position, members.velocity, members.spin, members.angle)
    lead = members.position.shape[:2]
    return [field.reshape(*lead, -1) for field in fields if field is not None]


def from_columns(columns: Array, like: State) -> State:
    """The inverse of ``as_columns``. All else, such as friction springs, stays as in ``like``."""
    shape, axes = like.position.shape, like.position.ndim - 1
    moved = shallow_copy(like)
    moved.position = np.ascontiguousarray(columns[..., :axes]).reshape(shape)
    moved.velocity = np.ascontiguousarray(columns[..., axes : 2 * axes]).reshape(shape)
    if like.spin is not None:
        moved.spin = columns[..., 2 * axes].copy()
    if like.angle is not None:
        moved.angle = columns[..., 2 * axes + (like.spin is not None)].copy()
    return moved
