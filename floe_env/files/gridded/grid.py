"""A current's or a wind's files, joined in time and read a block of frames at once."""

from __future__ import annotations

import re
import threading
from functools import cached_property, lru_cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from floe_env.errors import FloeError
from floe_env.files.cf import TimeAxis, unpacked
from floe_env.files.gridded.flow_file import FlowFile
from floe_env.files.gridded.georeference import layout_of, points_east
from floe_env.files.gridded.lattice import Lattice
from floe_env.files.gridded.variables import NetcdfFile, grouped
from floe_env.ocean.flows import Flow, FrameTimes, date_text
from floe_env.ocean.projection import Region
from floe_env.runtime.arrays import Array, Complex, Indices, Mask
from floe_env.runtime.shipping import local_files

if TYPE_CHECKING:
    from shapely import Geometry

Revision = tuple[tuple[Path, int, int], ...]

_BLOCK_BYTES = 16 * 2**20
_BLOCK_FRAMES = 48
_KEPT_BYTES = 192 * 2**20
# In m/s: past what the sea and the air near it are known to do, and past all doubt.
_FASTEST = {"current": 12.0, "wind": 90.0}
_IMPOSSIBLE_SPEED = 200.0
# Packing with an offset turns a speed of zero into one under this.
_STILL = 1e-3
# An interval of more than this many of those around it means that frames are missing.
_LONGEST_GAP = 2.5
_INTERVALS_AROUND = 5
# In seconds, inside a file. Whole reanalyses are as coarse as the first. The second is for a file
# of a few key frames, which shows no usual interval.
_SHORTEST_HOLE, _FEW_FRAMES = (6 * 3600.0, 7 * 86_400.0), 5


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
    """Files as ``Frames``, on a lattice in the box's plane. Get one from ``open_grid``."""

    def __init__(
        self, revision: Revision, role: str, flow: Flow, region: Region, by_date: bool
    ) -> None:
        self._revision, self._request = revision, (role, flow, region, by_date)
        self._role, self._geographic = role, region.crs is not None
        self._files = files = FileSequence([path for path, *_ in revision], role, flow, by_date)
        source, self.path = files.first, files.first.path
        with source.reading():
            layout = layout_of(source, region, flow.placed_by)
            self.lattice = Lattice(
                layout, region, points_east(source, layout, region, flow.components)
            )
        self.origin, self.x, self.y = f"in {self.path.name}", self.lattice.x, self.lattice.y
        self.timing = files.timing
        self.caveats = [f"{self.path}: {text}" for text in source.caveats] + files.caveats
        largest = max(len(self.x) * len(self.y), len(self.lattice.rows) * len(self.lattice.columns))
        self.block = int(np.clip(_BLOCK_BYTES // (16 * largest), 1, _BLOCK_FRAMES))
        self._blocks: dict[int, Complex] = {}
        self._faults: set[str] = set()
        self._lock = threading.Lock()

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
    def land(self) -> Geometry | None:
        """The land around the box. None if the file has none anywhere."""
        dry = self._dry_cells(self.lattice.rows, self.lattice.columns)
        sizes = self._files.first.u.sizes
        whole = (np.arange(sizes[dimension]) for dimension in self._files.first.plane)
        return self.lattice.outline(dry) if dry.any() or self._dry_cells(*whole).any() else None

    def _dry_cells(self, rows: Indices, columns: Indices) -> Mask:
        """Those with no value in the first frame and the last, or else with still water in both."""
        frames = {0, len(self.timing.times) - 1}
        ends = np.array([self._read(slice(k, k + 1), rows, columns)[0] for k in frames])
        if (missing := np.isnan(ends).all(axis=0)).any():
            return missing
        unchanged = (ends[0] == ends[-1]) & (np.abs(ends[0]) < _STILL)
        still = (ends == 0).all(axis=0) | (unchanged & (ends[0] != ends[-1]).any())
        # A lone point or line of still water is the middle of an eddy, or of a shear.
        has_area = (still[1:, 1:] & still[:-1, 1:] & still[1:, :-1] & still[:-1, :-1]).any()
        return still & has_area & ~still.all()

    def _block(self, start: int) -> Complex:
        with self._lock:
            if (values := self._blocks.pop(start, None)) is None:
                values = self._window(slice(start, start + self.block))
                for frame in np.flatnonzero(np.isnan(values).all(axis=1)):
                    values[frame] = self._bridged(start + int(frame))
                values = np.ascontiguousarray(self.lattice.on_nodes(values))
            while self._blocks and (len(self._blocks) + 1) * values.nbytes > _KEPT_BYTES:
                del self._blocks[next(iter(self._blocks))]
            self._blocks[start] = values
            return values

    def _window(self, frames: slice) -> Complex:
        return self.lattice.turned(self._read(frames, self.lattice.rows, self.lattice.columns))

    def _read(self, frames: slice, rows: Indices, columns: Indices) -> Complex:
        """The values, less those that no flow has and that stand for missing ones."""
        values = self._files.read(frames, rows, columns)
        if not (fast := np.abs(values) > _FASTEST[self._role]).any():
            return values
        odd, when = values[fast], self._when(frames.start + int(fast.any(axis=(1, 2)).argmax()))
        top = np.abs(odd).max()
        fault = f"{self.path}: the {self._role} reaches {top:.4g} m/s {when}."
        remedy = "Correct its units, or declare the mark for missing values as its _FillValue."
        if self._geographic and top > _IMPOSSIBLE_SPEED:
            raise FloeError(f"{fault} {remedy}")
        part = max(odd.real, odd.imag, key=lambda part: np.abs(part).min())
        # Off the globe a flow may be in any units, and only the likes of -99.9 stand out.
        is_nines = re.fullmatch(r"-?99+(\.9+)?", f"{part[0]:.6g}") is not None
        if np.ptp(part) == 0 and (is_nines or (self._geographic and not fast.all())):
            values[fast] = np.nan
            self._note("mark", f"{fault} Its {part[0]:g} is taken for a missing value. {remedy}")
        elif self._geographic:
            self._note("speed", f"{fault} No real {self._role} is so fast. {remedy}")
        return values

    def _bridged(self, frame: int) -> Complex:
        """A frame that has no values around the box, from the nearest ones that have."""
        times, found = self.timing.times, {}
        for step in (-1, 1):
            for other in range(frame + step, frame + step * _BLOCK_FRAMES, step):
                if not 0 <= other < len(times):
                    break
                if not np.isnan(values := self._window(slice(other, other + 1))[0]).all():
                    found[times[other]] = values
                    break
        fault = f"{self.path}: the {self._role} has only missing values around the box"
        if not found:
            raise FloeError(
                f"{fault} {self._when(frame)}. Move the box off the land, or check that time in "
                "the file."
            )
        self._note("empty", f"{fault} {self._when(frame)}, so the frames beside it stand in.")
        early, late = min(found), max(found)
        share = np.interp(times[frame], (early, late), (0.0, 1.0))
        return (1 - share) * found[early] + share * found[late]

    def _when(self, frame: int) -> str:
        timing = self.timing
        return f"on {date_text(timing.times[frame])}" if timing.dated else f"in frame {frame}"

    def _note(self, kind: str, text: str) -> None:
        """One caveat for each kind of fault, however many frames have it."""
        if kind not in self._faults:
            self._faults.add(kind)
            self.caveats.append(text)


_opened = lru_cache(maxsize=4)(FlowGrid)


class FileSequence:
    """Frames in order of time. Where files share a time, the file that starts later wins.

    Attributes:
        first: The first file that was given, whose grid all share.
        timing: When each frame holds. A single frame is steady, and has no date.
    """

    def __init__(self, paths: list[Path], role: str, flow: Flow, by_date: bool) -> None:
        groups = grouped([NetcdfFile(path) for path in paths], role, flow.variables)
        self._sources = [FlowFile(files, role, flow) for files in groups]
        self.first, self.caveats = self._sources[0], list[str]()
        for source in self._sources[1:]:
            _check_alike(self.first, source)
        self._sources.sort(key=lambda source: _time(source).seconds.min())
        seconds = [_time(source).seconds for source in self._sources]
        for source, own in zip(self._sources, seconds, strict=True):
            if len(np.unique(own)) < len(own):
                raise FloeError(
                    f"{source.path}: time holds the same value twice. Remove the repeat."
                )
        file = np.repeat(np.arange(len(seconds)), [len(own) for own in seconds])[::-1]
        frame = np.concatenate([np.arange(len(own)) for own in seconds])[::-1]
        times, kept = np.unique(np.concatenate(seconds)[::-1], return_index=True)
        self._file, self._frame = file[kept], frame[kept]
        self.timing = FrameTimes.of(np.zeros(1))
        if len(times) > 1:
            self.timing = self._timing(TimeAxis(times, _time(self.first).calendar), by_date)

    def _timing(self, axis: TimeAxis, by_date: bool) -> FrameTimes:
        own, start = axis.seconds, self._sources[0].stated
        first, last = self._sources[0].span[0], max(source.span[1] for source in self._sources)
        times, exists, holes = own, np.ones(len(own), dtype=bool), _holes(own)
        self._note_missing_files(own, holes)
        if axis.calendar is None and first > 0:
            raise FloeError(
                f"{self.first.path}: time starts at {first:g} s, but runs start at 0. Shift "
                'it, or give it units such as "hours since 2020-03-01".'
            )
        dated = axis.real or (axis.calendar is not None and by_date)
        if dated:
            if not (exists := np.isfinite(times := axis.dates())).any():
                raise FloeError(f"{self.first.path}: no date in it is real. Leave out start_date.")
        elif axis.calendar is not None:
            times = own - start
        within = holes[self._file[holes] == self._file[holes + 1]]
        within = within[np.diff(own)[within] > _SHORTEST_HOLE[len(own) < _FEW_FRAMES]]
        self._file, self._frame, times = self._file[exists], self._frame[exists], times[exists]
        after = np.clip(np.cumsum(exists)[within], 1, len(times) - 1)
        spans = zip(times[after - 1], times[after], strict=True)
        span = times[0] + first - own[0], times[-1] + last - own[-1]
        return FrameTimes(times, dated, times[0] + start - own[0], span, tuple(spans))

    def _note_missing_files(self, times: Array, holes: Indices) -> None:
        for frame in holes[self._file[holes] != self._file[holes + 1]][:1]:
            before, after = (self._sources[k].path for k in self._file[frame : frame + 2])
            self.caveats.append(
                f"{(times[frame + 1] - times[frame]) / 3600:g} hours lie between {before} and "
                f"{after}, and are bridged by a straight line. Add the files that are missing."
            )

    def read(self, frames: slice, rows: Indices, columns: Indices) -> Complex:
        """As ``FlowFile.read``."""
        file, frame = self._file[frames], self._frame[frames]
        values = np.empty((len(file), len(rows), len(columns)), np.complex128)
        for number in np.unique(file):
            own = file == number
            values[own] = self._sources[number].read(frame[own], rows, columns)
        return values


def _holes(times: Array) -> Indices:
    """The frames after which others are missing. Forecasts thin out, which makes no hole."""
    steps = np.diff(times)
    found = []
    for k in np.flatnonzero(steps > _LONGEST_GAP * steps.min()):
        sides = steps[max(k - _INTERVALS_AROUND, 0) : k], steps[k + 1 : k + 1 + _INTERVALS_AROUND]
        usual = max(np.sort(side)[(len(side) - 1) // 2] for side in sides if len(side))
        found += [k] * bool(steps[k] > _LONGEST_GAP * usual)
    return np.array(found, dtype=np.intp)


def _time(source: FlowFile) -> TimeAxis:
    return source.time or TimeAxis(np.zeros(1), None)


def _check_alike(first: FlowFile, other: FlowFile) -> None:
    if first.time is None or other.time is None or first.time.calendar != other.time.calendar:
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
