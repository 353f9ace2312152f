"""Weigh sources by whether their reports, taken together, could be an honest source's.

One possible value proves nothing, but a source's residuals add up to a score vector, and sources
that tell the same lie have scores that point the same way. Each round:

1. The model is fitted with the weights so far. No source counts for more than its limit.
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
from rbl._estimators.source_limits import Standing

RIDGE = 10.0  # reports: a direction with fewer says little of where liars lean

_MOST_ROUNDS = 10
_MOST_GROUPS = 4
_AXES = 3  # the honest sources' own tastes may take the first two
_PROMISING, _CONVINCING = 2.0, 9.0  # gains in log likelihood: worth refining, and accepted
_LEAST_CLARITY = 0.1  # the share of the variance of membership that the odds must explain
_FEW_SOURCES = 10  # among so few, a direction can be found that splits any crowd: gains count half
_SETTLED = 0.02  # of the weight removed
_NEGLIGIBLE = 0.01  # a weight this near to 0 or 1 is rounded
_MOST_FITTED = 10_000  # sources: they fix a mixture's four numbers well enough
_LONE_MARGIN = 1.5  # deviations beyond the largest that chance gives
_FEWEST = 3  # sources: of two that disagree, either may be the honest one
_OVERCUT = 1.25  # soft weights take a little from honest sources too
_GENEROUS = 0.1  # of a report's variance: how much honest sources may differ, however few show it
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


def heaviness(cubes: Floats) -> Floats:
    """Return `Cells.tails`, given the means of `max(z, 0)^3` and `max(-z, 0)^3`."""
    return np.maximum(cubes - _NORMAL_CUBE, 0)


def judge(
    refit: Callable[[Floats], Cells],
    sizes: Floats,
    standing: Standing,
    contamination: float,
    backend: str,
    *,
    rejected: Floats | None = None,
    squares: bool = False,
) -> Verdict:
    """Weigh the sources, which have `sizes` reports, and `rejected` more that were set aside.

    `refit` fits the model with a weight on each source, beside its limit. With `squares`, a cell is
    one report, so that a source's own noise can be seen and allowed for.
    """
    weight, score = np.ones(len(sizes)), _rejection_odds(sizes, rejected)
    if contamination == 0 or len(sizes) + standing.singles < _FEWEST:
        return Verdict(weight, np.minimum(score, _LOWEST_SCORE), "")
    allowed = _Allowance(contamination, sizes, standing)
    if not np.any(sizes > 1):
        return allowed.verdict(score)
    known, alone, searching = score, score, True
    groups: list[_Group] = []
    for _ in range(_MOST_ROUNDS):
        cells = refit(weight)
        tests = _Tests(cells, standing, weight, allowed, backend, squares)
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
        verdict = allowed.verdict(score)
        change, weight = np.abs(verdict.weight - weight).sum(), verdict.weight
        if not found and change <= _SETTLED * (1 - weight).sum():
            break
    return verdict


class _Tests:
    """The tests of one round, on the residuals of one fit."""

    def __init__(
        self,
        cells: Cells,
        standing: Standing,
        weight: Floats,
        allowed: "_Allowance",
        backend: str,
        squares: bool,
    ) -> None:
        sizes = _by_source(cells, cells.counts)
        self._cells, self._sizes, self._limits = cells, sizes, standing.limits
        self._kernels, self._threads = sources.kernels(backend), resources.thread_count()
        self._judged = allowed.sizes > 1
        judged = np.flatnonzero(self._judged)
        self._votes = standing.votes[judged]
        self._peers = float(self._votes.sum())
        self._most = min(allowed.sources / self._peers, _LARGEST_GROUP)
        self._zeros, self._origin = np.zeros(len(sizes)), np.zeros(cells.table.shape[1])
        self._squares = None
        if squares:
            self._squares = _by_source(cells, cells.counts * cells.residuals**2)
        self._damping = self._zeros
        self._levels = self._project(Direction(1, self._origin, self._zeros, self._zeros, False))
        if len(judged) > _MOST_FITTED:  # evenly by level, which no choice of labels can alter
            order = np.argsort(self._levels[judged, 0])
            places = (np.arange(_MOST_FITTED) + 0.5) * (self._peers / _MOST_FITTED)
            picks = np.cumsum(self._votes[order]).searchsorted(places)
            judged = judged[order[picks]]
            self._votes = np.full(_MOST_FITTED, min(self._peers / _MOST_FITTED, 1))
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
        own = Direction(0, self._origin, self._centres, self._zeros - 1, False)
        leanings = self._kernels.project(self._cells, own, self._damping, self._threads)
        length = np.sqrt(np.maximum(leanings[:, :1], _NO_LENGTH))
        leanings = self._allow_for_noise(leanings / length ** np.array([1, 2, 1, 1]))
        freedom = np.clip(np.diff(self._cells.starts), 1, len(self._origin))
        spread = 2 / (9 * freedom)

        def squared(of_level: float, of_score: float) -> Floats:
            level = self._kernels.deviates(self._levels, self._crowd.centre, of_level)
            score = self._kernels.deviates(leanings, 0, of_score)
            # Wilson and Hilferty's normal deviate for a chi-squared variable.
            score = (np.cbrt(score**2 / freedom) - 1 + spread) / np.sqrt(spread)
            return np.asarray(np.maximum(np.abs(level), score) ** 2)

        # Only so many sources show how the honest differ. So either take Student's tails, or
        # else twice the spread seen, and a generous one at least.
        between, peers = (self._crowd.between, self._widest or 0.0), self._peers - 2
        surprise = squared(*(max(4 * each, _GENEROUS) for each in between))
        if peers > 0:
            surprise = np.maximum(surprise, peers * np.log1p(squared(*between) / peers))
        return np.where(self._judged, _beyond_chance(surprise / 2, len(spread)), _LOWEST_SCORE)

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
        leanings, weights = leanings[self._sample], weights[self._sample] * self._votes
        return Mixture(*self._kernels.fit_mixture(leanings, weights, self._most))

    def _is_vague(self, odds: Floats, share: float) -> bool:
        """Whether the odds hardly say who is in the group. Skewed noise makes such groups."""
        chances = expit(odds[self._sample])
        members = chances * self._votes
        return bool(members @ chances < (share + _LEAST_CLARITY * (1 - share)) * members.sum())

    def _split(self, leanings: Floats, others: list[_Group], alone: Floats) -> _Group:
        # A source that stands out alone may belong to this group, but not to its honest crowd.
        opposed = np.where(leanings[:, 0] > 0, _LOWEST_SCORE, alone)
        mixture = self._mixture(leanings, _believed([opposed, *(group.odds for group in others)]))
        odds = np.full(len(leanings), _LOWEST_SCORE)
        if mixture.gain >= _PROMISING:
            odds = np.where(self._judged, self._kernels.log_odds(leanings, mixture), odds)
        gain = mixture.gain * self._peers / (self._peers + _FEW_SOURCES)
        if gain > _CONVINCING and self._is_vague(odds, mixture.share):
            gain = _CONVINCING
        return _Group(gain, mixture.between, odds, 0)


def _by_source(cells: Cells, values: Floats) -> Floats:
    sums, filled = np.zeros(len(cells.starts) - 1), np.diff(cells.starts) > 0
    sums[filled] = np.add.reduceat(values, cells.starts[:-1][filled])
    return sums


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


class _Allowance:
    """How many of the sources, or of their reports, may be false, with room for chance."""

    def __init__(self, contamination: float, sizes: Floats, standing: Standing) -> None:
        count, self._votes = standing.electorate, standing.votes
        share = min(_OVERCUT * contamination + 2 * math.sqrt(contamination / count), 0.5)
        self.sources, self._reports = share * count, share * (sizes.sum() + standing.singles)
        self._contamination, self.sizes = contamination, sizes
        self._headcount = len(sizes) + standing.singles

    def verdict(self, score: Floats) -> Verdict:
        """Turn log odds into weights. Suspects that are too many and send too much are let off."""
        score, problem, sizes = np.maximum(score, _LOWEST_SCORE), "", self.sizes
        doubt = expit(score)
        if doubt @ self._votes > self.sources and doubt @ sizes > self._reports:
            order = np.argsort(-score, kind="stable")
            fits = np.cumsum((doubt * self._votes)[order]) <= self.sources
            fits |= np.cumsum((doubt * sizes)[order]) <= self._reports
            if np.any(score[order[~fits]] > 0):
                problem = (
                    f"{np.sum(score > 0):,} of {len(sizes):,} sources are unlike the rest, more "
                    f"than contamination={self._contamination:g} allows, so only the most suspect "
                    "were set aside: raise it, unless the sources are of several honest kinds"
                )
            doubt[order[~fits]] = 0
        elif (outcasts := np.sum((score > 0) & (self._votes < 1))) > self._headcount / 2:
            problem = (
                f"{outcasts:,} of {len(sizes):,} sources were set aside as one sender's many "
                "labels, as together they sent few of the reports. If the large sources are the "
                "false ones instead, the estimates are theirs"
            )
        doubt[doubt < _NEGLIGIBLE], doubt[doubt > 1 - _NEGLIGIBLE] = 0, 1
        return Verdict(1 - doubt, score, problem)
