"""What `robust_regression` returns."""

from collections.abc import Hashable
from dataclasses import dataclass, field

import numpy as np

from rbl._base import table
from rbl._base.arrays import Flags, Floats
from rbl._estimators.source_table import Sources

_Z95 = 1.959964


@dataclass(frozen=True, eq=False, repr=False)
class RegressionResult:
    """The result of `robust_regression`. It prints as a table.

    Attributes
    ----------
    coef : ndarray of shape (d,)
        The least-squares coefficients of the inliers. Long tails that are symmetric, and alike in
        every row, are weighted down.
    inliers : ndarray of bool, shape (n,)
        The rows that were kept. It is a Dask array if `A` was one.
    noise_scale : float
        The `noise_scale` given, if the data agree with it. Otherwise the inliers' residual
        standard deviation.
    converged : bool
        False if a `ConvergenceWarning` was given.
    stderr : ndarray of shape (d,)
        Standard errors that allow for unequal noise (HC3), and for the
        correlation of one source's rows. NaN if no row is left to show the noise.
    names : tuple or None
        The column labels of `A`, if it was a data frame.
    sources : Sources or None
        With `sources`, each source's reports, weight and score, the most suspect first.
    """

    coef: Floats
    inliers: Flags
    noise_scale: float
    converged: bool
    stderr: Floats = field(default_factory=lambda: np.empty(0))
    names: tuple[Hashable, ...] | None = None
    sources: Sources | None = None

    def __repr__(self) -> str:
        return (
            f"RegressionResult(d={len(self.coef)}, kept={self._kept()}, "
            f"noise_scale={self.noise_scale:.3g}, converged={self.converged})"
        )

    def __str__(self) -> str:
        names = self.names or range(len(self.coef))
        rows = []
        for name, coef, error in zip(
            names[: table.ROWS_SHOWN], self.coef, self.stderr, strict=False
        ):
            margin = _Z95 * float(error)
            value, low, high = table.figures([coef, float(coef) - margin, float(coef) + margin])
            rows.append([name, value, *table.figures([error], scale=abs(coef)), low, high])
        headings = ["column", "coef", "stderr", "95% low", "95% high"]
        body = table.render(headings, rows, more=len(self.coef) - len(rows), noun="columns")
        ending = "" if self.converged else ", not converged"
        return f"{body}\nkept {self._kept()} rows, noise scale {self.noise_scale:.4g}{ending}"

    def _kept(self) -> str:
        # Printing must not start a pass over a Dask array.
        count = self.inliers.sum() if isinstance(self.inliers, np.ndarray) else "?"
        return f"{count}/{len(self.inliers)}"
