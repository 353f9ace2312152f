"""Spread pulls over a set of arms so as to learn about all of them."""

import math

import numpy as np

from rbl._base.arrays import Floats, Integers
from rbl._estimators.design import optimal_design
from rbl._evidence.clients import DEFAULT_NU
from rbl._evidence.evidence import Evidence
from rbl._policies.schedule import apportion

_TOLERANCE = 0.1


def _spread(
    features: Floats, arms: Integers, size: int, layers: int, floor: float | None, backend: str
) -> Integers:
    """Return `size` pulls of `arms` by a near-optimal design, as one count per row of `features`.

    With several `layers`, each further one is the design of the arms not used yet, so that reports
    can check one another. `floor` is the paper's nu; None is half of an equal share.
    """
    counts = np.zeros(len(features), dtype=np.int64)
    informative = arms[features[arms].any(axis=1)]
    if len(informative) <= 1:
        counts[informative[0] if len(informative) else arms[0]] = size
        return counts
    design = optimal_design(features[informative], tol=_TOLERANCE, backend=backend)
    if size < design.rank:
        counts[informative[np.flatnonzero(design.round(design.rank))[:size]]] = 1
        return counts
    if size < len(design.support) or (layers == 1 and floor == 0):
        counts[informative] = design.round(size)
        return counts
    weights = design.weights * design.rank
    for _ in range(layers - 1):
        unused = np.flatnonzero(weights == 0)
        if len(unused) == 0:
            break
        layer = optimal_design(features[informative[unused]], tol=_TOLERANCE, backend=backend)
        if np.count_nonzero(weights) + len(layer.support) > size:
            break
        weights[unused] = layer.weights * layer.rank
    support = np.flatnonzero(weights)
    least = DEFAULT_NU / len(support) if floor is None else floor
    counts[informative[support]] = apportion(
        np.maximum(weights[support] / weights.sum(), least), size
    )
    return counts


def explore(evidence: Evidence, arms: Integers, size: int, nu: float | None = None) -> Integers:
    """Explore as the client model needs."""
    if not evidence.clients.single_rewards:
        # One report per arm: only different arms can outvote a false one within a batch.
        fit, votes = evidence.fit(), evidence.estimator.votes
        unsure = fit.fragile.any() or not fit.known[arms].all()
        layers = max(math.ceil(votes), 1) if unsure else 1 + bool(votes)
        return _spread(evidence.features, arms, size, layers, nu, evidence.backend)
    return _spread(evidence.features, arms, size, 1, 0.0, evidence.backend)


def confirm(evidence: Evidence, active: Integers, size: int) -> Integers:
    """Return a few pulls of the arms that are unseen, or that false reports may have judged."""
    fit = evidence.fit()
    unsure = active[fit.fragile[active] | ~fit.known[active]]
    if len(unsure) == 0:
        return np.zeros(len(fit.known), dtype=np.int64)
    dimensions = min(len(unsure), evidence.features.shape[1])
    repeats = 2 if fit.known[unsure].all() else math.ceil(evidence.estimator.votes) + 1
    return explore(evidence, unsure, min(size, repeats * dimensions))
