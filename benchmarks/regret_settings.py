"""The regret study's settings and policies."""

from dataclasses import dataclass, replace
from functools import cache, partial
from importlib.util import find_spec

import numpy as np
from independent_peer import MOST_DRAWS, IndependentThompson
from regret_instances import Gaussian, instance

import rbl
from rbl.simulation import Crowd, LinearEnvironment, RangeCheck, Uniform

HAS_PEER = find_spec("bayesianbandits") is not None

THOMPSON = "robust Thompson"
ELIMINATION = "robust elimination"
NO_LABELS = "robust Thompson, no labels"
NO_FILTER = "Thompson, no filter"
CERTIFIED = "certified rule"
PAPER = "paper's rule"
SAMPLED_THOMPSON = "Thompson, sampled filter"
SAMPLED_ELIMINATION = "elimination, sampled filter"
ALGORITHM_1 = "paper's rule, sampled filter"
LEAST_SQUARES = "least-squares elimination"
PLAIN = "plain Thompson"
RANGE_CHECK = "range check, then plain Thompson"
LIARS_KNOWN = "liars known"
INDEPENDENT = "independent-arm Thompson"
UNIFORM = "uniform"
ROBUST = (THOMPSON, ELIMINATION)
SAMPLED = (SAMPLED_THOMPSON, SAMPLED_ELIMINATION, ALGORITHM_1)
PEERS = (PLAIN, RANGE_CHECK, LIARS_KNOWN) if HAS_PEER else ()
ATTACKS = {
    None: "no attack",
    "huge": "huge values",
    "flip": "flips times -10",
    "stealth": "stealthy values",
}


@dataclass(frozen=True)
class Setting:
    """One cell of the study. `family` is a kind of instance, or a real table's reward column."""

    family: str = "sphere"
    n_arms: int = 50
    dimension: int = 5
    noise: float = 0.3
    horizon: int = 200_000
    batches: int | None = 12
    epsilon: float | None = None
    clients: str = "per_reward"
    attack: str | None = None
    stage: str = "after"
    contamination: float = 0.1
    sources: Crowd | None = None
    # By default Gaussian rewards declare their noise, and the others their bounds.
    declared_noise: float | None = None  # as a multiple of the noisiest arm's true deviation
    declared_bounds: bool = True


def simplest_equal(name, setting):
    """Return a pairing with the same runs, so that pairings which must agree are run once."""
    if name == LIARS_KNOWN:
        # What the dropped reports say makes no difference.
        return (name, replace(setting, attack="huge")) if setting.attack else (PLAIN, setting)
    return name, setting


def labels(name):
    """What `rbl.simulation.run` tells the named policy about the sources."""
    return "liars_known" if name == LIARS_KNOWN else "given" if name in ROBUST else "withheld"


@cache
def policy(name, setting):
    """Return what makes the named policy for a setting."""
    sample = instance(setting, np.random.default_rng(0))
    gaussian = isinstance(sample, LinearEnvironment | Gaussian)
    privacy = setting.epsilon and rbl.Laplace(setting.epsilon, sample.bounds)
    reporting = {"privacy": privacy, "clients": setting.clients}
    options = {**reporting, "batches": setting.batches, "contamination": setting.contamination}
    if gaussian:
        options["noise_scale"] = setting.noise
    elif privacy is None and setting.declared_bounds:
        options["bounds"] = sample.bounds
    if setting.declared_noise:
        options["noise_scale"] = setting.declared_noise * sample.deviations.max()

    # A peer plays robust Thompson's batches, and is told the true noise.
    noise = np.sqrt(np.mean(sample.deviations**2))
    if name == INDEPENDENT:
        sizes = batch_sizes(sample.arms, setting.horizon, **options)
        binary = sample.bounds == (0, 1)
        return partial(IndependentThompson, sizes=sizes, noise_scale=None if binary else noise)
    if name in PEERS:
        from thompson_peer import ThompsonPeer

        coef = np.linalg.lstsq(sample.arms, sample.means, rcond=None)[0]
        plain = partial(
            ThompsonPeer,
            sizes=batch_sizes(sample.arms, setting.horizon, **options),
            noise_scale=noise,
            prior_scale=np.sqrt(np.mean(coef**2)),
            most_draws=MOST_DRAWS,
            **reporting,
        )
        # Gaussian bounds lie two deviations beyond the means, which would drop honest rewards.
        bounds = np.add(sample.bounds, np.array([-2, 2]) * noise * gaussian)
        return partial(RangeCheck, policy=plain, bounds=bounds) if name == RANGE_CHECK else plain

    thompson = partial(rbl.RobustThompson, **options)
    elimination = partial(rbl.RobustElimination, **options)
    return {
        THOMPSON: thompson,
        ELIMINATION: elimination,
        NO_LABELS: thompson,
        NO_FILTER: partial(thompson, estimator="least_squares"),
        CERTIFIED: partial(elimination, rule="certified"),
        PAPER: partial(elimination, rule="paper"),
        SAMPLED_THOMPSON: partial(thompson, estimator="sampled"),
        SAMPLED_ELIMINATION: partial(elimination, estimator="sampled"),
        ALGORITHM_1: partial(elimination, rule="paper", estimator="sampled"),
        LEAST_SQUARES: partial(elimination, estimator="least_squares"),
        UNIFORM: partial(Uniform, **reporting),
    }[name]


def batch_sizes(arms, horizon, **options):
    """Return the size of each batch that `rbl.RobustThompson` plays with these options."""
    policy = rbl.RobustThompson(arms, horizon, rng=0, **options)
    sizes = []
    while not policy.done:
        sizes.append(int(policy.ask().counts.sum()))
        policy.close_batch()
    return sizes
