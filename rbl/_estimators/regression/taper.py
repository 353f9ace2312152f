"""Smooth weights on residuals, from Student's to a nearly sharp cut."""

from typing import Any, NamedTuple

import numpy as np

from rbl._base.arrays import Floats

_LEAST_WEIGHT = 0.02  # taken off every weight, so that far rows have none


class Taper(NamedTuple):
    """Weigh a residual from `coef` by `1 / (1 + (residual / width) ** power)`, less a little."""

    coef: Floats
    width: float
    power: int
    slope: float = 1.0  # the mean derivative of a weighted residual, over the rows of some weight


def pulls(residuals: Floats, power: Any) -> tuple[Floats, Floats, Floats]:
    """Return the weights of residuals in widths, the weighted residuals, and their derivatives."""
    whole = 1 / (1 + np.minimum(residuals * residuals, 1e10) ** (power // 2))
    weights = np.maximum(whole - _LEAST_WEIGHT, 0)
    slopes = (weights - power * whole * (1 - whole)) * (weights > 0)
    return weights, residuals * weights, slopes
