"""Estimate every arm's mean reward from grouped reports."""

from dataclasses import dataclass

import numpy as np

from rbl._base.arrays import Flags, Floats, Integers
from rbl._estimators.grouped import Groups
from rbl._evidence.clients import Clients
from rbl._evidence.estimators import Estimator
from rbl._evidence.features import absolute_sums, whiten, within_span
from rbl._evidence.noise import Noise
from rbl._evidence.report_store import Reports

_LARGEST_RATIO = 1e100  # its square still fits a float
_LEVERAGE_CAP = 1 / 3


@dataclass(frozen=True)
class Fit:
    """Arrays have one entry, or row, per arm."""

    estimate: Floats
    loadings: Floats  # the estimates' covariance is loadings @ loadings.T
    known: Flags  # the kept reports determine this arm's mean
    fragile: Flags  # pulled, but too few reports agree to rule out that they are all false
    doubt: Floats  # how far the fragile arms' reports could have moved the estimate
    removed: Integers

    def leader(self, among: Integers) -> int | None:
        """Return the arm of highest estimate, the first of any that tie up to rounding."""
        among = among[self.known[among]]
        if len(among) == 0:
            return None
        values = self.estimate[among]
        return int(among[np.argmax(values >= values.max() - 1e-12 * np.abs(values).max())])

    def behind(self, leader: int, arms: Integers) -> tuple[Floats, Floats]:
        """Return how far each arm trails `leader`, and the standard error of that."""
        gaps = self.estimate[leader] - self.estimate[arms]
        errors = np.linalg.norm(self.loadings[arms] - self.loadings[leader], axis=1)
        return gaps, errors + 1e-12 * np.abs(self.estimate).max()


def fit_arms(
    features: Floats,
    reports: Reports,
    noise: Noise,
    clients: Clients,
    estimator: Estimator,
    backend: str,
) -> Fit:
    """Fit the reports that the estimator keeps."""
    n_arms, rank = features.shape
    rows, counts, votes = features[reports.arms], reports.counts, estimator.votes
    by_pulls = {pulls: noise.deviation(pulls) for pulls in set(reports.pulls.tolist())}
    deviation = np.array([by_pulls[pulls] for pulls in reports.pulls.tolist()])
    unit = max(by_pulls.values(), default=1.0)
    weight = unit / deviation  # a weighted report has a standard deviation of at most `unit`
    if votes:
        weight = _cap_leverage(rows, counts, weight, backend)
    weighted = rows * weight[:, None]
    basis = whiten(weighted * np.sqrt(counts)[:, None], backend)
    theta, kept, variance = np.zeros(rank), counts, np.ones(len(rows))
    if basis.shape[1]:
        values = reports.values * np.repeat(weight, counts) if weight.max() > 1 else reports.values
        groups = Groups(weighted, values, reports.starts, basis, backend)
        result = estimator.sift(groups, unit)
        theta, kept = basis @ result.theta, result.kept
        excess = min(result.scale / unit, _LARGEST_RATIO) ** 2
        declared = variance * max(excess, 1) if votes else variance
        variance = clients.variance(
            declared, weight * deviation / unit, result.squares * excess, kept
        )
        if not votes:  # with a filter, the false reports that it lets through must widen errors
            variance = np.minimum(variance, declared)

    scaled = weighted * np.sqrt(kept)[:, None]
    if (kept < counts).any():
        basis = whiten(scaled, backend)
    white, known = scaled @ basis, within_span(features, scaled, basis)
    estimate = features @ theta
    root = _symmetric_root(basis @ _symmetric_root(white.T * np.sqrt(variance))) * unit
    weak = _outvoted(rows, kept, counts - kept, votes, backend)
    # Row j's share in each estimate, were its reports all shifted by the estimates' whole range.
    influence = basis @ (white[weak] * (weight * np.sqrt(kept))[weak, None]).T
    doubt = absolute_sums(features, influence) * (np.ptp(estimate[known]) if known.any() else 0)
    fragile = np.bincount(reports.arms[weak], minlength=n_arms) > 0
    removed = np.bincount(reports.arms, counts - kept + reports.rejected, n_arms).astype(np.int64)
    return Fit(estimate, features @ root, known, fragile, doubt, removed)


def _symmetric_root(factor: Floats) -> Floats:
    """Return the symmetric square root of `factor @ factor.T`."""
    values, vectors = np.linalg.eigh(factor @ factor.T)
    return vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T


def _cap_leverage(rows: Floats, counts: Integers, weight: Floats, backend: str) -> Floats:
    """Lower the weight of reports that are far more precise than any that could check them."""
    for _ in range(20 if weight.max(initial=1) > 1 else 0):
        weighted = rows * weight[:, None]
        white = weighted @ whiten(weighted * np.sqrt(counts)[:, None], backend)
        leverage = np.sum(white**2, axis=1)
        if not np.any((leverage > 1.1 * _LEVERAGE_CAP) & (weight > 1) & (counts > 0)):
            break
        weight = np.maximum(weight * _LEVERAGE_CAP / np.maximum(leverage, _LEVERAGE_CAP), 1)
    return weight


def _outvoted(rows: Floats, kept: Integers, removed: Integers, votes: float, backend: str) -> Flags:
    """Flag the groups whose direction has fewer than `votes` more kept reports than removed."""
    if not votes:
        return np.zeros(len(rows), dtype=bool)
    white = rows @ whiten(rows * np.sqrt(kept)[:, None], backend)
    leverage = np.sum(white**2, axis=1)  # 1 / leverage reports' worth of evidence
    against = np.sum(white @ (white.T @ (white * removed[:, None])) * white, axis=1)
    return (leverage - against < votes * leverage**2) & (kept > 0)
