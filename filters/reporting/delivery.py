"""The output of an estimate: its warnings, its file and its picture."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from filters.problems.innovations import TOO_NARROW
from filters.reporting.report import Assimilation
from floe_env.errors import warn
from floe_env.files.writing import check_tracks_path, write_tracks
from floe_env.runtime.atomic import PathArg


@dataclass(frozen=True)
class Output:
    """Where the tracks and the picture go, and whether to show progress."""

    out: PathArg | None = None
    plot: PathArg | None = None
    progress: bool = False

    def check(self, *, videos: bool = False) -> None:
        """Refuse a bad path before any work is done."""
        if self.out is not None:
            check_tracks_path(self.out)
        if self.plot is not None:
            from floe_env.drawing import check_drawing_path
            from floe_env.drawing.figures import check_figure_path

            (check_drawing_path if videos else check_figure_path)(self.plot)

    def deliver(self, result: Assimilation, draw: Callable[[PathArg], object], remedy: str) -> None:
        """Warn if the filter diverged, with what to do about it. Then write and ``draw``."""
        if signs := _signs_of_divergence(result):
            message = f"The filter diverged: {signs}. Do not trust its estimate or spread. {remedy}"
            warn(message)
        elif result.spread_too_narrow:
            warn(TOO_NARROW)
        if self.out is not None:
            write_tracks(self.out, result.estimate)
        if self.plot is not None:
            draw(self.plot)


def _signs_of_divergence(result: Assimilation) -> str:
    signs = [f"{result.blown_up.sum()} members blew up"] if result.blown_up.any() else []
    if lost := [time for time in result.lost_at if time is not None]:
        runs = f"in {len(lost)} of {len(result.lost_at)} runs, " * (len(result.lost_at) > 1)
        signs.append(
            f"{runs}first by time {min(lost):g}, many observations lay far outside what it expected"
        )
    return ", and ".join(signs)
