"""The long step of ``floe_env.physics.plane.impulses`` on tensors, for disks."""

from __future__ import annotations

from inspect import unwrap
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from floe_env.errors import FloeError
from floe_env.physics.plane.contacts import COLUMNS, LOAD, SUMMARY, memory_rows
from floe_env.physics.plane.domain import BOUNDARIES
from floe_env.physics.plane.phases import ALLOWED, ALLOWED_IN_A_JAM, JAMMED, PARTING
from floe_env.physics.plane.rigid import TUNING, longest_step
from floe_env.physics.plane.scenario import Scenario2D
from floe_env.physics.plane.step_length import JOLT_TRAVELS, MOST_STEPS, SURPRISE, UNFORESEEN
from surrogates.engines.long.impacts import rebound_of, slowest_blow
from surrogates.models.base import TensorState, after_leaving
from surrogates.models.forcing import TensorForcing
from surrogates.models.long.impacts import Pairs, Resolve, after_blows
from surrogates.models.long.rows import Rows
from surrogates.models.long.stepping import RunMaterials

# Where the first row of a run's memory has them.
_ACCELERATION, _LOST_ENERGY = 3, 4


class TensorStep:
    """The next of the equal steps that fill each run's time ``left``. Its scales are (runs,).

    A step in which the forcing or the contacts bring about more speed than was allowed for is not
    taken. The run plans it again, with that acceleration or that ``jolt``.
    """

    def __init__(
        self, scenario: Scenario2D, mobility: Tensor, state: Any, left: Tensor, jolt: Tensor
    ) -> None:
        self.scenario, self.state, self.jolt = scenario, state, jolt
        self.runs, self.floes = state.spin.shape
        self.present = state.position.isfinite().all(dim=2)
        self.inertia, self.mobility = 1 / mobility, pad(mobility.repeat(self.runs, 1), (0, 0, 1, 0))
        self.start, radii = (
            self._listed(state.velocity, state.spin),
            left.new_tensor(scenario.radii),
        )
        self.speed, acceleration = self._fastest(self.start), state.memory[:, 0, _ACCELERATION]
        self.smallest = radii.where(self.present, radii.max()).amin(dim=1)

        self.natural = torch.full_like(left, scenario.long_step or 0.0)
        if not scenario.long_step:
            travel = TUNING.travel * self.smallest / self.speed.maximum(jolt / JOLT_TRAVELS)
            fall = (TUNING.fall * self.smallest / acceleration.detach()).sqrt()
            self.natural = travel.minimum(fall).clamp(max=longest_step(scenario, scenario.forced))
        steps = (left / self.natural - 1e-9).ceil().clamp(min=1)
        if not ((steps < MOST_STEPS) & self.speed.isfinite()).all():
            raise FloeError(
                f"This advance takes over {MOST_STEPS:g} long steps. Check that the velocities "
                "are finite, use a larger long_step, or advance by less."
            )
        self.length = left / steps
        self.pace = self.speed + 4 * acceleration.detach() * self.length
        self.spare_speed = self.pace.maximum(2 * jolt)

    def take(
        self, material: RunMaterials, forcing: TensorForcing | None, resolve: Resolve
    ) -> tuple[TensorState, Tensor, Tensor]:
        """The batch afterwards, and each run's time taken and its next ``jolt``."""
        state, length, pose = (
            self.state,
            self.length,
            self._listed(self.state.position, self.state.angle),
        )
        pairs, rows, gap = self._gather(pose)
        run, keys = pairs.run, (pairs.ends[:, 0] - 1) * (self.floes + BOUNDARIES) + pairs.second
        forced, impulses, gained = self.start, gap.new_zeros(len(gap), 2), 0 * length
        if forcing is not None:
            impulses = _recalled(state.memory, keys, self.floes) * length[run, None]
            held = rows.struck(self.start, impulses)
            moving = self._unlisted(held, state.velocity, state.spin)
            forced = self._listed(*forcing(state.position, *moving, state.time, None, length, 0.5))
            gained = self._fastest(forced - held)

        gain, own = forced - self.start, RunMaterials._make(each[run] for each in material)
        load = rows.relative(gain)[:, 0] + impulses[:, 0] / rows.masses()[:, 0]
        slowest = unwrap(slowest_blow)(load, own.restitution, self.pace[run])
        scales = length[run], self.smallest[run], slowest
        pose, start, rows, course = after_blows(
            pairs, self.mobility, (pose, self.start, gain), scales, own, resolve
        )
        for_the_move, for_parting, for_the_end = TUNING.sweeps
        share = (length / self.natural).where(self.natural < torch.inf, 1.0)
        limits = own.friction, (TUNING.tolerance * self.pace * share)[run]

        allowed = course.start + course.bend
        mean, impulses = rows.settled(
            start + gain, impulses, _no_slip(allowed), *limits, for_the_move
        )
        jolt, parted = self._fastest(mean - self.start), impulses
        jammed = self.speed < JAMMED * self.pace
        left_alone = (self.smallest * ALLOWED_IN_A_JAM).where(jammed, self.smallest * ALLOWED)
        excess = (-gap - left_alone[run]).minimum(0.1 * self.smallest[run])
        if (excess > 0).any():
            parting = allowed.minimum(-PARTING / self.natural[run] * excess)
            allowed = parting.where(excess > 0, allowed)
            mean, parted = rows.settled(mean, impulses, _no_slip(allowed), *limits, for_parting)
        pose, motion = pose + mean * self._for_bodies(length), mean

        rebound = unwrap(rebound_of)(course.closing, load, own.restitution)
        impact = (course.closing - rebound).relu() * rows.masses()[:, 0]
        if parted.any() or impulses.any():
            rows, (at,) = (
                pairs.placed(pose[pairs.ends], self.mobility)[0],
                impulses[:, 0].nonzero().T,
            )
            motion, ending = rows.select(at).settled(
                rows.struck(mean, impulses - parted),
                impulses[at],
                _no_slip(rebound[at]),
                limits[0][at],
                limits[1][at],
                for_the_end,
            )
            impulses = impulses.index_copy(0, at, ending)
        memory = _remembered(state.memory, keys, self.floes, impulses, impact, length)
        if forcing is None:
            motion, memory[:, 0, _LOST_ENERGY] = self._within_its_energy(mean, motion)
        return self._kept_if_foreseen(pose, motion, memory, gained, jolt)

    def _gather(self, pose: Tensor) -> tuple[Pairs, Rows, Tensor]:
        """The pairs that could touch, their rows and their gaps."""
        margin = (2 * self.speed + self.spare_speed) * self.length + 1e-9 * self.smallest
        pairs = Pairs.near(self.scenario, self.state.position, margin)
        rows, gap, _ = pairs.placed(pose[pairs.ends], self.mobility)
        closing = rows.relative(self.start)[:, 0].relu() + self.spare_speed[pairs.run]
        close = gap < closing * self.length[pairs.run]
        return pairs.select(close), rows.select(close), gap[close]

    def _within_its_energy(self, mean: Tensor, motion: Tensor) -> tuple[Tensor, Tensor]:
        """``motion`` with the impulses since ``mean`` scaled back, and twice the energy lost."""

        def product(one: Tensor, other: Tensor) -> Tensor:
            return ((one * other)[1:].reshape(self.runs, -1, 3) * self.inertia).sum(dim=(1, 2))

        most = product(self.start, self.start) + self.state.memory[:, 0, _LOST_ENERGY]
        change, room = motion - mean, most - product(mean, mean)
        along, squares = product(mean, change), product(change, change)
        if (over := (squares + 2 * along > room) & (room > 0)).any():
            root = (along * along + squares * room).where(over, 1.0).sqrt()
            share = ((root - along) / squares.where(over, 1.0)).where(over, 1.0)
            motion = mean + change * self._for_bodies(share)
        return motion, most - product(motion, motion)

    def _kept_if_foreseen(
        self, pose: Tensor, motion: Tensor, memory: Tensor, gained: Tensor, jolt: Tensor
    ) -> tuple[TensorState, Tensor, Tensor]:
        state, length = self.state, self.length
        position, angle = self._unlisted(pose, state.position, state.angle)
        velocity, spin = self._unlisted(motion, state.velocity, state.spin)
        after: Any = TensorState(position, velocity, spin, angle, state.time + length, memory)
        if self.scenario.edges == "open":
            after = after_leaving(self.scenario, state.position, after)
        surprised = self.speed + 4 * gained > SURPRISE * self.pace
        jolted = (jolt - self.spare_speed) * length > UNFORESEEN * self.smallest
        taken = ~(surprised | jolted)
        fields = [
            new.where(taken.reshape(-1, *[1] * (new.ndim - 1)), old)
            for new, old in zip(after, state, strict=True)
        ]
        fields[-1][:, 0, _ACCELERATION] = gained / length
        return TensorState._make(fields), length * taken, self.jolt.where(surprised, jolt * jolted)

    def _listed(self, linear: Tensor, angular: Tensor) -> Tensor:
        """The bodies of ``Rows``. Absent floes stand in as zeros."""
        both = torch.cat([linear, angular[..., None]], dim=2).where(self.present[..., None], 0.0)
        return pad(both.flatten(0, 1), (0, 0, 1, 0))

    def _unlisted(self, bodies: Tensor, linear: Tensor, angular: Tensor) -> tuple[Tensor, Tensor]:
        """The reverse of ``_listed``, with the given values for absent floes."""
        both, present = bodies[1:].reshape(self.runs, -1, 3), self.present
        return both[..., :2].where(present[..., None], linear), both[..., 2].where(present, angular)

    def _for_bodies(self, values: Tensor) -> Tensor:
        return pad(values.repeat_interleave(self.floes), (1, 0))[:, None]

    def _fastest(self, motion: Tensor) -> Tensor:
        return motion.detach()[1:, :2].norm(dim=1).reshape(self.runs, -1).amax(dim=1)


def _no_slip(closing: Tensor) -> Tensor:
    return pad(closing[:, None], (0, 1))


def with_memory(state: TensorState) -> TensorState:
    """``state`` with the memory of long steps. Any other is a fresh start."""
    (runs, floes, _), memory = state.position.shape, state.memory
    fresh = state.position.new_zeros(runs, memory_rows(floes) + 1, COLUMNS)
    fresh[:, 0, 0] = SUMMARY
    if memory is None or memory.ndim != 3 or memory.shape[::2] != fresh.shape[::2]:
        return state._replace(memory=fresh)
    memory = pad(memory, (0, 0, 0, fresh.shape[1] - memory.shape[1]))
    return state._replace(memory=memory.where(memory[:, :1, :1] == SUMMARY, fresh))


def _recalled(memory: Tensor, keys: Tensor, floes: int) -> Tensor:
    """(pairs, 2) the lasting forces. ``keys`` are ``pair_key`` with the first floe's body."""
    run, row = (memory[..., 0] == LOAD).nonzero(as_tuple=True)
    known = run * floes * (floes + BOUNDARIES) + memory[run, row, 1].long()
    at = torch.searchsorted(known, keys)
    found = pad(known, (0, 1), value=-1)[at] == keys
    return pad(memory[run, row, 3:], (0, 0, 0, 1))[at] * found[:, None]


def _remembered(
    before: Tensor, keys: Tensor, floes: int, impulses: Tensor, impact: Tensor, length: Tensor
) -> Tensor:
    """A memory like ``before`` with the mean forces that were no ``impact``."""
    lasts, per_run = impulses[:, 0] > impact, floes * (floes + BOUNDARIES)
    run, impulses = keys[lasts] // per_run, impulses[lasts]
    forces = impulses * ((1 - impact[lasts] / impulses[:, 0]) / length[run])[:, None]
    labels = torch.stack([torch.full_like(run, LOAD), keys[lasts] % per_run, 0 * run], dim=1)
    row = 1 + torch.arange(len(run)).to(run) - torch.searchsorted(run, run)
    fits, memory = row < before.shape[1], torch.zeros_like(before)
    memory[:, 0, 0] = SUMMARY
    return memory.index_put((run[fits], row[fits]), torch.cat([labels, forces], dim=1)[fits])
