"""One call from trajectories to a picture or a video."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

from floe_env.drawing.formats import VIDEO_ENDINGS, check_drawing_path
from floe_env.errors import FloeError
from floe_env.files.reprojection import with_place
from floe_env.physics.trajectory import Trajectory
from floe_env.runtime.atomic import PathArg
from floe_env.tasks.protocol import Mark


def draw(
    path: PathArg,
    tracks: Trajectory | Mapping[str, Trajectory],
    *,
    run: int | None = None,
    fps: int = 25,
    frames: int = 400,
    marks: Callable[[Trajectory, int], Sequence[Mark]] | None = None,
    progress: bool = False,
) -> Path:
    """Draw one run as a figure or a video, by the ending of ``path``. No display is needed.

    Args:
        tracks: A trajectory, or several by label, such as ``{"DEM": a, "CN": b}``. Each gets a
            panel. A figure shows position against time in 1D, and in 2D the last frame, with
            the current or, where there is none, the paths that led to it. One geographic
            trajectory gets a map.
        run: The run to draw. Left out, it is the first, but a map shows all as an ensemble.
        fps: A video's frames a second.
        frames: The most frames in a video. A longer trajectory is thinned evenly.
        marks: Gives what to add to a video that is no map, from a trajectory and a frame's number.
    """
    target = check_drawing_path(path)
    panels = {"": tracks} if isinstance(tracks, Trajectory) else tracks
    if not isinstance(panels, Mapping) or not panels:
        raise FloeError("Give a Trajectory to draw, or a dict of them by label.")
    (title, first), *others = panels.items()
    if not others and with_place(first).crs is not None:
        from floe_env.drawing.maps import draw_map

        return draw_map(
            target, first, title=title, run=run, fps=fps, frames=frames, progress=progress
        )
    run = run or 0
    if target.suffix.lower() in VIDEO_ENDINGS:
        from floe_env.drawing.pictures.video import write_video

        write_video(target, panels, run=run, fps=fps, frames=frames, marks=marks, progress=progress)
        return target

    from floe_env.drawing.figures import save_figure, tracks_figure

    return save_figure(tracks_figure(panels, run=run), target)
