"""From tracks to measured collisions, with a verdict on every event."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from floe_env.errors import FloeError
from floe_env.physics.collisions.encounters import Encounter, find_encounters
from floe_env.physics.collisions.flights import Flight, Motion, fit_flight, settle_flights
from floe_env.physics.collisions.measured import (
    NORMAL,
    ROLLING,
    Collisions,
    Event,
    Verdict,
    check_masses,
    judge,
    with_true_turning,
)
from floe_env.physics.collisions.recordings import (
    WINDOW,
    Recording,
    Series,
    Span,
    holes,
    jolts,
    recording_of,
)
from floe_env.physics.plane.scenario import Scenario2D
from floe_env.physics.scenario import BaseScenario
from floe_env.physics.trajectory import Trajectory, floe_names
from floe_env.report import counted
from floe_env.runtime.arrays import Array

# More would add time and no accuracy.
MOST_COLLISIONS = 4000
_FEWEST_FRAMES = 3
_TICKS_PER_CONTACT = 6
# A hand's push shows as several jolts, which are listed as one when this many ticks apart.
_SAME_JOLT = 36


@dataclass(frozen=True)
class Findings:
    """What the recordings hold. The ``USED`` events are the rows of ``collisions``, in order."""

    collisions: Collisions
    events: list[Event]
    notes: list[str]
    floe_names: tuple[str, ...]
    run_names: tuple[str, ...]
    dimensions: int
    spacing: float


class _Candidate(NamedTuple):
    """An encounter with free flight around it: each floe's frames before, and after."""

    recording: Recording
    encounter: Encounter
    windows: list[tuple[Span, Span]]

    def event(self, verdict: Verdict) -> Event:
        return _event(self.recording, self.encounter, verdict)


def find_collisions(
    tracks: Trajectory, scenario: BaseScenario, n_runs: int | None = None
) -> Findings:
    """The collisions in tracks that ``match_tracks`` gave, or a ``FloeError`` if there are none."""
    runs: list[tuple[Recording, list[Encounter]]] = []
    notes: list[str] = []
    for run in range(n_runs or tracks.n_runs):
        if sum(len(found) for _, found in runs) > 2 * MOST_COLLISIONS:
            notes.append(f"The first {run} runs hold enough collisions, so the rest were not used.")
            break
        if recording := recording_of(tracks, run, scenario):
            runs.append((recording, list(find_encounters(recording, scenario))))
    if spikes := sum(recording.spikes for recording, _ in runs):
        notes.append(f"Dropped {counted(spikes, 'position')} that jumped away for a single frame.")

    events, candidates = [], []
    for recording, encounters in _true_contacts(runs):
        listed, clear = _sort_out(recording, encounters)
        events += listed
        candidates += clear
    if len(candidates) > MOST_COLLISIONS:
        notes.append(
            f"Measured {MOST_COLLISIONS:,} of {len(candidates):,} collisions, evenly spread."
        )
        picks = np.linspace(0, len(candidates) - 1, MOST_COLLISIONS).astype(int)
        candidates = [candidates[pick] for pick in picks]
    if not candidates:
        raise _nothing_clean(events, scenario)

    measured = _measure(candidates, scenario)
    verdicts = judge(measured)
    check_masses(measured, verdicts, [c.encounter.floes for c in candidates], scenario)
    events += [c.event(verdict) for c, verdict in zip(candidates, verdicts, strict=True)]
    if Verdict.USED not in verdicts:
        raise _nothing_clean(events, scenario)
    used = measured.select([verdict is Verdict.USED for verdict in verdicts])
    if scenario.dimensions == 2:
        used = with_true_turning(used, notes)
        used = replace(used, slip=used.slip[:, 0] + np.nan_to_num(used.slip[:, 1]))
    else:
        used = replace(used, slip=np.zeros(len(used)))
    return Findings(
        used,
        sorted(events, key=lambda event: (event.run, event.time)),
        notes,
        floe_names(tracks),
        _run_names(tracks),
        scenario.dimensions,
        min(recording.spacing for recording, _ in runs),
    )


def _run_names(tracks: Trajectory) -> tuple[str, ...]:
    names = tracks.attributes.get("run_names", ())
    if len(names) == tracks.n_runs:
        return tuple(map(str, names))
    return tuple(str(run + 1) for run in range(tracks.n_runs))


def _true_contacts(
    runs: list[tuple[Recording, list[Encounter]]],
) -> list[tuple[Recording, list[Encounter]]]:
    """Pool the gap at contact and its duration over all encounters, of floes and of walls apart.

    The pooled gap drops a floe that only passed near another pair's collision. The pooled duration
    covers a soft contact that is too faint to detect in one collision.
    """
    usual = {}
    for wall in (False, True):
        alike = [e for _, found in runs for e in found if e.struck and (e.second is None) == wall]
        if alike:
            gaps = np.array([encounter.gap for encounter in alike])
            spread = np.median(np.abs(gaps - np.median(gaps)))
            duration = np.median([encounter.likeliest_duration for encounter in alike])
            usual[wall] = max(np.median(gaps), 0.0) + 6 * spread, float(duration)

    def settled(encounters: list[Encounter]) -> list[Encounter]:
        kept = []
        for encounter in encounters:
            widest, duration = usual.get(encounter.second is None, (0.0, 0.0))
            if encounter.gap < widest + 3 * encounter.noise + encounter.size_error / 4:
                kept.append(replace(encounter, duration=max(encounter.duration, duration)))
        return sorted(kept, key=lambda encounter: encounter.time)

    # A flight is carried on to the middle of its contact, so a long contact needs long flights.
    tick = min((duration for _, duration in usual.values()), default=0.0) / _TICKS_PER_CONTACT
    return [(replace(run, tick=max(run.tick, tick)), settled(found)) for run, found in runs]


def _contact_span(encounter: Encounter, recording: Recording) -> Span:
    half = 0.6 * encounter.duration + 0.5 * recording.spacing
    return encounter.time - half, encounter.time + half


def _sort_out(
    recording: Recording, encounters: list[Encounter]
) -> tuple[list[Event], list[_Candidate]]:
    """The events of one run that cannot be measured, and the encounters that can."""
    events: list[Event] = []
    busy: list[list[Span]] = [[] for _ in recording.paths]
    for encounter in encounters:
        for floe in encounter.floes:
            busy[floe].append(_contact_span(encounter, recording))
    lost = [holes(path, recording) for path in recording.paths]
    for floe, path in enumerate(recording.paths):
        events += [Event(recording.run, t, (floe,), False, Verdict.LOST) for t, _ in lost[floe]]
        last = -np.inf
        for start, end in jolts(path, recording, busy[floe] + lost[floe]):
            busy[floe].append((start, end))
            if start - last > _SAME_JOLT * recording.tick:
                events.append(Event(recording.run, (start + end) / 2, (floe,), False, Verdict.JOLT))
            last = end
    spans = [np.reshape(mine + gone, (-1, 2)) for mine, gone in zip(busy, lost, strict=True)]

    candidates = []
    for encounter in encounters:
        contact = _contact_span(encounter, recording)
        windows = [_windows(contact, spans[floe], recording) for floe in encounter.floes]
        short = [
            (floe, window)
            for floe, both in zip(encounter.floes, windows, strict=True)
            for window in both
            if _frames(recording.paths[floe], window) is None
        ]
        if not encounter.struck:
            events.append(_event(recording, encounter, Verdict.GENTLE))
        elif short:
            floe, window = short[0]
            verdict = _why_short(window, lost[floe], recording)
            events.append(_event(recording, encounter, verdict))
        else:
            candidates.append(_Candidate(recording, encounter, windows))
    return events, candidates


def _windows(contact: Span, busy: Array, recording: Recording) -> tuple[Span, Span]:
    """The free flight on either side of a contact, which is itself once among the ``busy``."""
    start, end = contact
    others = np.delete(busy, np.flatnonzero((busy == contact).all(axis=1))[0], axis=0)
    length = WINDOW * recording.tick
    earliest = others[others[:, 0] < end, 1].max(initial=start - length)
    latest = others[others[:, 1] > start, 0].min(initial=end + length)
    return (earliest, start), (end, latest)


def _frames(series: Series, window: Span) -> slice | None:
    first, last = np.searchsorted(series.time, window)
    return slice(first, last) if last - first >= _FEWEST_FRAMES else None


def _why_short(window: Span, lost: list[Span], recording: Recording) -> Verdict:
    if window[0] < recording.time[0] or window[1] > recording.time[-1]:
        return Verdict.CUT_OFF
    roomy = window[1] - window[0] > (_FEWEST_FRAMES + 1) * recording.spacing
    at_a_hole = any(window[0] == end or window[1] == start for start, end in lost)
    return Verdict.LOST if roomy or at_a_hole else Verdict.CROWDED


def _event(recording: Recording, encounter: Encounter, verdict: Verdict) -> Event:
    wall = encounter.second is None
    return Event(recording.run, float(encounter.time), encounter.floes, wall, verdict)


def _motions(candidates: list[_Candidate], *, turning: bool, axes: int) -> Motion:
    """Arrays of (candidates, bodies, sides, ...). A wall rests, and what is unknown is NaN."""
    flights: list[Flight] = []
    places = []
    position, velocity = np.zeros((2, len(candidates), 2, 2, axes))
    variance = np.zeros((len(candidates), 2, 2))
    for row, (recording, encounter, windows) in enumerate(candidates):
        tracked = recording.turns if turning else recording.paths
        for body, floe in enumerate(encounter.floes):
            velocity[row, body] = np.nan
            for side, window in enumerate(windows[body]):
                if tracked and (frames := _frames(tracked[floe], window)):
                    flights.append(
                        fit_flight(tracked[floe], frames, encounter.time, recording.tick)
                    )
                    places.append((row, body, side))
    for place, motion in zip(places, settle_flights(flights), strict=True):
        position[place], velocity[place], variance[place] = motion
    return Motion(position, velocity, variance)  # type: ignore[arg-type]


def _measure(candidates: list[_Candidate], scenario: BaseScenario) -> Collisions:
    """``slip`` is still in two columns here: from the velocities, and from the spins."""
    position, velocity, variance = _motions(candidates, turning=False, axes=scenario.dimensions)
    _, spin, spin_variance = _motions(candidates, turning=True, axes=1)
    wall = np.array([c.encounter.second is None for c in candidates])
    floes = np.array([(c.encounter.floes[0], c.encounter.floes[-1]) for c in candidates])
    normal = np.array([c.encounter.normal for c in candidates])
    misaim = np.zeros(len(candidates))
    if isinstance(scenario, Scenario2D):
        pairs = [c for c in candidates if c.encounter.second is not None]
        apart, passing = (values[~wall, 1] - values[~wall, 0] for values in (position, velocity))
        normal[~wall], misaim[~wall] = _lines_of_centres(
            pairs, scenario.nearest_image(apart), passing
        )
        across = np.einsum("rbsa,ra->rbs", velocity, normal[:, ::-1] * [-1, 1])
    else:
        across = np.full(velocity.shape[:3], np.nan)
    mobility, radius = 1 / scenario.masses[floes], scenario.radii[floes]
    mobility[wall, 1], radius[wall, 1] = 0.0, 1.0

    # (rows, bodies, sides, 3): along the normal, across it, and spin.
    motion = np.stack([np.einsum("rbsa,ra->rbs", velocity, normal), across, spin[..., 0]], axis=3)
    errors = np.stack([variance, variance, spin_variance], axis=3)
    lever = np.ones((len(wall), 2, 1, 3))
    lever[:, 1] = -1.0
    lever[:, :, 0, ROLLING] = radius
    relative, uncertain = (lever * motion).sum(axis=1), (lever**2 * errors).sum(axis=1)
    uncertain[..., NORMAL] += misaim[:, None]
    return Collisions(
        wall,
        closing=relative[:, 0, 0],
        slip=relative[:, 0, 1:],
        change=relative[:, 0] - relative[:, 1],
        before=uncertain[:, 0],
        after=uncertain[:, 1],
        share=mobility / mobility.sum(axis=1, keepdims=True),
        radius=radius,
        kicks=motion[:, :, 1] - motion[:, :, 0],
        kick_variance=errors.sum(axis=2),
    )


def _lines_of_centres(pairs: list[_Candidate], apart: Array, passing: Array) -> tuple[Array, Array]:
    """Each normal, and the variance that its error gives a speed along it.

    ``apart`` and ``passing`` are (pairs, sides, 2) relative positions and velocities. The normal
    turns quickly in a glancing blow, so it is taken where the two flights meet.
    """
    noise = np.array([c.encounter.noise for c in pairs])
    limit = np.array([c.recording.tick + c.encounter.duration / 2 for c in pairs])
    miss, kick = apart[:, 1] - apart[:, 0], passing[:, 1] - passing[:, 0]
    size = np.maximum((kick**2).sum(axis=1), 1e-300)
    later = np.clip(-(miss * kick).sum(axis=1) / size, -limit, limit)
    line = (apart + later[:, None, None] * passing).mean(axis=1)
    length = np.maximum(np.linalg.norm(line, axis=1), 1e-300)
    normal = line / length[:, None]
    across = (passing.mean(axis=1) * normal[:, ::-1] * [-1, 1]).sum(axis=1)
    return normal, (across * noise / length) ** 2 * (1 + across**2 / size)


def _nothing_clean(events: list[Event], scenario: BaseScenario) -> FloeError:
    if not events:
        return FloeError(
            "The tracks hold no collisions: no floe changes its velocity by more than the noise. "
            "Give longer tracks, or faster or closer floes."
        )
    counts = Counter(event.verdict for event in events).most_common()
    remedy = f"Give tracks with {_FEWEST_FRAMES} or more frames of free flight around a collision."
    if counts[0][0] is Verdict.JOLT:
        remedy = (
            f"If floes did collide, correct the scenario's radius, {scenario.radii.mean():g}, and "
            "its walls: they must be right to a tenth of a diameter."
        )
    listed = "; ".join(f"{count:,} × {verdict}" for verdict, count in counts)
    return FloeError(f"The tracks hold no clean collision. Left out: {listed}. {remedy}")
