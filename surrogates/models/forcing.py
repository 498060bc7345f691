"""The forcing of ``floe_env.ocean.forcing`` on tensors, so that gradients flow through it."""

from __future__ import annotations

from inspect import unwrap
from typing import Any

import numpy as np
import torch
from torch import Tensor

from floe_env.ocean import drag
from floe_env.ocean.field import Field, sample
from floe_env.ocean.forcing import coriolis_of
from floe_env.physics.parameters import FORCING_PARAMETERS
from floe_env.physics.plane.batch import Forcings, batch_of
from floe_env.physics.plane.scenario import Scenario2D
from floe_env.physics.state import State

# A flow's slope comes from differences over this share of the box.
_PROBE = 1e-6

_slip_at, _forced_motion = unwrap(drag.slip_at), unwrap(drag.forced_motion)


class TensorForcing:
    def __init__(self, scenario: Scenario2D) -> None:
        self._scenario, self._forcings, self._domain = scenario, Forcings(scenario), scenario.domain

    def __call__(
        self,
        position: Tensor,
        velocity: Tensor,
        spin: Tensor,
        time: Tensor,
        given: State | None,
        duration: float | Tensor,
        lead: float = 0.0,
    ) -> tuple[Tensor, Tensor]:
        """A batch's velocity and spin after ``duration``, of which each run may have its own.

        ``given`` is the batch as a ``State``, for each run's drags and currents. The flows are
        taken where the floes will be after the share ``lead`` of the duration.
        """
        scenario, constant = self._scenario, position.new_tensor
        given = given or State(*np.zeros((2, *position.shape)))
        own = batch_of(scenario, given, FORCING_PARAMETERS)
        duration = (torch.zeros_like(time) + duration)[:, None]
        centres = position.detach().nan_to_num(0.0, 0.0, 0.0).cpu().numpy().reshape(-1, 2)
        if lead:
            position = position + lead * duration[..., None] * velocity
            time = time + lead * duration[:, 0]
        places, clocks = (np.array(t.detach().cpu().numpy(), order="C") for t in (position, time))
        self._forcings.flows.warn_if_outside(places, clocks)
        forcing = self._forcings.during(clocks.min(), clocks.max())
        # Floes that are absent stand in at the corner, and their NaN is kept from any gradient.
        present = position.isfinite().all(dim=-1)
        places = np.where(present.cpu().numpy()[..., None], places, scenario.origin)
        shift = torch.where(present[..., None], position - position.detach(), 0.0)
        moving = torch.where(present[..., None], velocity, 0.0)
        radius, turning = constant(scenario.radii), torch.where(present, spin, 0.0)

        def mean_slip(field: Field, disk: np.ndarray, added: Any) -> tuple[Tensor, ...]:
            points = places[:, :, None] + scenario.radii[:, None, None] * disk
            past = self._flow(field, points, clocks, shift) + (added - moving)[:, :, None]
            parts = _slip_at(*constant(disk).T, *past.unbind(-1), (turning * radius)[..., None])
            return tuple(part.mean(dim=-1) for part in parts)

        added = constant(np.nan_to_num(own.current)) if own.current.size else 0.0
        exposure = np.pi * scenario.radii**2 / scenario.masses
        water, air = constant(own.drag.T[..., None] * exposure) * duration
        coriolis = coriolis_of(forcing.coriolis, self._domain, centres)
        vx, vy, turning = _forced_motion(
            (*moving.unbind(dim=-1), turning),
            radius,
            mean_slip(forcing.current, drag.SEA_POINTS, added),
            mean_slip(forcing.wind, drag.SKY_POINTS, 0.0),
            water,
            air,
            constant(coriolis.reshape(spin.shape)) * duration / 2,
            forcing.ocean,
        )
        velocity = torch.where(present[..., None], torch.stack([vx, vy], dim=-1), velocity)
        return velocity, torch.where(present, turning, spin)

    def _flow(self, field: Field, points: np.ndarray, clocks: np.ndarray, zero: Tensor) -> Tensor:
        """(u, v) at (runs, floes, points, 2) from compiled code. ``zero`` carries their slope."""

        def at(shift: Any) -> Tensor:
            found = sample(field, points.reshape(len(points), -1, 2) + shift, clocks)
            return zero.new_tensor(found[..., :2].reshape(points.shape))

        flow = at(0.0)
        if zero.requires_grad:
            for axis, shift in enumerate(_PROBE * np.diag(self._scenario.extent)):
                slope = (at(shift) - at(-shift)) / (2 * shift[axis])
                flow = flow + slope * zero[..., axis, None, None]
        return flow
