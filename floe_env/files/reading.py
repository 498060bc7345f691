"""Tracks from a file, a DataFrame or an xarray object."""

from __future__ import annotations

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from floe_env.files.fields import COLUMNS, FIELDS
from floe_env.files.scenarios import load_scenario
from floe_env.trajectory import Trajectory


def read_tracks(
    source: Any,
    *,
    columns: Mapping[str, str] | None = None,
    dt: float | None = None,
) -> Trajectory:
    """The tracks in ``source``."""
    import pandas as pd
    import xarray as xr

    if isinstance(source, Trajectory):
        return source
    if not isinstance(source, pd.DataFrame) and Path(source).suffix == ".nc":
        data = xr.load_dataset(source, engine="h5netcdf", decode_times=False)
        settings = data.attrs.get("scenario")
        return Trajectory(
            data["time"].values,
            **{name: data[name].values for name in FIELDS if name in data},
            scenario=load_scenario(json.loads(settings)) if settings else None,
            attributes=json.loads(data.attrs["provenance"]),
        )
    table = source
    if not isinstance(source, pd.DataFrame):
        table = pd.read_csv(source, float_precision="round_trip")
    table = table.rename(columns={theirs: ours for ours, theirs in (columns or {}).items()})
    table = table if "run" in table else table.assign(run=0)
    data = table.set_index(["run", "time", "floe"]).to_xarray()
    fields = {}
    for name, parts in COLUMNS[2 if "y" in data else 1].items():
        if parts[0] in data:
            arrays = [data[part].values for part in parts]
            fields[name] = np.stack(arrays, -1) if len(parts) > 1 else arrays[0]
    names = tuple(map(str, data["floe"].values))
    return Trajectory(data["time"].values.astype(float), names=names, **fields)
