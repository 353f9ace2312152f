"""The client side of a run: draw rewards, privatize them, and let the attacker in."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rbl import checks
from rbl.simulation._attacks import Attack, Interception, forge
from rbl.simulation._crowd import Crowd, gather
from rbl.simulation._environments import Environment
from rbl.simulation._types import Flags, Floats, Integers

CHUNK = 1 << 16


@dataclass(frozen=True)
class Part:
    """Some of a batch's reports."""

    arms: Integers
    reports: Floats
    labels: NDArray[Any] | None  # each report's source
    false: Flags  # sent by a false source or, without sources, replaced by the attack
    pulls: int  # that the reports cover


class Clients:
    """Answer batches as the clients of one policy would, and count what was sent."""

    def __init__(
        self,
        environment: Environment,
        model: str,
        privacy: Any,
        attack: Attack | None,
        sources: Crowd | None,
        rng: np.random.Generator,
    ) -> None:
        self.per_arm = checks.choice("clients", model, ("per_reward", "per_arm")) == "per_arm"
        if self.per_arm and privacy is not None and not hasattr(privacy, "privatize_mean"):
            raise ValueError("clients='per_arm' needs a mechanism that privatizes a mean: Laplace")
        self._crowd = gather(sources, environment, attack.contamination if attack else 0, rng)
        if self.per_arm and self._crowd:
            raise ValueError("sources need clients='per_reward': an arm's mean has no one source")
        self._environment = environment
        self._privacy = privacy
        self._attack = attack
        self._rng = rng
        self._batch = -1
        self.liars = tuple(self._crowd.labels[self._crowd.false].tolist()) if self._crowd else ()
        self.labelled = self._crowd is not None
        self.reports = 0
        self.corrupted = 0

    def answer(self, arms: Integers, counts: Integers) -> Iterator[Part]:
        """Yield the next batch's reports."""
        self._batch += 1
        if self.per_arm:
            self.reports += len(arms)
            means = np.array(list(map(self._mean, arms.tolist(), counts.tolist())))
            reports, hit = self._corrupt("after", arms, means, None, counts)
            yield Part(arms, reports, None, hit, int(counts.sum()))
            return
        ends = np.cumsum(counts)
        for start in range(0, ends[-1], CHUNK):
            pulled = np.repeat(arms, np.diff(ends.clip(start, start + CHUNK), prepend=start))
            self.reports += len(pulled)
            yield self._singles(pulled)

    def _singles(self, pulled: Integers) -> Part:
        rewards, who = self._rewards(pulled)
        liars = self._crowd.false[who] if self._crowd else None
        reports, before = self._corrupt("before", pulled, rewards, liars)
        if self._privacy is not None:
            reports = self._privacy.privatize(reports, rng=self._rng)
        reports, after = self._corrupt("after", pulled, reports, liars)
        labels = self._crowd.labels[who] if self._crowd else None
        return Part(
            pulled, reports, labels, before | after if liars is None else liars, len(pulled)
        )

    def _mean(self, arm: int, count: int) -> float:
        low, high = (-np.inf, np.inf) if self._privacy is None else self._privacy.bounds
        total = 0.0
        for start in range(0, count, CHUNK):
            pulled = np.full(min(CHUNK, count - start), arm)
            rewards, _ = self._corrupt("before", pulled, self._rewards(pulled)[0], None)
            with np.errstate(over="ignore", invalid="ignore"):
                total += float(rewards.clip(low, high).sum())
        if self._privacy is None:
            return total / count
        # The report depends only on the count and the clipped mean, so no reward is stored.
        return self._privacy.privatize_mean(np.broadcast_to(total / count, count), rng=self._rng)

    def _rewards(self, pulled: Integers) -> tuple[Floats, Integers | None]:
        if self._crowd:
            drawn, who = self._crowd.draw(pulled, self._rng)
        else:
            drawn, who = self._environment.draw(pulled, self._rng), None
        rewards = checks.array("draw's result", drawn, ndim=1).copy()  # A policy may write to it.
        if len(rewards) != len(pulled):
            raise ValueError(f"draw returned {len(rewards)} rewards for {len(pulled)} pulls")
        return rewards, who

    def _corrupt(
        self,
        stage: str,
        arms: Integers,
        values: Floats,
        liars: Flags | None,
        pulls_each: Integers | None = None,
    ) -> tuple[Floats, Flags]:
        """Let the attack replace some of `values` in place. Return them, and which it hit."""
        attack = self._attack
        if attack is None or attack.stage != stage or self._batch < attack.start:
            return values, np.zeros(len(values), dtype=bool)
        chance = attack.rate * (attack.contamination if liars is None else liars)
        hit = self._rng.random(len(values)) < chance
        if not (where := np.flatnonzero(hit)).size:
            return values, hit
        pulls = 1.0 if pulls_each is None else pulls_each[where].astype(np.float64)
        variances = self._environment.deviations[arms[where]] ** 2 / pulls
        extremes = self._environment.bounds
        if stage == "after" and self._privacy is not None:
            variances += self._privacy.variance / pulls**2
            extremes = getattr(self._privacy, "outputs", self._privacy.bounds)
        seen = Interception(
            arms[where], values[where], np.sqrt(variances), self._environment, self._rng, extremes
        )
        values[where] = forge(attack, seen)
        self.corrupted += len(where)
        return values, hit
