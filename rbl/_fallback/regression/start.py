"""The sample and the robust start. The kernel documents the method and the constants."""

import math

import numpy as np

from rbl._base.arrays import Floats, Integers, Matrix
from rbl._fallback.linalg.whitening import whiten

SURVEYED, NEAR_FACTOR, NEAR_MARGIN, MAX_STEPS, KNEE, STILL = 63, 1.5, 4.0, 200, 0.3, 0.1
ROUNDING, MOVING, RIDGE, OUTSIDE, MAD_TO_SD, HUGE = 1e-13, 1e-9, 1e-13, 1e-3, 1 / 0.6745, 1e305
CONCENTRATIONS, TIGHTER, WINDOW, FEW, POLISHES, SHRUNK = 3, 0.5, 2.0, 3.0, 8, 0.95


def sample_rows(
    values: Floats, leverage: Floats | None, even: float, per_leverage: float, seed: int
) -> tuple[Integers, int]:
    """Return an even sample of rows followed by more of high leverage, and the first's size."""
    draws = np.where(np.isnan(values), np.nan, _uniform(seed, np.arange(len(values))))
    first = np.flatnonzero(draws < even)
    if leverage is None:
        return first, len(first)
    extra = np.flatnonzero((draws >= even) & (draws < per_leverage * np.fmin(leverage, 1)))
    return np.concatenate([first, extra]), len(first)


def _uniform(seed: int, counters: Integers) -> Floats:
    bits = (counters.astype(np.uint64) + np.uint64(seed)) * np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(32))) * np.uint64(0xBF58476D1CE4E5B9)
    return (bits >> np.uint64(11)) / 2.0**53


@np.errstate(all="ignore")
def robust_start(
    rows: Matrix, values: Floats, even: int, trials: int, seed: int, threads: int
) -> tuple[Floats, float, Floats]:
    """Return coefficients that false rows cannot steer, their scale, and the columns' survey."""
    roots, survey = _nearness(rows.astype(float), even)
    shrunk = np.multiply(rows, roots[:, None], out=np.empty_like(rows))
    basis = whiten(shrunk, None, threads)
    pilot = _Pilot(shrunk @ basis, values * roots, roots, even)
    rank = basis.shape[1]
    theta, rounding = pilot.least_deviations()
    half, most = pilot.half, max(pilot.half, (3 * even + 3) // 4 - 1)
    if even >= 2 * rank + 4:
        central = np.abs(values - np.sort(values[:even])[(even - 1) // 2])
        rival = pilot.concentrate(theta, central, half)
        if pilot.size(rival, half) < TIGHTER * pilot.size(theta, half):
            theta = rival
        best, rival = np.inf, theta
        for trial in range(trials):
            picks = (even * _uniform(seed, np.arange(rank + 1) + trial * (rank + 1))).astype(int)
            weights = np.bincount(picks, minlength=len(rows)).astype(float)
            guess = theta + pilot.step(theta, weights)
            if (size := pilot.size(guess, most)) < best:
                best, rival = size, guess
        if trials:
            rival = pilot.concentrate(rival, pilot.sizes(rival), most)
            tighter = pilot.size(rival, most) < TIGHTER * pilot.size(theta, most)
            if tighter and pilot.size(rival, half) < pilot.size(theta, half):
                theta = rival
    theta, scale = pilot.polish(theta, rounding)
    return basis @ theta, scale, survey


def _nearness(rows: Floats, even: int) -> tuple[Floats, Floats]:
    count = min(even, SURVEYED)
    surveyed = np.arange(count) * even // count
    survey, distances = np.zeros((3, rows.shape[1])), np.zeros(len(rows))
    survey[0] = np.sort(rows[surveyed], axis=0)[(count - 1) // 2]
    for j, column in enumerate(np.abs(rows - survey[0]).T):
        apart = np.sort(column[surveyed][column[surveyed] > 0])
        if len(apart):
            survey[1, j] = apart[len(apart) // 2]
            ratios = np.fmin(column / survey[1, j], 1e150)
            survey[2, j] = ratios.max()
            distances += ratios**2
    near = NEAR_FACTOR * np.sort(distances[:even])[even // 2] + NEAR_MARGIN
    return near / np.maximum(distances, near), survey


class _Pilot:
    def __init__(self, z: Floats, values: Floats, roots: Floats, even: int) -> None:
        self.z, self.values, self.roots, self.even = z, values, roots, even
        self.half = min((even + z.shape[1] - 1) // 2, even - 1)

    def sizes(self, theta: Floats) -> Floats:
        return np.fmin(np.abs(self.values - self.z @ theta) / self.roots, HUGE)

    def size(self, theta: Floats, place: int) -> float:
        return float(np.sort(self.sizes(theta)[: self.even])[place])

    def step(self, theta: Floats, weights: Floats) -> Floats:
        gram = self.z.T @ (self.z * weights[:, None])
        gram += (RIDGE * np.trace(gram) + 1e-300) * np.eye(len(gram))
        gradient = self.z.T @ (weights * (self.values - self.z @ theta))
        return np.asarray(np.linalg.solve(gram, gradient), dtype=float)

    def least_deviations(self) -> tuple[Floats, float]:
        theta, moved = np.zeros(self.z.shape[1]), np.abs(self.values)
        for _ in range(MAX_STEPS):
            rounding = max(ROUNDING * np.abs(self.z @ theta).max(), 1e-300)
            knee = max(KNEE * self.size(theta, self.half), rounding, MOVING * moved.max())
            sizes = np.maximum(self.sizes(theta), knee)
            step = self.step(theta, knee / sizes)
            theta, moved = theta + step, np.abs(self.z @ step)
            if (
                np.all(moved <= STILL * np.maximum(sizes, knee / KNEE))
                and MOVING * moved.max() < knee
            ):
                break
        return theta, rounding

    def concentrate(self, theta: Floats, sizes: Floats, place: int) -> Floats:
        for _ in range(CONCENTRATIONS):
            edge = np.sort(sizes[: self.even])[place]
            theta = self.refit(theta, sizes, edge)
            sizes = self.sizes(theta)
        return theta

    def refit(self, theta: Floats, sizes: Floats, edge: float) -> Floats:
        outside = OUTSIDE * np.minimum(edge / np.maximum(self.sizes(theta), 1e-300), 1)
        return theta + self.step(theta, np.where(sizes <= edge, 1, outside))

    def polish(self, theta: Floats, rounding: float) -> tuple[Floats, float]:
        rank = len(theta)
        window = WINDOW + FEW / math.sqrt(max(self.even - rank, 1))
        density = math.sqrt(2 / math.pi) * math.exp(-(window**2) / 2)
        shrink = 1 - window * density / math.erf(window / math.sqrt(2))
        middle = max(self.size(theta, self.half), rounding)
        scale = MAD_TO_SD * middle
        for _ in range(POLISHES):
            edge = max(window * scale, middle)
            theta = self.refit(theta, self.sizes(theta), edge)
            sizes = self.sizes(theta)[: self.even]
            inside = sizes[sizes <= edge] / edge
            before = scale
            scale = edge * math.sqrt(inside @ inside / max(len(inside) - rank, 1) / shrink)
            if not scale < SHRUNK * before:
                break
        return theta, max(scale, rounding)
