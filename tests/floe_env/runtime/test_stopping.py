"""Signals, each sent to a process that the test starts."""

import signal
import subprocess
import sys
import threading

import pytest

from floe_env.runtime.atomic import atomic_path
from floe_env.terminal.output import run_and_print

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="Windows has no such signals.")

WRITER = """
import hashlib, signal, sys, time
from floe_env.runtime.atomic import atomic_path
signal.signal(signal.SIGINT, signal.default_int_handler)
def write(work):
    with atomic_path("tracks.csv") as scratch:
        scratch.write_text("half")
        print("writing", file=sys.stderr, flush=True)
        work()
def in_python():
    time.sleep(60)
def in_compiled_code():
    hashlib.pbkdf2_hmac("sha256", b"", b"", 2**31 - 1)
"""
COMMAND = "from floe_env.terminal.output import run_and_print\n"
COMMAND += "sys.exit(run_and_print(lambda: write(in_compiled_code), False))"


@pytest.mark.parametrize(
    ("code", "name", "status"),
    [("write(in_python)", "SIGTERM", -15), (COMMAND, "SIGTERM", 143), (COMMAND, "SIGINT", 130)],
    ids=["a script", "a command", "Ctrl-C"],
)
def test_a_signal_ends_a_write_and_leaves_the_earlier_file(code, name, status, tmp_path):
    (tmp_path / "tracks.csv").write_text("earlier")
    command = [sys.executable, "-c", WRITER + code]
    with subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.PIPE, text=True) as process:
        try:
            assert process.stderr.readline() == "writing\n"
            process.send_signal(signal.Signals[name])
            assert process.wait(timeout=20) == status
        finally:
            process.kill()
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]


@pytest.fixture
def hang_up():
    """Make SIGHUP's handler the given one, for this test."""
    before = signal.getsignal(signal.SIGHUP)
    yield lambda handler: signal.signal(signal.SIGHUP, handler)
    signal.signal(signal.SIGHUP, before)


def test_a_command_unwinds_and_puts_the_handlers_back(hang_up, tmp_path, capsys):
    def call():
        with atomic_path(tmp_path / "tracks.csv") as scratch:
            scratch.touch()
            assert callable(signal.getsignal(signal.SIGHUP))
            signal.raise_signal(signal.SIGHUP)

    hang_up(signal.SIG_DFL)
    assert run_and_print(call, False) == 129
    assert capsys.readouterr().err == "Interrupted.\n"
    assert not list(tmp_path.iterdir())
    assert signal.getsignal(signal.SIGHUP) is signal.SIG_DFL


def test_nohup_is_respected_and_any_thread_can_write(hang_up, tmp_path):
    def write(name):
        with atomic_path(tmp_path / name) as scratch:
            scratch.touch()
            signal.raise_signal(signal.SIGHUP)

    hang_up(signal.SIG_IGN)
    write("a")
    thread = threading.Thread(target=write, args=["b"])
    thread.start()
    thread.join()
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a", "b"]
