"""bayesianbandits' linear Thompson sampling behind rbl's ask/tell protocol."""

from types import SimpleNamespace

import numpy as np
from bayesianbandits import NormalRegressor

SAMPLES_AT_ONCE = 1 << 19


class ThompsonPeer:
    """One posterior draw per pull, and one update per batch.

    The peer is used at its best: it is told the true noise, draws for a whole batch in vectorized
    calls, and learns from one weighted mean per arm, which gives the same posterior as the
    single reports.

    Parameters
    ----------
    arms, horizon, privacy, clients, rng
        As for rbl's policies.
    sizes : sequence of int
        The pulls in each batch.
    noise_scale : float
        The standard deviation of a reward, before privacy noise.
    prior_scale : float
        The prior standard deviation of each coefficient.
    most_draws : int, optional
        Share each batch among at most this many draws, as `rbl.RobustThompson` does.
    """

    def __init__(
        self,
        arms,
        horizon,
        *,
        sizes,
        noise_scale,
        prior_scale=1.0,
        most_draws=None,
        privacy=None,
        clients="per_reward",
        rng=None,
    ):
        if sum(sizes) != horizon:
            raise ValueError(f"sizes add up to {sum(sizes):,}, but the horizon is {horizon:,}")
        self.arms = np.asarray(arms, float)
        self.horizon, self.privacy, self.clients = horizon, privacy, clients
        self._sizes = list(sizes)
        self._noise_variance = noise_scale**2
        self._privacy_variance = 0.0 if privacy is None else privacy.variance
        self._most_draws = most_draws
        # beta is 1 because each row's weight is its precision.
        self._model = NormalRegressor(
            alpha=prior_scale**-2, beta=1.0, random_state=np.random.default_rng(rng)
        )
        self._batch = None

    @property
    def done(self):
        return not self._sizes

    @property
    def best_arm(self):
        return int(self._model.predict(self.arms).argmax())

    def ask(self):
        if self._batch is None:
            counts = self._allocate(self._sizes[0])
            played = np.flatnonzero(counts)
            self._batch = SimpleNamespace(arms=played, counts=counts[played])
            per_arm = self.clients == "per_arm"
            self._awaited = len(played) if per_arm else self._sizes[0]
            self._pulls_per_report = np.maximum(counts, 1.0) if per_arm else np.ones(len(counts))
            self._reports, self._sums = np.zeros((2, len(counts)))
        return self._batch

    def tell(self, arms, reports):
        self._sums += np.bincount(arms, reports, len(self.arms))
        self._reports += np.bincount(arms, minlength=len(self.arms))
        self._awaited -= len(arms)
        if not self._awaited:
            self.close_batch()

    def _allocate(self, size):
        counts = np.zeros(len(self.arms), np.int64)
        step = max(256, SAMPLES_AT_ONCE // len(self.arms))
        basis = np.eye(self.arms.shape[1])
        draws = min(size, self._most_draws or size)
        for start in range(0, draws, step):
            thetas = self._model.sample(basis, size=min(step, draws - start))
            counts += np.bincount((thetas @ self.arms.T).argmax(axis=1), minlength=len(counts))
        return np.diff(np.cumsum(counts) * size // draws, prepend=0)

    def close_batch(self):
        if self._batch is None:
            return
        if (heard := np.flatnonzero(self._reports)).size:
            pulls, reports = self._pulls_per_report[heard], self._reports[heard]
            variance = self._noise_variance / pulls + self._privacy_variance / pulls**2
            means = self._sums[heard] / reports
            self._model.partial_fit(self.arms[heard], means, reports / variance)
        self._sizes.pop(0)
        self._batch = None
