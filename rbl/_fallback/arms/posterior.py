"""The twin of `rbl._core.arms.posterior`."""

import numpy as np

from rbl._base import arm_model as model
from rbl._base.arm_model import Components
from rbl._base.arrays import Flags, Floats, Integers
from rbl._fallback.arms.weighted_fit import solve


def condition(
    rows: Floats,
    seen: Integers,
    alone: Flags,
    thin: Flags,
    means: Floats,
    errors: Floats,
    spread: float,
    linear: bool,
    threads: int,
) -> tuple[Components, float]:
    size, trusted = float(np.abs(means[seen]).max()), means[seen[~thin[seen]]]
    largest = 0.0 if linear else max(spread, float(np.ptp(trusted)) if len(trusted) else 0)
    unit = max(size, largest, float(errors[seen].min()))
    errors = np.maximum(
        errors, model.RESOLUTION * np.where(alone, np.abs(means), max(size, largest))
    )
    taus = largest * np.array(model.TAU_SHARES[: None if largest else 1])
    level = (size + largest) / unit
    fits = [
        solve(
            rows[seen, :-1],
            np.hypot(errors[seen], tau) / unit,
            means[seen] / unit,
            level * (tau > 0),
        )
        for tau in taus
    ]
    evidence, coefficients, roots = map(np.array, zip(*fits, strict=True))
    evidence += np.log(model.TAU_CHANCES[: len(taus)])
    reports = np.sum(np.minimum(spread / errors[seen], 1 / model.NEGLIGIBLE) ** 2)
    evidence[0] -= np.log(
        np.clip(reports / model.EVEN_ODDS_REPORTS, model.LEAST_ODDS, model.MOST_ODDS)
    )
    chances = np.exp(evidence - evidence.max())
    chances /= chances.sum()
    linear_chance, spare = float(chances[0]), np.sum(~alone) - (rows.shape[1] - 1)
    if largest:
        insured = model.INSURANCE * np.exp(-((spare / model.FEW_SPARE) ** 2))
        chances = (1 - insured) * chances + insured * (taus == largest)
    likely = chances > model.NEGLIGIBLE
    taus = taus[likely, None]
    borrowed = ~alone / (1 + (taus / np.where(alone, np.inf, errors)) ** 2)
    means = borrowed * (unit * coefficients[likely] @ rows.T) + (1 - borrowed) * means
    own = np.where(alone, errors, taus * np.sqrt(borrowed))
    shares = chances[likely] / chances[likely].sum()
    return Components(shares, means, borrowed, own, unit * roots[likely]), linear_chance
