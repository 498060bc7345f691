"""Compiled kernels on disk, in files that an upgrade, a crash or another process cannot spoil.

Numba keeps an index beside the machine code. It unpickles a stale one, which fails once a class
has been renamed, and it writes the index first, so that Ctrl-C can leave it naming older code.
Here each file says for itself what it holds.
"""

import hashlib
import pickle
import re
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core import caching

PACKAGES = ("floe_env", "surrogates", "filters")
_IMPORT = re.compile(r"^from ([\w.]+) import (\([^)]*|.*)", re.M)


class _Files(caching.IndexDataCacheFile):
    """A file for each signature: a line with the source's stamp, then the pickled key and code."""

    def __init__(self, folder: str, base: str, stamp: str) -> None:
        super().__init__(folder, base, stamp)
        self._base, self._heading = Path(folder, base), f"{numba.__version__} {stamp}\n".encode()

    def _path(self, key: Any) -> str:
        # The key ends with a digest of the function, which an edit should not leave a file for.
        return f"{self._base}.{hashlib.sha256(repr(key[:2]).encode()).hexdigest()[:12]}.nbc"

    def load(self, key: Any) -> Any:
        # A damaged pickle can raise anything, and the remedy is always to compile again.
        with suppress(Exception), Path(self._path(key)).open("rb") as file:
            if file.readline() == self._heading:
                kept, code = pickle.load(file)
                return code if kept == key else None
        return None

    def save(self, key: Any, data: Any) -> None:
        with suppress(OSError), self._open_for_write(self._path(key)) as file:
            file.write(self._heading + self._dump((key, data)))


def keep_on_disk(compiled: Any, function: Callable[..., Any]) -> None:
    """Do so wherever Numba finds a writable folder, and the source can be read."""
    with suppress(RuntimeError, AttributeError, OSError):
        # Numba watches only the function's own file, and would run stale copies of its callees.
        stamp = _source_stamp(function.__module__)
        compiled.enable_caching()
        kept = compiled._cache
        kept._cache_file = _Files(kept.cache_path, kept._impl.filename_base, stamp)


@cache
def _source_stamp(module: str) -> str:
    """A digest of a module's text, and of every module of ours that it imports, however deep.

    It goes by content, since an upgrade can leave a file's date as it was.
    """
    texts, waiting = {}, [module]
    while waiting:
        if (name := waiting.pop()) not in texts:
            texts[name], imported = _read_module(name)
            waiting += imported
    return hashlib.sha256(b"".join(texts[name] for name in sorted(texts))).hexdigest()


@cache
def _read_module(name: str) -> tuple[bytes, list[str]]:
    """A module's text, and the modules of ours, or beside it, that its top level imports."""
    path = Path(str(sys.modules[name].__file__))
    text, imported = path.read_bytes(), []
    for home, names in _IMPORT.findall(text.decode(errors="replace")):
        if home.partition(".")[0] not in PACKAGES and not path.with_name(f"{home}.py").exists():
            continue
        inner = [f"{home}.{part}" for part in re.findall(r"\w+", names)]
        imported += [found for found in (home, *inner) if found in sys.modules]
    return text, imported
