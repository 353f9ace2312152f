"""Tell Gaussian noise with a shifted copy of itself from skewed noise, by their likelihoods.

False responses a few deviations off leave no valley. They leave a shoulder, which a smooth skewed
law does not have. False responses of many sizes leave a Gaussian core, and it has none.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri, ndtr

from rbl._base.arrays import Floats
from rbl._base.residuals import EDGES

_REACH = 10  # scales: anything further off lies beyond a valley
_FINEST = 0.2  # scales: the bins nearer to zero are merged
SKEW_Z = 4.0  # standard errors of skewness, below which the laws are not compared
_FEWEST_BINS = 12  # occupied: a copy of four parameters fits any few, such as rounding errors
_ADVANTAGE = 10.0  # nats, by which the copy must beat the smooth law
_SMALL_ADVANTAGE = 0.25  # times sqrt(n), if that is less and the copy lies apart
_REJECTED = 1e-3  # the chance that the true law fails the test of fit
_SHARE_SLACK = 1.25  # the false share is estimated, and may come out above `contamination`
_MANY, _DOUBTFUL_ADVANTAGE = 20_000, 3.0  # so many rows seldom pass the test of fit by chance
_OVERLAPPING = 2.0  # deviations: a nearer copy and the noise have one peak together
_APART = 3.5  # deviations: a copy so far off is removed at any share, with a warning
_INEXACT = 2e-4  # nats a row, for noise that is only nearly Gaussian
_SHARES, _SHIFTS = np.reshape(
    np.meshgrid([0.01, 0.04, 0.1, 0.2, 0.35], [1.5, 2.5, 4, 6, 9]), (2, -1)
)
_LIMITS = np.array([[1e-4, 0.5, -5, 0.02], [0.5, 30, 5, 2]])[..., None]
_SCORINGS, _NUDGE, _STILL = 12, 1e-6, 0.1  # the most steps, a derivative's, and the least gain
_CORE, _CORE_RANGE = (
    2.0,
    0.4,
)  # units: the core's half-width; the most for its mean and log deviation
_CORE_REJECTED, _SHORT_Z = 0.005, 3.5  # a chance; and standard errors, with room for the fit's own
_EXCESS, _EXCESS_BY_CHANCE = 1.15, 18  # the least deviation over the core's, plus this over sqrt(n)
_GRID, _ZOOMS = 9, 3  # each zoom narrows the search by 4
_SQUARE = np.indices((_GRID, _GRID)).reshape(2, -1) / (_GRID - 1)


class Copy(NamedTuple):
    """False residuals that are the clean ones plus a shift."""

    centre: float  # of the clean ones
    low: float  # a window about the centre, within which the mean is the centre
    high: float
    share: float
    shift: float  # in deviations
    certain: bool


class Binned(NamedTuple):
    """Residuals in bins, standardized, and mirrored so that they are skewed to the right."""

    edges: Floats  # between the bins; the outer two have no end
    counts: Floats
    places: Floats  # the typical residual of each bin
    mean: float  # these three undo the standardization
    deviation: float
    sign: float
    skew: float


def binned(tally: Floats, scale: float, reach: float) -> Binned:
    """Take the residuals within `reach` scales from a tally."""
    first, end = EDGES.searchsorted([_FINEST * scale, reach * scale])
    sizes = np.sqrt(tally[:, 0] * tally[:, 1])  # their sums, nearly
    starts = np.r_[0, first:end]
    counts, sizes = (np.add.reduceat(x[:, :end], starts, axis=1) for x in (tally[:, 0], sizes))
    counts = np.r_[counts[0, ::-1], counts[1]]
    places = np.r_[-sizes[0, ::-1], sizes[1]] / np.maximum(counts, 1)
    edges = np.r_[-EDGES[first:end][::-1], 0, EDGES[first:end]]
    n = counts.sum()
    mean = counts @ places / n
    deviation = np.sqrt(max(tally[:, 1, :end].sum() / n - mean**2, 1e-100))
    edges, places = (edges - mean) / deviation, (places - mean) / deviation
    skew = counts @ places**3 / n
    if skew < 0:
        return Binned(-edges[::-1], counts[::-1], -places[::-1], mean, deviation, -1, -skew)
    return Binned(edges, counts, places, mean, deviation, 1, skew)


def misfit(below: Floats, counts: Floats) -> Floats:
    """Return half the deviance of each law, given its distribution function at the edges."""
    expected = counts.sum() * np.diff(below, axis=-1, prepend=0, append=1)
    return np.log(np.maximum(counts, 1) / np.maximum(expected, 1e-300)) @ counts


def fits(nats: float, counts: Floats, chance: float = _REJECTED) -> bool:
    """Return whether a law of that misfit could be the true one."""
    return bool(
        2 * (nats - _INEXACT * counts.sum())
        < chdtri(max(int(np.count_nonzero(counts)) - 3, 1), chance)
    )


def shifted_copy(tally: Floats, scale: float, contamination: float, proven: bool) -> Copy | None:
    """Return the copy, if there is one. Unless it is `proven`, it must beat a smooth law."""
    bins = binned(tally, scale, _REACH)
    n = bins.counts.sum()
    if bins.skew * np.sqrt(n / 6) < SKEW_Z or np.count_nonzero(bins.counts) < _FEWEST_BINS:
        return None
    nats, share, shift, mean, deviation = _best_copy(bins)
    too_many = share > _SHARE_SLACK * contamination + 2 * np.sqrt(contamination / n)
    if not fits(nats, bins.counts) or (too_many and shift < _APART):
        return None
    advantage = np.inf if proven else _best_smooth(bins) - nats
    needed = min(_ADVANTAGE, _SMALL_ADVANTAGE * np.sqrt(n)) if shift >= _APART else _ADVANTAGE
    if advantage < (min(needed, _DOUBTFUL_ADVANTAGE) if n >= _MANY else needed):
        return None
    certain = bool(advantage >= needed and shift >= _OVERLAPPING)
    # The cut at which the clean tail that goes weighs as much as the false rows that stay.
    cuts = np.linspace(1, 6, 501)
    clean, false = (np.exp(-(x**2) / 2) / np.sqrt(2 * np.pi) for x in (cuts, cuts - shift))
    bias = share * (shift * ndtr(cuts - shift) - false) - (1 - share) * clean
    centre, deviation = bins.mean + bins.sign * mean * bins.deviation, deviation * bins.deviation
    near, far = cuts[np.argmax(bias >= 0)] * deviation, _REACH * scale
    low, high = (-far, near) if bins.sign > 0 else (-near, far)
    return Copy(centre, low, high, share, bins.sign * shift, certain)


def gaussian_core(tally: Floats, end: float, contamination: float) -> float | None:
    """Return the deviation of a Gaussian that holds all the rows but a few with much variance.

    The tally is in units near that deviation. Residuals from `end` on are already removed.
    """
    counts, squares = (tally[:, :, : EDGES.searchsorted(end)]).swapaxes(0, 1)
    n = counts.sum()
    widest = math.sqrt(squares.sum() / max(n, 1)) / (_EXCESS + _EXCESS_BY_CHANCE / math.sqrt(n + 1))
    if widest < math.exp(-_CORE_RANGE) or end < 2 * _CORE:
        return None
    first, last = EDGES.searchsorted([_FINEST, _CORE])
    sides = np.add.reduceat(counts, np.r_[0, first : last + 1], axis=1)
    inner, outer = np.r_[sides[0, -2::-1], sides[1, :-1]], sides[:, -1]
    edges = np.r_[-EDGES[first : last + 1][::-1], 0, EDGES[first : last + 1]]

    def misfits(mean: Floats, log_deviation: Floats) -> Floats:
        below = ndtr((edges - mean) / np.exp(log_deviation))
        return misfit((below[:, 1:-1] - below[:, :1]) / (below[:, -1:] - below[:, :1]), inner)

    nats, mean, log = _search(misfits, np.full(2, -_CORE_RANGE), np.full(2, _CORE_RANGE))
    tails = ndtr(np.array([edges[0] - mean, mean - edges[-1]]) / math.exp(log))
    members = inner.sum() / (1 - tails.sum())
    short = np.any(
        outer < members * tails - _SHORT_Z * np.sqrt(members * tails)
    )  # as skewed noise is
    if (
        short
        or members < (1 - _SHARE_SLACK * contamination) * n
        or not fits(nats, inner, _CORE_REJECTED)
    ):
        return None
    return math.exp(log) if math.exp(log) < widest else None


def _search(
    misfits: Callable[[Floats, Floats], Floats], low: Floats, high: Floats
) -> tuple[float, float, float]:
    """Return the least misfit within a rectangle of two parameters, and those parameters."""
    for _ in range(_ZOOMS):
        grid = low[:, None] + (high - low)[:, None] * _SQUARE
        nats = misfits(grid[0, :, None], grid[1, :, None])
        best, cell = int(np.argmin(nats)), (high - low) / (_GRID - 1)
        low, high = grid[:, best] - cell, np.minimum(grid[:, best] + cell, high)
    return float(nats[best]), grid[0, best], grid[1, best]


def _best_copy(bins: Binned) -> tuple[float, float, float, float, float]:
    """Return the misfit, the share, the shift in deviations, and the clean mean and deviation.

    From the best of a grid at the data's mean and variance, it takes steps of Fisher's scoring.
    """

    def below(laws: Floats) -> Floats:
        share, shift, mean, deviation = laws[..., None]
        edges = (bins.edges - mean) / deviation
        return (1 - share) * ndtr(edges) + share * ndtr(edges - shift)

    deviations = 1 / np.sqrt(1 + _SHARES * (1 - _SHARES) * _SHIFTS**2)
    laws = np.array([_SHARES, _SHIFTS, -_SHARES * _SHIFTS * deviations, deviations])
    nats = misfit(below(laws), bins.counts)
    for _ in range(_SCORINGS):
        law, least = laws[:, np.argmin(nats)], nats.min()
        chances = np.diff(below(law[:, None] + _NUDGE * np.eye(4, 5, 1)), prepend=0, append=1)
        roots = np.sqrt(np.maximum(chances[0], 0.1 / bins.counts.sum()))
        slopes = (chances[1:] - chances[0]) / (_NUDGE * roots)
        errors = (bins.counts / bins.counts.sum() - chances[0]) / roots
        step = np.linalg.lstsq(slopes.T, errors, rcond=None)[0]
        laws = np.clip(law[:, None] + step[:, None] * [0, 0.1, 0.3, 1], *_LIMITS)
        nats = misfit(below(laws), bins.counts)
        if least - nats.min() < _STILL:
            break
    share, shift, mean, deviation = laws[:, np.argmin(nats)]
    return float(nats.min()), share, shift, mean, deviation


def _best_smooth(bins: Binned) -> float:
    """Return the least misfit of Johnson's laws, the lognormal among them, at any tail weight."""
    weights = bins.counts / bins.counts.sum()
    within = max(1 - weights @ bins.places**2, 0)  # the variance that the bins' places leave out

    def misfits(offset: Floats, log_width: Floats) -> Floats:
        origin, width = -3 * offset / bins.skew, np.exp(log_width) / bins.skew
        edges, places = (np.arcsinh((x - origin) / width) for x in (bins.edges, bins.places))
        mean = (places @ weights)[:, None]
        variance = ((places - mean) ** 2 @ weights)[:, None] + within / (origin**2 + width**2)
        return misfit(ndtr((edges - mean) / np.sqrt(variance + 1e-100)), bins.counts)

    return _search(misfits, np.array([0, -1.5]), np.array([1.6, 1.5]))[0]
