"""Videos of packs, painted one frame at a time."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np

from floe_env.drawing.colours import CONTACT, INK, SHORE, WHITE, Look, look_of
from floe_env.drawing.formats import Picture, check_pace, encode
from floe_env.drawing.painter import Painter, pygame
from floe_env.drawing.scene import frame_of, scenario_to_draw, spin_exposure
from floe_env.errors import FloeError
from floe_env.physics.trajectory import Trajectory
from floe_env.runtime.progress import progress_bar
from floe_env.tasks.protocol import Mark


def write_video(
    path: Path,
    panels: Mapping[str, Trajectory],
    *,
    run: int,
    fps: int,
    frames: int,
    marks: Callable[[Trajectory, int], Sequence[Mark]] | None,
    progress: bool,
) -> None:
    """One run of each labelled trajectory, in at most ``frames`` frames.

    Panels stand one above the other, unless they are 2D boxes that fit a screen side by side.
    """
    fps, frames = check_pace(fps, frames)
    first = next(iter(panels.values()))
    time, scenario = first.time, scenario_to_draw(first)
    for label, panel in panels.items():
        if panel.time.shape != time.shape or not np.allclose(panel.time, time, atol=0.0):
            raise FloeError(f"{label!r} has other times than the first panel. Record them alike.")
    exposure = spin_exposure(scenario, panels.values())
    scenarios = {label: scenario_to_draw(panel) for label, panel in panels.items()}
    inks = {mark.colour for mark in marks(first, 0)} if marks else set()
    looks = {label: look_of(each, marked=bool(inks)) for label, each in scenarios.items()}
    painters = {label: Painter(each, exposure, looks[label]) for label, each in scenarios.items()}
    (width, height), *others = {(painter.width, painter.height) for painter in painters.values()}
    if others:
        raise FloeError("The panels of a video need domains of one shape. Draw them separately.")
    side_by_side = scenario.dimensions == 2 and width < 1.4 * height
    # A whole stride keeps the motion even.
    shown = range(0, len(time), -(-len(time) // frames))

    def picture(label: str, frame: int) -> Picture:
        added = marks(panels[label], frame) if marks else ()
        return painters[label].paint(frame_of(panels[label], run, frame), time[frame], label, added)

    def pictures() -> Iterator[Picture]:
        with progress_bar("Drawing", len(shown), progress) as show:
            for done, frame in enumerate(shown, start=1):
                yield np.concatenate([picture(label, frame) for label in panels], int(side_by_side))
                show(done)

    encode(path, pictures(), fps, _gif_palette(set(looks.values()), inks))


def _gif_palette(looks: Iterable[Look], inks: set[str]) -> Picture:
    """256 colours: the painter's own, and their blends along smoothed edges."""
    edges = []
    for look in sorted(looks):
        colours = {*look.floes, *look.spin, look.current, look.land, SHORE, CONTACT, INK, *inks}
        edges += [(colour, ground) for colour in sorted(colours) for ground in (look.water, WHITE)]
    ends = np.array([[tuple(pygame.Color(colour))[:3] for colour in edge] for edge in edges])
    blends = np.linspace(ends[:, 0], ends[:, 1], 256 // len(edges)).reshape(-1, 3)
    return np.resize(blends.round().astype(np.uint8), (256, 3))
