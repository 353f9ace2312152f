"""One policy's runs, averaged over their seeds."""

from dataclasses import dataclass

import numpy as np

from rbl.simulation._runner import Run
from rbl.simulation._types import Floats, Integers

_CONFIDENCE = 0.95


@dataclass(frozen=True, eq=False, repr=False)
class Outcome:
    """One policy's results in a study.

    Attributes
    ----------
    runs : tuple of Run
        One per seed.
    curve : ndarray
        The mean regret after each of the study's `pulls`. Regret accrues evenly within a batch.
    low, high : ndarray
        A pointwise 95% Student t interval for `curve`, cut off at zero. NaN with one seed.
    active : ndarray
        The mean number of arms in play after each of the study's `pulls`.
    """

    runs: tuple[Run, ...]
    curve: Floats
    low: Floats
    high: Floats
    active: Floats

    @property
    def regret(self) -> float:
        """The mean regret at the horizon."""
        return float(self.curve[-1])

    @property
    def interval(self) -> tuple[float, float]:
        """The 95% interval for `regret`."""
        return float(self.low[-1]), float(self.high[-1])

    def __repr__(self) -> str:
        low, high = self.interval
        return f"Outcome(regret={self.regret:.6g}, interval=({low:.6g}, {high:.6g}))"


def summarize(runs: list[Run], grid: Integers) -> Outcome:
    """Return the mean curves of `runs` at the pulls in `grid`."""
    curves = np.array([np.interp(grid, run.pulls, run.curve) for run in runs])
    active = np.array([run.active[np.searchsorted(run.pulls, grid, "right") - 1] for run in runs])
    mean, reach = curves.mean(axis=0), np.full(len(grid), np.nan)
    if len(runs) > 1:
        from scipy.special import stdtrit  # A fifth of a second to import.

        quantile = stdtrit(len(runs) - 1, (1 + _CONFIDENCE) / 2)
        reach = quantile * curves.std(axis=0, ddof=1) / np.sqrt(len(runs))
    return Outcome(
        tuple(runs), mean, np.maximum(mean - reach, 0), mean + reach, active.mean(axis=0)
    )
