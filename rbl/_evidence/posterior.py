"""What the readings say of every arm's mean, when the features are only a hint.

An arm's mean is `row @ theta + level + deviation`, and the deviations are normal with standard
deviation tau. Part of the prior is on an exactly linear model, with neither level nor deviations,
and the rest on a geometric grid of taus. So the posterior is a mixture of normals, one for each
tau, each with a covariance that is diagonal plus the rank of the features. Tau is never estimated:
a design with no more arms than dimensions shows no lack of fit, whatever the truth.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.special import ndtr, ndtri

from rbl._backend.arms import kernels
from rbl._base import resources
from rbl._base.arm_model import RESOLUTION, SPARE_NORMALS, Components
from rbl._base.arrays import Flags, Floats, Integers
from rbl._evidence.features import Features
from rbl._evidence.sample import Readings
from rbl._evidence.span import whiten, within_span

_MISFIT = 0.02  # the chance of the linear model, below which it is called contradicted
_FEW_ROWS = 2  # for each dimension: so many usually span them all
_BISECTIONS = 60
_CERTAIN = 40  # standard errors, beyond which a normal chance is 0 or 1
_FLOPS_PER_FIT = 36  # for each row and pair of columns
# The arms that would show a misfit are pulled least, so cautious intervals rule out no tau lightly:
# they weigh each by this power of its chance.
_CAUTION = 0.5


@dataclass(frozen=True)
class Span:
    """The `shared` arms with reports, and all arms' rows in coordinates that those determine."""

    seen: Integers
    rows: Floats  # the last column is the level's
    known: Flags

    @classmethod
    def of(cls, features: Features, reported: Flags, backend: str) -> Self:
        seen = (reported & features.joined).nonzero()[0]
        shared = features.shared
        few = seen[: _FEW_ROWS * shared.shape[1]]
        for arms in [few, seen][: 1 + (len(few) < len(seen))]:
            basis = whiten(shared.take(arms, axis=0), backend)
            if basis.shape[1] == shared.shape[1]:
                return cls(seen, features.with_level, reported | features.joined)
        known = np.where(features.alone, reported, within_span(shared, shared[seen], basis))
        rows = np.column_stack([shared @ basis, features.joined])
        return cls(seen, np.ascontiguousarray(rows), known)


@dataclass(frozen=True)
class Posterior:
    span: Span
    parts: Components
    misfit: bool
    backend: str

    @classmethod
    def of(
        cls, span: Span, alone: Flags, thin: Flags, readings: Readings, linear: bool, backend: str
    ) -> Self:
        means, errors = readings.means, readings.errors
        if len(span.seen) == 0:
            own = np.where(alone, np.maximum(errors, RESOLUTION * np.abs(means)), 0)
            borrowed, roots = np.zeros((1, len(means))), np.zeros((1, 1, 1))
            parts = Components(np.ones(1), means[None], borrowed, own[None], roots)
            return cls(span, parts, False, backend)
        threads = resources.threads_for(_FLOPS_PER_FIT * len(span.seen) * span.rows.shape[1] ** 2)
        parts, linear_chance = kernels(backend).condition(
            span.rows, span.seen, alone, thin, means, errors, readings.spread, linear, threads
        )
        return cls(span, parts, linear_chance < _MISFIT, backend)

    @cached_property
    def estimate(self) -> Floats:
        return self.parts.chances @ self.parts.means

    def interval(
        self, below: float, above: float, shared: Floats | None = None, cautious: bool = False
    ) -> tuple[Floats, Floats]:
        """Return limits with these chances beyond them. `shared` errors move all arms alike."""
        arms = self.span.known.nonzero()[0]
        rows = self.span.rows[arms]
        variances = [self._variances(g, arms, rows) for g in range(len(self.parts.chances))]
        errors, means = np.sqrt(variances), self.parts.means[:, arms]
        if shared is not None:
            errors = np.hypot(errors, shared[arms])
        chances = self.parts.chances ** (_CAUTION if cautious else 1)
        chances /= chances.sum()
        low, high = np.full((2, len(self.span.known)), [[-math.inf], [math.inf]])
        low[arms] = _lower_quantile(chances, means, errors, below)
        high[arms] = -_lower_quantile(chances, -means, errors, above)
        return low, high

    def widened(self, errors: Floats) -> Self:
        """Return the posterior with a further independent error in each arm's mean."""
        return replace(self, parts=self.parts._replace(own=np.hypot(self.parts.own, errors)))

    def chance_to_beat(self, leader: int, arms: Integers, margins: Floats | float) -> Floats:
        """Return the chance that each known arm's mean, plus its margin, is above the leader's."""
        rounding = 10 * RESOLUTION * np.abs(self.estimate[np.append(arms, leader)]).max()
        chance, rows = np.zeros(len(arms)), self.span.rows[arms]
        for g, weight in enumerate(self.parts.chances):
            gaps = self.parts.means[g, leader] - self.parts.means[g, arms]
            errors = np.sqrt(self._variances(g, arms, rows, leader))
            reach = _CERTAIN * (errors + rounding + 1e-300)
            chance += weight * ndtr(np.clip(margins - gaps, -reach, reach) / reach * _CERTAIN)
        return chance

    def wins(self, arms: Integers, draws: int, rng: np.random.Generator) -> Integers:
        """Return how often each of the known `arms` is their best, in `draws` samples."""
        rows, parts = self.span.rows, self.parts
        numbers = (draws + len(parts.chances)) // 2 + rows.shape[1] + len(arms) + SPARE_NORMALS
        offset, normals = rng.random(), rng.standard_normal(numbers)
        threads = resources.threads_for(draws * len(arms) * (2 * rows.shape[1] + 16))
        return kernels(self.backend).count_wins(rows, parts, arms, draws, offset, normals, threads)

    def _variances(self, g: int, arms: Integers, rows: Floats, leader: int | None = None) -> Floats:
        """Return in component g those of the means, or of their gaps. The `arms` have `rows`."""
        borrowed, own, root = self.parts.borrowed[g], self.parts.own[g], self.parts.roots[g]
        loadings, variances = rows @ root, own[arms] ** 2
        loadings *= borrowed[arms, None]
        if leader is not None:
            loadings -= self.span.rows[leader] @ root * borrowed[leader]
            variances += own[leader] ** 2
        return np.einsum("ij,ij->i", loadings, loadings) + variances


def _lower_quantile(chances: Floats, means: Floats, errors: Floats, share: float) -> Floats:
    each = means + ndtri(share) * errors
    low, high = each.min(axis=0), each.max(axis=0)
    reach = _CERTAIN * errors + 1e-300
    for _ in range(_BISECTIONS if len(chances) > 1 else 0):
        middle = (low + high) / 2
        z = np.clip(middle - means, -reach, reach) / reach * _CERTAIN
        below = chances @ ndtr(z) < share
        low, high = np.where(below, middle, low), np.where(below, high, middle)
    return low
