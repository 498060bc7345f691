"""Tracks to disk, all at once or as they are computed. The file's ending picks the format."""

from __future__ import annotations

import shutil
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import numpy as np

from floe_env.errors import FloeError
from floe_env.files import geojson
from floe_env.files.netcdf import Groups, NetcdfWriter, TrajectoryWriter
from floe_env.files.plain_csv import CsvWriter
from floe_env.files.reprojection import with_place
from floe_env.physics.trajectory import Trajectory
from floe_env.runtime import limits
from floe_env.runtime.atomic import PathArg, atomic_path, check_writable, nearest_folder

Writer = CsvWriter | geojson.GeoJsonWriter | NetcdfWriter | TrajectoryWriter

# The bytes that each ending takes for one of the arrays. In a CSV, a float takes about 19
# characters, and each row adds its time, floe and run.
_ENDINGS = {".csv": 3.5, ".nc": 1, ".nc4": 1, ".geojson": geojson.BYTES_PER_BYTE}
_TEXT_WRITERS: dict[str, Callable[[Path, Trajectory], Writer]] = {
    ".csv": CsvWriter,
    ".geojson": geojson.GeoJsonWriter,
}


def check_tracks_path(path: PathArg, array_bytes: float = 0) -> Path:
    """Refuse now a track file that could not be written: its ending, its place or its size.

    ``array_bytes`` is the size of the tracks as float64 arrays.
    """
    target = check_writable(path)
    ending = target.suffix.lower()
    if ending not in _ENDINGS:
        raise FloeError(
            f"Cannot tell a format from the ending of {path}. Use .nc for NetCDF or .csv for CSV, "
            "or .geojson for outlines."
        )
    size = array_bytes * _ENDINGS[ending]
    remedy = "Use fewer runs, steps or frames" + (", or NetCDF." if _ENDINGS[ending] > 1 else ".")
    limits.check_size(str(target), size, remedy, limits.MAX_OUTPUT_BYTES)
    if size > (free := shutil.disk_usage(nearest_folder(target)).free):
        raise FloeError(
            f"{target} would need {limits.format_bytes(size)}, but its disk has "
            f"{limits.format_bytes(free)} free. {remedy}"
        )
    return target


def write_tracks(path: PathArg, trajectory: Trajectory) -> None:
    """Write ``.nc``, ``.csv`` or ``.geojson``. A failure leaves any earlier file as it was."""
    trajectory.check_shapes()
    check_tracks_path(path, sum(8 * values.size for values in trajectory.held_arrays().values()))
    with stream_tracks(path) as append:
        append(trajectory)


@contextmanager
def stream_tracks(
    path: PathArg, groups: Groups | None = None
) -> Iterator[Callable[[Trajectory], None]]:
    """Yield a function that takes successive spans of time of the same runs and floes.

    No dense span is kept in memory. The names, scenario and attributes are those of the first span.
    ``path`` is replaced only when the block ends without an error. ``groups`` is called with the
    open h5netcdf file at the end, to add groups of its own; text has none.
    """
    ending = check_tracks_path(path).suffix.lower()
    writer: Writer | None = None
    layout, end = None, -float("inf")

    def append(chunk: Trajectory) -> None:
        nonlocal writer, layout, end
        chunk.check_shapes()
        chunk = with_place(chunk)
        sizes = {
            name: np.shape(a)[1 if chunk.sparse else 2 :] for name, a in chunk.held_arrays().items()
        }
        shapes = (sizes, chunk.n_runs, chunk.n_floes, chunk.sparse, chunk.crs)
        if writer is None:
            netcdf = NetcdfWriter if chunk.crs is None else TrajectoryWriter
            text = _TEXT_WRITERS.get(ending)
            writer = text(scratch, chunk) if text else netcdf(scratch, chunk, groups)
            layout = shapes
            on_error.callback(_abandon, writer)
        if shapes != layout or chunk.time[0] <= end:
            raise FloeError(
                f"Each span must have the fields, runs and floes of the first, and start after "
                f"the last one's end (time {end:g})."
            )
        end = chunk.time[-1]
        writer.append(chunk)

    with atomic_path(path) as scratch, ExitStack() as on_error:
        yield append
        if writer is None:
            raise FloeError(f"No frames were given for {path}, so it was not written.")
        on_error.pop_all()
        writer.close()


def _abandon(writer: Writer) -> None:
    # The error that is already on its way says more than one from closing.
    with suppress(Exception):
        writer.abandon()
