"""Exact designs: whole numbers of runs, such that one more never lowers the determinant.

A search for n + 1 runs can end below a luckier one for n. So the designs form a ladder of sizes.
Each rung is the better of a fresh search and of the rung below, filled up and exchanged. A search
that beats the bound on every smaller design needs no rung below it.

Between rungs, and above the last, runs are only added: to the rung below, or by apportioning the
weights, whichever is better. Exchanges then improve that, but not past its value at n + 1.
"""

import bisect
import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh

from rbl._backend.design import kernels
from rbl._base import resources
from rbl._base.arrays import Floats, Integers
from rbl._estimators.apportionment import apportion
from rbl._estimators.candidates import Candidates

_NO_LIMIT = 1 << 60
_POOL_ENTRIES = 1 << 19  # of the arms searched: all combinations of 15 two-level factors fit
_LEAST_SPAN = 1e-3  # fixed runs span a direction if they have this much of an optimal run's length
_TIE = 1e-6  # designs that differ by this share of one run's worth are equal

# Work is counted as arms * rank * runs, which is the cost of one start. 1e9 take about a second.
_RUNG_WORK = 2e8  # rungs are spaced so that each doubling of the runs costs about this
_DENSE_RUNGS = 4096  # and at least n**2 over this apart, since one run matters ever less
_RUNS_PER_WEIGHT = 8  # from which on apportionment loses little, so that the ladder ends


class _Effort(NamedTuple):
    starts: float
    work: float


_CHAINS = 6  # of restarts, each from nothing, since one chain can stay near a local optimum
_QUICK = _Effort(32, 1e6)
_USUAL = _Effort(192, 6e7)  # at the smallest size, where local optima differ most
_FADING_RUNS = 4  # that many further runs halve it
# Two-level factors can have an orthogonal design in a multiple of four runs. At 16 runs, about one
# start in forty finds it.
_ORTHOGONAL = _Effort(512, 1e9)
_MOST_ORTHOGONAL_RUNS = 32


class _Plan(NamedTuple):
    counts: Integers  # of the first arms in the ladder's order, fixed runs included
    log_det: float


def within_support(candidates: Candidates, weights: Floats, n: int) -> Integers:
    """Return counts for the support alone: by apportionment if each arm can have one."""
    support = np.flatnonzero(weights)
    if n >= len(support) or n == 0:
        return apportion(weights[support], n)
    arms, none = candidates.whitened(support), np.zeros(len(support), np.int64)
    starts = max(1, int(min(_QUICK.starts, _QUICK.work / (arms.size * n))))
    return kernels(candidates.backend).search_runs(
        arms, none, none + n, np.eye(candidates.rank), *_draws(starts, n, len(arms))
    )


class Ladder:
    """The exact designs of every size, for one set of fixed runs and one limit on repeats."""

    def __init__(
        self, candidates: Candidates, weights: Floats, fixed: Integers | None, limit: int | None
    ) -> None:
        self._candidates, self._weights, self._limit = candidates, weights, limit
        self._kernels = kernels(candidates.backend)
        self._fixed = np.zeros(len(weights), np.int64) if fixed is None else fixed
        self._done = int(self._fixed.sum())
        self._high = np.maximum(self._fixed, limit or _NO_LIMIT)
        self._most = sum((self._high - self._fixed).tolist()) if limit else _NO_LIMIT
        self._known: dict[int, _Plan] = {}
        self._arms = np.empty((0, candidates.rank))

    def round(self, n: int) -> Integers:
        """Return the `n` new runs, as a count for each arm."""
        self._check(n)
        rank, count = self._candidates.rank, self._candidates.count
        if n == 0 or n == self._most:
            return self._high - self._fixed if n else np.zeros(count, np.int64)
        if rank == 0 and not self._limit:
            return n * (self._weights > 0)
        if rank in (0, count):  # det M is a constant, times the product of the counts
            return apportion(np.ones(count), self._done + n, self._fixed) - self._fixed
        below = self._rungs[bisect.bisect(self._rungs, n) - 1]
        plan, next_plan = (self._raised(self._rung(below), below, size) for size in (n, n + 1))
        size = len(plan.counts)
        counts = self._kernels.exchange_runs(
            *self._problem(size), plan.counts, next_plan.log_det - plan.log_det
        )
        if counts.sum() != self._done + n:
            raise ValueError(
                "the fixed runs are too uneven, or their arms too nearly dependent, for M to be "
                "inverted in float64"
            )
        runs = np.zeros(count, np.int64)
        runs[self._order[:size]] = counts - self._fixed[self._order[:size]]
        return runs

    def _check(self, n: int) -> None:
        if n < self._least:
            needed = (
                f"{self._least:,}, the dimensions that the fixed runs leave out,"
                if self._done
                else f"the rank, {self._least:,},"
            )
            raise ValueError(
                f"n must be at least {needed} for the runs to span the arms; got {n:,}"
            )
        if n > self._most:
            raise ValueError(
                f"n must be at most {self._most:,}, which is all the runs that max_repeats="
                f"{self._limit:,} leaves among {self._candidates.count:,} arms; got {n:,}"
            )

    def _rung(self, n: int) -> _Plan:
        """Go down to a rung that is known or needs none below it, and then climb back."""
        place, waiting = self._rungs.index(n), []
        while (size := self._rungs[place]) not in self._known:
            found = self._search(size)
            if place == 0 or (found and found[0].log_det >= self._bound(size - 1)):
                self._known[size] = found[0]
            else:
                waiting.append((size, found))
                place -= 1
        plan = self._known[size]
        for size, found in reversed(waiting):
            problem = self._problem(self._pool(size))
            counts = self._kernels.exchange_runs(*problem, self._filled(plan, size, size), math.inf)
            plan = self._known[size] = self._best([self._plan(counts), *found])
        return plan

    def _search(self, n: int) -> list[_Plan]:
        """Return the result of a fresh search, if one is worth its cost at this size."""
        size, total = self._pool(n), self._done + n
        effort, share = _USUAL, 1 / (1 + (n - self._least) / _FADING_RUNS)
        if total % 4 == 0 and total <= _MOST_ORTHOGONAL_RUNS and self._two_levels:
            effort, share = _ORTHOGONAL, min(1, max(1 / 4, size / _ORTHOGONAL.starts))
        if n == 0:
            return [self._plan(self._fixed[self._order[:size]])]
        starts = int(share * min(effort.starts, effort.work / self._work(n)))
        if starts < 4 and n > self._least:
            return []
        counts = self._kernels.search_runs(
            *self._problem(size), self._unspanned, *_draws(max(starts, 1), n, size)
        )
        return [self._plan(counts)]

    def _raised(self, rung: _Plan, below: int, n: int) -> _Plan:
        """Return the best way to `n` runs that only adds, to a rung or to the fixed runs."""
        above = self._rungs[min(bisect.bisect(self._rungs, below), len(self._rungs) - 1)]
        options = []
        if not self._limit and n >= np.count_nonzero(self._weights):
            options.append(self._apportioned(self._fixed[self._order[: len(rung.counts)]], n))
        if above > below:
            options.append(self._filled(rung, n, above))
        else:
            options.append(self._apportioned(rung.counts, n))
        return self._best([self._plan(counts) for counts in options])

    def _filled(self, plan: _Plan, n: int, rung: int) -> Integers:
        arms, _, high = self._problem(self._pool(rung))
        counts = np.pad(plan.counts, (0, len(arms) - len(plan.counts)))
        return self._kernels.fill_runs(arms, high, counts, self._done + n)

    def _apportioned(self, least: Integers, n: int) -> Integers:
        weights = self._weights[self._order[: len(least)]]
        counts, held = least.copy(), weights > 0
        total = self._done + n - int(least[~held].sum())
        counts[held] = apportion(weights[held], total, least[held])
        return counts

    def _plan(self, counts: Integers) -> _Plan:
        held = np.flatnonzero(counts)
        arms = self._problem(len(counts))[0][held]
        return _Plan(counts, float(np.linalg.slogdet((arms.T * counts[held]) @ arms)[1]))

    def _best(self, plans: list[_Plan]) -> _Plan:
        """Near-ties go to the first, so that rounding errors do not decide them."""
        enough = max(plan.log_det for plan in plans) - _TIE / plans[0].counts.sum()
        return next(plan for plan in plans if plan.log_det >= enough)

    def _bound(self, n: int) -> float:
        """No design with `n` new runs has a larger log det M (Kiefer and Wolfowitz)."""
        rank = self._candidates.rank
        reach = (self._done + n) * self._variances.max() / rank
        return float(np.linalg.slogdet(self._moments)[1] + rank * math.log(reach) + _TIE)

    def _problem(self, size: int) -> tuple[Floats, Integers, Integers]:
        """Return the first `size` arms, whitened, with their least and most runs."""
        rows, arms = self._order[:size], self._arms
        if len(arms) < size:
            resources.require_memory(f"a search among {size:,} arms", 48 * size * arms.shape[1])
            arms = self._arms = self._candidates.whitened(rows)
        return arms[:size], self._fixed[rows], self._high[rows]

    def _pool(self, n: int) -> int:
        """How many arms a rung of `n` runs chooses from: a few times as many as it needs."""
        needed = self._in_use + (n // self._limit if self._limit else 0)
        return min(self._candidates.count, max(_POOL_ENTRIES // self._candidates.rank, 4 * needed))

    def _work(self, n: int) -> int:
        return self._pool(n) * self._candidates.rank * min(n, self._pool(n))

    @cached_property
    def _rungs(self) -> list[int]:
        last = min(self._most, 2**53 + 1)
        if not self._limit:
            last = _RUNS_PER_WEIGHT * (max(int(np.count_nonzero(self._weights)), 32) + self._done)
        rungs = [self._least]
        while (n := rungs[-1]) < last:
            gap = max(n * n // _DENSE_RUNGS, int(n * self._work(n) / _RUNG_WORK))
            rungs.append(min(n + max(1, min(gap, n)), last))
        return rungs

    @cached_property
    def _in_use(self) -> int:
        return int(np.count_nonzero(self._weights + self._fixed))

    @cached_property
    def _order(self) -> Integers:
        """The arms as they are. If a search cannot take all, those in use and then by variance."""
        if self._pool(0) == self._candidates.count:
            return np.arange(self._candidates.count)
        # The noise shuffles ties, whose first rows might all have one level of a factor.
        merits = self._variances * (1 + 1e-6 * np.random.default_rng(0).random(len(self._weights)))
        return np.argsort(np.where(self._weights + self._fixed, -np.inf, -merits), kind="stable")

    @cached_property
    def _moments(self) -> Floats:
        support = np.flatnonzero(self._weights)
        arms = self._candidates.whitened(support)
        return (arms.T * self._weights[support]) @ arms

    @cached_property
    def _variances(self) -> Floats:
        return self._candidates.variances(self._moments)

    @cached_property
    def _two_levels(self) -> bool:
        return self._candidates.have_two_levels(self._order[: self._pool(0)])

    @cached_property
    def _unspanned(self) -> Floats:
        """The projector off the span of the fixed runs."""
        rank = self._candidates.rank
        if not (self._done and rank):
            return np.eye(rank)
        arms = self._candidates.whitened(np.flatnonzero(self._fixed))
        values, vectors = eigh(arms.T @ arms, self._moments)
        missing = np.linalg.qr(vectors[:, values < _LEAST_SPAN**2])[0]
        return missing @ missing.T

    @cached_property
    def _least(self) -> int:
        if self._candidates.rank == self._candidates.count:
            return int(np.count_nonzero(self._fixed == 0))
        return round(np.trace(self._unspanned))


def _draws(starts: int, n: int, n_arms: int) -> tuple[Integers, Integers]:
    """Return the random choices of `search_runs`. A restart keeps about half of the runs."""
    rng = np.random.default_rng(0)
    kept = (n * rng.uniform(0.4, 0.8, starts)).astype(np.int64)
    kept[:: starts // _CHAINS | 1] = 0  # an odd step, so that both kinds of start begin chains
    places = rng.random((starts, n)).argsort(axis=1)
    draws = np.where(np.arange(n) < kept[:, None], places, rng.integers(n_arms, size=(starts, n)))
    draws[0] = 0
    return draws, kept
