"""A table of contacts and its sweeps in torch, with the signs of ``floe_env.physics.plane``."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from surrogates.models.graph import turned


class Rows(NamedTuple):
    """Contacts between bodies whose motion is (bodies, 3): velocity and spin.

    All the runs of a batch share one list of bodies. Body 0 never moves, and is every boundary.

    Attributes:
        ends: (rows, 2) the first and the second body.
        jacobian: (rows, 2, 2, 3) closing speed and slip, by each end's motion.
        mobility: (rows, 2, 3) each end's 1/mass, twice, and 1/inertia.
    """

    ends: Tensor
    jacobian: Tensor
    mobility: Tensor

    @classmethod
    def of(cls, ends: Tensor, normal: Tensor, arms: Tensor, mobility: Tensor) -> Rows:
        """From (rows, 2) normals, (rows, 2, 2) arms as vectors, and (bodies, 3) mobilities."""
        axes = torch.stack([normal, turned(normal)], dim=1)[:, :, None].expand(-1, -1, 2, -1)
        moments = (turned(arms)[:, None] * axes).sum(dim=3, keepdim=True)
        signs = normal.new_tensor([[1.0], [-1.0]])
        return cls(ends, torch.cat([axes, moments], dim=3) * signs, mobility[ends])

    def select(self, chosen: Tensor) -> Rows:
        return Rows._make(field[chosen] for field in self)

    def masses(self) -> Tensor:
        """(rows, 2) the impulses that change the closing speed and the slip by 1."""
        return 1 / (self.jacobian.square() * self.mobility[:, None]).sum(dim=(2, 3))

    def relative(self, motion: Tensor) -> Tensor:
        """(rows, 2) the closing speed and the slip."""
        return (self.jacobian * motion[self.ends][:, None]).sum(dim=(2, 3))

    def struck(self, motion: Tensor, impulses: Tensor) -> Tensor:
        """``motion`` after (rows, 2) impulses, each equal and opposite at one point."""
        kicks = (self.jacobian * impulses[:, :, None, None]).sum(dim=1) * self.mobility
        return motion.index_add(0, self.ends.flatten(), kicks.flatten(0, 1), alpha=-1)

    def settled(
        self,
        motion: Tensor,
        impulses: Tensor,
        targets: Tensor,
        grip: Tensor,
        tolerance: Tensor | float,
        sweeps: int,
    ) -> tuple[Tensor, Tensor]:
        """The motion and the impulses after sweeps of projected Gauss–Seidel.

        ``targets`` are (rows, 2): the most closing speed to leave, and the slip. Sweeps stop once
        none changes a row's speeds by more than its ``tolerance``.
        """
        if not len(self.ends):
            return motion, impulses
        levels, masses = self._levels(), self.masses()
        tolerance = torch.as_tensor(tolerance).to(motion).expand(len(masses))
        fixed = [(self.select(at), masses[at], targets[at], grip[at]) for at in levels]
        order, found = torch.cat(levels), [impulses[at] for at in levels]
        noticed = (tolerance[:, None] * masses).detach()[order]
        for _ in range(sweeps):
            changes = []
            for level, (rows, mass, target, friction) in enumerate(fixed):
                normal, tangential = (found[level] + (rows.relative(motion) - target) * mass).T
                normal = normal.relu()
                limit = friction * normal
                now = torch.stack([normal, tangential.minimum(limit).maximum(-limit)], dim=1)
                changes.append(now - found[level])
                motion, found[level] = rows.struck(motion, changes[-1]), now
            if not (torch.cat(changes).abs() > noticed).any():
                break
        return motion, torch.cat(found)[order.argsort()]

    def _levels(self) -> list[Tensor]:
        """Groups of rows that share no floe. Taking them in turn equals taking the rows in turn."""
        reached: dict[int, int] = {}
        levels = []
        for first, second in self.ends.tolist():
            levels.append(max(reached.get(first, 0), reached.get(second, 0) if second else 0))
            reached[first] = reached[second] = levels[-1] + 1
        order = torch.as_tensor(np.argsort(levels, kind="stable"), device=self.ends.device)
        return list(order.split(np.bincount(levels).tolist()))
