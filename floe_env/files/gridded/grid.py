"""A current's or a wind's files, joined in time and read a block of frames at once."""

from __future__ import annotations

import threading
import warnings
from functools import cached_property, lru_cache
from itertools import pairwise
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from floe_env.errors import FloeError, FloeWarning
from floe_env.files.gridded.clocks import Clock
from floe_env.files.gridded.flow_file import FlowFile
from floe_env.files.gridded.georeference import layout_of, points_east
from floe_env.files.gridded.lattice import Lattice
from floe_env.files.gridded.values import unpacked
from floe_env.files.gridded.variables import NetcdfFile, grouped
from floe_env.ocean.flows import Flow, date_text
from floe_env.ocean.projection import Region
from floe_env.runtime.arrays import Array, Complex, Indices, Mask
from floe_env.runtime.shipping import local_files

if TYPE_CHECKING:
    from shapely import Geometry

Revision = tuple[tuple[Path, int, int], ...]

_BLOCK_BYTES = 16 * 2**20
_BLOCK_FRAMES = 48
_KEPT_BYTES = 192 * 2**20
# In m/s. Anything faster on the globe is a mark for missing values that was not declared.
_IMPOSSIBLE_SPEED = 200.0
# A gap between two files of more than this many usual intervals means that one is missing.
_LONGEST_GAP = 2.5


def open_grid(role: str, flow: Flow, region: Region, by_date: bool) -> FlowGrid:
    """The files of a current or a wind. They are read again only once they have changed.

    ``by_date`` puts the frames of a model's calendar on the real dates of the same name.
    """
    return _opened(revision_of(flow, role), role, flow, region, by_date)


def revision_of(flow: Flow, role: str) -> Revision:
    """Each file, with what changes when it is written again."""
    found = []
    for name in flow.files:
        if not (paths := local_files(name)):
            raise FloeError(
                f"The {role}'s file {name} does not exist. Give the path of a NetCDF file."
            )
        found += [(path.absolute(), (s := path.stat()).st_mtime_ns, s.st_size) for path in paths]
    return tuple(dict.fromkeys(found))


class FlowGrid:
    """Files as ``Frames``. Get one from ``open_grid``."""

    def __init__(
        self, revision: Revision, role: str, flow: Flow, region: Region, by_date: bool
    ) -> None:
        self._series = FileSequence(tuple(path for path, *_ in revision), role, flow, by_date)
        self._role, self._geographic = role, region.crs is not None
        source = self._series.first
        self.path, self.clock = source.path, self._series.clock
        with source.reading():
            layout = layout_of(source, region, flow.placed_by)
            self.lattice = Lattice(
                layout, region, points_east(source, layout, region, flow.components)
            )
        source.warn()
        self.x, self.y = self.lattice.x, self.lattice.y
        largest = max(len(self.x) * len(self.y), len(self.lattice.rows) * len(self.lattice.columns))
        self.block = int(np.clip(_BLOCK_BYTES // (16 * largest), 1, _BLOCK_FRAMES))
        self._blocks: dict[int, Complex] = {}
        self._lock = threading.Lock()
        self._revision, self._request = revision, (role, flow, region, by_date)
        self.origin, self.dated = f"in {self.path.name}", self.clock.real
        own_calendar = self.clock.calendar is not None and not self.clock.real
        self.times = self.clock.seconds - (self.clock.seconds[0] if own_calendar else 0)
        self.holes: tuple[int, ...] = ()

    def __reduce__(self) -> tuple[Any, ...]:
        """A worker opens its own copies of the files."""
        return open_grid, self._request

    @property
    def fresh(self) -> bool:
        role, flow, *_ = self._request
        return self._revision == revision_of(flow, role)

    def outside(self, points: Array) -> Mask:
        return self.lattice.outside(points)

    def fill(self, values: Complex, first: int) -> None:
        end = first + len(values)
        for start in range(first - first % self.block, end, self.block):
            low, high = max(first, start), min(end, start + self.block)
            values[low - first : high - first] = self._block(start)[low - start : high - start]

    @cached_property
    def land(self) -> Geometry:
        """The cells that have no value in the first frame or in the last."""
        last = len(self.clock.seconds) - 1
        ends = [np.isnan(self._read(slice(frame, frame + 1))[0]) for frame in {0, last}]
        return self.lattice.outline(np.all(ends, axis=0))

    def _block(self, start: int) -> Complex:
        with self._lock:
            if (values := self._blocks.pop(start, None)) is None:
                values = self.lattice.turned(self._read(slice(start, start + self.block)))
                self._check(values, start)
                values = np.ascontiguousarray(self.lattice.on_nodes(values))
            while self._blocks and (len(self._blocks) + 1) * values.nbytes > _KEPT_BYTES:
                del self._blocks[next(iter(self._blocks))]
            self._blocks[start] = values
            return values

    def _read(self, frames: slice) -> Complex:
        return self._series.read(frames, self.lattice.rows, self.lattice.columns)

    def _check(self, values: Complex, start: int) -> None:
        fastest = np.fmax.reduce(np.abs(values), axis=1)
        if (empty := np.isnan(fastest)).any():
            time = self.clock.seconds[start + empty.argmax()]
            when = (
                f"on {date_text(time)}" if self.clock.real else f"in frame {start + empty.argmax()}"
            )
            raise FloeError(
                f"{self.path}: the {self._role} has only missing values around the box {when}. "
                "Move the box off the land, or remove that time from the file."
            )
        if self._geographic and fastest.max() > _IMPOSSIBLE_SPEED:
            raise FloeError(
                f"{self.path}: the {self._role} reaches {fastest.max():.4g} m/s. Correct its "
                "units, or declare the mark for missing values as its _FillValue."
            )


_opened = lru_cache(maxsize=4)(FlowGrid)


class FileSequence:
    """Frames in order of time. Where files share a time, the file that starts later wins.

    Attributes:
        first: The first source, whose grid all share.
        clock: Each frame's time. A single frame is steady, and has no calendar.
    """

    def __init__(self, paths: tuple[Path, ...], role: str, flow: Flow, by_date: bool) -> None:
        groups = grouped([NetcdfFile(path) for path in paths], role, flow.variables)
        self._sources = [FlowFile(files, role, flow) for files in groups]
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
        """As ``FlowFile.read``."""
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


def _clock(source: FlowFile) -> Clock:
    return source.clock or Clock(np.zeros(1), None)


def _check_alike(first: FlowFile, other: FlowFile) -> None:
    if first.clock is None or other.clock is None or first.clock.calendar != other.clock.calendar:
        raise FloeError(
            f"{first.path} and {other.path} cannot be joined in time. Give each a time "
            "coordinate, in one calendar."
        )
    ours, theirs = _outline(first), _outline(other)
    if ours.shape != theirs.shape or not np.allclose(ours, theirs, 1e-6, 1e-6, equal_nan=True):
        raise FloeError(f"{first.path} and {other.path} have different grids. Give files alike.")


def _outline(source: FlowFile) -> np.ndarray:
    """The grid's size, and the first line of each coordinate."""
    with source.reading():
        lines = [a[0] if a.ndim == 2 else a for _, a in sorted(source.coordinates.items())]
        return np.concatenate([[source.u.sizes[d] for d in source.plane], *map(unpacked, lines)])
