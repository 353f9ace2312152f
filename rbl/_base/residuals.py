"""What a pass over a regression's residuals is told, and what it returns."""

import math
from typing import NamedTuple

import numpy as np

from rbl._base.arrays import Floats

# Residuals are tallied by sign and size, in 8 bins an octave. Bin k starts at EDGES[k], except
# that the first starts at 0. The last has no end. A tally is 2 signs (minus first) by 2 sums
# (count, squares) by BINS.
BINS = 256
EDGES = np.ldexp(1 + np.arange(BINS) % 8 / 8, np.arange(BINS) // 8 - 8)


class Rule(NamedTuple):
    """Keep the rows whose studentized residual from `coef` lies from `low` to `high` units."""

    coef: Floats
    unit: float
    low: float
    high: float
    root: Floats | None = None  # whitens the rows kept so far; None leaves residuals as they are
    inflation: float = 1.0  # bounds a row's leverage under `root`, over that under the basis
    lever: float = 1.0  # a row with more leverage than this in the fit is barred,
    bar: float = math.inf  # if its studentized residual is larger than this


class Sums(NamedTuple):
    """What one sweep learns. Residuals are in the rule's unit."""

    tally: Floats  # of every finite response
    change: Floats  # to the whitened Gram matrix of the kept rows
    gradient: Floats  # rows.T @ residuals, over the kept rows
    largest: Floats  # each column's largest magnitude among them
    departed: Floats  # and among those that were kept until this sweep
    kept: int
    nearest: float  # the smallest residual that was not kept
    barred: float  # the smallest studentized one that was barred


class Cuts(NamedTuple):
    """Where a tally's honest residuals end, and what they look like."""

    low: int  # the first bin to remove, on each side
    high: int
    scale: float  # of the central residuals
    kept: int
    skew: float
    kurtosis: float  # in excess of a Gaussian's
    spread: float  # the root mean square
    end: int  # the first bin beyond every kept residual
    capped: bool  # whether a cut was placed by variance, for want of a valley
