"""The regret study's environments: random linear ones, real tables, and honest experiments."""

import warnings
from functools import cache
from pathlib import Path

import numpy as np

import rbl
from rbl.simulation import BinaryEnvironment, Environment, LinearEnvironment, ReplayEnvironment

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"
_CHARITY = ("karlan_list_charity.csv", ["match_ratio", "match_cap", "ask_multiple"])
_TABLES = {
    "choice": ("climate_conjoint.csv", ["cost_usd", "participation", "sanctions"]),
    "gave": _CHARITY,
    "amount": _CHARITY,
}
# Each arm's features, and its click rate.
_CLICKS = {
    "rare clicks": (np.eye(4), [0.002, 0.003, 0.004, 0.005]),
    "interaction": ([[1, 0, 0], [1, 1, 0], [1, 0, 1], [1, 1, 1]], [0.10, 0.06, 0.07, 0.14]),
    "price": (np.c_[np.ones(5), np.arange(5)], [0.10, 0.16, 0.20, 0.16, 0.11]),
    "zero control": ([[0], [1]], [0.2, 0.1]),
}
_ORDER_SIGMA = 0.5
_OFFSET = 1000


class Clicks(Environment):
    """0/1 rewards at any rates, linear in the features or not."""

    def __init__(self, arms, rates):
        rates = np.array(rates)
        super().__init__(arms, rates, np.sqrt(rates * (1 - rates)), (0, 1))

    def draw(self, pulled, rng):
        return rng.random(len(pulled)) < self.means[pulled]


class Orders(Environment):
    """Revenue per visit: a few visitors buy, and spend the arm's scale times one of `sizes`."""

    def __init__(self, buyers, scales, sizes, most):
        self._buyers, self._scales, self._sizes = np.array(buyers), np.array(scales), sizes
        means = self._buyers * self._scales * sizes.mean()
        squares = self._buyers * self._scales**2 * np.mean(sizes**2)
        super().__init__(np.eye(len(means)), means, np.sqrt(squares - means**2), (0, most))

    def draw(self, pulled, rng):
        rewards = np.zeros(len(pulled))
        buy = rng.random(len(pulled)) < self._buyers[pulled]
        rewards[buy] = self._scales[pulled[buy]] * rng.choice(self._sizes, buy.sum())
        return rewards


class Gaussian(Environment):
    """Gaussian rewards at any means."""

    def __init__(self, arms, means, noise):
        bounds = (means.min() - 2 * noise, means.max() + 2 * noise)
        super().__init__(arms, means, np.full(len(means), noise), bounds)

    def draw(self, pulled, rng):
        return rng.normal(self.means[pulled], self.deviations[pulled])


def needs_data(family):
    return family in (*_TABLES, "gifts")


def instance(setting, rng):
    """Draw an environment. Those of one setting share their bounds."""
    family = setting.family
    if family in (*_TABLES, *_CLICKS, "orders", "gifts"):
        return _fixed(family)
    if family == "ratings":
        return BinaryEnvironment.random(setting.n_arms, setting.dimension, rng=rng)
    sphere = LinearEnvironment.random(
        setting.n_arms, setting.dimension, noise=setting.noise, rng=rng
    )
    arms, theta = sphere.arms.copy(), sphere.theta
    if family == "binary":
        # Success rates from 0 to 0.2, as for clicks.
        return BinaryEnvironment(np.c_[np.ones(len(arms)), arms], 0.1 * np.r_[1, theta])
    if family == "offset":
        environment = Gaussian(arms, _OFFSET + sphere.means, setting.noise)
        environment.bounds = tuple(_OFFSET + end for end in sphere.bounds)
        return environment
    if family == "one-hot":
        arms, theta = np.eye(setting.n_arms), rng.uniform(-1, 1, setting.n_arms)
    elif family == "near ties":
        # Five arms keep their other coordinates and move to within 0.005 of the best mean.
        top = np.argsort(-sphere.means)[:5]
        wanted = sphere.means.max() - np.linspace(0, 0.005, len(top))
        arms[top] += np.outer(wanted - sphere.means[top], theta)
    environment = LinearEnvironment(arms, theta, noise=setting.noise)
    environment.bounds = sphere.bounds
    return environment


@cache
def _fixed(family):
    if family in _CLICKS:
        return Clicks(*_CLICKS[family])
    if family == "orders":
        sizes = np.random.default_rng(0).lognormal(0, _ORDER_SIGMA, 100_000)
        return Orders([0.05, 0.01], [20, 150], sizes / sizes.mean(), 5000)
    if family == "gifts":
        amounts = np.genfromtxt(DATA / _CHARITY[0], delimiter=",", names=True)["amount"]
        gifts = amounts[amounts > 0]
        return Orders([0.015, 0.02, 0.025, 0.03], np.ones(4), gifts, gifts.max())
    file, factors = _TABLES[family]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "left out 2 of", rbl.DataWarning)  # Two blank amounts.
        return ReplayEnvironment.from_csv(DATA / file, reward=family, factors=factors)
