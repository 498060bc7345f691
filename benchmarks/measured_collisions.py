"""Learning from noisy recordings whose law is known, beside the three-parameter model.

    python benchmarks/measured_collisions.py

Exits with 1 unless, in each case marked *, the network has at most half the model's error.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
from made_up_recordings import TABLE, TANK, Laboratory, waves

import surrogates
from floe_env.report import Table
from surrogates.engines.collisions.law import CollisionLaws

TRACK = {"n_floes": 3, "length": 1.5, "radius": 0.04, "mass": [0.2, 0.3, 0.4]}
WAVY = {"push": waves, "rate": 25.0, "noise": 2e-4, "speed": (0.0, 0.1)}


def drag(time, position, velocity):
    return -0.1 * velocity + [0.02, 0.0]


# Each case's laboratory, runs, and frames in a run.
CASES = {
    "line, 0.2 mm *": (Laboratory(TRACK, push=drag, noise=2e-4), 70, 200),
    "line, 1 mm *": (Laboratory(TRACK, push=drag, noise=1e-3), 70, 200),
    "plane, 0.2 mm *": (Laboratory(TABLE, push=drag, noise=2e-4), 36, 150),
    "plane, 1 mm": (Laboratory(TABLE, push=drag, noise=1e-3), 36, 150),
    "plane, 0.2 mm, few collisions": (Laboratory(TABLE, push=drag, noise=2e-4), 2, 150),
    "plane, 0.2 mm, constant restitution": (
        Laboratory(TABLE, lambda closing: 0.7 + 0 * closing, push=drag, noise=2e-4),
        6,
        150,
    ),
    "wave tank, 0.2 mm, constant restitution": (
        Laboratory(TANK, lambda closing: 0.65 + 0 * closing, **WAVY),
        1,
        1500,
    ),
}


def measure(name):
    laboratory, runs, frames = CASES[name]
    tracks = laboratory.record(runs, frames, np.random.default_rng(1))
    with tempfile.TemporaryDirectory() as folder:
        report = surrogates.train(
            laboratory.settings, data=tracks, out=Path(folder, "a.safetensors")
        )
    summary = report.summary()
    scores = [summary["errors"][model] for model in ("network", "three_parameter_model")]
    # The true closing speeds of two floes, which no fit has seen.
    closing = np.array([speed for _, _, floes, speed in laboratory.truth if len(floes) == 2])
    law, true = CollisionLaws.of(report.checkpoint.tensors).pair, laboratory.restitution(closing)
    misses = [
        np.sqrt(np.average((found - true) ** 2, weights=closing**2))
        for found in (law.at(closing, 0 * closing).restitution, law.material[0])
    ]
    row = [name, f"{summary['collisions']} of {len(laboratory.truth)}"]
    for part in ("velocity", "spin"):
        row.append(
            "" if scores[0][part] is None else "{:.1%}, {:.1%}".format(*(s[part] for s in scores))
        )
    row += [f"{summary['errors']['measurement']['velocity']:.1%}", "{:.3f}, {:.3f}".format(*misses)]
    return row, "*" not in name or scores[0]["velocity"] <= scores[1]["velocity"] / 2


if __name__ == "__main__":
    rows, passed = zip(*map(measure, CASES), strict=True)
    columns = ("case", "collisions used", "velocity", "spin", "noise alone", "restitution")
    print("Each pair is the network's error, then the three-parameter model's.\n")
    print(Table("", columns, rows).markdown())
    sys.exit(not all(passed))
