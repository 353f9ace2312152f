"""The block filter: find a suspect direction, remove a whole tail along it, and look again."""

import math
from collections.abc import Iterator

import numpy as np

from rbl._base.arrays import Flags, Floats, Matrix
from rbl._fallback.mean.column_scales import bulk_radius, draw_sample, measure
from rbl._fallback.mean.inlier_moments import Report, finite_rows, report
from rbl._fallback.mean.skew_search import climb_skewness, whitener
from rbl._fallback.mean.tail_tests import (
    MAD_TO_SD,
    centred,
    median,
    misfits,
    robust_scale,
    too_long,
    trim,
)

MEASURED, FEWEST, MOST = 1024, 4096, 16384
OVERCUT, GROSS, SPIKE, FLAT, ONE_ROW, WIDE_COLUMN, SHORTEN = 1.5, 1e3, 1.2, 1.1, 1.5, 1.85, 5


def filter_blocks(
    X: Matrix, contamination: float, variance: float, rng: np.random.Generator, threads: int
) -> Report:
    """Filter the finite rows of `X`. A `variance` of 0 stands for an unknown one."""
    inliers = finite_rows(X)
    n, d = int(inliers.sum()), X.shape[1]
    if n == 0:
        return report(X, inliers, budget=0, refused=0)
    expected = contamination * n
    budget = min((n - 1) // 2, int(OVERCUT * expected + 2 * expected**0.5))
    measured = draw_sample(n, max(MEASURED, int(min(n, 4 / (0.5 - contamination) ** 2))), rng)
    sampled = draw_sample(n, max(FEWEST, 4 * d, min(MOST, 2**20 // d)), rng)

    # Halves, so that no difference overflows.
    Z, deviation = X[inliers].astype(np.float64) / 2, variance**0.5 / 2
    Z -= [median(column) for column in Z[measured].T]
    radius = bulk_radius(Z[measured], contamination)
    with np.errstate(over="ignore"):
        kept = np.hypot.reduce(Z, axis=1, initial=0) <= d**0.5 * (
            GROSS * radius + 4 * n**0.5 * deviation
        )
    refused = 0
    if n - kept.sum() > budget:
        refused, kept = int(n - kept.sum()), np.ones(n, dtype=bool)
    while not refused and (unit := float(np.abs(Z[kept]).max())):
        room = budget - int(n - kept.sum())
        steps, spreads = measure(Z[measured & kept] / unit, min(radius / unit, 1e100))
        if variance:
            flags = _by_variance(Z[kept] / unit, steps, min(deviation / unit, 2 * d) ** 2, room)
        else:
            flags = _by_shape(Z[kept] / unit, sampled[kept], steps, spreads, room)
        if not flags.any():
            break
        if flags.sum() > room:
            refused = int(flags.sum())
        else:
            kept[np.flatnonzero(kept)[flags]] = False
    inliers[np.flatnonzero(inliers)] = kept
    return report(X, inliers, budget, refused)


def _by_variance(Z: Floats, steps: Floats, variance: float, room: int) -> Flags:
    n, d = Z.shape
    values, vectors = np.linalg.eigh(_covariance(Z))
    top, direction = values[-1], vectors[:, -1]
    if top <= variance * _edge(n, d):
        return np.zeros(n, dtype=bool)
    # A group goes as a whole only if at least half of what it adds is in excess.
    lengths = np.linalg.norm(Z, axis=1)
    flags = too_long(lengths, d, steps.max())
    added = (lengths[flags] ** 2 - median(lengths) ** 2).sum() / n
    if 0 < flags.sum() <= room and added <= 2 * (values.sum() - d * variance):
        return flags
    flags = _along(Z, direction, steps)
    added = (centred(Z @ direction)[flags] ** 2).sum() / n
    if 0 < flags.sum() <= room and added <= 2 * (top - variance):
        return flags
    return _trim_top(Z, direction, _scale(Z, direction, steps), top, variance)


def _by_shape(Z: Floats, sampled: Flags, steps: Floats, spreads: Floats, room: int) -> Flags:
    n, d = Z.shape
    flags = too_long(np.linalg.norm(Z, axis=1), d, steps.max())
    if 0 < flags.sum() <= room:
        return flags
    suspects = _suspects(Z, sampled, steps, spreads, room)
    return next((flags for flags in suspects if flags.any()), np.zeros(n, dtype=bool))


def _suspects(
    Z: Floats, sampled: Flags, steps: Floats, spreads: Floats, room: int
) -> Iterator[Flags]:
    n, d = Z.shape
    covariance = _covariance(Z)
    values, vectors = np.linalg.eigh(covariance)
    top, direction = values[-1], vectors[:, -1]
    if top <= 0:
        return
    # With few rows, the top eigenvector can point at one of them and away from all the others.
    least_scale = ONE_ROW * median(np.linalg.norm(Z, axis=1)) / n**0.5
    yield _along(Z, direction, steps, least_scale=least_scale)

    # The top direction stands out of a flat spectrum, and only its tail lifts it.
    if d >= 4:
        rest, scale = values[:-1].mean(), _scale(Z, direction, steps, least_scale)
        bulk = rest * _edge(n, d)
        if scale**2 > rest and top > SPIKE * max(bulk, scale**2) and values[-2] <= FLAT * bulk:
            flags = _trim_top(Z, direction, scale, top, rest)
            if flags.sum() <= room:
                yield flags

    # The column whose standard deviation most exceeds its median deviation.
    widths = np.maximum(spreads, steps)
    with np.errstate(over="ignore"):
        ratios = np.sqrt(covariance.diagonal()) / np.where(widths > 0, widths, np.inf)
    if ratios.max() > WIDE_COLUMN:
        # Of many short columns, some have a small median deviation by chance.
        width = MAD_TO_SD * spreads[ratios.argmax()] * (20 * d) ** (3 / n)
        yield _along(Z, np.eye(d)[ratios.argmax()], steps, least_scale=width)

    if d > 1 and sampled.sum() >= 3 * d + 20 and len(W := whitener(covariance)):
        white = (Z[sampled] - Z.mean(axis=0)) @ W.T
        lengths = np.linalg.norm(white, axis=1)
        trials = [(end, False) for end in climb_skewness(white, np.hypot(median(lengths), SHORTEN))]
        if too_long(lengths, d, np.abs(W * steps).max()).any():
            trials.insert(0, (white[lengths.argmax()], True))
        for end, gaps in trials:
            if _along(Z[sampled], end @ W, steps, gaps).any():
                yield _along(Z, end @ W, steps, gaps)


def _along(
    Z: Floats, direction: Floats, steps: Floats, gaps: bool = True, least_scale: float = 0
) -> Flags:
    step = math.hypot(*direction * steps)
    return misfits(centred(Z @ direction), _scale(Z, direction, steps, least_scale), step, gaps)


def _scale(Z: Floats, direction: Floats, steps: Floats, least: float = 0) -> float:
    return max(robust_scale(centred(Z @ direction)), least, math.hypot(*direction * steps))


def _trim_top(Z: Floats, direction: Floats, scale: float, top: float, variance: float) -> Flags:
    # The nearer the top eigenvalue is to the edge, the more of it is noise that must stay.
    bulk = variance * _edge(*Z.shape)
    target = variance + 0.5 * (bulk - variance) * (bulk / top) ** 2
    return trim(centred(Z @ direction), scale, target)


def _covariance(Z: Floats) -> Floats:
    return np.atleast_2d(np.cov(Z, rowvar=False, bias=True))


def _edge(n: int, d: int) -> float:
    """Bound the top eigenvalue of the sample covariance of n standard normal rows."""
    return (1 + (d**0.5 + 1) / n**0.5) ** 2
