"""The (source, arm) pairs, and how much a source's reports have in common.

In standard deviations of one report, a source adds a level to every arm and a taste to each. More
reports from the same sources average neither away. Both variances are found by moments: their sum
from the pairs' squared residuals, and the level's from products of residuals across arms.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from rbl._base.arrays import Floats, Integers
from rbl._evidence.source_ledger import Ledger
from rbl._evidence.source_reweighting import ratio

_STEPS = 3  # of reweighting, since the best weights depend on the answer
_STUDENT = 2.5  # (J + 1.5) / (J - 1) is near the square of Student's 95% point over the normal's
_REPETITIVE = 0.5  # of a report's variance: milder tastes are near enough to normal for the filter
_DOUBT = 2.0  # standard errors that are taken off the share of the variance that repeats


@dataclass(frozen=True)
class Pairs:
    """Source j has the pairs from `starts[j]` to `starts[j + 1]`."""

    n_arms: int
    starts: Integers
    sources: Integers
    arms: Integers
    counts: Floats
    of_pieces: Integers

    @classmethod
    def of(cls, ledger: Ledger, n_arms: int) -> Self:
        opens = np.diff(ledger.sources * n_arms + ledger.arms, prepend=-1) != 0
        sources, places = ledger.sources[opens], np.cumsum(opens) - 1
        starts = np.append(0, np.cumsum(np.bincount(sources, minlength=len(ledger.names))))
        counts = _sums(places, ledger.moments[0], len(sources))
        return cls(n_arms, starts, sources, ledger.arms[opens], counts, places)

    def sums(self, per_piece: Floats) -> Floats:
        return _sums(self.of_pieces, per_piece, len(self.arms))

    def by_source(self, per_pair: Floats) -> Floats:
        return _sums(self.sources, per_pair, len(self.starts) - 1)

    def by_arm(self, per_pair: Floats) -> Floats:
        return _sums(self.arms, per_pair, self.n_arms)


def extra_variances(
    pairs: Pairs, residuals: Floats, factors: Floats, kept: Floats
) -> tuple[Floats, float]:
    """Return what sources add to the variance of each arm's mean alone, and of all together.

    Each pair's reports count with its factor, and each arm has `kept` of them in all.
    """
    weights = factors * pairs.counts
    totals = np.maximum(kept, pairs.by_arm(weights))
    shares = ratio(weights, totals[pairs.arms])
    whole, level = _between(pairs, residuals, factors, shares)
    if whole == 0:
        return np.zeros(pairs.n_arms), 0.0
    overall = pairs.by_source(weights) / totals.sum()
    common, crowding = float(overall @ overall), pairs.by_arm(shares * shares)
    # As far as the arms have the same sources, their levels move all means alike.
    alike = 2 * pairs.by_arm(shares * overall[pairs.sources]) - common
    in_noise = ratio(np.full(pairs.n_arms, whole), totals)
    own = np.maximum(whole * crowding - level * alike - in_noise, 0)
    # Tastes that follow the features do not average out over arms, so they count as shared too.
    return own * _for_few(crowding), whole * common * float(_for_few(np.array(common)))


def repetition(pairs: Pairs, residuals: Floats, scatter: Floats, weights: Floats) -> Floats:
    """Return for each arm the share of a report's variance that its source repeats, if it is large.

    `scatter` is each pair's variance around its own mean. It is 0, and the share is 1, where
    sources only ever repeat their first answer. Every pair of two reports or more counts alike.
    """
    n, weights = pairs.counts, weights * (pairs.counts >= 2)
    total = scatter + residuals * residuals
    between = total - scatter * n / np.maximum(n - 1, 1)
    sums = np.array([pairs.by_arm(weights * each) for each in (between, total, 1)])
    between, total, count = np.column_stack([sums, sums.sum(axis=1)])
    shares = ratio(between, total) - _DOUBT / np.sqrt(np.maximum(count, 1))
    # One arm alone may owe its share to liars, so all together must show it first.
    return np.maximum(shares[:-1], shares[-1]) * float(shares[-1] > _REPETITIVE)


def _between(
    pairs: Pairs, residuals: Floats, factors: Floats, shares: Floats
) -> tuple[float, float]:
    """Return the variance of level plus taste, and of the level."""
    n, others = pairs.counts, np.maximum(1 - shares, 0)
    repeated = np.flatnonzero((n > 1) & (factors > 0))
    m, rest = n[repeated], others[repeated]
    # A pair draws its arm's mean towards itself, which leaves `rest` of its variance.
    excess, expected = m * residuals[repeated] ** 2 - rest, (m - 1) * rest
    whole = 0.0
    for _ in range(_STEPS):
        weights = factors[repeated] * expected / (1 + m * whole) ** 2
        whole = max(float(weights @ excess / (weights @ expected or np.inf)), 0.0)
    pulls = np.sqrt(factors) * others * n / (1 + n * whole)
    products, count = (
        float(np.sum(pairs.by_source(terms) ** 2) - terms @ terms)
        for terms in (pulls * residuals, pulls * np.sqrt(others))
    )
    level = max(products / count, 0.0) if count > 1 else 0.0
    return max(whole, level), level


def _for_few(crowding: Floats) -> Floats:
    """Allow for a variance that only `1 / crowding` sources show."""
    return 1 + _STUDENT * crowding / np.maximum(1 - crowding, 0.25)


def _sums(groups: Integers, values: Floats, count: int) -> Floats:
    return np.bincount(groups, values, count).astype(float, copy=False)
