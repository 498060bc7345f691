"""Floe sizes from a power law, and arrangements without overlaps."""

from bisect import bisect_left
from collections.abc import Callable

import numpy as np

from floe_env.physics.plane.bodies import Bodies, bodies_of
from floe_env.physics.plane.coast import NO_COAST
from floe_env.physics.plane.collide import contacts_in
from floe_env.physics.plane.contacts import NO_REST
from floe_env.physics.plane.domain import (
    WALLS,
    Domain,
    coast_separations,
    into_box,
    nearest_image,
    separation,
)
from floe_env.physics.plane.neighbours import mean_of, near_pairs, note_anchor, strayed
from floe_env.physics.plane.outlines import Outlines
from floe_env.runtime.arrays import Array, Indices, Mask
from floe_env.runtime.compiler.jit import as_index, borrowing, inlined, kernel

_ATTEMPTS = 20
# So many disks, jammed among coves at each attempt, will not all come free by luck.
_HOPELESS = 100
_SWEEPS = 4000
_REDRAWS = 1000
# Pushing a little further than contact lets the last overlaps vanish in finitely many sweeps.
_CLEARANCE = 0.02
_OVERSHOOT = 1.7
# Largest first: the places that each floe tries, and how often those that jam are placed again.
_TRIES = 3000
_ROUNDS = 8
_GROWING_STEPS, _SETTLING_STEPS, _MOMENTUM = 30, 400, 0.8
# Steps of a sequence that fills a square evenly: the powers of the plastic number (Roberts, 2018).
_STRIDE_X, _STRIDE_Y = 0.7548776662466927, 0.5698402909980532


def power_law_radii(count: int, smallest: float, largest: float, exponent: float) -> Array:
    """Evenly spaced quantiles, largest first, of a size distribution with N(>r) ∝ r^−exponent.

    The ends of the range are included, and no seed is needed: sizes belong to the scenario.
    """
    share = np.linspace(0.0, 1.0, count)
    ratio = largest / smallest
    if exponent == 0:
        return largest / ratio**share
    floor = ratio**-exponent
    with np.errstate(divide="ignore"):
        radii = smallest * (floor + share * (1 - floor)) ** (-1 / exponent)
    return np.clip(radii, smallest, largest)


def count_covering(area: float, radii_of: Callable[[int], Array], most: int) -> int:
    """The number of floes whose area is nearest to ``area``, or ``most`` + 1 if that is too few."""

    def cover(count: int) -> float:
        return float(np.pi * np.sum(radii_of(count) ** 2))

    top = 1
    while top <= most and cover(top) < area:
        top *= 2
    above = bisect_left(range(min(top, most) + 1), area, lo=1, key=cover)
    return above - (1 < above <= most and area - cover(above - 1) < cover(above) - area)


def random_positions(
    radius: Array, domain: Domain, on_land: Callable[[Array], Mask] | None, rng: np.random.Generator
) -> Array | None:
    """Scatter disks evenly over the sea and push them apart, or else place them largest first.

    ``None`` if they jam either way.
    """
    domain = domain._replace(walled=not domain.periodic)
    corner, extent = np.array(domain[:2]), np.array(domain[2:4])
    inset = 0.0 if domain.periodic else radius[:, None]

    def scatter() -> Array:
        return corner + inset + rng.random((len(radius), 2)) * (extent - 2 * inset)

    # A small pack can jam by bad luck. A large one that jams once always will, except in a cove.
    fewest = len(radius)
    for attempt in range(_ATTEMPTS if len(radius) < 200 or on_land else 1):
        position = scatter()
        for _ in range(_REDRAWS):
            if on_land is None or not (stranded := on_land(position)).any():
                break
            position[stranded] = scatter()[stranded]
        jammed = push_apart(position, radius, domain, _SWEEPS)
        if not jammed.any():
            return into_box(position, domain)
        fewest = min(fewest, int(jammed.sum()))
        if attempt and len(radius) >= 200 and fewest >= _HOPELESS:
            break
    return packed_largest_first(radius, domain, rng)


def packed_largest_first(radius: Array, domain: Domain, rng: np.random.Generator) -> Array | None:
    """Give each disk a free place if it finds one, and push them apart. ``None`` if they jam."""
    domain = domain._replace(walled=not domain.periodic)
    position = np.full((len(radius), 2), np.nan)
    for _ in range(_ROUNDS):
        place_largest_first(position, radius, domain, rng)
        jammed = push_apart(position, radius, domain, _SWEEPS // 2)
        if not jammed.any():
            return into_box(position, domain)
        if _is_whole_pack(jammed):
            break
        position[jammed] = np.nan
    return None


def packed_shapes(
    outlines: Outlines, radius: Array, domain: Domain, rng: np.random.Generator
) -> tuple[Array, Array] | None:
    """Positions and angles at which polygons, and any disks among them, do not overlap.

    Each starts shrunk into a disk of its area, and grows while its contacts move and turn it.
    """
    domain = domain._replace(walled=not domain.periodic)
    if (position := packed_largest_first(radius, domain, rng)) is None:
        return None
    bodies, angle = bodies_of(radius, radius**2, outlines), np.zeros(len(radius))
    jammed = np.ones(len(radius), dtype=bool)
    for _ in range(_ROUNDS):
        angle[jammed] = rng.uniform(-np.pi, np.pi, jammed.sum())
        jammed = _grow(
            bodies, np.where(jammed, radius / bodies.bound, 1.0), domain, position, angle
        )
        if not jammed.any():
            return into_box(position, domain), angle
        if _is_whole_pack(jammed):
            break
        position[jammed] = np.nan
        place_largest_first(position, radius, domain, rng)
    return None


def _grow(bodies: Bodies, first: Array, domain: Domain, position: Array, angle: Array) -> Mask:
    """Grow floes from these shares of their size, by damped Jacobi steps. Returns who jams."""
    floes, counts = len(position), np.diff(bodies.rings, axis=1)[:, 0]
    mobility = np.column_stack([bodies.mobility, bodies.mobility, bodies.turning])
    move, size = np.zeros((floes, 3)), np.append(bodies.size, np.inf)
    for step in range(_GROWING_STEPS + _SETTLING_STEPS):
        if step <= _GROWING_STEPS:
            # A little past their size, so that the last overlaps vanish in finitely many steps.
            scale = first + (1 + _CLEARANCE / 2 - first) * step / _GROWING_STEPS
            vertices = bodies.vertices * np.repeat(scale, counts)[:, None]
            grown = bodies._replace(bound=bodies.bound * scale, vertices=vertices)
        poses = position[None], angle[None], NO_REST[None]
        found = contacts_in(domain, grown, *poses, 0.0)[1]
        # All boundaries count as one more floe, which is large and does not move.
        ends = np.minimum([found["first"], found["second"]], floes).astype(np.intp)
        deep = -found["gap"] > _CLEARANCE / 4 * size[ends].min(axis=0)
        settled = step >= _GROWING_STEPS and not deep.any()
        if settled and not len(contacts_in(domain, bodies, *poses, 0.0)[1]):
            return np.zeros(floes, dtype=bool)
        crowd = np.append(np.bincount(ends.ravel(), minlength=floes)[:floes], 1)
        impulse = -found["gap"] * found["mass"] / crowd[ends].max(axis=0)
        push = np.zeros((floes + 1, 3))
        for end, sign, arm in zip(ends, (-1, 1), ("first_across", "second_across"), strict=True):
            parts = np.column_stack([found["nx"], found["ny"], -found[arm]])
            np.add.at(push, end, sign * impulse[:, None] * parts)
        move = _MOMENTUM * move * (crowd[:floes, None] > 0) + push[:floes] * mobility
        position += move[:, :2]
        angle += move[:, 2]
    return np.isin(np.arange(floes), ends[:, deep] if deep.any() else ends)


def _is_whole_pack(jammed: Mask) -> bool:
    """A few floes may be caught in coves, and find room elsewhere. Many will not."""
    return bool(jammed.sum() > max(0.3 * len(jammed), 30))


def place_largest_first(
    position: Array, radius: Array, domain: Domain, rng: np.random.Generator
) -> None:
    """Fill the rows of ``position`` that are NaN, by random sequential addition.

    A disk that finds no free place takes the one where it overlaps least.
    """
    waiting = np.isnan(position[:, 0])
    cell = max(2 * np.median(radius), np.sqrt(domain.length * domain.width / len(radius)))
    columns, rows = (max(1, int(side / cell)) for side in domain[2:4])
    spans = [
        np.minimum(2 * radius * n / side + 2, n)
        for n, side in zip((columns, rows), domain[2:4], strict=True)
    ]
    links = np.empty((int(np.sum(spans[0] * spans[1])) + 1, 2), np.intp)
    cells = np.full((rows, columns), -1, np.intp)
    order = np.lexsort((-radius, waiting))
    _add_in_order(position, radius, domain, order, rng.random(position.shape), cells, links)


@inlined
def _cells_along(centre: float, radius: float, side: float, count: int) -> tuple[int, int]:
    """The range of cells that a disk covers on one axis. They wrap round its ends."""
    first = int(np.floor((centre - radius) * count / side))
    return first, min(int(np.floor((centre + radius) * count / side)) + 1, first + count)


@kernel
def _add_in_order(
    position: Array,
    radius: Array,
    domain: Domain,
    order: Indices,
    start: Array,
    cells: Indices,
    links: Indices,
) -> None:
    """Each of ``cells`` heads a chain of ``links``, which hold a disk on it and the next link."""
    (rows, columns), used, sides = cells.shape, 0, np.empty((WALLS, 3))
    for i in order:
        own, inset = radius[i], 0.0 if domain.periodic else radius[i]
        best_x, best_y, least = position[i, 0], position[i, 1], np.inf
        for k in range(_TRIES if np.isnan(best_x) else 0):
            x = inset + (start[i, 0] + k * _STRIDE_X) % 1.0 * (domain.length - 2 * inset)
            y = inset + (start[i, 1] + k * _STRIDE_Y) % 1.0 * (domain.width - 2 * inset)
            position[i, 0], position[i, 1], depth = domain.left + x, domain.bottom + y, 0.0
            left, right = _cells_along(x, own, domain.length, columns)
            bottom, top = _cells_along(y, own, domain.width, rows)
            for row in range(bottom, top):
                for column in range(left, right):
                    link = cells[row % rows, column % columns]
                    while link >= 0 and depth < least:
                        j, link = links[link, 0], links[link, 1]
                        dx, dy = position[j, 0] - position[i, 0], position[j, 1] - position[i, 1]
                        dx, dy = nearest_image(dx, dy, domain)
                        depth = max(depth, own + radius[j] - np.sqrt(dx * dx + dy * dy))
            if depth < least and len(domain.coast):
                # The land will not make way, so it counts for more than any floe.
                ashore = -coast_separations(position, domain, i, own, 0.0, sides)
                depth = max(depth, 4 * own + ashore if ashore > 0 else 0.0)
            if depth < least:
                best_x, best_y, least = position[i, 0], position[i, 1], depth
            if least == 0:
                break
        position[i, 0], position[i, 1] = best_x, best_y
        left, right = _cells_along(best_x - domain.left, own, domain.length, columns)
        bottom, top = _cells_along(best_y - domain.bottom, own, domain.width, rows)
        for row in range(bottom, top):
            for column in range(left, right):
                links[used, 0], links[used, 1] = i, cells[row % rows, column % columns]
                cells[row % rows, column % columns] = used
                used += 1


def push_apart(position: Array, radius: Array, domain: Domain, sweeps: int) -> Mask:
    """Move overlapping disks apart in place, the smaller one further. Returns those that jam."""
    moved = np.zeros(len(radius), np.intp)
    clear = _sweep(position, radius, domain, domain._replace(coast=NO_COAST), sweeps, moved)
    return (moved >= sweeps - 1) & (not clear)


@kernel
def _sweep(
    position: Array, radius: Array, domain: Domain, box: Domain, sweeps: int, moved: Indices
) -> bool:
    """Returns whether all came clear. ``moved`` gets each disk's last sweep with a push.

    A disk that was found clear stays so until it or a neighbour moves, and is passed over.
    """
    floes, margin, sides = len(radius), mean_of(radius), np.empty((WALLS, 3))
    pairs, anchor = near_pairs(position, radius, box, margin), np.empty((floes, 2))
    note_anchor(position, anchor)
    inshore = np.zeros(floes, np.bool_)
    # The sweeps after which the pairs were last listed, and before which the coast was measured.
    listed = measured = 0
    for sweep in range(1, sweeps + 1):
        for i in range(floes if listed == sweep - 1 and len(domain.coast) else 0):
            if moved[i] >= measured:
                inshore[i] = coast_separations(position, domain, i, radius[i], 0.0, sides) < margin
        measured = sweep if listed == sweep - 1 else measured
        clear, k = True, 0
        for i in range(floes):
            while k < len(pairs) and pairs[k, 0] == i:
                j, k = as_index(pairs[k, 1]), k + 1
                if max(moved[i], moved[j if j < floes else i]) < sweep - 1:
                    continue
                nx, ny, gap = separation(position, radius, domain, i, j)
                if gap < 0:
                    clear, moved[i], moved[j if j < floes else i] = False, sweep, sweep
                    _push(position, radius, i, j, nx, ny, gap)
            if inshore[i] and moved[i] >= sweep - 1:
                coast_separations(position, domain, i, radius[i], 0.0, sides)
                for side in range(WALLS):
                    if sides[side, 2] < 0:
                        clear, moved[i] = False, sweep
                        nx, ny, gap = sides[side, 0], sides[side, 1], sides[side, 2]
                        _push(position, radius, i, floes, nx, ny, gap)
        if strayed(position, anchor, margin):
            pairs, listed = near_pairs(position, radius, box, margin), sweep
            note_anchor(position, anchor)
        elif clear:
            return True
    return False


@borrowing
def _push(position: Array, radius: Array, i: int, j: int, nx: float, ny: float, gap: float) -> None:
    if j >= len(radius):
        push = gap - _CLEARANCE * radius[i]
        position[i, 0] += push * nx
        position[i, 1] += push * ny
        return
    push = _OVERSHOOT * gap - _CLEARANCE * min(radius[i], radius[j])
    share = radius[j] * radius[j] / (radius[i] * radius[i] + radius[j] * radius[j])
    position[i, 0] += share * push * nx
    position[i, 1] += share * push * ny
    position[j, 0] -= (1 - share) * push * nx
    position[j, 1] -= (1 - share) * push * ny
