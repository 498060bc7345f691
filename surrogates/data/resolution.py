"""Whether tracks show what happens inside a contact, so that they can teach a force law."""

from __future__ import annotations

import numpy as np

from floe_env.errors import FloeError, warn
from floe_env.physics.line.scenario import Scenario
from floe_env.physics.plane.scenario import Scenario2D
from floe_env.physics.state import Array
from floe_env.runtime.arrays import Indices, Mask

FEWEST_FRAMES_PER_CONTACT = 4
FEWEST_COLLISIONS = 8
# The noise in one frame's change of velocity, as a share of the change that contacts make.
MOST_NOISE = 0.1
# A collision slower than this many times that noise is lost in it.
SLOWEST_OVER_NOISE = 20
_MOST_IMBALANCE = 0.03
# A change of velocity under this share of the largest is too small to count as a force.
_NEGLIGIBLE = 1e-4
_MORE_DIGITS = (
    "Write more digits (in LAMMPS, `dump_modify ID format float %.17g`), measure more finely, or "
    "keep fewer frames if a contact spans dozens."
)
# In 2D, tracks past these limits cannot come near the fit that training insists on.
_PLANE_FRAMES_PER_CONTACT = 2.0
_PLANE_MOST_NOISE = 0.5


class UnresolvedContacts(FloeError):
    """The tracks cannot teach a force law, though their collisions may still be measured."""

    @property
    def finding(self) -> str:
        """The message's first sentence, without the remedy."""
        return str(self).partition(". ")[0].removesuffix(".") + "."


def check_plane(scenario: Scenario2D, position: Array, velocity: Array) -> None:
    """Refuse at once the (runs, frames, floes, 2) tracks that training would refuse in the end."""
    frame, first, second, _ = scenario.overlaps(position)
    keys = (first * (second.max(initial=0) + 1) + second) * (position[..., 0, 0].size + 1) + frame
    contacts = np.count_nonzero(~np.isin(keys - 1, keys))
    if len(keys) <= _PLANE_FRAMES_PER_CONTACT * contacts:
        raise UnresolvedContacts(
            f"The tracks are too coarse to resolve a contact: frames are {scenario.dt:g} apart, "
            "and floes overlap in two of them or fewer. Write a frame at every step, and give the "
            "true radii."
        )
    bend = np.linalg.norm(np.diff(velocity, axis=1, append=np.nan), axis=3)
    bend = bend.reshape(-1, scenario.n_floes)
    touching = np.zeros(bend.shape, dtype=bool)
    touching[frame, first] = touching[frame, np.where(second < scenario.n_floes, second, first)] = 1
    pushed, free = (bend[mask & np.isfinite(bend)] for mask in (touching, ~touching))
    # Forcing bends a free path too, but in the same way from one frame to the next.
    jitter = np.linalg.norm(np.diff(velocity, 2, axis=1), axis=3) / np.sqrt(10 / 3)
    if len(pushed) and len(free) and np.isfinite(jitter).any():
        noise = min(float(np.median(free)), float(np.nanmedian(jitter)))
        if (share := noise / np.sqrt(np.mean(pushed**2))) > _PLANE_MOST_NOISE:
            raise UnresolvedContacts(
                "The tracks are too noisy to resolve a contact: their scatter in free flight is "
                f"{share:.0%} of what a contact does in a frame. Write more digits."
            )


def survey_line(scenario: Scenario, position: Array, velocity: Array) -> dict[str, float]:
    """Measure (runs, frames, floes) tracks, or raise a ``FloeError`` that says what they lack.

    Returns:
        noise: The standard deviation of one frame's change of velocity in free flight.
        contact_range: The widest gap across which floes act on each other.
        position_noise: The error in positions that would explain ``noise``.
    """
    dt = scenario.dt
    gap, change = scenario.gaps(position[:, :-1]), np.diff(velocity, axis=1)
    clearance = np.minimum(gap[..., :-1], gap[..., 1:])
    known = np.isfinite(change + clearance)
    if not known.any():
        raise UnresolvedContacts(
            "No floe and its neighbours are seen in three successive frames, so the tracks show "
            "no acceleration. Give tracks with fewer missing values."
        )
    size, room, floe = np.abs(change[known]), clearance[known], np.nonzero(known)[2]
    speed = np.abs(velocity[:, :-1][known])
    # How far a gap can close between two frames.
    travel = 2 * dt * float(speed.max())
    if np.median(speed) * dt > scenario.radii.mean():
        raise _too_coarse(dt, "floes move more than a radius between them")

    rounding = 4 * float(np.spacing(np.nanmax(np.abs(position)))) / dt
    noise, threshold = _noise(size[room > max(np.median(room), travel)], rounding)
    position_noise = noise * dt / 6**0.5
    pushed = size > max(threshold, _NEGLIGIBLE * size.max())
    if not pushed.any():
        if noise > 0.02 * _rms(speed) and (room < travel).any():
            raise _too_noisy(position_noise, "no collision stands out from it")
        raise UnresolvedContacts(
            "The tracks hold no collisions: no floe changes its velocity by more than the noise. "
            "Give longer tracks, or faster or closer floes."
        )

    # A few pushes just outside contact are rounding. More are a force that acts across a gap.
    apart = pushed & (room > 6 * position_noise)
    contact_range = 0.0
    if np.count_nonzero(apart) > 0.01 * np.count_nonzero(pushed):
        contact_range = 1.02 * float(np.quantile(room[apart], 0.995, method="higher"))
    # Up to ``travel``, the range only shows that contacts begin and end between frames.
    at_a_distance = contact_range > 1.1 * travel
    if at_a_distance:
        _check_range(scenario, contact_range, np.unique(floe[apart & (room > contact_range / 2)]))

    touching = gap < (contact_range if at_a_distance else 0.0)
    share = noise / _rms(size[room < contact_range] if (room < 0).any() else size[pushed])
    if share > MOST_NOISE:
        evidence = f"that is {share:.0%} of what a contact does in a frame"
        raise _too_noisy(position_noise, f"{evidence}, where {MOST_NOISE:.0%} is the limit")
    frames = _frames_per_contact(gap, touching)
    if frames < FEWEST_FRAMES_PER_CONTACT:
        lasts = "1 or less" if frames < 1.05 else f"about {frames:.1f}"
        raise _too_coarse(dt, f"a contact lasts {lasts} of them")
    begins = touching[:, 1:] & ~touching[:, :-1] & np.isfinite(gap[:, :-1])
    _check_impacts(-np.diff(gap, axis=1)[begins] / dt, noise, position_noise)
    _check_masses(scenario, change, gap < contact_range, noise)
    _warn_of_untouched_edges(np.any(touching, axis=(0, 1)))
    return {"noise": noise, "contact_range": contact_range, "position_noise": position_noise}


def _noise(free_flight: Array, rounding: float) -> tuple[float, float]:
    """The noise in sizes of changes that should be zero, and a size that it does not reach.

    Text with a fixed number of digits is rounded more coarsely far from 0, and most of its second
    differences may be exactly zero, so neither a median nor one multiple of the noise will do.
    """
    if not len(free_flight):
        return rounding, 6 * rounding
    usual = float(np.quantile(free_flight, 0.97))
    kept = free_flight[free_flight <= 30 * max(usual, rounding)]
    noise = max(_rms(kept), rounding)
    return noise, max(6 * noise, 2 * float(np.quantile(kept, 0.999)))


def _frames_per_contact(gap: Array, touching: Mask) -> float:
    """Frames in contact for each one seen to begin. A missing frame neither ends nor begins one."""
    followed = touching[:, 1:] & np.isfinite(gap[:, :-1])
    begun = int(np.count_nonzero(followed & ~touching[:, :-1]))
    return int(np.count_nonzero(followed)) / max(begun, 1)


def _check_range(scenario: Scenario, contact_range: float, floes: Indices) -> None:
    """``floes`` are those that are pushed across more than half of the range."""
    who = "Floes change their"
    if len(floes) == 1:
        who = f"Floe {floes[0]} (from the left, counting from 0) changes its"
    finding = f"{who} velocity with a gap of up to {contact_range:.3g} to the nearest floe or wall."
    geometry = (
        f"the scenario's geometry: walls at 0 and length = {scenario.length:g}, "
        f"and a mean radius of {scenario.radii.mean():g}"
    )
    if contact_range > 0.99 * scenario.radii.max() or len(floes) == 1 < scenario.n_floes:
        raise UnresolvedContacts(f"{finding} That is no contact. Correct {geometry}.")
    warn(
        f"{finding} The law is learned out to that gap. If they should have to touch, correct "
        f"{geometry}."
    )


def _check_impacts(speeds: Array, noise: float, position_noise: float) -> None:
    if len(speeds) < FEWEST_COLLISIONS:
        raise UnresolvedContacts(
            f"The tracks hold too few collisions to learn from and to validate on: {len(speeds)}, "
            f"where {FEWEST_COLLISIONS} is the least. A few hundred give a good law."
        )
    slowest = SLOWEST_OVER_NOISE * noise
    if (lost := float(np.mean(speeds < slowest))) > 0.01:
        warn(
            f"Positions in free flight scatter by about {position_noise:.2g}, which hides "
            f"collisions slower than {slowest:.2g} ({lost:.0%} of those in the tracks). "
            f"They will rebound like one at that speed. {_MORE_DIGITS}"
        )


def _check_masses(scenario: Scenario, change: Array, closed: Mask, noise: float) -> None:
    """Two floes that touch only each other must trade equal and opposite momentum."""
    masses = scenario.masses
    alone = closed[..., 1:-1] & ~closed[..., :-2] & ~closed[..., 2:]
    alone &= np.isfinite(change[..., :-1] + change[..., 1:])
    left, right = (
        (np.where(alone, side, 0.0) ** 2).sum(axis=(0, 1))
        for side in (change[..., :-1], change[..., 1:])
    )
    lost, gained = masses[:-1] ** 2 * left, masses[1:] ** 2 * right
    variance = (masses[:-1] ** 2 + masses[1:] ** 2) * noise**2
    by_chance = 2 * variance * alone.sum(axis=(0, 1)) + 6 * np.sqrt((lost + gained) * variance)
    wrong = np.abs(gained - lost) > _MOST_IMBALANCE * (lost + gained) + by_chance
    if wrong.any():
        pair = int(wrong.argmax())
        ratio = np.sqrt(left[pair] / max(right[pair], 1e-300))
        raise FloeError(
            f"Floes {pair} and {pair + 1} (from the left) do not conserve momentum: they move as "
            f"if the second were {ratio:.3g} times as heavy as the first, where the scenario says "
            f"{masses[pair + 1] / masses[pair]:.3g}. Give each floe's mass in the scenario."
        )


def _warn_of_untouched_edges(touched: Mask) -> None:
    if not (touched[0] or touched[-1]):
        warn("No floe in the tracks hits a wall, so walls will rebound as floes do.")
    elif not touched[1:-1].any():
        warn("No two floes in the tracks collide, so floes will rebound as they do off a wall.")


def _too_coarse(dt: float, evidence: str) -> FloeError:
    return UnresolvedContacts(
        f"The tracks are too coarse to resolve a contact: frames are {dt:g} apart, and {evidence}. "
        f"Learning needs {FEWEST_FRAMES_PER_CONTACT} or more inside each contact. Write every "
        "solver step (`floe rollout --every 1`, or a LAMMPS dump interval of 1), or film faster."
    )


def _too_noisy(position_noise: float, evidence: str) -> FloeError:
    return UnresolvedContacts(
        f"The tracks are too noisy to resolve a contact: positions in free flight scatter by about "
        f"{position_noise:.2g}, and {evidence}. {_MORE_DIGITS}"
    )


def _rms(values: Array) -> float:
    return float(np.sqrt(np.mean(values**2)))
