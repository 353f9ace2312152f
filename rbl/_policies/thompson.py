"""Batched linear Thompson sampling on the robust estimate."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rbl._base.arrays import Integers
from rbl._estimators.apportionment import apportion
from rbl._estimators.privacy import Laplace, RandomizedResponse
from rbl._evidence.evidence import Evidence
from rbl._evidence.fit import Fit
from rbl._policies.allocator import Allocator, Turn
from rbl._policies.exploration import confirm, explore
from rbl._policies.parts import Parts
from rbl._policies.policy import Policy
from rbl._policies.settings import Settings

_MOST_DRAWS = 2048
_CLEAR = 3.0  # standard errors at which an arm's own reports would show its gap to be wrong
_NO_GAP = 1e-8  # of the noise: no batch is large enough to tell it


class Thompson(Allocator):
    """Pull each arm as often as it is best under the posterior."""

    def allocate(self, evidence: Evidence, active: Integers, turn: Turn) -> Integers:
        fit = evidence.fit()
        known = active[fit.known[active]]
        if len(known) == 0:
            return explore(evidence, active, turn.size, turn)
        # The posterior says nothing of unseen arms, and would never revisit one that a few false
        # reports have condemned.
        counts = confirm(evidence, active[:0] if turn.last else active, turn.size, turn)
        if left := turn.size - int(counts.sum()):
            most = evidence.clients.most_shares(left, evidence.model.features.rank)
            draws = min(left, _MOST_DRAWS, most)
            wins = fit.posterior.wins(known, draws, turn.rng)
            if draws < left:
                known, wins = known[wins > 0], apportion(wins[wins > 0].astype(float), left)
            counts[known] += _no_more_than_needed(fit, known, wins) if len(fit.span.seen) else wins
        return counts


def _no_more_than_needed(fit: Fit, arms: Integers, pulls: Integers) -> Integers:
    """Give the leader the pulls of other arms beyond those that test their estimated gap.

    One draw in which the features fail can stand for thousands of pulls, where a few would tell.
    """
    noise, estimates = fit.model.estimator.clients.noise, fit.estimate[arms]
    leader = estimates.argmax()
    reach = _CLEAR * (noise.single_deviation if noise.privacy else fit.readings.spread)
    gaps = (estimates[leader] - estimates) * fit.model.features.joined[arms]
    needed = (reach / np.maximum(gaps, reach * _NO_GAP)) ** 2 + 2
    given = np.minimum(pulls, needed.astype(np.int64))
    given[leader] += (pulls - given).sum()
    return given


class RobustThompson(Policy):
    """Batched linear Thompson sampling, with false and private reports.

    The first batch is a near-optimal design, which takes the place of a prior. Later batches pull
    each arm as often as it is best under the posterior of the filtered reports. No arm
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

    def __init__(
        self,
        arms: ArrayLike,
        horizon: int | None = None,
        *,
        batches: int | None = None,
        contamination: float = 0.1,
        noise_scale: float | None = None,
        bounds: tuple[float, float] | None = None,
        privacy: Laplace | RandomizedResponse | None = None,
        clients: str = "per_reward",
        estimator: str = "filter",
        delta: float = 0.05,
        half_life: float | None = None,
        batch_effects: bool = False,
        min_share: float | Mapping[Any, float] | None = None,
        rng: Any = None,
        backend: str | None = None,
    ) -> None:
        settings = Settings(
            horizon, batches, contamination, noise_scale, bounds, privacy, clients, estimator,
            delta, half_life, batch_effects, backend,
        )  # fmt: skip
        self._begin(Parts.start(settings, Thompson(), arms, min_share, rng))
