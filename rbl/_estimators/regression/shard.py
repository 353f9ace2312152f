"""Rows in memory, and the passes that the filter makes over them."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

from rbl._backend import linalg, regression
from rbl._base import arrays
from rbl._base.arrays import Flags, Floats, Matrix
from rbl._base.residuals import Rule, Sums
from rbl._estimators.regression.taper import Taper, pulls

_CHUNK_ENTRIES = 1 << 18  # 2 MB at a time
_SLIGHT = 0.1  # a leverage that changes a residual's deviation by 5% at most
_LARGE = 10  # times the sample: a pass for the leverages is then worth sparing
_THINNEST = 4.0  # times the variance that a fair share of the rows would give


class Sample(NamedTuple):
    """Some of the rows. The first `even` had equal chances; the rest cover rare directions."""

    rows: Matrix
    values: Floats
    even: int


class Multiples(Protocol):
    """Says, from its regressors, how many times the usual residual a row may have."""

    def of(self, rows: Matrix) -> Floats: ...


class Table(Protocol):
    """What the filter asks of the rows, whether they are in memory or in a Dask array."""

    kernels: regression.Kernels
    threads: int
    n: int  # the responses that are present
    basis: Floats  # whitens the rows that were kept when `whiten` last ran
    gram: Floats  # of the rows kept now, under that basis

    def whiten(self) -> None:
        """Find a new basis, from the rows kept now."""

    def sample(self, size: int, seed: int) -> Sample:
        """Draw about `size` rows evenly, and enough more to give each direction its share."""

    def largest_response(self) -> float:
        """Return the largest magnitude of a response."""

    def departures(self, value: float) -> tuple[int, Floats]:
        """Count the responses other than `value`, and return some of their distances from it."""

    def total(self, task: Callable[..., Floats], *arguments: Any) -> Floats:
        """Sum `task(rows, values, *arguments)` over the blocks of rows."""

    def judge_by(self, name: str, multiples: Multiples) -> None:
        """From now on divide each residual by its multiple, in place of any others of that name."""

    def save(self) -> Any:
        """Return the rows kept and how they are judged, for `restore`."""

    def restore(self, saved: Any) -> None:
        """Go back to what `save` returned."""

    def sweep(self, rule: Rule) -> Sums:
        """Keep the rows that `rule` admits."""

    def influence(self, coef: Floats, unit: float, root: Floats) -> tuple[Floats, Floats, float]:
        """Run the kernel of that name on the kept rows."""

    def span(self) -> Floats:
        """Return `rows.T @ rows @ basis` over the kept rows."""

    def taper_sums(self, taper: Taper, root: Floats) -> Floats:
        """Sum over the kept rows, with z = row @ root, h = z @ z, and w the taper's weight.

        With e what the taper takes off a residual, the rows of the result are those of
        `e**2 * outer(z, z)`, then `e * z`, `w * z`, `z` and `(w, w**2, w * h, h**2)`.
        """

    def temper(self, taper: Taper) -> Floats:
        """Move each response so that least squares takes a step of the taper's M-estimator.

        Only the rows kept before the first call take part. Returns, over those of some weight, the
        count, the sum of the derivatives and that of the squared residuals in widths.
        """

    def weigh(self, heaviest: float) -> None:
        """Drop the rows not kept, and scale the others by the roots of their weights."""

    def inliers(self) -> Any:
        """Return the flags of the rows kept now, lazily if the rows are."""


class Shard:
    """A `Table` in memory. A response of NaN marks a row that takes no part."""

    def __init__(
        self,
        rows: Matrix,
        values: Floats,
        backend: str,
        threads: int,
        weights: Floats | None = None,
    ) -> None:
        self.weights = weights
        self.rows, self.values, self.backend, self.threads = rows, values, backend, threads
        self.kernels = regression.kernels(backend)
        self.kept: Flags = values == values
        self.n = int(np.count_nonzero(self.kept))
        self.basis = self.gram = np.empty((0, 0))
        self.scales: Floats | None = None
        self._leverage: Floats | None = None
        self._multiples: dict[str, Floats] = {}
        self._widest: Floats | None = None  # each column's largest magnitude, once a sweep ran
        self._untempered: Floats | None = None
        self._window: Rule | None = None  # the last rule that had ends

    def whiten(self) -> None:
        keep = None if self.kept.all() else self.kept
        try:
            self.use_basis(linalg.kernels(self.backend).whiten(self.rows, keep, self.threads))
        except FloatingPointError:
            arrays.require_finite("A", self.rows)
            raise

    def use_basis(self, basis: Floats) -> None:
        """Take `basis` to whiten the rows kept now."""
        self.basis, self.gram, self._leverage = basis, np.eye(basis.shape[1]), None

    @property
    def leverage(self) -> Floats:
        """Each row's squared norm under the basis."""
        if self._leverage is None:
            self._leverage = self.kernels.row_leverages(self.rows, self.basis, self.threads)
        return self._leverage

    def sample(self, size: int, seed: int) -> Sample:
        if self.n > _LARGE * size:
            picked, count = self.kernels.sample_rows(self.values, None, size / self.n, 0, seed)
            if self._covers(rows := self.rows[picked]):
                return Sample(rows, self.values[picked], count)
        return self.draw(size / self.n, size / self.basis.shape[1], seed)

    def _covers(self, rows: Matrix) -> bool:
        """Return whether each direction has its share of these rows, and no few rows decide one."""
        weights = np.full(len(rows), self.n / max(len(rows), 1))
        root, inflation = self.kernels.inverse_root(
            self.kernels.moments(rows, self.basis, weights, 1)
        )
        if not inflation < _THINNEST:
            return False
        return bool(
            self.kernels.row_leverages(rows, self.basis @ root, 1).max() * weights[0] < _SLIGHT
        )

    def draw(self, even: float, per_leverage: float, seed: int) -> Sample:
        """Take each row with a chance of `even`, or of `per_leverage` times its leverage."""
        picked, count = self.kernels.sample_rows(
            self.values, self.leverage, even, per_leverage, seed
        )
        return Sample(self.rows[picked], self.values[picked], count)

    def largest_response(self) -> float:
        return float(np.fmax.reduce(np.abs(self.values), initial=0))

    def departures(self, value: float) -> tuple[int, Floats]:
        distances = np.abs(self.values - value)
        distances = distances[distances > 0]
        return len(distances), distances

    def total(self, task: Callable[..., Floats], *arguments: Any) -> Floats:
        return task(self.rows, self.values, *arguments)

    def judge_by(self, name: str, multiples: Multiples) -> None:
        self._multiples = self._multiples | {name: multiples.of(self.rows)}
        self.scales = functools.reduce(np.multiply, self._multiples.values())

    def save(self) -> Any:
        return vars(self) | {"kept": self.kept.copy()}

    def restore(self, saved: Any) -> None:
        vars(self).update(saved, kept=saved["kept"].copy())

    def sweep(self, rule: Rule) -> Sums:
        if rule.root is not None and self._leverage is None and self._widest is not None:
            bounds = self._widest @ np.abs(rule.root)
            if bounds @ bounds <= _SLIGHT:
                rule = rule._replace(root=None)
        # Without a root the kernel reads no leverage.
        leverage = self.values if rule.root is None else self.leverage
        sums = Sums(
            *self.kernels.sweep(
                self.rows, self.values, self.basis, leverage, self.scales, rule, self.kept,
                self.threads,
            )
        )  # fmt: skip
        self.gram = self.gram + sums.change
        widest = sums.departed if self._widest is None else np.maximum(sums.departed, self._widest)
        self._widest = np.maximum(sums.largest, widest)
        if rule.high < np.inf:
            self._window = rule
        return sums

    def influence(self, coef: Floats, unit: float, root: Floats) -> tuple[Floats, Floats, float]:
        return self.kernels.influence(
            self.rows, self.values, self.kept, coef, unit, root, self.threads
        )

    def span(self) -> Floats:
        span = np.zeros(self.basis.shape)
        with np.errstate(over="ignore", invalid="ignore"):
            for part in self._parts():
                block = self.rows[part][self.kept[part]]
                span += block.T @ (block @ self.basis)
        return span

    def taper_sums(self, taper: Taper, root: Floats) -> Floats:
        rank = root.shape[1]
        sums = np.zeros((rank + 4, max(rank, 4)))
        for part in self._parts():
            rows, values = self.rows[part][self.kept[part]], self.values[part][self.kept[part]]
            residuals, z = (values - rows @ taper.coef) / taper.width, rows @ root
            w, pulled, _ = pulls(residuals, taper.power)
            lost, h = residuals - pulled / taper.slope, np.einsum("ij,ij->i", z, z)
            sums[rank:-1, :rank] += np.array([lost, w, np.ones(len(w))]) @ z
            sums[-1, :4] += w.sum(), w @ w, w @ h, h @ h
            z *= lost[:, None]
            sums[:rank, :rank] += z.T @ z
        return sums

    def temper(self, taper: Taper) -> Floats:
        if self._untempered is None:
            self._untempered = np.where(self.kept, self.values, np.nan)
        fitted = self._product(taper.coef)
        residuals = (self._untempered - fitted) / taper.width
        weights, pulled, slopes = pulls(residuals, taper.power)
        used = weights > 0
        self.values = np.where(used, fitted + pulled * (taper.width / taper.slope), np.nan)
        return np.array([used.sum(), slopes[used].sum(), np.sum(residuals[used] ** 2)])

    def weigh(self, heaviest: float) -> None:
        assert self.weights is not None
        roots = np.sqrt(self.weights / heaviest)
        self.rows = np.multiply(self.rows, roots[:, None], dtype=self.rows.dtype)
        self.values, self.scales = np.where(self.kept, self.values * roots, np.nan), None

    def inliers(self) -> Flags:
        return arrays.frozen(self.kept.copy())

    def admit(self, values: Floats) -> None:
        """Add the responses that took no part so far, if they lie in the last window."""
        self._widest = None
        kept, others = self.kept, np.where(np.isnan(self.values), values, np.nan)
        self.kept = ~np.isnan(others)
        if self._window is not None:
            self.values, self.kept = others, np.zeros_like(kept)
            self.sweep(self._window)
        self.values, self.kept = values, self.kept | kept

    def times(self, vector: Floats) -> Floats:
        """Return `rows @ vector` at the kept rows, and 0 at the others."""
        return np.where(self.kept, self._product(vector), 0)

    def _product(self, vector: Floats) -> Floats:
        with np.errstate(over="ignore", invalid="ignore"):
            return np.concatenate([self.rows[part] @ vector for part in self._parts()])

    def _parts(self) -> list[slice]:
        step = max(1, _CHUNK_ENTRIES // self.rows.shape[1])
        return [slice(at, at + step) for at in range(0, len(self.rows), step)]
