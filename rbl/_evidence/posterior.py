"""What the readings say of every arm's mean, when the features are only a hint.

An arm's mean is `row @ theta + level + deviation`, and the deviations are normal with standard
deviation tau. Part of the prior is on an exactly linear model, with neither level nor deviations, and
the rest on a geometric grid of taus. So the posterior is a mixture of normals, one for each tau, each
with a covariance that is diagonal plus the rank of the features. Tau is never estimated: a design
with no more arms than dimensions shows no lack of fit, whatever the truth.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy.special import ndtr, ndtri

from rbl._backend.arms import kernels
from rbl._base.arrays import Flags, Floats, Integers
from rbl._evidence.features import Features
from rbl._evidence.sample import Readings
from rbl._evidence.span import whiten, within_span

_GRID = np.array([0, *3.0 ** -np.arange(5)])  # as shares of the largest tau
_LOG_PRIOR = np.log([1, 0.04, 0.22, 0.4, 0.2, 0.14])  # at even odds against the linear model
# No model is exact, and the more reports there are, the more deviations they can tell from none.
_EVEN_ODDS_REPORTS, _LEAST_ODDS, _MOST_ODDS = 200, 0.25, 3.0
_NEGLIGIBLE = 1e-6  # the chance of a tau
_MISFIT = 0.02  # the chance of the linear model, below which it is called contradicted
_HOPELESS = 5.0  # standard errors behind: one draw in three million
_RESOLUTION = 1e-13  # the least error of a mean, as a share of the largest
_BISECTIONS = 60
_CAUTION = 0.5


@dataclass(frozen=True)
class Span:
    """The `shared` arms with reports, and all arms' rows in coordinates that those determine."""

    seen: Integers
    rows: Floats  # the last column is the level's
    known: Flags

    @classmethod
    def of(cls, features: Features, reported: Flags, backend: str) -> Self:
        seen = (reported & ~features.alone).nonzero()[0]
        shared = features.shared
        basis = whiten(shared[seen], backend)
        if basis.shape[1] == shared.shape[1]:
            return cls(seen, features.with_level, reported | ~features.alone)
        known = np.where(features.alone, reported, within_span(shared, shared[seen], basis))
        return cls(seen, np.column_stack([shared @ basis, ~features.alone]), known)

    @cached_property
    def design(self) -> Floats:
        return np.ascontiguousarray(self.rows[self.seen, :-1])


@dataclass(frozen=True)
class Posterior:
    """Component g has the weight `chances[g]`. Other arrays have one row for each."""

    span: Span
    chances: Floats
    means: Floats  # per arm
    borrowed: Floats  # per arm: the share of its mean that comes from the linear fit
    own: Floats  # per arm: the standard deviation of what it shares with no other
    roots: Floats  # of the covariance of theta and the level
    misfit: bool
    backend: str

    @classmethod
    def of(
        cls, span: Span, alone: Flags, readings: Readings, largest_tau: float, backend: str
    ) -> Self:
        seen, means = span.seen, readings.means
        errors = np.maximum(readings.errors, _RESOLUTION * np.abs(means))
        if len(seen) == 0:
            roots, borrowed = np.zeros((1, 1, 1)), np.zeros((1, len(means)))
            own = np.where(alone, errors, 0)
            return cls(span, np.ones(1), means[None], borrowed, own[None], roots, False, backend)
        size = float(np.abs(means[seen]).max())
        errors[seen] = np.maximum(errors[seen], _RESOLUTION * max(size, largest_tau))
        unit = max(size, largest_tau, float(errors[seen].min()))
        taus = largest_tau * (_GRID if largest_tau else _GRID[:1])
        evidence, coefficients, roots = kernels(backend).regress(
            span.design, means[seen] / unit, errors[seen] / unit, taus / unit,
            (size + largest_tau) / unit,
        )  # fmt: skip
        evidence += _LOG_PRIOR[: len(taus)]
        odds = np.sum((readings.spread / errors[seen]).clip(max=1e3) ** 2) / _EVEN_ODDS_REPORTS
        evidence[0] -= math.log(min(max(odds, _LEAST_ODDS), _MOST_ODDS))
        chances = np.exp(evidence - evidence.max())
        chances /= chances.sum()
        misfit, likely = bool(chances[0] < _MISFIT), chances > _NEGLIGIBLE
        taus = taus[likely, None]
        borrowed = ~alone / (1 + (taus / errors) ** 2)
        fitted = unit * coefficients[likely] @ span.rows.T
        means = borrowed * fitted + (1 - borrowed) * means
        own = np.where(alone, errors, taus * np.sqrt(borrowed))
        chances = chances[likely] / chances[likely].sum()
        return cls(span, chances, means, borrowed, own, unit * roots[likely], misfit, backend)

    @cached_property
    def estimate(self) -> Floats:
        return self.chances @ self.means

    def interval(self, delta: float, shared: Floats | None = None) -> tuple[Floats, Floats]:
        """Return each known arm's central interval. `shared` are errors that move all alike."""
        arms = self.span.known.nonzero()[0]
        variances = [
            np.sum(self._loadings(g, arms) ** 2, axis=1) + self.own[g, arms] ** 2
            for g in range(len(self.chances))
        ]
        errors, means = np.sqrt(variances), self.means[:, arms]
        if shared is not None:
            errors = np.hypot(errors, shared[arms])
        low, high = np.full((2, len(self.span.known)), [[-math.inf], [math.inf]])
        low[arms] = self._lower_quantile(means, errors, delta / 2)
        high[arms] = -self._lower_quantile(-means, errors, delta / 2)
        return low, high

    def chance_to_beat(self, leader: int, arms: Integers, margins: Floats | float) -> Floats:
        """Return the chance that each known arm's mean, plus its margin, is above the leader's."""
        rounding = 10 * _RESOLUTION * np.abs(self.estimate[np.append(arms, leader)]).max()
        chance = np.zeros(len(arms))
        for g, weight in enumerate(self.chances):
            gaps, errors = self._behind(g, leader, arms)
            reach = 40 * (errors + rounding + 1e-300)
            chance += weight * ndtr(np.clip(margins - gaps, -reach, reach) / reach * 40)
        return chance

    def wins(self, arms: Integers, draws: int, rng: np.random.Generator) -> Integers:
        """Return how often each of the known `arms` is their best, in `draws` samples."""
        wins = np.zeros(len(arms), dtype=np.int64)
        # Systematic sampling gives each component its share of the draws, give or take one.
        ends = np.minimum(self.chances.cumsum() * draws + rng.random(), draws).astype(int).tolist()
        ends[-1] = draws
        for g, (start, end) in enumerate(zip([0, *ends], ends, strict=False)):
            if end == start:
                continue
            gaps, errors = self._behind(g, int(arms[self.means[g, arms].argmax()]), arms)
            places = (gaps <= _HOPELESS * errors).nonzero()[0]
            rivals, loadings = arms[places], self._loadings(g, arms[places])
            normals = rng.standard_normal((loadings.shape[1], end - start))
            pool = rng.standard_normal(len(rivals) + end - start)
            wins[places] += kernels(self.backend).count_wins(
                -gaps[places], loadings, self.own[g, rivals], normals, pool
            )
        return wins

    def _loadings(self, g: int, arms: Integers) -> Floats:
        return (self.span.rows[arms] * self.borrowed[g, arms, None]) @ self.roots[g]

    def _behind(self, g: int, leader: int, arms: Integers) -> tuple[Floats, Floats]:
        """Return how far each arm trails `leader` in component g, and the error of that."""
        apart = self._loadings(g, arms) - self._loadings(g, np.array([leader]))
        variances = np.sum(apart**2, axis=1) + self.own[g, arms] ** 2 + self.own[g, leader] ** 2
        return self.means[g, leader] - self.means[g, arms], np.sqrt(variances)

    def _lower_quantile(self, means: Floats, errors: Floats, share: float) -> Floats:
        each = means + ndtri(share) * errors
        low, high = each.min(axis=0), each.max(axis=0)
        reach = 40 * errors + 1e-300
        # The arms that would show a misfit are pulled least, so no tau is ruled out lightly.
        chances = self.chances**_CAUTION / np.sum(self.chances**_CAUTION)
        for _ in range(_BISECTIONS if len(self.chances) > 1 else 0):
            middle = (low + high) / 2
            z = np.clip(middle - means, -reach, reach) / reach * 40
            below = chances @ ndtr(z) < share
            low, high = np.where(below, middle, low), np.where(below, high, middle)
        return low
