"""The record of a contact, and the table in which contacts outlast a step.

A contact's id is its ``pair_key`` and its ``feature``. Every list of contacts ascends by that id,
so one pass matches a step's contacts with the last step's.

``State.memory`` is (runs, rows, 5), whose columns are the fields of ``MEMORY``. A row's ``kind``
says what it holds, so a solver passes over another's rows. Spare rows are zeros and come last.
The normal force has a sign, and a bond that pulls would be one more kind.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from floe_env.errors import FloeError
from floe_env.physics.plane.domain import BOUNDARIES, WALLS
from floe_env.physics.state import with_rows
from floe_env.runtime.arrays import Array, Indices
from floe_env.runtime.compiler.jit import as_index, borrowing, inlined, kernel

Records = NDArray[np.void]
# One run's positions and angles, and its rest table.
Poses = tuple[Array, Array, Array]

# n points from first to second, and t is n turned a quarter anticlockwise. An arm leads from a
# floe's centre to the middle of the gap, so both floes are struck at one point.
CONTACT = np.dtype(
    [
        ("first", np.uint32),
        ("second", np.uint32),  # from the number of floes up, a boundary, whose arm is zero
        ("nx", np.float64),
        ("ny", np.float64),
        ("first_along", np.float64),  # the arm's part along n
        ("second_along", np.float64),
        ("normal", np.float64),  # the impulse on second along n; first gets the opposite
        ("tangential", np.float64),
        ("first_across", np.float64),  # the arm's part along t, which is zero for a disk
        ("second_across", np.float64),
        ("feature", np.int64),  # which of a pair's points this is; zero between disks
        ("gap", np.float64),  # negative in an overlap, and counted from the rest overlap
        ("mass", np.float64),  # the normal impulse that changes the closing speed by 1
        ("share", np.float64),  # of one contact's stiffness, where a pair overlaps at many points
        ("closing", np.float64),  # the speed of first's surface relative to second's, along n
        ("slip", np.float64),  # the same along t
    ]
)

MEMORY = np.dtype(
    [(name, np.float64) for name in ("kind", "pair", "feature", "normal", "tangential")]
)
# SPRING: the tangential impulse of the last short step.
# LOAD: the mean forces of the last long step, without what was an impact.
# SUMMARY: the first row in long steps, with the fields of ``RUN_SUMMARY``.
SPARE, SPRING, LOAD, SUMMARY = 0.0, 1.0, 2.0, 3.0
RUN_SUMMARY = np.dtype(
    {
        # The most that the forcing gave a floe, and twice what an unforced run has lost.
        "names": ["kind", "acceleration", "lost_energy"],
        "formats": [np.float64] * 3,
        "offsets": [0, 24, 32],
    }
)
COLUMNS = 5

NO_REST = np.empty((0, 2))


@borrowing
def pair_key(first: int, second: int, floes: int) -> float:
    return float(first) * (floes + BOUNDARIES) + float(second)


@inlined
def relative_motion(contact: Any, first: Any, second: Any) -> tuple[float, float]:
    """The closing speed and the slip, from each end's (vx, vy, spin)."""
    vx, vy, nx, ny = first[0] - second[0], first[1] - second[1], contact["nx"], contact["ny"]
    rocking = contact["second_across"] * second[2] - contact["first_across"] * first[2]
    rolling = contact["first_along"] * first[2] - contact["second_along"] * second[2]
    return vx * nx + vy * ny + rocking, vy * nx - vx * ny + rolling


@inlined
def between_disks(contact: Any, floes: int) -> bool:
    return contact["second"] < floes and contact["feature"] == 0


@inlined
def displace(contact: Any, first: Any, second: Any, floes: int) -> float:
    """Move a contact's frame as its ends move by (x, y, angle). Returns how far the gap opens.

    Both arms keep ending at one point. Only between disks does the normal turn.
    """
    dx, dy, nx, ny = second[0] - first[0], second[1] - first[1], contact["nx"], contact["ny"]
    opening, sideways = dx * nx + dy * ny, dy * nx - dx * ny
    opened = -relative_motion(contact, first, second)[0]
    if between_disks(contact, floes):
        before = contact["first_along"] - contact["second_along"]
        x, y = before * nx + dx, before * ny + dy
        after = np.sqrt(x * x + y * y)
        contact["nx"], contact["ny"] = x / after, y / after
        opened = opening = after - before
        sideways = 0.0
    contact["first_along"] += opening / 2
    if contact["second"] < floes:
        contact["second_along"] -= opening / 2
        contact["first_across"] += sideways / 2
        contact["second_across"] -= sideways / 2
    return opened


def in_the_plane(contacts: Records, along: str, across: str) -> Array:
    """(contacts, 2) the vectors whose parts along n and t are these two fields."""
    nx, ny, first, second = contacts["nx"], contacts["ny"], contacts[along], contacts[across]
    return np.column_stack([first * nx - second * ny, first * ny + second * nx])


@borrowing
def recall(contact: Any, floes: int, held: Records, row: int) -> int:
    """Give a contact the forces that are ``held`` for it from ``row`` on, or else zeros.

    Returns the row at which the search for the next contact starts.
    """
    key, feature = pair_key(contact["first"], contact["second"], floes), contact["feature"]
    while row < len(held) and (
        held[row]["pair"] < key or (held[row]["pair"] == key and held[row]["feature"] < feature)
    ):
        row += 1
    known = row < len(held) and held[row]["pair"] == key and held[row]["feature"] == feature
    contact["normal"] = held[row]["normal"] if known else 0.0
    contact["tangential"] = held[row]["tangential"] if known else 0.0
    return row


@inlined
def remember(
    row: Any, kind: float, contact: Any, floes: int, normal: float, tangential: float
) -> None:
    row["kind"], row["pair"] = kind, pair_key(contact["first"], contact["second"], floes)
    row["feature"], row["normal"], row["tangential"] = contact["feature"], normal, tangential


@borrowing
def rows_in_use(memory: Records, kind: float) -> int:
    count = 0
    while count < len(memory) and memory[count]["kind"] == kind:
        count += 1
    return count


@borrowing
def clear_from(memory: Records, first: int) -> None:
    while first < len(memory) and memory[first]["kind"] != SPARE:
        row = memory[first]
        row["kind"] = row["pair"] = row["feature"] = row["normal"] = row["tangential"] = 0.0
        first += 1


def memory_rows(floes: int, shaped: bool = False) -> int:
    """Room for every contact of disks that only touch. Two outlines may touch at more points."""
    return (3 * floes + 4) * (2 if shaped else 1)


def memory_table(memory: Array | None, runs: int, rows: int) -> Array:
    """A copy of a batch's memory with at least ``rows``. What is no such table is a fresh start."""
    table = migrated(np.asarray(memory))
    if table.ndim != 3 or table.shape[2] != COLUMNS:
        return np.zeros((runs, rows, COLUMNS))
    if len(table) != runs:
        raise FloeError(f"memory has shape {table.shape}, but the batch has {runs} runs.")
    if table.shape[1] >= rows:
        return np.array(table, np.float64, order="C")
    return with_rows(table, rows)


def as_records(table: Array, dtype: np.dtype[Any] = MEMORY) -> Records:
    """A view of a table, with a record for each row."""
    return table.view(dtype)[..., 0]


def as_table(rows: Records) -> Array:
    """The reverse of ``as_records``. NumPy moves plain numbers much faster than records."""
    return rows.view(np.float64).reshape(*rows.shape, COLUMNS)


def taken_rows(rows: Records, places: Indices) -> Records:
    return as_records(as_table(rows).take(places, axis=0))


def rows_of(memory: Records, kind: float) -> Records:
    """A view of those of one run's rows that are in use, if they are of this kind."""
    return memory[: np.count_nonzero(memory["kind"] == kind)]


def migrated(memory: Array) -> Array:
    """A batch's memory in the present layout. Any that has no earlier layout is returned as it is.

    Short steps had rows of (key, tangential impulse). Long steps had a first row of (acceleration,
    lost energy, 0, 0), and then rows of (key, normal force, tangential force, lasting share).
    """
    if memory.ndim != 3 or memory.shape[2] not in (2, 4):
        return memory
    table, key = np.zeros((*memory.shape[:2], COLUMNS)), memory[..., 0]
    rows = as_records(table)
    rows["pair"] = key
    if memory.shape[2] == 2:
        rows["kind"], rows["tangential"] = SPRING * (key > 0), memory[..., 1]
        return table
    rows["kind"] = LOAD * (key > 0)
    rows["normal"], rows["tangential"] = (memory[..., k] * memory[..., 3] for k in (1, 2))
    table[:, :1] = 0.0
    summary = as_records(table[:, :1], RUN_SUMMARY)
    summary["kind"], summary["acceleration"] = SUMMARY, memory[:, :1, 0]
    summary["lost_energy"] = memory[:, :1, 1]
    return table


def ends_of(keys: Array, floes: int) -> tuple[Indices, Indices]:
    """The reverse of ``pair_key``."""
    return np.divmod(keys.astype(np.intp), floes + BOUNDARIES)


def renamed(keys: Array, number: Indices) -> Array:
    """The ``pair_key`` of each pair once floe ``i`` is called ``number[i]``."""
    names = np.append(number, len(number) + np.arange(BOUNDARIES))
    ends = names.take(ends_of(keys, len(number)), mode="clip")
    return (ends.min(axis=0) * len(names) + ends.max(axis=0)).astype(np.float64)


def rest_tables(rest: Array | None, runs: int, floes: int) -> Array:
    """(runs, rows, 2) from ``State.rest``: each pair's key, ascending, and its rest overlap.

    The coast's is under its first side. Spare rows come last, with an infinite key.
    """
    if rest is None:
        return np.empty((runs, 0, 2))
    rest = np.asarray(rest, dtype=np.float64)
    if rest.ndim != 3 or rest.shape[::2] != (runs, 3):
        raise FloeError(f"rest has shape {rest.shape}, but {runs} runs need ({runs}, rows, 3).")
    first, second, overlap = rest[..., :2].min(axis=2), rest[..., :2].max(axis=2), rest[..., 2]
    used = overlap > 0
    whole = (first % 1 == 0) & (second % 1 == 0)
    named = whole & (first >= 0) & (first < floes) & (first < second) & (second <= floes + WALLS)
    if not np.isfinite(rest).all() or (used & ~named).any():
        raise FloeError(
            "Each row of rest must be the numbers of two floes and their overlap. "
            "scenario.at_rest(state) makes them."
        )
    keys = np.where(used, first * (floes + BOUNDARIES) + second, np.inf)
    order = np.argsort(keys, axis=1)[..., None]
    return np.take_along_axis(np.stack([keys, overlap], axis=-1), order, axis=1)


@borrowing
def rest_overlap(rest: Array, first: int, second: int, floes: int) -> float:
    """The overlap at which this pair feels no force."""
    low, high = 0, len(rest)
    if not high:
        return 0.0
    key = pair_key(first, min(as_index(second), floes + WALLS), floes)
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if rest[middle, 0] <= key else (low, middle)
    return rest[low, 1] if rest[low, 0] == key else 0.0


@kernel
def rest_overlaps(rest: Array, run: Indices, first: Indices, second: Indices, floes: int) -> Array:
    found = np.empty(len(run))
    for k in range(len(run)):
        found[k] = rest_overlap(rest[run[k]], first[k], second[k], floes)
    return found
