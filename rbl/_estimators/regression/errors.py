"""From a fit to the coefficients of least norm, their standard errors and the noise level."""

import math
from typing import NamedTuple

import numpy as np

from rbl._base.arrays import Floats
from rbl._estimators.regression.filter import Fit
from rbl._estimators.regression.shard import Table

_SAME_FIT = 1e-12  # a relative change that rounding explains
_PLAUSIBLE = 10  # deviations: among a few rows, honest skewed noise can seem to reach so far
_MOST_GROWTH = 1e6  # of rounding error in unwhitened sums, which leaves ten digits
_NEGLIGIBLE = 0.01  # a leverage, and the most that ignoring it can change a standard error


class Estimates(NamedTuple):
    """Coefficients, their standard errors, and the residual standard deviation."""

    coef: Floats
    stderr: Floats
    spread: float
    root: Floats  # root @ root.T is the pseudo-inverse of the kept rows' Gram matrix


def estimates(table: Table, fit: Fit, noise_scale: float | None) -> Estimates:
    """Make one more pass over the kept rows, for the jackknife (HC3) standard errors.

    A row that alone decides a direction has no residual, and is given the common variance.
    """
    coef, root = fit.coef, fit.root
    d, rank = root.shape
    effects = root
    if 0 < rank < d:
        coef, effects = _least_norm(table.span(), coef, root)
    sizes = np.abs(effects).max(axis=1, initial=1e-300)  # keep the squares in range
    outer = effects / sizes[:, None]
    if rank == d and _is_tall(fit, sizes):  # give each row the mean leverage, and whiten none
        outer, root = outer @ outer.T / (1 - rank / fit.sums.kept), sizes
    *sums, squares = table.influence(coef, fit.unit, root)
    shared, alone = np.sqrt(np.abs((outer @ sums * outer).sum(axis=2)))
    freedom = fit.sums.kept - rank
    spread = math.sqrt(squares / max(freedom, 1))
    common = spread if freedom > 0 else math.nan if noise_scale is None else noise_scale / fit.unit
    stderr = np.hypot(shared, common * alone) * sizes * fit.unit
    if fit.sums.nearest < _PLAUSIBLE * spread:  # that row may be honest, and the noise wider
        stderr *= math.sqrt(1 + fit.sums.nearest**2 / squares)
    return Estimates(coef, stderr, spread * fit.unit, effects)


def _is_tall(fit: Fit, sizes: Floats) -> bool:
    """Return whether every leverage is negligible, and sums of the raw rows keep their digits."""
    if fit.sums.kept * _NEGLIGIBLE < len(sizes):
        return False
    reach, growth = fit.sums.largest @ np.abs(fit.root), fit.sums.largest * sizes
    return bool(reach @ reach < _NEGLIGIBLE and fit.sums.kept * (growth @ growth) < _MOST_GROWTH)


def _least_norm(span: Floats, coef: Floats, root: Floats) -> tuple[Floats, Floats]:
    """Project on the span of the rows, unless rounding would then change the fit."""
    if np.isfinite(span).all():
        orthonormal = np.linalg.qr(span)[0]
        shortest = orthonormal @ (orthonormal.T @ coef)
        # span.T @ coef is the fit in whitened coordinates.
        if np.abs(span.T @ (shortest - coef)).max() <= _SAME_FIT * np.abs(span.T @ coef).max():
            return shortest, orthonormal @ (orthonormal.T @ root)
    return coef, root
