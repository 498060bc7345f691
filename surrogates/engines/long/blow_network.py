"""The network of blows in compiled code, as ``surrogates.models.long.blows`` defines it."""

from __future__ import annotations

from typing import Any

import numpy as np

from floe_env.physics.plane.contacts import Records
from floe_env.physics.plane.domain import BOUNDARIES
from floe_env.physics.plane.sweeps import Worklist, gauss_seidel, speeds_at
from floe_env.runtime.arrays import Array, Indices
from floe_env.runtime.compiler.jit import (
    ahead,
    as_index,
    borrowing,
    inlined,
    kernel,
    out_of_line,
    pointer,
)
from floe_env.runtime.compiler.lanes import WIDTH, load, multiply_add, store
from surrogates.checkpoint import Checkpoint
from surrogates.engines.long import blow_features as features
from surrogates.engines.long.blow_features import (
    LINK_INPUTS,
    ODD_LINK_INPUTS,
    ODD_ROW_INPUTS,
    OUTPUTS,
    ROW_INPUTS,
)

# The constants start with these. Each layer follows in the order of its use: a row of biases, then
# a row of weights for each input.
_WIDTH, _LINK_WIDTH, _ROUNDS, _KNOWN_FRICTION, _TOLERANCE, _SWEEPS = range(6)
_WEIGHTS = WIDTH
# Layers are padded with zeros to a multiple of this many units, which stay in registers.
_BLOCK = 4 * WIDTH
_PLAIN, _ACTIVATED, _ADDED = range(3)

# The last three belong to the cluster, and are kept in the row that names it.
_ROW = np.dtype(
    [
        ("place", np.int64),
        *((name, np.float64) for name in ("own", "scale", "coupled", "settled", "settled_slip")),
        *((name, np.float64) for name in ("kick", "slip", "unit", "work", "stiff")),
    ]
)
_LINK = np.dtype(
    [
        *((name, np.int64) for name in ("receiver", "sender")),
        *((name, np.float64) for name in ("nt", "tn", "nn", "tt", "strength", "mass_ratio")),
    ]
)


def packed(checkpoint: Checkpoint) -> Array:
    """The flat constants. Weights that do not fit raise a ``KeyError`` or a ``ValueError``."""
    width, rounds = (int(checkpoint.settings[name]) for name in ("width", "rounds"))
    padded = -(-width // _BLOCK) * _BLOCK

    def layer(name: str, inputs: tuple[int, ...], outputs: int = width) -> Array:
        """With ``inputs`` of the shape (n, width), they are padded too."""
        weight, bias = (checkpoint.tensors[f"blows.{name}.{part}"] for part in ("weight", "bias"))
        if weight.shape != (outputs, np.prod(inputs)) or bias.shape != (outputs,):
            raise ValueError(name)
        rows = weight.T.reshape(*inputs, outputs)
        if len(inputs) == 2:
            rows = np.pad(rows, [(0, 0), (0, padded - width), (0, 0)]).reshape(-1, outputs)
        return np.pad(np.vstack([bias, rows]), [(0, 0), (0, padded - outputs)]).ravel()

    header = np.zeros(_WEIGHTS)
    header[:4] = padded, width // 2, rounds, checkpoint.trained_range["friction"][1]
    # A compiled sweep visits only the rows disturbed in the one before, which is every other one.
    header[_TOLERANCE], header[_SWEEPS] = features.TOLERANCE, 2 * features.SWEEPS
    parts = [header, layer("row", (ROW_INPUTS,)), layer("link", (LINK_INPUTS,), width // 2)]
    for number in range(rounds):
        for name, inputs in (
            ("filters", (width // 2,)),
            ("mixes", (2, width)),
            ("updates", (1, width)),
        ):
            parts.append(layer(f"{name}.{number}", inputs))
    return np.concatenate([*parts, layer("head", (1, width)), layer("out", (1, width), OUTPUTS)])


@ahead
def resolve(
    constants: Array,
    material: tuple[float, float],
    still: Records,
    contacts: Records,
    targets: Records,
    cluster: Indices,
    worklist: Worklist,
) -> None:
    """Set the impulses of ``contacts``, which hold the closing speeds and slips before a blow.

    ``cluster`` names each one's cluster by one of its rows. ``still`` has bodies at rest, and is
    left so. Only the masses of ``targets`` are read.
    """
    (restitution, friction), count = material, len(contacts)
    tolerance, sweeps = constants[_TOLERANCE], int(constants[_SWEEPS])
    everything, nothing = (as_index(0), count), (as_index(0), as_index(0), as_index(0))
    known, rows = min(friction, constants[_KNOWN_FRICTION]), np.zeros(count, _ROW)
    for k in range(count):
        whole = rows[cluster[k]]
        whole["unit"] = max(whole["unit"], contacts[k]["closing"], features.LEAST_UNIT)
    for k in range(count):
        contact, target = contacts[k], targets[k]
        contact["closing"] /= rows[cluster[k]]["unit"]
        contact["slip"] /= rows[cluster[k]]["unit"]
        contact["normal"] = contact["tangential"] = 0.0
        target["closing"], target["slip"] = -contact["closing"], -contact["slip"]
        target["grip"], worklist.chosen[k], worklist.queue[k] = friction, k, k
    gauss_seidel(still, contacts, targets, worklist, everything, count, tolerance, sweeps, nothing)

    links = _links(still, contacts, targets)
    row_inputs, link_inputs, links = _inputs(
        restitution, known, still, contacts, targets, links, rows
    )
    said = _evaluate(constants, row_inputs, link_inputs, links)
    for k in range(count):
        row, at = rows[k], 2 * rows[k]["place"]
        if not row["scale"] < features.FAINT:
            both = (said[at, 0] + said[at + 1, 0]) / 2, (said[at, 1] - said[at + 1, 1]) / 2
            row["kick"], row["slip"] = features.learned(both, row["scale"], row["coupled"], known)
    _join_faces(contacts, rows)
    for k in range(count):
        contact, target, row = contacts[k], targets[k], rows[k]
        closing = contact["closing"]
        target["closing"] = -restitution * max(closing, 0.0) - row["kick"] - closing
        target["slip"], worklist.queue[k] = row["slip"] / _as_disks(target) - contact["slip"], k
    gauss_seidel(still, contacts, targets, worklist, everything, count, tolerance, sweeps, nothing)

    for k in range(count):
        contact, whole = contacts[k], rows[cluster[k]]
        normal, tangential = contact["normal"], contact["tangential"]
        closing, slip = speeds_at(contact, still[contact["first"]], still[contact["second"]])
        whole["work"] += normal * contact["closing"] + tangential * contact["slip"]
        whole["stiff"] -= normal * closing + tangential * slip
    least = features.least_rebound(restitution, friction)
    for k in range(count):
        contact, whole = contacts[k], rows[cluster[k]]
        stopping = max(whole["work"], 0.0) / whole["stiff"] if whole["stiff"] > 0 else 0.0
        share = min(max((1 + least) * stopping, 1.0), 2 * stopping) * whole["unit"]
        contact["normal"] *= share
        contact["tangential"] *= share
        first, second = still[contact["first"]], still[contact["second"]]
        first["vx"] = first["vy"] = first["spin"] = 0.0
        second["vx"] = second["vy"] = second["spin"] = 0.0


@inlined
def _same_pair(one: Any, other: Any) -> bool:
    return one["first"] == other["first"] and one["second"] == other["second"]


@borrowing
def _join_faces(contacts: Records, rows: Records) -> None:
    """Give the points at which two polygons meet one rebound and no slip.

    The network has seen only single points, and its differences between these would turn the floes.
    """
    first, total = 0, 0.0
    for k in range(len(contacts)):
        total += rows[k]["kick"]
        if k + 1 == len(contacts) or not _same_pair(contacts[k], contacts[k + 1]):
            if k > first:
                for point in range(first, k + 1):
                    rows[point]["kick"], rows[point]["slip"] = total / (k + 1 - first), 0.0
            first, total = k + 1, 0.0


@inlined
def _as_disks(target: Any) -> float:
    return 3 * target["tangential_mass"] / target["normal_mass"]


@inlined
def _end(contact: Any, second: bool) -> tuple[int, float, float, float]:
    """An end's body, the sign of its impulses, and its arm along the normal and across it."""
    if second:
        return contact["second"], -1.0, contact["second_along"], contact["second_across"]
    return contact["first"], 1.0, contact["first_along"], contact["first_across"]


@kernel
def _links(bodies: Records, contacts: Records, targets: Records) -> Records:
    """Every two rows that share a floe, both ways round, with their coupling."""
    out_of_line()
    floes, most = len(bodies) - BOUNDARIES, 0
    # Each floe's ends of rows are a linked list. End e of row k has the number 2k + e.
    last, earlier = np.full(floes, -1), np.empty(2 * len(contacts), np.int64)
    for end in range(len(earlier)):
        body = _end(contacts[end // 2], end % 2 == 1)[0]
        other = earlier[end] = last[body] if body < floes else -1
        if body < floes:
            last[body] = end
        while other >= 0:
            most, other = most + 2, earlier[other]

    links, count = np.zeros(most, _LINK), 0
    for end in range(len(earlier)):
        k, other = end // 2, earlier[end]
        while other >= 0:
            j, other = other // 2, earlier[other]
            # Two points of one face pass no blow on. The sweeps share it between them.
            if _same_pair(contacts[j], contacts[k]):
                continue
            for receiver, sender in ((k, j), (j, k)):
                link = links[count]
                link["receiver"], link["sender"] = receiver, sender
                _couple(link, bodies, contacts, targets)
                count += 1
    return links[:count]


@borrowing
def _couple(link: Any, bodies: Records, contacts: Records, targets: Records) -> None:
    one, other = contacts[link["receiver"]], contacts[link["sender"]]
    cosine = one["nx"] * other["nx"] + one["ny"] * other["ny"]
    sine = one["ny"] * other["nx"] - one["nx"] * other["ny"]
    nt = tn = nn = tt = 0.0
    for ends in range(4):
        body, sign, along, across = _end(one, ends >= 2)
        same, other_sign, other_along, other_across = _end(other, ends % 2 == 1)
        if body == same:
            moving = sign * other_sign * bodies[body]["mobility"]
            turning = sign * other_sign * bodies[body]["turning"]
            nt += moving * sine - turning * across * other_along
            tn += -moving * sine - turning * along * other_across
            nn += moving * cosine + turning * across * other_across
            tt += moving * cosine + turning * along * other_along
    first, second = targets[link["receiver"]], targets[link["sender"]]
    nt = link["nt"] = nt * np.sqrt(first["normal_mass"] * second["tangential_mass"])
    tn = link["tn"] = tn * np.sqrt(first["tangential_mass"] * second["normal_mass"])
    nn = link["nn"] = nn * np.sqrt(first["normal_mass"] * second["normal_mass"])
    tt = link["tt"] = tt * np.sqrt(first["tangential_mass"] * second["tangential_mass"])
    link["strength"] = features.link_strength(nt, tn, nn, tt)
    link["mass_ratio"] = second["normal_mass"] / first["normal_mass"]


@kernel
def _inputs(
    restitution: float,
    friction: float,
    settled: Records,
    contacts: Records,
    targets: Records,
    links: Records,
    rows: Records,
) -> tuple[Array, Array, Records]:
    """The inputs of the rows and of the links, each followed by its mirror image, and those links.

    Faint rows are left out. The others' ``place`` is their number in the inputs and in the links.
    """
    out_of_line()
    for k in range(len(rows)):
        contact, row = contacts[k], rows[k]
        closing, slip = speeds_at(contact, settled[contact["first"]], settled[contact["second"]])
        row["settled"], row["settled_slip"] = contact["closing"] + closing, contact["slip"] + slip
        push = contact["normal"] / targets[k]["normal_mass"]
        row["own"] = row["scale"] = features.squared_scale(contact["closing"], row["settled"], push)
    for link in links:
        row, strength, mass_ratio = rows[link["receiver"]], link["strength"], link["mass_ratio"]
        row["scale"] += strength * mass_ratio * rows[link["sender"]]["own"]
        row["coupled"] += strength * (mass_ratio + 1 / mass_ratio)

    row_inputs, shown = np.empty((2 * len(rows), ROW_INPUTS)), 0
    for k in range(len(rows)):
        contact, row, mass = contacts[k], rows[k], targets[k]["normal_mass"]
        row["scale"], row["coupled"] = np.sqrt(row["scale"]), features.coupled(row["coupled"])
        if row["scale"] < features.FAINT:
            continue
        seen = features.row_inputs(
            (contact["closing"], contact["slip"] * _as_disks(targets[k])),
            (row["settled"], row["settled_slip"] * _as_disks(targets[k])),
            (contact["normal"] / mass, contact["tangential"] / mass),
            row["scale"],
            row["coupled"],
            restitution,
            friction,
        )
        _write_both(row_inputs, shown, seen, ODD_ROW_INPUTS)
        row["place"], shown = shown, shown + 1
    link_inputs, heard = np.empty((2 * len(links), LINK_INPUTS)), 0
    for k in range(len(links)):
        link = links[k]
        receiver, sender = rows[link["receiver"]], rows[link["sender"]]
        if receiver["scale"] < features.FAINT or sender["scale"] < features.FAINT:
            continue
        scale_ratio = sender["scale"] / receiver["scale"]
        coupling = link["nt"], link["tn"], link["nn"], link["tt"]
        linked = features.link_inputs(coupling, link["strength"], link["mass_ratio"], scale_ratio)
        _write_both(link_inputs, heard, linked, ODD_LINK_INPUTS)
        links[heard]["receiver"], links[heard]["sender"] = receiver["place"], sender["place"]
        heard += 1
    return row_inputs[: 2 * shown], link_inputs[: 2 * heard], links[:heard]


@borrowing
def _write_both(table: Array, k: int, values: Any, odd: int) -> None:
    for column in range(len(values)):
        table[2 * k, column] = values[column]
        table[2 * k + 1, column] = -values[column] if column < odd else values[column]


@kernel
def _evaluate(constants: Array, row_inputs: Array, link_inputs: Array, links: Records) -> Array:
    out_of_line()
    width, rows = int(constants[_WIDTH]), len(row_inputs)
    # Each row's hidden state is followed by what it heard.
    hidden, mixed = np.empty((rows, 2 * width)), np.empty((rows, width))
    linked, filters = np.empty((len(link_inputs), width)), np.empty((len(link_inputs), width))
    at = _layer(constants, _WEIGHTS, row_inputs, ROW_INPUTS, hidden, _ACTIVATED)
    at = _layer(constants, at, link_inputs, LINK_INPUTS, linked, _ACTIVATED)
    for _ in range(int(constants[_ROUNDS])):
        at = _layer(constants, at, linked, int(constants[_LINK_WIDTH]), filters, _PLAIN)
        _pass_messages(hidden, filters, links)
        at = _layer(constants, at, hidden, 2 * width, mixed, _ACTIVATED)
        at = _layer(constants, at, mixed, width, hidden, _ADDED)
    at = _layer(constants, at, hidden, width, mixed, _ACTIVATED)
    _layer(constants, at, mixed, width, hidden, _PLAIN)
    return hidden


@borrowing
def _pass_messages(hidden: Array, filters: Array, links: Records) -> None:
    width, states, weights = filters.shape[1], pointer(hidden, 0), pointer(filters, 0)
    for row in range(len(hidden)):
        for unit in range(width):
            hidden[row, width + unit] = 0.0
    for k in range(len(filters)):
        link = links[k // 2]
        heard = (2 * link["receiver"] + k % 2) * 2 * width + width
        sent = (2 * link["sender"] + k % 2) * 2 * width
        for unit in range(0, width, WIDTH):
            weight, state = load(weights, k * width + unit), load(states, sent + unit)
            store(states, heard + unit, multiply_add(weight, state, load(states, heard + unit)))


@kernel
def _layer(constants: Array, at: int, source: Array, inputs: int, target: Array, mode: int) -> int:
    """Apply the layer that starts ``at``, and return where the next starts.

    A row and its mirror image go through together, so that each weight is read once for both.
    """
    out_of_line()
    width, stride = int(constants[_WIDTH]), target.shape[1]
    weights, outputs = pointer(constants, at), pointer(target, 0)
    for row in range(0, len(source), 2):
        for unit in range(0, width, _BLOCK):
            one = other = _block(weights, unit)
            for k in range(inputs):
                block = _block(weights, (k + 1) * width + unit)
                one = _summed(block, source[row, k], one)
                other = _summed(block, source[row + 1, k], other)
            _store_block(outputs, row * stride + unit, one, mode)
            _store_block(outputs, (row + 1) * stride + unit, other, mode)
    return at + (inputs + 1) * width


@inlined
def _block(values: Any, at: int) -> Any:
    return (
        load(values, at),
        load(values, at + WIDTH),
        load(values, at + 2 * WIDTH),
        load(values, at + 3 * WIDTH),
    )


@inlined
def _summed(block: Any, value: float, sums: Any) -> Any:
    return (
        multiply_add(block[0], value, sums[0]),
        multiply_add(block[1], value, sums[1]),
        multiply_add(block[2], value, sums[2]),
        multiply_add(block[3], value, sums[3]),
    )


@inlined
def _store_block(outputs: Any, at: int, block: Any, mode: int) -> None:
    for part in range(4):
        values = block[part]
        if mode == _ACTIVATED:
            values = values * min(max(values * (1 / 6) + 0.5, 0.0), 1.0)
        elif mode == _ADDED:
            values = values + load(outputs, at + part * WIDTH)
        store(outputs, at + part * WIDTH, values)
