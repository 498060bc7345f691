"""Geographic tracks on a map, as a still or a video. Nothing is fetched from the network."""

from __future__ import annotations

from pathlib import Path

from floe_env.drawing.figures import save_figure
from floe_env.drawing.formats import VIDEO_ENDINGS, check_drawing_path
from floe_env.drawing.maps.content import Content, Flow
from floe_env.drawing.maps.pictures import still_figure, write_film
from floe_env.physics.trajectory import Sightings, Trajectory
from floe_env.runtime.atomic import PathArg

__all__ = ["draw_map"]


def draw_map(
    path: PathArg,
    tracks: Trajectory,
    *,
    seen: Sightings | None = None,
    rejected: Sightings | None = None,
    flow: Flow | None = None,
    title: str = "",
    run: int | None = None,
    fps: int = 15,
    frames: int = 240,
    progress: bool = False,
) -> Path:
    """Draw a map (.png, .pdf, .svg) or a video of one (.gif, .mp4).

    Args:
        tracks: Geographic tracks. Several runs are drawn as an ensemble, with its mean and spread.
        seen: What was observed. What follows a floe's last sighting is drawn as a forecast.
        rejected: Sightings that were not believed. They never widen the map.
        flow: From (n, 2) points and a time to (n, 2) velocities in m/s along x and y, with NaN
            where it is not known. A still asks for the time ``None``: the mean over the period.
        run: Draw this run alone.
        fps: A video's frames a second.
        frames: The most frames in a video.
    """
    target = check_drawing_path(path)
    content = Content.of(tracks, run, seen, rejected, flow, title)
    if target.suffix.lower() not in VIDEO_ENDINGS:
        return save_figure(still_figure(content), target)
    write_film(target, content, fps=fps, frames=frames, progress=progress)
    return target
