"""Where two floes, or a floe and a wall, come together: when, for how long, and how near.

The gap between them has a corner at a collision, which a soft contact rounds off. Fitting that
corner, on top of a smooth curve for drag and waves, tells a collision from a near miss.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from floe_env.physics.collisions.recordings import Recording
from floe_env.physics.plane.scenario import Scenario2D
from floe_env.physics.scenario import BaseScenario
from floe_env.runtime.arrays import Array

# Real radii and walls are known to about this share of a diameter.
SIZE_TOLERANCE = 0.1
# In standard errors: a corner that is significant, and one that needs no wider window.
_SEEN, _PLAIN = 4.0, 10.0
_UNMISTAKABLE = 80.0
# In standard errors of the gap: how deep a minimum must be.
_DEPTH = 8.0
# The durations of contact and the half-widths of window that are tried, in frames.
_DURATIONS = np.array([0.0, *(2 ** np.arange(0, 9.1, 0.5))])
_HALF_WIDTHS = 4 * 2 ** np.arange(8)
_MOST_POINTS = 96
_WALL_NORMALS = np.array([[-1.0, 0.0], [1.0, 0.0], [0.0, -1.0], [0.0, 1.0]])


@dataclass(frozen=True)
class Encounter:
    """A floe and its partner at their nearest.

    Attributes:
        second: The other floe, or ``None`` for a wall.
        normal: The direction from the first floe to its partner, roughly.
        duration: Of the contact, where the frames show that it took time.
        likeliest_duration: The same, however weak the evidence.
        gap: Between their edges, had they kept their speeds until ``time``.
        noise, size_error: The gap's error from measuring, and from the scenario's sizes.
        struck: Whether their motion changed suddenly.
    """

    first: int
    second: int | None
    normal: Array
    time: float
    duration: float
    likeliest_duration: float
    gap: float
    noise: float
    size_error: float
    struck: bool

    @property
    def floes(self) -> tuple[int, ...]:
        return (self.first,) if self.second is None else (self.first, self.second)


class Separation(NamedTuple):
    """The vector from a floe to its partner in the frames that show both.

    Attributes:
        second: The other floe, or ``None`` for a wall or a coast.
        reach: The length of ``apart`` when they touch.
        outward: (frames, axes) the direction of a wall or a coast.
        noise: The error of measuring ``apart``.
    """

    first: int
    second: int | None
    time: Array
    apart: Array
    reach: float
    outward: Array | None
    noise: float

    @property
    def floes(self) -> tuple[int, ...]:
        return (self.first,) if self.second is None else (self.first, self.second)

    def gaps(self) -> Array:
        if self.outward is not None:
            return (self.apart * self.outward).sum(axis=1) - self.reach
        on_line = self.apart.shape[1] == 1
        return (self.apart[:, 0] if on_line else np.linalg.norm(self.apart, axis=1)) - self.reach

    def distances(self, frame: int) -> Array:
        """The distance in every frame, along the normal of this one. A boundary keeps its own."""
        return self.apart @ self.normal(frame) if self.outward is None else self.gaps() + self.reach

    def normal(self, frame: int) -> Array:
        if self.outward is not None:
            return self.outward[frame]
        apart = self.apart[frame]
        length = np.linalg.norm(apart)
        return apart / length if len(apart) == 2 and length else np.eye(len(apart))[0]


class Approach(NamedTuple):
    """A minimum of a ``separation``'s gap, which may be a collision or a near miss.

    Attributes:
        frame, arrival: The frame of the minimum, and the first that is within the noise of it.
        unseen: How much nearer they may have come between two frames.
        size_error: The error in the gap that the scenario's sizes may have.
    """

    separation: Separation
    frame: int
    arrival: int
    gap: float
    unseen: float
    size_error: float


class _Corner(NamedTuple):
    time: float
    duration: float
    likeliest_duration: float
    distance: float
    significance: float
    fits: bool

    @property
    def believed(self) -> bool:
        return self.fits and self.significance > _SEEN


def find_approaches(
    recording: Recording,
    scenario: BaseScenario,
    tolerance: float = SIZE_TOLERANCE,
    smoothing: float = 0.0,
) -> Iterator[Approach]:
    """Every time that two bodies may have touched, if sizes are right to ``tolerance`` diameters.

    A Gaussian filter of ``smoothing`` frames shows shallower minima, and joins close ones.
    """
    from scipy.ndimage import gaussian_filter1d
    from scipy.signal import find_peaks

    blur = round(smoothing)
    for separation in _separations(recording, scenario, tolerance):
        time, noise = separation.time, separation.noise
        if len(time) < 4:
            continue
        size_error = tolerance * 2 * float(scenario.radii[list(separation.floes)].mean())
        gap = separation.gaps()
        rate = np.pad(np.linalg.norm(np.diff(separation.apart, axis=0), axis=1) / np.diff(time), 2)
        steps = np.pad(np.diff(time), 1)
        unseen = np.maximum(rate[:-3], rate[3:]) * np.maximum(steps[:-1], steps[1:])
        smooth, depth = gap, _DEPTH * noise
        if smoothing:
            filled = np.interp(recording.time, time, gap)
            smooth = gaussian_filter1d(filled, smoothing, mode="nearest")
            smooth = smooth[np.searchsorted(recording.time, time)]
            depth /= np.sqrt(2 * np.sqrt(np.pi) * smoothing)
        # The added end makes a trough of floes that stay together.
        troughs, found = find_peaks(-np.append(smooth, np.inf), prominence=depth)
        for trough, start in zip(troughs, found["left_bases"], strict=True):
            nearest = gap[max(trough - blur, 0) : trough + blur + 1].min()
            if nearest - unseen[trough] <= size_error + 3 * noise and trough < len(gap) - 1:
                higher = np.flatnonzero(smooth[start:trough] > smooth[trough] + depth / 2)
                timing = trough, start + higher[-1] + 1
                yield Approach(separation, *timing, smooth[trough], unseen[trough], size_error)


def find_encounters(recording: Recording, scenario: BaseScenario) -> Iterator[Encounter]:
    """The approaches in which the bodies were struck, or overlapped."""
    for separation, _, frame, nearest, unseen, size_error in find_approaches(recording, scenario):
        first, second, time, apart, reach, outward, noise = separation
        normal, margin = separation.normal(frame), size_error + 3 * noise
        distance = separation.distances(frame)
        corner = _corner(time, distance, time[frame], noise, reach + margin, recording)
        struck = corner.significance > _SEEN or not corner.fits
        if corner.believed:
            across = 0.0
            if outward is None and len(normal) == 2:
                across = np.interp(corner.time, time, apart @ [-normal[1], normal[0]])
            nearest = np.copysign(np.hypot(corner.distance, across), corner.distance) - reach
        elif struck:
            nearest -= unseen / 2
        if nearest < (margin if struck else 0.0):
            timing = corner[:3] if struck else (float(time[frame]), 0.0, 0.0)
            yield Encounter(first, second, normal, *timing, nearest, noise, size_error, struck)


def _separations(
    recording: Recording, scenario: BaseScenario, tolerance: float
) -> Iterator[Separation]:
    position, radii, axes = recording.position, scenario.radii, scenario.dimensions
    noises = np.array([path.noise for path in recording.paths])
    margin = 2 * tolerance * radii.max() + 4 * (recording.speed * recording.spacing + noises.max())
    for first, second in _near_pairs(recording, scenario, margin):
        apart = position[:, second] - position[:, first]
        seen = np.isfinite(apart).all(axis=1)
        apart = scenario.nearest_image(apart) if isinstance(scenario, Scenario2D) else apart
        reach, noise = radii[first] + radii[second], float(np.hypot(*noises[[first, second]]))
        yield Separation(first, second, recording.time[seen], apart[seen], reach, None, noise)
    if isinstance(scenario, Scenario2D):
        if scenario.coast is not None:
            yield from _from_coasts(recording, scenario, 4 * margin)
        if scenario.periodic or scenario.edges != "wall":
            return
    for side, normal in enumerate(_WALL_NORMALS[: 2 * axes, :axes]):
        wall = np.add(scenario.corner, side % 2 * np.array(scenario.extent))
        for floe in range(len(radii)) if axes == 2 else [side * (len(radii) - 1)]:
            time, place, noise = recording.paths[floe]
            outward = np.broadcast_to(normal, place.shape)
            yield Separation(floe, None, time, wall - place, radii[floe], outward, noise)


def _from_coasts(recording: Recording, scenario: Scenario2D, margin: float) -> Iterator[Separation]:
    """Each floe's way to the nearest coast, in the frames where that is within ``margin``."""
    gap = np.full(recording.position.shape[:2], np.inf)
    outward = np.zeros_like(recording.position)
    for frame, position in enumerate(recording.position):
        for floe, other, normal, near in zip(*scenario.neighbours(position, margin), strict=True):
            if other >= scenario.n_floes + len(_WALL_NORMALS) and near < gap[frame, floe]:
                gap[frame, floe], outward[frame, floe] = near, normal
    for floe, radius in enumerate(scenario.radii):
        near = np.isfinite(gap[:, floe])
        apart = outward[near, floe] * (gap[near, floe, None] + radius)
        noise = recording.paths[floe].noise
        yield Separation(
            floe, None, recording.time[near], apart, radius, outward[near, floe], noise
        )


def _near_pairs(
    recording: Recording, scenario: BaseScenario, margin: float
) -> list[tuple[int, int]]:
    from scipy.spatial import KDTree

    if not isinstance(scenario, Scenario2D):
        return [(floe, floe + 1) for floe in range(scenario.n_floes - 1)]
    near = 2 * scenario.radii.max() + margin
    frame, floe = np.nonzero(np.isfinite(recording.position[..., 0]))
    points, box = recording.position[frame, floe], None
    if scenario.periodic:
        # Twice, since the remainder of a tiny negative number rounds up to the divisor.
        points, box = points % scenario.extent % scenario.extent, [*scenario.extent, 0.0]
    # Frames lie far apart along a third axis, so that one search serves them all.
    tree = KDTree(np.column_stack([points, 2 * near * frame]), boxsize=box)
    pairs = np.unique(floe[tree.query_pairs(near, output_type="ndarray")], axis=0)
    return [(first, second) for first, second in pairs.tolist()]


def _corner(
    time: Array, distance: Array, guess: float, noise: float, touching: float, run: Recording
) -> _Corner:
    """The most significant corner near ``guess``, from ever wider windows for as long as they fit.

    A window inside a soft contact may not fit either. So while the distance is under ``touching``,
    wider ones are still searched, for an unmistakable contact that fills the narrow one.
    """
    best, misfit = None, 0.0
    for frames in _HALF_WIDTHS:
        half = frames * run.spacing
        centre = best.time if best and best.believed else guess
        first, last = np.searchsorted(time, [centre - 1.01 * half, centre + 1.01 * half])
        window = slice(first, last, 1 + (last - first) // _MOST_POINTS)
        offset = time[window] - centre
        if len(offset) < 7 or min((offset < 0).sum(), (offset > 0).sum()) < 2:
            continue
        durations = run.spacing * _DURATIONS[frames >= _DURATIONS]
        found = _fit_corner(offset / half, distance[window], durations / half, noise)
        found = _Corner(centre + half * found.time, half * found[1], half * found[2], *found[3:])
        fits = found.fits
        if misfit:
            fits = fits and found.significance > _UNMISTAKABLE and found.duration > misfit / 2
        if best is None or (fits and found.significance > best.significance):
            best = found
        if fits and found.significance > _PLAIN and found.duration <= half / 2:
            break
        if not fits:
            misfit = misfit or half
            if (distance[window][np.abs(offset) < 0.6 * half] > touching).any():
                break
    return best or _Corner(guess, 0.0, 0.0, 0.0, 0.0, fits=False)


def _fit_corner(offset: Array, distance: Array, durations: Array, noise: float) -> _Corner:
    """Least squares over a grid of times and durations, in units of the window's half-width."""
    powers = np.vander(offset, 3 if len(offset) < 12 else 4, increasing=True)
    smooth = np.linalg.qr(powers)[0]
    rough = distance - smooth @ (smooth.T @ distance)
    centres = np.zeros(len(durations))
    for span in (0.36, 0.03):
        times = centres[:, None] + np.linspace(-span, span, 13)
        shapes = _rounded(offset - times[..., None], durations[:, None, None])
        shapes -= shapes @ smooth @ smooth.T
        norms = np.maximum(np.linalg.norm(shapes, axis=2), 1e-12)
        explained = np.maximum(shapes @ rough / norms, 0.0)
        each = np.arange(len(durations)), explained.argmax(axis=1)
        centres = times[each]
    explained, norms = explained[each], norms[each]
    freedom = max(len(offset) - powers.shape[1] - 2, 1)
    scatter = float(np.sqrt(max(rough @ rough - explained.max() ** 2, 0.0) / freedom))
    error = max(scatter, noise)
    # The shortest contact that explains the frames about as well as any.
    k = int(np.argmax(explained**2 >= explained.max() ** 2 - 9 * error**2))
    jump = explained[k] / norms[k]
    background = distance - jump * _rounded(offset - centres[k], durations[k])
    at_corner = np.polyval(np.linalg.lstsq(powers, background)[0][::-1], centres[k])
    timing = centres[k], durations[k], durations[explained.argmax()]
    # A damped contact's force is not quite half a sine wave.
    allowed = 2.5 * noise + (0.004 + 0.01 * durations[k]) * jump
    return _Corner(*timing, float(at_corner), explained[k] / error, scatter < allowed)


def _rounded(offset: Array, duration: Array) -> Array:
    """|offset|/2, as it is when the unit change of slope comes from half a sine wave of force."""
    inside = np.abs(offset) < duration / 2
    phase = np.pi * offset / np.maximum(duration, 1e-12)
    return np.where(inside, duration * (0.5 - np.cos(phase) / np.pi), np.abs(offset)) / 2
