"""Data association: which detection follows which, and how surely.

Detections start as pieces of track. A link joins the end of one piece, a, to the start of a later
one, b. Against leaving both open, it has the odds

    w = κ(gap) · t(x_b − x̂_a; spread) / ρ_b · t(f_b − f_a; s²Σ) / p(f_b).

x̂_a and its spread come from the Gaussian process of the drift, given the links made so far. ρ_b is
the density of starts near b, f holds the measures of size and shape, p is their density among all
detections, and t is Student's. κ, Σ and s are fitted by expectation–maximisation. Each end and each
start has at most one link, and belief propagation gives the marginal probabilities under that rule
(Williams and Lau 2014, IEEE Trans. Aerosp. Electron. Syst. 50, 2942).

Links are made in rounds, the likeliest first, and each round refines the flow for the next. So no
link is ever judged by a flow that was fitted to it.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from filters.drift.covariance import DAY, USUAL_SCALES
from filters.drift.fitting import FittedFlow
from filters.drift.likeness import PRIOR_LINKS, Likeness, Links, student
from floe_env.physics.trajectory import Sightings
from floe_env.runtime.arrays import Array, Indices, Mask

# In each round: how many later images are searched, and the probability that a link needs. Short
# gaps come first, or a link would skip a detection of its floe that was outlined badly.
_ROUNDS = ((2, 0.99), (3, 0.95), (3, 0.7), (5, 0.9), (5, 0.7), (16, 0.9), (16, 0.7), (16, 0.0))
# So many predictions take a second or two. Where ends are few, they reach more images.
_CHEAP_SEARCH = 10_000
# Times this close, in seconds, belong to one image.
_SAME_IMAGE = 30.0
# An image of another region is passed over: one that is further than this many m, and m/s.
_LEEWAY, _FASTEST = 20e3, 1.2
# An end's candidates in one image: at most so many, within so many spreads.
_MOST_CANDIDATES, _REACH = 24, 7.0
# The square of the scale of Student's t, as a share of a prediction's variance.
_CORE = 0.6
# The flow's scales are fitted, refitted, and its predictions renewed, as the links grow so.
_LINKS_FOR_SCALES, _REFIT_GROWTH, _RENEW_GROWTH = 30, 1.25, 1.02
_EM_STEPS, _NEGLIGIBLE, _CERTAIN = 5, 1e-5, 1e10
_GAPS = 32
# The neighbours that give a density, and the square metres of a start that has none.
_CROWD, _LONELY_AREA = 8, 3e10
# An image with less than this share linked goes to ``common_motion``.
_STALLED = 0.15
_VOTERS, _CHOICES, _MOST_BALLOTS = 24, 48, 60


@dataclass(frozen=True, eq=False)
class Association:
    """The track of each detection, the links that were made, and the likeliest that were not."""

    track: Indices
    links: Links
    doubtful: Links


class _Candidates(NamedTuple):
    """Possible links, with the likelihood ratio of each one's position."""

    first: Indices
    second: Indices
    ratio: Array


def associate(
    rows: Sightings,
    likeness: Likeness,
    max_gap: float,
    min_probability: float,
    show: Callable[[float], object],
) -> Association:
    """Join the pieces that ``rows.floe`` numbers.

    The rows are in order of time, each has a position, and no piece has two at one time.
    """
    given = steps_of(rows.floe)
    search = _Search(rows, given, max_gap)
    made, scales = given.select(given.first < 0), USUAL_SCALES
    fitted_to, searched_with, reach = 0, 0, 0
    for done, (images, needed) in enumerate(_ROUNDS):
        known = given.plus(made)
        count = len(known.first)
        if images > reach or count > _RENEW_GROWTH * searched_with:
            tracked = replace(rows, floe=_tracks(len(rows), known))
            refit = count >= max(_LINKS_FOR_SCALES, _REFIT_GROWTH * fitted_to)
            flow = FittedFlow.of(tracked, None if refit else scales)
            candidates = search.candidates(flow, tracked.floe, known, images, vote=done > 0)
            scales, fitted_to = flow.scales, count if refit else fitted_to
            searched_with, reach = count, images
        found = _weighed(candidates, search, likeness, made, known)
        sure = found.probability > max(needed, min_probability)
        made, found = made.plus(found.select(sure)), found.select(~sure)
        show((done + 1) / len(_ROUNDS))
    doubtful = found.select(_are_open(found, made) & (found.probability > 0.2))
    return Association(_tracks(len(rows), given.plus(made)), made, doubtful)


def _are_open(pairs: Links | _Candidates, made: Links) -> Mask:
    return ~np.isin(pairs.first, made.first) & ~np.isin(pairs.second, made.second)


def steps_of(track: Indices) -> Links:
    """The certain links from each detection to the next of its track. They are in order of time."""
    order = np.argsort(track, kind="stable")
    inner = np.flatnonzero(np.diff(track[order]) == 0)
    return Links(order[inner], order[inner + 1], np.ones(len(inner)))


def _tracks(count: int, links: Links) -> Indices:
    """Each detection's track, numbered in order of first appearance."""
    graph = coo_array((links.probability, (links.first, links.second)), (count, count))
    return connected_components(graph, directed=False)[1].astype(np.intp)


class _Search:
    """The images, the pieces that were given, and what is known of gaps before any shape."""

    def __init__(self, rows: Sightings, given: Links, max_gap: float) -> None:
        self.rows, self.max_gap = rows, max_gap
        self.image = np.cumsum(np.diff(rows.time, prepend=rows.time[0]) > _SAME_IMAGE)
        self.image_time = np.bincount(self.image, rows.time) / np.bincount(self.image)
        self.ends, self.starts = self._open(given)
        self.density = np.zeros(len(rows))
        for group in self._by_image(self.starts):
            self.density[group] = _density(rows.position[group])
        # Of the last search: how many images each class of gap offered, and to how many ends.
        self.opportunities, self.searched_ends = np.zeros(_GAPS, np.intp), 0

    def _open(self, known: Links) -> tuple[Indices, Indices]:
        every = np.arange(len(self.rows))
        return np.setdiff1d(every, known.first), np.setdiff1d(every, known.second)

    def _by_image(self, rows: Indices) -> list[Indices]:
        return np.split(rows, np.flatnonzero(np.diff(self.image[rows])) + 1)

    def gap_class(self, first: Indices, second: Indices) -> Indices:
        """Gaps of about the same length share a prior: under 3 h, under 12 h, then each day."""
        gap = self.image_time[self.image[second]] - self.image_time[self.image[first]]
        days = np.minimum(np.rint(gap / DAY), _GAPS - 2).astype(np.intp)
        return np.where(days > 0, 1 + days, gap > DAY / 8)

    def _later_images(self, groups: list[Indices], most: int) -> tuple[Indices, Indices]:
        """Each end with each of the next ``most`` groups of starts that it could reach."""
        position, ends = self.rows.position, self.ends
        time = self.image_time[self.image[[group[0] for group in groups]]]
        low, high = (np.array([f(position[g], axis=0) for g in groups]) for f in (np.min, np.max))
        own, taken = self.image_time[self.image[ends]], np.zeros(len(ends), np.intp)
        later, pairs = np.searchsorted(time, own, "right"), [(ends[:0], ends[:0])]
        last = np.searchsorted(time, own + self.max_gap, "right")
        while len(at := np.flatnonzero((later < last) & (taken < most))):
            here, group = position[ends[at]], later[at]
            outside = np.linalg.norm(here - np.clip(here, low[group], high[group]), axis=1)
            near = at[outside < _LEEWAY + _FASTEST * (time[group] - own[at])]
            pairs.append((ends[near], later[near]))
            taken[near] += 1
            later[at] += 1
        first, later = map(np.concatenate, zip(*pairs, strict=True))
        return first, later

    def candidates(
        self, flow: FittedFlow, track: Indices, known: Links, images: int, vote: bool
    ) -> _Candidates:
        """The open starts near where each open end is predicted, in the next ``images``."""
        rows, (ends, starts) = self.rows, self._open(known)
        most = images if images < _ROUNDS[-1][0] else max(images, _CHEAP_SEARCH // len(self.ends))
        groups = self._by_image(self.starts)
        leaders = np.array([group[0] for group in groups])
        first, later = self._later_images(groups, most)
        self.opportunities = np.bincount(self.gap_class(first, leaders[later]), minlength=_GAPS)
        self.searched_ends = len(np.unique(first))
        first, later = (each[np.isin(first, ends)] for each in (first, later))
        order = np.argsort(later, kind="stable")
        first, later = first[order], later[order]

        found = [_Candidates(first[:0], first[:0], np.zeros(0))]
        if not len(first):
            return found[0]
        place, spread = flow.predict(track[first], self.image_time[self.image[leaders[later]]])
        # The flow learns nothing of an image that has hardly any links, as where floes look alike.
        counts = np.bincount(self.image)
        linked = np.bincount(self.image[known.second], minlength=len(counts))
        stalled = linked < _STALLED * np.minimum(counts, np.roll(counts, 1)) * vote
        is_open = np.isin(np.arange(len(rows)), starts)
        for at in np.split(np.arange(len(first)), np.flatnonzero(np.diff(later)) + 1):
            group = groups[later[at[0]]]
            if not len(group := group[is_open[group]]):
                continue
            if stalled[self.image[group[0]]]:
                last = at[self.image[first[at]] == self.image[group[0]] - 1]
                moved, error = common_motion(
                    rows.position[first[last]], rows.position[group], place[last]
                )
                agreed = error < spread[last]
                place[last[agreed]], spread[last[agreed]] = moved[agreed], error[agreed]
            nearest = np.arange(min(_MOST_CANDIDATES, len(group))) + 1
            miss, which = KDTree(rows.position[group]).query(place[at], nearest)
            near, rank = np.nonzero(miss < _REACH * spread[at, None])
            second, scale = group[which[near, rank]], _CORE * spread[at[near]] ** 2
            likelihood = student(miss[near, rank] ** 2 / scale, 2) / scale
            found.append(_Candidates(first[at[near]], second, likelihood / self.density[second]))
        return _Candidates(*map(np.concatenate, zip(*found, strict=True)))

    def prior_odds(self, links: Links) -> Array:
        """κ for each class of gap, if ``links`` are the links with their probabilities.

        It is the chance that an end is next seen in one such image, over the chances that it is
        never seen again and that a start is a new floe.
        """
        counts = np.bincount(self.gap_class(*links[:2]), links.probability, minlength=_GAPS)
        usual = 0.3 * 0.6 ** np.maximum(np.arange(_GAPS) - 2, 0)
        chance = (counts + PRIOR_LINKS * usual) / (self.opportunities + PRIOR_LINKS)
        lost = 1 - (counts.sum() + PRIOR_LINKS / 2) / (self.searched_ends + PRIOR_LINKS)
        return chance / max(lost, 0.02) ** 2


def common_motion(ends: Array, starts: Array, place: Array) -> tuple[Array, Array]:
    """Where the ends go, and the spread of that, by the shift on which each one's neighbours agree.

    As in particle image velocimetry, a shift u scores Σ log(½ + ½·Σ N(x_b − x_a − u; σ²)/ρ) over
    the neighbours a and the starts b. The spread is infinite where no shift stands out from chance.
    ``place`` says where to search.
    """
    moved, error = place.copy(), np.full(len(ends), np.inf)
    if min(len(ends), len(starts)) < _VOTERS / 2:
        return moved, error
    choices = KDTree(starts).query(place, min(_CHOICES, len(starts)))[1]
    shifts, density = (starts[choices] - ends[:, None]) @ [1, 1j], _density(starts)[choices[:, 0]]
    tree, waiting = KDTree(ends), np.ones(len(ends), bool)
    for _ in range(_MOST_BALLOTS):
        if not waiting.any():
            break
        voters = tree.query(ends[waiting.argmax()], min(_VOTERS, len(ends)))[1]
        tried = shifts[voters[:3]].ravel()
        squares = np.abs(shifts[voters] - tried[:, None, None]) ** 2 * density[voters].mean()
        # σ is a share of the distance between floes.
        for share in (0.08, 0.2):
            support = np.exp(-squares / (2 * share**2)).sum(axis=2) / (2 * np.pi * share**2)
            score = np.log((1 + support) / 2).sum(axis=1)
            sigma, best = share / np.sqrt(density[voters].mean()), score.argmax()
            rival = score[np.abs(tried - tried[best]) > 4 * sigma].max(initial=0.0)
            if score[best] > max(np.log(len(tried)), rival + 3):
                nearer = voters[: _VOTERS // 2]
                moved[nearer] = ends[nearer] + [tried[best].real, tried[best].imag]
                error[nearer] = 1.5 * sigma
                break
        waiting[voters[: _VOTERS // 2]] = False
    return moved, error


def _density(points: Array) -> Array:
    """Points to a square metre near each, by the distance to its ``_CROWD``-th neighbour."""
    if (crowd := min(_CROWD, len(points) - 1)) < 2:
        return np.full(len(points), 1 / _LONELY_AREA)
    reach = KDTree(points).query(points, [crowd + 1])[0][:, 0]
    return crowd / (np.pi * np.maximum(reach, 100.0) ** 2)


def _weighed(
    candidates: _Candidates, search: _Search, likeness: Likeness, made: Links, known: Links
) -> Links:
    """The open candidates with their probabilities, once the priors and the shapes' scales fit."""
    first, second, ratio = _Candidates._make(a[_are_open(candidates, made)] for a in candidates)
    found = Links(first[:0], second[:0], ratio[:0])
    for step in range(_EM_STEPS):
        likeness.learn(known, found)
        prior = search.prior_odds(made.plus(found)) if step or len(made.first) else np.ones(_GAPS)
        odds = prior[search.gap_class(first, second)] * ratio * likeness.ratio(first, second)
        kept = odds > _NEGLIGIBLE
        first, second, ratio, odds = first[kept], second[kept], ratio[kept], odds[kept]
        odds = np.minimum(odds * likeness.phase_ratio(first, second), _CERTAIN)
        found = Links(first, second, marginals(first, second, odds))
    return found


def marginals(first: Indices, second: Indices, odds: Array) -> Array:
    """Each link's probability. A set of links that share no end has the product of their odds."""
    if not len(odds):
        return odds
    (ends, first), (starts, second) = (np.unique(a, return_inverse=True) for a in (first, second))
    free = np.ones(len(odds))
    for _ in range(200):
        claim = odds * free
        offer = odds / (1 + np.maximum(np.bincount(first, claim)[first] - claim, 0))
        before, free = free, 1 / (1 + np.maximum(np.bincount(second, offer)[second] - offer, 0))
        if np.abs(free / before - 1).max() < 1e-2:
            break
    claim = odds * free
    probability = claim / (1 + np.bincount(first, claim)[first])
    # Until it has converged, two ends may both claim most of one start.
    probability /= np.maximum(np.bincount(second, probability), 1 + 1e-9)[second]

    # Belief propagation is overconfident on short loops, so each link is weighed against its swaps.
    best = np.flatnonzero(probability > 0.5)
    of_end, of_start = np.full(len(ends), -1), np.full(len(starts), -1)
    of_end[first[best]] = of_start[second[best]] = best
    own, other = of_end[first], of_start[second]
    cross = np.flatnonzero((own >= 0) & (other >= 0) & (own != other))
    if len(cross):
        own, other = own[cross], other[cross]
        back = coo_array((odds, (first, second))).tocsr()[first[other], second[own]]
        swaps = odds[cross] * back / (odds[own] * odds[other])
        probability = np.minimum(probability, 1 / (1 + np.bincount(own, swaps, len(odds))))
    return probability
