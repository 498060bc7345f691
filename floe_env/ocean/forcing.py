"""Drag from the ocean and the air, the Coriolis force and tilt. Every backend applies this.

``floe_env.ocean.drag`` has the equations. The loops here run over floes innermost, so that they
vectorise.
"""

from __future__ import annotations

from typing import Any, NamedTuple, TypeAlias

import numpy as np

from floe_env.ocean.drag import (
    DISK_POINTS,
    SEA_POINTS,
    SKY_POINTS,
    SLIP_PARTS,
    Slip,
    forced_motion,
    slip_at,
)
from floe_env.ocean.field import Field, flow_along
from floe_env.runtime.arrays import Array, Indices
from floe_env.runtime.compiler.jit import borrowing, kernel, separate

_IN_SEA = len(SEA_POINTS)
# Floes go through in groups whose working rows fit the fastest cache.
_GROUP = 64
_X, _Y, _RADIUS, _VX, _VY, _SPIN, _OWN_U, _OWN_V, _EXPOSURE, _TURN, _SEA = range(
    0, 11 * _GROUP, _GROUP
)
_SKY = _SEA + SLIP_PARTS * _GROUP
_WORK = _SKY + SLIP_PARTS * _GROUP


class Forcing(NamedTuple):
    """What acts on floes from outside, as kernels see it.

    Attributes:
        ocean: As ``forced_motion`` takes it.
        coriolis: f on an even (rows, columns) grid over the box, or (1, 1) where it is constant.
    """

    ocean: tuple[float, float, float]
    coriolis: Array
    current: Field
    wind: Field


class Surfaces(NamedTuple):
    """How each floe meets the water and the air.

    Attributes:
        radius: That of a disk with its mass and its moment of inertia.
        exposure: Its area over its mass.
        points: (floes, 16, 2) in that radius and at angle 0, what ``DISK_POINTS`` are to a
            disk. Where all floes are disks there are no rows.
    """

    radius: Array
    exposure: Array
    points: Array


# Named tuples of the caller's. A box has ``left``, ``bottom``, ``length``, ``width`` and
# ``periodic``. Floes have ``position``, ``velocity``, ``spin`` and ``angle``, the two ``drag``
# factors ρ·C, and a ``current`` that is added under each, or has no rows.
Box: TypeAlias = Any
Floes: TypeAlias = Any


@borrowing
def _coriolis_at(table: Array, box: Box, x: float, y: float) -> float:
    last = len(table) - 1
    if not last:
        return table[0, 0]
    if box.periodic:
        x -= box.length * np.floor((x - box.left) * (1 / box.length))
        y -= box.width * np.floor((y - box.bottom) * (1 / box.width))
    across = min(max((x - box.left) * (last / box.length), 0.0), last - 1e-9)
    up = min(max((y - box.bottom) * (last / box.width), 0.0), last - 1e-9)
    column, row = int(across), int(up)
    below = table[row, column] + (across - column) * (table[row, column + 1] - table[row, column])
    row += 1
    above = table[row, column] + (across - column) * (table[row, column + 1] - table[row, column])
    return above + (row - up) * (below - above)


@kernel
def coriolis_of(table: Array, box: Box, position: Array) -> Array:
    """f as ``accelerate`` has it, at (floes, 2) finite positions."""
    found = np.empty(len(position))
    for i in range(len(position)):
        found[i] = _coriolis_at(table, box, position[i, 0], position[i, 1])
    return found


@borrowing
def _mean_slip(work: Array, at: int, share: float) -> Slip:
    return (
        share * work[at],
        share * work[at + _GROUP],
        share * work[at + 2 * _GROUP],
        share * work[at + 3 * _GROUP],
        share * work[at + 4 * _GROUP],
        share * work[at + 5 * _GROUP],
        share * work[at + 6 * _GROUP],
    )


@separate
def _sum_over_outlines(
    field: Field,
    fluid: int,
    surfaces: Surfaces,
    angle: Array,
    floes: Indices,
    work: Array,
    time: float,
) -> None:
    """Add up the slips of one fluid, as ``accelerate`` does where all floes are disks."""
    first, last = (_IN_SEA, len(DISK_POINTS)) if fluid else (0, _IN_SEA)
    count, sums, own = len(floes), work[_SKY if fluid else _SEA :], 0.0 if fluid else 1.0
    scratch = np.empty((6, (last - first) * count))
    arm_x, arm_y, xs, ys, us, vs = (
        scratch[0],
        scratch[1],
        scratch[2],
        scratch[3],
        scratch[4],
        scratch[5],
    )
    for k in range(count):
        cos, sin = np.cos(angle[floes[k]]), np.sin(angle[floes[k]])
        for point in range(first, last):
            x, y = surfaces.points[floes[k], point, 0], surfaces.points[floes[k], point, 1]
            at = np.uint64((point - first) * count + k)
            arm_x[at], arm_y[at] = cos * x - sin * y, sin * x + cos * y
            xs[at] = work[_X + k] + arm_x[at] * work[_RADIUS + k]
            ys[at] = work[_Y + k] + arm_y[at] * work[_RADIUS + k]
    flow_along(field, xs, ys, time, us, vs)
    for point in range(last - first):
        for k in range(count):
            at, rim_speed = np.uint64(point * count + k), work[_SPIN + k] * work[_RADIUS + k]
            u = us[at] + own * work[_OWN_U + k] - work[_VX + k]
            v = vs[at] + own * work[_OWN_V + k] - work[_VY + k]
            slip = slip_at(arm_x[at], arm_y[at], u, v, rim_speed)
            for part in range(SLIP_PARTS):
                sums[part * _GROUP + k] += slip[part]


@separate
def accelerate(
    forcing: Forcing,
    box: Box,
    surfaces: Surfaces,
    pack: Floes,
    floes: tuple[int, int],
    time: float,
    dt: float,
    lead: float,
) -> None:
    """One step's change of velocity and spin, in place, for those present in this range of floes.

    The flows are taken where each floe will be after the time ``lead``. Long steps need their
    middle, or floes spiral out of eddies.
    """
    position, velocity, spin, radius = pack.position, pack.velocity, pack.spin, surfaces.radius
    work, points = np.empty(_WORK), np.empty(4 * _IN_SEA * _GROUP)
    floe, i = np.empty(_GROUP, np.int64), floes[0]
    while i < floes[1]:
        count = 0
        while i < floes[1] and count < _GROUP:
            x, y = position[i, 0], position[i, 1]
            if np.isfinite(x + y):
                vx, vy = velocity[i, 0], velocity[i, 1]
                floe[count], work[_X + count], work[_Y + count] = i, x + lead * vx, y + lead * vy
                work[_VX + count], work[_VY + count] = vx, vy
                work[_RADIUS + count], work[_SPIN + count] = radius[i], spin[i]
                work[_OWN_U + count] = pack.current[i, 0] if len(pack.current) else 0.0
                work[_OWN_V + count] = pack.current[i, 1] if len(pack.current) else 0.0
                work[_EXPOSURE + count] = surfaces.exposure[i] * dt
                work[_TURN + count] = _coriolis_at(forcing.coriolis, box, x, y) * dt / 2
                count += 1
            i += 1

        for at_sum in range(_SEA, _WORK):
            work[at_sum] = 0.0
        for fluid in range(2 if pack.drag[1] else 1):
            if len(surfaces.points):
                field, present = forcing.wind if fluid else forcing.current, floe[:count]
                _sum_over_outlines(field, fluid, surfaces, pack.angle, present, work, time + lead)
                continue
            first, last = (_IN_SEA, len(DISK_POINTS)) if fluid else (0, _IN_SEA)
            size = (last - first) * count
            xs, ys = points[:size], points[size : 2 * size]
            us, vs = points[2 * size : 3 * size], points[3 * size : 4 * size]
            for point in range(first, last):
                for k in range(count):
                    at = np.uint64((point - first) * count + k)
                    xs[at] = work[_X + k] + DISK_POINTS[point, 0] * work[_RADIUS + k]
                    ys[at] = work[_Y + k] + DISK_POINTS[point, 1] * work[_RADIUS + k]
            flow_along(forcing.wind if fluid else forcing.current, xs, ys, time + lead, us, vs)
            sums, own = work[_SKY if fluid else _SEA :], 0.0 if fluid else 1.0
            for point in range(first, last, 2):
                x, y, next_x, next_y = (
                    DISK_POINTS[point, 0],
                    DISK_POINTS[point, 1],
                    DISK_POINTS[point + 1, 0],
                    DISK_POINTS[point + 1, 1],
                )
                for k in range(count):
                    at = np.uint64((point - first) * count + k)
                    then, rim_speed = at + np.uint64(count), work[_SPIN + k] * work[_RADIUS + k]
                    u = own * work[_OWN_U + k] - work[_VX + k]
                    v = own * work[_OWN_V + k] - work[_VY + k]
                    one = slip_at(x, y, us[at] + u, vs[at] + v, rim_speed)
                    other = slip_at(next_x, next_y, us[then] + u, vs[then] + v, rim_speed)
                    for part in range(SLIP_PARTS):
                        sums[part * _GROUP + k] += one[part] + other[part]

        for k in range(count):
            work[_VX + k], work[_VY + k], work[_SPIN + k] = forced_motion(
                (work[_VX + k], work[_VY + k], work[_SPIN + k]),
                work[_RADIUS + k],
                _mean_slip(work, _SEA + k, 1 / _IN_SEA),
                _mean_slip(work, _SKY + k, 1 / len(SKY_POINTS)),
                pack.drag[0] * work[_EXPOSURE + k],
                pack.drag[1] * work[_EXPOSURE + k],
                work[_TURN + k],
                forcing.ocean,
            )
        for k in range(count):
            velocity[floe[k], 0], velocity[floe[k], 1] = work[_VX + k], work[_VY + k]
            spin[floe[k]] = work[_SPIN + k]
