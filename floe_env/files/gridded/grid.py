"""A current's or a wind's files on their lattice, read a block of frames at a time."""

from __future__ import annotations

import threading
from functools import cached_property, lru_cache
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from floe_env.errors import FloeError
from floe_env.files.gridded.clocks import date_text
from floe_env.files.gridded.georeference import layout_of, points_east
from floe_env.files.gridded.lattice import Lattice
from floe_env.files.gridded.region import Region
from floe_env.files.gridded.series import Series
from floe_env.files.gridded.source import Complex
from floe_env.files.shipping import local_files

if TYPE_CHECKING:
    from shapely import Geometry

    from floe_env.ocean.flows import Flow

Revision = tuple[tuple[Path, int, int], ...]

_BLOCK_BYTES = 16 * 2**20
_BLOCK_FRAMES = 48
_KEPT_BYTES = 192 * 2**20
# In m/s. Anything faster on the globe is a mark for missing values that was not declared.
_IMPOSSIBLE_SPEED = 200.0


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


class Grid:
    """Get one from ``open_grid``. ``block`` is the number of frames that are read at once."""

    def __init__(
        self, revision: Revision, role: str, flow: Flow, region: Region, by_date: bool
    ) -> None:
        self._series = Series(tuple(path for path, *_ in revision), role, flow, by_date)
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

    def fill(self, values: Complex, first: int) -> None:
        """Write the frames from ``first`` on into (frames, nodes) ``values``."""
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


open_grid = lru_cache(maxsize=4)(Grid)
