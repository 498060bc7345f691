"""Where a rollout begins when it is given a file: a saved run, sightings, or a scene."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from floe_env.errors import FloeError
from floe_env.files.checks import without_outliers
from floe_env.files.matching import is_geographic, match_geographic, match_tracks, on_clock
from floe_env.files.period import Moment, bounds_of, time_text
from floe_env.files.restart import Maker, Restart, read_restart
from floe_env.files.scenarios import ScenarioDraft, load_scenario
from floe_env.files.scenes import is_scene, start_from_scene
from floe_env.files.tables.reading import read_for_scenario
from floe_env.ocean.field import sample
from floe_env.ocean.projection import as_pairs
from floe_env.physics.plane.free_drift import free_drift
from floe_env.physics.plane.scenario import Scenario2D
from floe_env.physics.scenario import PER_FLOE_SETTINGS, BaseScenario
from floe_env.physics.state import State
from floe_env.physics.trajectory import Sightings, Trajectory
from floe_env.report import counted
from floe_env.rollouts.moment import chosen_time, measured_wind, nothing_seen, seen_at
from floe_env.runtime.arrays import Array

# The box around observed floes leaves room for a drift of this many m/s, within these bounds.
# Runs of up to a week share the smallest box, so that a run in parts equals the whole one.
_FAST_DRIFT = 0.5
_MARGINS = 300e3, 1500e3


@dataclass(frozen=True, eq=False)
class Start:
    """A batch and its scenario.

    Attributes:
        time: That of the first frame.
        observed: Whether overlaps come from the floes' shapes and errors, and so hold no force.
        spread: The stated error of each position, with NaN where there is none.
        maker: The backend of a saved run that is continued, where that is known.
    """

    scenario: BaseScenario
    state: State
    time: float = 0.0
    names: tuple[str, ...] | None = None
    start_date: str | None = None
    observed: bool = False
    spread: Array | None = None
    maker: Maker | None = None
    notes: list[str] = field(default_factory=list)

    def for_backend(self, name: str) -> Start:
        """Each backend has a memory of its own kind."""
        if self.maker is None or self.maker.backend == name:
            return self
        note = f"The run was made by {self.maker.backend}, and goes on with {name}."
        return replace(self, state=replace(self.state, memory=None), notes=[*self.notes, note])


def start_from(
    source: Any,
    draft: ScenarioDraft,
    start_time: Moment | None,
    duration: float,
    reading: dict[str, Any],
) -> Start:
    """The start in a file, a table or a ``Trajectory``. ``draft`` overrides its settings."""
    if is_scene(source):
        return _from_scene(source, draft, start_time, duration, reading)
    if (restart := read_restart(source)) is not None:
        if "crs" in reading:
            # The reader would move the floes and leave their scenario behind.
            reading = dict(reading)
            draft = replace(draft, values=draft.values | {"crs": reading.pop("crs")})
        last = _last_frame(restart)
        if not reading and (start_time is None or _is_at(last, start_time)):
            start = _from_run(last, draft, None)
            if start.scenario.n_floes == last.n_floes and _same_places(start.state, restart.state):
                state = _later(restart.state, start.time - restart.time)
                start = replace(start, state=state, observed=False)
            return replace(start, maker=restart.maker)
    tracks = read_for_scenario(source, draft, **reading)
    if _is_run(tracks):
        maker = restart and restart.maker
        if maker is None and (name := tracks.attributes.get("backend")):
            # Without the restart, a learned backend's weights are not known.
            maker = Maker(str(name), shipped=name in ("dem", "rigid"))
        return replace(_from_run(tracks, draft, start_time), maker=maker)
    return _from_sightings(tracks, draft, start_time, duration)


def _from_scene(
    source: Any,
    draft: ScenarioDraft,
    start_time: Moment | None,
    duration: float,
    reading: dict[str, Any],
) -> Start:
    for name in sorted(reading.keys() - {"crs"}):
        raise FloeError(f"{name} says how to read a table, and {source} is a scene. Leave it out.")
    draft = replace(draft, values=draft.values | reading)
    scenario, state, names, notes = start_from_scene(source, draft, start_time, _margin(duration))
    assert state.time is not None
    time, date = float(state.time), scenario.start_date
    state = replace(state, velocity=_drift_velocity(scenario, state.position, time))
    return Start(scenario, state.select(None), time, names, date, observed=True, notes=notes)


def _margin(duration: float) -> float:
    return float(np.clip(_FAST_DRIFT * duration, *_MARGINS))


def _last_frame(restart: Restart) -> Trajectory:
    scenario, state = load_scenario(restart.scenario), restart.state
    frame = state.map(lambda values: values[:, None])
    return Trajectory(
        np.array([restart.time]),
        frame.position,
        frame.velocity,
        frame.spin,
        frame.angle,
        names=restart.names,
        start_date=restart.scenario.get("start_date"),
        scenario=scenario,
        crs=restart.scenario.get("crs"),
    )


def _is_at(last: Trajectory, start_time: Moment) -> bool:
    first, end = bounds_of("start_time", start_time, last.start_date)
    return bool(np.isclose(first, last.time[0], rtol=1e-9, atol=1e-5 * (end > first)))


def _same_places(state: State, saved: State) -> bool:
    """Another projection moves the floes, and what was kept beside them no longer fits."""
    return np.array_equal(state.position, saved.position, equal_nan=True)


def _later(state: State, shift: float) -> State:
    return state if state.time is None else replace(state, time=state.time + shift)


def _is_run(tracks: Trajectory) -> bool:
    """Whether the tracks hold a whole state, as a simulation writes it and no instrument does."""
    rows = tracks.sightings() if tracks.sparse else tracks
    whole = rows.velocity is not None and (tracks.dimensions == 1 or rows.angle is not None)
    made = tracks.scenario is not None or tracks.dimensions == 1 or rows.spin is not None
    if not (whole and made and rows.position_spread is None):
        return False
    # A run loses floes through open edges, but gains none and misses none.
    rows = tracks.sightings()
    rows = rows.select(rows.seen)
    frame = np.searchsorted(tracks.time, rows.time)
    last = np.zeros(tracks.n_floes, np.intp)
    last[rows.floe] = frame
    complete = np.bincount(rows.floe, minlength=tracks.n_floes) == last + 1
    return bool(complete.all() and np.isfinite(rows.velocity).all())  # type: ignore[arg-type]


def _from_run(tracks: Trajectory, draft: ScenarioDraft, start_time: Moment | None) -> Start:
    before = dict(tracks.scenario or ())
    if is_geographic(tracks, draft):
        tracks = match_geographic(tracks, draft, margin=_MARGINS[0])
    else:
        tracks = _on_dates(match_tracks(tracks, draft))
    now = dict(_scenario(tracks))
    measured = (wind := before.get("wind")) and wind.readings and wind == now["wind"]
    if measured and any(now[name] != before[name] for name in ("crs", "start_date")):
        raise FloeError("This run's measured wind fits its own crs and start_date. Give a wind.")
    time = chosen_time(tracks.time, start_time, tracks.start_date)
    if not len(frame := np.flatnonzero(tracks.time == time)):
        when = f"at {time_text(time, tracks.start_date)}"
        raise nothing_seen(tracks.time, time, when, tracks.start_date)
    state, scenario = tracks.states(int(frame[0])), _scenario(tracks)
    if scenario.dimensions == 2:
        state = replace(state, time=np.full(tracks.n_runs, time))
    if not scenario.present(state.position).any():
        raise FloeError(
            "Every floe of this run has left the box by then. Give an earlier start_time."
        )
    # Without the restart, a geographic run's overlaps cannot be told from its floes' shapes.
    observed, notes = scenario.geographic, _notes(tracks)
    return Start(scenario, state, time, tracks.names, tracks.start_date, observed, notes=notes)


def _from_sightings(
    tracks: Trajectory, draft: ScenarioDraft, start_time: Moment | None, duration: float
) -> Start:
    boxed = tracks.scenario is not None
    geographic = is_geographic(tracks, draft)
    margin = _margin(duration)
    tracks = match_geographic(tracks, draft) if geographic else match_tracks(tracks, draft)
    tracks = _on_dates(tracks)
    rows, spikes = without_outliers(tracks)
    whole, notes = _scenario(tracks), [*_notes(tracks), *spikes]
    time = chosen_time(np.unique(rows.time[rows.seen]), start_time, tracks.start_date)
    found, offset = seen_at(rows, time, whole, tracks.start_date)

    settings = _settings_of_floes(whole, found.floe)
    if geographic and not boxed:
        # The box and the step suit the floes that start, not all that were ever seen.
        alone = replace(found, floe=np.arange(len(found)), radius=None)
        labels = {"crs": tracks.crs, "start_date": tracks.start_date}
        others = {name: value for name, value in draft.values.items() if name != "radius_range"}
        chosen = Trajectory.of_sightings(alone, len(found), **labels)
        scenario = _scenario(
            match_geographic(chosen, replace(draft, values=others), margin=margin, **settings)
        )
    else:
        scenario = whole if len(found) == whole.n_floes else whole.replace(**settings)

    notes += _notes_on_choice(tracks, time, offset)
    if rows.wind is not None and isinstance(scenario, Scenario2D):
        if scenario.wind is not None:
            notes.append("The wind that was given is used, and not the one in the tracks.")
        elif (wind := measured_wind(rows, time, duration)) is not None:
            scenario = scenario.replace(wind=wind)
    names = tuple(tracks.names[floe] if tracks.names else str(floe) for floe in found.floe)
    if isinstance(scenario, Scenario2D):
        scenario.warn_if_on_land(found.position, names)
    state, date = _state(found, scenario, time).select(None), tracks.start_date
    spread = found.position_spread
    return Start(scenario, state, time, names, date, observed=True, spread=spread, notes=notes)


def _notes_on_choice(tracks: Trajectory, time: float, offset: Array) -> Iterator[str]:
    """``offset`` is how long before the start each floe that starts was seen."""
    if tracks.n_runs > 1:
        yield f"The tracks hold {tracks.n_runs} runs, of which the first gives the start."
    if len(offset) < tracks.n_floes:
        when = time_text(time, tracks.start_date)
        yield f"{len(offset):,} of the {tracks.n_floes:,} floes were seen at {when}."
    if moved := np.count_nonzero(offset):
        most = np.abs(offset).max()
        gap = f"{most / 60:.3g} min" if tracks.start_date else f"{most:.3g}"
        yield f"Moved {counted(moved, 'floe')} to the start time, from fixes up to {gap} away."


def _on_dates(tracks: Trajectory) -> Trajectory:
    """Dated tracks in a plane put their scenario, and so its forcing, on their own dates."""
    scenario = tracks.scenario
    if not isinstance(scenario, Scenario2D) or scenario.start_date == tracks.start_date:
        return tracks
    if scenario.start_date is None:
        return tracks.relabelled(scenario=scenario.replace(start_date=tracks.start_date))
    return on_clock(tracks, scenario.start_date)


def _settings_of_floes(scenario: BaseScenario, floes: np.ndarray) -> dict[str, Any]:
    settings = dict(scenario)
    chosen: dict[str, Any] = {
        name: tuple(np.array(settings[name])[floes].tolist())
        for name in PER_FLOE_SETTINGS
        if isinstance(settings[name], tuple)
    }
    chosen |= {"n_floes": len(floes), "radius": tuple(scenario.radii[floes].tolist())}
    if (polygons := getattr(scenario, "polygons", None)) is not None:
        chosen["outlines"] = [polygons[floe] for floe in floes]
    return chosen | ({"radius_range": None} if settings.get("radius_range") else {})


def _state(found: Sightings, scenario: BaseScenario, time: float) -> State:
    velocity = np.full(found.position.shape, np.nan) if found.velocity is None else found.velocity
    if not isinstance(scenario, Scenario2D):
        return State(found.position, np.nan_to_num(velocity))
    if (unknown := np.isnan(velocity)).any():
        velocity = np.where(unknown, _drift_velocity(scenario, found.position, time), velocity)
    spin, angle = (None if a is None else np.nan_to_num(a) for a in (found.spin, found.angle))
    return State(found.position, velocity, spin, angle, np.array(time))


def _drift_velocity(scenario: Scenario2D, position: Array, time: float) -> Array:
    """The steady free-drift velocity in the wind and the current, which floes soon reach."""
    # The run itself warns of floes that are off a grid.
    places, times = np.ascontiguousarray(position[None]), np.array([time])
    current, wind = (
        sample(field, places, times)[0] @ [1, 1j] for field in scenario.flows().during(time, time)
    )
    if speed := float(np.abs(wind - current).mean()):
        factor, angle = free_drift(scenario, speed)
        current = current + factor * np.exp(-1j * np.radians(angle)) * (wind - current)
    return as_pairs(current)


def _scenario(tracks: Trajectory) -> BaseScenario:
    assert tracks.scenario is not None
    return tracks.scenario


def _notes(tracks: Trajectory) -> list[str]:
    return list(tracks.attributes.get("notes", ()))
