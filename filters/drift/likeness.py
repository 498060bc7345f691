"""How alike two detections are in size and shape, and how far the floe has turned between them."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import i0

from filters.drift.covariance import DAY
from floe_env.runtime.arrays import Array, Complex, Indices, Mask

_TAIL = 3.0
# Before there are links: the error of a length's logarithm, and how many links that counts as.
_USUAL_ERROR, PRIOR_LINKS = 0.04, 5.0
_ANGLES = np.radians(np.arange(-180.0, 180.0, 0.5))
# The usual turn in a day, and the width that must hold most of a rotation's probability.
_USUAL_TURN, _NEAR, _MOST = np.radians(20.0), np.radians(25.0), 0.85
# No harmonic's phase is trusted beyond this concentration, and this share of outlines not at all.
_FIRMEST, _SPOILT = 6.0, 0.1


class Links(NamedTuple):
    """Pairs of detections, the earlier one first."""

    first: Indices
    second: Indices
    probability: Array

    def select(self, kept: Mask) -> Links:
        return Links(self.first[kept], self.second[kept], self.probability[kept])

    def plus(self, other: Links) -> Links:
        return Links._make(map(np.concatenate, zip(self, other, strict=True)))


class Likeness:
    """The likelihood ratio of a detection's size and shape: an earlier floe against a new one.

    Args:
        shape: (rows, measures), with NaN where they are not known.
        harmonics: Those of the outlines, if any. The measures after the first are then the
            magnitudes of the second and later ones, and their phases count too.
    """

    def __init__(self, shape: Array, time: Array, harmonics: Complex | None = None) -> None:
        # A faulty outline spoils its finer measures, so the main two alone get half the weight.
        counts = sorted({min(2, shape.shape[1]), shape.shape[1]})
        self._models = [_ChangeOfShape(shape, time, count) for count in counts]
        self._time = time
        self._harmonics = None if harmonics is None else harmonics[:, 1 : shape.shape[1]]

    def learn(self, known: Links, likely: Links) -> None:
        """Fit the scales to the links that are made, and to those that are likely."""
        for model in self._models:
            model.follow(known)
            model.learn(known.plus(likely))

    def errors(self) -> Array:
        """The usual change of each measure over a day. It is 0 for one that is not used."""
        model = self._models[-1]
        return np.sqrt(np.diag(model.axes @ model.covariance @ model.axes.T))

    def ratio(self, first: Indices, second: Indices) -> Array:
        return np.mean([model.ratio(first, second) for model in self._models], axis=0)

    def phase_ratio(self, first: Indices, second: Indices) -> Array:
        """A further factor, for how well one outline can be turned onto the other.

        Given the magnitudes of a_k and b_k, with normal errors of variance σ² in each part, the
        phases are von Mises with κ = |a_k·b_k|/σ² about a turn by φ, which is integrated out.
        """
        ratio = np.ones(len(first))
        if self._harmonics is None or not self._models[-1].count:
            return ratio
        angles, orders = _ANGLES[::8], np.arange(self._harmonics.shape[1]) + 2
        phases, variance = np.exp(1j * orders[:, None] * angles), 2 * self.errors()[1:] ** 2
        for at in _blocks(len(first)):
            a, b = first[at], second[at]
            pull = self._harmonics[a] * self._harmonics[b].conj()
            pull /= (variance + 1e-12) * self._models[-1].compared(a, b)[2][:, None]
            pull /= np.maximum(np.abs(pull) / _FIRMEST, 1)
            prior = _turn_prior(angles, self._time[b] - self._time[a])
            fit = (prior * np.exp((pull @ phases).real)).sum(axis=1) / prior.sum(axis=1)
            ratio[at] = _SPOILT + (1 - _SPOILT) * fit / i0(np.abs(pull)).prod(axis=1)
        return ratio


def _blocks(count: int) -> list[Indices]:
    return np.array_split(np.arange(count), 1 + count // 2000)


def _turn_prior(angles: Array, elapsed: Array) -> Array:
    """(pairs, angles) Cauchy's weights about no turn, which widen with the time between."""
    return 1 / (1 + angles**2 / (_USUAL_TURN**2 * (elapsed[:, None] / DAY + 0.02)))


def student(square: Array, dimensions: int, tail: float = _TAIL) -> Array:
    """The density of Student's t with a unit scale, at these squared distances."""
    power = (tail + dimensions) / 2
    peak = math.exp(math.lgamma(power) - math.lgamma(tail / 2)) / (tail * np.pi) ** (dimensions / 2)
    return peak * (1 + square / tail) ** -power


class _ChangeOfShape:
    """How much the measures of one floe change between two detections, and how floes differ.

    It works in the principal components of the measures, in which all floes have unit variance.
    It keeps the ``most`` largest. log s² is linear in them and in the logarithm of the gap.
    """

    def __init__(self, shape: Array, time: Array, most: int) -> None:
        self.known: Mask = np.isfinite(shape.sum(axis=1)) & bool(shape.size)
        self.time, self.values = time, np.zeros((len(shape), 0))
        self.axes = np.zeros((shape.shape[1], 0))
        if self.known.sum() > 2 * shape.shape[1]:
            centred = np.where(self.known[:, None], shape - shape[self.known].mean(axis=0), 0.0)
            variances, axes = np.linalg.eigh(centred.T @ centred / self.known.sum())
            # A measure that is constant, or follows from the others, says nothing.
            used = variances > max(1e-5 * variances[-1], 1e-10)
            used[:-most] = False
            self.axes = axes[:, used] * np.sqrt(variances[used])
            self.values = centred @ axes[:, used] / np.sqrt(variances[used])
        self.count = self.values.shape[1]
        self.usual = np.diag(np.minimum(_USUAL_ERROR**2 / (self.axes**2).sum(axis=0), 1.0))
        self.covariance, self.slopes = self.usual, np.zeros(self.count + 1)
        self.crowding, self.tail, self.head = self._crowding(), self.values, self.values

    def _crowding(self) -> Array:
        """p(f), as a kernel density with Scott's bandwidth."""
        density = np.ones(len(self.values))
        if self.count:
            sample = self.values[self.known][:: 1 + self.known.sum() // 600]
            width = len(sample) ** (-1 / (self.count + 4))
            for rows in _blocks(len(density)):
                squares = cdist(self.values[rows], sample, "sqeuclidean") / width**2
                kernels = student(squares, self.count, 4.0) * (squares > 0)
                density[rows] = np.maximum(kernels.mean(axis=1) / width**self.count, 1e-12)
        return density

    def follow(self, known: Links) -> None:
        """Average each detection's measures with those before it on its track, and after it."""
        first, second, _ = known.select(self.known[known.first] & self.known[known.second])
        self.tail, self.head = self.values.copy(), self.values.copy()
        for _ in range(3):
            self.tail[second] = (self.values[second] + self.tail[first]) / 2
            self.head[first] = (self.values[first] + self.head[second]) / 2

    def compared(self, first: Indices, second: Indices) -> tuple[Array, Array, Array, Array]:
        """Each pair's change, its covariates, its s², and its squared Mahalanobis distance."""
        change = self.head[second] - self.tail[first]
        usual = np.clip((self.head[second] + self.tail[first]) / 2, -3, 3)
        gap = np.log(np.clip((self.time[second] - self.time[first]) / DAY, 0.02, 10))
        covariates = np.column_stack([usual, gap])
        scale = np.exp(covariates @ self.slopes)
        square = ((change @ np.linalg.inv(self.covariance)) * change).sum(axis=1) / scale
        return change, covariates, scale, square

    def ratio(self, first: Indices, second: Indices) -> Array:
        """The likelihood of the second's measures if it is the first, over that if it is new."""
        if not self.count:
            return np.ones(len(first))
        _, _, scale, square = self.compared(first, second)
        volume = np.sqrt(np.linalg.det(self.covariance) * scale**self.count)
        ratio = student(square, self.count) / volume / self.crowding[second]
        return np.where(self.known[first] & self.known[second], ratio, 1.0)

    def learn(self, links: Links) -> None:
        """Two steps of EM for Student's t, with each link weighted by its probability."""
        links = links.select(self.known[links.first] & self.known[links.second])
        first, second, weight = links.select(links.probability > 0.01)
        for _ in range(2 if self.count else 0):
            change, covariates, scale, square = self.compared(first, second)
            trust = (_TAIL + self.count) / (_TAIL + square)
            scatter = (change.T * (weight * trust / scale)) @ change
            self.covariance = (scatter + PRIOR_LINKS * self.usual) / (weight.sum() + PRIOR_LINKS)
            centred = covariates - weight @ covariates / (weight.sum() + 1e-9)
            excess = weight * (trust * square / self.count - 1)
            information = (centred.T * weight) @ centred + PRIOR_LINKS * np.eye(self.count + 1)
            step = np.linalg.solve(information, centred.T @ excess - PRIOR_LINKS * self.slopes)
            self.slopes = self.slopes + np.clip(2 * step, -0.3, 0.3)


def rotation(before: Complex, after: Complex, blur: Array, elapsed: Array) -> tuple[Array, Array]:
    """The anticlockwise turn between two outlines, and its spread. NaN where they do not show it.

    With their harmonics a_k and b_k, the misfit of a turn φ is S(φ) = Σ |b_k − a_k·exp(ikφ)|². For
    noise of unknown size, the likelihood is a power of S. The prior is Cauchy's about no turn.
    ``blur`` is the size of a pixel over the floe's radius, which bounds S from below.
    """
    turns, count = np.full((2, len(before)), np.nan), before.shape[1]
    phases = np.exp(1j * np.arange(1, count + 1)[:, None] * _ANGLES)
    for at in _blocks(len(before)):
        a, b = before[at], after[at]
        level = (abs(a) ** 2 + abs(b) ** 2).sum(axis=1) + count * (0.05 * blur[at] + 5e-4) ** 2
        misfit = level[:, None] - 2 * ((a * b.conj()) @ phases).real
        weight = (misfit / misfit.min(axis=1, keepdims=True)) ** (-count / 2)
        weight *= _turn_prior(_ANGLES, elapsed[at])
        best = _ANGLES[weight.argmax(axis=1)]
        off = (_ANGLES - best[:, None] + np.pi) % (2 * np.pi) - np.pi
        near = weight * (np.abs(off) < _NEAR)
        total = near.sum(axis=1)
        mean = (near * off).sum(axis=1) / total
        spread = np.sqrt((near * (off - mean[:, None]) ** 2).sum(axis=1) / total)
        turns[:, at] = np.where(total > _MOST * weight.sum(axis=1), [best + mean, spread], np.nan)
    return turns[0], turns[1]
