"""A collision's map: the three-parameter model, and a small network that corrects it.

The network sees the logarithm of the closing speed, in the scenario's units, and the obliquity
|slip|/(|slip| + closing). It has one hidden layer of tanh units, whose outputs are added to the two
restitutions and to the logarithm of friction. Floes and walls have a law each.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import numpy as np

from floe_env.errors import FloeError
from floe_env.physics.collisions.measured import Collisions
from floe_env.physics.state import Array
from surrogates.registry import MEASURED


class Material(NamedTuple):
    """Numbers, or arrays with one for each collision."""

    restitution: Any
    tangential_restitution: Any
    friction: Any

    def change(self, closing: Array, slip: Array) -> Array:
        """(rows, 3) what a collision takes from the relative motion, as ``Collisions.change``."""
        normal = (1 + self.restitution) * closing
        # An impulse across the normal moves a disk's rim three times as much as its centre.
        sticking = (1 + self.tangential_restitution) * np.abs(slip) / 3
        sideways = np.sign(slip) * np.minimum(sticking, self.friction * normal)
        return np.column_stack([normal, sideways, 2 * sideways])


@dataclass(frozen=True, eq=False)
class CollisionLaw:
    """For one kind of contact.

    Attributes:
        material: The three parameters, in the order of ``Material``.
        speeds: The slowest and the fastest closing speed measured. Past them the law is level.
        hidden: (units, 3) a bias, and weights on the speed and on the obliquity.
        output: (units, 3) weights for each of the three parameters.
    """

    material: Array
    speeds: Array
    hidden: Array
    output: Array

    def activations(self, closing: Array, slip: Array) -> Array:
        speed = np.log(np.clip(closing, *self.speeds))
        obliquity = np.abs(slip) / (np.abs(slip) + closing)
        return np.tanh(np.column_stack([np.ones(len(speed)), speed, obliquity]) @ self.hidden.T)

    def corrected(self, correction: Array) -> Material:
        """The material with (rows, 3) outputs of the network, and no limits yet."""
        added = self.material + correction
        return Material(added[:, 0], added[:, 1], self.material[2] * np.exp(correction[:, 2]))

    def at(self, closing: Array, slip: Array) -> Material:
        """The material of each collision, within the limits of one that creates no energy."""
        normal, tangential, friction = self.corrected(self.activations(closing, slip) @ self.output)
        return Material(normal.clip(0, 1), tangential.clip(-1, 1), friction)


class CollisionLaws(NamedTuple):
    pair: CollisionLaw
    wall: CollisionLaw

    @property
    def fastest(self) -> float:
        """The highest closing speed that was measured."""
        return float(max(law.speeds[1] for law in self))

    def change(self, collisions: Collisions, *, corrected: bool = True) -> Array:
        """(rows, 3) as ``Collisions.change``, by the network or by its three parameters alone."""
        closing, slip = collisions.closing, collisions.slip
        pair, wall = (
            (law.at(closing, slip) if corrected else Material(*law.material)).change(closing, slip)
            for law in self
        )
        return np.where(collisions.wall[:, None], wall, pair)

    def tensors(self) -> dict[str, Array]:
        return {
            f"{kind}.{name}": values
            for kind, law in self._asdict().items()
            for name, values in vars(law).items()
        }

    @classmethod
    def of(cls, tensors: Mapping[str, Array]) -> CollisionLaws:
        """The reverse of ``tensors``."""
        units = np.shape(tensors.get("pair.hidden", ()))[:1]
        shapes = [(3,), (2,), (*units, 3), (*units, 3)]
        laws = []
        for kind in cls._fields:
            parts = [np.array(tensors.get(f"{kind}.{f.name}"), float) for f in fields(CollisionLaw)]
            if [part.shape for part in parts] != shapes or not 0 < parts[1][0] <= parts[1][1]:
                raise FloeError(
                    f"The checkpoint's weights do not fit the model {MEASURED!r}. The file is "
                    "damaged: train it again."
                )
            laws.append(CollisionLaw(*parts))
        return cls(*laws)
