"""Filtered least squares on groups of reports that share a row.

`robust_regression` has one report per row. A policy has many per arm, and never expands them.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import stdtrit

from rbl._backend.regression import Reports, kernels
from rbl._base import resources
from rbl._base.arrays import Floats, Integers, Matrix

_PILOT_ROWS = 1000  # bring the start well within a noise deviation, up to _PILOT_RANK columns
_PILOT_RANK = 40
_RIVAL_ROWS = 400  # enough to tell a much tighter fit
_TIGHTER = 0.5  # a ratio of median residuals that chance does not give
_FAR_WEIGHT = 1e-3  # too little to pull a fit, yet enough to settle a direction alone
_QUANTILES = 5  # stand for a row's reports in the start
_NEGLIGIBLE = 1e-6  # a share of a typical leverage
_LOST = 1e-10  # an eigenvalue of the whitened Gram matrix that rounding explains
_MOST_GROWTH = 1e5  # of rounding error, which leaves eleven digits
_SAFE_SIZE = 1e15  # within this factor of 1, sums of unwhitened products stay in range
_FALSE_ALARM = 0.01  # the chance that clean Gaussian noise loses a report to the limit
_OVERCUT = 1.1  # removals per false report, as some clean ones go with them


@dataclass(frozen=True)
class GroupFit:
    """One run of the filter."""

    theta: Floats  # in whitened coordinates
    windows: Integers  # row i keeps values[windows[i, 0]:windows[i, 1]]
    squares: Floats  # their squared residuals over scale**2, summed per row
    scale: float  # the noise level that the filter held them to
    gram: Floats  # of the kept rows, whitened

    @cached_property
    def kept(self) -> Integers:
        return self.windows[:, 1] - self.windows[:, 0]

    @cached_property
    def total_kept(self) -> int:
        return int(self.kept.sum())

    @cached_property
    def lost(self) -> Floats:
        """The directions, as columns, that no kept row covers."""
        values, vectors = np.linalg.eigh(self.gram)
        return vectors[:, values < _LOST]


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
        self.threads = resources.thread_count()
        self.leverage, largest = kernels(backend).leverages(rows, basis, self.threads)
        self.rounding = 4 * precision * largest
        # Summing rows before whitening them multiplies rounding error by at most this.
        growth = len(values) * np.sum((largest[:, None] * basis) ** 2)
        safe = (
            growth < _MOST_GROWTH and 1 / _SAFE_SIZE < largest.min() <= largest.max() < _SAFE_SIZE
        )
        self._data = Reports(rows, basis, values, starts, self.leverage, self.rounding, bool(safe))
        self.rank = basis.shape[1]
        # Beyond this many removals the rest would be no majority.
        self.most = max(0, (len(values) - self.rank) // 2)

    def robust_start(self, rng: np.random.Generator | None = None) -> Floats:
        """Fit by least absolute deviations; with `rng`, on a sample of rows."""
        return self._deviations(*self._pilot(rng, _PILOT_ROWS))

    def best_start(self, rng: np.random.Generator) -> Floats:
        """Return the robust start, or a rival grown from the central responses if much tighter.

        Many false responses on one side of a regressor can tilt least absolute deviations.
        """
        start = self.robust_start(rng)
        rows, values, weights = self._pilot(rng, _RIVAL_ROWS)
        if len(values) < 4 * self.rank + 8:
            return start
        middle = (len(values) + self.rank) // 2
        sizes = np.abs(values - np.median(values))
        for _ in range(2):
            # The far half keeps a little weight, for the directions that only it covers.
            near = sizes <= np.partition(sizes, middle)[middle]
            rival = self._deviations(rows, values, weights * np.where(near, 1, _FAR_WEIGHT))
            sizes = np.abs(values - np.einsum("ij,j", rows, self.basis @ rival))
        first = np.abs(values - np.einsum("ij,j", rows, self.basis @ start))
        tighter = (
            np.partition(sizes, middle)[middle] < _TIGHTER * np.partition(first, middle)[middle]
        )
        return rival if tighter else start

    def _pilot(self, rng: np.random.Generator | None, size: int) -> tuple[Matrix, Floats, Floats]:
        """Return rows, values and weights: all, or with `rng` a sample of about `size`."""
        n, size = len(self.values), max(size, size * self.rank // _PILOT_RANK)
        if rng is not None and n > 2 * size:
            # Half by leverage, so that a rare category is not missed.
            evenly = np.linspace(0, 1, size // 2, endpoint=False) + rng.random(size // 2) / (
                size // 2
            )
            total = self._cumulative_leverage
            drawn = np.concatenate([total.searchsorted(evenly * total[-1]), evenly * len(total)])
            picked, draws = np.unique(
                drawn.astype(int).clip(max=len(total) - 1), return_counts=True
            )
            weights = draws / (1 / len(total) + self.leverage[picked] / total[-1])
        else:
            picked, weights = np.arange(len(self.rows)), np.ones(len(self.rows))
        if not np.any(self.starts[picked + 1] > self.starts[picked]):
            return self._pilot(None, size)
        which, values, shares = self._representatives(picked)
        picked, weights = picked[which], weights[which] * shares
        # A far-out row gets no more pull than a typical one, or its response could steer the fit.
        leverage = self.leverage[picked]
        typical = max(float(np.median(leverage)), _NEGLIGIBLE * self.rank / n)
        weights *= np.sqrt(typical / np.maximum(leverage, typical))
        return self.rows[picked], values, weights / weights.max()

    @cached_property
    def _cumulative_leverage(self) -> Floats:
        if len(self.values) == len(self.rows):
            return np.cumsum(self.leverage)
        return np.cumsum(self.leverage * np.diff(self.starts))

    def _deviations(self, rows: Matrix, values: Floats, weights: Floats) -> Floats:
        kernel = kernels(self.backend).least_deviations
        return kernel(rows, self.basis, values, weights, self.threads)

    def filter(self, start: Floats, scale: float | None) -> GroupFit:
        """Remove reports until the residuals' standard deviation is `scale` in every direction.

        With None the scale is that of the residuals' core, and their tails must be a Gaussian's.
        """
        n, limit = len(self.values), math.inf
        if scale is None:
            # n Gaussian residuals rarely pass this. The core's scale has half the usual freedom.
            scale, limit = -1.0, -float(stdtrit(max((n - self.rank) / 2, 1), _FALSE_ALARM / 2 / n))
        fit = self.run(start, scale, self.most, limit)
        for _ in range(2):  # the second restart gains the digits that the first could not resolve
            if fit.lost.size == 0:
                break
            fit = self.run(self._restart_in_lost_directions(fit), scale, self.most, limit)
        return fit

    def least_squares(self) -> GroupFit:
        """Keep every report."""
        return self.run(np.zeros(self.rank), 0.0, 0)

    def resolution(self, theta: Floats) -> float:
        """Return the size of residual that rounding alone explains."""
        return float(self.rounding @ np.abs(self.basis @ theta))

    def refit_censored(self, fit: GroupFit, low: float, high: float, overshoot: float) -> GroupFit:
        """Refit the kept reports with each one outside the limits put `overshoot` beyond them."""
        values = np.concatenate([self.values[start:end] for start, end in fit.windows.tolist()])
        values[values < low] = low - overshoot
        values[values > high] = high + overshoot
        starts = np.cumsum([0, *fit.kept])
        groups = Groups(self.rows, values, starts, self.basis, self.backend)
        return groups.run(fit.theta, fit.scale, 0)

    def run(self, start: Floats, scale: float, most: int, limit: float = math.inf) -> GroupFit:
        """Run the kernel once, removing at most `most` reports."""
        kernel = kernels(self.backend).filter_fit
        fit = kernel(self._data, start, scale=scale, limit=limit, most=most, threads=self.threads)
        return GroupFit(*fit)

    def _restart_in_lost_directions(self, fit: GroupFit) -> Floats:
        """Fit the removed rows in the directions that only they cover.

        A category a trillion noise levels from the rest is beyond the first start's reach.
        """
        basis = np.ascontiguousarray(self.basis @ fit.lost)
        along, _ = kernels(self.backend).leverages(self.rows, basis, self.threads)
        picked = np.flatnonzero((along > _NEGLIGIBLE * self.leverage) & (np.diff(self.starts) > 0))
        if len(picked) == 0:
            return fit.theta
        which, values, shares = self._representatives(picked)
        rows = self.rows[picked[which]]
        residuals = values - rows @ (self.basis @ fit.theta)
        kernel = kernels(self.backend).least_deviations
        return fit.theta + fit.lost @ kernel(rows, basis, residuals, shares, self.threads)

    def _representatives(self, picked: Integers) -> tuple[Integers, Floats, Floats]:
        """Return a few quantiles of each picked row: whose, the value, and its weight."""
        counts = self.starts[picked + 1] - self.starts[picked]
        taken = np.minimum(counts, _QUANTILES)
        which = np.repeat(np.arange(len(picked)), taken)
        place = np.arange(len(which)) - (np.cumsum(taken) - taken)[which]
        shares = counts[which] / taken[which]
        positions = self.starts[picked[which]] + ((place + 0.5) * shares).astype(np.int64)
        return which, self.values[positions], shares


def chance_allowance(contamination: float, n: int) -> int:
    """Return how many of n reports may be removed before `contamination` looks wrong."""
    expected = contamination * n
    return math.ceil(_OVERCUT * expected + 3 * math.sqrt(expected))
