"""Impulses from a direct solve, where sweeps are too slow: a light floe between heavy ones.

A sweep passes on only the light floe's share of the momentum, so it takes about as many sweeps as
the ratio of the masses. Here the floes that push on each other are solved at once, by a primal–dual
interior-point method whose number of steps does not depend on that ratio.

In a plane, Coulomb's cone has two edges n ± μ·t, and a contact's impulse is a sum λ₊, λ₋ ≥ 0 of
them. Each is complementary to a speed that must not be negative,

    s± = (target − closing) + μ·(|slip| ∓ slip),

as in De Saxcé and Feng (1998). |slip| is taken from the step before, so that each step solves one
symmetric system for the floes' velocities, by elimination in the order of minimum degree.
"""

import numpy as np

from floe_env.physics.plane.contacts import Records
from floe_env.physics.plane.sweeps import apply_impulse, speeds_at
from floe_env.runtime.arrays import Array, Indices
from floe_env.runtime.compiler.jit import borrowing, kernel, separate

# An island stops growing here. The contacts at its edge keep their impulses.
_MOST_FLOES = 400
_STEPS = 60
# The share of the step's pace by which a contact gives way under all of the island's momentum.
# It keeps the system solvable where the targets contradict each other.
_COMPLIANCE = 1e-4


@separate
def solve_islands(
    motion: Records,
    contacts: Records,
    targets: Records,
    chosen: np.ndarray,
    troubled: np.ndarray,
    pace: float,
    tolerance: float,
) -> None:
    """Solve the island of each ``troubled`` contact, among the ``chosen`` ones."""
    starts, touching = _by_floe(contacts, chosen, len(motion))
    # A floe's place in the island at hand. Others have -1, or -2 once they have been in one.
    place, floes = np.full(len(motion), -1), np.empty(_MOST_FLOES, np.intp)
    rows = np.empty(len(chosen), np.intp)
    for seed in troubled:
        floes[0], size, grown, count = contacts[seed]["first"], 1, 0, 0
        if place[floes[0]] != -1:
            continue
        place[floes[0]] = 0
        while grown < size:
            floe = floes[grown]
            for k in touching[starts[floe] : starts[floe + 1]]:
                other = np.intp(contacts[k]["first"]) + np.intp(contacts[k]["second"]) - floe
                first, second = motion[contacts[k]["first"]], motion[contacts[k]["second"]]
                closing = speeds_at(contacts[k], first, second)[0] - targets[k]["closing"]
                # A light floe is rattled between its neighbours, which need not be pushing now.
                pushes = contacts[k]["normal"] > 0 or closing > -pace / 4
                if pushes and place[other] < 0 < motion[other]["mobility"] and size < _MOST_FLOES:
                    place[other], floes[size] = size, other
                    size += 1
            grown += 1
        for floe in floes[:size]:
            for k in touching[starts[floe] : starts[floe + 1]]:
                second = contacts[k]["second"]
                inside = place[second] >= 0 or not motion[second]["mobility"]
                if contacts[k]["first"] == floe and inside:
                    rows[count] = k
                    count += 1
        # Rebounds that wedge a floe can ask for any speed. Then the contacts only stop closing.
        for rebounds in (True, False):
            island = floes[:size], place, rows[:count]
            if _solve(motion, contacts, targets, island, pace, tolerance, rebounds):
                break
        for i in range(size):
            place[floes[i]] = -2


@kernel
def _by_floe(contacts: Records, chosen: np.ndarray, bodies: int) -> tuple[Indices, Indices]:
    """The contacts of body ``i`` are ``touching[starts[i] : starts[i + 1]]``."""
    starts, touching = np.zeros(bodies + 2, np.intp), np.empty(2 * len(chosen), np.intp)
    for k in chosen:
        starts[contacts[k]["first"] + 2] += 1
        starts[contacts[k]["second"] + 2] += 1
    for body in range(bodies):
        starts[body + 2] += starts[body + 1]
    for k in chosen:
        for end in (contacts[k]["first"], contacts[k]["second"]):
            touching[starts[end + 1]] = k
            starts[end + 1] += 1
    return starts, touching


@kernel
def _solve(
    motion: Records,
    contacts: Records,
    targets: Records,
    island: tuple[Indices, Indices, Indices],
    pace: float,
    tolerance: float,
    rebounds: bool,
) -> bool:
    """Returns whether it found impulses that add no energy. If not, nothing changes."""
    floes, place, rows = island
    # The unknowns are each floe's vx, vy and spin. Three spare ones stand for the boundaries.
    size, edges = 3 * len(floes), 2 * len(rows)
    unknown, jacobian = np.empty((edges, 6), np.intp), np.empty((edges, 6))
    for row in range(len(rows)):
        contact = contacts[rows[row]]
        first, second = motion[contact["first"]], motion[contact["second"]]
        apply_impulse(contact, first, second, -contact["normal"], -contact["tangential"])
        for edge in (2 * row, 2 * row + 1):
            slope = targets[rows[row]]["grip"] * (1 - 2 * (edge % 2))
            x, y = contact["nx"] - slope * contact["ny"], contact["ny"] + slope * contact["nx"]
            jacobian[edge, 0], jacobian[edge, 1], jacobian[edge, 3], jacobian[edge, 4] = (
                x,
                y,
                -x,
                -y,
            )
            jacobian[edge, 2] = slope * contact["first_along"] - contact["first_across"]
            jacobian[edge, 5] = contact["second_across"] - slope * contact["second_along"]
            for a in range(6):
                floe = place[contact["first"] if a < 3 else contact["second"]]
                unknown[edge, a] = (3 * floe if floe >= 0 else size) + a % 3
    order, starts, later = _elimination_order(unknown, len(floes))
    inertia, free, speed = np.empty(size), np.empty(size), np.zeros(size + 3)
    whole, lightest = 0.0, np.inf
    for i in range(len(floes)):
        body = motion[floes[i]]
        inertia[3 * i] = inertia[3 * i + 1] = 1 / body["mobility"]
        inertia[3 * i + 2] = 1 / body["turning"]
        free[3 * i], free[3 * i + 1], free[3 * i + 2] = body["vx"], body["vy"], body["spin"]
        whole, lightest = whole + inertia[3 * i], min(lightest, inertia[3 * i])

    impulse, room = np.full(edges, whole * pace), np.full(edges, pace)
    weight, base, gain = np.empty(edges), np.empty(edges), np.empty(edges)
    matrix, change = np.empty((size, size)), np.zeros(size + 3)
    compliance, unmet, share = _COMPLIANCE / whole, 1.0, 0.5
    for _ in range(_STEPS):
        product = 0.0
        for edge in range(edges):
            product += impulse[edge] * room[edge] / edges
        if product < lightest * tolerance**2 and unmet * whole * pace < lightest * tolerance:
            break
        aim = product * max((1 - share) ** 2, 0.03)
        for pivot in range(size):
            for other in later[starts[pivot] : starts[pivot + 1]]:
                matrix[order[pivot], other] = matrix[other, order[pivot]] = 0.0
            matrix[pivot, pivot] = inertia[pivot]
            change[pivot] = inertia[pivot] * (free[pivot] - speed[pivot])
        for edge in range(edges):
            target = targets[rows[edge // 2]]
            own, twin = (
                _dot(jacobian, unknown, edge, speed),
                _dot(jacobian, unknown, edge ^ 1, speed),
            )
            sliding = (own - twin) / 2 - target["grip"] * (1 - 2 * (edge % 2)) * target[
                "slip"
            ] * rebounds
            closing = target["closing"] if rebounds else max(target["closing"], 0.0)
            left = closing - (own + twin) / 2 + abs(sliding) - sliding
            weight[edge] = 1 / (room[edge] / impulse[edge] + compliance)
            base[edge] = weight[edge] * (aim / impulse[edge] - left - compliance * impulse[edge])
            for a in range(6 if unknown[edge, 3] < size else 3):
                change[unknown[edge, a]] -= jacobian[edge, a] * (impulse[edge] + base[edge])
                for b in range(6 if unknown[edge, 3] < size else 3):
                    entry = weight[edge] * jacobian[edge, a] * jacobian[edge, b]
                    matrix[unknown[edge, a], unknown[edge, b]] += entry
        _eliminate(matrix, order, starts, later, change)

        most = 1 / 0.99
        for edge in range(edges):
            gain[edge] = base[edge] + weight[edge] * _dot(jacobian, unknown, edge, change)
            base[edge] = (aim - room[edge] * (impulse[edge] + gain[edge])) / impulse[edge]
            most = max(most, -gain[edge] / impulse[edge] / 0.98, -base[edge] / room[edge] / 0.98)
        share = 1.0 if most <= 1 / 0.99 else 1 / most
        unmet *= 1 - share
        for edge in range(edges):
            impulse[edge] += share * gain[edge]
            room[edge] += share * base[edge]
        for a in range(size):
            speed[a] += share * change[a]

    gained = 0.0
    for a in range(size):
        gained += inertia[a] * (speed[a] ** 2 - free[a] ** 2)
    solved = unmet * whole < lightest and gained < lightest * pace**2
    for row in range(len(rows)):
        contact, one, other = contacts[rows[row]], impulse[2 * row], impulse[2 * row + 1]
        if solved:
            contact["normal"] = one + other
            contact["tangential"] = targets[rows[row]]["grip"] * (one - other)
        first, second = motion[contact["first"]], motion[contact["second"]]
        apply_impulse(contact, first, second, contact["normal"], contact["tangential"])
    return solved


@borrowing
def _dot(jacobian: Array, unknown: Indices, edge: int, speed: Array) -> float:
    total = 0.0
    for a in range(6):
        total += jacobian[edge, a] * speed[unknown[edge, a]]
    return total


@kernel
def _elimination_order(unknown: Indices, floes: int) -> tuple[Indices, Indices, Indices]:
    """The unknowns in turn, and for the k-th ``later[starts[k] : starts[k + 1]]`` that it meets."""
    linked, degree = np.zeros((floes, floes), np.bool_), np.zeros(floes, np.intp)
    for edge in range(len(unknown)):
        one, other = unknown[edge, 0] // 3, unknown[edge, 3] // 3
        if other < floes and not linked[one, other]:
            linked[one, other] = linked[other, one] = True
            degree[one], degree[other] = degree[one] + 1, degree[other] + 1
    order, starts = np.empty(3 * floes, np.intp), np.zeros(3 * floes + 1, np.intp)
    later, near, at = np.empty(5 * floes * floes, np.intp), np.empty(floes, np.intp), 0
    for turn in range(floes):
        floe, count = 0, 0
        for other in range(floes):
            floe = other if degree[other] < degree[floe] else floe
        degree[floe] = floes
        for other in range(floes):
            near[count] = other
            count += linked[floe, other]
        for one in near[:count]:
            linked[one, floe], degree[one] = False, degree[one] - 1
            for other in near[:count]:
                degree[one] += one != other and not linked[one, other]
                linked[one, other] = one != other
        for part in range(3):
            order[3 * turn + part] = 3 * floe + part
            for a in range(part + 1, 3 + 3 * count):
                later[at] = 3 * (floe if a < 3 else near[a // 3 - 1]) + a % 3
                at += 1
            starts[3 * turn + part + 1] = at
    return order, starts, later


@borrowing
def _eliminate(
    matrix: Array, order: Indices, starts: Indices, later: Indices, right: Array
) -> None:
    """Gaussian elimination, which leaves the solution in ``right``."""
    for turn in range(len(order)):
        pivot, others = order[turn], later[starts[turn] : starts[turn + 1]]
        for row in others:
            factor = matrix[row, pivot] / matrix[pivot, pivot]
            right[row] -= factor * right[pivot]
            for column in others:
                matrix[row, column] -= factor * matrix[pivot, column]
    for turn in range(len(order) - 1, -1, -1):
        pivot = order[turn]
        for column in later[starts[turn] : starts[turn + 1]]:
            right[pivot] -= matrix[pivot, column] * right[column]
        right[pivot] /= matrix[pivot, pivot]
