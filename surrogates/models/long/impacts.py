"""The impacts of one long step in torch. ``surrogates.engines.long.impacts`` explains them."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from floe_env.physics.plane.scenario import Scenario2D
from floe_env.runtime.arrays import Array, Indices, Mask
from surrogates.engines.long.impacts import PASSES, REACH, TOUCHING
from surrogates.models.long.rows import Rows
from surrogates.models.long.stepping import RunMaterials

# The impulses of blows, from their rows, and each row's cluster, speeds and material.
Resolve = Callable[[Rows, Tensor, Tensor, RunMaterials], Tensor]


class Pairs(NamedTuple):
    """Disks near each other or a boundary. A pose is (bodies, 3): x, y and the angle.

    Attributes:
        run, second: (pairs,) the run, and the second floe's or boundary's number in it.
        ends: As in ``Rows``.
        offset: (pairs, 2) what periodic edges add to the distance, or the boundary's normal.
        reach: (pairs, 2) the radii. For a boundary, where it lies along its normal.
    """

    run: Tensor
    second: Tensor
    ends: Tensor
    offset: Tensor
    reach: Tensor

    @classmethod
    def near(cls, scenario: Scenario2D, position: Tensor, margin: Tensor) -> Pairs:
        """The pairs whose gap is under their run's ``margin``. The search runs outside torch."""
        places, floes, radii = position.detach().cpu().numpy(), scenario.n_floes, scenario.radii
        found = [scenario.neighbours(*each) for each in zip(places, margin.tolist(), strict=True)]
        run = np.repeat(np.arange(len(found)), [len(each.gap) for each in found])
        first, second, normal, gap = map(np.concatenate, zip(*found, strict=True))
        wall = second >= floes
        other = np.where(wall, first, second)
        direct = places[run, other] - places[run, first]
        offset = np.where(wall[:, None], normal, scenario.nearest_image(direct) - direct)
        level = (places[run, first] * normal).sum(axis=1) + radii[first] + gap
        reach = np.column_stack([radii[first], np.where(wall, level, radii[other])])
        ends = np.column_stack([1 + run * floes + first, (1 + run * floes + second) * ~wall])
        fields = run, second, ends, offset, reach
        return cls._make(torch.as_tensor(field, device=position.device) for field in fields)

    def select(self, chosen: Tensor) -> Pairs:
        return Pairs._make(field[chosen] for field in self)

    def placed(self, poses: Tensor, mobility: Tensor) -> tuple[Rows, Tensor, Tensor]:
        """The rows, their gaps, and 1/distance, which is 0 at a boundary.

        ``poses`` is (pairs, 2, 3), for both ends. Floes are struck in the middle of the gap.
        """
        wall, places = self.ends[:, 1:] == 0, poses[..., :2]
        apart = self.offset + torch.where(wall, 0.0, places[:, 1] - places[:, 0])
        distance = apart.norm(dim=1, keepdim=True)
        normal = apart / distance
        radius, other = self.reach.split(1, dim=1)
        to_wall = other - (places[:, 0] * normal).sum(dim=1, keepdim=True)
        gap = torch.where(wall, to_wall, distance - other) - radius
        arms = torch.stack(
            [(radius + gap / 2) * normal, -(other + gap / 2) * normal * ~wall], dim=1
        )
        return Rows.of(self.ends, normal, arms, mobility), gap[:, 0], (~wall / distance)[:, 0]


class Course(NamedTuple):
    """The gap at the share t of a step is (start − closing·t − pressing·t²) times its length."""

    start: Tensor
    closing: Tensor
    gain: Tensor
    bend: Tensor

    @property
    def pressing(self) -> Tensor:
        return self.gain - self.bend

    def impact_times(self, now: Tensor, least: Tensor) -> Tensor:
        """When each gap next closes faster than ``least``, or infinity if not in this step."""
        pressing = self.pressing
        gap = (self.start - (self.closing + pressing * now) * now).clamp(min=0)
        rate = self.closing + 2 * pressing * now
        square = rate * rate + 4 * pressing * gap
        closes = (square > 0) & ((rate > 0) | (pressing > 0))
        # Where it does not, harmless numbers keep NaN out of the gradient.
        root = square.where(closes, 1.0).sqrt()
        above = torch.where(rate > 0, 2 * gap, root - rate)
        time = now + above / torch.where(rate > 0, rate + root, 2 * pressing).where(closes, 1.0)
        fast = self.closing + (self.gain - 2 * self.bend) * time > least
        return time.where(closes & (time < 1) & fast, torch.inf)


def after_blows(
    pairs: Pairs,
    mobility: Tensor,
    bodies: tuple[Tensor, Tensor, Tensor],
    scales: tuple[Tensor, Tensor, Tensor],
    material: RunMaterials,
    resolve: Resolve,
) -> tuple[Tensor, Tensor, Rows, Course]:
    """The bodies' new starting pose and motion, and the pairs' rows and course from there.

    Args:
        bodies: Their pose, their motion, and what the step adds to it.
        scales: For each pair, the step's length, the smallest radius and the slowest blow.
        material: For each pair.
    """
    (pose, start, gain), (length, smallest, slowest) = bodies, scales
    ends, struck_at = pairs.ends, torch.zeros_like(pose[:, 0])
    near = (TOUCHING * smallest / length).cpu().numpy()
    for number in range(PASSES + 1):
        rows, gap, curvature = pairs.placed(pose[ends], mobility)
        if not number:
            overlap = (-gap).relu()
        gap, moving = gap + overlap, start[ends[:, 0], :2] - start[ends[:, 1], :2]
        course = Course(
            gap * (1 - gap * curvature / 2) / length,
            rows.relative(start)[:, 0],
            rows.relative(gain)[:, 0],
            moving.square().sum(dim=1) * length * curvature / 2,
        )
        times = course.impact_times(struck_at[ends].amax(dim=1), slowest)
        if number == PASSES or not times.isfinite().any():
            break
        of, at, way = (each.detach().cpu().numpy() for each in (ends, times, torch.stack(course)))
        chosen, impact = (torch.as_tensor(each).to(ends) for each in _clusters(of, at, way, near))
        impacting, time = pairs.select(chosen), times[impact]
        lapse = (time * length[chosen])[:, None]
        then = start[impacting.ends] + time[:, None, None] * gain[impacting.ends]
        rows = impacting.placed(pose[impacting.ends] + lapse[..., None] * then, mobility)[0]
        speeds = (rows.jacobian * then[:, None]).sum(dim=(2, 3))
        own = RunMaterials._make(each[chosen] for each in material)
        impulses = resolve(rows, impact.unique(return_inverse=True)[1], speeds, own)
        start, pose = rows.struck(start, impulses), rows.struck(pose, -lapse * impulses)
        latest = time.detach()[:, None] * (impacting.ends > 0)
        struck_at = struck_at.scatter_reduce(0, impacting.ends.flatten(), latest.flatten(), "amax")
    return pose, start, rows, course


def _clusters(ends: Indices, times: Array, course: Array, near: Array) -> tuple[Indices, Indices]:
    """The rows that take a blow in this pass, and the row of the impact that gives it."""
    start, closing, gain, bend = course
    order, none = np.argsort(times, kind="stable"), int(np.isfinite(times).sum())
    # Impacts go by their rank in time, so that the earlier claim is the lower one.
    impacts = np.append(order[:none], 0)

    def touching(claim: Indices) -> Mask:
        time = np.where(claim < none, times[impacts[claim]], 0.0)
        gap = start - (closing + (gain - bend) * time) * time
        return (claim < none) & ((gap <= near) | (impacts[claim] == np.arange(len(gap))))

    claims = np.full(ends.max() + 1, none)
    np.minimum.at(claims, ends[order[:none]], np.arange(none)[:, None])
    for _ in range(REACH):
        claims[0] = none
        for claim, to in zip(claims[ends.T], ends.T[::-1], strict=True):
            np.minimum.at(claims, to, np.where(touching(claim), claim, none))
    claim, second = claims[ends.T]
    held = (second == claim) | (ends[:, 1] == 0)
    whole = held[impacts[claim]] & (claim[impacts[claim]] == claim)
    (chosen,) = np.nonzero(held & whole & touching(claim))
    return chosen, impacts[claim[chosen]]
