"""Judge the arms whose own reports are too few to outvote false ones, by the other arms."""

import math

import numpy as np

from rbl._backend.arms import kernels
from rbl._base.arrays import Flags, Floats
from rbl._evidence.filters import BAND
from rbl._evidence.posterior import Span
from rbl._evidence.sample import Readings, Sample

_ROUNDS = 15
_STRAIN = 3.5  # standard errors from the least-squares fit, within which nothing is checked
_FARTHEST = 1e6  # times the means' usual distance from their median
_NO_DEVIATION = np.zeros(1)


def cross_check(
    sample: Sample,
    kept: Floats,
    deviations: Floats | float,
    readings: Readings,
    span: Span,
    thin: Flags,
    backend: str,
) -> tuple[Floats, Flags] | None:
    """Keep those reports of `thin` arms that lie near a least-absolute-deviations fit.

    Returns the weights kept, and the arms that lost reports above the fit: the features may
    underrate those. None means that no thin arm is out of line.
    """
    seen = span.seen
    judged, votes = thin[seen], readings.kept[seen]
    if len(seen) <= span.design.shape[1] or not judged.any():
        return None
    means, errors = readings.means[seen], readings.errors[seen]
    centre = float(np.median(means))
    scale = float(np.median(np.abs(means - centre) + errors)) + 1e-13 * abs(centre)
    # The declared noise, since few reports cannot vouch for their own.
    declared = sample.sums(kept * deviations)[seen] / votes / np.sqrt(votes)
    errors = np.clip(declared, scale / _FARTHEST, scale * _FARTHEST)
    means = np.clip(means, centre - _FARTHEST * scale, centre + _FARTHEST * scale)

    def solve(spreads: Floats) -> tuple[Floats, Floats]:
        _, theta, root = kernels(backend).regress(
            span.design, means / scale, spreads / scale, _NO_DEVIATION, 0
        )
        return scale * theta[0, :-1], scale * root[0, :-1, :-1]

    if np.all(np.abs(means - span.design @ solve(errors)[0])[judged] <= _STRAIN * errors[judged]):
        return None
    residuals = means - centre
    for _ in range(_ROUNDS):
        theta = solve(np.sqrt(scale * np.maximum(np.abs(residuals), errors) / votes))[0]
        residuals = means - span.design @ theta
    # Each report has one vote, so the fit is no more precise than the usual report.
    usual = np.median(errors * np.sqrt(votes))
    root = solve(np.maximum(errors, usual / np.sqrt(votes)))[1]
    misfit = math.sqrt(np.mean(residuals[~judged] ** 2)) if not judged.all() else 0.0
    rows = span.rows[:, :-1]
    unsure = np.hypot(np.linalg.norm(rows @ root, axis=1), misfit)

    checked = np.zeros(len(thin), dtype=bool)
    checked[seen[judged]] = True
    above = (sample.values - (rows @ theta)[sample.arms]) / BAND
    reach = np.hypot(deviations, unsure[sample.arms])
    kept = np.where(checked[sample.arms], sample.weights * (np.abs(above) <= reach), kept)
    return kept, checked & (sample.sums(sample.weights * (above > reach)) > sample.sums(kept))
