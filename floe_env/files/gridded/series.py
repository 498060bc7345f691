"""The files of one current or wind, joined in time."""

from __future__ import annotations

import warnings
from itertools import pairwise
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from floe_env.errors import FloeError, FloeWarning
from floe_env.files.gridded.clocks import Clock
from floe_env.files.gridded.components import grouped
from floe_env.files.gridded.opening import File
from floe_env.files.gridded.source import Complex, Indices, Source
from floe_env.files.gridded.values import unpacked

if TYPE_CHECKING:
    from floe_env.ocean.flows import Flow

# A gap between two files of more than this many usual intervals means that one is missing.
_LONGEST_GAP = 2.5


class Series:
    """Frames in order of time. Where files share a time, the file that starts later wins.

    Attributes:
        first: The first source, whose grid all share.
        clock: Each frame's time. A single frame is steady, and has no calendar.
    """

    def __init__(self, paths: tuple[Path, ...], role: str, flow: Flow, by_date: bool) -> None:
        groups = grouped([File(path) for path in paths], role, flow.variables)
        self._sources = [Source(files, role, flow) for files in groups]
        self.first = self._sources[0]
        for source in self._sources[1:]:
            _check_alike(self.first, source)
        self._sources.sort(key=lambda source: _clock(source).seconds.min())
        seconds = [_clock(source).seconds for source in self._sources]
        for source, own in zip(self._sources, seconds, strict=True):
            if len(np.unique(own)) < len(own):
                raise FloeError(
                    f"{source.path}: time holds the same value twice. Remove the repeat."
                )
        file = np.repeat(np.arange(len(seconds)), [len(own) for own in seconds])[::-1]
        frame = np.concatenate([np.arange(len(own)) for own in seconds])[::-1]
        times, kept = np.unique(np.concatenate(seconds)[::-1], return_index=True)
        self.clock = Clock(times, _clock(self.first).calendar)
        if len(times) == 1:
            self.clock = Clock(np.zeros(1), None)
        elif self.clock.calendar is None and times[0] > 0:
            raise FloeError(
                f"{self.first.path}: time starts at {times[0]:g} s, but runs start at 0. Shift "
                'it, or give it units such as "hours since 2020-03-01".'
            )
        elif by_date and self.clock.calendar is not None:
            dates = self.clock.dates()
            if not (exists := np.isfinite(dates)).any():
                raise FloeError(f"{self.first.path}: no date in it is real. Leave out start_date.")
            self.clock, kept = Clock(dates[exists], "standard"), kept[exists]
        self._file, self._frame = file[kept], frame[kept]
        self._warn_of_gaps(times, seconds)

    def read(self, frames: slice, rows: Indices, columns: Indices) -> Complex:
        """As ``Source.read``."""
        file, frame = self._file[frames], self._frame[frames]
        values = np.empty((len(file), len(rows), len(columns)), np.complex128)
        for number in np.unique(file):
            own = file == number
            values[own] = self._sources[number].read(frame[own], rows, columns)
        return values

    def _warn_of_gaps(self, times: np.ndarray, seconds: list[np.ndarray]) -> None:
        for (before, early), (after, late) in pairwise(zip(self._sources, seconds, strict=True)):
            steps = np.concatenate([np.diff(np.sort(own)) for own in (early, late)])
            usual = steps.max() if len(steps) else np.median(np.diff(times, append=np.inf))
            if (gap := late.min() - early.max()) > _LONGEST_GAP * usual:
                warnings.warn(
                    f"{gap / 3600:g} hours lie between {before.path} and {after.path}, and are "
                    "bridged by a straight line. Add the files that are missing.",
                    FloeWarning,
                    stacklevel=2,
                )
                return


def _clock(source: Source) -> Clock:
    return source.clock or Clock(np.zeros(1), None)


def _check_alike(first: Source, other: Source) -> None:
    if first.clock is None or other.clock is None or first.clock.calendar != other.clock.calendar:
        raise FloeError(
            f"{first.path} and {other.path} cannot be joined in time. Give each a time "
            "coordinate, in one calendar."
        )
    ours, theirs = _outline(first), _outline(other)
    if ours.shape != theirs.shape or not np.allclose(ours, theirs, 1e-6, 1e-6, equal_nan=True):
        raise FloeError(f"{first.path} and {other.path} have different grids. Give files alike.")


def _outline(source: Source) -> np.ndarray:
    """The grid's size, and the first line of each coordinate."""
    with source.reading():
        lines = [a[0] if a.ndim == 2 else a for _, a in sorted(source.coordinates.items())]
        return np.concatenate([[source.u.sizes[d] for d in source.plane], *map(unpacked, lines)])
