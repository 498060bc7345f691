"""Writes that either finish or leave the previous file as it was."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from floe_env.errors import FloeError

PathArg = str | os.PathLike[str]


def check_writable(path: PathArg) -> Path:
    """Refuse an output path now, so that a long run is not lost at its end."""
    target = Path(path)
    if target.is_dir():
        raise FloeError(f"{target} is a folder. Give a file name.")
    folder = next(parent for parent in target.resolve().parents if parent.exists())
    if not folder.is_dir() or not os.access(folder, os.W_OK):
        raise FloeError(f"Cannot write {target}: {folder} is not a writable folder.")
    return target


@contextmanager
def atomic_path(path: PathArg) -> Iterator[Path]:
    """Yield a scratch path with the same ending, which replaces ``path`` if all goes well."""
    target = check_writable(path).resolve()
    scratch = target.with_name(f".{target.stem[:100]}.{secrets.token_hex(4)}.part{target.suffix}")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        yield scratch
        with scratch.open("rb+") as written:
            os.fsync(written.fileno())
        scratch.replace(target)
    except OSError as error:
        raise FloeError(
            f"Cannot write {path}: {error.strerror or error}. Any earlier file is unchanged. "
            "Free some space or choose another place."
        ) from error
    finally:
        scratch.unlink(missing_ok=True)
