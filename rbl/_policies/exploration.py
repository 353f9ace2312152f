"""Spread pulls over a set of arms so as to learn about all of them."""

import math
from typing import NamedTuple

import numpy as np

from rbl._base.arrays import Floats, Integers
from rbl._estimators.apportionment import apportion
from rbl._estimators.design import optimal_design, round_quickly
from rbl._evidence.clients import DEFAULT_NU
from rbl._evidence.evidence import Evidence
from rbl._evidence.features import Features
from rbl._policies.allocator import Turn

_TOLERANCE = 0.1
_CONFIRMING = 2  # pulls of a fragile arm
_WELCOME = 100  # the most pulls of an arm that nothing is known of, in its first batch


class Interest(NamedTuple):
    """Each arm keeps only this share of its pulls, and the leader gets the rest."""

    shares: Floats
    leader: int


def explore(
    evidence: Evidence,
    arms: Integers,
    size: int,
    turn: Turn,
    nu: float | None = None,
    interest: Interest | None = None,
) -> Integers:
    """Return `size` pulls of `arms`, as one count per arm of the policy.

    They follow a near-optimal design. A design pulls as few arms as the linear model needs, and so
    cannot show that model wrong. Unless it is assumed, half of the pulls that the design can spare
    go to all arms alike. `nu` is the paper's least share under M2; None is half of an equal one.
    """
    model, fit = evidence.model, evidence.fit()
    unsure = bool(fit.fragile.any() or not fit.known[arms].all())
    hedge = np.zeros(evidence.n_arms, dtype=np.int64)
    shared = arms[~model.features.alone[arms]]
    if not model.linear and len(shared) > 1:
        needed = unsure * max(math.ceil(model.votes), 1) * min(model.features.rank, len(arms))
        spare = max(size - needed, 0) * len(shared) // (2 * len(arms))
        shares = evidence.clients.most_shares(spare, model.features.rank)
        hedge = _evenly(turn.pulls, shared, spare, shares)
    # With one report per arm, only different arms can outvote a false one within a batch.
    layers = max(math.ceil(model.votes), 1) if unsure else 1 + bool(model.votes)
    if evidence.clients.single_rewards:
        layers = 1
    counts = hedge + _spread(model.features, arms, size - int(hedge.sum()), layers, model.backend)
    if interest:
        counts = np.rint(counts * interest.shares).astype(np.int64)
        counts[interest.leader] += size - counts.sum()
    if size and not evidence.clients.single_rewards:
        pulled = counts.nonzero()[0]
        least = DEFAULT_NU / len(pulled) if nu is None else nu
        counts[pulled] = apportion(np.maximum(counts[pulled] / size, least), size)
    return counts


def confirm(evidence: Evidence, active: Integers, size: int, turn: Turn) -> Integers:
    """Return a few pulls of the arms that are unseen, or that false reports may have judged."""
    model, fit = evidence.model, evidence.fit()
    counts = np.zeros(evidence.n_arms, dtype=np.int64)
    if not np.count_nonzero(fit.fragile | ~fit.known):
        return counts
    unknown = active[~fit.known[active]]
    if len(unknown):
        repeats = math.ceil(model.votes) + 1
        if not turn.pulls[unknown].any():
            repeats = max(repeats, min(turn.size // len(active), _WELCOME))
        dimensions = min(len(unknown), model.features.rank)
        counts = explore(evidence, unknown, min(size, repeats * dimensions), turn)
    fragile = active[fit.fragile[active] & fit.known[active]]
    if len(fragile):
        wanted = min(size - int(counts.sum()), _CONFIRMING * len(fragile))
        counts += _evenly(turn.pulls, fragile, wanted, len(fragile))
    return counts


def _evenly(pulls: Integers, arms: Integers, size: int, most_arms: int) -> Integers:
    """Split `size` equally among `arms`. Those with the fewest `pulls` so far come first."""
    counts = np.zeros(len(pulls), dtype=np.int64)
    if size:
        chosen = arms[pulls[arms].argsort(kind="stable")[: min(size, most_arms)]]
        counts[chosen] = size // len(chosen)
        counts[chosen[: size % len(chosen)]] += 1
    return counts


def _spread(features: Features, arms: Integers, size: int, layers: int, backend: str) -> Integers:
    """Return `size` pulls of `arms` by a near-optimal design. An arm that is alone is a dimension.

    With several `layers`, each further one is the design of the arms not used yet, so that reports
    can check one another.
    """
    counts = np.zeros(len(features.alone), dtype=np.int64)
    if len(arms) == 1 or size == 0:
        counts[arms[0]] = size
        return counts
    weights: Floats = np.zeros(len(counts))
    weights[arms] = features.alone[arms]
    unused = arms[features.shared[arms].any(axis=1)]
    for layer in range(layers):
        if len(unused) == 0:
            break
        design = optimal_design(features.shared[unused], tol=_TOLERANCE, backend=backend)
        room = size - int(np.count_nonzero(weights))
        if room < len(design.support):
            if layer == 0:
                weights[unused] = round_quickly(design, max(room, design.rank))
            break
        weights[unused] = design.weights * design.rank
        unused = unused[design.weights == 0]
    if not weights.any():
        weights[arms[0]] = 1
    support = weights.nonzero()[0][:size]
    counts[support] = apportion(weights[support], size)
    return counts
