"""Files that are sent with a task, so that workers need no shared disk."""

from __future__ import annotations

import hashlib
import io
import os
import pickle
import shutil
import tempfile
import weakref
from pathlib import Path
from typing import Any

from floe_env.errors import FloeError
from floe_env.runtime import limits
from floe_env.runtime.atomic import PathArg, check_not_output, matching_files, user_path

# In a worker, the files that came for each path or pattern that a scenario names.
_ARRIVED: dict[str, list[ShippedFile]] = {}


class ShippedFile(os.PathLike[str]):
    """A path that carries its file's bytes. In another process it names a private copy."""

    def __init__(self, path: PathArg) -> None:
        source = user_path(path)
        try:
            size = source.stat().st_size
            limits.check_size(f"Sending {source}", size, "Use no workers.", limits.MAX_TABLE_BYTES)
            self._content = source.read_bytes()
        except OSError as error:
            raise FloeError(f"Cannot read {source}: {error.strerror}. Check the path.") from None
        self._original = str(source)
        self._local: str | None = self._original

    @property
    def digest(self) -> str:
        return hashlib.sha256(self._content).hexdigest()

    def __fspath__(self) -> str:
        if self._local is None:
            folder = tempfile.mkdtemp(prefix="floe-")
            weakref.finalize(self, shutil.rmtree, folder, ignore_errors=True)
            copy = Path(folder, Path(self._original).name)
            copy.write_bytes(self._content)
            self._local = str(copy)
        return self._local

    def __getstate__(self) -> dict[str, Any]:
        return {"_content": self._content, "_original": self._original, "_local": None}

    def __str__(self) -> str:
        return self._original


def ship(path: PathArg | None) -> ShippedFile | None:
    """``path`` as a path that also works on a worker without this disk. ``None`` stays."""
    return path if path is None or isinstance(path, ShippedFile) else ShippedFile(path)


def local_files(name: PathArg) -> list[Path]:
    """The files that a scenario's path or pattern stands for in this process. Maybe none."""
    if (arrived := _ARRIVED.get(os.fspath(name))) is not None:
        return [Path(file) for file in arrived]
    files = matching_files(name)
    for file in files:
        check_not_output(file)
    return files


def local_path(name: PathArg) -> Path:
    """Where this process finds a file that a scenario names."""
    return next(iter(local_files(name)), user_path(name))


def pack_with_files(value: object) -> bytes:
    """A pickle of ``value`` that brings along the ``named_files()`` of every scenario in it.

    Files past ``MAX_TABLE_BYTES`` for one flow stay, and must be at the same path on the worker.
    """
    import cloudpickle

    names: set[str] = set()

    class Packer(cloudpickle.Pickler):
        def reducer_override(self, item: Any) -> Any:
            if hasattr(type(item), "named_files"):
                names.update(item.named_files())
            return super().reducer_override(item)

    Packer(packed := io.BytesIO()).dump(value)
    files = {
        name: [ShippedFile(path) for path in paths]
        for name in sorted(names)
        if (paths := local_files(name))
        and sum(path.stat().st_size for path in paths) <= limits.MAX_TABLE_BYTES
    }
    return pickle.dumps(_Parcel(files, packed.getvalue())) if files else packed.getvalue()


class _Parcel:
    def __init__(self, files: dict[str, list[ShippedFile]], packed: bytes) -> None:
        self._contents = files, packed

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpack, self._contents


def _unpack(files: dict[str, list[ShippedFile]], packed: bytes) -> object:
    for name, arrived in files.items():
        # Copies that are here already stay, so that what was read from them stays cached.
        if [file.digest for file in arrived] != [file.digest for file in _ARRIVED.get(name, [])]:
            _ARRIVED[name] = arrived
    return pickle.loads(packed)
