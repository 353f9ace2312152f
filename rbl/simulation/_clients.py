"""The client side of a run: draw rewards, privatize them, and let the attacker in."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from rbl import checks
from rbl.simulation._attacks import Attack, Interception, forge
from rbl.simulation._environments import Environment
from rbl.simulation._types import Floats, Integers

CHUNK = 1 << 16


class Clients:
    """Answer batches as the clients of one policy would, and count what was sent."""

    def __init__(
        self,
        environment: Environment,
        model: str,
        privacy: Any,
        attack: Attack | None,
        rng: np.random.Generator,
    ) -> None:
        self._per_arm = checks.choice("clients", model, ("per_reward", "per_arm")) == "per_arm"
        if self._per_arm and privacy is not None and not hasattr(privacy, "privatize_mean"):
            raise ValueError("clients='per_arm' needs a mechanism that privatizes a mean: Laplace")
        self._environment = environment
        self._privacy = privacy
        self._privacy_variance = 0.0 if privacy is None else privacy.variance
        self._attack = attack
        self._rng = rng
        self.reports = 0
        self.corrupted = 0

    def answer(self, arms: Integers, counts: Integers) -> Iterator[tuple[Integers, Floats, int]]:
        """Yield a batch's reports in parts: arms, reports, and the pulls that they cover."""
        parts = self._means(arms, counts) if self._per_arm else self._singles(arms, counts)
        for senders, reports, pulls_each in parts:
            self.reports += len(reports)
            reports = self._corrupt("after", senders, reports, pulls_each)
            yield senders, reports, int(pulls_each.sum())

    def _singles(
        self, arms: Integers, counts: Integers
    ) -> Iterator[tuple[Integers, Floats, Integers]]:
        ends = np.cumsum(counts)
        for start in range(0, ends[-1], CHUNK):
            pulled = np.repeat(arms, np.diff(ends.clip(start, start + CHUNK), prepend=start))
            reports = self._rewards(pulled)
            if self._privacy is not None:
                reports = self._privacy.privatize(reports, rng=self._rng)
            yield pulled, reports, np.broadcast_to(1, len(pulled))

    def _means(
        self, arms: Integers, counts: Integers
    ) -> Iterator[tuple[Integers, Floats, Integers]]:
        reports = [self._mean(*pair) for pair in zip(arms.tolist(), counts.tolist(), strict=True)]
        yield arms, np.array(reports), counts

    def _mean(self, arm: int, count: int) -> float:
        low, high = (-np.inf, np.inf) if self._privacy is None else self._privacy.bounds
        total = 0.0
        for start in range(0, count, CHUNK):
            rewards = self._rewards(np.full(min(CHUNK, count - start), arm))
            with np.errstate(over="ignore", invalid="ignore"):
                total += float(rewards.clip(low, high).sum())
        if self._privacy is None:
            return total / count
        # The report depends only on the count and the clipped mean, so no reward is stored.
        return self._privacy.privatize_mean(np.broadcast_to(total / count, count), rng=self._rng)

    def _rewards(self, pulled: Integers) -> Floats:
        rewards = checks.array("draw's result", self._environment.draw(pulled, self._rng), ndim=1)
        if len(rewards) != len(pulled):
            raise ValueError(f"draw returned {len(rewards)} rewards for {len(pulled)} pulls")
        return self._corrupt("before", pulled, rewards, np.broadcast_to(1, len(pulled)))

    def _corrupt(self, stage: str, arms: Integers, values: Floats, pulls_each: Integers) -> Floats:
        if self._attack is None or self._attack.stage != stage:
            return values
        hit = np.flatnonzero(self._rng.random(len(values)) < self._attack.contamination)
        if not hit.size:
            return values
        pulls = pulls_each[hit].astype(np.float64)
        variances = self._environment.deviations[arms[hit]] ** 2 / pulls
        if stage == "after":
            variances += self._privacy_variance / pulls**2
        seen = Interception(
            arms[hit], values[hit], np.sqrt(variances), self._environment, self._rng
        )
        values = values.copy()
        values[hit] = forge(self._attack, seen)
        self.corrupted += len(hit)
        return values
