"""The library call behind ``floe assimilate --grid``."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import fields
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from filters.assimilation import MEMBERS, assimilate
from filters.ensemble.method import checked_inflation
from filters.paper.published import CELLS, Cell
from filters.paper.report import Grid, write_grid
from floe_env.errors import FloeError, unknown_name
from floe_env.files.overwriting import sparing_inputs
from floe_env.physics.backends import chosen_backend
from floe_env.runtime import limits
from floe_env.runtime.atomic import PathArg
from floe_env.runtime.parallel import CellStore, check_workers, run_tasks, ship
from floe_env.runtime.seeds import check_seed

_KEPT = ("rmse", "rmse_interval", "rmse_analysis", "pcc", "crps", "spread_over_error")
_HEALTH = ("blown_up_members", "diverged")


@sparing_inputs
def paper_grid(
    *,
    backend: str | None = None,
    checkpoint: PathArg | None = None,
    members: int = MEMBERS,
    runs: int = 8,
    steps: int = 10_000,
    inflation: float | str = "adaptive",
    only: Mapping[str, Any] | None = None,
    seed: int = 0,
    out: PathArg | None = None,
    workers: int | None = None,
    scheduler: Any = None,
    progress: bool = False,
) -> Grid:
    """Run the paper's 72 twin experiments, each with the defaults of ``assimilate``.

    Args:
        backend: The forecast model, by name: "cn", or that of ``checkpoint``. The truth is the DEM.
        checkpoint: The weights of a learned backend. They are sent to the workers.
        members: The size of the ensemble.
        runs: How many truths each cell has. Cells with as many floes share them.
        steps: The solver steps of a run.
        inflation: As in ``assimilate``, for every cell.
        only: Part of the grid, such as ``{"floes": 10, "obs_noise": [1, 2]}``. The other names
            are ``model_noise``, ``filter`` and ``every``.
        seed: Fixes every random choice, wherever the cells run.
        out: A folder for grid.csv, grid.md and grid.png. Each finished cell is kept there too,
            so the same call resumes an interrupted grid.
        workers: The number of local processes.
        scheduler: The address of a Dask scheduler, or a Dask cluster or client.
        progress: Show a bar on standard error.
    """
    check_workers(workers, scheduler)
    if not isinstance(backend, str | None):
        raise FloeError("Give the grid's backend by name, or as 'module:attribute'.")
    cells = _select(only or {})
    longest = max(cell.every for cell in cells)
    shared = {
        "backend": chosen_backend(backend, checkpoint, "cn"),
        "checkpoint": ship(checkpoint),
        "members": limits.check_count("members", members, limits.MAX_MEMBERS, least=2),
        "runs": limits.check_count("runs", runs, limits.MAX_RUNS),
        "steps": limits.check_count("steps", steps, limits.MAX_STEPS, least=longest),
        "inflation": checked_inflation(inflation) or "adaptive",
        "seed": check_seed(seed),
    }
    store = None
    if out is not None:
        # Another release may have other defaults or weights, so its cells do not count.
        store = CellStore(Path(out, "cells"), shared | {"release": version("floe-env")})
    results = run_tasks(
        partial(_run_cell, shared),
        cells,
        workers=workers,
        scheduler=scheduler,
        store=store,
        progress=progress,
        description="Assimilating",
    )
    grid = Grid(shared | {"checkpoint": checkpoint}, dict(zip(cells, results, strict=True)))
    if out is not None:
        write_grid(grid, Path(out))
    return grid


def _run_cell(shared: Mapping[str, Any], cell: Cell) -> dict[str, Any]:
    summary = assimilate(
        {"n_floes": cell.floes},
        filter=cell.filter,
        every=cell.every,
        model_noise=cell.model_noise,
        obs_noise=cell.obs_noise,
        baselines=False,
        **shared,
    ).summary()
    return {name: summary[name] for name in (*_KEPT, *_HEALTH)}


def _select(only: Mapping[str, Any]) -> list[Cell]:
    cells, names = list(CELLS), [field.name for field in fields(Cell)]
    for name, given in only.items():
        if name not in names:
            raise unknown_name("setting of a cell", name, names)
        wanted, known = np.atleast_1d(given).tolist(), {getattr(cell, name) for cell in CELLS}
        if not wanted or any(value not in sorted(known) for value in wanted):
            raise FloeError(f"The paper has {name} in {sorted(known)}, not {given!r}.")
        cells = [cell for cell in cells if getattr(cell, name) in wanted]
    return cells
