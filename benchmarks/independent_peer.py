"""Textbook Thompson sampling on unrelated arms, behind rbl's ask/tell protocol."""

from types import SimpleNamespace

import numpy as np

MOST_DRAWS = 2048  # per batch, as for `rbl.RobustThompson`
NO_REPORTS = 1e-12  # An arm's count before its first report, which makes its posterior flat.


class IndependentThompson:
    """Thompson sampling that ignores the features, with one update per batch.

    Parameters
    ----------
    arms, horizon, rng
        As for rbl's policies.
    sizes : sequence of int
        The pulls in each batch.
    noise_scale : float, optional
        The standard deviation of a reward, for Gaussian posteriors under a flat prior. Without
        it, rewards are 0 or 1, and the posteriors are Beta under a uniform prior.
    """

    def __init__(self, arms, horizon, *, sizes, noise_scale=None, rng=None):
        self.horizon, self._sizes, self._noise_scale = horizon, list(sizes), noise_scale
        self._rng = np.random.default_rng(rng)
        self._reports, self._sums = np.zeros((2, len(arms)))
        self._batch = None

    @property
    def done(self):
        return not self._sizes

    def ask(self):
        if self._batch is None:
            self._awaited = size = self._sizes[0]
            draws = min(size, MOST_DRAWS)
            wins = np.bincount(self._draw(draws).argmax(axis=1))
            counts = np.diff(np.cumsum(wins) * size // draws, prepend=0)
            self._batch = SimpleNamespace(arms=np.flatnonzero(counts), counts=counts[counts > 0])
        return self._batch

    def tell(self, arms, reports):
        self._reports += np.bincount(arms, minlength=len(self._sums))
        self._sums += np.bincount(arms, reports, len(self._sums))
        self._awaited -= len(arms)
        if not self._awaited:
            self._sizes.pop(0)
            self._batch = None

    def _draw(self, draws):
        shape = (draws, len(self._sums))
        if self._noise_scale is None:
            return self._rng.beta(1 + self._sums, 1 + self._reports - self._sums, shape)
        reports = np.maximum(self._reports, NO_REPORTS)
        return self._rng.normal(self._sums / reports, self._noise_scale / np.sqrt(reports), shape)
