"""The long-step network on a line, in compiled code and without torch.

``surrogates.models.long.line`` is the same scheme in torch, and describes it. Here only the windows
in which an edge touches are taken. A contact that is alone is followed to its end in one event,
and is cut back to the present if a neighbour turns out to touch before then.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from floe_env.errors import FloeError
from floe_env.physics.line.events import (
    BUDGET,
    UNDER_WAY,
    Chain,
    EventDrivenLine,
    EventLaw,
    book,
    closing_of,
    overlap_of,
    requeue,
)
from floe_env.physics.line.scenario import Scenario
from floe_env.physics.scenario import BaseScenario
from floe_env.physics.state import Array
from floe_env.runtime.compiler.jit import Pointer, borrowing, inlined, pointer, separate
from surrogates.checkpoint import Checkpoint
from surrogates.engines.mlp import pack_mlp, run_mlp, scratch

# A collision is learned as so many equal segments of time.
SEGMENTS = 32
INPUTS, OUTPUTS = 2, SEGMENTS + 2
# The scales of the network's log restitution, and of the duration that it gives.
LOG_SCALE, DURATION_SCALE = 2.3, 2.5
NEWTON_STEPS = 3
# A tick is at most this share of the shortest time scale of a contact.
TICK = 0.25
# Past this many ticks in one advance, rounding would hide a contact, so contacts are slowed.
MOST_TICKS = 1e9
# An overlap under this share of the line's length is rounding, and no contact.
ROUNDING = 1e-15


class Timing(NamedTuple):
    """What the network knows of a scenario, besides masses and radii.

    Attributes:
        scales: Each edge's time scale T at a closing speed of 1.
        power: A collision at speed a overlaps in proportion to T·a^power.
        longest_tick: Half of ``long_step``.
        clearance: The overlap at which a contact begins.
    """

    scales: Array
    power: float
    longest_tick: float
    clearance: float

    @classmethod
    def of(cls, scenario: Scenario) -> Timing:
        return cls(
            scenario.contact_time_scales,
            0.8 if scenario.contact == "hertz" else 1.0,
            (scenario.long_step or math.inf) / 2,
            ROUNDING * scenario.length,
        )


def covered_line(asked: BaseScenario, checkpoint: Checkpoint) -> Scenario:
    """``asked``, if it is a line with the kind of contact that was learned."""
    if not isinstance(asked, Scenario):
        raise FloeError(
            "This cn-long checkpoint is for 1D scenarios, not 2D. Leave the checkpoint out, or "
            "make one with `floe train --model cn-long --scenario scenario.toml`."
        )
    if asked.contact != (learned := checkpoint.scenario.contact):
        raise FloeError(
            f"This cn-long checkpoint was trained for contact = {learned!r}, not "
            f'{asked.contact!r}. Put contact = "{asked.contact}" in scenario.toml, run `floe train '
            "--model cn-long --scenario scenario.toml --out mine.safetensors`, and give that file "
            "as the checkpoint."
        )
    return asked


class LongLineCN(EventDrivenLine):
    """``backend="cn"`` on a line with a ``long_step``."""

    def __init__(self, scenario: BaseScenario, checkpoint: Checkpoint) -> None:
        line = covered_line(scenario, checkpoint)
        constants = (
            pack_mlp(checkpoint.tensors, "collision.layers", INPUTS, OUTPUTS),
            Timing.of(line),
        )
        memory = _EDGES + _FIELDS * (line.n_floes + 3)
        super().__init__(line, EventLaw(_take_contacts, constants, memory))


# ``Chain.memory`` has these numbers, then the knots of the collision, then a record for each edge
# and for a spare one at each end.
_RESTITUTION, _SEGMENT, _TICKS, _SLOWING, _KNOTS = range(5)
_OVERLAP, _CLOSING, _SLOPE, _RADIAL, _KNOT = range(5)
_EDGES = _KNOTS + _KNOT * (SEGMENTS + 1)
# A contact is the collision at ``_AMPLITUDE``, begun at ``_ONSET`` and with segments of ``_PACE``.
# Its nodes are on the lines that they have at tick ``_UNTIL``.
_AMPLITUDE, _ONSET, _PACE, _UNTIL, _FIELDS = range(5)


class _Run(NamedTuple):
    knots: Pointer
    edges: Pointer
    scales: Pointer
    segment: float
    power: float
    clearance: float
    tick: float
    ticks: float


@separate
def _take_contacts(
    chain: Chain, constants: tuple[Array, Timing], restitution: float, duration: float
) -> None:
    network, timing = constants
    memory, edges, fresh = chain.memory, len(chain.reach), not chain.progress[UNDER_WAY]
    if fresh:
        if restitution != memory[_RESTITUTION]:
            _predict_collision(network, restitution, timing.power, memory)
        memory[_TICKS], memory[_SLOWING] = _count_ticks(chain, timing, duration)
    run = _Run(
        pointer(memory, _KNOTS),
        pointer(memory, _EDGES + _FIELDS),
        pointer(timing.scales, 0),
        memory[_SEGMENT] * memory[_SLOWING],
        timing.power,
        timing.clearance,
        duration / memory[_TICKS],
        memory[_TICKS],
    )
    if fresh:
        for edge in range(-1, edges + 1):
            run.edges[_FIELDS * edge + _UNTIL] = -2.0
        for edge in range(edges):
            _book_window(chain, run, edge, -2.0)
        requeue(chain, 0, edges - 1)
    while chain.due[1] < run.ticks and chain.progress[BUDGET] > 0:
        _take_window(chain, run, chain.earliest[1], chain.due[1])
        chain.progress[BUDGET] -= 1


@inlined
def _predict_collision(network: Array, restitution: float, power: float, memory: Array) -> None:
    values = scratch()
    values[0], values[1] = 2 * restitution - 1, 1 + math.log(restitution) / LOG_SCALE
    run_mlp(pointer(network, 0), values)
    memory[_RESTITUTION] = restitution
    memory[_SEGMENT] = DURATION_SCALE / SEGMENTS * math.exp(values[SEGMENTS + 1])
    total = 0.0
    for knot in range(SEGMENTS + 1):
        values[knot] = math.exp(values[knot])
        total += values[knot] if 0 < knot < SEGMENTS else values[knot] / 2
    overlap, closing, gain = 0.0, 1.0, -(1 + restitution) / total
    for knot in range(SEGMENTS + 1):
        row, slope, ahead = pointer(memory, _KNOTS + _KNOT * knot), values[knot], values[knot + 1]
        row[_OVERLAP], row[_CLOSING], row[_SLOPE] = overlap, closing, gain * slope
        row[_RADIAL] = _raised(max(overlap, 0.0), 1 / power)
        overlap += closing + gain * (slope / 3 + ahead / 6)
        closing += gain * (slope + ahead) / 2


@borrowing
def _raised(value: float, power: float) -> float:
    return value if power == 1.0 else 1.0 if power == 0.0 else value**power


@borrowing
def _count_ticks(chain: Chain, timing: Timing, duration: float) -> tuple[float, float]:
    """An even number of ticks for this advance, and the factor by which contacts are slowed."""
    shortest, fastest = math.inf, 1e-300
    for edge in range(len(chain.reach)):
        shortest = min(shortest, timing.scales[edge])
        if timing.power != 1.0:
            stored = (max(overlap_of(chain, edge), 0.0) / timing.scales[edge]) ** (1 / timing.power)
            fastest = max(fastest, 2 * abs(chain.velocity[edge]), stored)
    if timing.power != 1.0:
        # A power of two, so that a small change of the start leaves the ticks where they are.
        shortest *= 2.0 ** (np.ceil(np.log2(fastest)) * (timing.power - 1))
    wanted = duration / (TICK * shortest)
    ticks = min(max(wanted, duration / timing.longest_tick, 1.0), MOST_TICKS)
    if math.isnan(ticks):
        return 2.0, 1.0
    return 2 * np.ceil(ticks / 2 - 1e-9), max(wanted / MOST_TICKS, 1.0)


@borrowing
def _collision_at(run: _Run, phase: float) -> tuple[float, float, float]:
    """The unit collision's overlap, closing speed and the slope of that, after so many segments."""
    knot = int(min(phase, SEGMENTS - 1.0)) if phase > 0.0 else 0
    row, past = pointer(run.knots, _KNOT * knot), phase - knot
    bend = past * (row[_KNOT + _SLOPE] - row[_SLOPE])
    overlap = row[_OVERLAP] + past * (row[_CLOSING] + past * (row[_SLOPE] / 2 + bend / 6))
    return overlap, row[_CLOSING] + past * (row[_SLOPE] + bend / 2), row[_SLOPE] + bend


@borrowing
def _locate(run: _Run, overlap: float, closing: float) -> tuple[float, float]:
    """The amplitude and phase of a contact, whose ``overlap`` is over its edge's segment of time.

    The amplitude is 0 for floes that have stopped pushing each other.
    """
    radial, knots = _raised(overlap, 1 / run.power), run.knots
    low, high = 0, SEGMENTS
    if not closing * knots[_KNOT * high + _RADIAL] > radial * knots[_KNOT * high + _CLOSING]:
        return 0.0, 0.0
    while high - low > 1:
        middle = (low + high) >> 1
        row = pointer(knots, _KNOT * middle)
        low, high = (
            (low, middle) if closing * row[_RADIAL] > radial * row[_CLOSING] else (middle, high)
        )
    row = pointer(knots, _KNOT * low)
    wider, slower = row[_KNOT + _RADIAL] - row[_RADIAL], row[_KNOT + _CLOSING] - row[_CLOSING]
    past = (radial * row[_CLOSING] - closing * row[_RADIAL]) / (closing * wider - radial * slower)
    amplitude = (radial + abs(closing)) / (
        row[_RADIAL] + past * wider + abs(row[_CLOSING] + past * slower)
    )
    phase = low + past
    for _ in range(NEWTON_STEPS):
        deep, fast, slope = _collision_at(run, phase)
        too_slow = closing / amplitude - fast
        too_shallow = overlap / _raised(amplitude, run.power) - deep
        determinant = fast * fast - run.power * deep * slope
        amplitude *= 1 + (fast * too_slow - slope * too_shallow) / determinant
        phase += (fast * too_shallow - run.power * deep * too_slow) / determinant
    return amplitude, phase


@borrowing
def _follow(chain: Chain, run: _Run, edge: int, tick: float) -> None:
    """Put an edge's nodes on the lines that its contact gives them at ``tick``."""
    record = pointer(run.edges, _FIELDS * edge)
    amplitude, onset, pace = record[_AMPLITUDE], record[_ONSET], record[_PACE]
    record[_UNTIL] = tick
    phase = min((min(tick, run.ticks) * run.tick - onset) / pace, float(SEGMENTS))
    deep, fast, _ = _collision_at(run, phase)
    kick = amplitude * fast - closing_of(chain, edge)
    shift = amplitude * (pace * deep - fast * (onset + pace * phase))
    shift -= overlap_of(chain, edge) - run.clearance
    share = chain.mobility[edge] / (chain.mobility[edge] + chain.mobility[edge + 1])
    for node, part in ((edge, share), (edge + 1, share - 1.0)):
        chain.velocity[node] += kick * part
        chain.origin[node] += shift * part


@borrowing
def _overlap_at(chain: Chain, run: _Run, edge: int, tick: float) -> float:
    time = min(max(tick, 0.0), run.ticks) * run.tick
    return overlap_of(chain, edge) - run.clearance + closing_of(chain, edge) * time


@borrowing
def _until(run: _Run, edge: int) -> float:
    return run.edges[_FIELDS * edge + _UNTIL]


@borrowing
def _book_window(chain: Chain, run: _Run, edge: int, now: float) -> None:
    """Book the first window after tick ``now`` in which an edge may touch."""
    first = max(now + 2.0 - ((int(now) + edge) & 1), _until(run, edge))
    # While a neighbour pushes, the gap is a concave function of time. So if it is open now and
    # when that contact ends, it is open throughout.
    settled = max(_until(run, edge - 1), _until(run, edge + 1), first)
    closing = closing_of(chain, edge)
    if _overlap_at(chain, run, edge, first) > 0 or _overlap_at(chain, run, edge, settled) > 0:
        book(chain, edge, first)
    elif closing > 0:
        touch = (run.clearance - overlap_of(chain, edge)) / (closing * run.tick)
        book(chain, edge, first + 2 * max(np.floor((touch - first) / 2), 0.0))
    else:
        book(chain, edge, math.inf)


@borrowing
def _take_window(chain: Chain, run: _Run, edge: int, now: float) -> None:
    last, alone = len(chain.reach) - 1, True
    for other in (edge - 1, edge + 1):
        if _until(run, other) > now + 1.0:
            _follow(chain, run, other, now + 1.0)
        if 0 <= other <= last:
            alone &= _until(run, other) < now and not _overlap_at(chain, run, other, now) > 0

    overlap, closing = _overlap_at(chain, run, edge, now), closing_of(chain, edge)
    segment, start = run.scales[edge] * run.segment, max(now, 0.0) * run.tick
    amplitude = phase = 0.0
    if overlap > 0:
        amplitude, phase = _locate(run, overlap / segment, closing)
    elif _overlap_at(chain, run, edge, now + 2.0) > 0:
        amplitude, start = closing, start - overlap / closing
    if amplitude > 0:
        record, pace = (
            pointer(run.edges, _FIELDS * edge),
            segment * _raised(amplitude, run.power - 1),
        )
        record[_AMPLITUDE], record[_ONSET], record[_PACE] = amplitude, start - pace * phase, pace
        end = min((start + pace * (SEGMENTS - phase)) / run.tick, run.ticks)
        _follow(chain, run, edge, now + 2 * max(np.ceil((end - now) / 2) if alone else 1.0, 1.0))

    # A cut only opens the gap beyond it, so what is booked there may stay.
    for other in range(max(edge - 1, 0), min(edge + 1, last) + 1):
        _book_window(chain, run, other, now)
    requeue(chain, edge - 1, edge + 1)
