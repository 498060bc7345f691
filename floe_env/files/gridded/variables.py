"""NetCDF files that are open only while they are read, and the two variables that hold a flow."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any

from floe_env.errors import FloeError, unknown_name
from floe_env.files.cf import labels_of, text_of
from floe_env.files.text import CDF_5, GZIP, NETCDF_3, ZIP
from floe_env.report import counted

if TYPE_CHECKING:
    import xarray as xr

Names = tuple[str, str] | None

# Variable names or CF standard names, in lower case. The first pair that a file has is taken.
_PAIRS = {
    "current": (
        ("uo", "vo"),
        ("water_u", "water_v"),
        ("sea_water_x_velocity", "sea_water_y_velocity"),
        ("eastward_sea_water_velocity", "northward_sea_water_velocity"),
        ("x_sea_water_velocity", "y_sea_water_velocity"),
        ("surface_eastward_sea_water_velocity", "surface_northward_sea_water_velocity"),
        ("u_eastward", "v_northward"),
        ("u", "v"),
        ("ugos", "vgos"),
    ),
    "wind": (
        ("u10", "v10"),
        ("uas", "vas"),
        ("u10m", "v10m"),
        ("10u", "10v"),
        ("x_wind_10m", "y_wind_10m"),
        ("x_wind", "y_wind"),
        ("eastward_wind", "northward_wind"),
        ("uwnd", "vwnd"),
        ("ugrd10m", "vgrd10m"),
        ("ugrd_10maboveground", "vgrd_10maboveground"),
        ("u-component_of_wind_height_above_ground", "v-component_of_wind_height_above_ground"),
        ("u", "v"),
    ),
}
_OTHER_FORMATS = {
    b"GRIB": "GRIB. Download it as NetCDF, or convert it with `cdo -f nc copy`.",
    ZIP: "a zip archive. Unpack it, and give the NetCDF file in it.",
    GZIP: "compressed. Unpack it with gunzip.",
    CDF_5: "NetCDF with 64-bit data, which needs: pip install netCDF4",
}
_HDF_FILTERS = {307: "bzip2", 32001: "Blosc", 32004: "LZ4", 32013: "ZFP", 32015: "Zstandard"}
_DAMAGE = (OSError, ValueError, TypeError, KeyError, IndexError, RuntimeError)


class NetcdfFile:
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
def reading(*files: NetcdfFile) -> Iterator[None]:
    """Close the files afterwards, and name them in whatever goes wrong."""
    names = " with ".join(str(file.path) for file in files)
    try:
        yield
    except FloeError as error:
        raise FloeError(f"{names}: {error}") from None
    except _DAMAGE:
        for file in files:
            check_compression(file.path)
        raise FloeError(f"{names} cannot be read as NetCDF. Give a whole NetCDF file.") from None
    finally:
        for file in files:
            if file.store is not None:
                file.store.close()


def check_compression(path: Path) -> None:
    """Refuse a NetCDF-4 file by the name of its compression, if HDF5 has no filter for that."""
    import h5py

    lacking = []
    with suppress(*_DAMAGE), h5py.File(path, "r") as file:
        for name, variable in file.items():
            if isinstance(variable, h5py.Dataset):
                stored = variable.id.get_create_plist()
                codes = [stored.get_filter(k)[0] for k in range(stored.get_nfilters())]
                lacking += [(name, code) for code in codes if not h5py.h5z.filter_avail(code)]
    for name, code in lacking:
        raise FloeError(
            f"{path}: {name} is compressed with {_HDF_FILTERS.get(code, 'a plug-in')} (HDF5 filter "
            f"{code}), which cannot be read here. Save it with zlib compression, as "
            "`nccopy -F none -d 1` does, or set HDF5_PLUGIN_PATH to a folder with that filter."
        )


def _open(path: Path) -> Any:
    from xarray import backends

    with path.open("rb") as file:
        mark = file.read(4)
    if mark in NETCDF_3:
        # The netCDF4 library would read zeros past the end of a file that was cut off.
        return backends.ScipyDataStore(str(path))
    if mark == CDF_5 and find_spec("netCDF4"):
        return backends.NetCDF4DataStore.open(str(path))
    for start, kind in _OTHER_FORMATS.items():
        if mark.startswith(start):
            raise FloeError(f"this is {kind}")
    return backends.H5NetCDFStore.open(str(path))


def grouped(files: list[NetcdfFile], role: str, given: Names) -> list[tuple[NetcdfFile, ...]]:
    """Each file alone, or with its partner where it holds one component.

    Partners are in the same order of name, as the files of one download are.
    """
    halves: tuple[list[NetcdfFile], list[NetcdfFile]] = [], []
    groups: list[tuple[NetcdfFile, ...]] = []
    for file in files:
        with reading(file):
            u, v = _candidates(file.dataset, role, given)
        if bool(u) == bool(v) or (given and len(files) == 1):
            groups.append((file,))
        else:
            halves[bool(v)].append(file)
    if len(halves[0]) != len(halves[1]):
        lone, others = max(halves, key=len), min(map(len, halves))
        raise FloeError(
            f"One component of the {role} is in {counted(len(lone), 'file')}, such as "
            f"{lone[0].path}, and the other in {others}. Give both for every time."
        )
    by_name = (sorted(half, key=lambda file: file.path.name) for half in halves)
    return [*groups, *zip(*by_name, strict=True)]


def joined(files: tuple[NetcdfFile, ...], role: str, given: Names) -> xr.Dataset:
    """One dataset for a group of files."""
    first = files[0].dataset
    if len(files) == 1:
        return first
    second = files[1].dataset
    v = second[_candidates(second, role, given)[1][0]]
    for name in (*v.dims, *text_of(v, "coordinates").split()):
        if name in second.variables or name in second.dims:
            ours, theirs = first.get(name), second[name]
            alike = ours is not None and text_of(ours, "units") == text_of(theirs, "units")
            if not alike or not theirs.variable.equals(first[name].variable):
                raise FloeError(f"their {name} differs. Put both on one grid, at the same times.")
    return first.assign({v.name: v.variable})


def components(dataset: xr.Dataset, role: str, given: Names) -> tuple[xr.DataArray, xr.DataArray]:
    for name in given or ():
        if name not in dataset.data_vars:
            raise unknown_name("variable", name, map(str, dataset.data_vars))
    if not all(found := _candidates(dataset, role, given)):
        held = ", ".join(map(str, dataset.data_vars)) or "nothing"
        raise FloeError(
            f"it holds no {role} under a CF standard name, or a name such as "
            f"{'/'.join(_PAIRS[role][0])}, but {held:.200}. Give the two names as the {role}'s "
            'variables = ["east", "north"].'
        )
    for names in found:
        if len(names) > 1:
            raise FloeError(
                f"both {names[0]} and {names[1]} are the same component. Keep one, or name the "
                f"two to use as the {role}'s variables."
            )
    u, v = (dataset[names[0]] for names in found)
    if set(u.dims) != set(v.dims):
        raise FloeError(
            f"{u.name} is over {u.dims} and {v.name} over {v.dims}. Put both on one grid."
        )
    return u, v


def _candidates(dataset: xr.Dataset, role: str, given: Names) -> list[list[str]]:
    """The variables that could be each component: of the first whole pair, or else of a half."""
    if given is not None:
        return [[name] * (name in dataset.data_vars) for name in given]
    other = {"current": "wind", "wind": "sea_water"}[role]
    labels = {
        str(name): labels_of(array)
        for name, array in dataset.data_vars.items()
        if other not in text_of(array, "standard_name")
    }
    found = [[[n for n in labels if label in labels[n]] for label in pair] for pair in _PAIRS[role]]
    return max(found, key=lambda pair: sum(map(bool, pair)))
