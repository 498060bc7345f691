"""Track files: exact round trips, the documented layout, and writes that fail safely."""

import csv
import errno
import json
import os
import subprocess
import sys
import tracemalloc
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

from floe_env import FloeError, Trajectory, load_scenario
from floe_env.files import check_tracks_path, read_tracks, stream_tracks, write_tracks
from floe_env.runtime import limits

ENDINGS = [".csv", ".nc"]


def example(dimensions=1, runs=2, **others):
    """Every field, with values that need all 17 digits, and one missing sighting."""
    shape = (runs, 4, 3) if dimensions == 1 else (runs, 4, 3, 2)
    position = np.arange(np.prod(shape)).reshape(shape) / 3
    position[0, 1, 2] = np.nan
    turning = {"spin": position[..., 0] / 7, "angle": -position[..., 1]} if dimensions == 2 else {}
    return Trajectory(
        np.arange(4) * 0.1,
        position,
        -1e-9 * position,
        position_spread=position / 11,
        velocity_spread=1e20 * position,
        scenario=load_scenario(radius=[1, 2, 3], width=30 if dimensions == 2 else None),
        attributes={"seed": 7, "backend": "dem"},
        **turning,
        **others,
    )


def span(tracks, frames):
    fields = {name: values[:, frames] for name, values in tracks.dense_arrays().items()}
    return replace(tracks, **fields, time=tracks.time[frames])


NAMED = {"names": ("=1+1", 'a "b", c', "Ålesund"), "start_date": "2024-03-01T06:00:00+00:00"}


@pytest.mark.parametrize("ending", ENDINGS)
@pytest.mark.parametrize("dimensions", [1, 2])
@pytest.mark.parametrize("others", [{}, {"runs": 1}, NAMED], ids=["plain", "one run", "named"])
def test_round_trip_is_exact(tmp_path, assert_same, ending, dimensions, others):
    tracks = example(dimensions, **others)
    write_tracks(path := tmp_path / f"tracks{ending}", tracks)
    assert_same(back := read_tracks(path), tracks)
    if ending == ".nc":
        assert (back.scenario, back.attributes) == (tracks.scenario, tracks.attributes)
        with xr.open_dataset(path) as data:
            opened = read_tracks(data)
        np.testing.assert_allclose(opened.time, tracks.time, atol=1e-9)  # Dates have nanoseconds.
        assert_same(replace(opened, time=tracks.time), tracks)


@pytest.mark.parametrize("ending", ENDINGS)
@pytest.mark.parametrize(("name", "dimensions", "others"), [("line", 1, {}), ("plane", 2, NAMED)])
def test_version_1_files_still_open(samples, assert_same, ending, name, dimensions, others):
    tracks, expected = read_tracks(samples / f"{name}-v1{ending}"), example(dimensions, **others)
    assert_same(tracks, expected)
    if ending == ".nc":
        assert (tracks.scenario.radius, tracks.attributes["seed"]) == ((1, 2, 3), 7)


@settings(max_examples=40, derandomize=True, deadline=None, database=None)
@given(
    value=st.floats(allow_nan=False, allow_infinity=False),
    name=st.text("=+-@'\",;#\t\n aé", min_size=1, max_size=5).map(str.strip).filter(bool),
)
def test_csv_keeps_any_number_and_name(tmp_path_factory, assert_same, value, name):
    tracks = Trajectory(np.array([0.0, 1.0]), np.full((1, 2, 1), value), names=(name,))
    write_tracks(path := tmp_path_factory.getbasetemp() / "any.csv", tracks)
    assert_same(read_tracks(path), tracks)


def test_csv_layout(tmp_path):
    whole = example()
    tracks = Trajectory(whole.time, whole.position, whole.velocity, names=("=A1", "-2+3", "@x"))
    write_tracks(path := tmp_path / "tracks.CSV", tracks)
    header, *rows = csv.reader(path.read_text().splitlines())
    assert header == ["time", "floe", "x", "v", "run"]
    assert [row[1] for row in rows[:3]] == ["'=A1", "'-2+3", "'@x"]
    assert len(rows) == tracks.position.size
    write_tracks(path, example(runs=1))
    assert path.read_text().startswith("time,floe,x,v,x_spread,v_spread\n")


def test_netcdf_layout_and_selections(tmp_path):
    write_tracks(path := tmp_path / "tracks.nc", tracks := example())
    data = xr.load_dataset(path)
    assert data.position.dims == data.velocity.dims == ("run", "time", "floe")
    assert (data.attrs["seed"], data.attrs["format_version"]) == (7, 1)
    assert load_scenario(json.loads(data.attrs["scenario"])) == tracks.scenario

    one_run = read_tracks(data.isel(run=1, time=slice(2, None)))
    np.testing.assert_equal(one_run.position, tracks.position[1:, 2:])
    assert one_run.scenario == tracks.scenario
    two_floes = read_tracks(data.isel(floe=[0, 2]))
    assert (two_floes.names, two_floes.scenario) == (("0", "2"), None)
    backwards = read_tracks(data.isel(time=slice(None, None, -1)))
    np.testing.assert_equal(backwards.position, tracks.position)
    with pytest.raises(FloeError, match="newer floe-env"):
        read_tracks(data.assign_attrs(format_version=2))


@pytest.mark.parametrize("ending", ENDINGS)
def test_streaming_equals_writing_at_once(tmp_path, assert_same, ending):
    tracks, path = example(2), tmp_path / "new" / f"tracks{ending}"
    with stream_tracks(path) as append:
        append(span(tracks, slice(1)))
        append(span(tracks, slice(1, None)))
        assert not path.exists()
    assert_same(read_tracks(path), tracks)


@pytest.mark.parametrize("ending", ENDINGS)
def test_streaming_keeps_no_frames(tmp_path, ending):
    held, position = [], np.ones((1, 2, 500))
    with stream_tracks(tmp_path / f"long{ending}") as append:
        append(Trajectory(np.array([-2.0, -1.0]), position))
        tracemalloc.start()
        for first in range(0, 60, 2):
            append(Trajectory(first + np.arange(2.0), position.copy()))
            held.append(tracemalloc.get_traced_memory()[0])
        tracemalloc.stop()
    assert min(held[-10:]) - min(held[:10]) < 10 * position.nbytes


@pytest.mark.parametrize(
    ("chunks", "message"),
    [
        ([], "No frames"),
        ([example(), example()], "start after"),
        ([span(example(), slice(1)), span(example(runs=1), slice(1, None))], "runs and floes"),
        ([replace(example(), time=np.zeros(4))], "increasing"),
        ([replace(example(), velocity=np.zeros(3))], "velocity has shape"),
        ([replace(example(), names=("a", "a", "b"))], "different names"),
    ],
)
def test_bad_tracks_leave_the_previous_file(saved, tmp_path, chunks, message):
    path = saved("previous", "tracks.nc")
    with pytest.raises(FloeError, match=message), stream_tracks(path) as append:
        for chunk in chunks:
            append(chunk)
    assert (list(tmp_path.iterdir()), path.read_text()) == ([path], "previous")


# The system refuses to let a file grow, as on a full disk. Then the process is killed in mid-write.
FAILING_WRITER = """
import contextlib, os, resource, signal, sys
import numpy as np
from floe_env import FloeError, Trajectory
from floe_env.files import stream_tracks, write_tracks

tracks = Trajectory(np.arange(500.0), np.random.default_rng(0).random((1, 500, 20)))
_, most = resource.getrlimit(resource.RLIMIT_FSIZE)
for room in (0, 3_000, 60_000):
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, most))
    for path in sys.argv[1:]:
        try:
            write_tracks(path, tracks)
        except FloeError as error:
            print(error)
resource.setrlimit(resource.RLIMIT_FSIZE, (most, most))
print(sorted(os.listdir()), flush=True)
with contextlib.ExitStack() as stack:
    for path in sys.argv[1:]:
        stack.enter_context(stream_tracks(path))(tracks)
    os.kill(os.getpid(), signal.SIGKILL)
"""


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX limits and signals")
def test_a_full_disk_or_a_kill_leaves_the_previous_file(tmp_path, assert_same):
    names = [f"tracks{ending}" for ending in ENDINGS]
    for name in names:
        write_tracks(tmp_path / name, example())
    command = [sys.executable, "-B", "-c", FAILING_WRITER, *names]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)
    *errors, left = done.stdout.splitlines()
    assert (done.returncode, done.stderr, left) == (-9, "", str(names))
    assert len(errors) == 6
    assert all("Any earlier file is unchanged" in error for error in errors)
    assert len(list(tmp_path.glob(".*.part.*"))) == 2
    for name in names:
        assert_same(read_tracks(tmp_path / name), example())

    # The next writing removes what the killed run left, but not what a living one has open.
    with stream_tracks(tmp_path / names[0]) as append:
        append(example())
        for name in names:
            write_tracks(tmp_path / name, example())
        assert len(list(tmp_path.glob(".*.part.*"))) == 1
    assert sorted(path.name for path in tmp_path.iterdir()) == names


def test_a_disk_that_reports_being_full_only_at_the_end(saved, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    path = saved("previous")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(FloeError, match="No space left"):
        write_tracks(path, example())
    assert path.read_text() == "previous"


def test_a_new_file_keeps_the_mode_and_the_link(saved, tmp_path):
    (path := saved("previous")).chmod(0o600)
    (link := tmp_path / "link.csv").symlink_to(path)
    write_tracks(link, example())
    assert link.is_symlink()
    assert (path.stat().st_mode & 0o777, read_tracks(path).n_runs) == (0o600, 2)


def test_refuses_at_once_what_could_not_be_written(saved, tmp_path, monkeypatch):
    monkeypatch.setattr("shutil.disk_usage", lambda folder: SimpleNamespace(free=2**20))
    (tmp_path / "folder.nc").mkdir()
    os.mkfifo(tmp_path / "pipe.nc")
    for path, size, message in [
        (tmp_path / "tracks.txt", 0, r"Use \.nc for NetCDF or \.csv"),
        (tmp_path / "folder.nc", 0, "is a folder"),
        (tmp_path / "pipe.nc", 0, "not a plain file"),
        (saved("") / "tracks.nc", 0, "not a writable folder"),
        (tmp_path / f"{'long' * 100}.nc", 0, "Cannot write"),
        (tmp_path / "a.nc", 2 * limits.MAX_OUTPUT_BYTES, "need 128 GiB, past the limit of 64 GiB"),
        (tmp_path / "a.nc", 2**21, "would need 2 MiB, but its disk has 1 MiB free"),
    ]:
        with pytest.raises(FloeError, match=message):
            check_tracks_path(path, size)
