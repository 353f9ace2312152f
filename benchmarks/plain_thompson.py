"""Batched Thompson sampling as one would write it in NumPy: no checks, no filter, known noise."""

from types import SimpleNamespace

import numpy as np


class LinearThompson:
    """A Gaussian posterior on the coefficients. Each batch is shared among up to `most_draws`."""

    def __init__(self, arms, horizon, *, sizes, noise_scale, most_draws=2000, rng=None):
        self.arms, self._sizes, self._most_draws = arms, list(sizes), most_draws
        self._counts, self._sums = np.zeros((2, len(arms)))
        self._noise_variance = noise_scale**2
        self._rng = np.random.default_rng(rng)

    @property
    def done(self):
        return not self._sizes

    @property
    def best_arm(self):
        return int(self.posterior()[0].argmax())

    def ask(self):
        size = self._sizes[0]
        draws = min(size, self._most_draws)
        wins = np.bincount(self.sample(draws).argmax(axis=1), minlength=len(self.arms))
        counts = np.diff(np.cumsum(wins) * size // draws, prepend=0)
        played = np.flatnonzero(counts)
        return SimpleNamespace(arms=played, counts=counts[played])

    def tell(self, arms, reports):
        self._counts += np.bincount(arms, minlength=len(self.arms))
        self._sums += np.bincount(arms, reports, len(self.arms))
        self._sizes.pop(0)

    def posterior(self):
        """Return the arms' means and a root of their covariance, under a standard normal prior."""
        weighted = self.arms.T / self._noise_variance
        precision = np.eye(self.arms.shape[1]) + (weighted * self._counts) @ self.arms
        whitener = np.linalg.inv(np.linalg.cholesky(precision))
        root = whitener @ self.arms.T
        return whitener @ (weighted @ self._sums) @ root, root

    def sample(self, draws):
        means, root = self.posterior()
        values = self._rng.standard_normal((draws, len(root))) @ root
        values += means
        return values


class IndependentThompson(LinearThompson):
    """The same for one-hot arms, whose means are independent."""

    def posterior(self):
        precision = self._noise_variance + self._counts
        return self._sums / precision, np.sqrt(self._noise_variance / precision)

    def sample(self, draws):
        means, deviations = self.posterior()
        values = self._rng.standard_normal((draws, len(means)))
        values *= deviations
        values += means
        return values
