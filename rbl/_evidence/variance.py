"""How much each arm's reports vary, allowing for what has not been seen yet.

No spread seen is not no spread: a hundred reports without a click, or without a large order, say
little of the variance. So each arm is credited with reports that it has not had:

- a few typical ones;
- one or two of the size that carries the variance, sum(z^4) / sum(z^2). For Gaussian noise that is
  3 variances, and for clicks one click;
- one as large as can be, which fades with the number of events that the arm has seen.

A declared variance also counts as a few events, in a geometric mean.

All figures are in units of the declared variance.
"""

import numpy as np

from rbl._base.arrays import Floats

_TYPICAL_REPORTS = 5  # of the declared variance, or else the pooled one
_LARGE_REPORTS = 2  # of the size that carries all arms' variance
_MOST_BORROWED = 1.0  # pooled variances that those can add
_DECLARED_EVENTS = 3
_TINY = 1e-300


def variances(
    kept: Floats, sizes: Floats, squares: Floats, fourths: Floats, *, widest: float, declared: bool
) -> tuple[Floats, float]:
    """Return each arm's variance, and the pooled one, from its sums of |z|, z^2 and z^4.

    `widest` is the square of the reports' range. The unit is `declared` if it comes from
    `noise_scale` or a mechanism, and else is only what the range allows.
    """
    total, freedom = float(squares.sum()), np.maximum(kept - 1, kept / 2)
    pooled = total / float(freedom.sum()) if total else 0.0
    n, floor = freedom + _TYPICAL_REPORTS, squares + _TINY
    large = fourths / floor / n
    if pooled:
        carried = _LARGE_REPORTS * float(fourths.sum()) / total
        large = np.maximum(large, carried / (n + carried / (_MOST_BORROWED * pooled)))
    events = sizes / floor * sizes / 4  # the number of clicks, if rewards are rare clicks
    unseen = np.minimum(n, widest) * np.exp(-events)
    estimate = (squares + unseen + _TYPICAL_REPORTS * (1.0 if declared else pooled)) / n + large
    if declared:
        estimate **= (events + _TINY) / (events + _DECLARED_EVENTS)
    return np.minimum(estimate, np.maximum(squares / (freedom + _TINY), 1)), pooled or 1.0
