"""Filtered least squares on groups of reports that share a row.

`robust_regression` has one report per row. A policy has many per arm, and never expands them.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

from rbl import _backend, _resources
from rbl._arrays import Floats, Integers, Matrix

_PILOT_ROWS = 2000
_PILOT_ROWS_PER_COLUMN = 50


@dataclass(frozen=True)
class GroupFit:
    """One run of the filter."""

    theta: Floats  # in whitened coordinates
    first: Integers  # row i keeps values[first[i]:first[i] + kept[i]]
    kept: Integers
    squares: Floats  # their squared residuals over scale**2, summed per row
    scale: float  # the noise level that the filter held them to


class Groups:
    """Rows and their reports: row i has `values[starts[i]:starts[i + 1]]`, ascending and finite.

    `basis` whitens the rows, each counted once per report, and has at least one column.
    `precision` is the relative rounding error of the input.
    """

    def __init__(
        self,
        rows: Matrix,
        values: Floats,
        starts: Integers,
        basis: Floats,
        backend: str,
        precision: float = 2.0**-52,
    ) -> None:
        self.rows, self.values, self.starts, self.basis = rows, values, starts, basis
        self.backend = backend
        self.threads = _resources.thread_count()
        self.leverage, largest = _backend.kernels("moments", backend).leverages(
            rows, basis, self.threads
        )
        self.rounding = 4 * precision * largest
        self.rank = basis.shape[1]
        # Beyond this many removals the rest would be no majority.
        self.most = max(0, (len(values) - self.rank) // 2)

    def robust_start(self, rng: np.random.Generator | None = None) -> Floats:
        """Fit the rows' medians by least absolute deviations; with `rng`, on a sample of rows."""
        counts = np.diff(self.starts)
        size = max(_PILOT_ROWS, _PILOT_ROWS_PER_COLUMN * self.rank)
        chance = np.ones(len(counts))
        chosen = counts > 0
        if rng is not None and len(self.values) > 2 * size:
            # Half by leverage, so that a rare category is not missed.
            chance = np.minimum(1, size / 2 * (1 / len(self.values) + self.leverage / self.rank))
            chosen &= rng.random(len(counts)) < chance
        picked = np.flatnonzero(chosen)
        first, counts = self.starts[picked], counts[picked]
        medians = self.values[first + (counts - 1) // 2] / 2 + self.values[first + counts // 2] / 2
        # A far-out row gets no more pull than a typical one, or its response could steer the fit.
        leverage = self.leverage[picked]
        typical = max(float(np.median(leverage)), 1e-6 * self.rank / len(self.values))
        weights = counts / chance[picked] * np.sqrt(typical / np.maximum(leverage, typical))
        return _backend.kernels("start", self.backend).least_deviations(
            self.rows[picked], self.basis, medians, weights, self.threads
        )

    def filter(self, start: Floats, scale: float) -> GroupFit:
        """Remove reports until the residuals' standard deviation is `scale` in every direction."""
        return self._run(start, scale, math.inf, self.most, self.most)

    def filter_by_own_scale(self, start: Floats, budget: int) -> GroupFit:
        """The same with the scale of the residuals' core. Only gross outliers exceed `budget`."""
        n = len(self.values)
        # The largest of n Gaussian residuals rarely passes this; the scale has half the freedom.
        limit = -float(stdtrit(max((n - self.rank) / 2, 1), 0.005 / n))
        return self._run(start, -1.0, limit, min(budget, self.most), self.most)

    def least_squares(self) -> GroupFit:
        """Keep every report."""
        return self._run(np.zeros(self.rank), 0.0, math.inf, 0, 0)

    def refit_censored(self, fit: GroupFit, low: float, high: float, overshoot: float) -> GroupFit:
        """Refit the kept reports with each one outside the limits put `overshoot` beyond them."""
        windows = zip(fit.first.tolist(), (fit.first + fit.kept).tolist(), strict=True)
        values = np.concatenate([self.values[start:end] for start, end in windows])
        values[values < low] = low - overshoot
        values[values > high] = high + overshoot
        starts = np.cumsum([0, *fit.kept])
        groups = Groups(self.rows, values, starts, self.basis, self.backend)
        return groups._run(fit.theta, fit.scale, math.inf, 0, 0)

    def _run(self, start: Floats, scale: float, limit: float, budget: int, most: int) -> GroupFit:
        data = (self.rows, self.basis, self.values, self.starts, self.leverage, self.rounding)
        kernel = _backend.kernels("regression", self.backend).filter_fit
        return GroupFit(*kernel(*data, start, scale, limit, budget, most, self.threads))


def chance_allowance(contamination: float, n: int) -> int:
    """Return how many of n reports may be removed before `contamination` looks wrong."""
    expected = contamination * n
    return math.ceil(1.1 * expected + 3 * math.sqrt(expected))
