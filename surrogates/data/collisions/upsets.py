"""What breaks a floe's free flight and is no encounter: a hand, a rail, a lost marker."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from floe_env.physics.state import Array
from surrogates.data.collisions.recordings import Recording, Series

Span = tuple[float, float]

# A fit bridges a hole of up to this many beats.
_LONGEST_HOLE = 4.5
_HALF_WIDTHS = (3, 6, 12)
# A jolt stands this far out of its surroundings, and is this share of the usual speed.
_STANDS_OUT, _SMALLEST = 10.0, 0.05


def holes(path: Series, recording: Recording) -> list[Span]:
    """The long spans in which a floe was not seen."""
    last = np.flatnonzero(np.diff(path.time) > _LONGEST_HOLE * recording.beat)
    return list(zip(path.time[last], path.time[last + 1], strict=True))


def jolts(path: Series, recording: Recording, known: list[Span]) -> list[Span]:
    """Sudden changes of velocity, other than those in the ``known`` spans."""
    ends = [-np.inf, *(end for _, end in holes(path, recording)), np.inf]
    found: list[Span] = []
    for beats in _HALF_WIDTHS:
        half = beats * recording.beat
        for first, last in pairwise(np.searchsorted(path.time, ends)):
            stretch = Series(path.time[first:last], path.values[first:last], path.noise)
            for time in _corners(stretch, half, recording):
                # The filter rings for its whole width on either side of a corner.
                margin = half + recording.spacing
                if all(
                    time < start - margin or time > end + margin for start, end in known + found
                ):
                    found.append((time - half / 3, time + half / 3))
    return sorted(found)


def _corners(path: Series, half: float, recording: Recording) -> Iterator[float]:
    """The times at which a path is more like a corner than a parabola, the plainest first."""
    from scipy.ndimage import correlate1d, median_filter
    from scipy.signal import find_peaks

    spacing = recording.spacing
    frames = round(half / spacing)
    if len(path.time) <= 2 * frames + 2:
        return
    time = np.arange(path.time[0], path.time[-1] + spacing / 2, spacing)
    values = np.column_stack([np.interp(time, path.time, axis) for axis in path.values.T])
    offset = np.arange(-frames, frames + 1) * spacing
    corner: Array = np.abs(offset) / 2
    corner -= np.polyval(np.polyfit(offset / half, corner, 2), offset / half)
    norm = np.linalg.norm(corner)
    size = np.linalg.norm(correlate1d(values, corner / norm, axis=0), axis=1)[frames:-frames]
    # Waves, and noise that grows with speed, raise the level that a jolt must stand out of.
    level = np.maximum(median_filter(size, min(16 * frames + 1, len(size))), path.noise)
    least = np.maximum(_STANDS_OUT * level, _SMALLEST * recording.speed * norm)
    peaks, _ = find_peaks(size, height=least)
    yield from time[frames + peaks[np.argsort(-size[peaks])]]
