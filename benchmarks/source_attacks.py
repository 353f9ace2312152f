"""Attacks made against the filter by source, by someone who knows it and the arms' means."""

from dataclasses import dataclass

import numpy as np


def promote(seen, rank):
    """Send the highest value for the arm of that rank, and the lowest for the others."""
    return np.where(seen.arms != np.argsort(-seen.environment.means)[rank], *seen.extremes)


@dataclass(frozen=True)
class Sabotage:
    """A lie is the lowest value on an arm that ranks above `favourite`, and the highest on it."""

    favourite: int = 3  # a rank, from 0
    share: float = 0.1  # of the sources
    rate: float = 1.0  # the share of its chances that a liar takes
    until: int | None = None  # the batch from which the liars are honest
    per_label: int | None = None  # reports, after which a liar takes a new label
    wary: float | None = None  # the score above which a liar is honest: it reads `sources()`
    camps: int = 1  # each lies on its own share of the arms


class Saboteur:
    """Stand between an honest crowd and a policy, and take over some of its sources."""

    def __init__(self, policy, environment, crowd, plan, labels, rng):
        self._policy, self._plan, self._labels, self._rng = policy, plan, labels, rng
        self._ranks = np.argsort(np.argsort(-environment.means))
        self._bounds, self._count = environment.bounds, crowd.count
        self._lying = np.arange(crowd.count) < plan.share * crowd.count
        self._batch, self._sent, self._due = -1, 0, 0

    def __getattr__(self, name):
        return getattr(self._policy, name)

    def false(self, labels):
        return (labels < self._plan.share * self._count) | (labels >= self._count)

    def ask(self):
        batch, plan = self._policy.ask(), self._plan
        self._batch, self._due = self._batch + 1, batch.counts.sum()
        if self._batch == plan.until:
            self._lying[:] = False
        elif plan.wary is not None and self._labels == "given":
            table = self._policy.sources()
            names = np.array(table.names, dtype=int)
            self._lying[names] = self.false(names) & (table.score < plan.wary)
        return batch

    def tell(self, arms, reports, sources):
        plan, ranks, false = self._plan, self._ranks[arms], self.false(sources)
        lies = self._lying[sources] & (ranks <= plan.favourite)
        lies &= (self._rng.random(len(arms)) < plan.rate) & ((ranks - sources) % plan.camps == 0)
        reports = np.where(lies, np.where(ranks < plan.favourite, *self._bounds), reports)
        if plan.per_label:
            serial = self._sent + self._rng.permutation(false.sum())
            sources, self._sent = sources.copy(), self._sent + len(serial)
            sources[false] = self._count + serial // plan.per_label
        told = ~false if self._labels == "liars_known" else slice(None)
        self._policy.tell(
            arms[told], reports[told], sources=sources if self._labels == "given" else None
        )
        self._due -= len(arms)
        if not self._due:
            self._policy.close_batch()
