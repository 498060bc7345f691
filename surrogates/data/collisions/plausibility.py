"""Whether measured collisions obey what every collision must. No fitted law has a say here."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from floe_env.errors import FloeError
from floe_env.physics.scenario import BaseScenario
from surrogates.data.collisions.measured import NORMAL, ROLLING, SIDEWAYS, Collisions, Verdict

_SIGMAS = 4.0
# Real collisions miss the ideal by up to this share, on top of the noise.
_TOLERANCE = 0.15
# An error of this many usual ones would swamp the scores, unless it is under a share of the speed.
_VAGUE, _PRECISE = 5.0, 0.05


def verdicts(measured: Collisions) -> list[Verdict]:
    closing, gained = measured.closing, measured.change[:, NORMAL]
    noise = np.sqrt(measured.before[:, NORMAL] + measured.after[:, NORMAL])
    allowed = _SIGMAS * noise + _TOLERANCE * closing
    # Each body's mass over the pair's is the other's share.
    weight = measured.share[:, ::-1, None]
    drift = np.linalg.norm(np.nan_to_num(weight * measured.kicks)[..., :2].sum(axis=1), axis=1)
    drift_noise = np.sqrt((weight**2 * measured.kick_variance)[..., NORMAL].sum(axis=1))
    impulse = measured.share.prod(axis=1) * np.abs(gained)
    faults = {
        Verdict.GENTLE: closing < _SIGMAS * np.sqrt(measured.before[:, NORMAL]),
        Verdict.VAGUE: noise > np.maximum(_VAGUE * np.median(noise), _PRECISE * closing),
        Verdict.UNBALANCED: ~measured.wall & (drift > _SIGMAS * drift_noise + _TOLERANCE * impulse),
        Verdict.NO_REBOUND: (gained < closing - allowed) | (gained < closing / 2),
        Verdict.ENERGETIC: gained > 2 * closing + allowed,
    }
    return [
        next((verdict for verdict, fault in faults.items() if fault[row]), Verdict.USED)
        for row in range(len(measured))
    ]


def check_masses(
    measured: Collisions,
    found: list[Verdict],
    floes: list[tuple[int, ...]],
    scenario: BaseScenario,
) -> None:
    """Refuse the scenario's masses where most collisions of two floes contradict them."""
    wrong = [row for row, verdict in enumerate(found) if verdict is Verdict.UNBALANCED]
    right = [row for row, verdict in enumerate(found) if verdict is Verdict.USED]
    if len(wrong) <= np.count_nonzero(~measured.wall[right]):
        return
    pairs = [floes[row] for row in wrong]
    first, second = max(sorted(set(pairs)), key=pairs.count)
    kicks = measured.kicks[[row for row in wrong if floes[row] == (first, second)], :, NORMAL]
    ratios = -kicks[:, 0] / kicks[:, 1]
    ratio = float(np.median(ratios))
    # Hands and rails give ratios that are all over the place.
    if ratio > 0 and np.median(np.abs(ratios - ratio)) < _TOLERANCE * ratio:
        masses = scenario.masses
        raise FloeError(
            f"Floes {first} and {second} (counting from 0) do not conserve momentum: they move as "
            f"if the second were {ratio:.3g} times as heavy as the first, where the scenario says "
            f"{masses[second] / masses[first]:.3g}. Give each floe's mass in the scenario."
        )


def with_true_turning(used: Collisions, notes: list[str]) -> Collisions:
    """A disk's rim gains twice the speed of its centre, which shows the angles' unit and sense."""
    known = np.isfinite(used.change[:, ROLLING])
    if not known.any():
        notes.append(
            "The tracks have no angles, so floes were taken not to spin before a collision. "
            "If they did, friction comes out too low."
        )
        return used
    sideways, rolling = 2 * used.change[known, SIDEWAYS], used.change[known, ROLLING]
    agreement = float(sideways @ rolling)
    if agreement**2 <= 9 * ((sideways * rolling) ** 2).sum():
        return used
    ratio = float(np.sign(agreement) * np.linalg.norm(rolling) / np.linalg.norm(sideways))
    factor = math.copysign(math.radians(1) if abs(ratio) > 20 else 1.0, ratio)
    if factor < 0:
        notes.append("The angles turn against x and y, so they were taken as clockwise.")
    if abs(factor) != 1:
        notes.append("The angles change far too fast for radians, so they were taken as degrees.")
    if not 0.7 < ratio * factor < 1.4:
        notes.append(
            f"Spins change {ratio * factor:.2g} times as much as those of uniform disks would, so "
            "friction is uncertain. Check the radii, and the unit of the angles."
        )
    scale = np.array([1.0, 1.0, factor])
    return replace(
        used,
        slip=used.slip * scale[1:],
        change=used.change * scale,
        before=used.before * scale**2,
        after=used.after * scale**2,
        kicks=used.kicks * scale,
        kick_variance=used.kick_variance * scale**2,
    )
