"""What tied responses and groups of rows say about the size of honest noise."""

from typing import NamedTuple

import numpy as np

from rbl._base.arrays import Floats, Integers, Matrix
from rbl._estimators.regression.filter import Fit
from rbl._estimators.regression.shard import Sample, Table

_TIED_SHARE = 0.2  # of the responses, at their median: more than rounding a measurement gives
_NEAREST_SHARE = 0.1  # of the other responses, which are taken to be honest in any case
ORDINARY = 10  # times the size of the typical response: a larger departure from it is gross
_FEWEST_IN_GROUP = 8  # rows, to tell a noisy group from one with a few false rows
_NOISIER = 2.0  # a ratio of scales that chance seldom gives, and that the tails would not absorb
_LEAST_SIZE = 0.05  # units: a row that the fit passes through says little about the noise


class GroupScales(NamedTuple):
    """The noise of groups of rows, as multiples of the typical noise."""

    columns: Integers  # that take two values
    levels: Floats  # the value of each that counts as 1
    logs: Floats  # of the multiple: one term per column, then a constant
    least: float  # a smaller multiple counts as 1

    def of(self, rows: Matrix) -> Floats:
        """Return each row's multiple."""
        logs = np.full(len(rows), self.logs[-1])
        for column, level, term in zip(self.columns, self.levels, self.logs[:-1], strict=True):
            logs += term * (rows[:, column] == level)
        return np.where(logs > np.log(self.least), np.exp(np.minimum(logs, 700)), 1)


def tied_step(table: Table, sample: Sample, removable: int) -> tuple[float, bool]:
    """Return the usual step from a common median response to the others, or 0 if there is none.

    Residuals at a spike, such as the zeros of clicks or sales, are small however large the noise
    is. The second result is whether the spike holds most of the rows.
    """
    values = np.sort(sample.values[: sample.even])
    middle = len(values) // 2
    spike, least = values[middle], max(3, int(_TIED_SHARE * len(values) / 2))
    if spike not in (values[max(middle - least, 0)], values[min(middle + least, len(values) - 1)]):
        return 0.0, False
    count, distances = table.departures(spike)
    if count == 0:
        return 0.0, True
    share = min(max(1 - removable / count, _NEAREST_SHARE), 0.5)
    place = int(share * len(distances))
    step = float(np.partition(distances, place)[place])
    return (0.0 if step > ORDINARY * abs(spike) > 0 else step), 2 * count < table.n


def group_scales(table: Table, sample: Sample, fit: Fit, seed: int) -> GroupScales | None:
    """Regress the log of the residuals' sizes on the two-valued columns. None if all are alike.

    Most of a group cannot be false and be found, as its own coefficient would follow the false
    rows. So if most of it is far from the fit, it is noisy.
    """
    rows = sample.rows
    levels = rows.max(axis=0)
    high, low = rows == levels, rows == rows.min(axis=0)
    large = np.minimum(high.sum(axis=0), low.sum(axis=0)) >= _FEWEST_IN_GROUP
    columns = np.flatnonzero((high ^ low).all(axis=0) & large)
    if len(columns) == 0:
        return None
    with np.errstate(over="ignore", invalid="ignore"):
        sizes = np.abs(sample.values - rows @ fit.coef) / fit.unit
    design = np.column_stack([high[:, columns], np.ones(len(rows))])
    logs = np.log(np.fmin(np.maximum(sizes, _LEAST_SIZE), 1e300))
    terms = table.kernels.robust_start(design, logs, sample.even, 0, seed, table.threads)[0]
    terms[-1] -= np.median(design[: sample.even] @ terms)
    scales = GroupScales(columns, levels[columns].astype(float), terms, _NOISIER)
    return scales if scales.of(rows).max() > 1 else None
