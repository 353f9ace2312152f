"""The twin of `rbl._core.arms.consensus`."""

import numpy as np

from rbl._base import arm_model as model
from rbl._base.arrays import Flags, Floats, Integers
from rbl._fallback.arms.weighted_fit import solve


def consensus(
    rows: Floats,
    seen: Integers,
    thin: Flags,
    votes: Floats,
    means: Floats,
    errors: Floats,
    deviations: Floats,
) -> Floats | None:
    judged, design = thin[seen], rows[seen, :-1]
    if len(seen) <= design.shape[1] or not judged.any():
        return None
    votes, means = votes[seen], means[seen]
    centre = _median(means)
    scale = _median(np.abs(means - centre) + errors[seen]) + model.RESOLUTION * abs(centre)
    declared = np.broadcast_to(deviations, len(rows))[seen] / np.sqrt(votes)
    reach = model.FARTHEST_MEAN * scale
    errors = np.clip(declared, scale / model.FARTHEST_MEAN, reach) / scale
    means = np.clip(means, centre - reach, centre + reach) / scale

    def fit(spreads: Floats) -> tuple[float, Floats, Floats]:
        return solve(design, spreads, means, abs(centre) / scale)

    residuals = means - rows[seen] @ fit(errors)[1]
    if np.all(np.abs(residuals[judged]) <= model.STRAIN * errors[judged]):
        return None
    residuals = means - centre / scale
    for _ in range(model.ROUNDS):
        theta = fit(np.sqrt(np.maximum(np.abs(residuals), errors) / votes))[1]
        residuals = means - rows[seen] @ theta
    usual = _median(errors * np.sqrt(votes))
    root = fit(np.maximum(errors, usual / np.sqrt(votes)))[2]
    misfit = np.sqrt(np.sum(residuals[~judged] ** 2) / max(int(np.sum(~judged)), 1))
    result = np.zeros((2, len(rows)))
    unsure = np.hypot(np.linalg.norm(rows[seen] @ root, axis=1), misfit)
    result[:, seen] = rows[seen] @ theta, unsure
    return scale * result


def leverages(rows: Floats, seen: Integers, votes: Floats) -> tuple[Floats, Floats]:
    errors, result = 1 / np.sqrt(votes[seen]), np.zeros(len(rows))
    root = solve(rows[seen, :-1], errors, errors, 0)[2]
    result[seen] = np.sum((rows[seen] @ root) ** 2, axis=1)
    return result, root


def _median(values: Floats) -> float:
    return float(np.quantile(values, 0.5, method="lower"))
