"""Weigh sources by whether their reports, taken together, could be an honest source's.

One possible value proves nothing, but a source's residuals add up to a score vector, and sources
that tell the same lie have scores that point the same way. Each round:

1. The model is fitted with the weights so far. No source counts for more than `size_limits` allows.
2. The sources' levels are measured, so that no later test holds a common level against anyone.
3. Each known group's direction becomes its members' mean residual. Along it, the sources are split
   into an honest crowd with a spread of its own and a shifted group, which gives each its odds.
4. A new group is sought along the level and the top eigenvectors of the scores.
5. Once there is none, each source is tested alone, for a lie that nobody shares.

A source is never tested on a direction that its own reports helped to choose, and every call starts
from nothing, so no verdict outlives its evidence.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import expit, rel_entr

from rbl._backend import sources
from rbl._backend.sources import Cells, Direction, Mixture
from rbl._base import resources
from rbl._base.arrays import Floats

RIDGE = 10.0  # reports: a direction with fewer says little of where liars lean

_MOST_ROUNDS = 10
_MOST_GROUPS = 4
_AXES = 3  # the honest sources' own tastes may take the first two
_PROMISING, _CONVINCING = 2.0, 9.0  # gains in log likelihood: worth refining, and accepted
_FEW_SOURCES = 10  # among so few, a direction can be found that splits any crowd: gains count half
_SETTLED = 0.02  # of the weight removed
_NEGLIGIBLE = 0.01  # a weight this near to 0 or 1 is rounded
_MOST_FITTED = 10_000  # sources: they fix a mixture's four numbers well enough
_LONE_MARGIN = 1.5  # deviations beyond the largest that chance gives
_LEVERAGE = 3.0  # the largest sources may hold this many times their share of the weight
_LEAST_REJECTED = 0.02  # the share of its reports that any source may have had set aside
_USUAL_NOISE = 4.0  # reports of the usual variance that each source is credited with
_LARGEST_GROUP = 0.45  # of the sources: the honest must be a clear majority
_LOWEST_SCORE = -99.0
_NO_LENGTH = 1e-30  # a squared score that is safe to divide by
_NORMAL_CUBE = math.sqrt(2 / math.pi)  # the mean of max(z, 0)^3


class Verdict(NamedTuple):
    weight: Floats
    score: Floats
    problem: str  # empty unless the sources contradict `contamination`


class _Group(NamedTuple):
    gain: float
    between: float
    odds: Floats  # logarithms
    level: int  # 1 or -1 if its members only report high or low, else 0


def size_limits(sizes: Floats, contamination: float) -> Floats:
    """Return factors that cut the largest sources down to a common size.

    It is the largest at which no share `contamination` of the sources holds more than three times
    that share of the reports, nor nearly half of them.
    """
    ordered = np.sort(sizes[sizes > 0])[::-1]
    share = min(_LEVERAGE * contamination, (contamination + 0.5) / 2)
    top = contamination * len(ordered)
    if top == 0:
        return np.ones(len(sizes))
    # With the limit at each size in turn: the weight of all sources, and of the `top` largest.
    ranks = np.arange(len(ordered) + 1)
    after = np.append(np.cumsum(ordered[::-1])[::-1], 0)
    everyone = ranks[:-1] * ordered + after[:-1]
    cut = np.minimum(ranks[:-1], top)
    largest = cut * ordered + np.interp(cut, ranks, after) - np.interp(top, ranks, after)
    room = share * everyone - largest
    first = int(np.argmax(room >= 0))
    limit = np.interp(0, room[[first - 1, first]], ordered[[first - 1, first]]) if first else np.inf
    return np.minimum(1, limit / np.where(sizes > 0, sizes, 1))


def heaviness(cubes: Floats) -> Floats:
    """Return `Cells.tails`, given the means of `max(z, 0)^3` and `max(-z, 0)^3`."""
    return np.maximum(cubes - _NORMAL_CUBE, 0)


def judge(
    refit: Callable[[Floats], Cells],
    sizes: Floats,
    contamination: float,
    backend: str,
    *,
    rejected: Floats | None = None,
    squares: bool = False,
) -> Verdict:
    """Weigh the sources, which have `sizes` reports, and `rejected` more that were set aside.

    `refit` fits the model with a factor on each source's reports. With `squares`, a cell is one
    report, so that a source's own noise can be seen and allowed for.
    """
    weight, score = np.ones(len(sizes)), _rejection_odds(sizes, rejected)
    if contamination == 0:
        return Verdict(weight, np.minimum(score, _LOWEST_SCORE), "")
    if np.count_nonzero(sizes > 1) < 3:
        return _within_allowance(score, sizes, contamination)
    limits = size_limits(sizes, contamination)
    known, alone, searching = score, score, True
    groups: list[_Group] = []
    for _ in range(_MOST_ROUNDS):
        cells = refit(weight * limits)
        tests = _Tests(cells, sizes, limits, weight, contamination, backend, squares)
        for place in reversed(range(len(groups))):
            group = groups.pop(place)
            group = tests.refine(group, groups, alone)
            if group.gain > _CONVINCING:
                groups.insert(place, group)
            else:
                searching = False
        found = tests.search(groups, alone) if searching else None
        if found:
            groups.append(found)
            searching = len(groups) < _MOST_GROUPS
        else:
            alone = np.maximum(known, tests.lone_odds(groups, alone))
        score = _either([alone, *(group.odds for group in groups)])
        verdict = _within_allowance(score, sizes, contamination)
        change, weight = np.abs(verdict.weight - weight).sum(), verdict.weight
        if not found and change <= _SETTLED * (1 - weight).sum():
            break
    return verdict


class _Tests:
    """The tests of one round, on the residuals of one fit."""

    def __init__(
        self,
        cells: Cells,
        sizes: Floats,
        limits: Floats,
        weight: Floats,
        contamination: float,
        backend: str,
        squares: bool,
    ) -> None:
        self._cells, self._sizes, self._limits, self._weight = cells, sizes, limits, weight
        self._kernels, self._threads = sources.kernels(backend), resources.thread_count()
        self._judged = sizes > 1
        judged = np.flatnonzero(self._judged)
        self._peers = len(judged)
        allowed = _allowance(contamination, len(sizes)) * len(sizes)
        self._most = min(allowed / len(judged), _LARGEST_GROUP)
        self._zeros, self._origin = np.zeros(len(sizes)), np.zeros(cells.table.shape[1])
        self._squares = None
        if squares:
            self._squares = np.add.reduceat(cells.counts * cells.residuals**2, cells.starts[:-1])
        self._damping = self._zeros
        self._levels = self._project(Direction(1, self._origin, self._zeros, self._zeros, False))
        if len(judged) > _MOST_FITTED:  # evenly by level, which no choice of labels can alter
            order = np.argsort(self._levels[judged, 0])
            places = (np.arange(_MOST_FITTED) + 0.5) * (len(order) / _MOST_FITTED)
            judged = judged[order[places.astype(int)]]
        self._sample = judged
        crowd = min(
            (self._mixture(_facing(self._levels, side), weight) for side in (1, -1)),
            key=lambda mixture: mixture.between,
        )
        self._crowd = crowd
        self._damping = crowd.between / (1 + crowd.between * sizes)
        self._centres = self._damping * self._levels[:, 0]
        self._widest: float | None = None

    def refine(self, group: _Group, others: list[_Group], alone: Floats) -> _Group:
        """Test along the group's mean residual, or along the level if that serves better."""
        members = expit(group.odds) * self._limits
        members[members < _NEGLIGIBLE * self._limits] = 0
        total = self._kernels.score_sum(self._cells, self._zeros, members, self._threads)
        length = float(np.linalg.norm(total)) or 1.0
        direction = Direction(0, total / length, self._zeros, members / length, False)
        best = self._split(self._project(direction), others, alone)
        if group.level:
            level = self._split(_facing(self._levels, group.level), others, alone)
            best = max(best, level, key=_gain)._replace(level=group.level)
        return best

    def search(self, groups: list[_Group], alone: Floats) -> _Group | None:
        """Return the clearest group that is not among `groups`, if any is convincing."""
        seeds = [
            self._split(_facing(self._levels, side), groups, alone)._replace(level=side)
            for side in (1, -1)
        ]
        seeds += self._along_axes(groups, alone)
        best = max(seeds, key=_gain)
        if best.gain < _PROMISING:
            return None
        best = self.refine(best, groups, alone)
        return best if best.gain > _CONVINCING else None

    def lone_odds(self, groups: list[_Group], alone: Floats) -> Floats:
        """Return each source's log odds from its level, and from the length of its score."""
        if self._widest is None:
            self._along_axes(groups, alone)
        level = self._kernels.deviates(self._levels, self._crowd.centre, self._crowd.between)
        own = Direction(0, self._origin, self._centres, self._zeros - 1, False)
        leanings = self._kernels.project(self._cells, own, self._damping, self._threads)
        length = np.sqrt(np.maximum(leanings[:, :1], _NO_LENGTH))
        leanings = self._allow_for_noise(leanings / length ** np.array([1, 2, 1, 1]))
        squared = self._kernels.deviates(leanings, 0, self._widest or 0.0) ** 2
        # Wilson and Hilferty's normal deviate for a chi-squared variable.
        freedom = np.clip(np.diff(self._cells.starts), 1, len(self._origin))
        spread = 2 / (9 * freedom)
        overall = (np.cbrt(squared / freedom) - 1 + spread) / np.sqrt(spread)
        # Student's tails, since the spread of the honest is known only from so many of them.
        peers = max(self._peers - 2, 1)
        surprise = peers / 2 * np.log1p(np.maximum(np.abs(level), overall) ** 2 / peers)
        odds = _beyond_chance(surprise, len(level))
        return np.where(self._judged, odds, _LOWEST_SCORE)

    def _along_axes(self, groups: list[_Group], alone: Floats) -> list[_Group]:
        weights = _believed([alone, *(g.odds for g in groups)]) * self._limits**2 * self._judged
        count = min(_AXES, len(self._origin))
        values, axes = self._kernels.score_axes(
            self._cells, self._centres, weights, count, self._threads
        )
        seeds = []
        self._widest = 0.0
        for value, axis in zip(values, axes, strict=True):
            if value > _NEGLIGIBLE * values[0]:
                leanings = self._project(Direction(0, axis, self._centres, weights / value, True))
                pair = [self._split(_facing(leanings, side), groups, alone) for side in (1, -1)]
                self._widest = max(self._widest, min(group.between for group in pair))
                seeds += pair
        return seeds

    def _project(self, direction: Direction) -> Floats:
        leanings = self._kernels.project(self._cells, direction, self._damping, self._threads)
        return self._allow_for_noise(leanings)

    def _allow_for_noise(self, leanings: Floats) -> Floats:
        """Discount the sources that scatter more than others around their own leaning."""
        if self._squares is not None:
            explained = leanings[:, 0] ** 2 / np.maximum(leanings[:, 1], np.finfo(float).tiny)
            left = self._squares - explained
            noise = np.maximum((left + _USUAL_NOISE) / (self._sizes - 1 + _USUAL_NOISE), 1)
            leanings[:, :2] /= noise[:, None]
        return leanings

    def _mixture(self, leanings: Floats, weights: Floats) -> Mixture:
        chosen = self._sample
        return Mixture(*self._kernels.fit_mixture(leanings[chosen], weights[chosen], self._most))

    def _split(self, leanings: Floats, others: list[_Group], alone: Floats) -> _Group:
        # A source that stands out alone may belong to this group, but not to its honest crowd.
        opposed = np.where(leanings[:, 0] > 0, _LOWEST_SCORE, alone)
        mixture = self._mixture(leanings, _believed([opposed, *(group.odds for group in others)]))
        odds = np.full(len(leanings), _LOWEST_SCORE)
        if mixture.gain >= _PROMISING:
            odds = np.where(self._judged, self._kernels.log_odds(leanings, mixture), odds)
        gain = mixture.gain * self._peers / (self._peers + _FEW_SOURCES)
        return _Group(gain, mixture.between, odds, 0)


def _gain(group: _Group) -> float:
    return group.gain


def _facing(leanings: Floats, side: int) -> Floats:
    if side > 0:
        return leanings
    return np.ascontiguousarray(leanings[:, [0, 1, 3, 2]] * [-1, 1, 1, 1])


def _either(odds: list[Floats]) -> Floats:
    return np.asarray(np.max(odds, axis=0))


def _believed(odds: list[Floats]) -> Floats:
    return np.asarray(expit(-_either(odds)))


def _beyond_chance(surprise: Floats, count: int) -> Floats:
    """Turn minus the log of a tail probability into log odds, for one source among `count`."""
    return surprise - (math.sqrt(2 * math.log(count + 1)) + _LONE_MARGIN) ** 2 / 2


def _rejection_odds(sizes: Floats, rejected: Floats | None) -> Floats:
    """Return the log odds against sources that had far more reports set aside than the rest."""
    if rejected is None or not rejected.any():
        return np.full(len(sizes), _LOWEST_SCORE)
    sent = sizes + rejected
    shares = rejected / np.maximum(sent, np.finfo(float).tiny)
    usual = np.clip(shares[sent > 0].mean(), _LEAST_REJECTED, 1 - _LEAST_REJECTED)
    shares = np.maximum(shares, usual)
    surprise = sent * (rel_entr(shares, usual) + rel_entr(1 - shares, 1 - usual))
    return _beyond_chance(surprise, len(sizes))


def _allowance(contamination: float, count: int) -> float:
    """Return the share of `count` sources that may be false, with room for chance."""
    return min(1.25 * contamination + 2 * math.sqrt(contamination / count), 0.5)


def _within_allowance(score: Floats, sizes: Floats, contamination: float) -> Verdict:
    """Turn log odds into weights. Suspects that are too many and send too much are let off."""
    score, problem = np.maximum(score, _LOWEST_SCORE), ""
    allowed = _allowance(contamination, max(len(sizes), 1))
    doubt = expit(score)
    if doubt.sum() > allowed * len(sizes) and doubt @ sizes > allowed * sizes.sum():
        order = np.argsort(-score, kind="stable")
        fits = np.cumsum(doubt[order]) <= allowed * len(sizes)
        fits |= np.cumsum((doubt * sizes)[order]) <= allowed * sizes.sum()
        if np.any(score[order[~fits]] > 0):
            problem = (
                f"{np.sum(score > 0):,} of {len(sizes):,} sources are unlike the rest, more than "
                f"contamination={contamination:g} allows, so only the most suspect were set "
                "aside: raise it, unless the sources are of several honest kinds"
            )
        doubt[order[~fits]] = 0
    weight = np.where(doubt < _NEGLIGIBLE, 1, np.where(doubt > 1 - _NEGLIGIBLE, 0, 1 - doubt))
    return Verdict(weight, score, problem)
