"""``floe train --data`` and ``floe eval --data`` by way of measured collisions."""

from __future__ import annotations

import time
from pathlib import Path

import numpy as np

from floe_env.errors import FloeError
from floe_env.physics.scenario import MIN_RESTITUTION, BaseScenario
from floe_env.physics.trajectory import Trajectory
from floe_env.runtime.progress import progress_bar
from floe_env.runtime.seeds import Purpose, stream
from surrogates.checkpoint import Checkpoint
from surrogates.data.collisions.finding import Findings, find_collisions
from surrogates.data.tracks.reading import notes_of
from surrogates.evaluation.collisions.report import CollisionScores, CollisionTraining
from surrogates.evaluation.collisions.scoring import cross_validated, predictions_of, unfitted
from surrogates.models.collisions import MODEL
from surrogates.models.collisions.fitting import fit_laws
from surrogates.models.collisions.law import CollisionLaws


def learn_collisions(
    tracks: Trajectory,
    scenario: BaseScenario,
    path: Path,
    seed: int,
    reason: str,
    remarks: list[str],
    *,
    progress: bool = False,
) -> CollisionTraining:
    """Write the checkpoint. ``reason`` says why this way was taken. ``seed`` deals the folds."""
    started = time.process_time()
    findings = find_collisions(tracks, scenario)
    collisions = findings.collisions
    laws = fit_laws(collisions)
    predictions = {}
    if len(collisions) > 1:
        with progress_bar("Cross-validating", 1.0, progress) as show:
            predictions = cross_validated(collisions, stream(seed, Purpose.VALIDATION), show)
    notes = (*notes_of(tracks), *findings.notes, *_borrowed(findings), *remarks)
    predictions |= unfitted(collisions, scenario)
    scores = CollisionScores(findings, laws, predictions, cross_validated=True, notes=notes)
    training = {
        "seed": seed,
        "finished": True,
        "examples": len(collisions),
        "parameters": sum(3 + int(np.count_nonzero(law.output)) for law in laws),
        "fit": scores.figures(),
        "seconds": time.process_time() - started,
    }
    speeds = float(collisions.closing.min()), float(collisions.closing.max())
    checkpoint = Checkpoint(
        MODEL,
        {},
        laws.tensors(),
        _scenario_learned(scenario, findings, laws),
        "tracks",
        {"closing": speeds},
        training=training,
    )
    checkpoint.save(path)
    return CollisionTraining(checkpoint, path, notes, scores=scores, reason=reason)


def score_collisions(
    tracks: Trajectory, scenario: BaseScenario, checkpoint: Checkpoint, runs: int
) -> CollisionScores:
    """A checkpoint against the collisions in the first ``runs`` of other recordings."""
    if runs > tracks.n_runs:
        raise FloeError(f"The tracks hold {tracks.n_runs} runs, not {runs}. Leave runs out.")
    laws = CollisionLaws.of(checkpoint.tensors)
    findings = find_collisions(tracks, scenario, runs)
    collisions = findings.collisions
    notes = [*notes_of(tracks), *findings.notes]
    low, high = np.where(collisions.wall[:, None], laws.wall.speeds, laws.pair.speeds).T
    if beyond := np.count_nonzero((collisions.closing < low) | (collisions.closing > high)):
        notes.append(f"{beyond:,} collision(s) are slower or faster than any that it learned from.")
    predictions = predictions_of(laws, collisions) | unfitted(collisions, scenario)
    return CollisionScores(findings, laws, predictions, cross_validated=False, notes=tuple(notes))


def _borrowed(findings: Findings) -> list[str]:
    wall = findings.collisions.wall
    if wall.all():
        return ["No two floes collided cleanly, so floes will rebound as they do off a wall."]
    return [] if wall.any() else ["No floe hit a wall cleanly, so walls will rebound as floes do."]


def _scenario_learned(found: BaseScenario, findings: Findings, laws: CollisionLaws) -> BaseScenario:
    """With the fitted material, and a ``dt`` and starting speeds that suit the recordings."""
    restitution, _, friction = laws.pair.material.tolist()
    closing = findings.collisions.closing
    suited = {
        "dt": float(f"{findings.spacing:.4g}"),
        "speed": [float(f"{speed:.3g}") for speed in np.quantile(closing, [0.25, 0.75]) / 2],
    }
    changes = {name: value for name, value in suited.items() if name not in found.model_fields_set}
    changes |= {"length": found.length, "restitution": max(restitution, MIN_RESTITUTION)}
    return found.replace(**changes | ({"friction": friction} if found.dimensions == 2 else {}))
