"""Writes that either finish or leave the previous file as it was."""

import glob
import os
import platform
import re
import secrets
import shutil
import time
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import partial
from pathlib import Path

from floe_env.errors import FloeError
from floe_env.runtime.stopping import cleaned_up_by

PathArg = str | os.PathLike[str]

_outputs: ContextVar[Mapping[object, str]] = ContextVar("outputs")


def user_path(path: PathArg) -> Path:
    """``path`` with a leading ``~`` spelled out, which no shell does for Python's strings."""
    try:
        return Path(path).expanduser()
    except RuntimeError:
        return Path(path)
    except TypeError:
        raise FloeError(f"Give the path of a file, not {path!r:.80}.") from None


def matching_files(pattern: PathArg) -> list[Path]:
    """The file of that name, or else the files that match it as a glob pattern. Maybe none."""
    path = str(user_path(pattern))
    # Unlike pathlib, these take any name however long, and a pattern that is absolute.
    matches = [path] if os.path.isfile(path) else sorted(glob.glob(path))  # noqa: PTH113, PTH207
    return [Path(match) for match in matches if Path(match).is_file()]


def file_identity(path: PathArg) -> object:
    """What is equal for all names of one file, links included, whether or not it exists yet."""
    target = user_path(path)
    with suppress(OSError, ValueError):
        target = Path(os.path.realpath(target))
        if (status := target.stat()).st_ino:
            return status.st_dev, status.st_ino
    return os.path.normcase(target)


@contextmanager
def writing_to(outputs: Mapping[object, str]) -> Iterator[None]:
    """Tell ``check_not_output`` of a call's outputs: a label for each ``file_identity``."""
    before = _outputs.set({**_outputs.get({}), **outputs})
    try:
        yield
    finally:
        _outputs.reset(before)


def check_not_output(source: PathArg) -> None:
    """Refuse an input that the running call would write over."""
    if (outputs := _outputs.get({})) and (label := outputs.get(file_identity(source))):
        raise FloeError(f"{label} would overwrite the input {source}. Give it another name.")


def check_writable(path: PathArg) -> Path:
    """Refuse an output path now, so that a long run is not lost at its end."""
    target = user_path(path)
    try:
        if target.is_dir():
            raise FloeError(f"{target} is a folder. Give a file name.")
        if target.exists() and not (target.is_file() and os.access(target, os.W_OK)):
            raise FloeError(f"{target} is read-only, or not a plain file. Give another name.")
        folder = nearest_folder(target)
    except (OSError, RuntimeError) as error:
        raise FloeError(f"Cannot write {target}: {error}. Give another name.") from None
    if not folder.is_dir() or not os.access(folder, os.W_OK):
        raise FloeError(f"Cannot write {target}: {folder} is not a writable folder.")
    return target


def nearest_folder(target: Path) -> Path:
    return next(parent for parent in target.resolve().parents if parent.exists())


@contextmanager
def atomic_path(path: PathArg) -> Iterator[Path]:
    """Yield a scratch path with the same ending, which replaces ``path`` if all goes well."""
    target = check_writable(path).resolve()
    writer = f"{_machine()}-{os.getpid()}-{secrets.token_hex(4)}"
    scratch = target.with_name(f".{target.stem[:50]}.{writer}.part{target.suffix}")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        _remove_leftovers(target)
        with cleaned_up_by(partial(scratch.unlink, missing_ok=True)):
            yield scratch
            with scratch.open("rb+") as written:
                os.fsync(written.fileno())
            with suppress(OSError):  # There may be no earlier file, or no modes on this disk.
                shutil.copymode(target, scratch)
            scratch.replace(target)
    except OSError as error:
        raise FloeError(
            f"Cannot write {path}: {error.strerror or error}. Any earlier file is unchanged. "
            "Free some space or choose another place."
        ) from error


def write_text(path: PathArg, text: str) -> None:
    with atomic_path(path) as scratch:
        scratch.write_text(text, encoding="utf-8")


def _machine() -> str:
    return f"{zlib.crc32(platform.node().encode()):08x}"


def _remove_leftovers(target: Path) -> None:
    """Remove the scratch files of ``target`` that killed runs left, and none that is in use."""
    start, end = re.escape(f".{target.stem[:50]}."), re.escape(f".part{target.suffix}")
    pattern = re.compile(rf"{start}(?:(\w{{8}})-(\d{{1,9}})-)?[0-9a-f]{{8}}{end}")
    with suppress(OSError):
        for match in filter(None, map(pattern.fullmatch, os.listdir(target.parent))):  # noqa: PTH208
            leftover, (machine, pid) = target.with_name(match[0]), match.groups()
            with suppress(OSError):  # Windows refuses to remove a file that is open.
                if machine not in (None, _machine()):  # Its process cannot be asked from here.
                    abandoned = time.time() - leftover.stat().st_mtime > 86_400
                else:
                    abandoned = pid is None or not _is_running(int(pid))
                if abandoned:
                    leftover.unlink()


def _is_running(pid: int) -> bool:
    if os.name == "nt":  # Any signal would end the process there.
        return pid == os.getpid()
    try:
        os.kill(pid, 0)
    except ProcessLookupError:
        return False
    return True
