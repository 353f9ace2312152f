"""The regret study's instances and policies, and a cache that runs each pairing once."""

import warnings
from dataclasses import dataclass
from functools import cache, partial
from importlib.util import find_spec
from pathlib import Path

import numpy as np

import rbl
from rbl.simulation import (
    Attack,
    BinaryEnvironment,
    LinearEnvironment,
    ReplayEnvironment,
    Uniform,
    compare,
)

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"
HAS_PEER = find_spec("bayesianbandits") is not None

THOMPSON = "robust Thompson"
ELIMINATION = "robust elimination"
CERTIFIED = "certified rule"
PAPER = "paper's rule"
SAMPLED_THOMPSON = "Thompson, sampled filter"
SAMPLED_ELIMINATION = "elimination, sampled filter"
ALGORITHM_1 = "paper's rule, sampled filter"
LEAST_SQUARES = "least-squares elimination"
PLAIN = "plain Thompson"
CLIPPED = "clipped Thompson"
UNIFORM = "uniform"
ROBUST = (THOMPSON, ELIMINATION)
SAMPLED = (SAMPLED_THOMPSON, SAMPLED_ELIMINATION, ALGORITHM_1)
PEERS = (PLAIN, CLIPPED) if HAS_PEER else ()
EVERYONE = (*ROBUST, *PEERS, LEAST_SQUARES, UNIFORM)
ATTACKS = {
    None: "no attack",
    "huge": "huge values",
    "flip": "flips times -10",
    "stealth": "stealthy values",
}

_CHARITY = ("karlan_list_charity.csv", ["match_ratio", "match_cap", "ask_multiple"])
_TABLES = {
    "choice": ("climate_conjoint.csv", ["cost_usd", "participation", "sanctions"]),
    "gave": _CHARITY,
    "amount": _CHARITY,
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


def instance(setting, rng):
    """Draw an environment. Those of one setting share their bounds."""
    if setting.family in _TABLES:
        return _replay(setting.family)
    sphere = LinearEnvironment.random(
        setting.n_arms, setting.dimension, noise=setting.noise, rng=rng
    )
    arms, theta = sphere.arms.copy(), sphere.theta
    if setting.family == "binary":
        # Success rates from 0 to 0.2, as for clicks.
        return BinaryEnvironment(np.c_[np.ones(len(arms)), arms], 0.1 * np.r_[1, theta])
    if setting.family == "one-hot":
        arms, theta = np.eye(setting.n_arms), rng.uniform(-1, 1, setting.n_arms)
    elif setting.family == "near ties":
        # Five arms keep their other coordinates and move to within 0.005 of the best mean.
        top = np.argsort(-sphere.means)[:5]
        wanted = sphere.means.max() - np.linspace(0, 0.005, len(top))
        arms[top] += np.outer(wanted - sphere.means[top], theta)
    environment = LinearEnvironment(arms, theta, noise=setting.noise)
    environment.bounds = sphere.bounds
    return environment


@cache
def _replay(reward):
    file, factors = _TABLES[reward]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "left out 2 of", rbl.DataWarning)  # Two blank amounts.
        return ReplayEnvironment.from_csv(DATA / file, reward=reward, factors=factors)


def policy(name, setting):
    """Return what makes the named policy for a setting."""
    sample = instance(setting, np.random.default_rng(0))
    privacy = setting.epsilon and rbl.Laplace(setting.epsilon, sample.bounds)
    reporting = {"privacy": privacy, "clients": setting.clients}
    options = {**reporting, "batches": setting.batches, "contamination": setting.contamination}
    if isinstance(sample, LinearEnvironment):
        options["noise_scale"] = setting.noise
    elif privacy is None:
        options["bounds"] = sample.bounds

    if name in (PLAIN, CLIPPED):
        from thompson_peer import ThompsonPeer, batch_sizes

        # The peer is told the true noise, and its prior has the size of the true coefficients.
        coef = np.linalg.lstsq(sample.arms, sample.means, rcond=None)[0]
        return partial(
            ThompsonPeer,
            sizes=batch_sizes(sample.arms, setting.horizon, **options),
            noise_scale=np.sqrt(np.mean(sample.deviations**2)),
            prior_scale=np.sqrt(np.mean(coef**2)),
            clip=sample.bounds if name == CLIPPED else None,
            **reporting,
        )
    sampled = {**options, "estimator": "sampled"}
    return {
        THOMPSON: partial(rbl.RobustThompson, **options),
        ELIMINATION: partial(rbl.RobustElimination, **options),
        CERTIFIED: partial(rbl.RobustElimination, rule="certified", **options),
        PAPER: partial(rbl.RobustElimination, rule="paper", **options),
        SAMPLED_THOMPSON: partial(rbl.RobustThompson, **sampled),
        SAMPLED_ELIMINATION: partial(rbl.RobustElimination, **sampled),
        ALGORITHM_1: partial(rbl.RobustElimination, rule="paper", **sampled),
        LEAST_SQUARES: partial(rbl.RobustElimination, estimator="least_squares", **options),
        UNIFORM: partial(Uniform, **reporting),
    }[name]


class Results:
    """Outcomes on demand. Every policy meets the same instances, so seeds pair up."""

    def __init__(self, seeds, executor):
        self.seeds = seeds
        self._executor = executor
        self._outcomes = {}

    def outcome(self, name, setting):
        if (name, setting) not in self._outcomes:
            attack = setting.attack and Attack(
                setting.attack, setting.contamination, stage=setting.stage
            )
            real = setting.family in _TABLES
            study = compare(
                {name: policy(name, setting)},
                _replay(setting.family) if real else partial(instance, setting),
                setting.horizon,
                seeds=self.seeds,
                attack=attack,
                executor=self._executor,
            )
            self._outcomes[name, setting] = study.outcomes[name]
        return self._outcomes[name, setting]

    def regrets(self, name, setting):
        return np.array([run.regret for run in self.outcome(name, setting).runs])

    def bootstrap(self, statistic, *pairings):
        """Return a statistic of several mean regrets, and its 95% interval over paired seeds."""
        regrets = np.array([self.regrets(*pairing) for pairing in pairings])
        picks = np.random.default_rng(0).integers(len(self.seeds), size=(2000, len(self.seeds)))
        with np.errstate(divide="ignore", invalid="ignore"):
            resampled = statistic(regrets[:, picks].mean(axis=2))
            low, high = np.quantile(resampled, [0.025, 0.975], method="nearest")
            return statistic(regrets.mean(axis=1)), low, high
