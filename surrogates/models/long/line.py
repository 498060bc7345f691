"""The long-step network on a line, in torch: what it learns, and the scheme that runs it.

A contact has one time scale T, so all collisions of one restitution are scaled copies of one. The
network learns that unit collision: how long it takes, and how its impulse is spread over that time.
Any contact, at any moment, is the unit collision at some amplitude and phase. So a lone contact is
advanced over any time at once, and ends the same wherever it is cut.

Contacts that share a floe take turns, by Strang splitting into the even and the odd edges. Time is
counted in ticks, and an edge is advanced over windows of two, which begin one tick after those of
its neighbours. Each turn moves the shared floe, so a blow passes down a row as it does in the DEM.
Hernandez and Bertschinger (2015) split gravity into pairs in the same way.
"""

from __future__ import annotations

from functools import partial
from typing import Annotated, Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from pydantic import Field
from torch import Tensor, nn
from torch.nn.functional import pad

from floe_env.errors import FloeError
from floe_env.physics.line.scenario import Scenario
from floe_env.physics.scenario import MIN_RESTITUTION, BaseScenario
from floe_env.physics.state import State
from floe_env.physics.trajectory import Trajectory
from surrogates.checkpoint import Checkpoint
from surrogates.engines.long.line import (
    DURATION_SCALE,
    INPUTS,
    LOG_SCALE,
    MOST_TICKS,
    NEWTON_STEPS,
    OUTPUTS,
    SEGMENTS,
    TICK,
    Timing,
    covered_line,
)
from surrogates.models.base import Block, Examples, TensorState
from surrogates.models.cn.fit import LeastSquaresModel, mish_mlp
from surrogates.models.long.stepping import LongStepModel, RunMaterials
from surrogates.settings import Recipe, Settings

# The DEM's pairs: its steps in one time scale and between frames, and the time scales that it runs.
_FINE, _EVERY, _RECORDED = 20_000, 200, 4.5
_EXAMPLES_PER_BLOCK = 24


class CollisionSettings(Settings):
    """The size of the perceptron."""

    width: Annotated[int, Field(ge=2, le=64)] = 8
    hidden_layers: Annotated[int, Field(ge=1, le=4)] = 2


class UnitCollisions(NamedTuple):
    """Collisions at a closing speed of 1, one for each restitution. Time is counted in segments.

    Attributes:
        knots: (collisions, segments + 1, 4) the overlap, the closing speed, its slope, and the
            change of that slope over the next segment.
        segment: (collisions,) the length of a segment, over the contact's time scale.
    """

    knots: Tensor
    segment: Tensor

    def at(self, which: Tensor, phase: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The overlap, the closing speed and its slope."""
        knot = phase.detach().nan_to_num().clamp(0, SEGMENTS - 1).long()
        overlap, closing, slope, bend = self.knots[which, knot].unbind(dim=1)
        past = phase - knot
        bend = past * bend
        overlap = overlap + past * (closing + past * (slope / 2 + bend / 6))
        return overlap, closing + past * (slope + bend / 2), slope + bend


class UnitCollisionNetwork(nn.Module):
    """From a restitution to its unit collision, which never pulls and rebounds by exactly that."""

    def __init__(self, settings: CollisionSettings) -> None:
        super().__init__()
        self.layers = mish_mlp(INPUTS, settings.width, settings.hidden_layers, OUTPUTS)

    def forward(self, restitution: Tensor) -> UnitCollisions:
        features = torch.stack([2 * restitution - 1, 1 + restitution.log() / LOG_SCALE], dim=1)
        push, duration = self.layers(features).exp().split([SEGMENTS + 1, 1], dim=1)
        slope = -push * ((1 + restitution) / torch.trapezoid(push))[:, None]
        closing = 1 + pad(torch.cumulative_trapezoid(slope), (1, 0))
        gained = closing[:, :-1] + slope[:, :-1] / 3 + slope[:, 1:] / 6
        columns = pad(gained.cumsum(dim=1), (1, 0)), closing, slope, pad(slope.diff(), (0, 1))
        return UnitCollisions(
            torch.stack(columns, dim=2), DURATION_SCALE / SEGMENTS * duration[:, 0]
        )


class _Advance(NamedTuple):
    """What stays the same through one advance. ``tick``, ``ticks``, ``restitution``: (runs, 1).

    ``segment`` is (runs, edges), the time that a segment takes at a closing speed of 1.
    """

    collisions: UnitCollisions
    restitution: Tensor
    segment: Tensor
    tick: Tensor
    ticks: Tensor


class _Touches(NamedTuple):
    """(runs, edges) when each edge next pushes, and its amplitude and phase at that time."""

    time: Tensor
    amplitude: Tensor
    phase: Tensor


class LongLineNetwork(LongStepModel, LeastSquaresModel):
    """``cn-long`` on a line. One checkpoint serves any sizes, stiffness, speed and restitution."""

    settings_type = CollisionSettings
    scenario: Scenario
    reach: Tensor
    scales: Tensor
    share: Tensor
    parity: Tensor

    def __init__(self, scenario: Scenario, settings: CollisionSettings) -> None:
        super().__init__(scenario, settings)
        self.collision = UnitCollisionNetwork(settings)
        self._timing = Timing.of(scenario)
        mobility = np.pad(1 / scenario.masses, 1)
        self.constant("reach", scenario.reach - self._timing.clearance)
        self.constant("scales", self._timing.scales)
        # The part of a change of closing speed that falls to an edge's left node.
        self.constant("share", mobility[:-1] / (mobility[:-1] + mobility[1:]))
        self.constant("parity", np.arange(scenario.n_floes + 1) % 2)

    @classmethod
    def scenario_for(cls, asked: BaseScenario, checkpoint: Checkpoint) -> BaseScenario:
        return covered_line(asked, checkpoint)

    def advance(self, state: TensorState, duration: float, material: RunMaterials) -> TensorState:
        # Each node is at origin + velocity·time, until a contact puts it on another line.
        origin = pad(pad(state.position, (1, 0)), (0, 1), value=self.scenario.length)
        velocity = pad(state.velocity, (1, 1))
        if not duration:
            return TensorState(state.position, state.velocity)
        restitution = material.restitution
        # Below its range the law is that of the edge, but a gradient still leads back into it.
        restitution = restitution + (MIN_RESTITUTION - restitution).clamp(min=0).detach()
        collisions = self.collision(restitution)
        ticks, slowing = self._count_ticks(origin, velocity, duration)
        segment = collisions.segment[:, None] * slowing * self.scales
        advance = _Advance(collisions, restitution[:, None], segment, duration / ticks, ticks)
        origin, velocity, _ = self.repeated(
            partial(self._leap, advance),
            (origin, velocity, torch.full_like(ticks, -1.0)),
            lambda origin, velocity, now: bool((now >= ticks).all()),
        )
        return TensorState((origin + velocity * duration)[:, 1:-1], velocity[:, 1:-1])

    @torch.no_grad()
    def _count_ticks(
        self, origin: Tensor, velocity: Tensor, duration: float
    ) -> tuple[Tensor, Tensor]:
        """(runs, 1) an even number of ticks, and the factor by which contacts are slowed."""
        power, shortest = self._timing.power, self.scales.min().expand(len(origin), 1)
        if power != 1:
            stored = ((self.reach - origin.diff()).clamp(min=0) / self.scales) ** (1 / power)
            fastest = torch.maximum(2 * velocity[:, :-1].abs(), stored).amax(dim=1, keepdim=True)
            shortest = shortest * 2 ** (fastest.clamp(min=1e-300).log2().ceil() * (power - 1))
        wanted = (duration / (TICK * shortest)).nan_to_num(1.0, 1.0)
        ticks = wanted.clamp(min=max(duration / self._timing.longest_tick, 1.0))
        ticks = 2 * (ticks.clamp(max=MOST_TICKS) / 2 - 1e-9).ceil()
        return ticks, (wanted / MOST_TICKS).clamp(min=1)

    def _leap(
        self, advance: _Advance, origin: Tensor, velocity: Tensor, now: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Take each run's windows from tick ``now``, for as long as no two neighbours push."""

        def boundary(tick: Tensor) -> Tensor:
            own = tick + (tick + self.parity) % 2
            return own.clamp(min=0).minimum(advance.ticks) * advance.tick

        with torch.no_grad():
            start, closing = boundary(now), -velocity.diff()
            overlap = self.reach - origin.diff() + closing * start
            touches = self._next_touches(advance, start, overlap, closing)
            apart = self._apart_until(advance, touches, start, overlap, closing)
            now = ((apart / advance.tick).floor() - 1).maximum(now + 1).minimum(advance.ticks)
            stop = boundary(now)
            pushing = ((touches.time < stop) & (touches.amplitude > 0)).nonzero(as_tuple=True)
        run, edge = pushing
        if not len(run):
            return origin, velocity, now
        left, right = pushing, (run, edge + 1)
        shift, kick = self._contacts(
            advance,
            pushing,
            _Touches._make(each[pushing] for each in touches),
            self.reach[edge] - (origin[right] - origin[left]),
            velocity[left] - velocity[right],
            stop[pushing],
        )
        share = self.share[edge]
        parts, nodes = torch.stack([share, share - 1]), (run, torch.stack([edge, edge + 1]))
        origin = origin.index_put(nodes, shift * parts, accumulate=True)
        return origin, velocity.index_put(nodes, kick * parts, accumulate=True), now

    def _next_touches(
        self, advance: _Advance, start: Tensor, overlap: Tensor, closing: Tensor
    ) -> _Touches:
        time = torch.where(closing > 0, start - overlap / closing, torch.inf)
        touches = _Touches(time, closing.clamp(min=0), torch.zeros_like(time))
        inside = (overlap > 0).nonzero(as_tuple=True)
        if len(inside[0]):
            depth = overlap[inside] / advance.segment[inside]
            located = self._locate(advance.collisions, inside[0], depth, closing[inside])
            for field, values in zip(touches, (start[inside], *located), strict=True):
                field[inside] = values
        return touches

    def _locate(
        self, collisions: UnitCollisions, run: Tensor, overlap: Tensor, closing: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The amplitude and phase of contacts, whose ``overlap`` is over a segment's time.

        The ratio of overlap to closing speed tells the phase. Floes that have stopped pushing each
        other get an amplitude of 0.
        """
        knots, power = collisions.knots[run], self._timing.power
        radial, wide = overlap ** (1 / power), knots[..., 0].clamp(min=0) ** (1 / power)
        ahead = closing[:, None] * wide - radial[:, None] * knots[..., 1]
        knot = (ahead[:, 1:-1] <= 0).sum(dim=1, keepdim=True)
        ends = torch.cat([knot, knot + 1], dim=1)
        before, after = ahead.gather(1, ends).unbind(dim=1)
        past = before / (before - after)
        weights = torch.stack([1 - past, past], dim=1)
        wide, fast = ((row.gather(1, ends) * weights).sum(dim=1) for row in (wide, knots[..., 1]))
        amplitude, phase = (radial + closing.abs()) / (wide + fast.abs()), knot[:, 0] + past
        for _ in range(NEWTON_STEPS - 1):
            unit = collisions.at(run, phase)
            amplitude, phase = self._newton_step(unit, overlap, closing, amplitude, phase)
        return torch.where(ahead[:, -1] > 0, amplitude, 0), phase

    def _newton_step(
        self,
        unit: tuple[Tensor, Tensor, Tensor],
        overlap: Tensor,
        closing: Tensor,
        amplitude: Tensor,
        phase: Tensor,
    ) -> tuple[Tensor, Tensor]:
        """Towards closing = amplitude·fast(phase) and overlap = amplitude^power·deep(phase)."""
        (deep, fast, slope), power = unit, self._timing.power
        too_slow, too_shallow = closing / amplitude - fast, overlap / amplitude**power - deep
        # At the solution these multiply zero, so they need no gradient.
        deep, fast, slope = power * deep.detach(), fast.detach(), slope.detach()
        determinant = fast * fast - deep * slope
        return (
            amplitude * (1 + (fast * too_slow - slope * too_shallow) / determinant),
            phase + (fast * too_shallow - deep * too_slow) / determinant,
        )

    def _apart_until(
        self, advance: _Advance, touches: _Touches, start: Tensor, overlap: Tensor, closing: Tensor
    ) -> Tensor:
        """(runs, 1) a time before which no edge can touch while or after a neighbour does."""
        kick = (closing + advance.restitution * touches.amplitude).clamp(min=0)
        leftwards = kick * self.share
        fastest = closing + pad(leftwards, (-1, 1)) + pad(kick - leftwards, (1, -1))
        earlier = pad(touches.time, (1, 1), value=torch.inf)
        earlier = earlier[:, :-2].minimum(earlier[:, 2:])
        gap = (closing * (start - earlier) - overlap).clamp(min=0)
        apart = earlier + gap / fastest.clamp(min=1e-300)
        return apart.nan_to_num(torch.inf).amin(dim=1, keepdim=True)

    def _contacts(
        self,
        advance: _Advance,
        pushing: tuple[Tensor, ...],
        touches: _Touches,
        overlap: Tensor,
        closing: Tensor,
        stop: Tensor,
    ) -> tuple[Tensor, Tensor]:
        """How each edge's line, ``overlap`` + ``closing``·time, has changed by ``stop``."""
        collisions, run, segment = advance.collisions, pushing[0], advance.segment[pushing]
        # The last of Newton's steps carries the gradient. Before they touch, floes fly freely.
        deep, fast, slope = collisions.at(run, touches.phase)
        unit = deep, fast, slope * (touches.phase != 0)
        depth = (overlap + closing * touches.time) / segment
        amplitude, phase = self._newton_step(unit, depth, closing, *touches[1:])
        power = self._timing.power
        pace = segment if power == 1 else segment * amplitude ** (power - 1)
        onset = touches.time - pace * phase
        phase = ((stop - onset) / pace).clamp(max=SEGMENTS)
        deep, fast, _ = collisions.at(run, phase)
        shift = amplitude * (pace * deep - fast * (onset + pace * phase)) - overlap
        return shift, amplitude * fast - closing

    # Training

    def recipe(self) -> Recipe:
        recipe = super().recipe().replace(polish_rounds=150, polish_share=0.85)
        return recipe.replace(blocks=512, validation_blocks=64)

    def dem_block(self, index: int, rng: np.random.Generator) -> Block:
        """Two floes that are about to collide, in steps so short that the DEM has no error.

        Only the kind of contact is taken from the scenario.
        """
        # Spaced evenly, or evenly in the logarithm, and clipped so that both ends are covered.
        place = rng.uniform(-0.05, 1.05)
        restitution = place if rng.random() < 0.5 else MIN_RESTITUTION**place
        pair = Scenario(
            radius=tuple(10 ** rng.uniform(-0.5, 0.5, 2)),
            length=20.0,
            contact=self.scenario.contact,
            restitution=float(np.clip(restitution, MIN_RESTITUTION, 1)),
            speed=(0.0, 10 ** rng.uniform(0, 2)),
        )
        closing = pair.speed[1]
        scale = _time_scale(pair, closing)
        gap = closing * scale * rng.uniform(0, _EVERY / _FINE)
        position = np.array([[10 - pair.radii[0], 10 + pair.radii[1] + gap]])
        start = State(position, np.array([[closing, 0.0]]))
        return Block(pair.replace(dt=scale / _FINE), start, int(_RECORDED * _FINE), _EVERY)

    def examples(self, tracks: Trajectory, rng: np.random.Generator) -> dict[str, NDArray[Any]]:
        """Moments of one collision, in the units of its closing speed and time scale."""
        pair, velocity = tracks.scenario, tracks.velocity
        frames = (1, int(_RECORDED * _FINE) // _EVERY + 1, 2)
        if not isinstance(pair, Scenario) or velocity is None or velocity.shape != frames:
            raise FloeError(
                "The model 'cn-long' learns from its own runs of the DEM. To learn from tracks, "
                "leave the model out."
            )
        overlap, closing = -pair.gaps(tracks.position[0])[:, 1], -np.diff(velocity[0])[:, 0]
        scale = _time_scale(pair, closing[0])
        time = np.arange(len(overlap)) * _EVERY * pair.dt + overlap[0] / closing[0]
        # Mostly while the floes push, however briefly they do.
        weights = np.where(np.diff(closing) < 0, 1.0, 0.03)
        rows = 1 + rng.choice(len(weights), _EXAMPLES_PER_BLOCK, p=weights / weights.sum())
        return {
            "restitution": np.full(len(rows), pair.restitution),
            "time": time[rows] / scale,
            "outcome": np.column_stack([overlap[rows] / scale, closing[rows]]) / closing[0],
        }

    def residuals(self, batch: Examples) -> Tensor:
        collisions = self.collision(batch["restitution"])
        phase = batch["time"] / collisions.segment
        within = phase.clamp(max=SEGMENTS)
        deep, fast, _ = collisions.at(torch.arange(len(phase), device=phase.device), within)
        overlap = (deep + fast * (phase - within)) * collisions.segment
        return _relative_errors(overlap, fast, batch["outcome"])

    @torch.no_grad()
    def check_fit(self, validation: Examples, *, from_tracks: bool) -> dict[str, float]:
        rebound = -validation["restitution"]
        instant = _relative_errors(rebound * validation["time"], rebound, validation["outcome"])
        return {
            "relative_impulse_error": float(self.loss(validation).sqrt()),
            "error_of_the_textbook_law": float(instant.square().mean().sqrt()),
        }


def _time_scale(pair: Scenario, closing: float) -> float:
    timing = Timing.of(pair)
    return float(timing.scales[1] * closing ** (timing.power - 1))


def _relative_errors(overlap: Tensor, closing: Tensor, outcome: Tensor) -> Tensor:
    """Late in a damped collision little is left of it, and that little must be right too."""
    return (torch.stack([overlap, closing], dim=1) - outcome) / outcome.norm(dim=1, keepdim=True)
