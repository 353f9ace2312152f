"""How much each arm's reports vary, allowing for what has not been seen yet.

No spread seen is not no spread: a hundred reports without a click, or without a large order, say
little of the variance. So each arm is credited with a few more reports of the size that carries the
variance, sum(z^4) / sum(z^2). For Gaussian noise that is 3 variances, and for clicks one click.
All figures are in units of the declared variance.
"""

import math

import numpy as np

from rbl._base.arrays import Floats

_TYPICAL_REPORTS = 5  # imagined, of the declared variance or else the pooled one
_LARGE_REPORTS = 2  # imagined, of the size that carries the variance
_TINY = 1e-300


def variances(
    kept: Floats, squares: Floats, fourths: Floats, widest: float, declared: bool
) -> tuple[Floats, float]:
    """Return each arm's variance, and the pooled one.

    `widest` is the square of the reports' range. The unit is `declared` if it comes from
    `noise_scale`, and else is only what the range allows.
    """
    total, freedom = float(squares.sum()), np.maximum(kept - 1, kept / 2)
    pooled = total / float(freedom.sum()) if total else 0.0
    size = float(fourths.sum()) / total if total else 0.0
    # As the variance seen is to its carriers, so are they to a rarer kind that may still come.
    rarer = min(widest, size * size / pooled) if pooled else widest
    imagined = _TYPICAL_REPORTS * (1.0 if declared else pooled)
    large = np.maximum(fourths / (squares + _TINY), size)
    unseen = np.where(squares > 0, rarer, widest)
    estimate = (squares + _LARGE_REPORTS * large + (unseen + imagined)) / (
        freedom + _TYPICAL_REPORTS
    )
    ceiling = np.maximum(squares / (freedom + _TINY), 1)
    return np.minimum(estimate, ceiling), pooled if total else min(1.0, math.sqrt(widest))
