"""A map as a still of the whole period, or as a video of the floes that are present."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from matplotlib.artist import Artist
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import to_rgba_array
from matplotlib.figure import Figure

from floe_env.drawing.colours import CONTACT, INK, LAND, WHITE
from floe_env.drawing.figures import style
from floe_env.drawing.formats import Picture, check_pace, encode, palette_of
from floe_env.drawing.maps import marks
from floe_env.drawing.maps.base import WATER, BaseMap
from floe_env.drawing.maps.content import Content, Paths
from floe_env.runtime.arrays import Array
from floe_env.runtime.progress import progress_bar

_STILL_ARROWS = 22
# With more floes than this, a mark at the end of each would hide the tracks.
_MOST_ENDS = 150

_DPI = 100
_FILM_ARROWS = 18
_FEWEST_FRAMES = 60
_TAIL_FRAMES = 12
# So few floes leave their whole path behind them.
_MOST_TRAILS = 30


@style()
def still_figure(content: Content) -> Figure:
    base, paths = BaseMap(content), content.paths
    first, last = (content.time_text(time) for time in content.period)
    base.subtitle.set_text(f"{first} to {last}" + " UTC" * (content.start is not None))
    base.add_date_bar()
    ends, stroke = paths.select(paths.lasts), marks.stroke_for(len(paths.lasts))
    has_ends = len(ends) <= _MOST_ENDS

    marks.regions(base, paths.select(~content.is_seen(paths)), outlined=False)
    if has_ends:
        marks.regions(base, ends.select(~content.is_seen(ends)), outlined=True)
    marks.bodies(base, ends.select(ends.time == content.period[1]))
    faint = float(np.clip(4 / np.sqrt(len(content.members.firsts) + 1), 0.15, 0.5))
    marks.lines(base, content.members.lines(), 4, colors=marks.MEMBER, lw=0.4, alpha=faint)
    _draw_tracks(base, paths, stroke)
    # A floe with one row has no track to show it.
    lone = paths.select(paths.firsts[paths.firsts == paths.lasts])
    for rows in (lone, content.seen):
        rows = rows.select(np.argsort(rows.time, kind="stable"))
        marks.dots(base, rows.position, 2.2 * stroke, 5.5, c=base.date_colours(rows.time), lw=0)
    if has_ends:
        unshaped = ends if content.polygons is None else ends.select(~marks.is_to_scale(base, ends))
        marks.dots(base, unshaped.position, 1.5 + 2 * stroke, 6, fc=WHITE, ec=INK, lw=0.8)
    marks.crosses(base, content.rejected.position)
    marks.names(base, ends)

    if content.flow is not None and len(points := base.points_at_sea(_STILL_ARROWS)):
        flows = content.flow(points, None)[None]
        base.add_arrows(points, flows, _STILL_ARROWS, "mean flow", bold=not has_ends)
    base.add_legend(
        marks.legend_entries(
            content, position="last position" if has_ends and len(unshaped) else None
        )
    )
    return base.figure


def _draw_tracks(base: BaseMap, paths: Paths, stroke: float) -> None:
    ahead = base.content.is_forecast(paths)
    steps = paths.steps[~ahead[paths.steps]]
    steps = steps[np.argsort(paths.time[steps], kind="stable")]
    colours = base.date_colours((paths.time[steps - 1] + paths.time[steps]) / 2)
    depth = 5 if base.content.polygons is None else 3.4
    marks.lines(base, paths.segments(steps), depth, colors=colours, lw=stroke, capstyle="round")
    # A forecast starts from the row before it.
    ahead[paths.steps[ahead[paths.steps]] - 1] = True
    dashed = {"colors": marks.FORECAST, "lw": stroke, "linestyles": [(0, (3, 1.5))]}
    marks.lines(base, paths.select(ahead).lines(), 5, **dashed)


@style()
def write_film(path: Path, content: Content, *, fps: int, frames: int, progress: bool) -> None:
    fps, frames = check_pace(fps, frames)
    distinct = len(np.unique(content.paths.time))
    count = min(frames, max(distinct, _FEWEST_FRAMES)) if distinct > 1 else 2
    times = np.linspace(*content.period, count)
    with progress_bar("Drawing", 2 * count, progress) as show:
        base, flows = BaseMap(content), []
        points = base.points_at_sea(_FILM_ARROWS)
        for done, time in enumerate(times, start=1):
            flows.append(content.flow(points, time) if content.flow and len(points) else 0 * points)
            show(done)
        film = _Film(base, times, points, np.array(flows))

        def pictures() -> Iterator[Picture]:
            for frame in range(count):
                yield film.picture(frame)
                show(count + frame + 1)

        samples = [film.picture(frame) for frame in (count // 3, 2 * count // 3, count - 1)]
        exact = (WHITE, WATER, LAND, INK, CONTACT, marks.TRACK, marks.FORECAST)
        encode(path, pictures(), fps, palette_of(samples, exact))


class _Film:
    """Draws what never moves once, and each frame's marks on a copy of that."""

    def __init__(self, base: BaseMap, times: Array, points: Array, flows: Array) -> None:
        self._base, self._times, self._flows = base, times, flows
        self._arrows = base.add_arrows(points, flows, _FILM_ARROWS, "flow", bold=False)
        if self._arrows is not None:
            self._arrows.set_animated(True)
        base.add_legend(marks.legend_entries(base.content, position="floe"))
        base.figure.set_dpi(_DPI)
        self._canvas = FigureCanvasAgg(base.figure)
        self._canvas.draw()
        self._background = self._canvas.copy_from_bbox(base.figure.bbox)
        self._interval = times[1] - times[0]
        self._tail = max(_TAIL_FRAMES * self._interval, 1.0)
        paths = base.content.paths
        self._has_trails = len(paths.firsts) <= _MOST_TRAILS
        lived = paths.time[paths.lasts] - paths.time[paths.firsts] + self._interval
        self._stroke = marks.stroke_for(max(1, round(lived.sum() / (np.ptp(times) + 1.0))))

    def picture(self, frame: int) -> Picture:
        base, time = self._base, self._times[frame]
        self._canvas.restore_region(self._background)
        if self._arrows is not None:
            self._arrows.set_UVC(*np.ma.masked_invalid(self._flows[frame]).T)
        moving = self._marks(time)
        for artist in sorted(filter(None, [*moving, self._arrows]), key=Artist.get_zorder):
            base.axes.draw_artist(artist)
        for artist in moving:
            artist.remove()
        zone = " UTC" * (base.content.start is not None)
        base.subtitle.set_text(base.content.time_text(time) + zone)
        base.figure.draw_artist(base.subtitle)
        return np.array(np.asarray(self._canvas.buffer_rgba())[..., :3])

    def _marks(self, time: float) -> list[Artist]:
        base, content, stroke = self._base, self._base.content, self._stroke
        now = content.paths.at(time, self._interval / 2)
        members = content.members.at(time, 0.0).position
        small = now.select(~marks.is_to_scale(base, now))
        rims = np.where(content.is_forecast(small), marks.FORECAST, INK)
        seen, rejected = (self._recent(rows, time) for rows in (content.seen, content.rejected))
        return [
            *marks.regions(base, now, outlined=True),
            *marks.bodies(base, now),
            marks.dots(base, members, 2.0, 4, color=marks.MEMBER, lw=0),
            self._tails(now, time),
            marks.dots(base, seen, 2.0 * stroke, 5.5, color=marks.TRACK, lw=0),
            marks.dots(base, small.position, 3.4 * stroke, 6, fc=WHITE, ec=rims, lw=0.7),
            marks.crosses(base, rejected),
            *marks.names(base, now),
        ]

    def _recent(self, rows: Paths, time: float) -> Array:
        return rows.position[(rows.time <= time) & (rows.time > time - self._tail / 2)]

    def _tails(self, now: Paths, time: float) -> Artist:
        paths = self._base.content.paths
        age = (time - paths.time[paths.steps]) / self._tail
        shown = (paths.time[paths.steps - 1] < time) & (self._has_trails | (age < 1))
        steps, age = paths.steps[shown], age[shown]
        segments = paths.segments(steps)
        under_way = age < 0
        segments[under_way, 1] = now.position[now.floe.searchsorted(paths.floe[steps[under_way]])]
        ahead = self._base.content.is_forecast(paths)[steps]
        colours = to_rgba_array([marks.TRACK, marks.FORECAST])[ahead.astype(int)]
        # Fading towards white, since short segments that overlap would add up their opacity.
        strength = np.clip(1 - age, 0.35 * self._has_trails + 0.1, 1)[:, None]
        colours = 1 - strength * (1 - colours)
        # Behind outlines, which are what such a video is about.
        depth = 5 if self._base.content.polygons is None else 3.4
        return marks.lines(
            self._base, segments, depth, colors=colours, lw=self._stroke, capstyle="round"
        )
