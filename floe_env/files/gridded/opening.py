"""NetCDF files that are open only while they are read."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from floe_env.errors import FloeError

_OTHER_FORMATS = {
    b"GRIB": "GRIB. Download it as NetCDF, or convert it with `cdo -f nc copy`.",
    b"PK\x03\x04": "a zip archive. Unpack it, and give the NetCDF file in it.",
    b"\x1f\x8b": "compressed. Unpack it with gunzip.",
    b"CDF\x05": "NetCDF with 64-bit data, which needs: pip install netCDF4",
}
_DAMAGE = (OSError, ValueError, TypeError, KeyError, IndexError, RuntimeError)


class File:
    """``dataset`` is undecoded, and reads its values on demand. Use it inside ``reading``."""

    def __init__(self, path: Path) -> None:
        import xarray as xr

        self.path = path
        # Unlike a dataset, a store can be closed again after each time that it reopens.
        self.store: Any = None
        with reading(self):
            self.store = _open(path)
            self.dataset = xr.open_dataset(self.store, decode_cf=False, cache=False)


@contextmanager
def reading(*files: File) -> Iterator[None]:
    """Close the files afterwards, and name them in whatever goes wrong."""
    names = " with ".join(str(file.path) for file in files)
    try:
        yield
    except FloeError as error:
        raise FloeError(f"{names}: {error}") from None
    except _DAMAGE:
        raise FloeError(f"{names} cannot be read as NetCDF. Give a whole NetCDF file.") from None
    finally:
        for file in files:
            if file.store is not None:
                file.store.close()


def _open(path: Path) -> Any:
    from xarray import backends

    with path.open("rb") as file:
        mark = file.read(4)
    if mark in (b"CDF\x01", b"CDF\x02"):
        # The netCDF4 library would read zeros past the end of a file that was cut off.
        return backends.ScipyDataStore(str(path))
    if mark == b"CDF\x05" and find_spec("netCDF4"):
        return backends.NetCDF4DataStore.open(str(path))
    for start, kind in _OTHER_FORMATS.items():
        if mark.startswith(start):
            raise FloeError(f"this is {kind}")
    return backends.H5NetCDFStore.open(str(path))
