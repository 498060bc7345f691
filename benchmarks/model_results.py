"""Rebuild the table of docs/model-results.md: every model on the same runs of three scenarios.

    python benchmarks/model_results.py FOLDER [MINUTES]

gns and in are each trained for MINUTES (1) of CPU time, with a stride of 1 and of 10. Their
checkpoints are kept in FOLDER, so the same command resumes.
"""

import re
import sys
import warnings
from itertools import product
from pathlib import Path

import numpy as np

import surrogates
from floe_env import FloeWarning, load_scenario
from floe_env.physics.scores import Estimate
from floe_env.report import Table
from floe_env.runtime.atomic import atomic_path
from surrogates.checkpoint import WEIGHTS
from surrogates.registry import entry_of

PAGE = Path(__file__).parents[1] / "docs" / "model-results.md"
START, END = "<!-- model_results.py writes from here -->", "<!-- to here -->"
RUNS, EVERY = 8, 20
# What the baselines learn from. As in the paper, those of 10 floes run 30 too.
TAUGHT = {1: ("line", {"n_floes": 10}), 2: ("pack", "unequal-pack")}
CASES = {
    "10 floes on a line": (load_scenario(n_floes=10, long_step=2e-3), (500, 2000)),
    "30 floes on a line": (load_scenario(n_floes=30, long_step=2e-3), (500, 2000)),
    "`unequal-pack`": (load_scenario("unequal-pack"), (100, 500)),
}


def checkpoints(folder: Path, minutes: float, dimensions: int) -> dict[str, Path]:
    found = {name: WEIGHTS / entry_of(name, dimensions).weights for name in ("cn", "cn-long")}
    short, scenario = TAUGHT[dimensions]
    for model, stride in product(("gns", "in"), (1, 10)):
        out = folder / f"{model}-{short}-stride{stride}.safetensors"
        budget = {"minutes": minutes, "resume": out.exists(), "progress": True}
        surrogates.train(scenario, model=model, stride=stride, out=out, **budget)
        found[f"{model}, stride {stride}"] = out
    return found


def plain(value: float, digits: int) -> str:
    return np.format_float_positional(value, digits, fractional=False, trim="-")


def rounded(scores: dict, name: str) -> str:
    estimate = Estimate(scores[name], *scores[f"{name}_interval"])
    if scores["diverged"]:
        return f"{scores['diverged']} diverged"
    return f"{plain(estimate.mean, 2)} ± {plain(estimate.high - estimate.mean, 1)}"


def table(title: str, folder: Path, minutes: float) -> str:
    scenario, horizons = CASES[title]
    trained = checkpoints(folder, minutes, scenario.dimensions)
    options = {"runs": RUNS, "horizons": horizons, "every": EVERY, "progress": True}
    result = surrogates.evaluate(
        scenario, backend=["rigid", "learned"], checkpoint=[*trained.values()], **options
    )
    models = dict(zip(["rigid", *trained], result.summary()["models"], strict=True))
    rows = [
        ["the floor", *(rounded(at, "floor_rmse") for at in models["cn"]["horizons"]), *[""] * 4]
    ]
    for name, model in models.items():
        seconds, speed = model["training_seconds"], plain(model["speed_over_dem"], 2)
        errors = (rounded(at, "rmse") for at in model["horizons"])
        cost = speed, f"{model['weights']:,}", seconds and f"{seconds:.0f}"
        rows.append([name, *errors, model["runs_with_violations"], *cost])
    columns = ["model", *(f"RMSE to step {steps:,}" for steps in horizons)]
    columns += ["runs with violations", "speed over the DEM", "weights", "training, s"]
    return f"### {title}\n\n{Table('', columns, rows).markdown()}"


if __name__ == "__main__":
    # A poor model leaves the speeds that it was trained on, and its scores say so.
    warnings.simplefilter("ignore", FloeWarning)
    where, budget = Path(sys.argv[1]), float(sys.argv[2]) if len(sys.argv) > 2 else 1.0
    text = "\n\n".join([START, *(table(title, where, budget) for title in CASES), END])
    page = re.sub(f"{START}.*{END}", lambda _: text, PAGE.read_text("utf-8"), flags=re.DOTALL)
    with atomic_path(PAGE) as scratch:
        scratch.write_text(page, encoding="utf-8")
    print(text)
