"""The 1D ``cn`` against the floor, for docs/model-results.md. Exits with 1 if a target is missed.

Usage: python benchmarks/cn_accuracy.py FOLDER. It trains a checkpoint for unequal floes there.
"""

import sys
from pathlib import Path
from typing import Any

import numpy as np
from timing import show

import surrogates
from floe_env.physics.scores import Estimate
from floe_env.report import Table
from floe_env.runtime.seeds import Purpose, stream

RUNS, HORIZONS, MEMBERS = 512, (1_000, 10_000, 20_000, 30_000, 40_000), 32
# The paper's RMSE is the target for 10 floes.
ENSEMBLE_TARGETS = {10: 1.16, 30: 1.8}
PACKS, RUNS_PER_PACK = 8, 32


def interval(scores: dict[str, Any], name: str) -> Estimate:
    return Estimate(scores[name], *scores[f"{name}_interval"])


def horizons() -> bool:
    rows, notes, passed = [], [], True
    for floes in (10, 30):
        found = surrogates.evaluate({"n_floes": floes}, runs=RUNS, horizons=HORIZONS).summary()
        for at in found["horizons"]:
            errors = interval(at, "rmse"), interval(at, "floor_rmse"), f"{at['floor_ratio']:.2f}"
            drifts = (f"{at[f'{whose}energy_drift_size']:.1%}" for whose in ("", "true_"))
            rows.append((floes, f"{at['steps']:,}", *errors, f"{at['pcc']:.3f}", *drifts))
            passed &= at["floor_ratio"] <= 1.2 and not at["violations"]
        one_step = f"one-step velocity RMSE {found['one_step_velocity_rmse']:.1e}"
        notes.append(f"{floes} floes: {found['violations']} violations, {one_step}.")
    columns = ("floes", "steps", "RMSE", "floor", "ratio", "PCC", "energy drift", "the DEM's")
    show(Table(f"{RUNS} runs", columns, rows, " ".join(notes)))
    return passed


def ensembles() -> bool:
    rows = []
    for floes in ENSEMBLE_TARGETS:
        found = surrogates.evaluate({"n_floes": floes}, ensemble=MEMBERS).summary()
        rows.append((floes, interval(found, "rmse"), interval(found, "ensemble_floor_rmse")))
    show(Table(f"The mean of {MEMBERS} forecasts", ("floes", "RMSE", "floor"), rows))
    return all(rmse.mean <= ENSEMBLE_TARGETS[floes] for floes, rmse, _ in rows)


def unequal_floes(checkpoint: Path) -> bool:
    surrogates.train({"radius": np.linspace(0.5, 2, 10)}, out=checkpoint, progress=True)
    rows = []
    for floes in (10, 30):
        radii = stream(0, Purpose.EVALUATION, floes, 0).uniform(0.5, 2, (PACKS, floes))
        packs = [
            surrogates.evaluate({"radius": own}, checkpoint=checkpoint, runs=RUNS_PER_PACK, seed=i)
            for i, own in enumerate(radii)
        ]
        ours, floor, violations = (
            np.concatenate([pack.per_run[name] for pack in packs])
            for name in ("rmse", "floor_rmse", "violations")
        )
        ratio = ours.mean() / floor.mean()
        rows.append(
            (floes, Estimate.of(ours), Estimate.of(floor), round(ratio, 2), violations.sum())
        )
    columns = ("floes", "RMSE", "floor", "ratio", "violations")
    show(Table(f"Radii from 0.5 to 2: {PACKS} packs of {RUNS_PER_PACK} runs", columns, rows))
    return all(ratio <= 1.3 for *_, ratio, _ in rows)


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    checks = horizons(), ensembles(), unequal_floes(Path(sys.argv[1], "unequal.safetensors"))
    sys.exit(0 if all(checks) else 1)
