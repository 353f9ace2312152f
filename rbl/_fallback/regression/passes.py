"""Passes over all the rows. The kernels document the arguments and the constants."""

import numpy as np

from rbl._base.arrays import Flags, Floats, Matrix
from rbl._base.residuals import BINS, EDGES, Rule

SLIGHT, ALONE, BEYOND_REACH = 0.1, 1e-8, 1e24


@np.errstate(all="ignore")
def sweep(
    rows: Matrix,
    values: Floats,
    basis: Floats,
    leverage: Floats,
    scales: Floats | None,
    rule: Rule,
    kept: Flags,
    threads: int,
) -> tuple[Floats, Floats, Floats, Floats, Floats, int, float, float]:
    """Apply `rule`, overwrite `kept` with the outcome, and return the fields of `Sums`."""
    residuals = (values - rows @ rule.coef) / rule.unit
    judged = residuals / (1 if scales is None else scales)
    barred = np.inf
    if rule.root is not None:
        far = ~(leverage * rule.inflation <= SLIGHT)
        hat = np.sum((rows[far] @ rule.root) ** 2, axis=1)
        variance = np.where(kept[far], np.maximum(1 - hat, ALONE), 1 + hat)
        studentized = np.where(hat < BEYOND_REACH, judged[far] / np.sqrt(variance), np.inf)
        levered = np.where(kept[far], hat, hat / variance) > rule.lever
        out = levered & (np.abs(studentized) > rule.bar)
        judged[far] = np.where(out, np.inf, studentized)
        barred = float(np.abs(studentized[out]).min(initial=np.inf))
    keep = (rule.low <= judged) & (judged <= rule.high) & np.isfinite(judged)
    present = ~np.isnan(values)
    size = np.fmin(np.abs(judged[present]), EDGES[-1])
    cell = np.maximum(EDGES.searchsorted(size, "right") - 1, 0) + BINS * ~(judged[present] < 0)
    tally = np.stack([np.bincount(cell, w, 2 * BINS).reshape(2, -1) for w in (None, size**2)], 1)
    come, gone = rows[keep & ~kept] @ basis, rows[kept & ~keep] @ basis
    departed = np.abs(rows[kept & ~keep]).max(axis=0, initial=0).astype(float)
    kept[:] = keep
    return (
        tally.astype(float),
        come.T @ come - gone.T @ gone,
        residuals[keep] @ rows[keep],
        np.abs(rows[keep]).max(axis=0, initial=0).astype(float),
        departed,
        int(keep.sum()),
        float(np.fmin.reduce(np.abs(residuals[~keep]), initial=np.inf)),
        barred,
    )


def influence(
    rows: Matrix, values: Floats, kept: Flags, coef: Floats, unit: float, root: Floats, threads: int
) -> tuple[Floats, Floats, float]:
    """Sum `outer(z, z)` times the squared deleted residual, over the kept rows."""
    chosen = rows[kept]
    residuals = (values[kept] - chosen @ coef) / unit
    z = chosen @ root if root.ndim == 2 else chosen * root
    slack = 1 - np.sum(z**2, axis=1) * (root.ndim == 2)
    shared = slack > ALONE
    effects = z[shared] * (residuals[shared] / slack[shared])[:, None]
    return effects.T @ effects, z[~shared].T @ z[~shared], float(residuals @ residuals)


def row_leverages(rows: Matrix, basis: Floats, threads: int) -> Floats:
    """Return the squared norm of each row of `rows @ basis`."""
    return np.sum((rows @ basis) ** 2, axis=1)


def moments(rows: Matrix, basis: Floats, weights: Floats, threads: int) -> Floats:
    """Return `z.T @ diag(weights) @ z`, where `z = rows @ basis`."""
    used = weights != 0
    z = rows[used] @ basis
    return z.T @ (z * weights[used, None])


def inverse_root(gram: Floats) -> tuple[Floats, float]:
    """Return L with `L @ L.T = inv(gram)`, and a bound on that inverse's eigenvalues."""
    try:
        root = np.linalg.inv(np.linalg.cholesky(gram)).T
    except np.linalg.LinAlgError:
        return np.zeros_like(gram), np.inf
    with np.errstate(over="ignore", invalid="ignore"):
        return np.ascontiguousarray(root), float(np.abs(root @ root.T).sum(axis=1).max(initial=0))
