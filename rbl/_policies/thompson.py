"""Batched linear Thompson sampling on the robust estimate."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rbl._base.arrays import Integers
from rbl._estimators.privacy import Laplace, RandomizedResponse
from rbl._evidence.posterior import winners
from rbl._policies.arguments import Settings
from rbl._policies.policy import Policy
from rbl._policies.schedule import apportion

_MOST_DRAWS = 2048


class RobustThompson(Policy):
    """Batched linear Thompson sampling, with false and private reports.

    The first batch is a near-optimal design, which takes the place of a prior. Later batches pull
    each arm as often as it is best under the Gaussian posterior of the filtered reports. No arm
    is ever eliminated, and there is no guarantee: its regret is measured in `docs/regret.md`.

    The parameters are those of `RobustElimination`, less `rule` and `nu`. Here `rng` seeds the
    posterior draws.

    Examples
    --------
    >>> import numpy as np, rbl
    >>> rng = np.random.default_rng(0)
    >>> policy = rbl.RobustThompson(np.eye(3), 10_000, bounds=(0, 1), rng=0)
    >>> while not policy.done:
    ...     pulled = policy.ask().assignments(rng)
    ...     policy.tell(pulled, rng.random(len(pulled)) < np.array([0.1, 0.2, 0.4])[pulled])
    >>> policy.best_arm
    2
    """

    _SPARE_REPEATS = 0

    def __init__(
        self,
        arms: ArrayLike,
        horizon: int,
        *,
        batches: int | None = None,
        contamination: float = 0.1,
        noise_scale: float | None = None,
        bounds: tuple[float, float] | None = None,
        privacy: Laplace | RandomizedResponse | None = None,
        clients: str = "per_reward",
        estimator: str = "filter",
        delta: float = 0.05,
        rng: Any = None,
        backend: str | None = None,
    ) -> None:
        settings = Settings(
            horizon, batches, contamination, noise_scale, bounds, privacy, clients, estimator,
            delta, backend,
        )  # fmt: skip
        super().__init__(arms, settings, rng)

    def _allocate(self, size: int) -> Integers:
        fit, active = self._fit(), self.active
        leader = fit.leader(active)
        if leader is None or not self._batches:
            return self._explore(active, size)
        # The posterior says nothing of unseen arms, and would never revisit one that a few false
        # reports have condemned.
        last = self._closed == len(self._sizes) - 1
        counts = np.zeros(len(self._arms), dtype=np.int64) if last else self._confirm(size)
        if left := size - int(counts.sum()):
            best = winners(fit, active[fit.known[active]], leader, self._draws(left), self._rng)
            arms, wins = np.unique(best, return_counts=True)
            counts[arms] += apportion(wins, left)
        return counts

    def _draws(self, size: int) -> int:
        draws = _MOST_DRAWS
        if self._per_arm and self.privacy:
            # A private mean of few rewards is mostly privacy noise, so shares are few and large.
            worthwhile = self.privacy.variance / self._noise.reward_deviation**2
            draws = min(draws, max(int(size / max(worthwhile, 1)), 2 * self._features.shape[1], 8))
        return min(size, draws)
