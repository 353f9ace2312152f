"""Remove the shift that all arms share in a batch, such as a holiday's."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from rbl._base.arrays import Floats
from rbl._evidence.sample import Readings

_CLIP = 3.0  # standard errors from the median, beyond which an arm's change counts no further
_DOMINANCE = 2.0
_FIRST_REPORTS = 8.0  # what an arm with no past keeps at least, so that it has an estimate


@dataclass(frozen=True)
class Drift:
    """Reports are stored less their batch's shift. Adding `level` gives the average batch."""

    latest: float = 0.0
    level: float = 0.0
    weight: float = 0.0  # of the reports behind `level`

    def after(self, past: Readings, now: Readings, fading: float) -> Self:
        """Take in a batch. Its shift is how the arms that have a past have changed."""
        both, shift = (past.kept > 0) & (now.kept > 0), self.latest
        if both.any():
            errors = np.hypot(past.errors[both], now.errors[both])
            changes, weights = (now.means - past.means)[both], (errors.min() / errors) ** 2
            order = np.argsort(changes)
            median = changes[order[weights[order].cumsum().searchsorted(weights.sum() / 2)]]
            reach = _CLIP * np.hypot(errors, errors.min())
            shift = float(median + np.average(np.clip(changes - median, -reach, reach), 0, weights))
        added = fading * float(now.kept.sum())
        weight = self.weight + added
        level = self.level + (shift - self.level) * added / weight if weight else self.level
        return replace(self, latest=shift, level=level, weight=weight)


def worth(past: Readings, now: Readings) -> Floats:
    """Return the share of its weight that each arm's reports in a batch keep.

    Reports compare arms only as far as other arms were shown too. What an arm with nearly all of a
    batch has beyond that went into estimating the shift.
    """
    precisions = (now.errors.min() / now.errors) ** 2 if now.kept.any() else np.zeros(len(now.kept))
    shares, largest = np.ones(len(precisions)), int(precisions.argmax())
    if precisions[largest]:
        others = np.delete(precisions, largest).sum()
        least = 0 if past.kept[largest] >= _FIRST_REPORTS else _FIRST_REPORTS / now.kept[largest]
        shares[largest] = min(max(_DOMINANCE * others, least), 1)
    return shares
