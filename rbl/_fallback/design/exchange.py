"""Exact designs by Fedorov's exchange with restarts. The compiled module has the method."""

import math

import numpy as np

from rbl._base.arrays import Floats, Integers

TIE = 1e-8
LEAST_GAIN = 1e-6
LEAST_SHARE = 0.0123
STRIDE = 1 / 256
MOST_SWEEPS = 12


def fill_runs(arms: Floats, high: Integers, counts: Integers, total: int) -> Integers:
    """Add to spanning `counts` where the variance is largest. A larger total lowers no count."""
    plan = _Plan(arms, high, counts)
    while left := total - int(plan.counts.sum()):
        arm = _pick(plan.with_room(plan.variances), 1, 0)
        runs = math.floor(STRIDE * (1 + TIE) / max(plan.variances[arm], 1e-30))
        plan.add(arm, max(1, min(runs, left, int(high[arm] - plan.counts[arm]))))
    return plan.counts


def exchange_runs(
    arms: Floats, low: Integers, high: Integers, counts: Integers, most_gain: float
) -> Integers:
    """Move runs of spanning `counts` while det M grows, by at most `most_gain` in its logarithm."""
    plan = _Plan(arms, high, counts)
    _exchange(plan, low, most_gain)
    return plan.counts


def search_runs(
    arms: Floats,
    low: Integers,
    high: Integers,
    unspanned: Floats,
    draws: Integers,
    kept: Integers,
) -> Integers:
    """Return the best counts found from several starts, each of which adds n runs to `low`."""
    best, level, result, in_hand = -math.inf, -math.inf, low, np.zeros(0, np.int64)
    for start, (drawn, keep) in enumerate(zip(draws, kept, strict=True)):
        wished = [*in_hand[drawn[:keep]], *drawn[keep:]]
        wishes = [(LEAST_SHARE if k < keep + start % 2 else 1, j) for k, j in enumerate(wished)]
        plan = _build(arms, low, high, unspanned, wishes)
        _exchange(plan, low, math.inf)
        if keep == 0 or plan.log_det > level - TIE:
            level, in_hand = plan.log_det, np.repeat(np.arange(len(arms)), plan.counts - low)
        if plan.log_det > best + TIE:
            best, result = plan.log_det, plan.counts
            if plan.variances.max() * result.sum() <= (1 + 1e-3 * TIE) * arms.shape[1]:
                break  # no design is better, even with fractions of runs
    return result


class _Plan:
    """Counts that span the arms, with what follows from them."""

    def __init__(self, arms: Floats, high: Integers, counts: Integers) -> None:
        self.arms, self.high, self.counts = arms, high, counts.copy()
        self._factor()

    def with_room(self, scores: Floats) -> Floats:
        return np.where(self.counts < self.high, scores, -np.inf)

    def add(self, arm: int, runs: int) -> None:
        image = self.inverse @ self.arms[arm]
        growth = 1 + runs * self.variances[arm]
        self.inverse -= runs / growth * image[:, None] * image
        self.variances -= runs / growth * (self.arms @ image) ** 2
        self.log_det += math.log(growth)
        self.counts[arm] += runs
        self._updates += 1
        if self._updates > 16 * len(image):  # clear the rounding errors
            self._factor()

    def _factor(self) -> None:
        held = self.counts > 0
        moments = (self.arms[held].T * self.counts[held]) @ self.arms[held]
        self.inverse = np.linalg.inv(moments)
        self.variances = np.einsum("ij,ij->i", self.arms @ self.inverse, self.arms)
        self.log_det = float(np.linalg.slogdet(moments)[1])
        self._updates = 0


def _pick(scores: Floats, share: float, offset: int) -> int:
    """The first arm from `offset` on, wrapping around, with `share` of the largest score."""
    largest = scores.max()
    enough = scores >= ((share - TIE) * largest if largest > 0 else -1)
    arm = offset + enough[offset:].argmax()
    return int(arm if enough[arm] else enough.argmax())


def _build(
    arms: Floats, low: Integers, high: Integers, unspanned: Floats, wishes: list[tuple[float, int]]
) -> _Plan:
    """Grant the wishes: by distance from the span until the arms are spanned, then by variance."""
    counts, residuals, missing = low.copy(), arms @ unspanned, round(np.trace(unspanned))
    for wish in wishes[:missing]:
        distances = np.einsum("ij,ij->i", residuals, residuals)
        arm = _pick(np.where(counts < high, distances, -np.inf), *wish)
        residuals -= (residuals @ residuals[arm] / distances[arm])[:, None] * residuals[arm]
        counts[arm] += 1
    plan = _Plan(arms, high, counts)
    for wish in wishes[missing:]:
        plan.add(_pick(plan.with_room(plan.variances), *wish), 1)
    return plan


def _exchange(plan: _Plan, low: Integers, most_gain: float) -> None:
    """Offer each arm's runs to the best other arm, until a whole round brings no move."""
    size, last_move = len(low), -1
    while True:
        largest = plan.with_room(plan.variances).max()
        givers = np.flatnonzero((plan.counts > low) & (plan.variances < largest))
        for step in np.sort((givers - last_move - 1) % size).tolist():
            visit = last_move + 1 + step
            if visit >= MOST_SWEEPS * size:
                return
            i = visit % size
            own, crosses = plan.variances[i], plan.arms @ (plan.inverse @ plan.arms[i])
            gains = plan.with_room((1 - own) * plan.variances - own + crosses**2)
            best = gains.max()
            if best <= LEAST_GAIN * largest:
                continue
            j = int((gains >= best - TIE * largest).argmax())
            slope, bend = plan.variances[j] - own, own * plan.variances[j] - crosses[j] ** 2
            runs = math.floor(slope / max(2 * bend, 1e-30 * slope) + 0.499)
            runs = max(
                1, min(runs, int(plan.counts[i] - low[i]), int(plan.high[j] - plan.counts[j]))
            )
            gain = math.log1p(runs * (slope - runs * bend))
            if gain <= most_gain:
                most_gain, last_move = most_gain - gain, visit
                plan.add(j, runs)
                plan.add(i, -runs)
                break
        else:
            return
