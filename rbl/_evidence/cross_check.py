"""Judge the arms whose own reports are too few to outvote false ones, by the other arms."""

import numpy as np

from rbl._backend.arms import kernels
from rbl._base.arrays import Flags, Floats
from rbl._evidence.filters import BAND
from rbl._evidence.posterior import Span
from rbl._evidence.sample import Readings, Sample


def cross_check(
    sample: Sample,
    kept: Floats,
    deviations: Floats,
    readings: Readings,
    span: Span,
    thin: Flags,
    backend: str,
) -> tuple[Floats, Flags] | None:
    """Keep those reports of `thin` arms that lie near a least-absolute-deviations fit.

    Returns the weights kept, and the arms that lost reports above the fit: the features may
    underrate those. None means that no thin arm is out of line.
    """
    votes = readings.kept
    usual = deviations
    if len(deviations) > 1:
        usual = sample.sums(kept * deviations) / np.where(votes > 0, votes, 1)
    verdict = kernels(backend).consensus(
        span.rows, span.seen, thin, votes, readings.means, readings.errors, usual
    )
    if verdict is None:
        return None
    fitted, unsure = verdict
    checked = np.zeros(len(thin), dtype=bool)
    checked[span.seen] = thin[span.seen]
    above = (sample.values - fitted[sample.arms]) / BAND
    reach = np.hypot(deviations, unsure[sample.arms])
    kept = np.where(checked[sample.arms], sample.weights * (np.abs(above) <= reach), kept)
    return kept, checked & (sample.sums(sample.weights * (above > reach)) > sample.sums(kept))
