"""Which two variables hold a flow, whether they share a file or have one each."""

from __future__ import annotations

from typing import TYPE_CHECKING

from floe_env.errors import FloeError, unknown_name
from floe_env.files.gridded.opening import File, reading
from floe_env.files.gridded.values import labels_of, text_of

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


def grouped(files: list[File], role: str, given: Names) -> list[tuple[File, ...]]:
    """Each file alone, or with its partner where it holds one component.

    Partners are in the same order of name, as the files of one download are.
    """
    halves: tuple[list[File], list[File]] = [], []
    groups: list[tuple[File, ...]] = []
    for file in files:
        with reading(file):
            u, v = _candidates(file.dataset, role, given)
        if bool(u) == bool(v) or (given and len(files) == 1):
            groups.append((file,))
        else:
            halves[bool(v)].append(file)
    if len(halves[0]) != len(halves[1]):
        lone = max(halves, key=len)
        raise FloeError(
            f"{len(lone)} file(s), such as {lone[0].path}, hold one component of the {role}, and "
            f"{len(min(halves, key=len))} the other. Give both for every time."
        )
    by_name = (sorted(half, key=lambda file: file.path.name) for half in halves)
    return [*groups, *zip(*by_name, strict=True)]


def joined(files: tuple[File, ...], role: str, given: Names) -> xr.Dataset:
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
